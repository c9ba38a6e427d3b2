"""Models edited so far that they are no longer an MDP's LP. They are solved as they stand."""

from dataclasses import replace

import numpy as np

from lpmdp.dp.policy_iteration import optimize, with_ties_to_first
from lpmdp.dp.solutions import unconstrained_solution
from lpmdp.lp.basis import policy_basis
from lpmdp.lp.pyomo import edits
from lpmdp.lp.pyomo.edits import Edited
from lpmdp.lp.reading import row_results
from lpmdp.lp.vertices import Solved
from lpmdp.numerics.precision import EPSILON
from lpmdp.numerics.program import Basis
from lpmdp.results.certificate import ALLOWED
from lpmdp.results.solution import Solution
from lpmdp.support.checks import Array

NO_POLICY = {
    "dual": "The edits changed the balance rows or the domain of z, so z is no longer the "
    "occupation measure of a policy. Read the variables from lp.model.",
    "primal": "After the edits J no longer solves the optimality equation, so there is no "
    "policy to read. Read the variables from lp.model.",
}


def first_basis(edited: Edited) -> Basis:
    """The unedited model's optimal basis, on whatever is left of that model."""
    original, places = edited.original, edited.places
    own = policy_basis(original, optimize(original.mdp, original.pair_costs()).policy)
    # A variable is basic in one form where its row is tight in the other.
    own_columns, own_rows = own if edited.form == "dual" else (~own.rows, ~own.columns)
    columns = np.zeros(len(edited.compiled.variables), dtype=bool)
    columns[: len(own_columns)] = own_columns
    rows = np.ones(len(edited.compiled.rows), dtype=bool)
    active = places.own >= 0
    rows[places.own[active]] = own_rows[: len(active)][active]
    return Basis(columns, rows)


def read_result(edited: Edited, solved: Solved) -> Solution:
    compiled, (values, duals, pivots), found = edited.compiled, solved.vertex, solved.certificate
    found.require()
    rows = edited.added_rows
    solution = Solution(
        mdp=edited.original.mdp,
        method="pyomo",
        objective=compiled.sign * float(compiled.program.cost @ values + compiled.offset) + 0.0,
        error_bound=found.error_bound + EPSILON * abs(compiled.offset),
        bellman_residual=np.nan,
        duality_gap=found.gap,
        _no_policy=NO_POLICY[edited.form],
    )
    if edited.form == "primal" and (intact := _if_still_optimal(edited, solved)):
        own = intact.objective
        if not edits.has_own_objective(edited.original, compiled, values):
            intact = replace(intact, objective=solution.objective, error_bound=solution.error_bound)
        # None of the rows is on the occupation measure.
        kept: dict[str, Array] = {
            "row_data": np.empty(0),
            "row_indices": np.empty(0, np.int32),
            "row_indptr": np.zeros(len(rows) + 1, np.int32),
            "beyond_pairs": np.append(
                intact.objective - own, rows.matrix @ values + rows.constants
            ),
        }
        solution = replace(intact, _arrays={**intact._arrays, **kept})
    prices = compiled.sign * duals[edited.places.added]
    return replace(solution, pivots=pivots, _rows=row_results(rows, values, prices))


def _if_still_optimal(edited: Edited, solved: Solved) -> Solution | None:
    """The MDP's own solution, where the edits have left J at the optimal values."""
    original, compiled, places = edited.original, edited.compiled, edited.places
    problem = edits.bellman_problem(original, compiled, places) or edits.bellman_problem(
        original, edits.with_multiples_undone(original, compiled, places), places
    )
    if problem is None or len(problem.rows):
        return None
    mdp, costs = problem.mdp, problem.pair_costs()
    optimum = with_ties_to_first(optimize(mdp, costs))
    first = 0 if mdp.discount is not None else mdp.n_states
    found = mdp._sign * solved.vertex.values[first : problem.balance.matrix.shape[1]]
    apart = np.abs(found - optimum.found.objective)
    allowed = max(ALLOWED, 16 * EPSILON * mdp._steps)
    if (apart > allowed * optimum.chain.values(np.abs(costs)).objective).any():
        return None
    intact = unconstrained_solution(optimum, "pyomo")
    return replace(intact, error_bound=intact.error_bound + float(mdp._initial @ apart))
