"""The expected discounted total: J = min over actions of c + αPJ.

Its LP has B = E - αP and b = w, where E maps a pair to its state and w weighs the states.

Howard's policy iteration evaluates a policy, moves each state to its best action under those
values, and stops when an exactly evaluated policy leaves no state a gain above rounding error.
Early policies are evaluated roughly, where that is cheaper.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from lpmdp.errors import ModelError
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import NOISE, Chain, Optimum, Values, improvements
from lpmdp.mdp.constraints import Summary
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.mdp.criteria.losses import accurate_losses, doubt_in
from lpmdp.mdp.policies import Deterministic, Policy
from lpmdp.numerics.linear import LinearSystem
from lpmdp.numerics.loops import bellman
from lpmdp.numerics.permutations import inverse
from lpmdp.numerics.precision import negligible_for
from lpmdp.support import checks, progress
from lpmdp.support.checks import Array

# A rough evaluation stops at this fraction of the last improvement.
ROUGHNESS = 0.03
ROUGH_ITERATIONS = 50
# For a policy to start from, the residual as a share of a usual cost.
_NEAR_ENOUGH = 1e-5
# Sweeps come before each improvement until one changes only this share of the actions.
_SWEEPS_AHEAD, _FEW = 4, 1e-3
# Sweeps from the start stop once so many in a row have changed no action.
_QUIET, _MOST_SWEEPS = 4, 30
UNDISCOUNTED = (
    'For no discounting, use criterion="total" where the process ends, horizon= for a number of '
    'periods, or criterion="average" for the long-run average.'
)


@dataclass(frozen=True)
class Discounted(Criterion):
    name = "discounted"
    objective = "total"
    discount: float

    @classmethod
    def of(cls, discount: float | None) -> Self:
        if discount is None:
            raise ModelError(f"Give a discount. {UNDISCOUNTED}")
        if checks.non_negative("discount", discount) >= 1:
            raise ModelError(f"discount must be below 1, but is {discount}. {UNDISCOUNTED}")
        return cls(float(discount))

    @property
    def steps(self) -> float:
        return 1 / (1 - self.discount)

    def summaries(self, step_rate: float) -> dict[Summary, float]:
        return {"average": step_rate / self.steps, "total": 1.0}

    def chain(self, policy: Policy, hints: Hints) -> Chain:
        return DiscountedChain(policy, hints, _system(policy, hints))

    def optimize(
        self, mdp: Arrays, costs: Array, hints: Hints, start: Chain | None, guess: Array | None
    ) -> Optimum:
        if start:
            return _iterate(start, costs, guess, 0.0)
        return _iterate(*_first_guess(mdp, costs, hints))

    def shortfall(self, optimum: Optimum, terms: Array) -> float:
        mdp, costs = optimum.chain.mdp, optimum.costs
        losses, rounding = accurate_losses(mdp, costs, terms, optimum.found)
        least = optimum.chain.optimized(losses - 2 * rounding).found
        doubt = doubt_in(mdp, least, losses, rounding, np.isfinite(costs))
        return doubt - mdp.at_start(least.values)


@dataclass(frozen=True)
class DiscountedByPair(Discounted):
    """A semi-Markov model. Its arrays hold the factors, of which `discount` is the largest."""

    # What turns a total into an amount per unit time, if the times are known.
    rate: float | None = None
    lacks_summary = "needs the time that each decision takes, which a discount by pair leaves open"

    def summaries(self, step_rate: float) -> dict[Summary, float]:
        return {"total": 1.0} if self.rate is None else {"average": self.rate, "total": 1.0}


class DiscountedChain(Chain):
    def __init__(self, policy: Policy, hints: Hints, system: LinearSystem) -> None:
        super().__init__(policy, hints)
        self.system = system

    def values(self, costs: Array, guess: Array | None = None, slack: float = 0.0) -> Values:
        return Values(self.system.solve(self.policy.select(costs), guess, slack))

    def visits(self, initial: Array, amounts: Iterable[Array], negligible: float) -> Array:
        rough = self.system.visits(initial)
        floor = partial(negligible_for, amounts, rough, negligible)
        return self.system.refined_visits(initial, rough, floor)

    def reduced_costs(self, costs: Array, found: Values) -> Array:
        mdp = self.mdp
        if mdp.is_stiff:
            return costs - self.outflow(found)[0]
        factor, values = mdp.criterion.factor, found.values
        if not mdp.is_large:
            return (costs + mdp.transitions @ (factor * values)) - values[mdp.pair_state]
        reduced, model = np.empty(mdp.n_pairs), (mdp.pair_state, *mdp.entries, factor)
        size = mdp.n_pairs, mdp.transitions.nnz
        bellman.reduced_costs.in_parts(*size, *model, costs, values, reduced)
        return reduced

    def terms(self, costs: Array, found: Values) -> Array:
        if self.mdp.is_stiff:
            return np.abs(costs) + self.outflow(found)[1]
        return np.abs(costs) + np.abs(found.values)[self.mdp.pair_state]

    def following(self, pairs: Array) -> Chain:
        policy = Deterministic(self.mdp, pairs)
        return DiscountedChain(policy, self.hints, _system(policy, self.hints, self.system))


def _system(policy: Policy, hints: Hints, earlier: LinearSystem | None = None) -> LinearSystem:
    mdp = policy.mdp
    if not mdp.is_even:
        rows, leak = policy.rows_of(mdp.moves), policy.select(mdp.leak)
        return LinearSystem(rows, 1.0, ending=leak, order=hints.order)
    rows = policy.rows_of(mdp.transitions)
    return LinearSystem(rows, mdp.criterion.factor, order=hints.order, earlier=earlier)


def roughly_optimal(mdp: Arrays, costs: Array, hints: Hints) -> Optimum:
    """For a policy to start from: a large model's values stay rough."""
    chain, costs, guess, slack = _first_guess(mdp, costs, hints)
    floor = _NEAR_ENOUGH * np.median(np.abs(costs[chain.policy.pairs])) * mdp.is_large
    return _iterate(chain, costs, guess, max(slack, floor), floor)


