"""A digest of a model that is the same in every process, and changes when the model does."""

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.mdp.model import MDP, opened


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value, ()):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        digest.update(b"\0")
    return digest.hexdigest()


def _parts(value: Any, inside: tuple[int, ...]) -> Iterator[str | bytes]:
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield from (str(value.shape), value.tobytes())
    elif isinstance(value, float) and value.is_integer():
        yield repr(int(value))
    elif (contents := contents_of(value)) is None:
        yield re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    elif id(value) not in inside:
        yield "("
        for each in contents:
            yield from _parts(each, (*inside, id(value)))
        yield ")"


@functools.singledispatch
def contents_of(value: Any) -> list[Any] | None:
    """What a compound value is made of; None for a simple one."""
    if isinstance(value, type):
        return None
    if dataclasses.is_dataclass(value):
        # A field at its default is left out, so that a new one does not orphan old journals.
        fields = [
            (each.name, getattr(value, each.name), each) for each in dataclasses.fields(value)
        ]
        return [
            (name, held)
            for name, held, each in fields
            if each.compare and not _is_default(held, each)
        ]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return list(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        return [*value.axes, value.to_numpy()]
    if hasattr(value, "tocsr"):
        matrix = value.tocsr()
        return [matrix.data, matrix.indices, matrix.indptr]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return _function_contents(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    is_plain_object = type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__")
    return [type(value).__name__, vars(value)] if is_plain_object else None


@contents_of.register
def _(model: MDP) -> list[Any]:
    """The names, order and omissions are those that journals of version 1 digest."""
    prepared, hints = opened(model)
    mdp = prepared.stated
    plain = "states actions costs transitions discount sense measures parameters"
    members = {name: getattr(model, name) for name in plain.split()}
    for name in ("offsets", "pair_action", "initial", "step_rate", "edge"):
        members[f"_{name}"] = getattr(mdp, name)
    members |= {"_sweep_order": hints.order, "_proposal": hints.start, "_threshold": mdp.threshold}
    members |= {f"_{name}": getattr(mdp, name) for name in ("ending", "durations", "discounts")}
    if prepared is not mdp:
        members["_criterion"] = repr(mdp.criterion)
        members["_final"] = mdp.final, mdp.final_measures
    omitted = [name for name in members if name.startswith("_") and members[name] is None]
    omitted += ["sense"] * (mdp.sense == "min") + ["_step_rate"] * (mdp.step_rate == 1)
    return [member for member in members.items() if member[0] not in omitted]


def _is_default(value: Any, field: dataclasses.Field[Any]) -> bool:
    return type(value) is type(field.default) and value == field.default


def _function_contents(function: FunctionType) -> list[Any]:
    """Its code, and the constants and neighbouring functions that it reads."""

    def names(code: CodeType) -> set[str]:
        inner = (names(each) for each in code.co_consts if isinstance(each, CodeType))
        return set(code.co_names).union(*inner)

    def counts(value: Any) -> bool:
        if isinstance(value, FunctionType):
            return value.__module__ == function.__module__
        return not (inspect.ismodule(value) or callable(value))

    used = {name: function.__globals__.get(name) for name in names(function.__code__)}
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    read = {name: value for name, value in used.items() if value is not None and counts(value)}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, read]
