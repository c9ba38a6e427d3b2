"""A finite horizon as one MDP with no cycle, whose states are (period, state)."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp import labels
from lpmdp.mdp.arrays import Arrays
from lpmdp.support.checks import Array

PERIOD = "period"


class Periods(Arrays):
    """Each array is written out only when it is asked for, which backward induction never does.

    The last period's pairs end the process, and their amounts include what it pays there.
    """

    def __init__(self, stated: Arrays, horizon: int) -> None:
        shared = {each.name for each in fields(Arrays)} - set(vars(Periods))
        vars(self).update({name: getattr(stated, name) for name in shared})
        vars(self).update(_stated=stated, horizon=horizon)

    _stated: Arrays
    horizon: int

    @property
    def stated(self) -> Arrays:
        return self._stated

    @property
    def n_states(self) -> int:
        return self.horizon * self.stated.n_states

    @property
    def n_pairs(self) -> int:
        return self.horizon * self.stated.n_pairs

    @cached_property
    def states(self) -> Any:
        inner = labels.as_coded(self.stated.states)
        periods = np.arange(self.horizon, dtype=np.min_scalar_type(-self.horizon))
        codes = [np.repeat(periods, len(inner)), *map(self._tiled, inner.codes)]
        levels = [pd.RangeIndex(self.horizon), *inner.levels]
        return labels.coded_index(levels, codes, [PERIOD, *labels.variables(inner)])

    @cached_property
    def offsets(self) -> Array:
        return np.append(0, np.cumsum(self._tiled(np.diff(self.stated.offsets))))

    @cached_property
    def pair_action(self) -> Array:
        return self._tiled(self.stated.pair_action)

    @cached_property
    def initial(self) -> Array:
        return np.pad(self.stated.initial, (0, self.n_states - self.stated.n_states))

    @cached_property
    def costs(self) -> Array:
        return self._with_final(self.stated.costs, self.stated.final)

    @cached_property
    def measures(self) -> dict[str, Array]:
        stated = self.stated
        return {
            name: self._with_final(amounts, stated.final_measures.get(name))
            for name, amounts in stated.measures.items()
        }

    @cached_property
    def edge(self) -> Array | None:
        return None if self.stated.edge is None else self._tiled(self.stated.edge)

    @cached_property
    def ending(self) -> Array:
        stated = self.stated
        ending = np.zeros(self.n_pairs) if stated.ending is None else self._tiled(stated.ending)
        ending[-stated.n_pairs :] = 1
        return ending

    @cached_property
    def transitions(self) -> sparse.csr_array:
        matrix, moving = self.stated.transitions, self.horizon - 1
        if matrix.nnz * moving >= 2**31:
            raise ModelError(
                f"The LP over {self.horizon:,} periods has {matrix.nnz * moving:,} transitions; "
                'the limit is 2**31 - 1. Without constraints, use method="policy-iteration".'
            )
        shifts = np.arange(1, self.horizon, dtype=np.int32)[:, None] * matrix.shape[1]
        counts = np.pad(np.tile(np.diff(matrix.indptr), moving), (1, matrix.shape[0]))
        places = (matrix.indices + shifts).ravel(), np.cumsum(counts, dtype=np.int32)
        shape = self.n_pairs, self.n_states
        return sparse.csr_array((np.tile(matrix.data, moving), *places), shape=shape)

    def pairs_in(self, period: int) -> slice:
        return slice(period * self.stated.n_pairs, (period + 1) * self.stated.n_pairs)

    def weighted(self, weights: Array) -> Arrays | None:
        first, later = np.split(weights, [self.stated.n_states])
        return None if later.any() else self._started(first)

    def actions_of(self, pairs: Array) -> pd.Index:
        return self.stated.actions_of(pairs % self.stated.n_pairs)

    def _tiled(self, array: Array) -> Array:
        return np.tile(array, self.horizon)

    def _with_final(self, amounts: Array, final: Array | None) -> Array:
        tiled = self._tiled(amounts)
        if final is not None:
            tiled[-len(amounts) :] += self.criterion.factor * (self.stated.transitions @ final)
        return tiled
