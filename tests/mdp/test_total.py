"""The total criterion: published values, and each kind of cycle."""

from fractions import Fraction

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import sparse
from textbook import frozen_lake, graph

import lpmdp
from lpmdp import total

METHODS = ["pyomo", "highs", "policy-iteration", "value-iteration"]
every_method = pytest.mark.parametrize("method", METHODS)


def checked(mdp, **options):
    solution = lpmdp.solve(mdp, **options)
    assert lpmdp.cross_check(solution)
    if not solution.mixture:
        assert lpmdp.evaluate(solution.mdp, solution).objective == approx(solution.objective)
    return solution


@every_method
def test_frozen_lake(method):
    solution = checked(frozen_lake(), method=method)
    assert (
        abs(Fraction(solution.objective) - Fraction(14, 17)) < 1e-15 + solution.error_bound < 1e-13
    )
    assert solution.values[15] == 1 and solution.actions[15] is None
    assert solution.value_of("drowned") == approx(3 / 17)
    assert solution.occupation.sum().sum() == approx(solution.value_of("steps"))


@every_method
def test_the_secretary_problem(method):
    """Gilbert and Mosteller (1966): let 37 of 100 pass."""

    def events(s, action):
        if action == "stop" or s.stage == 100:
            yield 1, (0, False)
        else:
            yield 1 / (s.stage + 1), (s.stage + 1, True)
            yield s.stage / (s.stage + 1), (s.stage + 1, False)

    search = lpmdp.from_events(
        variables={"stage": (0, 100), "best": [False, True]},
        initial=(1, True),
        actions=["go on", "stop"],
        events=events,
        cost=lambda s, action: s.stage / 100 * s.best * (action == "stop"),
        terminal=lambda s: s.stage == 0,
        time="discrete",
        criterion="total",
        sense="max",
    )
    solution = checked(search, method=method)
    assert solution.objective == approx(0.37 * sum(1 / k for k in range(37, 100)), rel=1e-13)
    assert solution.thresholds("go on", along="stage")[True] == 37


def ruin(size, win, **options):
    """A gambler who may also wait, for nothing."""
    inner = np.arange(1, size)
    walk = sparse.diags_array([1 - win, win], offsets=[0, 2], shape=(size - 1, size + 1))
    moves = sparse.vstack([sparse.eye_array(size - 1, size + 1, k=1), walk])
    actions = np.repeat(["wait", "bet"], size - 1)
    ending = {"terminal": [0, size], "terminal_costs": {size: 1}, "criterion": "total"}
    arrays = np.tile(inner, 2), actions, np.zeros(len(actions)), moves
    return lpmdp.MDP.from_pairs(*arrays, sense="max", initial=1, **ending | options)


@every_method
@pytest.mark.parametrize(("size", "win"), [(60, 0.25), (700, 0.45)])
def test_tiny_values_keep_their_digits(method, size, win):
    solution, odds = checked(ruin(size, win), method=method), (1 - win) / win
    right = (odds ** np.arange(size + 1.0) - 1) / (odds**size - 1)
    assert solution.values.to_numpy() == approx(right, rel=1e-10, abs=0)
    assert solution.error_bound < 1e-9 * solution.objective < 1e-30
    assert set(solution.actions[1:size]) == {"bet"}


def test_a_long_chain_in_compiled_code():
    solution = lpmdp.solve(ruin(30_000, 0.5), method="policy-iteration")
    assert solution.values.to_numpy() == approx(np.linspace(0, 1, 30_001), rel=1e-9)


@pytest.mark.parametrize("method", METHODS[:3])
def test_the_graph_gives_exact_zeros_and_ones(method):
    thirds = {"a": 1 / 3, "b": 1 / 3, "end": 1 / 3}
    pairs = [("a", "go", 0, thirds), ("b", "go", 0, {"a": 0.7, "b": 0.3}), ("c", "go", 0, "c")]
    sure = graph(*pairs, terminal_costs={"end": 1}, sense="max")
    assert checked(sure, method=method).values.tolist() == [1, 1, 0, 1]


@every_method
def test_a_free_cycle_counts_as_nothing_unless_the_process_must_end(method):
    pairs = ("a", "leave", 5, "end", 1), ("a", "on", 0, "b", 1), ("b", "back", 0, "a")
    staying = checked(graph(*pairs), method=method)
    assert (staying.objective, staying.actions["a"]) == (0, "on")
    assert staying.value_of("m") == staying.occupation.loc["a", "on"] == np.inf
    assert checked(graph(*pairs, must_end=True), method=method).objective == 5
    with pytest.raises(lpmdp.ModelError, match=r"'a', action 'on'.*must_end"):
        lpmdp.evaluate(graph(*pairs, must_end=True), {"a": "on"})


