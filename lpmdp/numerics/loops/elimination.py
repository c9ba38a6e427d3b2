"""Elimination without subtraction (Grassmann, Taksar and Heyman, 1985), which may drop rare moves.

For x = b + Wx it finds L, U and D, none with a negative entry, such that x is about
(I - U)⁻¹ (I - L)⁻¹ D b. To eliminate a state is to let the chain skip it. Each pivot is the sum
of what leaves its state, so where nothing is dropped no exit is too rare to keep its digits.
"""

import numpy as np

from lpmdp.numerics.compiling import Changed, Indices, fused, uint
from lpmdp.support.checks import Array

# Most of a dropped move counts as staying put, which is right for values that change slowly from
# state to state (Gustafsson, 1978). The rest counts as ending, which keeps the pivots from zero.
_STAYING = 0.9
# A row with this few entries on one side keeps them all, so that a thin chain is solved exactly.
_THIN = 3


@fused
def eliminate(
    indptr: Indices, indices: Indices, weights: Array, exits: Array, rare: Array, room: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array]:
    """L and U as CSR arrays, the diagonal of D, and by row the chance that was dropped.

    A row drops moves whose chance is under `rare`; where that is 1, it keeps its own moves and
    gains none, which is Gauss-Seidel. Up to each row, L and U have `room` entries.
    """
    count = len(exits)
    lower_starts, upper_starts = np.zeros(count + 1, np.uint32), np.zeros(count + 1, np.uint32)
    most = room[-1] if count else 0
    lower_columns, upper_columns = np.empty(most, np.uint32), np.empty(most, np.uint32)
    lower, upper = np.empty(most), np.empty(most)
    scales, endings, losses = np.empty(count), np.empty(count), np.empty(count)
    work, before, after = np.zeros(count), np.empty(count, np.uint32), np.empty(count, np.uint32)
    n_lower = n_upper = 0
    for row in range(count):
        if rare[row] == 1:
            for entry in range(indptr[row], indptr[row + 1]):
                if indices[entry] < row:
                    lower_columns[n_lower], lower[n_lower] = indices[entry], weights[entry]
                    n_lower += 1
                else:
                    upper_columns[n_upper], upper[n_upper] = indices[entry], weights[entry]
                    n_upper += 1
            scales[row], endings[row], losses[row] = 1.0, 0.0, 1.0
            lower_starts[row + 1], upper_starts[row + 1] = n_lower, n_upper
            continue
        n_before = n_after = 0
        ending, dropped, least = exits[row], 0.0, rare[row]
        is_long = indptr[row + 1] - indptr[row] > 4 * _THIN
        for entry in range(indptr[row], indptr[row + 1]):
            column, chance = indices[entry], weights[entry]
            if chance == 0 or (is_long and chance < least / 4):
                dropped += chance
                continue
            if work[column] == 0:
                if column < row:
                    before[n_before] = column
                    n_before += 1
                else:
                    after[n_after] = column
                    n_after += 1
            work[column] += chance
        while n_before:
            lowest = 0
            for place in range(1, n_before):
                lowest = place if before[place] < before[lowest] else lowest
            skipped = before[lowest]
            is_thin = n_lower - lower_starts[row] + n_before <= _THIN
            n_before -= 1
            before[lowest] = before[n_before]
            chance, work[skipped] = work[skipped], 0.0
            if (chance < least and not is_thin) or n_lower >= room[row]:
                dropped += chance
                continue
            lower_columns[n_lower], lower[n_lower] = skipped, chance
            n_lower += 1
            ending += chance * endings[skipped]
            for entry in range(upper_starts[skipped], upper_starts[skipped + 1]):
                column, onward = upper_columns[entry], chance * upper[entry]
                if work[column] == 0:
                    if column == row or onward == 0:
                        continue
                    if column < row:
                        before[n_before] = column
                        n_before += 1
                    else:
                        after[n_after] = column
                        n_after += 1
                work[column] += onward
        leaving = ending
        for place in range(n_after):
            leaving += work[after[place]]
        # Where nearly all comes back, a rare move may be the only way on.
        least = least * min(4 * leaving, 1.0) if n_after > _THIN else 0.0
        pivot = 0.0
        # Fill first: substitution then waits least for the neighbour that it has just found.
        for place in range(n_after - 1, -1, -1):
            column = after[place]
            chance, work[column] = work[column], 0.0
            if chance < least or n_upper >= room[row]:
                dropped += chance
            else:
                upper_columns[n_upper], upper[n_upper] = column, chance
                n_upper += 1
                pivot += chance
        ending += (1 - _STAYING) * dropped
        scale = 1 / (pivot + ending)
        scales[row], endings[row], losses[row] = scale, ending * scale, dropped
        lower_starts[row + 1], upper_starts[row + 1] = n_lower, n_upper
        for entry in range(lower_starts[row], lower_starts[row + 1]):
            lower[entry] *= scale
        for entry in range(upper_starts[row], upper_starts[row + 1]):
            upper[entry] *= scale
    return lower_starts, lower_columns, lower, upper_starts, upper_columns, upper, scales, losses


@fused
def substitute(
    factors: tuple[Array, ...], first: int, last: int, turned: bool, right: Array, out: Changed
) -> None:
    """Apply the factors of the rows from `first` to `last`, or if `turned` their transpose."""
    lower_starts, lower_columns, lower, upper_starts, upper_columns, upper, scales = factors
    count = uint(last - first)
    begin, end, one = uint(first), uint(last), uint(1)
    if not turned:
        for row in range(begin, end):
            value = right[row] * scales[row]
            for entry in range(lower_starts[row], lower_starts[row + one]):
                value += lower[entry] * out[lower_columns[entry]]
            out[row] = value
        for turn in range(count):
            row = end - one - turn
            value = out[row]
            for entry in range(upper_starts[row], upper_starts[row + one]):
                value += upper[entry] * out[upper_columns[entry]]
            out[row] = value
        return
    for row in range(begin, end):
        out[row] = right[row]
    for row in range(begin, end):
        value = out[row]
        for entry in range(upper_starts[row], upper_starts[row + one]):
            out[upper_columns[entry]] += upper[entry] * value
    for turn in range(count):
        row = end - one - turn
        value = out[row]
        for entry in range(lower_starts[row], lower_starts[row + one]):
            out[lower_columns[entry]] += lower[entry] * value
        out[row] = value * scales[row]
