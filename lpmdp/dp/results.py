"""From a policy and the optimal values behind it to a Solution."""

from typing import Any

import numpy as np

from lpmdp.core.checks import Array
from lpmdp.core.frozen import Deferred
from lpmdp.core.mdp import MDP
from lpmdp.core.solution import Solution
from lpmdp.dp import bellman
from lpmdp.dp.evaluation import PolicyChain, Values, probabilities
from lpmdp.dp.policy_iteration import Optimum


def _per_step(mdp: MDP) -> float:
    """Average-cost solvers work with costs per unit time, which inflates the bias by this."""
    return mdp._step_rate if mdp.discount is None else 1.0


def value_arrays(mdp: MDP, found: Values) -> dict[str, Array]:
    """The values of the model's own cost, in the user's sense and units."""
    arrays = {"values": mdp._sign * found.values / _per_step(mdp) + 0.0}
    return arrays if found.gain is None else arrays | {"gain": mdp._sign * found.gain + 0.0}


def dual_arrays(optimum: Optimum) -> tuple[dict[str, Array], float]:
    """The arrays that describe the optimal values, and their Bellman residual."""
    mdp, costs, found, reduced = (
        optimum.chain.mdp,
        optimum.costs,
        optimum.found,
        optimum.reduced_costs,
    )
    scale = _per_step(mdp)
    best = bellman.state_minimum(mdp, reduced)
    reduced = reduced - best[mdp._pair_state]
    reduced /= scale
    arrays = {
        "lagrangian_costs": costs,
        "lagrangian_values": found.values / scale,
        "reduced_costs": reduced,
    }
    if found.gain is not None:
        arrays["lagrangian_gain"] = found.gain
    return arrays, float(np.abs(best).max() / scale)


def unconstrained_solution(optimum: Optimum, method: str) -> Solution:
    """The optimum's costs are the model's own, or infinite for a pair that was ruled out."""
    chain, found, mdp = optimum.chain, optimum.found, optimum.chain.mdp
    duals, residual = dual_arrays(optimum)
    # Shifted by the extreme reduced costs, the values bound both the optimum and the policy's cost.
    reduced = optimum.reduced_costs
    gap = mdp._steps * (max(reduced[chain.policy].max(), 0) - min(reduced.min(), 0))
    policy: dict[str, Any] = {
        "policy": probabilities(mdp, chain.policy),
        "occupation": Deferred(_occupation, mdp, chain.policy),
    }
    return Solution(
        mdp=mdp,
        method=method,
        objective=mdp._sign * float(mdp._initial @ found.objective) + 0.0,
        bellman_residual=residual,
        duality_gap=float(gap),
        _arrays=policy | value_arrays(mdp, found) | duals,
        _sign=mdp._sign,
    )


def _occupation(mdp: MDP, policy: Array) -> Array:
    return PolicyChain(mdp, policy).occupation(mdp._initial)
