"""`read` does not vouch for numbers that are not optimal."""

import pyomo.environ as pyo
import pytest
from machine import machine

import lpmdp
from lpmdp import average


def assert_refused(lp):
    with pytest.raises(lpmdp.SolverError, match="does not hold an optimum"):
        lp.read()


def test_read_with_a_dual_of_the_wrong_sign():
    """A dual whose sign its row forbids proves nothing, so the stale values are refused."""
    lp = lpmdp.formulate(machine(), form="dual")
    fixes = lp.expression(average("fixes"))
    lp.model.row = pyo.Constraint(expr=fixes <= 0.1)
    lp.solve()
    lp.model.row.set_value(fixes >= 0.1)
    assert_refused(lp)


def test_read_a_feasible_point_of_the_primal():
    """J = 0 meets every row, but is not read as the optimum."""
    lp = lpmdp.formulate(machine())
    lp.model.cap = pyo.Constraint(expr=lp.model.J[0] <= 1000)
    lp.model.J.set_values(dict.fromkeys(range(3), 0))
    assert_refused(lp)


def test_read_after_relaxing_a_primal_row():
    """Values and duals from before a row was relaxed are not read as the optimum."""
    lp = lpmdp.formulate(machine())
    lp.model.cap = pyo.Constraint(expr=lp.model.J[0] <= 10)
    lp.solve()
    lp.model.cap.set_value(lp.model.J[0] <= 1000)
    assert_refused(lp)


def test_read_after_relaxing_a_variable():
    """Values from before a variable's bound was relaxed are not read as the optimum."""
    lp = lpmdp.formulate(machine(), form="dual")
    lp.model.allowed = pyo.Var(bounds=(0, 0.1))
    lp.model.cap = pyo.Constraint(expr=lp.expression(average("fixes")) <= lp.model.allowed)
    lp.solve()
    lp.model.allowed.setub(0.2)
    assert_refused(lp)


def test_read_without_duals_after_relaxing_a_bound():
    """With no duals to go by, a point that is merely feasible is not read as the optimum."""
    lp = lpmdp.formulate(machine(), form="dual", constraints={"cap": average("fixes") <= 0.1})
    lp.solve()
    lp.model.dual.clear()
    lp.model.bound["cap"] = 0.2
    assert_refused(lp)


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("name", ["glpk", "cbc", "appsi_highs"])
def test_read_what_another_solver_found(name, form):
    if not (solver := pyo.SolverFactory(name)).available(exception_flag=False):
        pytest.skip(f"{name} is not installed")
    lp = lpmdp.formulate(machine(), form=form, constraints=[average("fixes") <= 0.2])
    solver.solve(lp.model)
    found, right = lp.read(), lpmdp.solve(machine(), constraints=[average("fixes") <= 0.2])
    assert abs(found.objective - right.objective) <= found.error_bound + right.error_bound < 1e-9
    assert lpmdp.cross_check(found)
