"""What is optimised. Each criterion is one module, and one entry in `CRITERIA`."""

from lpmdp.errors import ModelError
from lpmdp.mdp.criteria.average import Average
from lpmdp.mdp.criteria.discounted import Discounted
from lpmdp.mdp.criteria.horizon import FiniteHorizon
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.mdp.criteria.total import Total
from lpmdp.support import checks

CRITERIA: dict[str, type[Criterion]] = {
    each.name: each for each in (Discounted, Average, Total, FiniteHorizon)
}


def chosen(
    criterion: str, discount: float | None, horizon: int | None = None, must_end: bool = False
) -> Criterion:
    """The criterion that a builder's arguments ask for."""
    kind = CRITERIA[checks.choice("criterion", criterion, CRITERIA)]
    if must_end not in (True, False):
        raise ModelError(f"must_end must be True or False, not {must_end!r}.")
    if must_end and (kind is not Total or horizon is not None):
        raise ModelError('must_end goes with criterion="total", and without a horizon.')
    if horizon is None:
        found = kind.of(discount)
        return Total(must_end=True) if must_end else found
    if kind is Average:
        raise ModelError('criterion="average" takes no horizon: leave one of the two out.')
    return FiniteHorizon.over(horizon, discount)


def with_discount(discount: float | None) -> Criterion:
    """Where a discount, or the lack of one, is all that was said."""
    return Average() if discount is None else Discounted.of(discount)
