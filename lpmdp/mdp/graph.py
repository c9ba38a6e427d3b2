"""The end components of an MDP."""

import itertools

import numpy as np

from lpmdp.mdp.arrays import Arrays
from lpmdp.numerics.graph import entry_rows, strong_components
from lpmdp.support.checks import Array

_ROUNDS_BEFORE_PEELING = 8


def end_components(mdp: Arrays, allowed: Array | None = None) -> tuple[Array, Array]:
    """The maximal sets of states that some policy can circle in for ever.

    Returns each state's component (-1 for none), and the pairs that stay inside theirs.
    """
    pair = entry_rows(mdp.transitions)
    source, target = mdp.pair_state[pair], mdp.transitions.indices
    inside = np.ones(mdp.n_pairs, dtype=bool) if allowed is None else allowed.copy()
    for rounds in itertools.count():
        if rounds >= _ROUNDS_BEFORE_PEELING:
            _peel(mdp, inside)
        kept = inside[pair]
        pair, source, target = pair[kept], source[kept], target[kept]
        component = strong_components(source, target, mdp.n_states)
        leaving = pair[component[source] != component[target]]
        if not leaving.size:
            break
        inside[leaving] = False
    member = mdp.sum_by_state(inside) > 0
    numbered = np.full(mdp.n_states, -1)
    numbered[member] = np.unique(component[member], return_inverse=True)[1]
    return numbered, inside


def _peel(mdp: Arrays, inside: Array) -> None:
    """Unmark the pairs that lead to a state which can no longer move on, and so on backwards.

    A long chain towards an absorbing state would otherwise lose one state per round.
    """
    matrix, owner = mdp.transitions, mdp.pair_state
    away = matrix.indices != owner[entry_rows(matrix)]
    moving = inside & np.logical_or.reduceat(away, matrix.indptr[:-1])
    ways_on = np.bincount(owner[moving], minlength=mdp.n_states)
    into = matrix.tocsc()
    stuck = np.flatnonzero(ways_on == 0).tolist()
    for state in stuck:
        for pair in into.indices[into.indptr[state] : into.indptr[state + 1]].tolist():
            if moving[pair]:
                moving[pair] = inside[pair] = False
                ways_on[owner[pair]] -= 1
                if not ways_on[owner[pair]]:
                    stuck.append(owner[pair])
