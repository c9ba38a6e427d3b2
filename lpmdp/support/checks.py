"""Checks of single arguments, each with a message that names the argument."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from lpmdp.errors import ModelError, unknown

Array = NDArray[Any]

_Text = TypeVar("_Text", bound=str)

MAX_STATES = 10_000_000


def finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ModelError(f"{name} must be a number, not {value!r}.")
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise ModelError(f"{name} must be finite, not {value}.")


def non_negative(name: str, value: object) -> float:
    if (number := finite(name, value)) < 0:
        raise ModelError(f"{name} must not be negative, but is {value}.")
    return number


def positive(name: str, value: object) -> float:
    if (number := finite(name, value)) <= 0:
        raise ModelError(f"{name} must be positive, but is {value}.")
    return number


def fraction(name: str, value: object) -> float:
    if not 0 < (number := finite(name, value)) < 1:
        raise ModelError(f"{name} must lie strictly between 0 and 1, but is {value}.")
    return number


def whole(name: str, value: Any, *, least: float = 1) -> int:
    if finite(name, value) != int(value):
        raise ModelError(f"{name} must be a whole number, not {value}.")
    if value < least:
        raise ModelError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def choice(name: str, value: _Text, known: Collection[str]) -> _Text:
    if not isinstance(value, str) or value not in known:
        raise unknown(name, value, known)
    return value


def numbers(name: str, values: object) -> Array:
    """A float copy, so that later changes to the caller's array cannot reach a model."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a rectangular array of numbers: {error}") from None


def plain(label: Any) -> Any:
    """A label made of Python's own types, which print and serialise cleanly."""
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    return label.item() if isinstance(label, np.generic) else label


class TooManyStates(ModelError):
    """The model is past `max_states`."""


def within_state_limit(count: int, max_states: int) -> None:
    if count > whole("max_states", max_states):
        raise TooManyStates(
            f"The model needs {count:,} states, past the limit of {int(max_states):,}. "
            "Make it smaller, or raise max_states if you have the memory."
        )
