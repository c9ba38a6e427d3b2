"""`from_table`: an MDP from a row for each (state, action, next state)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp import labels, terminals
from lpmdp.mdp.arrays import Hints
from lpmdp.mdp.model import MDP, handle
from lpmdp.mdp.pairs import TO_END
from lpmdp.modelling.columns import Columns, Layout, is_header
from lpmdp.modelling.timing import Timing, assemble
from lpmdp.support import numerals
from lpmdp.support.checks import Array, plain
from lpmdp.support.files import PathLike
from lpmdp.support.sheets import Sheet, read_sheet


def from_table(
    table: pd.DataFrame | PathLike,
    *,
    discount: float | None = None,
    discount_rate: float | None = None,
    criterion: str = "discounted",
    horizon: int | None = None,
    terminal: object = None,
    terminal_costs: object = None,
    must_end: bool = False,
    state: Columns = None,
    action: Columns = None,
    next_state: Columns = None,
    measures: Columns = None,
    done: str | None = None,
    duration: str | None = None,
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

    A column `done` marks the rows after which the process ends. A column `duration` gives the
    time that each row's step takes, which makes the model semi-Markov.

    Args:
        discount: the factor per step, or per unit of `duration`, for a table of probabilities.
        discount_rate: the continuous rate, for a table of rates or durations.
        criterion, horizon, terminal, terminal_costs, must_end: as in `MDP.from_pairs`.
        state: the state's columns. Default: each column `v` that has a column `next_v`.
        action: the action's columns. Default: `action`, or those named `action_...`.
        next_state: the next state's columns, in the order of `state`.
        measures: the columns to keep as measures. One listed here is nothing else.
        done, duration: those columns, where they have other names.
        initial: a state, or probabilities by state. Default: uniform.
        sheet, decimal, encoding: needed only where the file leaves them in doubt.
    """
    cells = read_sheet(
        table,
        is_header,
        "the columns state, action, next_state, probability (or rate) and cost (or reward)",
        sheet=sheet,
        encoding=encoding,
    )
    layout = Layout.of(cells, state, action, next_state, measures, done, duration)
    # A total is the same however long its steps take.
    is_timed = layout.duration is not None and (criterion != "total" or horizon is not None)
    if is_timed and horizon is not None:
        raise ModelError(
            f"A horizon counts decisions, whatever their {layout.duration}. To keep that column as "
            "a plain measure, list it in measures=."
        )
    timing = Timing.of(
        layout.weight == "rate", discount, discount_rate, criterion, horizon, must_end, is_timed
    )
    mark = numerals.decimal_mark(cells, layout.numeric, decimal)
    weights = numerals.numbers(cells, layout.weight, mark)
    for row in np.flatnonzero(weights < 0):
        raise ModelError(f"{cells.where(row)}: the {layout.weight} is negative ({weights[row]:g}).")

    is_done = _flags(cells, layout.done, mark) if layout.done else np.zeros(len(weights), bool)
    states, origin, target, is_terminal = _states(cells, layout, mark, terminal, is_done)
    # Entering a terminal state ends the process anyway, and pays its terminal cost.
    ends = is_done & ~is_terminal[target]
    # A state that only such rows lead to is kept, but is never entered and is no start.
    is_real = is_terminal | (np.bincount(origin, minlength=len(states)) > 0)
    if initial is None and not is_real.all():
        initial = is_real / is_real.sum()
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
        if name == layout.done:
            endings = np.bincount(pair, weights * is_done)
            return endings if timing.continuous else endings / np.where(sums > 0, sums, 1)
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
    amounts, durations = {name: by_pair(name) for name in layout.measures}, None
    if layout.duration and is_timed:
        times = numerals.numbers(cells, layout.duration, mark)
        for row in np.flatnonzero(times < 0):
            raise ModelError(f"{cells.where(row)}: {layout.duration} is negative ({times[row]:g}).")
        durations = by_pair(layout.duration)
        if 0 < timing.continuous_rate < np.inf:
            durations, weights = _as_one_duration(timing.continuous_rate, pair, weights, times)
    arrays, _ = assemble(
        timing,
        states,
        origin[first],
        actions[first],
        sparse.coo_array((weights * ~ends, (pair, target)), shape=(len(first), len(states))),
        costs,
        amounts,
        sense="min" if layout.amount == "cost" else "max",
        initial=initial,
        terminal=is_terminal | ~is_real,
        terminal_costs=terminal_costs,
        ending=np.bincount(pair, weights * ends) if ends.any() else None,
        durations=durations,
    )
    return handle(arrays, Hints())


def _flags(sheet: Sheet, name: str, mark: str) -> Array:
    codes, distinct = pd.factorize(sheet.cells[name])
    words = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0}
    meanings = [
        words.get(str(cell).strip().lower(), numerals.parse(cell, mark)) for cell in distinct
    ]
    # An empty cell is no mark.
    flags = np.array([*meanings, 0], dtype=float)[codes]
    for row in np.flatnonzero(~np.isin(flags, (0, 1))):
        raise ModelError(
            f"{sheet.where(row)}: {name} is {plain(sheet.cells[name].iloc[row])!r}, not true or "
            "false. If it does not mark the end of the process, list it in measures=."
        )
    return flags == 1


def _as_one_duration(rate: float, pair: Array, weights: Array, times: Array) -> tuple[Array, Array]:
    """A duration for each pair, and weights, that discount each next state as its own row does."""
    shortest = np.full(pair.max() + 1, times.max())
    np.minimum.at(shortest, pair[weights > 0], times[weights > 0])
    delays = rate * np.maximum(times - shortest[pair], 0)
    sums = np.bincount(pair, weights)
    lost = np.bincount(pair, weights * np.expm1(-delays)) / np.where(sums > 0, sums, 1)
    return shortest - np.log1p(lost) / rate, weights * np.exp(-delays) / (1 + lost[pair])


def _states(
    sheet: Sheet, layout: Layout, mark: str, terminal: object, is_done: Array
) -> tuple[pd.Index, Array, Array, Array]:
    """The states, the position of each row's state and next state, and the terminal states."""
    if is_done.any():
        # Where the process ends, it needs no next state.
        cells = sheet.cells.copy()
        for name, following in zip(layout.state, layout.next_state, strict=True):
            is_blank = is_done & cells[following].isna()
            cells[following] = cells[following].astype(object).mask(is_blank, cells[name])
        sheet = replace(sheet, cells=cells)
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
    if (is_new := states.get_indexer(targets) < 0).any():
        states = states.append(targets[is_new].unique())
    if all(
        pd.api.types.is_numeric_dtype(states.get_level_values(k)) for k in range(states.nlevels)
    ):
        states = states.sort_values()
    target, is_terminal = states.get_indexer(targets), terminals.marked(states, terminal)
    for row in np.flatnonzero(is_new & ~is_done & ~is_terminal[target]).tolist():
        raise ModelError(
            f"{sheet.where(row)}: the next {labels.describe_state(layout.state, targets[row])} is "
            "never defined. Give it a row of its own, or correct its spelling. If the process "
            f"ends there, {TO_END}."
        )
    return states, states.get_indexer(origins), target, is_terminal
