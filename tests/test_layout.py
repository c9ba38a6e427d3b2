"""Imports point one way, and the public names are the ones we mean to keep."""

import ast
from pathlib import Path

import pytest

import lpmdp

PACKAGE = Path(lpmdp.__file__).parent
LAYERS = ["core", "dp", "lp", "methods", "build", "analysis", "inventory", "io", "plot", "cli"]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lpmdp."):
            yield node.module.split(".")[1]
        elif isinstance(node, ast.Import | ast.ImportFrom) and "lpmdp" in ast.unparse(node):
            yield "cli"  # the top-level package reaches everything


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up_the_list(layer):
    files = [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]
    used = {name for path in files for name in imported_layers(path)}
    assert used and used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_the_cross_check_shares_no_solver_code():
    modules, names = ["lpmdp.analysis.agreement"], set()
    for module in modules:
        path = PACKAGE.parent / f"{module.replace('.', '/')}.py"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                names.add(node.attr)
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("lpmdp."):
                names |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
                if not node.module.startswith("lpmdp.core") and node.module not in modules:
                    modules.append(node.module)
    assert {module for module in modules if not module.startswith("lpmdp.analysis.")} == {
        f"lpmdp.dp.{name}" for name in ("value_iteration", "iterated_chain", "iterated_sums")
    }
    assert not names & {"lpmdp.core.graph", "_flow", "_coefficients", "_minimised", "value_of"}


def test_public_names():
    kept = """MDP Constraint CrossCheck Error Evaluation Formulation InfeasibleError ModelError
        ModelFile ModelWarning Simulation Solution SolverError SupplyChain SupplyChainSolution
        average cross_check evaluate formulate from_arrays from_events from_table frontier load
        plot read_model save simulate solve sweep total"""
    assert lpmdp.__all__ == kept.split()
    assert all(getattr(lpmdp, name).__doc__ for name in lpmdp.__all__)
