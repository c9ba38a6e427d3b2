"""Finite horizons: published values, constraints by period, and memory."""

import tracemalloc

import numpy as np
import pytest
from pytest import approx
from textbook import frozen_lake, seasonal_stock

import lpmdp
from lpmdp import average, total
from lpmdp.mdp.formulas import parse_constraint


@pytest.mark.parametrize("method", ["pyomo", "highs", "policy-iteration", "value-iteration"])
def test_putermans_inventory(method):
    solution = lpmdp.solve(seasonal_stock(), method=method)
    assert solution.values.loc[0].tolist() == approx(np.array([67, 129, 194, 227]) / 16)
    assert solution.actions.unstack().to_numpy().tolist() == [[3, 0, 0, 0], [2, 0, 0, 0], [0] * 4]
    assert solution.values.index.names == ["period", "stock"] and solution.mdp.n_states == 4
    assert solution.value_of(average("short")) == approx(solution.value_of(total("short")) / 3)
    assert lpmdp.cross_check(solution)


def test_terminal_costs_and_a_discount():
    model = lpmdp.MDP.from_pairs([0], ["a"], [1], [[1]], horizon=3, discount=0.5, terminal_costs=16)
    solution = lpmdp.solve(model.with_measure("last", 1, at_end=True).with_measure("one", "1"))
    assert solution.values.tolist() == [3.75, 5.5, 9]
    assert solution.measures.loc["one"].tolist() == approx([1, 1.75])
    assert solution.value_of(total("last")) == 1 / 8
    assert solution.value_of(total("one", period=2)) == 1 / 4
    assert solution.value_of(average("one", period=2)) == 1


@pytest.mark.parametrize("periods", [6, 52])
def test_a_chance_constraint_in_each_period_has_a_price_in_each(periods):
    model = seasonal_stock(periods, discount=0.99)
    solution = lpmdp.solve(model, constraints={"service": average("short", period="each") <= 0.05})
    table = solution.constraints
    assert table.index.tolist() == [f"service[{period}]" for period in range(periods)]
    assert (table["value"] <= 0.05 + 1e-12).all() and lpmdp.cross_check(solution)
    assert (table["valid_from"] <= 0.05).all() and (table["valid_to"] >= 0.05).all()
    for period in (1, periods - 1):
        bounds = [0.05 + 1e-5 * (k == period) for k in range(periods)]
        rows = [average("short", period=k) <= bound for k, bound in enumerate(bounds)]
        slope = (
            lpmdp.solve(model, constraints=rows, method="highs").objective - solution.objective
        ) / 1e-5
        assert slope == approx(table["shadow_price"].iloc[period], rel=1e-6) and slope > 0


def test_the_periods_in_conflict_are_named():
    model, each = seasonal_stock(40), average("short", period="each") <= 0.05
    with pytest.raises(lpmdp.InfeasibleError) as error:
        lpmdp.solve(model, constraints={"each": each, "late": total("short", period=30) >= 0.2})
    assert error.value.conflict == approx({"each[30]": 0.2, "late": 0.05})
    with pytest.raises(lpmdp.InfeasibleError) as error:
        lpmdp.solve(model, constraints={"each": average("short", period="each") >= 0.8})
    assert error.value.conflict == {"each[0]": 0.75}


def test_periods_in_formulas():
    assert (
        str(parse_constraint("average(short, period=each) <= 1"))
        == "average(short, period=each) <= 1"
    )
    one = parse_constraint('total("short", period=2) <= 0.1')
    assert lpmdp.solve(seasonal_stock(), constraints=one).constraints["value"].item() == approx(0.1)


@pytest.mark.parametrize(
    ("model", "measure", "message"),
    [
        (seasonal_stock(), total("short", period=3), "past the last period, 2"),
        (frozen_lake(), total("steps", period=0), "needs a model with horizon"),
        (frozen_lake(), total("steps", period="each"), "needs a model with horizon"),
    ],
)
def test_a_period_that_is_not_there(model, measure, message):
    with pytest.raises(lpmdp.ModelError, match=message):
        lpmdp.solve(model, constraints=measure <= 1)


def test_policies_by_state_and_by_period():
    model = seasonal_stock()
    best = lpmdp.solve(model)
    by_period = [best.actions, best.policy, best.actions.to_dict(), best.actions.tolist()]
    by_period.append(lambda s, period: (s.stock == 0) * [3, 2, 0][period])
    by_period.append(lambda period, s: (s.stock == 0) * [3, 2, 0][period])
    for policy in by_period:
        assert lpmdp.evaluate(model, policy).objective == approx(67 / 16)
    always = [best.actions.loc[1], best.policy.loc[1], {0: 2, 1: 0, 2: 0}, [2, 0, 0, 0]]
    for policy in (*always, lambda s: 2 * (s.stock == 0)):
        assert lpmdp.evaluate(model, policy).actions.tolist() == 3 * [2, 0, 0, 0]


def test_memory_grows_as_states_times_periods():
    rng, states, actions, periods = np.random.default_rng(0), 100, 40, 2_000
    moves = rng.dirichlet(np.ones(states), (states, actions))
    model = lpmdp.from_arrays(
        moves, costs=rng.random((states, actions)), layout="quantecon", horizon=periods
    )
    tracemalloc.start()
    try:
        solution = lpmdp.solve(model)
        assert len(solution.values) == len(solution.actions) == states * periods
        assert "periods" in repr(solution)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # One number for each pair and period would be 320 bytes.
    assert peak < 150 * states * periods
