"""Many events for many states add up to the matrix that a plain loop gives."""

import numpy as np
import pytest

import lpmdp
from lpmdp import ModelError
from lpmdp.modelling.functions import many_at_once, moves
from lpmdp.support import memory

STATES, EVENTS = 150, 90


@pytest.fixture(params=["plain", "compiled", "compiled in pieces"], autouse=True)
def _every_path(request, monkeypatch):
    if request.param != "plain":
        monkeypatch.setattr(moves, "_COMPILE_ABOVE", 0)
    if request.param == "compiled in pieces":
        monkeypatch.setattr(moves, "_ENTRIES_AT_ONCE", 2_000)
        monkeypatch.setattr(many_at_once, "CHUNK", 64)
        monkeypatch.setattr(memory, "_BLOCK_BYTES", 2**14)


def chain(events, **changes):
    arguments = {"variables": {"x": (0, STATES - 1)}, "initial": 0, "actions": [0, 1]} | changes
    return lpmdp.Model(events=events, time="discrete", discount=0.9, vectorized=True, **arguments)


def tables(kind, rng):
    """By action, event and state: where it leads, and its chance."""
    _, event, state = np.indices(shape := (2, EVENTS, STATES))
    targets = {
        "falling": np.clip(state + 20 - event, 0, STATES - 1),
        "wrapping": (state + 7 * event) % STATES,
        "random": rng.integers(0, STATES, shape),
        "partly reached": 3 * rng.integers(0, STATES // 3, shape),
    }[kind]
    chances = rng.random(shape) * (rng.random(shape) < 0.7)
    return targets, chances / chances.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("kind", ["falling", "wrapping", "random", "partly reached"])
@pytest.mark.filterwarnings("ignore:The variables span")
@pytest.mark.parametrize("spare", [0, 2**40])
def test_long_rows(kind, is_shared, spare):
    targets, chances = tables(kind, np.random.default_rng(1))
    if is_shared:
        chances = np.broadcast_to(chances[..., :1], chances.shape)

    def events(s, action):
        for target, chance in zip(targets[action], chances[action], strict=True):
            yield chance[0] if is_shared else chance[s.x], {"x": target[s.x]}

    variables = {"x": (0, STATES - 1), "unused": (-spare, 0)}
    mdp = chain(events, variables=variables, initial=(0, 0)).to_mdp()
    expected = np.zeros((STATES, 2, STATES))
    for action, event, state in np.ndindex(targets.shape):
        expected[state, action, targets[action, event, state]] += chances[action, event, state]
    is_reached = np.arange(STATES) == 0
    for _ in range(STATES):
        is_reached |= expected[is_reached].any(axis=(0, 1))
    assert mdp.states.tolist() == [(x, 0) for x in np.flatnonzero(is_reached)]
    expected = expected[is_reached][..., is_reached].reshape(mdp.transitions.shape)
    assert mdp.transitions.nnz == np.count_nonzero(expected)
    np.testing.assert_allclose(mdp.transitions.toarray(), expected, rtol=1e-13)


def test_a_function_may_write_each_event_in_the_same_arrays():
    def events(s):
        chance, target = np.empty(len(s.x)), np.empty(len(s.x), int)
        for k in range(12):
            chance[:], target[:] = (k + 1) / 78, k
            yield chance, target

    rows = chain(events).to_mdp().transitions.toarray()
    np.testing.assert_allclose(rows, np.tile(np.arange(1, 13) / 78, (24, 1)), rtol=1e-14)


@pytest.mark.parametrize(
    "value", [np.int64(-4), np.int64(2**32), np.int64(2**63 - 1), np.uint64(2**64 - 1), 4, 2**32]
)
@pytest.mark.parametrize("is_array", [False, True])
def test_no_number_wraps_round_into_the_bounds(value, is_array):
    def events(s):
        yield 1.0, np.full(len(s.x), value) if is_array else value

    with pytest.raises(ModelError, match="outside the stated values"):
        chain(events, variables={"x": (-3, 3)}).to_mdp()


def test_a_field_passed_to_a_narrower_variable_is_checked():
    def events(s):
        yield 1.0, (np.minimum(s.x + 1, 5), s.x)

    with pytest.raises(ModelError, match=r"y=4\), outside the stated values of y"):
        chain(events, variables={"x": (0, 5), "y": (0, 3)}, initial=(0, 0)).to_mdp()
