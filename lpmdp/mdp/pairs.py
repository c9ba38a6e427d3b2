"""Checking and sorting the state-action pairs that every builder ends with."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.mdp import labels, terminals
from lpmdp.numerics.graph import row_blocks
from lpmdp.numerics.precision import EPSILON
from lpmdp.support import checks
from lpmdp.support.checks import Array, plain

# The `pair_action` of a pair that is no decision: that of a terminal state, and the one that
# stands for staying in a cycle for ever. Both end the process.
END, STAY = -1, -2
TO_END = 'name it in terminal=, with criterion="total", a horizon or a discount'


def describe_pair(states: pd.Index, actions: pd.Index, state: int, action: int) -> str:
    where = labels.describe_state(states.names, states[state])
    if action < 0:
        return f"{where}, {'at the end' if action == END else 'staying for ever'}"
    return f"{where}, action {plain(actions[action])!r}"


def pair_column(
    name: str,
    values: ArrayLike,
    count: int,
    describe: Callable[[int], str],
    used: Array | bool = True,
) -> Array:
    """One number for each pair, which is finite where the pair is `used`."""
    column = checks.numbers(f"The {name}", values)
    if column.shape != (count,):
        raise ModelError(f"The {name} has shape {column.shape}, but there are {count} pairs.")
    if (
        not (is_finite := np.isfinite(column)).all()
        and (bad := np.flatnonzero(used & ~is_finite)).size
    ):
        raise ModelError(
            f"The {name} of {describe(bad[0])} is {column[bad[0]]}. It must be finite; "
            "to forbid an action, leave its pair out."
        )
    return column


@dataclass(frozen=True)
class CodedActions:
    """Each pair's action, as its place in a list."""

    codes: Array
    listed: list[Hashable]


@dataclass(frozen=True)
class Owned:
    """Transitions that nothing else holds, and that have no negative entry: they need no copy."""

    matrix: sparse.csr_array


@dataclass(frozen=True)
class SortedPairs:
    states: pd.Index
    actions: pd.Index
    offsets: Array
    pair_action: Array
    transitions: sparse.csr_array
    terminal: Array
    ending: Array | None
    # The caller's number of each pair; that of a terminal state comes after them all.
    order: Array
    # Marks those of the caller's pairs that are not in a terminal state.
    used: Array
    is_sorted: bool
    describe: Callable[[int], str]

    def column(self, name: str, values: ArrayLike, at_end: Array | None = None) -> Array:
        """Values given in the caller's order of pairs, checked and sorted. `at_end` is by state."""
        given = pair_column(name, values, len(self.used), self.describe, self.used)
        if self.is_sorted and not self.terminal.any():
            return given
        last = np.zeros(self.terminal.sum()) if at_end is None else at_end[self.terminal]
        return np.append(given, last)[self.order]


