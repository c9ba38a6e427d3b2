"""Whether a simulation was long enough for its intervals to be believed.

Two things spoil an interval: a process that has not forgotten its start, and an event so rare
that the replications saw it seldom or never. The run itself shows signs of both. It cannot show
what it never met, so where the exact answer is at hand, that has the last word.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lpmdp.support.checks import Array

BATCHES = 20
# The chance that a sound estimate strays as far from the exact value as we call impossible.
_IMPOSSIBLE = 1e-5


class Known(NamedTuple):
    """Each estimate's exact value, and the error too small to matter; or only which must vary."""

    exact: Array | None = None
    negligible: Array | float = 0.0
    random: tuple[str, ...] = ()


class Batches:
    """Each replication's averages over equal stretches of the horizon."""

    def __init__(self, estimates: int, count: int, horizon: float) -> None:
        self.ends = np.append(np.linspace(0, horizon, BATCHES + 1), np.inf)
        self.sums = np.zeros((estimates, count, BATCHES + 1))
        self.times = np.zeros((count, BATCHES + 1))
        self.current = np.ones(count, dtype=int)

    def note(self, sums: Array, counted: Array) -> None:
        while (due := np.flatnonzero(counted >= self.ends[self.current])).size:
            self.sums[:, due, self.current[due]] = sums[:, due]
            self.times[due, self.current[due]] = counted[due]
            self.current[due] += 1

    def means(self) -> Array:
        """By estimate, replication and stretch; NaN where one step spanned the whole stretch."""
        with np.errstate(invalid="ignore"):
            return np.diff(self.sums) / np.diff(self.times)


def about(
    estimates: pd.DataFrame, samples: Array, batches: Array | None, known: Known, horizon: float
) -> str | None:
    """A warning about the first estimate that is in doubt, if any is."""
    from scipy.special import stdtrit

    count = samples.shape[1]
    longer = f"a longer horizon (try horizon={10 * horizon:.3g})"
    for k, (name, row) in enumerate(estimates.iterrows()):
        # Each sign is 1 where it is enough by itself.
        slow = 0.0 if batches is None else _unsettled(batches[k])
        rare = _lopsided(samples[k])
        is_constant = np.ptp(samples[k]) == 0
        if known.exact is None:
            finding = "may be wrong"
            doubtful = max(slow, rare) > 1 or (is_constant and name in known.random)
        elif not np.isfinite(known.exact[k]):
            continue
        else:
            finding = f"misses the exact value, {known.exact[k]:.6g}"
            off = abs(row["mean"] - known.exact[k]) - np.asarray(known.negligible)[k]
            # Chance alone makes some intervals miss: it takes a wide miss, or a sign as well.
            chance = 0.01 if max(slow, rare) > 0.5 else _IMPOSSIBLE
            allowed = stdtrit(count - 1, 1 - chance / 2) * row["error"]
            doubtful = off > max(allowed, row["upper"] - row["mean"])
        if not doubtful:
            continue
        more = f"more replications (try replications={10 * count})"
        if is_constant:
            cause = "Every replication gave the same value, so its width of zero means nothing"
        elif slow > max(rare, 0.5):
            cause = "The process mixes slowly, and has not settled"
        else:
            cause = "It depends on an event that the run met seldom or never"
        return (
            f"The simulation is too short for this model: the interval for {name}, "
            f"{row['lower']:.6g} to {row['upper']:.6g}, {finding}. {cause}. "
            f"Use {more if batches is None else longer}, or evaluate for exact values."
        )
    return None


def _unsettled(batches: Array) -> float:
    """The signs that stretches of one replication are not independent draws of one average."""
    if np.isnan(batches).any():
        return np.inf
    if np.ptp(batches, axis=1).max() <= 1e-9 * np.abs(batches).max():
        return 0.0
    count = len(batches)
    # A fifth of the horizon is as long as the warm-up.
    fifths = batches.reshape(count, 5, -1).mean(axis=2)
    # Where memory outlasts the warm-up, neighbours differ less than stretches further apart.
    near = np.mean(np.diff(fifths) ** 2)
    far = np.mean(np.hstack([fifths[:, lag:] - fifths[:, :-lag] for lag in (2, 3, 4)]) ** 2)
    memory = (far / near - 1) / (0.1 + 3.5 / np.sqrt(count)) if near else 0.0
    return max(memory, _head_start(batches) / 5, _head_start(fifths) / 5)


def _head_start(batches: Array) -> float:
    """How many standard errors the first stretch lies from the others."""
    count, stretches = batches.shape
    variance = batches.var(axis=1, ddof=1).mean() * stretches / (stretches - 1) / count
    gap = abs(batches[:, 0].mean() - batches[:, 1:].mean())
    return gap / np.sqrt(variance) if variance else 0.0


def _lopsided(samples: Array) -> float:
    """Squared skewness over the count is about 1/k where k events make all the spread."""
    spread = samples.std()
    # A small sample is often lopsided by chance.
    if len(samples) < 100 or spread <= 1e-9 * np.abs(samples).max():
        return 0.0
    return 10 * np.mean(((samples - samples.mean()) / spread) ** 3) ** 2 / len(samples)
