"""From a policy and the optimal values behind it to a Solution."""

import numpy as np

from lpmdp.core.checks import Array
from lpmdp.core.mdp import MDP
from lpmdp.core.solution import Solution
from lpmdp.dp import bellman
from lpmdp.dp.evaluation import PolicyChain, Values, probabilities


def _per_step(mdp: MDP) -> float:
    """Average-cost solvers work with costs per unit time, which inflates the bias by this."""
    return mdp._step_rate if mdp.discount is None else 1.0


def value_arrays(mdp: MDP, found: Values) -> dict[str, Array]:
    """The values of the model's own cost, in the user's sense and units."""
    arrays = {"values": mdp._sign * found.values / _per_step(mdp) + 0.0}
    return arrays if found.gain is None else arrays | {"gain": mdp._sign * found.gain + 0.0}


def dual_arrays(mdp: MDP, costs: Array, found: Values) -> tuple[dict[str, Array], float]:
    """The arrays that describe optimal values of `costs`, and their Bellman residual."""
    scale = _per_step(mdp)
    reduced = bellman.reduced_costs(mdp, costs, found)
    best = bellman.state_minimum(mdp, reduced)
    reduced -= best[mdp._pair_state]
    reduced /= scale
    arrays = {
        "lagrangian_costs": costs,
        "lagrangian_values": found.values / scale,
        "reduced_costs": reduced,
    }
    if found.gain is not None:
        arrays["lagrangian_gain"] = found.gain
    return arrays, float(np.abs(best).max() / scale)


def unconstrained_solution(
    chain: PolicyChain, found: Values, method: str, costs: Array
) -> Solution:
    """`costs` are the model's own, or infinite for a pair that was ruled out."""
    mdp = chain.mdp
    occupation = chain.occupation(mdp._initial)
    objective = float(mdp._initial @ found.objective)
    duals, residual = dual_arrays(mdp, costs, found)
    policy = {"policy": probabilities(mdp, chain.policy), "occupation": occupation}
    return Solution(
        mdp=mdp,
        method=method,
        objective=mdp._sign * objective + 0.0,
        bellman_residual=residual,
        duality_gap=abs(float(mdp._minimised @ occupation) - objective),
        _arrays=policy | value_arrays(mdp, found) | duals,
        _sign=mdp._sign,
    )
