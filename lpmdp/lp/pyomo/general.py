"""Models edited so far that they are no longer an MDP's LP. They are solved as they stand."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lpmdp.dp.endless import with_cycles_restored
from lpmdp.dp.policy_iteration import with_ties_to_first
from lpmdp.dp.solutions import unconstrained_solution
from lpmdp.lp.pyomo.edits import Edited
from lpmdp.lp.pyomo.primal_edits import bellman_problem, has_own_objective, with_multiples_undone
from lpmdp.lp.reading import row_results
from lpmdp.lp.vertices import Solved
from lpmdp.mdp.model import handle
from lpmdp.numerics.precision import EPSILON
from lpmdp.numerics.program import Basis
from lpmdp.results.certificate import ALLOWED
from lpmdp.results.parts import Absent, Edits, Parts
from lpmdp.results.solution import Solution, with_parts

NO_POLICY = {
    "dual": "The edits changed the balance rows or the domain of z, so z is no longer the "
    "occupation measure of a policy. Read the variables from lp.model.",
    "primal": "After the edits J no longer solves the optimality equation, so there is no "
    "policy to read. Read the variables from lp.model.",
}
SPLIT = (
    "Without the pairs that are held at zero, the states fall into several classes. This LP has "
    "one gain, so it settles in the best of them, which the initial distribution may not reach."
)
OUT_OF_REACH = f"{SPLIT} No policy was found that attains its objective."


def first_basis(edited: Edited) -> Basis:
    """The unedited model's optimal basis, on whatever is left of that model."""
    original, compiled = edited.original, edited.compiled
    own = original.policy_basis(original.optimize(original.pair_costs()).pairs)
    # A variable is basic in one form where its row is tight in the other.
    own_columns, own_rows = own if edited.form == "dual" else (~own.rows, ~own.columns)
    columns = np.zeros(len(compiled.variables), dtype=bool)
    columns[: len(own_columns)] = own_columns
    rows = np.ones(len(compiled.rows), dtype=bool)
    active = compiled.own >= 0
    rows[compiled.own[active]] = own_rows[: len(active)][active]
    return Basis(columns, rows)


def read_result(edited: Edited, solved: Solved) -> Solution:
    compiled, (values, duals, pivots), found = edited.compiled, solved.vertex, solved.certificate
    found.require()
    rows = edited.added_rows
    absent = Absent(OUT_OF_REACH if edited.problem else NO_POLICY[edited.form])
    solution = Solution(
        mdp=handle(edited.original.mdp, edited.original.hints),
        method="pyomo",
        objective=compiled.sign * float(compiled.program.cost @ values + compiled.offset) + 0.0,
        error_bound=found.error_bound + EPSILON * abs(compiled.offset),
        bellman_residual=np.nan,
        duality_gap=found.gap,
        _parts=Parts(absent, absent),
    )
    if edited.form == "primal" and (intact := _if_still_optimal(edited, solved)):
        own = intact.objective
        if not has_own_objective(edited.original, compiled, values):
            intact = replace(intact, objective=solution.objective, error_bound=solution.error_bound)
        # None of the rows is on the occupation measure.
        beyond = np.append(intact.objective - own, rows.matrix @ values + rows.constants)
        nothing = sparse.csr_array((len(rows), intact.mdp.n_pairs))
        solution = with_parts(intact, edits=Edits(None, nothing, beyond))
    prices = compiled.sign * duals[compiled.added]
    return with_parts(replace(solution, pivots=pivots), rows=row_results(rows, values, prices))


def _if_still_optimal(edited: Edited, solved: Solved) -> Solution | None:
    """The MDP's own solution, where the edits have left J at the optimal values."""
    original, compiled = edited.original, edited.compiled
    problem = bellman_problem(original, compiled)
    problem = problem or bellman_problem(original, with_multiples_undone(original, compiled))
    if problem is None or len(problem.rows):
        return None
    mdp, costs = problem.mdp, problem.pair_costs()
    optimum = with_ties_to_first(problem.optimize(costs))
    found = mdp.sign * solved.vertex.values[problem.balance.weighted]
    apart = np.abs(found - optimum.found.objective)
    allowed = max(ALLOWED, 16 * EPSILON * mdp.steps)
    if (apart > allowed * optimum.chain.values(np.abs(costs)).objective).any():
        return None
    intact = with_cycles_restored(unconstrained_solution(optimum, "pyomo"), original.outlook)
    return replace(intact, error_bound=intact.error_bound + float(mdp.initial @ apart))
