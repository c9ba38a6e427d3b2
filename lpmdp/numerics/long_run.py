"""A Markov chain in the long run."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from lpmdp.numerics.graph import entry_rows, recurrent_classes
from lpmdp.numerics.linear import LinearSystem
from lpmdp.numerics.precision import RAREST, negligible_for
from lpmdp.support.checks import Array

# An anchor serves as long as no state has this many times its visits.
_BUSIER = 4.0


class LongRun:
    """Gain, bias and limiting distribution of a chain with any class structure.

    The chain is stopped on reaching one anchor state in each recurrent class, which makes its
    equations regular. The anchor is the class's busiest state: with a rare one, the time to
    reach it would swamp every digit. With `times`, a visit to each state lasts that long.
    `earlier` is the chain of a policy nearby, whose anchors may serve again.
    """

    def __init__(
        self,
        chain: sparse.csr_array,
        order: Array | None,
        times: Array | None = None,
        earlier: "LongRun | None" = None,
    ) -> None:
        self.classes = recurrent_classes(chain)
        self.times = np.ones(chain.shape[0]) if times is None else times
        self.recurrent = np.flatnonzero(self.classes >= 0)
        self.resolved_to = np.inf
        if not (earlier and self._keeps_anchors(chain, order, earlier)):
            self._stop_at(busiest_states(chain, self.classes, order), chain, order, None)
            # In one round from each anchor back to it.
            self.visits: Array = self.system.visits(self.start)

    def _stop_at(
        self,
        anchors: Array,
        chain: sparse.csr_array,
        order: Array | None,
        earlier: LinearSystem | None,
    ) -> None:
        self.anchors = anchors
        is_anchor = np.isin(chain.indices, anchors)
        stopped = chain.copy()
        stopped.data[is_anchor] = 0
        stopped.eliminate_zeros()
        self.entering = sparse.csr_array(chain[:, anchors])
        ending = np.bincount(entry_rows(chain), chain.data * is_anchor, chain.shape[0])
        self.system = LinearSystem(stopped, 1.0, ending=ending, order=order, earlier=earlier)
        self.start = np.zeros(chain.shape[0])
        self.start[anchors] = 1

    def _keeps_anchors(
        self, chain: sparse.csr_array, order: Array | None, earlier: "LongRun"
    ) -> bool:
        """Where factors are too dense, finding the anchors costs more than all the rest."""
        classes = np.arange(self.classes.max() + 1)
        if not (
            earlier.system.is_too_dense and np.array_equal(self.classes[earlier.anchors], classes)
        ):
            return False
        self._stop_at(earlier.anchors, chain, order, earlier.system)
        visits = self.system.swept_visits(self.start)
        if visits is None or not np.abs(visits).max() <= _BUSIER:
            return False
        self.visits = np.maximum(visits, 0)
        return True

    def values(self, costs: Array) -> tuple[Array, Array, Array]:
        """The bias, the gain, and the gain of the absolute cost."""
        self._resolve([costs])
        gain = self._long_run_mean(costs)
        size = np.abs(gain) if costs.min() >= 0 else self._long_run_mean(np.abs(costs))
        relative = self.system.solve(costs - gain * self.times)
        # At an anchor it is the sum over a whole round, which is zero but for rounding.
        relative[self.anchors] = 0
        return relative - self._long_run_mean(relative * self.times), gain, size

    def limit(self, initial: Array, amounts: Iterable[Array], negligible: float) -> Array:
        self._resolve(amounts, negligible)
        share = np.ones(1)
        if len(self.anchors) > 1:
            passing = self.system.visits(initial)
            share = self.system.refined_visits(initial, passing, lambda: RAREST) @ self.entering
        limit = np.zeros(len(initial))
        limit[self.recurrent] = self.stationary * share[self.classes[self.recurrent]]
        return limit

    def _resolve(self, amounts: Iterable[Array], most: float = np.inf) -> None:
        """Make the stationary distributions accurate enough for these amounts."""
        negligible = RAREST
        if len(self.anchors) == 1:
            inside = (each[self.recurrent] for each in (*amounts, self.times))
            negligible = negligible_for(inside, self.visits[self.recurrent], most)
        if negligible < self.resolved_to:
            self.visits = self.system.refined_visits(self.start, self.visits, lambda: negligible)
            visits, self.resolved_to = self.visits[self.recurrent], negligible
            rounds = self._sum_by_class(visits * self.times[self.recurrent])
            self.stationary = visits / rounds[self.classes[self.recurrent]]

    def _long_run_mean(self, by_state: Array) -> Array:
        by_class = self._sum_by_class(self.stationary * by_state[self.recurrent])
        if np.ptp(by_class) == 0:
            return np.full(len(by_state), by_class[0])
        mean = self.system.solve(self.entering @ by_class)
        mean[self.recurrent] = by_class[self.classes[self.recurrent]]
        return mean

    def _sum_by_class(self, by_recurrent_state: Array) -> Array:
        return np.bincount(self.classes[self.recurrent], by_recurrent_state)


def busiest_states(chain: sparse.csr_array, classes: Array, order: Array | None) -> Array:
    """In each recurrent class, the state with the most visits over a long horizon."""
    recurrent = np.flatnonzero(classes >= 0)
    if len(recurrent) == classes.max() + 1:
        return recurrent[np.argsort(classes[recurrent])]
    visits = LinearSystem(chain, 1 - 1e-8, order=order).visits(1.0 * (classes >= 0))
    ranked = recurrent[np.lexsort((-visits[recurrent], classes[recurrent]))]
    return ranked[np.flatnonzero(np.diff(classes[ranked], prepend=-1))]
