"""The one checker, which every result passes before it is returned.

It judges primal feasibility, dual feasibility and complementarity, row by row and column by
column, on the model as the user stated it. The strain of a condition is its violation as a share
of its own terms, so no unit, and no entry elsewhere, can hide it.

Where a result has a policy, its flow equations are judged on the MDP itself (`optimality.py`),
and that verdict is joined with this one on the rest of the program.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.errors import SolverError, warn
from lpmdp.numerics.precision import EPSILON, RAREST, UNDERFLOW, negligible_visits
from lpmdp.numerics.program import Program, Vertex, least_limit
from lpmdp.support.checks import Array

# A result with more strain than this is never returned.
ALLOWED = 1e-9
# A solver stops trying harder at this strain, with an error bound of ACCURACY of the objective.
SHARP = 1e-14
ACCURACY = 1e-7


@dataclass(frozen=True)
class Certificate:
    # The largest strain, and where it is.
    strain: float = 0.0
    fault: str = ""
    error_bound: float = 0.0
    # The distance between the objective and the bound that the duals give.
    gap: float = 0.0
    # The size of the objective's terms.
    size: float = 0.0

    def __and__(self, other: "Certificate") -> "Certificate":
        return replace(
            other if other.strain > self.strain else self,
            error_bound=self.error_bound + other.error_bound,
            gap=self.gap + other.gap,
            size=self.size + other.size,
        )

    @property
    def passes(self) -> bool:
        return self.strain <= ALLOWED and bool(np.isfinite(self.error_bound))

    @property
    def is_accurate(self) -> bool:
        return self.passes and (self.error_bound <= ACCURACY * self.size or not self.size)

    @property
    def is_sharp(self) -> bool:
        return self.is_accurate and self.strain <= SHARP

    def require(self, *, quietly: bool = False) -> None:
        if not self.passes:
            raise SolverError(
                f"The best answer found fails its check: {self.fault or 'it has no error bound'}. "
                "Try another method, or bring the model's largest and smallest numbers closer."
            )
        if not quietly and self.size and self.error_bound > 100 * ACCURACY * self.size:
            warn(
                f"The objective is proved only to within {self.error_bound:.2g}: this model "
                "magnifies rounding errors. Bring its largest and smallest numbers closer."
            )


def judged(violations: Array, terms: Array, fault: Callable[[int], str]) -> Certificate:
    """The worst of many conditions of one kind. NaN is the worst of all."""
    broken = np.flatnonzero(~(violations <= UNDERFLOW))
    if not broken.size:
        return Certificate()
    with np.errstate(all="ignore"):
        strains = np.nan_to_num(violations[broken] / terms[broken], nan=np.inf, posinf=np.inf)
    if strains.max() <= SHARP:
        return Certificate(float(strains.max()))
    worst = int(broken[strains.argmax()])
    return Certificate(float(strains.max()), f"{fault(worst)} by {violations[worst]:.3g}")


def certify(program: Program, point: Vertex, *, skip: int = 0) -> Certificate:
    """Judge a point as an optimum. The first `skip` columns are a policy's, and judged apart.

    The point is an exact optimum once each entry of the program moves by the strain. The error
    bound is twice what such a change does to the objective, to first order.
    """
    values, duals, _ = point
    levels, row_terms = program.matrix @ values, program.sizes @ np.abs(values)
    reduced, column_terms = reduced_costs(program, duals)
    row_floor, column_floor = floors(program, point)
    lower, upper = program.row_lower, program.row_upper
    loose = np.where(duals == 0, 0, np.abs(levels - np.where(duals > 0, lower, upper)))
    settled = values == np.where(reduced > 0, program.column_lower, program.column_upper)
    settled[:skip] = True
    unsettled = np.where(settled, 0, np.abs(reduced))
    row, column = program.row_name, program.column_name
    found = (
        feasibility(program, values, row_floor, levels, row_terms)
        & judged(loose - row_floor, row_terms, lambda k: f"{row(k)} has a price, yet is slack")
        & judged(
            unsettled - column_floor,
            column_terms,
            lambda k: f"each unit that {column(k)} moves would improve the objective",
        )
    )
    size = float(np.abs(program.cost) @ np.abs(values))
    with np.errstate(invalid="ignore"):
        gap = float(np.abs(duals) @ loose + unsettled @ np.abs(values))
        error = 2 * (gap + (found.strain + 4 * EPSILON) * (size + np.abs(duals) @ row_terms))
    if not skip and (row_floor.any() or column_floor.any()):
        error += ALLOWED * size
    if not skip and not size:
        # An objective of zero has no terms to show that it was drowned, but its dual has.
        size = float(np.abs(duals) @ least_limit(lower, upper))
    return replace(found, error_bound=float(error), gap=gap, size=size)


def feasibility(
    program: Program, values: Array, floor: Array | float, levels: Array, terms: Array
) -> Certificate:
    lower, upper = program.column_lower, program.column_upper
    excess = np.maximum(levels - program.row_upper, program.row_lower - levels) - floor
    return judged(excess, terms, lambda k: f"the values miss {program.row_name(k)}") & judged(
        np.maximum(values - upper, lower - values),
        np.abs(values),
        lambda k: f"the values miss the bounds of {program.column_name(k)}",
    )


def reduced_costs(program: Program, duals: Array) -> tuple[Array, Array]:
    """By column: the reduced cost, and the size of its terms."""
    terms = np.abs(program.cost) + np.abs(duals) @ program.sizes
    return program.cost - duals @ program.matrix, terms


def admissible(program: Program, point: Vertex) -> Vertex:
    """The point within its bounds, and without the duals whose sign a row forbids."""
    duals = point.row_duals
    priced = np.where(duals > 0, program.row_lower, program.row_upper)
    values = np.clip(point.values, program.column_lower, program.column_upper)
    return Vertex(values, np.where(np.isfinite(priced), duals, 0.0), point.pivots)


def floors(program: Program, point: Vertex) -> tuple[Array, Array]:
    """By row and by column: a miss in a flow of probability that can matter to nothing else.

    A state that is visited once in 1e30 steps has terms too small for any solver to balance.
    """
    row_limits = least_limit(program.row_lower, program.row_upper)
    rows, columns = np.zeros(len(row_limits)), np.zeros(len(program.cost))
    if (flow := program.flow_rows) is not None:
        others = program.sizes[~flow], row_limits[~flow], np.abs(point.values)
        rows[flow], rows[~flow] = _floors(np.abs(program.cost), *others)
    if (flow := program.flow_columns) is not None:
        turned = program.sizes[:, ~flow].T, np.abs(program.cost[~flow]), np.abs(point.row_duals)
        columns[flow], columns[~flow] = _floors(row_limits, *turned)
    return rows, columns


def _floors(
    objective: Array, rows: sparse.csc_array | sparse.csr_array, limits: Array, visits: Array
) -> tuple[float, Array]:
    largest = rows.max(axis=1).toarray().ravel() if len(limits) else limits
    terms = np.maximum(rows @ visits, limits) * (largest > 0)
    flow = negligible_visits(
        np.append(terms, objective @ visits), np.append(largest, objective.max())
    )
    return flow, 1e3 * RAREST * largest
