"""Inventory over a few periods, with a fixed cost for each order, at the greatest total profit.

After Puterman (1994), "Markov Decision Processes", Sections 3.2.2 and 4.6.1. An order arrives at
once, and unmet demand is lost.
"""

import lpmdp

DEMANDS = [(0.25, 0), (0.5, 1), (0.25, 2)]


def finite_inventory(
    periods=3, capacity=3, price=8, setup_cost=4, unit_cost=2, holding_cost=1, salvage=0
):
    def events(s):
        for chance, demand in DEMANDS:
            sold = min(demand, s.stock)
            yield chance, {"stock": s.stock - sold}, price * sold

    def lost(s):
        return sum(chance * max(demand - s.stock, 0) for chance, demand in DEMANDS)

    return lpmdp.Model(
        variables={"stock": (0, capacity)},
        initial={"stock": 0},
        actions=lambda s: range(capacity - s.stock + 1),
        decide=lambda s, order: {"stock": s.stock + order},
        events=events,
        cost=lambda s: -holding_cost * s.stock,
        lump_cost=lambda s, order: -setup_cost * (order > 0) - unit_cost * order,
        terminal_cost=lambda s: salvage * s.stock,
        measures={"lost": lost},
        time="discrete",
        horizon=periods,
        sense="max",
    )


if __name__ == "__main__":
    best = finite_inventory().solve()
    print(f"Greatest profit, from no stock: {best.objective:.4f}")
    print(best.actions.unstack().to_string())
    # What does it cost to lose at most 0.2 sales in each period, the last one too?
    limit = lpmdp.average("lost", period="each") <= 0.2
    served = finite_inventory().solve(constraints={"lost": limit})
    print(served.constraints.to_string())
