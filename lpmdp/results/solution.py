"""The frozen result of a solve: an evaluated policy, with the duals that prove it optimal."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpmdp.errors import Error
from lpmdp.mdp.constraints import Constraint, average
from lpmdp.results.evaluation import Evaluation
from lpmdp.support.checks import Array


class Row(NamedTuple):
    """What became of one constraint."""

    name: str
    operator: str
    bound: float
    value: float
    slack: float
    shadow_price: float
    valid_from: float
    valid_to: float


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

    _rows: tuple[Row, ...] = ()
    _constraints: tuple[Constraint, ...] = ()
    # -1 where the objective that was solved is maximised.
    _sign: float = 1.0
    # Why there are no duals, where there are none.
    _no_duals: str | None = None

    @property
    def lagrangian_values(self) -> pd.Series:
        """The LP's J: the optimal values once each constraint is charged at its shadow price."""
        return self.mdp._by_state(self._sign * self._dual_array("lagrangian_values"), "J")

    @property
    def mixture(self) -> list[tuple[float, pd.Series]]:
        """(probability, actions) pairs to draw from once, at the start.

        Only a constrained average-cost model with several recurrent classes can need this.
        Wherever `policy` exists, the list is empty.
        """
        mdp, arrays = self.mdp, self._arrays
        return [
            (float(weight), mdp._by_state(mdp.actions.take(mdp._pair_action[pairs]), "action"))
            for weight, pairs in zip(
                arrays.get("mixture_weights", ()), arrays.get("mixture_pairs", ()), strict=True
            )
        ]

    @property
    def reduced_costs(self) -> pd.DataFrame:
        """What taking each action once would lose: 0 if optimal, NaN if not available."""
        return self.mdp._by_state_and_action(self._dual_array("reduced_costs"), np.nan)

    @property
    def constraints(self) -> pd.DataFrame:
        """Each constraint's value, slack and shadow price, and the bounds at which that holds."""
        return pd.DataFrame(self._rows, columns=Row._fields).set_index("name")

    @property
    def shadow_prices(self) -> pd.Series:
        """d objective / d bound, by constraint."""
        if self._no_duals:
            raise Error(self._no_duals)
        return self.constraints["shadow_price"].astype(float)

    def _fields(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Solution)}

    def _dual_array(self, name: str) -> Array:
        if self._no_duals:
            raise Error(self._no_duals)
        return self._array(name)

    def _record(self) -> dict[str, Any]:
        """The numbers that make one row of a sweep."""
        record: dict[str, Any] = {"objective": self.objective}
        record |= {str(average(name)): self.value_of(name) for name in self.mdp.measures}
        return record | {f"shadow_price({row.name})": row.shadow_price for row in self._rows}

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"method": self.method}
        if np.isfinite(self.error_bound):
            bound = {"error bound": f"{self.error_bound:.1e}"}
            facts = {"objective": facts.pop("objective")} | bound | facts
        if np.isfinite(self.duality_gap):
            facts["accuracy"] = (
                f"Bellman residual {self.bellman_residual:.1e}, duality gap {self.duality_gap:.1e}"
            )
        notes = {"no policy": self._no_policy, "no duals": self._no_duals}
        return facts | {name: note for name, note in notes.items() if note}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"constraints": self.constraints} if self._rows else {}
        return tables if self._no_policy else tables | super()._tables()
