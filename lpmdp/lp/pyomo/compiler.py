"""A Pyomo model, as it stands, compiled to a matrix.

Pyomo's own solver interfaces pass a model row by row and cannot pass a basis. Its standard-form
compiler drops fixed and unused variables, whose places a basis needs.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.lp.pyomo import faults
from lpmdp.lp.pyomo.forms import Written
from lpmdp.numerics.program import Program
from lpmdp.support.checks import Array
from lpmdp.support.garbage import collector_paused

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
    # The places of the model's own rows, with -1 for one that is gone; and of all others.
    own: Array
    added: Array
    # The primal form's constraints whose bound is infinite. Their multipliers are fixed at 0.
    lifted: frozenset[str]


def compile_model(written: Written) -> Compiled:
    model = written.model
    _refuse_unsupported(model)
    objective = _only_objective(model)
    # Our fixed variables stay as columns, so that the flow equations keep their shape.
    fixed = [variable for variable in written.variables if variable.fixed]
    with collector_paused(), faults.pyomo_silenced():
        lifted = _lifted_multipliers(written)
        try:
            for variable in fixed:
                variable.unfix()
            terms = _Terms(model, written.variables)
            rows = list(model.component_data_objects(pyo.Constraint, active=True))
            lower, constants, upper = terms.add_rows(rows)
            offset = terms.add(objective, objective.expr)
        finally:
            for variable in fixed:
                variable.fixed = True
        matrix = terms.matrix()
        column_lower, column_upper, integer = _column_data(terms.variables)
        costs = slice(matrix.indptr[-2], None)
        for multiplier in lifted.values():
            column = terms.place[id(multiplier)]
            if not column_lower[column] <= 0 <= column_upper[column]:
                raise ModelError(f"{multiplier.name} is kept from 0, but its bound is infinite.")
            column_lower[column] = column_upper[column] = 0
            matrix.data[costs][matrix.indices[costs] == column] = 0
        faults.require_finite(
            matrix, np.append(constants, offset), [*rows, objective], terms.variables
        )
        faults.require_room(rows, lower, upper)
        faults.require_room(terms.variables, column_lower, column_upper, integer)
    sign = 1.0 if objective.sense == pyo.minimize else -1.0
    program = Program(
        sign * matrix[[-1]].toarray().ravel(),
        matrix[:-1].tocsc(),
        lower - constants,
        upper - constants,
        column_lower,
        column_upper,
        integer,
    )
    place = {id(row): k for k, row in enumerate(rows)}
    own = np.array([place.pop(id(row), -1) for row in written.rows], dtype=int)
    places = own, np.array(list(place.values()), dtype=int)
    return Compiled(
        program, sign, sign * offset, terms.variables, rows, constants, *places, frozenset(lifted)
    )


def _only_objective(model: pyo.ConcreteModel) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = ", ".join(each.name for each in objectives[:10])
        raise ModelError(
            f"The model has {len(objectives)} active objectives{names and f' ({names})'} and needs "
            "one. To replace the objective, call model.objective.deactivate() and add yours."
        )
    return objectives[0]


def _lifted_multipliers(written: Written) -> dict[str, Any]:
    lifted = {}
    for name, operator, bound, multiplier in written.priced_bounds():
        value = bound(exception=False)
        if (operator, value) in (("<=", math.inf), (">=", -math.inf)):
            lifted[name] = multiplier
        elif value in (math.inf, -math.inf):
            raise ModelError(f"{bound.name} is {value}, and nothing is {operator} {value}.")
    return lifted


class _Terms:
    """Linear expressions gathered as the rows of a sparse matrix."""

    def __init__(self, model: pyo.ConcreteModel, variables: list[Any]) -> None:
        self.model, self.variables = model, list(variables)
        self.place = {id(variable): place for place, variable in enumerate(variables)}
        self.coefficients: list[float] = []
        self.columns: list[int] = []
        self.starts = [0]

    def add(self, owner: Any, expression: Any) -> float:
        """Append an expression, and return its constant."""
        others = self._add_plain(expression)
        constant = self._add_general(owner, SumExpression(others)) if others else 0.0
        self.starts.append(len(self.columns))
        return constant

    def _add_plain(self, expression: Any) -> list[Any]:
        """A shortcut for numbers times variables that have a place. Returns the other terms.

        A variable with a place is in the model, and is not fixed.
        """
        if type(expression) not in (LinearExpression, SumExpression):
            return [expression]
        others = []
        place_of, coefficients, columns = self.place.get, self.coefficients, self.columns
        for term in expression.args:
            coefficient, variable = term.args if type(term) is MonomialTermExpression else (1, term)
            place = place_of(id(variable))
            if place is not None and type(coefficient) in native_numeric_types:
                coefficients.append(coefficient)
                columns.append(place)
            else:
                others += self._add_plain(term) if type(term) is LinearExpression else [term]
        return others

    def _add_general(self, owner: Any, expression: Any) -> float:
        try:
            faults.require_own_variables(self.model, owner, expression, self.place)
            terms = generate_standard_repn(expression, quadratic=False)
            self.coefficients += map(float, terms.linear_coefs)
            constant = float(terms.constant)
        except ModelError:
            raise
        except faults.EVALUATION_ERRORS as error:
            raise faults.cannot_evaluate(owner, error) from None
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
        return constant

    def add_rows(self, rows: list[Any]) -> tuple[Array, Array, Array]:
        sides: list[float] = []
        for row in rows:
            try:
                lower, body, upper = row.to_bounded_expression()
                lower = -math.inf if lower is None else self._side(row, lower)
                upper = math.inf if upper is None else self._side(row, upper)
            except ModelError:
                raise
            except faults.EVALUATION_ERRORS as error:
                raise faults.cannot_evaluate(row, error) from None
            sides += lower, self.add(row, body), upper
        lowers, constants, uppers = np.array(sides, dtype=float).reshape(-1, 3).T
        return lowers, constants, uppers

    def _side(self, row: Any, bound: Any) -> float:
        if type(bound) is float:
            return bound
        faults.require_own_variables(self.model, row, bound, self.place)
        return float(pyo.value(bound))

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
        try:
            lower, upper = variable.bounds
        except faults.EVALUATION_ERRORS as error:
            raise faults.cannot_evaluate(variable, error) from None
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        if variable.fixed:
            if fault := faults.of_value(variable):
                raise ModelError(fault)
            lower = upper = variable.value
        lowers.append(lower)
        uppers.append(upper)
        discrete = not variable.is_continuous()
        if discrete and not variable.is_integer():
            raise ModelError(f"{variable.name} is neither continuous nor integer.")
        integer.append(discrete and not variable.fixed)
    return np.array(lowers, dtype=float), np.array(uppers, dtype=float), np.array(integer, bool)


def _refuse_unsupported(model: pyo.ConcreteModel) -> None:
    for component in model.component_objects(active=True):
        if isinstance(component, ActiveComponent) and component.ctype not in _SUPPORTED:
            raise ModelError(
                f"{component.name} is a {component.ctype.__name__}, which HiGHS cannot solve. "
                "Transform it to linear rows first, or deactivate it."
            )


def has_entries(rows: sparse.csr_array, expected: sparse.csr_array | sparse.csc_array) -> bool:
    """Whether `rows` is `expected`, with nothing in any further column."""
    width = expected.shape[1]
    return not (rows[:, width:].count_nonzero() or (rows[:, :width] - expected).count_nonzero())
