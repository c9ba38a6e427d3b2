"""The certificate's verdict on a policy and its values, with a proved bound on their error.

Let d be the reduced costs under any values J. Every policy costs w·J plus its own total of d, so
the optimum is w·J plus the least total of d. Mostly the extremes of d, times the number of steps,
bound that well enough. Where rounding in one state would swamp the others, the least total is
found as the optimum of an MDP whose costs are d less its rounding error.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from lpmdp.dp import bellman
from lpmdp.dp.evaluation import Values
from lpmdp.dp.policy_iteration import Optimum, optimize
from lpmdp.mdp.graph import end_components
from lpmdp.mdp.model import MDP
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
    taken = optimum.policy
    if occupation is not None:
        # A loss in a state that is all but never visited is counted in the gap alone.
        used = np.flatnonzero(occupation)
        lost = occupation[used] * reduced[used]
        sizes = np.abs(optimum.costs[used]) if cost_terms is None else cost_terms[used]
        taken = used[lost > 10 * RESOLUTION * (occupation[used] @ sizes)]
    below, above = max(-reduced.min(), 0.0), np.abs(reduced[taken]).max(initial=0.0)
    verdict = _locally(optimum, taken, max(below, above), cost_terms)
    size = float(mdp._initial @ np.abs(found.objective))
    if not verdict.passes:
        return verdict
    longest = np.diff(mdp.transitions.indptr).max()
    largest = max(found.values.max(), -found.values.min())
    if found.gain is not None:
        largest += np.abs(found.gain).max()
    if cost_terms is not None:
        largest += cost_terms[reduced <= ALLOWED * cost_terms].max(initial=0.0)
    gap = float(mdp._steps * (below + above))
    # A cost that is much larger than the values has a reduced cost whose sign is not in doubt.
    error = gap + 2 * (longest + 6) * EPSILON * largest * mdp._steps
    if not error <= ACCURACY * size or (found.gain is not None and np.ptp(found.gain) > 0):
        terms = np.abs(optimum.costs) if cost_terms is None else cost_terms
        error, size = _by_state(optimum, terms, occupation)
        gap = min(gap, error)
    return replace(verdict, error_bound=float(error + 4 * EPSILON * size), gap=gap, size=size)


def certify_occupation(mdp: MDP, occupation: Array, amounts: Iterable[Array]) -> Certificate:
    """Judge each state's balance, as far as it matters to the totals of `amounts`."""
    entering = 0.0 if mdp.discount is None else mdp._initial
    used = np.flatnonzero(occupation)
    floor = 1e3 * negligible_for((each[used] for each in amounts), occupation[used])
    if bellman.is_stiff(mdp):
        missed, terms = occupation @ mdp._flow - entering, occupation @ abs(mdp._flow) + entering
    else:
        inflow = mdp.discount * (occupation @ mdp.transitions) + entering
        outflow = mdp._sum_by_state(occupation)
        missed, terms = outflow - inflow, outflow + inflow
    missed = np.abs(missed) - floor
    total = np.array([mdp._steps])
    return judged(missed, terms, lambda k: f"the visits miss {mdp._describe_state(k)}") & judged(
        np.abs(occupation.sum() - total) - ALLOWED * total,
        total,
        lambda _: "the visits miss their sum",
    )


def accurate_losses(mdp: MDP, costs: Array, terms: Array, found: Values) -> tuple[Array, Array]:
    """By pair: the reduced cost, summed as differences, and a bound on its rounding error."""
    discount, own = 1.0 if mdp.discount is None else mdp.discount, found.values[mdp._pair_state]
    change, spread = _expected_change(mdp, found.values)
    spent = (1 - discount) * own if found.gain is None else found.gain[mdp._pair_state]
    rounding = _rounding(mdp) * (terms + np.abs(spent) + spread)
    if found.gain is None:
        # The discount factor, and each row's sum, were rounded when they were stored.
        rounding += EPSILON * np.abs(own)
    return costs - spent + discount * change, np.where(np.isfinite(costs), rounding, 0.0)


