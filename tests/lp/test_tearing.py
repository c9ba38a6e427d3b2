import pytest
from oracles import QUICK
from pytest import approx

import lpmdp
from lpmdp import SupplyChain, average
from lpmdp.dp.policy_iteration import optimize
from lpmdp.lp import basis, driver
from lpmdp.lp.tearing import Torn
from lpmdp.mdp.chain import Optimum, chain_of
from lpmdp.mdp.model import opened
from lpmdp.mdp.policies import Deterministic


@pytest.mark.parametrize("constraints", [[], [average("stock") <= 1]])
def test_a_basis_on_which_highs_own_factorisation_loses_every_digit(constraints):
    phases = {"transport_phases": 2, "arrival_phases": 2, "production_phases": 2}
    chain = SupplyChain(**QUICK, **phases, transport_rate=1.5, lead_time="independent")
    solution = lpmdp.solve(
        chain.to_mdp(max_orders=50, max_stock=40), constraints=constraints, method="highs"
    )
    assert solution.pivots == 0
    assert lpmdp.cross_check(solution)


@pytest.mark.parametrize("discount_rate", [0.1, 0])
@pytest.mark.parametrize("constraints", [[], [average("stock") <= 3], [average("orders") == 1.9]])
def test_a_torn_basis_gives_the_same_variables_and_duals(monkeypatch, discount_rate, constraints):
    mdp = SupplyChain(**QUICK | {"discount_rate": discount_rate}).to_mdp(
        max_orders=15, max_stock=15
    )
    whole, torn = (lpmdp.formulate(mdp, form="dual", constraints=constraints) for _ in range(2))
    expected = whole.solve()
    monkeypatch.setattr(driver, "_FACTORISE_UP_TO", -1)
    runs = []
    monkeypatch.setattr(Torn, "restored", lambda *a, real=Torn.restored: runs.append(1) or real(*a))
    assert torn.solve().shadow_prices.tolist() == approx(expected.shadow_prices.tolist())
    assert runs == [1]
    assert torn.model.z.extract_values() == approx(whole.model.z.extract_values(), abs=1e-9)


def test_a_torn_basis_does_not_prove_a_wrong_proposal(monkeypatch):
    mdp = SupplyChain(**QUICK).to_mdp(max_orders=15, max_stock=15)
    wrong = SupplyChain(**QUICK | {"holding_cost": 0.2}).to_mdp(max_orders=15, max_stock=15)
    (arrays, hints), (other, _) = opened(mdp), opened(wrong)
    chain = chain_of(Deterministic(arrays, optimize(other, other.costs, hints).pairs), hints)
    monkeypatch.setattr(
        basis, "with_ties_to_first", lambda *_: Optimum(chain, chain.values(mdp.costs), mdp.costs)
    )
    monkeypatch.setattr(driver, "_FACTORISE_UP_TO", -1)
    solution = lpmdp.solve(mdp, method="highs")
    assert solution.pivots > 0
    assert lpmdp.cross_check(solution)
