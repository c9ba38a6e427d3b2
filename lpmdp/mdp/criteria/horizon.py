"""A finite horizon: J(t) = min over actions of c + αPJ(t + 1), from the terminal costs.

Its LP is that of a total, on the states (period, state). Backward induction and a policy's
evaluation go period by period, on one copy of the transitions.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lpmdp.errors import ModelError
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import Chain, Optimum, Values
from lpmdp.mdp.constraints import Summary
from lpmdp.mdp.criteria.discounted import Discounted
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.mdp.criteria.losses import sum_rounding
from lpmdp.mdp.periods import Periods
from lpmdp.mdp.policies import Deterministic, Policy
from lpmdp.numerics.loops import induction as loops
from lpmdp.numerics.precision import UNDERFLOW
from lpmdp.support import checks, progress
from lpmdp.support.checks import Array

# Periods times states: a table of values is 8 bytes each.
_MOST_STATES = 2**31 - 1


@dataclass(frozen=True)
class FiniteHorizon(Criterion):
    name = "finite-horizon"
    objective = "total"
    horizon: int = 1
    discount: float = 1.0

    @classmethod
    def of(cls, discount: float | None) -> Self:
        raise ModelError("A finite horizon needs its number of periods: give horizon=.")

    @classmethod
    def over(cls, horizon: int, discount: float | None) -> Self:
        if discount is not None and checks.non_negative("discount", discount) > 1:
            raise ModelError(f"discount must be at most 1, but is {discount}.")
        return cls(checks.whole("horizon", horizon), 1.0 if discount is None else float(discount))

    @property
    def steps(self) -> float:
        return _discounted_periods(self.discount, self.horizon)

    def summaries(self, step_rate: float) -> dict[Summary, float]:
        return {"average": 1 / self.steps, "total": 1.0}

    def prepared(self, mdp: Arrays) -> Periods:
        if self.horizon * mdp.n_states > _MOST_STATES:
            raise ModelError(
                f"{self.horizon:,} periods of {mdp.n_states:,} states are past the limit of "
                "2**31 - 1 in all. Use a shorter horizon, or a criterion without one."
            )
        return Periods(mdp, self.horizon)

    def chain(self, policy: Policy, hints: Hints) -> Chain:
        return _Chain(policy, hints)

    def optimize(
        self, mdp: Arrays, costs: Array, hints: Hints, start: Chain | None, guess: Array | None
    ) -> Optimum:
        found = induction(mdp, costs)
        return Optimum(_Chain(Deterministic(mdp, found.pairs), hints), Values(found.values), costs)

    def shortfall(self, optimum: Optimum, terms: Array) -> float:
        mdp, stated = optimum.chain.mdp, optimum.chain.mdp.stated
        rounding = np.tile(sum_rounding(stated), self.horizon) * terms
        if stated.final is not None:
            # The terminal costs were summed into those of the last period.
            summed = stated.transitions @ np.abs(stated.final)
            rounding[-len(summed) :] += sum_rounding(stated) * summed
        costs = optimum.costs - np.where(np.isfinite(optimum.costs), rounding, 0)
        least = induction(mdp, costs)
        below = mdp.initial @ (optimum.found.values - least.values)
        return float(below + stated.initial @ least.error)


@dataclass(frozen=True)
class TimeVarying(Discounted):
    """A horizon whose periods differ. The period is a state variable, and no state is met twice."""

    name = FiniteHorizon.name
    length: int = 1

    @property
    def periods(self) -> int:
        return self.length

    @property
    def steps(self) -> float:
        return _discounted_periods(self.discount, self.length)


def _discounted_periods(discount: float, periods: int) -> float:
    if discount in (0, 1):
        return float(periods if discount else 1)
    return float(-np.expm1(periods * np.log(discount)) / (1 - discount))


class Induced(NamedTuple):
    # By period and state, in one row.
    values: Array
    pairs: Array
    # By state at the start: at most the distance from `values` to the optimum, and to what the
    # policy costs; and the size of their terms.
    error: Array
    size: Array
    residual: float


def induction(mdp: Arrays, costs: Array, final: Array | None = None, tie: float = 0.0) -> Induced:
    """Backward induction, with ties to the earliest action. `costs` is by period, or for all."""
    stated, factor, horizon = mdp.stated, mdp.criterion.factor, mdp.n_states // mdp.stated.n_states
    by_period = np.broadcast_to(costs.reshape(-1, stated.n_pairs), (horizon, stated.n_pairs))
    values = np.empty((horizon, stated.n_states))
    pairs = np.empty(values.shape, np.int32 if mdp.n_pairs < 2**31 else np.int64)
    later = np.zeros(stated.n_states) if final is None else final
    low, high = costs.min(), costs.max(where=costs < np.inf, initial=0.0)
    # Where nothing cancels, each period adds a relative error. Elsewhere each value has its own.
    cancels = min(low, later.min()) < 0 < max(high, later.max())
    error, size, residual, growth = np.zeros(stated.n_states), np.abs(later), 0.0, 0.0
    rounding, work = float(sum_rounding(stated).max()), horizon * stated.graph.size
    model = stated.offsets.astype(np.uint32), *stated.entries, factor
    choose, intervals = loops.choose.over(work), loops.intervals.over(work * bool(cancels))
    for period in reversed(range(horizon)):
        if period % 64 == 0 or stated.transitions.nnz > 10_000:
            progress.report(f"backward induction, period {period:,}")
        found = values[period], pairs[period], period * stated.n_pairs
        lost, share = choose(*model, by_period[period], max(high, -low), tie, later, *found)
        if cancels:
            error, size = intervals(*model, by_period[period], rounding, later, error, size, *found)
        later, residual, growth = values[period], max(residual, lost), growth + rounding + share
    if not cancels:
        size = np.abs(later)
        error = np.expm1(1.01 * growth) * size + UNDERFLOW**2 * (size > 0)
    return Induced(values.ravel(), pairs.ravel(), error, size, float(residual))


def reduced_costs(mdp: Arrays, costs: Array, values: Array) -> Array:
    return costs + _ahead(mdp, values) - values[mdp.pair_state]


def _ahead(mdp: Arrays, values: Array) -> Array:
    """By pair: the discounted mean of the next period's values."""
    stated = mdp.stated
    later = stated.transitions @ values.reshape(-1, stated.n_states)[1:].T
    return np.pad(mdp.criterion.factor * later.T.ravel(), (0, stated.n_pairs))


