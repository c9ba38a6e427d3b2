"""Starting bases: dynamic programming proposes, and HiGHS confirms."""

from dataclasses import dataclass, replace

import numpy as np

from lpmdp.dp.policy_iteration import with_ties_to_first
from lpmdp.errors import SolverError
from lpmdp.lp.columns import Mixture, PolicyPool
from lpmdp.lp.matrix import Problem
from lpmdp.lp.multichain import TIE, Settled, flows
from lpmdp.mdp.chain import Optimum, chain_of
from lpmdp.mdp.policies import Deterministic, in_proportion
from lpmdp.numerics.program import Basis, Vertex
from lpmdp.support.checks import Array


@dataclass(frozen=True)
class Proposal:
    basis: Basis
    # The basic pair of each state.
    pairs: Array
    # Optimal for the Lagrangian cost at `row_duals`.
    optimum: Optimum
    row_duals: Array
    mixture: Mixture | None = None
    # In an extended LP, where `optimum` has the best gain but perhaps not the best bias.
    settled: Settled | None = None

    def vertex(self, problem: Problem) -> Vertex:
        """The proposed solution, by dynamic programming."""
        if self.settled:
            return self._extended_vertex(problem, self.settled)
        chain, duals = self.optimum.chain, problem.balance.duals(self.optimum.found)
        if self.mixture is not None:
            visits = self.mixture.occupation * self.basis.columns
            policy = in_proportion(visits, Deterministic(problem.mdp, self.pairs))
            chain = chain_of(policy, problem.hints)
        return Vertex(chain.occupation(problem.weights), np.append(duals, self.row_duals), 0)

    def _extended_vertex(self, problem: Problem, settled: Settled) -> Vertex:
        chain, weights = self.optimum.chain, problem.weights
        if (mixture := self.mixture) is None:
            values = flows(chain, weights)
        else:
            ties = settled.ties(TIE, problem.charges(self.row_duals))
            chains = (chain.following(settled.repaired(each, ties)) for each in mixture.policies)
            values = mixture.weights @ np.array([flows(each, weights) for each in chains])
        return Vertex(values, np.append(settled.duals(), self.row_duals), 0)


def propose(problem: Problem) -> Proposal:
    """The optimal basis if dynamic programming can find it, else the best without side rows."""
    if problem.balance.is_extended and problem.is_proposable:
        return _by_components(problem)
    if problem.is_searchable:
        return _from_mixture(problem, PolicyPool(problem).solve())
    optimum = with_ties_to_first(problem.optimize(problem.pair_costs()))
    basis = problem.policy_basis(optimum.pairs)
    return Proposal(basis, optimum.pairs, optimum, np.zeros(len(problem.rows)))


def _by_components(problem: Problem) -> Proposal:
    """In an extended LP it is the vertex that counts: the basis only serves if that fails."""
    mixture, duals, start = None, np.empty(0), None
    if problem.rows:
        mixture = PolicyPool(problem.by_components()).solve()
        duals, start = mixture.row_duals, mixture.optimum.pairs
    settled = problem.all_routes.settled(problem.pair_costs(duals), start, problem.charges(duals))
    optimum = mixture.optimum if mixture else settled.optimum()
    basis = problem.policy_basis(optimum.pairs)
    return Proposal(basis, optimum.pairs, optimum, duals, mixture, settled)


def _from_mixture(problem: Problem, mixture: Mixture) -> Proposal:
    """The Lagrangian policy's basis, with one more tied pair for each row that has a price."""
    vertex = mixture
    candidates, visited = _tied_alternatives(problem, mixture)
    if visited > np.count_nonzero(mixture.row_duals) and (
        generic := _with_ties_broken(problem, mixture)
    ):
        candidates, _ = _tied_alternatives(*generic)
        vertex = generic[1]
    basis = problem.policy_basis(vertex.optimum.pairs)
    priced = np.flatnonzero(vertex.row_duals)[: len(candidates)]
    basis.columns[candidates[: len(priced)]] = True
    basis.rows[priced - len(problem.rows)] = False
    return Proposal(basis, vertex.optimum.pairs, mixture.optimum, mixture.row_duals, vertex)


def _tied_alternatives(problem: Problem, mixture: Mixture) -> tuple[Array, int]:
    """Pairs tied with the Lagrangian policy's, busiest first, and how many the mixture visits."""
    mdp, optimum = problem.mdp, mixture.optimum
    tied = optimum.tied_pairs(1e-7)
    tied[optimum.pairs] = False
    candidates = np.flatnonzero(tied)
    visits = mixture.occupation[candidates]
    return candidates[np.argsort(-visits, kind="stable")], int(
        (visits > 1e-12 * mdp.typical_visits).sum()
    )


def _with_ties_broken(problem: Problem, mixture: Mixture) -> tuple[Problem, Mixture] | None:
    """A vertex of the optimal face, where the mixture lies inside it.

    Arbitrary costs on the tied pairs leave one tie for each active row. HiGHS would need a
    degenerate pivot for every other.
    """
    mdp = problem.mdp
    tied = mixture.optimum.tied_pairs()
    arbitrary = np.random.default_rng(0).random(mdp.n_pairs)
    arbitrary[mixture.optimum.pairs] = 0
    face = problem.on_face(tied, mixture.row_duals, mixture.totals[1:])
    face = replace(face, costs=problem.balance.padded(arbitrary))
    try:
        pool = PolicyPool(face, mixture.optimum.pairs)
        vertex = pool.search(pool.objective, face.rows.lower, face.rows.upper)
    except SolverError:
        return None
    return None if vertex is None else (face, vertex)
