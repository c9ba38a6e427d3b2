"""From a model that Storm has built to arrays, with no loop over its transitions."""

import tarfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import stormpy
from stormpy.developer import storage

from lpmdp.errors import ModelError, unknown
from lpmdp.modelling.storm.parts import Explicit, Query
from lpmdp.modelling.storm.queries import sides
from lpmdp.support.checks import Array

UNLABELLED = "tau"


def extracted(
    model: Any, formula: Any, query: Query, hidden: Collection[str], folder: Path
) -> Explicit:
    """`hidden` names the variables that are no part of a state. `folder` takes a scratch file."""
    offsets, transitions = _matrix(model, folder)
    structures = dict(sorted(model.reward_models.items()))
    costs = np.full(model.nr_choices, float(query.kind == "reach"))
    if query.reward is not None:
        chosen = structures.pop(_reward_name(query, list(structures)))
        costs = _by_choice(model, chosen, offsets, query.accumulated)
    marks = [_satisfying(model, side) for side in sides(formula.subformula)]
    actions, action_names = _actions(model)
    return Explicit(
        query=query,
        offsets=offsets,
        transitions=transitions,
        actions=actions,
        action_names=action_names,
        costs=costs,
        measures={
            name: _by_choice(model, structure, offsets, ("steps", "exit"))
            for name, structure in structures.items()
        },
        variables=_variables(model, hidden),
        initial=_marks(model.initial_states_as_bitvector),
        safe=marks[0] if len(marks) == 2 else np.ones(model.nr_states, dtype=bool),
        goal=marks[-1] if marks else np.zeros(model.nr_states, dtype=bool),
    )


def _matrix(model: Any, folder: Path) -> tuple[Array, tuple[Array, Array, Array]]:
    """stormpy gives a matrix only entry by entry, but its UMB archive holds the raw arrays."""
    options = storage.UmbExportOptions()
    options.compression = storage.CompressionMode.NO_COMPRESSION
    options.value_type = storage.UmbExportValueType.DOUBLE
    options.allow_choice_labeling_as_actions = options.allow_choice_origins_as_actions = False
    stormpy.io.export_to_umb(model, folder / "model.umb", options=options)
    with tarfile.open(folder / "model.umb") as archive:

        def read(name: str, dtype: str) -> Array:
            member: Any = archive.extractfile(f"{name}.bin")
            return np.frombuffer(member.read(), dtype)

        def starts(name: str, count: int) -> Array:
            # The archive leaves out a mapping that is one to one.
            is_given = f"{name}.bin" in archive.getnames()
            return read(name, "<i8") if is_given else np.arange(count + 1)

        entries = read("branch-to-probability", "<f8"), read("branch-to-target", "<i8")
        rows = starts("choice-to-branches", model.nr_choices)
        return starts("state-to-choices", model.nr_states), (*entries, rows)


def _reward_name(query: Query, names: list[str]) -> str:
    if query.reward in names:
        return str(query.reward)
    if query.reward:
        raise unknown("reward structure", query.reward, filter(None, names))
    if not names:
        raise ModelError(f"The model has no rewards for {query.text}. Tmin and Tmax count steps.")
    if len(names) > 1:
        raise ModelError(
            f"{query.text} must name one of the reward structures {', '.join(names)}, "
            f'as in R{{"{names[0]}"}}.'
        )
    return names[0]


def _by_choice(model: Any, structure: Any, offsets: Array, accumulated: Collection[str]) -> Array:
    """A step's expected reward: that of its state, of its action and of its transitions."""
    amounts = np.zeros(model.nr_choices)
    if "exit" in accumulated and structure.has_state_rewards:
        amounts += np.repeat(np.array(structure.state_rewards, dtype=float), np.diff(offsets))
    if "steps" in accumulated and structure.has_state_action_rewards:
        amounts += np.array(structure.state_action_rewards, dtype=float)
    if "steps" in accumulated and structure.has_transition_rewards:
        # On a copy, as the model may be the user's own.
        copy = type(structure)(optional_transition_reward_matrix=structure.transition_rewards)
        copy.reduce_to_state_based_rewards(model.transition_matrix, False)
        amounts += np.array(copy.state_action_rewards, dtype=float)
    return amounts


def _satisfying(model: Any, side: Any) -> Array:
    return _marks(stormpy.model_checking(model, side).get_truth_values_vector())


def _marks(bits: Any) -> Array:
    marks = np.zeros(len(bits), dtype=bool)
    marks[np.fromiter(bits, np.int64)] = True
    return marks


def _actions(model: Any) -> tuple[Array, list[str]]:
    """A choice with several labels, as in a Markov chain whose commands overlap, takes the last."""
    codes, names = np.zeros(model.nr_choices, dtype=np.int64), [UNLABELLED]
    for label in sorted(model.choice_labeling.get_labels()) if model.has_choice_labeling() else []:
        if label != UNLABELLED:
            codes[_marks(model.choice_labeling.get_choices(label))] = len(names)
            names.append(label)
    return codes, names


def _variables(model: Any, hidden: Collection[str]) -> dict[str, Array]:
    """The integers and then the booleans, each in the order of their declaration."""
    if not model.has_state_valuations():
        return {}
    table = model.state_valuations
    shown = [each for each in table.get_all_variables() if each.name not in hidden]
    shown.sort(key=lambda each: each.offset)
    integers = {
        each.name: np.fromiter(table.get_int64_values(each), np.int64)
        for each in shown
        if each.has_integer_type()
    }
    booleans = [each for each in shown if each.has_boolean_type()]
    return integers | {each.name: _marks(table.get_boolean_values(each)) for each in booleans}
