"""The matrix of `lp.matrix` written out as a Pyomo model, in either form."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
)
from scipy import sparse

from lpmdp.core.checks import Array
from lpmdp.core.garbage import collector_paused
from lpmdp.core.mdp import MDP
from lpmdp.lp.matrix import Problem


@dataclass(frozen=True)
class Written:
    """A model, with its own variables and rows in the order of the matrix."""

    model: pyo.ConcreteModel
    variables: list[Any]
    rows: list[Any]


def write_model(problem: Problem, form: str) -> Written:
    with collector_paused():
        model = pyo.ConcreteModel(name=f"lpmdp_{form}")
        states, pairs = _keys(problem.mdp)
        model.states = pyo.Set(initialize=states, dimen=problem.mdp.states.nlevels)
        widths = set(map(len, pairs))
        model.pairs = pyo.Set(initialize=pairs, dimen=widths.pop() if len(widths) == 1 else None)
        bounds = {each.name: each.bound for each in problem.constraints}
        model.constraint_names = pyo.Set(initialize=list(bounds), dimen=1)
        model.bound = pyo.Param(
            model.constraint_names, initialize=bounds, mutable=True, within=pyo.Reals
        )
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return (_primal if form == "primal" else _dual)(model, problem)


def linear(coefficients: Array, variables: list[Any]) -> LinearExpression:
    return _expressions(sparse.csr_array(coefficients[None, :]), variables)[0]


def _primal(model: pyo.ConcreteModel, problem: Problem) -> Written:
    mdp, balance, sign = problem.mdp, problem.balance, problem.sign
    model.J = pyo.Var(model.states)
    variables = list(model.J.values())
    if mdp.discount is None:
        model.gain = pyo.Var(model.states) if balance.multichain else pyo.Var()
        variables += model.gain.values()
    # Each multiplier is its constraint's shadow price, sign included.
    domains = {"==": pyo.Reals, "<=": pyo.NonPositiveReals, ">=": pyo.NonNegativeReals}
    if sign < 0:
        domains["<="], domains[">="] = domains[">="], domains["<="]
    by_name = {each.name: domains[each.operator] for each in problem.constraints}
    model.multiplier = pyo.Var(model.constraint_names, domain=lambda _, name: by_name[name])
    model.objective = pyo.Objective(
        expr=linear(balance.right_side(problem.weights), variables)
        + sum(model.bound[name] * model.multiplier[name] for name in by_name),
        sense=pyo.maximize if sign > 0 else pyo.minimize,
    )
    variables += model.multiplier.values()
    bodies = _expressions(primal_matrix(problem), variables)
    costs = (sign * problem.costs).tolist()
    sides = zip(bodies, costs, strict=True) if sign > 0 else zip(costs, bodies, strict=True)
    relations = [InequalityExpression(pair, False) for pair in sides]
    rows = _add_rows(model, "bellman", model.pairs, relations[: mdp.n_pairs])
    if balance.multichain:
        rows += _add_rows(model, "gain_bound", model.pairs, relations[mdp.n_pairs :])
    return Written(model, variables, rows)


def primal_matrix(problem: Problem) -> sparse.csr_array:
    if not len(problem.rows):
        return problem.balance.matrix
    return sparse.hstack([problem.balance.matrix, problem.rows.matrix.T.tocsr()], format="csr")


def _dual(model: pyo.ConcreteModel, problem: Problem) -> Written:
    mdp, balance = problem.mdp, problem.balance
    model.z = pyo.Var(model.pairs, domain=pyo.NonNegativeReals)
    variables = list(model.z.values())
    if balance.multichain:
        model.transient = pyo.Var(model.pairs, domain=pyo.NonNegativeReals)
        variables += model.transient.values()
    model.objective = pyo.Objective(
        expr=linear(problem.sign * problem.costs, variables),
        sense=pyo.minimize if problem.sign > 0 else pyo.maximize,
    )
    bodies = _expressions(balance.matrix.T.tocsr(), variables)
    right = balance.right_side(problem.weights).tolist()
    relations = [EqualityExpression(pair) for pair in zip(bodies, right, strict=True)]
    rows = _add_rows(model, "balance", model.states, relations[: mdp.n_states])
    if balance.multichain:
        rows += _add_rows(model, "entry", model.states, relations[mdp.n_states :])
    elif mdp.discount is None:
        model.unit_mass = pyo.Constraint(expr=relations[-1])
        rows.append(model.unit_mass)
    sides = []
    for constraint, body in zip(
        problem.constraints, _expressions(problem.rows.matrix, variables), strict=True
    ):
        bound = model.bound[constraint.name]
        lower, upper = constraint.operator == ">=", constraint.operator == "<="
        sides.append(bound <= body if lower else body <= bound if upper else body == bound)
    _add_rows(model, "side", model.constraint_names, sides)
    return Written(model, variables, rows)


def _keys(mdp: MDP) -> tuple[list[Any], list[tuple[Any, ...]]]:
    def flat(label: Any) -> tuple[Any, ...]:
        return label if isinstance(label, tuple) else (label,)

    levels = [mdp.states.get_level_values(k).tolist() for k in range(mdp.states.nlevels)]
    states = list(zip(*levels, strict=True))
    actions = list(map(flat, mdp.actions.tolist()))
    where = zip(mdp._pair_state.tolist(), mdp._pair_action.tolist(), strict=True)
    pairs = [states[state] + actions[action] for state, action in where]
    return (states if len(levels) > 1 else levels[0]), pairs


def _expressions(matrix: sparse.csr_array, variables: list[Any]) -> list[LinearExpression]:
    entries = zip(
        matrix.data.tolist(), map(variables.__getitem__, matrix.indices.tolist()), strict=True
    )
    terms = list(map(MonomialTermExpression, entries))
    starts = matrix.indptr.tolist()
    # Pyomo refuses a row without a variable.
    nothing = [MonomialTermExpression((0.0, variables[0]))]
    return [LinearExpression(terms[start:end] or list(nothing)) for start, end in pairwise(starts)]


def _add_rows(model: pyo.ConcreteModel, name: str, index: Any, relations: list[Any]) -> list[Any]:
    remaining = iter(relations)
    model.add_component(name, pyo.Constraint(index, rule=lambda *_: next(remaining)))
    return list(model.component(name).values())
