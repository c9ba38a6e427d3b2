"""A chain's equations, component by component. State s has the entries begins[s] to ends[s].

The components with several states are copied out as blocks, each state into its `slot`.
"""

import numpy as np

from lpmdp.numerics.compiling import Changed, Indices, fused, loop, uint
from lpmdp.numerics.loops.elimination import substitute
from lpmdp.numerics.loops.krylov import WORK_ROWS, iterate
from lpmdp.support.checks import Array

_SAMPLE = 1_000


@loop
def members_of(
    begins: Indices,
    ends: Indices,
    indices: Indices,
    data: Array,
    order: Indices,
    starts: Indices,
    label: Array,
    ranks: Indices,
    insists: bool,
) -> tuple[Array, Array, Array]:
    """The states of the blocks, where each block starts, and by state its slot.

    Blocks take the order in which the least flows to later states: that of `ranks`, if given; the
    model's own numbering, either way round; or, if it is much better, that of the search.
    """
    members, slot = np.empty(len(order), np.uint32), np.empty(len(order), np.uint32)
    bounds, free = np.zeros(len(order) // 2 + 2, np.uint32), np.empty(len(starts), np.int32)
    size = count = 0
    for component in range(len(starts) - 1):
        free[component] = -1
        if starts[component + 1] - starts[component] > 1:
            free[component] = size
            for place in range(starts[component], starts[component + 1]):
                members[size], slot[order[place]] = order[place], size
                size += 1
            count += 1
            bounds[count] = size
    searched = rising = falling = ranked = 0.0
    for place in range(0, size, 1 + size // _SAMPLE):
        state = members[place]
        for entry in range(begins[state], ends[state]):
            target = indices[entry]
            if label[target] == label[state]:
                searched += data[entry] * (slot[target] > place)
                rising += data[entry] * (target > state)
                falling += data[entry] * (target < state)
                ranked += data[entry] * (len(ranks) == 0 or ranks[target] > ranks[state])
    by_rank = insists or (len(ranks) > 0 and ranked < min(rising, falling, 2 * searched))
    if size and (by_rank or min(rising, falling) < 2 * searched):
        turns = np.full(len(order), -1, np.int32)
        for state in members[:size]:
            own = np.int64(state) if rising <= falling else len(order) - 1 - np.int64(state)
            turns[np.int64(ranks[state]) if by_rank else own] = state
        for there in turns:
            if there >= 0:
                members[free[label[there]]], slot[there] = there, free[label[there]]
                free[label[there]] += 1
    return members[:size], bounds[: count + 1], slot


@fused
def blocks_of(
    begins: Indices,
    ends: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    leak: Array,
    label: Array,
    members: Indices,
    slot: Indices,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The blocks as CSR arrays, with their self-loops divided out.

    Then, by row: the divisor, the chance to leave the block, and to move to a later row of it.
    """
    capacity = 0
    for state in members:
        capacity += ends[state] - begins[state]
    indptr, columns = np.zeros(len(members) + 1, np.uint32), np.empty(capacity, np.uint32)
    weights, exits, divisors = np.empty(capacity), np.empty(len(members)), np.empty(len(members))
    later, size = np.empty(len(members)), 0
    for row in range(len(members)):
        state = members[row]
        out, within = leak[state], 0.0
        for entry in range(begins[state], ends[state]):
            target, chance = indices[entry], discount * data[entry]
            if label[target] != label[state]:
                out += chance
            elif target != state:
                columns[size], weights[size] = slot[target], chance
                within += chance
                size += 1
        indptr[row + 1], divisors[row], exits[row] = size, out + within, out / (out + within)
        rising = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            weights[entry] /= out + within
            rising += weights[entry] * (columns[entry] > row)
        later[row] = rising
    return indptr, columns[:size], weights[:size], divisors, exits, later


@fused
def solve(
    chain: tuple[Array, ...],
    discount: float,
    layout: tuple[Array, ...],
    block: tuple[Array, ...],
    factors: tuple[Array, ...],
    turned: bool,
    right: Array,
    solution: Changed,
    slack: float,
    budget: int,
) -> bool:
    """x = right + discount P x from the guess in `solution`; or if `turned`, with P'.

    Returns False if a block needs more than `budget` steps.
    """
    begins, ends, indices, data, _ = chain
    order, starts, label, members, bounds, divisors, is_exact = layout
    inner, found = np.empty(len(members)), np.empty(len(members))
    work = np.empty((WORK_ROWS, len(members)))
    for row in range(len(members)):
        found[row] = solution[members[row]] * (divisors[row] if turned else 1.0)
    if turned:
        # Until a state's turn comes, its entry gathers what flows into it.
        for state in range(len(right)):
            solution[state] = right[state]
    done = len(order) if turned else 0
    for turn in range(len(is_exact)):
        which = len(is_exact) - 1 - turn if turned else turn
        first, last = np.int64(bounds[which]), np.int64(bounds[which + 1])
        component = label[members[first]]
        near, far = np.int64(starts[component]), np.int64(starts[component + 1])
        _substitute(chain, discount, order, done, far if turned else near, right, solution)
        done = int(near if turned else far)
        for row in range(first, last):
            here = members[row]
            if turned:
                inner[row] = solution[here]
                continue
            value = right[here]
            for entry in range(begins[here], ends[here]):
                if label[indices[entry]] != component:
                    value += discount * data[entry] * solution[indices[entry]]
            inner[row] = value / divisors[row]
        if is_exact[which]:
            substitute(factors, first, last, turned, inner, found)
        elif not iterate(block, factors, first, last, turned, inner, found, work, slack, budget):
            return False
        for row in range(first, last):
            here = members[row]
            solution[here] = found[row] / divisors[row] if turned else found[row]
            for entry in range(begins[here], ends[here] if turned else begins[here]):
                if label[indices[entry]] != component:
                    solution[indices[entry]] += discount * data[entry] * solution[here]
    _substitute(chain, discount, order, done, 0 if turned else len(order), right, solution)
    return True


@fused
def _substitute(
    chain: tuple[Array, ...],
    discount: float,
    order: Array,
    begin: int,
    end: int,
    right: Array,
    solution: Changed,
) -> None:
    """The lone states from `begin` to `end` in the order. Going down, it passes visits on."""
    begins, ends, indices, data, leak = chain
    for place in range(uint(begin), uint(end)):
        here = order[place]
        value, leaving = right[here], leak[here]
        for entry in range(begins[here], ends[here]):
            if indices[entry] != here:
                leaving += discount * data[entry]
                value += discount * data[entry] * solution[indices[entry]]
        solution[here] = value / leaving
    for turn in range(begin - end):
        here = order[uint(begin - 1 - turn)]
        leaving = leak[here]
        for entry in range(begins[here], ends[here]):
            leaving += discount * data[entry] * (indices[entry] != here)
        solution[here] /= leaving
        for entry in range(begins[here], ends[here]):
            if indices[entry] != here:
                solution[indices[entry]] += discount * data[entry] * solution[here]


@loop
def copy_rows(
    first: int,
    last: int,
    begins: Indices,
    ends: Indices,
    indices: Indices,
    data: Array,
    places: Indices,
    new_indices: Changed,
    new_data: Changed,
) -> None:
    """Copy each row's entries to its place in the new arrays."""
    for row in range(uint(first), uint(last)):
        place = uint(places[row])
        for entry in range(begins[row], ends[row]):
            new_indices[place], new_data[place] = indices[entry], data[entry]
            place += uint(1)


@fused
def step(
    first: int,
    last: int,
    begins: Indices,
    ends: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    right: Array,
    values: Array,
    out: Changed,
) -> tuple[float, float, float, float]:
    """out = right + discount P values. Returns the least and the most of its change, and of it."""
    low = least = np.inf
    high = most = -np.inf
    for state in range(uint(first), uint(last)):
        ahead = 0.0
        for entry in range(begins[state], ends[state]):
            ahead += data[entry] * values[indices[entry]]
        out[state] = value = right[state] + discount * ahead
        low, high = min(low, value - values[state]), max(high, value - values[state])
        least, most = min(least, value), max(most, value)
    return low, high, least, most


@loop
def value_residuals(
    begins: Indices,
    ends: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    leak: Array,
    right: Array,
    values: Array,
) -> tuple[Array, Array]:
    """Of leak x + Σ m (x - x') = right, with m the discounted moves; and the size of the terms."""
    residuals, terms = np.empty(len(values)), np.empty(len(values))
    for state in range(len(values)):
        here, change, moved = values[state], 0.0, 0.0
        for entry in range(begins[state], ends[state]):
            if indices[entry] != state:
                there, chance = values[indices[entry]], discount * data[entry]
                change += chance * (there - here)
                moved += chance * (abs(there) + abs(here))
        residuals[state] = right[state] - leak[state] * here + change
        terms[state] = abs(right[state]) + abs(leak[state] * here) + moved
    return residuals, terms


@loop
def visit_residuals(
    begins: Indices,
    ends: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    leak: Array,
    weights: Array,
    visits: Array,
) -> tuple[Array, Array]:
    """What flows in less what flows out, with the sums' rounding errors kept; and the terms."""
    # Each state's sum, its rounding error and its terms lie side by side in memory.
    sums = np.zeros((len(visits), 3))
    for state in range(len(visits)):
        for entry in range(begins[state], ends[state]):
            if indices[entry] != state:
                flux = discount * data[entry] * visits[state]
                for end, flow in ((np.int64(indices[entry]), flux), (np.int64(state), -flux)):
                    total = sums[end, 0] + flow
                    taken = total - sums[end, 0]
                    sums[end, 1] += (sums[end, 0] - (total - taken)) + (flow - taken)
                    sums[end, 0] = total
                    sums[end, 2] += abs(flow)
    residuals, terms = np.empty(len(visits)), np.empty(len(visits))
    for state in range(len(visits)):
        lost = leak[state] * visits[state]
        residuals[state] = sums[state, 0] + sums[state, 1] + (weights[state] - lost)
        terms[state] = weights[state] + abs(lost) + sums[state, 2]
    return residuals, terms
