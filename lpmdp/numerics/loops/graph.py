"""Searches of a graph whose state s leads to indices[begins[s] : ends[s]], or of an MDP's.

In an MDP, state s owns the rows offsets[s] to offsets[s + 1], and `owner` is each row's state.
"""

import numpy as np

from lpmdp.numerics.compiling import Changed, Indices, loop
from lpmdp.support.checks import Array

_SAMPLE = 100


@loop
def components(begins: Indices, ends: Indices, indices: Indices) -> tuple[Array, Array, Array]:
    """Tarjan's algorithm: the states by component, where each starts, and each state's component.

    Successors come first; and within a component, the states that the search left first.
    """
    count = len(begins)
    low = np.zeros(count, np.int32)  # 0: unseen; positive: open; negative: -1 - component
    entered = np.empty(count, np.int32)
    path, cursor = np.empty(count, np.uint32), np.empty(count, np.uint32)
    pending, order = np.empty(count, np.uint32), np.empty(count, np.uint32)
    starts = np.empty(count + 1, np.uint32)
    clock = n_pending = n_placed = n_components = rising = 0
    for state in range(0, count, 1 + count // _SAMPLE):
        for entry in range(begins[state], ends[state]):
            rising += int(indices[entry] > state) - int(indices[entry] < state)
    for turn in range(count):
        # Against the flow, most roots lead only to finished states.
        root = count - 1 - turn if rising > 0 else turn
        if low[root] != 0:
            continue
        depth = 0
        clock += 1
        path[0], cursor[0], entered[0], low[root] = root, begins[root], clock, clock
        while depth >= 0:
            here, step = path[depth], cursor[depth]
            lowest, end = low[here], ends[here]
            while step < end:
                seen = low[indices[step]]
                if seen == 0:
                    break
                if 0 < seen < lowest:
                    lowest = seen
                step += np.uint32(1)
            low[here] = lowest
            if step < end:
                cursor[depth] = step
                child = indices[step]
                depth += 1
                clock += 1
                path[depth], cursor[depth], entered[depth] = child, begins[child], clock
                low[child] = clock
                continue
            if lowest == entered[depth]:
                first = n_pending
                while first > 0 and low[pending[first - 1]] >= lowest:
                    first -= 1
                starts[n_components] = n_placed
                for place in range(first, n_pending):
                    order[n_placed], low[pending[place]] = pending[place], -1 - n_components
                    n_placed += 1
                order[n_placed], low[here] = here, -1 - n_components
                n_placed += 1
                n_components += 1
                n_pending = first
            else:
                pending[n_pending] = here
                n_pending += 1
            depth -= 1
    starts[n_components] = count
    for state in range(count):
        low[state] = -1 - low[state]
    return order, starts[: n_components + 1], low


@loop
def closed(begins: Indices, ends: Indices, indices: Indices, label: Array, stays: Changed) -> None:
    """Unmark the components that have a way out."""
    for state in range(len(begins)):
        if stays[label[state]]:
            for entry in range(begins[state], ends[state]):
                if label[indices[entry]] != label[state]:
                    stays[label[state]] = False


@loop
def successors(
    offsets: Array, indptr: Indices, indices: Indices, allowed: Array
) -> tuple[Array, Array]:
    """By state, where its allowed rows lead: as the row starts and the columns of a graph."""
    starts, targets = np.zeros(len(offsets), np.uint32), np.empty(len(indices), np.uint32)
    size = 0
    for state in range(len(offsets) - 1):
        for row in range(offsets[state], offsets[state + 1]):
            if allowed[row]:
                for entry in range(indptr[row], indptr[row + 1]):
                    targets[size] = indices[entry]
                    size += 1
        starts[state + 1] = size
    return starts, targets[:size]


@loop
def mark_reached(starts: Indices, targets: Indices, is_reached: Changed) -> None:
    """Add all that the marked states lead to. State s has the `targets` from starts[s] on."""
    queue, end = np.empty(len(is_reached), np.uint32), 0
    for state in range(len(is_reached)):
        if is_reached[state]:
            queue[end] = state
            end += 1
    front = 0
    while front < end < len(queue):
        for entry in range(starts[queue[front]], starts[queue[front] + 1]):
            target = targets[entry]
            if not is_reached[target]:
                is_reached[target] = True
                queue[end] = target
                end += 1
        front += 1


@loop
def predecessors(count: int, indptr: Indices, indices: Indices) -> tuple[Array, Array]:
    """By state, the rows that may lead to it: where they start, and the rows."""
    starts, rows = np.zeros(count + 2, np.uint32), np.empty(len(indices), np.uint32)
    for entry in range(len(indices)):
        starts[indices[entry] + 2] += 1
    for state in range(count):
        starts[state + 2] += starts[state + 1]
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            rows[starts[indices[entry] + 1]] = row
            starts[indices[entry] + 1] += 1
    return starts[: count + 1], rows


@loop
def nearness(starts: Indices, rows: Indices, owner: Indices, allowed: Array, goal: Array) -> Array:
    """By state: its place, from 1, in a search backwards from the goal; 0 if out of reach."""
    place, queue = np.zeros(len(goal), np.int32), np.empty(len(goal), np.uint32)
    size = head = 0
    for state in range(len(goal)):
        if goal[state]:
            queue[size] = state
            size += 1
            place[state] = size
    while head < size < len(goal):
        for entry in range(starts[queue[head]], starts[queue[head] + 1]):
            source = owner[rows[entry]]
            if place[source] == 0 and allowed[rows[entry]]:
                queue[size] = source
                size += 1
                place[source] = size
        head += 1
    return place


@loop
def nearest_rows(
    offsets: Array,
    indptr: Indices,
    indices: Indices,
    data: Array,
    allowed: Array,
    goal: Array,
    place: Array,
) -> Array:
    """Of a state's rows that are goals or may get nearer, the one that is nearest on average."""
    count = len(place)
    chosen = np.full(count, -1)
    for state in range(count):
        best = np.inf
        for row in range(offsets[state], offsets[state + 1] if place[state] else 0):
            helps, mean = goal[row], 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                there = place[indices[entry]] if place[indices[entry]] else count + 1
                helps = helps or (there < place[state] and allowed[row])
                mean += data[entry] * there
            if helps and mean < best:
                best, chosen[state] = mean, row
    return chosen


@loop
def drop_leaving(
    owner: Indices, indptr: Indices, indices: Indices, label: Array, inside: Changed
) -> int:
    """Unmark the rows that may leave their state's component. Returns how many."""
    dropped = 0
    for row in range(len(inside)):
        if inside[row]:
            for entry in range(indptr[row], indptr[row + 1]):
                if label[indices[entry]] != label[owner[row]]:
                    inside[row] = False
                    dropped += 1
                    break
    return dropped


@loop
def peel(
    starts: Indices,
    rows: Indices,
    owner: Indices,
    indptr: Indices,
    indices: Indices,
    goal: Array,
    kept: Changed,
) -> None:
    """Unmark the rows that lead to a state which can no longer move on, and so on backwards."""
    count = len(starts) - 1
    moving, ways_on = np.zeros(len(kept), np.bool_), np.zeros(count, np.int32)
    for row in range(len(kept)):
        if kept[row]:
            moves = goal[row]
            for entry in range(indptr[row], indptr[row + 1]):
                moves = moves or indices[entry] != owner[row]
            moving[row] = moves
            ways_on[owner[row]] += int(moves)
    stuck, size = np.empty(count, np.uint32), 0
    for state in range(count):
        if not ways_on[state]:
            stuck[size] = state
            size += 1
    while size:
        size -= 1
        for entry in range(starts[stuck[size]], starts[stuck[size] + 1]):
            into = rows[entry]
            if moving[into]:
                moving[into] = kept[into] = False
                ways_on[owner[into]] -= 1
                if not ways_on[owner[into]]:
                    stuck[size] = owner[into]
                    size += 1
