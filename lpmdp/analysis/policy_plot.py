"""A picture of any policy, over one or two of its state variables."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.analysis.plots import MIXING, Axes, axes, cells, literal, positions
from lpmdp.errors import ModelError, unknown
from lpmdp.mdp import labels
from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.model import opened
from lpmdp.results.evaluation import Evaluation, parts_of
from lpmdp.results.structure import has_choice, ranked, trusted_actions
from lpmdp.support import checks
from lpmdp.support.checks import Array, plain

# More actions than this get a colour bar, and not a legend.
_MOST_NUMBERS = 6
_MOST_NAMES = 20
_TITLE_WIDTH = 48


def policy_map(
    solution: Evaluation,
    x: str | None,
    y: str | None,
    at: Mapping[str, Any] | None,
    ax: Axes | None,
) -> Axes:
    """See `lpmdp.plot.policy`."""
    if not isinstance(solution, Evaluation):
        raise ModelError(f"This plot needs a solution or an evaluation, not {solution!r}.")
    if not isinstance(at := {} if at is None else at, Mapping):
        raise ModelError(f"at must be a dict of state variables and their values, not {at!r}.")
    mdp, parts = opened(solution.mdp)[0], parts_of(solution)
    policy = parts.stationary.policy
    known = trusted_actions(mdp, parts) & mdp.is_decision[policy.pairs]
    matching = _matching(mdp.states, at)
    if not (known & matching).any():
        raise ModelError(f"No state{_where(at, ' with ')} has a trusted action to show.")
    choosing = known & matching & has_choice(mdp)
    candidates = np.flatnonzero(choosing if choosing.any() else known & matching)
    shown = _shown_variables(mdp.states[candidates], x, y, at)

    held, title = dict(at), "Policy" + _where(at, " at ")
    if spare := [name for name in labels.variables(mdp.states) if name not in (*shown, *at)]:
        visits = np.nan_to_num(mdp.sum_by_state(parts.occupation))[candidates]
        busiest = mdp.states[[candidates[visits.argmax()]]]
        usual = {name: busiest.get_level_values(name)[0] for name in spare}
        held |= usual
        title += _where(usual, "; " if at else " at ")
        title += ", as in the most visited state" + (" with a choice" if choosing.any() else "")

    states = np.flatnonzero(_matching(mdp.states, held))
    mixes = known & (mdp.sum_by_state(policy.chances > 0) > 1)
    places = np.where(known, mdp.pair_action[policy.pairs], np.nan)
    ax = axes(ax)
    if len(shown) == 2:
        _draw_map(ax, mdp, states, shown, places, mixes)
    else:
        mixed = np.flatnonzero((policy.chances > 0) & mixes[mdp.pair_state] & mdp.is_decision)
        _draw_steps(ax, mdp, states, shown[0], places, mixed)
    ax.set_title(literal(textwrap.fill(title, _TITLE_WIDTH)))
    return ax


def _where(values: Mapping[str, Any], lead: str) -> str:
    listed = ", ".join(f"{name} = {plain(value)}" for name, value in values.items())
    return lead + listed if values else ""


def _matching(states: pd.Index, at: Mapping[str, Any]) -> Array:
    """By state: whether it has these values."""
    matching = np.ones(len(states), dtype=bool)
    for name, value in at.items():
        checks.choice("state variable", name, labels.variables(states))
        ranks, values = ranked(states, name)
        if (rank := labels.find(values, value)) is None:
            raise unknown(f"value of {name}", value, values)
        matching &= ranks == rank
    return matching


def _shown_variables(
    states: pd.Index, x: str | None, y: str | None, at: Mapping[str, Any]
) -> list[str]:
    """One or two names. An axis that is not named takes the first variable that varies."""
    names = labels.variables(states)
    given = [checks.choice("state variable", name, names) for name in (x, y) if name is not None]
    if len({*given, *at}) < len(given) + len(at):
        raise ModelError("x, y and at must name different state variables.")
    spare = [name for name in names if name not in (*given, *at)]
    if not given and not spare:
        raise ModelError("at holds every state variable. Leave out one or two, to plot over them.")
    varying = iter([name for name in spare if len(ranked(states, name)[1]) > 1])
    chosen = [next(varying, None) if name is None else name for name in (x, y)]
    return [name for name in chosen if name is not None] or spare[:1]


def _side(mdp: Arrays, states: Array, name: str, places: Array) -> tuple[Array, pd.Index]:
    """The states' ranks on an axis, and its values from the first with an action to the last."""
    ranks, values = ranked(mdp.states, name)
    filled = ranks[states[np.isfinite(places[states])]]
    return ranks[states] - filled.min(), values[filled.min() : filled.max() + 1]


