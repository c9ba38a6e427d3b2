"""Which states of a Markov chain can reach which."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from lpmdp.support.checks import Array

_BLOCK = 2**21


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


def strong_components(sources: Array, targets: Array, count: int) -> Array:
    from scipy.sparse.csgraph import connected_components

    edges = sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(count, count))
    return connected_components(edges, connection="strong")[1]


def recurrent_classes(chain: sparse.csr_array, leak: Array | None = None) -> Array:
    """The recurrent class of each state of a Markov chain, from 0; -1 where it is transient.

    `leak` is the chance that the chain ends, by state.
    """
    sources = entry_rows(chain)
    component = strong_components(sources, chain.indices, chain.shape[0])
    closed = np.ones(component.max() + 1, dtype=bool)
    closed[component[sources[component[sources] != component[chain.indices]]]] = False
    if leak is not None:
        closed[component[leak > 0]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


def reachable(owners: Array, rows: sparse.csr_array, starts: Array) -> Array:
    """Marks the states that these rows, each of one state, lead to from the `starts`."""
    is_start = np.zeros(rows.shape[1], dtype=bool)
    is_start[starts] = True
    sources = np.repeat(owners.astype(np.int32), np.diff(rows.indptr))
    return nearness(sources, rows.indices, is_start) > 0


def nearness(sources: Array, targets: Array, starts: Array) -> Array:
    """By node: its place, from 1, in a breadth-first search from those marked; 0 if not reached."""
    from scipy.sparse.csgraph import breadth_first_order

    root, first = len(starts), np.flatnonzero(starts).astype(np.int32)
    ends = np.append(sources, np.full(len(first), root, np.int32)), np.append(targets, first)
    edges = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(root + 1, root + 1))
    order = breadth_first_order(edges, root, return_predecessors=False)
    place = np.zeros(root + 1, np.int32)
    place[order] = np.arange(len(order))
    return place[:root]
