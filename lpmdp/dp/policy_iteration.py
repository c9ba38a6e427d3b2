"""The tuned dynamic programming path: Howard's policy iteration.

It evaluates a policy, moves each state to its best action under those values, and stops when an
exactly evaluated policy leaves no state a gain above rounding error. Early policies are
evaluated roughly, where that is cheaper.

Under the average criterion actions are compared by gain, then bias, then the next term of the
Laurent series (Puterman, Markov Decision Processes, chapters 9 and 10). That covers multichain
and periodic models, and makes the bias optimal too, and so the same from every start.

Costs are by pair and are minimised. An infinite cost forbids its pair.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lpmdp.dp import bellman
from lpmdp.dp.evaluation import PolicyChain, Values
from lpmdp.dp.renumbering import Renumbered
from lpmdp.errors import SolverError
from lpmdp.mdp.model import MDP
from lpmdp.numerics.compiling import arrays_of, read_only, worth_compiling
from lpmdp.numerics.linear import IN_ORDER
from lpmdp.support import progress
from lpmdp.support.checks import Array

MAX_ITERATIONS = 10_000
# A rough evaluation stops at this fraction of the last improvement.
ROUGHNESS = 1e-2
ROUGH_ITERATIONS = 50
_MOST_LAPS = 4


@dataclass(frozen=True)
class Optimum:
    chain: PolicyChain
    found: Values
    costs: Array

    @cached_property
    def reduced_costs(self) -> Array:
        return bellman.reduced_costs(self.chain.mdp, self.costs, self.found, self.policy)

    @cached_property
    def terms(self) -> Array:
        """By pair: the size of the terms in its reduced cost."""
        return bellman.magnitude(self.chain.mdp, self.costs, self.found)

    def tied_pairs(self, tolerance: float | None = None) -> Array:
        """The pairs that are as good as the policy's own, to a relative tolerance."""
        mdp, reduced = self.chain.mdp, self.reduced_costs
        tolerance = tolerance or bellman.tie_tolerance(mdp)
        tied = (reduced <= tolerance * self.terms) & (reduced < np.inf)
        tied[self.policy] = True
        return tied

    @property
    def policy(self) -> Array:
        return self.chain.policy


def optimize(
    mdp: MDP, costs: Array, start: Array | PolicyChain | None = None, guess: Array | None = None
) -> Optimum:
    """An optimal policy, from the policy `start` and a `guess` at its values, if given."""
    if start is None:
        start = mdp._proposal(mdp) if callable(mdp._proposal) else mdp._proposal
    if isinstance(start, np.ndarray):
        if not (allowed := np.isfinite(costs[start])).all():
            start = np.where(allowed, start, bellman.best_pair(mdp, costs))
        start = PolicyChain(mdp, start)
    if mdp.discount is not None:
        return _discounted(mdp, costs, start, guess)
    if start is None:
        # A myopic policy can take so long to reach its recurrent class that its bias is noise.
        patient = _discounted(replace(mdp, discount=1 - 1e-6), costs, None, None)
        start = PolicyChain(mdp, patient.policy)
    return _average(mdp, costs, start)


def with_ties_to_first(optimum: Optimum) -> Optimum:
    """The optimal policy that takes the earliest of tied actions."""
    mdp, tied = optimum.chain.mdp, optimum.tied_pairs()
    if np.count_nonzero(tied) == mdp.n_states:
        return optimum
    if mdp.discount is None:
        tied = _best_next_term(mdp, optimum.chain, optimum.found, tied)
    policy = mdp._first(tied)
    if np.array_equal(policy, optimum.policy):
        return optimum
    return replace(optimum, chain=PolicyChain(mdp, policy, earlier=optimum.chain))


def _discounted(mdp: MDP, costs: Array, start: PolicyChain | None, guess: Array | None) -> Optimum:
    has_order = mdp._sweep_order is not None and mdp._sweep_order is not IN_ORDER
    if start is None and has_order and worth_compiling(mdp.n_states):
        # From scratch there are many iterations, so it pays to lay the model out in sweep order.
        layout = Renumbered(mdp)
        optimum = _discounted(layout.mdp, costs[layout.pairs], None, None)
        return Optimum(
            layout.chain(optimum.chain), Values(layout.by_state(optimum.found.values)), costs
        )
    chain = start or PolicyChain(mdp, bellman.best_pair(mdp, costs))
    rough = worth_compiling(mdp.n_states) and start is None
    slack = ROUGHNESS * np.ptp(costs[chain.policy]) if rough else 0.0
    compiled = worth_compiling(mdp.n_states) and not bellman.is_stiff(mdp)
    improve = _CompiledImprovement(mdp, costs) if compiled else partial(_improve, mdp, costs)
    seen = set()
    for iteration in range(MAX_ITERATIONS):
        progress.report(f"policy iteration {iteration + 1}, {mdp.n_states:,} states")
        found = chain.values(costs, guess, slack)
        guess = found.values
        policy, gained = improve(found, chain.policy)
        if not slack:
            # Exact iteration never returns to a policy, except through rounding among ties.
            seen.add(hash(chain.policy.tobytes()))
            if not gained or hash(policy.tobytes()) in seen:
                return Optimum(chain, found, costs)
        if gained:
            chain = PolicyChain(mdp, policy, earlier=chain)
        slack = min(slack, ROUGHNESS * gained) if iteration < ROUGH_ITERATIONS else 0.0
    raise _not_converged()


