"""From events, each given for many pairs at once, to a matrix with a row for each pair."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpmdp.mdp.pairs import require_few_entries
from lpmdp.modelling.functions import kernels
from lpmdp.modelling.functions.grid import Grid
from lpmdp.numerics.graph import reachable
from lpmdp.numerics.loops.graph import mark_reached
from lpmdp.support.checks import Array
from lpmdp.support.memory import Blocks

# Events wait until they have this many entries, and are then added up by next state.
_ENTRIES_AT_ONCE = 2**22
# A row with no more events than this is added up later, with the whole matrix.
_FEW_EVENTS = 8
# A model with no more entries than this does not wait for a compiler.
_COMPILE_ABOVE = 2**20


class Rows(NamedTuple):
    """A sparse matrix with a column for each key of a grid. SciPy would copy the arrays."""

    weights: Array
    keys: Array
    starts: Array

    def matrix(self, grid: Grid, first: int = 0, last: int | None = None) -> sparse.csr_array:
        """A copy of some of the rows."""
        starts = self.starts[first : None if last is None else last + 2]
        entries = slice(starts[0], starts[-1])
        parts = self.weights[entries], self.keys[entries], starts - starts[0]
        return sparse.csr_array(parts, (len(starts) - 1, grid.size), copy=True)


class EventTable:
    """The events of one batch of pairs after another, in the same memory."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        # About how many pairs the whole model has, as far as that is known.
        self.model_pairs = 0
        # Whether the model has proved to be worth the compiled loops.
        self.is_large = False
        self._space = np.empty(0, grid.key_type)
        self._kept_weights, self._kept_keys = Blocks(float), Blocks(grid.key_type)

    def begin(self, count: int) -> None:
        self._count = count
        # An odd number of cache lines, or one pair's events would all fall in one set of the cache.
        self._width = 16 * (-(-count // 16) | 1)
        self._weights: list[Array] = []
        self._earlier: list[sparse.csr_array] = []

    def next_targets(self) -> Array:
        """Where to write the keys that an event leads to, before it is added."""
        used = len(self._weights) * self._width
        if len(self._space) < used + self._width:
            larger = np.empty(max(4 * used, _FEW_EVENTS * self._width), self._space.dtype)
            larger[:used] = self._space[:used]
            self._space = larger
        return self._targets(len(self._weights))

    def _targets(self, event: int) -> Array:
        return self._space[event * self._width :][: self._count]

    def add(self, weight: Array) -> None:
        weights, count = self._weights, self._count
        if len(weights) > _FEW_EVENTS:
            before, now = self._targets(len(weights) - 1), self._targets(len(weights))
            if before[-1] == now[-1] and (before == now).all():
                weights[-1] = weights[-1] + weight
                return
        weights.append(weight)
        if len(weights) * count > _ENTRIES_AT_ONCE:
            self._earlier = [self._with_earlier()]

    def rows(self) -> Rows:
        """Those of all the events since `begin`."""
        if self._earlier:
            whole, self._earlier = self._with_earlier(), []
            return self._kept(whole)
        rows, is_done = self._waiting_rows()
        if not is_done:
            (matrix := rows.matrix(self.grid)).sum_duplicates()
            return self._kept(matrix)
        if self.is_large:
            self._kept_weights.taken(len(rows.keys))
            self._kept_keys.taken(len(rows.keys))
        return rows

    def _kept(self, matrix: sparse.csr_array) -> Rows:
        if not self.is_large:
            return Rows(matrix.data, matrix.indices, matrix.indptr)
        copies = self._kept_weights.copy(matrix.data), self._kept_keys.copy(matrix.indices)
        return Rows(*copies, matrix.indptr)

    def _with_earlier(self) -> sparse.csr_array:
        return added(*self._earlier, self._waiting_rows()[0].matrix(self.grid))

    def _waiting_rows(self) -> tuple[Rows, bool]:
        """The rows of the events that wait, not yet kept; and whether they need no adding up."""
        waiting, self._weights = self._weights, []
        count, is_shared = self._count, not any(each.ndim for each in waiting)
        targets = self._space[: len(waiting) * self._width].reshape(len(waiting), self._width)
        weights = np.empty((len(waiting), 1 if is_shared else self._width))
        for row, weight in zip(weights, waiting, strict=True):
            row[:count] = weight
        is_long, starts = len(waiting) > _FEW_EVENTS, np.zeros(count + 1, np.int32)
        self.is_large |= self.model_pairs * len(waiting) > _COMPILE_ABOVE
        if not self.is_large:
            by_pair = np.broadcast_to(weights, targets.shape).T[:count]
            happens = by_pair > 0
            np.cumsum(np.count_nonzero(happens, axis=1), out=starts[1:])
            return Rows(by_pair[happens], targets.T[:count][happens], starts), not is_long
        order = (
            np.argsort(targets[:, count // 2], kind="stable")
            if is_long
            else np.arange(len(waiting))
        )
        sums, keys = self._kept_weights.room(targets.size), self._kept_keys.room(targets.size)
        is_sorted = kernels.rows_of_events(
            targets, weights, order.astype(np.uint32), is_long, starts, keys, sums
        )
        return Rows(sums[: starts[-1]], keys[: starts[-1]], starts), is_sorted or not is_long


def added(first: sparse.csr_array, *others: sparse.csr_array) -> sparse.csr_array:
    """Unless its rows are sorted, SciPy adds with a number in memory for each column."""
    for matrix in (first, *others):
        matrix.sum_duplicates()
    return sum(others, first)


def gathered(
    parts: list[Rows],
    places: list[Array],
    locate: Callable[[Array], Array],
    n_states: int,
    *,
    is_large: bool,
) -> sparse.csr_array:
    """The rows in their places. `parts` is emptied, so that each gives its memory back."""
    lengths = np.empty(sum(map(len, places)), np.int32)
    for rows, own in zip(parts, places, strict=True):
        lengths[own] = np.diff(rows.starts)
    require_few_entries(count := int(lengths.sum(dtype=np.int64)))
    starts = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=starts[1:])
    data, indices = np.empty(count), np.empty(count, np.int32)
    # Front to back, so that the new arrays take up memory no faster than the parts give it back.
    waiting = sorted(zip(parts, places, strict=True), key=lambda each: -each[1].max())
    parts.clear()
    while waiting:
        rows, own = waiting.pop()
        firsts = starts[own]
        states = locate(rows.keys).astype(np.int32, copy=False)
        if is_large:
            kernels.place_rows(rows.starts, states, rows.weights, firsts, indices, data)
        else:
            spots = np.repeat(firsts - rows.starts[:-1], lengths[own]) + np.arange(len(states))
            data[spots], indices[spots] = rows.weights, states
    return sparse.csr_array((data, indices, starts), shape=(len(lengths), n_states))


def reached_from(
    starts: Array, moves: sparse.csr_array, pair_state: Array, *, is_large: bool
) -> Array:
    """Marks the states that can be reached. The pairs are sorted by state."""
    if not is_large:
        return reachable(pair_state, moves, starts)
    is_reached = np.zeros(moves.shape[1], dtype=bool)
    is_reached[starts] = True
    offsets = np.append(0, np.cumsum(np.bincount(pair_state, minlength=len(is_reached))))
    mark_reached(moves.indptr[offsets], moves.indices, is_reached)
    return is_reached
