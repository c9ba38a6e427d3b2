"""Saving a solution with its model, as a zip of JSON and NumPy arrays. See docs/files.md."""

import io
import json
import platform
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.inventory.chain import SupplyChain
from lpmdp.inventory.dynamics import Box
from lpmdp.inventory.result import SupplyChainSolution
from lpmdp.mdp import labels
from lpmdp.mdp.constraints import Constraint, Expression, Term
from lpmdp.mdp.model import MDP
from lpmdp.results.solution import Row, Solution
from lpmdp.support.checks import Array
from lpmdp.support.files import PathLike, atomic_path
from lpmdp.support.text import read_bytes

FORMAT = "lpmdp-solution"
FORMAT_VERSION = 1
LIBRARIES = ("lpmdp", "pyomo", "highspy", "numpy", "scipy", "pandas", "numba")

_MODEL_ARRAYS = ("offsets", "pair_action", "initial", "edge", "sweep_order")
_SOLUTION_FIELDS = (
    "method",
    "objective",
    "bellman_residual",
    "duality_gap",
    "error_bound",
    "pivots",
    "_sign",
    "_no_policy",
    "_no_duals",
)


def save(solution: Solution, path: PathLike) -> None:
    """Write a solution, its model, the model's parameters and the library versions to one file."""
    if not isinstance(solution, Solution):
        raise ModelError(f"save takes a Solution, then a path; not a {type(solution).__name__}.")
    mdp = solution.mdp
    states = mdp.states
    if not isinstance(states, pd.MultiIndex):
        states = pd.MultiIndex([states], [np.arange(len(states))], names=states.names)
    arrays = {f"model/{name}": getattr(mdp, f"_{name}") for name in _MODEL_ARRAYS}
    arrays |= {"model/costs": mdp.costs, "model/state_codes": np.array(states.codes)}
    arrays |= {
        f"transitions/{part}": getattr(mdp.transitions, part)
        for part in ("data", "indices", "indptr")
    }
    arrays |= {f"measures/{k}": amounts for k, amounts in enumerate(mdp.measures.values())}
    arrays |= {f"solution/{name}": array for name, array in solution._arrays.items()}
    with (
        atomic_path(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(
            "manifest.json", json.dumps(_encoded(_manifest(solution, states)), indent=1)
        )
        for name, array in arrays.items():
            if array is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)


def load(path: PathLike) -> Solution:
    """Read a file that `save` wrote. It holds data only, and nothing in it is run."""
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read("manifest.json"), object_hook=_decoded)
            if manifest["format"] != FORMAT:
                raise KeyError("format")
            if manifest["format_version"] != FORMAT_VERSION:
                raise _Newer(
                    f"{path} has format version {manifest['format_version']}, and this lpmdp reads "
                    f"up to {FORMAT_VERSION}. Upgrade lpmdp."
                )
            arrays = {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        return _solution(manifest, arrays)
    except _Newer as newer:
        raise ModelError(str(newer)) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        LookupError,
        TypeError,
        ValueError,
        EOFError,
        OSError,
        RuntimeError,
    ) as error:
        raise ModelError(
            f"{path} is damaged, or is not a saved lpmdp solution ({error!r})."
        ) from None


class _Newer(Exception):
    pass


def _manifest(solution: Solution, states: pd.MultiIndex) -> dict[str, Any]:
    mdp = solution.mdp
    current = {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": solution.versions or current,
        "model": {
            "state_names": list(states.names),
            "state_levels": [level.tolist() for level in states.levels],
            "actions": mdp.actions.tolist(),
            "discount": mdp.discount,
            "sense": mdp.sense,
            "measures": list(mdp.measures),
            "parameters": mdp.parameters,
            "step_rate": mdp._step_rate,
            "threshold": mdp._threshold,
        },
        "solution": {name.lstrip("_"): getattr(solution, name) for name in _SOLUTION_FIELDS},
        "rows": [row._asdict() for row in solution._rows],
        "constraints": [
            {"name": each.name, "operator": each.operator, "bound": each.bound}
            | {"terms": [term._asdict() for term in each.expression.terms]}
            for each in solution._constraints
        ],
    }
    if isinstance(solution, SupplyChainSolution):
        manifest["supply_chain"] = {
            "parameters": asdict(solution.chain),
            "box": solution.box._asdict(),
            "bounds": solution.bounds,
            "box_was_given": solution._box_was_given,
        }
    return manifest


