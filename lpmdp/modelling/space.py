"""The state space of a model written as functions: named variables, bounds and boundary rules."""

import keyword
from collections import namedtuple
from collections.abc import Mapping
from numbers import Real
from typing import Any

from lpmdp.errors import ModelError, unknown
from lpmdp.mdp import labels
from lpmdp.support import checks

RULES = ("clip", "extrapolate")


class Space:
    """Each variable is a pair of inclusive bounds, or a list of its values."""

    def __init__(self, variables: Mapping[str, Any], boundary: Any) -> None:
        if not isinstance(variables, Mapping) or not variables:
            raise ModelError(
                'variables must name the state\'s variables, as in {"queue": (0, 50)}.'
            )
        self.names = list(variables)
        self.bounds: dict[int, tuple[float, float]] = {}
        self.ranks: dict[int, dict[Any, int]] = {}
        for place, (name, values) in enumerate(variables.items()):
            self._declare(place, name, values)
        self.State: Any = namedtuple("State", self.names)  # type: ignore[misc]
        if not isinstance(boundary, Mapping):
            boundary = {} if boundary is None else {self.names[k]: boundary for k in self.bounds}
        self.rules: dict[int, str | float] = {}
        for name, rule in boundary.items():
            if name not in self.names or self.names.index(name) not in self.bounds:
                raise unknown("bounded variable", name, [self.names[k] for k in self.bounds])
            self.rules[self.names.index(name)] = (
                checks.choice("boundary rule", rule, RULES)
                if isinstance(rule, str)
                else checks.finite(f"The slope of {name}", rule)
            )

    def _declare(self, place: int, name: Any, values: Any) -> None:
        usable = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not usable or name.startswith("_") or name in ("action", labels.PLAIN_STATE):
            raise ModelError(f"{name!r} cannot name a state variable: use a word such as 'queue'.")
        if isinstance(values, range) and values.step == 1:
            values = values.start, values.stop - 1
        if isinstance(values, tuple) and len(values) == 2 and all(map(_is_number, values)):
            if not values[0] <= values[1]:
                raise ModelError(f"The bounds of {name}, {values}, leave it no value.")
            self.bounds[place] = values
        elif isinstance(values, list | tuple | range) and len(values):
            self.ranks[place] = {value: rank for rank, value in enumerate(values)}
        else:
            raise ModelError(
                f"Give {name} as bounds (low, high) or a list of values, not {values!r}."
            )

    def state(self, given: Any, base: Any = None) -> Any:
        """A state from a tuple, a bare value, or a dict of what differs from `base`."""
        if isinstance(given, dict):
            for name in given.keys() - set(self.names):
                raise unknown("state variable", name, self.names)
            if base is not None:
                return base._replace(**given)
            given = tuple(given[name] for name in self.names if name in given)
        elif len(self.names) == 1 and self._is_bare_tuple(given):
            given = (given,)
        values = given if isinstance(given, tuple | list) else (given,)
        if len(values) != len(self.names):
            raise ModelError(f"{given!r} is not a state: it needs {', '.join(self.names)}.")
        return self.State._make(values)

    def _is_bare_tuple(self, given: Any) -> bool:
        """Whether `given` is itself one of the values listed for the only variable."""
        listed = self.ranks.get(0)
        is_tuple = isinstance(given, tuple) and not isinstance(given, self.State)
        return listed is not None and is_tuple and given in listed

    def outside(self, state: Any) -> list[int]:
        """The variables that are out of their bounds, or not among their values."""
        off = [k for k, ranks in self.ranks.items() if state[k] not in ranks]
        return off + [
            k
            for k, (low, high) in self.bounds.items()
            if not (_is_number(state[k]) and low <= state[k] <= high)
        ]

    def clipped(self, state: Any, places: list[int]) -> Any:
        values = list(state)
        for place in places:
            low, high = self.bounds[place]
            values[place] = min(max(values[place], low), high)
        return self.State._make(values)

    def has_rule(self, state: Any, place: int) -> bool:
        return place in self.rules and _is_number(state[place]) and state[place] == state[place]

    def sort_key(self, state: Any) -> tuple[Any, ...]:
        return tuple(self.ranks[k][v] if k in self.ranks else v for k, v in enumerate(state))

    def describe(self, state: Any) -> str:
        return labels.describe_state(self.names, tuple(state) if len(state) > 1 else state[0])


def _is_number(value: Any) -> bool:
    return type(value) is int or (isinstance(value, Real) and not isinstance(value, bool))
