"""Choosing Q or N. The cost need not be convex in either, so every candidate is solved."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import pandas as pd

from lpmdp.errors import ModelError, warn
from lpmdp.inventory.boxes.growth import grow
from lpmdp.inventory.boxes.request import Request
from lpmdp.inventory.parameters import Parameters
from lpmdp.inventory.studies import heuristics
from lpmdp.support import checks


@dataclass(frozen=True, eq=False)
class Best:
    """The best value of a parameter, its optimal cost, and the cost at every value tried."""

    value: int
    objective: float
    curve: pd.Series


def best_over(chain: Parameters, name: str, values: Iterable[int]) -> Best:
    costs = {
        value: grow(Request.of(each, last_x=0)).solution.objective if each else math.inf
        for value, each in _variants(chain, name, values).items()
    }
    curve = pd.Series(costs, name="objective").rename_axis(name)
    best = min(costs, key=costs.__getitem__)
    if len(curve) > 1 and best in (curve.index[0], curve.index[-1]) and best > 1:
        warn(f"The best {name}, {best}, is at the end of the range: a wider one may do better.")
    return Best(best, float(curve[best]), curve)


def best_fixed_over(chain: Parameters, quantities: Iterable[int]) -> heuristics.SimplePolicy:
    """The best fixed rule over Q and r. Its gap is to the best optimal policy over the same Q."""
    variants = _variants(chain, "order_quantity", quantities).values()
    rules = [heuristics.best_fixed(each) for each in variants if each]
    best = min(rules, key=lambda rule: rule.objective)
    return replace(best, optimum=min(rule.optimum for rule in rules))


def _variants(chain: Parameters, name: str, values: Iterable[int]) -> dict[int, Parameters | None]:
    """The model at each value, or None where its long-run average cost is infinite."""
    if not isinstance(values, Iterable):
        raise ModelError(f"Give the values of {name} to try, such as range(1, 41), not {values!r}.")
    variants: dict[int, Parameters | None] = {}
    for value in sorted({checks.whole(name, value) for value in values}):
        try:
            variants[value] = replace(chain, **{name: value})  # type: ignore[arg-type]
        except ModelError:
            variants[value] = None
    if not any(variants.values()):
        raise ModelError(f"Give at least one {name} at which supply can keep up with demand.")
    return variants
