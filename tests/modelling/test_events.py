import runpy
from pathlib import Path

import numpy as np
import pytest
from oracles import QUICK
from pytest import approx
from scipy.stats import poisson

import lpmdp
from lpmdp import ModelError

MODELS = Path(__file__).parents[2] / "models"


def supply_chain(discount_rate, boundary):
    def events(state, action):
        n = 2 if action == "replenish" else state.n
        yield 0.6, {"x": state.x + 1, "y": state.y + 6 * (n == 1), "n": max(n - 1, 0)}
        if state.x > 0 and state.y > 0:
            yield 1.0, (state.x - 1, state.y - 1, n)

    return lpmdp.from_events(
        variables={"x": (0, 12), "y": (0, 9), "n": range(3)},
        initial=(0, 0, 0),
        actions=lambda state: ["wait", "replenish"] if state.n == 0 else ["wait"],
        events=events,
        cost=lambda state: 3 * state.x + state.y,
        lump_cost=lambda state, action: 10 * (action == "replenish"),
        measures={"orders": lambda state: state.x, "stock": lambda state: state.y},
        lump_measures={"setups": lambda state, action: action == "replenish"},
        time="continuous",
        discount_rate=discount_rate,
        boundary=boundary,
    )


@pytest.mark.parametrize(
    ("discount_rate", "boundary"),
    [(0.1, "extrapolate"), (0.1, {"x": 30, "y": "extrapolate"}), (0, "clip")],
)
def test_the_supply_chain_as_event_functions(discount_rate, boundary):
    found = lpmdp.solve(supply_chain(discount_rate, boundary))
    chain = lpmdp.SupplyChain(**QUICK | {"discount_rate": discount_rate})
    expected = lpmdp.solve(chain.to_mdp(max_orders=12, max_stock=9))
    states = found.values.index
    assert len(states) > 300
    assert found.objective == approx(expected.objective, rel=1e-11)
    assert found.values.to_numpy() == approx(expected.values[states].to_numpy(), abs=1e-8)
    assert found.actions.equals(expected.actions[states])
    assert 0 < found.edge_share == approx(expected.edge_share)
    for name in ("stock", "setups"):
        assert found.value_of(name) == approx(expected.value_of(name))


def counter(**changes):
    arguments = {
        "variables": {"count": (0, 3)},
        "initial": 0,
        "actions": ["tick"],
        "events": lambda state: [(1, state.count + 1)],
        "cost": lambda state: state.count,
        "time": "discrete",
        "discount": 0.9,
    }
    return lpmdp.from_events(**arguments | changes)


def test_extrapolation_is_exact_for_a_linear_cost_in_discrete_time():
    assert lpmdp.solve(counter(boundary="extrapolate")).objective == approx(0.9 / 0.1**2)
    clipped = lpmdp.solve(counter(boundary="clip"))
    assert clipped.objective == approx(0.9 + 2 * 0.81 + 3 * 0.729 / 0.1)
    assert clipped.edge_share == approx(0.729)


def test_a_lump_sum_is_paid_once_however_fast_the_uniformized_clock():
    mdp = lpmdp.from_events(
        variables={"mode": ["slow", "fast", "done", "never"]},
        initial={"slow": 0.5, "fast": 0.5},
        actions=["go"],
        events=lambda s: {"slow": [(1, "done", 4)], "fast": [(100, "done")], "done": []}[s.mode],
        lump_cost=lambda s: 7 * (s.mode != "done"),
        time="continuous",
        discount_rate=1,
    )
    assert lpmdp.solve(mdp).values.to_dict() == approx({"slow": 9, "fast": 7, "done": 0})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, r"In state \(count=3\), action 'tick': an event leads to state \(count=4\)"),
        ({"events": lambda s: [(0.5, 0)]}, r"state \(count=0\), action 'tick' sum to 0\.5"),
        ({"events": lambda s: [(-1, 0)]}, r"count=0.*negative"),
        ({"events": lambda s: [(np.nan, 0)]}, r"count=0.*nan"),
        ({"events": lambda s: None}, "returned None"),
        ({"events": lambda s: [(1, {"cuont": 0})]}, "Did you mean 'count'"),
        ({"cost": lambda s: None}, "the cost is None"),
        ({"actions": lambda s: []}, r"No action is offered in state \(count=0\)"),
        ({"actions": ["a", "a"], "boundary": "clip"}, "Duplicate pair"),
        ({"initial": 9}, "outside"),
        ({"variables": {"count": (0, np.inf)}, "max_states": 50}, "limit of 50"),
        ({"time": "continuous"}, "takes discount_rate"),
        ({"boundary": "extrapolate", "discount": None, "criterion": "average"}, "clip"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ModelError, match=message):
        counter(**changes)


def test_admission_control_has_naors_threshold(capsys):
    script = runpy.run_path(str(MODELS / "admission_control.py"), run_name="__main__")

    def profit(capacity):
        shares = 0.9 ** np.arange(capacity + 1)
        return (20 * 0.9 * shares[:-1].sum() - np.arange(capacity + 1) @ shares) / shares.sum()

    capacity = max(range(50), key=profit)
    assert script["best"].objective == approx(profit(capacity))
    assert f"at most {capacity - 1}." in capsys.readouterr().out


def test_inventory_has_the_best_s_S_rule_by_renewal_theory():
    chances, demands = poisson.pmf(np.arange(200), 21), np.arange(200)
    one_period = [chances @ np.maximum(y - demands, 9 * (demands - y)) for y in range(101)]
    # The expected periods in a cycle that start with j units sold since the order.
    visits = np.zeros(101)
    for j in range(101):
        visits[j] = ((j == 0) + chances[j:0:-1] @ visits[:j]) / (1 - chances[0])

    def cost(s, S):
        return (64 + visits[: S - s] @ one_period[S:s:-1]) / visits[: S - s].sum()

    rule = min(((s, S) for S in range(101) for s in range(S)), key=lambda each: cost(*each))
    script = runpy.run_path(str(MODELS / "inventory.py"), run_name="__main__")
    assert script["reorder_rule"](script["best"]) == rule
    assert script["best"].objective == approx(cost(*rule), rel=1e-10)
