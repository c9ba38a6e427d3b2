"""An MDP renumbered in sweep order, so that a sweep walks straight through memory."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.dp.evaluation import PolicyChain
from lpmdp.mdp.model import MDP
from lpmdp.numerics.linear import IN_ORDER
from lpmdp.support.checks import Array


def inverse(order: Array) -> Array:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def pairs_in_order(mdp: MDP, states: Array) -> tuple[Array, Array]:
    """The pairs of these states in turn, and where each state's start."""
    counts = np.diff(mdp._offsets).astype(np.int32)[states]
    offsets = np.concatenate([[0], np.cumsum(counts)])
    shift = (mdp._offsets[states] - offsets[:-1]).astype(np.int32)
    return np.repeat(shift, counts) + np.arange(mdp.n_pairs, dtype=np.int32), offsets


class Renumbered:
    """`mdp` is the new model; `states` and `pairs` give the original number of each of its own."""

    def __init__(self, original: MDP) -> None:
        assert original._sweep_order is not None
        self.original, self.states = original, original._sweep_order
        self.place = inverse(self.states)
        self.pairs, offsets = pairs_in_order(original, self.states)
        transitions = original.transitions[self.pairs]
        transitions.indices = self.place[transitions.indices]
        unused = np.broadcast_to(0.0, original.n_pairs)
        self.mdp = MDP(
            states=pd.RangeIndex(original.n_states),
            actions=original.actions,
            costs=unused,
            transitions=transitions,
            discount=original.discount,
            _offsets=offsets,
            _pair_action=unused,
            _initial=unused,
            _sweep_order=IN_ORDER,
        )

    def by_state(self, renumbered: Array) -> Array:
        return renumbered[self.place]

    def chain(self, renumbered: PolicyChain) -> PolicyChain:
        """The same policy in the original model, keeping what was worked out about it."""
        chain = copy.copy(renumbered)
        chain.mdp = self.original
        chain.policy = self.by_state(self.pairs[renumbered.policy]).astype(np.int64)
        chain._equations = _Translated(renumbered._equations, self.states, self.place)
        return chain


class _Translated:
    """A renumbered chain's equations, asked and answered in the original numbering."""

    def __init__(self, system: Any, states: Array, place: Array) -> None:
        self.system, self.states, self.place = system, states, place
        self.mixes = system.mixes

    def solve(self, right: Array, guess: Array | None = None, slack: float = 0.0) -> Array:
        start = None if guess is None else guess[self.states]
        return self.system.solve(right[self.states], start, slack)[self.place]

    def visits(self, weights: Array) -> Array:
        return self.system.visits(weights[self.states])[self.place]

    def refined_visits(self, weights: Array, visits: Array, negligible: Any) -> Array:
        ordered = weights[self.states], visits[self.states]
        return self.system.refined_visits(*ordered, negligible)[self.place]
