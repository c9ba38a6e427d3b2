"""The tuned dynamic programming path. Each criterion has its own step of policy iteration."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import Optimum, chain_of
from lpmdp.mdp.criteria.losses import accurate_losses
from lpmdp.mdp.policies import Deterministic
from lpmdp.results.certificate import Certificate
from lpmdp.results.optimality import certify_policy
from lpmdp.support.checks import Array


def optimize(mdp: Arrays, costs: Array, hints: Hints, start: Array | None = None) -> Optimum:
    """An optimal policy, found from the pairs `start`, or else from the hinted ones."""
    if start is None:
        start = hints.start(mdp) if callable(hints.start) else hints.start
    if start is None:
        return mdp.criterion.optimize(mdp, costs, hints, None, None)
    if not (allowed := np.isfinite(costs[start])).all():
        start = np.where(allowed, start, mdp.best_pair(costs))
    return chain_of(Deterministic(mdp, start), hints).optimized(costs)


def with_ties_to_first(optimum: Optimum) -> Optimum:
    """The optimal policy that takes the earliest of tied actions."""
    chain, tied = optimum.chain, optimum.tied_pairs()
    if np.count_nonzero(tied) == chain.mdp.n_states:
        return optimum
    pairs = chain.mdp.first(chain.best_among(tied, optimum))
    if np.array_equal(pairs, optimum.pairs):
        return optimum
    return replace(optimum, chain=chain.following(pairs))


def certified(optimum: Optimum) -> tuple[Optimum, Certificate]:
    """The optimum if it is proved accurate, or else the best that more work makes of it."""
    tried = []
    for attempt in _attempts(optimum):
        tried.append((attempt, certify_policy(attempt)))
        if tried[-1][1].is_accurate:
            return tried[-1]
    return min(tried, key=lambda each: (not each[1].passes, each[1].error_bound))


def _attempts(optimum: Optimum) -> Iterator[Optimum]:
    yield optimum
    mdp, costs = optimum.chain.mdp, optimum.costs
    optimum = optimum.chain.optimized(costs)
    yield with_ties_to_first(optimum)
    for _ in range(3):
        # The losses rank policies as the costs do, without the large values that blur them.
        losses, _ = accurate_losses(mdp, costs, np.abs(costs), optimum.found)
        losses[np.isposinf(optimum.reduced_costs)] = np.inf
        chain = optimum.chain.optimized(losses).chain
        optimum = replace(optimum, chain=chain, found=chain.values(costs))
        yield optimum
