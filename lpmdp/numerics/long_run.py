"""A Markov chain in the long run."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpmdp.numerics import mixing
from lpmdp.numerics.compiling import worth_compiling
from lpmdp.numerics.graph import Rows
from lpmdp.numerics.linear import ALWAYS_FACTORISE_UP_TO, LinearSystem
from lpmdp.numerics.loops.chain import value_residuals
from lpmdp.numerics.precision import LOCAL, RAREST, inner, negligible_for
from lpmdp.support.checks import Array

# An anchor serves as long as no state has this many times its visits.
_BUSIER = 4.0
# Beside a weight of 1 in each state, visits with this residual show which are the busiest.
ROUGH = 0.05


class Nearby(NamedTuple):
    """What is known of a chain like the one at hand."""

    # Whether it forgets its start within a few steps.
    mixes: bool
    # About each state's share of the visits, and the equations that gave those.
    visits: Array | None = None
    system: LinearSystem | None = None


def long_run_of(
    rows: Rows, order: Array | None, times: Array | None, nearby: Nearby | None
) -> "LongRun | QuickRun":
    """With `times`, a visit to each state lasts that long."""
    is_large = rows.count > ALWAYS_FACTORISE_UP_TO and worth_compiling(rows.count, rows.source.nnz)
    if is_large and order is None and (nearby is None or nearby.mixes):
        # Transient states are quicker by substitution.
        is_recurrent = rows.recurrent_classes() >= 0
        chain = mixing.Packed(rows) if is_recurrent.mean() > 0.5 else None
        if chain and (shares := mixing.stationary(chain, is_recurrent)) is not None:
            return QuickRun(chain, shares, times)
    return LongRun(rows, order, times, nearby)


class QuickRun:
    """Gain, bias and limiting distribution of a chain that soon forgets its start."""

    nearby = Nearby(mixes=True)

    def __init__(self, chain: mixing.Packed, shares: Array, times: Array | None) -> None:
        self.chain, self.times = chain, np.ones(len(shares)) if times is None else times
        self.stationary = shares / inner(shares, self.times)

    def gain(self, costs: Array) -> Array:
        return np.full(len(costs), inner(self.stationary, costs))

    def values(self, costs: Array, guess: Array | None = None) -> tuple[Array, Array, Array]:
        gain, size = self.gain(costs), self.gain(np.abs(costs))
        excess, zero = costs - gain * self.times, np.zeros(len(costs))
        start = zero if guess is None else guess - self.gain(guess * self.times)
        if (bias := mixing.values(self.chain, 1.0, excess, start, 0.0)) is not None:
            bias -= self.gain(bias * self.times)
            residual, terms = value_residuals(*self.chain.arrays, 1.0, zero, excess, bias)
            if (np.abs(residual) <= LOCAL * (terms + size * self.times)).all():
                return bias, gain, size
        # Iteration is accurate only beside the largest entry.
        return self._anchored.values(costs)

    def limit(self, initial: Array, amounts: Iterable[Array], negligible: float) -> Array:
        return self.stationary.copy()

    @cached_property
    def _anchored(self) -> "LongRun":
        return LongRun(self.chain.chain, None, self.times, Nearby(False, self.stationary))


class LongRun:
    """Gain, bias and limiting distribution of a chain with any class structure.

    The chain is stopped on reaching one anchor state in each recurrent class, which makes its
    equations regular. The anchor is the class's busiest state: with a rare one, the time to
    reach it would swamp every digit.
    """

    def __init__(
        self,
        rows: Rows,
        order: Array | None,
        times: Array | None = None,
        nearby: Nearby | None = None,
    ) -> None:
        self.rows, self.order, self.classes = rows, order, rows.recurrent_classes()
        self.times = np.ones(rows.count) if times is None else times
        self.recurrent = np.flatnonzero(self.classes >= 0)
        self.resolved_to = np.inf
        if not (nearby and self._finds_anchors(nearby)):
            self._stop_at(busiest_states(rows.matrix, self.classes, order), None)
            # In one round from each anchor back to it.
            self.visits: Array = self.system.visits(self.start)

    @property
    def nearby(self) -> Nearby:
        return Nearby(False, self.visits, self.system)

    @cached_property
    def entering(self) -> sparse.csr_array:
        return sparse.csr_array(self.rows.matrix[:, self.anchors])

    def _stop_at(self, anchors: Array, earlier: LinearSystem | None) -> None:
        self.anchors, chain = anchors, self.rows.matrix
        self.start = np.zeros(self.rows.count)
        self.start[anchors] = 1
        stopped = chain.copy()
        stopped.data[self.start[chain.indices] > 0] = 0
        stopped.eliminate_zeros()
        self.system = LinearSystem(
            Rows(stopped), 1.0, ending=chain @ self.start, order=self.order, earlier=earlier
        )

    def _finds_anchors(self, nearby: Nearby) -> bool:
        """Among the busiest states of a chain nearby, which saves a solve where those iterate."""
        if nearby.visits is None or not (nearby.system is None or nearby.system.in_blocks):
            return False
        anchors = _most_visited(nearby.visits, self.classes)
        if not nearby.visits[anchors].all():
            return False
        self._stop_at(anchors, nearby.system)
        guess = np.zeros(self.rows.count)
        own_anchor = anchors[self.classes[self.recurrent]]
        guess[self.recurrent] = nearby.visits[self.recurrent] / nearby.visits[own_anchor]
        visits = self.system.iterated_visits(self.start, guess)
        if visits is None or not np.abs(visits).max() <= _BUSIER:
            return False
        self.visits = np.maximum(visits, 0)
        return True

    def gain(self, costs: Array) -> Array:
        self._resolve([costs])
        return self._long_run_mean(costs)

    def values(self, costs: Array, guess: Array | None = None) -> tuple[Array, Array, Array]:
        """The bias, the gain, and the gain of the absolute cost. `guess` is at the bias."""
        gain = self.gain(costs)
        size = np.abs(gain) if costs.min() >= 0 else self._long_run_mean(np.abs(costs))
        start = (
            guess - guess[self.anchors[0]] if guess is not None and len(self.anchors) == 1 else None
        )
        relative = self.system.solve(costs - gain * self.times, start)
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
    rows = Rows(chain if len(recurrent) == len(classes) else chain[recurrent][:, recurrent])
    inner_order = None if order is None else np.searchsorted(recurrent, order[classes[order] >= 0])
    visits = np.zeros(len(classes))
    visits[recurrent] = LinearSystem(rows, 1 - 1e-8, order=inner_order).visits(
        np.ones(rows.count), slack=ROUGH
    )
    return _most_visited(visits, classes)


def _most_visited(visits: Array, classes: Array) -> Array:
    """By class."""
    recurrent = np.flatnonzero(classes >= 0)
    if classes.max() == 0:
        return recurrent[[visits[recurrent].argmax()]]
    ranked = recurrent[np.lexsort((-visits[recurrent], classes[recurrent]))]
    return ranked[np.flatnonzero(np.diff(classes[ranked], prepend=-1))]
