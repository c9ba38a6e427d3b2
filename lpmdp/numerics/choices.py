"""A graph in which each state chooses one of its rows, and then moves to any column of that row."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpmdp.numerics.graph import Components
from lpmdp.numerics.loops import graph as loops
from lpmdp.support.checks import Array
from lpmdp.support.frozen import freeze


class Cycles(NamedTuple):
    """End components: the maximal sets of states in which some choices circle for ever."""

    # By state: its end component, or -1.
    label: Array
    # The rows that stay inside theirs.
    inside: Array


class Choices:
    """State s owns the rows offsets[s] to offsets[s + 1]. What is found of the graph is kept.

    `ending` is by row: the chance that it leads nowhere.
    """

    def __init__(
        self, offsets: Array, owner: Array, matrix: sparse.csr_array, ending: Array | None
    ) -> None:
        self.offsets, self.owner, self.matrix, self.ending = offsets, owner, matrix, ending
        self.count, self.size = len(offsets) - 1, matrix.nnz + len(owner)
        self.pattern = matrix.indptr, matrix.indices

    @cached_property
    def components(self) -> Components:
        starts = self.matrix.indptr[self.offsets]
        return Components.of(starts[:-1], starts[1:], self.matrix.indices, self.size)

    @cached_property
    def on_cycle(self) -> Array:
        """Marks the states that share their component."""
        return (np.diff(self.components.starts) > 1)[self.components.label]

    @cached_property
    def cycles(self) -> Cycles:
        goes_on = np.ones(len(self.owner), dtype=bool) if self.ending is None else self.ending == 0
        found = self._cycles_among(goes_on, self.components.label)
        freeze(*found)
        return found

    def cycles_among(self, allowed: Array) -> Cycles:
        label, inside = self.cycles
        kept = inside & allowed
        return self.cycles if np.array_equal(kept, inside) else self._cycles_among(kept, label)

    def successors(self, allowed: Array) -> tuple[Array, Array]:
        """By state, where its allowed rows lead: where they start, and the states."""
        return loops.successors.over(self.size)(self.offsets, *self.pattern, allowed)

    def nearness(self, allowed: Array, goal: Array) -> Array:
        """By state: its place, from 1, in a search backwards from the goal; 0 if out of reach."""
        return loops.nearness.over(self.size)(*self._predecessors, self.owner, allowed, goal)

    def peel(self, kept: Array, goal: Array | None = None) -> None:
        """Unmark the rows that lead to a state which can no longer move on, and so on backwards.

        A long chain towards an absorbing state would otherwise lose one state per search.
        """
        moves_on = np.zeros(len(kept), dtype=bool) if goal is None else goal
        loops.peel.over(self.size)(*self._predecessors, self.owner, *self.pattern, moves_on, kept)

    @cached_property
    def _predecessors(self) -> tuple[Array, Array]:
        return loops.predecessors.over(self.size)(self.count, *self.pattern)

    def _cycles_among(self, inside: Array, label: Array) -> Cycles:
        """No cycle joins states with different labels. `inside` is used up."""
        if inside.any():
            self._drop_leaving(label, inside)
        while inside.any():
            self.peel(inside)
            if not inside.any():
                break
            starts, targets = self.successors(inside)
            found = Components.of(starts[:-1], starts[1:], targets, len(targets))
            if not self._drop_leaving(found.label, inside):
                is_kept = np.zeros(found.number, dtype=bool)
                is_kept[found.label[self.owner.compress(inside)]] = True
                return Cycles(np.where(is_kept, np.cumsum(is_kept) - 1, -1)[found.label], inside)
        return Cycles(np.full(self.count, -1), inside)

    def _drop_leaving(self, label: Array, inside: Array) -> int:
        return loops.drop_leaving.over(self.size)(self.owner, *self.pattern, label, inside)
