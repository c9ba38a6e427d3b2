"""Cliffs within a family of models: between sizes, between criteria, and between methods."""

import pickle
import time
from collections.abc import Callable, Iterator

from ratios import Row, at_most, seconds
from workloads import bare, random_sparse, supply_chain, tandem_queue, three_queues

import lpmdp

ROUNDS = 3
# By about how many states it is to have.
FAMILIES: dict[str, Callable[[int], lpmdp.MDP]] = {
    "three queues": lambda count: three_queues(round(count ** (1 / 3)) - 1),
    "tandem queue": lambda count: tandem_queue(round(count**0.5) - 1),
    "supply chain": lambda count: supply_chain(
        round((count / 8) ** 0.5), round((count / 2) ** 0.5), 3
    ),
    "random sparse": random_sparse,
}
SIZES = 1_300, 2_500, 5_000, 10_000, 19_000, 22_000, 40_000


def quickest(*jobs: tuple[lpmdp.MDP, str]) -> list[float]:
    """Seconds for each model by its method. They take turns, and each run gets a fresh copy."""

    def timed(stored: bytes, method: str) -> float:
        mdp, start = pickle.loads(stored), time.perf_counter()
        solution = lpmdp.solve(mdp, method=method)
        taken = time.perf_counter() - start
        if not solution.error_bound <= 1e-7 * abs(solution.objective):
            raise SystemExit(f"{mdp} is solved only to {solution.error_bound:.1e}.")
        return taken

    stored = [(pickle.dumps(mdp), method) for mdp, method in jobs]
    rounds = [[timed(*each) for each in stored] for _ in range(ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]


def sizes() -> Iterator[Row]:
    """In each family, the size that is slowest beside a larger one."""
    for name, family in FAMILIES.items():
        for criterion in ({}, {"criterion": "average"}):
            models = [bare(family(count), **criterion) for count in SIZES]
            times = quickest(*((mdp, "policy-iteration") for mdp in models))
            timed = list(zip(times, (mdp.n_states for mdp in models), strict=True))
            pairs = [(each, min(timed[place + 1 :])) for place, each in enumerate(timed[:-1])]
            (slow, small), (quick, large) = max(pairs, key=lambda pair: pair[0][0] / pair[1][0])
            work = f"{name}, {models[0].criterion}, {small:,} states"
            other = f"{large:,} states {seconds(quick)}"
            yield work, seconds(slow), other, at_most(slow / quick, 1.5)


def average() -> Iterator[Row]:
    for name, family in FAMILIES.items():
        mdp = family(100_000)
        models = bare(mdp, criterion="average"), bare(mdp, discount=0.999)
        taken, other = quickest(*((each, "policy-iteration") for each in models))
        work = f"{name}, {mdp.n_states:,} states, average"
        yield work, seconds(taken), f"discount 0.999 {seconds(other)}", at_most(taken / other, 3)


def default() -> Iterator[Row]:
    """With long rows: the largest model that Pyomo gets, and a large one."""
    for count, successors in ((1_500, 60), (30_000, 200)):
        mdp = random_sparse(count, 2, successors)
        taken, other = quickest((mdp, "auto"), (mdp, "policy-iteration"))
        work = f"random, {count:,} states, {successors} successors, default method"
        ratio = at_most(taken / other, 4) if taken > 2 else f"{taken / other:.3g}× (under 2 s)"
        yield work, seconds(taken), f"`policy-iteration` {seconds(other)}", ratio
