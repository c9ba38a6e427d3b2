"""Which column of a table is what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from lpmdp.errors import ModelError, warn
from lpmdp.support import numerals
from lpmdp.support.sheets import Sheet, normalised

Columns = str | Sequence[str] | None

_KEYWORDS = {"probability", "rate", "cost", "reward", "next_state"}

# Columns that surely change the process, by their letters.
_DONE = "(is)?(done|terminated)"
_DURATION = "(mean|expected)?(duration|(holding|sojourn)time)"
# Columns that may be meant to, with the option that says so.
_NOT_MEASURES = {
    "done|term|terminal|terminated?|terminating|termination|truncated?|truncation|timeout"
    "|absorbing|absorbed|end|ended|final|finish|finished|last|over|stop|stopped|continue": (
        "end the process. For that, name it in done=, or the states in terminal="
    ),
    "duration|time|(holding|hold|residence)time|sojourn|dwell|elapsed|tau|dt|deltat"
    "|(step|period)length": (
        "make a step take time. For that, name it in duration=, beside probabilities"
    ),
    "discount|discountfactor|discountrate|gamma": "discount anything. For that, pass discount=",
}
_QUALIFIERS = (
    "is|has|was|not|of|in|next|episode|game|state|step|transition|action|flag|mask"
    "|mean|average|avg|expected|delta|time|sec|seconds|min|minutes|h|hours|days"
)


@dataclass(frozen=True)
class Layout:
    """Which column is what."""

    state: list[str]
    next_state: list[str]
    action: list[str]
    weight: str
    amount: str  # "cost" or "reward"
    cost: str | None
    lump: str | None
    measures: list[str]
    done: str | None
    duration: str | None

    @property
    def numeric(self) -> list[str]:
        return [
            name
            for name in (self.weight, self.cost, self.lump, self.duration, *self.measures)
            if name
        ]

    @classmethod
    def of(
        cls,
        sheet: Sheet,
        state: Columns,
        action: Columns,
        next_state: Columns,
        measures: Columns,
        done: str | None,
        duration: str | None,
    ) -> "Layout":
        names = list(sheet.cells.columns)

        def existing(wanted: Columns, default: list[str]) -> list[str]:
            chosen = default if wanted is None else [wanted] if isinstance(wanted, str) else wanted
            for name in chosen:
                if normalised(name) not in names:
                    listed = ", ".join(names)
                    raise ModelError(
                        f"The table has no column {name!r}. Its columns are: {listed}."
                    )
            return [normalised(name) for name in chosen]

        def one_of(*options: str) -> str | None:
            present = [name for name in options if name in names]
            if len(present) > 1:
                raise ModelError(f"The table has both {' and '.join(present)}: keep one.")
            return present[0] if present else None

        for name in names:
            if name.startswith("next_") and name[5:] not in names and state is None:
                raise ModelError(f"The table has a column {name!r} but none named {name[5:]!r}.")
        states = existing(state, [name for name in names if f"next_{name}" in names] or ["state"])
        following = existing(next_state, [f"next_{name}" for name in states])
        if len(states) != len(following) or not states:
            raise ModelError("state and next_state must name the same number of columns.")
        several = [name for name in names if name.startswith("action_") and "action" not in names]
        actions = existing(action, several or ["action"])
        weight = one_of("probability", "rate") or existing("probability", [])[0]
        cost, lump = one_of("cost", "reward"), one_of("transition_cost", "transition_reward")
        amount = cost or (lump or existing("cost", [])[0]).removeprefix("transition_")
        if lump not in (None, f"transition_{amount}"):
            raise ModelError(
                f"The table has both {cost} and {lump}: use costs or rewards, not both."
            )
        used = {*states, *following, *actions, weight, cost, lump}
        others = [name for name in names if name not in used and _has_numbers(sheet.cells[name])]
        plain = existing(measures, [])

        def role(given: str | None, pattern: str) -> str | None:
            spare = [name for name in names if name not in used and name not in plain]
            return one_of(
                *existing(given, [n for n in spare if re.fullmatch(pattern, _letters(n))])
            )

        done = role(done, _DONE)
        duration = role(duration, _DURATION) if duration or weight == "probability" else None
        if measures is None:
            for name in names:
                if name not in (*used, done, duration):
                    _warn_if_misleading(name, is_measure=name in others)
        kept = existing(measures, others)
        return cls(states, following, actions, weight, amount, cost, lump, kept, done, duration)


def _letters(name: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[^a-z]", "", name)


def _warn_if_misleading(name: str, *, is_measure: bool) -> None:
    for words, advice in _NOT_MEASURES.items():
        if re.fullmatch(f"({_QUALIFIERS})*({words})s?({_QUALIFIERS})*", _letters(name)):
            fate = "treated as a plain measure" if is_measure else "ignored"
            warn(
                f"The column {name!r} is {fate}: it does not {advice}. "
                "To silence this, list the measures in measures=."
            )
            return


def _has_numbers(column: pd.Series) -> bool:
    """A column of remarks is passed over; one with a few bad numbers must be reported."""
    distinct = column.dropna().unique()[:100]
    numeric = [any(numerals.parse(cell, mark) is not None for mark in ".,") for cell in distinct]
    return 2 * sum(numeric) >= len(numeric) > 0


def is_header(names: list[str]) -> bool:
    return sum(map(bool, names)) >= 4 and not _KEYWORDS.isdisjoint(names)
