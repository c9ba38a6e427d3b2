"""A finite Markov decision process, stored by state-action pair."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError, unknown
from lpmdp.mdp import labels, pairs
from lpmdp.mdp.constraints import Expression
from lpmdp.mdp.formulas import evaluate_formula
from lpmdp.support import checks
from lpmdp.support.checks import Array
from lpmdp.support.frozen import FrozenMapping, freeze

MeasureDefinition = str | Callable[..., float] | Sequence[float] | Array

_LARGEST_COST = 1e120


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MDP:
    """A sparse, immutable MDP. Make one with `from_pairs` or another builder, not by this call.

    Attributes:
        states: the state labels; a MultiIndex where a state has several variables.
        actions: every action label. Ties go to the earliest.
        costs: the cost of one step, by pair (the reward where `sense` is "max").
        transitions: a CSR array of probabilities, pairs by states.
        discount: the factor per step, or None under the average criterion.
        measures: the amount of each measure in one step, by pair.
        parameters: what the model was built from, for the record.
    """

    states: pd.Index
    actions: pd.Index
    costs: Array
    transitions: sparse.csr_array
    discount: float | None
    sense: str = "min"
    measures: Mapping[str, Array] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)

    # Pairs are sorted by state, then action; state s owns pairs _offsets[s] to _offsets[s + 1].
    _offsets: Array
    _pair_action: Array
    _initial: Array
    # A rate divided by this is an amount per step. It is 1 in discrete time.
    _step_rate: float = 1.0
    # The pairs with a move that a boundary rule changed.
    _edge: Array | None = None
    # States in an order that puts most successors first. It only affects speed.
    _sweep_order: Array | None = None
    # A policy near the optimum, as each state's pair, or a way to one. It only affects speed.
    _proposal: Array | Callable[[MDP], Array] | None = None
    # The (action, variable) of the threshold that summarises a policy, where there is one.
    _threshold: tuple[Hashable, str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "measures", FrozenMapping(self.measures))
        object.__setattr__(self, "parameters", FrozenMapping(copy.deepcopy(self.parameters)))
        if not max(self.costs.max(), -self.costs.min()) < _LARGEST_COST:
            raise ModelError(
                f"A cost is over {_LARGEST_COST:g}, and sums would overflow. Use a larger unit."
            )
        matrix = self.transitions
        freeze(*vars(self).values(), matrix.data, matrix.indices, matrix.indptr)

    @classmethod
    def from_pairs(
        cls,
        states: Any,
        actions: Any,
        costs: Any,
        transitions: Any,
        *,
        discount: float | None = None,
        criterion: str = "discounted",
        sense: str = "min",
        measures: Mapping[str, Any] | None = None,
        initial: Any = None,
        state_labels: Any = None,
    ) -> MDP:
        """An MDP in which entry k of each argument, and row k of `transitions`, is one pair.

        Args:
            states: the state of each pair, in 0..S-1 and in any order.
            actions: the action label of each pair.
            costs: the cost of each pair, or its reward where `sense="max"`.
            transitions: probabilities, pairs by states; dense or SciPy sparse.
            discount: the factor per step, in [0, 1).
            criterion: "discounted", or "average" for the long-run cost per step.
            measures: further amounts by pair, which constraints can bound.
            initial: a state, a probability for each, or a mapping of the two. Default: uniform.
            state_labels: names for the states: a list, or a pandas Index or MultiIndex.
        """
        factor = pairs.checked_discount(discount, criterion)
        checks.choice("sense", sense, ("min", "max"))
        table = pairs.sorted_pairs(states, actions, transitions, state_labels)
        count = len(table.states)
        return cls(
            states=table.states,
            actions=table.actions,
            costs=table.column("cost", costs),
            transitions=table.transitions,
            discount=factor,
            sense=sense,
            measures={
                _measure_name(name): table.column(f"measure {name!r}", amounts)
                for name, amounts in (measures or {}).items()
            },
            _offsets=table.offsets,
            _pair_action=table.pair_action,
            _initial=np.full(count, 1 / count)
            if initial is None
            else labels.distribution(table.states, initial),
        )

    @property
    def n_states(self) -> int:
        return len(self._offsets) - 1

    @property
    def n_pairs(self) -> int:
        return len(self.costs)

    @property
    def criterion(self) -> str:
        return "average" if self.discount is None else "discounted"

    @property
    def initial(self) -> pd.Series:
        """The initial distribution."""
        return self._by_state(self._initial, "initial")

    @property
    def pairs(self) -> pd.DataFrame:
        """The state variables and the action of every pair, in the order of `costs`."""
        table = self.states.take(self._pair_state).to_frame(index=False)
        table["action"] = self.actions.to_flat_index().take(self._pair_action)
        return table

    def with_measure(self, name: str, definition: MeasureDefinition) -> MDP:
        """A copy with one more measure.

        `definition` is a formula such as `"x > 5"`, a function of `(state)` or
        `(state, action)`, or a value for each row of `pairs`. In continuous time it is a rate
        per unit time.
        """
        if _measure_name(name) in self.measures:
            raise ModelError(f"The model already has a measure {name!r}: choose another name.")
        amounts = self._by_definition(name, definition) / self._step_rate
        return replace(self, measures={**self.measures, name: amounts})

    def _by_definition(self, name: str, definition: MeasureDefinition) -> Array:
        """A measure's values by pair, kept boolean where it is a condition."""
        values: Any = definition
        if isinstance(definition, str):
            columns = {key: column.to_numpy() for key, column in self.pairs.items()}
            values = np.broadcast_to(evaluate_formula(definition, columns), self.n_pairs)
        elif callable(definition):
            function = labels.with_action(definition)
            states, actions = labels.state_objects(self.states), self.actions.tolist()
            where = zip(self._pair_state.tolist(), self._pair_action.tolist(), strict=True)
            values = [function(states[state], actions[action]) for state, action in where]
        amounts = pairs.pair_column(f"measure {name!r}", values, self.n_pairs, self._describe_pair)
        return amounts.astype(bool) if np.asarray(values).dtype == bool else amounts

    def _starting_from(self, initial: Any) -> MDP:
        if initial is None:
            return self
        return replace(self, _initial=labels.distribution(self.states, initial))

    @cached_property
    def _pair_state(self) -> Array:
        return np.repeat(np.arange(self.n_states, dtype=np.int32), np.diff(self._offsets))

    @cached_property
    def _flow(self) -> sparse.csr_array:
        """E - αP, pairs by states, where E marks each pair's own state.

        That entry is summed from what leaves: 1 - αp would lose a rare exit to rounding.
        """
        chain, discount = self.transitions, 1.0 if self.discount is None else self.discount
        pair = np.repeat(np.arange(self.n_pairs, dtype=np.int32), np.diff(chain.indptr))
        moves = np.where(chain.indices == self._pair_state[pair], 0, discount * chain.data)
        leaving = 1 - discount + np.bincount(pair, moves, self.n_pairs)
        away = sparse.csr_array((moves, chain.indices, chain.indptr), shape=chain.shape)
        return self._on_own_state(leaving) - away

    def _on_own_state(self, by_pair: Array) -> sparse.csr_array:
        places = self._pair_state, np.arange(self.n_pairs + 1, dtype=np.int32)
        return sparse.csr_array((by_pair, *places), shape=self.transitions.shape)

    @property
    def _sign(self) -> float:
        """Solvers minimise: this turns the user's sense into theirs, and back."""
        return 1.0 if self.sense == "min" else -1.0

    @property
    def _minimised(self) -> Array:
        """The objective by unit of occupation, which is per unit time under average cost."""
        factor = self._sign * (self._step_rate if self.discount is None else 1.0)
        return self.costs if factor == 1 else factor * self.costs

    @property
    def _steps(self) -> float:
        """The sum of every occupation measure."""
        return 1.0 if self.discount is None else 1 / (1 - self.discount)

    @property
    def _noise_scale(self) -> float:
        """The occupation that noise is measured against. A single visit always counts."""
        return min(self._steps, 1e3)

    def _coefficients(self, expression: Expression) -> Array:
        """The vector whose product with the occupation is the expression, less its constant."""
        known = {"cost": self.costs, **self.measures}
        row = np.zeros(self.n_pairs)
        for coefficient, kind, name in expression.terms:
            if name not in known:
                raise unknown("measure", name, known)
            if kind == "average":
                coefficient *= self._step_rate / self._steps
            elif self.discount is None:
                raise ModelError(
                    f"total({name}) is infinite under the average criterion: use average({name})."
                )
            row += coefficient * known[name]
        return row

    def _first(self, wanted: Array) -> Array:
        """Each state's first pair among those wanted; every state must have one."""
        found = np.flatnonzero(wanted)
        return found[np.diff(self._pair_state[found], prepend=-1) > 0]

    def _sum_by_state(self, by_pair: Array) -> Array:
        return np.bincount(self._pair_state, by_pair, self.n_states)

    def _by_state(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, index=self.states, name=name, copy=True)

    def _by_state_and_action(self, by_pair: Array, missing: float) -> pd.DataFrame:
        table = np.full((self.n_states, len(self.actions)), missing)
        table[self._pair_state, self._pair_action] = by_pair
        return pd.DataFrame(table, index=self.states, columns=self.actions, copy=False)

    def _describe_state(self, state: int | np.integer) -> str:
        return labels.describe_state(self.states.names, self.states[state])

    def _describe_pair(self, pair: int) -> str:
        return pairs.describe_pair(
            self.states, self.actions, self._pair_state[pair], self._pair_action[pair]
        )

    def __repr__(self) -> str:
        criterion = "average" if self.discount is None else f"discount {self.discount:.9g}"
        return (
            f"<MDP: {self.n_states:,} states ({', '.join(self.states.names)}), "
            f"{self.n_pairs:,} pairs, {criterion}, {self.sense}; "
            f"measures: {', '.join(self.measures) or 'none'}>"
        )


def require_mdp(model: Any) -> MDP:
    if not isinstance(model, MDP):
        hint = " Call its to_mdp() first." if hasattr(model, "to_mdp") else ""
        raise ModelError(f"Expected an MDP, not a {type(model).__name__}.{hint}")
    return model


def _measure_name(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise ModelError(f"A measure's name must be text, not {name!r}.")
    return name
