"""Time three gallery models, from their functions to the answer, against NumPy written by hand.

    python benchmarks/gallery.py [memory]

With `memory`, it solves Hendrix's largest model in a process of its own, and prints its peak
memory. The rival is ../shared/by_hand.py. Run nothing else meanwhile.
"""

import os

# The BLAS reads these when NumPy is first imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import gc
import runpy
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

from measure import _peak_bytes

import lpmdp

MODELS = Path(__file__).parents[1] / "models"
BY_HAND = Path(__file__).parents[2] / "shared" / "by_hand.py"
RUNS = 7
# The hand-written solvers stop within 1e-7, and the figures are rounded to six decimals.
ERROR = 1e-6
HENDRIX_PROFIT = 2.466609


class Case(NamedTuple):
    name: str
    model: Callable[[], lpmdp.Model]
    by_hand: Callable[[], float]
    figure: float


def from_gallery(file: str, function: str) -> Callable[..., lpmdp.Model]:
    return runpy.run_path(str(MODELS / f"{file}.py"))[function]


def cases() -> list[Case]:
    if not BY_HAND.exists():
        raise SystemExit(f"There is nothing to compare with: {BY_HAND} is missing.")
    by_hand = runpy.run_path(str(BY_HAND))
    lost_sales = from_gallery("lost_sales", "lost_sales")
    criss_cross = from_gallery("criss_cross", "criss_cross")
    perishable = from_gallery("perishable", "perishable_cost")
    return [
        Case(
            "lost sales, L = 4",
            lambda: lost_sales(lead_time=4),
            lambda: by_hand["lost_sales"](4),
            4.7285255,
        ),
        Case(
            "criss-cross, B.M.",
            lambda: criss_cross(arrival_rate=0.6, rate2=1.0, buffer=30),
            lambda: by_hand["criss_cross"](0.6, 1.0, cap=30),
            2.828829,
        ),
        Case(
            "De Moor, m = 3, L = 2, LIFO",
            lambda: perishable(lifetime=3, lead_time=2, issue="lifo"),
            lambda: by_hand["perishable"](3, 2, "lifo"),
            1576.912034,
        ),
    ]


def timed(work: Callable[..., Any], *arguments: object) -> tuple[float, Any]:
    gc.collect()
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def check(name: str, answer: float, figure: float) -> None:
    if not abs(answer - figure) <= ERROR:
        raise SystemExit(f"{name} gave {answer:.9f}, and not {figure}.")


def one_round(case: Case) -> tuple[float, float, float, float]:
    """Seconds by hand; for the whole job; and, in a run of their own, to build and to solve."""
    by_hand, theirs = timed(case.by_hand)
    whole, ours = timed(lambda: case.model().solve().objective)
    build, mdp = timed(lambda: case.model().to_mdp())
    solve, solution = timed(lpmdp.solve, mdp)
    for answer in (theirs, ours, solution.objective):
        check(case.name, answer, case.figure)
    return by_hand, whole, build, solve


def speed() -> None:
    compared, ratios = cases(), []
    print("| model | by hand | `model.solve()` | `to_mdp()` | `lpmdp.solve(mdp)` | ratio |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in compared:
        one_round(case)  # imports and compilation
        rounds = [one_round(case) for _ in range(RUNS)]
        medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
        ratios.append(medians[1] / medians[0])
        times = " | ".join(f"{seconds:.3g} s" for seconds in medians)
        print(f"| {case.name} | {times} | {ratios[-1]:.3g}× |", flush=True)
    print(f"\nMedians of {RUNS} runs. Geometric mean: {statistics.geometric_mean(ratios):.3g}×")


def hendrix(lifetime: int, max_order: int) -> str:
    model = from_gallery("perishable", "perishable_profit")(lifetime, max_order)
    seconds, best = timed(model.solve)
    peak, mdp = _peak_bytes(), best.mdp
    check("Hendrix's model", best.objective, HENDRIX_PROFIT)
    return (
        f"Hendrix, m = {lifetime}, limits of {max_order}: {mdp.n_states:,} states, "
        f"{mdp.transitions.nnz:,} transitions, {seconds:.3g} s, peak memory {peak / 1e9:.2f} GB"
    )


def memory(max_order: int = 20) -> None:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as child:
        print(child.submit(hendrix, 4, max_order).result())


if __name__ == "__main__":
    if sys.argv[1:] not in ([], ["memory"]):
        raise SystemExit(__doc__)
    memory() if sys.argv[1:] else speed()
