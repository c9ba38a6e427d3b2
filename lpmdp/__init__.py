"""Markov decision processes as linear programs, in Pyomo and HiGHS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lpmdp.core.errors import Error, InfeasibleError, ModelError, ModelWarning, SolverError

if TYPE_CHECKING:
    from lpmdp import plot
    from lpmdp.analysis.agreement import CrossCheck, cross_check
    from lpmdp.analysis.policies import evaluate
    from lpmdp.analysis.scenarios import sweep
    from lpmdp.analysis.simulation import Simulation, simulate
    from lpmdp.analysis.tradeoffs import frontier
    from lpmdp.build.arrays import from_arrays
    from lpmdp.build.events import from_events
    from lpmdp.build.table import from_table
    from lpmdp.core.constraints import Constraint, average, total
    from lpmdp.core.evaluated import Evaluation
    from lpmdp.core.mdp import MDP
    from lpmdp.core.solution import Solution
    from lpmdp.inventory.chain import SupplyChain
    from lpmdp.inventory.result import SupplyChainSolution
    from lpmdp.io.model_file import ModelFile, read_model
    from lpmdp.io.saved import load, save
    from lpmdp.lp.formulation import Formulation, formulate
    from lpmdp.methods import solve

__version__ = "0.1.0"

# Imported on first use, so that `lpmdp --help` answers at once.
_HOMES = {
    "analysis.agreement": ("CrossCheck", "cross_check"),
    "analysis.policies": ("evaluate",),
    "analysis.scenarios": ("sweep",),
    "analysis.simulation": ("Simulation", "simulate"),
    "analysis.tradeoffs": ("frontier",),
    "build.arrays": ("from_arrays",),
    "build.events": ("from_events",),
    "build.table": ("from_table",),
    "core.constraints": ("Constraint", "average", "total"),
    "core.evaluated": ("Evaluation",),
    "core.mdp": ("MDP",),
    "core.solution": ("Solution",),
    "inventory.chain": ("SupplyChain",),
    "inventory.result": ("SupplyChainSolution",),
    "io.model_file": ("ModelFile", "read_model"),
    "io.saved": ("load", "save"),
    "lp.formulation": ("Formulation", "formulate"),
    "methods": ("solve",),
}

__all__ = [
    "MDP",
    "Constraint",
    "CrossCheck",
    "Error",
    "Evaluation",
    "Formulation",
    "InfeasibleError",
    "ModelError",
    "ModelFile",
    "ModelWarning",
    "Simulation",
    "Solution",
    "SolverError",
    "SupplyChain",
    "SupplyChainSolution",
    "average",
    "cross_check",
    "evaluate",
    "formulate",
    "from_arrays",
    "from_events",
    "from_table",
    "frontier",
    "load",
    "plot",
    "read_model",
    "save",
    "simulate",
    "solve",
    "sweep",
    "total",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("lpmdp.plot")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"lpmdp.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'lpmdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
