"""How small a number must be to count for nothing."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from lpmdp.support.checks import Array

EPSILON = float(np.finfo(float).eps)
ROUNDING = 4 * EPSILON
# Each equation is to hold to this share of its own terms.
LOCAL = 1e-13
# An error in one state's visits may move a total by this share of its terms.
RESOLUTION = 1e-12
# Visits are not resolved below this, nor anything else below UNDERFLOW.
RAREST = 1e-40
UNDERFLOW = 1e-125


def inner(left: Array, right: Array) -> float:
    """Summed pairwise. The BLAS would wake threads, which then spin and slow all that follows."""
    return float(np.sum(left * right))


def summed(left: Array, right: Array) -> float:
    """The inner product, in which zero times infinity is zero."""
    both = np.flatnonzero((left != 0) & (right != 0))
    with np.errstate(invalid="ignore"):
        return inner(left[both], right[both])


def negligible_visits(terms: ArrayLike, largest: ArrayLike) -> float:
    """So few visits that they move no total by RESOLUTION of its terms, at its largest entry."""
    terms, largest = np.asarray(terms), np.asarray(largest)
    shares = terms[terms > 0] / largest[terms > 0]
    return max(RESOLUTION * float(shares.min(initial=1.0)), RAREST)


def negligible_for(amounts: Iterable[Array], visits: Array, most: float = np.inf) -> float:
    """So few visits, and at `most`, that they matter to the total of none of these amounts."""
    sizes = [(inner(each, visits), each.max(initial=0.0)) for each in map(np.abs, amounts)]
    # A total that seems to be zero may be too small to have been seen yet.
    unseen = any(largest and not terms for terms, largest in sizes)
    return RAREST if unseen else min(negligible_visits(*zip(*sizes, strict=True)), most)