@every_method
def test_states_of_infinite_value(method):
    model = graph(
        ("a", "risk", 0, {"end": 0.999, "trap": 0.001}),
        ("a", "pay", 7, "end"),
        ("trap", "sit", 1, "trap"),
        ("mint", "sit", -1, "mint"),
        ("toss", "go", 0, {"mint": 0.5, "trap": 0.5}),
    )
    solution = checked(model, method=method)
    assert solution.values.tolist() == approx([7, np.inf, -np.inf, np.nan, 0], nan_ok=True)
    assert solution.reduced_costs.loc["a", "risk"] == np.inf
    for start, fault in {"trap": "infinite", "mint": "infinite", "toss": "undefined"}.items():
        with pytest.raises(lpmdp.ModelError, match=f"{fault}.*cycle through state '(trap|mint)'"):
            lpmdp.solve(model, method=method, initial=start)
    with pytest.raises(lpmdp.ModelError, match="cycle through state 'trap'"):
        lpmdp.evaluate(model, {"a": "risk"})


@every_method
def test_a_cycle_that_swings(method):
    def swing(first, **options):
        pairs = ("a", "on", first, "b"), ("b", "back", -first, "a"), ("a", "leave", 0, "end")
        return graph(*pairs, **options)

    # No partial sum is under that of leaving at once.
    assert checked(swing(1), method=method).values.tolist() == [0, -1, 0]
    with pytest.raises(lpmdp.ModelError, match="undefined"):
        lpmdp.solve(swing(-1), method=method)
    assert checked(swing(-1, must_end=True), method=method).values.tolist() == [0, 1, 0]


ISLAND = ("island", "circle", 0, "island", 1), ("island", "leave", 0, "end")


def test_flow_in_a_cycle_out_of_reach_meets_no_constraint(tmp_path):
    model = graph(("a", "cheap", 1, "end"), ("a", "dear", 11, "end", 10), *ISLAND)
    solution = checked(model, constraints={"m": total("m") >= 5})
    assert (solution.objective, solution.shadow_prices["m"]) == approx((6, 1))
    assert solution.lagrangian_values["island"] == -np.inf
    with pytest.raises(lpmdp.InfeasibleError) as error:
        lpmdp.solve(model, constraints={"m": total("m") >= 50})
    assert error.value.conflict == {"m": 10}

    lp = lpmdp.formulate(model, form="dual")
    lp.model.enough = pyo.Constraint(expr=lp.model.z["island", "circle"] + lp.expression("m") >= 5)
    lp.export(tmp_path / "model.mps")
    other = highspy.Highs()
    other.silent()
    other.readModel(str(tmp_path / "model.mps"))
    other.run()
    assert other.getObjectiveValue() == approx(6) == lp.solve().objective


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_cycle_that_meets_a_constraint_is_entered(warm_start):
    def solved(fare, *further):
        pairs = ("a", "leave", 1, "end"), ("a", "ferry", fare, "island")
        model = graph(*pairs, *ISLAND, must_end=True).with_measure("trips", "action == 'ferry'")
        return checked(model, constraints=[total("m") >= 5, *further], warm_start=warm_start)

    assert solved(1).objective == approx(1) and solved(1).value_of("m") >= 5 - 1e-12
    with pytest.raises(lpmdp.ModelError, match=r"come near 1 by entering.*'island'"):
        solved(2)
    assert solved(2, total("trips") >= 0.25).objective == approx(1.25)
    with pytest.raises(lpmdp.InfeasibleError):
        solved(2, total("trips") <= 0)


def test_a_constraint_can_make_the_objective_finite():
    model = graph(("a", "earn", 3, "a", 1), ("a", "leave", 0, "end"), sense="max")
    solution = checked(model, constraints={"fuel": total("m") <= 4})
    assert (solution.objective, solution.shadow_prices["fuel"]) == approx((12, 3))
    assert solution.policy.loc["a", "earn"] == approx(0.8)
    assert solution.constraints.loc["fuel", ["valid_from", "valid_to"]].tolist() == [0, np.inf]
    lp = lpmdp.formulate(model, form="dual")
    with pytest.raises(lpmdp.ModelError, match="infinite"):
        lp.solve()
    lp.model.fuel = pyo.Constraint(expr=lp.expression("m") <= 4)
    assert lp.solve().objective == approx(12)


def test_staying_for_ever_on_some_runs_takes_a_mixture():
    solution = checked(frozen_lake(), constraints=[total("drowned") <= 0.04])
    lake = [lpmdp.evaluate(frozen_lake(), actions) for _, actions in solution.mixture]
    weights = np.array([weight for weight, _ in solution.mixture])
    assert weights @ [each.objective for each in lake] == approx(0.04 * 14 / 3)
    assert weights @ [each.value_of("drowned") for each in lake] == approx(0.04)


