"""Starting bases: dynamic programming proposes, and HiGHS proves."""

from dataclasses import replace

import numpy as np

from lpmdp.core.checks import Array
from lpmdp.core.errors import SolverError
from lpmdp.core.graph import recurrent_classes
from lpmdp.dp import bellman
from lpmdp.dp.evaluation import busiest_states
from lpmdp.lp.columns import Mixture, PolicyPool
from lpmdp.lp.highs import Basis
from lpmdp.lp.matrix import Problem


def policy_basis(problem: Problem, policy: Array) -> Basis:
    """The basis of a deterministic policy, with every side row slack."""
    mdp, balance = problem.mdp, problem.balance
    n_equations = balance.matrix.shape[1]
    columns = np.zeros(len(problem.costs), dtype=bool)
    columns[policy] = True
    rows = np.arange(n_equations + len(problem.rows)) >= n_equations
    if mdp.discount is None:
        # One balance equation in each recurrent class is redundant.
        chain = mdp.transitions[policy]
        anchors = busiest_states(chain, recurrent_classes(chain), mdp._sweep_order)
        rows[anchors] = True
        if balance.multichain:
            columns[mdp.n_pairs + np.delete(policy, anchors)] = True
        else:
            columns[policy[anchors[1:]]] = False
    return Basis(columns, rows)


def mixture_basis(problem: Problem, mixture: Mixture) -> Basis:
    """The Lagrangian policy's basis, with one more tied pair for each row that has a price."""
    priced = np.flatnonzero(mixture.row_duals)
    candidates, visited = _tied_alternatives(problem, mixture)
    if visited > len(priced) and (generic := _with_ties_broken(problem, mixture)):
        problem, mixture = generic
        priced = np.flatnonzero(mixture.row_duals)
        candidates, _ = _tied_alternatives(problem, mixture)
    basis = policy_basis(problem, mixture.optimum.policy)
    priced = priced[: len(candidates)]
    basis.columns[candidates[: len(priced)]] = True
    basis.rows[priced - len(problem.rows)] = False
    return basis


def _tied_alternatives(problem: Problem, mixture: Mixture) -> tuple[Array, int]:
    """Pairs tied with the Lagrangian policy's, busiest first, and how many the mixture visits."""
    mdp, optimum = problem.mdp, mixture.optimum
    tied = bellman.tied_pairs(mdp, problem.pair_costs(mixture.row_duals), optimum.found, 1e-7)
    tied[optimum.policy] = False
    candidates = np.flatnonzero(tied)
    visits = mixture.occupation(mdp)[candidates]
    return candidates[np.argsort(-visits, kind="stable")], int((visits > 1e-12 * mdp._steps).sum())


def _with_ties_broken(problem: Problem, mixture: Mixture) -> tuple[Problem, Mixture] | None:
    """A vertex of the optimal face, where the mixture lies inside it.

    Arbitrary costs on the tied pairs leave one tie for each active row. HiGHS would need a
    degenerate pivot for every other.
    """
    mdp = problem.mdp
    tied = bellman.tied_pairs(mdp, problem.pair_costs(mixture.row_duals), mixture.optimum.found)
    arbitrary = np.random.default_rng(0).random(mdp.n_pairs)
    arbitrary[mixture.optimum.policy] = 0
    face = problem.on_face(tied, mixture.row_duals, mixture.totals[1:])
    face = replace(face, costs=problem.balance.padded(arbitrary))
    try:
        pool = PolicyPool(face, mixture.optimum.policy)
        vertex = pool.search(pool.objective, face.rows.lower, face.rows.upper)
    except SolverError:
        return None
    return None if vertex is None else (face, vertex)
