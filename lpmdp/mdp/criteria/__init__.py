"""What is optimised. Each criterion is one module, and one entry in `CRITERIA`."""

from lpmdp.mdp.criteria.average import Average
from lpmdp.mdp.criteria.discounted import Discounted
from lpmdp.mdp.criteria.interface import Criterion
from lpmdp.support import checks

CRITERIA: dict[str, type[Criterion]] = {each.name: each for each in (Discounted, Average)}


def chosen(criterion: str, discount: float | None) -> Criterion:
    """The criterion that a builder's arguments ask for."""
    return CRITERIA[checks.choice("criterion", criterion, CRITERIA)].of(discount)


def with_discount(discount: float | None) -> Criterion:
    """Where a discount, or the lack of one, is all that was said."""
    return Average() if discount is None else Discounted.of(discount)
