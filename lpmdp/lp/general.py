"""Models edited so far that they are no longer an MDP's LP. They are solved as they stand."""

from dataclasses import dataclass, replace

import numpy as np

from lpmdp.core.checks import Array
from lpmdp.core.errors import SolverError
from lpmdp.core.solution import Solution
from lpmdp.dp.policy_iteration import optimize, with_ties_to_first
from lpmdp.dp.results import unconstrained_solution
from lpmdp.lp import edits
from lpmdp.lp.basis import policy_basis
from lpmdp.lp.compiler import Compiled
from lpmdp.lp.driver import NO_INTEGER_DUALS, infeasible_edits, with_integers_fixed
from lpmdp.lp.highs import Basis, Highs, NotOptimal
from lpmdp.lp.matrix import Problem, SideRows
from lpmdp.lp.reading import AGREEMENT, row_results

NO_POLICY = {
    "dual": "The edits changed the balance rows or the domain of z, so z is no longer the "
    "occupation measure of a policy. Read the variables from lp.model.",
    "primal": "After the edits J no longer solves the optimality equation, so there is no "
    "policy to read. Read the variables from lp.model.",
}


@dataclass(frozen=True)
class Result:
    values: Array
    duals: Array | None
    pivots: int | None
    no_duals: str | None


def first_basis(original: Problem, form: str, compiled: Compiled, places: edits.RowPlaces) -> Basis:
    """The unedited model's optimal basis, on whatever is left of that model."""
    own = policy_basis(original, optimize(original.mdp, original.pair_costs()).policy)
    # A variable is basic in one form where its row is tight in the other.
    own_columns, own_rows = own if form == "dual" else (~own.rows, ~own.columns)
    columns = np.zeros(len(compiled.variables), dtype=bool)
    columns[: len(own_columns)] = own_columns
    rows = np.ones(len(compiled.rows), dtype=bool)
    active = places.own >= 0
    rows[places.own[active]] = own_rows[: len(active)][active]
    return Basis(columns, rows)


def solve_as_it_stands(
    compiled: Compiled, start: Basis | None, row_names: tuple[str, ...]
) -> tuple[Result, Highs]:
    program, integer = compiled.program, bool(np.any(compiled.program.integer))
    limits = np.abs(np.append(program.row_lower, program.row_upper))
    units = {
        "cost_unit": np.abs(program.cost).max(),
        "value_unit": limits[np.isfinite(limits)].max(initial=0.0),
    }
    try:
        if integer:
            program = with_integers_fixed(program, Highs(program, **units))
        highs = Highs(program, **units)
        if start is not None:
            highs.start_from(start)
        vertex = highs.run()
    except NotOptimal as stop:
        raise (infeasible_edits(row_names) if stop.infeasible else stop) from None
    require_feasible(compiled, vertex.values)
    if integer:
        return Result(vertex.values, None, vertex.pivots, NO_INTEGER_DUALS), highs
    return Result(vertex.values, vertex.row_duals, vertex.pivots, None), highs


def require_feasible(compiled: Compiled, values: Array) -> None:
    program = compiled.program
    levels = program.matrix @ values
    size = np.abs(values).max()
    row_sizes = size * abs(program.matrix).max(axis=1).toarray().ravel() if len(levels) else 0
    for owners, excess, sizes in (
        (
            compiled.rows,
            np.maximum(levels - program.row_upper, program.row_lower - levels),
            row_sizes,
        ),
        (
            compiled.variables,
            np.maximum(values - program.column_upper, program.column_lower - values),
            size,
        ),
    ):
        for place in np.flatnonzero(excess > 1e-6 * sizes):
            raise SolverError(
                f"The values in the model miss {owners[place].name} by {excess[place]:.3g}. "
                "Solve the model as it now stands."
            )


def read_result(
    original: Problem,
    form: str,
    compiled: Compiled,
    places: edits.RowPlaces,
    rows: SideRows,
    result: Result,
) -> Solution:
    prices = None if result.duals is None else compiled.sign * result.duals[places.added]
    objective = compiled.sign * float(compiled.program.cost @ result.values + compiled.offset)
    solution = Solution(
        mdp=original.mdp,
        method="pyomo",
        objective=objective,
        bellman_residual=np.nan,
        duality_gap=np.nan,
        _no_policy=NO_POLICY[form],
    )
    if form == "primal" and (
        intact := _if_still_optimal(original, compiled, places, result.values)
    ):
        own = edits.has_own_objective(original, compiled)
        solution = intact if own else replace(intact, objective=objective)
    return replace(
        solution,
        pivots=result.pivots,
        _rows=row_results(rows, result.values, prices),
        _no_duals=result.no_duals,
    )


def _if_still_optimal(
    original: Problem, compiled: Compiled, places: edits.RowPlaces, values: Array
) -> Solution | None:
    """The MDP's own solution, where the edits have left J at the optimal values."""
    problem, mdp = edits.bellman_problem(original, compiled, places), original.mdp
    if problem is None or len(problem.rows):
        return None
    costs = problem.pair_costs()
    optimum = with_ties_to_first(optimize(mdp, costs))
    first = 0 if mdp.discount is not None else mdp.n_states
    found = mdp._sign * values[first : problem.balance.matrix.shape[1]]
    best = optimum.found.objective
    if np.abs(found - best).max() > AGREEMENT * np.abs(best).max():
        return None
    return unconstrained_solution(optimum, "pyomo")
