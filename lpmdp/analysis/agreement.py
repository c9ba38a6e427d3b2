"""`cross_check`: does plain value iteration agree with a solution?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lpmdp.core import checks
from lpmdp.core.checks import Array
from lpmdp.core.errors import ModelError
from lpmdp.core.evaluated import thresholds
from lpmdp.core.solution import Solution
from lpmdp.dp import value_iteration


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """The report of `cross_check`. It is true when everything agrees, so `assert` it.

    Attributes:
        max_value_difference: the largest difference in J, or in the gain.
        values_agree: whether every state is within the tolerance.
        error_bound: value iteration's own proved error.
        action_mismatches: the states whose action is worse than value iteration's, beyond a tie.
        reorder_points_agree: whether r(x) is the same, ties aside; None if the model has none.
        iterations: the steps that value iteration took.
    """

    max_value_difference: float
    values_agree: bool
    error_bound: float
    action_mismatches: pd.DataFrame
    reorder_points_agree: bool | None
    iterations: int

    @property
    def ok(self) -> bool:
        return (
            self.values_agree
            and self.action_mismatches.empty
            and self.reorder_points_agree is not False
        )

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        thresholds = {None: "", True: ", r(x) agrees", False: ", r(x) differs"}
        return (
            f"value iteration {'agrees' if self.ok else 'DISAGREES'}: values differ by at most "
            f"{self.max_value_difference:.1e}, "
            f"{len(self.action_mismatches)} actions differ{thresholds[self.reorder_points_agree]}"
        )


def cross_check(
    solution: Solution, *, tolerance: float = 1e-8, max_iterations: int = 1_000_000
) -> CrossCheck:
    """Solve the same MDP by plain value iteration, and compare.

    `tolerance` is relative to each state's value plus the median one.
    Under constraints the comparison is on the Lagrangian: the MDP in which each constraint is
    charged at its shadow price.

    Raises:
        SolverError: value iteration did not converge in `max_iterations`.
    """
    if not isinstance(solution, Solution):
        raise ModelError(f"cross_check takes a Solution, not a {type(solution).__name__}.")
    tolerance = checks.fraction("tolerance", tolerance)
    mdp, costs = solution.mdp, solution._dual_array("lagrangian_costs")
    iterated = value_iteration.iterate(
        mdp, costs, tolerance / 100, checks.whole("max_iterations", max_iterations)
    )
    name = "gain" if mdp.discount is None else "values"
    claims = [solution._array(f"lagrangian_{name}")]
    if not solution._rows and np.array_equal(costs, mdp._minimised):
        claims.append(mdp._sign * solution._array(name))
    differences, sizes = np.abs(claims - iterated.objective), np.abs(iterated.objective)
    allowed = tolerance * (sizes + np.median(sizes)) + iterated.error_bound
    # A gain of zero is a sum of costs that cancel, and has their rounding error.
    allowed += 1e-13 * np.abs(costs[iterated.policy]).max()

    used = solution._array("occupation" if solution.mixture else "policy") > 0
    tie = iterated.resolution + 1e-2 * allowed[mdp._pair_state]
    worse = used & (iterated.losses > tie)
    if mdp.discount is None:
        worse &= ~_has_another_bias(solution, iterated, tie)
    return CrossCheck(
        max_value_difference=float(differences.max()),
        values_agree=bool((differences <= allowed).all()),
        error_bound=iterated.error_bound,
        action_mismatches=_mismatches(solution, iterated, np.flatnonzero(worse)),
        reorder_points_agree=_thresholds_agree(solution, iterated, worse),
        iterations=iterated.iterations,
    )


def _has_another_bias(solution: Solution, iterated: value_iteration.Iterated, tie: Array) -> Array:
    """By pair: whether only the choice among equally good recurrent classes speaks against it.

    The optimality equation then has many solutions. A pair passes if it keeps the gain, and the
    solution's own bias solves that equation and makes the pair optimal.
    """
    mdp = solution.mdp
    bias = solution._array("lagrangian_values") * mdp._step_rate
    losses = solution._array("lagrangian_costs") + mdp.transitions @ bias
    losses -= (bias + iterated.objective)[mdp._pair_state]
    losses[np.isinf(iterated.losses)] = np.inf
    tie = tie + 1e-9 * np.abs(bias).max()
    if solution._rows:
        # A constrained policy may pass through any pair that keeps the gain, to reach its class.
        losses[np.isfinite(losses) & (solution._array("occupation") == 0)] = 0
    return (losses <= tie) & (losses >= -tie).all()


def _mismatches(
    solution: Solution, iterated: value_iteration.Iterated, pairs: Array
) -> pd.DataFrame:
    mdp = solution.mdp
    states = mdp._pair_state[pairs]
    columns = {
        "action": mdp.actions.take(mdp._pair_action[pairs]),
        "value_iteration": mdp.actions.take(mdp._pair_action[iterated.policy[states]]),
        "loss": iterated.losses[pairs],
    }
    return pd.DataFrame(columns, index=mdp.states.take(states))


def _thresholds_agree(
    solution: Solution, iterated: value_iteration.Iterated, worse: Array
) -> bool | None:
    mdp = solution.mdp
    if mdp._threshold is None or solution.mixture:
        return None
    ours = solution._array("policy") == 1
    theirs = np.isin(np.arange(mdp.n_pairs), iterated.policy)
    # In a tie, value iteration could as well have taken the solution's action.
    theirs = np.where(mdp._sum_by_state(worse)[mdp._pair_state] > 0, theirs, ours)
    return thresholds(mdp, ours, *mdp._threshold).equals(thresholds(mdp, theirs, *mdp._threshold))
