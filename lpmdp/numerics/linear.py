"""Solving x = b + discount P x, and its transpose, for the chain P of one policy.

Three methods, by what the chain is like:

- it forgets its start within a few steps: plain iteration, with the constant term extrapolated;
- it is small and its factors are sparse: LU, so that nothing waits for a compiler;
- otherwise: compiled sweeps (see `kernels`), with sparse LU to fall back on.

The answer is then refined where it needs that. Iteration is accurate only beside the largest
entry, and every method loses digits on a chain that takes very long to end.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from lpmdp.errors import SolverError
from lpmdp.numerics.compiling import arrays_of, read_only, unsigned, worth_compiling
from lpmdp.numerics.factors import DenseFactors, Factors, TooDense, any_band, flat_band
from lpmdp.numerics.precision import EPSILON, UNDERFLOW
from lpmdp.numerics.residuals import Residuals
from lpmdp.support.checks import Array
from lpmdp.support.interrupts import interrupts_held

if TYPE_CHECKING:
    from lpmdp.numerics.elimination import SparseElimination

DENSE_UP_TO = 100
ALWAYS_FACTORISE_UP_TO = 400
ROUNDING = 4 * EPSILON
# Plain iteration goes on while every four steps shrink its error by this factor.
FAST_MIXING = 0.3
SWEEP_BUDGET = 4000
_LARGE_COMPONENT = 2_000
# Each equation is to hold to this share of its own terms.
LOCAL = 1e-13
# Entries within this factor of the largest are accurate when it is.
EVEN = 1e3
# A chain that can last this many steps costs as many times the rounding error.
LONG = 3e4
# Past this many steps LU has no digit left, and the chain is eliminated without subtraction.
ENDLESS, DENSELY_UP_TO = 1e12, 1_000
MAX_REFINEMENTS = 12
# As a hint: the states are in a good order already.
IN_ORDER = np.zeros(0, np.int32)


class LinearSystem:
    """The equations of one chain, for any number of right-hand sides.

    Args:
        rows: the rows of `matrix` that make the chain, if not all.
        ending: by state, the probability that is missing from its row because the chain ends.
        order: a hint; states in an order that puts most successors first.
        earlier: the system of a policy nearby, whose experience saves time.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        discount: float,
        *,
        rows: Array | None = None,
        ending: Array | None = None,
        order: Array | None = None,
        earlier: "LinearSystem | None" = None,
    ) -> None:
        count = matrix.shape[1]
        self.matrix, self.rows, self.discount, self.order = matrix, rows, discount, order
        self.leak = np.full(count, 1 - discount) if ending is None else 1 - discount + ending
        may_mix = earlier is None or earlier.mixes
        self.base: tuple[Array, sparse.csr_array] | None = earlier.base if earlier else None
        # Near a discount of 1, a residual at rounding error no longer means a small error.
        self.mixes: bool = (
            may_mix and order is None and discount <= 1 - 1e-4 and count > ALWAYS_FACTORISE_UP_TO
        )
        self.sweeps = True if worth_compiling(count) else False if count <= DENSE_UP_TO else None
        self.is_too_dense: bool = earlier is not None and earlier.is_too_dense
        self.sweeps = self.is_too_dense or self.sweeps
        self.may_stall = not self.is_too_dense and bool(
            self.sweeps and discount > 1 - 1e-5 and order is None
        )

    @cached_property
    def chain(self) -> sparse.csr_array:
        return self.matrix if self.rows is None else self.matrix[self.rows]

    def solve(self, right: Array, guess: Array | None = None, slack: float = 0.0) -> Array:
        """x, to the rounding error of each equation, or else to a residual of about `slack`."""
        found = self._values(right, guess, slack)
        if slack or not (self._is_long or (self._iterates and self._is_uneven(found))):
            return found
        # Sweeps by component keep the zeros that iteration on the whole chain blurs.
        if self.mixes and not (np.abs(found) > LOCAL * np.abs(found).max()).all():
            self.mixes = False
            return self.solve(right, found)
        residual = partial(self._residuals.of_values, right)
        return self._refined(found, residual, self._values, UNDERFLOW / 1e5)

    def visits(self, weights: Array) -> Array:
        """z = weights + discount P' z, for weights that are not negative; yet to be refined."""
        found = self._iterate_transposed(weights) if self.mixes else None
        return np.maximum(self._visits(weights) if found is None else found, 0)

    def swept_visits(self, weights: Array) -> Array | None:
        """`visits` by sweeps alone; None if they stall."""
        return self._ordered.solve_transposed(weights, 0.0)

    def refined_visits(
        self, weights: Array, visits: Array, negligible: Callable[[], float]
    ) -> Array:
        """`visits`, with each state's balance right to its own terms or a negligible amount."""
        if not (self._is_long or self._iterates):
            return visits
        floor = negligible()
        if not (self._is_long or self.mixes) and 16 * ROUNDING * visits.max() <= floor:
            return visits
        residual = partial(self._residuals.of_visits, weights)
        return np.maximum(self._refined(visits, residual, self._visits, floor), 0)

    def _values(self, right: Array, guess: Array | None = None, slack: float = 0.0) -> Array:
        guess = np.zeros(len(right)) if guess is None else guess
        if self.mixes and (found := self._iterate(right, guess, slack)) is not None:
            return found
        self.mixes = False
        if (
            self._choose_sweeps()
            and (found := self._ordered.solve(right, guess, slack)) is not None
        ):
            return found
        self.sweeps = False
        return self._factors.solve(right)

    def _visits(self, weights: Array, slack: float = 0.0) -> Array:
        found = self._ordered.solve_transposed(weights, slack) if self._choose_sweeps() else None
        return self._factors.solve_transposed(weights) if found is None else found

    def _refined(
        self,
        found: Array,
        residuals: Callable[[Array], tuple[Array, Array]],
        correct: Callable[..., Array],
        floor: float,
    ) -> Array:
        moved = np.inf
        for _ in range(MAX_REFINEMENTS if self._is_long else 0):
            step = correct(residuals(found)[0])
            earlier, moved = moved, np.max(np.abs(step) / (np.abs(found) + np.abs(step) + floor))
            found = found + step
            if moved <= np.sqrt(LOCAL) / 10 or moved > earlier / 2:
                break
        for _ in range(MAX_REFINEMENTS if self._iterates else 0):
            residual, terms = residuals(found)
            allowed = LOCAL * terms + floor
            missed = np.abs(residual) > allowed
            if not missed.any():
                break
            # The residuals that are small enough already would drown the others.
            found = found + correct(residual * missed, slack=allowed[missed].min() / 16)
        return found

    def _is_uneven(self, values: Array) -> bool:
        low, high = values.min(), values.max()
        if low == 0 and not self.mixes:
            # Sweeps leave an exact zero where nothing is ever paid.
            low = values.min(where=values > 0, initial=high)
        return bool(max(high, -low) > EVEN * max(low, -high, 0.0))

    @property
    def _iterates(self) -> bool:
        return self.mixes or bool(self.sweeps)

    @cached_property
    def _is_long(self) -> bool:
        """Whether the chain lasts so long that solving it loses digits."""
        if len(self.leak) <= DENSE_UP_TO:
            return False
        if self.discount < 1:
            return LONG * (1 - self.discount) < 1
        steps = self._values(np.ones(len(self.leak)), slack=0.1)
        is_exact = not isinstance(vars(self).get("_factors"), Factors | None)
        return not (is_exact or np.abs(steps).max() < LONG)

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self.chain, self.discount, self.leak)

    def _iterate(self, right: Array, values: Array, slack: float) -> Array | None:
        horizon = self.discount / (1 - self.discount)
        base, changed, patch = self._patched_chain()
        spans: list[float] = []
        while len(spans) < 5 or spans[-1] <= FAST_MIXING * spans[-5]:
            following = base @ values
            following[changed] = patch @ values
            following *= self.discount
            following += right
            change = following - values
            low, high = change.min(), change.max()
            values, shift = following, horizon * (low + high) / 2
            spans.append(high - low)
            size = max(abs(values.min() + shift), abs(values.max() + shift))
            if high - low <= max(slack, 2 * ROUNDING * size):
                return values + shift
        return None

    def _patched_chain(self) -> tuple[sparse.csr_array, Array, sparse.csr_array]:
        """An earlier policy's chain and the rows to replace in it, to spare copying them all."""
        if self.base is not None and self.rows is not None:
            changed = np.flatnonzero(self.base[0] != self.rows)
            if len(changed) < len(self.rows) / 8:
                return self.base[1], changed, self.matrix[self.rows[changed]]
        self.base = None if self.rows is None else (self.rows, self.chain)
        return self.chain, np.empty(0, dtype=int), self.chain[:0]

    def _iterate_transposed(self, weights: Array) -> Array | None:
        # Starting with the right sum leaves only the fast modes to converge.
        visits = weights / (1 - self.discount)
        changes: list[float] = []
        while len(changes) < 20 or changes[-1] <= 0.5 * changes[-5]:
            following = weights + self.discount * (visits @ self.chain)
            changes.append(np.abs(following - visits).sum())
            visits = following
            if changes[-1] <= 1e-14 * visits.sum():
                return visits
        return None

    @cached_property
    def _ordered(self) -> "_OrderedChain":
        return _OrderedChain(self)

    @cached_property
    def _factors(self) -> "Factors | DenseFactors | SparseElimination":
        if len(self.leak) <= DENSE_UP_TO:
            return DenseFactors(self.chain, self.discount, self.leak)
        return self._factorised(cheap=False)

    def _factorised(self, *, cheap: bool) -> "Factors | DenseFactors | SparseElimination":
        """Sparse LU subtracts, and so loses an exit that is rarer than rounding error."""
        chain, count = (self.chain, self.discount, self.leak), len(self.leak)
        # A model that hints at an order is a thin slab, whose factors are sparser than its band.
        widest = None if not cheap else flat_band if self.order is None else any_band
        if self.discount < 1:
            return Factors(*chain, widest=widest)
        with suppress(SolverError):
            factors = Factors(*chain, widest=widest)
            if np.abs(factors.solve(np.ones(count))).max() < ENDLESS:
                return factors
        if count <= DENSELY_UP_TO:
            return DenseFactors(*chain)
        from lpmdp.numerics.elimination import SparseElimination

        return SparseElimination(self.chain, self.leak)

    def _choose_sweeps(self) -> bool:
        # With next to no discount, sweeps over a large component are slower than sparse factors.
        if self.may_stall and np.diff(self._ordered.starts).max() > _LARGE_COMPONENT:
            self.sweeps = None
        self.may_stall = False
        if self.sweeps is None:
            try:
                self._factors = self._factorised(cheap=True)
                self.sweeps = False
            except TooDense:
                self.sweeps = self.is_too_dense = True
        return self.sweeps