def sorted_pairs(
    states: ArrayLike,
    actions: Iterable[Hashable] | CodedActions,
    transitions: Any,
    state_labels: Iterable[Hashable] | None,
    terminal: object = None,
    ending: Array | None = None,
) -> SortedPairs:
    """A terminal state gets one pair in place of its own. `ending` completes each row to 1."""
    entries: Any = transitions.matrix if isinstance(transitions, Owned) else _entries(transitions)
    n_pairs, n_states = entries.shape
    index = _state_index(state_labels, n_states)
    pair_state = _state_numbers(states, n_pairs, n_states)
    pair_action, action_index = _action_codes(actions, n_pairs)
    is_terminal = terminals.marked(index, terminal)
    used, ends = ~is_terminal[pair_state], np.flatnonzero(is_terminal)

    def describe(pair: int) -> str:
        return describe_pair(index, action_index, pair_state[pair], pair_action[pair])

    if ends.size:
        entries = entries.tocoo()
        pair_state = np.append(pair_state, ends)
        pair_action = np.append(pair_action, np.full(len(ends), END))
        ending = np.append(np.where(used, 0.0 if ending is None else ending, 1), np.ones(len(ends)))
        kept = used[entries.row]
        moves = entries.data[kept], (entries.row[kept], entries.col[kept])
        entries = sparse.coo_array(moves, shape=(len(pair_state), n_states))
    keys = pair_state * (len(action_index) + 1) + pair_action
    is_sorted = not ends.size and bool((np.diff(keys) > 0).all())
    order = np.arange(len(keys))
    if not is_sorted:
        order = np.argsort(keys, kind="stable")
        order = order[np.append(used, is_terminal[ends])[order]]
        for first in np.flatnonzero(np.diff(keys[order]) == 0):
            raise ModelError(
                f"Duplicate pair: {describe(order[first])} is given at positions {order[first]} "
                f"and {order[first + 1]}. Keep one."
            )
    counts = np.bincount(pair_state if is_sorted else pair_state[order], minlength=n_states)
    if not counts.all():
        idle = int(np.argmin(counts))
        sources = entries.tocoo().row[entries.tocoo().col == idle]
        reached = f" It is a next state of {describe(sources[0])}." if sources.size else ""
        raise ModelError(
            f"No action is defined in {labels.describe_state(index.names, index[idle])}.{reached} "
            f"Give it one. If the process ends there, {TO_END}."
        )
    if entries.format == "csr":
        matrix = _stochastic_in_place(entries, describe)
    else:
        matrix, ending = _stochastic(entries, ending, describe)
    return SortedPairs(
        states=index,
        actions=action_index,
        offsets=np.concatenate([[0], np.cumsum(counts)]),
        pair_action=(pair_action if is_sorted else pair_action[order]).astype(np.int32),
        transitions=compact(matrix if is_sorted else matrix[order]),
        terminal=is_terminal,
        ending=None if ending is None else ending[order],
        order=order,
        used=used,
        is_sorted=is_sorted,
        describe=describe,
    )


def require_few_entries(count: int) -> None:
    if count >= 2**31:
        raise ModelError(f"The model has {count:,} transitions; the limit is 2**31 - 1.")


def compact(matrix: sparse.csr_array) -> sparse.csr_array:
    """Canonical form with 32-bit indices, which halves their share of memory traffic."""
    require_few_entries(matrix.nnz)
    matrix.sum_duplicates()
    if not matrix.data.min(initial=1) > 0:
        matrix.eliminate_zeros()
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def _entries(transitions: Any) -> sparse.coo_array:
    if not sparse.issparse(transitions):
        transitions = checks.numbers("transitions", transitions)
    if transitions.ndim != 2 or not transitions.shape[1]:
        raise ModelError(
            "transitions needs a row for each pair and a column for each state, "
            f"but has shape {transitions.shape}."
        )
    return sparse.coo_array(transitions)


def _stochastic(
    entries: sparse.coo_array, ending: Array | None, describe: Callable[[int], str]
) -> tuple[sparse.csr_array, Array | None]:
    # Checked before repeated entries add up, so that a negative one cannot hide.
    data = entries.data.astype(float)
    bad = np.flatnonzero(~(np.isfinite(data) & (data >= 0)))
    if bad.size:
        raise ModelError(
            f"A transition probability of {describe(entries.row[bad[0]])} is {data[bad[0]]}. "
            "It must be finite and not negative."
        )
    count = entries.shape[0]
    sums = np.bincount(entries.row, data, count) + (0.0 if ending is None else ending)
    _require_whole(sums, np.bincount(entries.row, minlength=count), describe)
    data /= sums[entries.row]
    matrix = sparse.csr_array((data, (entries.row, entries.col)), shape=entries.shape)
    return matrix, None if ending is None else ending / sums


def _stochastic_in_place(
    matrix: sparse.csr_array, describe: Callable[[int], str]
) -> sparse.csr_array:
    sums, lengths = matrix @ np.ones(matrix.shape[1]), np.diff(matrix.indptr)
    _require_whole(sums, lengths, describe)
    # Dividing by a sum that is 1 but for rounding would only add more.
    sums[np.abs(sums - 1) <= 4 * EPSILON] = 1
    for rows, block in row_blocks(matrix) if (sums != 1).any() else ():
        matrix.data[matrix.indptr[rows.start] :][: block.nnz] /= np.repeat(
            sums[rows], lengths[rows]
        )
    return matrix


