"""The paper's figures. Each takes Matplotlib axes, or makes them, and returns them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.analysis.plots import MIXING, Axes, axes, literal, nested_style, whole_ticks
from lpmdp.errors import ModelError
from lpmdp.inventory.chain import SupplyChain
from lpmdp.inventory.result import SupplyChainSolution
from lpmdp.inventory.studies.theorems import Instance, far_instance
from lpmdp.mdp import labels
from lpmdp.solving import quickest

_X_LABEL = "open customer orders, x"


def replenishing(solution: SupplyChainSolution, *, ax: Axes | None = None) -> Axes:
    """The states in which to replenish, under r(x): the paper's Figure 1.

    With phases, the region is that of the phase that replenishes most.
    """
    ax = reorder_points({"r(x)": solution}, ax=ax)
    points = solution.reorder_points.groupby(level="x").max()
    region = np.array([(x, y) for x, r in points.items() for y in range(r + 1)]).reshape(-1, 2)
    ax.scatter(region[:, 0], region[:, 1], s=14, color="0.55", label="replenish")
    mixed = solution.randomized.index.to_frame().query("x in @points.index")
    if len(mixed):
        ax.scatter(mixed.x, mixed.y, **MIXING)
    ax.set(title="Optimal policy, no shipment pending", ylabel="stock, y")
    ax.set_ylim(top=max(points, default=0) + 2 + len(ax.lines))
    ax.legend(loc="upper left")
    return ax


def reorder_points(solutions: Mapping[Any, SupplyChainSolution], *, ax: Axes | None = None) -> Axes:
    """r(x) for several solutions, by label."""
    curves: dict[str, pd.Series] = {}
    for label, solution in solutions.items():
        if not isinstance(solution, SupplyChainSolution):
            raise ModelError("This plot needs the result of SupplyChain.solve().")
        points = solution.reorder_points
        phases = labels.variables(points.index)[1:]
        for values, rows in (
            points.reset_index().groupby(phases) if phases else [((), points.reset_index())]
        ):
            where = [
                f"{name.replace('_', ' ')} {value}"
                for name, value in zip(phases, values, strict=True)
            ]
            curves[", ".join([literal(label), *where])] = rows.set_index("x")["r"]
    ax = axes(ax)
    for rank, (label, curve) in enumerate(curves.items()):
        ax.plot(
            curve.index,
            curve,
            drawstyle="steps-mid",
            label=label,
            **nested_style(rank, len(curves)),
        )
    ax.set(xlabel=_X_LABEL, ylabel="reorder point, r(x)", title="Reorder points")
    whole_ticks(ax.xaxis, ax.yaxis)
    ax.legend()
    return ax


def setup_costs(
    chain: SupplyChain, values: Iterable[float] | None = None, *, ax: Axes | None = None
) -> Axes:
    """r(x) at several K: the paper's Figure 2. By default K, 1.5 K and 2 K."""
    if values is None:
        values = [factor * chain.setup_cost for factor in (1, 1.5, 2)]
    solved = {
        f"K = {each:g}": chain.replace(setup_cost=each).solve(method=quickest()) for each in values
    }
    ax = reorder_points(solved, ax=ax)
    ax.set_title("Reorder points by setup cost")
    return ax


def differences(chain: SupplyChain, *, ax: Axes | None = None) -> Axes:
    """J's differences in x and in y, from the empty state, against their limits c/β and h/β."""
    if not isinstance(chain, SupplyChain) or not chain.discount_rate:
        raise ModelError("The limits c/β and h/β need a SupplyChain with a positive discount_rate.")
    ax = axes(ax)
    lines = (
        ("J(k+1,0,0) − J(k,0,0)", "c/β", chain.waiting_cost, "-"),
        ("J(0,k+1,0) − J(0,k,0)", "h/β", chain.holding_cost, "-."),
    )
    base = Instance.grown(chain)
    for axis, (label, symbol, cost, dashes) in enumerate(lines):
        values = far_instance(base, axis).values.high[..., 0, 0, 0]
        limit, color = cost / chain.discount_rate, f"C{axis}"
        ax.plot(np.diff(values[:, 0] if axis == 0 else values[0]), dashes, color=color, label=label)
        ax.axhline(limit, color=color, linestyle=(3 * axis, (2, 4)), label=f"{symbol} = {limit:g}")
    ax.set(xlabel="k", ylabel="cost of one more unit", title="Differences of J and their limits")
    ax.legend()
    return ax
