"""Unbounded variables: the box grows until the answer is that of the infinite model."""

import numpy as np
import pytest
from pytest import approx

import lpmdp
from lpmdp import average
from lpmdp.dp.policy_iteration import optimize
from lpmdp.mdp.model import opened


def queue(load=0.8, **changes):
    """M/M/1, whose server may work at twice its rate."""
    arguments = {
        "variables": {"jobs": (0, None)},
        "initial": 0,
        "actions": [1],
        "events": lambda s, rate: [(load, s.jobs + 1), (rate * (s.jobs > 0), s.jobs - 1)],
        "cost": lambda s, rate: s.jobs + 30 * (rate - 1),
        "measures": {"jobs": lambda s: s.jobs},
        "time": "continuous",
        "criterion": "average",
        "vectorized": True,
    }
    return lpmdp.Model(**arguments | changes)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("load", [0.1, 0.8, 0.99])
def test_a_queue(load, vectorized):
    solution = queue(load, vectorized=vectorized).solve()
    assert solution.objective == approx(load / (1 - load), rel=1e-8)
    # The bias of M/M/1 is j (j + 1) / (2 (1 - ρ)), up to a constant.
    jobs, bias = solution.values.index.to_numpy(), solution.values - solution.values[0]
    assert bias.to_numpy() == approx(jobs * (jobs + 1) / (2 - 2 * load), rel=1e-5)
    assert 20 < len(jobs) == solution.trusted.sum() < len(solution.truncated.values)
    assert "evidence, not proof" in repr(solution) and lpmdp.cross_check(solution)


def test_each_variable_grows_as_far_as_it_needs():
    def events(s):
        for name, load in (("busy", 0.9), ("idle", 0.05)):
            jobs = getattr(s, name)
            yield load, {name: jobs + 1}
            yield jobs > 0, {name: jobs - 1}

    variables = {"busy": (0, None), "idle": (0, None), "unused": (None, None)}
    model = queue(
        variables=variables,
        initial=(0, 0, 0),
        events=events,
        cost=lambda s: s.busy + s.idle,
        measures=None,
    )
    solution = model.solve(method="policy-iteration")
    assert solution.objective == approx(9 + 1 / 19, rel=1e-8)
    assert solution.box["busy"][1] > 3 * solution.box["idle"][1] and solution.box["unused"][1] < 10


def test_prices_settle_too(tmp_path):
    model, sides = queue(actions=[1, 2]), {"short": average("jobs") <= 1.5}
    solution, right = (
        model.solve(constraints=sides),
        model.solve(constraints=sides, box={"jobs": 900}),
    )
    assert solution.objective == approx(right.objective, rel=1e-9)
    assert solution.shadow_prices["short"] == approx(right.shadow_prices["short"], rel=1e-7)
    lpmdp.save(solution, tmp_path / "saved.zip")
    again = lpmdp.load(tmp_path / "saved.zip")
    assert (
        again.box == solution.box
        and again.values.equals(solution.values)
        and repr(again) == repr(solution)
    )
    assert len(right.values) == 901 and not right.trusted.any()
    with pytest.raises(lpmdp.InfeasibleError, match="largest box tried") as error:
        model.solve(constraints={"short": average("jobs") <= 0.5})
    assert error.value.conflict["short"] == approx(2 / 3)


def test_both_ends_may_be_open():
    """A fair walk has variance t, and Σ t α^t = α / (1 - α)²."""
    model = queue(
        variables={"place": (None, None)},
        events=lambda s: [(0.5, s.place + 1), (0.5, s.place - 1)],
        cost=lambda s: (s.place - 500) ** 2,
        measures=None,
        time="discrete",
        criterion="discounted",
        discount=0.999,
    )
    assert model.solve(initial=500).objective == approx(0.999 / 0.001**2, rel=1e-8)
    assert model.to_mdp(box={"place": (-2, 3)}).states.tolist() == [-2, -1, 0, 1, 2, 3]
    with pytest.raises(lpmdp.ModelError, match="leaves place without a bound"):
        model.to_mdp(box={"place": 3})


