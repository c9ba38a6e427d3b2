"""Passes over an undiscounted MDP, in the order of its strong components, successors first.

State s owns the rows offsets[s] to offsets[s + 1]. Self-loops are summed, not iterated.
"""

import numpy as np

from lpmdp.numerics.compiling import Changed, Indices, loop, uint
from lpmdp.numerics.precision import EPSILON, UNDERFLOW
from lpmdp.support.checks import Array

# A component is left once so many sweeps in a row have changed no action.
_QUIET = 3
# A bound that must rise does so by this many rounding errors more, so that it soon stops rising.
_OVERSHOOT = 8.0
# A pair that loses this many times any bound so far is passed over.
_FAR = 1e6


@loop
def improve(
    offsets: Array,
    indptr: Indices,
    indices: Indices,
    data: Array,
    leak: Array,
    costs: Array,
    order: Indices,
    starts: Indices,
    values: Changed,
    policy: Changed,
    noise: float,
    most_sweeps: int,
    from_above: bool,
) -> int:
    """Gauss-Seidel sweeps, after which a state on no cycle is optimal. Returns the actions changed.

    Only a gain of `noise` times its terms changes an action. `from_above` says that the values are
    those of the policy.
    """
    changed, one = 0, uint(1)
    for component in range(len(starts) - 1):
        is_alone, quiet = starts[component + 1] - starts[component] == 1, 0
        for _ in range(1 if is_alone else most_sweeps):
            before, moves = changed, False
            for place in range(starts[component], starts[component + 1]):
                state = order[place]
                begin, end = uint(offsets[state]), uint(offsets[state + 1])
                choice = taken = uint(policy[state])
                # A quick look finds the one rival that is worth a careful one.
                best = own = np.inf
                for pair in range(begin, begin if is_alone and end == begin + one else end):
                    ahead, staying = costs[pair], 0.0
                    for entry in range(indptr[pair], indptr[pair + one]):
                        ahead += data[entry] * values[indices[entry]]
                        staying += data[entry] * (indices[entry] == state)
                    if staying:
                        ahead = _worth(indptr, indices, data, leak, costs, values, state, pair)[0]
                    own = ahead if pair == taken else own
                    if ahead + noise * abs(ahead) < best:
                        best, choice = ahead, pair
                size = abs(own)
                if is_alone or choice != taken:
                    own, size = _worth(indptr, indices, data, leak, costs, values, state, taken)
                if choice != taken:
                    best, size = _worth(indptr, indices, data, leak, costs, values, state, choice)
                    # The state's value must fall too, or rounding could close a cycle.
                    if best < (min(own, values[state]) if from_above else own) - noise * size:
                        policy[state], own, changed = choice, best, changed + 1
                moves = moves or abs(own - values[state]) > noise * size
                values[state] = own
            quiet = quiet + 1 if changed == before else 0
            if quiet >= _QUIET or not moves:
                break
    return changed


@loop
def _worth(
    indptr: Array,
    indices: Array,
    data: Array,
    leak: Array,
    costs: Array,
    values: Array,
    state: int,
    pair: int,
) -> tuple[float, float]:
    """Of taking a pair until its state is left; and the size of the terms."""
    ahead, size, leaving = costs[pair], abs(costs[pair]), leak[pair]
    for entry in range(indptr[pair], indptr[pair + uint(1)]):
        if indices[entry] != state:
            term = data[entry] * values[indices[entry]]
            ahead += term
            size += abs(term)
            leaving += data[entry]
    return (ahead / leaving, size / leaving) if leaving > 0 else (np.inf, 0.0)


@loop
def shortfalls(
    offsets: Array,
    indptr: Indices,
    indices: Indices,
    data: Array,
    leak: Array,
    costs: Array,
    terms: Array,
    values: Array,
    taken: Array,
    node: Indices,
    order: Indices,
    starts: Indices,
    share: float,
    budget: int,
) -> tuple[Array, bool]:
    """By node, a u such that the optimum is within u + share |values| of `values`.

    Values lower by that much pass every pair's inequality, rounding included, and so are a lower
    bound for every policy that ends. Values higher by that much are an upper bound for the policy
    that has `taken` a pair in each state, if that is not -1. The states of a cycle that costs
    nothing must have one value and one `node`. Fails after `budget` pairs of repeated sweeps.
    """
    bound, one, highest = np.zeros(len(values)), uint(1), 0.0
    # A component's pairs that come close to failing: their nodes, what they need, and a margin.
    close, homes = np.empty(len(costs), np.uint32), np.empty(len(costs), np.uint32)
    needs, margins = np.empty(len(costs)), np.empty(len(costs))
    component = 0
    while component < len(starts) - 1:
        count, nearest = 0, np.inf
        is_alone = starts[component + 1] - starts[component] == 1
        for place in range(starts[component], starts[component + 1]):
            state = order[place]
            here = values[state]
            for pair in range(uint(offsets[state]), uint(offsets[state + 1])):
                change, spread, lent = 0.0, 0.0, leak[pair] * abs(here)
                for entry in range(indptr[pair], indptr[pair + one]):
                    there = values[indices[entry]]
                    change += data[entry] * (there - here)
                    spread += data[entry] * abs(there - here)
                    lent += data[entry] * (abs(here) - abs(there))
                relative = (indptr[pair + one] - indptr[pair] + 8.0) * EPSILON
                rounding = relative * (terms[pair] + leak[pair] * abs(here) + spread)
                loss = costs[pair] - leak[pair] * here + change
                loss = -abs(loss) if np.int64(pair) == taken[state] else loss
                need = rounding - loss - share * lent if costs[pair] < np.inf else -np.inf
                if need < -(2 * highest if is_alone else _FAR * (highest + rounding)):
                    nearest = min(nearest, -need)
                else:
                    close[count], homes[count], needs[count] = pair, node[state], need
                    margins[count] = rounding + EPSILON * abs(here)
                    count += 1
        rose = True
        while rose:
            rose = False
            for item in range(count):
                row, home = close[item], homes[item]
                ahead, leaving = 0.0, leak[row]
                for entry in range(indptr[row], indptr[row + 1]):
                    if node[indices[entry]] != home:
                        ahead += data[entry] * bound[node[indices[entry]]]
                        leaving += data[entry]
                least = needs[item] + ahead * (1 + (indptr[row + 1] - indptr[row] + 8.0) * EPSILON)
                if not least <= leaving * bound[home]:
                    if not (leaving > 0 and least < np.inf):
                        return bound, False
                    extra = _OVERSHOOT * (margins[item] + 1e-9 * least) + UNDERFLOW**2
                    bound[home] = least / leaving + (0.0 if is_alone else extra)
                    rose, highest = not is_alone, max(highest, bound[home])
            budget -= count * rose
            if budget < 0:
                return bound, False
        # The component is done, unless a pair that was passed over may fail by now.
        component += is_alone or nearest >= 2 * highest
    return bound, True
