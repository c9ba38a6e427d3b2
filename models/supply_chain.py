"""The paper's supply chain: when should a make-to-order firm replenish its raw material?

After Kim (2004). x orders wait, y units are in stock, and a shipment arrives once n more orders
have come. Neither x nor y has a bound, so `solve` grows the box. `lpmdp.SupplyChain` is the same
model, with proved bounds and the paper's studies.
"""

import numpy as np

import lpmdp


def supply_chain(
    arrival_rate=0.6,
    production_rate=1,
    waiting_cost=3,
    holding_cost=1,
    setup_cost=100,
    order_quantity=20,
    shipment_after=3,
    discount_rate=0.01,
):
    def events(s):
        shipped = order_quantity * (s.n == 1)
        yield arrival_rate, {"x": s.x + 1, "y": s.y + shipped, "n": np.maximum(s.n - 1, 0)}
        yield production_rate * ((s.x > 0) & (s.y > 0)), {"x": s.x - 1, "y": s.y - 1}

    return lpmdp.Model(
        variables={"x": (0, None), "y": (0, None), "n": (0, shipment_after)},
        initial=(0, 0, 0),
        actions=["wait", "replenish"],
        allowed=lambda s, a: (a == "wait") | (s.n == 0),
        decide=lambda s, a: {"n": shipment_after} if a == "replenish" else {},
        lump_cost=lambda s, a: setup_cost * (a == "replenish"),
        cost=lambda s: waiting_cost * s.x + holding_cost * s.y,
        measures={"stockout": lambda s: s.y == 0},
        events=events,
        time="continuous",
        discount_rate=discount_rate,
        boundary="extrapolate",
        vectorized=True,
    )


if __name__ == "__main__":
    best = supply_chain().solve()
    print(f"Least discounted cost: {best.objective:.6f}")
    print("r(x):", best.thresholds("replenish", along="y").head(12).tolist())
    print(best.monotone(along={"y": "decreasing"}))
    # What does it cost to be out of stock at most 6% of the time?
    stocked = supply_chain().solve(constraints={"stockout": lpmdp.average("stockout") <= 0.06})
    print(stocked.constraints.to_string())
