"""A machine is good, worn or broken, and runs or is fixed. It starts in each state alike."""

import itertools

import numpy as np
from pytest import approx

import lpmdp

COSTS = np.array([0, 5, 2, 6, 9, 7.0])
MOVES = np.array([[0.5, 0.5, 0], [1, 0, 0], [0, 0.5, 0.5], [1, 0, 0], [0, 0, 1], [1, 0, 0]])
VALUES = np.min(
    [
        np.linalg.solve(np.eye(3) - 0.9 * MOVES[pairs], COSTS[pairs])
        for pairs in map(list, itertools.product((0, 1), (2, 3), (4, 5)))
    ],
    axis=0,
)
OPTIMUM = approx(VALUES.mean(), rel=1e-7)
CAP = {"cap": lpmdp.average("fixes") <= 0.1}


def machine(actions=("run", "fix"), states=None, **options):
    return lpmdp.MDP.from_pairs(
        [0, 0, 1, 1, 2, 2],
        list(actions) * 3,
        COSTS,
        MOVES,
        measures={"fixes": [0, 1] * 3},
        state_labels=states,
        **{"discount": 0.9} | options,
    )
