"""Comparing the actions of each state under given values."""

import numpy as np

from lpmdp.dp.evaluation import Values
from lpmdp.mdp.model import MDP
from lpmdp.support.checks import Array

# Policy iteration changes an action only for a relative gain above this: less is rounding error.
NOISE = 1e-14
# Gains that differ by less than this share of their terms are the same.
GAIN_NOISE = 1e-12


def tie_tolerance(mdp: MDP) -> float:
    """Actions this close, relative to the values, are tied. Taking either costs under 1e-9."""
    return float(np.clip(1e-9 / mdp._steps, NOISE, 1e-11))


def state_minimum(mdp: MDP, by_pair: Array) -> Array:
    return np.minimum.reduceat(by_pair, mdp._offsets[:-1])


def best_pair(mdp: MDP, by_pair: Array) -> Array:
    return mdp._first(by_pair == state_minimum(mdp, by_pair)[mdp._pair_state])


def is_stiff(mdp: MDP) -> bool:
    """Whether one step can matter so little that self-loops must be kept out of the sums."""
    return mdp.discount is None or mdp._steps > 1e4


def reduced_costs(mdp: MDP, costs: Array, found: Values, policy: Array) -> Array:
    """By pair: the cost of taking it once. Infinite where it gives up long-run gain."""
    if not is_stiff(mdp):
        reduced = mdp.transitions @ ((mdp.discount or 0.0) * found.values)
        reduced += costs
        reduced -= found.values[mdp._pair_state]
        return reduced
    reduced = costs - mdp._flow @ found.values
    if found.gain is not None:
        reduced -= found.gain[mdp._pair_state]
        reduced[gain_change(mdp, found, policy) > 0] = np.inf
    return reduced


def magnitude(mdp: MDP, costs: Array, found: Values) -> Array:
    """By pair: the size of the terms in its reduced cost, which sets its rounding error."""
    sizes = np.abs(found.values)
    if not is_stiff(mdp):
        return np.abs(costs) + np.repeat(sizes, np.diff(mdp._offsets))
    if found.gain is None:
        return np.abs(costs) + abs(mdp._flow) @ sizes
    # A bias passes through zero, but its error does not.
    assert found.gain_size is not None
    return np.abs(costs) + abs(mdp._flow) @ sizes + found.gain_size[mdp._pair_state]


def gain_change(mdp: MDP, found: Values, policy: Array) -> Array:
    """By pair: the expected change of gain in one step; zero where that is rounding error."""
    gain, size, matrix = found.objective, found.gain_size, mdp.transitions
    if size is None or np.ptp(gain) == 0:
        return np.zeros(mdp.n_pairs)
    # Summed as differences, so that a rare move to another gain is not lost.
    sources = np.repeat(mdp._pair_state, np.diff(matrix.indptr))
    step = gain[matrix.indices] - gain[sources]
    noise = GAIN_NOISE * np.maximum(size[matrix.indices], size[sources])
    moving = matrix.data * (np.abs(step) > noise)
    change, doubt = (np.add.reduceat(moving * each, matrix.indptr[:-1]) for each in (step, noise))
    # The policy's own change is zero, so what it shows is rounding error too.
    return np.where(np.abs(change) <= doubt + np.abs(change[policy])[mdp._pair_state], 0, change)
