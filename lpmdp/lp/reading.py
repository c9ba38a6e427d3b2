"""From the LP's numbers to a policy, which is then evaluated on its own and checked.

The occupation measure gives the action wherever it is above noise. Elsewhere the action is the
best one under the Lagrangian values, which policy iteration first brings to full precision.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.core import progress
from lpmdp.core.checks import Array
from lpmdp.core.errors import SolverError
from lpmdp.core.solution import Row, Solution
from lpmdp.dp import bellman
from lpmdp.dp.evaluation import VISIT_NOISE, PolicyChain, in_proportion, probabilities
from lpmdp.dp.policy_iteration import Optimum, optimize, with_ties_to_first
from lpmdp.dp.results import dual_arrays, value_arrays
from lpmdp.lp.columns import PolicyPool
from lpmdp.lp.matrix import Problem, SideRows
from lpmdp.lp.ranges import at_upper

# How far, relatively, the evaluated policy may be from the LP's objective and bounds.
AGREEMENT = 1e-7

NO_STATIONARY_POLICY = (
    "No stationary policy was found that attains this optimum, which divides its time between "
    "several recurrent classes. Draw one policy from solution.mixture at the start and keep it."
)


@dataclass(frozen=True)
class Answer:
    """What a solver found for a Problem. Duals are those of its minimised form."""

    values: Array
    balance_duals: Array | None
    row_duals: Array | None
    ranges: Array | None = None
    pivots: int | None = None
    # What dynamic programming proposed, for the states on which the LP is silent.
    proposal: Optimum | None = None
    # Why the duals are not shadow prices, if they are not.
    no_duals: str | None = None


def read_solution(problem: Problem, answer: Answer, method: str) -> Solution:
    progress.report("reading and checking the policy")
    mdp = problem.mdp
    lagrangian = problem.pair_costs(answer.row_duals)
    optimum = with_ties_to_first(_lagrangian_optimum(problem, answer, lagrangian))
    check = _Check(problem, answer, optimum)
    arrays, no_policy = _policy_arrays(problem, answer, optimum, check)
    values = check.with_occupation(arrays["occupation"])
    duals, residual = dual_arrays(optimum)
    objective = float(problem.costs @ values)
    proved = answer.no_duals is None
    return Solution(
        mdp=mdp,
        method=method,
        objective=problem.sign * (objective + problem.offset) + 0.0,
        bellman_residual=residual if proved else np.nan,
        duality_gap=abs(objective - check.dual_bound) if proved else np.nan,
        pivots=answer.pivots,
        _arrays=arrays | duals,
        _rows=row_results(
            problem.rows,
            values,
            problem.sign * answer.row_duals if proved and answer.row_duals is not None else None,
            answer.ranges,
        ),
        _constraints=problem.constraints,
        _sign=problem.sign,
        _no_policy=no_policy,
        _no_duals=answer.no_duals,
    )


def row_results(
    rows: SideRows, values: Array, prices: Array | None, ranges: Array | None = None
) -> tuple[Row, ...]:
    levels = rows.matrix @ values
    is_upper = at_upper(rows.lower, rows.upper, levels)
    bounds = np.where(is_upper, rows.upper, rows.lower)
    operators = np.where(rows.lower == rows.upper, "==", np.where(is_upper, "<=", ">="))
    slacks = np.maximum(np.minimum(rows.upper - levels, levels - rows.lower), 0)
    slacks[slacks <= 1e-9 * np.abs(bounds)] = 0
    unknown = np.full((len(rows), 2), np.nan)
    low, high = (unknown if ranges is None or prices is None else ranges).T
    # The bound itself always lies in its range; rounding may say otherwise.
    numbers = np.array([bounds, levels, np.minimum(low, bounds), np.maximum(high, bounds)])
    numbers += rows.constants
    table = np.insert(numbers, 2, [slacks, unknown[:, 0] if prices is None else prices + 0.0], 0)
    return tuple(map(Row, rows.names, operators.tolist(), *table.tolist()))


def _lagrangian_optimum(problem: Problem, answer: Answer, costs: Array) -> Optimum:
    mdp = problem.mdp
    visits = answer.values[: mdp.n_pairs]
    guess = None if mdp.discount is None else answer.balance_duals
    chosen = bellman.best_pair(mdp, -visits)
    silent = visits[chosen] <= VISIT_NOISE * mdp._noise_scale
    if silent.any():
        chosen[silent] = (answer.proposal or optimize(mdp, costs)).policy[silent]
    if answer.proposal and np.array_equal(chosen, answer.proposal.policy):
        return optimize(mdp, costs, answer.proposal.chain, guess)
    return optimize(mdp, costs, chosen, guess)


class _Check:
    """Compares the occupation of a policy with what the LP promised."""

    def __init__(self, problem: Problem, answer: Answer, optimum: Optimum) -> None:
        self.problem, self.answer = problem, answer
        mdp, rows, values = problem.mdp, problem.rows, answer.values
        duals = np.zeros(len(rows)) if answer.row_duals is None else answer.row_duals
        bounds = np.where(
            at_upper(rows.lower, rows.upper, rows.matrix @ values), rows.upper, rows.lower
        )
        beyond_pairs = (problem.costs - duals @ rows.matrix)[mdp.n_pairs :] @ values[mdp.n_pairs :]
        objectives = optimum.found.objective
        # By weak duality no policy that meets the constraints costs less.
        self.dual_bound = float(mdp._initial @ objectives + duals @ bounds + beyond_pairs)
        self.size = np.abs(duals) @ (abs(rows.matrix) @ np.abs(values))
        self.size += 1e-6 * np.abs(objectives).max()
        self.promised = float(problem.costs @ values)
        if not np.array_equal(problem.weights, mdp._initial):
            # The LP weighs all states, so it is compared on its own weights.
            own = float(problem.weights @ objectives)
            size = self.size + np.abs(problem.costs) @ np.abs(values)
            if abs(self.promised - own) > AGREEMENT * size:
                raise _failed(f"its values give {own:.10g}, but the LP {self.promised:.10g}")
            self.promised = self.dual_bound

    def with_occupation(self, occupation: Array) -> Array:
        return np.concatenate([occupation, self.answer.values[len(occupation) :]])

    def fault(self, occupation: Array) -> str | None:
        problem, rows = self.problem, self.problem.rows
        values = self.with_occupation(occupation)
        levels = rows.matrix @ values
        sizes = abs(rows.matrix) @ np.abs(values) + 1e-4 * rows.largest() * problem.mdp._noise_scale
        excess = np.maximum(levels - rows.upper, rows.lower - levels)
        for row in np.flatnonzero(~(excess <= AGREEMENT * sizes)):
            return f"it misses {rows.names[row]} by {excess[row]:.3g}"
        objective = problem.costs @ values
        allowed = AGREEMENT * (self.size + np.abs(problem.costs) @ np.abs(values))
        targets = {"the LP's objective": self.promised}
        if self.answer.row_duals is not None:
            targets["the dual bound"] = self.dual_bound
        for name, target in targets.items():
            if not abs(objective - target) <= allowed:
                return f"it is {abs(objective - target):.3g} away from {name}"
        return None


def _policy_arrays(
    problem: Problem, answer: Answer, optimum: Optimum, check: _Check
) -> tuple[dict[str, Array], str | None]:
    mdp, fault = problem.mdp, None
    for chain in _candidates(problem, answer, optimum):
        occupation = chain.occupation(mdp._initial)
        fault = check.fault(occupation)
        if fault is None:
            own_costs = chain is optimum.chain and not len(problem.rows)
            own_costs = own_costs and np.array_equal(problem.costs[: mdp.n_pairs], mdp._minimised)
            found = optimum.found if own_costs else chain.values(mdp._minimised)
            policy = {"policy": probabilities(mdp, chain.policy), "occupation": occupation}
            return policy | value_arrays(mdp, found), None
    if mdp.discount is None and len(problem.rows) and problem.is_on_pairs:
        mixture = PolicyPool(problem).solve()
        occupation = mixture.occupation(mdp)
        if check.fault(occupation) is None:
            drawn = {
                "mixture_weights": mixture.weights,
                "mixture_pairs": np.array(mixture.policies),
            }
            return drawn | {"occupation": occupation}, NO_STATIONARY_POLICY
    raise _failed(str(fault))


def _candidates(problem: Problem, answer: Answer, optimum: Optimum) -> Iterator[PolicyChain]:
    """Policies that may attain the LP's solution, the likeliest first."""
    mdp = problem.mdp
    if not len(problem.rows):
        yield optimum.chain
        return
    # A little occupation on a pair that is not optimal is the solver's tolerance at work.
    tied = optimum.tied_pairs(1e-8)
    visits = answer.values[: mdp.n_pairs]
    visits = np.where(
        tied | (visits > 1e-10 * mdp._noise_scale) | (answer.row_duals is None), visits, 0
    )
    best = probabilities(mdp, optimum.policy)
    yield PolicyChain(mdp, in_proportion(mdp, visits, best))
    if mdp.discount is not None:
        return
    # Among equally good recurrent classes, the states outside must lead to the LP's.
    if problem.balance.multichain:
        steering = in_proportion(mdp, answer.values[mdp.n_pairs :][: mdp.n_pairs], best)
    else:
        outside = np.where(np.isfinite(problem.pair_costs()), 0, np.inf)
        outside += (mdp._sum_by_state(visits) <= VISIT_NOISE)[mdp._pair_state]
        steering = probabilities(mdp, optimize(replace(mdp, discount=1 - 1e-6), outside).policy)
    yield PolicyChain(mdp, in_proportion(mdp, visits, steering))


def _failed(fault: str) -> SolverError:
    return SolverError(
        f"The policy read from the LP fails the check on its own: {fault}. The solver's numbers "
        "are too rough or out of date; solve with lpmdp's defaults, or tighten its tolerances."
    )
