"""The paper's theorems, tested on one instance.

Every claim is written as a margin that must not be negative, and is computed in interval
arithmetic from the truncation bounds. A state is judged only where its interval is narrow, and a
claim fails only where the whole interval is negative.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpmdp.errors import ModelError
from lpmdp.inventory.boxes.growth import grow
from lpmdp.inventory.boxes.request import Request
from lpmdp.inventory.boxes.trial import Trial
from lpmdp.inventory.dynamics import Box, States, after_tick, count_states
from lpmdp.inventory.parameters import Parameters, clock_rate, event_rates
from lpmdp.modelling.boxes.growth import BoxTooLarge
from lpmdp.support.checks import Array
from lpmdp.support.text import printable

# The range of x that the box is grown for. Every other state that it settles is judged too.
LAST_X = 45
# Relative to J: a state is judged if its bounds are this close.
TRUST = 1e-6
# Relative to J: the error of the bounds themselves.
ROUNDING = 1e-10
# Theorems 5 and 6 hold once the slope is seen this close to its limit, relatively.
NEAR_LIMIT = 0.01
MAX_STATES = 2_000_000
_HELD = 5
_SLOPE_CLAIMS = ("J(x+1,y,n) - J(x,y,n) tends to c/β", "J(x,y+1,n) - J(x,y,n) tends to h/β")
_VARIED = ("production_rate", "waiting_cost", "holding_cost", "setup_cost", "arrival_rate")


@dataclass(frozen=True)
class Interval:
    """Bounds on the grid (x, y, stage, arrival phase, production phase); NaN if unknown."""

    low: Array
    high: Array
    # The error that the bounds themselves may have.
    noise: Array

    def __sub__(self, other: "Interval") -> "Interval":
        return Interval(self.low - other.high, self.high - other.low, self.noise + other.noise)

    def __add__(self, amount: Array | float) -> "Interval":
        return Interval(self.low + amount, self.high + amount, self.noise)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low, self.noise)

    def __getitem__(self, where: Any) -> "Interval":
        return Interval(self.low[where], self.high[where], self.noise[where])


@dataclass(frozen=True)
class Instance:
    """What is known of one infinite model."""

    chain: Parameters
    values: Interval
    # With no order open: 1 where replenishing is known to be right, 0 waiting, NaN unknown.
    replenishes: Array
    # Zero under discounting.
    gain: Interval

    @classmethod
    def of(cls, trial: Trial) -> "Instance":
        dynamics, upper = trial.dynamics, trial.parts.stationary.worth.values
        if trial.lower is None:
            # The bias has no bounds; it is known to the accuracy at which it settled.
            lower, known = upper, trial.trusted
            noise = 10 * trial.request.tolerance * np.maximum(np.abs(upper), abs(upper[0]))
        else:
            lower, noise = trial.lower.values, ROUNDING * upper
            known = upper - lower <= TRUST * upper

        def on_grid(by_state: Array, where: Array) -> Array:
            grid = np.full(dynamics.shape, np.nan)
            grid[dynamics.states] = np.where(where, by_state, np.nan)
            return grid

        actions = np.zeros(len(upper))
        actions[dynamics.deciding] = trial.replenishes
        values = Interval(*(on_grid(each, known) for each in (lower, upper, noise)))
        gain = np.full((1,) * 5, trial.solution.objective if trial.lower is None else 0.0)
        gain[:] = gain if known.any() else np.nan
        replenishes = on_grid(actions, trial.proved_actions)[:, :, :1]
        return cls(
            dynamics.chain,
            values,
            replenishes,
            Interval(gain, gain, 10 * trial.request.tolerance * gain),
        )

    @classmethod
    def grown(cls, chain: Parameters, max_states: int = MAX_STATES) -> "Instance":
        request = Request.of(chain, tolerance=1e-9, last_x=LAST_X, max_states=max_states)
        try:
            return cls.of(grow(request))
        except BoxTooLarge as stop:
            # Judge what the largest box within the limit can.
            assert stop.last is not None
            return cls.of(stop.last)

    def cropped(self, other: "Instance") -> "Instance":
        orders, stock = np.minimum(self.replenishes.shape, other.replenishes.shape)[:2]
        where = np.s_[:orders, :stock]
        return replace(self, values=self.values[where], replenishes=self.replenishes[where])


class Finding(NamedTuple):
    claim: str
    verdict: str
    margin: float
    state: tuple[int, ...] | None
    judged: int


class _Findings(pd.DataFrame):
    """A table that prints even where the console has no Greek letters."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return _Findings

    def __repr__(self) -> str:
        return printable(super().__repr__())


