"""Solving a Problem with HiGHS, from the best start there is."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lpmdp.dp.endless import with_cycles_restored
from lpmdp.errors import Error, InfeasibleError, ModelError, SolverError
from lpmdp.lp import circling, vertices
from lpmdp.lp.basis import Proposal, propose
from lpmdp.lp.conflicts import conflict_by_lp
from lpmdp.lp.highs import Highs, NotOptimal, Units, power_of_two
from lpmdp.lp.matrix import Problem
from lpmdp.lp.ranges import with_ranges
from lpmdp.lp.reading import Reading, read_policy
from lpmdp.lp.tearing import Torn, torn_blocks, torn_states
from lpmdp.lp.vertices import Solved
from lpmdp.mdp.chain import Optimum
from lpmdp.numerics.program import Basis, Program, Vertex
from lpmdp.results.solution import Solution
from lpmdp.support.checks import Array

# The sizes that values and visits are scaled to: far above HiGHS's tolerance, with their
# rounding error still below it.
_SCALED_COST = 2.0**12
_SCALED_VISITS = 2.0**6
# Past this many pivots from the last basis, finding the multipliers afresh is quicker.
_PIVOTS_FROM_LAST_BASIS = 200
# HiGHS factorises a basis whose cycles pass through no more states than this; others are torn.
_FACTORISE_UP_TO = 500
_NAMES_SHOWN = 10


def solve_problem(
    problem: Problem,
    method: str,
    warm_start: bool,
    last: Basis | None = None,
    *,
    ranges: bool = True,
) -> tuple[Solution, Solved]:
    """The certified solution, and the LP's vertex that it was read from, which may fall short."""
    if problem.outlook:
        problem.outlook.require_finite()
    readings: list[tuple[Reading, Solved]] = []
    try:
        for solved, units, proposal in _optima(problem, warm_start, last):
            if problem.may_circle and circling.has_stray_flow(problem, solved.vertex.values):
                if narrower := circling.without_closed_cycles(problem, units, solved):
                    return solve_problem(narrower, method, warm_start, ranges=ranges)
                solved = circling.attained(problem, units, solved)
            ends = None
            if ranges:
                solved, ends = with_ranges(problem, units, solved, proposal)
            readings.append((read_policy(problem, solved.vertex, proposal, ends), solved))
            if readings[-1][0].certificate.is_accurate:
                break
    except NotOptimal as stop:
        if not readings:
            raise _unsolved(problem, stop) from None
    reading, solved = min(readings, key=lambda each: each[0].rank)
    return with_cycles_restored(reading.solution(method), problem.outlook), solved


def _unsolved(problem: Problem, stop: NotOptimal) -> Error:
    if stop.conflict is not None and problem.constraints:
        with suppress(NotOptimal):
            return conflict_by_lp(problem, scale(problem, None))
    error = explained(problem.program, stop)
    if stop.ray is not None and problem.outlook and problem.is_on_pairs:
        return ModelError(f"The objective is infinite, as a policy can repeat a cycle. {error}")
    return error


def _optima(
    problem: Problem, warm_start: bool, last: Basis | None
) -> Iterator[tuple[Solved, Units, Optimum | None]]:
    """Optima of the LP by one route after another, with what dynamic programming proposed."""
    program = problem.program
    if not warm_start or last is not None:
        units = scale(problem, None)
        highs = Highs(program, units, last if warm_start else None)
        try:
            if warm_start and problem.is_proposable:
                first = Solved.of(program, highs.run(_PIVOTS_FROM_LAST_BASIS), highs.basis)
                yield vertices.refined(program, units, first), units, None
            else:
                yield vertices.run(highs), units, None
        except NotOptimal as stop:
            # Column generation says more of a conflict than the LP can.
            if stop.is_decided and not problem.is_proposable:
                raise
    proposal = propose(problem)
    units = scale(problem, proposal.optimum.found.values)
    highs = Highs(program, units, proposal.basis)
    if is_proposed := problem.is_proposable:
        for vertex in _confirmations(problem, highs, proposal):
            first = Solved.of(program, vertex, lambda: proposal.basis)
            if first.certificate.passes:
                if problem.balance.is_extended:
                    # Its plain basis is many pivots away, and the policy is certified on its own.
                    yield first, units, proposal.optimum
                with suppress(NotOptimal):
                    yield vertices.refined(program, units, first), units, proposal.optimum
                break
        highs.restart()
    try:
        yield vertices.run(highs), units, proposal.optimum
    except NotOptimal:
        if not is_proposed:
            raise
    if is_proposed:
        # At the very edge of what is feasible, or near a discount of 1, this may be the best.
        last_resort = Solved.of(program, proposal.vertex(problem), lambda: proposal.basis)
        yield last_resort, units, proposal.optimum


