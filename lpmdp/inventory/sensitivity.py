"""How the cost and the reorder points respond to the parameters, read from the duals.

By the envelope theorem, the derivative of the optimum is that of the Bellman rows at fixed J,
weighted by the occupation measure. Under constraints the same holds for the Lagrangian.
"""

import numpy as np
import pandas as pd

from lpmdp.core.checks import Array
from lpmdp.core.constraints import Expression, average, total
from lpmdp.core.errors import ModelError, SolverError
from lpmdp.core.mdp import MDP
from lpmdp.core.solution import Solution
from lpmdp.dp import bellman
from lpmdp.dp.policy_iteration import optimize
from lpmdp.inventory.bounds import lagrangian_weights
from lpmdp.inventory.dynamics import Box, Dynamics
from lpmdp.inventory.parameters import Parameters
from lpmdp.inventory.trial import reorder_point_of

_MEASURES = {"waiting_cost": "orders", "holding_cost": "stock", "setup_cost": "setups"}
_CLOCKS = {
    "arrival": "arrival_rate",
    "countdown": "arrival_rate",
    "production": "production_rate",
    "transport": "transport_rate",
}


def derivatives(chain: Parameters, box: Box, solution: Solution) -> pd.Series:
    dynamics, beta = Dynamics(chain, box), chain.discount_rate
    summary = total if beta else average
    weights = lagrangian_weights(chain, solution)
    # A bound on the cost itself makes each cost parameter count that much more.
    charge = 1 - sum(
        row.shadow_price * coefficient * (beta or 1.0 if kind == "average" else 1.0)
        for constraint, row in zip(solution._constraints, solution._rows, strict=True)
        for coefficient, kind, name in constraint.expression.terms
        if name == "cost"
    )
    found = {name: charge * solution.value_of(summary(m)) for name, m in _MEASURES.items()}
    values = solution._array("lagrangian_values")
    time = solution._array("occupation") / (dynamics.step_rate if beta else 1.0)
    # The value just after the decision, for every pair that is used.
    after = values[solution.mdp._pair_state] - weights["setups"] * dynamics.replenish
    edge_cost = 0.0
    for event in dynamics.events:
        change = time @ (values[event.target] - after)
        if beta:
            cut = weights["orders"] * event.cut_orders + weights["stock"] * event.cut_stock
            paid = time[event.leaving] @ cut / beta
            change, edge_cost = change + paid, edge_cost + event.rate * paid
        name = _CLOCKS[event.clock]
        found[name] = found.get(name, 0.0) + change * event.rate / getattr(chain, name)
    if beta:
        found["discount_rate"] = -time @ after - edge_cost / beta
        # An average is a total times β.
        for constraint, row in zip(solution._constraints, solution._rows, strict=True):
            averages = tuple(t for t in constraint.expression.terms if t.kind == "average")
            found["discount_rate"] -= (
                row.shadow_price * solution.value_of(Expression(averages)) / beta
            )
    return pd.Series(found, name="derivative").rename_axis("parameter")


def stability(chain: Parameters, box: Box, solution: Solution, points: pd.Series) -> pd.DataFrame:
    if solution._rows:
        raise ModelError("stability() needs a solution without side constraints.")
    dynamics, mdp = Dynamics(chain, box), solution.mdp
    policy = mdp._first(solution._array("policy") == 1)
    level = reorder_point_of(dynamics, points)
    reported = dynamics.deciding[dynamics.states.y[dynamics.deciding] <= level + 1]
    rivals = 2 * dynamics.offsets[reported] + 1 - policy[reported]
    rows = {}
    for name in ("setup_cost", "holding_cost", "waiting_cost"):
        value = getattr(chain, name)
        amounts = mdp.measures[_MEASURES[name]] * (1.0 if chain.discount_rate else mdp._step_rate)
        ends = [_reach(mdp, policy, rivals, way * amounts, value, way) for way in (-1, 1)]
        rows[name] = value, max(value - ends[0], 0.0), value + ends[1]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["value", "low", "high"])
    return table.rename_axis("parameter")


def _reach(mdp: MDP, policy: Array, rivals: Array, slope: Array, value: float, way: int) -> float:
    """How far the costs can move along `slope` before one of the `rivals` becomes better.

    Reduced costs are linear while the policy stands. States outside the reported range may
    change their action on the way, so this is Newton's method on a piecewise linear function.
    """
    room = value if way < 0 else np.inf
    is_rival = np.isin(np.arange(mdp.n_pairs), rivals)
    moved = 0.0
    for _ in range(200):
        costs = mdp._minimised + moved * slope
        optimum = optimize(mdp, np.where(is_rival, np.inf, costs), policy)
        policy, along = optimum.policy, optimum.chain.values(slope)
        losses = bellman.reduced_costs(mdp, costs, optimum.found)
        rates = bellman.reduced_costs(mdp, slope, along)
        falling = rates < -1e-11 * bellman.magnitude(mdp, slope, along)
        distance = np.divide(losses, -rates, out=np.full(mdp.n_pairs, np.inf), where=falling)
        to_rival, to_other = distance[is_rival].min(initial=np.inf), distance[~is_rival].min()
        precision = 1e-9 * (value + moved)
        if -precision <= to_rival <= max(to_other, precision) or (to_rival < 0 and moved == 0):
            return float(np.clip(moved + to_rival, 0, room))
        if moved + min(to_rival, to_other) >= room:
            return room
        step = min(to_rival, max(2 * to_other, (value + moved) / 2))
        # At a cost of exactly zero every action may tie.
        moved = float(np.clip(moved + step, 0, room * (1 - 1e-9)))
        if moved >= room * (1 - 1e-9) and step > 0 and to_rival > step:
            return room
    raise SolverError("The interval of stability did not settle in 200 steps.")
