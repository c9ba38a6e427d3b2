"""A certified optimum of any program: HiGHS first, and more work where its answer falls short."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lpmdp.core.certificate import ALLOWED, Certificate, admissible, certify
from lpmdp.core.checks import Array
from lpmdp.core.program import Basis, Program, Vertex, least_limit
from lpmdp.lp.highs import Highs, NotOptimal, Units
from lpmdp.lp.simplex import pivot_on

# An accurate answer is refined to rounding error only where that is quick.
_ALWAYS_REFINE_UP_TO = 1_000
# Pivots times entries: some tens of seconds.
_WORK = 2e7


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


def typical_units(program: Program, rows: Array | slice, columns: Array | slice) -> Units:
    """Units from the middle of these rows' bounds and these columns' costs."""

    def middle(sizes: Array) -> float:
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    limits = least_limit(program.row_lower[rows], program.row_upper[rows])
    return Units(middle(np.abs(program.cost[columns])), middle(limits))


def _pivoted(
    program: Program, units: Units, start: Basis | None, near: Vertex | None, work: float
) -> Solved:
    most = 20 + int(work / (program.matrix.nnz + 500))
    vertex, basis = pivot_on(program, units, start, None if near is None else near.values, most)
    vertex = vertex._replace(pivots=vertex.pivots + (near.pivots if near else 0))
    return Solved.of(program, vertex, lambda: basis)
