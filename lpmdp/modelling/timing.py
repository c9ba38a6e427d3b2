"""The last step of the builders: discrete steps as they are, continuous time by uniformization."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp import criteria, pairs
from lpmdp.mdp.arrays import Hints, Sense
from lpmdp.mdp.criteria.average import Average
from lpmdp.mdp.criteria.discounted import Discounted
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.mdp.model import MDP, checked_arrays, handle
from lpmdp.support import checks
from lpmdp.support.checks import Array


@dataclass(frozen=True)
class Timing:
    """In continuous time `criterion` is undiscounted: the factor waits for the clock's rate."""

    continuous: bool
    # The discount rate, or one less the discount factor; 0 without discounting.
    decay: float
    criterion: Criterion

    @classmethod
    def of(
        cls, continuous: bool, discount: float | None, discount_rate: float | None, criterion: str
    ) -> "Timing":
        if not continuous:
            if discount_rate is not None:
                raise ModelError("A model with probabilities takes discount, not discount_rate.")
            chosen = criteria.chosen(criterion, discount)
            return cls(False, 1 - chosen.factor, chosen)
        if discount is not None:
            raise ModelError("A model with rates takes discount_rate, not discount.")
        average = checks.choice("criterion", criterion, ("discounted", "average")) == "average"
        if discount_rate is None and not average:
            raise ModelError('Give a discount_rate, or criterion="average".')
        rate = 0.0 if discount_rate is None else checks.non_negative("discount_rate", discount_rate)
        if rate and average:
            raise ModelError(
                'criterion="average" takes no discount_rate: leave one of the two out.'
            )
        return cls(True, rate, Average())

    def flow_of_lumps(self, event_rates: Array) -> Array | float:
        """The flow, by pair, that is worth as much as 1 paid at the decision."""
        return self.decay + event_rates if self.continuous else 1.0


def assemble(
    timing: Timing,
    states: pd.Index,
    pair_state: Array,
    actions: Iterable[Hashable],
    moves: sparse.coo_array,
    costs: Array,
    measures: Mapping[str, Array],
    *,
    sense: Sense,
    initial: object,
    edge: Array | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> MDP:
    """In continuous time `moves` are rates, and `costs` and `measures` are per unit time."""
    criterion, step_rate = timing.criterion, 1.0
    if timing.continuous:
        count = len(pair_state)
        leaving = np.bincount(moves.row, moves.data, count)
        clock = float(leaving.max()) or 1.0
        step_rate = clock + timing.decay
        criterion = Discounted(clock / step_rate) if timing.decay else criterion
        if 0 < timing.decay < 1e-9 * clock:
            raise ModelError(
                f"discount_rate={timing.decay:g} is lost to rounding beside event rates of "
                f'{clock:g}. Use criterion="average", or slow the fastest rate.'
            )
        where: tuple[Array, Array] = (
            np.append(moves.row, np.arange(count)),
            np.append(moves.col, pair_state),
        )
        moves = sparse.coo_array(
            (np.append(moves.data, clock - leaving) / clock, where), moves.shape
        )
    table = pairs.sorted_pairs(pair_state, actions, moves, states)
    amounts = {name: each / step_rate for name, each in measures.items()}
    arrays = replace(
        checked_arrays(table, costs / step_rate, amounts, criterion, sense),
        step_rate=step_rate,
        edge=None if edge is None else edge[table.order] > 0,
        parameters=parameters or {},
    )
    return handle(arrays.starting_from(initial), Hints())
