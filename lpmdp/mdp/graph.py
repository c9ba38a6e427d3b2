"""What an MDP's graph alone decides: its end components, and which states can reach which.

`allowed` marks the pairs that a policy may take.
"""

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.labels import PLAIN_STATE
from lpmdp.mdp.pairs import compact
from lpmdp.numerics.compiling import worth_compiling
from lpmdp.numerics.graph import entry_rows, nearness, row_sums, strong_components
from lpmdp.support.checks import Array

if TYPE_CHECKING:
    from lpmdp.mdp.criteria.interface import Criterion

_ROUNDS_BEFORE_PEELING = 8
_STEPS_SHOWN = 4


def end_components(mdp: Arrays, allowed: Array | None = None) -> tuple[Array, Array]:
    """The maximal sets of states that some policy can circle in for ever.

    Returns each state's component (-1 for none), and the pairs that stay inside theirs.
    """
    inside = np.ones(mdp.n_pairs, dtype=bool) if allowed is None else allowed.copy()
    if mdp.ending is not None:
        inside &= mdp.ending == 0
    pair, source, target = _moves(mdp, inside)
    numbered = np.full(mdp.n_states, -1)
    for rounds in itertools.count():
        if rounds >= _ROUNDS_BEFORE_PEELING:
            _peel(mdp, inside)
        if not inside.any():
            return numbered, inside
        kept = inside[pair]
        pair, source, target = pair[kept], source[kept], target[kept]
        component = strong_components(source, target, mdp.n_states)
        leaving = pair[component[source] != component[target]]
        if not leaving.size:
            break
        inside[leaving] = False
    member = states_of(mdp, inside)
    numbered[member] = np.unique(component[member], return_inverse=True)[1]
    return numbered, inside


def states_of(mdp: Arrays, pairs: Array) -> Array:
    """Marks the states that own one of these pairs."""
    owners = np.zeros(mdp.n_states, dtype=bool)
    owners[mdp.pair_state[pairs]] = True
    return owners


def entering(mdp: Arrays, states: Array) -> Array:
    """Marks the pairs that may lead into these states."""
    return mdp.transitions @ states.astype(float) > 0


def reached_from(mdp: Arrays, allowed: Array, states: Array) -> Array:
    _, source, target = _moves(mdp, allowed)
    return nearness(source, target, states) > 0


def leading_to(mdp: Arrays, allowed: Array, states: Array) -> Array:
    if not states.any():
        return states
    _, source, target = _moves(mdp, allowed)
    return nearness(target, source, states) > 0


def heading_for(mdp: Arrays, allowed: Array, goal: Array) -> Array:
    """A policy that may come to take one of the `goal` pairs: a pair by state, or -1 if none can.

    Of the pairs that may get nearer, each state takes the one that is nearest on average.
    """
    matrix, (_, source, target) = mdp.transitions, _moves(mdp, allowed)
    place = nearness(target, source, states_of(mdp, goal))
    distance = np.where(place > 0, place, mdp.n_states + 1.0)
    own = np.repeat(distance[mdp.pair_state], np.diff(matrix.indptr))
    helps = goal | (allowed & (row_sums(matrix, distance[matrix.indices] < own) > 0))
    best = mdp.best_pair(np.where(helps, matrix @ distance, np.inf))
    return np.where(place > 0, best, -1)


def surely_reaching(mdp: Arrays, allowed: Array, goal: Array) -> Array:
    """The allowed pairs after which one of the `goal` pairs can still be taken with probability 1.

    A goal pair counts if it leads only to states that keep a pair.
    """
    kept = allowed.copy()
    for rounds in itertools.count():
        lost = ~leading_to(mdp, kept, states_of(mdp, goal & kept))
        risky = kept & (lost[mdp.pair_state] | entering(mdp, lost))
        if not risky.any():
            break
        kept &= ~risky
        if rounds >= _ROUNDS_BEFORE_PEELING:
            _peel(mdp, kept, goal)
    return kept


def describe_cycle(mdp: Arrays, circling: Array, near: Array) -> str:
    """A walk round one cycle of the `circling` pairs, starting in one of the states `near`."""
    walk: list[int] = []
    state = int(np.argmax(near & states_of(mdp, circling)))
    while len(walk) <= _STEPS_SHOWN:
        pair = int(mdp.offsets[state] + circling[mdp.offsets[state] :].argmax())
        if pair in walk:
            break
        walk.append(pair)
        row = mdp.transitions[[pair]]
        state = int(row.indices[row.data.argmax()])
    shown = "; ".join(map(mdp.describe_pair, walk[:_STEPS_SHOWN]))
    return f"the cycle through {shown}" + "; ..." * (len(walk) > _STEPS_SHOWN)


def merged(mdp: Arrays, node: Array, pairs: Array, costs: Array, criterion: "Criterion") -> Arrays:
    """The model in which each state has become its `node`, with these pairs in order of node.

    To enter a state whose node is -1 ends the process.
    """
    rows, count, kept = mdp.transitions[pairs], node.max() + 1, np.flatnonzero(node >= 0)
    joining = sparse.csr_array((np.ones(len(kept)), (kept, node[kept])), (mdp.n_states, count))
    ending = mdp.leak[pairs] + rows @ (node < 0)
    return Arrays(
        states=pd.RangeIndex(count, name=PLAIN_STATE),
        actions=mdp.actions,
        offsets=np.searchsorted(node[mdp.pair_state[pairs]], np.arange(count + 1)),
        pair_action=mdp.pair_action[pairs],
        costs=costs,
        transitions=compact(rows @ joining),
        ending=ending if ending.any() else None,
        criterion=criterion,
        initial=np.full(count, 1 / count),
    )


def _moves(mdp: Arrays, allowed: Array) -> tuple[Array, Array, Array]:
    """The pair, the source and the target of each transition."""
    pair = entry_rows(mdp.transitions)
    kept = allowed[pair]
    return pair[kept], mdp.pair_state[pair[kept]], mdp.transitions.indices[kept]


def _peel(mdp: Arrays, kept: Array, goal: Array | bool = False) -> None:
    """Unmark the pairs that lead to a state which can no longer move on, and so on backwards.

    A long chain towards an absorbing state would otherwise lose one state per round.
    """
    matrix, owner, peel = mdp.transitions, mdp.pair_state, _unmark_backwards
    moving = kept & (goal | (row_sums(matrix, matrix.indices != owner[entry_rows(matrix)]) > 0))
    if worth_compiling(mdp.n_states):
        from lpmdp.numerics import kernels

        peel = kernels.compiled_once(peel)
    into, left = matrix.tocsc(), moving.copy()
    peel(
        into.indptr,
        into.indices,
        owner.copy(),
        left,
        np.bincount(owner[moving], minlength=mdp.n_states),
    )
    kept &= left | ~moving


def _unmark_backwards(
    starts: Array, pairs: Array, owner: Array, moving: Array, ways_on: Array
) -> None:
    stuck = [state for state in range(len(ways_on)) if not ways_on[state]]
    while stuck:
        state = stuck.pop()
        for pair in pairs[starts[state] : starts[state + 1]]:
            if moving[pair]:
                moving[pair] = False
                ways_on[owner[pair]] -= 1
                if not ways_on[owner[pair]]:
                    stuck.append(owner[pair])