def _iterate(
    chain: Chain, costs: Array, guess: Array | None, slack: float, floor: float = 0.0
) -> Optimum:
    """Policy iteration, whose evaluations leave a residual that falls from `slack` to `floor`."""
    mdp = chain.mdp
    is_plain = mdp.is_large and (not mdp.is_stiff or bool(floor and mdp.is_even))
    compiled = _CompiledImprovement(mdp, costs) if is_plain else None
    seen, steps = set(), improvements(mdp)
    while True:
        iteration, found = next(steps), chain.values(costs, guess, slack)
        optimum, guess = Optimum(chain, found, costs), found.values
        pairs, gained = compiled(optimum, is_rough=slack > floor) if compiled else improved(optimum)
        if slack == floor:
            # Exact iteration never returns to a policy, except through rounding among ties.
            seen.add(hash(optimum.pairs.tobytes()))
            if gained <= 10 * floor or hash(pairs.tobytes()) in seen:
                return optimum
        if gained:
            chain = chain.following(pairs)
        slack = min(slack, ROUGHNESS * gained) if iteration < ROUGH_ITERATIONS else 0.0
        slack = max(slack, floor)


def _first_guess(
    mdp: Arrays, costs: Array, hints: Hints
) -> tuple[Chain, Array, Array | None, float]:
    """The arguments of `_iterate`: from the cheapest steps, or from sweeps where those are quick.

    If that policy has few cycles, a sweep in its order carries the values a long way.
    """
    policy = Deterministic(mdp, mdp.best_pair(costs))
    chain = DiscountedChain(policy, hints, _system(policy, hints))
    if not mdp.is_large:
        return chain, costs, None, 0.0
    rows, slack = chain.system.rows, ROUGHNESS * np.ptp(costs[policy.pairs])
    if rows.are_long or not mdp.is_even or 2 * rows.components.number <= rows.count:
        return chain, costs, None, slack
    chain.system.mixes = False
    guess = chain.values(costs, None, slack).values
    order = rows.components.order
    model = bellman.laid_out(mdp.offsets, *mdp.entries, mdp.criterion.factor, costs, order)
    values, ranks = guess[order], np.full(rows.count, -1, np.int32)
    quiet = 0
    for sweeps in range(_MOST_SWEEPS):
        progress.report(f"sweep {sweeps + 1}, {mdp.n_states:,} states")
        quiet = 0 if bellman.sweep(*model, values, ranks) else quiet + 1
        if quiet == _QUIET:
            break
    place = chain.system.ranks = inverse(order)
    return (
        chain.following(mdp.offsets[:-1] + ranks[place]),
        costs,
        values[place],
        slack * (ROUGHNESS**2 if quiet else 1),
    )


def improved(current: Optimum) -> tuple[Array, float]:
    """The greedy policy, and the most that a state gains by it."""
    reduced, pairs = current.reduced_costs, current.pairs
    # The policy's own reduced costs are zero, but for the error of its evaluation.
    own, best = np.minimum(reduced[pairs], 0), current.chain.mdp.best_pair(reduced)
    gain = own - reduced[best]
    switch = gain > NOISE * current.terms[best]
    return np.where(switch, best, pairs), gain[switch].max(initial=0.0)


class _CompiledImprovement:
    """`improved` in one compiled pass, which skips the pairs that cannot have become the best."""

    def __init__(self, mdp: Arrays, costs: Array) -> None:
        self.mdp, self.costs = mdp, costs
        self.leads = np.where(np.diff(mdp.offsets) > 1, 0.0, np.inf)
        self.values: Array | None = None
        self.is_unsettled = False

    def __call__(self, current: Optimum, *, is_rough: bool) -> tuple[Array, float]:
        """Rough values of a slow chain are swept first, in place. That saves iterations."""
        mdp, values, pairs = self.mdp, current.found.values, current.pairs.astype(np.int64)
        model, chain = (mdp.offsets, *mdp.entries, mdp.criterion.factor, self.costs), current.chain
        assert isinstance(chain, DiscountedChain)
        looks_ahead = (
            is_rough
            and self.is_unsettled
            and not (chain.system.mixes or chain.system.rows.are_long)
        )
        if looks_ahead:
            bellman.look_ahead(*model, values, _SWEEPS_AHEAD)
        # The last term covers rounding.
        drift = 0.0 if self.values is None else np.ptp(values - self.values)
        drift += 1e-12 * max(-values.min(), values.max())
        self.values, step = values, (values, not looks_ahead, pairs, NOISE, self.leads, drift)
        gained = max(bellman.improve.in_parts(mdp.n_states, mdp.transitions.nnz, *model, *step))
        self.is_unsettled = bool(np.mean(pairs != current.pairs) > _FEW)
        return pairs, gained
