"""Model: array functions give the MDP that one state at a time gives."""

import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import lpmdp
from lpmdp import ModelError, average, total
from lpmdp.mdp.model import stated
from lpmdp.modelling.functions import many_at_once, moves
from lpmdp.support import progress

CRITERIA = [
    {"time": "discrete", "discount": 0.9},
    {"time": "discrete", "criterion": "average"},
    {"time": "discrete", "criterion": "average", "duration": lambda s, a: 1 + s.x % 2},
    {"time": "discrete", "discount_rate": 0.2, "duration": lambda s, a: 1 + s.x % 2},
    {"time": "discrete", "horizon": 4, "terminal_cost": lambda s: s.y},
    {
        "time": "discrete",
        "horizon": 3,
        "terminal_cost": lambda s: s.period * s.y,
        "discount": 0.5,
        "terminal": lambda s: s.x == 3,
    },
    {
        "time": "discrete",
        "criterion": "total",
        "terminal": lambda s: s.x > 2,
        "terminal_cost": lambda s: s.y,
    },
    {"time": "continuous", "discount_rate": 0.1},
    {"time": "continuous", "criterion": "average"},
]


def random_model(seed, **options):
    rng = np.random.default_rng(seed)
    criterion, count = CRITERIA[seed % len(CRITERIA)], rng.choice([1, 3, 12])
    steps = rng.integers(-2, 3, (count, 3)).tolist()
    chances = rng.dirichlet(np.ones(count), (2, 3)) * (rng.random((2, 3, count)) < 0.8)
    chances[..., 0] += 1 - chances.sum(axis=-1)
    chances = chances.clip(0)
    actions, modes = ["b", "a", ("c", 1)], np.array(["on", "off"])
    rules = ["clip", 2.5] + ["extrapolate"] * (
        set(criterion) <= {"time", "discount", "discount_rate"}
    )

    def events(s, action):
        for k, (across, up, flips) in enumerate(steps):
            mode = modes[(flips + 1 * (s.mode == "on")) % 2]
            after = (
                {"x": s.x + across, "y": s.y + up} | {"mode": mode}
                if k % 2
                else (s.y, s.x + up, s.mode)
            )
            yield chances[s.x % 2, actions.index(action), k], after, k * s.y

    return lpmdp.Model(
        variables={"x": (-1, 4), "y": (0, None), "mode": ["on", "off"]},
        initial={(0, 0, "off"): 0.25, (2, 1, "on"): 0.75},
        actions=actions,
        allowed=lambda s, a: (a == "a") | ((s.x + s.y + actions.index(a)) % 3 > 0),
        decide=lambda s, a: {"y": s.y + 2} if a == "b" else {},
        events=events,
        cost=lambda s, a: s.x**2 + s.y * (a == "a"),
        lump_cost=lambda s, a: s.y * (a == "b"),
        measures={"on": lambda s: s.mode == "on"},
        lump_measures={"low": lambda s: s.y < 2},
        boundary={name: rules[rng.integers(len(rules))] for name in "xy"},
        **criterion | options,
    )


def assert_same(one, other):
    assert one.states.tolist() == other.states.tolist() and one.actions.equals(other.actions)
    assert one.pairs.equals(other.pairs) and one.criterion == other.criterion
    assert abs(one.transitions - other.transitions).max() < 1e-14
    one, other = stated(one), stated(other)
    for name in (
        "costs",
        "initial",
        "edge",
        "durations",
        "discounts",
        "ending",
        "final",
        "step_rate",
    ):
        left, right = getattr(one, name), getattr(other, name)
        assert left is right is None or np.allclose(left, right, rtol=1e-12, atol=1e-12)
    for name, amounts in one.measures.items():
        assert amounts == approx(other.measures[name], rel=1e-12, abs=1e-12)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_arrays_give_the_same_mdp(seed, in_small_pieces, is_compiled):
    with pytest.MonkeyPatch.context() as patch:
        if is_compiled:
            patch.setattr(moves, "_COMPILE_ABOVE", 0)
        if in_small_pieces:
            patch.setattr(many_at_once, "CHUNK", 7)
            patch.setattr(many_at_once, "_STATES_PER_LEVEL", 20)
            patch.setattr(moves, "_ENTRIES_AT_ONCE", 30)
        assert_same(
            *(random_model(seed, vectorized=flag).to_mdp(box={"y": 5}) for flag in (True, False))
        )


