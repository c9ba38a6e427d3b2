"""All that the solvers know of a criterion.

Its LP is: minimise c·u subject to B'u = b and u ≥ 0, where u starts with the occupation measure z.
The primal form is the LP dual of that.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import Chain, Optimum, Values
from lpmdp.mdp.constraints import Summary
from lpmdp.mdp.policies import Policy
from lpmdp.numerics.program import Basis
from lpmdp.support.checks import Array


class Criterion(ABC):
    name: ClassVar[str]
    # Which summary of the cost is the objective.
    objective: ClassVar[Summary]
    # How much of the initial distribution flows into each state's balance.
    inflow: ClassVar[float] = 1.0
    # The factor per step, as the user gave it.
    discount: float | None = None
    # The number of periods, where each repeats the stated arrays.
    horizon: int | None = None
    must_end: bool = False
    # Why it has only one of the two summaries, if so.
    lacks_summary: ClassVar[str] = "does not exist under this criterion"

    @classmethod
    @abstractmethod
    def of(cls, discount: float | None) -> Self:
        """From a builder's arguments, which it checks."""

    @property
    @abstractmethod
    def steps(self) -> float:
        """The discounted number of steps, or a nominal one where that depends on the policy."""

    @abstractmethod
    def summaries(self, step_rate: float) -> dict[Summary, float]:
        """What `average` and `total` mean, where they exist: a factor on the sum of z × amount."""

    def equations(self, mdp: Arrays) -> "Flow":
        """The LP's rows."""
        return Flow(mdp)

    @abstractmethod
    def chain(self, policy: Policy, hints: Hints) -> Chain:
        """The policy's evaluation."""

    @abstractmethod
    def optimize(
        self, mdp: Arrays, costs: Array, hints: Hints, start: Chain | None, guess: Array | None
    ) -> Optimum:
        """An optimal policy by dynamic programming, from `start` and a `guess` at its values."""

    @abstractmethod
    def shortfall(self, optimum: Optimum, terms: Array) -> float:
        """For the certificate: at most how far the true optimum lies below these values.

        It must hold for any values. `terms` is the size of each cost's terms.
        """

    def error_bound(self, optimum: Optimum, terms: Array) -> float:
        """At most how far the optimum, and what the policy costs, lie from these values."""
        # What the policy costs at most is the least that it gains with every sign turned round.
        own = np.full(len(terms), np.inf)
        own[optimum.pairs] = -optimum.costs[optimum.pairs]
        above = self.shortfall(Optimum(optimum.chain, optimum.found.scaled(-1), own), terms)
        return max(self.shortfall(optimum, terms), above, 0.0)

    @property
    def factor(self) -> float:
        """What a step's delay multiplies an amount by."""
        return 1.0 if self.discount is None else self.discount

    @property
    def periods(self) -> int | None:
        """The number of periods, alike or not."""
        return self.horizon

    @property
    def most_steps(self) -> float:
        return self.steps

    def prepared(self, mdp: Arrays) -> Arrays:
        """The model that the solvers see, whose `stated` is this one."""
        return mdp


class Block(NamedTuple):
    """A group of variables of one Pyomo form, which is a group of rows of the other."""

    in_dual: str
    in_primal: str
    # Otherwise it has one member.
    is_indexed: bool = True


class Flow:
    """The equations B'u = b. The last block of them takes the state weights."""

    # The blocks of u, each by pair, and of the equations, each by state.
    variables: tuple[Block, ...] = (Block("z", "bellman"),)
    equations: tuple[Block, ...] = (Block("balance", "J"),)
    # Whether an optimum can need a draw between policies at the start.
    may_mix = False

    def __init__(self, mdp: Arrays) -> None:
        self.mdp, self.n_variables = mdp, mdp.n_pairs * len(self.variables)
        self.is_extended = len(self.variables) > 1
        self.sizes = [mdp.n_states if block.is_indexed else 1 for block in self.equations]
        # The duals of these equations are the objective from each state.
        self.weighted = slice(sum(self.sizes[:-1]), sum(self.sizes))

    @property
    def matrix(self) -> sparse.csr_array:
        """B, with a row for each variable."""
        return self.mdp.flow

    def basis(self, pairs: Array, hints: Hints) -> Basis:
        """The basis of a deterministic policy."""
        columns = np.zeros(self.n_variables, dtype=bool)
        columns[pairs] = True
        return Basis(columns, np.zeros(sum(self.sizes), dtype=bool))

    def duals(self, found: Values) -> Array:
        """The equations' duals, from optimal values. Not asked of an extended LP."""
        return found.values

    def has_one_class(self, allowed: Array) -> bool:
        """Whether these pairs leave no choice between classes of states to settle in."""
        return True

    def ways_in(
        self, values: Array, allowed: Array, best: Policy, hints: Hints
    ) -> Iterator[Policy]:
        """Policies to try in the states where a solution of the LP has no occupation."""
        yield best

    def right_side(self, weights: Array) -> Array:
        last = weights if self.equations[-1].is_indexed else [1.0]
        return np.concatenate([np.zeros(self.weighted.start), last])

    def padded(self, by_pair: Array) -> Array:
        """A vector by pair as one by variable: those beyond z cost nothing."""
        return np.pad(by_pair, (0, self.n_variables - len(by_pair)))
