"""A lower bound on the steps, kept by counting them in the state."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lpmdp.modelling.storm.parts import Explicit
from lpmdp.support import checks
from lpmdp.support.checks import Array


def with_counter(model: Explicit, name: str) -> Explicit:
    """The model on the states (step, state) that can be reached, whose `safe U goal` has no bounds.

    The count stops at the upper bound, or without one at the lower.
    """
    query, count = model.query, len(model.initial)
    top = query.first if query.last is None else query.last
    checks.within_state_limit(top, checks.MAX_STATES)
    matrix = sparse.csr_array(model.transitions, shape=(len(model.costs), count))
    layers = _layers(model, matrix, top)
    step, state = np.repeat(np.arange(len(layers)), list(map(len, layers))), np.concatenate(layers)
    goal = model.goal[state] & (step >= query.first)
    safe = model.safe[state] & (step != query.last)

    choices, widths = _choices_of(model, state), np.diff(model.offsets)[state]
    rows = matrix[choices]
    owner = np.repeat(np.repeat(np.arange(len(state)), widths), np.diff(rows.indptr))
    following = np.minimum(step[owner] + 1, top) * count + rows.indices
    targets = np.searchsorted(step * count + state, following)
    # What follows a state that decides the query may have been left out.
    targets = np.where((safe & ~goal)[owner], targets, owner)
    variables = model.variables or {"state": np.arange(count)}
    return replace(
        model,
        query=replace(query, first=0, last=None),
        offsets=np.append(0, np.cumsum(widths)),
        transitions=(rows.data, targets, rows.indptr),
        actions=model.actions[choices],
        costs=model.costs[choices],
        measures={key: amounts[choices] for key, amounts in model.measures.items()},
        variables={name: step} | {key: values[state] for key, values in variables.items()},
        initial=model.initial[state] & (step == 0),
        safe=safe,
        goal=goal,
    )


def _layers(model: Explicit, matrix: sparse.csr_array, top: int) -> list[Array]:
    """The states in which the process may be, after each number of steps."""
    layers, total = [np.flatnonzero(model.initial)], 0
    while len(layers) <= top and layers[-1].size:
        here, is_late = layers[-1], len(layers) > model.query.first
        going = here[model.safe[here] & ~(model.goal[here] & is_late)]
        layers.append(np.unique(matrix[_choices_of(model, going)].indices))
        total += len(layers[-1])
        checks.within_state_limit(total, checks.MAX_STATES)
    if model.query.last is None and layers[-1].size:
        layers[-1] = np.arange(len(model.initial))
    return layers


def _choices_of(model: Explicit, states: Array) -> Array:
    starts, widths = model.offsets[states], model.offsets[states + 1] - model.offsets[states]
    return np.repeat(starts - (np.cumsum(widths) - widths), widths) + np.arange(widths.sum())
