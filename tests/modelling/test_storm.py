"""`from_storm`, against closed forms, Storm's exact model checking and published values."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import lpmdp
from lpmdp import ModelError, from_storm, total
from lpmdp.modelling.storm import process

stormpy = pytest.importorskip("stormpy", reason="needs the extra 'storm'")

ROOT = Path(__file__).parents[2]
SENDER, QVBS = ROOT / "models" / "sender.prism", ROOT.parent / "shared" / "qvbs"
SUITE = json.loads((QVBS / "suite.json").read_text("utf-8")) if QVBS.exists() else []

# From x=0 every policy reaches x>=3. It has a cycle, a deadlock and two choices with one label.
WALK = """mdp
const int K = 2;
const double D = 0.45;
formula far = x >= 3;
module walk
  wet : bool init false;
  x : [0..5] init 0;
  [go] x<3 -> 0.5 : (x'=x+1) + 0.25 : (x'=0) + 0.25 : (wet'=!wet);
  [go] x<2 -> 0.125 : (x'=x+2) + 0.875 : (x'=x+1) & (wet'=true);
  [] x=2 -> 0.75 : (x'=4) + 0.25 : (x'=1);
  [back] x=3 -> 0.5 : (x'=0) + 0.5 : (x'=3);
  [rest] x=4 -> true;
  [quit] x=4 & wet -> (x'=5);
endmodule
label "far" = far;
rewards "fuel" true : 1; wet : 0.5; [go] x>0 : 2; [] true : 7; endrewards
rewards "cost" [go] true : 3; endrewards
"""
COIN = """dtmc
module coin x : [0..2]; [] x=0 -> 0.25 : (x'=1) + 0.25 : (x'=2) + 0.5 : true; endmodule
rewards x=0 : 3; endrewards
"""
LEAKY = """mdp const double p; const int n; const bool on;
module m x : [0..2]; [] on & x=0 -> p/n : (x'=1) + 1-p/n : (x'=2); endmodule
"""
DRN = """@type: MDP
@parameters

@reward_models
time
@nr_states
3
@nr_choices
4
@model
state 0 [1] init
\taction slow [1]
\t\t0 : 2/3
\t\t1 : 1/3
\taction fast [9]
\t\t1 : 1
state 1 [0] goal
\taction on [0]
\t\t2 : 1
state 2 [0]
\taction idle [0]
\t\t2 : 1
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, suffix=".prism", encoding="utf-8"):
        (tmp_path / f"model{suffix}").write_bytes(text.encode(encoding))
        return tmp_path / f"model{suffix}"

    return save


@pytest.fixture
def program(saved):
    """Storm runs in this process for a program, which is quicker than a new one for each file."""
    return lambda text: stormpy.parse_prism_program(saved(text), simplify=False)


def answer(source, query, **constants):
    mdp = from_storm(source, query, constants=constants)
    return lpmdp.solve(mdp, method="policy-iteration").objective


def by_storm(program, query):
    """In fractions, except under a discount, which Storm only iterates on."""
    program, (prop,) = stormpy.instantiate_constants(
        program, {}, stormpy.parse_property(query, program)
    )
    number = float if "discount" in query else stormpy.Rational
    model = stormpy.build_model[number](program, prop)
    result = stormpy.model_checking(model, prop)
    return float(result.get_finite_value_vector()[model.initial_states[0]])


def jani(values, fun="values", states=None, others=()):
    """Two tries on average, each paying 10 on leaving the state, and 1 or 3 for the step."""

    def variable(name, kind, start, **more):
        return {"name": name, "type": kind, "initial-value": start, **more}

    def outcome(location, **assigned):
        assignments = [{"ref": name, "value": value} for name, value in assigned.items()]
        return {"location": location, "probability": {"exp": 0.5}, "assignments": assignments}

    chosen = {"op": "filter", "fun": fun, "states": states or {"op": "initial"}, "values": values}
    automaton = {
        "name": "a",
        "locations": [
            {"name": "trying", "transient-values": [{"ref": "r", "value": 10}]},
            {"name": "through", "transient-values": [{"ref": "done", "value": True}]},
        ],
        "initial-locations": ["trying"],
        "edges": [
            {
                "location": "trying",
                "destinations": [outcome("trying", r=1), outcome("through", r=3, x=1)],
            }
        ],
    }
    bit = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 1}
    model = {
        "jani-version": 1,
        "name": "tries",
        "type": "mdp",
        "variables": [
            variable("x", bit, 0),
            variable("r", "real", 0, transient=True),
            variable("done", "bool", False, transient=True),
        ],
        "automata": [automaton],
        "system": {"elements": [{"automaton": "a"}]},
        "properties": [
            {"name": "wanted", "expression": chosen},
            *({"name": op, "expression": chosen | {"values": {"op": op}}} for op in others),
        ],
    }
    return json.dumps(model)


def jani_answer(*arguments, **options):
    model, found = stormpy.parse_jani_model_from_string(jani(*arguments, **options))
    return answer(model, found[0])


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(
    "form",
    [
        "P?[F x=4]",
        'P?[F "deadlock"]',
        'P?[!wet U "far"]',
        'P?[x<4 U "deadlock"]',
        'P?[F "far" & !wet | x=5]',
        "P?[F true]",
        "P?[F false]",
        "P?[F<=3 far]",
        "P?[F<2*K+1 far]",
        "P?[F<=0 far]",
        "P?[F<=0 x=0]",
        "P?[F<=2 x=0]",
        "P?[!wet U<=4 far]",
        "P?[F[max(1, K),5] x=1]",
        "P?[x<3 U[3,4] x=3]",
        "P?[F=3 x=2]",
        'P?[!"far" & !wet U<=(K+2) "far" | wet]',
        'P?[wet U<3 !"far"]',
        'P?[!"deadlock" U[2,4] wet]',
        'R{"fuel"}?[F "far"]',
        'R{"cost"}?[F far]',
        'R{"fuel"}?[F x=0]',
        'R{"fuel"}?[C<=6]',
        'R{"fuel"}?[C<K+1]',
        'R{"fuel"}?[C<=0]',
        'R{"fuel"}?[Cdiscount=2*D]',
        'R{"fuel"}?[LRA]',
        "T?[F far]",
    ],
)
def test_every_form_agrees_with_storm(program, form, sense):
    walk, query = program(WALK), form.replace("?", f"{sense}=? ")
    tolerance = 1e-5 if "discount" in query else 1e-12
    assert answer(walk, query) == approx(by_storm(walk, query), rel=tolerance)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("form", ["F{} x=1", "!wet U{} x=1", "x=0 U{} x=1"])
def test_a_lower_bound_alone(program, form, sense):
    """Storm needs an upper bound too, and gets one that is far enough."""
    walk, query = program(WALK), f"P{sense}=? [{form}]"
    assert answer(walk, query.format(">K")) == approx(by_storm(walk, query.format("[3,200]")))


@pytest.mark.parametrize(
    ("query", "value"),
    [
        ("P=? [F x=1]", 1 / 2),
        ("P=? [F<=2 x=1]", 3 / 8),
        ("P=? [x=0 U>=2 x=1]", 1 / 4),
        ("P=? [false U[2,3] x=0]", 0),
        ("Pmax=? [F x=1]", 1 / 2),
        ("T=? [F x>0]", 2),
        ("R=? [F x>0]", 6),
        ("R=? [C<=2]", 4.5),
        ("R=? [Cdiscount=0.5]", 4),
        ("R=? [LRA]", 0),
    ],
)
def test_a_markov_chain(program, query, value):
    assert answer(program(COIN), query) == approx(value, rel=1e-14)


def test_a_reward_to_reach_is_infinite_where_the_goal_may_be_missed(program, saved):
    # Resting at x=4 earns no "cost".
    with pytest.raises(ModelError, match=r"is infinite.*cycle through .*x=4.*'rest'"):
        from_storm(program(WALK), 'R{"cost"}max=? [F x=5 | x=3]')
    with pytest.raises(ModelError):
        answer(program(COIN), "R=? [F x=1]")
    idling = "mdp module m x : [0..1]; [] true -> true; [go] true -> (x'=1); endmodule"
    assert answer(program(idling + " rewards [go] true : 4; endrewards"), "Rmin=? [F x=1]") == 4
    behind = from_storm(saved(DRN, ".drn"), 'Rmax=? [F "goal"]')
    assert lpmdp.solve(behind).values.tolist() == approx([10, 0, np.inf])


def test_states_actions_and_measures_are_the_file_s(program):
    mdp = from_storm(program(WALK), 'R{"fuel"}min=? [F far]')
    assert mdp.states.names == ["x", "wet"] and mdp.initial[0, False] == 1
    assert mdp.pairs.query("x == 0 and not wet").action.tolist() == ["go", "go#2"]
    assert set(mdp.pairs.query("x == 2").action) == {"go", "tau"}
    # The file's "cost" keeps its name, and is not the objective.
    assert list(mdp.measures) == ["cost"]
    cheapest = answer(program(WALK), 'R{"cost"}min=? [F far]')
    assert lpmdp.solve(mdp, constraints=[total("cost") <= cheapest + 1e-9]).objective > 0
    with pytest.raises(lpmdp.InfeasibleError):
        lpmdp.solve(mdp, constraints=[total("cost") <= cheapest - 0.01])
    assert list(from_storm(program(COIN), "P=? [F x=1]").measures) == ["reward"]


def test_names_that_lpmdp_needs_are_renamed(program):
    text = "mdp module m action : [0..1]; period : [0..1]; step : [0..1]; endmodule"
    assert from_storm(program(text), "Pmax=? [F<=2 false]").states.names[:2] == [
        "action_",
        "period_",
    ]
    counted = from_storm(program(text), "Pmax=? [F>=2 false]")
    assert counted.states.names == ["step_", "action_", "period", "step"]


def test_several_initial_states(program):
    spread = program(COIN + "init x<2 endinit")
    with pytest.warns(lpmdp.ModelWarning, match="2 initial states"):
        assert answer(spread, "P=? [F x=1]") == approx(0.75)
    assert answer(spread, 'filter(avg, P=? [F x=1], "init")') == approx(0.75)
    with pytest.raises(ModelError, match="maximum of the initial"):
        answer(spread, 'filter(max, P=? [F x=1], "init")')


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("Pmax=? [G far]", "operator G"),
        ("Pmax=? [X far]", "operator X"),
        ("Pmax=? [F G far]", "operator G"),
        ('Pmax=? [F ("far" & X wet)]', "nested path formula"),
        ('Pmax=? [F "far" & P>0.5 [F wet]]', "nested operator"),
        ('Pmax=? [R{"fuel"}<3 [C<=2] U far]', "nested operator"),
        ("Pmax=? [F far || F wet]", "conditional"),
        ("P>=0.5 [F far]", "threshold"),
        ("P=? [F far]", "neither min nor max"),
        ('Pmax=? [F{"fuel"}<=3 far]', "reward bound"),
        ('Pmax=? [F^{rew{"fuel"}<=3, steps<=2} far]', "several bounds"),
        ('R{"fuel"}max=? [C{"cost"}<=3]', "reward bound"),
        ('R{"fuel"}max=? [I=3]', "I=k"),
        ('R{"fuel"}max=? [C]', "C without a bound"),
        ('R{"fuel"}max=? [C<=3discount=0.5]', "discount together with"),
        ('R{"fuel"}max=? [F<=3 far]', "bound on F under R"),
        ("Tmax=? [F<=3 far]", "T with"),
        ('LRAmax=? ["far"]', "long-run probability"),
        ("multi(Pmax=? [F far], Pmin=? [F wet])", "multi-objective"),
        ("filter(max, Pmax=? [F far], wet)", "filter"),
        ("x=1", "without P=?"),
        ('R{"fuel"}max=? [Cdiscount=1]', "between 0 and 1"),
        ("Pmax=? [F<=2.5 far]", "whole number"),
        ("Pmax=? [F<=x far]", "no constant"),
        ("Pmax=? [F<0 far]", "No number of steps"),
        ("Pmax=? [F>=100000000 far]", "past the limit"),
        ('Pmax=? [F "fra"]', "Did you mean 'far'"),
        ('Pmax=? [F wet & "fra"]', "Did you mean 'far'"),
        ('R{"fule"}max=? [LRA]', "Did you mean 'fuel'"),
        ("Rmax=? [LRA]", "one of the reward structures cost, fuel"),
        ("Pmax=? [F y=1]", "Cannot read the query"),
        ("Pmax=? [F far]; Pmin=? [F far]", "one query, not 2"),
        ("", "one query, not 0"),
    ],
)
def test_other_queries_are_refused_by_name(program, capfd, query, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        from_storm(program(WALK), query)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ctmc module m x : [0..1]; endmodule", "CTMC"),
        ("pta module m c : clock; endmodule", "PTA"),
        ("ma module m x : [0..1]; endmodule", "Markov automaton"),
        ("pomdp observables x endobservables module m x : [0..1]; endmodule", "POMDP"),
        ("smg player p m endplayer module m x : [0..1]; endmodule", "game"),
        (
            "mdp module m x : [0..1]; [] true -> [0.4,0.6] : (x'=1) + [0.4,0.6] : true; endmodule",
            "interval",
        ),
        (
            "mdp module m x : [0..3]; [] true -> 1e-5 : (x'=x+1) + 1-1e-5 : true; endmodule",
            "out of its range",
        ),
        ("mdp module m x : [0..3]; [] true -> (x'=x+1); endmodule", "(4) for the variable 'x'"),
        ("mdp module m x : [0..1]; [] true -> 0.5 : (x'=1) + 0.4 : true; endmodule", "sum to 0.9"),
    ],
)
def test_other_models_are_refused_by_name(program, text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        from_storm(program(text), "Pmax=? [F false]")


def test_constants(program):
    leaky, good = program(LEAKY), {"p": 1e-25, "n": 2, "on": True}
    assert answer(leaky, "Pmax=? [F x=1]", **good) == approx(5e-26, rel=1e-15, abs=0)
    assert answer(leaky, "Pmax=? [F x=1]", p="1/3", n=2.0, on=np.True_) == approx(1 / 6, rel=1e-15)
    assert answer(leaky, "Pmax=? [F x=1]", p=1, n=np.int8(4), on=True) == 0.25
    for change, message in [
        ({"N": 1}, "Did you mean 'n'"),
        ({"x": 1}, "Unknown constant 'x'"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"n": True}, "n must be a number"),
        ({"n": 2**70}, "too large"),
        ({"on": 1}, "true or false"),
        ({"p": "half"}, "p must be a finite number"),
        ({"p": np.inf}, "p must be a finite number"),
    ]:
        with pytest.raises(ModelError, match=message):
            from_storm(leaky, "Pmax=? [F x=1]", constants=good | change)
    with pytest.raises(ModelError, match="undefined: p, on"):
        answer(leaky, "Pmax=? [F x=1]", n=1)
    with pytest.raises(ModelError, match="fixes the constant K"):
        answer(program(WALK), "Pmax=? [F far]", K=3)


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        (" \n", ".prism", "is empty"),
        (WALK, ".txt", "must end in"),
        (WALK.replace("endmodule", ""), ".nm", r"model\.nm: Parsing error at 15:"),
        (WALK.replace("(x'=5)", "(y'=5)"), ".pm", "Unknown variable 'y'"),
        (WALK.replace("0.125", "1/(K-2)"), ".prism", "divides by zero"),
        ('{"jani-version": 1', ".jani", "not valid JSON.*line 1"),
        (DRN[:-30], ".drn", "model.drn: "),
        (DRN.replace(" init", ""), ".drn", "no initial state"),
        (DRN.replace("2/3", "[0.5, 0.7]"), ".drn", "interval"),
        (DRN.replace("@parameters\n", "@parameters\np"), ".drn", "parametric"),
    ],
    ids=range(10),
)
def test_faulty_files(saved, capfd, text, suffix, message):
    with pytest.raises(ModelError, match=message):
        from_storm(saved(text, suffix), "Pmax=? [F true]")
    assert capfd.readouterr() == ("", "")


