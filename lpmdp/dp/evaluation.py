"""The exact value and occupation measure of one policy, under either criterion.

Inside the package a deterministic policy is an integer array that gives each state's pair, and a
randomised one is a float array that gives each pair's probability.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpmdp.mdp.model import MDP
from lpmdp.numerics.graph import entry_rows, recurrent_classes
from lpmdp.numerics.linear import LinearSystem
from lpmdp.numerics.precision import RAREST, negligible_for
from lpmdp.support.checks import Array


class Values(NamedTuple):
    values: Array  # the discounted total, or the bias
    gain: Array | None = None
    # The size of the gain's terms: the long-run mean of the absolute cost.
    gain_size: Array | None = None

    @property
    def objective(self) -> Array:
        """The objective from each starting state."""
        return self.values if self.gain is None else self.gain


def probabilities(mdp: MDP, policy: Array) -> Array:
    """Either kind of policy as a probability by pair."""
    if policy.dtype.kind == "f":
        return policy
    by_pair = np.zeros(mdp.n_pairs)
    by_pair[policy] = 1
    return by_pair


def in_proportion(mdp: MDP, visits: Array, elsewhere: Array) -> Array:
    """The policy that has these visits by pair, and is `elsewhere` in states that have none."""
    by_state = mdp._sum_by_state(visits)[mdp._pair_state]
    return np.divide(visits, by_state, out=elsewhere.copy(), where=by_state > 0)


class PolicyChain:
    """The Markov chain that a policy makes of an MDP."""

    def __init__(self, mdp: MDP, policy: Array, *, earlier: "PolicyChain | None" = None) -> None:
        self.mdp, self.policy = mdp, policy
        self._mixing = None
        if policy.dtype.kind == "f":
            used = np.flatnonzero(policy)
            where = mdp._pair_state[used], used.astype(np.int32)
            self._mixing = sparse.csr_array((policy[used], where), (mdp.n_states, mdp.n_pairs))
        self._equations: Any
        if mdp.discount is None:
            self._equations = _LongRun(self._select(mdp.transitions), mdp._sweep_order)
            return
        rows = policy if self._mixing is None else None
        matrix = mdp.transitions if self._mixing is None else self._mixing @ mdp.transitions
        self._equations = LinearSystem(
            matrix,
            mdp.discount,
            rows=rows,
            order=mdp._sweep_order,
            earlier=earlier and earlier._equations,
        )

    @property
    def classes(self) -> Array:
        """Under the average criterion: each state's recurrent class, or -1."""
        return self._equations.classes

    def values(self, costs: Array, guess: Array | None = None, slack: float = 0.0) -> Values:
        """The values of a cost by pair. `guess` and `slack` only save time."""
        if isinstance(self._equations, _LongRun):
            return self._equations.values(self._select(costs))
        return Values(self._equations.solve(self._select(costs), guess, slack))

    def occupation(
        self, initial: Array, amounts: Iterable[Array] | None = None, negligible: float = np.inf
    ) -> Array:
        """By pair: expected discounted visits, or the long-run share of steps.

        Rare states are resolved to a `negligible` number of visits, and as far as they matter to
        the totals of `amounts`. These are by pair, and by default the model's costs and measures.
        """
        if amounts is None:
            amounts = self.mdp.costs, *self.mdp.measures.values()
        taken = map(self._select, amounts)
        if isinstance(self._equations, _LongRun):
            by_state = self._equations.limit(initial, taken, negligible)
        else:
            by_state = self._equations.visits(initial)
            floor = partial(negligible_for, taken, by_state, negligible)
            by_state = self._equations.refined_visits(initial, by_state, floor)
        if self._mixing is not None:
            return by_state @ self._mixing
        by_pair = np.zeros(self.mdp.n_pairs)
        by_pair[self.policy] = by_state
        return by_pair

    def _select(self, by_pair: Array | sparse.csr_array) -> Array | sparse.csr_array:
        return by_pair[self.policy] if self._mixing is None else self._mixing @ by_pair


class _LongRun:
    """Gain, bias and limiting distribution of a chain with any class structure.

    The chain is stopped on reaching one anchor state in each recurrent class, which makes its
    equations regular. The anchor is the class's busiest state: with a rare one, the time to
    reach it would swamp every digit.
    """

    def __init__(self, chain: sparse.csr_array, order: Array | None) -> None:
        self.classes = recurrent_classes(chain)
        self.recurrent = np.flatnonzero(self.classes >= 0)
        self.anchors = busiest_states(chain, self.classes, order)
        is_anchor = np.isin(chain.indices, self.anchors)
        stopped = chain.copy()
        stopped.data[is_anchor] = 0
        stopped.eliminate_zeros()
        self.entering = sparse.csr_array(chain[:, self.anchors])
        ending = np.bincount(entry_rows(chain), chain.data * is_anchor, chain.shape[0])
        self.system = LinearSystem(stopped, 1.0, ending=ending, order=order)
        self.start = np.zeros(chain.shape[0])
        self.start[self.anchors] = 1
        # In one round from each anchor back to it.
        self.visits = self.system.visits(self.start)
        self.resolved_to = np.inf

    def values(self, costs: Array) -> Values:
        self._resolve([costs])
        gain = self._long_run_mean(costs)
        size = np.abs(gain) if costs.min() >= 0 else self._long_run_mean(np.abs(costs))
        relative = self.system.solve(costs - gain)
        # At an anchor it is the sum over a whole round, which is zero but for rounding.
        relative[self.anchors] = 0
        return Values(relative - self._long_run_mean(relative), gain, size)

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
            inside = (each[self.recurrent] for each in amounts)
            negligible = negligible_for(inside, self.visits[self.recurrent], most)
        if negligible < self.resolved_to:
            self.visits = self.system.refined_visits(self.start, self.visits, lambda: negligible)
            visits, self.resolved_to = self.visits[self.recurrent], negligible
            self.stationary = visits / self._sum_by_class(visits)[self.classes[self.recurrent]]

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
