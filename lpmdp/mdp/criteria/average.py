"""The long-run average cost per unit time: a gain g and a bias h with g + h = min of c + Ph.

With E the matrix that maps a pair to its state, and w the state weights, its LP has

    one end component    u = z        B = [E - P, 1]                  b = (0, 1)
    several              u = (z, t)   B = [[E - P, E], [0, E - P]]    b = (0, w)

where t counts transient visits (Hordijk and Kallenberg, 1979). In continuous time E - P is scaled
to the generator. In a semi-Markov model z counts decisions per unit time: each pair's duration
stands in place of the 1 and scales the upper E, and g + h becomes gτ + h.

Policy iteration compares actions by gain, then bias, then the next term of the Laurent series
(Puterman, Markov Decision Processes, chapters 9 and 10). That covers multichain and periodic
models, and makes the bias optimal too, and so the same from every start.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from lpmdp.errors import ModelError, SolverError
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import Chain, Optimum, Values, improvements, tie_tolerance
from lpmdp.mdp.constraints import Summary
from lpmdp.mdp.criteria.discounted import Discounted, DiscountedChain, roughly_optimal
from lpmdp.mdp.criteria.interface import Block, Criterion, Flow
from lpmdp.mdp.criteria.losses import (
    SHARP_ENOUGH,
    accurate_losses,
    doubt_in,
    expected_change,
    levelled,
    sum_rounding,
    swept_bounds,
)
from lpmdp.mdp.graph import end_components, heads_of
from lpmdp.mdp.policies import Deterministic, Policy, in_proportion
from lpmdp.numerics.graph import recurrent_classes
from lpmdp.numerics.long_run import ROUGH, LongRun, Nearby, QuickRun, busiest_states, long_run_of
from lpmdp.numerics.program import Basis
from lpmdp.support.checks import Array

# Gains that differ by less than this share of their terms are the same.
GAIN_NOISE = 1e-12
# In steps.
_AGES = 1e30
_MOST_LAPS = 5
_NUDGE = 1e-10


@dataclass(frozen=True)
class Average(Criterion):
    name = "average"
    objective = "average"
    inflow = 0.0
    lacks_summary = "is infinite under the average criterion"

    @classmethod
    def of(cls, discount: float | None) -> Self:
        if discount is not None:
            raise ModelError('criterion="average" takes no discount: leave one of the two out.')
        return cls()

    @property
    def steps(self) -> float:
        return 1.0

    def summaries(self, step_rate: float) -> dict[Summary, float]:
        return {"average": step_rate}

    def equations(self, mdp: Arrays) -> Flow:
        return _ManyGains(mdp) if end_components(mdp)[0].max() > 0 else _OneGain(mdp)

    def chain(self, policy: Policy, hints: Hints) -> "_Chain":
        return _Chain(policy, hints)

    def optimize(
        self, mdp: Arrays, costs: Array, hints: Hints, start: Chain | None, guess: Array | None
    ) -> Optimum:
        """Only rounding leads back to a policy. After that, ties are left as they are."""
        # A myopic policy can take so long to reach its recurrent class that its bias is noise.
        chain, guess = (start, guess) if isinstance(start, _Chain) else _first(mdp, costs, hints)
        may_restart = chain is start
        seen, nudged, laps, steps = set[int](), costs, 0, improvements(mdp)
        while True:
            next(steps)
            found = chain.values(nudged, guess)
            overflows = not np.isfinite(found.values).all()
            if may_restart and (overflows or (seen and _is_stuck(found))):
                (chain, guess), may_restart, seen = _first(mdp, costs, hints), False, set()
                continue
            if overflows:
                raise SolverError(
                    "A policy takes over 1e300 steps to pass from one part of the model to "
                    "another, so its bias overflows. Use a discount, or a smaller model."
                )
            if (key := hash(chain.policy.pairs.tobytes())) in seen:
                seen, laps = set(), laps + 1
                if laps > 1:
                    # Two regions whose gains tie to rounding take turns, until one is made to win.
                    whims = np.random.default_rng(laps).random(mdp.n_states) * _gain_size(found)
                    nudged = costs + _NUDGE * whims[mdp.pair_state] * mdp.times
                    found = chain.values(nudged)
            seen.add(key)
            pairs = _improved(Optimum(chain, found, nudged), break_ties=not laps)
            if np.array_equal(pairs, chain.policy.pairs) or laps > _MOST_LAPS:
                return Optimum(chain, found, costs)
            chain, guess = chain.following(pairs), None if _is_stuck(found) else found.values

    def shortfall(self, optimum: Optimum, terms: Array) -> float:
        chain, found, mdp = optimum.chain, optimum.found, optimum.chain.mdp
        losses, rounding = accurate_losses(mdp, optimum.costs, terms, found)
        # In the long run, only the pairs that a policy can return to count.
        component, counted = end_components(mdp, allowed := np.isfinite(optimum.costs))
        least = Values(*np.zeros((3, mdp.n_states)))
        shortfall = doubt_in(mdp, least, losses, rounding, counted)
        if not shortfall <= (sharp := SHARP_ENOUGH * mdp.at_start(_gain_size(found))):
            # The worst pair says too little: count each as often as a policy can take it.
            passing = np.where(allowed & (_gain_change(chain, found) <= 0), 0.0, np.inf)
            least = chain.optimized(np.where(counted, losses - 2 * rounding, passing)).found
            shortfall = doubt_in(mdp, least, losses, rounding, counted)
        # The gain bounds the optimum if it is level in each end component, and falls on no way out.
        gain, correction = (levelled(each.objective, component) for each in (found, least))
        shortfall += mdp.at_start(found.objective - gain - correction)
        if np.ptp(gain) == 0 and np.ptp(correction) == 0:
            return shortfall
        if not correction.any():
            free, node = np.where(allowed, 0.0, np.inf), heads_of(component)
            bounds = swept_bounds(
                mdp, free, np.zeros(mdp.n_pairs), gain, node, -np.ones(mdp.n_states, np.int64), 0.0
            )
            if bounds is not None and mdp.at_start(bounds) <= sharp:
                return shortfall + mdp.at_start(bounds)
        change, spread, _ = np.add(expected_change(mdp, gain), expected_change(mdp, correction))
        falls = np.where(allowed, change - 2 * sum_rounding(mdp) * spread, np.inf)
        return shortfall + 2 * mdp.at_start(np.maximum(-chain.optimized(falls).found.values, 0))


class _OneGain(Flow):
    equations: tuple[Block, ...] = (*Flow.equations, Block("unit_mass", "gain", is_indexed=False))
    may_mix = True

    @cached_property
    def matrix(self) -> sparse.csr_array:
        times = sparse.csr_array((np.ones(self.mdp.n_pairs) * self.mdp.times)[:, None])
        return sparse.hstack([self.mdp.step_rate * self.mdp.flow, times], format="csr")

    def basis(self, pairs: Array, hints: Hints) -> Basis:
        basis, chain = super().basis(pairs, hints), self.mdp.transitions[pairs]
        # One balance equation in each recurrent class is redundant.
        anchors = busiest_states(chain, recurrent_classes(chain), hints.order)
        basis.rows[anchors] = True
        if self.is_extended:
            basis.columns[self.mdp.n_pairs + np.delete(pairs, anchors)] = True
        else:
            basis.columns[pairs[anchors[1:]]] = False
        return basis

    def duals(self, found: Values) -> Array:
        return np.append(found.values / self.mdp.step_rate, found.objective[0])

    def has_one_class(self, allowed: Array) -> bool:
        return bool(end_components(self.mdp, allowed)[0].max() == 0)

    def ways_in(
        self, values: Array, allowed: Array, best: Policy, hints: Hints
    ) -> Iterator[Policy]:
        """Among equally good recurrent classes, the states outside must lead to the LP's."""
        mdp = self.mdp
        yield best
        if self.is_extended:
            yield in_proportion(values[mdp.n_pairs :], best)
        else:
            is_outside = (mdp.sum_by_state(values) == 0)[mdp.pair_state]
            yield Deterministic(
                mdp, _patient(mdp, np.where(allowed, 1.0 * is_outside, np.inf), hints).pairs
            )


