"""Value iteration: the independent cross-check. It shares no code with the other solvers.

Bellman steps from zero run until their policy stops changing. The steps that remain under that
policy are then summed at once: one by one they take millions where the discount is near 1, and
stopping on the largest change leaves small values wrong beside huge ones. A Bellman step from the
sum either confirms the policy in every state, to the rounding of that state's own terms, or gives
a better one to sum.

With d = Tv - v, J is within max |d| / (1 - α) of v (MacQueen, 1966). With d = Th - h - g over the
pairs that keep the gain, the optimal gain is within max |d| of g (Odoni, 1969).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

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


def _settled_policies(process: Process, costs: Array, limit: int) -> Iterator[tuple[int, Array]]:
    """(steps so far, their policy), whenever doubling the steps has left the policy alone."""
    values, policy, look = np.zeros(len(process.first)), process.best(costs), _FIRST_LOOK
    for step in range(1, limit + 1):
        ahead = process.transitions @ values
        ahead += costs
        least = process.least(ahead)
        values = _MOVE * least + (1 - _MOVE) * values if process.is_average else least
        if step % _FIRST_LOOK == 0:
            progress.report(f"value iteration {step:,}")
        if step == look or _FIRST_LOOK < step == limit:
            is_settled = (ahead[policy] - least <= 1e-12 * np.abs(least)).all()
            policy, look = process.best(ahead), 2 * look
            # Until it has had time to cross a grid of this size, a policy may only seem settled.
            if (is_settled and step**2 >= len(values)) or step >= min(_LONGEST_WAIT, limit / 2):
                yield step, policy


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
        gain = worth.objective[process.owner] if process.is_average else 0
        losses = np.where(drift > 0, np.inf, costs + change - gain)
        terms += np.abs(np.where(np.isfinite(costs), costs, 0)) + np.abs(gain)
        noise = process.moves.rounding * terms
        bound = process.steps * max((noise - losses).max(), (noise + losses)[policy].max())
        # Each row of probabilities sums to 1 only to rounding.
        bound += 2 * EPSILON * process.steps * np.abs(worth.objective).max()
        # A huge cost that the policy pays once must not hide a cheap cycle that saves a little.
        at_most = losses + caution * noise
        best = process.best(at_most)
        better = at_most[best] < np.minimum(at_most[policy], 0)
        # The gain can be within the tolerance while the bias is far off.
        is_close = not process.is_average and bound <= tolerance * np.abs(worth.objective).min()
        if better.any() and not is_close:
            policy = np.where(better, best, policy)
            continue
        losses -= process.least(losses)[process.owner]
        tied = losses <= _ties(process, terms, worth)
        earliest = process.earliest(tied)
        if not process.is_average:
            policy = earliest
        elif not ties_are_broken and (earliest != policy).any():
            # Another recurrent class has another bias, which may break the tie.
            policy, ties_are_broken = earliest, True
            continue
        return Iterated(float(bound), losses, policy, step, chain, worth)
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
