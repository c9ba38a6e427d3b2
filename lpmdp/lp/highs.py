"""The one place that talks to HiGHS: scaling, starting bases, statuses and duals.

HiGHS's row duals are d objective / d bound under either sense, as are those of Pyomo's `dual`
suffix, and a column's dual is its cost less the duals' product with its column.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from lpmdp.core import progress
from lpmdp.core.checks import Array
from lpmdp.core.errors import SolverError
from lpmdp.core.interrupts import interrupts_held

TOLERANCE = 1e-9

_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; by default it drops under 1e-9
    "infinite_cost": np.inf,
    "simplex_scale_strategy": 0,  # its own scaling is misled by tiny probabilities
    "factor_pivot_threshold": 0.5,  # the default, 0.1, loses four digits on these bases
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "mip_feasibility_tolerance": 1e-8,
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 0.0,
}
_STATUS = highspy.HighsModelStatus
_NUMERICAL_TROUBLE = (_STATUS.kNotset, _STATUS.kSolveError, _STATUS.kUnknown)
_PLACES = np.array(
    [getattr(highspy.HighsBasisStatus, name) for name in ("kLower", "kUpper", "kZero", "kBasic")]
)


@dataclass(frozen=True)
class Program:
    """Minimise cost·x, with matrix·x between the row bounds and x between the column bounds."""

    cost: Array
    matrix: sparse.csc_array
    row_lower: Array
    row_upper: Array
    column_lower: Array
    column_upper: Array
    integer: Array | None = None


class Basis(NamedTuple):
    """Which columns, and which rows' slacks, are basic."""

    columns: Array
    rows: Array


class Vertex(NamedTuple):
    values: Array
    row_duals: Array
    pivots: int


class NotOptimal(SolverError):
    """HiGHS ended with another status than optimal."""

    infeasible = unbounded = False


def power_of_two(size: Any) -> Any:
    """The nearest power of two, by which scaling is exact; 1 for a size of zero."""
    return np.exp2(np.round(np.log2(np.where(size > 0, size, 1.0))))


