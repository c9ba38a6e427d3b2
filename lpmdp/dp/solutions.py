"""From a policy and the optimal values behind it to a Solution."""

from functools import partial

import numpy as np

from lpmdp.dp.policy_iteration import certified
from lpmdp.errors import warn
from lpmdp.mdp.arrays import Hints
from lpmdp.mdp.chain import Chain, Optimum, Values, chain_of
from lpmdp.mdp.model import handle, opened
from lpmdp.mdp.policies import Policy
from lpmdp.results.certificate import Certificate
from lpmdp.results.evaluation import parts_of
from lpmdp.results.optimality import certify_occupation
from lpmdp.results.parts import Absent, Duals, Parts, Stationary
from lpmdp.results.solution import Solution
from lpmdp.support.checks import Array

# With more of the occupation than this on the edge of its box, an answer depends on the box.
EDGE_SHARE = 1e-5


def warn_of_edge(solution: Solution, chain: Chain | None = None) -> None:
    """The policy's `chain`, if it is at hand, gives the share sooner than the occupation does."""
    mdp = opened(solution.mdp)[0]
    if mdp.edge is None or isinstance(parts_of(solution).behaviour, Absent):
        return
    if chain is None or not mdp.is_even:
        share = solution.edge_share
    else:
        visits = chain.objective(1.0 * mdp.edge, EDGE_SHARE / 10)
        share = mdp.at_start(visits) / mdp.steps
    if share > EDGE_SHARE:
        warn(
            f"The process spends {share:.1e} of its time on the edge of the box, so the answer "
            "depends on where that edge is. Widen the bounds. Where a bound is part of the model, "
            "such as a full buffer, say what happens there in the events."
        )


def duals_of(optimum: Optimum) -> tuple[Duals, float]:
    """With their Bellman residual."""
    mdp = optimum.chain.mdp
    best = mdp.state_minimum(optimum.reduced_costs)
    reduced = optimum.reduced_costs - best[mdp.pair_state]
    reduced /= mdp.unit
    duals = Duals(optimum.costs, optimum.found.scaled(1, mdp.unit), reduced)
    return duals, float(np.abs(best).max() / mdp.unit)


def unconstrained_solution(optimum: Optimum, method: str) -> Solution:
    """The optimum's costs are the model's own, or infinite for a pair that was ruled out."""
    optimum, certificate = certified(optimum)
    worth = optimum.found.scaled(optimum.chain.mdp.sign, optimum.chain.mdp.unit)
    return optimal_solution(optimum.chain, worth, *duals_of(optimum), certificate, method)


def optimal_solution(
    chain: Chain,
    worth: Values,
    duals: Duals,
    residual: float,
    certificate: Certificate,
    method: str,
) -> Solution:
    """`worth` is in the user's sense and units."""
    certificate.require()
    mdp = chain.mdp
    achieved = Stationary(chain.policy, worth, partial(occupation_of, chain.policy, chain.hints))
    return Solution(
        mdp=handle(mdp, chain.hints),
        method=method,
        objective=mdp.at_start(worth.objective) + 0.0,
        error_bound=certificate.error_bound,
        bellman_residual=residual,
        duality_gap=certificate.gap,
        _parts=Parts(achieved, duals, sign=mdp.sign),
    )


def occupation_of(policy: Policy, hints: Hints) -> Array:
    occupation = chain_of(policy, hints).occupation(policy.mdp.initial)
    certify_occupation(policy.mdp, occupation, policy.mdp.amounts).require()
    return occupation
