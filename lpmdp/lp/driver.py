"""Solving a Problem with HiGHS, from the best start there is."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lpmdp.core.checks import Array
from lpmdp.core.errors import Error, InfeasibleError
from lpmdp.dp import bellman
from lpmdp.dp.policy_iteration import Optimum
from lpmdp.lp import columns
from lpmdp.lp.basis import Proposal, propose
from lpmdp.lp.highs import Basis, Highs, NotOptimal, Program, Vertex, power_of_two
from lpmdp.lp.matrix import Problem
from lpmdp.lp.ranges import priced_vertex
from lpmdp.lp.reading import Answer
from lpmdp.lp.tearing import Torn, torn_states

NO_INTEGER_DUALS = (
    "The model has integer variables, so it has no duals. Fix them at their values and solve "
    "again to get the prices of the LP that remains."
)
# The sizes that values and visits are scaled to: far above HiGHS's tolerance, with their
# rounding error still below it.
_SCALED_COST = 2.0**12
_SCALED_VISITS = 2.0**6
# Past this many pivots from the last basis, finding the multipliers afresh is quicker.
_PIVOTS_FROM_LAST_BASIS = 200
# HiGHS factorises a basis whose cycles pass through no more states than this; others are torn.
_FACTORISE_UP_TO = 2_500


def solve_problem(
    problem: Problem, *, warm_start: bool = True, last: Basis | None = None
) -> tuple[Answer, Highs]:
    """The optimal vertex, and the solver that still holds its basis."""
    program = problem.program()
    try:
        if problem.added.integer.any():
            program = with_integers_fixed(program, _load(problem, program, None))
            answer, highs = _solve_linear(problem, program, warm_start, None)
            return replace(answer, no_duals=NO_INTEGER_DUALS), highs
        return _solve_linear(problem, program, warm_start, last)
    except NotOptimal as stop:
        raise _explained(problem, stop) from None


def with_integers_fixed(program: Program, highs: Highs) -> Program:
    """The LP that is left at the integer optimum. Solving it removes the MIP's looser tolerance."""
    assert program.integer is not None
    whole = highs.run().values.round()
    return replace(
        program,
        column_lower=np.where(program.integer, whole, program.column_lower),
        column_upper=np.where(program.integer, whole, program.column_upper),
        integer=None,
    )


def _solve_linear(
    problem: Problem, program: Program, warm_start: bool, last: Basis | None
) -> tuple[Answer, Highs]:
    if warm_start and last is not None:
        highs = _load(problem, program, None)
        highs.start_from(last)
        with suppress(NotOptimal):
            vertex = highs.run(_PIVOTS_FROM_LAST_BASIS) if problem.is_proposable else highs.run()
            return _answer(problem, highs, vertex, None), highs
    if not warm_start:
        highs = _load(problem, program, None)
        return _answer(problem, highs, highs.run(), None), highs
    proposal = propose(problem)
    highs = _load(problem, program, proposal.optimum.found.values)
    highs.start_from(proposal.basis)
    vertex = _proved(problem, highs, proposal) or highs.run()
    return _answer(problem, highs, vertex, proposal.optimum), highs


def _proved(problem: Problem, highs: Highs, proposal: Proposal) -> Vertex | None:
    """The vertex, if HiGHS finds the proposal optimal as it stands."""
    if not problem.is_proposable or problem.balance.multichain:
        return None
    torn = torn_states(problem.mdp, proposal.policy)
    if torn.sum() <= _FACTORISE_UP_TO:
        with suppress(NotOptimal):
            return highs.run(max_pivots=0)
        highs.start_from(proposal.basis)
    vertex = proposal.vertex(problem)
    shifted = Torn(problem.mdp, highs.program, proposal.basis, proposal.policy, torn, vertex)
    prover = Highs(
        shifted.program,
        cost_unit=highs.cost_unit,
        value_unit=highs.value_unit,
        stretch=highs.stretch[shifted.columns],
    )
    prover.start_from(shifted.basis)
    with suppress(NotOptimal):
        return shifted.restored(prover.run(max_pivots=0))
    return None


def _load(problem: Problem, program: Program, values: Array | None) -> Highs:
    mdp = problem.mdp
    # The cheapest actions set the scale: a prohibitive cost should not drown the others.
    size = np.abs(bellman.state_minimum(mdp, problem.pair_costs())).max()
    if values is None or not values.any():
        size = (size or np.abs(program.cost).max()) * max(mdp._steps, 100)
    else:
        # A proposed basis may hold pairs that tie only to 1e-11, and HiGHS should let them be.
        size = max(size, np.abs(values).max()) * 2**7
    # A pair that nearly always stays put is counted in the times that it leaves.
    leaving = mdp._flow.max(axis=1).toarray().ravel()
    lingers = (leaving > 0) & (leaving < 2**-6)
    leaving[lingers], leaving[~lingers] = power_of_two(leaving[lingers]), 1.0
    stretch = np.append(
        np.resize(1 / leaving, problem.balance.n_variables), np.ones(len(problem.added))
    )
    moves = mdp._steps * np.median(leaving)
    return Highs(
        program,
        cost_unit=size / _SCALED_COST,
        value_unit=min(moves, np.sqrt(moves)) / _SCALED_VISITS,
        stretch=stretch,
    )


def _answer(problem: Problem, highs: Highs, vertex: Vertex, proposal: Optimum | None) -> Answer:
    vertex, ranges = priced_vertex(problem, highs, vertex, proposal.policy if proposal else None)
    balance_duals, row_duals = np.split(vertex.row_duals, [problem.balance.matrix.shape[1]])
    return Answer(vertex.values, balance_duals, row_duals, ranges, vertex.pivots, proposal)


def _explained(problem: Problem, stop: NotOptimal) -> Error:
    if problem.is_searchable:
        try:
            columns.PolicyPool(problem).solve()
        except InfeasibleError as conflict:
            return conflict
        return stop
    return infeasible_edits(problem.rows.names) if stop.infeasible and len(problem.rows) else stop


def infeasible_edits(names: tuple[str, ...]) -> InfeasibleError:
    shown = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
    rows = f" Its side rows are: {shown}." if names else ""
    return InfeasibleError(f"HiGHS finds the model infeasible as it now stands.{rows}")
