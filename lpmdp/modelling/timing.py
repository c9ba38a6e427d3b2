"""The last step of the builders: discrete steps as they are, continuous time by uniformization."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp import criteria, pairs
from lpmdp.mdp.arrays import Arrays, Sense
from lpmdp.mdp.building import checked_arrays, with_durations
from lpmdp.mdp.criteria.average import Average
from lpmdp.mdp.criteria.discounted import Discounted
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.support import checks
from lpmdp.support.checks import Array


@dataclass(frozen=True)
class Timing:
    """In continuous time `criterion` is undiscounted: the factor waits for the clock's rate."""

    continuous: bool
    # The discount rate, or one less the discount factor; 0 without discounting.
    decay: float
    criterion: Criterion
    # Steps that take time may be discounted at a continuous rate.
    rate: float | None = None

    @classmethod
    def of(
        cls,
        continuous: bool,
        discount: float | None,
        discount_rate: float | None,
        criterion: str,
        horizon: int | None = None,
        must_end: bool = False,
        has_durations: bool = False,
    ) -> "Timing":
        if not continuous and discount_rate is None:
            chosen = criteria.chosen(criterion, discount, horizon, must_end)
            return cls(False, 1 - chosen.factor, chosen)
        if not (continuous or has_durations):
            raise ModelError("A model with probabilities takes discount, not discount_rate.")
        if discount is not None:
            raise ModelError(
                "A model with rates takes discount_rate, not discount."
                if continuous
                else "Give discount or discount_rate, not both."
            )
        if horizon is not None or (continuous and has_durations):
            raise ModelError(
                "A model with rates has no periods and no durations: write it with probabilities."
            )
        if discount_rate is None and criterion == Discounted.name:
            raise ModelError('Give a discount_rate, or criterion="average" or "total".')
        rate = 0.0 if discount_rate is None else checks.non_negative("discount_rate", discount_rate)
        plain = criteria.chosen(
            Average.name if criterion == Discounted.name else criterion, None, None, must_end
        )
        if rate and criterion != Discounted.name:
            raise ModelError(
                f'criterion="{criterion}" takes no discount_rate: leave one of the two out.'
            )
        if continuous or not rate:
            return cls(continuous, rate, plain)
        return cls(False, rate, Discounted(math.exp(-rate)), rate)

    @property
    def continuous_rate(self) -> float:
        """The discount rate that is worth as much as the factor of a step that takes time."""
        factor = self.criterion.factor
        return self.rate or (-math.log(factor) if factor else math.inf)

    def flow_of_lumps(self, event_rates: Array) -> Array | float:
        """The flow, by pair, that is worth as much as 1 paid at the decision."""
        return self.decay + event_rates if self.continuous else 1.0


def assemble(
    timing: Timing,
    states: pd.Index,
    pair_state: Array,
    actions: Iterable[Hashable] | pairs.CodedActions,
    moves: Any,
    costs: Array,
    measures: Mapping[str, Array],
    *,
    sense: Sense,
    initial: object,
    terminal: object = None,
    terminal_costs: object = None,
    ending: Array | None = None,
    durations: Array | None = None,
    edge: Array | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> tuple[Arrays, Array]:
    """The model, and the caller's number of each of its pairs.

    In continuous time `moves` and `ending` are rates, and amounts are per unit time.

    `moves` is a COO array; or a CSR array with no negative entry, which the model takes over.
    """
    criterion, step_rate = timing.criterion, 1.0
    if timing.continuous:
        leaving = row_totals(moves) + (0 if ending is None else ending)
        clock = float(leaving.max(initial=0)) or 1.0
        step_rate = clock + timing.decay
        criterion = Discounted(clock / step_rate) if timing.decay else criterion
        if 0 < timing.decay < 1e-9 * clock:
            raise ModelError(
                f"discount_rate={timing.decay:g} is lost to rounding beside event rates of "
                f'{clock:g}. Use criterion="average", or slow the fastest rate.'
            )
        moves = _uniformized(moves, pair_state, clock - leaving, clock)
        ending = None if ending is None else ending / clock
    given = pairs.Owned(moves) if moves.format == "csr" else moves
    table = pairs.sorted_pairs(pair_state, actions, given, states, terminal, ending)
    amounts = {name: each / step_rate for name, each in measures.items()}
    arrays = replace(
        checked_arrays(table, costs / step_rate, amounts, criterion, sense, terminal_costs),
        step_rate=step_rate,
        edge=None if edge is None else table.column("edge", edge) > 0,
        parameters=parameters or {},
    )
    if durations is not None:
        arrays = with_durations(arrays, table.column("duration", durations), timing.rate)
    return arrays.starting_from(initial), table.order


def row_totals(moves: Any) -> Array:
    if moves.format == "csr":
        return moves @ np.ones(moves.shape[1])
    return np.bincount(moves.row, moves.data, moves.shape[0])


def _uniformized(rates: Any, pair_state: Array, idle: Array, clock: float) -> Any:
    pairs = np.arange(len(pair_state))
    if rates.format == "coo":
        where = np.append(rates.row, pairs), np.append(rates.col, pair_state)
        return sparse.coo_array((np.append(rates.data, idle) / clock, where), rates.shape)
    rates.data /= clock
    if not idle.any():
        return rates
    places = pair_state.astype(np.int32), np.arange(len(pairs) + 1, dtype=np.int32)
    return rates + sparse.csr_array((idle / clock, *places), rates.shape)
