"""What can be wrong with an edit of the Pyomo model, told by the component's name."""

import logging
import math
import threading
from collections.abc import Container, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from scipy import sparse

from lpmdp.errors import InfeasibleError, ModelError
from lpmdp.support.checks import Array

# What Pyomo lets through from an expression that has no value.
EVALUATION_ERRORS = (ArithmeticError, AttributeError, PyomoException, TypeError, ValueError)

_this_thread = threading.local()


def _is_wanted(_: logging.LogRecord) -> bool:
    return not getattr(_this_thread, "silenced", False)


@contextmanager
def pyomo_silenced() -> Iterator[None]:
    """Pyomo logs a failed evaluation before it raises. Other threads keep their messages."""
    for name in ("pyomo.core", "pyomo.common.numeric_types"):
        logging.getLogger(name).addFilter(_is_wanted)
    _this_thread.silenced = True
    try:
        yield
    finally:
        _this_thread.silenced = False


def require_own_variables(model: Any, owner: Any, expression: Any, known: Container[int]) -> None:
    """`known` holds the ids of variables that need no check."""
    for variable in identify_variables(expression):
        if id(variable) in known:
            continue
        component = variable.parent_component()
        if (
            component is None
            or component.model() is not model.model()
            or component._data.get(variable._index) is not variable  # noqa: SLF001
        ):
            which = "a variable" if component is None else f"a variable {component.name}"
            raise ModelError(
                f"{owner.name} uses {which} that is not in this model: it was deleted, or belongs "
                "to another model, such as the original of a clone. Write it again on this "
                "model's variables."
            )


def require_finite(
    matrix: sparse.csr_array, constants: Array, owners: list[Any], variables: list[Any]
) -> None:
    for entry in np.flatnonzero(~np.isfinite(matrix.data)):
        owner = owners[np.searchsorted(matrix.indptr, entry, side="right") - 1]
        raise ModelError(
            f"In {owner.name}, the coefficient of {variables[matrix.indices[entry]].name} is "
            f"{matrix.data[entry]}, and must not be NaN or infinite. {_causes(owner)}".strip()
        )
    for row in np.flatnonzero(~np.isfinite(constants)):
        raise ModelError(
            f"In {owners[row].name}, the constant is {constants[row]}, and must not be NaN or "
            f"infinite. {_causes(owners[row])}".strip()
        )


def require_room(owners: list[Any], lower: Array, upper: Array, integer: Any = False) -> None:
    """Each row or variable must have some value between its bounds."""

    def bounds(k: np.integer) -> str:
        return f"{owners[k].name} has the lower bound {lower[k]} and the upper bound {upper[k]}"

    for k in np.flatnonzero(~((lower < np.inf) & (upper > -np.inf))):
        raise ModelError(f"{bounds(k)}, which nothing can meet. {_causes(owners[k])}".strip())
    # Two ways to compute one bound may differ by rounding.
    least, most = lower - 1e-12 * np.abs(lower), upper + 1e-12 * np.abs(upper)
    for k in np.flatnonzero(least > most):
        raise InfeasibleError(f"{bounds(k)}, which cross.")
    for k in np.flatnonzero(integer & (np.ceil(least) > most)):
        raise InfeasibleError(f"{bounds(k)}, with no integer between them.")


def cannot_evaluate(owner: Any, error: Exception) -> ModelError:
    cause = _causes(owner) or " ".join(str(error).split())
    return ModelError(f"Cannot evaluate {owner.name}: {cause}")


def of_value(source: Any) -> str | None:
    """Why a Param or a fixed variable is not a finite number."""
    value, is_variable = source(exception=False), source.is_variable_type()
    if value is None:
        fault = "is fixed but has no value: call fix(value)" if is_variable else "has no value"
    elif not (isinstance(value, Real) and math.isfinite(value)):
        fault = f"is fixed at {value!r}" if is_variable else f"is {value!r}"
    else:
        return None
    return f"{source.name} {fault}."


def _causes(owner: Any) -> str:
    """The faulty Params and fixed variables in a row, an objective or a variable's bounds."""
    parts = (owner.lower, owner.upper) if owner.is_variable_type() else (owner.expr,)
    sources = []
    for part in parts:
        sources += identify_mutable_parameters(part)
        sources += (variable for variable in identify_variables(part) if variable.fixed)
    return " ".join(list(dict.fromkeys(filter(None, map(of_value, sources))))[:3])
