"""Functions that read `state.period`. The period then becomes a variable of the state."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.criteria.horizon import TimeVarying
from lpmdp.mdp.pairs import compact
from lpmdp.mdp.periods import PERIOD
from lpmdp.modelling.functions.grid import taken
from lpmdp.modelling.functions.rules import Rules, event_parts


class ReadsPeriod(BaseException):
    """Not an Exception, so that no handler in a user's function or in the search takes it."""


def watching_for_period(rules: Rules) -> Rules:
    def period(_: object) -> None:
        raise ReadsPeriod

    space = copy.copy(rules.space)
    space.State = type("State", (space.State,), {"__slots__": (), PERIOD: property(period)})
    return replace(rules, space=space, starts={space.State(*s): p for s, p in rules.starts.items()})


def with_period(rules: Rules, horizon: int, *, is_vectorized: bool) -> Rules:
    """The states of the period after the last are terminal."""
    inner, space = rules.space, rules.space.with_first(PERIOD, (0, horizon))
    shown = type("State", (inner.State,), {})

    def seen(function: Any) -> Any:
        def ask(state: Any, *action: Any) -> Any:
            view = shown(*state[1:])
            view.period = np.asarray(state[0]).flat[0] if is_vectorized else state[0]
            return function(view, *action)

        return function and ask

    def moved(state: Any, given: Any, period: Any) -> Any:
        return (period, *inner.state(given, inner.State(*state[1:])))

    def decide(state: Any, action: Any) -> Any:
        changes = seen(rules.decide)(state, action)
        return None if changes is None else moved(state, changes, state[0])

    def events(state: Any, action: Any) -> Any:
        if (listed := seen(rules.events)(state, action)) is None:
            return None
        checked = (event_parts(event, number) for number, event in enumerate(listed, 1))
        later = state[0] + 1
        # The next state of an event that cannot happen is never read.
        return (
            (w, moved(state, to, later) if np.any(w) else to, *cost) for w, to, *cost in checked
        )

    def terminal(state: Any) -> Any:
        is_over = np.asarray(state[0]).flat[0] == horizon
        return is_over or (bool(rules.terminal) and seen(rules.terminal)(state))

    def terminal_cost(states: Any) -> Any:
        """Terminal states of several periods may come together."""
        if not is_vectorized:
            return seen(rules.terminal_cost)(states)
        costs = np.zeros(len(states[0]))
        for period in np.unique(states[0]):
            costs[states[0] == period] = seen(rules.terminal_cost)(
                taken(states, states[0] == period)
            )
        return costs

    criterion = TimeVarying(rules.timing.criterion.factor, horizon)
    return replace(
        rules,
        space=space,
        timing=replace(rules.timing, criterion=criterion),
        starts={space.State(0, *state): weight for state, weight in rules.starts.items()},
        actions=seen(rules.actions) if callable(rules.actions) else rules.actions,
        allowed=seen(rules.allowed),
        decide=rules.decide and decide,
        events=events,
        flows={name: seen(each) for name, each in rules.flows.items()},
        lumps={name: seen(each) for name, each in rules.lumps.items()},
        terminal=terminal,
        terminal_cost=rules.terminal_cost and terminal_cost,
    )


def without_last_period(mdp: Arrays, horizon: int) -> Arrays:
    """The period before it ends the process, and pays the terminal costs."""
    n_states = int(np.searchsorted(mdp.states.get_level_values(PERIOD), horizon))
    n_pairs = mdp.offsets[n_states]
    rows = mdp.transitions[:n_pairs]
    last = rows[:, n_states:]
    states: Any = mdp.states[:n_states]
    return replace(
        mdp,
        states=states.remove_unused_levels(),
        offsets=mdp.offsets[: n_states + 1],
        pair_action=mdp.pair_action[:n_pairs],
        costs=mdp.costs[:n_pairs] + mdp.criterion.factor * (last @ mdp.costs[n_pairs:]),
        transitions=compact(rows[:, :n_states]),
        ending=np.where(np.diff(last.indptr) > 0, 1.0, ~mdp.is_decision[:n_pairs]),
        initial=mdp.initial[:n_states],
        measures={name: amounts[:n_pairs] for name, amounts in mdp.measures.items()},
        edge=None if mdp.edge is None else mdp.edge[:n_pairs],
    )
