"""The certificate's verdict on a policy and its values, with a proved bound on their error.

Mostly the extremes of the reduced costs, times the number of steps, bound the error well enough.
Where rounding in one state would swamp the others, the criterion counts it state by state.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.chain import Optimum
from lpmdp.mdp.criteria.losses import accurate_losses
from lpmdp.numerics.precision import EPSILON, RESOLUTION, negligible_for
from lpmdp.results.certificate import ACCURACY, ALLOWED, Certificate, judged
from lpmdp.support.checks import Array

# A violation this small beside the least value is small beside every pair's terms.
_PLAINLY_SMALL = 1e-12


def certify_policy(
    optimum: Optimum, *, cost_terms: Array | None = None, occupation: Array | None = None
) -> Certificate:
    """Judge the optimum's values, and its policy or else the given occupation, as optimal.

    The error bound is on the distance from w·J to the optimum, and to what the policy costs.
    `cost_terms` is the size of each cost's terms, where it is a sum.
    """
    mdp, found, reduced = optimum.chain.mdp, optimum.found, optimum.reduced_costs
    taken = optimum.pairs
    if occupation is not None:
        # A loss in a state that is all but never visited is counted in the gap alone.
        used = np.flatnonzero(occupation)
        lost = occupation[used] * reduced[used]
        sizes = np.abs(optimum.costs[used]) if cost_terms is None else cost_terms[used]
        taken = used[lost > 10 * RESOLUTION * (occupation[used] @ sizes)]
    below, above = max(-reduced.min(), 0.0), np.abs(reduced[taken]).max(initial=0.0)
    verdict = _locally(optimum, taken, max(below, above), cost_terms)
    size = mdp.at_start(np.abs(found.objective))
    if not verdict.passes:
        return verdict
    largest = max(found.values.max(), -found.values.min())
    if found.gain is not None:
        largest += np.abs(found.gain).max() * np.max(mdp.times)
    if cost_terms is not None:
        largest += cost_terms[reduced <= ALLOWED * cost_terms].max(initial=0.0)
    most = mdp.most_visits
    gap = float(most * (below + above)) if below + above else 0.0
    # A cost that is much larger than the values has a reduced cost whose sign is not in doubt.
    error = gap + 2 * (mdp.longest_row + 6) * EPSILON * largest * most if largest else gap
    if not error <= ACCURACY * size or (found.gain is not None and np.ptp(found.gain) > 0):
        terms = np.abs(optimum.costs) if cost_terms is None else cost_terms
        error, size = _by_state(optimum, terms, occupation)
        gap = min(gap, error)
    return replace(verdict, error_bound=float(error + 4 * EPSILON * size), gap=gap, size=size)


def certify_occupation(mdp: Arrays, occupation: Array, amounts: Iterable[Array]) -> Certificate:
    """Judge each state's balance, as far as it matters to the totals of `amounts`."""
    entering, is_endless = mdp.criterion.inflow * mdp.initial, np.isinf(occupation)
    if is_endless.any():
        occupation = np.where(is_endless, 0, occupation)
    used = np.flatnonzero(occupation)
    floor = 1e3 * negligible_for((each[used] for each in amounts), occupation[used])
    if mdp.is_stiff:
        visits, flow = occupation[used], mdp.flow_of(used)
        missed, terms = visits @ flow - entering, visits @ abs(flow) + entering
    else:
        inflow = mdp.criterion.factor * (occupation @ mdp.transitions) + entering
        outflow = mdp.sum_by_state(occupation)
        missed, terms = outflow - inflow, outflow + inflow
    missed = np.abs(missed) - floor
    missed[mdp.pair_state[is_endless]] = 0
    balance = judged(missed, terms, lambda k: f"the visits miss {mdp.describe_state(k)}")
    if is_endless.any():
        return balance
    # The process ends once; or, in the long run, fills each unit of time.
    total = np.sum(occupation * (mdp.leak if mdp.criterion.inflow else mdp.times))
    return balance & judged(
        np.array([abs(total - 1) - ALLOWED]), np.ones(1), lambda _: "the visits miss their sum"
    )


def _locally(optimum: Optimum, taken: Array, most: float, cost_terms: Array | None) -> Certificate:
    mdp, found, reduced = optimum.chain.mdp, optimum.found, optimum.reduced_costs
    if not mdp.is_stiff and most <= _PLAINLY_SMALL * np.abs(found.values).min():
        return Certificate()
    violations = -reduced
    violations[taken] = np.abs(reduced[taken])
    # A policy optimal in every state may take each loss at every step.
    patience = max(1.0, min(mdp.steps / 100, 1e4)) if cost_terms is None else 1.0

    def verdict(terms: Array) -> Certificate:
        return judged(
            violations,
            terms / patience,
            lambda k: f"{mdp.describe_pair(k)} misses the optimality equation",
        )

    first = verdict(optimum.terms if cost_terms is None else optimum.terms + cost_terms)
    if first.passes:
        return first
    # Values that are zero by cancellation have the terms of the costs that cancelled.
    sizes = np.abs(optimum.costs) if cost_terms is None else cost_terms
    return verdict(optimum.terms + optimum.chain.terms(sizes, optimum.chain.values(sizes)))


def _by_state(optimum: Optimum, terms: Array, occupation: Array | None) -> tuple[float, float]:
    """The error bound, with each state's rounding counted where it is met; and the size."""
    mdp, costs, found = optimum.chain.mdp, optimum.costs, optimum.found
    if occupation is not None:
        below = mdp.criterion.shortfall(optimum, terms)
        used = np.flatnonzero(occupation)
        losses, rounding = accurate_losses(mdp, costs, terms, found)
        above = 2 * occupation[used] @ (np.abs(losses[used]) + rounding[used])
        return max(below, above), float(occupation[used] @ terms[used])
    paid = costs[optimum.pairs]
    is_own_size = np.array_equal(terms[optimum.pairs], paid if paid.max() > 0 else -paid)
    sizes = np.abs(found.objective) if is_own_size else optimum.chain.objective(terms)
    return mdp.criterion.error_bound(optimum, terms), mdp.at_start(sizes)
