"""Plots for any MDP. Each takes Matplotlib axes, or makes them, and returns them."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpmdp.analysis.simulation import Simulation
from lpmdp.errors import ModelError, unknown
from lpmdp.mdp.model import opened
from lpmdp.results.evaluation import Evaluation, parts_of
from lpmdp.results.solution import Solution
from lpmdp.support.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Occupation below this share of the largest is drawn as empty.
_FAINTEST = 1e-8
_MARKERS = "osD^v"
_DASHES = ("-", "--", ":", "-.")
# How a state that mixes actions is marked.
MIXING: dict[str, Any] = {"marker": "*", "s": 110, "color": "C3", "zorder": 3, "label": "randomise"}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def nested_style(rank: int, count: int) -> dict[str, Any]:
    """Each curve is thinner than the one under it, with smaller markers, so none is hidden."""
    behind = (count - 1 - rank) / max(count - 1, 1)
    return {
        "linewidth": 1.2 + 2.4 * behind,
        "linestyle": _DASHES[rank % len(_DASHES)],
        "marker": _MARKERS[rank % len(_MARKERS)],
        "markersize": 3.5 + 7 * behind,
        "markerfacecolor": "none",
    }


def whole_ticks(*lines: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    for line in lines:
        line.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def positions(values: pd.Index, line: Any) -> Array:
    """Labels an axis with these values, and gives their places on it."""
    line.set_label_text(literal(values.name))
    if pd.api.types.is_integer_dtype(values) and len(values) > 1:
        whole_ticks(line)
        return values.to_numpy()
    places, every = np.arange(len(values)), slice(None, None, 1 + len(values) // 20)
    line.set_ticks(places[every], [literal(value) for value in values[every]])
    return places


def cells(grid: pd.DataFrame, ax: Axes, **style: Any) -> Any:
    """Draws a table as coloured cells, blank where it is NaN, and returns their mesh."""
    across, up = (
        np.concatenate([[each[0] - 0.5], (each[1:] + each[:-1]) / 2, [each[-1] + 0.5]])
        for each in (positions(grid.columns, ax.xaxis), positions(grid.index, ax.yaxis))
    )
    return ax.pcolormesh(across, up, grid.to_numpy(dtype=float), **style)


def occupation(
    solution: Evaluation, *, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """A heat map of the share of time in each state, summed over the variables not shown.

    `x` and `y` name state variables, by default the first two. With only one, y is the action.
    Under a horizon, the first is the period.
    """
    from matplotlib.colors import LogNorm

    mdp = opened(solution.mdp)[0]
    shares = mdp.time_shares(parts_of(solution).occupation)
    if not shares.any():
        raise ModelError("The process starts where it ends, or stays: there is no time to share.")
    grid = _grid(mdp.pair_table()[mdp.is_decision], shares[mdp.is_decision], x, y, "sum")
    grid = grid.where(grid > _FAINTEST * np.nanmax(grid))
    seen = grid.notna()
    if all(pd.api.types.is_numeric_dtype(side) for side in grid.axes):
        grid = grid.loc[: seen.any(axis=1)[::-1].idxmax(), : seen.any()[::-1].idxmax()]
    return _heat_map(
        grid, "share of time", "Occupation measure", ax, norm=LogNorm(), cmap="viridis"
    )


def reduced_costs(
    solution: Solution,
    action: Hashable | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of what one use of `action` loses; white where it is optimal.

    By default it shows the last action, or all of them where the state has one variable. Where
    variables are not shown, it takes the least loss.
    """
    mdp, parts, title = opened(solution.mdp)[0], parts_of(solution), "Reduced costs"
    chosen = mdp.is_decision
    if action is not None or mdp.states.nlevels > 1:
        action = mdp.actions[-1] if action is None else action
        if action not in mdp.actions:
            raise unknown("action", action, mdp.actions)
        chosen = mdp.pair_action == mdp.actions.get_loc(action)
        chosen &= parts.trust.trusted[mdp.pair_state] if parts.trust else True
        title = f"Reduced cost of {literal(action)}"
    pairs, losses = mdp.pair_table()[chosen], parts.lagrangian.reduced_costs[chosen]
    grid = _grid(pairs, losses, x, y, "min").replace(np.inf, np.nan)
    from matplotlib.colors import LinearSegmentedColormap, PowerNorm

    colors = LinearSegmentedColormap.from_list("loss", ["white", "#fdae6b", "#7f2704"])
    ax = _heat_map(
        grid,
        "loss (white: optimal, grey: none known)",
        title,
        ax,
        cmap=colors,
        norm=PowerNorm(0.5, vmin=0),
    )
    ax.set_facecolor("0.85")
    return ax


