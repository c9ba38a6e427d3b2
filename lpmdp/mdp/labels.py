"""State and action labels: indexing them, showing them, and handing them to users' functions."""

import inspect
from collections import namedtuple
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.errors import ModelError, unknown
from lpmdp.support import checks
from lpmdp.support.checks import Array, plain

PLAIN_STATE = "state"

# Six printed digits, or float32, leave a sum this far from 1.
SUM_TOLERANCE = 1e-5


def label_index(labels: Iterable[Any], names: Sequence[str], dtype: Any = None) -> pd.Index:
    """An index of labels. With several names, each label is a tuple of that length."""
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(list(labels), names=list(names))
    return pd.Index(list(labels), dtype=dtype, name=names[0], tupleize_cols=False)


def coded_index(levels: Sequence[Any], codes: Sequence[Any], names: Iterable[str]) -> pd.MultiIndex:
    """The index whose k-th variable is levels[k][codes[k]]. The codes are not checked."""
    return pd.MultiIndex(levels, codes, names=list(names), verify_integrity=False)


def as_coded(states: pd.Index) -> pd.MultiIndex:
    if isinstance(states, pd.MultiIndex):
        return states
    return coded_index([states], [np.arange(len(states))], variables(states))


def variables(states: pd.Index) -> list[str]:
    return list(map(str, states.names))


def describe_state(names: Sequence[Hashable], label: object) -> str:
    label = plain(label)
    if list(names) == [PLAIN_STATE]:
        return f"state {label!r}"
    values = label if len(names) > 1 else (label,)
    pairs = ", ".join(f"{name}={value!r}" for name, value in zip(names, values, strict=True))
    return f"state ({pairs})"


def state_objects(states: pd.Index) -> list[Any]:
    """What a user's function receives: a named tuple, or the bare label of a plain state."""
    if states.names == [PLAIN_STATE]:
        return states.tolist()
    make: Any = namedtuple("State", variables(states), rename=True)  # type: ignore[misc]
    levels = (states.get_level_values(level).tolist() for level in range(states.nlevels))
    return list(map(make, *levels))


def with_action(function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """Lets a function of (state, action) leave out the action."""
    required = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.default is parameter.empty or parameter.name == "action"
    ]
    return (lambda state, _: function(state)) if len(required) == 1 else function


def position(states: pd.Index, label: object) -> int:
    """Where a state stands, given its label or a mapping of its variables."""
    if isinstance(label, Mapping):
        for name in label:
            if name not in states.names:
                raise unknown("state variable", name, states.names)
        if len(label) < states.nlevels:
            raise ModelError(f"Give every state variable: {', '.join(variables(states))}.")
        label = tuple(label[name] for name in states.names)
        label = label if states.nlevels > 1 else label[0]
    found = find(states, label)
    if found is None and isinstance(label, tuple) and len(label) == 1 == states.nlevels:
        found = find(states, label[0])
    if found is None:
        names = ", ".join(variables(states))
        raise ModelError(
            f"{plain(label)!r} is not a state of this model, whose states "
            f"({names}) run from {plain(states[0])!r} to {plain(states[-1])!r}."
        )
    return found


def find(states: pd.Index, label: object) -> int | None:
    try:
        found = states.get_loc(label)
    except (KeyError, TypeError, IndexError, pd.errors.InvalidIndexError):
        return None
    return int(found) if isinstance(found, int | np.integer) else None


def distribution(states: pd.Index, initial: object) -> Array:
    """Probabilities by position, from a state, a mapping or Series by state, or a full array."""
    weights = np.zeros(len(states))
    if isinstance(initial, Mapping) and initial and set(initial) <= set(states.names):
        weights[position(states, initial)] = 1
    elif isinstance(initial, pd.Series) and initial.index.equals(states):
        weights = checks.numbers("initial", initial)
    elif isinstance(initial, Mapping | pd.Series):
        for label, weight in initial.items():
            weights[position(states, label)] += checks.finite("An initial probability", weight)
    elif isinstance(initial, list | np.ndarray) or (
        isinstance(initial, tuple)
        and states.nlevels == 1
        and len(initial) == len(states) > 1
        and find(states, initial) is None
    ):
        weights = checks.numbers("initial", initial)
        if weights.shape != (len(states),):
            raise ModelError(
                f"initial has shape {weights.shape}, but the model has {len(states)} states. "
                "Give a probability for each in a list, or one state (a tuple, if it has "
                "several variables)."
            )
    else:
        weights[position(states, initial)] = 1
    bad = np.flatnonzero(~(weights >= 0))
    if bad.size:
        where = describe_state(states.names, states[bad[0]])
        raise ModelError(f"The initial probability of {where} is {weights[bad[0]]}.")
    if not abs(weights.sum() - 1) <= SUM_TOLERANCE:
        raise ModelError(f"The initial probabilities sum to {weights.sum():.9g}, not 1.")
    return weights / weights.sum()
