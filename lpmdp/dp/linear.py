"""Solving x = b + discount P x, and its transpose, for the chain P of one policy.

Three methods, by what the chain is like:

- it forgets its start within a few steps: plain iteration, with the constant term extrapolated;
- it is small and its factors are sparse: LU, so that nothing waits for a compiler;
- otherwise: compiled sweeps (see `kernels`), with sparse LU to fall back on.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from lpmdp.core.checks import Array
from lpmdp.dp.factors import Factors, TooDense

COMPILE_ABOVE = 20_000
ALWAYS_FACTORISE_UP_TO = 400
ROUNDING = 4 * np.finfo(float).eps
# Plain iteration goes on while every four steps shrink its error by this factor.
FAST_MIXING = 0.3
SWEEP_BUDGET = 4000


def unsigned(indices: Array) -> Array:
    """The one index type that the kernels are compiled for."""
    return np.require(indices, np.int32, ["C", "W"]).view(np.uint32)


class LinearSystem:
    """The equations of one chain, for any number of right-hand sides.

    Args:
        ending: by state, the probability that is missing from its row because the chain ends.
        order: a hint; states in an order that puts most successors first.
        may_mix: False skips the trial of plain iteration.
    """

    def __init__(
        self,
        chain: sparse.csr_array,
        discount: float,
        *,
        ending: Array | None = None,
        order: Array | None = None,
        may_mix: bool = True,
    ) -> None:
        count = chain.shape[0]
        self.chain, self.discount, self.order = chain, discount, order
        self.leak = np.full(count, 1 - discount) if ending is None else 1 - discount + ending
        # Near a discount of 1, a residual at rounding error no longer means a small error.
        self.mixes = may_mix and discount <= 1 - 1e-4 and count > ALWAYS_FACTORISE_UP_TO
        self.sweeps = True if count > COMPILE_ABOVE else None

    def solve(self, right: Array, guess: Array | None = None, slack: float = 0.0) -> Array:
        """x, to rounding error or to a residual of about `slack`."""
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

    def solve_transposed(self, weights: Array) -> Array:
        """z = weights + discount P' z: the expected visits, for non-negative weights."""
        found = self._iterate_transposed(weights) if self.mixes else None
        if found is None and self._choose_sweeps():
            found = self._ordered.solve_transposed(weights)
        if found is None:
            found = self._factors.solve_transposed(weights)
        return np.maximum(found, 0)

    def _iterate(self, right: Array, values: Array, slack: float) -> Array | None:
        horizon = self.discount / (1 - self.discount)
        spans: list[float] = []
        while len(spans) < 5 or spans[-1] <= FAST_MIXING * spans[-5]:
            following = self.chain @ values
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

    def _iterate_transposed(self, weights: Array) -> Array | None:
        # Starting with the right sum leaves only the fast modes to converge.
        visits, backward = weights / (1 - self.discount), self.chain.T
        changes: list[float] = []
        while len(changes) < 20 or changes[-1] <= 0.5 * changes[-5]:
            following = weights + self.discount * (backward @ visits)
            changes.append(np.abs(following - visits).sum())
            visits = following
            if changes[-1] <= 16 * ROUNDING * visits.sum():
                return visits
        return None

    @cached_property
    def _ordered(self) -> "_OrderedChain":
        return _OrderedChain(self)

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.chain, self.discount, self.leak, cheap=False)

    def _choose_sweeps(self) -> bool:
        if self.sweeps is None:
            try:
                self._factors = Factors(self.chain, self.discount, self.leak, cheap=True)
                self.sweeps = False
            except TooDense:
                self.sweeps = True
        return self.sweeps


class _OrderedChain:
    """A chain prepared for compiled sweeps."""

    def __init__(self, system: LinearSystem) -> None:
        from lpmdp.dp import kernels

        self.solve_in_order = kernels.solve_in_order
        indptr, indices = unsigned(system.chain.indptr), unsigned(system.chain.indices)
        hint = unsigned(np.empty(0) if system.order is None else system.order)
        self.order, self.starts = kernels.component_order(indptr, indices, hint)
        *self.matrix, self.diagonal = kernels.reorder(
            indptr, indices, system.chain.data, system.discount, system.leak, self.order
        )

    def solve(self, right: Array, guess: Array, slack: float) -> Array | None:
        right, values = right[self.order] / self.diagonal, guess[self.order]
        if self.solve_in_order(*self.matrix, self.starts, right, values, slack, SWEEP_BUDGET):
            return self._in_state_order(values)
        return None

    def solve_transposed(self, weights: Array) -> Array | None:
        # Visits flow the other way, so the transposed chain is swept in reverse.
        indptr, indices, data = self.matrix
        count = len(weights)
        flipped = (count - 1 - indices[::-1].view(np.int32)), (indptr[-1] - indptr[::-1])
        backward = sparse.csc_array(
            (data[::-1], flipped[0], flipped[1].view(np.int32)), shape=(count, count)
        ).tocsr()
        matrix = unsigned(backward.indptr), unsigned(backward.indices), backward.data
        right, visits = weights[self.order[::-1]], np.zeros(count)
        if self.solve_in_order(
            *matrix, count - self.starts[::-1], right, visits, 0.0, SWEEP_BUDGET
        ):
            return self._in_state_order(visits[::-1] / self.diagonal)
        return None

    def _in_state_order(self, ordered: Array) -> Array:
        values = np.empty(len(ordered))
        values[self.order] = ordered
        return values
