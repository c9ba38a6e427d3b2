"""Models on which the LP, or the supply chain's bounds, could be far slower than on the others."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ratios import Row, at_most
from workloads import BASELINE

import lpmdp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from multichain import FAMILIES, halfway

REPEATS, PATIENCE, LIMIT = 5, 5.0, 120.0
CONSTRAINED_UP_TO = 10_000
HEAVY = {"arrival_rate": 0.95, "discount_rate": 1e-4}
OTHER_LOADS = [
    {"arrival_rate": 0.9, "discount_rate": 1e-5},
    HEAVY | {"order_quantity": 50, "shipment_after": 5},
    HEAVY | {"waiting_cost": 0.1},
    {"arrival_rate": 0.97, "discount_rate": 1e-5},
]


def quickest(solve: Callable[[], lpmdp.Solution]) -> tuple[float, lpmdp.Solution]:
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < PATIENCE:
        start = time.perf_counter()
        solution = solve()
        times.append(time.perf_counter() - start)
    return min(times), solution


def multichain() -> Iterator[Row]:
    # The first large model waits for the compiler.
    lpmdp.solve(FAMILIES[-1](25_000), method="highs")
    for family in FAMILIES:
        for size in (9_000, 80_000):
            mdp = family(size)
            plain, expected = quickest(partial(lpmdp.solve, mdp, method="policy-iteration"))
            name = f"multichain {family.__name__.replace('_', ' ')}, {mdp.n_states:,} states"
            taken, found = quickest(partial(lpmdp.solve, mdp, method="highs"))
            np.testing.assert_allclose(found.gain, expected.gain, rtol=1e-9)
            yield beside(f"{name}, `highs`", taken, found, plain)
            if size > CONSTRAINED_UP_TO:
                continue
            work, sides = f"{name}, one constraint, `highs`", [halfway(mdp)]
            solve = partial(lpmdp.solve, mdp, constraints=sides, method="highs", time_limit=LIMIT)
            try:
                yield beside(work, *quickest(solve), plain)
            except lpmdp.SolverError as error:
                yield work, str(error), "", "MISSED"


def beside(work: str, taken: float, found: lpmdp.Solution, plain: float) -> Row:
    other = f"unconstrained `policy-iteration` {plain:.3g} s"
    return work, f"{taken:.3g} s, {found.pivots} pivots", other, f"{taken / plain:.3g}×"


def heavy_load() -> Iterator[Row]:
    # The first solves wait for imports and the compiler.
    BASELINE.replace(**HEAVY).solve()
    BASELINE.solve()
    usual, _ = quickest(BASELINE.solve)
    for changes in (HEAVY, *OTHER_LOADS):
        taken, found = quickest(BASELINE.replace(**changes).solve)
        np.testing.assert_allclose(*found.bounds, rtol=1e-6)
        yield (
            "`solve()` at " + ", ".join(f"{name} = {value:g}" for name, value in changes.items()),
            f"{taken:.3g} s, {found.mdp.n_states:,} states",
            f"the baseline {usual:.3g} s",
            at_most(taken / usual, 8) if changes is HEAVY else f"{taken / usual:.3g}×",
        )
