"""The box that `to_mdp` takes where none is given. It must never change.

A sweep journal digests the MDP that its sweep reads, and so resumes only in the same box. It is
grown by a looser lower bound than `solve` uses, which ends the process at the edge.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.inventory.boxes.bounds import TIE
from lpmdp.inventory.boxes.floors import floor
from lpmdp.inventory.boxes.growth import grow
from lpmdp.inventory.boxes.request import Request
from lpmdp.inventory.boxes.trial import Trial
from lpmdp.inventory.dynamics import Box, Dynamics
from lpmdp.inventory.parameters import clock_rate, prices
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import Optimum, chain_of
from lpmdp.mdp.pairs import compact
from lpmdp.mdp.policies import Deterministic
from lpmdp.support.checks import Array


def released_box(request: Request) -> Box:
    """For a request without constraints."""
    return grow(request, _Trial, may_skip=False).box


@dataclass(frozen=True)
class _Ended:
    """Stands in for a `LowerModel`. Its last state and pair are the end of the process."""

    dynamics: Dynamics
    optimum: Optimum
    # The value given to each move that leaves the box.
    exits: Array
    # What the upper model pays for each order, and each unit of stock, that it cuts off.
    slopes: Array
    # A tighter model that is not proved yet. It shows better which edge is in the way.
    guide: "_Ended | None" = None

    @property
    def values(self) -> Array:
        return self.optimum.found.values[:-1]

    def proved_actions(self, upper: Array, replenishes: Array) -> Array:
        deciding, values = self.dynamics.deciding, self.optimum.found.values
        other = self.dynamics.offsets[deciding] + ~replenishes
        flow = self.optimum.chain.mdp.flow
        loss = self.optimum.costs[other] - flow[other] @ values
        proved = np.ones(len(upper), dtype=bool)
        least = values[deciding] + loss / flow[other, deciding]
        proved[deciding] = least >= upper[deciding] * (1 - TIE)
        return proved

    def gap_by_edge(self, upper: Array, sources: Array) -> Array:
        if self.guide is not None:
            return self.guide.gap_by_edge(upper, sources)
        visits, leaving = (
            self.optimum.chain.occupation(np.append(sources, 0)),
            self.dynamics.leaving,
        )
        cut = np.array([leaving.cut_orders, leaving.cut_stock])
        missed = upper[self.dynamics.landings] + self.slopes @ cut - self.exits
        return (cut > 0) @ (leaving.rates * visits[leaving.pairs] * np.maximum(missed, 0))


class _Trial(Trial):
    @cached_property
    def lower(self) -> Any:
        dynamics, chain, duals = self.dynamics, self.request.chain, self.parts.lagrangian
        if not chain.discount_rate:
            return None
        orders, stock = (prices(chain)[name] for name in ("orders", "stock"))
        ending = _ending_at_edge(
            dynamics, duals.costs - dynamics.cut_off(orders=orders, stock=stock)
        )
        pairs = np.append(self.parts.stationary.policy.pairs, self.mdp.n_pairs)
        order = np.append(self.mdp.n_states, dynamics.sweep_order).astype(np.int32)
        start, upper = chain_of(Deterministic(ending, pairs), Hints(order)), duals.worth.values

        def solved(least: float) -> _Ended:
            exits = floor(chain, dynamics.leaving.beyond, orders, stock, least)
            costs = ending.costs + np.append(dynamics.on_leaving(exits), 0)
            slopes = np.array([orders, stock]) / chain.discount_rate
            return _Ended(dynamics, start.optimized(costs, np.append(upper, 0)), exits, slopes)

        # A guess at the least J anywhere is proved if the lower model built on it stays above it.
        least = (1 - 1e-7) * upper.min()
        outside = min(orders * self.box.max_orders, stock * self.box.max_stock)
        if not 0 < chain.discount_rate * least < outside:
            return solved(0.0)
        hopeful = solved(least)
        return hopeful if hopeful.values.min() >= least else replace(solved(0.0), guide=hopeful)


def _ending_at_edge(dynamics: Dynamics, costs: Array) -> Arrays:
    """The box, in which moves past the edge lead to one more, final state."""
    mdp, matrix, (pairs, rates, *_) = dynamics.mdp, dynamics.mdp.transitions, dynamics.leaving
    count, shares = mdp.n_states, rates / clock_rate(dynamics.chain)
    shape = mdp.n_pairs + 1, count + 1
    entries = np.append(matrix.data, 1), np.append(matrix.indices, count)
    kept = sparse.csr_array((*entries, np.append(matrix.indptr, matrix.nnz + 1)), shape)
    places = np.tile(pairs, 2), np.append(dynamics.landings, np.full(len(pairs), count))
    return Arrays(
        states=pd.RangeIndex(count + 1, name="state"),
        actions=mdp.actions,
        offsets=np.append(mdp.offsets, mdp.n_pairs + 1),
        pair_action=np.append(mdp.pair_action, 0),
        costs=np.append(costs, 0),
        transitions=compact(kept + sparse.csr_array((np.append(-shares, shares), places), shape)),
        criterion=mdp.criterion,
        initial=np.append(mdp.initial, 0),
    )
