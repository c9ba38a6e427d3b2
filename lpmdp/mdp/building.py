"""From sorted pairs and a criterion's arguments to checked `Arrays`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lpmdp.errors import ModelError
from lpmdp.mdp import terminals
from lpmdp.mdp.arrays import Arrays, Sense
from lpmdp.mdp.criteria.average import Average
from lpmdp.mdp.criteria.discounted import UNDISCOUNTED, Discounted, DiscountedByPair
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.mdp.pairs import SortedPairs
from lpmdp.mdp.periods import PERIOD
from lpmdp.support import checks
from lpmdp.support.checks import Array


def checked_arrays(
    table: SortedPairs,
    costs: ArrayLike,
    measures: Mapping[str, ArrayLike],
    criterion: Criterion,
    sense: Sense,
    terminal_costs: object = None,
) -> Arrays:
    if table.ending is not None and isinstance(criterion, Average):
        raise ModelError(
            'A process that ends has no long-run average. Use criterion="total", or lead it on to '
            "where it starts again."
        )
    if criterion.horizon and PERIOD in table.states.names:
        raise ModelError(f"A horizon adds the level {PERIOD!r}: rename that state variable.")
    at_end = None
    if terminal_costs is not None:
        is_asked = None if criterion.periods or not table.terminal.any() else table.terminal
        at_end = terminals.by_state(table.states, terminal_costs, "terminal_costs", is_asked)
        if at_end.any() and not (criterion.horizon or table.terminal.any()):
            raise ModelError("terminal_costs would never be paid. Give terminal= or horizon= too.")
    return Arrays(
        states=table.states,
        actions=table.actions,
        offsets=table.offsets,
        pair_action=table.pair_action,
        costs=table.column("cost", costs, at_end),
        transitions=table.transitions,
        ending=table.ending,
        final=at_end if criterion.horizon else None,
        criterion=criterion,
        initial=np.full(len(table.states), 1 / len(table.states)),
        sense=checks.choice("sense", sense, ("min", "max")),
        measures={
            measure_name(name): table.column(f"measure {name!r}", amounts)
            for name, amounts in measures.items()
        },
    )


def with_durations(mdp: Arrays, durations: Array, rate: float | None = None) -> Arrays:
    """A semi-Markov model. A discount is then per unit time, unless its `rate` is given."""
    criterion = mdp.criterion
    if type(criterion) not in (Average, Discounted):
        raise ModelError(
            'Durations need criterion="average" or one discount per unit time. To bound the '
            "expected time under another criterion, give them as a measure."
        )
    for pair in np.flatnonzero(mdp.is_decision & (durations <= 0)):
        raise ModelError(
            f"The duration of {mdp.describe_pair(int(pair))} is {durations[pair]:g}, and must be "
            "positive. Join an action that takes no time to the one that follows it."
        )
    if isinstance(criterion, Average):
        return replace(mdp, durations=durations)
    if rate:
        return with_discounts(mdp, np.exp(-rate * durations), rate)
    return with_discounts(mdp, criterion.factor**durations, 1 - criterion.factor)


def with_discounts(mdp: Arrays, discounts: Array, rate: float | None = None) -> Arrays:
    """A discounted semi-Markov model. `rate` turns a total into an amount per unit time."""
    discounts = discounts * mdp.is_decision
    for pair in np.flatnonzero((discounts < 0) | (discounts >= 1)):
        raise ModelError(
            f"The discount of {mdp.describe_pair(int(pair))} is {discounts[pair]:g}, and must be "
            f"in [0, 1). {UNDISCOUNTED}"
        )
    criterion = DiscountedByPair(float(discounts.max()), rate)
    return replace(mdp, criterion=criterion, discounts=discounts)


def measure_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise ModelError(f"A measure's name must be text, not {name!r}.")
    return name
