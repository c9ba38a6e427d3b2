"""Which states of a Markov chain can reach which."""

import numpy as np
from scipy import sparse

from lpmdp.support.checks import Array


def entry_rows(matrix: sparse.csr_array) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def strong_components(sources: Array, targets: Array, count: int) -> Array:
    from scipy.sparse.csgraph import connected_components

    edges = sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(count, count))
    return connected_components(edges, connection="strong")[1]


def recurrent_classes(chain: sparse.csr_array) -> Array:
    """The recurrent class of each state of a Markov chain, from 0; -1 where it is transient."""
    sources = entry_rows(chain)
    component = strong_components(sources, chain.indices, chain.shape[0])
    closed = np.ones(component.max() + 1, dtype=bool)
    closed[component[sources[component[sources] != component[chain.indices]]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]
