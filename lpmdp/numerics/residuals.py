"""What is left over in a chain's equations, without the cancellation of a plain product.

With m the discounted moves to other states, and `leak` what a row lacks of 1, the equations are
leak x + Σ m (x - x') = b, and their transpose is: what flows out equals what flows in.
"""

import numpy as np
from scipy import sparse

from lpmdp.numerics.graph import entry_rows
from lpmdp.support.checks import Array


class Residuals:
    """Each method returns, by state, the residual and the size of its terms."""

    def __init__(self, chain: sparse.csr_array, discount: float, leak: Array) -> None:
        self.sources, self.targets, self.leak = entry_rows(chain), chain.indices, leak
        self.moves = np.where(self.sources == self.targets, 0, discount * chain.data)

    def of_values(self, right: Array, values: Array) -> tuple[Array, Array]:
        here, there, kept = values[self.sources], values[self.targets], self.leak * values
        residual = right - kept + self._sum(self.sources, self.moves * (there - here))
        moved = self._sum(self.sources, self.moves * (np.abs(there) + np.abs(here)))
        return residual, np.abs(right) + np.abs(kept) + moved

    def of_visits(self, weights: Array, visits: Array) -> tuple[Array, Array]:
        flux, lost = self.moves * visits[self.sources], self.leak * visits
        ends, flows = np.append(self.targets, self.sources), np.append(flux, -flux)
        terms = weights + np.abs(lost) + self._sum(ends, np.abs(flows))
        # Rounded to a grid of its state's own, each flow's leading part adds up exactly.
        grid = np.ldexp(4.0, np.frexp(terms)[1])[ends]
        leading = (flows + grid) - grid
        return self._sum(ends, leading) + self._sum(ends, flows - leading) + (weights - lost), terms

    def _sum(self, states: Array, amounts: Array) -> Array:
        return np.bincount(states, amounts, len(self.leak))
