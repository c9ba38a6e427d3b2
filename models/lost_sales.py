"""Inventory with lost sales and a lead time, at the least average cost.

After Zipkin (2008), "Old and new methods for lost-sales inventory systems". The state is the stock
after today's delivery, and the orders `due1`, `due2`, ... that arrive in so many periods.
"""

import numpy as np
from scipy.stats import poisson

import lpmdp


def lost_sales(lead_time=2, mean_demand=5, holding_cost=1, penalty=4, fractile=None):
    # Orders and stock are limited to the newsvendor's fractiles of the demand that they cover.
    fractile = fractile or penalty / (penalty + holding_cost)
    max_order = int(poisson.ppf(fractile, mean_demand))
    max_stock = int(poisson.ppf(fractile, (lead_time + 1) * mean_demand))
    demands = lpmdp.outcomes(poisson(mean_demand), most=max_stock)
    # By stock: the expected units left over, and the expected sales lost.
    levels = np.arange(max_stock + 1)
    left = sum(chance * np.maximum(levels - demand, 0) for chance, demand in demands)
    lost = mean_demand - levels + left

    def events(s, order):
        stock, arriving, *later = *s, order
        for chance, demand in demands:
            tomorrow = np.maximum(stock - demand, 0) + arriving
            yield chance, (np.minimum(tomorrow, max_stock), *later)

    pipeline = {f"due{k}": (0, max_order) for k in range(1, lead_time)}
    return lpmdp.Model(
        variables={"stock": (0, max_stock)} | pipeline,
        initial=(0,) * lead_time,
        actions=list(range(max_order + 1)),
        events=events,
        cost=lambda s: holding_cost * left[s.stock] + penalty * lost[s.stock],
        measures={"lost": lambda s: lost[s.stock]},
        time="discrete",
        criterion="average",
        vectorized=True,
    )


if __name__ == "__main__":
    best = lost_sales().solve()
    print(f"Least cost per period: {best.objective:.7f}")
    print(best.monotone(along={"stock": "decreasing", "due1": "decreasing"}))
    # What does a fill rate of 95% cost? It acts as a higher penalty, so it needs wider limits.
    filled = lost_sales(fractile=0.99).solve(constraints={"lost": lpmdp.average("lost") <= 0.25})
    print(filled.constraints.to_string())