def _solution(manifest: dict[str, Any], arrays: dict[str, Array]) -> Solution:
    mdp = _model(manifest["model"], arrays)
    results = {
        name.partition("/")[2]: a for name, a in arrays.items() if name.startswith("solution/")
    }
    # The first release saved no error bound.
    numbers = {"error_bound": np.inf} | manifest["solution"]
    shared: dict[str, Any] = {name: numbers[name.lstrip("_")] for name in _SOLUTION_FIELDS} | {
        "mdp": mdp,
        "versions": manifest["versions"],
        "_arrays": results,
        "_rows": tuple(Row(**row) for row in manifest["rows"]),
        "_constraints": tuple(
            Constraint(Expression(tuple(Term(**term) for term in each.pop("terms"))), **each)
            for each in manifest["constraints"]
        ),
    }
    if not shared["_no_policy"]:
        _require(results["policy"].shape == results["occupation"].shape == (mdp.n_pairs,))
        _require(results["values"].shape == (mdp.n_states,))
    if "supply_chain" not in manifest:
        return Solution(**shared)
    chain = manifest["supply_chain"]
    return SupplyChainSolution(
        **shared,
        chain=SupplyChain(**chain["parameters"]),
        box=Box(**chain["box"]),
        bounds=chain["bounds"],
        _box_was_given=chain["box_was_given"],
    )


def _model(model: dict[str, Any], arrays: dict[str, Array]) -> MDP:
    levels = [labels.label_index(level, [""]) for level in model["state_levels"]]
    states = pd.MultiIndex(levels, list(arrays["model/state_codes"]), names=model["state_names"])
    costs, offsets, order = (
        arrays["model/costs"],
        arrays["model/offsets"],
        arrays.get("model/sweep_order"),
    )
    parts = tuple(arrays[f"transitions/{part}"] for part in ("data", "indices", "indptr"))
    transitions = sparse.csr_array(parts, shape=(len(costs), len(states)))
    # The compiled loops trust these indices.
    transitions.check_format(full_check=True)
    _require(len(offsets) == len(states) + 1 and offsets[0] == 0 and offsets[-1] == len(costs))
    _require((np.diff(offsets) > 0).all() and len(arrays["model/initial"]) == len(states))
    _require(order is None or np.array_equal(np.sort(order), np.arange(len(states))))
    return MDP(
        states=states if states.nlevels > 1 else states.get_level_values(0),
        actions=labels.label_index(model["actions"], ["action"]),
        costs=costs,
        transitions=transitions,
        discount=model["discount"],
        sense=model["sense"],
        measures={name: arrays[f"measures/{k}"] for k, name in enumerate(model["measures"])},
        parameters=model["parameters"],
        _step_rate=model["step_rate"],
        _threshold=model["threshold"],
        **{f"_{name}": arrays.get(f"model/{name}") for name in _MODEL_ARRAYS},  # type: ignore[arg-type]
    )


def _require(consistent: Any) -> None:
    if not consistent:
        raise ValueError("its arrays do not fit together")


def _encoded(value: Any) -> Any:
    """Strict JSON, in which tuples and numbers that are not finite are tagged."""
    value = value.tolist() if isinstance(value, np.ndarray) else labels.plain(value)
    if isinstance(value, tuple):
        return {"$tuple": list(map(_encoded, value))}
    if isinstance(value, list):
        return list(map(_encoded, value))
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encoded(each) for key, each in value.items()}
        return {"$items": [[_encoded(key), _encoded(each)] for key, each in value.items()]}
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise ModelError(
        f"Cannot save {value!r}: labels and parameters must be numbers, text or tuples."
    )


def _decoded(entry: dict[str, Any]) -> Any:
    for tag, kind in (("$tuple", tuple), ("$float", float), ("$items", dict)):
        if tag in entry:
            return kind(entry[tag])
    return entry
