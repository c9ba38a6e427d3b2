"""Sparse elimination without subtraction, for a large chain that lasts too long for LU.

It is `DenseFactors` row by row, compiled. Importing this module imports Numba.
"""

import heapq

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from lpmdp.numerics.factors import singular
from lpmdp.numerics.kernels import compiled
from lpmdp.support.checks import Array
from lpmdp.support.interrupts import interrupts_held


class SparseElimination:
    """I - P = (I - L) D (I - U), where no entry of L, D or U is negative."""

    def __init__(self, chain: sparse.csr_array, leak: Array) -> None:
        count, identity = len(leak), sparse.eye_array(len(leak), format="csr")
        # Only the order is kept, of a matrix that has the same pattern and no rare exit.
        easy = splu(
            sparse.csc_array(identity - 0.5 * chain), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0
        )
        self.place, self.order = easy.perm_c, np.argsort(easy.perm_c)
        ordered = chain[self.order][:, self.order]
        arrays = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64), ordered.data
        with interrupts_held():
            *entries, self.pivots = _eliminate(*arrays, leak[self.order])
        if not self.pivots.all():
            raise singular()
        both = sparse.csr_array(tuple(entries), shape=(count, count))
        self.lower = (identity - sparse.tril(both, format="csr")).tocsc()
        self.upper = (identity - sparse.triu(both, format="csr")).tocsc()

    def solve(self, right: Array) -> Array:
        return self._solve(self.lower, self.upper, right)

    def solve_transposed(self, right: Array) -> Array:
        return self._solve(self.upper.T, self.lower.T, right)

    def _solve(self, lower: sparse.sparray, upper: sparse.sparray, right: Array) -> Array:
        half = spsolve_triangular(lower, right[self.order], lower=True, unit_diagonal=True)
        whole = spsolve_triangular(upper, half / self.pivots, lower=False, unit_diagonal=True)
        return whole[self.place]


@compiled
def _eliminate(
    indptr: Array, indices: Array, data: Array, leak: Array
) -> tuple[Array, Array, Array, Array]:
    """L + U as CSR arrays, and the pivots. Each pivot is the sum of what leaves its state."""
    count = len(leak)
    starts, upper_starts = np.zeros(count + 1, np.int64), np.zeros(count, np.int64)
    columns, entries = np.empty(4 * len(data) + count, np.int64), np.empty(4 * len(data) + count)
    pivots, ending = np.zeros(count), leak.copy()
    work, seen_in = np.zeros(count), np.full(count, -1)
    for row in range(count):
        size = starts[row]
        if size + count > len(columns):
            columns, entries = np.append(columns, columns), np.append(entries, entries)
        waiting = [count]
        for entry in range(indptr[row], indptr[row + 1]):
            work[indices[entry]], seen_in[indices[entry]] = data[entry], row
            heapq.heappush(waiting, indices[entry])
        while waiting[0] < row:
            earlier = heapq.heappop(waiting)
            chance = work[earlier]
            columns[size], entries[size] = earlier, chance / pivots[earlier]
            size += 1
            ending[row] += chance * ending[earlier]
            for entry in range(upper_starts[earlier], starts[earlier + 1]):
                column = columns[entry]
                if seen_in[column] != row:
                    work[column], seen_in[column] = 0.0, row
                    heapq.heappush(waiting, column)
                work[column] += chance * entries[entry]
        upper_starts[row], pivots[row] = size, ending[row]
        for column in waiting:
            if row < column < count:
                columns[size], entries[size] = column, work[column]
                pivots[row] += work[column]
                size += 1
        starts[row + 1] = size
        entries[upper_starts[row] : size] /= pivots[row]
        ending[row] /= pivots[row]
    return entries[: starts[count]], columns[: starts[count]], starts, pivots
