"""Reading a parsed property. stormpy shows some of its parts only in its printed form."""

import re
from dataclasses import replace
from fractions import Fraction
from typing import Any

from stormpy.developer import OptimizationDirection, logic, storage

from lpmdp.errors import ModelError
from lpmdp.modelling.storm.parts import Query

_SUPPORTED = (
    "lpmdp answers Pmin=? and Pmax=? with F, U and step bounds; Rmin=? and Rmax=? with F, C<=k, "
    "Cdiscount and LRA; and Tmin=? and Tmax=? with F."
)
# How an unsupported formula is printed, and what to call it.
_NAMES = {
    r"multi\(": "a multi-objective query, multi(...)",
    r"<<": "a game's coalition, <<...>>",
    r"quantile\(": "a quantile",
    r"LRA(min|max)?=": "the long-run probability, LRA=? or S=?",
    r".* \|\| ": "a conditional query, ||",
    r"G ": "the operator G",
    r"X ": "the operator X",
    r"I=": "the instantaneous reward, I=k",
    r"C(\[.*\])?$": "the total reward C without a bound",
    r"C.*discount": "a discount together with a step bound",
}
_PROPERTY = re.compile(r".*?: Obtain the (.*?) of the '(.*?)'-states with values described by")
_BOUND = re.compile(r"(?:steps)?(?:([<>]=?)(.+)|([\[(])(.+)([\])]))")


def read_query(prop: Any, text: str) -> Query:
    """What a property asks, once its constants have values. `text` is how the user gave it."""
    formula = prop.get_raw_formula()
    printed = _PROPERTY.match(str(prop))
    if printed is None or printed[2] != '"init"':
        raise unsupported(text, "a filter over other states than the initial ones")
    operators = logic.ProbabilityOperatorFormula, logic.RewardOperatorFormula
    if not isinstance(formula, (*operators, logic.TimeOperatorFormula)):
        raise unsupported(text, _name(formula, "a formula without P=?, R=? or T=? at its head"))
    if formula.has_bound:
        raise unsupported(text, "a threshold, where =? would ask for the value")
    query = Query(text=text, kind="until", sense=None, summary=printed[1].replace("minu", "mini"))
    if formula.has_optimality_type:
        is_least = formula.optimality_type == OptimizationDirection.MINIMIZE
        query = replace(query, sense="min" if is_least else "max")
    path = formula.subformula
    for side in sides(path):
        _require_propositional(side, text)
    if isinstance(formula, logic.ProbabilityOperatorFormula):
        return _probability(query, path)
    if isinstance(formula, logic.RewardOperatorFormula):
        name = formula.reward_name if formula.has_reward_model_name() else ""
        return _reward(replace(query, reward=name), path)
    if not isinstance(path, logic.EventuallyFormula) or _accumulation(path) not in (None, "time"):
        raise unsupported(text, _name(path, f"T with {path}"))
    return replace(query, kind="reach")


def sides(path: Any) -> list[Any]:
    """The state formulas of `F goal` or `safe U goal`."""
    if isinstance(path, logic.EventuallyFormula):
        return [path.subformula]
    if isinstance(path, logic.BoundedUntilFormula) and path.is_multi_dimensional:
        return []
    if isinstance(path, logic.UntilFormula | logic.BoundedUntilFormula):
        return [path.left_subformula, path.right_subformula]
    return []


def unsupported(text: str, what: str) -> ModelError:
    return ModelError(f"The query {text} is not supported: it has {what}. {_SUPPORTED}")


def _probability(query: Query, path: Any) -> Query:
    if isinstance(path, logic.EventuallyFormula | logic.UntilFormula):
        return query
    if not isinstance(path, logic.BoundedUntilFormula):
        raise unsupported(query.text, _name(path, f"the path formula {path}"))
    if path.is_multi_dimensional:
        raise unsupported(query.text, "several bounds at once")
    # The bound is what stands between the sides, each of which may have gained parentheses.
    left, right = (rf"\(?{re.escape(str(side))}\)?" for side in sides(path))
    return _bounded(query, re.sub(f"^{left} U| {right}$", "", str(path)))


