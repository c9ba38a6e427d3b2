"""A large box starts from a smaller one, and that changes no answer."""

import pickle

import numpy as np
import pytest
from oracles import BASELINE
from pytest import approx

import lpmdp
from lpmdp.inventory.boxes import starts
from lpmdp.mdp.arrays import Hints
from lpmdp.mdp.model import handle, opened
from lpmdp.numerics.compiling import compiling_early
from lpmdp.results.evaluation import parts_of


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(starts, "_BUILT_ABOVE", 0)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"arrival_rate": 1.3},
        {"holding_cost": 0},
        {"waiting_cost": 3000},
        {"order_quantity": 1},
        {"transport_rate": 0.5, "transport_phases": 2},
        {"arrival_phases": 2, "production_phases": 2, "lead_time": "independent"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::lpmdp.ModelWarning")
def test_the_start_leads_to_the_values_of_value_iteration(changes):
    chain = lpmdp.SupplyChain(**BASELINE | {"order_quantity": 6, "discount_rate": 0.05} | changes)
    with compiling_early():
        mdp = chain.to_mdp(max_orders=30, max_stock=45)
        assert callable(opened(mdp)[1].start)
        started = lpmdp.solve(mdp, method="policy-iteration")
    cold = lpmdp.solve(handle(opened(mdp)[0], Hints()), method="policy-iteration")
    iterated = lpmdp.solve(mdp, method="value-iteration")
    assert started.values.to_numpy() == approx(iterated.values.to_numpy(), rel=1e-7)
    assert started.actions.equals(cold.actions)


@pytest.fixture(scope="module")
def large():
    return lpmdp.SupplyChain(**BASELINE).to_mdp(max_orders=120, max_stock=120)


def test_the_start_is_near_the_optimum_also_after_pickling(large):
    mdp, hints = opened(pickle.loads(pickle.dumps(large)))
    optimal = parts_of(lpmdp.solve(large, method="policy-iteration")).stationary.policy.chances
    wrong = np.count_nonzero(optimal[hints.start(mdp)] == 0)
    assert wrong < 0.1 * np.count_nonzero(optimal[mdp.pair_action == 1])


def test_a_constrained_optimum_is_the_same_and_can_be_saved(large, tmp_path):
    options = {"constraints": [lpmdp.average("orders") <= 1.77], "method": "highs"}
    lpmdp.save(lpmdp.solve(large, **options), tmp_path / "large.zip")
    started = lpmdp.load(tmp_path / "large.zip")
    cold = lpmdp.solve(handle(opened(large)[0], Hints()), **options)
    assert started.objective == approx(cold.objective, rel=1e-10)
    prices = (each.constraints["shadow_price"].item() for each in (started, cold))
    assert next(prices) == approx(next(prices), rel=1e-7)
