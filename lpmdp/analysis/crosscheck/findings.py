"""The cross-check's comparisons, and its words for those that fail."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lpmdp.dp.iterated.chain import Chain, Worth
from lpmdp.dp.iterated.sums import smallest
from lpmdp.support.checks import Array

Place = Callable[[int], str] | None

# What a solver's rounding may leave in a long sum, as a share of its terms.
_ROUNDING = 1e-12


@dataclass
class Findings:
    """What disagrees and what was not checked, so far. A NaN fails every comparison."""

    tolerance: float
    disagreements: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)

    @property
    def finest(self) -> float:
        """The size at which the tolerance allows just rounding error, where terms are of size 1."""
        return _ROUNDING / self.tolerance

    def floored(self, sizes: Array, amounts: Array) -> Array:
        """A number whose terms are all zero may still carry a solver's rounding error."""
        return sizes + np.where(sizes > 0, self.finest, 1) * smallest(amounts)

    def total_size(self, amounts: Array, occupation: Array) -> float:
        return float(self.floored(np.abs(amounts) @ occupation, amounts))

    def sizes(self, chain: Chain, worth: Worth, terms: Array) -> tuple[Array, Array]:
        """By state, the sizes of J or the gain, and of J or the bias."""
        positive = chain.sizes(terms)
        objective = self.floored(positive.objective, terms)
        if not chain.process.is_average:
            return objective, objective
        # A bias is what is left of a long sum that cancels, which only its rounding should show.
        step = chain.mixing @ np.abs(terms) + objective * chain.times
        return objective, np.abs(worth.values) + step + self.finest * positive.values

    def require(self, holds: Array | np.bool_ | bool, fault: str, place: Place = None) -> bool:
        wrong = np.flatnonzero(~np.asarray(holds))
        if wrong.size:
            where = f" at {place(int(wrong[0]))}" if place else ""
            more = f" (and {wrong.size - 1:,} more)" if wrong.size > 1 else ""
            self.disagreements.append(f"{fault}{where}{more}")
        return not wrong.size

    def compare(
        self,
        name: str,
        claimed: Array | float,
        found: Array | float,
        sizes: Array | float,
        place: Place = None,
    ) -> bool:
        """Whether each claim is within the tolerance, as a share of the size of its own terms."""
        claimed, found = np.atleast_1d(claimed, found)
        close = np.isfinite(claimed) & (np.abs(claimed - found) <= self.tolerance * sizes)
        close |= claimed == found
        if close.all():
            return True
        first = close.argmin()
        return self.require(
            close, f"{name} is {claimed[first]:.12g}, not {found[first]:.12g}", place
        )
