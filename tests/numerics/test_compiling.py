"""A loop gives the same bits as plain Python, compiled, and shared among threads."""

import os
import signal
import threading

import numpy as np
import pytest
from oracles import random_model
from scipy import sparse

import lpmdp
from lpmdp.numerics import compiling
from lpmdp.numerics.loops import graph


def with_an_end(seed, **criterion):
    rng, mdp = np.random.default_rng(seed), random_model(seed, n_states=12, successors=2).mdp()
    states, actions = mdp.pairs.to_numpy().T
    costs = rng.random(len(states)) * (rng.random(len(states)) < 0.7)
    rows = sparse.hstack([0.9 * mdp.transitions, np.full((len(states), 1), 0.1)])
    costs -= 0.5 * ("horizon" in criterion) * (seed % 2)
    return lpmdp.MDP.from_pairs(states, actions, costs, rows, terminal=[12], **criterion)


@pytest.mark.parametrize("criterion", [{"criterion": "total"}, {"horizon": 7}])
@pytest.mark.parametrize("seed", range(6))
def test_no_answer_depends_on_whether_its_loops_were_compiled(monkeypatch, seed, criterion):
    found = []
    for limit in (np.inf, -1):
        monkeypatch.setattr(compiling, "_INTERPRET_UP_TO", limit)
        best = lpmdp.solve(with_an_end(seed, **criterion), method="policy-iteration")
        found.append((best.values.tolist(), best.actions.tolist(), best.error_bound))
    assert found[0] == found[1]


@pytest.mark.parametrize("criterion", [{"discount": 0.99}, {"criterion": "average"}])
def test_no_answer_depends_on_the_number_of_threads(monkeypatch, criterion):
    rng, found = np.random.default_rng(0), []
    targets, chances = rng.integers(0, 1500, 45_000), rng.dirichlet(np.ones(10), 4500).ravel()
    rows = sparse.csr_array((chances, targets, 10 * np.arange(4501)), (4500, 1500))
    numbers = *np.divmod(np.arange(4500), 3), rng.random(4500), rows
    monkeypatch.setattr(compiling, "_ENTRIES_PER_THREAD", 100)
    for threads in (1, 3):
        monkeypatch.setattr(compiling, "_threads", lambda count=threads: count)
        best = lpmdp.solve(lpmdp.MDP.from_pairs(*numbers, **criterion), method="policy-iteration")
        found.append((best.values.tolist(), best.actions.tolist()))
    assert found[0] == found[1]


@pytest.mark.skipif(os.name == "nt", reason="needs a signal")
def test_ctrl_c_in_a_compiled_loop_is_a_keyboard_interrupt():
    own = np.arange(2_000_000, dtype=np.int32)
    ring = own, own + 1, np.roll(own, 1)
    graph.components(*ring)
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        for _ in range(10_000):
            graph.components(*ring)