def _confirmations(problem: Problem, highs: Highs, proposal: Proposal) -> Iterator[Vertex]:
    """The vertex of the proposed basis, in each way that HiGHS finds it optimal as it stands."""
    is_extended, confirmed = problem.balance.is_extended, False
    if not is_extended:
        basic, torn = proposal.pairs, torn_states(problem, proposal.pairs)
        if torn.sum() <= _FACTORISE_UP_TO:
            with suppress(NotOptimal):
                yield highs.run(max_pivots=0)
                confirmed = True
    vertex, units = proposal.vertex(problem), replace(highs.units, stretch=highs.stretch)
    if is_extended:
        (basic, torn), units = torn_blocks(problem, vertex), _extended_units(problem, vertex)
    if not confirmed:
        shifted = Torn(problem, basic, torn, vertex)
        units = replace(units, stretch=np.asarray(units.stretch)[shifted.columns])
        try:
            yield shifted.restored(Highs(shifted.program, units, shifted.basis).run(max_pivots=0))
        except NotOptimal:
            return
    # HiGHS drops the smallest probabilities, which the rarest states live on.
    yield vertex


def scale(problem: Problem, values: Array | None) -> Units:
    mdp = problem.mdp
    # The cheapest actions set the scale: a prohibitive cost should not drown the others.
    size = np.abs(mdp.state_minimum(problem.pair_costs())).max()
    if values is None or not values.any():
        size = (size or np.abs(problem.costs).max()) * max(mdp.steps, 100)
    else:
        # A proposed basis may hold pairs that tie only to 1e-11, and HiGHS should let them be.
        size = max(size, np.abs(values).max()) * 2**7
    # A pair that nearly always stays put is counted in the times that it leaves.
    leaving = np.maximum.reduceat(np.append(mdp.flow.data, 0), mdp.flow.indptr[:-1])
    lingers = (np.diff(mdp.flow.indptr) > 0) & (leaving < 2**-6)
    leaving[lingers], leaving[~lingers] = power_of_two(leaving[lingers]), 1.0
    stretch = np.append(
        np.resize(1 / leaving, problem.balance.n_variables), np.ones(len(problem.added))
    )
    moves = mdp.typical_visits * np.median(leaving)
    pace = mdp.typical_visits / mdp.steps
    visits = min(moves, np.sqrt(moves * pace))
    return Units(size / _SCALED_COST, visits / _SCALED_VISITS, stretch)


def _extended_units(problem: Problem, vertex: Vertex) -> Units:
    """Transient visits can be many times the occupation."""
    count, units = problem.mdp.n_pairs, scale(problem, vertex.row_duals[: 2 * problem.mdp.n_states])
    stretch = np.array(units.stretch)
    most = (vertex.values / stretch)[count:].max() / (units.value * _SCALED_VISITS**2)
    stretch[count:] *= power_of_two(max(most, 1.0))
    return replace(units, stretch=stretch)


def explained(program: Program, stop: NotOptimal) -> Error:
    """The error for a program without an optimum, naming what is at fault."""
    count = len(program.cost)

    def listed(names: list[str]) -> str:
        return ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")

    if stop.ray is not None:
        moving = [program.column_name(k) for k in np.unique(stop.ray[stop.ray < count])[::-1]]
        along = f" along {listed(moving)}" if moving else ""
        return SolverError(
            f"The objective is unbounded{along}. Add a bound or a row that stops it."
        )
    if stop.conflict is None:
        return SolverError(str(stop))
    # The rows that a user added come last, and are the likeliest to be at fault.
    rows = stop.conflict[stop.conflict >= count] - count
    rows = np.unique(rows if stop.conflict.size else np.arange(len(program.row_lower)))[::-1]
    columns = stop.conflict[stop.conflict < count]
    is_sign = (program.column_lower[columns] == 0) & (program.column_upper[columns] == np.inf)
    columns = columns[~is_sign]
    names = [f"the bounds of {program.column_name(k)}" for k in columns[:_NAMES_SHOWN]]
    names += [program.row_name(k) for k in rows[: _NAMES_SHOWN + 1]]
    return InfeasibleError(f"The model is infeasible as it now stands. Look at: {listed(names)}.")
