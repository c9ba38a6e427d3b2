"""The expected total, without discounting: J = min over actions of c + PJ.

Its LP has B = E - P and b = w, on a model in which staying in a cycle for ever is one more way to
end (`stays.py`). What is infinite is set aside first (`outlook.py`), which leaves a stochastic
shortest path.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import NOISE, Chain, Optimum, Values, tie_tolerance
from lpmdp.mdp.constraints import Summary
from lpmdp.mdp.criteria.average import GAIN_NOISE
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.mdp.criteria.losses import SHARP_ENOUGH, accurate_losses, levelled, swept_bounds
from lpmdp.mdp.criteria.shortest_path import shortest_path
from lpmdp.mdp.graph import end_components, heads_of, leading_to, reached_from
from lpmdp.mdp.policies import Deterministic, Policy
from lpmdp.mdp.stays import with_stays
from lpmdp.numerics.graph import Rows
from lpmdp.numerics.linear import LinearSystem
from lpmdp.numerics.long_run import LongRun
from lpmdp.numerics.precision import EPSILON, negligible_for
from lpmdp.support.checks import Array


@dataclass(frozen=True)
class Total(Criterion):
    name = "total"
    objective = "total"
    lacks_summary = "does not exist under the total criterion"
    must_end: bool = False

    @classmethod
    def of(cls, discount: float | None) -> Self:
        if discount not in (None, 1):
            raise ModelError(
                'criterion="total" takes no discount: leave one of the two out. A discounted '
                "model may have terminal states too."
            )
        return cls()

    @property
    def steps(self) -> float:
        return 1e3

    @property
    def most_steps(self) -> float:
        return np.inf

    def summaries(self, step_rate: float) -> dict[Summary, float]:
        return {"total": 1.0}

    def prepared(self, mdp: Arrays) -> Arrays:
        return with_stays(mdp)

    def chain(self, policy: Policy, hints: Hints) -> Chain:
        return _Chain(policy, hints)

    def optimize(
        self, mdp: Arrays, costs: Array, hints: Hints, start: Chain | None, guess: Array | None
    ) -> Optimum:
        pairs, values = shortest_path(mdp, costs, None if start is None else start.policy.pairs)
        return Optimum(_Chain(Deterministic(mdp, pairs), hints), Values(values), costs)

    def shortfall(self, optimum: Optimum, terms: Array) -> float:
        """A cycle whose losses are all within rounding of zero counts as costing nothing."""
        mdp, costs, values = optimum.chain.mdp, optimum.costs, optimum.found.values
        level = levelled(values, end_components(mdp, costs == 0)[0])
        losses, rounding = accurate_losses(mdp, costs, terms, Values(level))
        is_tied = losses <= 2 * rounding + tie_tolerance(mdp) * optimum.terms
        free = end_components(mdp, is_tied & np.isfinite(costs))[1]
        least = optimum.chain.optimized(np.where(free, 0, losses - 2 * rounding))
        # Twice the rounding leaves room for the errors of this second solve.
        return mdp.at_start(values - level - least.found.values)

    def error_bound(self, optimum: Optimum, terms: Array) -> float:
        swept = _swept_bound(optimum, terms)
        return super().error_bound(optimum, terms) if swept is None else swept


def _swept_bound(optimum: Optimum, terms: Array) -> float | None:
    """The error bound by sweeps, which take less than two solves. None if they prove too little."""
    mdp, costs, values = optimum.chain.mdp, optimum.costs, optimum.found.values
    node = heads_of(end_components(mdp, costs == 0)[0])
    level = values[node]
    # This share of the values covers the rounding of all that is paid on ending.
    share = 4 * (mdp.longest_row + 8) * EPSILON
    bounds = swept_bounds(mdp, costs, terms, level, node, optimum.pairs, share)
    if bounds is None:
        return None
    error = mdp.at_start(np.abs(values - level) + bounds)
    return error if error <= SHARP_ENOUGH * mdp.at_start(np.abs(level)) else None


def _are_harmless(pairs: Array, optimum: Optimum) -> bool:
    """Whether these tied pairs lose only rounding error, and cannot be repeated without end."""
    mdp, costs, terms = optimum.chain.mdp, optimum.costs, optimum.terms[pairs]
    if not (optimum.reduced_costs[pairs] <= NOISE * terms).all():
        return False
    repeats = mdp.graph.on_cycle[mdp.pair_state[pairs]]
    # Where no costs cancel, a pair that pays for each lap allows few laps.
    pays = np.abs(costs[pairs]) >= terms / mdp.steps / 10
    cancel = repeats.any() and costs.min() < 0 < costs.max(where=costs < np.inf, initial=0.0)
    return bool((~repeats | (pays & (not cancel))).all())


class _Chain(Chain):
    """Of any policy. Where it may never end, a value or an occupation can be infinite."""

    @cached_property
    def rows(self) -> Rows:
        return self.policy.rows_of(self.mdp.transitions)

    @cached_property
    def is_closed(self) -> Array:
        if not end_components(self.mdp)[1].any():
            return np.zeros(self.mdp.n_states, dtype=bool)
        return self.rows.recurrent_classes(self.policy.select(self.mdp.leak)) >= 0

    @cached_property
    def system(self) -> LinearSystem:
        """The chain until it ends, or enters a class that it never leaves."""
        rows, leak = self.rows, self.policy.select(self.mdp.leak)
        if self.is_closed.any():
            rows = Rows(sparse.csr_array(sparse.diags_array(1.0 * ~self.is_closed) @ rows.matrix))
        return LinearSystem(rows, 1.0, ending=leak + self.is_closed, order=self.hints.order)

    def values(self, costs: Array, guess: Array | None = None, slack: float = 0.0) -> Values:
        values = self.system.solve(self.policy.select(costs) * ~self.is_closed, guess, slack)
        return Values(values + self._limits(costs) if self.is_closed.any() else values)

    def visits(self, initial: Array, amounts: Iterable[Array], negligible: float) -> Array:
        rough = self.system.visits(initial)
        floor = partial(negligible_for, amounts, rough, negligible)
        visits = self.system.refined_visits(initial, rough, floor)
        if self.is_closed.any():
            reached = reached_from(self.mdp, self.policy.chances > 0, initial > 0)
            visits[self.is_closed] = np.where(reached, np.inf, 0)[self.is_closed]
        return visits

    def reduced_costs(self, costs: Array, found: Values) -> Array:
        return costs - self.outflow(found)[0]

    def terms(self, costs: Array, found: Values) -> Array:
        return np.abs(costs) + self.outflow(found)[1]

    def best_among(self, tied: Array, optimum: Optimum) -> Array:
        """The policy keeps its own pairs where tied ones could circle for ever; or everywhere, if
        the earliest of them lose too much over a long run."""
        mdp, own = self.mdp, self.policy.chances > 0
        component, circling = end_components(mdp, tied)
        if circling.any():
            tied = np.where((component >= 0)[mdp.pair_state], own, tied)
        earliest = mdp.first(tied)
        if _are_harmless(earliest[earliest != self.policy.pairs], optimum):
            return tied
        values = optimum.found.values
        losses = self.following(earliest).values(optimum.costs).values - values
        return tied if (losses <= tie_tolerance(mdp) * optimum.terms[earliest]).all() else own

    def _limits(self, costs: Array) -> Array:
        """By state: what the classes that are never left add. NaN where it has no sum."""
        mdp, taken, closed = self.mdp, self.policy.chances > 0, self.is_closed
        run = LongRun(Rows(self.rows.matrix[closed][:, closed]), None)
        amounts = np.where(taken, costs, 0)
        gain = run.values(self.policy.select(amounts)[closed])[1]
        size = run.values(self.policy.select(np.abs(amounts))[closed])[1]
        falls = gain < -GAIN_NOISE * size
        rises = ~falls if mdp.criterion.must_end else gain > GAIN_NOISE * size
        limits = np.zeros(mdp.n_states)
        for kind, limit in (
            (rises, np.inf),
            (falls, -np.inf),
            (~rises & ~falls & (size > 0), np.nan),
        ):
            states = np.zeros(mdp.n_states, dtype=bool)
            states[closed] = kind
            with np.errstate(invalid="ignore"):
                limits[leading_to(mdp, taken, states)] += limit
        return limits
