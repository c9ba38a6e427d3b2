"""Print the table of gaps in docs/model.md: what the simple policies lose over a grid."""

import itertools

import pandas as pd
from workloads import BASELINE

GRID = {
    "arrival_rate": (0.3, 0.6, 0.8),
    "waiting_cost": (1, 3, 9),
    "order_quantity": (10, 20),
    "shipment_after": (1, 3, 5),
}

if __name__ == "__main__":
    rows = []
    for values in itertools.product(*GRID.values()):
        changes = dict(zip(GRID, values, strict=True))
        chain = BASELINE.replace(**changes)
        gaps = {"fixed": chain.best_fixed_policy().gap, "rising": chain.best_rising_policy().gap}
        rows.append(changes | {name: 100 * gap for name, gap in gaps.items()})
    table = pd.DataFrame(rows)
    print(f"Gap in percent, over {len(table)} instances")
    print(table[["fixed", "rising"]].agg(["median", "mean", "max"]).round(2))
    print(table.groupby("shipment_after")[["fixed", "rising"]].mean().round(2))
    print(table.loc[[table.fixed.idxmax(), table.rising.idxmax()]].round(2))
