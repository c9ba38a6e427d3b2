"""Recognising an MDP's flow equations in a compiled model, whatever else was edited.

The test is on the numbers, so no edit can slip past it.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.errors import InfeasibleError
from lpmdp.lp.driver import scale
from lpmdp.lp.highs import Units
from lpmdp.lp.matrix import Columns, Problem, SideRows
from lpmdp.lp.pyomo.compiler import Compiled, compile_model, has_entries
from lpmdp.lp.pyomo.forms import Form, Written
from lpmdp.lp.pyomo.primal_edits import bellman_problem, primal_problem, with_multiples_undone
from lpmdp.lp.vertices import typical_units
from lpmdp.mdp.outlook import Outlook
from lpmdp.numerics.graph import entry_rows
from lpmdp.numerics.program import Program, Vertex
from lpmdp.results.certificate import reduced_costs
from lpmdp.support import progress
from lpmdp.support.checks import Array

# A row of constants alone holds if it does to this share of them.
_CONSTANT_ROW = 1e-12


class Edited:
    """A Pyomo model as it now stands, and what is left in it of the MDP's LP.

    With `switches_ban`, a row that holds pairs at zero takes them out of the policy even where it
    is never seen to matter. That leaves the row without a price.
    """

    def __init__(
        self, original: Problem, form: Form, written: Written, *, switches_ban: bool = False
    ) -> None:
        progress.report("compiling the Pyomo model")
        self.original, self.form, self.written = original, form, written
        self.compiled = _with_constant_rows_rounded(compile_model(written))
        if form == "primal":
            self.problem = primal_problem(original, self.compiled)
        else:
            self.problem = dual_problem(self, switches_ban)
        if self.problem and original.outlook:
            self.problem = replace(self.problem, banned=original.outlook.banned)

    @cached_property
    def program(self) -> Program:
        """The compiled program, with its flows marked and its names."""
        rows, variables = self.compiled.rows, self.compiled.variables
        own_rows = np.isin(np.arange(len(rows)), self.compiled.own)
        own_columns = np.arange(len(variables)) < self.original.balance.matrix.shape[1]
        return replace(
            self.compiled.program,
            flow_rows=own_rows if self.form == "dual" else None,
            flow_columns=own_columns if self.form == "primal" else None,
            row_name=lambda k: rows[k].name,
            column_name=lambda k: variables[k].name,
        )

    @cached_property
    def units(self) -> Units:
        if self.form == "dual" and self.problem is not None:
            return scale(self.problem, None)
        own_rows = self.compiled.own[self.compiled.own >= 0]
        typical = typical_units(self.compiled.program, own_rows, slice(len(self.written.variables)))
        return Units(typical.cost / 16, typical.value / 16)

    @property
    def typical_value(self) -> float:
        """The size of a variable of the model's own: one visit, or one step's cost."""
        return 1.0 if self.form == "dual" else 16 * self.units.value

    @property
    def reach(self) -> Array:
        """The most that each variable can be, as far as the flow equations show."""
        reach, mdp = np.full(len(self.compiled.variables), np.inf), self.original.mdp
        if self.form == "dual" and self.problem is not None:
            reach[: mdp.n_pairs] = mdp.most_visits
        return reach

    @cached_property
    def added_rows(self) -> SideRows:
        program, added = self.compiled.program, self.compiled.added
        side = self.written.model.component("side")

        def name(row: Any) -> str:
            return row.index() if row.parent_component() is side else row.name

        return SideRows(
            tuple(name(self.compiled.rows[place]) for place in added),
            program.matrix.tocsr()[added],
            program.row_lower[added],
            program.row_upper[added],
            self.compiled.constants[added],
        )

    def in_model_order(self, vertex: Vertex) -> Vertex:
        """A vertex of the problem as one of the compiled program."""
        own, added, sign = self.compiled.own, self.compiled.added, self.original.sign
        duals = np.zeros(len(self.compiled.rows))
        if self.form == "primal":
            duals[own[own >= 0]] = -sign * vertex.values[own >= 0]
            return Vertex(sign * vertex.row_duals, duals, vertex.pivots)
        duals[np.append(own, added)] = vertex.row_duals[: len(duals)]
        return vertex._replace(row_duals=duals)

    def in_problem_order(self, vertex: Vertex) -> Vertex:
        assert self.problem is not None
        own, added, sign = self.compiled.own, self.compiled.added, self.original.sign
        if self.form == "primal":
            return Vertex(
                np.where(own >= 0, -sign * vertex.row_duals[own], 0), sign * vertex.values
            )
        # Bounds on z count as side rows, and the duals of those that bind are reduced costs.
        program, bounded = self.compiled.program, self.problem.rows.matrix[len(added) :].indices
        reduced = reduced_costs(program, vertex.row_duals)[0][bounded]
        limits = np.where(reduced > 0, program.column_lower[bounded], program.column_upper[bounded])
        reduced *= vertex.values[bounded] == limits
        return Vertex(vertex.values, np.append(vertex.row_duals[np.append(own, added)], reduced))


def as_edited(
    original: Problem, form: Form, written: Written, *, switches_ban: bool = False
) -> Edited:
    """Edits change what a total-cost model's cycles rule out, so that is written into it anew."""
    if (outlook := original.outlook) is not None:
        written.hold(None)
        try:
            bare = Edited(replace(original, outlook=None), form, written, switches_ban=switches_ban)
            problem = bare.problem
            if problem is None and form == "primal":
                problem = bellman_problem(
                    bare.original, with_multiples_undone(original, bare.compiled)
                )
            outlook = (problem and problem.with_outlook().outlook) or outlook
        finally:
            written.hold(outlook.written_bans)
        if form == "dual":
            _require_no_flow_asked(bare.compiled, outlook)
        original = replace(original, outlook=outlook)
    return Edited(original, form, written, switches_ban=switches_ban)


