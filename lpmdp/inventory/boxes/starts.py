"""Starting policies from a smaller box. They only save time: every solve goes on to the optimum."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lpmdp.analysis.sweeps.fingerprint import contents_of
from lpmdp.dp.policy_iteration import optimize
from lpmdp.inventory.boxes.released_start import released_contents
from lpmdp.inventory.dynamics import Box, Dynamics, States, count_states
from lpmdp.inventory.parameters import Parameters, lead_demand
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.numerics.compiling import compiling_early, worth_compiling
from lpmdp.support.checks import Array

SHRINK = 3
# Up to this many states, sweeps find a start sooner than a smaller box can be built.
_BUILT_ABOVE = 300_000


def hints_for(dynamics: Dynamics) -> Hints:
    """The sweep order; and for a large box, to solve a smaller one first."""
    chain, box, count = dynamics.chain, dynamics.box, len(dynamics.states.x)
    roomy = min(box.max_stock, 2 * chain.order_quantity + 3 * lead_demand(chain))
    smaller = Box(max(box.max_orders // SHRINK, 1), max(box.max_stock // SHRINK, int(roomy)))
    pays = worth_compiling(count) and count_states(chain, smaller) <= count / 4
    return Hints(
        dynamics.sweep_order, FromBox(chain, smaller) if pays and chain.discount_rate else None
    )


@dataclass(frozen=True)
class FromBox:
    chain: Parameters
    box: Box

    def __call__(self, larger: Arrays) -> Array | None:
        if larger.n_states < _BUILT_ABOVE:
            return None
        dynamics = Dynamics(self.chain, self.box)
        # The larger box needs the compiler anyway.
        with compiling_early():
            optimum = optimize(dynamics.mdp, dynamics.mdp.costs, hints_for(dynamics))
        return carried(dynamics, optimum.chain.policy.chances, larger)


contents_of.register(FromBox, lambda start: released_contents(start.chain, start.box))


def carried(dynamics: Dynamics, chances: Array, larger: Arrays) -> Array:
    """One box's policy, given by pair, carried to a larger box by the nearest state."""
    deciding = np.flatnonzero(np.diff(larger.offsets) == 2)
    assert isinstance(larger.states, pd.MultiIndex)
    variables = dict(zip(larger.states.names, larger.states.codes, strict=True))
    x, y, *phases = (
        variables[name][deciding].astype(np.int32) if name in variables else 0 * deciding
        for name in ("x", "y", "arrival_phase", "production_phase")
    )
    # The last few rows are bent by the edge.
    x = np.minimum(x, max(dynamics.box.max_orders - 3, 1))
    nearest = States(x, np.minimum(y, dynamics.box.max_stock), 0 * x, *phases)
    policy = larger.offsets[:-1].copy()
    policy[deciding] += chances[dynamics.offsets[dynamics.locate(nearest)] + 1] > 0.5
    return policy
