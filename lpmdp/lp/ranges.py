"""The bounds over which a shadow price holds.

A price holds as long as some solution is complementary to the optimal duals. So each end of the
range is an LP: push the row as far as it goes on the optimal face. The range of one basis, which
is what solvers report, can be much narrower, since rarely visited states make these programs
degenerate.
"""

from contextlib import suppress

import numpy as np

from lpmdp.core.checks import Array
from lpmdp.core.errors import SolverError
from lpmdp.core.graph import end_components
from lpmdp.dp.policy_iteration import optimize
from lpmdp.lp.columns import PolicyPool
from lpmdp.lp.highs import TOLERANCE, Highs, NotOptimal, Vertex
from lpmdp.lp.matrix import Problem, SideRows

MAX_ROWS = 50
# Prices that differ by less than about this, relatively, count as one.
_SAME_PRICE = 1e-9


def at_upper(lower: Array, upper: Array, values: Array) -> Array:
    """Which of each row's bounds its price refers to: the nearer one."""
    return np.abs(upper - values) <= np.abs(values - lower)


def priced_vertex(
    problem: Problem, highs: Highs, vertex: Vertex, start: Array | None
) -> tuple[Vertex, Array]:
    """The vertex, and (from, to) for each side row; NaN where unknown.

    At a kink any price between two slopes is optimal. An inequality then gets the slope on the
    side that relaxes it.
    """
    rows = problem.rows
    if not 0 < len(rows) <= MAX_ROWS:
        return vertex, np.full((len(rows), 2), np.nan)
    ranges = _ranges(problem, highs, vertex, start)
    step = 1e-8 * rows.largest() * problem.mdp._noise_scale
    levels = rows.matrix @ vertex.values
    relaxing = np.where(
        at_upper(rows.lower, rows.upper, levels), *(ranges - levels[:, None]).T[::-1]
    )
    kinked = np.flatnonzero((np.abs(relaxing) <= 1e-4 * step) & (rows.lower < rows.upper))
    if not kinked.size:
        return vertex, ranges
    first = len(highs.row_unit) - len(rows)
    try:
        for widening in (step, 0 * step):
            for row in kinked.tolist():
                bounds = rows.lower[row] - widening[row], rows.upper[row] + widening[row]
                highs.change_row_bounds(first + row, *bounds)
            relaxed = highs.run()._replace(pivots=vertex.pivots)
    except NotOptimal:
        return vertex, ranges
    return relaxed, _ranges(problem, highs, relaxed, start)


def _ranges(problem: Problem, highs: Highs, vertex: Vertex, start: Array | None) -> Array:
    mdp, rows = problem.mdp, problem.rows
    duals, levels = vertex.row_duals[-len(rows) :], rows.matrix @ vertex.values
    priced = np.abs(duals * highs.row_unit[-len(rows) :]) > 1e-3 * TOLERANCE * highs.cost_unit
    # Loosening a row that has no price changes nothing.
    is_upper = at_upper(rows.lower, rows.upper, levels)
    endless = (
        np.column_stack([~is_upper, is_upper]) & (~priced & (rows.lower < rows.upper))[:, None]
    )
    ranges = np.where(endless, [-np.inf, np.inf], np.nan)
    ends = [(row, 1 - 2 * end) for row, end in np.argwhere(~endless).tolist()]
    tied = np.ones(mdp.n_pairs, dtype=bool)
    if problem.is_searchable:
        costs = problem.pair_costs(duals)
        optimum = optimize(mdp, costs, start)
        tied = optimum.tied_pairs(_SAME_PRICE)
        tied |= vertex.values[: mdp.n_pairs] > 1e-10 * mdp._noise_scale
    face = problem.on_face(tied, duals * priced, levels)
    # Between several optimal recurrent classes, the way may lead through pairs that are not tied.
    if problem.is_searchable and (
        mdp.discount is not None or end_components(mdp, tied)[0].max() == 0
    ):
        with suppress(SolverError):
            pool = PolicyPool(face, optimum.policy)
            ranges[~endless] = [
                pool.extreme(*end, face.rows.lower, face.rows.upper) for end in ends
            ]
    else:
        ranges[~endless] = _by_simplex(highs, vertex, face.rows, ends)
    return ranges


def _by_simplex(
    highs: Highs, vertex: Vertex, face: SideRows, ends: list[tuple[int, int]]
) -> list[float]:
    """The extreme value of each (row, direction). The program in `highs` is put back after."""
    program, cost_unit = highs.program, highs.cost_unit
    first = len(program.row_lower) - len(face)
    reduced = program.cost - vertex.row_duals @ program.matrix
    pinned = np.flatnonzero(np.abs(reduced) * highs.stretch > 10 * TOLERANCE * cost_unit)
    highs.change_column_bounds(pinned, vertex.values[pinned], vertex.values[pinned])
    extremes = []
    for row, direction in ends:
        for other in range(len(face)):
            bounds = (-np.inf, np.inf) if other == row else (face.lower[other], face.upper[other])
            highs.change_row_bounds(first + other, *bounds)
        coefficients = face.matrix[[row]].toarray().ravel()
        highs.change_costs(direction * coefficients, highs.row_unit[first + row])
        try:
            extremes.append(coefficients @ highs.run().values)
        except NotOptimal as stop:
            extremes.append(-direction * np.inf if stop.unbounded else np.nan)
    highs.change_costs(program.cost, cost_unit)
    highs.change_column_bounds(pinned, program.column_lower[pinned], program.column_upper[pinned])
    for row in range(first, first + len(face)):
        highs.change_row_bounds(row, program.row_lower[row], program.row_upper[row])
    return extremes
