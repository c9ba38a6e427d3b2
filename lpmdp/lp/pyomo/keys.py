"""State and action labels as Pyomo indices.

Pyomo flattens nested tuples, so a key is the flattened label, and `model.J[label]` finds it. Where
that would leave a key empty, or make two alike, the key is the label's `repr`.
"""

from collections import Counter
from collections.abc import Callable
from itertools import chain
from typing import Any

from lpmdp.mdp.arrays import Arrays
from lpmdp.support.checks import plain

Key = tuple[Any, ...]


def state_and_pair_keys(mdp: Arrays) -> tuple[list[Key], list[Key]]:
    """Those of the states, and of the pairs that are decisions."""
    levels = [mdp.states.get_level_values(k) for k in range(mdp.states.nlevels)]
    states = list(zip(*(level.tolist() for level in levels), strict=True))
    if any(level.dtype.kind == "O" for level in levels):
        states = _distinct(list(map(_flat, states)), lambda k: _text(mdp.states[k]))
    actions = list(map(_flat, mdp.actions.tolist()))
    owners, codes = mdp.pair_state[mdp.is_decision], mdp.pair_action[mdp.is_decision]
    where = zip(owners.tolist(), codes.tolist(), strict=True)
    pairs = [states[state] + actions[action] for state, action in where]
    if len(set(map(len, states))) > 1 or len(set(actions)) < len(actions):
        pairs = _distinct(pairs, lambda k: states[owners[k]] + _text(mdp.actions[codes[k]]))
    return states, pairs


def _flat(label: Any) -> Key:
    if not isinstance(label, tuple):
        return (label,)
    return tuple(chain.from_iterable(map(_flat, label)))


def _text(label: Any) -> Key:
    return (repr(plain(label)),)


def _distinct(keys: list[Key], spelled_out: Callable[[int], Key]) -> list[Key]:
    counts = Counter(keys)
    for place in [k for k, key in enumerate(keys) if not key or counts[key] > 1]:
        key = spelled_out(place)
        # Another label may be that very text.
        while key in counts:
            key = (*key[:-1], key[-1] + "'")
        keys[place], counts[key] = key, 1
    return keys
