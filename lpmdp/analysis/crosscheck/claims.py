"""What a solution claims and the problem that it answers, as plain numbers for `cross_check`."""

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.dp.iterated.chain import Process
from lpmdp.errors import Error
from lpmdp.mdp.constraints import Constraint
from lpmdp.results.evaluation import thresholds
from lpmdp.results.solution import Solution
from lpmdp.support.checks import Array

_NEVER_EDITED = ("highs", "policy-iteration", "value-iteration")


class Claims:
    """The cross-check's one view of the internals of a solution and its model.

    Amounts by pair are per unit of occupation, in the user's sense.

    Attributes:
        sign: -1 where the objective is maximised.
        costs: the model's own.
        objective_costs, row_matrix: the objective and the side rows; None where not recorded.
        beyond_objective, beyond_rows: what constants and the user's own variables add to them.
    """

    def __init__(self, solution: Solution) -> None:
        mdp, arrays = solution.mdp, solution._arrays
        if "policy" not in arrays and "mixture_weights" not in arrays:
            raise Error(f"There is no policy to cross-check. {solution._no_policy or ''}".strip())
        self.solution, self.mdp, self.arrays, self.process = solution, mdp, arrays, Process(mdp)
        self.rows, self.constraints = solution._rows, solution._constraints
        self.sign, self.has_duals = solution._sign, not solution._no_duals
        self.error_bound: float = getattr(solution, "error_bound", np.inf)
        # A supply chain's, on the infinite model.
        self.bounds: tuple[float, float] | None = getattr(solution, "bounds", None)
        self.may_be_edited = solution.method not in _NEVER_EDITED
        # The gain is per unit time, and the bias and reduced costs are per step.
        self.rate = mdp._step_rate if self.process.is_average else 1.0
        self.costs = self.rate * mdp.costs
        beyond = arrays.get("beyond_pairs", np.zeros(1 + len(self.rows)))
        self.beyond_objective, self.beyond_rows = beyond[0], beyond[1:]
        self.row_matrix = self._row_matrix()
        self.objective_costs = self._objective_costs()

    def misshapen(self) -> list[str]:
        """The arrays that are missing, or do not fit the model."""
        by_state, by_pair = (self.mdp.n_states,), (self.mdp.n_pairs,)
        values = ["values", "gain"] if self.process.is_average else ["values"]
        shapes: dict[str, tuple[int, ...]] = {"occupation": by_pair}
        if "policy" in self.arrays:
            shapes |= {"policy": by_pair} | dict.fromkeys(values, by_state)
        else:
            shapes["mixture_pairs"] = (len(self.arrays["mixture_weights"]), *by_state)
        if self.has_duals:
            shapes |= {f"lagrangian_{name}": by_state for name in values}
            shapes |= {"lagrangian_costs": by_pair, "reduced_costs": by_pair}
        return [
            name for name, shape in shapes.items() if np.shape(self.arrays.get(name, 0)) != shape
        ]

    def column(self, name: str) -> Array:
        """One of the numbers of every side row."""
        return np.array([getattr(row, name) for row in self.rows], dtype=float)

    def state(self, state: int) -> str:
        return self.mdp._describe_state(state)

    def pair(self, pair: int) -> str:
        return self.mdp._describe_pair(pair)

    def row(self, row: int) -> str:
        return repr(self.rows[row].name)

    def actions(self, pairs: Array) -> pd.Index:
        return self.mdp.actions.take(self.mdp._pair_action[pairs])

    def same_thresholds(self, certain: Array, other: Array) -> bool | None:
        """Whether two sets of pairs give the same r(x); None if the model has none."""
        mdp = self.mdp
        if mdp._threshold is None:
            return None
        return np.array_equal(certain, other) or thresholds(mdp, certain, *mdp._threshold).equals(
            thresholds(mdp, other, *mdp._threshold)
        )

    def _row_matrix(self) -> sparse.csr_array | None:
        shape = len(self.rows), self.mdp.n_pairs
        if "row_data" in self.arrays:
            parts = tuple(self.arrays[f"row_{part}"] for part in ("data", "indices", "indptr"))
            try:
                matrix = sparse.csr_array(parts, shape, copy=True)
                matrix.check_format(full_check=True)
            except ValueError as error:
                raise Error(f"The solution's side rows are damaged: {error}.") from None
            return matrix
        if len(self.constraints) != len(self.rows):
            return None
        return sparse.csr_array(np.reshape(list(map(self._by_pair, self.constraints)), shape))

    def _by_pair(self, constraint: Constraint) -> Array:
        amounts = {"cost": self.mdp.costs, **self.mdp.measures}
        unit = {"total": 1.0, "average": self.mdp._step_rate / self.process.steps}
        terms = constraint.expression.terms
        weighted = (weight * unit[kind] * amounts[name] for weight, kind, name in terms)
        return sum(weighted, np.zeros(self.mdp.n_pairs))

    def _objective_costs(self) -> Array | None:
        if "beyond_pairs" in self.arrays or self.constraints or not self.may_be_edited:
            return self.arrays.get("objective_coefficients", self.costs)
        if self.rows or not self.has_duals:
            return None
        # In an older file, an objective of the user's own shows only in the Lagrangian.
        charged = self.sign * self.arrays.get("lagrangian_costs", self.costs)
        offered = ~np.isinf(charged)
        is_own = charged.shape != self.costs.shape or np.allclose(
            charged[offered], self.costs[offered], rtol=1e-14, atol=0
        )
        return self.costs if is_own else None