def frontier(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table from `lpmdp.frontier`, with its breakpoints marked."""
    ax = axes(ax)
    ax.plot(table["value"], table["objective"], marker="o", markersize=3, label="breakpoints")
    ax.plot(
        table["value"].iloc[0],
        table["objective"].iloc[0],
        "k*",
        markersize=11,
        label="unconstrained",
    )
    ax.set(
        xlabel=literal(table.attrs.get("measure", "measure")), ylabel="objective", title="Frontier"
    )
    ax.legend()
    return ax


def sweep(
    table: pd.DataFrame,
    x: str,
    y: str = "objective",
    *,
    by: str | Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """One column of a sweep against another, with a curve for each value of the columns `by`."""
    groups = [by] if isinstance(by, str) else list(by)
    for name in (x, y, *groups):
        if name not in table:
            raise unknown("column", name, table.columns)
    ax, table = axes(ax), table.dropna(subset=[x, y])
    curves = list(table.groupby(groups, dropna=False)) if groups else [((), table)]
    for rank, (values, rows) in enumerate(curves):
        label = ", ".join(f"{name} = {value}" for name, value in zip(groups, values, strict=True))
        numeric = pd.api.types.is_numeric_dtype(rows[x])
        rows = rows.sort_values(x) if numeric else rows.assign(**{x: rows[x].map(literal)})
        ax.plot(rows[x], rows[y], label=literal(label), **nested_style(rank, len(curves)))
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if groups:
        ax.legend()
    return ax


def path(simulation: Simulation, *, steps: int = 250, ax: Axes | None = None) -> Axes:
    """The first steps of a sample path, a line for each state variable."""
    ax, table = axes(ax), simulation.path.iloc[:steps]
    names = [name for name in table if name not in ("time", "action")]
    for rank, name in enumerate(names):
        values = (
            table[name] if pd.api.types.is_numeric_dtype(table[name]) else table[name].map(literal)
        )
        style: dict[str, Any] = {
            "linewidth": 0.9 + 0.5 * (len(names) - 1 - rank),
            "label": literal(name),
        }
        ax.step(table["time"], values, where="post", **style)
    ax.set(xlabel="time", title="Sample path")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _grid(
    pairs: pd.DataFrame, amounts: Array, x: str | None, y: str | None, how: str
) -> pd.DataFrame:
    for name in (x, y):
        if name is not None and name not in pairs:
            raise unknown("state variable", name, pairs.columns)
    spare = [name for name in pairs.columns if name not in (x, y)]
    x, y = x or spare.pop(0), y or spare.pop(0)
    if x == y or not len(pairs):
        raise ModelError(
            "A heat map needs two different variables, and at least one trusted state."
        )
    return pd.Series(amounts, pairs.index).groupby([pairs[y], pairs[x]]).agg(how).unstack(x)


def _heat_map(grid: pd.DataFrame, label: str, title: str, ax: Axes | None, **style: Any) -> Axes:
    ax = axes(ax)
    ax.figure.colorbar(cells(grid, ax, **style), ax=ax, label=label)
    ax.set_title(title)
    return ax
