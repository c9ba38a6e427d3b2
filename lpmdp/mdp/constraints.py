"""Linear expressions in the measures of an MDP, and constraints on them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, NamedTuple

from lpmdp.errors import ModelError
from lpmdp.support import checks

Summary = Literal["total", "average"]
Operator = Literal["<=", ">=", "=="]


class Term(NamedTuple):
    coefficient: float
    kind: Summary
    measure: str


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A weighted sum of totals and averages. Compare it with `<=`, `>=` or `==`."""

    terms: tuple[Term, ...] = ()
    constant: float = 0.0

    # Makes NumPy scalars defer to the reflected operators below.
    __array_ufunc__ = None

    def __add__(self, other: Expression | float) -> Expression:
        if not isinstance(other, Expression):
            other = Expression((), checks.finite("A bound or constant", other))
        return Expression(self.terms + other.terms, self.constant + other.constant)

    __radd__ = __add__

    def __mul__(self, factor: float) -> Expression:
        if isinstance(factor, Expression):
            raise ModelError("A constraint must be linear: multiply measures by numbers only.")
        factor = checks.finite("A coefficient", factor)
        terms = tuple(term._replace(coefficient=factor * term.coefficient) for term in self.terms)
        return Expression(terms, factor * self.constant)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Expression:
        if not isinstance(divisor, Real) or divisor == 0:
            raise ModelError("A constraint must be linear: divide by a nonzero number only.")
        return self * (1 / divisor)

    def __neg__(self) -> Expression:
        return self * -1

    def __sub__(self, other: Expression | float) -> Expression:
        return -(-self + other)

    def __rsub__(self, other: float) -> Expression:
        return -self + other

    def __le__(self, other: Expression | float) -> Constraint:
        return self._compare("<=", other)

    def __ge__(self, other: Expression | float) -> Constraint:
        return self._compare(">=", other)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return self._compare("==", other)

    def __lt__(self, other: Any) -> Constraint:
        raise ModelError("A linear program has no strict bounds: use <=, >= or ==.")

    __gt__ = __ne__ = __lt__  # type: ignore[assignment]

    def _compare(self, operator: Operator, other: Expression | float) -> Constraint:
        difference = self - other
        left, bound = Expression(difference.terms), 0.0 - difference.constant
        return Constraint(left, operator, bound, f"{left} {operator} {bound:.15g}")

    def __repr__(self) -> str:
        parts = [
            ("" if coefficient == 1 else "-" if coefficient == -1 else f"{coefficient:.15g}*")
            + f"{kind}({measure})"
            for coefficient, kind, measure in self.terms
        ]
        if self.constant or not parts:
            parts.append(f"{self.constant:.15g}")
        return " + ".join(parts).replace("+ -", "- ")


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A bound on an `Expression`. Its name is its text, unless `named` gives another."""

    expression: Expression
    operator: Operator
    bound: float
    name: str

    def named(self, name: str) -> Constraint:
        """The same constraint under the name that results will list it by."""
        if not isinstance(name, str) or not name:
            raise ModelError(f"A constraint's name must be text, not {name!r}.")
        return replace(self, name=name)

    def __bool__(self) -> bool:
        raise ModelError(
            "A constraint has no truth value. Write a <= m <= b as two constraints, "
            "m >= a and m <= b, in one list."
        )

    def __repr__(self) -> str:
        text = f"{self.expression} {self.operator} {self.bound:.15g}"
        return text if text == self.name else f"{self.name}: {text}"


Constraints = Constraint | Iterable[Constraint] | Mapping[str, Constraint] | None


def total(measure: str) -> Expression:
    """The expected discounted total of a measure."""
    return _single("total", measure)


def average(measure: str) -> Expression:
    """A measure per unit time: its total times the discount rate, or its long-run average."""
    return _single("average", measure)


def _single(kind: Summary, measure: str) -> Expression:
    if not isinstance(measure, str):
        raise ModelError(
            f"{kind}() takes the name of a measure, not {measure!r}. "
            "Define your own with mdp.with_measure(name, definition)."
        )
    return Expression((Term(1.0, kind, measure),))


def as_expression(measure: Expression | str) -> Expression:
    """A bare name stands for its average, which exists under every criterion."""
    if isinstance(measure, Expression):
        return measure
    if isinstance(measure, str):
        return average(measure)
    raise ModelError(f'Expected a measure such as average("stock"), not {measure!r}.')


def listed(constraints: Constraints) -> tuple[Constraint, ...]:
    """The `constraints=` argument as a tuple with distinct names."""
    if constraints is None:
        return ()
    items: list[tuple[str | None, Any]]
    if isinstance(constraints, Mapping):
        items = list(constraints.items())
    elif isinstance(constraints, Iterable) and not isinstance(constraints, str):
        items = [(None, each) for each in constraints]
    else:
        items = [(None, constraints)]
    by_name: dict[str, Constraint] = {}
    for name, constraint in items:
        if not isinstance(constraint, Constraint):
            raise ModelError(
                f'{constraint!r} is not a constraint. Write one as average("stock") <= 8.'
            )
        if name is not None:
            constraint = constraint.named(name)
        if constraint.name in by_name:
            raise ModelError(f"Two constraints are named {constraint.name!r}: rename or drop one.")
        by_name[constraint.name] = constraint
    return tuple(by_name.values())
