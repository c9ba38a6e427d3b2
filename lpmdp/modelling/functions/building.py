"""From a model's rules to its arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lpmdp.mdp.arrays import Arrays, Sense
from lpmdp.mdp.pairs import pair_column
from lpmdp.modelling.functions import by_period
from lpmdp.modelling.functions.many_at_once import explore_many_at_once
from lpmdp.modelling.functions.one_by_one import explore_one_by_one
from lpmdp.modelling.functions.rules import Explored, Overshoot, Rules, require_inside
from lpmdp.modelling.functions.space import Space
from lpmdp.modelling.timing import assemble, row_totals
from lpmdp.support.checks import Array


class Built(NamedTuple):
    """A model in one box. The overshoots' pairs are those of `mdp`."""

    mdp: Arrays
    space: Space
    overshoots: list[Overshoot]


def build(
    rules: Rules,
    *,
    is_vectorized: bool,
    sense: Sense,
    parameters: Mapping[str, Any] | None,
    keys: Array | None = None,
) -> Built:
    """`keys` are those of all the states in the grid, where they need no search."""
    require_inside(rules.space, rules.starts)
    rules.space.warn_if_vast(rules.max_states)

    def built(rules: Rules, by_level: bool = False) -> Built:
        if is_vectorized:
            return _assembled(
                rules, explore_many_at_once(rules, by_level=by_level, keys=keys), sense, parameters
            )
        return _assembled(rules, explore_one_by_one(rules), sense, parameters)

    if not (horizon := rules.timing.criterion.horizon):
        return built(rules)
    try:
        return built(
            rules if "period" in rules.space.names else by_period.watching_for_period(rules)
        )
    except by_period.ReadsPeriod:
        timed = built(by_period.with_period(rules, horizon, is_vectorized=is_vectorized), True)
    return Built(by_period.without_last_period(timed.mdp, horizon), rules.space, timed.overshoots)


def _assembled(
    rules: Rules, found: Explored, sense: Sense, parameters: Mapping[str, Any] | None
) -> Built:
    timing, space, count = rules.timing, rules.space, len(found.pair_state)
    has_rates = timing.continuous and found.lumps
    as_flow = timing.flow_of_lumps(row_totals(found.moves)) if has_rates else 1.0
    amounts: dict[str | None, Any] = {
        name: found.flows.get(name, 0.0)
        + (as_flow * found.lumps[name] if name in found.lumps else 0.0)
        for name in found.flows | found.lumps
    }
    has_edge = space.rules or space.bounds != space.own_bounds
    mdp, order = assemble(
        timing,
        found.states,
        found.pair_state,
        found.actions,
        found.moves,
        amounts.pop(None),
        {str(name): values for name, values in amounts.items()},
        sense=sense,
        initial=found.initial,
        terminal=np.bincount(found.pair_state, minlength=len(found.states)) == 0,
        terminal_costs=found.terminal_costs,
        durations=found.durations,
        edge=found.edge if has_edge else None,
        parameters=parameters,
    )
    places = np.empty(count + mdp.n_states, np.int64)
    places[order] = np.arange(len(order))
    overshoots = [each._replace(pairs=places[each.pairs]) for each in found.overshoots]
    return Built(_with_extras(mdp, overshoots, rules), space, overshoots)


def _with_extras(mdp: Arrays, overshoots: list[Overshoot], rules: Rules) -> Arrays:
    """What a move past the edge adds to a flow is paid for ever, from the next state on."""
    timing = rules.timing
    amounts: dict[Any, Array] = dict([(None, mdp.costs), *mdp.measures.items()])
    charged = [each for each in overshoots if each.extra]
    for name in rules.flows if charged else ():
        paid = np.zeros(mdp.n_pairs)
        for pairs, weights, *_, extra in charged:
            paid[pairs] += (
                timing.criterion.factor * weights / mdp.step_rate / timing.decay * extra[name]
            )
        amounts[name] = amounts[name] + pair_column(
            name or "cost", paid, mdp.n_pairs, mdp.describe_pair
        )
    costs = amounts.pop(None)
    return replace(mdp, costs=costs, measures={str(name): each for name, each in amounts.items()})