def test_faulty_arguments(monkeypatch):
    with pytest.raises(ModelError, match=r"Cannot read nowhere\.prism"):
        from_storm("nowhere.prism", "")
    with pytest.raises(ModelError, match="not a dict"):
        from_storm({}, "")
    with pytest.raises(ModelError, match="must be text"):
        from_storm(SENDER, None)
    with pytest.raises(ModelError, match="must be a dict"):
        from_storm(SENDER, "", constants="N=1")
    monkeypatch.setattr(process, "find_spec", lambda name: None)
    with pytest.raises(ModelError, match="pip install"):
        from_storm(SENDER, "")


@pytest.mark.parametrize(
    ("text", "suffix", "encoding", "query", "value"),
    [
        ("// é\n" + COIN.replace(" ", "\xa0"), ".PM", "cp1252", "R=? [F x>0]", 6),
        (DRN.replace("\n", " \n"), ".drn", "utf-16", 'Rmin=? [F "goal"]', 6),
        (DRN.replace("@nr_choices\n4\n", ""), ".drn", "utf-8", 'Tmax=? [F "goal"]', 3),
        (
            jani({"op": "Pmax", "exp": {"op": "F", "exp": "done"}}),
            ".jani",
            "utf-8-sig",
            "wanted",
            1,
        ),
    ],
    ids=range(4),
)
def test_files_as_they_are_saved(saved, text, suffix, encoding, query, value):
    assert answer(saved(text.replace("\n", "\r\n"), suffix, encoding), query) == approx(value)


