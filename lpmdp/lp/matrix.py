"""The linear program of an MDP, defined once, as a matrix.

    minimise c·u   subject to   B'u = b,   side rows on u,   u ≥ 0

With E the matrix that maps a pair to its state, P the transitions and w the state weights:

    discounted               u = z        B = E - αP                        b = w
    average, one end set     u = z        B = [E - P, 1]                    b = (0, 1)
    average, multichain      u = (z, t)   B = [[E - P, E], [0, E - P]]      b = (0, w)

z is the occupation measure and t counts transient visits (Hordijk and Kallenberg, 1979). In
continuous time E - P is scaled to the generator. The primal form is the LP dual of this one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lpmdp.mdp.constraints import Constraint
from lpmdp.mdp.graph import end_components
from lpmdp.mdp.model import MDP
from lpmdp.numerics.program import Program, Vertex
from lpmdp.results.certificate import floors
from lpmdp.support.checks import Array

MAX_SEARCHED_ROWS = 30


@dataclass(frozen=True)
class SideRows:
    """lower ≤ matrix·u ≤ upper. Users see each row with its constant added to all three."""

    names: tuple[str, ...]
    matrix: sparse.csr_array
    lower: Array
    upper: Array
    constants: Array

    @classmethod
    def of(cls, mdp: MDP, constraints: Sequence[Constraint], width: int) -> "SideRows":
        dense = np.zeros((len(constraints), width))
        for row, constraint in zip(dense, constraints, strict=True):
            row[: mdp.n_pairs] = mdp._coefficients(constraint.expression)
        return cls(
            tuple(each.name for each in constraints),
            sparse.csr_array(dense),
            np.array([-np.inf if each.operator == "<=" else each.bound for each in constraints]),
            np.array([np.inf if each.operator == ">=" else each.bound for each in constraints]),
            np.zeros(len(constraints)),
        )

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Columns:
    """Variables that a user added."""

    names: tuple[str, ...] = ()
    lower: Array = field(default_factory=lambda: np.empty(0))
    upper: Array = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.lower)


class Balance:
    """The flow equations B'u = b."""

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp
        self.multichain = mdp.discount is None and end_components(mdp)[0].max() > 0
        self.n_variables = mdp.n_pairs * (2 if self.multichain else 1)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """B, with a row for each variable."""
        mdp = self.mdp
        if mdp.discount is not None:
            return mdp._flow
        flow, ones = mdp._step_rate * mdp._flow, np.ones(mdp.n_pairs)
        if not self.multichain:
            return sparse.hstack([flow, sparse.csr_array(ones[:, None])], format="csr")
        owner = mdp._on_own_state(ones)
        return sparse.block_array([[flow, owner], [None, flow]], format="csr")

    def right_side(self, weights: Array) -> Array:
        if self.mdp.discount is not None:
            return weights
        return np.concatenate([np.zeros(len(weights)), weights if self.multichain else [1.0]])

    def padded(self, by_pair: Array) -> Array:
        """A vector by pair as one by variable: transient visits cost nothing."""
        return np.pad(by_pair, (0, self.n_variables - len(by_pair)))


