"""Reduced costs with a bound on their rounding error, from which criteria prove their bounds.

Let d be the reduced costs under any values J. Every policy costs w·J plus its own total of d, so
the optimum is w·J plus the least total of d. That is the optimum of an MDP too, whose costs are
d less its rounding error.
"""

import numpy as np

from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.chain import Values
from lpmdp.numerics.graph import row_blocks, row_sums
from lpmdp.numerics.precision import EPSILON
from lpmdp.support.checks import Array


def accurate_losses(mdp: Arrays, costs: Array, terms: Array, found: Values) -> tuple[Array, Array]:
    """By pair: the reduced cost, summed as differences, and a bound on its rounding error."""
    own = found.values[mdp.pair_state]
    change, spread = expected_change(mdp, found.values)
    spent = mdp.leak * own if found.gain is None else found.gain[mdp.pair_state] * mdp.times
    rounding = sum_rounding(mdp) * (terms + np.abs(spent) + spread)
    # The discount factor, and each row's sum, were rounded when they were stored.
    rounding += EPSILON * np.abs(own) * (mdp.factors < 1)
    return costs - spent + mdp.factors * change, np.where(np.isfinite(costs), rounding, 0.0)


def doubt_in(mdp: Arrays, least: Values, losses: Array, rounding: Array, counted: Array) -> float:
    """At most how far the least total of the losses, on the counted pairs, lies below `least`."""
    margin, doubt = accurate_losses(mdp, losses - rounding, np.abs(losses) + rounding, least)
    return float(mdp.steps * np.max(((doubt - margin) / mdp.times)[counted], initial=0.0))


def levelled(by_state: Array, component: Array) -> Array:
    """In each component, its least value."""
    least = np.full(component.max() + 2, np.inf)
    np.minimum.at(least, component, by_state)
    return np.where(component >= 0, least[component], by_state)


def expected_change(mdp: Arrays, by_state: Array) -> tuple[Array, Array]:
    """By pair: the mean change in one step, and the mean of its size."""
    change, spread = np.empty((2, mdp.n_pairs))
    for rows, matrix in row_blocks(mdp.transitions):
        here = np.repeat(by_state[mdp.pair_state[rows]], np.diff(matrix.indptr))
        steps = matrix.data * (by_state[matrix.indices] - here)
        change[rows], spread[rows] = row_sums(matrix, steps), row_sums(matrix, np.abs(steps))
    return change, spread


def sum_rounding(mdp: Arrays) -> Array:
    """By pair: the relative error of a sum over its next states, and a few operations more."""
    return (np.diff(mdp.transitions.indptr) + 8) * EPSILON / 2
