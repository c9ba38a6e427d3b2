"""What an MDP's graph alone decides: its end components, and which states can reach which.

`allowed` marks the pairs that a policy may take.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.labels import PLAIN_STATE
from lpmdp.mdp.pairs import compact
from lpmdp.numerics.loops.graph import mark_reached, nearest_rows
from lpmdp.support.checks import Array

if TYPE_CHECKING:
    from lpmdp.mdp.criteria.interface import Criterion

_STEPS_SHOWN = 4


def end_components(mdp: Arrays, allowed: Array | None = None) -> tuple[Array, Array]:
    """The maximal sets of states that some policy can circle in for ever.

    Returns each state's component (-1 for none), and the pairs that stay inside theirs.
    """
    return mdp.graph.cycles if allowed is None else mdp.graph.cycles_among(allowed)


def states_of(mdp: Arrays, pairs: Array) -> Array:
    """Marks the states that own one of these pairs."""
    owners = np.zeros(mdp.n_states, dtype=bool)
    owners[mdp.pair_state.compress(pairs)] = True
    return owners


def entering(mdp: Arrays, states: Array) -> Array:
    """Marks the pairs that may lead into these states."""
    return mdp.transitions @ states.astype(float) > 0


def reached_from(mdp: Arrays, allowed: Array, states: Array) -> Array:
    reached = states.copy()
    mark_reached.over(mdp.graph.size)(*mdp.graph.successors(allowed), reached)
    return reached


def leading_to(mdp: Arrays, allowed: Array, states: Array) -> Array:
    return mdp.graph.nearness(allowed, states) > 0 if states.any() else states


def heading_for(mdp: Arrays, allowed: Array, goal: Array) -> Array:
    """A policy that may come to take one of the `goal` pairs: a pair by state, or -1 if none can.

    Of the pairs that may get nearer, each state takes the one that is nearest on average.
    """
    place = mdp.graph.nearness(allowed, states_of(mdp, goal))
    return nearest_rows.over(mdp.graph.size)(mdp.offsets, *mdp.entries, allowed, goal, place)


def surely_reaching(mdp: Arrays, allowed: Array, goal: Array) -> Array:
    """The allowed pairs after which one of the `goal` pairs can still be taken with probability 1.

    A goal pair counts if it leads only to states that keep a pair.
    """
    kept, n_lost = allowed.copy(), 0
    while True:
        lost = ~leading_to(mdp, kept, states_of(mdp, goal & kept))
        if np.count_nonzero(lost) == n_lost:
            return kept
        n_lost = int(np.count_nonzero(lost))
        kept &= ~lost[mdp.pair_state]
        mdp.graph.peel(kept, goal)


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
