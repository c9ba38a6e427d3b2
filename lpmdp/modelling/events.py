"""`from_events`: an MDP from Python functions of a named state."""

import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp import labels
from lpmdp.mdp.arrays import Sense
from lpmdp.mdp.model import MDP
from lpmdp.modelling.space import Space
from lpmdp.modelling.timing import Timing, assemble
from lpmdp.support import checks, progress

Amount = Callable[..., float]


def from_events(
    *,
    variables: Mapping[str, Any],
    initial: object,
    actions: Callable[[Any], Iterable[Hashable]] | Iterable[Hashable],
    events: Callable[..., Iterable[tuple[Any, ...]]],
    time: Literal["discrete", "continuous"],
    cost: Amount | None = None,
    lump_cost: Amount | None = None,
    measures: Mapping[str, Amount] | None = None,
    lump_measures: Mapping[str, Amount] | None = None,
    discount: float | None = None,
    discount_rate: float | None = None,
    criterion: str = "discounted",
    horizon: int | None = None,
    terminal: Callable[[Any], bool] | None = None,
    terminal_cost: Callable[[Any], float] | None = None,
    must_end: bool = False,
    duration: Amount | None = None,
    sense: Sense = "min",
    boundary: str | Mapping[str, str | float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    max_states: int = checks.MAX_STATES,
) -> MDP:
    """An MDP on the states that can be reached from `initial`.

    A state is a named tuple. Each function takes `(state, action)`, or `(state)` alone.

    Args:
        variables: for each, inclusive bounds `(low, high)` or a list of its values.
        initial: a state, or a dict from states (as tuples) to probabilities.
        actions: a list, or a function of the state. Ties go to the earliest.
        events: yields `(weight, next_state)` or `(weight, next_state, cost_of_the_event)`. The
            weight is a probability in discrete time and a rate in continuous time. A next state
            is a tuple, or a dict of the variables that change.
        time: "discrete", with `discount`, or "continuous", with `discount_rate`.
        cost, measures: per step, or per unit time.
        lump_cost, lump_measures: once per decision. In continuous time a decision is taken
            after every event, and holds until the next.
        criterion, horizon, must_end: as in `MDP.from_pairs`.
        terminal: whether the process stops in a state. No other function is asked there.
        terminal_cost: paid on entering a terminal state, or in the state at the horizon.
        duration: in discrete time, how long a decision takes. Amounts stay per decision, and
            `discount` is per unit time, or give `discount_rate`.
        sense: "max" makes the costs rewards.
        boundary: what a move outside the bounds does; for all variables, or a dict by variable.
            By default it is an error. "clip" lands on the edge. "extrapolate" also pays for ever
            what the part cut off adds to `cost` and `measures`. A number is the slope of J.
        parameters: recorded with the model, and saved with its solutions.
        max_states: the size past which the model is refused.
    """
    continuous = checks.choice("time", time, ("discrete", "continuous")) == "continuous"
    timing = Timing.of(
        continuous, discount, discount_rate, criterion, horizon, must_end, duration is not None
    )
    space = Space(variables, boundary)
    if "extrapolate" in space.rules.values() and (not timing.decay or horizon or duration):
        raise ModelError(
            "The slope of J is known only under discounting, with no horizon and no durations: "
            'use boundary="clip".'
        )
    for name, function in {
        "terminal": terminal,
        "terminal_cost": terminal_cost,
        "duration": duration,
    }.items():
        if not (function is None or callable(function)):
            raise ModelError(f"{name} must be a function of the state, not {function!r}.")
    flows: dict[Any, Amount | None] = dict([(None, cost), *(measures or {}).items()])
    lumps: dict[Any, Amount | None] = dict([(None, lump_cost), *(lump_measures or {}).items()])
    explorer = _Explorer(space, timing, actions, events, flows, lumps, duration)
    starts = _starts(space, initial)
    explorer.explore(list(starts), terminal, checks.whole("max_states", max_states))

    found = explorer.states
    order = sorted(range(len(found)), key=lambda k: space.sort_key(found[k]))
    rank = np.argsort(order)
    rows, weights = np.array(explorer.rows, dtype=np.int64), np.array(explorer.weights)
    moves = sparse.coo_array(
        (weights, (rows, rank[np.array(explorer.targets, dtype=np.int64)])),
        shape=(len(explorer.actions), len(found)),
    )
    as_flow = timing.flow_of_lumps(np.bincount(rows, weights, moves.shape[0]))
    amounts = {
        name: np.array(explorer.flow_values.get(name, 0.0))
        + as_flow * np.array(explorer.lump_values.get(name, 0.0))
        for name in flows | lumps
    }
    probabilities = np.zeros(len(found))
    probabilities[rank[: len(starts)]] = list(starts.values())
    single = len(space.names) == 1
    pair_state = rank[np.array(explorer.pair_state, dtype=np.int64)]
    is_terminal = np.bincount(pair_state, minlength=len(found)) == 0
    paid = None
    if terminal_cost is not None:
        is_asked = is_terminal | bool(horizon) | (terminal is None)
        paid = [asked and terminal_cost(found[k]) for k, asked in zip(order, is_asked, strict=True)]
    return assemble(
        timing,
        labels.label_index(
            (found[k][0] if single else tuple(found[k]) for k in order), space.names
        ),
        pair_state,
        explorer.actions,
        moves,
        amounts.pop(None),
        {str(name): values for name, values in amounts.items()},
        sense=sense,
        initial=probabilities,
        terminal=is_terminal,
        terminal_costs=paid,
        durations=np.array(explorer.durations) if duration else None,
        edge=np.array(explorer.edge, dtype=float) if space.rules else None,
        parameters=parameters,
    )


def _starts(space: Space, initial: Any) -> dict[Any, float]:
    is_distribution = isinstance(initial, Mapping) and set(space.names).isdisjoint(initial)
    starts = {}
    for given, weight in initial.items() if is_distribution else [(initial, 1.0)]:
        state = space.state(given)
        if space.outside(state):
            raise ModelError(
                f"The initial {space.describe(state)} is outside the stated variables."
            )
        starts[state] = checks.non_negative("An initial probability", weight)
    if not starts:
        raise ModelError("initial must give a state.")
    return starts


class _Explorer:
    """Breadth-first search that records every pair. The cost is the amount named None."""

    def __init__(
        self,
        space: Space,
        timing: Timing,
        actions: Any,
        events: Callable[..., Any],
        flows: Mapping[str | None, Amount | None],
        lumps: Mapping[str | None, Amount | None],
        duration: Amount | None,
    ) -> None:
        self.space, self.timing = space, timing
        self.duration, self.durations = duration and labels.with_action(duration), array("d")
        fixed = [] if callable(actions) else _action_list(actions, "the model")
        self.offered = actions if callable(actions) else lambda _: fixed
        self.events = labels.with_action(events)
        self.flows, self.lumps = (
            {name: labels.with_action(each) for name, each in group.items() if each is not None}
            for group in (flows, lumps)
        )
        self.flow_values = {name: array("d") for name in {None, *self.flows}}
        self.lump_values = {name: array("d") for name in self.lumps}
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self.actions: list[Hashable] = []
        self.pair_state, self.rows, self.targets = array("q"), array("q"), array("q")
        self.weights, self.edge = array("d"), array("b")

    def explore(
        self, starts: list[Any], terminal: Callable[[Any], bool] | None, max_states: int
    ) -> None:
        self.max_states = max_states
        for state in starts:
            self._number(state)
        for number, state in enumerate(self.states):
            if number % 20_000 == 0:
                progress.report(f"enumerating states, {number:,}")
            if terminal and terminal(state):
                continue
            for action in _action_list(self.offered(state), state, self.space):
                try:
                    self._add_pair(number, state, action)
                except _Fault as fault:
                    raise ModelError(
                        f"In {self.space.describe(state)}, action {action!r}: {fault}"
                    ) from None
                except Exception as error:
                    error.add_note(
                        f"while lpmdp asked about {self.space.describe(state)}, action {action!r}"
                    )
                    raise

    def _number(self, state: Any) -> int:
        if state not in self.numbers:
            if len(self.states) == self.max_states:
                checks.within_state_limit(self.max_states + 1, self.max_states)
            self.numbers[state] = len(self.states)
            self.states.append(state)
        return self.numbers[state]

    def _add_pair(self, number: int, state: Any, action: Hashable) -> None:
        pair = len(self.actions)
        self.actions.append(action)
        self.pair_state.append(number)
        self.edge.append(False)
        if self.duration:
            self.durations.append(_finite(self.duration(state, action), "duration"))
        for name, values in self.flow_values.items():
            values.append(
                _finite(self.flows[name](state, action), name) if name in self.flows else 0
            )
        for name, values in self.lump_values.items():
            values.append(_finite(self.lumps[name](state, action), name))
        listed = self.events(state, action)
        if listed is None:
            raise _Fault("events returned None. Return or yield (weight, next_state) pairs.")
        for event in listed:
            if not isinstance(event, tuple | list) or len(event) not in (2, 3):
                raise _Fault(
                    f"{event!r} is not (weight, next_state) or (weight, next_state, cost)."
                )
            weight = _finite(event[0], "event's weight")
            if weight < 0:
                raise _Fault(f"an event's probability or rate is negative ({weight:g}).")
            if weight == 0:
                continue
            if len(event) == 3:
                self.flow_values[None][-1] += weight * _finite(event[2], "event's cost")
            ahead = self.space.state(event[1], state)
            target = self.numbers.get(ahead)
            self.targets.append(
                self._number(self._inside(ahead, weight)) if target is None else target
            )
            self.rows.append(pair)
            self.weights.append(weight)

    def _inside(self, beyond: Any, weight: float) -> Any:
        """Where a move lands, after charging the current pair for what is cut off."""
        space, outside = self.space, self.space.outside(beyond)
        if not outside:
            return beyond
        for place in outside:
            if not space.has_rule(beyond, place):
                raise _Fault(
                    f"an event leads to {space.describe(beyond)}, outside the stated values of "
                    f"{space.names[place]}. Correct it, widen them, or give a boundary rule."
                )
        self.edge[-1] = True
        landed = space.clipped(beyond, outside)
        # In discrete time the next state's value comes one step later.
        weight *= self.timing.criterion.factor ** (
            max(self.durations[-1], 0) if self.duration else 1
        )
        for place in outside:
            if isinstance(slope := space.rules[place], float):
                self.flow_values[None][-1] += weight * slope * (beyond[place] - landed[place])
        others = [place for place in outside if space.rules[place] != "extrapolate"]
        if self.timing.decay and len(others) < len(outside):
            beyond, action = (
                space.clipped(beyond, others),
                _action_list(self.offered(landed), landed, space)[0],
            )
            for name, flow in self.flows.items():
                extra = _finite(flow(beyond, action), name) - _finite(flow(landed, action), name)
                self.flow_values[name][-1] += weight * extra / self.timing.decay
        return landed


class _Fault(Exception):
    """A fault in what a user's function returned, still to be told where."""


def _finite(value: Any, name: str | None) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise _Fault(f"the {name or 'cost'} is {value!r}, not a finite number.")


def _action_list(offered: object, where: object, space: Space | None = None) -> list[Hashable]:
    actions = [] if isinstance(offered, str) or not isinstance(offered, Iterable) else list(offered)
    if not actions:
        place = space.describe(where) if space else where
        raise ModelError(
            f"No action is offered in {place}: expected a list of them, not {offered!r}. "
            "If the process ends there, say so with terminal=."
        )
    return actions
