import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import QUICK, random_model
from pytest import approx

import lpmdp
from lpmdp import InfeasibleError, ModelError, average, total


def menu(costs, **measures):
    """One state, so that a policy is a plain mixture of the actions."""
    count = len(costs)
    return lpmdp.MDP.from_pairs(
        [0] * count, range(count), costs, np.ones((count, 1)), discount=0.5, measures=measures
    )


def test_expressions_add_scale_and_compare():
    constraint = 2 * average("a") - total("b") / 4 + 1 <= 3 - np.float64(2) * average("c")
    assert constraint.name == "2*average(a) - 0.25*total(b) + 2*average(c) <= 2"
    assert (sum([total("a"), total("b")]) == 1).name == "total(a) + total(b) == 1"
    assert (np.float64(1) >= average("a")).name == "average(a) <= 1"


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: average("a") < 1, "strict"),
        (lambda: 0 <= average("a") <= 1, "two constraints"),
        (lambda: average("a") * average("a"), "linear"),
        (lambda: average("a") <= np.nan, "finite"),
        (lambda: average("a"), "not a constraint"),
        (lambda: [average("a") <= 1, average("a") <= 1], "Two constraints are named"),
        (lambda: average("aa") <= 1, "Did you mean 'a'.*Known: cost, a"),
    ],
)
def test_bad_constraints(write, message):
    with pytest.raises(ModelError, match=message):
        lpmdp.solve(menu([1, 2], a=[1, 0]), constraints=write())


def test_total_is_refused_under_the_average_criterion():
    with pytest.raises(ModelError, match=r"use average\(m0\)"):
        lpmdp.solve(
            random_model(0, discount=None, n_measures=1).mdp(), constraints=total("m0") <= 1
        )


def test_closed_form_mixture_price_and_range():
    bounds = {"a": average("a") <= 3, "loose": total("a") <= 100}
    solution = lpmdp.solve(menu([0, 1, 5], a=[4, 2, 0]), constraints=bounds)
    assert solution.objective == approx(1)
    assert solution.randomized.to_numpy() == approx(np.array([[0.5, 0.5, 0]]))
    assert solution.reduced_costs.to_numpy() == approx(np.array([[0, 0, 3]]))
    table = solution.constraints.drop(columns="operator").to_numpy()
    assert table == approx(np.array([[3, 3, 0, -1, 2, 4], [100, 6, 94, 0, 6, np.inf]]))
    assert solution.lagrangian_values[0] == approx(solution.objective + 3)


@pytest.mark.parametrize(
    ("bound", "price", "valid"), [(0, -4, (0, 2)), (2, -1, (2, 4)), (4, 0, (4, np.inf))]
)
@pytest.mark.parametrize("warm_start", [True, False])
def test_at_a_kink_the_price_is_that_of_relaxing(bound, price, valid, warm_start):
    mdp = menu([0, 1, 5], a=[4, 2, 0])
    row = lpmdp.solve(
        mdp, constraints=average("a") <= bound, warm_start=warm_start
    ).constraints.iloc[0]
    assert (row.shadow_price, row.valid_from, row.valid_to) == approx((price, *valid))


@pytest.mark.parametrize("warm_start", [True, False])
def test_infeasible_names_only_the_constraints_in_conflict(warm_start):
    mdp = menu([1, 2], a=[1, 0], b=[0, 1])
    bounds = {"fine": average("a") <= 5, "a": average("a") >= 0.7, "b": average("b") >= 0.6}
    with pytest.raises(
        InfeasibleError, match=r"a: the best it can reach is 0\.4 .* 1 alone"
    ) as caught:
        lpmdp.solve(mdp, constraints=bounds, warm_start=warm_start)
    assert caught.value.conflict == approx({"a": 0.4, "b": 0.3})
    assert "fine" not in str(caught.value)


@pytest.mark.parametrize(("bound", "nearest"), [(-1, 0), (7, 1), (1 + 1e-7, 1)])
def test_infeasible_equality(bound, nearest):
    with pytest.raises(InfeasibleError) as caught:
        lpmdp.solve(menu([1, 2], a=[1, 0]), constraints={"a": average("a") == bound})
    assert caught.value.conflict == approx({"a": nearest}, abs=1e-12)