class _Chain(Chain):
    def values(self, costs: Array, guess: Array | None = None, slack: float = 0.0) -> Values:
        stated, factor = self.mdp.stated, self.mdp.criterion.factor
        chances = self.policy.chances.reshape(-1, stated.n_pairs)
        values, costs = np.zeros((len(chances) + 1, stated.n_states)), costs.reshape(chances.shape)
        for period in reversed(range(len(chances))):
            ahead = costs[period] + factor * (stated.transitions @ values[period + 1])
            ahead[chances[period] == 0] = 0
            values[period] = stated.sum_by_state(chances[period] * ahead)
        return Values(values[:-1].ravel())

    def visits(self, initial: Array, amounts: Iterable[Array], negligible: float) -> Array:
        stated, factor = self.mdp.stated, self.mdp.criterion.factor
        chances = self.policy.chances.reshape(-1, stated.n_pairs)
        visits, into = initial.reshape(len(chances), -1).copy(), stated.transitions.T
        for period in range(len(chances) - 1):
            taken = chances[period] * visits[period][stated.pair_state]
            visits[period + 1] += factor * (into @ taken)
        return visits.ravel()

    def reduced_costs(self, costs: Array, found: Values) -> Array:
        return reduced_costs(self.mdp, costs, found.values)

    def terms(self, costs: Array, found: Values) -> Array:
        sizes = np.abs(found.values)
        return np.abs(costs) + _ahead(self.mdp, sizes) + sizes[self.mdp.pair_state]
