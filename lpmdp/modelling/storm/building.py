"""Having Storm parse a model, fix its constants and explore its states."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import stormpy
from stormpy import developer
from stormpy.developer import storage

from lpmdp.errors import ModelError, unknown
from lpmdp.modelling.storm.extraction import extracted
from lpmdp.modelling.storm.parts import Explicit, File, Query
from lpmdp.modelling.storm.queries import read_query, sides, unsupported
from lpmdp.support import checks

_TYPES = {
    "CTMC": "a continuous-time Markov chain (CTMC)",
    "MA": "a Markov automaton (MA)",
    "POMDP": "a partially observable MDP (POMDP)",
    "SMG": "a stochastic game (SMG)",
}
# What Storm adds to a model in which a variable may leave its range.
_OUTSIDE_LABEL, _OUTSIDE_BIT = "out_of_bounds", "_OutOfBoundsBit"


def explicit(source: Any, query: Any, constants: Mapping[str, object]) -> Explicit:
    """`source` is a `File`, or one of stormpy's programs or models."""
    name = source.name if isinstance(source, File) else "The model"
    with _calling_storm(name, is_logged=isinstance(source, File)) as folder:
        if _is_jani(source) and "[" not in query:
            model, (prop,) = _jani(source, query)
        else:
            model, prop = _parsed(source, folder), None
        _require_supported_type(model, name)
        is_built = isinstance(model, storage.ModelBase)
        values = _values([] if is_built else model.constants, constants, name)
        prop = prop or _property(query, None if is_built else model)
        if not is_built:
            model, (prop,) = stormpy.instantiate_constants(model, values, prop)
        formula = prop.get_raw_formula()
        asked = read_query(prop, query.strip() if isinstance(query, str) else str(formula))
        if asked.sense is None and model.model_type.name != "DTMC":
            raise unsupported(asked.text, "neither min nor max, and the model is an MDP")
        _require_labels(model, formula)
        if is_built:
            return extracted(model, formula, asked, (), folder)
        return extracted(_built(model, formula, asked), formula, asked, _hidden(model), folder)


def open_constants(file: File) -> list[str]:
    """The constants to which the file gives no value."""
    if file.format == "DRN":
        return []
    with _calling_storm(file.name, is_logged=True) as folder:
        return [each.name for each in _parsed(file, folder).constants if not each.defined]


@contextmanager
def _calling_storm(name: str, is_logged: bool) -> Iterator[Path]:
    """Yields a scratch folder, and rewords Storm's errors.

    Its log goes to standard output, and so is only for a process of its own.
    """
    level = developer.get_log_level()
    developer.set_log_level(developer.LogLevel.ERR if is_logged else developer.LogLevel.OFF)
    with TemporaryDirectory() as folder:
        try:
            yield Path(folder)
        except (RuntimeError, stormpy.exceptions.StormError) as error:
            message = _reworded(error).replace(str(Path(folder, "model")), name)
            raise ModelError(f"{name}: {message}") from None
        finally:
            developer.set_log_level(level)


def _reworded(error: Exception) -> str:
    return re.sub(r"^\w+Exception: |^\[json\.\S+ ", "", str(error)).rstrip()


def _parsed(source: Any, folder: Path) -> Any:
    if isinstance(source, developer.SymbolicModelDescription):
        return source.as_prism_program() if source.is_prism_program() else source.as_jani_model()
    if not isinstance(source, File):
        return source
    if _is_jani(source):
        return _jani(source, None)[0]
    path = folder / "model"
    if source.format == "PRISM":
        path.write_text(source.text, encoding="utf-8")
        # To simplify would turn a variable that never changes into a constant.
        return stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)
    header, _, states = source.text.partition("@model")
    if re.search(r"\d *: *\[", states) or re.search(r"@value_type.*interval", header):
        raise _wrong_type(source.name, "an interval model")
    # Storm takes a space at the end of a line for part of a name.
    path.write_text("\n".join(map(str.rstrip, source.text.split("\n"))), encoding="utf-8")
    options = developer.DirectEncodingParserOptions()
    options.build_choice_labeling = "@nr_choices" in header
    return stormpy.build_model_from_drn(path, options=options)


def _is_jani(source: Any) -> bool:
    return isinstance(source, File) and source.format == "JANI"


def _jani(file: File, wanted: str | None) -> tuple[Any, list[Any]]:
    """The model and one property: another that Storm cannot read must not stand in the way."""
    try:
        document = json.loads(file.text)
        properties = {each["name"]: each for each in document.get("properties", [])}
    except ValueError as error:
        raise ModelError(f"{file.name} is not valid JSON: {error}.") from None
    except (AttributeError, KeyError, TypeError):
        raise ModelError(f"{file.name} is not a JANI model with named properties.") from None
    if wanted is not None and wanted not in properties:
        raise unknown("property", wanted, properties)
    document["properties"] = [] if wanted is None else [properties[wanted]]
    model, found = stormpy.parse_jani_model_from_string(json.dumps(document, ensure_ascii=False))
    if wanted is not None and not found:
        raise unsupported(wanted, "a form that Storm does not read")
    return model, found


