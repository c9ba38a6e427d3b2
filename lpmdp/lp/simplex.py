"""Pivoting on from a basis, with tolerances that follow each number's own rounding error.

HiGHS's tolerances are absolute, and no scaling suits a model whose numbers span twenty orders.
This simplex method factorises afresh at every pivot, and estimates each entry's error by solving
for a few random roundings of the data. It is slow, so it only finishes what HiGHS began.

With a slack for each row, the program is [A, -I] v = 0 with bounds on v. The dual method makes the
basis feasible, under costs shifted to keep it optimal, and the primal method then restores them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lpmdp.lp.highs import Highs, NotOptimal, Units, power_of_two
from lpmdp.numerics.precision import EPSILON
from lpmdp.numerics.program import Basis, Program, Vertex
from lpmdp.results.certificate import SHARP, admissible, certify, floors
from lpmdp.support import progress
from lpmdp.support.checks import Array

_PROBES = 3
# A number counts as zero within this many times its estimated error.
_MARGINS = (16.0, 2.0**-6, 2.0**-16)
_REFINEMENTS = 4
_BATCH_ABOVE = 20
_BATCHES = 12


class _Rough(NamedTuple):
    numbers: Array
    noise: Array


class _Singular(Exception):
    pass


def pivot_on(
    program: Program, units: Units, basis: Basis | None, near: Array | None, max_pivots: int
) -> tuple[Vertex, Basis]:
    """The certified optimum, from a basis and the values `near` it, where those are known.

    Raises:
        NotOptimal: the program is infeasible or unbounded, or no optimum passed the certificate.
    """
    slack = Basis(np.zeros(len(program.cost), bool), np.ones(len(program.row_lower), bool))
    is_square = basis is not None and basis.columns.sum() + basis.rows.sum() == len(basis.rows)
    fault = "its equations are singular to working precision"
    for start, values in ([(basis, near)] if basis and is_square else []) + [(slack, None)]:
        simplex = _Simplex(program, units, start, values)
        # In an ill-conditioned basis, what passes for noise can be too much for the certificate.
        for simplex.margin in _MARGINS:
            try:
                vertex = admissible(program, simplex.run(max_pivots))
            except _Singular:
                break
            except NotOptimal:
                if simplex.margin == _MARGINS[0]:
                    raise
                break
            if (verdict := certify(program, vertex)).passes:
                return vertex, simplex.basis()
            fault = verdict.fault
    raise NotOptimal(f"The best answer found fails its check: {fault}.")


class _Simplex:
    def __init__(self, program: Program, units: Units, basis: Basis, near: Array | None) -> None:
        self.program, self.units, count = program, units, len(program.row_lower)
        self.matrix = sparse.hstack([program.matrix, -sparse.eye_array(count)], format="csc")
        self.sizes = abs(self.matrix)
        self.transposed, self.transposed_sizes = self.matrix.T, self.sizes.T
        self.cost = np.append(program.cost, np.zeros(count))
        self.lower = np.append(program.column_lower, program.row_lower)
        self.upper = np.append(program.column_upper, program.row_upper)
        self.random, self.margin = np.random.default_rng(0), _MARGINS[0]
        self._start(basis, np.zeros(len(program.cost)) if near is None else near)

    def _start(self, basis: Basis, near: Array) -> None:
        self.basic = np.flatnonzero(np.append(*basis))
        guess = np.append(near, self.program.matrix @ near)
        # Where each variable stands while it is not basic: at the nearer bound, if it has one.
        bound = np.where(guess - self.lower <= self.upper - guess, self.lower, self.upper)
        self.at = np.where(np.isfinite(bound), bound, 0.0)

    def run(self, max_pivots: int) -> Vertex:
        count, shifted, seen = len(self.program.cost), None, set()
        batches, sizes = _BATCHES, self.program.sizes
        # The variables, and in the primal form the duals, that are visits.
        flow_rows, flow_columns = self.program.flow_rows, self.program.flow_columns
        flowing = np.zeros(count) if flow_rows is None else flow_rows @ sizes > 0
        pricing = np.zeros(len(self.basic)) if flow_columns is None else sizes @ flow_columns > 0
        for pivots in range(max_pivots + 1):
            progress.report(f"refining the solution, {pivots:,} pivots")
            self.factors = _Factors(self.matrix[:, self.basic], self.random, self.margin)
            values, reduced = self._values(), self._reduced(self.cost)
            vertex = Vertex(values.numbers[:count], reduced.numbers[count:], pivots)
            row_floor, column_floor = floors(self.program, vertex)
            values.noise[:] += np.append(flowing * row_floor.max(initial=0), row_floor) / 8
            reduced.noise[:] += np.append(column_floor, pricing * column_floor.max()) / 8
            outside = np.abs(values.numbers - np.clip(values.numbers, self.lower, self.upper))
            outside[outside <= values.noise] = 0
            improving = self._improving(reduced)
            # A basis seen before starts a cycle, which a random choice breaks.
            state = hash((np.sort(self.basic).tobytes(), self.at.tobytes(), shifted is None))
            self.is_cycling = state in seen
            seen.add(state)
            if batches and np.count_nonzero(outside) > _BATCH_ABOVE:
                batches = batches - 1 if self._batch(values, outside) else 0
            elif outside.any():
                shifted = self.cost - improving if shifted is None else shifted
                self._dual_step(self._pick(outside), values, self._reduced(shifted))
            elif improving.any():
                shifted = None
                entering = self._pick(np.abs(improving))
                self._primal_step(entering, -np.sign(improving[entering]), values)
            elif not self._move_spare_equation(vertex.values, row_floor):
                return vertex
        raise NotOptimal(f"The solution was not refined to an optimum in {max_pivots:,} pivots.")

    def basis(self) -> Basis:
        is_basic = np.isin(np.arange(len(self.cost)), self.basic)
        return Basis(*np.split(is_basic, [len(self.program.cost)]))

    def _move_spare_equation(self, values: Array, floor: Array) -> bool:
        """An equation that follows from others gathers their rounding, so it must be large."""
        program, count = self.program, len(values)
        is_equation, terms = program.row_lower == program.row_upper, program.sizes @ np.abs(values)
        missed = np.abs(program.matrix @ values - program.row_lower) - floor > SHARP * terms
        for row in np.flatnonzero(missed & is_equation & self.basis().rows).tolist():
            others = self._reduced(1.0 * (np.arange(len(self.cost)) == count + row)).numbers[count:]
            if (sizes := np.abs(others) * terms * is_equation).max() > 16 * terms[row]:
                self._exchange(count + int(sizes.argmax()), count + row, at_upper=False)
                return True
        return False

    def _batch(self, values: _Rough, outside: Array) -> bool:
        """Leave many small misses to HiGHS, magnified (Gleixner, Steffy and Wolter, 2016)."""
        count = len(self.program.cost)
        origin = np.where(
            outside > 0, values.numbers, np.clip(values.numbers, self.lower, self.upper)
        )
        lower, upper = self.lower - origin, self.upper - origin
        bounds = lower[count:], upper[count:], lower[:count], upper[:count]
        program = Program(self.program.cost, self.program.matrix, *bounds)
        highs = Highs(program, replace(self.units, value=outside.max() / 16), self.basis())
        try:
            step = highs.run().values
        except NotOptimal:
            return False
        self._start(highs.basis() or self.basis(), origin[:count] + step)
        return True

    def _values(self) -> _Rough:
        self.at[self.basic] = 0
        values, noise = self.at.copy(), np.zeros(len(self.at))
        found, probes = self.factors.solve(-(self.matrix @ values), self.sizes @ np.abs(values))
        noise[self.basic] = np.abs(probes).max(axis=1, initial=0.0)
        # Only zero is told from its noise by nothing else, and rows that hold it alone would miss.
        values[self.basic] = np.where(np.abs(found) <= noise[self.basic], 0, found)
        return _Rough(values, noise)

    def _reduced(self, cost: Array) -> _Rough:
        """The reduced costs. Those of the slacks are the row duals."""
        duals, probes = self.factors.solve(cost[self.basic], 0.0, transposed=True)
        noise = np.abs(self.transposed @ probes).max(axis=1)
        noise += _MARGINS[0] * EPSILON * (np.abs(cost) + self.transposed_sizes @ np.abs(duals))
        reduced = cost - self.transposed @ duals
        reduced[np.abs(reduced) <= noise] = reduced[self.basic] = 0
        return _Rough(reduced, noise)

    def _improving(self, reduced: _Rough) -> Array:
        """The reduced costs of the variables that could move to advantage; 0 for the others."""
        can_move = np.where(reduced.numbers < 0, self.at < self.upper, self.at > self.lower)
        return reduced.numbers * (can_move & (np.abs(reduced.numbers) > reduced.noise))

    def _dual_step(self, leaving: int, values: _Rough, reduced: _Rough) -> None:
        too_high = values.numbers[leaving] > self.upper[leaving]
        towards = np.zeros(len(self.cost))
        towards[leaving] = 1 if too_high else -1
        rates = self._reduced(towards)
        helping = self._improving(rates)
        if not helping.any():
            conflict = np.append(leaving, np.flatnonzero(rates.numbers))
            raise NotOptimal("The model is infeasible.", conflict=conflict)
        room = np.maximum(-np.sign(helping) * reduced.numbers, 0)
        entering, _ = self._ratio_test(_Rough(room, reduced.noise), _Rough(helping, rates.noise))
        self._exchange(entering, leaving, too_high)

    def _primal_step(self, entering: int, way: float, values: _Rough) -> None:
        column = self.matrix[:, [entering]].toarray().ravel()
        found, probes = self.factors.solve(-way * column, np.abs(column))
        rates, noise = np.zeros(len(self.cost)), np.zeros(len(self.cost))
        rates[self.basic], noise[self.basic] = found, np.abs(probes).max(axis=1, initial=0.0)
        rates[entering] = way
        room = np.where(rates > 0, self.upper - values.numbers, values.numbers - self.lower)
        rates[(np.abs(rates) <= noise) | np.isinf(room)] = 0
        if not rates.any():
            moving = np.append(entering, self.basic[np.abs(found) > noise[self.basic]])
            raise NotOptimal("The objective is unbounded.", ray=moving)
        room = np.maximum(room, 0)
        leaving, rate = self._ratio_test(_Rough(room, values.noise), _Rough(rates, noise))
        self._exchange(entering, leaving, rate > 0)

    def _ratio_test(self, room: _Rough, rates: _Rough) -> tuple[int, float]:
        """Among those that block first, but for noise, the one whose rate is surest (Harris)."""
        moving = np.flatnonzero(rates.numbers)
        speed, distance = np.abs(rates.numbers[moving]), room.numbers[moving]
        first = distance / speed <= np.min((distance + room.noise[moving] / 16) / speed)
        sureness = speed / (rates.noise[moving] + EPSILON * speed)
        chosen = int(moving[self._pick(first * sureness)])
        return chosen, rates.numbers[chosen]

    def _pick(self, scores: Array) -> int:
        if self.is_cycling:
            return int(self.random.choice(np.flatnonzero(scores)))
        return int(scores.argmax())

    def _exchange(self, entering: int, leaving: int, at_upper: bool) -> None:
        self.at[leaving] = self.upper[leaving] if at_upper else self.lower[leaving]
        self.basic[self.basic == leaving] = entering


class _Factors:
    """A basis matrix, solved until each equation holds to the rounding of its own terms."""

    def __init__(
        self, matrix: sparse.csc_array, random: np.random.Generator, margin: float
    ) -> None:
        self.random, self.margin, count = random, margin, matrix.shape[0]
        sizes = abs(matrix)
        self.sides = {False: (matrix, sizes), True: (matrix.T, sizes.T)}
        rows, columns = matrix.indices, np.repeat(np.arange(count), np.diff(matrix.indptr))
        self.row_unit, self.column_unit = np.ones(count), np.ones(count)
        sides: list[tuple[Array, Array]] = [(self.row_unit, rows), (self.column_unit, columns)]
        for unit, places in 3 * sides:
            largest = np.zeros(count)
            np.maximum.at(
                largest, places, sizes.data / self.row_unit[rows] / self.column_unit[columns]
            )
            unit *= power_of_two(np.sqrt(largest))
        scaled = matrix.data / self.row_unit[rows] / self.column_unit[columns]
        try:
            self.lu: Any = splu(
                sparse.csc_array((scaled, rows.copy(), matrix.indptr), matrix.shape)
            )
        except RuntimeError:
            raise _Singular from None

    def solve(
        self, right: Array, terms: Array | float, *, transposed: bool = False
    ) -> tuple[Array, Array]:
        """The solution, and in each further column what one rounding of the data does to it."""
        found, residual, own = self._refined(right[:, None], transposed)
        error = self.margin * EPSILON * (own[:, 0] + terms)
        error += _MARGINS[0] * np.abs(residual[:, 0]) * (np.abs(residual) > 4 * EPSILON * own)[:, 0]
        draws = self.random.uniform(0.5, 1, (len(right), _PROBES))
        draws *= self.random.choice((-1, 1), draws.shape)
        probes = self._refined(error[:, None] * draws, transposed)[0]
        if not np.isfinite(probes).all():
            raise _Singular
        return found[:, 0], probes

    def _refined(self, right: Array, transposed: bool) -> tuple[Array, Array, Array]:
        matrix, sizes = self.sides[transposed]
        before, after = (self.row_unit[:, None], self.column_unit[:, None])[
            :: -1 if transposed else 1
        ]
        found, missed = np.zeros(right.shape), right
        for _ in range(_REFINEMENTS):
            found += self.lu.solve(missed / before, "T" if transposed else "N") / after
            residual, terms = right - matrix @ found, np.abs(right) + sizes @ np.abs(found)
            # The residuals that are small enough already would drown the others.
            missed = residual * (np.abs(residual) > 4 * EPSILON * terms)
            if not missed.any():
                break
        return found, residual, terms
