"""Time three gallery models, from their functions to the answer, against NumPy written by hand.

    python benchmarks/gallery.py [memory | scaling]

With `memory`, it solves Hendrix's largest model in a process of its own, and prints its peak
memory. With `scaling`, it compares two sizes of each family, in time and memory. The rival is
../shared/by_hand.py. Run nothing else meanwhile.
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
from unittest import mock

from measure import _peak_bytes

import lpmdp
from lpmdp.modelling.functions import moves
from lpmdp.numerics.compiling import compiling_early

MODELS = Path(__file__).parents[1] / "models"
BY_HAND = Path(__file__).parents[2] / "shared" / "by_hand.py"
RUNS = 7
# The hand-written solvers stop within 1e-7, and the figures are rounded to six decimals.
ERROR = 1e-6
HENDRIX_PROFIT = 2.466609
# A file, its function, and the arguments of two sizes, with about ten times the transitions.
FAMILIES = [
    ("lost_sales", "lost_sales", {"lead_time": 4}, {"lead_time": 5}),
    ("criss_cross", "criss_cross", *({"arrival_rate": 0.6, "buffer": n} for n in (30, 65))),
    ("perishable", "perishable_cost", *({"lifetime": 3, "lead_time": n} for n in (2, 3))),
    ("perishable", "perishable_profit", *({"lifetime": 4, "max_order": n} for n in (10, 15))),
    ("dual_sourcing", "dual_sourcing", *({"lead_time": 4, "max_demand": n} for n in (5, 7))),
    ("car_rental", "car_rental", {"capacity": 20}, {"capacity": 36}),
]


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


def in_own_process(work: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as child:
        return child.submit(work, *arguments).result()


def memory(max_order: int = 20) -> None:
    print(in_own_process(hendrix, 4, max_order))


class Cost(NamedTuple):
    transitions: int
    seconds: float
    added_bytes: int


def cost_of(file: str, function: str, arguments: dict[str, Any]) -> Cost:
    """The quickest of three builds and default solves, and what the first adds to the peak."""
    # Imports and compilation happen here, on a model too small to raise the peak memory.
    with compiling_early(), mock.patch.object(moves, "_COMPILE_ABOVE", 0):
        from_gallery("criss_cross", "criss_cross")(buffer=13).solve(method="policy-iteration")
    family, before = from_gallery(file, function), _peak_bytes()

    def solved() -> int:
        return family(**arguments).solve().mdp.transitions.nnz

    seconds, transitions = timed(solved)
    added = _peak_bytes() - before
    return Cost(transitions, min(seconds, timed(solved)[0], timed(solved)[0]), added)


def scaling() -> None:
    print("| model | transitions | seconds | added MB | time (≤ 15) | memory (≤ 12) |")
    print("| --- | --- | --- | --- | --- | --- |")
    for file, function, *sizes in FAMILIES:
        small, large = (in_own_process(cost_of, file, function, each) for each in sizes)
        size, seconds, added = (more / less for less, more in zip(small, large, strict=True))
        print(
            f"| {function} | {small.transitions:,} to {large.transitions:,} "
            f"| {small.seconds:.3g} to {large.seconds:.3g} "
            f"| {small.added_bytes / 1e6:.0f} to {large.added_bytes / 1e6:.0f} "
            f"| {10 * seconds / size:.3g}× | {10 * added / size:.3g}× |",
            flush=True,
        )
    print("\nThe ratios are scaled to exactly ten times the transitions.")


if __name__ == "__main__":
    runs = {(): speed, ("memory",): memory, ("scaling",): scaling}
    if tuple(sys.argv[1:]) not in runs:
        raise SystemExit(__doc__)
    runs[tuple(sys.argv[1:])]()
