"""A Pyomo model, as it stands, compiled to a matrix.

Pyomo's own solver interfaces pass a model row by row and cannot pass a basis. Its standard-form
compiler drops fixed and unused variables, whose places a basis needs.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse

from lpmdp.core.checks import Array
from lpmdp.core.errors import ModelError
from lpmdp.core.garbage import collector_paused
from lpmdp.core.program import Program
from lpmdp.lp.pyomo_model import Written

_SUPPORTED = (pyo.Constraint, pyo.Objective, pyo.Block, pyo.Suffix)


@dataclass(frozen=True)
class Compiled:
    """The user's objective is sign * (program.cost·x + offset). The model's own variables lead."""

    program: Program
    sign: float
    offset: float
    variables: list[Any]
    rows: list[Any]
    # What was moved out of each row's body into its bounds.
    constants: Array


def compile_model(written: Written) -> Compiled:
    model = written.model
    _refuse_unsupported(model)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise ModelError(
            f"The model has {len(objectives)} active objectives and needs one. "
            "To replace the objective, call model.objective.deactivate() and add yours."
        )
    # Our fixed variables stay as columns, so that the flow equations keep their shape.
    fixed = [variable for variable in written.variables if variable.fixed]
    try:
        for variable in fixed:
            variable.unfix()
        with collector_paused():
            terms = _Terms(written.variables)
            rows = list(model.component_data_objects(pyo.Constraint, active=True))
            lower, constants, upper = terms.add_rows(rows)
            offset = terms.add(objectives[0], objectives[0].expr)
    finally:
        for variable in fixed:
            variable.fixed = True
    matrix = terms.matrix()
    if not all(np.isfinite(part).all() for part in (matrix.data, constants, offset)):
        raise ModelError("A coefficient in the model is NaN or infinite.")
    sign = 1.0 if objectives[0].sense == pyo.minimize else -1.0
    program = Program(
        sign * matrix[[-1]].toarray().ravel(),
        matrix[:-1].tocsc(),
        lower - constants,
        upper - constants,
        *_column_data(terms.variables),
    )
    return Compiled(program, sign, sign * offset, terms.variables, rows, constants)


class _Terms:
    """Linear expressions gathered as the rows of a sparse matrix."""

    def __init__(self, variables: list[Any]) -> None:
        self.variables = list(variables)
        self.place = {id(variable): place for place, variable in enumerate(variables)}
        self.coefficients: list[float] = []
        self.columns: list[int] = []
        self.starts = [0]

    def add(self, owner: Any, expression: Any) -> float:
        """Append an expression, and return its constant."""
        if self._add_plain(expression):
            return 0.0
        try:
            terms = generate_standard_repn(expression, quadratic=False)
        except ValueError as error:
            raise ModelError(f"Cannot evaluate {owner.name}: {error}") from None
        if terms.nonlinear_expr is not None:
            raise ModelError(
                f"{owner.name} is not linear. Solve the model with a nonlinear solver through "
                "Pyomo's SolverFactory instead."
            )
        for variable in terms.linear_vars:
            place = self.place.setdefault(id(variable), len(self.variables))
            if place == len(self.variables):
                self.variables.append(variable)
            self.columns.append(place)
        self.coefficients += terms.linear_coefs
        self.starts.append(len(self.columns))
        return terms.constant

    def _add_plain(self, expression: Any) -> bool:
        """A shortcut for numbers times variables that have a place, and so are not fixed."""
        if type(expression) is not LinearExpression:
            return False
        coefficients, columns = [], []
        for term in expression.args:
            if type(term) is not MonomialTermExpression:
                return False
            coefficient, variable = term.args
            place = self.place.get(id(variable))
            if place is None or type(coefficient) is not float:
                return False
            coefficients.append(coefficient)
            columns.append(place)
        self.coefficients += coefficients
        self.columns += columns
        self.starts.append(len(self.columns))
        return True

    def add_rows(self, rows: list[Any]) -> tuple[Array, Array, Array]:
        sides: list[float] = []
        for row in rows:
            try:
                lower, body, upper = row.to_bounded_expression(True)
            except ValueError as error:
                raise ModelError(f"Cannot evaluate {row.name}: {error}") from None
            lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
            sides += lower, self.add(row, body), upper
        lowers, constants, uppers = np.array(sides, dtype=float).reshape(-1, 3).T
        return lowers, constants, uppers

    def matrix(self) -> sparse.csr_array:
        places = np.array(self.columns, np.int32), np.array(self.starts, np.int32)
        shape = len(self.starts) - 1, len(self.variables)
        matrix = sparse.csr_array((np.array(self.coefficients, dtype=float), *places), shape=shape)
        # A plain sum may name a variable twice.
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def _column_data(variables: list[Any]) -> tuple[Array, Array, Array]:
    lowers, uppers, integer = [], [], []
    for variable in variables:
        lower, upper = variable.bounds
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        if variable.fixed:
            if variable.value is None:
                raise ModelError(f"{variable.name} is fixed but has no value: call fix(value).")
            lower = upper = variable.value
        lowers.append(lower)
        uppers.append(upper)
        discrete = not variable.is_continuous()
        if discrete and not variable.is_integer():
            raise ModelError(f"{variable.name} is neither continuous nor integer.")
        integer.append(discrete and not variable.fixed)
    return np.array(lowers, dtype=float), np.array(uppers, dtype=float), np.array(integer)


def _refuse_unsupported(model: pyo.ConcreteModel) -> None:
    for component in model.component_objects(active=True):
        if isinstance(component, ActiveComponent) and component.ctype not in _SUPPORTED:
            raise ModelError(
                f"{component.name} is a {component.ctype.__name__}, which HiGHS cannot solve. "
                "Transform it to linear rows first, or deactivate it."
            )
