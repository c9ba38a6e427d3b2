"""A total-cost model in which staying in a cycle for ever is one more way to end.

Each state of an end component gets a last pair that ends the process at no cost. Solvers then
look only at policies that end, and `outlook.py` says where that pair may be taken.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.graph import end_components
from lpmdp.mdp.pairs import STAY
from lpmdp.support.checks import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WithStays(Arrays):
    base: Arrays
    # The pairs that a policy can take again and again.
    cycling: Array

    @property
    def stated(self) -> Arrays:
        return self.base

    @property
    def is_stay(self) -> Array:
        return self.pair_action == STAY


def with_stays(mdp: Arrays) -> WithStays:
    component, inside = end_components(mdp)
    places, matrix = mdp.offsets[1:][component >= 0], mdp.transitions

    def padded(by_pair: Array, value: float = 0) -> Array:
        return np.insert(by_pair, places, value)

    starts = np.insert(matrix.indptr, places, matrix.indptr[places])
    shape = len(starts) - 1, mdp.n_states
    members: dict[str, Any] = {each.name: getattr(mdp, each.name) for each in fields(Arrays)} | {
        "offsets": mdp.offsets + np.append(0, np.cumsum(component >= 0)),
        "pair_action": padded(mdp.pair_action, STAY),
        "costs": padded(mdp.costs),
        "measures": {name: padded(amounts) for name, amounts in mdp.measures.items()},
        "transitions": sparse.csr_array((matrix.data, matrix.indices, starts), shape=shape),
        "ending": padded(np.zeros(mdp.n_pairs) if mdp.ending is None else mdp.ending, 1),
        "edge": None if mdp.edge is None else padded(mdp.edge),
    }
    return WithStays(**members, base=mdp, cycling=padded(inside))
