"""What one box proves about the infinite model. docs/accuracy.md gives the arguments.

The box itself is an upper bound: it treats what it cuts off as waiting for ever. Ending the
process at the edge with a value known to be too low gives a lower bound.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lpmdp.inventory.boxes.floors import floor
from lpmdp.inventory.dynamics import Dynamics
from lpmdp.inventory.parameters import Parameters, prices
from lpmdp.mdp.arrays import Arrays, Hints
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
    """The box with an exit, solved. Its last state and pair are the end of the process."""

    dynamics: Dynamics
    costs: Array
    optimum: Optimum
    # The value given to each move that leaves the box.
    exits: Array
    # What the upper model pays for each order, and each unit of stock, that it cuts off.
    slopes: Array
    # A tighter model that is not proved yet. It shows better which edge is in the way.
    guide: "LowerModel | None" = None

    @property
    def values(self) -> Array:
        return self.optimum.found.values[:-1]

    def proved_actions(self, upper: Array, replenishes: Array) -> Array:
        """By state: whether the bounds rule out the action that was not taken."""
        ending, deciding = self.optimum.chain.mdp, self.dynamics.deciding
        other = self.dynamics.offsets[deciding] + ~replenishes
        values, flow = self.optimum.found.values, ending.flow
        loss = self.costs[other] - flow[other] @ values
        # With self-loops divided out, a fast clock does not shrink the advantage.
        leaving = flow[other, deciding]
        proved = np.ones(len(upper), dtype=bool)
        proved[deciding] = values[deciding] + loss / leaving >= upper[deciding] * (1 - TIE)
        return proved

    def gap_by_edge(self, upper: Array, sources: Array) -> Array:
        """How much of the gap, seen from these states, is due to each of the two edges."""
        if self.guide is not None:
            return self.guide.gap_by_edge(upper, sources)
        visits = self.optimum.chain.occupation(np.append(sources, 0))
        leaving = self.dynamics.leaving
        cut = np.array([leaving.cut_orders, leaving.cut_stock])
        missed = upper[self.dynamics.landings] + self.slopes @ cut - self.exits
        return (cut > 0) @ (leaving.rates * visits[leaving.pairs] * np.maximum(missed, 0))


def lower_model(
    dynamics: Dynamics, solution: Solution, conditions: Collection[str]
) -> LowerModel | None:
    """The lower model of the solution's Lagrangian cost, or None where there is no floor for it.

    `conditions` are the measures that are known to lie between 0 and 1 outside the box too.
    """
    chain, mdp = dynamics.chain, opened(solution.mdp)[0]
    weights = lagrangian_weights(chain, solution)
    orders, stock, setups = (weights.pop(name) for name in ("orders", "stock", "setups"))
    unbounded = any(weight and name not in conditions for name, weight in weights.items())
    if not chain.discount_rate or min(orders, stock) < 0 or unbounded:
        return None
    # Each replenishment but the first takes N ticks of a clock of rate λ, less a head start.
    most_setups = 2 * chain.discount_rate + chain.arrival_rate / chain.shipment_after
    rewards = min(setups, 0) * most_setups + sum(min(each, 0) for each in weights.values())
    inside = parts_of(solution).lagrangian.costs - dynamics.cut_off(orders=orders, stock=stock)
    upper = parts_of(solution).lagrangian.worth.values
    count = mdp.n_states
    ending = Arrays(
        states=pd.RangeIndex(count + 1, name="state"),
        actions=mdp.actions,
        offsets=np.append(mdp.offsets, mdp.n_pairs + 1),
        pair_action=np.append(mdp.pair_action, 0),
        costs=np.append(inside, 0),
        transitions=dynamics.ending_at_edge(),
        criterion=mdp.criterion,
        initial=np.append(mdp.initial, 0),
    )
    hints = Hints(np.append(count, dynamics.sweep_order).astype(np.int32))
    pairs = np.append(parts_of(solution).stationary.policy.pairs, mdp.n_pairs)
    start = chain_of(Deterministic(ending, pairs), hints)
    slopes = np.array([orders, stock]) / chain.discount_rate

    def solved(least: float) -> LowerModel:
        exits = floor(chain, dynamics.leaving.beyond, orders, stock, least)
        exits += rewards / chain.discount_rate
        costs = ending.costs + np.append(dynamics.on_leaving(exits), 0)
        optimum = start.optimized(costs, np.append(upper, 0))
        return LowerModel(dynamics, costs, optimum, exits, slopes)

    # A guess at the least J anywhere is proved if the lower model built on it stays above it.
    least = (1 - 1e-7) * upper.min()
    outside = min(orders * dynamics.box.max_orders, stock * dynamics.box.max_stock)
    if not rewards and 0 < chain.discount_rate * least < outside:
        hopeful = solved(least)
        return hopeful if hopeful.values.min() >= least else replace(solved(0.0), guide=hopeful)
    return solved(0.0)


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
