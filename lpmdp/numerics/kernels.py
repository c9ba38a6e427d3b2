"""Compiled loops for large models. Importing this module imports Numba.

A chain's states are put in an order in which most successors come first. Its strongly connected
components are then solved in turn: a lone state by substitution, a larger one by BiCGSTAB on
top of Gauss-Seidel sweeps. Index arrays are unsigned, which spares Numba's check for
negative indices in the inner loops.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numba import njit

from lpmdp.support.checks import Array

ROUNDING = 4 * np.finfo(float).eps


def _compiler(*fastmath: str) -> Callable[[Any], Any]:
    jit = partial(njit, nogil=True, error_model="numpy", fastmath={"contract", *fastmath})

    def decorate(function: Any) -> Any:
        try:
            return jit(cache=True)(function)
        except RuntimeError:  # no folder for the cache can be written
            return jit()(function)

    return decorate


compiled = _compiler()
# For a loop that small models run as plain Python.
compiled_once = cache(compiled)
# Reordering sums pays on long dense loops, and slows short sparse ones.
vectorised = _compiler("reassoc")


@compiled
def component_order(indptr: Array, indices: Array, rows: Array, hint: Array) -> tuple[Array, Array]:
    """Tarjan's algorithm: the states by component, successors first, and where each starts.

    Within a component, states follow `hint`, or else the order in which the search left them.
    """
    count = len(rows)
    low = np.zeros(count, np.int32)  # 0: unseen; positive: open; negative: -1 - component
    entered = np.empty(count, np.int32)
    path = np.empty(count, np.uint32)
    cursor = np.empty(count, np.uint32)
    pending = np.empty(count, np.uint32)
    finished = np.empty(count, np.uint32)
    starts = np.zeros(count + 1, np.uint32)
    clock = n_pending = n_finished = n_components = 0
    for root in range(count):
        if low[root] != 0:
            continue
        leads_only_to_finished = True
        for entry in range(indptr[rows[root]], indptr[rows[root] + 1]):
            if low[indices[entry]] >= 0 and indices[entry] != root:
                leads_only_to_finished = False
                break
        if leads_only_to_finished:
            # The usual case in a well-ordered chain, and no search is needed.
            finished[n_finished] = root
            starts[n_components + 1] = starts[n_components] + 1
            low[root] = -1 - n_components
            n_finished += 1
            n_components += 1
            continue
        depth = 0
        clock += 1
        path[0], cursor[0], entered[0], low[root] = root, indptr[rows[root]], clock, clock
        while depth >= 0:
            state, entry = path[depth], cursor[depth]
            lowest, end = low[state], indptr[rows[state] + 1]
            while entry < end:
                seen = low[indices[entry]]
                if seen == 0:
                    break
                if 0 < seen < lowest:
                    lowest = seen
                entry += np.uint32(1)
            low[state] = lowest
            if entry < end:
                cursor[depth] = entry
                child = indices[entry]
                depth += 1
                clock += 1
                path[depth], cursor[depth], entered[depth] = child, indptr[rows[child]], clock
                low[child] = clock
                continue
            finished[n_finished] = state
            n_finished += 1
            pending[n_pending] = state
            n_pending += 1
            if lowest == entered[depth]:
                size = 0
                while n_pending > 0 and low[pending[n_pending - 1]] >= lowest:
                    n_pending -= 1
                    low[pending[n_pending]] = -1 - n_components
                    size += 1
                starts[n_components + 1] = starts[n_components] + size
                n_components += 1
            depth -= 1
    free = starts[:n_components].copy()
    order = np.empty(count, np.uint32)
    for place in range(count):
        state = hint[place] if len(hint) else finished[place]
        component = np.uint32(-1 - low[state])
        order[free[component]] = state
        free[component] += 1
    return order, starts[: n_components + 1]


@compiled
def reorder(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    discount: float,
    leak: Array,
    order: Array,
) -> tuple[Array, Array, Array, Array]:
    """The chain renumbered by `order`, its self-loops divided out, and the divisors."""
    count = len(order)
    place = np.empty(count, np.uint32)
    capacity = 0
    for row in range(count):
        place[order[row]] = row
        capacity += indptr[rows[row] + 1] - indptr[rows[row]]
    new_indptr = np.zeros(count + 1, np.uint32)
    new_indices = np.empty(capacity, np.uint32)
    weights = np.empty(capacity)
    diagonal = np.empty(count)
    size = np.uint64(0)
    for row in range(count):
        state = order[row]
        first, last = indptr[rows[state]], indptr[rows[state] + 1]
        # Two passes over the entries are quicker than dividing the stored weights afterwards.
        leaving = leak[state]
        for entry in range(first, last):
            if indices[entry] != state:
                leaving += discount * data[entry]
        for entry in range(first, last):
            if indices[entry] != state:
                new_indices[size] = place[indices[entry]]
                weights[size] = discount * data[entry] / leaving
                size += np.uint64(1)
        diagonal[row] = leaving
        new_indptr[row + 1] = size
    return new_indptr, new_indices[:size], weights[:size], diagonal


@compiled
def _sweep(
    indptr: Array,
    indices: Array,
    weights: Array,
    first: int,
    vector: Array,
    work: Array,
    out: Array,
) -> None:
    """out = (I - G) vector, for the Gauss-Seidel operator G of the block that starts at `first`.

    `work` must be zero before the block, so that entries leading out of it add nothing.
    """
    block = work[first : first + len(vector)]
    rows = indptr[first:]
    for row in range(len(vector)):
        block[row] = vector[row]
    for row in range(len(vector)):
        value = 0.0
        for entry in range(rows[row], rows[row + 1]):
            value += weights[entry] * work[indices[entry]]
        block[row] = value
        out[row] = vector[row] - value


@vectorised
def _dot(left: Array, right: Array) -> float:
    product = 0.0
    for k in range(len(left)):
        product += left[k] * right[k]
    return product


@vectorised
def _correct(
    indptr: Array,
    indices: Array,
    weights: Array,
    first: int,
    residual: Array,
    block: Array,
    work: Array,
    reduction: float,
    budget: int,
) -> int:
    """Add to `block` the BiCGSTAB solution e of (I - G) e = residual. Returns the sweeps used."""
    size = len(residual)
    shadow, direction = np.empty(size), np.empty(size)
    image, second = np.empty(size), np.empty(size)
    for k in range(size):
        # A dense shadow vector: the usual one breaks down on a chain that is nearly one cycle.
        shadow[k] = (k * 0.6180339887498949) % 1.0
        shadow[k] += 0.1
        direction[k] = residual[k]
    rho = _dot(shadow, residual)
    target = reduction * reduction * _dot(residual, residual)
    sweeps = 0
    while sweeps < budget:
        _sweep(indptr, indices, weights, first, direction, work, image)
        sweeps += 2
        step = rho / _dot(shadow, image)
        if not np.isfinite(step):
            break
        for k in range(size):
            residual[k] -= step * image[k]
        _sweep(indptr, indices, weights, first, residual, work, second)
        omega = _dot(second, residual) / _dot(second, second)
        if not np.isfinite(omega):
            omega = 0.0
        norm = next_rho = 0.0
        for k in range(size):
            block[k] += step * direction[k] + omega * residual[k]
            residual[k] -= omega * second[k]
            norm += residual[k] * residual[k]
            next_rho += shadow[k] * residual[k]
        turn = (next_rho / rho) * (step / omega)
        if norm <= target or not np.isfinite(turn):
            break
        rho = next_rho
        for k in range(size):
            direction[k] = residual[k] + turn * (direction[k] - omega * image[k])
    return sweeps


@compiled
def solve_in_order(
    indptr: Array,
    indices: Array,
    weights: Array,
    starts: Array,
    right: Array,
    solution: Array,
    slack: float,
    budget: int,
) -> bool:
    """Solve x = right + weights x in place, from the guess in `solution`.

    Stops at a residual of `slack`, or at rounding error.
    Returns False if a block needs more than `budget` sweeps.
    """
    work = np.zeros(len(right))
    residuals = np.empty(len(right))
    for component in range(len(starts) - 1):
        first, last = starts[component], starts[component + 1]
        if last - first == 1:
            value = right[first]
            for entry in range(indptr[first], indptr[first + 1]):
                value += weights[entry] * solution[indices[entry]]
            solution[first] = value
            continue
        sweeps, previous = 0, np.inf
        while True:
            largest = change = 0.0
            for row in range(first, last):
                value = right[row]
                for entry in range(indptr[row], indptr[row + 1]):
                    value += weights[entry] * solution[indices[entry]]
                residuals[row] = value - solution[row]
                solution[row] = value
                largest = max(largest, abs(value))
                change = max(change, abs(residuals[row]))
            # The floor keeps squared residuals from underflowing.
            target = max(slack, ROUNDING * largest, 1e-140)
            if change <= target:
                break
            if change > previous / 2 and change <= 16 * target:
                break  # rounding error in long sums
            if sweeps >= budget or not np.isfinite(change):
                return False
            previous = change
            block, residual = solution[first:last], residuals[first:last]
            for row in range(last - first):
                block[row] -= residual[row]
            reduction = max(0.25 * target / change, 1e-13)
            sweeps += 1 + _correct(
                indptr, indices, weights, first, residual, block, work, reduction, budget - sweeps
            )
            for row in range(first, last):
                work[row] = 0.0
    return True


@compiled
def backward_share(
    indptr: Array, indices: Array, data: Array, rows: Array, order: Array, starts: Array
) -> Array:
    """Within components, the chance of moving to a later state: under `order`, and by index."""
    place = np.empty(len(order), np.uint32)
    for row in range(len(order)):
        place[order[row]] = row
    shares = np.zeros(2)
    for component in range(len(starts) - 1):
        first, last = starts[component], starts[component + 1]
        for row in range(first, last if last - first > 1 else first):
            state = order[row]
            for entry in range(indptr[rows[state]], indptr[rows[state] + 1]):
                if place[indices[entry]] >= first:
                    shares[0] += data[entry] * (place[indices[entry]] > row)
                    shares[1] += data[entry] * (indices[entry] > state)
    return shares


@compiled
def improve(
    offsets: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    discount: float,
    costs: Array,
    values: Array,
    policy: Array,
    noise: float,
    leads: Array,
    drift: float,
) -> float:
    """Move `policy`, in place, to the greedy pairs. Returns the most that a state gains.

    `leads` keeps a lower bound on how far each state's action is ahead of its others. New values
    can close that by no more than `drift`, so a state with a longer lead is not looked at.
    """
    gained = 0.0
    for state in range(len(policy)):
        leads[state] -= drift
        if leads[state] > 0:
            continue
        own = best = second = np.inf
        choice = policy[state]
        for pair in range(offsets[state], offsets[state + 1]):
            ahead = 0.0
            for entry in range(indptr[pair], indptr[pair + 1]):
                ahead += data[entry] * values[indices[entry]]
            ahead = costs[pair] + discount * ahead
            own = ahead if pair == policy[state] else own
            choice = pair if ahead < best else choice
            second, best = min(second, max(best, ahead)), min(best, ahead)
        gain = min(own, values[state]) - best
        if gain > noise * (abs(costs[choice]) + abs(values[state])):
            policy[state], gained = choice, max(gained, gain)
        leads[state] = second - best if policy[state] == choice else 0.0
    return gained


@compiled
def improve_in_order(
    offsets: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    leak: Array,
    costs: Array,
    order: Array,
    starts: Array,
    values: Array,
    policy: Array,
    noise: float,
    most_sweeps: int,
) -> None:
    """Gauss-Seidel sweeps of an undiscounted MDP, component by component, with self-loops summed.

    `policy` and its `values` improve in place. A state on no cycle is optimal after one pass.
    """
    for component in range(len(starts) - 1):
        first, last = starts[component], starts[component + 1]
        quiet = 0
        for _ in range(most_sweeps if last - first > 1 else 1):
            quiet += 1
            for state in order[first:last]:
                own = best = np.inf
                choice, margin = policy[state], 0.0
                for pair in range(offsets[state], offsets[state + 1]):
                    ahead, size, leaving = costs[pair], abs(costs[pair]), leak[pair]
                    for entry in range(indptr[pair], indptr[pair + 1]):
                        if indices[entry] != state:
                            term = data[entry] * values[indices[entry]]
                            ahead += term
                            size += abs(term)
                            leaving += data[entry]
                    ahead = ahead / leaving if leaving > 0 else np.inf
                    own = ahead if pair == policy[state] else own
                    if ahead < best:
                        best, choice, margin = ahead, pair, noise * size / leaving
                if best < min(own, values[state]) - margin:
                    policy[state], own, quiet = choice, best, 0
                values[state] = own
            if quiet > 2:
                break


@compiled
def gather(values: Array, order: Array) -> Array:
    ordered = np.empty(len(order))
    for row in range(len(order)):
        ordered[row] = values[order[row]]
    return ordered


@compiled
def scatter(ordered: Array, order: Array) -> Array:
    values = np.empty(len(order))
    for row in range(len(order)):
        values[order[row]] = ordered[row]
    return values
