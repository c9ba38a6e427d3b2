"""Sums over all the steps of a chain, each as accurate as its own terms allow.

Value iteration and the cross-check use these, and the other solvers do not.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.errors import SolverError
from lpmdp.numerics.precision import EPSILON
from lpmdp.support import progress
from lpmdp.support.checks import Array

_ALWAYS_FACTORISE_UP_TO = 500
_SMALL_CYCLE = 200
_REFINEMENTS = 40
_EXACT_UP_TO = 30
_fractions = np.vectorize(lambda number: Fraction(float(number)), otypes=[object])
# Without row exchanges, a state's huge value reaches only the states that lead to it.
_ON_THE_DIAGONAL: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def smallest(amounts: Array) -> float:
    """The least magnitude that is not zero; zero if there is none."""
    sizes = np.abs(amounts[amounts != 0])
    return float(sizes.min()) if sizes.size else 0.0


class Moves:
    """By row: the chances of moving from its `owner` to other states, and the chance of ending.

    The chance of staying is what is left. It is never used, as 1 - p would lose a rare exit.
    """

    def __init__(self, chances: sparse.csr_array, owner: Array, ending: Array | float) -> None:
        self.chances, self.owner, self.ending = chances, owner, ending
        counts = np.diff(chances.indptr)
        self.rows = np.repeat(np.arange(len(owner)), counts)
        self.sources, self.targets = owner[self.rows].astype(np.intp), chances.indices
        self.leaving = ending + chances @ np.ones(chances.shape[1])
        # The relative rounding error of a sum over the row.
        self.rounding = EPSILON * (4 + counts / 2)

    def expected(self, by_move: Array) -> Array:
        return np.bincount(self.rows, self.chances.data * by_move, len(self.owner))

    def change(self, *parts: Array) -> tuple[Array, Array]:
        """The expected change in one step of the sum of `parts`, and the size of its terms.

        Differences are taken first, so what neighbouring states have in common costs no digits.
        """
        steps = [part[self.targets] - part[self.sources] for part in parts]
        lost = self.ending * np.sum(parts, axis=0)[self.owner]
        terms = self.expected(np.abs(steps).sum(axis=0)) + np.abs(lost)
        terms += EPSILON * self.around(np.abs(parts).sum(axis=0))
        return self.expected(np.sum(steps, axis=0)) - lost, terms

    def around(self, sizes: Array) -> Array:
        """How far `change` can move when each state's value moves by its size."""
        return self.chances @ sizes + self.leaving * sizes[self.owner]

    @cached_property
    def is_narrow(self) -> bool:
        """Whether a chain's states fit in a band like a grid's, so that LU factors stay sparse."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        count, sources, targets = len(self.owner), self.sources, self.targets
        if count <= _ALWAYS_FACTORISE_UP_TO:
            return True
        # A few states that many others lead to would hide the band, and are eliminated last.
        degrees = np.bincount(np.append(sources, targets), minlength=count)
        is_hub = degrees > 10 * degrees.mean()
        kept = ~(is_hub[sources] | is_hub[targets])
        sources, targets = sources[kept], targets[kept]
        graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (count, count))
        place = np.argsort(reverse_cuthill_mckee(graph))
        width = np.abs(place[sources] - place[targets]).max(initial=0) + is_hub.sum()
        return bool(width <= 8 * np.sqrt(count))


class Sums:
    """The expected totals and visits of a chain that ends."""

    def __init__(self, moves: Moves) -> None:
        self.moves = moves
        jumps = sparse.diags_array(1 / moves.leaving) @ moves.chances
        self.matrix = sparse.csr_array(sparse.eye_array(len(moves.owner)) - jumps)
        self.factors: Any = _InTurn.of(self.matrix)
        self.is_narrow = self.factors is not None or moves.is_narrow

    def totals(self, amounts: Array) -> tuple[Array, Array]:
        """From each state, as a leading part and what its rounding left over."""
        try:
            return self._totals(amounts)
        except SolverError:
            exact = self._in_fractions(amounts, "N")
            high = exact.astype(float)
            return high, (exact - _fractions(high)).astype(float)

    def visits(self, start: Array) -> Array:
        try:
            return self._visits(start)
        except SolverError:
            return self._in_fractions(start, "T").astype(float)

    def _in_fractions(self, right: Array, side: str) -> Array:
        """For a small chain that ends too rarely for floats."""
        if len(right) > _EXACT_UP_TO or not np.isfinite(right).all():
            raise _ill_conditioned()
        chances = _fractions(self.moves.chances.toarray())
        matrix = np.diag(chances.sum(axis=1) + _fractions(self.moves.ending)) - chances
        table = np.column_stack([matrix if side == "N" else matrix.T, _fractions(right)])
        for state in range(len(right)):
            row = table[state] / table[state, state]
            table -= np.outer(table[:, state], row)
            table[state] = row
        return table[:, -1]

    def _totals(self, amounts: Array) -> tuple[Array, Array]:
        high = low = np.zeros(len(amounts))
        residual, negligible = amounts, 1e-6 * EPSILON * smallest(amounts)
        for _ in range(_REFINEMENTS):
            low = low + self._roughly(residual / self.moves.leaving, "N")
            total = high + low
            high, low = total, low - (total - high)
            change, terms = self.moves.change(high, low)
            residual = amounts + change
            settled = np.abs(residual) <= self.moves.rounding * (terms + abs(amounts)) + negligible
            if settled.all():
                return high, low
            if not self.is_narrow:
                # Krylov steps would attend only to the rounding error of the largest states.
                residual[settled] = 0
        raise _ill_conditioned()

    def _visits(self, start: Array) -> Array:
        """Inflow and outflow nearly cancel, so they get the widest floats."""
        into, leaving, rounding = self._flows
        visits, residual = np.zeros(len(start), np.longdouble), start
        negligible = 1e-12 * EPSILON * smallest(start)
        for _ in range(_REFINEMENTS):
            visits += self.rough_visits(residual.astype(float))
            residual = start + into @ visits - leaving * visits
            settled = np.abs(residual) <= rounding * leaving * np.abs(visits) + negligible
            if settled.all():
                return np.maximum(visits, 0).astype(float)
            if not self.is_narrow:
                residual[settled] = 0
        raise _ill_conditioned()

    def rough_visits(self, start: Array) -> Array:
        return self._roughly(start, "T") / self.moves.leaving

    @cached_property
    def _flows(self) -> tuple[sparse.csr_array, Array, Array]:
        chances = self.moves.chances.astype(np.longdouble)
        into = sparse.csr_array(chances.T)
        leaving = self.moves.ending + chances @ np.ones(chances.shape[1], np.longdouble)
        return into, leaving, np.finfo(np.longdouble).eps * (8 + np.diff(into.indptr))

    def _factorised(self) -> Any:
        from scipy.sparse.linalg import spilu, splu

        progress.report("value iteration: summing a policy's steps")
        try:
            if self.is_narrow:
                return splu(self.matrix.tocsc(), relax=1, panel_size=1, **_ON_THE_DIAGONAL)
            return spilu(self.matrix.tocsc(), drop_tol=1e-8, fill_factor=20, **_ON_THE_DIAGONAL)
        except RuntimeError:
            raise _ill_conditioned() from None

    def _roughly(self, right: Array, side: str) -> Array:
        if self.is_narrow:
            self.factors = self.factors or self._factorised()
            found = self.factors.solve(right, side)
        else:
            found, stalled = self._by_krylov(right, side)
            if stalled and self.factors is None:
                self.factors = self._factorised()
                found, stalled = self._by_krylov(right, side)
        if not np.abs(found).max() < 1e250:
            raise _ill_conditioned()
        return found

    def _by_krylov(self, right: Array, side: str) -> tuple[Array, bool]:
        from scipy.sparse.linalg import LinearOperator, lgmres

        factors, unit = self.factors, np.abs(right).max() or 1.0
        guide: Callable[[Array], Array] = (lambda x: factors.solve(x, side)) if factors else np.copy
        matrix = self.matrix if side == "N" else self.matrix.T
        found, _ = lgmres(
            matrix,
            right / unit,
            rtol=1e-6,
            maxiter=30,
            M=LinearOperator(self.matrix.shape, guide, dtype=float),
            callback=lambda _: progress.report("value iteration: summing a policy's steps"),
        )
        left = np.linalg.norm(right / unit - matrix @ found)
        return unit * found, bool(left > 1e-2 * np.linalg.norm(right / unit))


class _InTurn:
    """The factors of a large chain whose cycles are all small, in the order that it meets them."""

    def __init__(self, matrix: sparse.csr_array, order: Array) -> None:
        from scipy.sparse.linalg import splu

        self.order, self.place = order, np.argsort(order)
        ordered = matrix[order][:, order].tocsc()
        self.factors: Any = splu(ordered, "NATURAL", relax=1, panel_size=1, **_ON_THE_DIAGONAL)

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "_InTurn | None":
        from scipy.sparse.csgraph import connected_components

        if matrix.shape[0] <= _ALWAYS_FACTORISE_UP_TO:
            return None
        component = connected_components(matrix, connection="strong")[1]
        # SciPy numbers components with successors first, but does not promise to.
        is_sorted = (
            component[matrix.indices] <= np.repeat(component, np.diff(matrix.indptr))
        ).all()
        if not is_sorted or np.bincount(component).max() > _SMALL_CYCLE:
            return None
        try:
            return cls(matrix, np.argsort(component, kind="stable"))
        except RuntimeError:
            return None

    def solve(self, right: Array, side: str) -> Array:
        return self.factors.solve(right[self.order], side)[self.place]


def _ill_conditioned() -> SolverError:
    return SolverError(
        "Value iteration did not converge: some states are left too rarely for floating point "
        "to sum a policy's steps. Use another method."
    )