def _require_supported_type(model: Any, name: str) -> None:
    if not isinstance(model, storage.PrismProgram | storage.JaniModel | storage.ModelBase):
        raise ModelError(f"Expected a stormpy program or model, not a {type(model).__name__}.")
    try:
        kind = model.model_type.name
    except ValueError:  # stormpy lacks names for some of PRISM's types
        kind = str(model).split()[0].upper()
    if kind not in ("MDP", "DTMC"):
        raise _wrong_type(name, _TYPES.get(kind, f"of the type {kind}"))
    if isinstance(model, storage.ModelBase):
        if model.is_symbolic_model:
            raise ModelError("The model is symbolic. Pass its program, or a sparse model.")
        if model.supports_parameters:
            raise _wrong_type(name, "a parametric model")
        if model.supports_uncertainty:
            raise _wrong_type(name, "an interval model")


def _wrong_type(name: str, kind: str) -> ModelError:
    return ModelError(f"{name} is {kind}. lpmdp reads MDPs and discrete-time Markov chains.")


def _values(declared: list[Any], given: Mapping[str, object], source: str) -> dict[str, Any]:
    types = {each.name: each.type for each in declared if not each.defined}
    for name in given:
        if name not in types and any(each.name == name for each in declared):
            raise ModelError(f"{source} fixes the constant {name}. Remove its value there first.")
        if name not in types:
            raise unknown("constant", name, types)
    if missing := [name for name in types if name not in given]:
        raise ModelError(
            f"{source} leaves constants undefined: {', '.join(missing)}. Give each a value, as in "
            f'constants={{"{missing[0]}": ...}} or --set {missing[0]}=...; lpmdp solves no '
            "parametric models."
        )
    return {name: _value(f"The constant {name}", types[name], given[name]) for name in types}


def _value(name: str, declared: Any, value: Any) -> Any:
    if declared.is_boolean:
        if not isinstance(value, bool):
            raise ModelError(f"{name} must be true or false, not {value!r}.")
        return value
    if declared.is_integer:
        if abs(number := checks.whole(name, value, least=-float("inf"))) >= 2**63:
            raise ModelError(f"{name} is {value}, which is too large for Storm.")
        return number
    with suppress(ValueError, ZeroDivisionError):
        # Through its text, so that 0.1 is one tenth, and "1/3" is a third.
        return stormpy.Rational(str(Fraction(str(value))))
    raise ModelError(f"{name} must be a finite number, not {value!r}.")


def _property(query: Any, program: Any) -> Any:
    if not isinstance(query, str):
        return query
    try:
        found = stormpy.parse_properties(query, program)
    except RuntimeError as error:
        hint = "Check its names, and put labels in double quotes."
        if program is None:
            hint = "A built model or a DRN file has no variables, only labels in double quotes."
        raise ModelError(f"Cannot read the query {query}. {hint} {_reworded(error)}") from None
    if len(found) != 1:
        raise ModelError(
            f"Give one query, not {len(found)}, as in --query 'Pmax=? [F \"goal\"]' or query=."
        )
    return found[0]


def _require_labels(model: Any, formula: Any) -> None:
    known = {"init", "deadlock"}
    if isinstance(model, storage.PrismProgram):
        known |= {each.name for each in model.labels}
    elif isinstance(model, storage.JaniModel):
        transient = (each for each in model.global_variables if each.is_transient)
        known |= {each.name for each in transient if each.expression_variable.has_boolean_type()}
    elif "init" not in (known := model.labeling.get_labels()):
        raise ModelError("The model has no initial state. Give a state the label init.")
    for side in sides(formula.subformula):
        for label in set(re.findall(r'"([^"]*)"', str(side))) - known:
            raise unknown("label", label, sorted(known))


def _built(program: Any, formula: Any, query: Query) -> Any:
    # Given one formula, Storm explores nothing past the states that decide it, and labels those as
    # deadlocks. Given it twice, Storm explores everything.
    formulas = [formula] * (2 if query.first or '"deadlock"' in str(formula) else 1)
    options = developer.BuilderOptions(formulas, developer.SymbolicModelDescription(program))
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_build_choice_labels()
    options.set_build_state_valuations()
    # Unchecked, a variable that leaves its range wraps round.
    options.set_exploration_checks()
    try:
        return stormpy.build_model(program, options=options)
    except RuntimeError as error:
        if "probabilit" not in str(error).lower():
            raise
    # Those checks refuse even a rounding error in a probability. `from_pairs` judges it instead,
    # and Storm watches the ranges in another way, which it can do once for each program.
    options.set_exploration_checks(False)
    options.set_add_out_of_bounds_state(not program.expression_manager.has_variable(_OUTSIDE_BIT))
    model = stormpy.build_model(program, options=options)
    if model.labeling.contains_label(_OUTSIDE_LABEL):
        raise ModelError("An update in the model takes a variable out of its range.")
    return model


def _hidden(program: Any) -> set[str]:
    """The variables that are no part of a state."""
    if isinstance(program, storage.PrismProgram):
        return {_OUTSIDE_BIT}
    scopes = [program.global_variables, *(each.variables for each in program.automata)]
    transient = (each for scope in scopes for each in scope if each.is_transient)
    return {_OUTSIDE_BIT, *(each.expression_variable.name for each in transient)}
