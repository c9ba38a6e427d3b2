"""A certified optimum of any program: HiGHS first, and more work where its answer falls short."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.lp.far_limits import without_far_limits
from lpmdp.lp.highs import Highs, NotOptimal, Units
from lpmdp.lp.simplex import pivot_on
from lpmdp.numerics.precision import EPSILON
from lpmdp.numerics.program import Basis, Program, Vertex, least_limit
from lpmdp.results.certificate import (
    ALLOWED,
    SHARP,
    Certificate,
    admissible,
    certify,
    reduced_costs,
)
from lpmdp.support.checks import Array

# An accurate answer is refined to rounding error only where that is quick.
_ALWAYS_REFINE_UP_TO = 1_000
# Pivots times entries: some tens of seconds.
_WORK = 2e7
# A change, as a share of its terms, that is small but that the simplex method still sees.
_PROBE = 1e-11


@dataclass(frozen=True)
class Solved:
    vertex: Vertex
    certificate: Certificate
    # Reading it from HiGHS takes time, and it is seldom needed.
    basis: Callable[[], Basis | None]

    @classmethod
    def of(cls, program: Program, vertex: Vertex, basis: Callable[[], Basis | None]) -> "Solved":
        vertex = admissible(program, vertex)
        return cls(vertex, certify(program, vertex), basis)


def solve_program(program: Program, units: Units, start: Basis | None = None) -> Solved:
    """Raises NotOptimal where no answer passes the certificate."""
    return run(Highs(program, units, start))


def run(highs: Highs) -> Solved:
    program, units = highs.program, highs.units
    if relaxed := without_far_limits(program, units.value):
        with suppress(NotOptimal):
            found = _run(Highs(relaxed.program, units, highs.start))
            vertex = relaxed.restored(found.vertex)
            whole = Solved.of(program, vertex, lambda: relaxed.restored_basis(found.basis()))
            if whole.certificate.strain <= max(found.certificate.strain, SHARP):
                return whole
    return _run(highs)


def _run(highs: Highs) -> Solved:
    program = highs.program
    try:
        vertex = highs.run()
    except NotOptimal as stop:
        try:
            return _pivoted(program, highs.units, highs.basis(), None, _WORK)
        except NotOptimal as second:
            raise (stop if stop.is_decided and not second.is_decided else second) from None
    return refined(program, highs.units, Solved.of(program, vertex, highs.basis))


def refined(program: Program, units: Units, first: Solved) -> Solved:
    found = first.certificate
    if found.is_sharp or (found.is_accurate and len(program.row_lower) > _ALWAYS_REFINE_UP_TO):
        return first
    try:
        work = _WORK / 50 if found.is_accurate else _WORK
        return _pivoted(program, units, first.basis(), first.vertex, work)
    except NotOptimal as stop:
        # A bound that a user computed from a policy may miss it by a little more than rounding.
        if found.passes and (not stop.is_decided or found.strain <= ALLOWED / 100):
            return first
        raise


def with_kinks_counted(program: Program, units: Units, solved: Solved) -> Solved:
    """At a kink, the last digit of a bound or a cost is worth the slope beyond the kink.

    The optimum is convex in the bounds and concave in the costs, so what a larger change does to
    it, in proportion, bounds what rounding can.
    """
    if len(program.row_lower) > _ALWAYS_REFINE_UP_TO:
        return solved
    values, duals, _ = solved.vertex
    rows, costs = program.sizes @ np.abs(values), reduced_costs(program, duals)[1]
    rows *= _PROBE * (1 if program.flow_rows is None else ~program.flow_rows)
    costs *= _PROBE * (0 if program.flow_columns is None else ~program.flow_columns)
    inwards = np.isinf(program.row_upper) * 1.0 - np.isinf(program.row_lower)
    doubt = 0.0
    for way in (1, -1) if rows.any() or costs.any() else ():
        step = rows * np.where(inwards == 0, way, inwards)
        lower, upper = program.row_lower + step, program.row_upper + step
        moved = replace(program, cost=program.cost + way * costs, row_lower=lower, row_upper=upper)
        with suppress(NotOptimal):
            beyond = solve_program(moved, units, solved.basis()).vertex
            doubt = max(doubt, np.abs(beyond.row_duals) @ rows + np.abs(beyond.values) @ costs)
    rounding = 8 * EPSILON + 2 * solved.certificate.strain
    found = solved.certificate & Certificate(error_bound=float(doubt * rounding / _PROBE))
    return replace(solved, certificate=found)


def typical_units(program: Program, rows: Array | slice, columns: Array | slice) -> Units:
    """Units from the middle of these rows' bounds and these columns' costs."""

    def middle(sizes: Array) -> float:
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    limits = least_limit(program.row_lower[rows], program.row_upper[rows])
    return Units(middle(np.abs(program.cost[columns])), middle(limits))


def _pivoted(
    program: Program, units: Units, start: Basis | None, near: Vertex | None, work: float
) -> Solved:
    most = 20 + min(int(work / (program.matrix.nnz + 500)), 10 * sum(program.matrix.shape))
    vertex, basis = pivot_on(program, units, start, None if near is None else near.values, most)
    vertex = vertex._replace(pivots=vertex.pivots + (near.pivots if near else 0))
    return Solved.of(program, vertex, lambda: basis)