@dataclass(frozen=True)
class Problem:
    """A program that keeps an MDP's flow equations, and so has a policy to read.

    `costs` and `rows` span the balance's variables, then the `added` ones. The objective in the
    user's sense is `sign * (costs·u + offset)`.
    """

    balance: Balance
    # The balance's MDP, with the initial distribution that the result is reported from.
    mdp: MDP
    weights: Array
    costs: Array
    rows: SideRows
    sign: float
    offset: float = 0.0
    banned: Array | None = None
    added: Columns = field(default_factory=Columns)
    constraints: tuple[Constraint, ...] = ()

    @classmethod
    def of(cls, mdp: MDP, constraints: tuple[Constraint, ...], weights: Array) -> "Problem":
        balance = Balance(mdp)
        rows = SideRows.of(mdp, constraints, balance.n_variables)
        costs = balance.padded(mdp._minimised)
        return cls(balance, mdp, weights, costs, rows, mdp._sign, constraints=constraints)

    @property
    def is_on_pairs(self) -> bool:
        """Whether the objective and the side rows involve the occupation measure alone."""
        return not self.added

    @cached_property
    def has_own_costs(self) -> bool:
        return np.array_equal(self.costs[: self.mdp.n_pairs], self.mdp._minimised)

    @property
    def is_searchable(self) -> bool:
        """Whether column generation can find its multipliers."""
        return self.is_on_pairs and 0 < len(self.rows) <= MAX_SEARCHED_ROWS

    @property
    def is_proposable(self) -> bool:
        """Whether dynamic programming can find its optimum."""
        return self.is_searchable or (self.is_on_pairs and not self.rows)

    def pair_costs(self, row_duals: Array | None = None) -> Array:
        """The Lagrangian cost of each pair at these duals; infinite where it is banned."""
        costs = self.costs
        if row_duals is not None and len(self.rows):
            costs = costs - row_duals @ self.rows.matrix
        costs = costs[: self.mdp.n_pairs]
        return costs if self.banned is None else np.where(self.banned, np.inf, costs)

    def on_face(self, tied: Array, row_duals: Array, levels: Array) -> "Problem":
        """The solutions that are optimal at these duals: tied pairs only, priced rows held."""
        rows, priced = self.rows, row_duals != 0
        lower = np.where(priced, levels, np.minimum(rows.lower, levels))
        upper = np.where(priced, levels, np.maximum(rows.upper, levels))
        return replace(self, banned=~tied, rows=replace(rows, lower=lower, upper=upper))

    def with_added_settled(self, values: Array) -> "Problem":
        """The problem on the pairs alone: a row with added variables gets what it has here."""
        count, rows = self.balance.n_variables, self.rows
        own, is_held = rows.matrix[:, :count], np.diff(rows.matrix[:, count:].indptr) > 0
        lower, upper = (
            np.where(is_held, own @ values[:count], b) for b in (rows.lower, rows.upper)
        )
        rows = replace(rows, matrix=own, lower=lower, upper=upper)
        return replace(self, costs=self.costs[:count], rows=rows, added=Columns())

    def side_duals(self, vertex: Vertex) -> Array:
        return vertex.row_duals[len(vertex.row_duals) - len(self.rows) :]

    def negligible_visits(self, values: Array) -> float:
        """So few that, near these values, they matter to neither the objective nor a side row."""
        return float(floors(self.program, Vertex(values, np.empty(0)))[0][0])

    def edits(self, values: Array) -> dict[str, Array]:
        """What a solution must keep of an objective and rows that its model does not define."""
        count, rows, kept = self.mdp.n_pairs, self.rows, {}
        if not self.has_own_costs or self.sign != self.mdp._sign:
            kept["objective_coefficients"] = self.sign * self.costs[:count]
        if rows and not self.constraints:
            on_pairs = rows.matrix[:, :count]
            kept |= {
                f"row_{part}": getattr(on_pairs, part) for part in ("data", "indices", "indptr")
            }
        if kept or self.offset or self.added:
            objective = self.sign * (self.costs[count:] @ values[count:] + self.offset)
            levels = rows.matrix[:, count:] @ values[count:] + rows.constants
            kept["beyond_pairs"] = np.append(objective, levels)
        return kept

    @cached_property
    def side_program(self) -> Program:
        """The program without its flow equations."""
        count, rows = self.balance.n_variables, self.rows
        upper = np.full(count, np.inf)
        if self.banned is not None:
            upper[np.resize(self.banned, count)] = 0
        mdp, added = self.mdp, self.added.names
        return Program(
            self.costs,
            rows.matrix.tocsc(),
            rows.lower,
            rows.upper,
            np.append(np.zeros(count), self.added.lower),
            np.append(upper, self.added.upper),
            flow_rows=np.zeros(len(rows), dtype=bool),
            row_name=rows.names.__getitem__,
            column_name=lambda k: (
                added[k - count] if k >= count else mdp._describe_pair(k % mdp.n_pairs)
            ),
        )

    @cached_property
    def program(self) -> Program:
        flow, right = self.balance.matrix.T, self.balance.right_side(self.weights)
        side, mdp, count = self.side_program, self.mdp, len(right)
        if self.added:
            flow = sparse.hstack([flow, sparse.csc_array((count, len(self.added)))], "csc")
        return replace(
            side,
            matrix=sparse.vstack([flow, side.matrix], "csc") if self.rows else flow,
            row_lower=np.append(right, side.row_lower),
            row_upper=np.append(right, side.row_upper),
            flow_rows=np.arange(count + len(self.rows)) < count,
            row_name=lambda k: (
                side.row_name(k - count)
                if k >= count
                else f"the balance of {mdp._describe_state(k % mdp.n_states)}"
            ),
        )


def state_weights(mdp: MDP, constraints: Sequence[Constraint]) -> Array:
    """w for the primal form. Without constraints it is positive, so every state gets its J."""
    if constraints or mdp._initial.min() >= 1e-3 / mdp.n_states:
        return mdp._initial
    return np.full(mdp.n_states, 1 / mdp.n_states)
