"""Costs that no policy gets under, in closed form, for `released_box`.

By time t, the expected productions are at most μ t, and the expected arrivals λ t, but for the
phases under way. Jensen's inequality then bounds each level by one that drains at a fixed rate.
"""

import math

import numpy as np

from lpmdp.inventory.dynamics import States
from lpmdp.inventory.parameters import Parameters
from lpmdp.support.checks import Array


def floor(
    chain: Parameters, states: States, orders: float, stock: float, least: float = 0.0
) -> Array:
    """A floor under J at these cost rates, given that J is nowhere below `least`."""
    plain = orders * _least_orders(chain, states) + stock * _least_stock(chain, states)
    if not least:
        return plain
    # While one level alone costs more than β × least, its excess comes on top of `least`.
    rate = chain.discount_rate * least
    excess = stock * _least_stock(chain, states, above=rate / stock)
    excess = np.maximum(excess, orders * _least_orders(chain, states, above=rate / orders))
    return np.maximum(plain, least + excess)


def _least_orders(chain: Parameters, states: States, above: float = 0.0) -> Array:
    arrival, production, beta = chain.arrival_rate, chain.production_rate, chain.discount_rate
    # A phase under way is a head start of that fraction of an event.
    level = states.x - states.production_phase / chain.production_phases - above
    delay = 1 - (1 + states.arrival_phase) / chain.arrival_phases
    total = np.maximum(
        _draining(level, production, beta), _draining(level - delay, production - arrival, beta)
    )
    if above or chain.arrival_phases > 1 or chain.production_phases > 1:
        return total
    return np.maximum(total, _unstarved_queue(states.x, arrival, production, beta))


def _least_stock(chain: Parameters, states: States, above: float = 0.0) -> Array:
    worked = states.production_phase / chain.production_phases
    promised = states.x + states.arrival_phase / chain.arrival_phases
    return np.maximum(
        _draining(states.y - worked - above, chain.production_rate, chain.discount_rate),
        _draining(states.y - promised - above, chain.arrival_rate, chain.discount_rate),
    )


def _draining(level: Array, rate: float, beta: float) -> Array:
    """The discounted integral of max(level - rate t, 0)."""
    if rate <= 0:
        # Exact for a level that is not negative, and too low otherwise.
        return level / beta - rate / beta**2
    emptied = beta * np.maximum(level, 0) / rate
    return rate / beta**2 * (emptied + np.expm1(-emptied))


def _unstarved_queue(x: Array, arrival: float, production: float, beta: float) -> Array:
    """The discounted total of an M/M/1 queue, which is x when stock never runs out."""
    slack = beta + production - arrival
    root = math.sqrt(slack**2 + 4 * arrival * beta)
    # One less the discount over a busy period, in the form that does not cancel.
    loss = 2 * beta / (slack + root) if slack > 0 else (root - slack) / (2 * arrival)
    idle = (1 - loss) ** (x + 1) / loss
    return (x + (arrival - production) / beta + idle) / beta
