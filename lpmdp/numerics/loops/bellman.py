"""Passes over an MDP's pairs. State s owns the rows offsets[s] to offsets[s + 1] of a matrix."""

import numpy as np

from lpmdp.numerics.compiling import Changed, Indices, fused, loop, uint
from lpmdp.support.checks import Array


@fused
def improve(
    first: int,
    last: int,
    offsets: Array,
    indptr: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    costs: Array,
    values: Array,
    are_own: bool,
    policy: Changed,
    noise: float,
    leads: Changed,
    drift: float,
) -> float:
    """Move `policy` to the greedy pairs. Returns the most that a state gains.

    If the values `are_own`, an error in them is no gain.
    `leads` keeps a lower bound on how far each state's action is ahead of its others. New values
    can close that by no more than `drift`, so a state with a longer lead is not looked at.
    """
    gained, one = 0.0, uint(1)
    for state in range(uint(first), uint(last)):
        leads[state] -= drift
        if leads[state] > 0:
            continue
        own = best = second = np.inf
        choice = taken = uint(policy[state])
        for pair in range(uint(offsets[state]), uint(offsets[state + one])):
            ahead = 0.0
            for entry in range(indptr[pair], indptr[pair + one]):
                ahead += data[entry] * values[indices[entry]]
            ahead = costs[pair] + discount * ahead
            own = ahead if pair == taken else own
            choice = pair if ahead < best else choice
            second, best = min(second, max(best, ahead)), min(best, ahead)
        gain = (min(own, values[state]) if are_own else own) - best
        if gain > noise * (abs(costs[choice]) + abs(values[state])):
            policy[state], taken, gained = choice, choice, max(gained, gain)
        leads[state] = second - best if taken == choice else 0.0
    return gained


@fused
def outflows(
    first: int,
    last: int,
    owner: Indices,
    indptr: Indices,
    indices: Indices,
    data: Array,
    leak: Array,
    discount: float,
    values: Array,
    flows: Changed,
    terms: Changed,
) -> None:
    """By pair: (E - αP) values, summed as differences, and the size of its terms."""
    for pair in range(uint(first), uint(last)):
        state = owner[pair]
        here, change, size = values[state], 0.0, 0.0
        for entry in range(indptr[pair], indptr[pair + uint(1)]):
            there, chance = values[indices[entry]], data[entry] * (indices[entry] != state)
            change += chance * (here - there)
            size += chance * (abs(here) + abs(there))
        flows[pair] = leak[pair] * here + discount * change
        terms[pair] = leak[pair] * abs(here) + discount * size


@fused
def reduced_costs(
    first: int,
    last: int,
    owner: Indices,
    indptr: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    costs: Array,
    values: Array,
    reduced: Changed,
) -> None:
    for pair in range(uint(first), uint(last)):
        ahead = 0.0
        for entry in range(indptr[pair], indptr[pair + uint(1)]):
            ahead += data[entry] * values[indices[entry]]
        reduced[pair] = (costs[pair] + discount * ahead) - values[owner[pair]]


@fused
def laid_out(
    offsets: Array,
    indptr: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    costs: Array,
    order: Indices,
) -> tuple[Array, Array, Array, Array, Array]:
    """The states renumbered in this order, and self-loops divided out: offsets, CSR, costs."""
    place = np.empty(len(order), np.uint32)
    for state in range(len(order)):
        place[order[state]] = state
    new_offsets, new_indptr = np.zeros(len(offsets), np.uint32), np.zeros(len(indptr), np.uint32)
    columns, weights = np.empty(len(indices), np.uint32), np.empty(len(data))
    new_costs, n_pairs, size = np.empty(len(costs)), uint(0), uint(0)
    one = uint(1)
    for state in range(len(order)):
        old = order[state]
        for pair in range(uint(offsets[old]), uint(offsets[old + 1])):
            leaving = 1 - discount
            for entry in range(indptr[pair], indptr[pair + one]):
                leaving += discount * data[entry] * (indices[entry] != old)
            for entry in range(indptr[pair], indptr[pair + one]):
                if indices[entry] != old:
                    columns[size] = place[indices[entry]]
                    weights[size] = discount * data[entry] / leaving
                    size += one
            new_costs[n_pairs] = costs[pair] / leaving
            n_pairs += one
            new_indptr[n_pairs] = size
        new_offsets[state + 1] = n_pairs
    return new_offsets, new_indptr, columns, weights, new_costs


@fused
def sweep(
    offsets: Array,
    indptr: Array,
    indices: Array,
    weights: Array,
    costs: Array,
    values: Changed,
    ranks: Changed,
) -> int:
    """One Gauss-Seidel sweep of value iteration. Returns how many states take another action.

    `ranks` holds each state's action as its place among the state's pairs.
    """
    changed, one = 0, uint(1)
    for state in range(len(values)):
        first = uint(offsets[state])
        best, choice = np.inf, first
        for pair in range(first, uint(offsets[state + 1])):
            ahead = costs[pair]
            for entry in range(indptr[pair], indptr[pair + one]):
                ahead += weights[entry] * values[indices[entry]]
            if ahead < best:
                best, choice = ahead, pair
        changed += ranks[state] != np.int32(choice - first)
        values[state], ranks[state] = best, choice - first
    return changed


@fused
def look_ahead(
    offsets: Array,
    indptr: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    costs: Array,
    values: Changed,
    sweeps: int,
) -> None:
    """Gauss-Seidel sweeps of value iteration, down and up the states in turn."""
    count, one = len(values), uint(1)
    for sweep in range(sweeps):
        for turn in range(count):
            state, best = uint(turn if sweep % 2 else count - 1 - turn), np.inf
            for pair in range(uint(offsets[state]), uint(offsets[state + one])):
                ahead = 0.0
                for entry in range(indptr[pair], indptr[pair + one]):
                    ahead += data[entry] * values[indices[entry]]
                best = min(best, costs[pair] + discount * ahead)
            values[state] = best


@loop
def least_by_state(offsets: Array, by_pair: Array) -> Array:
    """Each state's first pair with the least amount, or its first NaN."""
    chosen = np.empty(len(offsets) - 1, np.int64)
    for state in range(len(chosen)):
        best = uint(offsets[state])
        least = by_pair[best]
        for pair in range(best + uint(1), uint(offsets[state + 1])):
            is_less = not by_pair[pair] >= least and least == least
            best, least = (pair, by_pair[pair]) if is_less else (best, least)
        chosen[state] = best
    return chosen