def walk(**changes):
    arguments = {
        "variables": {"x": (0, 9), "y": (0, 9)},
        "initial": (0, 0),
        "actions": ["go"],
        "events": lambda s: [
            (0.5, {"x": np.minimum(s.x + 1, 9)}),
            (0.5, {"y": np.minimum(s.y + 1, 9)}),
        ],
        "time": "discrete",
        "discount": 0.9,
        "vectorized": True,
    }
    return lpmdp.Model(**arguments | changes)


def test_who_sees_the_state_before_and_after_the_decision():
    mdp = walk(
        decide=lambda s: {"x": s.x + 100},
        events=lambda s: [(1, {"x": s.x - 100})],
        cost=lambda s: s.x,
        lump_measures={"before": lambda s: s.x},
        initial=(3, 0),
    ).to_mdp()
    assert (mdp.costs.tolist(), mdp.measures["before"].tolist()) == ([103], [3])


def test_functions_need_make_no_sense_where_the_process_never_goes():
    table = np.arange(5.0)
    model = walk(events=lambda s: [(1, {"x": (s.x + 2) % 6})], cost=lambda s: table[s.x])
    assert model.to_mdp().states.tolist() == [(0, 0), (2, 0), (4, 0)]
    ignored = walk(events=lambda s: [(1, {}), (0 * s.x, (np.nan, -5)), (s.x > 5, {"x": 99})])
    assert ignored.to_mdp().n_states == 1


def busy(s):
    count = s.x > 0
    count += s.y > 0
    return count


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "cost",
    [
        lambda s: (s.x > 0) + (s.y > 0),
        lambda s: (s.x > 0) - (s.y > 0),
        lambda s: True + (s.y > 0),
        busy,
        lambda s: 2 ** (10 * s.x),
        lambda s: 2**-s.x,
        lambda s: s.x**25 - s.y,
        lambda s: np.arange(100)[s.x**2],
    ],
)
def test_functions_count_as_python_does(cost, vectorized):
    def events(s):
        return [(0.5, {"x": np.minimum(s.x + 1, 9)}), (0.5, {"y": np.minimum(s.y + 1, 9)})]

    mdp = walk(events=events, cost=cost, vectorized=vectorized).to_mdp()
    exact = [float(cost(SimpleNamespace(x=int(x), y=int(y)))) for x, y in mdp.states]
    assert mdp.costs.tolist() == approx(exact, rel=1e-15)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_bitwise_not_of_one_state_is_refused():
    with pytest.raises(ModelError, match="logical_not"):
        walk(allowed=lambda s: ~(s.x == 0), vectorized=False).to_mdp()


def test_a_long_chain_takes_few_calls():
    calls = []

    def events(s):
        calls.append(len(s.x))
        return [(1, np.minimum(s.x + 1, 200_000))]

    assert (
        walk(variables={"x": (0, 200_000)}, initial=0, events=events).to_mdp().n_states == 200_001
    )
    assert len(calls) < 200 and max(calls) <= many_at_once.CHUNK


def in_place(s):
    left = s.x
    left += 1
    return [(1, {"x": left})]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": lambda s: max(s.x, 1)}, r"(?s)cannot take arrays.*np\.maximum"),
        ({"allowed": lambda s: s.x >= 0 and s.y >= 0}, r"(?s)cannot take arrays.*np\.where"),
        ({"cost": lambda s: list(range(10))[s.x]}, "cannot take arrays"),
        ({"events": in_place}, "read-only"),
        ({"cost": lambda s: np.sum([s.x, s.y])}, "alone than among others"),
        ({"cost": lambda s: np.zeros(500)}, r"shape \(500,\)"),
        ({"cost": lambda s: None}, "the cost is None"),
        ({"cost": lambda s: 1 / (s.x - 3)}, r"state \(x=3, y=0\), action 'go': the cost is inf"),
        (
            {"events": lambda s: [(1, {"x": 2}), (-s.x, {})]},
            r"\(x=2, y=0\), action 'go'.*event 2 is negative",
        ),
        (
            {"events": lambda s: [(1, {"y": s.y + 5})]},
            r"\(x=0, y=5\), action 'go'.*\(x=0, y=10\).*event 1",
        ),
        ({"events": lambda s: [(1, {"y": s.y + 0.5})]}, "whole numbers"),
        ({"events": lambda s: [(0.5, {})]}, r"\(x=0, y=0\), action 'go' sum to 0\.5"),
        ({"events": lambda s: [(1, {"z": 0})]}, "Unknown state variable 'z'"),
        ({"events": lambda s: [1]}, "event 1, 1, is not"),
        ({"allowed": lambda s: s.x < 4}, r"No action is offered in state \(x=4, y=0\).*terminal="),
        ({"actions": lambda s: ["go"]}, "allowed="),
        ({"actions": ["go", "go"]}, "Duplicate pair"),
        ({"variables": {"x": (0, 9.5), "y": (0, 9)}}, "whole numbers"),
        ({"max_states": 50}, "limit of 50"),
        ({"cost": 3}, "must be a function"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ModelError, match=message):
        walk(**changes).to_mdp()


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_vast_range_is_pointed_out_at_once(vectorized):
    with pytest.warns(lpmdp.ModelWarning, match=r"span 1e\+13 states"):
        model = walk(variables={"x": (0, 10**12), "y": (0, 9)}, vectorized=vectorized)
        assert model.to_mdp().n_states == 100


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_long_build_shows_a_bar(monkeypatch, vectorized):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_BAR_AFTER", 0)
    walk(vectorized=vectorized).to_mdp()
    assert "building" in sys.stderr.getvalue()


