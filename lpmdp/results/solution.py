"""The frozen result of a solve: an evaluated policy, with the duals that prove it optimal."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.errors import Error
from lpmdp.results.evaluation import Evaluation, parts_of
from lpmdp.results.parts import NO_INTEGER_DUALS, Drawn, Row, Stationary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Evaluation):
    """An optimal policy with its values and duals. Every table is a copy.

    Attributes:
        mdp: the model that was solved, with the initial distribution that was used.
        method: the method that ran.
        objective: the optimal value from the initial distribution.
        error_bound: proved: `objective` is no further than this from the optimum of `mdp`.
        bellman_residual: the largest error of the optimality equation in any state.
        duality_gap: the distance between the policy's cost and the bound that the values give.
        pivots: the simplex iterations that HiGHS took, or None where it did not run.
        versions: in a loaded solution, the versions of the libraries that saved it.
    """

    method: str
    bellman_residual: float
    duality_gap: float
    error_bound: float = np.inf
    pivots: int | None = None
    versions: Mapping[str, str] | None = None

    @property
    def lagrangian_values(self) -> pd.Series:
        """The LP's J: the optimal values once each constraint is charged at its shadow price."""
        return self._shown(self._parts.sign * self._parts.lagrangian.worth.values, "J")

    @property
    def mixture(self) -> list[tuple[float, pd.Series]]:
        """(probability, actions) pairs to draw from once, at the start.

        Only a constrained average-cost model with several recurrent classes can need this.
        Wherever `policy` exists, the list is empty.
        """
        if not isinstance(drawn := self._parts.behaviour, Drawn):
            return []
        return list(zip(drawn.weights.tolist(), map(self._actions, drawn.pairs), strict=True))

    @property
    def reduced_costs(self) -> pd.DataFrame:
        """What taking each action once would lose: 0 if optimal, NaN if not available."""
        return self._arrays.by_state_and_action(self._parts.lagrangian.reduced_costs, np.nan)

    @property
    def constraints(self) -> pd.DataFrame:
        """Each constraint's value, slack and shadow price, and the bounds at which that holds."""
        return pd.DataFrame(self._parts.rows, columns=Row._fields).set_index("name")

    @property
    def shadow_prices(self) -> pd.Series:
        """d objective / d bound, by constraint."""
        if not self._parts.has_prices:
            raise Error(NO_INTEGER_DUALS.reason)
        return self.constraints["shadow_price"].astype(float)

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"method": self.method}
        if np.isfinite(self.error_bound):
            bound = {"error bound": f"{self.error_bound:.1e}"}
            facts = {"objective": facts.pop("objective")} | bound | facts
        if np.isfinite(self.duality_gap):
            facts["accuracy"] = (
                f"Bellman residual {self.bellman_residual:.1e}, duality gap {self.duality_gap:.1e}"
            )
        if not isinstance(self._parts.behaviour, Stationary):
            facts["no policy"] = self._parts.behaviour.reason
        return facts if self._parts.has_prices else facts | {"no duals": NO_INTEGER_DUALS.reason}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"constraints": self.constraints} if self._parts.rows else {}
        has_policy = isinstance(self._parts.behaviour, Stationary)
        return tables | super()._tables() if has_policy else tables


def with_parts(solution: Solution, **changes: Any) -> Solution:
    return replace(solution, _parts=replace(parts_of(solution), **changes))


def shared_fields(solution: Solution) -> dict[str, Any]:
    """What any kind of solution is made of."""
    return {each.name: getattr(solution, each.name) for each in fields(Solution)}
