"""A policy with its values, occupation and measures, as pandas objects."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from lpmdp.errors import Error, ModelError, unknown
from lpmdp.mdp.constraints import Expression, as_expression
from lpmdp.mdp.model import MDP
from lpmdp.support.checks import Array
from lpmdp.support.frozen import FrozenMapping
from lpmdp.support.text import printable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """What one policy achieves. It is frozen, and every table is a copy.

    Attributes:
        mdp: the model, with the initial distribution that was used.
        objective: the policy's value from the initial distribution.
    """

    mdp: MDP
    objective: float

    _arrays: Mapping[str, Array] = field(default_factory=dict)
    # Why there is no policy, where there is none.
    _no_policy: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_arrays", FrozenMapping(self._arrays))

    @property
    def values(self) -> pd.Series:
        """J: the policy's expected discounted cost from each state, or its bias.

        Under constraints this is still what the policy costs, but the policy is optimal, and
        meets the bounds, from the initial distribution only.
        """
        return self.mdp._by_state(self._array("values"), "J")

    @property
    def gain(self) -> pd.Series:
        """The long-run average from each state, under the average criterion."""
        self._require_average("gain")
        return self.mdp._by_state(self._array("gain"), "gain")

    @property
    def bias(self) -> pd.Series:
        """The expected total excess over the gain, under the average criterion."""
        self._require_average("bias")
        return self.mdp._by_state(self._array("values"), "bias")

    @property
    def actions(self) -> pd.Series:
        """The most probable action in every state."""
        mdp, chances = self.mdp, self._array("policy")
        most = np.maximum.reduceat(chances, mdp._offsets[:-1])[mdp._pair_state]
        return mdp._by_state(
            mdp.actions.take(mdp._pair_action[mdp._first(chances == most)]), "action"
        )

    @property
    def policy(self) -> pd.DataFrame:
        """The probability of each action, states by actions."""
        return self.mdp._by_state_and_action(self._array("policy"), 0.0)

    @property
    def randomized(self) -> pd.DataFrame:
        """The rows of `policy` that mix actions."""
        return self.policy[self.mdp._sum_by_state(self._array("policy") > 0) > 1]

    @property
    def occupation(self) -> pd.DataFrame:
        """Expected discounted steps in each state and action, or the long-run share of time."""
        return self.mdp._by_state_and_action(self._array("occupation"), 0.0)

    @property
    def measures(self) -> pd.DataFrame:
        """The `average` of every measure, and its `total` under discounting."""
        mdp, occupation = self.mdp, self._array("occupation")
        totals = np.array([amounts @ occupation for amounts in mdp.measures.values()])
        table = pd.DataFrame(
            {"average": totals * mdp._step_rate / mdp._steps},
            index=pd.Index(list(mdp.measures), name="measure"),
        )
        return table if mdp.discount is None else table.assign(total=totals)

    @property
    def edge_share(self) -> float:
        """The share of the occupation on pairs that a boundary rule affects."""
        edge = self.mdp._edge
        return (
            0.0 if edge is None else float(self._array("occupation")[edge].sum() / self.mdp._steps)
        )

    def value_of(self, expression: Expression | str) -> float:
        """The value under this policy of an expression such as `average("stock")`."""
        expression = as_expression(expression)
        amounts = self.mdp._coefficients(expression)
        return float(amounts @ self._array("occupation")) + expression.constant

    def thresholds(self, action: Hashable, *, along: str) -> pd.Series:
        """The largest value of the state variable `along` at which `action` is certain.

        It is indexed by the other state variables, and where there is none it is -1 (or one
        below the variable's least value, if that is negative).
        """
        return thresholds(self.mdp, self._array("policy") == 1, action, along)

    @property
    def _model(self) -> object:
        """The model as the user stated it, before any truncation."""
        return self.mdp

    def _array(self, name: str) -> Array:
        if name not in self._arrays:
            raise Error(self._no_policy)
        return self._arrays[name]

    def _require_average(self, name: str) -> None:
        if self.mdp.discount is not None:
            raise ModelError(f"A discounted model has no {name}: read values instead.")

    def _policy_table(self) -> pd.DataFrame:
        table = pd.concat([self.values, self.actions], axis=1)
        return table if self.mdp.discount is not None else table.assign(gain=self.gain)

    def _facts(self) -> dict[str, str]:
        mdp = self.mdp
        facts = {
            "objective": f"{self.objective:.10g}",
            "model": f"{mdp.n_states:,} states, {mdp.n_pairs:,} pairs, {mdp.criterion}",
        }
        if mdp._edge is not None and "occupation" in self._arrays:
            facts["on the edge"] = f"{self.edge_share:.1e} of the occupation"
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"randomized states": self.randomized, "policy": self._policy_table()}
        return {name: table for name, table in tables.items() if len(table)}

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(map(len, facts))
        parts = ["\n".join(f"{name:<{width}}  {fact}" for name, fact in facts.items())]
        for name, table in self._tables().items():
            parts.append(f"{name}\n{table.to_string(max_rows=24, min_rows=10)}")
        return printable("\n\n".join(parts))

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{escape(name)}</th><td style="text-align:left">{escape(fact)}</td></tr>'
            for name, fact in self._facts().items()
        )
        tables = (
            f"<p><b>{name}</b></p>{table.to_html(max_rows=12)}"
            for name, table in self._tables().items()
        )
        return f"<table>{rows}</table>{''.join(tables)}"


def thresholds(mdp: MDP, taken: Array, action: Hashable, along: str) -> pd.Series:
    """See `Evaluation.thresholds`; `taken` marks pairs."""
    if action not in mdp.actions:
        raise unknown("action", action, mdp.actions)
    if along not in mdp.states.names:
        raise unknown("state variable", along, mdp.states.names)
    offered = np.flatnonzero(mdp._pair_action == mdp.actions.get_loc(action))
    states = mdp.states.take(mdp._pair_state[offered]).to_frame(index=False)
    if not pd.api.types.is_numeric_dtype(states[along]):
        raise ModelError(f"A threshold needs a numeric state variable, and {along!r} is not.")
    level = (
        states[along].where(taken[offered], min(-1, states[along].min() - 1)).rename("threshold")
    )
    others = [states[name] for name in states if name != along and states[name].nunique() > 1]
    return level.groupby(others or np.zeros(len(level), dtype=int)).max()
