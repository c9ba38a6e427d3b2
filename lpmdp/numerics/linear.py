"""Solving x = b + discount P x, and its transpose, for the chain P of one policy.

Three methods, by what the chain is like:

- it forgets its start within a few steps: plain iteration (`mixing`);
- it is small and its factors are sparse: LU, so that nothing waits for a compiler (`factors`);
- otherwise: compiled, component by component (`blocks`), with LU to fall back on.

The answer is then refined where it needs that. Iteration is accurate only beside the largest
entry, and every method that subtracts loses digits on a chain that takes very long to end.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from lpmdp.errors import SolverError
from lpmdp.numerics import mixing
from lpmdp.numerics.blocks import Blocks, FullElimination
from lpmdp.numerics.compiling import Loop, worth_compiling
from lpmdp.numerics.factors import DenseFactors, Factors, TooDense, any_band, flat_band
from lpmdp.numerics.graph import Rows
from lpmdp.numerics.loops.chain import value_residuals, visit_residuals
from lpmdp.numerics.permutations import inverse
from lpmdp.numerics.precision import LOCAL, ROUNDING, UNDERFLOW
from lpmdp.support.checks import Array

DENSE_UP_TO = 100
ALWAYS_FACTORISE_UP_TO = 400
# Entries within this factor of the largest are accurate when it is.
EVEN = 1e3
# A chain that can last this many steps costs as many times the rounding error.
LONG = 3e4
# Past this many steps LU has no digit left, and the chain is eliminated without subtraction.
ENDLESS, DENSELY_UP_TO = 1e12, 1_000
MAX_REFINEMENTS = 12
# A correction needs only its leading digits.
_CORRECTED_TO = 1e-6


class LinearSystem:
    """The equations of one chain, for any number of right-hand sides.

    Args:
        ending: by state, the probability that is missing from its row because the chain ends.
        order: a hint; states in an order that puts most successors first.
        earlier: the system of a policy nearby, whose experience saves time.
    """

    def __init__(
        self,
        rows: Rows,
        discount: float,
        *,
        ending: Array | None = None,
        order: Array | None = None,
        earlier: "LinearSystem | None" = None,
    ) -> None:
        count = rows.count
        self.rows, self.discount, self.order = rows, discount, order
        self.leak = np.full(count, 1 - discount) if ending is None else 1 - discount + ending
        # With long rows, a first policy that mixes slowly says little about the next.
        self.tries: int = earlier.tries if earlier else 1 + 2 * rows.are_long
        self.tries -= bool(earlier and not earlier.mixes)
        may_mix = self.tries > 0 and order is None and discount < 1
        self.mixes: bool = may_mix and count > ALWAYS_FACTORISE_UP_TO
        self.is_too_dense: bool = earlier is not None and earlier.is_too_dense
        self.is_compiled = self.is_too_dense or worth_compiling(count, rows.source.nnz)
        self._earlier_blocks: Blocks | None = vars(earlier).get("_blocks") if earlier else None
        self.packed: mixing.Packed | None = earlier.packed if earlier and self.mixes else None
        # By state: its place in an order that the moves may follow, if one is known.
        self.ranks: Array | None = earlier.ranks if earlier else None
        # By state: about how many steps are left until the chain ends.
        self.lifetimes: Array | None = earlier.lifetimes if earlier else None
        # None until cheap factors have been tried.
        self.in_blocks = False if count <= DENSE_UP_TO else self.is_compiled or None

    def solve(self, right: Array, guess: Array | None = None, slack: float = 0.0) -> Array:
        """x, to the rounding error of each equation, or else to a residual of about `slack`."""
        if slack:
            return self._values(right, guess, slack)
        is_long = self._is_long
        found = self._values(right, guess)
        if not (is_long or (self._iterates and self._is_uneven(found))):
            return found
        # Solving by component keeps the zeros that iteration on the whole chain blurs.
        if self.mixes and not (np.abs(found) > LOCAL * np.abs(found).max()).all():
            self.mixes = False
            return self.solve(right, found)
        residual = partial(self._residuals, value_residuals, right)
        return self._refined(found, residual, self._values, UNDERFLOW / 1e5)

    def visits(self, weights: Array, slack: float = 0.0) -> Array:
        """z = weights + discount P' z, for weights that are not negative; yet to be refined."""
        may_mix = not slack and not self._is_long and self.mixes
        found = mixing.visits(self.rows, self.discount, weights) if may_mix else None
        return np.maximum(self._visits(weights, slack) if found is None else found, 0)

    def iterated_visits(self, weights: Array, guess: Array) -> Array | None:
        """`visits` with no costly method to fall back on; None if iteration stalls."""
        return self._blocks.solve_transposed(weights, guess, 0.0)

    def refined_visits(
        self, weights: Array, visits: Array, negligible: Callable[[], float]
    ) -> Array:
        """`visits`, with each state's balance right to its own terms or a negligible amount."""
        if not (self._is_long or self._iterates):
            return visits
        floor = negligible()
        if not (self._is_long or self.mixes) and 16 * ROUNDING * visits.max() <= floor:
            return visits
        residual = partial(self._residuals, visit_residuals, weights)
        return np.maximum(self._refined(visits, residual, self._visits, floor), 0)

    def _values(self, right: Array, guess: Array | None = None, slack: float = 0.0) -> Array:
        if self.mixes:
            start = np.zeros(len(right)) if guess is None else guess
            if self.is_compiled:
                self.packed = (
                    self.packed.changed_to(self.rows) if self.packed else mixing.Packed(self.rows)
                )
            chain = self.packed or self.rows
            if (found := mixing.values(chain, self.discount, right, start, slack)) is not None:
                return found
        self.mixes = False
        if self._takes_blocks() and (found := self._blocks.solve(right, guess, slack)) is not None:
            return found
        self.in_blocks = False
        return self._factors.solve(right)

    def _visits(self, weights: Array, slack: float = 0.0) -> Array:
        found = (
            self._blocks.solve_transposed(weights, None, slack) if self._takes_blocks() else None
        )
        return self._factors.solve_transposed(weights) if found is None else found

    def _residuals(self, kind: Loop, right: Array, found: Array) -> tuple[Array, Array]:
        """By state: what is left over, without the cancellation of a product; and its terms."""
        rows = self.rows
        return kind.over(rows.entries)(*rows.arrays, self.discount, self.leak, right, found)

    def _refined(
        self,
        found: Array,
        residuals: Callable[[Array], tuple[Array, Array]],
        correct: Callable[..., Array],
        floor: float,
    ) -> Array:
        moved = np.inf
        for _ in range(MAX_REFINEMENTS if self._is_long else 0):
            residual = residuals(found)[0]
            step = correct(residual, slack=_CORRECTED_TO * np.abs(residual).max())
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
            # Blocks leave an exact zero where nothing is ever paid.
            low = values.min(where=values > 0, initial=high)
        return bool(max(high, -low) > EVEN * max(low, -high, 0.0))

    @property
    def _iterates(self) -> bool:
        return self.mixes or bool(self.in_blocks and not self._blocks.is_exact)

    @property
    def _never_subtracts(self) -> bool:
        if self.mixes:
            return False
        if self._takes_blocks():
            return self._blocks.is_exact
        return not isinstance(self._factors, Factors)

    @cached_property
    def _is_long(self) -> bool:
        """Whether the chain lasts so long that solving it loses digits."""
        if LONG * (1 - self.discount) >= 1:
            return False
        # Near a discount of 1, a small change no longer means a small error.
        self.mixes = False
        if self._never_subtracts:
            return False
        if self.discount < 1:
            steps = 1 / (1 - self.discount)
        else:
            self.lifetimes = self._values(np.ones(self.rows.count), self.lifetimes, slack=0.1)
            steps = np.abs(self.lifetimes).max()
            self.lifetimes = self.lifetimes if steps < ENDLESS else None
        if not steps < ENDLESS:
            self.in_blocks = False
        return not (steps < LONG or self._never_subtracts)

    @cached_property
    def _blocks(self) -> Blocks:
        earlier, self._earlier_blocks = self._earlier_blocks, None
        if self.ranks is None and self.order is not None:
            self.ranks = inverse(self.order)
        return Blocks(self.rows, self.discount, self.leak, ranks=self.ranks, earlier=earlier)

    @cached_property
    def _factors(self) -> Factors | DenseFactors | FullElimination:
        if self.rows.count <= DENSE_UP_TO:
            return DenseFactors(self.rows.matrix, self.discount, self.leak)
        return self._factorised(cheap=False)

    def _factorised(self, *, cheap: bool) -> Factors | DenseFactors | FullElimination:
        """Sparse LU subtracts, and so loses an exit that is rarer than rounding error."""
        chain, count = (self.rows.matrix, self.discount, self.leak), self.rows.count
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
        return FullElimination(self.rows, self.leak)

    def _takes_blocks(self) -> bool:
        if self.in_blocks is None:
            try:
                self._factors = self._factorised(cheap=True)
                self.in_blocks = False
            except TooDense:
                self.in_blocks = self.is_too_dense = True
        return self.in_blocks
