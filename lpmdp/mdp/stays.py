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
from lpmdp.numerics.choices import Cycles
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
    members: dict[str, Any] = {each.name: getattr(mdp, each.name) for each in fields(Arrays)}
    if mdp.ending is not None and not inside.any():
        prepared = WithStays(**members, base=mdp, cycling=inside)
        vars(prepared).update(pair_state=mdp.pair_state, graph=mdp.graph)
        return prepared
    matrix, offsets = mdp.transitions, mdp.offsets + np.append(0, np.cumsum(component >= 0))
    is_stated = np.ones(offsets[-1], dtype=bool)
    is_stated[offsets[1:][component >= 0] - 1] = False
    places = np.flatnonzero(is_stated)

    def padded(by_pair: Array, value: float = 0) -> Array:
        longer = np.full(len(is_stated), value, by_pair.dtype)
        longer[places] = by_pair
        return longer

    starts = np.zeros(len(is_stated) + 1, matrix.indptr.dtype)
    np.cumsum(padded(np.diff(matrix.indptr)), out=starts[1:])
    shape = len(is_stated), mdp.n_states
    members |= {
        "offsets": offsets,
        "pair_action": padded(mdp.pair_action, STAY),
        "costs": padded(mdp.costs),
        "measures": {name: padded(amounts) for name, amounts in mdp.measures.items()},
        "transitions": sparse.csr_array((matrix.data, matrix.indices, starts), shape=shape),
        "ending": padded(np.zeros(mdp.n_pairs) if mdp.ending is None else mdp.ending, 1),
        "edge": None if mdp.edge is None else padded(mdp.edge),
    }
    prepared = WithStays(**members, base=mdp, cycling=padded(inside))
    # The new pairs lead nowhere, so they change no component.
    prepared.graph.components = mdp.graph.components
    prepared.graph.cycles = Cycles(component, prepared.cycling)
    return prepared
