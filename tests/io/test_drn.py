"""Storm, and `from_storm`, find lpmdp's values in the files that `write_drn` writes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lpmdp
from lpmdp import MDP, ModelError, ModelWarning, write_drn

STATES = 4
RANDOM = np.random.default_rng(5)
# In sixteenths, so that they sum to exactly 1 in Storm's exact mode. Each may lead to the last.
MOVES = (RANDOM.multinomial(12, [1 / STATES] * STATES, 2 * STATES) + 1) / 16
COSTS = RANDOM.uniform(1, 9, 2 * STATES)
BY_PAIR = RANDOM.uniform(0.2, 0.9, 2 * STATES)
ENDS = {"terminal": [3], "terminal_costs": {3: 2.5}}
GOAL = {"terminal": [2, 3], "terminal_costs": {3: 1}, "costs": 0 * COSTS}


def dense(costs=COSTS, **options):
    return MDP.from_pairs(np.arange(2 * STATES) // 2, ["a", "b"] * STATES, costs, MOVES, **options)


def with_cycle(circling, leaving, **options):
    """State 0 may stay, or go on to state 1, which ends."""
    moves = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    pairs = [0, 0, 1], ["stay", "go", "go"], [circling, leaving, 1]
    return MDP.from_pairs(*pairs, moves, criterion="total", terminal=[2], **options)


def values(mdp):
    solution = lpmdp.solve(mdp, method="policy-iteration")
    found = solution.gain if mdp.criterion == "average" else solution.values
    return np.broadcast_to(found, mdp.n_states) if np.isscalar(found) else np.asarray(found)


def check(mdp, path, form, exact=False):
    stormpy = pytest.importorskip("stormpy", reason="needs the extra 'storm'")
    query = write_drn(mdp, path)
    assert f"[{form}" in query and query in path.read_text().splitlines()[0]
    model = stormpy.build_model_from_drn[stormpy.Rational if exact else float](path)
    result = stormpy.model_checking(model, stormpy.parse_property(query))
    count = mdp.n_states
    expected = values(mdp)[:count]
    found = [float(each) for each in result.get_finite_value_vector()]
    assert found[:count] == approx(expected, rel=1e-4)
    if form != "C]":
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            again = lpmdp.from_storm(model, query)
        assert values(again)[:count] == approx(expected, rel=1e-11)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(
    ("options", "form"),
    [
        ({"discount": 0.9}, "Cdiscount=0.9]"),
        ({"discount": 0.9, "costs": COSTS - 5}, "Cdiscount"),
        ({"discount": 0.9, **ENDS}, "Cdiscount"),
        ({"discount": 0}, "C<=1"),
        ({"discount": BY_PAIR}, "Cdiscount"),
        ({"discount": 0.8, "durations": 3 * BY_PAIR, **ENDS}, "Cdiscount"),
        ({"criterion": "average"}, "LRA"),
        ({"criterion": "average", "costs": COSTS - 2}, "LRA"),
        ({"criterion": "average", "durations": BY_PAIR}, "LRA"),
        ({"horizon": 5}, "C<=5"),
        ({"horizon": 5, "terminal": [3], "costs": COSTS - 5}, "C<=5"),
        ({"horizon": 5, "costs": 0 * COSTS}, "F false"),
        ({"horizon": 3, **GOAL}, 'F<=3 "goal"'),
        ({"horizon": 3, **ENDS}, 'F "end"'),
        ({"horizon": 1, "terminal_costs": [1, 2, 3, 4]}, 'F "end"'),
        ({"horizon": 3, "terminal_costs": [1, -20, 3, -40]}, "C<=3"),
        ({"horizon": 3, "discount": 0.5, **ENDS}, "Cdiscount=0.5"),
        ({"criterion": "total", **ENDS}, 'F "end"'),
        ({"criterion": "total", "must_end": True, **ENDS}, 'F "end"'),
        ({"criterion": "total", **GOAL}, 'F "goal"'),
    ],
)
def test_each_criterion(tmp_path, options, form, sense):
    check(dense(sense=sense, **options), tmp_path / "m.drn", form)


@pytest.mark.parametrize(
    ("mdp", "form"),
    [
        (with_cycle(0, 2), 'F "end"'),
        (with_cycle(1, 2), 'F "end"'),
        (with_cycle(0, 2, must_end=True), 'F "end"'),
        (with_cycle(0, 2, sense="max"), "C]"),
    ],
)
def test_totals_with_a_cycle(tmp_path, mdp, form):
    check(mdp, tmp_path / "m.drn", form)


def test_continuous_time(tmp_path):
    rows = {"state": [0, 1], "action": "a", "next_state": [1, 0], "rate": [2, 6], "cost": [1, 5]}
    table = lpmdp.from_table(pd.DataFrame(rows), criterion="average")
    check(table, tmp_path / "m.drn", "LRA")
    check(lpmdp.from_table(pd.DataFrame(rows), discount_rate=0.5), tmp_path / "m.drn", "Cdiscount")


def test_a_negative_total_needs_storm_s_exact_mode(tmp_path):
    with pytest.warns(ModelWarning, match="exact mode"):
        check(dense(-COSTS, criterion="total", **ENDS), tmp_path / "m.drn", "F", exact=True)


@pytest.mark.parametrize(
    "mdp",
    [
        with_cycle(-1, -2, sense="max"),
        with_cycle(0, 2, sense="max", must_end=True),
        dense(-COSTS, criterion="average"),
    ],
)
def test_what_storm_cannot_check_is_refused(tmp_path, mdp):
    with pytest.raises(ModelError, match="Storm cannot find"):
        write_drn(mdp, tmp_path / "m.drn")
    assert not list(tmp_path.iterdir())


def test_the_text(tmp_path):
    mdp = MDP.from_pairs(
        [0, 0],
        ["a b", "a\nb]"],
        [0.1, 1e-300],
        [[1 / 3, 2 / 3], [0, 1]],
        discount=0.5,
        terminal=[1],
        measures={"cost": [1, 2], "überall, x": [3, 4]},
        initial=0,
    )
    assert write_drn(mdp, tmp_path / "m.drn") == 'R{"cost_2"}min=? [Cdiscount=0.5]'
    assert (tmp_path / "m.drn").read_text().partition("@reward_models\n")[2].splitlines() == [
        "cost_2 cost berall_x",
        *["@nr_states", "3", "@nr_choices", "4", "@model"],
        "state 0 init",
        "\taction a_b [0.1,1.0,3.0]",
        "\t\t0 : 0.3333333333333333",
        "\t\t1 : 0.6666666666666666",
        "\taction a_b_1 [1e-300,2.0,4.0]",
        "\t\t1 : 1.0",
        "state 1",
        "\taction __NOLABEL__ [0.0,0.0,0.0]",
        "\t\t2 : 1.0",
        "state 2 end",
        "\taction __NOLABEL__ [0,0,0]",
        "\t\t2 : 1",
    ]


def test_a_file_reads_back_digit_for_digit(tmp_path):
    pytest.importorskip("stormpy", reason="needs the extra 'storm'")
    mdp = dense(discount=1 / 3, measures={"wear": BY_PAIR}, initial=2)
    again = lpmdp.from_storm(tmp_path / "m.drn", write_drn(mdp, tmp_path / "m.drn"))
    assert again.discount == 1 / 3 and again.pairs.equals(mdp.pairs)
    assert np.array_equal(again.costs, COSTS) and np.array_equal(again.measures["wear"], BY_PAIR)
    assert again.initial.equals(mdp.initial) and not (again.transitions != mdp.transitions).nnz
