"""A policy's Markov chain, its values, and an optimum. Each criterion has its own kind of chain.

Costs are by pair, and are minimised. An infinite cost forbids its pair.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpmdp.errors import SolverError
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.policies import Deterministic, Policy
from lpmdp.support import progress
from lpmdp.support.checks import Array

MAX_ITERATIONS = 10_000
# Policy iteration changes an action only for a relative gain above this: less is rounding error.
NOISE = 1e-14


class Values(NamedTuple):
    # A total; or, beside a gain, the bias.
    values: Array
    gain: Array | None = None
    # The size of the gain's terms: the long-run mean of the absolute cost.
    gain_size: Array | None = None

    @property
    def objective(self) -> Array:
        """The objective from each starting state."""
        return self.values if self.gain is None else self.gain

    def scaled(self, sign: float, unit: float = 1.0) -> "Values":
        """With the sign; and with a bias that is a total again, where costs were in this unit."""
        if self.gain is None:
            return Values(self.values + 0.0 if sign > 0 else 0.0 - self.values)
        return Values(sign / unit * self.values + 0.0, sign * self.gain + 0.0, self.gain_size)


class Chain(ABC):
    def __init__(self, policy: Policy, hints: Hints) -> None:
        self.mdp, self.policy, self.hints = policy.mdp, policy, hints
        self._flowed: tuple[Values, tuple[Array, Array]] | None = None

    @abstractmethod
    def values(self, costs: Array, guess: Array | None = None, slack: float = 0.0) -> Values:
        """The values of a cost. `guess` and `slack` only save time."""

    @abstractmethod
    def visits(self, initial: Array, amounts: Iterable[Array], negligible: float) -> Array:
        """`occupation`, with it and the amounts by state."""

    @abstractmethod
    def reduced_costs(self, costs: Array, found: Values) -> Array:
        """By pair: the loss from taking it once. Infinite where no later step makes up for it."""

    @abstractmethod
    def terms(self, costs: Array, found: Values) -> Array:
        """By pair: the size of the terms in its reduced cost, which sets its rounding error."""

    def objective(self, costs: Array, slack: float = 0.0) -> Array:
        """From each starting state."""
        return self.values(costs, slack=slack).objective

    def outflow(self, found: Values) -> tuple[Array, Array]:
        """The model's, kept so that reduced costs and their terms take one pass between them."""
        if self._flowed is None or self._flowed[0] is not found:
            self._flowed = found, self.mdp.outflow(found.values)
        return self._flowed[1]

    def best_among(self, tied: Array, optimum: "Optimum") -> Array:
        """Those of the tied pairs that a finer comparison leaves."""
        return tied

    def following(self, pairs: Array) -> "Chain":
        """The chain of a deterministic policy nearby."""
        return chain_of(Deterministic(self.mdp, pairs), self.hints)

    def optimized(self, costs: Array, guess: Array | None = None) -> "Optimum":
        """An optimal policy, found from this one."""
        return self.mdp.criterion.optimize(self.mdp, costs, self.hints, self, guess)

    def occupation(
        self, initial: Array, amounts: Iterable[Array] | None = None, negligible: float = np.inf
    ) -> Array:
        """By pair: expected discounted visits, or the long-run share of steps.

        Rare states are resolved to a `negligible` number of visits, and as far as they matter to
        the totals of `amounts`. These are by pair, and by default the model's costs and measures.
        """
        taken = map(self.policy.select, self.mdp.amounts if amounts is None else amounts)
        return self.policy.spread(self.visits(initial, taken, negligible))


def chain_of(policy: Policy, hints: Hints) -> Chain:
    return policy.mdp.criterion.chain(policy, hints)


@dataclass(frozen=True)
class Optimum:
    """A deterministic policy that is optimal in every state for these costs."""

    chain: Chain
    found: Values
    costs: Array

    @property
    def pairs(self) -> Array:
        return self.chain.policy.pairs

    @cached_property
    def reduced_costs(self) -> Array:
        return self.chain.reduced_costs(self.costs, self.found)

    @cached_property
    def terms(self) -> Array:
        return self.chain.terms(self.costs, self.found)

    def tied_pairs(self, tolerance: float | None = None) -> Array:
        """The pairs that are as good as the policy's own, to a relative tolerance."""
        reduced, tolerance = self.reduced_costs, tolerance or tie_tolerance(self.chain.mdp)
        tied = (reduced <= tolerance * self.terms) & (reduced < np.inf)
        tied[self.pairs] = True
        return tied


def tie_tolerance(mdp: Arrays) -> float:
    """Actions this close, relative to the values, are tied. Taking either costs under 1e-9."""
    return float(np.clip(1e-9 / mdp.steps, NOISE, 1e-11))


def improvements(mdp: Arrays) -> Iterator[int]:
    """Counts the steps of policy iteration, and raises when they have been too many."""
    for iteration in range(MAX_ITERATIONS):
        progress.report(f"policy iteration {iteration + 1}, {mdp.n_states:,} states")
        yield iteration
    raise SolverError(
        f"Policy iteration did not converge in {MAX_ITERATIONS:,} steps. "
        'Try method="highs" with warm_start=False.'
    )
