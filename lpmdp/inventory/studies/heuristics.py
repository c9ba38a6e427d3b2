"""Simple reorder rules, and exactly what they lose against the optimal policy."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.inventory.boxes.growth import GROWTH, grow
from lpmdp.inventory.boxes.request import Request
from lpmdp.inventory.boxes.trial import Trial, reorder_points
from lpmdp.inventory.dynamics import Box, Dynamics, checked_box
from lpmdp.inventory.parameters import Parameters, always_replenishes, lead_demand
from lpmdp.mdp.arrays import Hints
from lpmdp.mdp.chain import chain_of
from lpmdp.mdp.model import MDP
from lpmdp.mdp.policies import Deterministic
from lpmdp.solving import solve
from lpmdp.support.checks import Array

# Gaps are small differences of costs, so both are settled to this.
TOLERANCE = 1e-8
_SCALES = tuple(2 ** (k / 2) for k in range(17))


@dataclass(frozen=True, kw_only=True)
class SimplePolicy:
    """Replenish when y ≤ r(x), where r(x) is limit - (limit - start) exp(-x / scale), rounded.

    A fixed reorder point has start == limit. Pass the object wherever a policy is wanted.

    Attributes:
        objective: its cost from the empty state in the infinite model.
        optimum: the optimal policy's cost.
    """

    order_quantity: int
    start: int
    limit: int
    scale: float = 1.0
    objective: float = math.nan
    optimum: float = math.nan

    @property
    def gap(self) -> float:
        """The excess over the optimum, as a fraction of it."""
        return max(self.objective - self.optimum, 0.0) / (self.optimum or 1.0)

    def reorder_point(self, x: ArrayLike) -> Any:
        level = self.limit - (self.limit - self.start) * np.exp(-np.asarray(x) / self.scale)
        return np.maximum(np.floor(level + 0.5), -1).astype(int)

    def __call__(self, state: Any) -> str:
        return "replenish" if state.y <= self.reorder_point(state.x) else "wait"


def best_fixed(chain: Parameters) -> SimplePolicy:
    optimal = _optimal(chain)
    return _settled(optimal, _best_fixed_in_box(optimal))


def best_rising(chain: Parameters) -> SimplePolicy:
    optimal = _optimal(chain)
    points = optimal.all_points
    # Without discounting r(x) has no limit; the largest in the box stands in for it.
    limit = limiting_reorder_point(chain) if chain.discount_rate else int(points.max())
    first = int(np.max(points.loc[0]))
    rules = [
        SimplePolicy(order_quantity=chain.order_quantity, start=start, limit=limit, scale=scale)
        for start in range(min(first, limit) - 3, min(first + 2, limit) + 1)
        for scale in _SCALES
    ]
    dynamics = _roomy(optimal, limit)
    x = np.arange(dynamics.box.max_orders + 1)
    distinct = {rule.reorder_point(x).tobytes(): rule for rule in rules}
    candidates = [_best_fixed_in_box(optimal), *distinct.values()]
    return _settled(optimal, min(candidates, key=lambda rule: _cost(dynamics, rule)))


def limiting_reorder_point(chain: Parameters) -> int:
    """Far from x = 0, J is c x / β plus a function of the rest, which a small MDP gives."""
    if not chain.discount_rate or always_replenishes(chain):
        raise ModelError(
            "r(x) has a finite limit only with discounting, and with a holding or setup cost."
        )
    request, earlier = Request.of(chain), None
    stock = 4 * (chain.order_quantity + math.ceil(lead_demand(chain))) + 20
    while True:
        saturated = _saturated(Dynamics(chain, checked_box(chain, 1, stock, request.max_states)))
        point = int(reorder_points(solve(saturated, method="policy-iteration")).max())
        if point == earlier:
            return point
        earlier, stock = point, 2 * stock


def _saturated(dynamics: Dynamics) -> MDP:
    """The model with an endless queue: x stays at 1, and each order served earns c / β."""
    mdp, chain = dynamics.mdp, dynamics.chain
    first = int(np.argmax(dynamics.states.x == 1))
    pairs = np.arange(mdp.offsets[first], mdp.n_pairs)
    states, moves = dynamics.states, mdp.transitions[pairs].tocoo()
    served = mdp.criterion.factor * (moves @ (states.x == 0))
    targets = dynamics.locate(states._replace(x=np.ones_like(states.x)))[moves.col] - first
    return MDP.from_pairs(
        mdp.pair_state[pairs] - first,
        mdp.actions_of(pairs),
        mdp.costs[pairs] - chain.waiting_cost / chain.discount_rate * served,
        sparse.coo_array((moves.data, (moves.row, targets)), (len(pairs), mdp.n_states - first)),
        discount=mdp.criterion.discount,
        state_labels=mdp.states[first:],
    )


def _optimal(chain: Parameters) -> Trial:
    if always_replenishes(chain):
        raise ModelError("With no holding or setup cost, the best reorder point is infinite.")
    return grow(Request.of(chain, tolerance=TOLERANCE))


def _best_fixed_in_box(optimal: Trial) -> SimplePolicy:
    """Every r up to two past the optimal policy's largest, and on while the last is best."""
    quantity = optimal.request.chain.order_quantity
    last = int(optimal.all_points.max()) + 2
    while True:
        dynamics = _roomy(optimal, last)
        rules = [
            SimplePolicy(order_quantity=quantity, start=r, limit=r) for r in range(-1, last + 1)
        ]
        # Without discounting, never ordering only looks finite because the box clips the queue.
        rules = rules[0 if dynamics.chain.discount_rate else 1 :]
        costs = np.array([_cost(dynamics, rule) for rule in rules])
        best = rules[np.argmax(costs <= costs.min() * (1 + 1e-12))]
        if best.limit < last:
            return best
        last = 2 * last + 2


def _roomy(optimal: Trial, reorder_point: int) -> Dynamics:
    """The optimal policy's box, with room for a shipment on top of this reorder point."""
    request, (orders, stock) = optimal.request, optimal.box
    stock = max(stock, reorder_point + request.chain.order_quantity)
    return Dynamics(request.chain, checked_box(request.chain, orders, stock, request.max_states))


def _cost(dynamics: Dynamics, rule: SimplePolicy) -> float:
    states = dynamics.states.take(dynamics.deciding)
    policy: Array = dynamics.offsets[:-1].copy()
    policy[dynamics.deciding] += states.y <= rule.reorder_point(states.x)
    chain = chain_of(Deterministic(dynamics.mdp, policy), Hints(dynamics.sweep_order))
    return float(chain.values(dynamics.mdp.minimised).objective[0])


def _settled(optimal: Trial, rule: SimplePolicy) -> SimplePolicy:
    """The rule with its cost, from boxes that grow until it stops changing."""
    request, dynamics = optimal.request, _roomy(optimal, rule.limit)
    earlier, cost = math.inf, _cost(dynamics, rule)
    while abs(cost - earlier) > TOLERANCE * cost:
        orders = math.ceil(GROWTH * dynamics.box.max_orders)
        box: Box = checked_box(request.chain, orders, dynamics.box.max_stock, request.max_states)
        dynamics = Dynamics(request.chain, box)
        earlier, cost = cost, _cost(dynamics, rule)
    return replace(rule, objective=cost, optimum=optimal.solution.objective)
