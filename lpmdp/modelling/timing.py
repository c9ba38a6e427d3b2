"""The last step of the builders: discrete steps as they are, continuous time by uniformization."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp import pairs
from lpmdp.mdp.model import MDP
from lpmdp.support import checks
from lpmdp.support.checks import Array

# A measure under a name that no user can give, so that it is sorted along with the others.
_EDGE = "\0edge"


@dataclass(frozen=True)
class Timing:
    continuous: bool
    # The discount rate, or one less the discount factor; None under the average criterion.
    decay: float | None
    discount: float | None = None

    @classmethod
    def of(
        cls, continuous: bool, discount: float | None, discount_rate: float | None, criterion: str
    ) -> "Timing":
        if not continuous:
            if discount_rate is not None:
                raise ModelError("A model with probabilities takes discount, not discount_rate.")
            factor = pairs.checked_discount(discount, criterion)
            return cls(False, None if factor is None else 1 - factor, factor)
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
        return cls(True, rate or None)

    def flow_of_lumps(self, event_rates: Array) -> Array | float:
        """The flow, by pair, that is worth as much as 1 paid at the decision."""
        return (self.decay or 0.0) + event_rates if self.continuous else 1.0


def assemble(
    timing: Timing,
    states: pd.Index,
    pair_state: Array,
    actions: Any,
    moves: sparse.coo_array,
    costs: Array,
    measures: Mapping[str, Array],
    *,
    sense: str,
    initial: Any,
    edge: Array | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> MDP:
    """In continuous time `moves` are rates, and `costs` and `measures` are per unit time."""
    discount, step_rate = timing.discount, 1.0
    if timing.continuous:
        count = len(pair_state)
        leaving = np.bincount(moves.row, moves.data, count)
        clock = float(leaving.max()) or 1.0
        step_rate = clock + (timing.decay or 0.0)
        discount = None if timing.decay is None else clock / step_rate
        if timing.decay is not None and timing.decay < 1e-9 * clock:
            raise ModelError(
                f"discount_rate={timing.decay:g} is lost to rounding beside event rates of "
                f'{clock:g}. Use criterion="average", or slow the fastest rate.'
            )
        where = np.append(moves.row, np.arange(count)), np.append(moves.col, pair_state)
        moves = sparse.coo_array(
            (np.append(moves.data, clock - leaving) / clock, where), moves.shape
        )
    amounts = {name: each / step_rate for name, each in measures.items()}
    mdp = MDP.from_pairs(
        pair_state,
        actions,
        costs / step_rate,
        moves,
        discount=discount,
        criterion="average" if discount is None else "discounted",
        sense=sense,
        measures=amounts if edge is None else amounts | {_EDGE: edge},
        initial=initial,
        state_labels=states,
    )
    return replace(
        mdp,
        measures={name: mdp.measures[name] for name in measures},
        parameters=parameters or {},
        _step_rate=step_rate,
        _edge=None if edge is None else mdp.measures[_EDGE] > 0,
    )
