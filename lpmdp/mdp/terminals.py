"""The arguments that say where a process ends, and what it pays there."""

from collections.abc import Iterable, Mapping
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.errors import ModelError
from lpmdp.mdp import labels
from lpmdp.mdp.formulas import evaluate_formula
from lpmdp.support import checks
from lpmdp.support.checks import Array, plain


def marked(states: pd.Index, terminal: Any) -> Array:
    """From a state, several, a true or false for each, a formula, or a function of the state."""
    marks = np.zeros(len(states), dtype=bool)
    if terminal is None:
        return marks
    if isinstance(terminal, np.ndarray) and (terminal.dtype, terminal.shape) == (bool, marks.shape):
        return terminal.copy()
    is_one = isinstance(terminal, Mapping) or labels.find(states, terminal) is not None
    if not is_one and (callable(terminal) or _is_formula(terminal)):
        return by_state(states, terminal, "terminal") != 0
    if isinstance(terminal, pd.Series) and terminal.dtype == bool:
        return by_state(states, terminal, "terminal") != 0
    is_one = is_one or isinstance(terminal, str) or not isinstance(terminal, Iterable)
    listed = [terminal] if is_one else list(terminal)
    if len(listed) == len(states) and all(isinstance(each, bool | np.bool_) for each in listed):
        return np.array(listed)
    for label in listed:
        place = labels.position(
            states, tuple(label) if isinstance(label, list | np.ndarray) else label
        )
        if marks[place] or isinstance(label, bool | np.bool_):
            raise ModelError(
                f"terminal has {plain(label)!r} out of place. List each terminal state once, or "
                f"give True or False for each of the {len(states)} states."
            )
        marks[place] = True
    return marks


def by_state(states: pd.Index, given: Any, name: str, asked: Array | None = None) -> Array:
    """From a number, one for each state, some by label, a formula, or a function of the state.

    Where only some states are `asked` about, the others get 0.
    """
    values: Any = given
    if isinstance(given, str):
        columns = states.to_frame(index=False).items()
        values = evaluate_formula(given, {str(key): column.to_numpy() for key, column in columns})
        values = np.broadcast_to(values, len(states))
    elif callable(given):
        wanted = repeat(True) if asked is None else asked
        values = [
            w and given(s) for w, s in zip(wanted, labels.state_objects(states), strict=False)
        ]
    elif isinstance(given, Real):
        values = [given] * len(states)
    elif isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and not given.index.equals(states)
    ):
        values = [0.0] * len(states)
        for label, amount in given.items():
            values[labels.position(states, label)] = amount
    amounts = checks.numbers(name, values)
    if amounts.shape != (len(states),):
        raise ModelError(
            f"{name} has shape {amounts.shape}, but the model has {len(states)} states. "
            "Give a number for each, or a dict by state."
        )
    if asked is not None:
        amounts[~asked] = 0
    for state in np.flatnonzero(~np.isfinite(amounts)).tolist():
        where = labels.describe_state(states.names, states[state])
        raise ModelError(f"{name} is {amounts[state]} in {where}. It must be finite.")
    return amounts


def _is_formula(text: object) -> bool:
    return isinstance(text, str) and not set(text).isdisjoint("<>=")
