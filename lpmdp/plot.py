"""Every plot. Each takes Matplotlib axes as `ax`, or makes them, and returns them."""

from collections.abc import Mapping
from typing import Any

from lpmdp.analysis.plots import Axes, frontier, occupation, path, reduced_costs, sweep
from lpmdp.analysis.policy_plot import policy_map
from lpmdp.inventory.plots import differences, reorder_points, replenishing, setup_costs
from lpmdp.inventory.result import SupplyChainSolution
from lpmdp.results.evaluation import Evaluation

__all__ = [
    "differences",
    "frontier",
    "occupation",
    "path",
    "policy",
    "reduced_costs",
    "reorder_points",
    "setup_costs",
    "sweep",
]


def policy(
    solution: Evaluation,
    *,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the action over two state variables, or a step plot where only one is left.

    A state that mixes actions has a star. Terminal and untrusted states are blank. Without `x`,
    `y` and `at`, a `SupplyChainSolution` gets the paper's Figure 1: the region under r(x).

    Args:
        x, y: state variables, by default the first that vary. Under a horizon, "period" is one.
        at: values for variables that are not shown. The rest are as in the most visited state
            that has a choice.
    """
    if isinstance(solution, SupplyChainSolution) and x is None and y is None and at is None:
        return replenishing(solution, ax=ax)
    return policy_map(solution, x, y, at, ax)
