"""How far each cost can move before the reorder points change."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lpmdp.errors import SolverError
from lpmdp.inventory.boxes.growth import grow
from lpmdp.inventory.boxes.request import Request
from lpmdp.inventory.boxes.trial import Trial, reorder_point_of
from lpmdp.inventory.dynamics import Box
from lpmdp.inventory.parameters import COST_MEASURES, Parameters
from lpmdp.mdp.arrays import Hints
from lpmdp.mdp.chain import Chain, chain_of
from lpmdp.mdp.policies import Deterministic
from lpmdp.support.checks import Array

# An end further than this from the value, relatively, may need a larger box than the value does.
NEARBY = 0.1


def stability(chain: Parameters, points: pd.Series) -> pd.DataFrame:
    last_x = max(points.index.get_level_values("x"), default=0)
    trial = grow(Request.of(chain, tolerance=1e-8, last_x=last_x))
    rows = {
        name: (getattr(chain, name), _end(trial, points, name, -1), _end(trial, points, name, 1))
        for name in reversed(COST_MEASURES)
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["value", "low", "high"])
    return table.rename_axis("parameter")


def _end(trial: Trial, points: pd.Series, name: str, way: int) -> float:
    request, chain = trial.request, trial.request.chain
    if name == "setup_cost" and not chain.discount_rate:
        # In the long run every policy places λ / Q replenishments per unit time.
        return 0.0 if way < 0 else np.inf
    value = getattr(chain, name)
    while True:
        dynamics, mdp = trial.dynamics, trial.mdp
        policy = trial.parts.stationary.policy.pairs
        level = reorder_point_of(dynamics, points)
        reported = dynamics.deciding[dynamics.states.y[dynamics.deciding] <= level + 1]
        rivals = 2 * dynamics.offsets[reported] + 1 - policy[reported]
        slope = way * mdp.unit * mdp.measures[COST_MEASURES[name]]
        hints = Hints(dynamics.sweep_order)
        start = chain_of(Deterministic(mdp, policy), hints)
        end = value + way * _reach(start, rivals, slope, value, way)
        if end in (0, np.inf) or abs(end - value) <= NEARBY * value:
            return end
        inside = replace(chain, **{name: end + 1e-3 * (value - end)})
        box = Box(*map(max, trial.box, grow(replace(request, chain=inside)).box))
        if box == trial.box:
            return end
        trial = Trial(request, box, trial)


def _reach(chain: Chain, rivals: Array, slope: Array, value: float, way: int) -> float:
    """How far the costs can move along `slope` before one of the `rivals` becomes better.

    Reduced costs are linear while the policy stands. States outside the reported range may
    change their action on the way, so this is Newton's method on a piecewise linear function,
    with bisection to fall back on.
    """
    mdp, room = chain.mdp, value if way < 0 else np.inf
    is_rival = np.isin(np.arange(mdp.n_pairs), rivals)
    moved, within, beyond = 0.0, 0.0, np.inf
    for _ in range(200):
        costs = mdp.minimised + moved * slope
        optimum = chain.optimized(np.where(is_rival, np.inf, costs))
        chain, along = optimum.chain, optimum.chain.values(slope)
        losses, rates = chain.reduced_costs(costs, optimum.found), chain.reduced_costs(slope, along)
        falling = rates < -1e-11 * chain.terms(slope, along)
        distance = np.divide(losses, -rates, out=np.full(mdp.n_pairs, np.inf), where=falling)
        to_rival, to_other = distance[is_rival].min(initial=np.inf), distance[~is_rival].min()
        precision = 1e-9 * (value + moved)
        if -precision <= to_rival <= max(to_other, precision) or (to_rival < 0 and moved == 0):
            return float(np.clip(moved + to_rival, 0, room))
        if to_rival < 0:
            beyond = moved
        else:
            within = moved
        if beyond - within <= precision:
            return within
        if moved + min(to_rival, to_other) >= room:
            return room
        step = min(to_rival, max(2 * to_other, (value + moved) / 2))
        if not within < moved + step < beyond:
            step = (within + beyond) / 2 - moved
        # At a cost of exactly zero every action may tie.
        moved = float(np.clip(moved + step, 0, room * (1 - 1e-9)))
        if moved >= room * (1 - 1e-9) and step > 0 and to_rival > step:
            return room
    raise SolverError("The interval of stability did not settle in 200 steps.")