def _require_no_flow_asked(compiled: Compiled, outlook: Outlook) -> None:
    lower = compiled.program.column_lower[: outlook.mdp.n_pairs]
    for pair in np.flatnonzero(outlook.written_bans & (lower > 0)).tolist():
        raise InfeasibleError(
            f"{compiled.variables[pair].name} must be at least {lower[pair]:g}, but lpmdp holds it "
            f"at zero: {outlook.why_banned(pair)}. Drop that bound, or use a discount or a horizon."
        )


def _with_constant_rows_rounded(compiled: Compiled) -> Compiled:
    program = compiled.program
    is_constant = np.bincount(program.matrix.indices, minlength=len(compiled.rows)) == 0
    if not is_constant.any():
        return compiled
    near = is_constant * _CONSTANT_ROW * np.abs(compiled.constants)
    lower, upper = (
        np.where(np.abs(b) <= near, 0.0, b) for b in (program.row_lower, program.row_upper)
    )
    return replace(compiled, program=replace(program, row_lower=lower, row_upper=upper))


def dual_problem(edited: Edited, switches_ban: bool) -> Problem | None:
    """The edited dual form, unless its flow equations or the signs of its variables changed."""
    original, compiled = edited.original, edited.compiled
    program, balance, mdp = compiled.program, original.balance, original.mdp
    count = balance.n_variables
    if (compiled.own < 0).any() or (program.column_lower[:count] < 0).any():
        return None
    right = program.row_lower[compiled.own]
    weights = right[balance.weighted] if balance.equations[-1].is_indexed else mdp.initial
    if not (
        has_entries(program.matrix.tocsr()[compiled.own], balance.matrix.T)
        and np.array_equal(right, program.row_upper[compiled.own])
        and np.array_equal(right, balance.right_side(weights))
        and weights.min() >= 0
        and abs(weights.sum() - 1) <= 1e-12
        and not (np.flatnonzero(program.integer) < count).any()
    ):
        return None
    rows = edited.added_rows
    lower, upper = program.column_lower[:count], program.column_upper[:count]
    is_zero = (lower == 0) & (upper == 0)
    if switches_ban:
        is_zero |= _held_at_zero(rows, count)
    # Zero at a pair, and at its transient twin, simply removes it, while its state has another.
    banned = is_zero.reshape(-1, mdp.n_pairs).all(axis=0)
    banned &= (mdp.sum_by_state(~banned) > 0)[mdp.pair_state]
    bounded = np.flatnonzero(((lower > 0) | (upper < np.inf)) & ~np.resize(banned, count))
    units = sparse.eye_array(len(program.cost), format="csr")[bounded]
    matrix, transient = sparse.vstack([rows.matrix, units], format="csr"), slice(mdp.n_pairs, count)
    if program.cost[transient].any() or matrix[:, transient].nnz:
        return None
    if (started := mdp if np.array_equal(weights, mdp.initial) else mdp.weighted(weights)) is None:
        return None
    return replace(
        original,
        mdp=started,
        weights=weights,
        costs=program.cost,
        rows=SideRows(
            rows.names + tuple(compiled.variables[column].name for column in bounded),
            matrix,
            np.append(rows.lower, np.where(lower > 0, lower, -np.inf)[bounded]),
            np.append(rows.upper, upper[bounded]),
            np.append(rows.constants, np.zeros(len(bounded))),
        ),
        sign=compiled.sign,
        offset=compiled.offset,
        banned=banned if banned.any() else None,
        added=Columns(
            tuple(variable.name for variable in compiled.variables[count:]),
            program.column_lower[count:],
            program.column_upper[count:],
        ),
        constraints=(),
    )


def _held_at_zero(rows: SideRows, count: int) -> Array:
    """The flow variables in a row that only their all being zero can meet."""
    row, column, entries = entry_rows(rows.matrix), rows.matrix.indices, rows.matrix.data
    pushes = np.where(entries > 0, rows.upper[row], -rows.lower[row]) <= 0
    has_way_out = np.bincount(row, ~pushes | (column >= count), len(rows)) > 0
    is_mixed = np.abs(np.bincount(row, np.sign(entries), len(rows))) < np.diff(rows.matrix.indptr)
    return np.isin(np.arange(count), column[~(has_way_out | is_mixed)[row]])