@pytest.mark.parametrize("vectorized", [True, False])
def test_functions_that_read_the_period(vectorized, tmp_path):
    """The secretary problem: the period is the candidate's number."""

    def events(s, action):
        following = 1 / (s.period + 2)
        return (
            [(1, "done")] if action == "stop" else [(following, "best"), (1 - following, "other")]
        )

    model = lpmdp.Model(
        variables={"seen": ["best", "other", "done"]},
        initial="best",
        actions=["go on", "stop"],
        events=events,
        cost=lambda s, action: (s.period + 1) / 30 * (s.seen == "best") * (action == "stop"),
        measures={"stops": lambda s, action: action == "stop"},
        terminal=lambda s: s.seen == "done",
        time="discrete",
        horizon=30,
        sense="max",
        vectorized=vectorized,
    )
    right = 11 / 30 * sum(1 / k for k in range(11, 30))
    for method in ("pyomo", "highs", "policy-iteration", "value-iteration"):
        solution = model.solve(method=method)
        assert solution.objective == approx(right, rel=1e-13) and lpmdp.cross_check(solution)
    assert solution.values.loc[0].tolist() == approx([right]) and solution.mdp.horizon == 30
    assert solution.actions.index.get_level_values("period").max() == 29
    spread = model.solve(constraints={"even": average("stops", period="each") <= 0.02})
    assert (
        spread.value_of(total("stops", period=11)) == approx(0.02) and len(spread.constraints) == 30
    )
    lpmdp.save(spread, tmp_path / "saved.zip")
    assert lpmdp.cross_check(lpmdp.load(tmp_path / "saved.zip"))
    lower, upper = lpmdp.simulate(spread, confidence=0.9999).interval
    assert lower < spread.objective < upper


def test_outcomes_lump_the_tails():
    demand = stats.poisson(5)
    chances, values = zip(*lpmdp.outcomes(demand, least=2, most=8), strict=True)
    assert values == tuple(range(2, 9))
    assert chances == approx([demand.cdf(2), *demand.pmf(range(3, 8)), demand.sf(7)], rel=1e-12)
    whole = lpmdp.outcomes(demand)
    assert sum(p * d for p, d in whole) == approx(5, rel=1e-12)
    assert whole[-2][0] == approx(demand.pmf(whole[-2][1]), rel=1e-9)


def test_outcomes_of_several_and_of_continuous_distributions():
    size = stats.gamma(4)
    both = {v: p for p, v in lpmdp.outcomes(size, stats.binom(2, 0.25), most=(6, None))}
    assert len(both) == 21 and sum(both.values()) == approx(1, rel=1e-15)
    assert both[3, 2] == approx((size.cdf(3.5) - size.cdf(2.5)) / 16)
    assert both[6, 0] == approx(size.sf(5.5) * 9 / 16)
    listed = stats.rv_discrete(values=([-3, 4], [0.25, 0.75]))
    assert lpmdp.outcomes(listed) == [(0.25, -3), (0.75, 4)]


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.poisson, "with its parameters"),
        ([0.5, 0.5], "SciPy distribution"),
        (stats.poisson(-1), "check its parameters"),
        (stats.poisson(2, loc=0.5), "not a whole number"),
        (stats.pareto(1), "most="),
    ],
)
def test_outcomes_refusals(distribution, message):
    with pytest.raises(ModelError, match=message):
        lpmdp.outcomes(distribution)
