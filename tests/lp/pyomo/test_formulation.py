"""The Pyomo model: every edit counts, and is checked against Pyomo's own HiGHS interface."""

import signal
from dataclasses import replace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import QUICK, random_model
from pytest import approx

import lpmdp
from lpmdp import average, total
from lpmdp.support import progress

CAP = average("stock") <= 1.5


@pytest.fixture(scope="module")
def mdp():
    return lpmdp.SupplyChain(**QUICK).to_mdp(max_orders=10, max_stock=12)


def solve_elsewhere(model, solver="highs"):
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    pyo.SolverFactory(solver).solve(model, options=options | {"mip_rel_gap": 1e-9})
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def test_primal_has_named_rows_and_its_duals_mark_the_actions(mdp):
    lp = lpmdp.formulate(mdp)
    solution, model = lp.solve(), lp.model
    assert type(model) is pyo.ConcreteModel
    assert (len(model.J), len(model.bellman)) == (mdp.n_states, mdp.n_pairs)
    assert {state: model.J[state].value for state in model.J} == approx(solution.values.to_dict())
    marked = {key[:3]: key[3] for key in model.bellman if model.dual[model.bellman[key]] > 0}
    assert marked == solution.actions.to_dict()


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_values_and_duals_match_pyomos_and_can_be_read_back(form, sense, solver):
    dense = random_model(3, n_measures=1)
    mdp = replace(dense, sense=sense, initial=np.full(12, 1 / 12)).mdp()
    bound = [average("m0") == lpmdp.solve(mdp).value_of("m0") - 0.05]
    ours, theirs = (lpmdp.formulate(mdp, form=form, constraints=bound) for _ in range(2))
    solution = ours.solve()
    assert solve_elsewhere(theirs.model, solver) == approx(solution.objective)
    for kind, read in [(pyo.Var, lambda _, v: v.value), (pyo.Constraint, lambda m, c: m.dual[c])]:
        found, expected = (
            [read(lp.model, each) for each in lp.model.component_data_objects(kind)]
            for lp in (ours, theirs)
        )
        assert found == approx(expected, abs=1e-8)
    back = theirs.read()
    assert back.policy.to_numpy() == approx(solution.policy.to_numpy())
    assert back.shadow_prices.item() == approx(solution.shadow_prices.item())


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("successors", [1, 3])
def test_average_forms_solve_elsewhere(form, successors):
    lp = lpmdp.formulate(random_model(2, discount=None, successors=successors).mdp(), form=form)
    solve_elsewhere(lp.model)
    assert lp.read().gain.to_numpy() == approx(lpmdp.solve(lp.mdp).gain.to_numpy())


def test_reading_stale_or_missing_values_is_refused(mdp):
    lp = lpmdp.formulate(mdp, form="dual")
    with pytest.raises(lpmdp.ModelError, match="solve it first"):
        lp.read()
    lp.solve()
    lp.model.cap = pyo.Constraint(expr=lp.expression(average("stock")) <= 1.5)
    with pytest.raises(lpmdp.SolverError, match="miss cap"):
        lp.read()


def test_a_row_by_hand_means_what_it_means_in_constraints(mdp):
    lp = lpmdp.formulate(mdp, form="dual")
    lp.model.cap = pyo.Constraint(expr=lp.expression(average("stock") + 1) <= 2.5)
    by_hand, declared = lp.solve(), lpmdp.solve(mdp, constraints=[CAP])
    assert (by_hand.objective, by_hand.pivots) == (approx(declared.objective), 0)
    assert by_hand.shadow_prices["cap"] == approx(declared.shadow_prices.item())
    assert lp.model.dual[lp.model.cap] == approx(by_hand.shadow_prices["cap"])
    levels = ["bound", "value", "valid_from", "valid_to"]
    assert by_hand.constraints[levels].to_numpy() == approx(
        declared.constraints[levels].to_numpy() + 1
    )


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_a_mutable_bound_solves_again_from_the_last_basis(mdp, form):
    lp = lpmdp.formulate(mdp, form=form, constraints={"cap": CAP})
    lp.solve()
    for bound, pivots in [(1.5001, range(1)), (1.0, range(1, 200))]:
        lp.model.bound["cap"] = bound
        solution = lp.solve()
        expected = lpmdp.solve(mdp, constraints=[average("stock") <= bound])
        assert solution.objective == approx(expected.objective, rel=1e-10)
        assert solution.constraints.loc["cap", "bound"] == bound
        assert solution.pivots in pivots


def ban(lp):
    lp.model.z[1, 0, 0, "replenish"].fix(0)
    lp.model.z[0, 0, 0, "replenish"].setub(0)


def ban_a_whole_state(lp):
    lp.model.z[2, 0, 1, "wait"].fix(0)


def fix_above_zero(lp):
    lp.model.z[0, 0, 0, "replenish"].fix(0.25)


