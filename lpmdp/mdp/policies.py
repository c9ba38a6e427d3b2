"""The two kinds of stationary policy. Each gives `chances` by pair, and each state's `pairs`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.mdp.arrays import Arrays
from lpmdp.numerics.graph import Rows
from lpmdp.support.checks import Array


@dataclass(frozen=True, eq=False)
class Deterministic:
    mdp: Arrays
    pairs: Array

    @cached_property
    def chances(self) -> Array:
        return self.spread(np.ones(self.mdp.n_states))

    def select(self, by_pair: Any) -> Any:
        """By state: what a step brings, of a vector or of a matrix's rows."""
        return by_pair[self.pairs]

    def rows_of(self, matrix: sparse.csr_array) -> Rows:
        return Rows(matrix, self.pairs)

    def spread(self, by_state: Array) -> Array:
        """By pair: its share of its state's amount."""
        by_pair = np.zeros(self.mdp.n_pairs)
        by_pair[self.pairs] = by_state
        return by_pair


@dataclass(frozen=True, eq=False)
class Randomized:
    mdp: Arrays
    chances: Array

    @cached_property
    def pairs(self) -> Array:
        """The most probable."""
        return self.mdp.best_pair(-self.chances)

    def select(self, by_pair: Any) -> Any:
        return self._mixing @ by_pair

    def rows_of(self, matrix: sparse.csr_array) -> Rows:
        return Rows(self.select(matrix))

    def spread(self, by_state: Array) -> Array:
        return by_state @ self._mixing

    @cached_property
    def _mixing(self) -> sparse.csr_array:
        mdp, used = self.mdp, np.flatnonzero(self.chances)
        where = mdp.pair_state[used], used.astype(np.int32)
        return sparse.csr_array((self.chances[used], where), (mdp.n_states, mdp.n_pairs))


Policy = Deterministic | Randomized


def in_proportion(visits: Array, elsewhere: Policy) -> Randomized:
    """The policy that has these visits by pair, and is `elsewhere` in states that have none."""
    mdp = elsewhere.mdp
    by_state = mdp.sum_by_state(visits)[mdp.pair_state]
    chances = np.divide(visits, by_state, out=elsewhere.chances.copy(), where=by_state > 0)
    return Randomized(mdp, chances)
