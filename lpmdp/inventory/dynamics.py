"""The supply chain's states and events inside a box, as arrays, and the MDP that they make.

A move past the edge lands on the edge and pays c/β for each order and h/β for each unit of stock
cut off (theorems 5 and 6). Without discounting it is only clipped.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.inventory.parameters import (
    STATE_NAMES,
    Parameters,
    clock_rate,
    event_rates,
    state_names,
    travel_phases,
)
from lpmdp.mdp import labels
from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.criteria.average import Average
from lpmdp.mdp.criteria.discounted import Discounted
from lpmdp.mdp.pairs import compact
from lpmdp.support import checks
from lpmdp.support.checks import Array

ACTIONS = ("wait", "replenish")


class Box(NamedTuple):
    max_orders: int
    max_stock: int


class States(NamedTuple):
    """Many states at once."""

    x: Array
    y: Array
    # 0: no order open; 1..N: the countdown n; above N: the phases of transport.
    stage: Array
    arrival_phase: Array
    production_phase: Array

    def take(self, where: Array) -> "States":
        return States(*(variable[where] for variable in self))

    def named(self, chain: Parameters) -> dict[str, Array]:
        """The state variables as users see them."""
        travelled = np.maximum(self.stage - chain.shipment_after, 0)
        variables = self.x, self.y, self.stage * (travelled == 0), travelled, *self[3:]
        by_name = dict(zip(STATE_NAMES, variables, strict=True))
        return {name: by_name[name] for name in state_names(chain)}


@dataclass(frozen=True)
class Event:
    """What one tick of a clock does after each pair."""

    clock: str
    rate: float
    target: Array
    # The pairs whose move leaves the box, where it would have led, and what was cut off.
    leaving: Array
    beyond: States
    cut_orders: Array
    cut_stock: Array


def grid_shape(chain: Parameters, box: Box) -> tuple[int, ...]:
    stages = 1 + chain.shipment_after + travel_phases(chain)
    sides = box.max_orders + 1, box.max_stock + 1
    return (*sides, stages, chain.arrival_phases, chain.production_phases)


def count_states(chain: Parameters, box: Box) -> int:
    orders, stock, stages, arrival_phases, production_phases = grid_shape(chain, box)
    busy = (orders - 1) * (stock - 1)
    return (orders * stock + busy * (production_phases - 1)) * stages * arrival_phases


def checked_box(chain: Parameters, max_orders: int, max_stock: int, max_states: int) -> Box:
    box = Box(checks.whole("max_orders", max_orders), checks.whole("max_stock", max_stock))
    if box.max_stock < chain.order_quantity:
        raise ModelError(
            f"max_stock={box.max_stock} cannot hold one shipment: it must be at least "
            f"order_quantity={chain.order_quantity}."
        )
    checks.within_state_limit(count_states(chain, box), max_states)
    return box


def after_tick(chain: Parameters, clock: str, now: States) -> States:
    """Where one tick of a clock leads in the untruncated model."""
    counting = (now.stage >= 1) & (now.stage <= chain.shipment_after)
    if clock == "production":
        phase = now.production_phase + ((now.x > 0) & (now.y > 0))
        done = phase == chain.production_phases
        return now._replace(x=now.x - done, y=now.y - done, production_phase=phase * ~done)
    if clock == "arrival":
        arrived = now.arrival_phase == chain.arrival_phases - 1
        now = now._replace(x=now.x + arrived, arrival_phase=(now.arrival_phase + 1) * ~arrived)
        advances = counting & arrived & (chain.lead_time == "demand")
    else:
        advances = counting if clock == "countdown" else now.stage > chain.shipment_after
    countdown, travel = chain.shipment_after, travel_phases(chain)
    following = np.array([0, *range(countdown), *range(countdown + 2, countdown + travel + 2)])
    if travel:
        following[1], following[-1] = countdown + 1, 0
    stage = np.where(advances, following.astype(np.int32)[now.stage], now.stage)
    delivered = advances & (stage == 0)
    return now._replace(y=now.y + np.int32(chain.order_quantity) * delivered, stage=stage)


class Dynamics:
    """The supply chain in one box."""

    def __init__(self, chain: Parameters, box: Box) -> None:
        self.chain, self.box, self.shape = chain, box, grid_shape(chain, box)
        self.states = States(*np.indices(self.shape, dtype=np.int32).reshape(5, -1))
        self._numbers = None
        if chain.production_phases > 1:
            x, y, *_, phase = self.states
            possible = (phase == 0) | ((x > 0) & (y > 0))
            self.states = self.states.take(possible)
            self._numbers = np.cumsum(possible, dtype=np.int32) - 1
        choices = 1 + (self.states.stage == 0)
        self.offsets = np.concatenate([[0], np.cumsum(choices)])
        self.deciding = np.flatnonzero(choices == 2)
        self.replenish = np.zeros(self.offsets[-1], dtype=bool)
        self.replenish[self.offsets[self.deciding] + 1] = True
        # The state just after each pair's decision.
        self.decided = States(*(np.repeat(variable, choices) for variable in self.states))
        self.decided.stage[self.replenish] = chain.shipment_after
        self.step_rate = chain.discount_rate + clock_rate(chain)
        self.events = [self._event(clock, rate) for clock, rate in event_rates(chain).items()]

    def locate(self, states: States) -> Array:
        """The positions of states inside the box."""
        place = states.x
        for variable, size in zip(states[1:], self.shape[1:], strict=True):
            if size > 1:
                place = place * size + variable
        return place if self._numbers is None else self._numbers[place]

    def _event(self, clock: str, rate: float) -> Event:
        ahead = after_tick(self.chain, clock, self.decided)
        most_orders, most_stock = self.box
        leaving = np.flatnonzero((ahead.x > most_orders) | (ahead.y > most_stock))
        beyond = ahead.take(leaving)
        inside = ahead._replace(
            x=np.minimum(ahead.x, most_orders), y=np.minimum(ahead.y, most_stock)
        )
        cut = beyond.x - inside.x[leaving], beyond.y - inside.y[leaving]
        return Event(clock, rate, self.locate(inside), leaving, beyond, *cut)

    def cut_off(self, *, orders: float, stock: float) -> Array:
        """By pair: the expected discounted cost of what one step cuts off, at these cost rates."""
        cost = np.zeros(len(self.replenish))
        if self.chain.discount_rate:
            for event in self.events:
                weight = event.rate / self.step_rate / self.chain.discount_rate
                cost[event.leaving] += weight * (
                    orders * event.cut_orders + stock * event.cut_stock
                )
        return cost

    def transitions(self, *, ending_at_edge: bool = False) -> sparse.csr_array:
        """Pairs by states. `ending_at_edge` sends moves past the edge to one more, final state."""
        count = len(self.states.x)
        targets = np.column_stack([event.target for event in self.events])
        if ending_at_edge:
            for column, event in enumerate(self.events):
                targets[event.leaving, column] = count
            targets = np.vstack([targets, np.full((1, len(self.events)), count, np.int32)])
        shares = [event.rate / clock_rate(self.chain) for event in self.events]
        starts = np.arange(0, targets.size + 1, len(shares), dtype=np.int32)
        entries = np.tile(shares, len(targets)), targets.ravel(), starts
        return compact(sparse.csr_array(entries, shape=(len(targets), count + ending_at_edge)))

    @cached_property
    def mdp(self) -> Arrays:
        chain, (x, y, *_) = self.chain, self.decided
        measures = {
            "orders": x / self.step_rate + self.cut_off(orders=1, stock=0),
            "stock": y / self.step_rate + self.cut_off(orders=0, stock=1),
            "stockout": ((x > 0) & (y == 0)) / self.step_rate,
            "setups": 1.0 * self.replenish,
        }
        edge = np.zeros(len(x), dtype=bool)
        for event in self.events:
            edge[event.leaving] = True
        initial = np.zeros(len(self.states.x))
        initial[0] = 1
        factor = clock_rate(chain) / self.step_rate
        return Arrays(
            states=self._index(),
            actions=pd.Index(ACTIONS, name="action"),
            costs=chain.waiting_cost * measures["orders"]
            + chain.holding_cost * measures["stock"]
            + chain.setup_cost * measures["setups"],
            transitions=self.transitions(),
            criterion=Discounted(factor) if chain.discount_rate else Average(),
            measures=measures,
            parameters={**asdict(chain), **self.box._asdict()},
            offsets=self.offsets,
            pair_action=self.replenish.astype(np.int8),
            initial=initial,
            step_rate=self.step_rate,
            edge=edge,
            threshold=("replenish", "y"),
        )

    def _index(self) -> pd.MultiIndex:
        codes = self.states.named(self.chain)
        levels = [np.arange(code.max() + 1) for code in codes.values()]
        return labels.coded_index(levels, list(codes.values()), codes)

    @cached_property
    def sweep_order(self) -> Array:
        """Only a delivery raises y - x, so in this order every other move leads backwards."""
        x, y, stage, arrival_phase, production_phase = self.states
        steps_left = np.where(stage > self.chain.shipment_after, self.shape[2] - stage, stage)
        steps_left += travel_phases(self.chain) * (
            (stage > 0) & (stage <= self.chain.shipment_after)
        )
        keys = (steps_left, -production_phase, -arrival_phase, x, y - x)
        # NumPy sorts 16-bit keys in linear time.
        narrow = np.int16 if max(self.shape) < 2**15 else np.int32
        return np.lexsort([key.astype(narrow) for key in keys]).astype(np.int32)
