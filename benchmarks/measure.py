"""Timing one contender on one workload, in a process of its own."""

import json
import resource
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Runs are repeated, and the quickest counts, for this many seconds, or three times if short.
REPEAT_FOR = 8.0
MAX_REPEATS = 25


@dataclass(frozen=True)
class Measured:
    seconds: float
    # The peak of the whole process, and its growth from before the model was built.
    peak_bytes: int
    added_bytes: int
    answer: np.ndarray


def measure(
    workload: str, contender: str, *, limit: float = 0, **options: object
) -> Measured | None:
    """None if one run takes more than `limit` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "result.npz"
        job = json.dumps([workload, contender, limit, options, str(out)])
        status = subprocess.run(
            [sys.executable, __file__, job], stdout=subprocess.DEVNULL
        ).returncode
        if status == -signal.SIGALRM:
            return None
        if status:
            raise SystemExit(f"{contender} failed on {workload}. Is the benchmark extra installed?")
        with np.load(out) as found:
            return Measured(
                float(found["seconds"]), int(found["peak"]), int(found["added"]), found["answer"]
            )


def _peak_bytes() -> int:
    # On Linux, getrusage would count the parent's peak too.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _wants_more(times: list[float]) -> bool:
    return len(times) < 3 and sum(times) < 3 * REPEAT_FOR


def _run(workload: str, contender: str, limit: float, options: dict, out: str) -> None:
    import contenders
    from workloads import WORKLOADS, supply_chain

    load = getattr(contenders, contender)
    # Imports and compilation happen here, on a model too small to raise the peak memory.
    if contender.startswith("ours"):
        contenders.ours(WORKLOADS["warm-up"](), "policy-iteration")()
    load(supply_chain(20, 30, 2), **options)()
    before = _peak_bytes()
    times: list[float] = []
    peak = 0
    deadline = time.perf_counter() + REPEAT_FOR
    while len(times) < MAX_REPEATS and (time.perf_counter() < deadline or _wants_more(times)):
        # Built anew, so that no run starts from what the last one cached.
        timed = load(WORKLOADS[workload](), **options)
        signal.setitimer(signal.ITIMER_REAL, 0 if times else limit)
        start = time.perf_counter()
        answer = timed()
        times.append(time.perf_counter() - start)
        signal.setitimer(signal.ITIMER_REAL, 0)
        peak = peak or _peak_bytes()
        del timed
    np.savez(out, seconds=min(times), peak=peak, added=peak - before, answer=answer)


if __name__ == "__main__":
    _run(*json.loads(sys.argv[1]))
