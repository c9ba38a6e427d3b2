"""The multipliers of side constraints, by column generation over deterministic policies.

Every occupation measure is a mixture of those of deterministic policies. A small master LP picks
the best mixture of the policies found so far, and its duals turn the constraints into costs.
Policy iteration on those costs either finds a policy that improves the mixture, or proves that
none does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpmdp.core import progress
from lpmdp.core.checks import Array
from lpmdp.core.errors import InfeasibleError, SolverError
from lpmdp.core.mdp import MDP
from lpmdp.dp.evaluation import PolicyChain
from lpmdp.dp.policy_iteration import Optimum, optimize
from lpmdp.lp.highs import Highs, Program
from lpmdp.lp.matrix import Problem

MAX_ROUNDS = 2_000
# Relative to the size of a row's, or the objective's, values.
PRECISION = 1e-11
# Violations are charged more and more, which visits milder policies than seeking feasibility alone.
_PENALTIES = (1.0, 10.0, 100.0, 1e4)
_LAST_PENALTY = 1e8
# Makes HiGHS's absolute tolerance finer than PRECISION.
_MASTER_UNIT = 2.0**-10


@dataclass(frozen=True)
class Mixture:
    weights: Array
    policies: list[Array]
    # The objective's total, then each row's.
    totals: Array
    row_duals: Array
    # Optimal in every state for the Lagrangian cost.
    optimum: Optimum

    def occupation(self, mdp: MDP) -> Array:
        visits = [PolicyChain(mdp, policy).occupation(mdp._initial) for policy in self.policies]
        return self.weights @ np.array(visits)


class PolicyPool:
    """The deterministic policies found so far, with their totals of the objective and each row."""

    def __init__(self, problem: Problem, start: Array | None = None) -> None:
        count = problem.mdp.n_pairs
        self.problem = problem
        self.vectors = np.vstack([problem.costs[:count], problem.rows.matrix[:, :count].toarray()])
        self.policies: list[Array] = []
        self.totals: list[Array] = []
        self.objective = np.eye(len(self.vectors))[0]
        self._add(*self.best(self.objective, start))

    def best(self, weights: Array, start: Array | None) -> tuple[Optimum, Array]:
        """The best policy for a weighted sum of the objective and the rows, and its totals."""
        mdp, costs = self.problem.mdp, weights @ self.vectors
        if self.problem.banned is not None:
            costs[self.problem.banned] = np.inf
        optimum = optimize(mdp, costs, start)
        return optimum, self.vectors @ optimum.chain.occupation(mdp._initial)

    def search(self, objective: Array, lower: Array, upper: Array) -> Mixture | None:
        """The best mixture whose rows lie between the bounds, or None if there is none."""
        for penalty in _PENALTIES:
            mixture, violation = self._generate(objective, lower, upper, penalty)
            if violation <= PRECISION:
                return mixture
        _, violation = self._generate(0 * objective, lower, upper, 1.0)
        if violation > PRECISION:
            return None
        return self._generate(objective, lower, upper, _LAST_PENALTY)[0]

    def extreme(self, row: int, direction: int, lower: Array, upper: Array) -> float:
        """The least (direction 1) or greatest (-1) value of a row, with the others bounded."""
        free = np.arange(len(lower)) == row
        lower, upper = np.where(free, -np.inf, lower), np.where(free, np.inf, upper)
        mixture = self.search(direction * np.append(0.0, free), lower, upper)
        return np.nan if mixture is None else float(mixture.totals[row + 1])

    def solve(self) -> Mixture:
        rows = self.problem.rows
        mixture = self.search(self.objective, rows.lower, rows.upper)
        if mixture is None:
            raise self._conflict()
        return mixture

    def _add(self, optimum: Optimum, totals: Array) -> None:
        self.policies.append(optimum.policy.astype(np.int32))
        self.totals.append(totals)

    def _generate(
        self, objective: Array, lower: Array, upper: Array, penalty: float
    ) -> tuple[Mixture, float]:
        for _ in range(MAX_ROUNDS):
            progress.report(f"finding multipliers, policy {len(self.policies)}")
            totals = np.array(self.totals)
            sizes = np.abs(totals).max(axis=0)
            typical = np.abs(self.vectors).max(axis=1) * self.problem.mdp._steps
            sizes = np.where(typical > 0, np.maximum(sizes, 1e-4 * typical), 1.0)
            shares, duals, violation = _master(totals, sizes, objective, lower, upper, penalty)
            weights = objective - np.append(0, duals)
            known = totals @ weights
            with progress.listening(None):
                optimum, found = self.best(weights, self.policies[np.argmin(known)])
            if known.min() - found @ weights <= PRECISION / 10 * (np.abs(weights) @ sizes):
                used = np.flatnonzero(shares > 1e-13)
                policies = [self.policies[k] for k in used]
                return Mixture(shares[used], policies, shares @ totals, duals, optimum), violation
            self._add(optimum, found)
        raise SolverError(
            f"The multipliers did not settle in {MAX_ROUNDS:,} rounds. Try warm_start=False."
        )

    def _conflict(self) -> InfeasibleError:
        """Drop constraints while the rest stay infeasible, then see how far each one can go."""
        rows = self.problem.rows

        def bounds(kept: set[int]) -> tuple[Array, Array]:
            free = ~np.isin(np.arange(len(rows)), list(kept))
            return np.where(free, -np.inf, rows.lower), np.where(free, np.inf, rows.upper)

        def nearest(row: int, kept: set[int]) -> float:
            value = self.extreme(row, 1, *bounds(kept))
            if value <= rows.upper[row] and np.isfinite(rows.lower[row]):
                value = self.extreme(row, -1, *bounds(kept))
                if rows.lower[row] == rows.upper[row]:
                    value = min(value, rows.upper[row])
            return float(value + rows.constants[row]) + 0.0

        conflict = set(range(len(rows)))
        for row in range(len(rows)):
            rest = conflict - {row}
            if rest and self.search(0 * self.objective, *bounds(rest)) is None:
                conflict = rest
        best = {row: nearest(row, conflict - {row}) for row in sorted(conflict)}
        lines = []
        for row, value in best.items():
            line = f"  {rows.names[row]}: the best it can reach is {value:.9g}"
            if len(conflict) > 1:
                line += f" while the others hold, and {nearest(row, set()):.9g} alone"
            lines.append(line)
        subject = "this constraint" if len(conflict) == 1 else "these constraints together"
        return InfeasibleError(
            f"No policy meets {subject}. Relax a bound.\n" + "\n".join(lines),
            {rows.names[row]: value for row, value in best.items()},
        )


def _master(
    totals: Array, sizes: Array, objective: Array, lower: Array, upper: Array, penalty: float
) -> tuple[Array, Array, float]:
    """The best shares of the known policies, the rows' duals, and the violation that is left."""
    n_policies, n_rows = len(totals), len(lower)
    cost_size = np.abs(objective) @ sizes or 1.0
    slacks = np.hstack([np.eye(n_rows), -np.eye(n_rows)])
    matrix = np.block(
        [[(totals / sizes).T[1:], slacks], [np.ones(n_policies), np.zeros(2 * n_rows)]]
    )
    program = Program(
        np.append(totals @ objective / cost_size, np.full(2 * n_rows, penalty)),
        sparse.csc_array(matrix),
        np.append(lower / sizes[1:], 1),
        np.append(upper / sizes[1:], 1),
        np.zeros(n_policies + 2 * n_rows),
        np.full(n_policies + 2 * n_rows, np.inf),
    )
    highs = Highs(program, cost_unit=_MASTER_UNIT, value_unit=_MASTER_UNIT)
    highs.set_options(presolve="off")
    vertex = highs.run()
    duals = vertex.row_duals[:n_rows] * cost_size / sizes[1:]
    return vertex.values[:n_policies], duals, float(vertex.values[n_policies:].sum())
