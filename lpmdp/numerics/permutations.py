"""Renumbering states, so that a sweep walks straight through memory."""

from collections.abc import Callable

import numpy as np

from lpmdp.numerics.linear import LinearSystem
from lpmdp.support.checks import Array


def inverse(order: Array) -> Array:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def groups_in_order(offsets: Array, order: Array) -> tuple[Array, Array]:
    """The members of consecutive groups, with the groups in this order; and their new offsets."""
    counts = np.diff(offsets).astype(np.int32)[order]
    starts = np.concatenate([[0], np.cumsum(counts)])
    shift = (offsets[order] - starts[:-1]).astype(np.int32)
    return np.repeat(shift, counts) + np.arange(offsets[-1], dtype=np.int32), starts


class Permuted:
    """A renumbered chain's equations, asked and answered in the original numbering."""

    def __init__(self, system: LinearSystem, states: Array, place: Array) -> None:
        self.system, self.states, self.place = system, states, place

    def solve(self, right: Array, guess: Array | None = None, slack: float = 0.0) -> Array:
        start = None if guess is None else guess[self.states]
        return self.system.solve(right[self.states], start, slack)[self.place]

    def visits(self, weights: Array) -> Array:
        return self.system.visits(weights[self.states])[self.place]

    def refined_visits(self, weights: Array, visits: Array, floor: Callable[[], float]) -> Array:
        ordered = weights[self.states], visits[self.states]
        return self.system.refined_visits(*ordered, floor)[self.place]
