"""Published models with a horizon, an end or durations. The sources are in the tests."""

import numpy as np

import lpmdp


def seasonal_stock(horizon=3, **options):
    """Puterman (1994), section 3.2.2."""

    def events(s, order):
        for demand, chance in enumerate((0.25, 0.5, 0.25)):
            level = s.stock + order
            yield chance, {"stock": max(level - demand, 0)}, 8 * min(demand, level)

    return lpmdp.from_events(
        variables={"stock": (0, 3)},
        initial=(0,),
        actions=lambda s: range(4 - s.stock),
        events=events,
        cost=lambda s, order: -(4 + 2 * order) * (order > 0) - s.stock - order,
        measures={"short": lambda s, order: [0.75, 0.25, 0, 0][s.stock + order]},
        time="discrete",
        sense="max",
        horizon=horizon,
        **options,
    )


def frozen_lake(**options):
    """The slippery 4×4 lake, as the chance of reaching its last cell."""
    moves = np.zeros((16, 4, 16))
    for cell, action, slip in np.ndindex(16, 4, 3):
        down, right = [(0, -1), (1, 0), (0, 1), (-1, 0)][(action + slip - 1) % 4]
        row, column = np.clip([cell // 4 + down, cell % 4 + right], 0, 3)
        moves[cell, action, 4 * row + column] += 1 / 3
    lake = lpmdp.from_arrays(
        moves,
        layout="quantecon",
        rewards=np.zeros(16),
        measures={"steps": np.ones(16)},
        terminal=[5, 7, 11, 12, 15],
        terminal_costs={15: 1},
        initial=0,
        **(options or {"criterion": "total"}),
    )
    return lake.with_measure("drowned", {5: 1, 7: 1, 11: 1, 12: 1}, at_end=True)


def maintenance(**options):
    """Tijms (2003), example 6.1.1, with a duration in place of the second day of a repair."""
    wear = [[9, 1, 0, 0, 0], [0, 8, 1, 0.5, 0.5], [0, 0, 7, 1, 2], [0, 0, 0, 5, 5]]
    return lpmdp.MDP.from_pairs(
        [0, 1, 2, 3, 1, 2, 3, 4],
        4 * ["operate"] + 4 * ["repair"],
        [0, 0, 0, 0, 7, 7, 5, 10],
        np.array(wear + 4 * [[10, 0, 0, 0, 0]]) / 10,
        measures={"failures": [0] * 7 + [1]},
        durations=[1] * 7 + [2],
        state_labels=range(1, 6),
        initial=1,
        **(options or {"criterion": "average"}),
    )


def graph(*pairs, **options):
    """A total-cost model from (state, action, cost, next state or chances, measure m)."""
    names = list(dict.fromkeys([pair[0] for pair in pairs] + ["end"]))
    rows = [after if isinstance(after, dict) else {after: 1} for _, _, _, after, *_ in pairs]
    return lpmdp.MDP.from_pairs(
        [names.index(pair[0]) for pair in pairs],
        [pair[1] for pair in pairs],
        [pair[2] for pair in pairs],
        [[row.get(name, 0) for name in names] for row in rows],
        measures={"m": [sum(pair[4:]) for pair in pairs]},
        state_labels=names,
        terminal="end",
        **{"criterion": "total", "initial": names[0]} | options,
    )
