"""When to repair a machine that wears, at the least average cost per day.

After Tijms (2003), "A First Course in Stochastic Models", Example 6.1.1. Condition 1 is new and 5
is failed. The book has a sixth state for the second day of a forced repair; here it is a duration.
"""

import lpmdp

# The law of tomorrow's condition, for a machine that operates.
WEAR = {
    1: {1: 0.9, 2: 0.1},
    2: {2: 0.8, 3: 0.1, 4: 0.05, 5: 0.05},
    3: {3: 0.7, 4: 0.1, 5: 0.2},
    4: {4: 0.5, 5: 0.5},
}
FAILED = 5


def maintenance(failure_cost=10, failure_days=2):
    repair_costs = {2: 7, 3: 7, 4: 5, FAILED: failure_cost}

    def events(s, action):
        law = WEAR[s.condition] if action == "operate" else {1: 1}
        return [(chance, {"condition": condition}) for condition, chance in law.items()]

    return lpmdp.Model(
        variables={"condition": (1, FAILED)},
        initial={"condition": 1},
        actions=["operate", "repair"],
        allowed=lambda s, action: s.condition in (WEAR if action == "operate" else repair_costs),
        events=events,
        cost=lambda s, action: repair_costs[s.condition] if action == "repair" else 0,
        duration=lambda s: failure_days if s.condition == FAILED else 1,
        measures={"failures": lambda s: s.condition == FAILED},
        time="discrete",
        criterion="average",
    )


if __name__ == "__main__":
    best = maintenance().solve()
    print(f"Least cost per day: {best.objective:.8f}")
    print(f"Operate up to condition {best.thresholds('operate', along='condition').item()}.")
    # What does it cost to fail at most once in 50 days?
    safe = maintenance().solve(constraints={"failures": lpmdp.average("failures") <= 1 / 50})
    print(safe.constraints.to_string())
