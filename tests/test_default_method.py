"""Which method "auto" takes, and that its solution holds the same whichever that is."""

import numpy as np
import pytest
from pytest import approx

import lpmdp
from lpmdp import average, solving


def dense(n_states, n_actions, **criterion):
    rng = np.random.default_rng(0)
    return lpmdp.from_arrays(
        rng.dirichlet(np.ones(n_states), (n_states, n_actions)),
        layout="quantecon",
        rewards=rng.random((n_states, n_actions)),
        measures={"use": rng.random((n_states, n_actions))},
        **criterion,
    )


def test_it_counts_nonzeros_and_not_states():
    assert lpmdp.solve(dense(60, 3, discount=0.9)).method == "pyomo"
    assert lpmdp.solve(dense(60, 3, horizon=30)).method == "policy-iteration"
    wide = dense(60, 60, discount=0.9)
    assert lpmdp.solve(wide).method == "policy-iteration"
    assert lpmdp.solve(wide, constraints=[average("use") <= 0.4]).method == "highs"
    assert lpmdp.solve(wide, warm_start=False).method == "highs"


@pytest.mark.parametrize(
    "criterion",
    [
        {"discount": 0.9},
        {"criterion": "average"},
        {"criterion": "total", "terminal": [0]},
        {"horizon": 3},
    ],
)
def test_dynamic_programming_gives_all_that_the_lp_does(criterion, monkeypatch):
    mdp = dense(12, 3, **criterion)
    by_lp = lpmdp.solve(mdp)
    monkeypatch.setattr(solving, "PYOMO_NONZEROS", 0)
    quick = lpmdp.solve(mdp)
    assert (by_lp.method, quick.method) == ("pyomo", "policy-iteration")
    assert quick.objective == approx(by_lp.objective) and quick.actions.equals(by_lp.actions)
    tables = "values lagrangian_values policy occupation reduced_costs measures shadow_prices"
    for name in tables.split():
        ours, theirs = (getattr(each, name).to_numpy() for each in (quick, by_lp))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12, err_msg=name)
    assert max(quick.error_bound, quick.duality_gap, quick.bellman_residual) < 1e-9
