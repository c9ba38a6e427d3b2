"""Well-posed models get the right number, however large or small some of their entries are."""

import itertools
import warnings
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import BASELINE
from queues import queue

import lpmdp
from lpmdp import average, total

# A machine is good, worn or broken. It runs or is fixed, and a good one can also be scrapped.
STATES = [0, 0, 1, 1, 2, 2, 0]
ACTIONS = ["run", "fix"] * 3 + ["scrap"]
COSTS = np.array([0, 5, 2, 6, 9, 7, 50.0])
FIXES = np.array([0, 1, 0, 1, 0, 1, 0.0])
MOVES = np.array(
    [[0.5, 0.5, 0], [1, 0, 0], [0, 0.5, 0.5], [1, 0, 0], [0, 0, 1], [1, 0, 0], [1, 0, 0]]
)


def machine(scrap_cost=50, scrap_fixes=0):
    costs, measures = [*COSTS[:-1], scrap_cost], {"fixes": [*FIXES[:-1], scrap_fixes]}
    return lpmdp.MDP.from_pairs(
        STATES, ACTIONS, costs, MOVES, discount=0.9, measures=measures, initial=0
    )


def machine_policies():
    """The total cost and average fixes of each deterministic policy that never scraps."""
    for pairs in map(list, itertools.product((0, 1), (2, 3), (4, 5))):
        visits = np.linalg.inv(np.eye(3) - 0.9 * MOVES[pairs])[0]
        yield visits @ COSTS[pairs], 0.1 * visits @ FIXES[pairs]


def machine_optimum(most_fixes=np.inf):
    """The cheapest policy, or mixture of two, within the bound."""
    points = list(machine_policies())
    mixtures = [
        np.interp(most_fixes, [few, many], [dear, cheap])
        for (dear, few), (cheap, many) in itertools.permutations(points, 2)
        if few < most_fixes < many
    ]
    return min(mixtures + [cost for cost, fixes in points if fixes <= most_fixes])


def baseline_box():
    return lpmdp.SupplyChain(**BASELINE).to_mdp(max_orders=8, max_stock=25)


def restated(lp):
    """Double both sides of one balance row, which leaves the same LP."""
    row = next(iter(lp.model.balance.values()))
    row.set_value(2 * row.body == 2 * row.upper)
    return lp


def near(value):
    return pytest.approx(float(value), rel=1e-7)


@pytest.mark.parametrize("limit", [1e15, 1e20])
def test_huge_slack_row_in_the_primal(limit):
    """A row on J that is nowhere near binding leaves the optimum alone."""
    lp = lpmdp.formulate(machine())
    lp.model.cap = pyo.Constraint(expr=sum(lp.model.J.values()) <= limit)
    assert lp.solve().objective == near(machine_optimum())


@pytest.mark.parametrize("limit", [1e12, 1e20])
def test_huge_slack_row_in_the_dual(limit):
    """A row on z that is nowhere near binding leaves the optimum alone."""
    mdp = baseline_box()
    lp = restated(lpmdp.formulate(mdp, form="dual"))
    lp.model.cap = pyo.Constraint(expr=lp.expression(total("cost")) <= limit)
    assert lp.solve().objective == near(lpmdp.solve(mdp).objective)


def test_own_variable_that_takes_a_huge_value():
    """A variable that holds what is left of a huge budget leaves the optimum alone."""
    lp = restated(lpmdp.formulate(machine(), form="dual"))
    lp.model.left = pyo.Var(domain=pyo.NonNegativeReals)
    lp.model.budget = pyo.Constraint(expr=lp.expression(total("cost")) + lp.model.left == 1e19)
    assert lp.solve().objective == near(machine_optimum())


def test_soft_constraint_in_the_primal():
    """A steep penalty on a slack variable gives the optimum of the hard constraint."""
    hard, soft = lpmdp.formulate(baseline_box()), lpmdp.formulate(baseline_box())
    hard.model.cap = pyo.Constraint(expr=hard.model.J[0, 0, 0] <= 1500)
    soft.model.over = pyo.Var(domain=pyo.NonNegativeReals)
    soft.model.cap = pyo.Constraint(expr=soft.model.J[0, 0, 0] <= 1500 + soft.model.over)
    soft.model.objective.expr -= 1e9 * soft.model.over
    assert soft.solve().objective == near(hard.solve().objective)


def test_soft_constraint_in_the_dual():
    """A steep penalty on excess stock gives the optimum of the hard bound."""
    mdp = baseline_box()
    lp = restated(lpmdp.formulate(mdp, form="dual"))
    lp.model.over = pyo.Var(domain=pyo.NonNegativeReals)
    lp.model.cap = pyo.Constraint(expr=lp.expression(average("stock")) <= 8 + lp.model.over)
    lp.model.objective.expr += 1e10 * lp.model.over
    hard = lpmdp.solve(mdp, constraints=[average("stock") <= 8])
    assert lp.solve().objective == near(hard.objective)


def test_prohibitive_action_in_an_edited_dual():
    """An action too dear to take does not blur the costs of the others."""
    lp = restated(lpmdp.formulate(machine(scrap_cost=1e12), form="dual"))
    lp.model.cap = pyo.Constraint(expr=lp.expression(average("fixes")) <= 0.1)
    assert lp.solve().objective == near(machine_optimum(0.1))