def _require_whole(sums: Array, lengths: Array, describe: Callable[[int], str]) -> None:
    if np.abs(sums - 1).max(initial=0) <= labels.SUM_TOLERANCE:
        return
    # Each entry printed to six decimals may be off by 5e-7.
    allowed = np.clip(5e-7 * lengths, labels.SUM_TOLERANCE, 1e-4)
    for pair in np.flatnonzero(np.abs(sums - 1) > allowed).tolist():
        hint = "" if sums[pair] else f" If the process ends in that state, {TO_END}."
        raise ModelError(
            f"The transition probabilities of {describe(pair)} sum to {sums[pair]:.9g}, "
            f"not 1 (tolerance {allowed[pair]:g}).{hint}"
        )


def _state_index(state_labels: Iterable[Hashable] | None, count: int) -> pd.Index:
    if state_labels is None:
        return pd.RangeIndex(count, name=labels.PLAIN_STATE)
    index = state_labels if isinstance(state_labels, pd.Index) else _listed(state_labels)
    if len(index) != count or not index.is_unique:
        raise ModelError(f"state_labels must hold {count} distinct labels, one for each state.")
    defaults = [f"state_{k}" for k in range(index.nlevels)] if index.nlevels > 1 else ["state"]
    names = [str(name or default) for name, default in zip(index.names, defaults, strict=True)]
    if "action" in names or len(set(names)) < len(names):
        raise ModelError(f"State variables need distinct names other than 'action', not {names}.")
    if index.nlevels == 1:
        return index.get_level_values(0).rename(names[0])
    return index.set_names(names)


def _listed(state_labels: Iterable[Hashable]) -> pd.Index:
    """Tuples of one length are the values of state variables. Any other label is kept whole."""
    given: list[Any] = list(state_labels)
    lengths = {len(label) if isinstance(label, tuple) else 0 for label in given}
    return pd.Index(given, tupleize_cols=len(lengths) == 1 and 0 not in lengths)


def _state_numbers(states: ArrayLike, n_pairs: int, n_states: int) -> Array:
    is_whole = isinstance(states, np.ndarray) and states.dtype.kind == "i"
    name = "states (numbers from 0; name them with state_labels)"
    numbers = np.asarray(states) if is_whole else checks.numbers(name, states)
    if numbers.shape != (n_pairs,):
        raise ModelError(f"states has shape {numbers.shape}, but transitions has {n_pairs} rows.")
    if is_whole and numbers.min(initial=0) >= 0 and numbers.max(initial=0) < n_states:
        return numbers.astype(np.int64)
    bad = np.flatnonzero(~((numbers >= 0) & (numbers < n_states) & (numbers == numbers.round())))
    if bad.size:
        raise ModelError(
            f"Pair {bad[0]} is in state {numbers[bad[0]]:g}, but transitions has {n_states} "
            f"columns, so the states are 0..{n_states - 1}."
        )
    return numbers.astype(np.int64)


def _action_codes(
    actions: Iterable[Hashable] | CodedActions, n_pairs: int
) -> tuple[Array, pd.Index]:
    """Numbers are sorted. Other labels keep the order in which they first appear."""
    if isinstance(actions, CodedActions):
        used = np.flatnonzero(np.bincount(actions.codes, minlength=1))
        recoded = np.zeros(len(actions.listed), dtype=np.int64)
        recoded[used], index = _action_codes([actions.listed[code] for code in used], len(used))
        return recoded[actions.codes], index
    try:
        if not isinstance(actions, pd.Index):
            vector = isinstance(actions, np.ndarray) and actions.ndim == 1
            given: Any = actions if vector else list(actions)
            actions = pd.Index(given, tupleize_cols=False)
        codes, distinct = actions.factorize(sort=pd.api.types.is_numeric_dtype(actions.dtype))
    except TypeError:
        raise ModelError("actions must list a number, a text or a tuple for each pair.") from None
    if len(codes) != n_pairs:
        raise ModelError(f"actions has {len(codes)} entries, but transitions has {n_pairs} rows.")
    if codes.min(initial=0) < 0:
        raise ModelError(f"The action of pair {np.argmin(codes)} is missing (None or NaN).")
    return codes, labels.label_index(distinct.tolist(), ["action"])
