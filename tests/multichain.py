"""Families of average-cost models with several end components, of about any number of states."""

import numpy as np
from scipy import sparse

import lpmdp


def assembled(blocks, count, **options):
    """Each block is an action: its name, states, costs, usage, and (chance, targets) moves."""
    columns, matrices = [], []
    for action, states, costs, usage, moves in blocks:
        columns.append(np.broadcast_arrays(states, action, costs, usage))
        rows = np.arange(len(states))
        spread = (np.broadcast_arrays(chance, rows, targets) for chance, targets in moves)
        chances, rows, targets = map(np.concatenate, zip(*spread, strict=True))
        matrices.append(sparse.csr_array((1.0 * chances, (rows, targets)), (len(states), count)))
    states, actions, costs, usage = map(np.concatenate, zip(*columns, strict=True))
    options = {"criterion": "average", "measures": {"usage": usage}, "initial": 0} | options
    return lpmdp.MDP.from_pairs(states, actions, costs, sparse.vstack(matrices), **options)


def modes(size, rents=(3.0, 1.0, 2.0), speeds=(0.0, 0.02, 0.06)):
    """Two queues in series, with a fast server to hire, and a choice of mode that is for ever."""
    side = round((size / 3) ** 0.5)
    x, y = np.divmod(np.arange(side**2), side)
    blocks = []
    for mode, (rent, speed) in enumerate(zip(rents, speeds, strict=True)):

        def at(x, y, mode=mode):
            return (mode * side + np.clip(x, 0, side - 1)) * side + np.clip(y, 0, side - 1)

        for fast in (0, 1):
            first, second = 0.25 + speed, 0.22 + 0.2 * fast
            moves = [(0.2, at(x + 1, y)), (first, at(x - 1, y + (x > 0))), (second, at(x, y - 1))]
            moves.append((0.8 - first - second, at(x, y)))
            blocks.append((fast, at(x, y), x + 2 * y + rent + 9 * fast, fast + mode / 2, moves))
        if mode:
            blocks.append((1 + mode, at(x, y, 0), 20.0 + x + y, 0.0, [(1.0, at(x, y))]))
    return assembled(blocks, 3 * side**2)


def equal_modes(size):
    """The last two modes have the same gain."""
    return modes(size, rents=(3.0, 1.0, 1.0), speeds=(0.0, 0.06, 0.06))


def islands(size, seed=0):
    """A walk on a grid, in which one cell in 40 absorbs, each with a gain of its own."""
    side, rng = round(size**0.5), np.random.default_rng(seed)
    cells = np.arange(side**2)
    absorbs = (rng.random(len(cells)) < 1 / 40) & (cells > 0)
    ends, free = cells[absorbs], cells[~absorbs]
    x, y = np.divmod(free, side)
    ways = [(x + i) % side * side + (y + j) % side for i, j in ((1, 0), (0, 1), (-1, 0), (0, -1))]
    blocks = [(4, ends, *rng.random((2, len(ends))), [(1.0, ends)])]
    for action, way in enumerate(ways):
        moves = [(0.4, way), *((0.15, each) for each in ways)]
        blocks.append((action, free, rng.random(len(free)), 0.0, moves))
    return assembled(blocks, len(cells))


def layers(size, seed=0, width=30):
    """Rings, in each of which a policy may stay, or drop to one of the later ones."""
    count, rng = size // width * width, np.random.default_rng(seed)
    states = np.arange(count)
    ring = states // width * width
    blocks = []
    for action in range(2):
        moves = [(0.5, ring + (states + step) % width) for step in (1, rng.integers(0, 5, count))]
        blocks.append((action, states, *rng.random((2, count)), moves))
    upper = states[:-width]
    drops = [(1 / 3, rng.integers(ring[upper] + width, count)) for _ in range(3)]
    return assembled([*blocks, (2, upper, rng.random(len(upper)) - 1, 0.0, drops)], count)


FAMILIES = [modes, equal_modes, islands, layers]


def halfway(mdp):
    """A bound on usage between that of the optimum and the least there is."""
    free = lpmdp.solve(mdp, method="policy-iteration").value_of(lpmdp.average("usage"))
    try:
        lpmdp.solve(mdp, constraints=[lpmdp.average("usage") <= -1], method="highs")
    except lpmdp.InfeasibleError as error:
        (least,) = error.conflict.values()
    return lpmdp.average("usage") <= 0.6 * free + 0.4 * least
