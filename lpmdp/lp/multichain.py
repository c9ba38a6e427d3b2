"""The variables and duals of the average criterion's LP where there are several end components.

A policy's gain and bias are not yet its duals: the bias must also meet the inequalities of the
pairs that lead to a worse gain. So each end component is solved on its own. With each then taken
as one state, a shortest path gives the gain, and a second one a constant for each bias.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lpmdp.dp.policy_iteration import optimize
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import Chain, Optimum
from lpmdp.mdp.criteria.total import Total
from lpmdp.mdp.graph import end_components
from lpmdp.mdp.stays import WithStays, with_stays
from lpmdp.numerics.graph import Rows, recurrent_classes
from lpmdp.numerics.linear import LinearSystem
from lpmdp.numerics.precision import RAREST
from lpmdp.support.checks import Array

# A loss that HiGHS and the certificate let pass, as a share of its terms.
TIE = 1e-11


@dataclass(frozen=True)
class Routes:
    """Where policies may go: by `passing` pairs, to a cycle of `lasting` pairs."""

    mdp: Arrays
    hints: Hints
    passing: Array
    lasting: Array

    @cached_property
    def components(self) -> tuple[Array, Array]:
        return end_components(self.mdp, self.lasting)

    @cached_property
    def _stays(self) -> WithStays:
        return with_stays(replace(self.mdp, criterion=Total(), durations=None))

    def settled(self, costs: Array, start: Array | None, charged: Array | None = None) -> "Settled":
        """The best gain, from the pairs `start`. `charged` is the size of the prices in a cost."""
        mdp, (component, inside) = self.mdp, self.components
        # The states outside have no part in this, and keep one pair.
        usable = inside.copy()
        usable[(mdp.first(self.passing) if start is None else start)[component < 0]] = True
        within = optimize(mdp, np.where(usable, costs, np.inf), self.hints, start)
        gain = within.found.objective
        if charged is not None and charged.any():
            # A class that a price ties with one that costs nothing has a gain of mere rounding.
            gain = np.where(np.abs(gain) > TIE * within.chain.objective(charged), gain, 0)
        gain, pairs = self.cheapest(np.zeros(mdp.n_pairs), gain, start)
        stops = np.isin(component, component[pairs < 0])
        return Settled(self, costs, within, gain, np.where(stops, within.pairs, pairs))

    def cheapest(self, costs: Array, of_staying: Array, start: Array | None) -> tuple[Array, Array]:
        """The least total until a component is stayed in, and the pairs, with -1 for staying.

        Moves inside a component are free.
        """
        stays, (component, inside) = self._stays, self.components
        own = np.flatnonzero(~stays.is_stay)
        charged = np.where(component >= 0, of_staying, np.inf)[stays.pair_state]
        charged[own] = np.where(inside, 0, np.where(self.passing, costs, np.inf))
        best = optimize(stays, charged, Hints(), None if start is None else own[start])
        pairs = np.where(stays.is_stay[best.pairs], -1, np.searchsorted(own, best.pairs))
        return best.found.values, pairs


@dataclass(frozen=True)
class Settled:
    routes: Routes
    costs: Array
    # Optimal for those who never leave their component.
    within: Optimum
    gain: Array
    # A policy with that gain.
    pairs: Array

    def optimum(self) -> Optimum:
        """Optimal in its gain, which is all that the LP asks, but not in its bias."""
        chain = self.within.chain
        if not np.array_equal(self.pairs, self.within.pairs):
            chain = chain.following(self.pairs)
        return Optimum(chain, chain.values(self.costs), self.costs)

    def duals(self) -> Array:
        """Of the balance equations, and then of the entries."""
        mdp, bias = self.routes.mdp, self.within.found.values
        offsets = self.routes.cheapest(self._losses, np.zeros(mdp.n_states), self.pairs)[0]
        return np.append((bias + offsets) / mdp.step_rate, self.gain)

    def ties(self, tolerance: float, charged: Array) -> Routes:
        """The routes that attain the gain. `charged` is the size of the prices in each cost."""
        routes, mdp, within = self.routes, self.routes.mdp, self.within
        # The last digit of a price moves each gain, and the pair that the policy takes.
        sizes = within.chain.following(self.pairs).objective(np.abs(self.costs) + charged)
        terms = within.terms + charged + charged[within.pairs][mdp.pair_state]
        terms += sizes[mdp.pair_state] * mdp.times
        lasting = routes.components[1] & (self._losses <= tolerance * terms)
        rises, size = -mdp.outflow(self.gain)[0], mdp.outflow(sizes)[1]
        passing = routes.passing & (rises <= tolerance * size)
        passing[self.pairs] = True
        lasting[self.pairs[Rows(mdp.transitions, self.pairs).recurrent_classes() >= 0]] = True
        return replace(routes, passing=passing, lasting=lasting)

    def repaired(self, pairs: Array, ties: Routes) -> Array:
        """A policy that is optimal but for some rare states, made so in those too."""
        pairs = np.where(ties.passing[pairs], pairs, self.pairs)
        while True:
            recurs = Rows(self.routes.mdp.transitions, pairs).recurrent_classes() >= 0
            better = np.where(recurs & ~ties.lasting[pairs], self.within.pairs, pairs)
            if np.array_equal(better, pairs):
                return pairs
            pairs = better

    @cached_property
    def _losses(self) -> Array:
        mdp, bias = self.routes.mdp, self.within.found.values
        return self.costs - mdp.outflow(bias)[0] - self.gain[mdp.pair_state] * mdp.times


def flows(chain: Chain, weights: Array) -> Array:
    """The LP's variables under a policy: its occupation, and its transient visits."""
    mdp, policy = chain.mdp, chain.policy
    occupation, moves = chain.occupation(weights, negligible=RAREST), policy.select(mdp.transitions)
    shares, classes = mdp.sum_by_state(occupation), recurrent_classes(moves)
    # The chain is stopped at the busiest state of each class, which makes its equations regular.
    ranked = np.lexsort((-shares, classes))
    goes_on = np.ones(mdp.n_states)
    goes_on[ranked[np.diff(classes[ranked], prepend=-1) > 0]] = 0
    stopped = sparse.csr_array(sparse.diags_array(goes_on) @ moves)
    system = LinearSystem(Rows(stopped), 1.0, ending=1 - goes_on, order=chain.hints.order)
    arriving, settling = (
        goes_on * system.refined_visits(source, system.visits(source), lambda: RAREST)
        for source in (weights, mdp.sum_by_state(occupation * mdp.times))
    )
    # Flow may circle in a class at no cost. Enough of it keeps every visit positive.
    laps, is_seen = np.zeros(classes.max() + 1), shares > 1e3 * RAREST
    np.maximum.at(laps, classes[is_seen], 2 * settling[is_seen] / shares[is_seen])
    visits = np.maximum(arriving - settling + laps[classes] * shares, 0)
    return np.append(occupation, policy.spread(visits) / mdp.step_rate)
