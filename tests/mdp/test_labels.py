"""Labels that hold tuples keep their names, and work wherever labels go."""

import numpy as np
import pandas as pd
import pytest
from machine import CAP, COSTS, MOVES, OPTIMUM, VALUES, machine
from pytest import approx

import lpmdp
from lpmdp.io.results import as_json, summary, tables, write_tables

STATES, ACTIONS = [0, 1, 2], ["run", "fix"]
LABELS = {
    "mixed": (["good", ("worn", 1), ("worn", 2)], ["run", ("fix", 1)]),
    "nested": ([((0, 0), "a"), ((0, 1), "a"), ((1, 1), "b")], [("run", (0, 0)), ("fix", (1, 0))]),
    "ragged": ([(), (1,), (1, 2)], [(), (2,)]),
    "ragged inside": ([((), 0), ((1,), 0), ((1, 2), 0)], [(1, 2), (3, 4)]),
    "mixed inside": ([("a", 0), (("a", 1), 0), (2, (0,))], ACTIONS),
    "alike when flat": ([(1, (2, 3)), ((1, 2), 3), (1, 2, 3)], [1, (1,)]),
    "alike as text": ([(), "()", ((),)], [(), ((),)]),
    "wrapped": ([1, (1,), ((1,),)], ACTIONS),
    "as long as the states": ([(0, 0, 1), (1,), (1, 0, 0)], ACTIONS),
    "actions only": (STATES, [(), ("fix", (1, 2))]),
}


def by_table(states, actions):
    rows = [
        (states[pair // 2], actions[pair % 2], states[to], MOVES[pair, to], COSTS[pair], pair % 2)
        for pair, to in np.argwhere(MOVES).tolist()
    ]
    columns = ["state", "action", "next_state", "probability", "cost", "fixes"]
    return lpmdp.from_table(pd.DataFrame(rows, columns=columns), discount=0.9)


def by_events(states, actions):
    def pair(state, action):
        return 2 * states.index(state.place) + actions.index(action)

    return lpmdp.from_events(
        variables={"place": states},
        initial=dict.fromkeys(states, 1 / 3),
        actions=actions,
        events=lambda state, action: zip(MOVES[pair(state, action)], states, strict=True),
        cost=lambda state, action: COSTS[pair(state, action)],
        measures={"fixes": lambda state, action: actions.index(action)},
        time="discrete",
        discount=0.9,
    )


@pytest.fixture(params=[lambda s, a: machine(a, s), by_table, by_events])
def build(request):
    return request.param


@pytest.mark.parametrize(("states", "actions"), LABELS.values(), ids=LABELS)
def test_labels_that_hold_tuples(build, states, actions, tmp_path):
    mdp, plain = build(states, actions), lpmdp.solve(machine())
    best = [actions[ACTIONS.index(action)] for action in plain.actions]
    for method in ("pyomo", "highs", "policy-iteration", "value-iteration"):
        solution = lpmdp.solve(mdp, method=method)
        assert repr(solution.values.index.tolist()) == repr(states)
        assert (solution.objective, solution.actions.tolist()) == (OPTIMUM, best)
    capped = lpmdp.solve(machine(), constraints=CAP).objective
    for form in ("primal", "dual"):
        lp = lpmdp.formulate(mdp, form=form, constraints=CAP)
        lp.model = lp.model.clone()
        lp.export(tmp_path / "model.lp")
        mixed = lp.solve()
        assert mixed.objective == approx(capped)
    assert "randomized" in repr(mixed) and "randomized" in mixed._repr_html_()
    assert "policy" in as_json(summary(mixed))
    write_tables(tables(mixed), tmp_path / "tables.xlsx")
    for policy in (solution, solution.actions, best, dict(zip(states, best, strict=True))):
        assert lpmdp.evaluate(mdp, policy).objective == OPTIMUM
    for state, value in zip(states, VALUES, strict=True):
        assert lpmdp.evaluate(mdp, solution, initial=state).objective == approx(value)
    path = lpmdp.simulate(solution, replications=20).path
    assert set(path["action"]) <= set(actions)
    lpmdp.save(mixed, tmp_path / "saved.zip")
    loaded = lpmdp.load(tmp_path / "saved.zip")
    assert repr(loaded.policy.index.tolist()) == repr(states)
    assert lpmdp.evaluate(mdp, loaded).objective == approx(capped)


def test_a_label_is_its_own_pyomo_index():
    states, actions = LABELS["nested"]
    lp = lpmdp.formulate(machine(actions, states))
    lp.solve()
    assert [lp.model.J[state].value for state in states] == approx(VALUES)
    assert lp.model.bellman[states[0], actions[1]].index() == (0, 0, "a", "fix", 1, 0)
    assert list(lpmdp.formulate(machine(states=[(), 1, (1,)])).model.J) == ["()", "1", "(1,)"]
