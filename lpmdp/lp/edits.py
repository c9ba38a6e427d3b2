"""Recognising an MDP's flow equations in a compiled model, whatever else was edited.

The test is on the numbers, so no edit can slip past it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.core.checks import Array
from lpmdp.lp.compiler import Compiled
from lpmdp.lp.matrix import Columns, Problem, SideRows
from lpmdp.lp.pyomo_model import Written, primal_matrix


@dataclass(frozen=True)
class RowPlaces:
    """Where the compiled rows came from."""

    # For each of the model's own rows, its place among the compiled ones; -1 if it is gone.
    own: Array
    added: Array

    @classmethod
    def of(cls, written: Written, compiled: Compiled) -> "RowPlaces":
        place = {id(row): k for k, row in enumerate(compiled.rows)}
        own = np.array([place.pop(id(row), -1) for row in written.rows])
        return cls(own, np.array(list(place.values()), dtype=int))


def added_rows(written: Written, compiled: Compiled, places: RowPlaces) -> SideRows:
    program, added = compiled.program, places.added

    def name(row: Any) -> str:
        return (
            row.index() if row.parent_component() is written.model.component("side") else row.name
        )

    return SideRows(
        tuple(name(compiled.rows[place]) for place in added),
        program.matrix.tocsr()[added],
        program.row_lower[added],
        program.row_upper[added],
        compiled.constants[added],
    )


def dual_problem(
    original: Problem, written: Written, compiled: Compiled, places: RowPlaces
) -> Problem | None:
    """The edited dual form, unless its flow equations or the signs of its variables changed."""
    program, balance, mdp = compiled.program, original.balance, original.mdp
    count = balance.n_variables
    if (places.own < 0).any() or (program.column_lower[:count] < 0).any():
        return None
    assert program.integer is not None
    right = program.row_lower[places.own]
    weights = (
        right[-mdp.n_states :] if mdp.discount is not None or balance.multichain else mdp._initial
    )
    if not (
        _same(program.matrix.tocsr()[places.own], balance.matrix.T)
        and np.array_equal(right, program.row_upper[places.own])
        and np.array_equal(right, balance.right_side(weights))
        and weights.min() >= 0
        and abs(weights.sum() - 1) <= 1e-12
        and not program.integer[:count].any()
    ):
        return None
    lower, upper = program.column_lower[:count], program.column_upper[:count]
    # Zero at a pair, and at its transient twin, simply removes it, while its state has another.
    banned = ((lower == 0) & (upper == 0)).reshape(-1, mdp.n_pairs).all(axis=0)
    banned &= (mdp._sum_by_state(~banned) > 0)[mdp._pair_state]
    bounded = np.flatnonzero(((lower > 0) | (upper < np.inf)) & ~np.resize(banned, count))
    rows = added_rows(written, compiled, places)
    units = sparse.eye_array(len(program.cost), format="csr")[bounded]
    return replace(
        original,
        mdp=mdp if np.array_equal(weights, mdp._initial) else replace(mdp, _initial=weights),
        weights=weights,
        costs=program.cost,
        rows=SideRows(
            rows.names + tuple(compiled.variables[column].name for column in bounded),
            sparse.vstack([rows.matrix, units], format="csr"),
            np.append(rows.lower, np.where(lower > 0, lower, -np.inf)[bounded]),
            np.append(rows.upper, upper[bounded]),
            np.append(rows.constants, np.zeros(len(bounded))),
        ),
        sign=compiled.sign,
        offset=compiled.offset,
        banned=banned if banned.any() else None,
        added=Columns(
            program.column_lower[count:], program.column_upper[count:], program.integer[count:]
        ),
        constraints=(),
    )


def bellman_problem(original: Problem, compiled: Compiled, places: RowPlaces) -> Problem | None:
    """The MDP of the primal form's active Bellman rows, unless one was altered."""
    program, mdp = compiled.program, original.mdp
    active = places.own >= 0
    kept = places.own[active]
    by_block = active.reshape(-1, mdp.n_pairs)
    limit, other = (program.row_upper, program.row_lower)[:: int(original.sign)]
    if not (
        (by_block == by_block[0]).all()
        and mdp._sum_by_state(by_block[0]).all()
        and _same(program.matrix.tocsr()[kept], primal_matrix(original)[active])
        and np.array_equal(limit[kept], original.sign * original.costs[active])
        and np.isinf(other[kept]).all()
    ):
        return None
    return replace(original, banned=None if active.all() else ~by_block[0])


def has_own_objective(original: Problem, compiled: Compiled) -> bool:
    """Whether the primal form's objective is as written, apart from the constraints' bounds."""
    count = original.balance.matrix.shape[1]
    cost = compiled.sign * compiled.program.cost
    return (
        compiled.sign == -original.sign
        and compiled.offset == 0
        and np.array_equal(cost[:count], original.balance.right_side(original.weights))
        and not cost[count + len(original.rows) :].any()
    )


def primal_problem(original: Problem, compiled: Compiled, places: RowPlaces) -> Problem | None:
    """The primal form, if its only edits are deactivated Bellman rows and new bounds."""
    program, rows = compiled.program, original.rows
    count = original.balance.matrix.shape[1]
    has_lower, has_upper = np.isfinite(rows.lower), np.isfinite(rows.upper)
    may_rise, may_fall = (has_lower, has_upper)[:: int(original.sign)]
    free = np.full(count, np.inf)
    problem = bellman_problem(original, compiled, places)
    if not (
        problem is not None
        and not places.added.size
        and has_own_objective(original, compiled)
        and np.array_equal(program.column_lower, -np.append(free, np.where(may_fall, np.inf, 0)))
        and np.array_equal(program.column_upper, np.append(free, np.where(may_rise, np.inf, 0)))
        and not np.any(program.integer)
    ):
        return None
    bounds = compiled.sign * program.cost[count:]
    lower, upper = np.where(has_lower, bounds, -np.inf), np.where(has_upper, bounds, np.inf)
    constraints = tuple(
        replace(constraint, bound=bound)
        for constraint, bound in zip(original.constraints, bounds.tolist(), strict=True)
    )
    return replace(problem, rows=replace(rows, lower=lower, upper=upper), constraints=constraints)


def _same(rows: sparse.csr_array, expected: sparse.sparray) -> bool:
    """Whether `rows` is `expected`, with nothing in any further column."""
    width = expected.shape[1]
    return not (rows[:, width:].count_nonzero() or (rows[:, :width] != expected).nnz)
