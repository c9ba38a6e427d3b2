"""Reduced costs with a bound on their rounding error, from which criteria prove their bounds.

Let d be the reduced costs under any values J. Every policy costs w·J plus its own total of d, so
the optimum is w·J plus the least total of d. That is the optimum of an MDP too, whose costs are
d less its rounding error.
"""

import numpy as np

from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.chain import Values
from lpmdp.numerics.loops import bellman, totals
from lpmdp.numerics.precision import EPSILON
from lpmdp.support.checks import Array

# A bound looser than this share of the objective is worth another solve.
SHARP_ENOUGH = 1e-10
_USUAL_SWEEPS, _MOST_SWEEPS = 5, 15


def accurate_losses(mdp: Arrays, costs: Array, terms: Array, found: Values) -> tuple[Array, Array]:
    """By pair: the reduced cost, summed as differences, and a bound on its rounding error."""
    own = found.values[mdp.pair_state]
    change, spread, _ = expected_change(mdp, found.values)
    spent = mdp.leak * own if found.gain is None else found.gain[mdp.pair_state] * mdp.times
    rounding = sum_rounding(mdp) * (terms + np.abs(spent) + spread)
    # The discount factor, and each row's sum, were rounded when they were stored.
    rounding += EPSILON * np.abs(own) * (mdp.factors < 1)
    return costs - spent + mdp.factors * change, np.where(np.isfinite(costs), rounding, 0.0)


def doubt_in(mdp: Arrays, least: Values, losses: Array, rounding: Array, counted: Array) -> float:
    """At most how far the least total of the losses, on the counted pairs, lies below `least`."""
    margin, doubt = accurate_losses(mdp, losses - rounding, np.abs(losses) + rounding, least)
    return float(mdp.steps * np.max(((doubt - margin) / mdp.times)[counted], initial=0.0))


def swept_bounds(
    mdp: Arrays, costs: Array, terms: Array, values: Array, node: Array, taken: Array, share: float
) -> Array | None:
    """By state: at most how far an undiscounted total's optimum lies from these values.

    Sweeps take less than a solve, but give None if they do not settle soon. The arguments are
    those of `totals.shortfalls`.
    """
    model = mdp.offsets, *mdp.entries, mdp.leak, costs, terms, values, taken, node
    bounds, holds = totals.shortfalls.over(_USUAL_SWEEPS * mdp.graph.size)(
        *model, *mdp.graph.sweep_order, share, _MOST_SWEEPS * mdp.n_pairs
    )
    return share * np.abs(values) + bounds[node] if holds else None


def levelled(by_state: Array, component: Array) -> Array:
    """In each component, its least value."""
    least = np.full(component.max() + 2, np.inf)
    np.minimum.at(least, component, by_state)
    return np.where(component >= 0, least[component], by_state)


def expected_change(
    mdp: Arrays, by_state: Array, noise: Array | None = None
) -> tuple[Array, Array, Array]:
    """By pair: the mean change in one step, the mean of its size, and that of its noise."""
    model, noise = (
        (mdp.pair_state, *mdp.entries),
        np.zeros(mdp.n_states) if noise is None else noise,
    )
    return bellman.changes.over(mdp.transitions.nnz)(*model, by_state, noise)


def sum_rounding(mdp: Arrays) -> Array:
    """By pair: the relative error of a sum over its next states, and a few operations more."""
    return (np.diff(mdp.transitions.indptr) + 8) * EPSILON / 2
