"""The expected discounted total: J = min over actions of c + αPJ.

Its LP has B = E - αP and b = w, where E maps a pair to its state and w weighs the states.

Howard's policy iteration evaluates a policy, moves each state to its best action under those
values, and stops when an exactly evaluated policy leaves no state a gain above rounding error.
Early policies are evaluated roughly, where that is cheaper.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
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
from lpmdp.numerics.compiling import arrays_of, read_only, worth_compiling
from lpmdp.numerics.linear import IN_ORDER, LinearSystem
from lpmdp.numerics.permutations import Permuted, groups_in_order, inverse
from lpmdp.numerics.precision import negligible_for
from lpmdp.support import checks
from lpmdp.support.checks import Array

# A rough evaluation stops at this fraction of the last improvement.
ROUGHNESS = 1e-2
ROUGH_ITERATIONS = 50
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
        is_large, order = worth_compiling(mdp.n_states), hints.order
        if (
            start is None
            and is_large
            and mdp.is_even
            and order is not None
            and order is not IN_ORDER
        ):
            return _in_sweep_order(mdp, costs, hints, order)
        chain = start or self.chain(Deterministic(mdp, mdp.best_pair(costs)), hints)
        slack = ROUGHNESS * np.ptp(costs[chain.policy.pairs]) if is_large and not start else 0.0
        compiled = _CompiledImprovement(mdp, costs) if is_large and not mdp.is_stiff else None
        seen, steps = set(), improvements(mdp)
        while True:
            iteration, found = next(steps), chain.values(costs, guess, slack)
            optimum, guess = Optimum(chain, found, costs), found.values
            pairs, gained = (compiled or improved)(optimum)
            if not slack:
                # Exact iteration never returns to a policy, except through rounding among ties.
                seen.add(hash(optimum.pairs.tobytes()))
                if not gained or hash(pairs.tobytes()) in seen:
                    return optimum
            if gained:
                chain = chain.following(pairs)
            slack = min(slack, ROUGHNESS * gained) if iteration < ROUGH_ITERATIONS else 0.0

    def shortfall(self, optimum: Optimum, terms: Array) -> float:
        mdp, costs = optimum.chain.mdp, optimum.costs
        losses, rounding = accurate_losses(mdp, costs, terms, optimum.found)
        least = optimum.chain.optimized(losses - 2 * rounding).found
        doubt = doubt_in(mdp, least, losses, rounding, np.isfinite(costs))
        return doubt - float(mdp.initial @ least.values)


@dataclass(frozen=True)
class DiscountedByPair(Discounted):
    """A semi-Markov model. Its arrays hold the factors, of which `discount` is the largest."""

    # What turns a total into an amount per unit time, if the times are known.
    rate: float | None = None
    lacks_summary = "needs the time that each decision takes, which a discount by pair leaves open"

    def summaries(self, step_rate: float) -> dict[Summary, float]:
        return {"total": 1.0} if self.rate is None else {"average": self.rate, "total": 1.0}


class DiscountedChain(Chain):
    def __init__(self, policy: Policy, hints: Hints, system: LinearSystem | Permuted) -> None:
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
            return costs - mdp.outflow(found.values)
        reduced = mdp.transitions @ (mdp.criterion.factor * found.values)
        reduced += costs
        reduced -= found.values[mdp.pair_state]
        return reduced

    def terms(self, costs: Array, found: Values) -> Array:
        mdp, sizes = self.mdp, np.abs(found.values)
        if mdp.is_stiff:
            return np.abs(costs) + mdp.outflow_terms(sizes)
        return np.abs(costs) + np.repeat(sizes, np.diff(mdp.offsets))

    def following(self, pairs: Array) -> Chain:
        policy = Deterministic(self.mdp, pairs)
        earlier = self.system if isinstance(self.system, LinearSystem) else None
        return DiscountedChain(policy, self.hints, _system(policy, self.hints, earlier))


def _system(policy: Policy, hints: Hints, earlier: LinearSystem | None = None) -> LinearSystem:
    mdp = policy.mdp
    if not mdp.is_even:
        chain, leak = policy.select(mdp.moves), policy.select(mdp.leak)
        return LinearSystem(chain, 1.0, ending=leak, order=hints.order)
    matrix, factor = mdp.transitions, mdp.criterion.factor
    if isinstance(policy, Deterministic):
        return LinearSystem(matrix, factor, rows=policy.pairs, order=hints.order, earlier=earlier)
    return LinearSystem(policy.select(matrix), factor, order=hints.order)


def _in_sweep_order(mdp: Arrays, costs: Array, hints: Hints, order: Array) -> Optimum:
    """From scratch there are many iterations, so it pays to renumber the states for the sweeps."""
    place, (pairs, offsets) = inverse(order), groups_in_order(mdp.offsets, order)
    transitions, unused = mdp.transitions[pairs], np.broadcast_to(0.0, mdp.n_pairs)
    transitions.indices = place[transitions.indices]
    renumbered = replace(mdp, offsets=offsets, costs=unused, transitions=transitions)
    found = mdp.criterion.optimize(renumbered, costs[pairs], Hints(IN_ORDER), None, None)
    assert isinstance(found.chain, DiscountedChain) and isinstance(found.chain.system, LinearSystem)
    policy = Deterministic(mdp, pairs[found.pairs][place].astype(np.int64))
    chain = DiscountedChain(policy, hints, Permuted(found.chain.system, order, place))
    return Optimum(chain, Values(found.found.values[place]), costs)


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
        self.mdp, self.costs = mdp, read_only(costs)
        self.leads = np.where(np.diff(mdp.offsets) > 1, 0.0, np.inf)
        self.values: Array | None = None

    def __call__(self, current: Optimum) -> tuple[Array, float]:
        from lpmdp.numerics import kernels

        mdp, values, pairs = self.mdp, current.found.values, current.pairs.astype(np.int64)
        # The last term covers rounding.
        drift = 0.0 if self.values is None else np.ptp(values - self.values)
        drift += 1e-12 * max(-values.min(), values.max())
        self.values, model = values, (mdp.offsets, *arrays_of(mdp.transitions))
        step = self.costs, values, pairs, NOISE, self.leads, drift
        return pairs, kernels.improve(*model, mdp.criterion.factor, *step)