def ranged_row(lp):
    lp.model.band = pyo.Constraint(expr=(3, lp.expression("stock"), 4))


def many_rows(lp):
    z = lp.model.z
    lp.model.few = pyo.Constraint(
        range(11), range(4), rule=lambda _, x, y: z[x, y, 0, "replenish"] <= 0.1
    )


def other_objective(lp):
    lp.model.objective.deactivate()
    lp.model.service = pyo.Objective(expr=5 - lp.expression("stockout"), sense=pyo.maximize)
    lp.model.budget = pyo.Constraint(expr=lp.expression(total("cost")) <= 80)


def soft_cap(lp):
    lp.model.excess = pyo.Var(bounds=(0, None))
    lp.model.cap = pyo.Constraint(expr=lp.expression("stock") <= 1 + lp.model.excess)
    lp.model.objective.expr += 3 * lp.model.excess


def other_start(lp):
    for state, weight in [((0, 0, 0), 0), ((3, 2, 0), 1)]:
        lp.model.balance[state] = lp.model.balance[state].body == weight


def in_a_block(lp):
    lp.model.rules = pyo.Block()
    lp.model.rules.cap = pyo.Constraint(expr=lp.expression("stock") <= 1)


def whole_setups(lp):
    lp.model.halves = pyo.Var(domain=pyo.NonNegativeIntegers)
    lp.model.link = pyo.Constraint(expr=2 * lp.expression(total("setups")) == lp.model.halves)


def repeated_and_fixed_terms(lp):
    model, idle = lp.model, lp.model.z[0, 0, 0, "wait"]
    model.allowance = pyo.Var()
    model.allowance.fix(2)
    model.twice = pyo.Constraint(expr=lp.expression("stock") + lp.expression("stock") <= 2.4)
    model.cancels = pyo.Constraint(expr=2.0 * idle - 2.0 * idle + lp.expression("stock") <= 1.1)
    model.allowed = pyo.Constraint(expr=lp.expression("stock") - 0.5 * model.allowance <= 0)


EDITS = [ban, ban_a_whole_state, fix_above_zero, ranged_row, many_rows, other_objective, soft_cap]


@pytest.mark.parametrize(
    "edit", [*EDITS, other_start, in_a_block, whole_setups, repeated_and_fixed_terms]
)
@pytest.mark.parametrize("warm_start", [True, False])
def test_edits_that_leave_a_policy(mdp, edit, warm_start):
    lp = lpmdp.formulate(mdp, form="dual")
    before = lp.solve().objective
    edit(lp)
    solution = lp.solve(warm_start=warm_start)
    assert solution.objective != approx(before)
    evaluated = lpmdp.evaluate(solution.mdp, solution.policy)
    visits = evaluated.occupation.stack()
    assert {key: z.value for key, z in lp.model.z.items()} == approx(
        {key: visits[key] for key in lp.model.z}, abs=1e-8
    )
    if edit is whole_setups:
        lp.model.del_component("dual")
    else:
        assert lpmdp.cross_check(solution)
    assert solution.objective == approx(solve_elsewhere(lp.model), rel=1e-7)
    assert lp.read().objective == approx(solution.objective, rel=1e-7)


def test_a_variable_named_twice_counts_twice(mdp):
    lp = lpmdp.formulate(mdp, form="dual")
    lp.model.twice = pyo.Constraint(expr=lp.expression("stock") + lp.expression("stock") <= 3)
    doubled, once = lp.solve(), lpmdp.solve(mdp, constraints=[CAP])
    assert doubled.objective == approx(once.objective, rel=1e-10)
    assert 2 * doubled.shadow_prices.item() == approx(once.shadow_prices.item())


def test_price_range_with_an_added_variable(mdp):
    lp = lpmdp.formulate(mdp, form="dual")
    soft_cap(lp)
    row = lp.solve().constraints.loc["cap"]
    assert row.shadow_price == approx(-3)
    assert row.valid_from == -np.inf
    assert row.bound < row.valid_to < np.inf


def test_integers_have_no_duals(mdp):
    lp = lpmdp.formulate(mdp, form="dual")
    lp.solve()
    whole_setups(lp)
    solution = lp.solve()
    assert not lp.model.dual
    assert "integer" in repr(solution)
    for name in ("shadow_prices", "reduced_costs"):
        with pytest.raises(lpmdp.Error, match="integer variables"):
            getattr(solution, name)
    lp.model.halves.fix()
    assert lp.solve().shadow_prices["link"] != 0


def test_deactivating_a_row_undoes_it(mdp):
    lp = lpmdp.formulate(mdp, form="dual", constraints={"cap": CAP})
    lp.solve()
    lp.model.side["cap"].deactivate()
    assert lp.solve().objective == approx(lpmdp.solve(mdp).objective)


