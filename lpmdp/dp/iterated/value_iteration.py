"""Value iteration: the independent cross-check. It shares no code with the other solvers.

Bellman steps from zero run until their policy stops changing. The steps that remain under that
policy are then summed at once: one by one they take millions where the discount is near 1, and
stopping on the largest change leaves small values wrong beside huge ones. A Bellman step from the
sum either confirms the policy in every state, to the rounding of that state's own terms, or gives
a better one to sum.

With d = Tv - v, J is within max |d| / (1 - α) of v (MacQueen, 1966). With d = Th - h - g over the
pairs that keep the gain, the optimal gain is within max |d| of g (Odoni, 1969). Without a discount
no multiple of d is a bound: J is within the largest total of d that a policy can collect, which a
second solve finds. There the steps start from a policy that ends, since from zero they would take
a cycle that costs nothing for a way out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.dp.iterated import paths
from lpmdp.dp.iterated.chain import Chain, Process, Worth
from lpmdp.errors import SolverError
from lpmdp.mdp.arrays import Arrays
from lpmdp.numerics.precision import EPSILON
from lpmdp.support import progress
from lpmdp.support.checks import Array

TOLERANCE = 1e-12
MAX_ITERATIONS = 1_000_000
# Under the average criterion a step moves with this probability, which removes periodicity.
_MOVE = 0.75
_FIRST_LOOK, _LONGEST_WAIT = 16, 1024
# What a further sum counts as, so that `max_iterations` limits the work.
_STEPS_PER_SUM = 64
_SUMS_THAT_MAY_FAIL = 4
_PLATEAU = 1e-24


@dataclass(frozen=True)
class Iterated:
    """`objective` is J or the gain, within `error_bound`. `losses` are reduced costs by pair."""

    error_bound: float
    losses: Array
    policy: Array
    iterations: int
    # The chain that was summed. Its policy differs from `policy` in ties only.
    chain: Chain
    worth: Worth
    # Whether a cycle of negative cost was left open.
    is_unbounded: bool = False

    @property
    def objective(self) -> Array:
        return self.worth.objective

    def values(self, costs: Array) -> tuple[Array, ...]:
        """J; or the bias, the gain and the gain of the absolute cost."""
        if not self.chain.process.is_average:
            return (self.objective,)
        return self.worth.values, self.objective, np.abs(self.chain.objective(np.abs(costs)))


def iterate(
    mdp: Arrays, costs: Array, tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
) -> Iterated:
    """Minimise `costs` to a relative error of `tolerance` in every state, or to rounding error."""
    process, failures = Process(mdp), 0
    for steps, policy in _settled_policies(process, costs, max_iterations):
        try:
            found = _summed(process, costs, policy, tolerance, range(steps, max_iterations + 1))
        except SolverError:
            # A policy on the way may linger somewhere for ages, where a later one does not.
            failures += 1
            if failures > _SUMS_THAT_MAY_FAIL:
                raise
        else:
            if found is None:
                break
            return found
    raise SolverError(
        f"Value iteration did not converge in {max_iterations:,} steps. It is slow where states "
        "mix slowly; the other methods are not."
    )


def gain_change(process: Process, gain: Array, doubt: Array) -> Array:
    """By pair: the expected change of gain in a step; zero if `doubt` in each gain explains it."""
    moves = process.moves
    steps = gain[moves.targets] - gain[moves.sources]
    doubts = doubt[moves.targets] + doubt[moves.sources]
    # Move by move, so that a rare move to another gain is not lost beside the usual ones.
    differs = np.abs(steps) > doubts
    change = moves.expected(steps * differs)
    return np.where(np.abs(change) > moves.expected(doubts * differs), change, 0)


def with_bound(mdp: Arrays, costs: Array, found: Iterated) -> Iterated:
    """A total's error bound takes a second solve, and stays infinite if that one does not settle.

    A cycle whose losses are all within rounding of zero counts as costing nothing.
    """
    process, allowed = found.chain.process, np.isfinite(costs)
    if not process.is_total:
        return found
    change, terms = process.moves.change(*found.worth.parts)
    noise = process.moves.rounding * (terms + np.abs(np.where(allowed, costs, 0)))
    losses = costs + change
    is_tied = losses <= 2 * noise + _ties(process, terms, found.worth)
    least = np.where(paths.cycles(process, is_tied), 0, losses - 2 * noise)
    try:
        below = -iterate(mdp, least, max_iterations=found.iterations + 2 * _LONGEST_WAIT).objective
    except SolverError:
        return found
    above = found.chain.objective(np.where(allowed, np.abs(losses) + noise, 0))
    rounded = EPSILON * np.abs(found.objective).max()
    return replace(found, error_bound=float(max(below.max(), above.max()) + rounded))


def _settled_policies(process: Process, costs: Array, limit: int) -> Iterator[tuple[int, Array]]:
    """(steps so far, their policy), whenever doubling the steps has left the policy alone."""
    if process.horizon:
        yield min(process.horizon, limit), _backwards(process, costs, process.horizon)
        return
    values, policy, look = np.zeros(len(process.first)), process.best(costs), _FIRST_LOOK
    if process.is_total:
        policy = paths.ending_policy(process, costs)
        values = Chain(process, process.certain(policy)).objective(costs)
    first = policy
    # Each step stands for the same time, however long its pair lasts (Schweitzer, 1971).
    pace = _MOVE * process.times.min() / process.times
    for step in range(1, limit + 1):
        ahead = process.transitions @ values
        ahead += costs
        if process.is_average:
            ahead = pace * ahead + (1 - pace) * values[process.owner]
        values = process.least(ahead)
        if step % _FIRST_LOOK == 0:
            progress.report(f"value iteration {step:,}")
        is_look = step == look or _FIRST_LOOK < step == limit
        if not (is_look or process.is_total):
            continue
        is_worse = ahead[policy] - values > 1e-12 * np.abs(values)
        if not process.is_total:
            policy = process.best(ahead)
        elif is_worse.any():
            policy = np.where(is_worse, process.best(ahead), policy)
        if is_look:
            look *= 2
            # Until it has had time to cross a grid of this size, a policy may only seem settled.
            is_settled = not is_worse.any() and step**2 >= len(values)
            if is_settled or step >= min(_LONGEST_WAIT, limit / 2):
                yield step, paths.still_ending(process, policy, first)


def _backwards(process: Process, costs: Array, horizon: int) -> Array:
    """One Bellman step for each period, from the last."""
    values, ahead = np.zeros(len(process.first)), np.empty(len(costs))
    height, width = len(values) // horizon, len(costs) // horizon
    for period in reversed(range(horizon)):
        pairs = slice(period * width, (period + 1) * width)
        ahead[pairs] = costs[pairs] + process.transitions[pairs] @ values
        least = np.minimum.reduceat(ahead[pairs], process.first[:height])
        values[period * height : (period + 1) * height] = least
    return process.best(ahead)


def _summed(
    process: Process, costs: Array, policy: Array, tolerance: float, steps: range
) -> Iterated | None:
    """The optimum, by sums and Bellman steps in turn; None if `steps` run out."""
    tried: set[int] = set()
    caution, ties_are_broken = 1.0, False
    for step in steps[::_STEPS_PER_SUM]:
        progress.report(f"value iteration {step:,}")
        # Only rounding error can lead back to a policy.
        caution *= 4 if hash(policy.tobytes()) in tried else 1
        tried.add(hash(policy.tobytes()))
        chain = Chain(process, process.certain(policy))
        worth = chain.worth(costs)
        drift = _drift(chain, costs, worth, policy)
        if drift.min() < 0:
            policy = np.where(process.least(drift) < 0, process.best(drift), policy)
            continue
        change, terms = process.moves.change(*worth.parts)
        gain = worth.objective[process.owner] * process.times if process.is_average else 0
        losses = np.where(drift > 0, np.inf, costs + change - gain)
        terms += np.abs(np.where(np.isfinite(costs), costs, 0)) + np.abs(gain)
        noise = process.moves.rounding * terms
        below, above = (noise - losses) / process.times, (noise + losses) / process.times
        bound = process.steps * max(below.max(), above[policy].max())
        # Each row of probabilities sums to 1 only to rounding.
        bound += 2 * EPSILON * process.steps * np.abs(worth.objective).max()
        # A huge cost that the policy pays once must not hide a cheap cycle that saves a little.
        at_most = losses + caution * noise
        if process.is_total:
            # Where all values are equal, a long run leaves only the noise of their last parts.
            at_most += _PLATEAU * process.moves.around(np.abs(worth.objective))
        best = process.best(at_most)
        better = at_most[best] < np.minimum(at_most[policy], 0)
        # The gain can be within the tolerance while the bias is far off.
        is_bound = not (process.is_average or process.is_total)
        is_close = is_bound and bound <= tolerance * np.abs(worth.objective).min()
        improved = paths.still_ending(process, np.where(better, best, policy), policy)
        if (improved != policy).any() and not is_close:
            policy = improved
            continue
        is_unbounded = process.is_total and bool((losses < -1e-9 * terms).any())
        losses -= process.least(losses)[process.owner]
        tied = losses <= _ties(process, terms, worth)
        if process.is_total:
            # Where tied pairs could circle for ever, the policy keeps its own.
            in_cycle = process.total(paths.cycles(process, tied)) > 0
            tied = np.where(in_cycle[process.owner], chain.policy > 0, tied)
        earliest = process.earliest(tied)
        if not process.is_average:
            policy = earliest
        elif not ties_are_broken and (earliest != policy).any():
            # Another recurrent class has another bias, which may break the tie.
            policy, ties_are_broken = earliest, True
            continue
        return Iterated(
            np.inf if process.is_total else float(bound),
            losses,
            policy,
            step,
            chain,
            worth,
            is_unbounded,
        )
    return None


def _drift(chain: Chain, costs: Array, worth: Worth, policy: Array) -> Array:
    """By pair: the long-run gain that it gives up. Infinite where it is ruled out."""
    drift = np.zeros(len(costs))
    if chain.process.is_average and np.ptp(worth.objective) > 0:
        doubt = 16 * EPSILON * np.abs(chain.objective(np.abs(costs)))
        drift = gain_change(chain.process, worth.objective, doubt)
        drift[policy] = 0
    return np.where(np.isfinite(costs), drift, np.inf)


def _ties(process: Process, terms: Array, worth: Worth) -> Array:
    """By pair: the loss up to which the earliest action is preferred."""
    if process.is_average:
        return 1e-13 * terms
    # Paid in every step, it stays under 1e-9 of the state's value.
    return min(1e-9 / process.steps, 1e-11) * np.abs(worth.objective)[process.owner]
