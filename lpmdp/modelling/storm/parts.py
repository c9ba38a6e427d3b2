"""What Storm is given and what it hands back, as plain data that can cross to another process."""

from dataclasses import dataclass
from typing import Literal

from lpmdp.support.checks import Array

FORMATS = {".prism": "PRISM", ".pm": "PRISM", ".nm": "PRISM", ".jani": "JANI", ".drn": "DRN"}
# These are PRISM's for continuous time. Such a file is read, so that the error can name its type.
FORMATS |= {".sm": "PRISM", ".ma": "PRISM"}


@dataclass(frozen=True)
class File:
    name: str
    format: str
    text: str


@dataclass(frozen=True, kw_only=True)
class Query:
    text: str
    kind: Literal["until", "reach", "cumulative", "discounted", "average"]
    # None where the query has no min or max, as on a Markov chain.
    sense: Literal["min", "max"] | None
    # The reward structure: "" for the only one, and None where steps or nothing are counted.
    reward: str | None = None
    # Which rewards count, in JANI's words: those of "steps", and those paid on a state's "exit".
    accumulated: frozenset[str] = frozenset({"steps", "exit"})
    # The step bounds, both inclusive.
    first: int = 0
    last: int | None = None
    discount: float | None = None
    # What its filter makes of several initial states: "values", "average", "maximum" and so on.
    summary: str = "values"


@dataclass(frozen=True, kw_only=True)
class Explicit:
    """A built model, by state and by choice. State s owns choices offsets[s] to offsets[s + 1]."""

    query: Query
    offsets: Array
    # The data, indices and indptr of a CSR matrix, choices by states.
    transitions: tuple[Array, Array, Array]
    # Each choice's place in `action_names`.
    actions: Array
    action_names: list[str]
    # By choice: what the query adds up, and the other reward structures.
    costs: Array
    measures: dict[str, Array]
    variables: dict[str, Array]
    # Marks by state. The last two are the sides of `safe U goal`.
    initial: Array
    safe: Array
    goal: Array