def check(chain: Parameters, step: float, max_states: int) -> pd.DataFrame:
    base = Instance.grown(chain, max_states)
    larger = {name: Instance.grown(_raised(chain, name, step), max_states) for name in _VARIED}
    findings = dict(compare(base, larger))
    for name, axis in (("theorem 5", 0), ("theorem 6", 1)):
        findings[name] = slope_finding(far_instance(base, axis, max_states), axis)
    order = sorted(findings, key=lambda name: ("tlio".index(name[0]), name.split(":")[0]))
    table = _Findings([findings[name] for name in order], pd.Index(order, name="check"))
    return table[["verdict", "margin", "state", "judged", "claim"]]


def compare(base: Instance, larger: dict[str, Instance]) -> Iterator[tuple[str, Finding]]:
    """All but the two limits. `larger` has, for each parameter, the model with more of it."""
    chain = base.chain
    acts = _exact(base.replenishes)
    yield (
        "theorem 1: threshold",
        _judge(chain, "replenish exactly when y ≤ r(x)", acts[:, :-1] - acts[:, 1:]),
    )
    yield "theorem 1: x", _judge(chain, "r(x) does not fall with x", acts[1:] - acts[:-1])
    growth, eagerness = {}, {}
    for name, other in larger.items():
        before, after = base.cropped(other), other.cropped(base)
        growth[name] = after.values - before.values
        eagerness[name] = _exact(after.replenishes) - _exact(before.replenishes)
    # Without discounting, J is the gain, the same in every state.
    cost = growth if chain.discount_rate else {n: larger[n].gain - base.gain for n in larger}
    yield "theorem 2: μ", _judge(chain, "J falls with μ", -cost["production_rate"])
    for symbol, name in (("c", "waiting_cost"), ("h", "holding_cost"), ("K", "setup_cost")):
        yield f"theorem 2: {symbol}", _judge(chain, f"J rises with {symbol}", cost[name])
    yield "theorem 3", _judge(chain, "r(x) does not rise with K", -eagerness["setup_cost"])
    yield "theorem 4", _judge(chain, "r(x) does not rise with h", -eagerness["holding_cost"])
    dearer = larger["setup_cost"]
    yield from _setup_inequalities(base.cropped(dearer), dearer.cropped(base))
    for name, finding in (
        ("open: J in λ", _judge(chain, "J rises with λ", cost["arrival_rate"])),
        ("open: r(x) in c", _judge(chain, "r(x) does not fall with c", eagerness["waiting_cost"])),
    ):
        verdict = {"holds": "evidence", "fails": "counterexample"}.get(finding.verdict, "undecided")
        yield name, finding._replace(verdict=verdict)


def _setup_inequalities(cheap: Instance, dear: Instance) -> Iterator[tuple[str, Finding]]:
    """With D = J_B - J_A for K_A < K_B, the steps in the proof of theorem 3."""
    chain, d = cheap.chain, dear.values - cheap.values
    countdown, quantity = chain.shipment_after, chain.order_quantity
    extra = dear.chain.setup_cost - chain.setup_cost
    margin = _advantage(cheap) - _advantage(dear)
    yield "lemma 1", _judge(chain, "replenishing gains no more at a larger K", margin)
    margin = d[:, :, countdown : countdown + 1] - d[:, :, :1] + extra
    yield "inequality 4", _judge(chain, "D(x,y,0) - D(x,y,N) ≤ K_B - K_A", margin)
    margin = d[:, :, 1:countdown] - d[:, :, 2 : countdown + 1]
    finding = _judge(chain, "D(x,y,n+1) ≤ D(x,y,n) for n ≥ 1", margin, stage=1)
    # With N = 1 it says nothing.
    yield "inequality 5", finding._replace(verdict="holds") if countdown == 1 else finding
    margin = d[:, quantity:, :1] - d[:, :-quantity, 1:2]
    yield "inequality 6", _judge(chain, "D(x,y,1) ≤ D(x,y+Q,0)", margin, stage=1)
    yield "inequality 7", _judge(chain, "D(x+1,y+1,n) ≤ D(x,y,n)", d[:-1, :-1] - d[1:, 1:])


def _advantage(instance: Instance) -> Interval:
    """The cost of waiting for one tick less that of replenishing."""
    chain, values = instance.chain, instance.values
    now = States(*np.indices(values.low[:, :, :1].shape, dtype=np.int32))
    step_rate = chain.discount_rate + clock_rate(chain)
    cost = chain.waiting_cost * now.x + chain.holding_cost * now.y
    sides = []
    for grid, gain, rate in zip(
        (values.low, values.high, values.noise),
        (instance.gain.high, instance.gain.low, -instance.gain.noise),
        (cost, cost, 0),
        strict=True,
    ):
        padded = np.pad(grid, [(0, 1)] + [(0, 0)] * 4, constant_values=np.nan)
        ahead = sum(r * padded[after_tick(chain, c, now)] for c, r in event_rates(chain).items())
        sides.append((rate - gain + ahead) / step_rate)
    countdown = chain.shipment_after
    return Interval(*sides) - (values[:, :, countdown : countdown + 1] + chain.setup_cost)


