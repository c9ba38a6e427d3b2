"""`from_table`: an MDP from a row for each (state, action, next state)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError, warn
from lpmdp.mdp import labels
from lpmdp.mdp.model import MDP
from lpmdp.modelling.timing import Timing, assemble
from lpmdp.support import numerals
from lpmdp.support.checks import Array
from lpmdp.support.files import PathLike
from lpmdp.support.sheets import Sheet, normalised, read_sheet

Columns = str | Sequence[str] | None


def from_table(
    table: pd.DataFrame | PathLike,
    *,
    discount: float | None = None,
    discount_rate: float | None = None,
    criterion: str = "discounted",
    state: Columns = None,
    action: Columns = None,
    next_state: Columns = None,
    measures: Columns = None,
    initial: object = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> MDP:
    """An MDP from a DataFrame, a CSV file or an Excel file.

    The columns are `state`, `action`, `next_state`, then `probability` or `rate`, then `cost`
    (minimised) or `reward` (maximised). Every other column of numbers is a measure. Repeated
    rows add up.

    With probabilities, a cost is paid when its row's transition happens. With rates, `cost` and
    the measures are per unit time, the same in every row of a pair, and an optional
    `transition_cost` (or `transition_reward`) is paid when the transition happens.

    Args:
        discount: the factor per step, for a table of probabilities.
        discount_rate: the continuous rate, for a table of rates.
        criterion: "discounted" or "average".
        state: the state's columns. Default: each column `v` that has a column `next_v`.
        action: the action's columns. Default: `action`, or those named `action_...`.
        next_state: the next state's columns, in the order of `state`.
        measures: the columns to keep as measures. Without it, a column such as `done` or
            `duration` gets a warning, because it does not change the process.
        initial: a state, or probabilities by state. Default: uniform.
        sheet, decimal, encoding: needed only where the file leaves them in doubt.
    """
    cells = read_sheet(
        table,
        _is_header,
        "the columns state, action, next_state, probability (or rate) and cost (or reward)",
        sheet=sheet,
        encoding=encoding,
    )
    layout = _Layout.of(cells, state, action, next_state, measures)
    timing = Timing.of(layout.weight == "rate", discount, discount_rate, criterion)
    mark = numerals.decimal_mark(cells, layout.numeric, decimal)
    weights = numerals.numbers(cells, layout.weight, mark)
    for row in np.flatnonzero(weights < 0):
        raise ModelError(f"{cells.where(row)}: the {layout.weight} is negative ({weights[row]:g}).")

    states, origin, target = _states(cells, layout, mark)
    parts = [numerals.labels(cells, [name], mark)[0] for name in layout.action]
    actions = labels.label_index(
        parts[0] if len(parts) == 1 else zip(*parts, strict=True), ["action"]
    )
    keys = origin * len(actions) + actions.factorize()[0]
    pair = pd.factorize(keys)[0]
    first = np.unique(pair, return_index=True)[1]
    sums = np.bincount(pair, weights)

    def weighted(name: str) -> Array:
        return np.bincount(pair, weights * numerals.numbers(cells, name, mark))

    def by_pair(name: str) -> Array:
        if not timing.continuous:
            return weighted(name) / np.where(sums > 0, sums, 1)
        values = numerals.numbers(cells, name, mark)
        for row in np.flatnonzero(values != values[first[pair]]):
            raise ModelError(
                f"{cells.where(row)}: {name} is {values[row]:g}, but {values[first[pair[row]]]:g} "
                "in an earlier row of the same state and action. In a table of rates it is per "
                f"unit time; put what a transition costs in a column transition_{layout.amount}."
            )
        return values[first]

    costs = by_pair(layout.cost) if layout.cost else np.zeros(len(first))
    if layout.lump:
        costs = costs + (weighted(layout.lump) if timing.continuous else by_pair(layout.lump))
    return assemble(
        timing,
        states,
        origin[first],
        actions[first],
        sparse.coo_array((weights, (pair, target)), shape=(len(first), len(states))),
        costs,
        {name: by_pair(name) for name in layout.measures},
        sense="min" if layout.amount == "cost" else "max",
        initial=initial,
    )


def _is_header(names: list[str]) -> bool:
    return sum(map(bool, names)) >= 4 and not _KEYWORDS.isdisjoint(names)


_KEYWORDS = {"probability", "rate", "cost", "reward", "next_state"}

# Columns that change the process in other packages' tables, with what to do here instead.
_NOT_MEASURES = {
    "done|term|terminal|terminated?|terminating|termination|truncated?|truncation|timeout"
    "|absorbing|absorbed|end|ended|final|finish|finished|last|over|stop|stopped|continue": (
        "end the process. For that, lead those rows to a state that returns to itself at no cost"
    ),
    "duration|time|(holding|hold|residence)time|sojourn|dwell|elapsed|tau|dt|deltat"
    "|(step|period)length": (
        "make a step take time. For that, give a column rate in place of probability"
    ),
    "discount|discountfactor|discountrate|gamma": "discount anything. For that, pass discount=",
}
_QUALIFIERS = (
    "is|has|was|not|of|in|next|episode|game|state|step|transition|action|flag|mask"
    "|mean|average|avg|expected|delta|time|sec|seconds|min|minutes|h|hours|days"
)


@dataclass(frozen=True)
class _Layout:
    """Which column is what."""

    state: list[str]
    next_state: list[str]
    action: list[str]
    weight: str
    amount: str  # "cost" or "reward"
    cost: str | None
    lump: str | None
    measures: list[str]

    @property
    def numeric(self) -> list[str]:
        return [name for name in (self.weight, self.cost, self.lump, *self.measures) if name]

    @classmethod
    def of(
        cls, sheet: Sheet, state: Columns, action: Columns, next_state: Columns, measures: Columns
    ) -> "_Layout":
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
        if measures is None:
            for name in names:
                if name not in used:
                    _warn_if_misleading(name, is_measure=name in others)
        return cls(
            states, following, actions, weight, amount, cost, lump, existing(measures, others)
        )


def _warn_if_misleading(name: str, *, is_measure: bool) -> None:
    letters = re.sub(r"\(.*\)|\[.*\]|[^a-z]", "", name)
    for words, advice in _NOT_MEASURES.items():
        if re.fullmatch(f"({_QUALIFIERS})*({words})s?({_QUALIFIERS})*", letters):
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


def _states(sheet: Sheet, layout: _Layout, mark: str) -> tuple[pd.Index, Array, Array]:
    """The states, and the position of each row's state and next state."""
    variables = [
        numerals.labels(sheet, names, mark)
        for names in zip(layout.state, layout.next_state, strict=True)
    ]
    origins, targets = (
        pd.MultiIndex.from_arrays(side, names=layout.state)
        if len(side) > 1
        else labels.label_index(side[0], layout.state)
        for side in zip(*variables, strict=True)
    )
    states = origins.unique()
    if all(
        pd.api.types.is_numeric_dtype(states.get_level_values(k)) for k in range(states.nlevels)
    ):
        states = states.sort_values()
    target = states.get_indexer(targets)
    for row in np.flatnonzero(target < 0).tolist():
        raise ModelError(
            f"{sheet.where(row)}: the next {labels.describe_state(layout.state, targets[row])} is "
            "never defined. Give it a row of its own, or correct its spelling."
        )
    return states, states.get_indexer(origins), target
