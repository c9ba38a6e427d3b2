"""MDPs with published answers. They are other people's work, so they live outside the project."""

import json
from pathlib import Path

import pytest
from oracles import METHODS
from pytest import approx
from scipy import sparse

import lpmdp

FOLDER = Path(__file__).parents[2] / "shared" / "cases"
CASES = sorted(FOLDER.glob("*.json")) or [
    pytest.param(None, marks=pytest.mark.skip(reason="../shared/cases is not there"))
]


@pytest.mark.parametrize("path", CASES, ids=lambda path: path and path.stem)
def test_published_answer(path):
    case = json.loads(path.read_text(encoding="utf-8"))
    pairs, published = case["pairs"], case["published"]
    transitions = sparse.dok_array((len(pairs), case["n_states"]))
    for row, pair in enumerate(pairs):
        for state, probability in pair["next"]:
            transitions[row, state] += probability
    mdp = lpmdp.MDP.from_pairs(
        *([pair[key] for pair in pairs] for key in ("s", "a", "cost")),
        transitions,
        measures={name: [pair["extra"][name] for pair in pairs] for name in pairs[0]["extra"]},
        **{key: case[key] for key in ("discount", "criterion", "sense", "initial")},
    )
    summary = lpmdp.average if case["criterion"] == "average" else lpmdp.total
    constraints = [
        summary(each["name"]) <= each["bound"]
        if each["op"] == "<="
        else summary(each["name"]) >= each["bound"]
        for each in case["constraints"]
    ]
    runs = [{"method": method} for method in METHODS[: 2 if constraints else 4]]
    for options in [*runs, {"warm_start": False}]:
        solution = lpmdp.solve(mdp, constraints=constraints, **options)
        if published["objective"] is not None:
            assert solution.objective == approx(published["objective"], abs=published["tolerance"])
        if published["values"] is not None:
            assert solution.values.tolist() == approx(
                published["values"], abs=published["tolerance"]
            )
        for state, action in enumerate(published["policy"] or []):
            assert action in (None, solution.actions[state])
        for state, mix in published.get("randomized", {}).items():
            for action, share in mix.items():
                assert solution.policy.loc[int(state), int(action)] == approx(share, abs=5e-4)
        assert lpmdp.cross_check(solution)
