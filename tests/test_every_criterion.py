"""Each criterion works with everything else."""

import json
import zipfile
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from textbook import frozen_lake, maintenance, seasonal_stock

import lpmdp
from lpmdp import average, total
from lpmdp.io import results
from lpmdp.mdp.chain import Values
from lpmdp.results.evaluation import parts_of
from lpmdp.results.solution import with_parts

CASES = {
    "horizon": (
        seasonal_stock(4, discount=0.9, terminal_cost=lambda s: s.stock),
        total("short"),
        0.2,
    ),
    "horizon with ends": (frozen_lake(horizon=12), total("steps"), 8),
    "total": (frozen_lake(), total("steps"), 20),
    "shortest path": (frozen_lake(criterion="total", must_end=True), total("steps"), 20),
    "discount with ends": (frozen_lake(discount=0.9), total("steps"), 8),
    "durations": (maintenance(), average("failures"), 0.02),
    "discounted durations": (maintenance(discount=0.9), total("failures"), 0.1),
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    model, measure, bound = CASES[request.param]
    return model, measure, bound, lpmdp.solve(model, constraints={"cap": measure <= bound})


def test_the_price_is_the_slope_over_its_range(case):
    model, measure, bound, solution = case
    row = solution.constraints.loc["cap"]
    assert row.shadow_price != 0 and row.valid_from < bound < row.valid_to
    for end in (row.valid_from, row.valid_to):
        moved = lpmdp.solve(
            model, constraints=measure <= bound + 0.999 * (end - bound), method="highs"
        )
        assert moved.objective - solution.objective == approx(
            0.999 * (end - bound) * row.shadow_price
        )


def test_the_frontier_passes_through_it(case):
    model, measure, bound, solution = case
    curve = lpmdp.frontier(model, measure).iloc[::-1]
    assert np.interp(bound, curve["value"], curve["objective"]) == approx(solution.objective)
    for _, corner in curve.iterrows():
        assert lpmdp.evaluate(model, corner["policy"]).objective == approx(corner["objective"])


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_another_solver_gets_the_same_from_the_pyomo_model(case, form):
    model, measure, bound, solution = case
    lp = lpmdp.formulate(model, form=form, constraints={"cap": measure <= 2 * bound})
    lp.model.bound["cap"] = bound
    pyo.SolverFactory("appsi_highs").solve(lp.model)
    assert pyo.value(lp.model.objective) == approx(solution.objective)
    assert lp.read().objective == approx(solution.objective)
    assert lp.solve().shadow_prices["cap"] == approx(solution.shadow_prices["cap"])


def test_a_soft_constraint_and_a_switch(case):
    model, measure, bound, solution = case
    lp, price = lpmdp.formulate(model, form="dual"), solution.shadow_prices["cap"]
    m = lp.model
    m.over, m.on = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)
    m.cap = pyo.Constraint(expr=lp.expression(measure) <= bound + m.over + 1000 * m.on)
    m.objective.expr -= price * (2 * m.over + 1000 * m.on)
    found = lp.solve()
    assert found.objective == approx(solution.objective) and lpmdp.cross_check(found)


def test_a_bound_on_the_values_that_does_not_bind(case):
    lp = lpmdp.formulate(case[0])
    lp.model.cap = pyo.Constraint(expr=next(iter(lp.model.J.values())) <= 1e6)
    assert lp.solve().values.tolist() == approx(lpmdp.solve(case[0]).values.tolist())


def test_simulation(case):
    _, measure, _, solution = case
    run = lpmdp.simulate(
        solution, confidence=0.9999, replications=None if "total" in str(measure) else 40
    )
    assert run.interval[0] < solution.objective < run.interval[1]
    name = measure.terms[0].measure
    row = run.estimates.filter(like=name, axis=0).iloc[0]
    assert row["lower"] < solution.value_of(name) < row["upper"]
    assert lpmdp.plot.path(run).lines
    plt.close("all")


def test_saving_tables_and_plots(case, tmp_path):
    solution, path = case[-1], tmp_path / "saved.zip"
    lpmdp.save(solution, path)
    again = lpmdp.load(path)
    assert json.loads(zipfile.ZipFile(path).read("manifest.json"))["format_version"] == 2
    assert repr(again) == repr(solution) and lpmdp.cross_check(again)
    for name, table in results.tables(solution).items():
        pd.testing.assert_frame_equal(
            results.tables(again)[name], table, check_index_type=False, check_dtype=False
        )
    assert lpmdp.solve(again.mdp).objective == lpmdp.solve(case[0]).objective
    assert all(
        plot(again).collections for plot in (lpmdp.plot.occupation, lpmdp.plot.reduced_costs)
    )
    plt.close("all")


