"""Model files: a TOML description of a supply chain or a table, or a table by itself."""

import copy
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from lpmdp.analysis.sweeps.scenarios import default_method, parameter_names
from lpmdp.errors import ModelError, unknown
from lpmdp.inventory.boxes.request import initial_states
from lpmdp.inventory.chain import SupplyChain
from lpmdp.io import schema
from lpmdp.mdp.constraints import Constraint
from lpmdp.mdp.formulas import parse_constraint
from lpmdp.mdp.model import MDP, handle, opened
from lpmdp.results.solution import Solution
from lpmdp.solving import quickest, solve
from lpmdp.support.files import PathLike
from lpmdp.support.sheets import EXCEL_SUFFIXES, normalised
from lpmdp.support.text import Loaded, read_bytes, read_text

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".ods", *EXCEL_SUFFIXES)


def read_model(path: PathLike, /, **changes: Any) -> "ModelFile":
    """The model in a TOML, CSV or Excel file. Keywords override its settings, like `--set`."""
    path = Path(path)
    if path.suffix.lower() in TABLE_SUFFIXES:
        document: dict[str, Any] = {"table": {"file": path.name}}
    else:
        document = _read_toml(path)
    return ModelFile(path, document).replace(**changes)


@dataclass(frozen=True)
class ModelFile:
    """A model with its measures, its constraints and the options to solve it with."""

    path: Path = field(compare=False)
    _document: dict[str, Any] = field(repr=False)
    # A table's bytes, so that a sweep on another machine needs no shared disk.
    _table: bytes | None = field(default=None, repr=False)

    @cached_property
    def model(self) -> SupplyChain | MDP:
        """The SupplyChain, or the table's MDP with the file's measures."""
        settings = self._settings
        if settings.table is None:
            return SupplyChain(**settings.supply_chain)
        from lpmdp.modelling.table import from_table

        options = settings.table.model_dump(exclude_none=True)
        source = Loaded(self.path.parent / options.pop("file"), self._table or b"")
        return self._with_measures(from_table(source, **options))

    @property
    def constraints(self) -> list[Constraint]:
        texts = self._settings.constraints
        return [parse_constraint(text).named(name) for name, text in texts.items()]

    def replace(self, /, **changes: Any) -> "ModelFile":
        """A copy with some settings changed, each named by its key or as `section.key`.

        A number given for `constraints.NAME` moves that constraint's bound.
        """
        document = copy.deepcopy(self._document)
        for name, value in changes.items():
            section, key = self._place(name)
            if section == "constraints" and type(value) in (int, float):
                value = _with_bound(document.get(section, {}), key, value)
            if not isinstance(document.setdefault(section, {}), dict):
                raise ModelError(f"{self.path}: {section} must be a section, written [{section}].")
            document[section][key] = value
        if (table := schema.validated(document, self.path).table) is None:
            return ModelFile(self.path, document)
        is_read = self._table is not None and self._document["table"]["file"] == table.file
        content = self._table if is_read else read_bytes(self.path.parent / table.file)
        return ModelFile(self.path, document, content)

    def solve(self, **options: Any) -> Solution:
        """Solve as the file says. Keywords override its options."""
        options = {"constraints": self.constraints} | self._settings.options | options
        if isinstance(self.model, MDP):
            return solve(self.model, **options)
        options.setdefault("measures", self._settings.measures)
        return self.model.solve(**options)

    def to_mdp(self) -> MDP:
        """The MDP that `solve` solves, with the file's measures and initial distribution."""
        if isinstance(self.model, MDP):
            return handle(*opened(self.model, self._settings.options.get("initial")))
        options, chain = self._settings.options, self.model
        if "max_orders" not in options or "max_stock" not in options:
            return self.solve(method=quickest(self.constraints), warm_start=True).mdp
        box = {
            key: options[key] for key in ("max_orders", "max_stock", "max_states") if key in options
        }
        starts = initial_states(chain, options.get("initial"))
        return self._with_measures(handle(*opened(chain.to_mdp(**box), starts)))

    @cached_property
    def _settings(self) -> schema.Document:
        return schema.validated(self._document, self.path)

    def _place(self, name: str) -> tuple[str, str]:
        sections = _sections("table" in self._document)
        prefix, _, key = name.strip().partition(".")
        if key and normalised(prefix) in ("constraints", "measures"):
            return normalised(prefix), key
        for section, keys in sections.items():
            for key in keys:
                if normalised(name) in (key, f"{section}.{key}"):
                    return section, key
        raise unknown("setting", name, [key for keys in sections.values() for key in keys])

    def _with_measures(self, mdp: MDP) -> MDP:
        for name, formula in self._settings.measures.items():
            mdp = mdp.with_measure(name, formula)
        return mdp


def settings_of(model: ModelFile) -> schema.Document:
    return model._settings  # noqa: SLF001


@parameter_names.register
def _(model: ModelFile) -> list[str]:
    settings = settings_of(model)
    plain = _sections(settings.table is not None)
    sections = plain | {"constraints": [*settings.constraints], "measures": [*settings.measures]}
    names = [f"{section}.{key}" for section, keys in sections.items() for key in keys]
    return [key for keys in plain.values() for key in keys] + names


@default_method.register
def _(model: ModelFile, options: Mapping[str, Any]) -> str:
    if (named := settings_of(model).solve.method) and named != "auto":
        return named
    return quickest(options.get("constraints", model.constraints))


def _sections(has_table: bool) -> dict[str, list[str]]:
    return {name: schema.KEYS[name] for name in ("table" if has_table else "supply_chain", "solve")}


def _with_bound(constraints: dict[str, str], name: str, bound: float) -> str:
    if name not in constraints:
        raise unknown("constraint", name, constraints)
    constraint = parse_constraint(constraints[name])
    terms = (f"{term.coefficient!r} * {term.text(repr)}" for term in constraint.expression.terms)
    return f"{' + '.join(terms)} {constraint.operator} {bound!r}"


def _read_toml(path: Path) -> dict[str, Any]:
    # Text pasted from a page brings no-break spaces.
    text = read_text(path).replace("\xa0", " ")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None
    document = _lower_keys(document, path)
    for section in schema.KEYS.keys() & document.keys():
        if isinstance(document[section], dict):
            document[section] = _lower_keys(document[section], path)
    return document


def _hint(text: str, error: str) -> str:
    number = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
    if re.search(r"=\s*-?\d+,\d", line):
        return f" Write {line!r} with a decimal point."
    return f" The line is: {line[:80]}" if line else ""


def _lower_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if normalised(key) in lowered:
            raise ModelError(f"{path} gives {normalised(key)} twice, spelt differently. Keep one.")
        lowered[normalised(key)] = value
    return lowered
