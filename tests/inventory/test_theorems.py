from dataclasses import replace

import numpy as np
import pytest
from oracles import BASELINE, QUICK, random_chain
from pytest import approx

import lpmdp
from lpmdp import SupplyChain, average, total
from lpmdp.inventory.parameters import instability
from lpmdp.inventory.studies import theorems

pytestmark = pytest.mark.filterwarnings("ignore::lpmdp.ModelWarning")


@pytest.mark.parametrize("seed", range(10))
def test_the_theorems_hold_on_random_instances(seed):
    table = random_chain(seed).check()
    assert set(table.verdict[~table.index.str.startswith("open")]) == {"holds"}
    assert set(table.verdict[table.index.str.startswith("open")]) <= {"evidence", "counterexample"}


def test_those_instances_include_overloaded_ones():
    assert 2 <= sum(bool(instability(random_chain(seed))) for seed in range(10)) <= 8


def test_the_cost_can_fall_as_demand_grows():
    chain = SupplyChain(**BASELINE | {"shipment_after": 5, "arrival_rate": 0.1})
    found = chain.check(step=0.2).loc["open: J in λ"]
    assert found.verdict == "counterexample"
    for state in (found.state, (39, 0, 0)):
        slow, fast = (
            chain.replace(arrival_rate=r).solve(initial=state, method="highs") for r in (0.1, 0.12)
        )
        assert fast.bounds[1] < slow.bounds[0]


def test_what_the_box_cannot_settle_is_undecided():
    table = SupplyChain(**BASELINE).check(max_states=18_000)
    assert set(table.verdict[["theorem 5", "theorem 6"]]) == {"undecided"}
    assert "fails" not in set(table.verdict)


def test_checks_run_on_average_cost_and_on_every_extension():
    verdicts = SupplyChain(**QUICK | {"discount_rate": 0}).check().verdict
    assert set(verdicts[["theorem 5", "theorem 6"]]) == {"undecided"}
    assert set(verdicts.drop(["theorem 5", "theorem 6"])) == {"holds", "evidence"}
    extensions = {
        "transport_rate": 2,
        "arrival_phases": 2,
        "production_phases": 2,
        "lead_time": "independent",
    }
    table = SupplyChain(**QUICK | extensions | {"discount_rate": 0.25, "setup_cost": 2}).check()
    assert set(table.verdict[table.index.str.startswith("theorem")]) == {"holds"}
    assert {len(state) for state in table.state} == {6}


@pytest.fixture(scope="module")
def instances():
    chain = SupplyChain(**QUICK)
    larger = {name: chain.replace(**{name: 1.25 * QUICK[name]}) for name in theorems._VARIED}
    return {name: theorems.Instance.grown(each) for name, each in {"base": chain, **larger}.items()}


def with_value(instance, state, change):
    shift = np.zeros_like(instance.values.low)
    shift[state] = change
    return replace(instance, values=instance.values + shift)


def with_action(instance, state, replenishes):
    actions = instance.replenishes.copy()
    actions[state] = replenishes
    return replace(instance, replenishes=actions)


