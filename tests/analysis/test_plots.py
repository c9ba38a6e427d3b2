import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import QUICK
from pytest import approx

import lpmdp
from lpmdp import plot

CHAIN = lpmdp.SupplyChain(**QUICK)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


@pytest.fixture(scope="module")
def best():
    return CHAIN.solve()


def test_policy_region(ax, best):
    assert plot.policy(best, ax=ax) is ax
    region = set(map(tuple, ax.collections[0].get_offsets().tolist()))
    actions = best.actions[best.actions == "replenish"]
    assert region == {(x, y) for x, y, _ in actions.index if x <= 20}


def test_a_curve_for_each_phase(ax):
    plot.policy(CHAIN.replace(arrival_phases=2, production_phases=2).solve(method="highs"), ax=ax)
    assert len(ax.lines) == 4


def test_curves_that_coincide_stay_visible(ax, best):
    plot.reorder_points({"a": best, "b": best, "$c$": best}, ax=ax)
    for size in (plt.Line2D.get_linewidth, plt.Line2D.get_markersize):
        assert (np.diff([size(line) for line in ax.lines]) < 0).all()
    assert ax.lines[2].get_label() == r"\$c\$"


def test_setup_costs(ax):
    lines = plot.setup_costs(CHAIN, ax=ax).lines
    assert [line.get_label() for line in lines] == ["K = 10", "K = 15", "K = 20"]
    assert (
        lines[2].get_ydata().tolist()
        == CHAIN.replace(setup_cost=20).solve().reorder_points.tolist()
    )


def test_differences_reach_their_limits(ax):
    lines = plot.differences(CHAIN, ax=ax).lines
    for curve, limit in zip(lines[::2], (30, 10), strict=True):
        slopes = curve.get_ydata()
        assert slopes[np.isfinite(slopes)][-1] == approx(limit, rel=0.01)


def test_heat_maps(ax, best):
    assert plot.occupation(best, ax=ax).collections[0].get_array().sum() == approx(1, abs=1e-6)
    losses = plot.reduced_costs(best, ax=ax).collections[1].get_array()
    assert losses[9, 2] == best.reduced_costs.loc[(2, 9, 0), "replenish"]
    with pytest.raises(lpmdp.ModelError, match="Unknown state variable"):
        plot.occupation(best, x="z", ax=ax)


def grid_model(choose, actions, **changes):
    """States that never move, and in which the action `choose(state)` is best."""
    states = [(x, y, mode) for x in range(6) for y in range(4) for mode in ("off", "$on")]
    weights = np.array([1 + 9 * (state == (2, 2, "$on")) for state in states])
    options = {
        "variables": {"x": (0, 5), "y": (0, 3), "mode": ["off", "$on"]},
        "initial": dict(zip(states, weights / weights.sum(), strict=True)),
        "actions": actions,
        "events": lambda state: [(1, {})],
        "cost": lambda state, action: action != choose(state),
        "time": "discrete",
        "discount": 0.9,
    }
    return lpmdp.from_events(**options | changes)


@pytest.fixture(scope="module")
def diagonal():
    def choose(state):
        return "$go$" if state.x > state.y and state.mode == "$on" else "_stay"

    mdp = grid_model(choose, ["_stay", "$go$"], terminal=lambda state: state[:2] == (1, 1))
    return lpmdp.solve(mdp)


def test_a_map_of_named_actions(ax, diagonal):
    assert plot.policy(diagonal, ax=ax) is ax
    shades = ax.collections[0].get_array()
    assert np.argwhere(shades.mask).tolist() == [[1, 1]]
    assert (shades == np.triu(np.ones((4, 6)), 1)).all()
    assert [text.get_text() for text in ax.get_legend().texts] == ["_stay", r"\$go\$"]
    assert r"mode = \$on, as in the most visited" in ax.get_title()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")


def test_a_map_over_chosen_variables(ax, diagonal):
    plot.policy(diagonal, x="mode", y="x", at={"y": 3}, ax=ax)
    assert ax.get_title() == "Policy at y = 3"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["off", r"\$on"]
    assert np.argwhere(ax.collections[0].get_array()).tolist() == [[4, 1], [5, 1]]


def test_many_numbers_get_a_colour_bar(ax):
    mdp = grid_model(lambda state: 10 * (state.x + state.y), range(0, 90, 10))
    plot.policy(lpmdp.solve(mdp), ax=ax)
    assert ax.collections[0].get_array()[3, 5] == 80
    assert ax.collections[0].colorbar and ax.get_legend() is None


def test_many_names_get_a_colour_bar(ax):
    mdp = grid_model(lambda state: state[:2], [(x, y) for x in range(6) for y in range(4)])
    ticks = plot.policy(lpmdp.solve(mdp), ax=ax).collections[0].colorbar.ax.get_yticklabels()
    assert ticks[0].get_text() == "(0, 0)"


def test_one_variable_gives_steps(ax, diagonal):
    (line,) = plot.policy(diagonal, at={"y": 1, "mode": "$on"}, ax=ax).lines
    np.testing.assert_array_equal(line.get_ydata(), [0, np.nan, 1, 1, 1, 1])


@pytest.mark.parametrize(("at", "stars"), [({}, [[4, 2]]), ({"y": 2}, [[4, 0], [4, 1]])])
def test_mixing_states_are_marked(ax, at, stars):
    mdp = grid_model(lambda state: "a", ["a", "b"])
    table = lpmdp.solve(mdp).policy
    table.loc[(4, 2, "off")] = 0.5
    plot.policy(lpmdp.evaluate(mdp, table), at=at | {"mode": "off"}, ax=ax)
    assert ax.collections[-1].get_offsets().tolist() == stars


def test_a_supply_chain_map_shows_only_trusted_states(ax, best):
    shades = plot.policy(best, x="x", y="y", ax=ax).collections[0].get_array()
    shown = best.actions.xs(0, level="n")
    assert shades.count() == len(shown) and shades.sum() == (shown == "replenish").sum()
    assert "n = 0" in ax.get_title()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "z"}, "Unknown state variable 'z'"),
        ({"at": {"z": 1}}, "Unknown state variable 'z'"),
        ({"at": {"y": 9}}, "Unknown value of y 9"),
        ({"at": "y"}, "must be a dict"),
        ({"x": "y", "y": "y"}, "different state variables"),
        ({"x": "y", "at": {"y": 1}}, "different state variables"),
        ({"at": {"x": 0, "y": 0, "mode": "off"}}, "holds every state variable"),
        ({"at": {"x": 1, "y": 1}}, "No state with x = 1, y = 1"),
    ],
)
def test_policy_refusals(diagonal, options, message):
    with pytest.raises(lpmdp.ModelError, match=message):
        plot.policy(diagonal, **options)
