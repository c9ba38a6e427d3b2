"""Markov chains of a few hundred states that are hard to iterate, and a slow, sure solver."""

import numpy as np
from scipy import sparse

KINDS = "random", "grid", "stiff grid", "clusters", "ring", "renewal", "layers", "drifting"


def hard_chain(kind, seed, count=441):
    rng, own = np.random.default_rng([seed, KINDS.index(kind)]), np.arange(count)[:, None]
    rates = rng.random((count, 4)) + 0.05
    if kind == "random":
        targets, rates = rng.integers(0, count, (count, 8)), rng.random((count, 8))
    elif kind == "clusters":
        # Three parts that are all but closed.
        size = count // 3
        targets = np.minimum(own // size, 2) * size + rng.integers(0, size, (count, 8))
        targets[:, 0], rates = rng.integers(0, count, count), rng.random((count, 8))
        rates[:, 0] *= 10.0 ** -rng.integers(3, 18)
    elif kind == "ring":
        targets, rates = (own + np.array([1, 2, 0, -1])) % count, rates * [1, 0.01, 1, 1e-4]
    elif kind == "renewal":
        targets = np.minimum(own * np.array([1, 1, 0, 1]) + [1, 2, 0, 0], count - 1)
        rates = rates * [1, 0.1, 10.0 ** -rng.integers(1, 6), 1]
    elif kind == "layers":
        targets = np.clip(own // 7 * 7 + rng.integers(0, 9, (count, 4)), 0, count - 1)
    else:
        side = round(count**0.5)
        row, column = (
            np.clip(place + step, 0, side - 1)
            for place, step in zip(
                np.divmod(own, side), ([1, -1, 0, 0], [0, 0, 1, -1]), strict=True
            )
        )
        targets = np.minimum(row * side + column, count - 1)
        if kind == "stiff grid":
            rates = rates * 10.0 ** -rng.choice([0, 0, 0, 4, 8], rates.shape)
        elif kind == "drifting":
            rates = rates * [1, 20, 8, 1]
    rows, chances = np.broadcast_to(own, targets.shape), rates / rates.sum(1, keepdims=True)
    chain = sparse.csr_array((chances.ravel(), (rows.ravel(), targets.ravel())), (count, count))
    order = rng.permutation(count) if seed % 2 else own.ravel()
    chain = sparse.csr_array(chain[order][:, order].sorted_indices())
    chain.indices, chain.indptr = chain.indices.astype(np.int32), chain.indptr.astype(np.int32)
    return chain


def exact_solve(moves, leak, right, weights):
    """x = right + moves x, and z = weights + z moves, by skipping one state after another."""
    moves, leak, right, weights = (
        np.array(each, np.longdouble) for each in (moves, leak, right, weights)
    )
    count, leaving = len(leak), np.zeros_like(leak)
    for state in reversed(range(count)):
        out, into = moves[state, :state], np.flatnonzero(moves[:state, state])
        leaving[state] = leak[state] + out.sum()
        shares, onward = moves[into, state] / leaving[state], np.flatnonzero(out)
        moves[np.ix_(into, onward)] += np.outer(shares, out[onward])
        leak[into] += shares * leak[state]
        right[into] += shares * right[state]
        weights[:state] += weights[state] * out / leaving[state]
    for state in range(count):
        right[state] = (right[state] + moves[state, :state] @ right[:state]) / leaving[state]
        weights[state] = (weights[state] + weights[:state] @ moves[:state, state]) / leaving[state]
    return right.astype(float), weights.astype(float)