@pytest.mark.parametrize(
    ("check", "broken", "breaking", "state", "amount", "reported"),
    [
        ("theorem 1: threshold", "base", with_action, (4, 9, 0), 1, (4, 8, 0)),
        ("theorem 1: x", "base", with_action, (4, 0, 0), 0, (3, 0, 0)),
        ("theorem 2: μ", "production_rate", with_value, (2, 3, 1), 50, (2, 3, 1)),
        ("theorem 2: c", "waiting_cost", with_value, (2, 3, 1), -50, (2, 3, 1)),
        ("theorem 2: h", "holding_cost", with_value, (2, 3, 1), -50, (2, 3, 1)),
        ("theorem 2: K", "setup_cost", with_value, (2, 3, 1), -50, (2, 3, 1)),
        ("theorem 3", "setup_cost", with_action, (4, 9, 0), 1, (4, 9, 0)),
        ("theorem 4", "holding_cost", with_action, (4, 9, 0), 1, (4, 9, 0)),
        ("lemma 1", "setup_cost", with_value, (2, 3, 2), -50, (2, 3, 0)),
        ("inequality 4", "setup_cost", with_value, (2, 3, 0), 50, (2, 3, 0)),
        ("inequality 5", "setup_cost", with_value, (2, 3, 2), 50, (2, 3, 1)),
        ("inequality 6", "setup_cost", with_value, (2, 3, 1), 50, (2, 3, 1)),
        ("inequality 7", "setup_cost", with_value, (2, 3, 1), 50, (1, 2, 1)),
        ("open: J in λ", "arrival_rate", with_value, (2, 3, 1), -90, (2, 3, 1)),
        ("open: r(x) in c", "waiting_cost", with_action, (4, 0, 0), 0, (4, 0, 0)),
    ],
)
def test_each_check_fails_on_a_broken_solution(
    instances, check, broken, breaking, state, amount, reported
):
    larger = instances | {broken: breaking(instances[broken], state, amount)}
    finding = dict(theorems.compare(larger.pop("base"), larger))[check]
    assert finding.verdict == ("counterexample" if check.startswith("open") else "fails")
    assert (finding.margin < 0, finding.state) == (True, reported)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_the_limits_fail_on_values_with_another_slope(instances, axis, factor):
    far = theorems.far_instance(instances["base"], axis)
    broken = replace(far, values=far.values + (factor - 1) * far.values.high)
    assert theorems.slope_finding(far, axis).verdict == "holds"
    assert theorems.slope_finding(broken, axis).verdict == "fails"


@pytest.mark.parametrize(
    ("changes", "constraints"),
    [
        ({}, []),
        ({"discount_rate": 0}, []),
        (
            {
                "transport_rate": 2,
                "transport_phases": 2,
                "arrival_phases": 2,
                "production_phases": 2,
            },
            [],
        ),
        ({"lead_time": "independent"}, []),
        ({}, [average("orders") <= 1.3]),
        ({}, [total("setups") <= 1.2]),
        ({}, [average("stockout") + 0.01 * average("cost") <= 0.24]),
        ({"discount_rate": 0}, [average("stock") <= 3]),
    ],
)
def test_derivatives_are_the_finite_differences(changes, constraints):
    chain, box = SupplyChain(**QUICK | changes), {"max_orders": 12, "max_stock": 10}
    solution = chain.solve(constraints=constraints, method="highs", max_states=6000, **box)
    assert solution.shadow_prices.all()
    derivatives = solution.derivatives()
    assert len(derivatives) == 5 + bool(chain.discount_rate) + bool(chain.transport_rate)
    for name, derivative in derivatives.items():
        step = 1e-6 * getattr(chain, name)
        low, high = (
            lpmdp.solve(each.to_mdp(**box), constraints=constraints, method="highs").objective
            for each in (chain.replace(**{name: getattr(chain, name) + s}) for s in (-step, step))
        )
        assert derivative == approx((high - low) / (2 * step), rel=1e-5)


@pytest.mark.parametrize(
    "changes", [{}, {"discount_rate": 0}, {"setup_cost": 200}, {"setup_cost": 0}]
)
def test_reorder_points_change_exactly_at_the_ends_of_their_interval(changes):
    chain = SupplyChain(**QUICK | changes)
    solution = chain.solve(method="highs")

    def unchanged(name, value):
        moved = chain.replace(**{name: value}).solve(method="policy-iteration")
        return moved.reorder_points.equals(solution.reorder_points)

    for name, (value, low, high) in solution.stability().iterrows():
        assert low <= value <= high
        if low > 0:
            assert unchanged(name, low * 1.0001) and not unchanged(name, low * 0.9999)
        else:
            assert unchanged(name, value / 1000)
        if high < np.inf:
            assert unchanged(name, high * 0.9999) and not unchanged(name, high * 1.0001)
        else:
            assert unchanged(name, value * 10)