def test_prohibitive_action_in_an_edited_primal():
    """A cold solve with a slack row and an action too dear to take finds the optimum."""
    lp = lpmdp.formulate(machine(scrap_cost=1e9))
    lp.model.cap = pyo.Constraint(expr=lp.model.J[0] <= 1000)
    assert lp.solve(warm_start=False).objective == near(machine_optimum())


@pytest.mark.parametrize("big", [1e9, 1e12])
def test_big_m_deterministic_policy(big):
    """Binaries that allow one action in each state give the best deterministic policy."""
    lp = lpmdp.formulate(machine(), form="dual", constraints=[average("fixes") <= 0.2])
    model = lp.model
    model.d = pyo.Var(model.pairs, domain=pyo.Binary)
    model.link = pyo.Constraint(model.pairs, rule=lambda m, s, a: m.z[s, a] <= big * m.d[s, a])
    model.one = pyo.Constraint(model.states, rule=lambda m, s: sum(m.d[s, :]) == 1)
    solution = lp.solve()
    assert solution.objective == near(min(c for c, fixes in machine_policies() if fixes <= 0.2))
    assert solution.randomized.empty


@pytest.mark.parametrize("method", ["pyomo", "highs"])
def test_huge_gain_elsewhere(method):
    """A trap that is never entered does not make loops that cost 2 and 1 look alike."""
    moves = np.eye(4)[[1, 2, 1, 2, 3]]
    mdp = lpmdp.MDP.from_pairs(
        [0, 0, 1, 2, 3], list("abaaa"), [0, 0, 2, 1, 1e12], moves, criterion="average", initial=0
    )
    assert lpmdp.solve(mdp, method=method).objective == near(1)


@pytest.mark.parametrize("method", ["pyomo", "policy-iteration"])
def test_huge_transient_cost_elsewhere(method):
    """A huge cost in a state that is never entered does not hide the cheaper of two actions."""
    moves = np.eye(3)[[1, 1, 0, 0]]
    mdp = lpmdp.MDP.from_pairs(
        [0, 0, 1, 2], list("abaa"), [1.01, 1, 1, 1e12], moves, criterion="average", initial=0
    )
    solution = lpmdp.solve(mdp, method=method)
    assert (solution.objective, solution.actions[0]) == (near(1), "b")


@pytest.mark.parametrize("method", ["pyomo", "highs"])
def test_bound_on_a_measure_with_a_huge_entry(method):
    """One huge entry in a measure does not let the policy break the bound on it."""
    mdp = machine(scrap_fixes=1e12)
    solution = lpmdp.solve(mdp, constraints=[average("fixes") <= 0.1], method=method)
    assert solution.value_of(average("fixes")) <= 0.1 * (1 + 1e-7)
    assert solution.objective == near(machine_optimum(0.1))


def test_equalities_that_one_policy_meets():
    """Two equalities set at the totals of one policy give that policy's cost."""
    measures = {"first": [1, 2, 1, 3], "second": [0, 4, 3, 0]}
    mdp = lpmdp.MDP.from_pairs(
        [0, 0, 1, 1],
        list("abab"),
        [2, 6, 8, 4],
        np.eye(2)[[1, 1, 0, 1]],
        discount=0.999999,
        measures=measures,
        initial=0,
    )
    # Taking b in state 0 and a in state 1, the process alternates between them.
    alpha = Fraction(0.999999)
    even, odd = 1 / (1 - alpha**2), alpha / (1 - alpha**2)
    sides = [total(name) == float(m[1] * even + m[2] * odd) for name, m in measures.items()]
    assert lpmdp.solve(mdp, constraints=sides).objective == near(6 * even + 8 * odd)


def test_tight_bound_near_discount_one():
    """A bound just above the least that a measure can reach is feasible at discount 0.999999."""
    moves = [[0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    mdp = lpmdp.MDP.from_pairs(
        [0, 0, 1],
        list("aba"),
        [2, 4, 1],
        moves,
        discount=0.999999,
        measures={"away": [0, 0, 1]},
        initial=0,
    )
    # Under b the two states swap with probability 1/4.
    alpha = Fraction(0.999999)
    away = (1 / (1 - alpha) - 1 / (1 - alpha / 2)) / 2
    solution = lpmdp.solve(mdp, constraints=[total("away") <= float(away) * (1 + 1e-12)])
    assert solution.objective == near(4 / (1 - alpha) - 3 * away)


def test_clipping_a_small_box_warns():
    """A box whose edge holds a sixth of the time draws a warning."""
    with pytest.warns(lpmdp.ModelWarning):
        assert lpmdp.solve(queue(0.98, length=5)).edge_share > 0.1


@pytest.mark.parametrize("method", ["pyomo", "policy-iteration"])
def test_gamblers_ruin_has_finite_residuals(method):
    """A multichain walk whose gains span many orders solves with no numerical warning."""
    moves = 0.7 * np.eye(41, k=-1) + 0.3 * np.eye(41, k=1)
    moves[[0, 40]] = np.eye(41)[[0, 40]]
    mdp = lpmdp.MDP.from_pairs(
        range(41), ["bet"] * 41, [0] * 40 + [1], moves, criterion="average", initial=20
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        solution = lpmdp.solve(mdp, method=method)
    assert solution.objective == near(1 / (1 + (7 / 3) ** 20))
    assert max(solution.bellman_residual, solution.duality_gap) < 1e-9
