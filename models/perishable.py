"""Inventory that perishes, in two versions that share their dynamics.

`perishable_cost` is after De Moor, Gijsbrechts and Boute (2022), "Reward shaping to improve the
performance of deep reinforcement learning in perishable inventory management". `perishable_profit`
is after Hendrix, Ortega, Haijema, Buisman and García (2019), "On computing optimal policies in
perishable inventory control using value iteration".

The state is the stock by age, from `age1`, the freshest, to the units that expire tonight, and
then the orders `due1`, `due2`, ... Demand takes the freshest first ("lifo") or the oldest ("fifo").
"""

import numpy as np
from scipy.stats import gamma, poisson

import lpmdp


def perishable(demand, lifetime, lead_time, issue, max_order, payoff, **objective):
    """`payoff` takes the order, and the expected units sold, held overnight and wasted."""
    demands = lpmdp.outcomes(demand, most=lifetime * max_order)
    # By stock: the expected units that demand leaves.
    levels = np.arange(lifetime * max_order + 1)
    left = sum(chance * np.maximum(levels - units, 0) for chance, units in demands)

    def ahead(stock, age):
        """The units that are issued before those of this age."""
        return sum({"lifo": stock[:age], "fifo": stock[age + 1 :]}[issue])

    def wasted(s):
        first = ahead(s[:lifetime], lifetime - 1)
        return left[first + s[lifetime - 1]] - left[first]

    def cost(s, order):
        total, waste = sum(s[:lifetime]), wasted(s)
        return payoff(order, total - left[total], left[total] - waste, waste)

    def events(s, order):
        stock, (arriving, *later) = s[:lifetime], (*s[lifetime:], order)
        # For each age that lasts the night: its units, and the demand that would use them up.
        lasting = [(stock[age], stock[age] + ahead(stock, age)) for age in range(lifetime - 1)]
        for chance, units in demands:
            kept = [np.minimum(np.maximum(last - units, 0), held) for held, last in lasting]
            yield chance, (arriving, *kept, *later)

    names = [f"age{k + 1}" for k in range(lifetime)] + [f"due{k}" for k in range(1, lead_time)]
    return lpmdp.Model(
        variables=dict.fromkeys(names, (0, max_order)),
        initial=(0,) * len(names),
        actions=list(range(max_order + 1)),
        events=events,
        cost=cost,
        measures={"waste": wasted},
        time="discrete",
        vectorized=True,
        **objective,
    )


def perishable_cost(
    lifetime=2,
    lead_time=1,
    issue="lifo",
    max_order=10,
    unit_cost=3,
    shortage_cost=5,
    waste_cost=7,
    holding_cost=1,
):
    demand = gamma(4)  # rounded to whole units
    mean = sum(chance * units for chance, units in lpmdp.outcomes(demand, most=100))

    def cost(order, sold, held, wasted):
        short = mean - sold
        return unit_cost * order + shortage_cost * short + holding_cost * held + waste_cost * wasted

    return perishable(demand, lifetime, lead_time, issue, max_order, cost, discount=0.99)


def perishable_profit(lifetime=2, max_order=10, mean_demand=5, price=1, unit_cost=0.5):
    def profit(order, sold, held, wasted):
        return price * sold - unit_cost * order

    demand = poisson(mean_demand)
    return perishable(
        demand, lifetime, 1, "fifo", max_order, profit, criterion="average", sense="max"
    )


if __name__ == "__main__":
    print(f"Least discounted cost: {perishable_cost().solve().objective:.6f}")
    print(f"Greatest profit per period: {perishable_profit().solve().objective:.6f}")
    # What profit is lost if at most 0.05 units a period may be thrown away?
    frugal = perishable_profit().solve(constraints={"waste": lpmdp.average("waste") <= 0.05})
    print(frugal.constraints.to_string())