def _reward(query: Query, path: Any) -> Query:
    if (listed := _accumulation(path)) is not None:
        query = replace(query, accumulated=query.accumulated & set(listed.split(", ")))
        if not query.accumulated:
            raise unsupported(query.text, "a reward that accumulates on neither steps nor exit")
    if isinstance(path, logic.EventuallyFormula):
        return replace(query, kind="reach")
    if isinstance(path, logic.LongRunAverageRewardFormula):
        return replace(query, kind="average")
    if path.is_discounted_total_reward_formula:
        discount = float(Fraction(str(path.discount_factor_rational)))
        return replace(query, kind="discounted", discount=discount)
    if type(path) is logic.CumulativeRewardFormula:
        bound = str(path).removeprefix("C").removeprefix(f"[{listed}]")
        return _bounded(replace(query, kind="cumulative"), bound)
    if isinstance(path, logic.BoundedUntilFormula):
        raise unsupported(query.text, "a bound on F under R")
    raise unsupported(query.text, _name(path, f"R with {path}"))


def _accumulation(path: Any) -> str | None:
    """What a JANI property lists under "accumulate", where Storm has kept the list."""
    listed = re.match(r"(?:F |C|LRA)\[([a-z, ]*)\]", str(path))
    return listed[1] if listed else None


def _bounded(query: Query, printed: str) -> Query:
    """With a bound that is printed as <=k, >k, [j, k], (j, k) or the like."""
    bound = _BOUND.fullmatch(printed)
    if bound is None:
        raise unsupported(query.text, f"a reward bound, {printed}")
    relation, limit, opening, limits, closing = bound.groups()
    first, last = 0, None
    if opening:
        low, high = _two_limits(limits)
        first = _steps(low, query) + (opening == "(")
        last = _steps(high, query) - (closing == ")")
    elif relation.startswith("<"):
        last = _steps(limit, query) - (relation == "<")
    else:
        first = _steps(limit, query) + (relation == ">")
    if last is not None and last < first:
        raise ModelError(f"No number of steps meets the bound in {query.text}.")
    return replace(query, first=first, last=last)


def _two_limits(text: str) -> tuple[str, str]:
    """Split at the comma that is outside all parentheses."""
    commas = (place for place, letter in enumerate(text) if letter == ",")
    place = next(k for k in commas if text.count("(", 0, k) == text.count(")", 0, k))
    return text[:place], text[place + 1 :]


def _steps(expression: str, query: Query) -> int:
    manager = storage.ExpressionManager()
    parser = storage.ExpressionParser(manager)
    parser.set_identifier_mapping({})
    try:
        steps = parser.parse_from_string(expression).evaluate_as_double()
    except RuntimeError:
        raise ModelError(f"The step bound {expression} in {query.text} is no constant.") from None
    if not (steps >= 0 and steps.is_integer()):
        raise ModelError(
            f"The step bound in {query.text} is {steps:g}: it must be a whole number, 0 or more."
        )
    return int(steps)


def _require_propositional(side: Any, text: str) -> None:
    """Storm marks the states of such a formula from their labels, and so solves nothing."""
    if not isinstance(side, logic.StateFormula):
        raise unsupported(text, _name(side, "a nested path formula") + f", in {side}")
    # Only an operator is printed with a space before a square bracket.
    if " [" in _without_labels(side):
        raise unsupported(text, f"a nested operator, in {side}")


def _name(formula: Any, otherwise: str) -> str:
    printed = _without_labels(formula)
    return next((name for form, name in _NAMES.items() if re.match(form, printed)), otherwise)


def _without_labels(formula: Any) -> str:
    return re.sub(r'"[^"]*"', '""', str(formula))
