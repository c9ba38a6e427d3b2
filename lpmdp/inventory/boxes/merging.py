"""A lower model in which each state on the edge also stands for all those beyond it.

Past the edge, the values are taken to rise at a fixed slope. They are under J if the Bellman
inequality holds in every state, and beyond the edge it is hardest to meet one step out. So each
pair on the edge gets a twin: the same action one step out, where a production ends on the edge.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.inventory.dynamics import Dynamics
from lpmdp.inventory.parameters import lead_demand
from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.pairs import compact
from lpmdp.numerics.graph import entry_rows
from lpmdp.numerics.permutations import inverse
from lpmdp.support.checks import Array

# The steps out, in orders and in stock.
_STEPS_OUT = np.array([[1, 0], [0, 1], [1, 1]])


@dataclass(frozen=True)
class Merged:
    mdp: Arrays
    # Where the box's own pairs stand among the model's.
    own: Array
    # By edge and pair: whether the pair lies beyond that edge, or may cross it.
    crossing: Array


def merged(
    dynamics: Dynamics, inside: Array, beyond: Array, prices: Array, slopes: Array
) -> Merged:
    """The box with the twins among its pairs.

    Args:
        inside: the cost of each pair, with nothing for what it cuts off.
        beyond: the least that the same pair costs past the edge, but for the further units.
        prices, slopes: for an order and a unit of stock. No slope is above its price / β.
    """
    mdp, rates = dynamics.mdp, dynamics.chain.discount_rate * slopes
    cut_off = dynamics.cut_off(orders=rates[0], stock=rates[1])
    on_edge = np.equal(np.array(dynamics.states[:2]).T, dynamics.box)[mdp.pair_state]
    near = np.flatnonzero(on_edge.any(axis=1))
    place, kind = np.nonzero((on_edge[near, None] >= _STEPS_OUT).all(axis=2))
    twins, steps = near[place], _STEPS_OUT[kind]

    moves = sparse.csr_array(mdp.transitions[twins])
    rows, targets = entry_rows(moves), dynamics.states.take(moves.indices)
    produces = targets.x < dynamics.states.x[mdp.pair_state[twins]][rows]
    out = steps[rows].T * produces
    moves.indices = dynamics.locate(targets._replace(x=targets.x + out[0], y=targets.y + out[1]))
    moves.has_sorted_indices = moves.has_canonical_format = False
    producing = mdp.criterion.factor * np.bincount(rows, moves.data * produces, len(twins))
    extra = steps @ (prices - rates) / dynamics.step_rate - producing * (steps @ slopes)

    source = np.append(np.arange(mdp.n_pairs), twins)
    order = np.argsort(mdp.pair_state[source], kind="stable")
    cut = dynamics.leaving.cut_orders, dynamics.leaving.cut_stock
    crossing = np.array([dynamics.on_leaving(each) > 0 for each in cut])[:, source]
    crossing[:, mdp.n_pairs :] |= steps.T > 0
    model = replace(
        mdp,
        offsets=np.append(0, np.cumsum(np.bincount(mdp.pair_state[source]))),
        pair_action=mdp.pair_action[source[order]],
        costs=np.append(inside + cut_off, (beyond + cut_off)[twins] + extra)[order],
        transitions=compact(sparse.vstack([mdp.transitions, moves], format="csr")[order]),
        measures={},
        edge=None,
    )
    return Merged(model, inverse(order)[: mdp.n_pairs], crossing[:, order])


def safe_slopes(dynamics: Dynamics, prices: Array, setup_cost: float, upper: Array) -> Array:
    """Any slopes give a bound. At these, it does not pay to stay beyond an edge for ever.

    Staying costs the edge's own rate, less the slope for each unit by which the level would fall.
    """
    chain, box, (orders, stock) = dynamics.chain, dynamics.box, prices
    beta, production = chain.discount_rate, chain.production_rate
    supply = chain.arrival_rate * chain.order_quantity / lead_demand(chain)
    per_order = _queue_slope(box.max_orders, chain.arrival_rate, min(production, supply), beta)
    excess = stock * box.max_stock - beta * upper[dynamics.states.y == box.max_stock].min()
    use = production if excess > 0 else min(production, chain.arrival_rate)
    # Stock that never runs out is worth no more than its share of the setups.
    least = -max(setup_cost, 0) / chain.order_quantity
    per_unit = np.clip(excess / use, least, stock / beta)
    return np.array([orders * per_order, per_unit])


def _queue_slope(length: int, arrival: float, service: float, beta: float) -> float:
    """Half the slope at which staying at this length costs as much as an M/M/1 queue from there.

    The other half leaves room for what the stock adds or saves.
    """
    if service <= arrival:
        return 1 / beta
    slack = beta + service - arrival
    # One less the discount over a busy period, in the form that does not cancel.
    loss = 2 * beta / (slack + math.sqrt(slack**2 + 4 * arrival * beta))
    return max(1 / beta - (1 - loss) ** (length + 1) / (loss * (service - arrival)), 0.0) / 2