def _draw_map(
    ax: Axes, mdp: Arrays, states: Array, shown: list[str], places: Array, mixes: Array
) -> None:
    from matplotlib.patches import Patch

    (column, columns), (row, rows) = (_side(mdp, states, name, places) for name in shown)
    filled = np.isfinite(places[states])
    states, column, row = states[filled], column[filled], row[filled]
    used, shades = np.unique(places[states].astype(int), return_inverse=True)
    actions = mdp.actions.take(used).to_flat_index().infer_objects()
    is_numeric = _are_numbers(actions)
    has_scale = is_numeric and len(actions) > _MOST_NUMBERS

    table = np.full((len(rows), len(columns)), np.nan)
    table[row, column] = actions[shades] if has_scale else shades
    grid, handles = pd.DataFrame(table, rows, columns), list[Any]()
    if has_scale:
        ax.figure.colorbar(cells(grid, ax, cmap="viridis"), ax=ax, label="action")
    else:
        colors = _colors(used, len(mdp.actions), is_numeric)
        mesh = cells(grid, ax, cmap=colors, vmin=-0.5, vmax=len(used) - 0.5)
        if len(used) > _MOST_NAMES:
            positions(_names(actions), ax.figure.colorbar(mesh, ax=ax).ax.yaxis)
        else:
            handles = [
                Patch(color=colors(shade), label=literal(name))
                for shade, name in enumerate(_names(actions))
            ]
    if (marked := mixes[states]).any():
        across, up = positions(columns, ax.xaxis), positions(rows, ax.yaxis)
        handles.append(ax.scatter(across[column[marked]], up[row[marked]], **MIXING))
    if handles and (has_scale or len(used) > _MOST_NAMES):
        # The colour bar has the margin, and on the map the legend's star would pass for a state.
        ax.legend(handles=handles, loc="upper right", bbox_to_anchor=(1, -0.12), borderaxespad=0)
    elif handles:
        # Labels are passed apart, or Matplotlib would drop those that start with an underscore.
        names = [handle.get_label() for handle in handles]
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        ax.legend(handles, names, title="action", ncols=1 + len(names) // 12, **beside)


def _draw_steps(
    ax: Axes, mdp: Arrays, states: Array, name: str, places: Array, mixed: Array
) -> None:
    """`mixed` lists the pairs that mixing states take."""
    ranks, values = _side(mdp, states, name, places)
    filled = np.isfinite(places[states])
    states, ranks = states[filled], ranks[filled]
    mixed = mixed[np.isin(mdp.pair_state[mixed], states)]
    taken = places[states].astype(int)

    actions = mdp.actions.to_flat_index().infer_objects()
    if _are_numbers(actions):
        heights = actions.to_numpy(dtype=float)
        ax.set_ylabel("action")
        if pd.api.types.is_integer_dtype(actions) and len(actions) > 1:
            positions(actions.rename("action"), ax.yaxis)
    else:
        used, heights = np.union1d(taken, mdp.pair_action[mixed]), np.zeros(len(actions))
        heights[used] = positions(_names(actions[used]), ax.yaxis)

    across, curve = positions(values, ax.xaxis), np.full(len(values), np.nan)
    curve[ranks] = heights[taken]
    ax.step(across, curve, where="mid", marker="o", markersize=3)
    if mixed.size:
        mixing = ranks[np.searchsorted(states, mdp.pair_state[mixed])]
        ax.scatter(across[mixing], heights[mdp.pair_action[mixed]], **MIXING)
        ax.legend()


def _are_numbers(actions: pd.Index) -> bool:
    return pd.api.types.is_any_real_numeric_dtype(actions)


def _names(actions: pd.Index) -> pd.Index:
    return pd.Index([str(plain(action)) for action in actions], name="action")


def _colors(used: Array, count: int, is_numeric: bool) -> Any:
    """A colour for each action used. Among a few names, each keeps its own in every picture."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    if is_numeric or len(used) > _MOST_NAMES:
        return ListedColormap(colormaps["viridis"](np.linspace(0.1, 0.95, len(used))))
    # The light shades come first: markers show best on them.
    palette = colormaps["tab20"](np.r_[1:20:2, 0:20:2])
    return ListedColormap(palette[used] if count <= len(palette) else palette[: len(used)])
