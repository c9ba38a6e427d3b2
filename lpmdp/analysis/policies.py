"""`evaluate`: the exact cost and measures of a policy that the user gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.dp.evaluation import PolicyChain
from lpmdp.dp.solutions import value_arrays
from lpmdp.errors import ModelError, unknown
from lpmdp.mdp import labels
from lpmdp.mdp.model import MDP, require_mdp
from lpmdp.results.evaluation import Evaluation
from lpmdp.support import checks
from lpmdp.support.checks import Array


def evaluate(mdp: MDP, policy: Any, *, initial: Any = None) -> Evaluation:
    """The exact values, occupation and measures of any policy.

    Args:
        policy: one of
            - a Series or dict from state to action, or a list of actions in the order of states;
            - a DataFrame of probabilities, states by actions;
            - a function of the state that returns an action, or a dict of probabilities;
            - a Solution.
            States that have a single action may be left out, and a function is not asked there.
        initial: a state, or a distribution over states. Default: the model's own.
    """
    mdp = require_mdp(mdp)._starting_from(initial)
    chances = pair_probabilities(mdp, policy)
    chain = PolicyChain(mdp, chances)
    found = chain.values(mdp._minimised)
    arrays = {"policy": chances, "occupation": chain.occupation(mdp._initial)}
    objective = mdp._sign * float(mdp._initial @ found.objective) + 0.0
    return Evaluation(mdp=mdp, objective=objective, _arrays=arrays | value_arrays(mdp, found))


def pair_probabilities(mdp: MDP, policy: Any) -> Array:
    """Any form of policy as a checked probability for each pair."""
    if isinstance(policy, Evaluation):
        policy = policy.policy
    single = np.diff(mdp._offsets) == 1
    given = (
        _from_frame(mdp, policy) if isinstance(policy, pd.DataFrame) else _from_choices(mdp, policy)
    )
    bad = np.flatnonzero(~(given.chances >= 0))
    if bad.size:
        where = mdp._describe_state(given.states[bad[0]])
        raise ModelError(f"A probability in {where} is {given.chances[bad[0]]}.")
    width = len(mdp.actions)
    keys = mdp._pair_state.astype(np.int64) * width + mdp._pair_action
    wanted = given.states.astype(np.int64) * width + given.actions
    pairs = np.minimum(np.searchsorted(keys, wanted), mdp.n_pairs - 1)
    for entry in np.flatnonzero((keys[pairs] != wanted) & (given.chances > 0)):
        raise ModelError(
            f"The policy takes action {labels.plain(mdp.actions[given.actions[entry]])!r} in "
            f"{mdp._describe_state(given.states[entry])}, where it is not available."
        )
    chances = np.bincount(pairs, given.chances, mdp.n_pairs).astype(float)
    silent = np.bincount(given.states, minlength=mdp.n_states) == 0
    chances[mdp._offsets[:-1][single & silent]] = 1
    sums = mdp._sum_by_state(chances)
    for state in np.flatnonzero(~(np.abs(sums - 1) <= labels.SUM_TOLERANCE)):
        fault = (
            "gives no action"
            if silent[state]
            else f"has probabilities that sum to {sums[state]:.9g}"
        )
        raise ModelError(f"The policy {fault} in {mdp._describe_state(state)}.")
    return chances / sums[mdp._pair_state]


@dataclass(frozen=True)
class _Entries:
    states: Array
    actions: Array
    chances: Array


def _from_frame(mdp: MDP, table: pd.DataFrame) -> _Entries:
    states, actions = _state_positions(mdp, table.index), _action_codes(mdp, table.columns.tolist())
    chances = checks.numbers("The policy", table).ravel()
    return _Entries(np.repeat(states, len(actions)), np.tile(actions, len(states)), chances)


def _from_choices(mdp: MDP, policy: Any) -> _Entries:
    if isinstance(policy, pd.Series):
        states, choices = _state_positions(mdp, policy.index), policy.tolist()
    elif isinstance(policy, Mapping):
        states = np.array([labels.position(mdp.states, label) for label in policy], dtype=int)
        choices = list(policy.values())
    elif callable(policy):
        states = np.flatnonzero(np.diff(mdp._offsets) > 1)
        choices = list(map(policy, labels.state_objects(mdp.states.take(states))))
    elif isinstance(policy, list | tuple | np.ndarray) and len(policy) == mdp.n_states:
        states, choices = np.arange(mdp.n_states), list(policy)
    else:
        raise ModelError(
            "A policy is a Series or dict of actions, a DataFrame of probabilities, a function "
            f"of the state, or a list of {mdp.n_states} actions."
        )
    mixes = [each if isinstance(each, Mapping) else None for each in choices]
    actions = [
        a
        for each, mix in zip(choices, mixes, strict=True)
        for a in ([each] if mix is None else mix)
    ]
    chances = [p for mix in mixes for p in ([1.0] if mix is None else mix.values())]
    repeats = [1 if mix is None else len(mix) for mix in mixes]
    return _Entries(
        np.repeat(states, repeats),
        _action_codes(mdp, actions),
        checks.numbers("The policy", chances),
    )


def _state_positions(mdp: MDP, index: pd.Index) -> Array:
    if index.nlevels > 1 and set(index.names) == set(mdp.states.names):
        index = index.reorder_levels(mdp.states.names)
    same_shape = index.nlevels == mdp.states.nlevels
    found = mdp.states.get_indexer(index) if same_shape else np.full(len(index), -1)
    for place in np.flatnonzero(found < 0):
        found[place] = labels.position(mdp.states, index[place])
    return found


def _action_codes(mdp: MDP, actions: list[Any]) -> Array:
    codes = {action: code for code, action in enumerate(mdp.actions.tolist())}
    try:
        return np.array([codes[action] for action in actions], dtype=np.int64)
    except KeyError as error:
        raise unknown("action", labels.plain(error.args[0]), codes) from None
    except TypeError:
        raise ModelError(
            "Give a randomised policy as a DataFrame, or as dicts by action."
        ) from None
