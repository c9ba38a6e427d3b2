"""Periodic-review inventory with a setup cost and backorders, whose optimal policy is (s, S)."""

from scipy.stats import poisson

import lpmdp


def inventory(mean_demand=21, setup_cost=64, holding_cost=1, shortage_cost=9):
    demands = lpmdp.outcomes(poisson(mean_demand))

    def events(state, level):
        for probability, demand in demands:
            left = level - demand
            cost = holding_cost * max(left, 0) + shortage_cost * max(-left, 0)
            yield probability, max(left, 0), cost

    return lpmdp.Model(
        variables={"stock": (0, 100)},
        initial=0,
        actions=lambda state: range(state.stock, 101),  # the level to order up to
        events=events,
        # At zero stock or below an order is always placed, so those states can be one.
        lump_cost=lambda state, level: setup_cost * (level > state.stock or state.stock == 0),
        time="discrete",
        criterion="average",
    )


def reorder_rule(solution):
    """(s, S): order up to S when the stock is at most s."""
    levels = solution.actions
    return int(levels[levels > levels.index].index.max()), int(levels[0])


if __name__ == "__main__":
    best = inventory().solve()
    print(f"(s, S) = {reorder_rule(best)}, at a cost of {best.objective:.5f} per period")
