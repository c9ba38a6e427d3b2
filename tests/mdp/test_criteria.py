"""A criterion is one module: this one is written from the stated interface alone."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from machine import CAP, VALUES, machine
from pytest import approx

import lpmdp
from lpmdp.mdp import criteria
from lpmdp.mdp.chain import NOISE, Chain, Optimum, Values, improvements
from lpmdp.mdp.criteria.interface import Criterion, Flow
from lpmdp.mdp.criteria.losses import accurate_losses
from lpmdp.mdp.policies import Deterministic


@dataclass(frozen=True)
class Annuity(Criterion):
    """The level payment per step that is worth as much as the discounted costs."""

    name, objective = "annuity", "average"
    discount: float

    @classmethod
    def of(cls, discount):
        return cls(discount)

    @property
    def steps(self):
        return 1 / (1 - self.discount)

    def summaries(self, step_rate):
        return {"average": step_rate / self.steps}

    def equations(self, mdp):
        return type("Balance", (Flow,), {"matrix": mdp.flow})(mdp)

    def chain(self, policy, hints):
        return DenseChain(policy, hints)

    def optimize(self, mdp, costs, hints, start, guess):
        chain = start or self.chain(Deterministic(mdp, mdp.best_pair(costs)), hints)
        for _ in improvements(mdp):
            current = Optimum(chain, chain.values(costs), costs)
            if (current.reduced_costs >= -NOISE * current.terms).all():
                return current
            chain = chain.following(mdp.best_pair(current.reduced_costs))

    def shortfall(self, optimum, terms):
        losses, rounding = accurate_losses(optimum.chain.mdp, optimum.costs, terms, optimum.found)
        return self.steps * max(rounding - losses)


class DenseChain(Chain):
    def values(self, costs, guess=None, slack=0.0):
        matrix = self.policy.select(self.mdp.flow).toarray()
        return Values(np.linalg.solve(matrix, self.policy.select(costs)))

    def visits(self, initial, amounts, negligible):
        return np.linalg.solve(self.policy.select(self.mdp.flow).toarray().T, initial)

    def reduced_costs(self, costs, found):
        return costs - self.mdp.flow @ found.values

    def terms(self, costs, found):
        return abs(costs) + abs(self.mdp.flow) @ abs(found.values)


@pytest.fixture
def annuity(monkeypatch):
    monkeypatch.setitem(criteria.CRITERIA, "annuity", Annuity)
    return machine(criterion="annuity")


@pytest.mark.parametrize("method", ["pyomo", "highs", "policy-iteration"])
def test_every_solver_takes_it(annuity, method):
    solution = lpmdp.solve(annuity, method=method)
    assert solution.values.tolist() == approx(0.1 * VALUES)
    assert abs(solution.objective - 0.1 * VALUES.mean()) <= solution.error_bound < 1e-12
    assert lpmdp.evaluate(annuity, solution).objective == approx(solution.objective)
    lower, upper = lpmdp.simulate(solution).interval
    assert lower < solution.objective < upper


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_constraints_prices_and_the_frontier_follow(annuity, form):
    found = lpmdp.formulate(annuity, form=form, constraints=CAP).solve()
    right = lpmdp.solve(machine(), constraints=CAP)
    assert found.shadow_prices["cap"] == approx(0.1 * right.shadow_prices["cap"])
    assert found.constraints.valid_to["cap"] == approx(right.constraints.valid_to["cap"])
    curves = (lpmdp.frontier(each, "fixes").objective for each in (annuity, machine()))
    assert next(curves).tolist() == approx(0.1 * next(curves).to_numpy())


def test_what_does_not_follow_says_so(annuity):
    with pytest.raises(lpmdp.ModelError, match="does not cover the annuity criterion"):
        lpmdp.cross_check(lpmdp.solve(annuity))


def test_it_is_saved_by_its_name(annuity, tmp_path):
    lpmdp.save(lpmdp.solve(annuity), tmp_path / "saved.zip")
    assert lpmdp.load(tmp_path / "saved.zip").mdp.criterion == "annuity"


def test_a_replaced_field_reaches_the_solvers():
    patient = replace(machine(discount=0.5), discount=0.9)
    assert lpmdp.solve(patient).values.tolist() == approx(VALUES)
    doubled = replace(machine(), costs=2 * machine().costs)
    assert lpmdp.solve(doubled).values.tolist() == approx(2 * VALUES)