def _locally(optimum: Optimum, taken: Array, most: float, cost_terms: Array | None) -> Certificate:
    mdp, found, reduced = optimum.chain.mdp, optimum.found, optimum.reduced_costs
    if not bellman.is_stiff(mdp) and most <= _PLAINLY_SMALL * np.abs(found.values).min():
        return Certificate()
    violations = -reduced
    violations[taken] = np.abs(reduced[taken])
    drift = bellman.gain_change(mdp, found, optimum.policy)
    violations[(drift < 0) & np.isfinite(optimum.costs)] = np.inf
    # A policy optimal in every state may take each loss at every step.
    patience = max(1.0, min(mdp._steps / 100, 1e4)) if cost_terms is None else 1.0

    def verdict(terms: Array) -> Certificate:
        return judged(
            violations,
            terms / patience,
            lambda k: f"{mdp._describe_pair(k)} misses the optimality equation",
        )

    first = verdict(optimum.terms if cost_terms is None else optimum.terms + cost_terms)
    if first.passes:
        return first
    # Values that are zero by cancellation have the terms of the costs that cancelled.
    sizes = np.abs(optimum.costs) if cost_terms is None else cost_terms
    return verdict(optimum.terms + bellman.magnitude(mdp, sizes, optimum.chain.values(sizes)))


def _by_state(optimum: Optimum, terms: Array, occupation: Array | None) -> tuple[float, float]:
    """The error bound, with each state's rounding counted where it is met; and the size."""
    mdp, costs, found = optimum.chain.mdp, optimum.costs, optimum.found

    def least(errors: Array) -> Values:
        return optimize(mdp, errors, optimum.chain).found

    below = _shortfall(mdp, costs, terms, found, optimum.policy, least)
    if occupation is not None:
        used = np.flatnonzero(occupation)
        losses, rounding = accurate_losses(mdp, costs, terms, found)
        above = 2 * occupation[used] @ (np.abs(losses[used]) + rounding[used])
        return max(below, above), float(occupation[used] @ terms[used])
    # What the policy costs at most is the least that it gains with every sign turned round.
    own = np.full(mdp.n_pairs, np.inf)
    own[optimum.policy] = -costs[optimum.policy]
    turned = Values(-found.values, None if found.gain is None else -found.gain, found.gain_size)
    above = _shortfall(mdp, own, terms, turned, optimum.policy, least)
    return max(below, above, 0.0), float(mdp._initial @ optimum.chain.values(terms).objective)


def _shortfall(
    mdp: MDP,
    costs: Array,
    terms: Array,
    found: Values,
    policy: Array,
    least: Callable[[Array], Values],
) -> float:
    """At most how far the optimum of `costs` lies below w·J. `least` is checked, not trusted."""
    losses, rounding = accurate_losses(mdp, costs, terms, found)
    allowed = counted = np.isfinite(costs)
    errors = losses - 2 * rounding
    if found.gain is not None:
        # In the long run, only the pairs that a policy can return to count.
        component, counted = end_components(mdp, allowed)
        leaves = bellman.gain_change(mdp, found, policy) > 0
        errors = np.where(counted, errors, np.where(allowed & ~leaves, 0.0, np.inf))
    total = least(errors)
    margin, doubt = accurate_losses(mdp, losses - rounding, np.abs(losses) + rounding, total)
    shortfall = mdp._steps * np.max((doubt - margin)[counted], initial=0.0)
    if found.gain is None or total.gain is None:
        return float(shortfall - mdp._initial @ total.values)
    # The gain bounds the optimum if it is level in each end component, and falls on no way out.
    gain, correction = (_levelled(each, component) for each in (found.gain, total.gain))
    shortfall += mdp._initial @ (found.gain - gain - correction)
    if np.ptp(gain) > 0 or np.ptp(correction) > 0:
        change, spread = np.add(_expected_change(mdp, gain), _expected_change(mdp, correction))
        falls = least(np.where(allowed, change - 2 * _rounding(mdp) * spread, np.inf)).values
        shortfall += 2 * mdp._initial @ np.maximum(-falls, 0)
    return float(shortfall)


def _levelled(gain: Array, component: Array) -> Array:
    least = np.full(component.max() + 2, np.inf)
    np.minimum.at(least, component, gain)
    return np.where(component >= 0, least[component], gain)


def _expected_change(mdp: MDP, by_state: Array) -> tuple[Array, Array]:
    """By pair: the mean change in one step, and the mean of its size."""
    matrix = mdp.transitions
    here = np.repeat(by_state[mdp._pair_state], np.diff(matrix.indptr))
    steps, starts = matrix.data * (by_state[matrix.indices] - here), matrix.indptr[:-1]
    return np.add.reduceat(steps, starts), np.add.reduceat(np.abs(steps), starts)


def _rounding(mdp: MDP) -> Array:
    """By pair: the relative error of a sum over its next states, and a few operations more."""
    return (np.diff(mdp.transitions.indptr) + 8) * EPSILON / 2
