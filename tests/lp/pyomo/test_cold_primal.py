"""HiGHS's own numbers for the Pyomo primal, with no help from dynamic programming."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import BASELINE, QUICK, random_model
from pytest import approx

import lpmdp
from lpmdp.lp import driver
from lpmdp.lp.highs import Highs


def chain(parameters, orders, stock):
    return lpmdp.SupplyChain(**parameters).to_mdp(max_orders=orders, max_stock=stock)


MODELS = {
    "baseline": lambda: chain(BASELINE, 20, 35),
    "patient": lambda: chain(BASELINE | {"discount_rate": 1e-4}, 15, 30),
    "transport": lambda: chain(QUICK | {"transport_rate": 0.5}, 20, 20),
    "random": lambda: random_model(0, n_states=300, discount=0.99).mdp(),
}


def by_pyomos_own_interface(lp):
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    pyo.SolverFactory("highs").solve(lp.model, options=tight)


@pytest.mark.parametrize("solve", [by_pyomos_own_interface, lambda lp: lp.solve(warm_start=False)])
@pytest.mark.parametrize("name", MODELS)
def test_a_cold_solve_gives_the_same_values_actions_and_occupation(name, solve, monkeypatch):
    mdp = MODELS[name]()
    uniform = np.full(mdp.n_states, 1 / mdp.n_states)
    right = lpmdp.solve(mdp, initial=uniform, method="value-iteration")
    monkeypatch.setattr(driver, "propose", pytest.fail)
    lp = lpmdp.formulate(mdp, initial=uniform)
    solve(lp)
    assert [each.value for each in lp.model.J.values()] == approx(right.values.tolist(), rel=1e-7)
    visits = mdp.pairs.assign(z=[lp.model.dual[row] for row in lp.model.bellman.values()])
    visits = visits.pivot(index=mdp.states.names, columns="action", values="z").fillna(0)
    visits = visits.reindex_like(right.occupation)
    assert visits.to_numpy() == approx(right.occupation.to_numpy(), rel=1e-5, abs=1e-8)
    if "replenish" in mdp.actions:
        ordering = visits.query("replenish > wait").reset_index().groupby("x").y.max()
        points = right.thresholds("replenish", along="y")
        assert ordering.to_dict() == points[points >= 0].to_dict()


@pytest.mark.parametrize("spoilt", ["values", "row_duals"])
def test_a_wrong_answer_from_highs_is_not_passed_on(spoilt, monkeypatch):
    def run(highs, *arguments, **options):
        vertex = honest(highs, *arguments, **options)
        return vertex._replace(**{spoilt: getattr(vertex, spoilt) * (1 + 1e-6)})

    honest, lp = Highs.run, lpmdp.formulate(chain(QUICK, 6, 8))
    monkeypatch.setattr(Highs, "run", run)
    values = lp.solve().values
    assert [each.value for each in lp.model.J.values()] == approx(values.tolist(), rel=1e-12)
    assert sum(lp.model.dual.values()) == approx(1 / (1 - lp.mdp.discount), rel=1e-12)
