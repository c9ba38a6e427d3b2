"""Comparing the actions of each state under given values."""

import numpy as np

from lpmdp.core.checks import Array
from lpmdp.core.mdp import MDP
from lpmdp.dp.evaluation import Values

# Policy iteration changes an action only for a relative gain above this: less is rounding error.
NOISE = 1e-14


def tie_tolerance(mdp: MDP) -> float:
    """Actions this close, relative to the values, are tied. Taking either costs under 1e-9."""
    return float(np.clip(1e-9 / mdp._steps, NOISE, 1e-11))


def state_minimum(mdp: MDP, by_pair: Array) -> Array:
    return np.minimum.reduceat(by_pair, mdp._offsets[:-1])


def best_pair(mdp: MDP, by_pair: Array) -> Array:
    return mdp._first(by_pair == state_minimum(mdp, by_pair)[mdp._pair_state])


def look_ahead(mdp: MDP, costs: Array, values: Array) -> Array:
    """By pair: its cost, plus the value of where it leads."""
    ahead = mdp.transitions @ values
    if mdp.discount is not None:
        ahead *= mdp.discount
    ahead += costs
    return ahead


def magnitude(mdp: MDP, costs: Array, found: Values) -> Array:
    """By pair: the size of the terms in its comparison, which sets its rounding error."""
    if found.gain is None:
        return look_ahead(mdp, np.abs(costs), np.abs(found.values))
    # A bias is near zero by construction, but its error is that of the largest.
    return np.abs(costs) + np.abs(found.values).max() + np.abs(found.gain).max()


def reduced_costs(mdp: MDP, costs: Array, found: Values) -> Array:
    """By pair: the cost of taking it once. Infinite where it gives up long-run gain."""
    reduced = look_ahead(mdp, costs, found.values) - found.values[mdp._pair_state]
    if found.gain is not None:
        reduced -= found.gain[mdp._pair_state]
        reduced[gain_change(mdp, found.gain) > 0] = np.inf
    return reduced


def gain_change(mdp: MDP, gain: Array) -> Array:
    """By pair: the expected change of gain in one step; zero where that is rounding error."""
    if np.ptp(gain) == 0:
        return np.zeros(mdp.n_pairs)
    # Summed as differences, so that a rare move to another gain is not lost.
    matrix = mdp.transitions
    step = gain[matrix.indices] - np.repeat(gain[mdp._pair_state], np.diff(matrix.indptr))
    size = 1e-11 * np.abs(gain).max()
    step[np.abs(step) <= size] = 0
    change = np.add.reduceat(matrix.data * step, matrix.indptr[:-1])
    moving = np.add.reduceat(matrix.data * (step != 0), matrix.indptr[:-1])
    return np.where(np.abs(change) <= size * moving, 0, change)


def tied_pairs(mdp: MDP, costs: Array, found: Values, tolerance: float | None = None) -> Array:
    """The pairs that are as good as their state's best."""
    reduced = reduced_costs(mdp, costs, found)
    excess = reduced - state_minimum(mdp, reduced)[mdp._pair_state]
    allowed = (tolerance or tie_tolerance(mdp)) * magnitude(mdp, costs, found)
    return (excess <= allowed) & np.isfinite(reduced)
