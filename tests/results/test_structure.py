import dataclasses
import itertools

import numpy as np
import pytest
from oracles import QUICK

import lpmdp
from lpmdp import ModelError
from lpmdp.results.parts import Trust
from lpmdp.results.solution import with_parts

UP, DOWN = {"x": "increasing"}, {"x": "decreasing"}


def preferring(best, variables=None, offered=lambda state: "abc", **options):
    """States that never move. `best` has the actions that cost nothing in each."""
    best = dict(enumerate(best)) if isinstance(best, list) else best
    best = {key if isinstance(key, tuple) else (key,): value for key, value in best.items()}
    return lpmdp.from_events(
        variables=variables or {"x": (0, 20)},
        initial=dict.fromkeys(best, 1 / len(best)),
        actions=lambda state: list(offered(state)),
        events=lambda state: [(1, {})],
        cost=lambda state, action: 1 + (action not in best[state]),
        measures={"c": lambda state, action: action == "c"},
        time="discrete",
        **(options or {"discount": 0.9}),
    )


def solved(*arguments, **options):
    return lpmdp.solve(preferring(*arguments, **options), method="policy-iteration")


def trusting(solution, actions, box_was_given=False):
    nothing = np.zeros(len(actions), dtype=bool)
    trust = Trust(nothing, np.array([]), None, box_was_given, np.array(actions, dtype=bool))
    return with_parts(solution, trust=trust)


def test_report():
    best = solved(list("abbc"))
    assert best.monotone(along=UP) and best.monotone(along=UP).violations.empty
    assert "True: the policy is increasing in x, in all 3 pairs" in repr(best.monotone(along=UP))
    report = best.monotone(along=DOWN)
    assert not report and "in 2 of 3 pairs" in repr(report) and "only a tie" not in repr(report)
    assert report.violations.index.tolist() == [1, 3]
    assert report.violations.loc[3].to_dict() == {
        "variable": "x",
        "neighbour": 2,
        "action": "c",
        "neighbour_action": "b",
        "tie": False,
    }
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.compared = 0


