"""Decisions that take time."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from textbook import maintenance

import lpmdp
from lpmdp import average, total


@pytest.mark.parametrize("method", ["pyomo", "highs", "policy-iteration", "value-iteration"])
def test_tijms_maintenance(method):
    solution = lpmdp.solve(maintenance(), method=method)
    assert solution.objective == approx(95 / 219, rel=1e-14)
    assert solution.actions.tolist() == 3 * ["operate"] + 2 * ["repair"]
    assert lpmdp.cross_check(solution)


def test_a_mixing_state_draws_once_for_each_decision():
    model = lpmdp.MDP.from_pairs(
        [0, 0], ["slow", "fast"], [3, 2], [[1], [1]], criterion="average", durations=[3, 1]
    ).with_measure("slow", "action == 'slow'")
    solution = lpmdp.solve(model, constraints=[average("slow") <= 0.25])
    assert solution.policy.loc[0].tolist() == approx([0.5, 0.5])
    assert solution.objective == approx(5 / 4) == lpmdp.evaluate(model, solution).objective


def test_a_discount_is_per_unit_time():
    by_time = lpmdp.solve(maintenance(discount=0.9))
    plain = maintenance()
    arrays = plain.pairs["state"] - 1, plain.pairs["action"], plain.costs, plain.transitions
    model = lpmdp.MDP.from_pairs(*arrays, discount=[0.9] * 7 + [0.81], measures=plain.measures)
    by_pair = lpmdp.solve(model)
    assert by_time.values.tolist() == approx(by_pair.values.tolist())
    assert by_time.value_of("cost") == approx(0.1 * by_time.objective)
    assert by_pair.value_of("failures") == by_pair.value_of(total("failures"))
    with pytest.raises(lpmdp.ModelError, match="use total"):
        by_pair.value_of(average("failures"))


@pytest.mark.parametrize("option", [{"discount": np.exp(-0.1)}, {"discount_rate": 0.1}])
def test_each_row_of_a_table_is_discounted_by_its_own_duration(option):
    rows = [("a", "go", "a", 0.5, 1, 1), ("a", "go", "b", 0.5, 1, 9), ("b", "go", "a", 1, 4, 2)]
    names = ["state", "action", "next_state", "probability", "cost", "Duration (h)"]
    values = lpmdp.solve(lpmdp.from_table(pd.DataFrame(rows, columns=names), **option)).values
    moves = np.array([[0.5 * np.exp(-0.1), 0.5 * np.exp(-0.9)], [np.exp(-0.2), 0]])
    assert values.tolist() == approx(np.linalg.solve(np.eye(2) - moves, [1, 4]), rel=1e-13)


def test_from_events_and_arrays_take_durations():
    by_events = lpmdp.from_events(
        variables={"up": [True, False]},
        initial=(True,),
        actions=["go"],
        events=lambda s: [(1, (not s.up,))],
        cost=lambda s: 10 if s.up else 50,
        duration=lambda s: 9 if s.up else 1,
        time="discrete",
        criterion="average",
    )
    options = {"layout": "mdptoolbox", "criterion": "average"}
    by_arrays = lpmdp.from_arrays([[[0, 1], [1, 0]]], costs=[10, 50], durations=[9, 1], **options)
    assert [lpmdp.solve(each).objective for each in (by_events, by_arrays)] == approx([6, 6])