def slope_finding(instance: Instance, axis: int) -> Finding:
    """Theorem 5 (axis 0) or 6 (axis 1).

    One more unit changes nothing until the level has drained, and after that saves at most
    (c + h) / β. That gives a floor under the slope, which rises to the limit.
    """
    chain, values = instance.chain, instance.values
    claim = _SLOPE_CLAIMS[axis]
    if not chain.discount_rate:
        return Finding(claim, "undecided", math.nan, None, 0)
    beta, production = chain.discount_rate, chain.production_rate
    limit = (chain.waiting_cost, chain.holding_cost)[axis] / beta
    largest = (chain.waiting_cost + chain.holding_cost) / beta
    slope = values[1:] - values[:-1] if axis == 0 else values[:, 1:] - values[:, :-1]
    level: Array = np.indices(slope.low.shape, sparse=True)[axis]
    floor = limit - largest * (production / (production + beta)) ** np.maximum(level - 1, 0)
    for margin in (-slope + limit, slope + -floor):
        finding = _judge(chain, claim, margin)
        if finding.verdict != "holds":
            return finding
    # The limit is taken with the other variable held, here over its first few values.
    near = slope[:, : _HELD + 1] if axis == 0 else slope[: _HELD + 1]
    shortfall = np.moveaxis(limit - near.low, axis, 0)
    complete = np.isfinite(shortfall[..., 0]).reshape(len(shortfall), -1).all(axis=1)
    if not complete.any():
        return Finding(claim, "undecided", math.nan, None, 0)
    far = int(np.flatnonzero(complete)[-1])
    margin = NEAR_LIMIT * (limit or largest) - float(np.nanmax(shortfall[far]))
    other, *rest = np.unravel_index(np.nanargmax(shortfall[far]), shortfall[far].shape)
    state = _label(chain, (far, other, *rest) if axis == 0 else (other, far, *rest))
    return Finding(claim, "holds" if margin >= 0 else "undecided", margin, state, finding.judged)


def far_instance(instance: Instance, axis: int, max_states: int = MAX_STATES) -> Instance:
    """The model in a box lengthened along one axis until the slope is near its limit."""
    chain, sides = instance.chain, [side - 1 for side in instance.replenishes.shape[:2]]
    while chain.discount_rate and (finding := slope_finding(instance, axis)).verdict == "undecided":
        # Either edge can keep far states from being trusted.
        if finding.state is None or finding.state[axis] < sides[axis] / 3:
            sides[1 - axis] = math.ceil(1.5 * sides[1 - axis])
        sides[axis] *= 2
        if count_states(chain, Box(*sides)) > max_states:
            break
        instance = Instance.of(Trial(Request.of(chain), Box(*sides)))
    return instance


def _judge(chain: Parameters, claim: str, margin: Interval, stage: int = 0) -> Finding:
    judged = int(np.isfinite(margin.low).sum())
    if not judged:
        return Finding(claim, "undecided", math.nan, None, 0)
    fails = margin.high + margin.noise < 0
    middle = (margin.low + margin.high) / 2
    middle[(margin.low - margin.noise <= 0) & ~fails] = 0
    worst = np.unravel_index(np.nanargmin(middle), middle.shape)
    state = _label(chain, (*worst[:2], worst[2] + stage, *worst[3:]))
    return Finding(claim, "fails" if fails.any() else "holds", float(middle[worst]), state, judged)


def _label(chain: Parameters, place: tuple[Any, ...]) -> tuple[int, ...]:
    variables = States(*map(np.asarray, place)).named(chain)
    return tuple(int(value) for value in variables.values())


def _exact(values: Array) -> Interval:
    return Interval(values, values, 0 * values)


def _raised(chain: Parameters, name: str, step: float) -> Parameters:
    value = getattr(chain, name)
    # A cost of zero is raised on the scale of the others.
    rate_scale = chain.waiting_cost + chain.holding_cost + chain.setup_cost * chain.arrival_rate
    size = value or (rate_scale / chain.arrival_rate if name == "setup_cost" else rate_scale) or 1.0
    for halvings in range(60):
        # Under the average criterion, a larger λ must stay stable.
        with suppress(ModelError):
            return replace(chain, **{name: value + step * size / 2**halvings})
    return chain
