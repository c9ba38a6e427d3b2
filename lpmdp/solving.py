"""`solve`: the one entry that picks a method."""

from typing import Any

from lpmdp.dp.evaluation import PolicyChain, Values
from lpmdp.dp.iterated import value_iteration
from lpmdp.dp.policy_iteration import Optimum, optimize, with_ties_to_first
from lpmdp.dp.solutions import unconstrained_solution, warn_of_edge
from lpmdp.errors import ModelError
from lpmdp.mdp.constraints import Constraint, Constraints, listed
from lpmdp.mdp.model import MDP, require_mdp
from lpmdp.results.solution import Solution
from lpmdp.support import checks, progress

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
    time_limit: float | None = None,
    gap: float | None = None,
) -> Solution:
    """The optimal policy of an MDP.

    Args:
        constraints: bounds such as `average("stock") <= 8`, in a list or a dict by name.
        initial: a state, or a distribution over states. Default: the model's own.
        method: "pyomo" builds the LP in Pyomo and solves it with HiGHS. "highs" hands HiGHS the
            same LP as a matrix. "policy-iteration" and "value-iteration" are dynamic programming.
            "auto" is "pyomo" up to 50,000 states and "highs" above.
        warm_start: start HiGHS from the basis that dynamic programming proposes.
        time_limit: the seconds after which to give up.
        gap: the relative gap at which an integer model may stop. An LP is always solved in full.

    Raises:
        ModelError: the input is wrong.
        InfeasibleError: no policy meets the constraints.
        SolverError: the method did not reach an answer that passes the checks, or not in time.
    """
    mdp, sides = require_mdp(mdp)._starting_from(initial), listed(constraints)
    check_options(method, sides, gap)
    with progress.limited(time_limit):
        solution, chain = run_method(mdp, sides, method, warm_start)
    warn_of_edge(solution, chain)
    return solution


def run_method(
    mdp: MDP, constraints: tuple[Constraint, ...], method: str, warm_start: bool = True
) -> tuple[Solution, PolicyChain | None]:
    """The solution, and its policy's chain where the method leaves the occupation for later."""
    if method == QUICKEST:
        method = "highs" if constraints else "policy-iteration"
    if method == "auto":
        method = "pyomo" if mdp.n_states <= PYOMO_UP_TO else "highs"
    if method == "pyomo":
        from lpmdp.lp.pyomo.formulation import solve_in_pyomo

        return solve_in_pyomo(mdp, constraints, warm_start), None
    if method == "highs":
        return _by_highs(mdp, constraints, warm_start), None
    if method == "value-iteration":
        optimum = Optimum(*_by_value_iteration(mdp), mdp._minimised)
    else:
        optimum = with_ties_to_first(optimize(mdp, mdp._minimised))
    return unconstrained_solution(optimum, method), optimum.chain


def check_options(method: str, constraints: tuple[Constraint, ...], gap: float | None) -> None:
    if gap is not None:
        checks.non_negative("gap", gap)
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

    problem = Problem.of(mdp, constraints, state_weights(mdp, constraints))
    return solve_problem(problem, "highs", warm_start=warm_start)[0]


def _by_value_iteration(mdp: MDP) -> tuple[PolicyChain, Values]:
    iterated = value_iteration.iterate(mdp, mdp._minimised)
    chain = PolicyChain(mdp, iterated.policy)
    if mdp.discount is not None:
        return chain, Values(iterated.objective)
    # Value iteration brackets the gain; the bias is that of its policy.
    return chain, chain.values(mdp._minimised)
