"""BiCGSTAB (van der Vorst, 1992) for x = b + Wx on one block, guided by its rough factors.

Vectors span all blocks, and only the rows from `first` to `last` are touched.
"""

import numpy as np

from lpmdp.numerics.compiling import Changed, fused, uint, vectorised
from lpmdp.numerics.loops.elimination import substitute
from lpmdp.numerics.precision import ROUNDING
from lpmdp.support.checks import Array

# The rows of the workspace that `iterate` needs.
WORK_ROWS = 7


@fused
def iterate(
    block: tuple[Array, ...],
    factors: tuple[Array, ...],
    first: int,
    last: int,
    turned: bool,
    right: Array,
    solution: Changed,
    work: Changed,
    slack: float,
    budget: int,
) -> bool:
    """Improve `solution` to a residual of `slack`, or rounding error, if the budget allows."""
    residual, steps, previous = work[0], 0, np.inf
    while True:
        _outflow(block, first, last, turned, solution, residual)
        largest = change = total = 0.0
        for row in range(first, last):
            residual[row] = right[row] - residual[row]
            largest = max(largest, abs(solution[row]))
            change = max(change, abs(residual[row]))
            total += abs(residual[row])
        # The floor keeps squared residuals from underflowing.
        target = max(slack, ROUNDING * largest, 1e-140)
        if not np.isfinite(total):
            return False
        # Long sums have more rounding error.
        if change <= target or previous / 2 < change <= 16 * target:
            return True
        if steps >= budget:
            return False
        previous, aim = change, max(target if target == slack else target / 4, 1e-13 * change)
        steps += 1 + _correct(
            block, factors, first, last, turned, solution, work, aim, budget - steps
        )


@fused
def _outflow(
    block: tuple[Array, ...], first: int, last: int, turned: bool, vector: Array, out: Changed
) -> None:
    """out = (I - W) vector, or with the transpose."""
    indptr, indices, weights = block
    begin, end, one = uint(first), uint(last), uint(1)
    if not turned:
        for row in range(begin, end):
            value = vector[row]
            for entry in range(indptr[row], indptr[row + one]):
                value -= weights[entry] * vector[indices[entry]]
            out[row] = value
        return
    for row in range(begin, end):
        out[row] = vector[row]
    for row in range(begin, end):
        value = vector[row]
        for entry in range(indptr[row], indptr[row + one]):
            out[indices[entry]] -= weights[entry] * value


@vectorised
def _correct(
    block: tuple[Array, ...],
    factors: tuple[Array, ...],
    first: int,
    last: int,
    turned: bool,
    whole: Changed,
    work: Changed,
    aim: float,
    budget: int,
) -> int:
    """Add to the solution what brings the residual in work[0] down to `aim`. Returns the steps."""
    residual, direction, shadow = work[0][first:last], work[1][first:last], work[2][first:last]
    guided, image = work[3][first:last], work[4][first:last]
    second, second_image = work[5][first:last], work[6][first:last]
    solution, size = whole[first:last], last - first
    rho, steps = 0.0, 0
    for k in range(size):
        # A dense shadow vector: the usual one breaks down on a chain that is nearly one cycle.
        spread = k * 0.6180339887498949
        shadow[k], direction[k] = 0.1 + spread - np.floor(spread), residual[k]
        rho += shadow[k] * residual[k]
    while steps < budget:
        substitute(factors, first, last, turned, work[1], work[3])
        _outflow(block, first, last, turned, work[3], work[4])
        steps += 1
        along = 0.0
        for k in range(size):
            along += shadow[k] * image[k]
        step, missed = rho / along, 0
        if not np.isfinite(step):
            break
        for k in range(size):
            solution[k] += step * guided[k]
            residual[k] -= step * image[k]
            missed += abs(residual[k]) > aim
        if not missed:
            break
        substitute(factors, first, last, turned, work[0], work[5])
        _outflow(block, first, last, turned, work[5], work[6])
        steps += 1
        along = length = 0.0
        for k in range(size):
            along += second_image[k] * residual[k]
            length += second_image[k] * second_image[k]
        omega, missed, next_rho = along / length, 0, 0.0
        if not np.isfinite(omega):
            break
        for k in range(size):
            solution[k] += omega * second[k]
            residual[k] -= omega * second_image[k]
            missed += abs(residual[k]) > aim
            next_rho += shadow[k] * residual[k]
        turn = (next_rho / rho) * (step / omega)
        if not (missed and np.isfinite(turn)):
            break
        rho = next_rho
        for k in range(size):
            direction[k] = residual[k] + turn * (direction[k] - omega * image[k])
    return steps
