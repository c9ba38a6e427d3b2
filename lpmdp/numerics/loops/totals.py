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
        first, last = np.int64(starts[component]), np.int64(starts[component + 1])
        quiet = 0
        for _ in range(most_sweeps if last - first > 1 else 1):
            before, moves = changed, False
            for place in range(starts[component], starts[component + 1]):
                state = order[place]
                own = best = np.inf
                choice = taken = uint(policy[state])
                margin = 0.0
                for pair in range(uint(offsets[state]), uint(offsets[state + 1])):
                    ahead, size, leaving = costs[pair], abs(costs[pair]), leak[pair]
                    for entry in range(indptr[pair], indptr[pair + one]):
                        if indices[entry] != state:
                            term = data[entry] * values[indices[entry]]
                            ahead += term
                            size += abs(term)
                            leaving += data[entry]
                    if leaving != 1:
                        ahead, size = ahead / leaving if leaving > 0 else np.inf, size / leaving
                    own = ahead if pair == taken else own
                    if ahead < best - margin:
                        best, choice, margin = ahead, pair, noise * size
                # The state's value must fall too, or rounding could close a cycle.
                if best < (min(own, values[state]) if from_above else own) - margin:
                    changed += choice != taken
                    policy[state], own = choice, best
                moves = moves or abs(own - values[state]) > margin
                values[state] = own
            quiet = quiet + 1 if changed == before else 0
            if quiet >= _QUIET or not moves:
                break
    return changed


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
    bound, needs, steps = np.zeros(len(values)), np.empty(len(costs)), np.empty(len(costs))
    one, highest = uint(1), 0.0
    for component in range(len(starts) - 1):
        first, last = np.int64(starts[component]), np.int64(starts[component + 1])
        sweep, rose = 0, True
        while rose:
            rose = False
            for place in range(starts[component], starts[component + 1]):
                state = order[place]
                here, home = values[state], node[state]
                for pair in range(uint(offsets[state]), uint(offsets[state + 1])):
                    begin, end = indptr[pair], indptr[pair + one]
                    if not sweep:
                        change, spread, lent = 0.0, 0.0, leak[pair] * abs(here)
                        for entry in range(begin, end):
                            there = values[indices[entry]]
                            change += data[entry] * (there - here)
                            spread += data[entry] * abs(there - here)
                            lent += data[entry] * (abs(here) - abs(there))
                        relative = (end - begin + 8) * EPSILON
                        rounding = relative * (terms[pair] + leak[pair] * abs(here) + spread)
                        loss = costs[pair] - leak[pair] * here + change
                        loss = -abs(loss) if np.int64(pair) == taken[state] else loss
                        need = rounding - loss - share * lent if costs[pair] < np.inf else -np.inf
                        needs[pair], steps[pair] = need, rounding
                    budget -= sweep > 0
                    if needs[pair] <= -2 * highest:
                        continue
                    ahead, leaving = 0.0, leak[pair]
                    for entry in range(begin, end):
                        if node[indices[entry]] != home:
                            ahead += data[entry] * bound[node[indices[entry]]]
                            leaving += data[entry]
                    least = needs[pair] + ahead * (1 + 2 * (end - begin + 8) * EPSILON)
                    if not least <= leaving * bound[home]:
                        if not leaving > 0:
                            return bound, False
                        extra = steps[pair] + EPSILON * leaving * abs(here) + 1e-9 * least
                        extra = _OVERSHOOT * extra + UNDERFLOW**2 if last - first > 1 else 0.0
                        bound[home], rose = (least + extra) / leaving, bool(last - first > 1)
                        highest = max(highest, bound[home])
            sweep += 1
            if budget < 0:
                return bound, False
    return bound, True