class _ManyGains(_OneGain):
    variables = (*Flow.variables, Block("transient", "gain_bound"))
    equations = (*Flow.equations, Block("entry", "gain"))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        mdp = self.mdp
        flow, owner = mdp.step_rate * mdp.flow, mdp.on_own_state(np.ones(mdp.n_pairs) * mdp.times)
        return sparse.block_array([[flow, owner], [None, flow]], format="csr")


class _Chain(Chain):
    def __init__(self, policy: Policy, hints: Hints, nearby: Nearby | None = None) -> None:
        super().__init__(policy, hints)
        self._nearby = nearby
        self._next_term: tuple[Values, Values] | None = None

    @cached_property
    def long_run(self) -> LongRun | QuickRun:
        mdp, policy, nearby, self._nearby = self.mdp, self.policy, self._nearby, None
        times = None if mdp.durations is None else policy.select(mdp.durations)
        return long_run_of(policy.rows_of(mdp.transitions), self.hints.order, times, nearby)

    def following(self, pairs: Array) -> "_Chain":
        return _Chain(
            Deterministic(self.mdp, pairs), self.hints, self._nearby or self.long_run.nearby
        )

    def values(self, costs: Array, guess: Array | None = None, slack: float = 0.0) -> Values:
        return Values(*self.long_run.values(self.policy.select(costs), guess))

    def objective(self, costs: Array, slack: float = 0.0) -> Array:
        return self.long_run.gain(self.policy.select(costs))

    def visits(self, initial: Array, amounts: Iterable[Array], negligible: float) -> Array:
        return self.long_run.limit(initial, amounts, negligible)

    def reduced_costs(self, costs: Array, found: Values) -> Array:
        mdp = self.mdp
        reduced = costs - self.outflow(found)[0] - found.objective[mdp.pair_state] * mdp.times
        if np.ptp(found.objective) == 0:
            return reduced
        change = _gain_change(self, found) * np.isfinite(costs)
        return np.where(change == 0, reduced, np.copysign(np.inf, change))

    def terms(self, costs: Array, found: Values) -> Array:
        # A bias passes through zero, but its error does not.
        moved = self.outflow(found)[1]
        return np.abs(costs) + moved + _gain_size(found)[self.mdp.pair_state] * self.mdp.times

    def best_among(self, tied: Array, optimum: Optimum) -> Array:
        """Among pairs tied in gain and bias, those that also lead to the best bias in the end."""
        mdp, found = self.mdp, optimum.found
        if self._next_term is None or self._next_term[0] is not found:
            self._next_term = found, self.values(-found.values[mdp.pair_state] * mdp.times)
        term = self._next_term[1]
        ahead = mdp.transitions @ term.values
        size = mdp.transitions @ (np.abs(term.values) + _gain_size(term) + _gain_size(found))
        size += np.abs(found.values)[mdp.pair_state]
        if mdp.durations is not None:
            ahead -= (found.values + term.objective)[mdp.pair_state] * mdp.durations
            size *= 1 + mdp.durations
        ahead[~tied] = np.inf
        best = mdp.best_pair(ahead)[mdp.pair_state]
        return ahead <= ahead[best] + tie_tolerance(mdp) * (size + size[best])


