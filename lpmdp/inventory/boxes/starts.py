"""Starting policies from a smaller box. They only save time: every solve goes on to the optimum."""

from dataclasses import replace
from functools import partial

import numpy as np

from lpmdp.dp.evaluation import probabilities
from lpmdp.dp.policy_iteration import optimize
from lpmdp.inventory.dynamics import Box, Dynamics, States, count_states
from lpmdp.inventory.parameters import Parameters
from lpmdp.mdp.model import MDP
from lpmdp.numerics.compiling import many_solves, worth_compiling
from lpmdp.support.checks import Array

SHRINK = 3


def with_start(mdp: MDP, chain: Parameters, box: Box) -> MDP:
    """The model of a large box, set to solve a smaller one first when it is itself solved."""
    roomy = min(box.max_stock, 2 * chain.order_quantity + 3 * chain._lead_demand)
    smaller = Box(max(box.max_orders // SHRINK, 1), max(box.max_stock // SHRINK, int(roomy)))
    if not (
        chain.discount_rate
        and worth_compiling(mdp.n_states)
        and count_states(chain, smaller) <= mdp.n_states / 4
    ):
        return mdp
    return replace(mdp, _proposal=partial(_from_box, chain, smaller))


def _from_box(chain: Parameters, box: Box, larger: MDP) -> Array:
    dynamics = Dynamics(chain, box)
    mdp = dynamics.mdp
    # The larger box needs the compiler anyway.
    with many_solves():
        policy = optimize(with_start(mdp, chain, box), mdp.costs).policy
    return carried(dynamics, probabilities(mdp, policy), larger)


def carried(dynamics: Dynamics, chances: Array, larger: MDP) -> Array:
    """One box's policy, given by pair, carried to a larger box by the nearest state."""
    deciding = np.flatnonzero(np.diff(larger._offsets) == 2)
    variables = dict(zip(larger.states.names, larger.states.codes, strict=True))
    x, y, *phases = (
        variables[name][deciding].astype(np.int32) if name in variables else 0 * deciding
        for name in ("x", "y", "arrival_phase", "production_phase")
    )
    # The last few rows are bent by the edge.
    x = np.minimum(x, max(dynamics.box.max_orders - 3, 1))
    nearest = States(x, np.minimum(y, dynamics.box.max_stock), 0 * x, *phases)
    policy = larger._offsets[:-1].copy()
    policy[deciding] += chances[dynamics.offsets[dynamics.locate(nearest)] + 1] > 0.5
    return policy
