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
