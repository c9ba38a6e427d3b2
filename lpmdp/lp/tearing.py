"""Proving a proposed solution from a triangular basis.

HiGHS pivots for sparsity, not on the diagonal, and on long cycles that can lose every digit; on a
richly connected chain its factors fill in. So the cycles are torn. The LP is shifted by the
proposed occupation and values of a few states that every cycle passes through, their variables
are set free, and their rows' slacks become basic. HiGHS finds all other values and duals by
substitution. It reports an optimum only if the torn rows hold and every reduced cost has the
right sign, which together are the optimality conditions of the original LP.
"""

from dataclasses import replace

import numpy as np

from lpmdp.core.checks import Array
from lpmdp.core.graph import entry_rows, strong_components
from lpmdp.core.mdp import MDP
from lpmdp.lp.highs import Basis, Program, Vertex


def torn_states(mdp: MDP, policy: Array) -> Array:
    """Marks a set of states without which the policy's chain has no cycle."""
    chain = mdp.transitions[policy]
    source, target = entry_rows(chain), chain.indices
    component = strong_components(source, target, mdp.n_states)
    rank = np.arange(mdp.n_states)
    if mdp._sweep_order is not None:
        rank[mdp._sweep_order] = rank.copy()
    torn = np.zeros(mdp.n_states, dtype=bool)
    torn[target[(component[source] == component[target]) & (rank[target] > rank[source])]] = True
    if mdp.discount is None:
        # Without discounting, an absorbing state is a cycle too.
        torn |= np.bincount(source, source != target, mdp.n_states) == 0
    return torn


class Torn:
    """The shifted program, its basis, and the way back. Its first rows are the states'."""

    def __init__(
        self, program: Program, basis: Basis, policy: Array, torn: Array, proposed: Vertex
    ) -> None:
        columns = np.zeros(len(program.cost), dtype=bool)
        columns[policy[~torn]] = True
        rows = np.append(torn, np.ones(len(basis.rows) - len(torn), dtype=bool))
        freed = (basis.columns | np.isin(np.arange(len(columns)), policy[torn])) & ~columns
        self.basis = Basis(columns, rows)
        self.values, self.duals = proposed.values * freed, proposed.row_duals * rows
        moved = program.matrix @ self.values
        # A row that has a price must hold with equality.
        lower = np.where(self.duals < 0, program.row_upper, program.row_lower)
        upper = np.where(self.duals > 0, program.row_lower, program.row_upper)
        self.program = replace(
            program,
            cost=program.cost - self.duals @ program.matrix,
            row_lower=lower - moved,
            row_upper=upper - moved,
            column_lower=np.where(freed, -np.inf, program.column_lower),
        )

    def restored(self, vertex: Vertex) -> Vertex:
        return Vertex(vertex.values + self.values, vertex.row_duals + self.duals, vertex.pivots)
