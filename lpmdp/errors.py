"""Every error and warning that lpmdp raises on purpose."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar


class Error(Exception):
    """Base class of every lpmdp error."""


class ModelError(Error, ValueError):
    """The model, an option or a file is wrong. The message names the cause."""


class SolverError(Error):
    """A solver stopped without an answer that passes the checks."""


class InfeasibleError(Error):
    """No policy meets the constraints.

    `conflict` maps each constraint of a minimal conflicting set to the best value that its
    left side can reach while the others in the set hold.
    """

    def __init__(self, message: str, conflict: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.conflict = dict(conflict or {})


class ModelWarning(UserWarning):
    """The answer is right for the model as given, but the model may not be what was meant."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather lpmdp's warnings in a list. Unlike `warnings.catch_warnings`, it is thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a ModelWarning that points at the first caller outside this package."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "lpmdp":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[object]) -> ModelError:
    """The error for a name that does not exist, with the nearest that does."""
    names = [str(each) for each in known]
    by_lower = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return ModelError(f"Unknown {kind} {name!r}.{hint} Known: {listed or 'none'}.")
