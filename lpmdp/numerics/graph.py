"""Which states of a Markov chain can reach which."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpmdp.numerics.loops import graph as loops
from lpmdp.support.checks import Array

_BLOCK = 2**21
_SHORT_ROW = 7


def entry_rows(matrix: sparse.csr_array) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def row_blocks(matrix: sparse.csr_array) -> Iterator[tuple[slice, sparse.csr_array]]:
    """A few million entries at a time, so that arrays by entry stay small."""
    if matrix.nnz <= _BLOCK:
        yield slice(0, matrix.shape[0]), matrix
        return
    cuts = np.searchsorted(matrix.indptr, np.arange(_BLOCK, matrix.nnz, _BLOCK))
    for first, last in pairwise(np.unique([0, *cuts, matrix.shape[0]]).tolist()):
        yield slice(first, last), matrix[first:last]


def row_sums(matrix: sparse.csr_array, by_entry: Array) -> Array:
    """The sum over each row's entries; 0 for a row that has none."""
    starts = matrix.indptr[:-1]
    filled = starts < matrix.indptr[1:]
    sums = np.zeros(len(starts))
    sums[filled] = np.add.reduceat(by_entry, starts[filled], dtype=float)
    return sums


class Components(NamedTuple):
    """The strongly connected components of a graph, numbered so that successors come first."""

    order: Array
    # Where each starts in that order of the states.
    starts: Array
    label: Array

    @classmethod
    def of(cls, begins: Array, ends: Array, indices: Array, entries: int) -> "Components":
        return cls(*loops.components.over(len(begins) + entries)(begins, ends, indices))

    @property
    def number(self) -> int:
        return len(self.starts) - 1


class Rows:
    """A Markov chain, as a row of a matrix for each state. It copies none of their entries."""

    def __init__(self, matrix: sparse.csr_array, rows: Array | None = None) -> None:
        self.source = matrix
        self.rows: Any = slice(None) if rows is None else rows
        self.begins, self.ends = matrix.indptr[:-1][self.rows], matrix.indptr[1:][self.rows]
        self.count = len(self.begins)
        self.graph = self.begins, self.ends, matrix.indices
        self.arrays = *self.graph, matrix.data

    @cached_property
    def entries(self) -> int:
        return int((self.ends - self.begins).sum())

    @property
    def are_long(self) -> bool:
        """Whether a state has more successors than in a queue or on a grid."""
        return self.entries > _SHORT_ROW * self.count

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.source if isinstance(self.rows, slice) else self.source[self.rows]

    @cached_property
    def components(self) -> Components:
        return Components.of(*self.graph, self.entries)

    def recurrent_classes(self, leak: Array | None = None) -> Array:
        """The recurrent class of each state, from 0; -1 where it is transient.

        `leak` is the chance that the chain ends, by state.
        """
        label, stays = self.components.label, np.ones(self.components.number, dtype=bool)
        if leak is not None:
            stays[label[leak > 0]] = False
        loops.closed.over(self.entries)(*self.graph, label, stays)
        if not stays.any():
            return np.full(self.count, -1)
        return np.where(stays, np.cumsum(stays) - 1, -1)[label]


def strong_components(sources: Array, targets: Array, count: int) -> Array:
    from scipy.sparse.csgraph import connected_components

    edges = sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(count, count))
    return connected_components(edges, connection="strong")[1]


def recurrent_classes(chain: sparse.csr_array, leak: Array | None = None) -> Array:
    return Rows(chain).recurrent_classes(leak)


def reachable(owners: Array, rows: sparse.csr_array, starts: Array) -> Array:
    """Marks the states that these rows, each of one state, lead to from the `starts`."""
    from scipy.sparse.csgraph import breadth_first_order

    # One more state leads to all the starts.
    root, sources = rows.shape[1], np.repeat(owners.astype(np.int32), np.diff(rows.indptr))
    first = starts.astype(np.int32)
    ends = np.append(sources, np.full(len(first), root, np.int32)), np.append(rows.indices, first)
    edges = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(root + 1, root + 1))
    is_reached = np.zeros(root + 1, dtype=bool)
    is_reached[breadth_first_order(edges, root, return_predecessors=False)] = True
    return is_reached[:root]
