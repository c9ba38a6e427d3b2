"""Solve the queries of ../shared/qvbs, and compare with the published values.

An argument keeps only the files whose name holds it: python benchmarks/qvbs.py csma
"""

import json
import sys
import time
from pathlib import Path

import lpmdp

FOLDER = Path(__file__).parents[2] / "shared" / "qvbs"
LP_BELOW = 100_000
TOLERANCE = 1e-7


def timed(job, *arguments, **options):
    start = time.perf_counter()
    return job(*arguments, **options), time.perf_counter() - start


def passes(case: dict) -> bool:
    """Print one row of the table."""
    source = FOLDER / case["file"]
    mdp, seconds = timed(lpmdp.from_storm, source, case["query"], constants=case["constants"])
    cells, errors = [case["file"], f"`{case['query']}`", f"{mdp.n_states:,}", f"{seconds:.1f}"], []
    for method in ("policy-iteration", "highs"):
        if method == "highs" and case["states"] >= LP_BELOW:
            cells += ["", ""]
            continue
        try:
            solution, seconds = timed(lpmdp.solve, mdp, method=method)
        except lpmdp.Error as error:
            errors.append(float("inf"))
            cells += ["", str(error)]
        else:
            errors.append(abs(solution.objective / case["published"] - 1))
            cells += [f"{seconds:.2f}", f"{errors[-1]:.0e}"]
    print(f"| {' | '.join(cells)} |", flush=True)
    return max(errors) <= TOLERANCE


if __name__ == "__main__":
    if not FOLDER.exists():
        sys.exit(f"The benchmark's files are not in {FOLDER}.")
    wanted = sys.argv[1] if len(sys.argv) > 1 else ""
    cases = json.loads((FOLDER / "suite.json").read_text(encoding="utf-8"))
    print("| file | query | states | read, s | policy iteration, s | error | LP, s | error |")
    print("| --- " * 8 + "|")
    results = [passes(case) for case in cases if wanted in case["file"]]
    print(f"\n{sum(results)} of {len(results)} are within {TOLERANCE:g}, relative.")
    sys.exit(not all(results))
