"""Which states of a process without discounting lead to which, by plain repetition."""

import numpy as np
from scipy import sparse

from lpmdp.dp.iterated.chain import Process, recurrent_states
from lpmdp.dp.iterated.sums import Moves
from lpmdp.support.checks import Array


def distances(process: Process, allowed: Array, states: Array, *, to: bool) -> Array:
    """The fewest steps to these states, or from them, by the allowed pairs."""
    from scipy.sparse.csgraph import dijkstra

    if not states.any():
        return np.full(len(states), np.inf)
    edges = _edges(process, allowed)
    return dijkstra(
        edges.T if to else edges, indices=np.flatnonzero(states), unweighted=True, min_only=True
    )


def leads_to(process: Process, allowed: Array, pairs: Array) -> Array:
    """Marks the states from which one of these pairs can be taken."""
    return np.isfinite(distances(process, allowed, process.total(pairs) > 0, to=True))


def cycles(process: Process, allowed: Array) -> Array:
    """The allowed pairs that some policy takes again and again."""
    from scipy.sparse.csgraph import connected_components

    moves, inside = process.moves, allowed & (process.ending == 0)
    while True:
        component = connected_components(_edges(process, inside), connection="strong")[1]
        leaves = inside & (moves.expected(component[moves.sources] != component[moves.targets]) > 0)
        if not leaves.any():
            return inside
        inside &= ~leaves


def sure_to_end(process: Process, allowed: Array) -> Array:
    """The allowed pairs after which some policy ends with probability 1."""
    while True:
        is_lost = ~leads_to(process, allowed, allowed & (process.ending > 0))
        kept = allowed & ~is_lost[process.owner] & (process.transitions @ is_lost == 0)
        if np.array_equal(kept, allowed):
            return kept
        allowed = kept


def ending_policy(process: Process, costs: Array) -> Array:
    """One that is sure of the best ending wherever that is free: others may take ages to be."""
    allowed = np.isfinite(costs)
    ends = allowed & (process.ending > 0)
    best = np.min(costs[ends] / process.ending[ends])
    sure = sure_to_end(process, allowed & (costs == best * process.ending))
    allowed = np.where(process.total(sure)[process.owner] > 0, sure, allowed)
    ends, moves = allowed & (process.ending > 0), process.moves
    steps = distances(process, allowed, process.total(ends) > 0, to=True)
    steps = np.minimum(steps, len(steps))
    is_nearer = moves.expected(steps[moves.targets] < steps[moves.sources]) > 0
    return process.best(np.where(ends | (allowed & is_nearer), process.transitions @ steps, np.inf))


def never_left(process: Process, policy: Array) -> Array:
    """Marks the recurrent states of a policy, which is a probability by pair."""
    taken, states = policy > 0, np.arange(len(process.first))
    ending = process.total(taken * process.ending)
    return np.isin(states, recurrent_states(Moves(_edges(process, taken), states, ending))[0])


def still_ending(process: Process, pairs: Array, earlier: Array) -> Array:
    """The new pairs, less those that would keep the process from ending."""
    while process.is_total:
        is_stuck = never_left(process, process.certain(pairs)) & (pairs != earlier)
        if not is_stuck.any():
            break
        pairs = np.where(is_stuck, earlier, pairs)
    return pairs


def _edges(process: Process, allowed: Array) -> sparse.csr_array:
    moves, count = process.moves, len(process.first)
    kept = allowed[moves.rows]
    ends = moves.sources[kept].astype(np.int32), moves.targets[kept]
    return sparse.csr_array((np.ones(kept.sum()), ends), shape=(count, count))