@pytest.mark.parametrize(
    ("more", "value"),
    [
        ({"reach": "done", "accumulate": ["steps"]}, 4),
        ({"reach": "done", "accumulate": ["exit"]}, 20),
        ({"reach": "done", "accumulate": ["steps", "exit"]}, 24),
        ({"reach": "done", "accumulate": ["steps"], "exp": 1}, 2),
        (
            {"reach": "done", "accumulate": ["steps"], "exp": {"op": "*", "left": "r", "right": 2}},
            8,
        ),
        ({"step-instant": 2, "accumulate": ["steps"]}, 3),
        ({"step-instant": 2, "accumulate": ["exit"]}, 15),
    ],
)
def test_jani_rewards_count_as_the_property_says(more, value):
    assert jani_answer({"op": "Emin", "exp": "r"} | more) == approx(value)


def test_jani_properties(saved):
    bounds = {"lower": 1, "upper": 3, "lower-exclusive": True, "upper-exclusive": True}
    until = {"op": "Pmin", "exp": {"op": "U", "left": True, "right": "done", "step-bounds": bounds}}
    assert jani_answer(until, fun="max") == approx(0.75)
    with pytest.raises(ModelError, match="filter"):
        jani_answer(until, states=True)
    with pytest.raises(ModelError, match="neither steps nor exit"):
        jani_answer({"op": "Emin", "exp": "r", "reach": "done"})
    file = saved(jani(until, others=["unreadable"]), ".jani")
    with pytest.raises(ModelError, match="Did you mean 'wanted'"):
        from_storm(file, "Wanted")
    mdp = from_storm(file, "Tmin=? [F done]")
    assert mdp.states.names == ["x", "_loc_a"] and list(mdp.measures) == ["r"]