class _OrderedChain:
    """A chain prepared for compiled sweeps."""

    @interrupts_held()
    def __init__(self, system: LinearSystem) -> None:
        from lpmdp.numerics import kernels

        self.kernels, matrix = kernels, system.matrix
        own_order = np.arange(len(system.leak), dtype=np.uint32)
        rows = own_order if system.rows is None else system.rows.astype(np.uint32)
        chain = *arrays_of(matrix), rows
        graph = chain[:2]
        hint = np.array(() if system.order is None else system.order, np.uint32)
        hint = own_order if system.order is IN_ORDER else hint
        self.order, self.starts = kernels.component_order(*graph, rows, hint)
        if system.order is None:
            # A model's own numbering, of a grid for one, often runs with its flow.
            searched, own = kernels.backward_share(*chain, self.order, self.starts)
            if own < 1.5 * searched:
                self.order, self.starts = kernels.component_order(*graph, rows, own_order)
        *self.matrix, self.diagonal = kernels.reorder(
            *chain, system.discount, system.leak, self.order
        )

    @interrupts_held()
    def solve(self, right: Array, guess: Array, slack: float) -> Array | None:
        right, values = (
            self.kernels.gather(read_only(each), self.order) for each in (right, guess)
        )
        right /= self.diagonal
        if self.kernels.solve_in_order(
            *self.matrix, self.starts, right, values, slack, SWEEP_BUDGET
        ):
            return self.kernels.scatter(values, self.order)
        return None

    @interrupts_held()
    def solve_transposed(self, weights: Array, slack: float = 0.0) -> Array | None:
        # Visits flow the other way, so the transposed chain is swept in reverse.
        indptr, indices, data = self.matrix
        count = len(weights)
        flipped = (count - 1 - indices[::-1].view(np.int32)), (indptr[-1] - indptr[::-1])
        backward = sparse.csc_array(
            (data[::-1], flipped[0], flipped[1].view(np.int32)), shape=(count, count)
        ).tocsr()
        matrix = unsigned(backward.indptr), unsigned(backward.indices), backward.data
        right, visits = weights[self.order[::-1]], np.zeros(count)
        if self.kernels.solve_in_order(
            *matrix, count - self.starts[::-1], right, visits, slack, SWEEP_BUDGET
        ):
            return self.kernels.scatter(visits[::-1] / self.diagonal, self.order)
        return None
