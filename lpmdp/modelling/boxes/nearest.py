"""The states and actions of one box, found in another."""

import numpy as np
import pandas as pd

from lpmdp.mdp.arrays import Arrays
from lpmdp.modelling.functions.space import Box
from lpmdp.support.checks import Array


def nearest_states(mdp: Arrays, other: Arrays, box: Box) -> Array:
    """For each state of `mdp`: the state of `other` that it becomes in the box, or -1."""
    states = mdp.states
    columns = [states.get_level_values(level) for level in range(states.nlevels)]
    columns = [
        pd.Index(np.clip(each.to_numpy(), *box[str(each.name)])) if each.name in box else each
        for each in columns
    ]
    return other.states.get_indexer(
        pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else columns[0]
    )


def same_pairs(mdp: Arrays, states: Array, other: Arrays, pairs: Array) -> Array:
    """The pairs of `mdp`, in these states, with the actions of those of `other`; -1 for none."""
    width = len(mdp.actions) + 1
    # The last entry stands for every pair that is no decision.
    codes = np.append(mdp.actions.get_indexer(other.actions), width - 1)
    actions = codes[np.maximum(other.pair_action[pairs], -1)]
    own = np.where(mdp.is_decision, mdp.pair_action, width - 1)
    keys, wanted = mdp.pair_state.astype(np.int64) * width + own, states * width + actions
    found = np.minimum(np.searchsorted(keys, wanted), mdp.n_pairs - 1)
    return np.where((keys[found] == wanted) & (actions >= 0), found, -1)


def carried(smaller: Arrays, pairs: Array, box: Box, larger: Arrays) -> Array:
    """A policy of a smaller box, by the nearest state; the cheapest action where there is none."""
    near = nearest_states(larger, smaller, box)
    found = same_pairs(larger, np.arange(larger.n_states), smaller, pairs[near])
    return np.where((near >= 0) & (found >= 0), found, larger.best_pair(larger.minimised))
