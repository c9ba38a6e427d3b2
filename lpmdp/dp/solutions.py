"""From a policy and the optimal values behind it to a Solution."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lpmdp.dp import bellman
from lpmdp.dp.evaluation import PolicyChain, Values, probabilities
from lpmdp.dp.policy_iteration import Optimum, optimize, with_ties_to_first
from lpmdp.errors import warn
from lpmdp.mdp.model import MDP
from lpmdp.results.certificate import Certificate
from lpmdp.results.optimality import accurate_losses, certify_occupation, certify_policy
from lpmdp.results.solution import Solution
from lpmdp.support.checks import Array
from lpmdp.support.frozen import Deferred

# With more of the occupation than this on the edge of its box, an answer depends on the box.
EDGE_SHARE = 1e-5


def warn_of_edge(solution: Solution, chain: PolicyChain | None = None) -> None:
    """The policy's `chain`, if it is at hand, gives the share sooner than the occupation does."""
    mdp = solution.mdp
    if mdp._edge is None or "occupation" not in solution._arrays:
        return
    if chain is None or mdp.discount is None:
        share = solution.edge_share
    else:
        visits = chain.values(1.0 * mdp._edge, slack=EDGE_SHARE / 10).values
        share = float(mdp._initial @ visits) / mdp._steps
    if share > EDGE_SHARE:
        warn(
            f"The process spends {share:.1e} of its time on the edge of the box, so the answer "
            "depends on where that edge is. Widen the bounds. Where a bound is part of the model, "
            "such as a full buffer, say what happens there in the events."
        )


def _per_step(mdp: MDP) -> float:
    """Average-cost solvers work with costs per unit time, which inflates the bias by this."""
    return mdp._step_rate if mdp.discount is None else 1.0


def value_arrays(mdp: MDP, found: Values) -> dict[str, Array]:
    """The values of the model's own cost, in the user's sense and units."""
    arrays = {"values": mdp._sign * found.values / _per_step(mdp) + 0.0}
    return arrays if found.gain is None else arrays | {"gain": mdp._sign * found.gain + 0.0}


def dual_arrays(optimum: Optimum) -> tuple[dict[str, Array], float]:
    """The arrays that describe the optimal values, and their Bellman residual."""
    mdp, found, reduced = optimum.chain.mdp, optimum.found, optimum.reduced_costs
    scale = _per_step(mdp)
    best = bellman.state_minimum(mdp, reduced)
    reduced = reduced - best[mdp._pair_state]
    reduced /= scale
    arrays = {
        "lagrangian_costs": optimum.costs,
        "lagrangian_values": found.values / scale,
        "reduced_costs": reduced,
    }
    if found.gain is not None:
        arrays["lagrangian_gain"] = found.gain
    return arrays, float(np.abs(best).max() / scale)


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
    optimum = optimize(mdp, costs, optimum.chain)
    yield with_ties_to_first(optimum)
    for _ in range(3):
        # The losses rank policies as the costs do, without the large values that blur them.
        losses, _ = accurate_losses(mdp, costs, np.abs(costs), optimum.found)
        losses[np.isinf(optimum.reduced_costs)] = np.inf
        chain = optimize(mdp, losses, optimum.chain).chain
        optimum = replace(optimum, chain=chain, found=chain.values(costs))
        yield optimum


def unconstrained_solution(optimum: Optimum, method: str) -> Solution:
    """The optimum's costs are the model's own, or infinite for a pair that was ruled out."""
    optimum, certificate = certified(optimum)
    certificate.require()
    chain, found, mdp = optimum.chain, optimum.found, optimum.chain.mdp
    duals, residual = dual_arrays(optimum)
    policy: dict[str, Any] = {
        "policy": probabilities(mdp, chain.policy),
        "occupation": Deferred(_occupation, mdp, chain.policy),
    }
    return Solution(
        mdp=mdp,
        method=method,
        objective=mdp._sign * float(mdp._initial @ found.objective) + 0.0,
        error_bound=certificate.error_bound,
        bellman_residual=residual,
        duality_gap=certificate.gap,
        _arrays=policy | value_arrays(mdp, found) | duals,
        _sign=mdp._sign,
    )


def _occupation(mdp: MDP, policy: Array) -> Array:
    occupation = PolicyChain(mdp, policy).occupation(mdp._initial)
    certify_occupation(mdp, occupation, [mdp.costs, *mdp.measures.values()]).require()
    return occupation
