"""One period of backward induction. State s owns the rows offsets[s] to offsets[s + 1]."""

import numpy as np

from lpmdp.numerics.compiling import Changed, Indices, loop, uint
from lpmdp.support.checks import Array


@loop
def choose(
    offsets: Indices,
    indptr: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    costs: Array,
    largest: float,
    tie: float,
    later: Array,
    values: Changed,
    pairs: Changed,
    first_pair: int,
) -> tuple[float, float]:
    """Fill in the values and pairs, with ties to the earliest. No finite cost passes `largest`.

    Returns the most that a tie loses, and the most as a share of its value.
    """
    lost = share = 0.0
    one = uint(1)
    for state in range(len(values)):
        begin, end = uint(offsets[state]), uint(offsets[state + 1])
        best, before, choice = np.inf, np.inf, begin
        for pair in range(begin, end):
            ahead = 0.0
            for entry in range(indptr[pair], indptr[pair + one]):
                ahead += data[entry] * later[indices[entry]]
            ahead = costs[pair] + discount * ahead
            if ahead < best:
                best, before, choice = ahead, best, pair
        values[state] = best + 0.0
        # The earlier pairs are looked at again only if one came close.
        for pair in range(begin, choice if before <= best + tie * (largest + abs(best)) else begin):
            ahead = 0.0
            for entry in range(indptr[pair], indptr[pair + one]):
                ahead += data[entry] * later[indices[entry]]
            ahead = costs[pair] + discount * ahead
            if ahead < np.inf and ahead <= best + tie * (abs(costs[pair]) + abs(best)):
                values[state], choice = ahead, pair
                lost, share = max(lost, ahead - best), max(share, (ahead - best) / abs(ahead))
                break
        pairs[state] = first_pair + np.int64(choice)
    return lost, share


@loop
def intervals(
    offsets: Indices,
    indptr: Indices,
    indices: Indices,
    data: Array,
    discount: float,
    costs: Array,
    rounding: float,
    later: Array,
    errors: Array,
    sizes: Array,
    values: Array,
    pairs: Array,
    first_pair: int,
) -> tuple[Array, Array]:
    """From the next period's: how far each value may be off, and the size of its terms."""
    new_errors, new_sizes = np.zeros(len(values)), np.empty(len(values))
    for state in range(len(values)):
        for pair in range(offsets[state], offsets[state + 1]):
            ahead = doubt = size = 0.0
            for entry in range(indptr[pair], indptr[pair + 1]):
                target = indices[entry]
                ahead += data[entry] * later[target]
                doubt += data[entry] * (errors[target] + rounding * abs(later[target]))
                size += data[entry] * sizes[target]
            own = abs(costs[pair]) if costs[pair] < np.inf else 0.0
            ahead, doubt = costs[pair] + discount * ahead, rounding * own + discount * doubt
            new_errors[state] = max(new_errors[state], (values[state] - ahead) + doubt)
            if first_pair + np.int64(pair) == pairs[state]:
                new_sizes[state] = own + discount * size
    return new_errors, new_sizes
