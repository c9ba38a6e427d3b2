"""Sparse LU of a chain's equations, in blocks.

Most states of a controlled chain lie on no cycle and need only substitution. So the largest
strongly connected component is factorised apart from what comes before and after it.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lu_solve
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from lpmdp.errors import SolverError
from lpmdp.numerics.graph import entry_rows
from lpmdp.support.checks import Array

ONE_BLOCK_UP_TO = 1_000
# The factors of a component with a wider band than this can fill in to a dense matrix.
WIDEST_BAND = 1_000
# A grid in two dimensions has a band near the root of its size, and sparse factors. One in three
# has a wider band, and factors that take a hundred times as long as sweeps.
_FLAT_GRID = 2.5


def any_band(size: int) -> float:
    return WIDEST_BAND


def flat_band(size: int) -> float:
    return min(WIDEST_BAND, max(_FLAT_GRID * np.sqrt(size), 2e4 / np.sqrt(size)))


class TooDense(Exception):
    """The factors would be too costly."""


class Factors:
    """The factors of I - discount P. `leak` is what each row of discount P lacks of 1.

    `widest` gives the band, by a component's size, past which they are TooDense.
    """

    def __init__(
        self,
        chain: sparse.csr_array,
        discount: float,
        leak: Array,
        *,
        widest: Callable[[int], float] | None,
    ) -> None:
        count = len(leak)
        self.order, cuts, component = np.arange(count), [0, count], np.zeros(count, dtype=int)
        if count > ONE_BLOCK_UP_TO:
            component = connected_components(chain, connection="strong")[1]
            # SciPy numbers components with successors first, but does not promise to.
            if (component[chain.indices] <= component[entry_rows(chain)]).all():
                sizes = np.bincount(component)
                start = int(sizes[: sizes.argmax()].sum())
                cuts = sorted(
                    {0, count} | ({start, start + sizes.max()} if sizes.max() > 1 else set())
                )
                self.order = np.argsort(component, kind="stable")
            else:
                component[:] = 0
        place = np.argsort(self.order).astype(np.int32)
        rows, columns = place[entry_rows(chain)], place[chain.indices]
        moves = np.where(rows == columns, 0, discount * chain.data)
        # The diagonal as a sum of what leaves: 1 - p would lose a rare exit to rounding.
        diagonal = leak[self.order] + np.bincount(rows, moves, count)
        own = np.arange(count, dtype=np.int32)
        entries = np.append(-moves, diagonal), (np.append(rows, own), np.append(columns, own))
        matrix = sparse.csr_array(entries, shape=chain.shape)
        self.blocks = []
        for start, end in pairwise(cuts):
            band = matrix[start:end]
            acyclic = np.ptp(component[self.order[start:end]]) == end - start - 1
            self.blocks.append(
                (start, end, band[:, :start], _factorised(band[:, start:end], acyclic, widest))
            )

    def solve(self, right: Array) -> Array:
        values = right[self.order].astype(float)
        for start, end, earlier, factors in self.blocks:
            values[start:end] = factors.solve(
                values[start:end] - earlier @ values[:start], trans="T"
            )
        return self._in_state_order(values)

    def solve_transposed(self, right: Array) -> Array:
        values = right[self.order].astype(float)
        for start, end, earlier, factors in reversed(self.blocks):
            values[start:end] = factors.solve(values[start:end])
            values[:start] -= values[start:end] @ earlier
        return self._in_state_order(values)

    def _in_state_order(self, ordered: Array) -> Array:
        values = np.empty(len(ordered))
        values[self.order] = ordered
        return values


class DenseFactors:
    """The same for a small chain, by the elimination of Grassmann, Taksar and Heyman (1985).

    Each pivot is a sum of what leaves its state, so no exit is too rare to keep its digits.
    """

    def __init__(self, chain: sparse.csr_array, discount: float, leak: Array) -> None:
        count = len(leak)
        moves = np.column_stack([discount * chain.toarray(), leak])
        pivots = np.empty(count)
        for state in range(count):
            after = slice(state + 1, None)
            pivots[state] = moves[state, after].sum()
            if not pivots[state]:
                raise singular()
            rows: Any = after
            columns: Any = after
            if count > 200:
                rows = state + 1 + np.flatnonzero(moves[after, state])[:, None]
                columns = state + 1 + np.flatnonzero(moves[state, after])
            moves[rows, state] /= pivots[state]
            moves[rows, columns] += np.outer(moves[rows, state], moves[state, columns])
        self.factors = -moves[:, :count], np.arange(count, dtype=np.int32)
        np.fill_diagonal(self.factors[0], pivots)

    def solve(self, right: Array) -> Array:
        return lu_solve(self.factors, right, check_finite=False)

    def solve_transposed(self, right: Array) -> Array:
        return lu_solve(self.factors, right, trans=1, check_finite=False)


def _factorised(
    block: sparse.csr_array, acyclic: bool, widest: Callable[[int], float] | None
) -> Any:
    """The LU of the block's transpose, which is its own arrays read by column."""
    if widest and not acyclic and block.shape[0] > 1.5 * WIDEST_BAND:
        place = np.argsort(reverse_cuthill_mckee(block))
        if np.abs(place[entry_rows(block)] - place[block.indices]).max() > widest(block.shape[0]):
            raise TooDense
    try:
        # An M-matrix needs no pivoting, and without it the factors keep their signs.
        return splu(
            block.T,
            "NATURAL" if acyclic else "COLAMD",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
        )
    except RuntimeError:
        raise singular() from None


def singular() -> SolverError:
    return SolverError(
        "A policy's equations are singular to working precision: some states are left "
        "too rarely to measure. Use a discount, or remove the tiniest probabilities."
    )