def test_a_gain_far_from_the_start():
    """Climbing costs until step 400, and nothing near the first edge says that it pays."""
    model = queue(
        actions=[0, 1],
        events=lambda s, up: [(1, s.jobs + up)],
        cost=lambda s, up: up - 5 * (s.jobs >= 400),
        time="discrete",
        criterion="discounted",
        discount=0.999,
    )
    assert model.solve().objective == approx((1 - 6 * 0.999**400) / 0.001)


def test_a_jump_that_no_small_box_holds():
    """In a small box the bulk order is cut off, and no edge is pressed."""
    orders = {"none": 0, "one": 1, "bulk": 400}
    model = queue(
        actions=list(orders),
        allowed=lambda s, a: (a == "none") != (s.jobs == 0),
        events=lambda s, a: [(1, s.jobs + orders[a] - 1)],
        cost=lambda s, a: {"none": 0, "one": 1, "bulk": 200}[a],
        time="discrete",
    )
    assert model.solve().objective == approx(0.5)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    "goal", [{"sense": "max", "cost": None, "terminal_cost": lambda s: 1}, {"cost": lambda s: 1}]
)
def test_an_end_that_lies_beyond_the_first_box(goal, vectorized):
    model = queue(
        events=lambda s: [(1, s.jobs + 1)],
        terminal=lambda s: s.jobs == 300,
        time="discrete",
        criterion="total",
        vectorized=vectorized,
        **goal,
    )
    assert model.solve().objective == approx(1 if "sense" in goal else 300)


@pytest.mark.parametrize("cost", [lambda s: s.jobs, lambda s: s.jobs + 0 * s.period])
def test_a_horizon(cost):
    events = lambda s: [(0.5, s.jobs + 1), (0.5, s.jobs)]  # noqa: E731
    model = queue(events=events, cost=cost, time="discrete", criterion="total", horizon=150)
    assert model.solve(method="policy-iteration").objective == approx(150 * 149 / 4, rel=1e-9)


@pytest.mark.parametrize("load", [1, 1.3])
@pytest.mark.parametrize("options", [{}, {"max_states": 3_000}])
def test_an_unstable_model(load, options):
    with pytest.raises(lpmdp.SolverError, match=r"has not settled.*unstable.*jobs"):
        queue(load).solve(**options)


def test_an_overloaded_queue_has_a_discounted_cost():
    model = queue(1.5, criterion="discounted", discount_rate=0.05)
    right = model.solve(box={"jobs": 3_000}, method="policy-iteration")
    assert model.solve().values.tolist()[:20] == approx(right.values.tolist()[:20], rel=1e-7)
    assert lpmdp.solve(model.to_mdp()).objective == approx(right.objective, rel=1e-8)


def test_a_policy_that_gives_up_in_small_boxes():
    """A concave cost makes the edge cheap. Improving on such a policy can overflow its bias."""
    up, effort = 0.1765, 56.46

    def events(s, action):
        down = [0.05, 0.3, 0.5][action]
        return [(up, s.x + 1), (down, s.x - 1), (1 - up - down, s.x)]

    model = lpmdp.Model(
        variables={"x": (None, None)},
        initial=3,
        actions=[0, 1, 2],
        events=events,
        cost=lambda s, action: abs(s.x) ** 0.5 + effort * action**2,
        time="discrete",
        criterion="average",
        vectorized=True,
        max_states=2_000,
    )

    def working_from(level):
        """By detailed balance."""
        x = np.arange(-200, 200)
        weights = np.cumprod(up / np.where(x >= level, 0.3, 0.05))
        return weights @ (abs(x) ** 0.5 + effort * (x >= level)) / weights.sum()

    best = min(map(working_from, range(-5, 6)))
    assert model.solve(method="policy-iteration").objective == approx(best, rel=1e-9)
    mdp, hints = opened(model.to_mdp(box={"x": (-100, 1300)}))
    idle = optimize(mdp, mdp.minimised, hints, start=mdp.offsets[:-1])
    assert idle.found.objective[0] == approx(best, rel=1e-9)
