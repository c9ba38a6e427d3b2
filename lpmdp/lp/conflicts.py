"""The error for constraints that no policy meets: a minimal set, and how far each can go."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from lpmdp.errors import InfeasibleError
from lpmdp.lp.highs import NotOptimal, Units
from lpmdp.lp.matrix import Problem, SideRows
from lpmdp.lp.vertices import solve_program
from lpmdp.numerics.program import Basis, Program
from lpmdp.results.certificate import ALLOWED
from lpmdp.support.checks import Array


def conflict(
    rows: SideRows,
    is_feasible: Callable[[Array, Array], bool],
    extreme: Callable[[int, int, Array, Array], float],
    suspects: Iterable[int] | None = None,
) -> InfeasibleError:
    """Drop constraints while the rest stay infeasible, then see how far each one can go.

    Both functions take the rows' bounds; `extreme` takes a row and a direction first.
    """

    def bounds(kept: set[int]) -> tuple[Array, Array]:
        free = ~np.isin(np.arange(len(rows)), list(kept))
        return np.where(free, -np.inf, rows.lower), np.where(free, np.inf, rows.upper)

    def nearest(row: int, kept: set[int]) -> float:
        value = extreme(row, 1, *bounds(kept))
        if value <= rows.upper[row] and np.isfinite(rows.lower[row]):
            value = extreme(row, -1, *bounds(kept))
            if rows.lower[row] == rows.upper[row]:
                value = min(value, rows.upper[row])
        return float(value + rows.constants[row]) + 0.0

    clashing = set(suspects or range(len(rows)))
    # Among many rows, such as one for each period, most can be dropped in runs.
    for run in [len(rows) // 2**k for k in range(1, (len(rows) // 4).bit_length())] + [1]:
        listed = sorted(clashing)
        for first in range(0, len(listed), run):
            rest = clashing - set(listed[first : first + run])
            if rest and not is_feasible(*bounds(rest)):
                clashing = rest
    best = {row: nearest(row, clashing - {row}) for row in sorted(clashing)}
    lines = []
    for row, value in best.items():
        line = f"  {rows.names[row]}: the best it can reach is {value:.9g}"
        if len(clashing) > 1:
            line += f" while the others hold, and {nearest(row, set()):.9g} alone"
        lines.append(line)
    subject = "this constraint" if len(clashing) == 1 else "these constraints together"
    return InfeasibleError(
        f"No policy meets {subject}. Relax a bound.\n" + "\n".join(lines),
        {rows.names[row]: value for row, value in best.items()},
    )


def conflict_by_lp(problem: Problem, units: Units) -> InfeasibleError:
    """Where column generation does not apply."""
    rows, program = problem.rows, problem.program
    start = problem.policy_basis(problem.optimize(problem.pair_costs()).pairs)

    def is_feasible(lower: Array, upper: Array) -> bool:
        try:
            solve_program(with_rows(program, replace(rows, lower=lower, upper=upper)), units, start)
        except NotOptimal as stop:
            if not stop.is_decided:
                raise
            return stop.conflict is None
        return True

    def extreme(row: int, direction: int, lower: Array, upper: Array) -> float:
        limits = replace(rows, lower=lower, upper=upper)
        return row_extreme(program, units, start, limits, row, direction)

    hopeless = () if problem.may_circle else islice(_hopeless_rows(problem), 1)
    return conflict(rows, is_feasible, extreme, list(hopeless))


def _hopeless_rows(problem: Problem) -> Iterator[int]:
    """The rows that no policy meets even alone, which dynamic programming finds quickly."""
    mdp, rows, allowed = problem.mdp, problem.rows, np.isfinite(problem.pair_costs())
    for row in range(len(rows)):
        amounts = rows.matrix[[row], : mdp.n_pairs].toarray().ravel()
        for way, bound in ((1, rows.upper[row]), (-1, -rows.lower[row])):
            if np.isfinite(bound):
                best = problem.optimize(np.where(allowed, way * amounts, np.inf))
                least = mdp.initial @ best.found.objective
                if least - bound > ALLOWED * (abs(least) + abs(bound)):
                    yield row


def row_extreme(
    program: Program, units: Units, start: Basis | None, face: SideRows, row: int, direction: int
) -> float:
    """The least (direction 1) or greatest (-1) value of a row, with the others on the face."""
    free, coefficients = np.arange(len(face)) == row, face.matrix[[row]].toarray().ravel()
    lower, upper = np.where(free, -np.inf, face.lower), np.where(free, np.inf, face.upper)
    pushed = with_rows(program, replace(face, lower=lower, upper=upper))
    units = replace(
        units, cost=np.median(np.abs(face.matrix[[row]].data)) if coefficients.any() else 1
    )
    try:
        found = solve_program(replace(pushed, cost=direction * coefficients), units, start)
    except NotOptimal as stop:
        return np.nan if stop.ray is None else -direction * np.inf
    return float(coefficients @ found.vertex.values)


def with_rows(program: Program, rows: SideRows) -> Program:
    """The program with these bounds on its side rows."""
    return replace(
        program,
        row_lower=np.append(program.row_lower[: -len(rows)], rows.lower),
        row_upper=np.append(program.row_upper[: -len(rows)], rows.upper),
    )