@pytest.mark.parametrize("scale", [1e-14, 1e12])
def test_the_unit_of_a_measure_does_not_matter(scale):
    solution = lpmdp.solve(
        menu([0, 1, 5], a=scale * np.array([4, 2, 0])), constraints=average("a") <= 3 * scale
    )
    assert (solution.objective, solution.shadow_prices.item() * scale) == approx((1, -1))


def test_optimum_that_no_stationary_policy_attains():
    stay, move = np.eye(2), np.eye(2)[::-1]
    mdp = lpmdp.MDP.from_pairs(
        [0, 1, 0, 1], ["stay", "stay", "move", "move"], [0, 1, 9, 9], np.vstack([stay, move]),
        criterion="average", measures={"left": [1, 0, 1, 0]}, initial=0,
    )  # fmt: skip
    solution = lpmdp.solve(mdp, constraints=average("left") <= 0.25)
    assert (solution.objective, solution.shadow_prices.item()) == approx((0.75, -1))
    assert {tuple(actions): p for p, actions in solution.mixture} == approx(
        {("stay", "move"): 0.25, ("move", "stay"): 0.75}
    )
    with pytest.raises(lpmdp.Error, match=r"solution\.mixture"):
        _ = solution.policy


def test_unvisited_states_get_the_lagrangian_action():
    mdp = lpmdp.SupplyChain(**QUICK).to_mdp(max_orders=40, max_stock=40)
    solution = lpmdp.solve(mdp, constraints=average("orders") <= 1.3, method="highs")
    charged = lpmdp.SupplyChain(**QUICK | {"waiting_cost": 3 - 0.1 * solution.shadow_prices.item()})
    free = lpmdp.solve(charged.to_mdp(max_orders=40, max_stock=40), method="value-iteration")
    pure = solution.actions.drop(solution.randomized.index)
    assert (solution.occupation.sum(axis=1) < 1e-9).mean() > 0.5
    assert pure.equals(free.actions.loc[pure.index])
    assert solution.lagrangian_values.to_numpy() == approx(free.values.to_numpy())


def test_frontier_closed_form():
    mdp = menu([0, 1, 5, 4, 0.5, 0, 3], a=[4, 2, 0, 2, 3, 5, 6])
    table = lpmdp.frontier(mdp, "a")
    assert table[["value", "objective"]].to_numpy().tolist() == [[4, 0], [2, 2], [0, 10]]
    assert table.shadow_price.tolist() == approx([-1, -4, np.nan], nan_ok=True)
    assert [policy[0] for policy in table.policy] == [0, 1, 2]
    assert lpmdp.frontier(mdp, "a", toward="max").value.tolist() == [5, 6]
    assert lpmdp.frontier(mdp, "a", limit=3).value.tolist() == [4, 2]


@given(st.integers(0, 2**32), st.sampled_from([0.9, None]), st.booleans())
def test_frontier_is_the_constrained_optimum_at_every_bound(seed, discount, whole):
    model = random_model(seed, n_states=8, discount=discount, n_measures=1, whole=whole)
    table = lpmdp.frontier(model.mdp(), average("m0"))
    values, objectives = table.value.to_numpy(), table.objective.to_numpy()
    for bound in [*(values + 1e-11), *(values[1:] + values[:-1]) / 2, values[0] + 1]:
        expected = model.constrained_optimum([("m0", "<=", bound)])
        assert np.interp(bound, values[::-1], objectives[::-1]) == approx(expected, abs=1e-6)
    assert model.constrained_optimum([("m0", "<=", values[-1] - 1e-5)]) is None
    assert (np.diff(table.shadow_price.abs()[:-1]) > 0).all()
    last = lpmdp.evaluate(model.mdp(), table.policy.iloc[-1])
    assert (last.value_of("m0"), last.objective) == approx((values[-1], objectives[-1]))
