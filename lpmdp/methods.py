"""`solve`: the one entry that picks a method."""

from typing import Any

import numpy as np

from lpmdp.core import checks
from lpmdp.core.constraints import Constraint, Constraints, listed
from lpmdp.core.errors import ModelError, SolverError
from lpmdp.core.mdp import MDP, require_mdp
from lpmdp.core.solution import Solution
from lpmdp.dp import value_iteration
from lpmdp.dp.evaluation import PolicyChain, Values
from lpmdp.dp.policy_iteration import Optimum, optimize, with_ties_to_first
from lpmdp.dp.results import unconstrained_solution

METHODS = ("auto", "pyomo", "highs", "policy-iteration", "value-iteration")
PYOMO_UP_TO = 50_000
# For the package's own solves: whichever exact method is quickest.
QUICKEST = "\0quickest"


def solve(
    mdp: MDP,
    *,
    constraints: Constraints = None,
    initial: Any = None,
    method: str = "auto",
    warm_start: bool = True,
) -> Solution:
    """The optimal policy of an MDP.

    Args:
        constraints: bounds such as `average("stock") <= 8`, in a list or a dict by name.
        initial: a state, or a distribution over states. Default: the model's own.
        method: "pyomo" builds the LP in Pyomo and solves it with HiGHS. "highs" hands HiGHS the
            same LP as a matrix. "policy-iteration" and "value-iteration" are dynamic programming.
            "auto" is "pyomo" up to 50,000 states and "highs" above.
        warm_start: start HiGHS from the basis that dynamic programming proposes.

    Raises:
        ModelError: the input is wrong.
        InfeasibleError: no policy meets the constraints.
        SolverError: the method did not reach an answer that passes the checks.
    """
    mdp, sides = require_mdp(mdp)._starting_from(initial), listed(constraints)
    check_method(method, sides)
    if method == QUICKEST:
        method = "highs" if sides else "policy-iteration"
    if method == "auto":
        method = "pyomo" if mdp.n_states <= PYOMO_UP_TO else "highs"
    if method == "pyomo":
        from lpmdp.lp.formulation import solve_in_pyomo

        return solve_in_pyomo(mdp, sides, warm_start)
    if method == "highs":
        return _by_highs(mdp, sides, warm_start)
    if method == "value-iteration":
        return unconstrained_solution(Optimum(*_by_value_iteration(mdp), mdp._minimised), method)
    return unconstrained_solution(with_ties_to_first(optimize(mdp, mdp._minimised)), method)


def check_method(method: str, constraints: tuple[Constraint, ...]) -> None:
    if (
        method != QUICKEST
        and checks.choice("method", method, METHODS).endswith("iteration")
        and constraints
    ):
        raise ModelError(
            f'method="{method}" cannot take side constraints: use "pyomo", "highs" or "auto".'
        )


def _by_highs(mdp: MDP, constraints: tuple[Constraint, ...], warm_start: bool) -> Solution:
    from lpmdp.lp.driver import solve_problem
    from lpmdp.lp.matrix import Problem, state_weights
    from lpmdp.lp.reading import read_solution

    problem = Problem.of(mdp, constraints, state_weights(mdp, constraints))
    return read_solution(problem, solve_problem(problem, warm_start=warm_start)[0], "highs")


def _by_value_iteration(mdp: MDP) -> tuple[PolicyChain, Values]:
    iterated = value_iteration.iterate(mdp, mdp._minimised)
    chain = PolicyChain(mdp, iterated.policy)
    if mdp.discount is not None:
        return chain, Values(iterated.objective)
    # Value iteration brackets the gain; the bias is that of its policy.
    found = chain.values(mdp._minimised)
    error = np.abs(found.objective - iterated.objective).max()
    if error > 4 * iterated.error_bound + 1e-9 * np.abs(mdp._minimised[iterated.policy]).max():
        raise SolverError(
            f"The policy of value iteration misses its gain by {error:.3g}. Use another method."
        )
    return chain, found
