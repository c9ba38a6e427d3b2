"""GLPK, CBC and HiGHS find the model's optimum in its LP and MPS files."""

import io
import re
import shutil
import subprocess
from math import inf

import highspy
import pyomo.environ as pyo
import pytest
from machine import CAP, machine
from pytest import approx

import lpmdp


def output_of(name, *arguments):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return subprocess.run([name, *arguments], capture_output=True, text=True, timeout=60).stdout


def glpk(path):
    report = path.with_suffix(".txt")
    output = output_of(
        "glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", report
    )
    assert "OPTIMAL" in output and "warning" not in output, output
    return float(re.search(r"Objective:.*= (\S+)", report.read_text())[1])


def cbc(path):
    report = path.with_suffix(".txt")
    output = output_of("cbc", path, "solve", "solution", report)
    assert "###" not in output and report.exists(), output
    return float(re.match(r"Optimal - objective value (\S+)", report.read_text())[1])


def highs(path):
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) == highspy.HighsStatus.kOk
    solver.run()
    return solver.getObjectiveValue()


def add_every_kind_of_column(model):
    """Each rests on a bound or a row that a reader could get wrong."""
    pushed = {
        "free": (pyo.Var(), 1),
        "inflow": (pyo.Var(domain=pyo.NonNegativeIntegers), -1),
        "e1": (pyo.Var(domain=pyo.Integers), 1),
        "RHS": (pyo.Var(bounds=(None, -2)), -1),
        "end": (pyo.Var(bounds=(-5, -3)), 1),
        "BOUND": (pyo.Var(domain=pyo.Binary), -1),
        "2nd": (pyo.Var(domain=pyo.Integers, bounds=(-2.5, 3.5)), 1),
        "ONE_VAR_CONSTANT": (pyo.Var(initialize=4), 1),
        "x": (pyo.Var(), -1),
    }
    for name, (variable, cost) in pushed.items():
        model.add_component(name, variable)
        model.objective.expr += int(model.objective.sense) * cost * variable
    model.objective.expr += 100
    model.ONE_VAR_CONSTANT.fix()
    model.rows = pyo.ConstraintList()
    for row in [
        (-7.25, model.free + 1, 1e15),
        model.inflow <= 6.5,
        model.e1 >= -3.5,
        (-1, model.x, 2),
        (None, model.x, inf),
        model.ONE_VAR_CONSTANT <= 9,
    ]:
        model.rows.add(row)


@pytest.mark.parametrize("reader", [glpk, cbc, highs])
@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("edited", [False, True])
def test_other_solvers_agree(reader, suffix, form, sense, edited, tmp_path):
    mdp = machine(["é" * 300, "è" * 300], ["a b", "a_b", ("*", -1)], sense=sense)
    lp = lpmdp.formulate(mdp, form=form, constraints=CAP)
    optimum = lpmdp.solve(mdp, constraints=CAP).objective
    sign = int(lp.model.objective.sense)
    if edited:
        add_every_kind_of_column(lp.model)
        optimum += 100 + sign * (-8.25 - 6 - 3 + 2 - 5 - 1 - 2 + 4 - 2)
    lp.export(path := tmp_path / f"model.{suffix}")
    negated = suffix == "mps" and sign < 0
    assert ("negated objective" in path.read_text()) == negated
    assert reader(path) == approx(-optimum if negated else optimum, rel=1e-7)


@pytest.mark.parametrize("reader", [glpk, cbc, highs])
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_lifted_bound_a_fixed_value_and_no_rows(reader, suffix, tmp_path):
    lp = lpmdp.formulate(machine(sense="max"), constraints=CAP)
    lp.model.bound["cap"] = inf
    lp.model.bellman.deactivate()
    lp.model.J.fix(-3)
    lp.export(path := tmp_path / f"model.{suffix}")
    assert reader(path) == approx(-3)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_export_is_silent_and_changes_nothing(suffix, tmp_path, caplog):
    lp, before, after = lpmdp.formulate(machine()), io.StringIO(), io.StringIO()
    lp.model.J[0].fix(1)
    lp.model.pprint(before)
    lp.export(tmp_path / f"model.{suffix}")
    lp.model.pprint(after)
    assert (caplog.messages, after.getvalue()) == ([], before.getvalue())
