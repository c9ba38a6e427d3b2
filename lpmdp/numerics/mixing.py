"""Plain iteration, for a chain that forgets its start within a few steps.

Each function returns None as soon as the chain proves slower than that.
"""

from typing import Any

import numpy as np

from lpmdp.numerics.graph import Rows
from lpmdp.numerics.loops import chain as loops
from lpmdp.numerics.precision import LOCAL, RAREST, ROUNDING
from lpmdp.support.checks import Array

# Iteration goes on while every four steps shrink its error by this factor.
FAST_MIXING = 0.5
# A pipeline of orders forgets nothing at first.
_GRACE = 8
_MOST_STEPS = 500


class Packed:
    """A chain's rows side by side in memory, for compiled steps. `arrays` are as in `Rows`."""

    def __init__(self, rows: Rows) -> None:
        self.chain, self.arrays = rows, rows.arrays
        # By state, the entries that its place can hold; None if the rows were left where they are.
        self.room: Array | None = None
        if 2 * rows.entries <= rows.source.nnz:
            self.room = rows.ends - rows.begins + 1
            begins = np.cumsum(self.room, dtype=np.int32) - self.room
            size = rows.entries + rows.count
            self.arrays = begins, begins + self.room - 1, np.empty(size, np.int32), np.empty(size)
            self._copy(slice(None), rows.entries)

    def changed_to(self, rows: Rows) -> "Packed":
        """Itself, overwritten with the rows that differ, if those fit."""
        if rows is self.chain:
            return self
        if self.room is None or rows.source is not self.chain.source:
            return Packed(rows)
        differ = np.flatnonzero((rows.begins != self.chain.begins) | (rows.ends != self.chain.ends))
        lengths = rows.ends[differ] - rows.begins[differ]
        if (lengths > self.room[differ]).any():
            return Packed(rows)
        self.chain, self.arrays[1][differ] = rows, self.arrays[0][differ] + lengths
        self._copy(differ, int(lengths.sum()))
        return self

    def _copy(self, states: Any, entries: int) -> None:
        rows, (begins, _, *packed) = self.chain, self.arrays
        source = rows.begins[states], rows.ends[states], *rows.arrays[2:]
        loops.copy_rows.in_parts(len(source[0]), entries, *source, begins[states], *packed)


def values(
    rows: Rows | Packed, discount: float, right: Array, start: Array, slack: float
) -> Array | None:
    """x = right + discount P x. Its constant term is extrapolated; with no discount, left open."""
    horizon, found = discount / (1 - discount) if discount < 1 else 0.0, start
    spans: list[float] = []
    while len(spans) < _GRACE or spans[-1] <= FAST_MIXING * spans[-5]:
        found, low, high, least, most = _step(rows, discount, right, found)
        shift = horizon * (low + high) / 2
        spans.append(high - low)
        if high - low <= max(slack, 2 * ROUNDING * max(abs(least + shift), abs(most + shift))):
            return found + shift
    return None


def visits(rows: Rows, discount: float, weights: Array) -> Array | None:
    """z = weights + discount P' z."""
    # Starting with the right sum leaves only the fast modes to converge.
    found = weights / (1 - discount)
    changes: list[float] = []
    while len(changes) < 20 or changes[-1] <= 0.5 * changes[-5]:
        following = weights + discount * (found @ rows.matrix)
        changes.append(np.abs(following - found).sum())
        found = following
        if changes[-1] <= 1e-14 * found.sum():
            return found
    return None


def stationary(chain: Packed, is_recurrent: Array) -> Array | None:
    """The one stationary distribution, right to the last digits in every state."""
    rows = chain.chain
    # Only arbitrary values show it if two parts of the chain are all but closed.
    probe = np.random.default_rng(0).random(rows.count)
    levelled = values(chain, 1.0, np.zeros(rows.count), probe, 1e-11)
    if levelled is None or np.ptp(levelled) > 1e-9:
        return None
    found = is_recurrent / np.count_nonzero(is_recurrent)
    for _ in range(_MOST_STEPS):
        earlier, found = found, found @ rows.matrix
        found /= found.sum()
        if (np.abs(found - earlier) <= LOCAL / 10 * found + RAREST).all():
            return found
    return None


def _step(
    rows: Rows | Packed, discount: float, right: Array, start: Array
) -> tuple[Array, float, float, float, float]:
    """right + discount P start; the least and the most of its change; and of itself."""
    if isinstance(rows, Rows):
        found = right + discount * (rows.matrix @ start)
        change = found - start
        return found, change.min(), change.max(), found.min(), found.max()
    found, size = np.empty(len(start)), (len(start), rows.chain.entries)
    parts = loops.step.in_parts(*size, *rows.arrays, discount, right, start, found)
    low, high, least, most = zip(*parts, strict=True)
    return found, min(low), max(high), min(least), max(most)
