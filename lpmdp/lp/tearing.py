"""Proving a proposed solution from a triangular basis.

HiGHS pivots for sparsity, not on the diagonal, and on long cycles that can lose every digit; on a
richly connected chain its factors fill in. So the cycles are torn. The LP is shifted by the
proposed occupation and values of a few states that every cycle passes through, their variables
are set free, and their rows' slacks become basic. HiGHS finds all other values and duals by
substitution. It reports an optimum only if the torn rows hold and every reduced cost has the
right sign, which together are the optimality conditions of the original LP.

An extended LP has a policy for each block of its variables, and is always torn. Its plain basis
sets the bias to zero in each recurrent class, where the optimal duals have other constants.
"""

import numpy as np

from lpmdp.lp.matrix import Problem
from lpmdp.numerics.graph import entry_rows, strong_components
from lpmdp.numerics.permutations import groups_in_order, inverse
from lpmdp.numerics.program import Basis, Program, Vertex
from lpmdp.results.certificate import SHARP, reduced_costs
from lpmdp.support.checks import Array


def torn_states(problem: Problem, policy: Array) -> Array:
    """Marks a set of states without which the policy's chain has no cycle."""
    mdp, order = problem.mdp, problem.hints.order
    chain = mdp.transitions[policy]
    source, target = entry_rows(chain), chain.indices
    component = strong_components(source, target, mdp.n_states)
    rank = np.arange(mdp.n_states) if order is None else inverse(order)
    torn = np.zeros(mdp.n_states, dtype=bool)
    torn[target[(component[source] == component[target]) & (rank[target] > rank[source])]] = True
    if mdp.criterion.factor == 1:
        # Without discounting, an absorbing state is a cycle too.
        torn |= np.bincount(source, source != target, mdp.n_states) + mdp.leak[policy] == 0
    return torn


def torn_blocks(problem: Problem, proposed: Vertex) -> tuple[Array, Array]:
    """For each equation of an extended LP: the column to solve it for, and whether it is torn."""
    mdp = problem.mdp
    reduced, terms = reduced_costs(problem.program, proposed.row_duals)
    reduced[problem.program.column_upper == 0] = np.inf
    ranks = np.where(proposed.values > 0, -np.inf, reduced).reshape(-1, mdp.n_pairs)
    policies = [mdp.best_pair(each) for each in ranks]
    columns = np.concatenate([k * mdp.n_pairs + each for k, each in enumerate(policies)])
    torn = np.concatenate([torn_states(problem, each) for each in policies])
    # A state that is left for a better gain may have no pair whose inequality is tight.
    return columns, torn | (np.abs(reduced) > SHARP * terms)[columns]


class Torn:
    """The shifted program with its basis, and the way back.

    Its rows and columns stand in sweep order, in which HiGHS finds the substitutions soonest.
    """

    def __init__(self, problem: Problem, policy: Array, torn: Array, proposed: Vertex) -> None:
        mdp, program, order = problem.mdp, problem.program, problem.hints.order
        columns = np.zeros(len(program.cost), dtype=bool)
        columns[policy[~torn]] = True
        rows = np.append(torn, np.ones(len(program.row_lower) - len(torn), dtype=bool))
        freed = (proposed.values > 0) & ~columns
        self.values, self.duals = proposed.values * freed, proposed.row_duals * rows
        moved = program.matrix @ self.values
        # A row that has a price must hold with equality.
        lower = np.where(self.duals < 0, program.row_upper, program.row_lower) - moved
        upper = np.where(self.duals > 0, program.row_lower, program.row_upper) - moved

        states = np.arange(mdp.n_states) if order is None else order
        blocks = np.arange(len(problem.balance.variables))[:, None]
        self.columns = (blocks * mdp.n_pairs + groups_in_order(mdp.offsets, states)[0]).ravel()
        self.rows = np.append(blocks * mdp.n_states + states, np.arange(len(torn), len(rows)))
        matrix = program.matrix[:, self.columns]
        matrix.indices = inverse(self.rows)[matrix.indices]
        self.basis = Basis(columns[self.columns], rows[self.rows])
        self.program = Program(
            (program.cost - self.duals @ program.matrix)[self.columns],
            matrix,
            lower[self.rows],
            upper[self.rows],
            np.where(freed, -np.inf, program.column_lower)[self.columns],
            program.column_upper[self.columns],
        )

    def restored(self, vertex: Vertex) -> Vertex:
        values = vertex.values[inverse(self.columns)] + self.values
        return Vertex(values, vertex.row_duals[inverse(self.rows)] + self.duals, vertex.pivots)