@pytest.mark.parametrize("seed", range(10))
def test_it_agrees_with_comparing_every_two_states(seed):
    random = np.random.default_rng(seed)
    states = [each for each in itertools.product(range(4), repeat=3) if random.random() < 0.25]
    best = {each: "abc"[min(2, (sum(each) + random.integers(3)) // 3)] for each in states}
    solution = solved(best, dict.fromkeys("xyz", (0, 3)))
    for (axis, name), direction in itertools.product(enumerate("xyz"), (UP["x"], DOWN["x"])):
        in_line = [
            (best[low], best[high])
            for low, high in itertools.combinations(states, 2)
            if np.flatnonzero(np.subtract(high, low)).tolist() == [axis]
        ]
        holds = all(a <= b if direction == "increasing" else a >= b for a, b in in_line)
        assert bool(solution.monotone(along={name: direction})) == holds


def test_gaps_forced_moves_and_ends_hide_no_break_and_make_none():
    options = {
        "offered": lambda state: "a" if state.x == 2 else "abc",
        "terminal": lambda state: state.x == 3,
        "discount": 0.9,
    }
    assert solved({0: "b", 2: "a", 3: "a", 9: "c"}, **options).monotone(along=UP)
    broken = solved({0: "c", 2: "a", 3: "a", 9: "b"}, **options).monotone(along=UP)
    assert broken.violations["neighbour"].to_dict() == {9: 0}


@pytest.mark.parametrize("options", [{"discount": 0.9}, {"criterion": "average"}, {"horizon": 2}])
def test_ties(options):
    tied = solved(["b", "ab", "c"], **options).monotone(along=UP)
    assert not tied and tied.violations["tie"].all() and "Every break is only a tie" in repr(tied)
    # Mending this one would only move it.
    assert not solved(["b", "ab", "a"], **options).monotone(along=UP).violations["tie"].any()


def test_an_evaluation_knows_of_no_ties():
    given = lpmdp.evaluate(preferring(["abc", "abc"]), {0: "b", 1: "a"})
    assert given.monotone(along=UP).violations["tie"].tolist() == [False]


def test_a_mixing_state_is_judged_by_all_that_it_mixes():
    mdp = preferring(list("bbb"))
    table = lpmdp.solve(mdp).policy
    table.loc[1] = [0, 0.9, 0.1]
    mixing = lpmdp.evaluate(mdp, table)
    assert mixing.monotone(along=UP).violations["neighbour_action"].to_dict() == {2: "c"}
    assert mixing.monotone(along=DOWN).violations["action"].to_dict() == {1: "c"}


def test_names_are_ordered_as_listed():
    wear = {"wear": ["new", "worn", "broken"], "x": (0, 1)}
    best = solved({("new", 0): "a", ("worn", 0): "b", ("broken", 0): "c"}, wear)
    assert best.monotone(along={"wear": "increasing"})
    assert "no two states" in repr(best.monotone(along=UP))
    both = best.monotone(along=UP | {"wear": "decreasing"})
    assert both.violations["neighbour"].tolist() == [("new", 0), ("worn", 0)]


def test_a_name_that_the_first_states_lack_keeps_its_place():
    best = {(0, "worn"): "b", (1, "new"): "a", (1, "worn"): "b", (1, "broken"): "c"}
    wear = {"x": (0, 1), "wear": ["new", "worn", "broken"]}
    assert solved(best, wear).monotone(along={"wear": "increasing"})


def test_the_period_is_a_variable():
    def events(state, action):
        return [(1, {"x": 1} if action == "invest" else {})]

    mdp = lpmdp.from_events(
        variables={"x": (0, 1)},
        initial=0,
        actions=["wait", "invest"],
        events=events,
        cost=lambda state, action: 2.5 * (action == "invest") - state.x,
        time="discrete",
        horizon=6,
    )
    best = lpmdp.solve(mdp)
    assert best.monotone(along={"period": "decreasing", "x": "decreasing"})
    assert best.monotone(along={"period": "increasing"}).violations.index.tolist() == [(3, 0)]


@pytest.mark.parametrize(
    ("along", "message"),
    [
        ({"z": "increasing"}, "Unknown state variable 'z'"),
        ({"period": "increasing"}, "Unknown state variable 'period'"),
        ({"x": "increase"}, "Did you mean 'increasing'"),
        ("x", "must give a direction"),
        ({}, "must give a direction"),
    ],
)
def test_refusals(along, message):
    with pytest.raises(ModelError, match=message):
        solved(list("ab")).monotone(along=along)


def test_the_supply_chain_is_monotone_in_stock():
    best = lpmdp.SupplyChain(**QUICK).solve()
    report = best.monotone(along={"y": "decreasing"})
    assert report and 0 < report.compared < len(best.actions)
    assert not best.monotone(along={"y": "increasing"})


def test_only_trusted_actions_are_judged():
    best = solved(list("abca"))
    assert trusting(best, [1, 1, 1, 0]).monotone(along=UP)
    assert trusting(best, [0, 0, 0, 0]).monotone(along=UP).compared == 0
    assert not trusting(best, [1, 1, 1, 0], box_was_given=True).monotone(along=UP)


@pytest.mark.parametrize(
    ("actions", "trusted", "listed"),
    [
        ("bbaa", [1, 1, 1, 0], [1]),
        ("bbab", [1, 1, 1, 0], [1]),
        ("bbaa", [1, 1, 0, 1], []),
        ("bbaa", [0, 1, 1, 1], []),
        ("bbbb", [1, 1, 1, 1], [3]),
        ("bbbb", [1, 1, 1, 0], []),
        ("aaaa", [1, 0, 0, 0], [-1]),
        ("aaaa", [0, 1, 1, 1], []),
    ],
)
def test_thresholds_rest_on_trusted_actions(actions, trusted, listed):
    alone = trusting(solved(list(actions)), trusted)
    assert alone.thresholds("b", along="x").tolist() == listed
    best = dict(zip(itertools.product(range(2), range(4)), "baaa" + actions, strict=True))
    second = trusting(solved(best, {"k": (0, 1), "x": (0, 3)}), [1] * 4 + trusted)
    assert second.thresholds("b", along="x").to_dict() == dict(enumerate([0, *listed]))