def test_built_models(program, tmp_path):
    walk, query = program(WALK), 'R{"fuel"}max=? [F "far"]'
    for number in (float, stormpy.Rational):
        built = stormpy.build_model[number](walk, options=stormpy.BuilderOptions(build_full=True))
        assert answer(built, query) == approx(by_storm(walk, query))
    with pytest.raises(ModelError, match="only labels"):
        answer(built, "Pmax=? [F x=1]")
    with pytest.raises(ModelError, match="parametric"):
        answer(stormpy.build_model[stormpy.RationalFunction](walk), query)
    texts = {
        "transitions": "dtmc\n0 0 0.75\n0 1 0.25\n1 1 1\n",
        "labeling": "#DECLARATION\ninit goal\n#END\n0 init\n1 goal\n",
        "transition_rewards": "0 0 2\n0 1 5\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    chain = stormpy.build_model_from_explicit(**{name: tmp_path / name for name in texts})
    assert answer(chain, 'R=? [F "goal"]') == approx(3 * 2 + 5)


@pytest.mark.skipif(not SUITE, reason="the benchmark set is not in ../shared/qvbs")
@pytest.mark.parametrize(
    "case", [case for case in SUITE if case["states"] < 25_000], ids=lambda case: case["file"]
)
def test_published_values(case):
    found = answer(QVBS / case["file"], case["query"], **case["constants"])
    assert found == approx(case["published"], rel=1e-7, abs=0)
