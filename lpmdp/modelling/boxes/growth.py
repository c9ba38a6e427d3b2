"""A rising sequence of boxes, for any model."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from lpmdp.errors import InfeasibleError, SolverError
from lpmdp.results.evaluation import parts_of
from lpmdp.results.solution import Solution

MAX_INFEASIBLE_BOXES = 5
MAX_ESCAPES = 4

Box = TypeVar("Box")
Trial = TypeVar("Trial")


class BoxTooLarge(SolverError):
    """The limit on states came before the answer settled."""

    last: Any = None


class LeansOnEdge(InfeasibleError):
    """The constraints are met in the box, but only through its edge."""


def grown(
    box: Box,
    attempt: Callable[[Box, Trial | None], Trial],
    following: Callable[[Box, Trial | None, Trial | None], Box | None],
    describe: Callable[[Box], str],
    tolerance: float,
) -> Trial:
    """The first trial after which `following` asks for no larger box.

    Both functions get the last trial that had a solution. `following` gets None for the trial of a
    box in which the constraints could not be met.
    """
    earlier, escapes = None, 0
    conflicts: list[dict[str, float]] = []
    while True:
        trial = None
        try:
            trial = attempt(box, earlier)
        except LeansOnEdge:
            escapes += 1
            if escapes == MAX_ESCAPES:
                raise
        except InfeasibleError as error:
            conflicts.append(error.conflict)
            if _is_final(conflicts, tolerance):
                where = f"These values are for the largest box tried, {describe(box)}."
                raise InfeasibleError(f"{error}\n{where}", error.conflict) from None
        if (larger := following(box, trial, earlier)) is None:
            assert trial is not None
            return trial
        box, earlier = larger, trial or earlier


def numbers_agree(now: Solution, before: Solution, tolerance: float, size: float = 0.0) -> bool:
    """Whether the objective and the prices do. `size` is that of the objective's terms."""
    if abs(now.objective - before.objective) > tolerance * max(abs(now.objective), size):
        return False
    return all(
        abs(row.shadow_price - old.shadow_price) <= 10 * tolerance * abs(row.shadow_price)
        for row, old in zip(parts_of(now).rows, parts_of(before).rows, strict=True)
    )


def _is_final(conflicts: list[dict[str, float]], tolerance: float) -> bool:
    """The edge inflates measures, so a larger box may be feasible where a smaller is not."""
    if len(conflicts) >= MAX_INFEASIBLE_BOXES:
        return True
    if len(conflicts) < 2 or conflicts[-1].keys() != conflicts[-2].keys():
        return False
    now, before = (list(each.values()) for each in conflicts[-2:])
    return bool(np.allclose(now, before, rtol=tolerance, atol=1e-12))