class Highs:
    """A program loaded into HiGHS, which keeps its basis from one run to the next.

    HiGHS's tolerances are absolute, so costs are passed in units of `cost_unit`, variables in
    units of `value_unit` times `stretch` (a power of two for each variable), and each row
    relative to its largest entry.
    """

    def __init__(
        self,
        program: Program,
        *,
        cost_unit: float = 1.0,
        value_unit: float = 1.0,
        stretch: Array | float = 1.0,
    ) -> None:
        self.program, matrix = program, program.matrix
        self.is_integer = program.integer is not None and bool(program.integer.any())
        self.cost_unit = power_of_two(cost_unit)
        self.value_unit = 1.0 if self.is_integer else power_of_two(value_unit)
        self.stretch = np.broadcast_to(stretch, matrix.shape[1])
        self.start: Basis | None = None
        self.is_at_start = False

    @cached_property
    def row_unit(self) -> Array:
        largest = np.zeros(len(self.program.row_lower))
        np.maximum.at(largest, self.program.matrix.indices, np.abs(self._stretched()))
        return power_of_two(largest)

    def _stretched(self) -> Array:
        matrix = self.program.matrix
        return matrix.data * np.repeat(self.stretch, np.diff(matrix.indptr))

    @cached_property
    def highs(self) -> Any:
        """HiGHS gets its copy of the program only when it is needed."""
        program, matrix = self.program, self.program.matrix
        highs = highspy.Highs()
        _set_options(highs, _OPTIONS)
        rows, columns = matrix.shape
        status = highs.passModel(
            columns,
            rows,
            matrix.nnz,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            program.cost * self.stretch / self.cost_unit,
            program.column_lower / (self.stretch * self.value_unit),
            program.column_upper / (self.stretch * self.value_unit),
            program.row_lower / (self.row_unit * self.value_unit),
            program.row_upper / (self.row_unit * self.value_unit),
            matrix.indptr,
            matrix.indices,
            self._stretched() / self.row_unit[matrix.indices],
            program.integer if self.is_integer else np.zeros(columns, np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS rejected the model: a number in it is NaN or out of range.")
        return highs

    def set_options(self, **options: Any) -> None:
        _set_options(self.highs, options)

    def start_from(self, basis: Basis) -> None:
        """The basis for the next run."""
        self.start, self.is_at_start = basis, True

    def _pass_start(self) -> None:
        program, basis, start = self.program, self.start, highspy.HighsBasis()
        if basis is None:
            return
        start.col_status = _places(basis.columns, program.column_lower, program.column_upper)
        start.row_status = _places(basis.rows, program.row_lower, program.row_upper)
        # HiGHS completes an "alien" basis itself, at the price of one more factorisation.
        start.alien = bool(basis.columns.sum() + basis.rows.sum() != len(basis.rows))
        start.valid = True
        if self.highs.setBasis(start) == highspy.HighsStatus.kError:
            raise SolverError("HiGHS rejected the starting basis. Try warm_start=False.")
        # Let it choose primal or dual simplex, with Devex weights: exact steepest-edge weights
        # would cost a solve for every row before the first pivot.
        self.set_options(simplex_strategy=0, simplex_dual_edge_weight_strategy=1)
        self.is_at_start = False

    def run(self, max_pivots: int = 2**31 - 1) -> Vertex:
        progress.report(f"HiGHS, {len(self.row_unit):,} rows")
        if self.is_at_start:
            self._pass_start()
        self.set_options(simplex_iteration_limit=max_pivots)
        _run_interruptibly(self.highs)
        if self.highs.getModelStatus() in _NUMERICAL_TROUBLE:
            # Every answer is checked apart from HiGHS, so its default tolerances may have a try.
            self.highs.clearSolver()
            self.set_options(primal_feasibility_tolerance=1e-7, dual_feasibility_tolerance=1e-7)
            self._pass_start()
            _run_interruptibly(self.highs)
        status = self.highs.getModelStatus()
        if status != _STATUS.kOptimal:
            name = self.highs.modelStatusToString(status)
            stop = NotOptimal(f"HiGHS stopped with the status {name!r}, not an optimum.")
            stop.infeasible = status == _STATUS.kInfeasible
            stop.unbounded = status == _STATUS.kUnbounded
            raise stop
        solution = self.highs.getSolution()
        return Vertex(
            np.array(solution.col_value) * self.stretch * self.value_unit,
            np.array(solution.row_dual) * self.cost_unit / self.row_unit,
            max(self.highs.getInfo().simplex_iteration_count, 0),
        )

    def basis(self) -> Basis:
        if self.is_at_start and self.start is not None:
            return self.start
        basic = highspy.HighsBasisStatus.kBasic
        found = self.highs.getBasis()
        return Basis(
            np.array([status == basic for status in found.col_status], dtype=bool),
            np.array([status == basic for status in found.row_status], dtype=bool),
        )

    def change_costs(self, cost: Array, cost_unit: float) -> None:
        self.cost_unit = power_of_two(cost_unit)
        self.highs.changeColsCost(
            len(cost), np.arange(len(cost)), cost * self.stretch / self.cost_unit
        )

    def change_column_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        unit = self.stretch[columns] * self.value_unit
        self.highs.changeColsBounds(len(columns), columns, lower / unit, upper / unit)

    def change_row_bounds(self, row: int, lower: float, upper: float) -> None:
        unit = self.row_unit[row] * self.value_unit
        self.highs.changeRowBounds(row, lower / unit, upper / unit)


def _set_options(highs: Any, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise SolverError(f"This version of HiGHS rejects the option {name}={value!r}.")


def _places(basic: Array, lower: Array, upper: Array) -> list[Any]:
    at_bound = np.where(np.isfinite(lower), 0, np.where(np.isfinite(upper), 1, 2))
    return _PLACES[np.where(basic, 3, at_bound)].tolist()


def _run_interruptibly(highs: Any) -> None:
    with interrupts_held() as pressed:

        def poll(event: Any) -> None:
            if (pivots := event.data_out.simplex_iteration_count) > 0:
                progress.report(f"HiGHS, {pivots:,} pivots")
            if pressed.is_set():
                event.interrupt()

        hooks = highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt
        for hook in hooks:
            hook.subscribe(poll)
        highs.run()
        for hook in hooks:
            hook.unsubscribe(poll)
