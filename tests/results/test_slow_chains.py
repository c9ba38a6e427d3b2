"""Chains that take ages to settle: rare states, two wells, several classes, discounts near 1."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import lpmdp
from lpmdp import average


def queue(length, **criterion):
    """Arrivals at the rate 0.8, and a server with three speeds."""

    def events(state, speed):
        yield 0.8 * (state.q < length - 1), state.q + 1
        yield speed * (state.q > 0), state.q - 1

    return lpmdp.from_events(
        variables={"q": (0, length - 1)},
        initial=0,
        actions=[0.5, 1, 2],
        events=events,
        cost=lambda state, speed: state.q + 4 * speed**2,
        measures={
            "q": lambda state: state.q,
            "empty": lambda state: state.q == 0,
            "fast": lambda state, speed: speed == 2,
        },
        time="continuous",
        **(criterion or {"criterion": "average"}),
    )


def test_bounds_that_split_the_time_between_both_ends_of_a_queue():
    """The optimum is that of HiGHS alone on the LP, which needs no policy's equations."""
    sides = [average("q") >= 2.06, average("empty") >= 0.395, average("fast") >= 0.135]
    lp = lpmdp.formulate(queue(200), form="dual", constraints=sides)
    pyo.SolverFactory("highs").solve(lp.model)
    solution = lpmdp.solve(queue(200), constraints=sides)
    assert solution.objective == approx(pyo.value(lp.model.objective), rel=1e-7)
    assert solution.error_bound < 1e-7


@pytest.mark.parametrize("rate", [1e-7, 1e-8])
def test_a_binding_bound_near_a_discount_of_one(rate):
    sides = [average("q") <= 1]
    solution = lpmdp.solve(queue(20, discount_rate=rate), constraints=sides)
    assert solution.value_of("q") == approx(1, rel=1e-9)
    assert rate * solution.objective == approx(lpmdp.solve(queue(20), constraints=sides).objective)


def test_the_best_deterministic_policy_where_far_states_are_rare():
    lp = lpmdp.formulate(queue(25), form="dual", constraints=[average("q") <= 1.27])
    m = lp.model
    m.y = pyo.Var(m.pairs, domain=pyo.Binary)
    m.link = pyo.Constraint(m.pairs, rule=lambda m, q, speed: m.z[q, speed] <= m.y[q, speed])
    m.one = pyo.Constraint(m.states, rule=lambda m, q: sum(m.y[q, :]) == 1)
    costs, lengths = [], np.arange(25)
    for first in itertools.product([0.5, 1, 2], repeat=6):
        speeds = np.array([*first, *[2] * 19])
        shares = np.cumprod([1, *0.8 / speeds[1:]])
        if shares @ lengths <= 1.27 * shares.sum():
            costs.append(shares @ (lengths + 4 * speeds**2) / shares.sum())
    solution = lp.solve()
    assert solution.objective - solution.error_bound <= min(costs) == approx(solution.objective)


@pytest.mark.parametrize("by_switch", [False, True])
def test_a_ban_holds_on_the_way_to_the_long_run_too(by_switch):
    """The start costs 10 for ever, unless it takes the banned move to a state that costs 1."""
    moves, options = np.eye(2)[[0, 1, 1, 0]], {"criterion": "average", "initial": 1}
    mdp = lpmdp.MDP.from_pairs([0, 0, 1, 1], ["stay", "move"] * 2, [1, 5, 10, 50], moves, **options)
    lp = lpmdp.formulate(mdp, form="dual")
    if by_switch:
        lp.model.on = pyo.Var(domain=pyo.Binary)
        lp.model.link = pyo.Constraint(expr=lp.model.z[1, "move"] <= lp.model.on)
        lp.model.objective.expr += 100 * lp.model.on
    else:
        lp.model.z[1, "move"].fix(0)
    with pytest.warns(lpmdp.ModelWarning, match="several classes"):
        solution = lp.solve()
    assert (solution.objective, solution.actions[1]) == (approx(10), "stay")
