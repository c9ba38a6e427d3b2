"""A finite MDP as the solvers see it: arrays by state-action pair."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError, unknown
from lpmdp.mdp import labels, pairs
from lpmdp.mdp.constraints import Expression, Summary
from lpmdp.numerics.graph import entry_rows
from lpmdp.support.checks import Array
from lpmdp.support.frozen import FrozenMapping, freeze

if TYPE_CHECKING:
    from lpmdp.mdp.criteria.interface import Criterion

Sense = Literal["min", "max"]

_LARGEST_COST = 1e120


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Arrays:
    """Pairs are sorted by state, then action: state s owns pairs offsets[s] to offsets[s + 1]."""

    states: pd.Index
    actions: pd.Index
    offsets: Array
    pair_action: Array
    # Amounts are per step, by pair. The transitions are pairs by states.
    costs: Array
    transitions: sparse.csr_array
    criterion: "Criterion"
    initial: Array
    sense: Sense = "min"
    measures: Mapping[str, Array] = field(default_factory=dict)
    # A rate divided by this is an amount per step. It is 1 in discrete time.
    step_rate: float = 1.0
    # The pairs with a move that a boundary rule changed.
    edge: Array | None = None
    # The (action, variable) of the threshold that summarises a policy, where there is one.
    threshold: tuple[Hashable, str] | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "measures", FrozenMapping(self.measures))
        object.__setattr__(self, "parameters", FrozenMapping(copy.deepcopy(self.parameters)))
        if not max(self.costs.max(), -self.costs.min()) < _LARGEST_COST:
            raise ModelError(
                f"A cost is over {_LARGEST_COST:g}, and sums would overflow. Use a larger unit."
            )
        matrix = self.transitions
        freeze(*vars(self).values(), matrix.data, matrix.indices, matrix.indptr)

    @property
    def n_states(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_pairs(self) -> int:
        return len(self.costs)

    @cached_property
    def pair_state(self) -> Array:
        return np.repeat(np.arange(self.n_states, dtype=np.int32), np.diff(self.offsets))

    @cached_property
    def flow(self) -> sparse.csr_array:
        """E - αP, pairs by states, where E marks each pair's own state.

        That entry is summed from what leaves: 1 - αp would lose a rare exit to rounding.
        """
        chain, factor, pair = self.transitions, self.criterion.factor, entry_rows(self.transitions)
        moves = np.where(chain.indices == self.pair_state[pair], 0, factor * chain.data)
        leaving = 1 - factor + np.bincount(pair, moves, self.n_pairs)
        away = sparse.csr_array((moves, chain.indices, chain.indptr), shape=chain.shape)
        return self.on_own_state(leaving) - away

    @property
    def sign(self) -> float:
        """Solvers minimise: this turns the user's sense into theirs, and back."""
        return 1.0 if self.sense == "min" else -1.0

    @property
    def unit(self) -> float:
        """What a cost of 1 adds to the objective for each unit of occupation."""
        return self.weight(self.criterion.objective)

    @property
    def minimised(self) -> Array:
        """The solvers' objective, by unit of occupation."""
        return self.costs if self.sign * self.unit == 1 else self.sign * self.unit * self.costs

    @property
    def steps(self) -> float:
        return self.criterion.steps

    @property
    def amounts(self) -> list[Array]:
        return [self.costs, *self.measures.values()]

    def weight(self, summary: Summary) -> float:
        return self.criterion.summaries(self.step_rate)[summary]

    def coefficients(self, expression: Expression) -> Array:
        """The vector whose product with the occupation is the expression, less its constant."""
        known, row = {"cost": self.costs, **self.measures}, np.zeros(self.n_pairs)
        for coefficient, summary, name in expression.terms:
            if name not in known:
                raise unknown("measure", name, known)
            if summary not in self.criterion.summaries(self.step_rate):
                raise ModelError(
                    f"{summary}({name}) is infinite under the {self.criterion.name} criterion: "
                    f"use {self.criterion.objective}({name})."
                )
            row += coefficient * self.weight(summary) * known[name]
        return row

    def starting_from(self, initial: object) -> "Arrays":
        if initial is None:
            return self
        return replace(self, initial=labels.distribution(self.states, initial))

    def on_own_state(self, by_pair: Array) -> sparse.csr_array:
        places = self.pair_state, np.arange(self.n_pairs + 1, dtype=np.int32)
        return sparse.csr_array((by_pair, *places), shape=self.transitions.shape)

    def first(self, wanted: Array) -> Array:
        """Each state's first pair among those wanted; every state must have one."""
        found = np.flatnonzero(wanted)
        return found[np.diff(self.pair_state[found], prepend=-1) > 0]

    def state_minimum(self, by_pair: Array) -> Array:
        return np.minimum.reduceat(by_pair, self.offsets[:-1])

    def best_pair(self, by_pair: Array) -> Array:
        return self.first(by_pair == self.state_minimum(by_pair)[self.pair_state])

    def sum_by_state(self, by_pair: Array) -> Array:
        return np.bincount(self.pair_state, by_pair, self.n_states)

    def by_state(self, values: Array | pd.Index | pd.Categorical | None, name: str) -> pd.Series:
        return pd.Series(values, index=self.states, name=name, copy=True)

    def by_state_and_action(self, by_pair: Array, missing: float) -> pd.DataFrame:
        table = np.full((self.n_states, len(self.actions)), missing)
        table[self.pair_state, self.pair_action] = by_pair
        return pd.DataFrame(table, index=self.states, columns=self.actions, copy=False)

    def actions_of(self, pairs: Array) -> pd.Index:
        return self.actions.take(self.pair_action[pairs])

    def describe_state(self, state: int | np.integer) -> str:
        return labels.describe_state(self.states.names, self.states[int(state)])

    def describe_pair(self, pair: int) -> str:
        return pairs.describe_pair(
            self.states, self.actions, self.pair_state[pair], self.pair_action[pair]
        )


@dataclass(frozen=True, eq=False)
class Hints:
    """What makes a solve quicker, and changes no answer."""

    # States in an order that puts most successors first.
    order: Array | None = None
    # A policy near the optimum, as each state's pair, or a way to one.
    start: Array | Callable[[Arrays], Array] | None = None
