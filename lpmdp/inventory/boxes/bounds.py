"""What one box proves about the infinite model. docs/accuracy.md gives the arguments.

The box itself is an upper bound: it treats what it cuts off as waiting for ever. Merging all that
lies beyond the edge into the edge gives a lower bound.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.inventory.boxes.merging import Merged, merged, safe_slopes
from lpmdp.inventory.dynamics import Dynamics
from lpmdp.inventory.parameters import Parameters, prices
from lpmdp.mdp.arrays import Hints
from lpmdp.mdp.chain import Optimum, chain_of
from lpmdp.mdp.constraints import Expression, Term
from lpmdp.mdp.model import opened
from lpmdp.mdp.policies import Deterministic
from lpmdp.results.evaluation import parts_of
from lpmdp.results.solution import Solution
from lpmdp.support.checks import Array

# Actions whose values the bounds put this close, relatively, are tied.
TIE = 1e-11
# No measure of a user has an empty name.
_CUT = ""


def weights_of(chain: Parameters, expression: Expression) -> dict[str, float]:
    """An expression as a weight on the total of each measure."""
    weights: dict[str, float] = defaultdict(float)
    for coefficient, kind, name, *_ in expression.terms:
        scale = coefficient * (chain.discount_rate or 1.0 if kind == "average" else 1.0)
        for measure, price in (prices(chain) if name == "cost" else {name: 1.0}).items():
            weights[measure] += scale * price
    return weights


def lagrangian_weights(chain: Parameters, solution: Solution) -> dict[str, float]:
    """The price of each measure once the constraints are charged at their shadow prices."""
    weights, parts = defaultdict(float, prices(chain)), parts_of(solution)
    for constraint, row in zip(parts.constraints, parts.rows, strict=True):
        for name, weight in weights_of(chain, constraint.expression).items():
            weights[name] -= row.shadow_price * weight
    return weights


@dataclass(frozen=True)
class LowerModel:
    """The merged box, solved."""

    dynamics: Dynamics
    model: Merged
    optimum: Optimum

    @property
    def values(self) -> Array:
        return self.optimum.found.values

    def proved_actions(self, upper: Array, replenishes: Array) -> Array:
        """By state: whether the bounds rule out the action that was not taken."""
        dynamics, deciding, values = self.dynamics, self.dynamics.deciding, self.values
        other = dynamics.offsets[deciding] + ~replenishes
        flow = dynamics.mdp.flow_of(other)
        loss = self.model.mdp.costs[self.model.own[other]] - flow @ values
        # With self-loops divided out, a fast clock does not shrink the advantage. A move past the
        # edge that lands where it began is none.
        lands_back = dynamics.landings == dynamics.mdp.pair_state[dynamics.leaving.pairs]
        leaving = flow[np.arange(len(other)), deciding] + dynamics.on_leaving(lands_back)[other]
        proved = np.ones(len(upper), dtype=bool)
        proved[deciding] = values[deciding] + loss / leaving >= upper[deciding] * (1 - TIE)
        return proved

    def gap_by_edge(self, upper: Array, sources: Array) -> Array:
        """How much of the gap, seen from these states, is due to each of the two edges."""
        mdp, visits = self.model.mdp, self.optimum.chain.occupation(sources)
        return self.model.crossing @ (visits * np.maximum(mdp.outflow(upper)[0] - mdp.costs, 0))


def lower_model(
    dynamics: Dynamics, solution: Solution, conditions: Collection[str]
) -> LowerModel | None:
    """The lower model of the solution's Lagrangian cost, or None where there is no floor for it.

    `conditions` are the measures that are known to lie between 0 and 1 outside the box too.
    """
    chain, mdp, parts = dynamics.chain, opened(solution.mdp)[0], parts_of(solution)
    weights = lagrangian_weights(chain, solution)
    orders, stock, setups = (weights.pop(name) for name in ("orders", "stock", "setups"))
    unbounded = any(weight and name not in conditions for name, weight in weights.items())
    if not chain.discount_rate or min(orders, stock) < 0 or unbounded:
        return None
    inside = beyond = parts.lagrangian.costs - dynamics.cut_off(orders=orders, stock=stock)
    for name, weight in weights.items():
        # Past the edge, a user's condition may be whichever is cheaper.
        if weight and name not in dynamics.mdp.measures:
            beyond = beyond + min(weight, 0) / mdp.step_rate - weight * mdp.measures[name]
    upper, levels = parts.lagrangian.worth.values, np.array([orders, stock])
    model = merged(dynamics, inside, beyond, levels, safe_slopes(dynamics, levels, setups, upper))
    policy = Deterministic(model.mdp, model.own[parts.stationary.policy.pairs])
    start = chain_of(policy, Hints(dynamics.sweep_order))
    return LowerModel(dynamics, model, start.optimized(model.mdp.costs, upper))


def objective_bounds(
    dynamics: Dynamics, solution: Solution, lower: LowerModel | None, conditions: Collection[str]
) -> tuple[float, float]:
    """Bounds on the infinite model's optimum; infinite where nothing is proved."""
    low, high = -np.inf, np.inf
    if lower is not None:
        # Weak duality holds at any multipliers of the right sign.
        charged = sum(row.shadow_price * row.bound for row in parts_of(solution).rows)
        low = float(opened(solution.mdp)[0].initial @ lower.values) + charged
    if dynamics.chain.discount_rate:
        high = (
            _cost_with_margins(dynamics, solution, conditions)
            if parts_of(solution).rows
            else solution.objective
        )
    return low, high


def _cost_with_margins(
    dynamics: Dynamics, solution: Solution, conditions: Collection[str]
) -> float:
    """The box's optimum when each constraint allows for the worst that the edge can hide."""
    from lpmdp.lp.columns import PolicyPool
    from lpmdp.lp.matrix import Problem

    (mdp, hints), guarded = opened(solution.mdp), []
    for constraint in parts_of(solution).constraints:
        for side in {"<=": (1,), ">=": (-1,), "==": (1, -1)}[constraint.operator]:
            margin = 0.0
            for name, weight in weights_of(dynamics.chain, side * constraint.expression).items():
                if name in ("orders", "stock"):
                    margin += max(-weight, 0)
                elif name in conditions:
                    margin += abs(weight)
                elif weight and name != "setups":
                    return np.inf
            margins = Expression((Term(margin, "total", _CUT),))
            guarded.append(side * constraint.expression + margins <= side * constraint.bound)
    cut = dynamics.cut_off(orders=1, stock=1)
    problem = Problem.of(
        replace(mdp, measures={**mdp.measures, _CUT: cut}), hints, tuple(guarded), mdp.initial
    )
    pool = PolicyPool(problem, parts_of(solution).stationary.policy.pairs)
    mixture = pool.search(pool.objective, problem.rows.lower, problem.rows.upper)
    return np.inf if mixture is None else float(mixture.totals[0])
