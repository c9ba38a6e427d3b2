"""The bounds over which a shadow price holds.

A price holds as long as some solution is complementary to the optimal duals. So each end of the
range is an LP: push the row as far as it goes on the optimal face. The range of one basis, which
is what solvers report, can be much narrower, since rarely visited states make these programs
degenerate.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpmdp.errors import SolverError
from lpmdp.lp.columns import PolicyPool
from lpmdp.lp.conflicts import row_extreme, with_rows
from lpmdp.lp.highs import NotOptimal, Units
from lpmdp.lp.matrix import Problem
from lpmdp.lp.vertices import Solved, solve_program
from lpmdp.mdp.chain import Optimum, tie_tolerance
from lpmdp.results.certificate import certify, reduced_costs
from lpmdp.support.checks import Array

MAX_ROWS = 50
# More rows get ranges while their number, times the entries of a policy's columns, is under this.
_WORK = 2e7
# Reduced costs this many times the tolerance of a tie still leave the price as it is.
_SAME_PRICE = 100
# A row this close to the end of its range, as a share of its terms, stands at a kink.
_AT_KINK = 1e-11
# A pair with this share of the occupation is tied, whatever rounding says.
_VISITED = 1e-7


def at_upper(lower: Array, upper: Array, values: Array) -> Array:
    """Which of each row's bounds its price refers to: the nearer one."""
    return np.abs(upper - values) <= np.abs(values - lower)


class Ranges(NamedTuple):
    # (from, to) for each side row; NaN where unknown.
    ends: Array
    # The steepest price that a rounding error in each row could meet.
    steepest: Array


def with_ranges(
    problem: Problem, units: Units, solved: Solved, proposal: Optimum | None
) -> tuple[Solved, Ranges | None]:
    """At a kink any price between two slopes is optimal. An inequality gets that of relaxing it."""
    rows, values, program = problem.rows, solved.vertex.values, problem.program
    work = len(rows) * program.matrix.nnz * problem.mdp.n_states / problem.mdp.n_pairs
    if not rows or (len(rows) > MAX_ROWS and work > _WORK):
        return solved, None
    start = None if proposal is None else proposal.pairs
    ends = _ranges(problem, units, solved, start)
    levels, terms = rows.matrix @ values, abs(rows.matrix) @ np.abs(values)
    is_upper, is_equality = at_upper(rows.lower, rows.upper, levels), rows.lower == rows.upper
    outwards = np.where(is_upper, 1, -1)
    is_active = np.abs(levels - np.where(is_upper, rows.upper, rows.lower)) <= _AT_KINK * terms
    at_end = ~(np.abs(ends - levels[:, None]) > _AT_KINK * terms[:, None]) & is_active[:, None]
    relaxing, tightening = np.where(is_upper, at_end.T[::-1], at_end.T)

    def beyond(steps: Array) -> Solved | None:
        moved = replace(rows, lower=rows.lower + steps, upper=rows.upper + steps)
        with suppress(NotOptimal):
            return solve_program(with_rows(program, moved), units, solved.basis())
        return None

    steepest = np.abs(problem.side_duals(solved.vertex))
    for ways in (-outwards * tightening, outwards * (relaxing & is_equality)):
        if (ways * terms).any() and (found := beyond(_AT_KINK * ways * terms)):
            steepest = np.maximum(steepest, np.abs(problem.side_duals(found.vertex)))
    smallest = [np.abs(rows.matrix[[k]].data).min(initial=1.0) for k in range(len(rows))]
    steps = outwards * (relaxing & ~is_equality) * np.where(terms > 0, terms, smallest)
    for share in (1e-7, 1e-10) if steps.any() else ():
        if found := beyond(share * steps):
            vertex = solved.vertex._replace(row_duals=found.vertex.row_duals)
            if (verdict := certify(program, vertex)).is_accurate:
                solved = Solved(vertex, verdict, found.basis)
                return solved, Ranges(_ranges(problem, units, solved, start), steepest)
    return solved, Ranges(ends, steepest)


def _ranges(problem: Problem, units: Units, solved: Solved, start: Array | None) -> Array:
    mdp, rows, program, vertex = problem.mdp, problem.rows, problem.program, solved.vertex
    duals, levels = problem.side_duals(vertex), rows.matrix @ vertex.values
    reduced, terms = reduced_costs(program, vertex.row_duals)
    same_price = _SAME_PRICE * tie_tolerance(mdp)
    # A price counts if some reduced cost would notice its absence.
    charges = abs(rows.matrix).multiply(np.abs(duals)[:, None]).tocoo()
    priced = np.isin(np.arange(len(rows)), charges.row[charges.data > 1e-13 * terms[charges.col]])
    # Loosening a row that has no price changes nothing.
    is_upper = at_upper(rows.lower, rows.upper, levels)
    endless = (
        np.column_stack([~is_upper, is_upper]) & (~priced & (rows.lower < rows.upper))[:, None]
    )
    ranges = np.where(endless, [-np.inf, np.inf], np.nan)
    ends = [(row, 1 - 2 * end) for row, end in np.argwhere(~endless).tolist()]
    tied, routes, charged = np.ones(mdp.n_pairs, dtype=bool), None, problem.charges(duals)
    is_visited = vertex.values[: mdp.n_pairs] > _VISITED * mdp.typical_visits
    if problem.is_searchable and problem.balance.is_extended:
        settled = problem.all_routes.settled(problem.pair_costs(duals), start)
        routes, start = settled.ties(same_price, charged), settled.pairs
        routes = replace(routes, lasting=routes.lasting | is_visited)
    elif problem.is_searchable:
        optimum = problem.optimize(problem.pair_costs(duals), start)
        # The last digit of a price moves the pair that the policy takes, too.
        charged += charged[optimum.pairs][mdp.pair_state]
        tied = optimum.tied_pairs(same_price) | (optimum.reduced_costs <= same_price * charged)
        tied, start = tied | is_visited, optimum.pairs
    face = problem.on_face(tied, duals * priced, levels)
    # Between several optimal recurrent classes, the way may lead through pairs that are not tied.
    if routes or (problem.is_searchable and problem.balance.has_one_class(tied)):
        with suppress(SolverError):
            pool = PolicyPool(replace(face, routes=routes), start)
            ranges[~endless] = [
                pool.extreme(*end, face.rows.lower, face.rows.upper) for end in ends
            ]
        return ranges
    pinned = np.abs(reduced) > same_price * terms
    # Most columns are held at zero, and each end is found sooner without them.
    basis = solved.basis()
    kept = np.flatnonzero(~pinned | (vertex.values != 0) | (basis is None or basis.columns))
    basis = basis and basis._replace(columns=basis.columns[kept])
    program = replace(
        program,
        cost=program.cost[kept],
        matrix=program.matrix[:, kept],
        column_lower=np.where(pinned, vertex.values, program.column_lower)[kept],
        column_upper=np.where(pinned, vertex.values, program.column_upper)[kept],
    )
    units = replace(units, stretch=np.broadcast_to(units.stretch, len(pinned))[kept])
    limits = replace(face.rows, matrix=face.rows.matrix[:, kept])
    ranges[~endless] = [row_extreme(program, units, basis, limits, *end) for end in ends]
    return ranges
