"""Every plot. Each takes Matplotlib axes as `ax`, or makes them, and returns them."""

from lpmdp.analysis.plots import frontier, occupation, path, reduced_costs, sweep
from lpmdp.inventory.plots import differences, policy, reorder_points, setup_costs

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
