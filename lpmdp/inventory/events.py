"""The untruncated supply chain, event by event, for simulation.

This repeats the model's rules on purpose: it shares nothing with `dynamics`, so a simulation
checks the model as well as the solver.
"""

from collections import namedtuple
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.analysis.doubts import Known
from lpmdp.analysis.simulation import Plan, Step
from lpmdp.errors import ModelError, unknown
from lpmdp.inventory.boxes.request import initial_states
from lpmdp.inventory.parameters import STATE_NAMES, Parameters, clock_rate, state_names
from lpmdp.results.evaluation import Evaluation
from lpmdp.support import checks
from lpmdp.support.checks import Array


class EventSystem:
    """Many independent copies of the supply chain under one policy."""

    measures = ("orders", "stock", "stockout", "setups")

    def __init__(self, chain: Parameters, policy: object, initial: object) -> None:
        self.chain, self.initial = chain, initial_states(chain, initial)
        time_unit = 1 / (chain.arrival_rate + chain.production_rate)
        self.plan = Plan.at_rate(chain.discount_rate, time_unit)
        self.shown = [STATE_NAMES.index(name) for name in state_names(chain)]
        self.chance = _chance_of_replenishing(chain, policy)

    def start(self, rng: np.random.Generator, count: int) -> None:
        weights = np.array(list(self.initial.values()))
        drawn = rng.choice(len(weights), count, p=weights / weights.sum())
        self.state = np.zeros((len(STATE_NAMES), count), dtype=np.int64)
        self.state[self.shown] = np.array(list(self.initial))[drawn].T

    def step(self, rng: np.random.Generator) -> Step:
        chain, count = self.chain, self.state.shape[1]
        x, y, n, transit, arrival_phase, production_phase = self.state
        seen = dict(zip(state_names(chain), self.state[self.shown, 0].tolist(), strict=True))

        chance = np.zeros(count)
        free = (n == 0) & (transit == 0)
        chance[free] = self.chance(self.state[self.shown][:, free])
        placed = rng.random(count) < chance
        n[placed] = chain.shipment_after

        rates = np.zeros((4, count))
        rates[0] = chain.arrival_phases * chain.arrival_rate
        rates[1] = chain.production_phases * chain.production_rate * ((x > 0) & (y > 0))
        rates[2] = chain.arrival_rate * (n > 0) * (chain.lead_time == "independent")
        rates[3] = chain.transport_phases * (chain.transport_rate or 0) * (transit > 0)
        ends = rates.cumsum(axis=0)
        # A randomised policy draws again at every tick of the uniformized clock, idle ones too.
        clock = np.where((chance > 0) & ~placed, clock_rate(chain), ends[-1])
        duration = rng.exponential(1 / clock)
        event = (rng.random(count) * clock >= ends).sum(axis=0)

        beta = chain.discount_rate
        span = -np.expm1(-beta * duration) / beta if beta else duration
        amounts = np.array([x * span, y * span, ((x > 0) & (y == 0)) * span, placed])
        cost = [chain.waiting_cost, chain.holding_cost, 0, chain.setup_cost] @ amounts

        arrived = _advance(arrival_phase, event == 0, chain.arrival_phases)
        produced = _advance(production_phase, event == 1, chain.production_phases)
        counted = (event == 2) if chain.lead_time == "independent" else arrived & (n > 0)
        n -= counted
        shipped = counted & (n == 0)
        delivered = shipped
        if chain.transport_rate is not None:
            delivered = _advance(transit, shipped | (event == 3), chain.transport_phases + 1)
        x += arrived
        x -= produced
        y += chain.order_quantity * delivered - produced
        seen["action"] = "replenish" if placed[0] else "wait"
        return Step(np.vstack([cost, amounts]), np.exp(-beta * duration), duration, seen)

    def known(self) -> Known:
        # Under any policy, enough orders can come to use up the stock before more arrives.
        return Known(random=("average(stockout)",))


def _advance(phase: Array, ticking: Array, phases: int) -> Array:
    """Move the ticking clocks on a phase, in place. Returns those that came round."""
    phase += ticking
    done = phase == phases
    phase[done] = 0
    return done


def _chance_of_replenishing(chain: Parameters, policy: object) -> Callable[[Array], Array]:
    """A policy as a function from states, one in each column, to probabilities."""
    names = state_names(chain)
    if isinstance(policy, Evaluation):
        policy = policy.policy
    if isinstance(policy, pd.Series):
        for action in policy.unique():
            _as_chance(action)
        policy = pd.DataFrame({"replenish": 1.0 * (policy == "replenish")})
    if isinstance(policy, pd.DataFrame):
        return _from_table(policy, names)
    if not callable(policy):
        raise ModelError(
            "A policy for the supply chain is a solution, a table or a function of the state."
        )
    state: Any = namedtuple("State", names)  # type: ignore[misc]
    ask = cache(lambda *values: _as_chance(policy(state(*values))))
    return lambda states: np.array(list(map(ask, *states.tolist())))


def _as_chance(choice: object) -> float:
    mix = choice if isinstance(choice, Mapping) else {choice: 1.0}
    for action in mix.keys() - {"wait", "replenish"}:
        raise unknown("action", action, ("wait", "replenish"))
    if abs(sum(checks.non_negative("A probability", each) for each in mix.values()) - 1) > 1e-5:
        raise ModelError(f"The policy's probabilities {dict(mix)} do not sum to 1.")
    return float(mix.get("replenish", 0.0))


def _from_table(policy: pd.DataFrame, names: tuple[str, ...]) -> Callable[[Array], Array]:
    """Outside its box, a table acts as in the nearest state inside."""
    if tuple(policy.index.names) != names or "replenish" not in policy:
        raise ModelError(
            f"The policy needs the index ({', '.join(names)}) and a column 'replenish'."
        )
    places = policy.index.to_frame().to_numpy().T
    largest = places.max(axis=1, keepdims=True)
    table = np.full(largest.ravel() + 1, np.nan)
    table[tuple(places)] = policy["replenish"]

    def look_up(states: Array) -> Array:
        chances = table[tuple(np.minimum(states, largest))]
        for place in np.flatnonzero(~((chances >= 0) & (chances <= 1))):
            raise ModelError(
                f"The policy has no probability for the state {tuple(states[:, place].tolist())}."
            )
        return chances

    return look_up
