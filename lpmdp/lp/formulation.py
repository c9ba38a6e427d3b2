"""An MDP's linear program as a Pyomo model that users edit and solve."""

import importlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lpmdp.core import checks, progress
from lpmdp.core.checks import Array
from lpmdp.core.constraints import Constraints, Expression, as_expression, listed
from lpmdp.core.errors import ModelError, SolverError
from lpmdp.core.files import PathLike, atomic_path
from lpmdp.core.garbage import collector_paused
from lpmdp.core.mdp import MDP, require_mdp
from lpmdp.core.solution import Solution
from lpmdp.lp import edits, general
from lpmdp.lp.compiler import Compiled, compile_model
from lpmdp.lp.driver import NO_INTEGER_DUALS, solve_problem
from lpmdp.lp.highs import Basis
from lpmdp.lp.matrix import Problem, state_weights
from lpmdp.lp.pyomo_model import linear, write_model
from lpmdp.lp.reading import Answer, read_solution

NO_DUALS_LOADED = "The solver left no duals in model.dual."


def formulate(
    mdp: MDP, *, form: str = "primal", constraints: Constraints = None, initial: Any = None
) -> "Formulation":
    """The linear program of an MDP as a plain Pyomo model.

    Args:
        form: "primal" has the values `J` and a `bellman` row for each pair. "dual" has the
            occupation measure `z` and a `balance` row for each state, and takes side rows.
        constraints: side constraints. Their bounds become the mutable Param `bound`.
        initial: a state, or a distribution over states. Default: the model's own.
    """
    return Formulation(require_mdp(mdp)._starting_from(initial), form, constraints)


def solve_in_pyomo(mdp: MDP, constraints: Constraints, warm_start: bool) -> Solution:
    # The model is many small objects, and none is garbage until the end.
    with collector_paused():
        formulation = Formulation(mdp, "primal", constraints)
        solution = formulation._solve(warm_start, remember=False)
        # Taken apart, the model is freed at once, and the collector need not search it.
        formulation.model.clear()
        del formulation
    return solution


