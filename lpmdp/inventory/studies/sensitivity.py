"""How the cost responds to the parameters, read from the duals.

By the envelope theorem, the derivative of the optimum is that of the Bellman rows at fixed J,
weighted by the occupation measure. Under constraints the same holds for the Lagrangian.
"""

import pandas as pd

from lpmdp.inventory.boxes.bounds import lagrangian_weights
from lpmdp.inventory.dynamics import Box, Dynamics
from lpmdp.inventory.parameters import Parameters
from lpmdp.mdp.constraints import Expression, average, total
from lpmdp.mdp.model import opened
from lpmdp.results.evaluation import parts_of
from lpmdp.results.solution import Solution

COST_MEASURES = {"waiting_cost": "orders", "holding_cost": "stock", "setup_cost": "setups"}
_CLOCKS = {
    "arrival": "arrival_rate",
    "countdown": "arrival_rate",
    "production": "production_rate",
    "transport": "transport_rate",
}


def derivatives(chain: Parameters, box: Box, solution: Solution) -> pd.Series:
    dynamics, beta = Dynamics(chain, box), chain.discount_rate
    summary = total if beta else average
    weights, parts = lagrangian_weights(chain, solution), parts_of(solution)
    # A bound on the cost itself makes each cost parameter count that much more.
    charge = 1 - sum(
        row.shadow_price * coefficient * (beta or 1.0 if kind == "average" else 1.0)
        for constraint, row in zip(parts.constraints, parts.rows, strict=True)
        for coefficient, kind, name, *_ in constraint.expression.terms
        if name == "cost"
    )
    found = {name: charge * solution.value_of(summary(m)) for name, m in COST_MEASURES.items()}
    values = parts_of(solution).lagrangian.worth.values
    time = parts_of(solution).occupation / (dynamics.step_rate if beta else 1.0)
    # The value just after the decision, for every pair that is used.
    after = values[opened(solution.mdp)[0].pair_state] - weights["setups"] * dynamics.replenish
    edge_cost = 0.0
    for event in dynamics.events:
        change = time @ (values[event.target] - after)
        if beta:
            cut = weights["orders"] * event.cut_orders + weights["stock"] * event.cut_stock
            paid = float(time[event.leaving] @ cut) / beta
            change, edge_cost = change + paid, edge_cost + event.rate * paid
        name = _CLOCKS[event.clock]
        found[name] = found.get(name, 0.0) + change * event.rate / getattr(chain, name)
    if beta:
        found["discount_rate"] = -time @ after - edge_cost / beta
        # An average is a total times β.
        for constraint, row in zip(parts.constraints, parts.rows, strict=True):
            averages = tuple(t for t in constraint.expression.terms if t.kind == "average")
            found["discount_rate"] -= (
                row.shadow_price * solution.value_of(Expression(averages)) / beta
            )
    return pd.Series(found, name="derivative").rename_axis("parameter")