def test_a_row_that_counts_steps_rules_out_staying():
    right = checked(
        frozen_lake(criterion="total", must_end=True), constraints=[total("steps") <= 8]
    )
    lp = lpmdp.formulate(frozen_lake(), form="dual")
    lp.model.brief = pyo.Constraint(expr=sum(lp.model.z.values()) <= 8)
    assert lp.solve().objective == approx(right.objective)
    assert lp.read().objective == approx(right.objective)
    lp.model.brief.deactivate()
    lp.model.dry = pyo.Constraint(expr=sum(lp.model.ended[k] for k in (5, 7, 11, 12)) <= 0)
    assert lp.solve().objective == approx(0, abs=1e-15)


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_a_ban_that_breaks_a_cycle(form):
    pairs = [("a", "leave", 5, "end"), ("a", "on", 0, "b"), ("b", "back", 0, "a")]
    lp = lpmdp.formulate(graph(*pairs, ("b", "sit", 1, "b")), form=form)
    assert lp.solve().objective == 0
    lp.model.z["b", "back"].fix(0) if form == "dual" else lp.model.bellman["b", "back"].deactivate()
    solution = lp.solve()
    assert solution.values.tolist() == [5, np.inf, 0] and lpmdp.cross_check(solution)


def test_continuous_time():
    """The mean time to empty an M/M/1 queue from one job is 1 / (μ - λ)."""
    busy = lpmdp.from_events(
        variables={"jobs": (0, 80)},
        initial=(1,),
        actions=[2.0, 3.0],
        events=lambda s, rate: [(1, s.jobs + 1), (rate, s.jobs - 1)],
        cost=lambda s: 1,
        terminal=lambda s: s.jobs == 0,
        terminal_cost=lambda s: 10,
        time="continuous",
        criterion="total",
        boundary="clip",
    )
    assert checked(busy).objective == approx(10.5)


MOVES = {"N": (0, 1), "S": (0, -1), "E": (1, 0), "W": (-1, 0)}


def on_grid(size, x, y):
    return min(max(x, 0), size - 1), min(max(y, 0), size - 1)


@pytest.mark.parametrize("bound", [total("moves") == 500, total("moves") >= 500], ids=str)
def test_a_price_that_is_only_rounding_pays_for_no_cycle(bound):
    def events(s, action):
        if action == "wait":
            yield 1, (s.x, s.y)
        for way, (dx, dy) in MOVES.items():
            if action != "wait" and np.dot((dx, dy), MOVES[action]) >= 0:
                yield 0.8 if way == action else 0.1, on_grid(8, s.x + dx, s.y + dy)

    field = lpmdp.from_events(
        variables={"x": (0, 7), "y": (0, 7)},
        initial=(0, 0),
        actions=[*MOVES, "wait"],
        events=events,
        terminal=lambda s: s.x == s.y == 7 or (3 * s.x + 5 * s.y) % 11 == 7,
        terminal_cost=lambda s: s.x == s.y == 7,
        measures={"moves": lambda s, action: action != "wait"},
        time="discrete",
        criterion="total",
        sense="max",
    )
    solution = lpmdp.solve(field, constraints=bound)
    assert solution.objective == approx(1) and solution.value_of("moves") >= 500 - 1e-6


def test_a_price_that_overshoots_lets_no_lingering_policy_drown_the_others():
    def events(s, action):
        for way, (dx, dy) in MOVES.items():
            yield 0.85 if way == action else 0.05, on_grid(20, s.x + dx, s.y + dy)

    field = lpmdp.from_events(
        variables={"x": (0, 19), "y": (0, 19)},
        initial=(0, 0),
        actions=list(MOVES),
        events=events,
        cost=lambda s, action: 1 + 0.3 * ((7 * s.x + 3 * s.y) % 5),
        terminal=lambda s: (s.x, s.y) in ((19, 19), (2, 3)),
        terminal_cost=lambda s: 40 * (s.x == 2),
        measures={"m": lambda s, action: (abs(s.x - s.y) <= 1) + 0.1 * (action == "E")},
        time="discrete",
        criterion="total",
    )
    solution = lpmdp.solve(field, constraints=total("m") >= 30, method="highs")
    assert solution.objective == approx(57.8215859397) and solution.pivots == 0


@pytest.mark.parametrize("edit", ["setlb", "fix"])
def test_flow_that_is_asked_of_a_held_pair(edit):
    risky = ("a", "jump", 1, {"pit": 0.1, "end": 0.9}), ("pit", "dig", 1, "pit")
    lp = lpmdp.formulate(graph(("a", "safe", 3, "end"), *risky), form="dual")
    getattr(lp.model.z["a", "jump"], edit)(0.1)
    with pytest.raises(lpmdp.InfeasibleError, match=r"z\[a,jump\].*holds it at zero.*never end"):
        lp.solve()


def test_a_users_zero_on_a_held_pair_outlasts_the_hold():
    model = graph(("a", "leave", 5, "end"), ("a", "sit", 0, "a", 1))
    lp = lpmdp.formulate(model, form="dual", constraints=total("m") <= 3)
    lp.model.stay["a"].setub(0)
    lp.model.side.deactivate()
    assert lp.solve().objective == 5
