"""What a policy costs and where it spends its time, for value iteration and the cross-check."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lpmdp.dp.iterated.sums import Moves, Sums
from lpmdp.errors import ModelError
from lpmdp.mdp.arrays import Arrays
from lpmdp.support.checks import Array


class Process:
    """An MDP's dynamics, as plain arrays."""

    def __init__(self, mdp: Arrays) -> None:
        self.first, self.initial = mdp.offsets[:-1], mdp.initial
        self.owner = np.repeat(np.arange(mdp.n_states), np.diff(mdp.offsets))
        # It states each criterion anew, so that it shares no mistake with the other solvers.
        name, factor = mdp.criterion.name, mdp.criterion.factor
        if name not in ("discounted", "average", "total", "finite-horizon"):
            raise ModelError(f"Value iteration does not cover the {name} criterion.")
        self.is_average, self.is_total = name == "average", name == "total"
        self.horizon = mdp.criterion.horizon
        # At most the discounted number of steps; for a total, a nominal number.
        if periods := mdp.criterion.periods:
            self.steps = float(np.sum(factor ** np.arange(periods)))
        else:
            self.steps = 1.0 if self.is_average else 1e3 if self.is_total else 1 / (1 - factor)
        factors = np.full(mdp.n_pairs, factor) if mdp.discounts is None else mdp.discounts
        self.times = np.ones(mdp.n_pairs) if mdp.durations is None else mdp.durations
        self.transitions = sparse.csr_array(sparse.diags_array(factors) @ mdp.transitions)
        self.ending = 1 - factors + (0 if mdp.ending is None else factors * mdp.ending)
        away = self.transitions.copy()
        away.data[away.indices == np.repeat(self.owner, np.diff(away.indptr))] = 0
        away.eliminate_zeros()
        self.moves = Moves(away, self.owner, self.ending)

    def least(self, by_pair: Array) -> Array:
        least = np.full(len(self.first), np.inf)
        np.minimum.at(least, self.owner, by_pair)
        return least

    def total(self, by_pair: Array) -> Array:
        return np.bincount(self.owner, by_pair)

    def earliest(self, wanted: Array) -> Array:
        """Each state's first pair among those wanted; every state must have one."""
        pairs = np.flatnonzero(wanted)
        return pairs[np.diff(self.owner[pairs], prepend=-1) > 0]

    def best(self, by_pair: Array) -> Array:
        return self.earliest(by_pair == self.least(by_pair)[self.owner])

    def certain(self, pairs: Array) -> Array:
        """The policy that takes these pairs, as a probability by pair."""
        return np.bincount(pairs, minlength=len(self.owner)).astype(float)


@dataclass(frozen=True)
class Worth:
    """`objective` is J or the gain. `parts` add up to J or the bias, beyond a float's digits."""

    objective: Array
    parts: tuple[Array, ...]

    @property
    def values(self) -> Array:
        return np.sum(self.parts, axis=0)


class Chain:
    """The Markov chain of a policy, which is a probability by pair.

    Under the average criterion it ends at one anchor state in each recurrent class.
    """

    def __init__(self, process: Process, policy: Array) -> None:
        self.process, self.policy = process, policy
        used, states = np.flatnonzero(policy), np.arange(len(process.first))
        self.mixing = sparse.csr_array(
            (policy[used], (process.owner[used], used)), (len(states), len(policy))
        )
        moves = Moves(self.mixing @ process.moves.chances, states, self.mixing @ process.ending)
        if not process.is_average:
            self.sums = Sums(moves)
            return
        self.times = self.mixing @ process.times
        self.recurrent, self.classes = recurrent_states(moves)
        self.anchors = self._busiest(moves)
        is_anchor = 1.0 * np.isin(states, self.anchors)
        self.sums = Sums(
            Moves(sparse.diags_array(1 - is_anchor) @ moves.chances, states, is_anchor)
        )
        per_cycle = self.sums.visits(is_anchor @ moves.chances)
        per_cycle[self.anchors] = 1
        visits = per_cycle[self.recurrent]
        lengths = np.bincount(self.classes, visits * self.times[self.recurrent])
        self.stationary = visits / lengths[self.classes]

    def worth(self, by_pair: Array) -> Worth:
        costs = self.mixing @ by_pair
        if not self.process.is_average:
            parts = self.sums.totals(costs)
            return Worth(parts[0], parts)
        gain = self.long_run(costs)[0]
        relative = self._until_anchored(costs - gain * self.times)
        return Worth(gain, relative + self.long_run(-relative[0] * self.times))

    def objective(self, by_pair: Array) -> Array:
        """J or the gain."""
        total = self.long_run if self.process.is_average else self.sums.totals
        return total(self.mixing @ by_pair)[0]

    def sizes(self, by_pair: Array) -> Worth:
        """`worth` with every term counted positive: what its errors are measured against."""
        objective = np.abs(self.objective(np.abs(by_pair)))
        if not self.process.is_average:
            return Worth(objective, (objective,))
        step = self.mixing @ np.abs(by_pair) + objective * self.times
        relative = np.maximum(self._until_anchored(step)[0], step)
        return Worth(objective, (relative, self.long_run(relative * self.times)[0]))

    @cached_property
    def occupation(self) -> Array:
        """By pair: expected discounted visits, or the long-run share of steps."""
        if not self.process.is_average:
            return self.sums.visits(self.process.initial) @ self.mixing
        reached, shares = np.ones(1), np.zeros(len(self.process.first))
        if len(self.anchors) > 1:
            reached = self.sums.visits(self.process.initial)[self.anchors]
        shares[self.recurrent] = self.stationary * reached[self.classes]
        return shares @ self.mixing

    def long_run(self, by_state: Array) -> tuple[Array, ...]:
        """The long-run mean from each state, in parts."""
        by_class = np.bincount(self.classes, self.stationary * by_state[self.recurrent])
        if np.ptp(by_class) == 0:
            return (np.full(len(by_state), by_class[0]),)
        high, low = self.sums.totals(np.bincount(self.anchors, by_class, len(by_state)))
        high[self.recurrent], low[self.recurrent] = by_class[self.classes], 0
        return high, low

    def _until_anchored(self, by_state: Array) -> tuple[Array, ...]:
        amounts = by_state.copy()
        amounts[self.anchors] = 0
        return self.sums.totals(amounts)

    def _busiest(self, moves: Moves) -> Array:
        """Each class's most visited state: the time to reach a rare one would swamp all digits."""
        visits = np.ones(len(self.recurrent))
        if len(visits) > self.classes.max() + 1:
            inner = Moves(
                moves.chances[self.recurrent][:, self.recurrent], np.arange(len(visits)), 0
            )
            # Factors cost the same for any horizon, but Krylov steps stall on a long one.
            horizon = 1e8 if inner.is_narrow else 1e2
            ending = np.where(inner.leaving > 0, inner.leaving / horizon, 1)
            visits = Sums(Moves(inner.chances, inner.owner, ending)).rough_visits(visits)
        ranked = np.lexsort((-visits, self.classes))
        return self.recurrent[ranked[np.diff(self.classes[ranked], prepend=-1) > 0]]


def recurrent_states(moves: Moves) -> tuple[Array, Array]:
    """The recurrent states, and the class of each, from 0."""
    from scipy.sparse.csgraph import connected_components

    component = connected_components(moves.chances, connection="strong")[1]
    left, entered = component[moves.sources], component[moves.targets]
    passing = np.append(left[left != entered], component[np.flatnonzero(moves.ending)])
    states = np.flatnonzero(~np.isin(component, passing))
    return states, np.unique(component[states], return_inverse=True)[1]