def _improve(mdp: MDP, costs: Array, found: Values, policy: Array) -> tuple[Array, float]:
    """The greedy policy, and the most that a state gains by it."""
    reduced = bellman.reduced_costs(mdp, costs, found, policy)
    # The policy's own reduced costs are zero, but for the error of its evaluation.
    own = np.minimum(reduced[policy], 0)
    best = bellman.best_pair(mdp, reduced)
    gain = own - reduced[best]
    switch = gain > bellman.NOISE * bellman.magnitude(mdp, costs, found)[best]
    return np.where(switch, best, policy), gain[switch].max(initial=0.0)


class _CompiledImprovement:
    """`_improve` in one compiled pass, which skips the pairs that cannot have become the best."""

    def __init__(self, mdp: MDP, costs: Array) -> None:
        self.mdp, self.costs = mdp, read_only(costs)
        self.leads = np.where(np.diff(mdp._offsets) > 1, 0.0, np.inf)
        self.values: Array | None = None

    def __call__(self, found: Values, policy: Array) -> tuple[Array, float]:
        from lpmdp.numerics import kernels

        mdp, values, policy = self.mdp, found.values, policy.astype(np.int64)
        # The last term covers rounding.
        drift = 0.0 if self.values is None else np.ptp(values - self.values)
        drift += 1e-12 * max(-values.min(), values.max())
        self.values, chain = values, mdp.transitions
        model = mdp._offsets, *arrays_of(chain)
        step = self.costs, values, policy, bellman.NOISE, self.leads, drift
        return policy, kernels.improve(*model, mdp.discount, *step)


def _average(mdp: MDP, costs: Array, chain: PolicyChain) -> Optimum:
    """Only rounding leads back to a policy. After that, ties are left as they are."""
    seen, nudged, laps = set(), costs, 0
    for iteration in range(MAX_ITERATIONS):
        progress.report(f"policy iteration {iteration + 1}, {mdp.n_states:,} states")
        found = chain.values(nudged)
        if (key := hash(chain.policy.tobytes())) in seen:
            seen, laps = set(), laps + 1
        seen.add(key)
        policy = _improve_long_run(mdp, nudged, chain, found, break_ties=not laps)
        if np.array_equal(policy, chain.policy) or laps > _MOST_LAPS:
            return Optimum(chain, found, costs)
        earlier, chain = chain, PolicyChain(mdp, policy)
        if laps > 1 and nudged is costs and chain.classes.max() < earlier.classes.max():
            # A class that is better by less than rounding error is found and given up in turn.
            assert found.gain_size is not None
            lost = (earlier.classes >= 0) & (chain.classes < 0)
            nudged = costs - (4 * bellman.GAIN_NOISE * found.gain_size * lost)[mdp._pair_state]
    raise _not_converged()


def _improve_long_run(
    mdp: MDP, costs: Array, chain: PolicyChain, found: Values, *, break_ties: bool
) -> Array:
    policy = chain.policy
    change = np.where(np.isfinite(costs), bellman.gain_change(mdp, found, policy), np.inf)
    if (change < 0).any():
        best = bellman.best_pair(mdp, change)
        return np.where(change[best] < 0, best, policy)
    reduced = bellman.reduced_costs(mdp, costs, found, policy)
    noise = bellman.tie_tolerance(mdp) * bellman.magnitude(mdp, costs, found)
    best = bellman.best_pair(mdp, np.where(reduced < -noise, reduced, np.inf))
    switch = reduced[best] < -noise[best]
    if (best[switch] != policy[switch]).any():
        return np.where(switch, best, policy)
    tied = np.isfinite(reduced) & (reduced <= noise)
    tied[policy] = True
    if not break_ties or tied.sum() == mdp.n_states:
        return policy
    tied = _best_next_term(mdp, chain, found, tied)
    return np.where(tied[policy], policy, mdp._first(tied))


def _best_next_term(mdp: MDP, chain: PolicyChain, found: Values, tied: Array) -> Array:
    """Among pairs tied in gain and bias, those that also lead to the best bias in the end."""
    term = chain.values(-found.values[mdp._pair_state])
    ahead = np.where(tied, mdp.transitions @ term.values, np.inf)
    best = bellman.best_pair(mdp, ahead)[mdp._pair_state]
    assert term.gain_size is not None and found.gain_size is not None
    size = mdp.transitions @ (np.abs(term.values) + term.gain_size + found.gain_size)
    size += np.abs(found.values)[mdp._pair_state]
    return ahead <= ahead[best] + bellman.tie_tolerance(mdp) * (size + size[best])


def _not_converged() -> SolverError:
    return SolverError(
        f"Policy iteration did not converge in {MAX_ITERATIONS:,} steps. "
        'Try method="highs" with warm_start=False.'
    )