def test_the_cross_check_sees_a_wrong_number(case):
    solution = case[-1]
    parts = parts_of(solution)
    worth = parts.stationary.worth
    wrong = [
        replace(solution, objective=solution.objective * 1.0001),
        with_parts(solution, rows=(parts.rows[0]._replace(shadow_price=0.0),)),
        with_parts(solution, behaviour=replace(parts.stationary, visits=1.0001 * parts.occupation)),
    ]
    for value in (worth.values[0] + 1e-3, np.inf):
        changed = Values(np.append(value, worth.values[1:]), *worth[1:])
        wrong.append(with_parts(solution, behaviour=replace(parts.stationary, worth=changed)))
    assert not any(map(lpmdp.cross_check, wrong))


def test_a_sweep_of_a_function(case):
    model, _, _, solution = case
    table = lpmdp.sweep(
        lambda unused: model, {"unused": [1]}, options={"constraints": [case[1] <= case[2]]}
    )
    assert table["objective"].item() == approx(solution.objective)


def one_step(transitions=((0, 1), (0, 1)), states=(0, 1), **options):
    return lpmdp.MDP.from_pairs(
        states, ["go"] * len(states), [1] * len(states), transitions, **options
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 1}, 'criterion="total".*horizon='),
        ({}, 'criterion="total".*horizon='),
        ({"discount": 0.9, "transitions": [[0, 1], [0, 0]]}, "sum to 0.*terminal="),
        ({"discount": 0.9, "transitions": [[0, 1]], "states": [0]}, "No action.*terminal="),
        ({"criterion": "average", "terminal": [1]}, "no long-run average"),
        ({"criterion": "average", "horizon": 3}, "takes no horizon"),
        ({"criterion": "total", "discount": 0.9}, "takes no discount"),
        ({"criterion": "total", "terminal_costs": [0, 1]}, "never be paid"),
        ({"criterion": "total", "terminal": [2]}, "2 is not a state"),
        ({"criterion": "total", "terminal": [1, 1]}, "each terminal state once"),
        ({"criterion": "total", "terminal": [1], "terminal_costs": [5]}, "a number for each"),
        ({"criterion": "total", "durations": [1, 1]}, "give them as a measure"),
        ({"criterion": "average", "durations": [1, 0]}, "state 1.*must be positive"),
        ({"discount": [0.5, 1]}, r"state 1.*\[0, 1\)"),
        ({"discount": [0.5, 0.5], "horizon": 2}, "no horizon"),
        ({"discount": 0.9, "must_end": True}, "must_end goes with"),
        ({"horizon": 0}, "at least 1"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": 2, "discount": 1.1}, "at most 1"),
        ({"horizon": 2, "terminal_costs": [0, np.inf]}, "must be finite"),
        ({"horizon": 2, "state_labels": pd.Index([0, 1], name="period")}, "rename"),
    ],
)
def test_errors_name_the_fix(options, message):
    with pytest.raises(lpmdp.ModelError, match=message):
        one_step(**options)


@pytest.mark.parametrize("method", ["pyomo", "highs", "policy-iteration", "value-iteration"])
@pytest.mark.parametrize("options", [{"criterion": "total"}, {"horizon": 1}, {"discount": 0.5}])
def test_every_state_may_be_terminal(method, options):
    model = one_step(terminal=[0, 1], terminal_costs=[2, 4], **options)
    solution = lpmdp.solve(model, method=method)
    assert solution.objective == 3 == lpmdp.evaluate(model, solution).objective
    assert lpmdp.cross_check(solution) and lpmdp.simulate(solution, initial=1).objective == 4


def test_forms_of_terminal_states_and_costs():
    options = {"state_labels": [(0, 0), (5, 5)], "criterion": "total"}
    for terminal in ((5, 5), [[5, 5]], np.array([[5, 5]]), [False, True], "state_0 > 1", any):
        model = one_step(terminal=terminal, terminal_costs=lambda s: {(5, 5): 6}[s], **options)
        assert lpmdp.solve(model).values.tolist() == [7, 6]


def test_a_sweep_of_a_horizons_discount():
    table = lpmdp.sweep(one_step(horizon=2), {"discount": [0.5, 1]})
    assert table["objective"].tolist() == [1.5, 2]


def test_a_measure_of_terminal_states_alone_is_pointed_out():
    with pytest.warns(lpmdp.ModelWarning, match="at_end=True"):
        frozen_lake().with_measure("home", "state == 15")
