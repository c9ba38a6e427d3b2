"""Compiled loops for building a large model."""

import numpy as np

from lpmdp.numerics.compiling import Changed, loop
from lpmdp.support.checks import Array

# Past this many shifts for each entry, the pairs are too unlike to be sorted by insertion.
_SHIFTS = 16


@loop
def rows_of_events(
    targets: Array,
    weights: Array,
    order: Changed,
    adds_up: bool,
    starts: Changed,
    keys: Changed,
    sums: Changed,
) -> bool:
    """Turns tables of events by pairs into rows, and tells whether each came out sorted.

    Neighbouring pairs rank their events much alike, so each pair mends the `order` of the last.
    `weights` has one column if all the pairs share it.
    """
    n_events, one = len(order), np.uint64(1)
    step = np.uint64(weights.shape[1] > 1)
    is_sorting, shifts, pair = adds_up, 0, np.uint64(0)
    while pair < np.uint64(len(starts) - 1):
        filled, last, total, is_sorted = np.uint64(starts[pair]), -1, 0.0, True
        for place in range(n_events):
            event = order[place]
            key, weight = targets[event, pair], weights[event, pair * step]
            if weight == 0:
                continue
            if key == last and adds_up:
                total += weight
            else:
                is_sorted &= last < key
                keys[filled] = last = key
                total = weight
                filled += one
            sums[filled - one] = total
        if is_sorting and not is_sorted:
            shifts += _sort(order, targets, pair)
            is_sorting = shifts <= n_events * (_SHIFTS * np.int64(pair) + n_events)
        else:
            pair += one
            starts[pair] = filled
    return is_sorting


@loop
def _sort(order: Changed, targets: Array, pair: np.uint64) -> int:
    """The events by one pair's targets, by insertion. Returns the number of shifts."""
    shifts = 0
    for end in range(1, len(order)):
        event, place = order[end], end
        while place and targets[order[place - 1], pair] > targets[event, pair]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = event
        shifts += end - place
    return shifts


@loop
def place_rows(
    starts: Array, states: Array, weights: Array, firsts: Array, indices: Changed, data: Changed
) -> None:
    """Copies each row into `indices` and `data`, from its entry of `firsts` on."""
    for row in range(len(firsts)):
        source, target = np.uint64(starts[row]), np.uint64(firsts[row])
        for entry in range(np.uint64(starts[row + 1]) - source):
            indices[target + entry] = states[source + entry]
            data[target + entry] = weights[source + entry]
