"""`MDP`: the user's handle on a model's arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp import criteria, labels, pairs
from lpmdp.mdp.arrays import Arrays, Hints, Sense
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.mdp.formulas import evaluate_formula
from lpmdp.support import checks
from lpmdp.support.checks import Array

MeasureDefinition = str | Callable[..., float] | Sequence[float] | Array

_SHOWN = ("states", "actions", "costs", "transitions", "sense", "measures", "parameters")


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
    sense: Sense
    measures: Mapping[str, Array]
    parameters: Mapping[str, Any]

    _arrays: Arrays
    _hints: Hints

    def __post_init__(self) -> None:
        # After `dataclasses.replace`, the arrays must follow what is shown.
        arrays, shown = self._arrays, vars(self)
        changes = {name: shown[name] for name in _SHOWN if shown[name] is not vars(arrays)[name]}
        if self.discount != arrays.criterion.discount:
            changes["criterion"] = criteria.with_discount(self.discount)
        if changes:
            shown |= vars(handle(replace(arrays, **changes), self._hints))

    @classmethod
    def from_pairs(
        cls,
        states: ArrayLike,
        actions: Iterable[Hashable],
        costs: ArrayLike,
        transitions: ArrayLike | sparse.sparray | sparse.spmatrix,
        *,
        discount: float | None = None,
        criterion: str = "discounted",
        sense: Sense = "min",
        measures: Mapping[str, ArrayLike] | None = None,
        initial: object = None,
        state_labels: Iterable[Hashable] | None = None,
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
        chosen = criteria.chosen(criterion, discount)
        table = pairs.sorted_pairs(states, actions, transitions, state_labels)
        arrays = checked_arrays(table, costs, measures or {}, chosen, sense)
        return handle(arrays.starting_from(initial), Hints())

    @property
    def n_states(self) -> int:
        return len(self.states)

    @property
    def n_pairs(self) -> int:
        return len(self.costs)

    @property
    def criterion(self) -> str:
        return self._arrays.criterion.name

    @property
    def initial(self) -> pd.Series:
        """The initial distribution."""
        return self._arrays.by_state(self._arrays.initial, "initial")

    @property
    def pairs(self) -> pd.DataFrame:
        """The state variables and the action of every pair, in the order of `costs`."""
        return _pair_table(self._arrays)

    def with_measure(self, name: str, definition: MeasureDefinition) -> MDP:
        """A copy with one more measure.

        `definition` is a formula such as `"x > 5"`, a function of `(state)` or
        `(state, action)`, or a value for each row of `pairs`. In continuous time it is a rate
        per unit time.
        """
        return handle(with_measure(self._arrays, name, definition)[0], self._hints)

    def __repr__(self) -> str:
        criterion = self.criterion if self.discount is None else f"discount {self.discount:.9g}"
        return (
            f"<MDP: {self.n_states:,} states ({', '.join(labels.variables(self.states))}), "
            f"{self.n_pairs:,} pairs, {criterion}, {self.sense}; "
            f"measures: {', '.join(self.measures) or 'none'}>"
        )


def checked_arrays(
    table: pairs.SortedPairs,
    costs: ArrayLike,
    measures: Mapping[str, ArrayLike],
    criterion: Criterion,
    sense: Sense,
) -> Arrays:
    return Arrays(
        states=table.states,
        actions=table.actions,
        offsets=table.offsets,
        pair_action=table.pair_action,
        costs=table.column("cost", costs),
        transitions=table.transitions,
        criterion=criterion,
        initial=np.full(len(table.states), 1 / len(table.states)),
        sense=checks.choice("sense", sense, ("min", "max")),
        measures={
            _measure_name(name): table.column(f"measure {name!r}", amounts)
            for name, amounts in measures.items()
        },
    )


def handle(arrays: Arrays, hints: Hints) -> MDP:
    shown = {name: getattr(arrays, name) for name in _SHOWN}
    return MDP(**shown, discount=arrays.criterion.discount, _arrays=arrays, _hints=hints)


def opened(model: object, initial: object = None) -> tuple[Arrays, Hints]:
    """What a user's MDP holds, with another initial distribution if one is given."""
    if not isinstance(model, MDP):
        hint = " Call its to_mdp() first." if hasattr(model, "to_mdp") else ""
        raise ModelError(f"Expected an MDP, not a {type(model).__name__}.{hint}")
    return model._arrays.starting_from(initial), model._hints  # noqa: SLF001


def with_measure(mdp: Arrays, name: str, definition: MeasureDefinition) -> tuple[Arrays, bool]:
    """The model with one more measure, and whether that is a true-or-false condition."""
    if _measure_name(name) in mdp.measures:
        raise ModelError(f"The model already has a measure {name!r}: choose another name.")
    values: Any = definition
    if isinstance(definition, str):
        columns = {str(key): column.to_numpy() for key, column in _pair_table(mdp).items()}
        values = np.broadcast_to(evaluate_formula(definition, columns), mdp.n_pairs)
    elif callable(definition):
        function = labels.with_action(definition)
        states, actions = labels.state_objects(mdp.states), mdp.actions.tolist()
        where = zip(mdp.pair_state.tolist(), mdp.pair_action.tolist(), strict=True)
        values = [function(states[state], actions[action]) for state, action in where]
    amounts = pairs.pair_column(f"measure {name!r}", values, mdp.n_pairs, mdp.describe_pair)
    measures = {**mdp.measures, name: amounts / mdp.step_rate}
    return replace(mdp, measures=measures), np.asarray(values).dtype == bool


def _pair_table(mdp: Arrays) -> pd.DataFrame:
    table = mdp.states.take(mdp.pair_state).to_frame(index=False)
    table["action"] = mdp.actions.to_flat_index().take(mdp.pair_action)
    return table


def _measure_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise ModelError(f"A measure's name must be text, not {name!r}.")
    return name
