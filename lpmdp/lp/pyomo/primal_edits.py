"""Recognising an MDP in the primal form, after the edits that leave one."""

from dataclasses import replace

import numpy as np

from lpmdp.lp.matrix import Problem
from lpmdp.lp.pyomo.compiler import Compiled, has_entries
from lpmdp.lp.pyomo.forms import primal_matrix
from lpmdp.numerics.precision import EPSILON
from lpmdp.support.checks import Array


def bellman_problem(original: Problem, compiled: Compiled) -> Problem | None:
    """The MDP of the primal form's active Bellman rows, unless one was altered."""
    program, mdp = compiled.program, original.mdp
    active = compiled.own >= 0
    kept = compiled.own[active]
    by_block = active.reshape(-1, mdp.n_pairs)
    limit, other = (program.row_upper, program.row_lower)[:: int(original.sign)]
    if not (
        (by_block == by_block[0]).all()
        and mdp.sum_by_state(by_block[0]).all()
        and has_entries(program.matrix.tocsr()[kept], primal_matrix(original)[active])
        and np.array_equal(limit[kept], original.sign * original.costs[active])
        and np.isinf(other[kept]).all()
    ):
        return None
    problem = replace(original, banned=None if active.all() else ~by_block[0])
    return None if problem.is_split else problem


def with_multiples_undone(original: Problem, compiled: Compiled) -> Compiled:
    """The primal form, with each Bellman row that was multiplied through as it was written."""
    program, active = compiled.program, compiled.own >= 0
    rows, written = program.matrix.tocsr(), primal_matrix(original).sorted_indices()
    lower, upper = program.row_lower.copy(), program.row_upper.copy()
    for row, place in zip(np.flatnonzero(active), compiled.own[active], strict=True):
        now, then = slice(*rows.indptr[place : place + 2]), slice(*written.indptr[row : row + 2])
        if now.start == now.stop or not np.array_equal(rows.indices[now], written.indices[then]):
            continue
        if (factor := rows.data[now.start] / written.data[then.start]) == 1:
            continue
        sides = np.sort(np.array([lower[place], upper[place]]) / factor)
        limits = np.sort(original.sign * np.array([-np.inf, original.costs[row]]))
        found, expected = np.append(rows.data[now] / factor, sides), written.data[then]
        if np.allclose(found, np.append(expected, limits), rtol=4 * EPSILON, atol=0):
            rows.data[now], (lower[place], upper[place]) = expected, limits
    return replace(
        compiled, program=replace(program, matrix=rows.tocsc(), row_lower=lower, row_upper=upper)
    )


def has_own_objective(original: Problem, compiled: Compiled, values: Array | None = None) -> bool:
    """Whether the primal form's objective is as written, apart from the constraints' bounds.

    Given `values`, it may have further terms that come to nothing there.
    """
    count = original.balance.matrix.shape[1]
    cost = compiled.sign * compiled.program.cost
    further = cost if values is None else cost * values
    return (
        compiled.sign == -original.sign
        and compiled.offset == 0
        and np.array_equal(cost[:count], original.balance.right_side(original.weights))
        and not further[count + len(original.rows) :].any()
    )


def primal_problem(original: Problem, compiled: Compiled) -> Problem | None:
    """The primal form, if its only edits are deactivated Bellman rows and new bounds."""
    program, rows = compiled.program, original.rows
    count = original.balance.matrix.shape[1]
    in_force = np.array([name not in compiled.lifted for name in rows.names], dtype=bool)
    has_lower, has_upper = np.isfinite(rows.lower) & in_force, np.isfinite(rows.upper) & in_force
    may_rise, may_fall = (has_lower, has_upper)[:: int(original.sign)]
    free = np.full(count, np.inf)
    problem = bellman_problem(original, compiled)
    if not (
        problem is not None
        and not compiled.added.size
        and has_own_objective(original, compiled)
        and np.array_equal(program.column_lower, -np.append(free, np.where(may_fall, np.inf, 0)))
        and np.array_equal(program.column_upper, np.append(free, np.where(may_rise, np.inf, 0)))
        and not program.has_integers
    ):
        return None
    bounds = compiled.sign * program.cost[count:]
    lower, upper = np.where(has_lower, bounds, -np.inf), np.where(has_upper, bounds, np.inf)
    bounds[~in_force] = np.where(np.isfinite(rows.upper), np.inf, -np.inf)[~in_force]
    constraints = tuple(
        replace(constraint, bound=bound)
        for constraint, bound in zip(original.constraints, bounds.tolist(), strict=True)
    )
    return replace(problem, rows=replace(rows, lower=lower, upper=upper), constraints=constraints)