def test_deactivating_a_bellman_row_removes_its_action(mdp):
    primal, dual = lpmdp.formulate(mdp), lpmdp.formulate(mdp, form="dual")
    for x in (0, 1):
        primal.model.bellman[x, 0, 0, "replenish"].deactivate()
    ban(dual)
    solution = primal.solve()
    assert solution.actions[1, 0, 0] == "wait"
    assert solution.objective == approx(dual.solve().objective)
    assert lpmdp.cross_check(solution)


def test_primal_edits_that_do_not_bind_keep_the_policy(mdp):
    lp = lpmdp.formulate(mdp)
    lp.model.loose = pyo.Constraint(expr=lp.model.J[0, 0, 0] <= 1e6)
    solution, expected = lp.solve(), lpmdp.solve(mdp)
    assert solution.objective == approx(expected.objective)
    assert solution.actions.equals(expected.actions)
    assert solution.shadow_prices["loose"] == 0


@pytest.mark.parametrize(
    ("form", "edit"),
    [
        ("primal", lambda m: m.J[1, 0, 0].fix(10)),
        ("primal", lambda m: m.J[1, 0, 0].setub(10)),
        ("primal", lambda m: m.add_component("low", pyo.Constraint(expr=m.J[1, 0, 0] <= 10))),
        ("primal", lambda m: m.bellman[0, 0, 0, "wait"].set_value(m.J[0, 0, 0] <= 1)),
        ("dual", lambda m: m.balance[9, 0, 0].deactivate()),
        ("dual", lambda m: m.balance[0, 0, 0].set_value(2 * m.z[0, 0, 0, "wait"] == 1)),
    ],
)
def test_edits_that_leave_no_policy_say_so(mdp, form, edit):
    lp = lpmdp.formulate(mdp, form=form)
    edit(lp.model)
    solution = lp.solve()
    assert "no policy" in repr(solution)
    with pytest.raises(lpmdp.Error, match=r"Read the variables from lp\.model"):
        _ = solution.policy
    assert solution.objective == approx(solve_elsewhere(lp.model), rel=1e-7)


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (
            lambda m, z: m.add_component("c", pyo.Constraint(expr=z * z <= 1)),
            lpmdp.ModelError,
            "c is not linear",
        ),
        (
            lambda m, z: m.add_component("o", pyo.Objective(expr=z)),
            lpmdp.ModelError,
            "2 active objectives",
        ),
        (
            lambda m, z: m.add_component("s", pyo.SOSConstraint(var=m.z, sos=1)),
            lpmdp.ModelError,
            "SOSConstraint",
        ),
        (
            lambda m, z: m.add_component("c", pyo.Constraint(expr=z >= 99)),
            lpmdp.InfeasibleError,
            "c: the best",
        ),
        (
            lambda m, z: (m.balance.deactivate(), m.objective.set_sense(pyo.maximize)),
            lpmdp.SolverError,
            "nbounded",
        ),
    ],
)
def test_edits_that_cannot_be_solved(mdp, edit, error, message):
    lp = lpmdp.formulate(mdp, form="dual")
    edit(lp.model, lp.model.z[0, 0, 0, "wait"])
    with pytest.raises(error, match=message):
        lp.solve()


def test_expressions_need_the_dual_form(mdp):
    with pytest.raises(lpmdp.ModelError, match='form="dual"'):
        lpmdp.formulate(mdp).expression(average("stock"))


def optimum_of(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    return highs.getObjectiveValue()


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize(
    ("form", "name"), [("primal", "bellman(1_0_0_wait)"), ("dual", "z(1_0_0_wait)")]
)
def test_export(mdp, tmp_path, suffix, form, name):
    lp, path = lpmdp.formulate(mdp, form=form, constraints=[CAP]), tmp_path / f"model.{suffix}"
    lp.export(path)
    assert name in path.read_text()
    # GLPK and CBC read no sense from an MPS file, so a maximum is written negated.
    sign = -1 if (form, suffix) == ("primal", "mps") else 1
    assert sign * optimum_of(path) == approx(lp.solve().objective, rel=1e-6)


def test_export_keeps_awkward_labels_apart(tmp_path):
    mdp = lpmdp.MDP.from_pairs(
        [0, 1, 2], ["go"] * 3, [1, 2, 4], np.eye(3), discount=0.5, state_labels=["a b", "a_b", "é"]
    )
    lpmdp.formulate(mdp).export(tmp_path / "model.lp")
    assert optimum_of(tmp_path / "model.lp") == approx(14 / 3)


def test_ctrl_c_stops_highs():
    mdp, stages = lpmdp.SupplyChain(**QUICK).to_mdp(max_orders=40, max_stock=40), []

    def press_at_the_first_pivots(stage):
        if "pivots" in stage:
            stages.append(stage)
            signal.raise_signal(signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), progress.listening(press_at_the_first_pivots):
            lpmdp.solve(mdp, method="highs", warm_start=False)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert 0 < len(stages) <= 2
