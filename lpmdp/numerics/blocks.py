"""A chain's equations by compiled loops, one strongly connected component after another.

A lone state needs only substitution. A larger component is eliminated, without its rare moves if
they would fill the factors in; BiCGSTAB then makes up for what was dropped.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lpmdp.numerics.compiling import read_only, unsigned
from lpmdp.numerics.factors import singular
from lpmdp.numerics.graph import Rows
from lpmdp.numerics.loops import chain as loops
from lpmdp.numerics.loops.elimination import eliminate
from lpmdp.support import progress
from lpmdp.support.checks import Array

# A component up to this size is eliminated in full.
_SMALL = 100
# Where fewer moves than this go against the order, Gauss-Seidel needs no more.
_DOWNHILL = 0.1
# Factors serve a policy that differs from theirs in no more than this share of their states.
_ALIKE = 0.01


class Effort(NamedTuple):
    """Factors drop the moves under `rare`, and have `room` for so many more entries a state."""

    rare: float
    room: int
    # The steps of iteration after which the next effort is tried.
    steps: int


EFFORTS = Effort(0.02, 16, 150), Effort(0.02, 16, 300), Effort(0.002, 48, 2000)


class Blocks:
    """x = b + discount P x. `leak` is what each row of discount P lacks of 1.

    Args:
        ranks: by state, its place in an order to consider; or to take, if the caller `insists`.
        earlier: those of a policy nearby, whose effort and factors may serve again.
    """

    def __init__(
        self,
        rows: Rows,
        discount: float,
        leak: Array,
        *,
        ranks: Array | None = None,
        insists: bool = False,
        earlier: "Blocks | None" = None,
    ) -> None:
        self.rows, self.discount, self.leak = rows, discount, leak
        hint = np.empty(0, np.int32) if ranks is None else ranks
        self.members, self.bounds, slot = loops.members_of(
            *rows.arrays, *rows.components, hint, insists
        )
        *block, self.divisors, self.exits, later = loops.blocks_of(
            *rows.arrays, discount, leak, rows.components.label, self.members, slot
        )
        self.block, self.sizes = tuple(block), np.diff(self.bounds)
        self.is_downhill = self._by_block(later) < _DOWNHILL * self.sizes
        self.level: int = earlier.level if earlier else 0
        # The rows that were factorised.
        self.marks = self.own_marks = rows.begins[self.members]
        if earlier and self._is_like(earlier):
            self.factors: tuple[Array, ...] = earlier.factors
            self.marks, self.exact_blocks = earlier.marks, np.zeros(len(self.sizes), dtype=bool)
        else:
            self._make_effort()

    @property
    def is_exact(self) -> bool:
        return bool(self.exact_blocks.all())

    def solve(self, right: Array, guess: Array | None, slack: float) -> Array | None:
        """None if the iteration stalls."""
        return self._solve(False, right, guess, slack)

    def solve_transposed(self, right: Array, guess: Array | None, slack: float) -> Array | None:
        return self._solve(True, right, guess, slack)

    def factorise(self, rare: Array, room: int) -> None:
        """`rare` is by block."""
        own = np.where(self.sizes <= _SMALL, self.sizes, room).astype(np.int64) * (rare < 1)
        rooms = np.cumsum(np.repeat(own, self.sizes)) + self.block[0][1:]
        by_row = np.repeat(rare, self.sizes), np.minimum(rooms, 2**31 - 1)
        *factors, dropped = eliminate(*self.block, self.exits, *by_row)
        self.factors, self.exact_blocks = tuple(factors), self._by_block(dropped) == 0

    def _make_effort(self) -> None:
        rare, room, _ = EFFORTS[self.level]
        rough = np.where(self.is_downhill & (self.level == 0), 1.0, rare)
        self.factorise(np.where(self.sizes <= _SMALL, 0.0, rough), room)
        self.marks = self.own_marks

    def _is_like(self, earlier: "Blocks") -> bool:
        return bool(
            self.rows.source is earlier.rows.source
            and not earlier.exact_blocks.any()
            and np.array_equal(self.bounds, earlier.bounds)
            and np.array_equal(self.members, earlier.members)
            and np.count_nonzero(self.own_marks != earlier.marks) <= _ALIKE * len(self.members)
        )

    def _by_block(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, self.bounds[:-1].astype(np.intp))

    def _solve(self, turned: bool, right: Array, guess: Array | None, slack: float) -> Array | None:
        *graph, data = self.rows.arrays
        chain = *map(unsigned, graph), read_only(data), read_only(self.leak)
        while True:
            found = np.zeros(len(right)) if guess is None else guess.astype(float)
            layout = *self.rows.components, self.members, self.bounds, self.divisors
            system = chain, self.discount, (*layout, self.exact_blocks), self.block, self.factors
            if loops.solve(*system, turned, right, found, float(slack), EFFORTS[self.level].steps):
                return found
            progress.report(f"solving the equations of {len(right):,} states")
            if self.level + 1 == len(EFFORTS):
                return None
            is_used_up = not self.is_downhill.any() and self.marks is self.own_marks
            self.level = len(EFFORTS) - 1 if is_used_up else self.level + 1
            self._make_effort()


class FullElimination:
    """For a large chain that lasts too long for LU: with nothing dropped, whatever that costs."""

    def __init__(self, rows: Rows, leak: Array) -> None:
        # Only the order is kept, of a matrix that has the same pattern and no rare exit.
        easy = sparse.csc_array(sparse.eye_array(rows.count) - 0.5 * rows.matrix)
        ranks = splu(easy, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).perm_c
        self.blocks, room = Blocks(rows, 1.0, leak, ranks=ranks, insists=True), EFFORTS[0].room
        while not self.blocks.is_exact and room < rows.count:
            room *= 4
            self.blocks.factorise(np.zeros(len(self.blocks.sizes)), room)
        if not (self.blocks.is_exact and np.isfinite(self.blocks.factors[-1]).all()):
            raise singular()

    def solve(self, right: Array) -> Array:
        found = self.blocks.solve(right, None, 0.0)
        assert found is not None
        return found

    def solve_transposed(self, right: Array) -> Array:
        found = self.blocks.solve_transposed(right, None, 0.0)
        assert found is not None
        return found
