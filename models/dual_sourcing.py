"""Inventory with backlogs and two suppliers: one is slow, and one is dear and delivers at once.

After Böttcher, Asikis and Fragkos (2023), "Control of dual-sourcing inventory systems using
recurrent neural networks". The state is the net stock after today's regular delivery, and the
regular orders `due1`, `due2`, ... An action is (units expedited, units ordered regularly).
"""

from itertools import product

import numpy as np
from scipy.stats import randint

import lpmdp


def dual_sourcing(lead_time=2, premium=20, backlog_cost=495, max_demand=4, holding_cost=5):
    demands = lpmdp.outcomes(randint(0, max_demand + 1))
    max_stock = (lead_time + 1) * max_demand

    def allowed(s, action):
        # Clear any backlog, and expedite no more than today's demand can take.
        level = s.stock + action[0]
        return (level >= 0) & ((level <= max_demand) | (action[0] == 0))

    def events(s, action):
        stock, arriving, *later = *s, action[1]
        for chance, demand in demands:
            net = stock - demand
            cost = np.maximum(holding_cost * net, -backlog_cost * net)
            yield chance, (np.minimum(net + arriving, max_stock), *later), cost

    pipeline = {f"due{k}": (0, max_demand) for k in range(1, lead_time)}
    return lpmdp.Model(
        variables={"stock": (-max_demand, max_stock)} | pipeline,
        initial=(0,) * lead_time,
        actions=list(product(range(2 * max_demand + 1), range(max_demand + 1))),
        allowed=allowed,
        decide=lambda s, action: {"stock": s.stock + action[0]},
        lump_cost=lambda s, action: premium * action[0],
        lump_measures={"rush orders": lambda s, action: action[0] > 0},
        events=events,
        time="discrete",
        criterion="average",
        vectorized=True,
    )


if __name__ == "__main__":
    best = dual_sourcing().solve()
    print(f"Least cost per period: {best.objective:.6f}")
    # What does it cost to call the dear supplier in at most one period of twenty?
    calm = dual_sourcing().solve(constraints={"rush": lpmdp.average("rush orders") <= 0.05})
    print(calm.constraints.to_string())
