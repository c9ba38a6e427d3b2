"""Binaries on states that are too rare for HiGHS to see."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import lpmdp
from lpmdp import total

SIZE = 26


def queue_with_one_speed_a_state():
    pairs = [(0, "idle", 0, np.eye(SIZE)[1], 0)]
    for jobs in range(1, SIZE):
        for speed, time, fee in ("slow", 1.1, 0), ("mid", 0.7, 2), ("fast", 0.4, 6):
            chances = stats.poisson.pmf(np.arange(8), 0.8 * time)
            after = np.minimum(jobs - 1 + np.arange(8), SIZE - 1)
            row = np.bincount(after, chances / chances.sum(), SIZE)
            pairs.append((jobs, speed, jobs * time + 0.4 * time**2 + fee, row, fee * time))
    *arrays, wear = map(list, zip(*pairs, strict=True))
    mdp = lpmdp.MDP.from_pairs(*arrays, measures={"wear": wear}, discount=0.95, initial=0)
    lp = lpmdp.formulate(mdp, form="dual", constraints=total("wear") <= 3.8245673503281727)
    model = lp.model
    model.on, model.rows = pyo.Var(model.pairs, domain=pyo.Binary), pyo.ConstraintList()
    for pair in model.pairs:
        model.rows.add(model.z[pair] <= 200 * model.on[pair])
    for jobs in range(SIZE):
        model.rows.add(sum(model.on[pair] for pair in model.pairs if pair[0] == jobs) <= 1)
    return lp


@pytest.mark.filterwarnings("ignore:The search stopped")
def test_switches_that_are_left_off_in_rare_states_are_turned_on(monkeypatch):
    monkeypatch.setattr("lpmdp.lp.integers._WORK", 1e5)
    lp = queue_with_one_speed_a_state()
    solution = lp.solve()
    assert solution.objective == approx(40.8976674373) and solution.error_bound < 1e-5
    assert lpmdp.evaluate(lp.mdp, solution).objective == approx(solution.objective)
    for pair in lp.model.pairs:
        if pair[0] > 20:
            lp.model.on[pair].set_value(0)
    assert lp.read().objective == approx(solution.objective)


def test_infeasible_is_said_only_where_it_is_proved(monkeypatch):
    monkeypatch.setattr("lpmdp.lp.integers._WORK", 1e4)
    mdp = lpmdp.MDP.from_pairs([0], ["stay"], [1], [[1]], discount=0.5)
    lp = lpmdp.formulate(mdp, form="dual")
    lp.model.n = pyo.Var([0, 1], domain=pyo.NonNegativeIntegers)
    lp.model.odd = pyo.Constraint(expr=2 * lp.model.n[0] - 2 * lp.model.n[1] == 1)
    with pytest.raises(lpmdp.SolverError, match="not proved"):
        lp.solve()
    lp.model.n.setub(1)
    with pytest.raises(lpmdp.InfeasibleError):
        lp.solve()