class Formulation:
    """A Pyomo model with the means to solve it quickly and to read a policy from it.

    Attributes:
        model: the ConcreteModel. Change it as you like.
        mdp: the MDP that it was written from.
        form: "primal" or "dual".
    """

    def __init__(self, mdp: MDP, form: str, constraints: Constraints) -> None:
        self.mdp, self.form = mdp, checks.choice("form", form, ("primal", "dual"))
        sides = listed(constraints)
        weights = state_weights(mdp, sides) if form == "primal" else mdp._initial
        self._original = Problem.of(mdp, sides, weights)
        progress.report("writing the Pyomo model")
        self._written = write_model(self._original, form)
        self.model = self._written.model
        self._last: tuple[Any, Basis] | None = None

    def expression(self, measure: Expression | str) -> Any:
        """A Pyomo expression in `z` for `total(...)`, `average(...)` or a sum of them."""
        if self.form != "dual":
            raise ModelError(
                'Measures are linear in the occupation measure: use formulate(mdp, form="dual"), '
                "or pass constraints= to formulate."
            )
        measure = as_expression(measure)
        return linear(self.mdp._coefficients(measure), self._written.variables) + measure.constant

    def solve(self, *, warm_start: bool = True) -> Solution:
        """Solve the model as it now stands, and load its variables and its `dual` suffix."""
        return self._solve(warm_start, remember=True)

    def read(self) -> Solution:
        """The Solution in the model's variables, after another solver has run on it."""
        compiled, places, problem = self._inspect()
        known = [variable.value for variable in compiled.variables]
        if all(value is None for value in known):
            raise ModelError("The model's variables have no values: solve it first.")
        # Solvers leave out the variables that appear nowhere.
        values = np.array([value or 0.0 for value in known])
        suffix = getattr(self.model, "dual", {})
        found = [suffix.get(row) for row in compiled.rows]
        duals = None
        if any(dual is not None for dual in found) and not np.any(compiled.program.integer):
            duals = compiled.sign * np.array([dual or 0.0 for dual in found])
        no_duals = NO_INTEGER_DUALS if np.any(compiled.program.integer) else NO_DUALS_LOADED
        general.require_feasible(compiled, values)
        if problem is None:
            vertex = general.Result(values, duals, None, no_duals if duals is None else None)
            return self._without_flow(compiled, places, vertex)
        if self.form == "primal":
            if duals is None:
                raise SolverError(f"{NO_DUALS_LOADED} The primal form's policy is read from them.")
            visits = np.where(places.own >= 0, -duals[places.own] * problem.sign, 0)
            count = problem.balance.matrix.shape[1]
            answer = Answer(visits, problem.sign * values[:count], problem.sign * values[count:])
        elif duals is not None and len(places.added) == len(problem.rows):
            answer = Answer(values, duals[places.own], duals[places.added])
        elif duals is not None:
            # Bounds on z count as side rows; their duals are reduced costs.
            reduced = compiled.program.cost - duals @ compiled.program.matrix
            bounded = problem.rows.matrix[len(places.added) :].indices
            answer = Answer(
                values, duals[places.own], np.append(duals[places.added], reduced[bounded])
            )
        elif len(problem.rows):
            answer = Answer(values, None, None, no_duals=no_duals)
        else:
            answer = Answer(values, None, np.empty(0))
        return read_solution(problem, answer, "pyomo")

    def export(self, path: PathLike) -> None:
        """Write the model as it stands to an .lp or .mps file, with readable names."""
        kind = Path(path).suffix.lower().lstrip(".")
        if kind not in ("lp", "mps"):
            raise ModelError(f"Cannot export to {path}: the name must end in .lp or .mps.")
        importlib.import_module("pyomo.environ")  # registers the writers
        with atomic_path(path) as scratch:
            self.model.write(str(scratch), format=kind, io_options={"labeler": _Labeler()})

    def _solve(self, warm_start: bool, *, remember: bool) -> Solution:
        compiled, places, problem = self._inspect()
        # Nothing from an earlier solve may outlive a failed or integer one.
        suffix = getattr(self.model, "dual", None)
        if suffix is not None:
            suffix.clear()
        layout = (problem is None, problem and problem.rows.names, compiled.program.matrix.shape)
        last = self._last[1] if warm_start and self._last and self._last[0] == layout else None
        if problem is None:
            names = edits.added_rows(self._written, compiled, places).names
            if last is None and warm_start:
                last = general.first_basis(self._original, self.form, compiled, places)
            result, highs = general.solve_as_it_stands(compiled, last, names)
            values, duals = result.values, result.duals
            solution = self._without_flow(compiled, places, result)
        else:
            answer, highs = solve_problem(problem, warm_start=warm_start, last=last)
            solution = read_solution(problem, answer, "pyomo")
            values, duals = self._in_model_order(compiled, places, problem, answer)
        if remember:
            self._last = layout, highs.basis()
        for variable, value in zip(compiled.variables, values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        if duals is not None and suffix is not None:
            prices = (compiled.sign * duals + 0.0).tolist()
            suffix.update(zip(compiled.rows, prices, strict=True))
        return solution

    def _inspect(self) -> tuple[Compiled, edits.RowPlaces, Problem | None]:
        progress.report("compiling the Pyomo model")
        compiled = compile_model(replace(self._written, model=self.model))
        places = edits.RowPlaces.of(self._written, compiled)
        if self.form == "primal":
            return compiled, places, edits.primal_problem(self._original, compiled, places)
        return compiled, places, edits.dual_problem(self._original, self._written, compiled, places)

    def _in_model_order(
        self, compiled: Compiled, places: edits.RowPlaces, problem: Problem, answer: Answer
    ) -> tuple[Array, Array | None]:
        """An answer as the compiled program's values and duals."""
        assert answer.balance_duals is not None and answer.row_duals is not None
        duals = np.zeros(len(compiled.rows))
        if self.form == "primal":
            active = places.own >= 0
            duals[places.own[active]] = -problem.sign * answer.values[active]
            return problem.sign * np.append(answer.balance_duals, answer.row_duals), duals
        duals[places.own] = answer.balance_duals
        duals[places.added] = answer.row_duals[: len(places.added)]
        return answer.values, None if answer.no_duals else duals

    def _without_flow(
        self, compiled: Compiled, places: edits.RowPlaces, result: general.Result
    ) -> Solution:
        rows = edits.added_rows(self._written, compiled, places)
        return general.read_result(self._original, self.form, compiled, places, rows, result)

    def __repr__(self) -> str:
        return f"<Formulation: the {self.form} form of {self.mdp!r}>"


class _Labeler:
    """Names that LP and MPS readers accept, kept distinct where cleaning makes two alike."""

    def __init__(self) -> None:
        self.names: dict[int, str] = {}
        self.taken: set[str] = set()

    def __call__(self, component: Any) -> str:
        if id(component) not in self.names:
            name = component.parent_component().name
            if component.parent_component().is_indexed():
                index = component.index()
                parts = map(str, index if isinstance(index, tuple) else (index,))
                name += f"({'_'.join(parts)})"
            for symbol, word in (("<=", "le"), (">=", "ge"), ("==", "eq"), ("-", "m")):
                name = name.replace(symbol, word)
            name = re.sub(r"[^A-Za-z0-9_().]", "_", name)[:200]
            if name in self.taken:
                name += f"_{len(self.names)}"
            self.taken.add(name)
            self.names[id(component)] = name
        return self.names[id(component)]