def _patient(mdp: Arrays, costs: Array, hints: Hints) -> Optimum:
    """The best policy at a discount near 1."""
    nearly = replace(mdp, criterion=Discounted(1 - 1e-6), durations=None)
    return roughly_optimal(nearly, costs / mdp.times, hints)


def _first(mdp: Arrays, costs: Array, hints: Hints) -> tuple[_Chain, Array | None]:
    """The chain to start from, and a guess at its bias."""
    patient = _patient(mdp, costs, hints)
    assert isinstance(patient.chain, DiscountedChain)
    system, nearby = patient.chain.system, None
    if system.mixes:
        nearby = Nearby(mixes=True)
    elif system.in_blocks:
        nearby = Nearby(False, system.visits(np.ones(mdp.n_states), slack=ROUGH), system)
    guess = patient.found.values if mdp.durations is None else None
    return _Chain(Deterministic(mdp, patient.pairs), hints, nearby), guess


def _is_stuck(found: Values) -> bool:
    """From a policy that all but never leaves some region, improvement crawls, and may overflow."""
    return bool(np.abs(found.values).max() > _AGES * _gain_size(found).max() > 0)


def _improved(current: Optimum, *, break_ties: bool) -> Array:
    chain, pairs, reduced = current.chain, current.pairs, current.reduced_costs
    mdp = chain.mdp
    if (improves := np.isneginf(reduced)).any():
        best = mdp.best_pair(improves * _gain_change(chain, current.found))
        return np.where(improves[best], best, pairs)
    noise = tie_tolerance(mdp) * current.terms
    best = mdp.best_pair(np.where(reduced < -noise, reduced, np.inf))
    switch = reduced[best] < -noise[best]
    if (best[switch] != pairs[switch]).any():
        return np.where(switch, best, pairs)
    if not break_ties or (tied := current.tied_pairs()).sum() == mdp.n_states:
        return pairs
    tied = chain.best_among(tied, current)
    return np.where(tied[pairs], pairs, mdp.first(tied))


def _gain_change(chain: Chain, found: Values) -> Array:
    """By pair: the expected change of gain in one step; zero where that is rounding error."""
    mdp, gain = chain.mdp, found.objective
    if np.ptp(gain) == 0:
        return np.zeros(mdp.n_pairs)
    change, _, doubt = expected_change(mdp, gain, GAIN_NOISE * _gain_size(found))
    # The policy's own change is zero, so what it shows is rounding error too.
    doubt += np.abs(change[chain.policy.pairs])[mdp.pair_state]
    return np.where(np.abs(change) <= doubt, 0, change)


def _gain_size(found: Values) -> Array:
    assert found.gain_size is not None
    return found.gain_size
