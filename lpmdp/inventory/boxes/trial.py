"""The supply chain solved in one box, and how much of the answer is the infinite model's."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from lpmdp.inventory.boxes import bounds
from lpmdp.inventory.boxes.request import Request
from lpmdp.inventory.boxes.starts import carried, hints_for
from lpmdp.inventory.dynamics import Box, Dynamics
from lpmdp.inventory.parameters import always_replenishes
from lpmdp.modelling.boxes.growth import LeansOnEdge
from lpmdp.results.evaluation import parts_of
from lpmdp.results.parts import Parts
from lpmdp.results.solution import Solution
from lpmdp.solving import quickest, run_method
from lpmdp.support import progress
from lpmdp.support.checks import Array

# Under the average criterion the edge drops orders and stock for free. A constrained optimum that
# spends more of its time there than this may owe its feasibility to that.
LEANING = 1e-2


class Trial:
    """One box, solved by the quickest exact method, with what it proves."""

    def __init__(self, request: Request, box: Box, earlier: "Trial | None" = None) -> None:
        progress.report(f"box x <= {box.max_orders}, y <= {box.max_stock}")
        self.request, self.box, self.dynamics = request, box, Dynamics(request.chain, box)
        self.mdp, self.conditions = request.model(self.dynamics)
        hints, sides = hints_for(self.dynamics), request.constraints
        if earlier is not None:
            chances = earlier.parts.stationary.policy.chances
            hints = replace(hints, start=carried(earlier.dynamics, chances, self.mdp))
        self.solution = run_method(self.mdp, hints, sides, quickest(sides), warm_start=True)[0]
        self.parts: Parts = parts_of(self.solution)
        if sides and not request.chain.discount_rate:
            self._refuse_leaning()
        # Which states agree with a smaller box, where that is all the evidence there is.
        self.settled = np.zeros(self.mdp.n_states, dtype=bool)

    @cached_property
    def lower(self) -> bounds.LowerModel | None:
        return bounds.lower_model(self.dynamics, self.solution, self.conditions)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return bounds.objective_bounds(self.dynamics, self.solution, self.lower, self.conditions)

    @property
    def gap(self) -> float:
        """The distance between the bounds, relative to the objective."""
        low, high = self.bounds
        return (high - low) / (abs(self.solution.objective) or 1.0)

    @cached_property
    def replenishes(self) -> Array:
        """By deciding state."""
        return self.parts.stationary.policy.chances[self.dynamics.replenish] == 1

    @cached_property
    def proved_actions(self) -> Array:
        if not self.request.is_provable or self.lower is None:
            return self.settled
        return self.lower.proved_actions(self.parts.stationary.worth.values, self.replenishes)

    @property
    def trusted(self) -> Array:
        """By state: whether its value and its action are the infinite model's."""
        if not self.request.is_provable or self.lower is None:
            return self.settled
        upper = self.parts.stationary.worth.values
        return self.proved_actions & (upper - self.lower.values <= self.request.tolerance * upper)

    @cached_property
    def all_points(self) -> pd.Series:
        return reorder_points(self.solution)

    @cached_property
    def reorder_points(self) -> pd.Series:
        """r(x) in this box, over the range that was asked for."""
        points = self.all_points
        asked = points.index.get_level_values("x") <= self.request.last_x
        return points[asked & (not always_replenishes(self.request.chain))]

    def open_states(self) -> Array:
        """The states on which r(x) rests whose action is not proved.

        By theorem 1, those are y ≤ r(x) + 1.
        """
        deciding, states = self.dynamics.deciding, self.dynamics.states
        level = reorder_point_of(self.dynamics, self.reorder_points)
        # An empty store has no production phase, so there the first state to judge is y = 1.
        needed = states.y[deciding] <= np.maximum(level + 1, states.production_phase[deciding] > 0)
        at_edge = level == self.box.max_stock
        return deciding[needed & (~self.proved_actions[deciding] | at_edge) & (level > -2)]

    def _refuse_leaning(self) -> None:
        solution = self.solution
        priced = [row.name for row in self.parts.rows if row.shadow_price]
        if solution.mixture or (priced and solution.edge_share > LEANING):
            raise LeansOnEdge(
                f"In the box x <= {self.box.max_orders}, y <= {self.box.max_stock}, the optimum "
                f"meets {' and '.join(priced) or 'the bounds'} only by dropping orders or stock at "
                f"the edge, {solution.edge_share:.2%} of the time. The infinite model cannot do "
                "that. Relax a bound, or give a larger box."
            )


def reorder_points(solution: Solution) -> pd.Series:
    return solution.thresholds("replenish", along="y").rename("r")


def reorder_point_of(dynamics: Dynamics, points: pd.Series) -> Array:
    """By deciding state: the reorder point of its x and phases, or -2 if there is none."""
    table = np.full((dynamics.shape[0], *dynamics.shape[3:]), -2)
    names = "x", "arrival_phase", "production_phase"
    index = points.index
    table[tuple(index.get_level_values(n) if n in index.names else 0 for n in names)] = points
    x, _, _, arrival_phase, production_phase = dynamics.states.take(dynamics.deciding)
    return table[x, arrival_phase, production_phase]
