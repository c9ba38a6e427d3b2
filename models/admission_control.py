"""Admission control of an M/M/1 queue (Naor, 1969): admit an arrival, or turn it away."""

import lpmdp


def admission_control(arrival_rate=0.9, service_rate=1.0, reward=20.0, waiting_cost=1.0):
    def events(state, action):
        if action == "admit":
            yield arrival_rate, {"queue": state.queue + 1}, reward
        if state.queue > 0:
            yield service_rate, {"queue": state.queue - 1}

    return lpmdp.Model(
        variables={"queue": (0, 50)},
        initial={"queue": 0},
        actions=lambda state: ["admit", "reject"] if state.queue < 50 else ["reject"],
        events=events,
        cost=lambda state: -waiting_cost * state.queue,
        measures={
            "queue": lambda state: state.queue,
            "rejections": lambda state, action: arrival_rate * (action == "reject"),
        },
        time="continuous",
        criterion="average",
        sense="max",
    )


if __name__ == "__main__":
    best = admission_control().solve()
    print(f"Profit per unit time: {best.objective:.4f}")
    print(f"Admit while the queue is at most {best.thresholds('admit', along='queue').item()}.")
    polite = admission_control().solve(constraints=[lpmdp.average("rejections") <= 0.05])
    print(polite.constraints.to_string())
