"""The secretary problem: see candidates one by one, and stop at the best of all.

A classic; see Gilbert and Mosteller (1966), or Puterman (1994), "Markov Decision Processes",
Section 4.6.4. Period 0 has the first candidate. The objective is the chance of choosing the best.
"""

import lpmdp


def secretary(candidates=100):
    def events(s, action):
        if action == "stop":
            return [(1, {"candidate": "chosen"})]
        record = 1 / (s.period + 2)
        return [(record, {"candidate": "best so far"}), (1 - record, {"candidate": "worse"})]

    def success(s, action):
        is_hopeful = action == "stop" and s.candidate == "best so far"
        return (s.period + 1) / candidates if is_hopeful else 0

    return lpmdp.Model(
        variables={"candidate": ["worse", "best so far", "chosen"]},
        initial={"candidate": "best so far"},
        actions=["go on", "stop"],
        events=events,
        cost=success,
        measures={"interviews": lambda s: 1},
        terminal=lambda s: s.candidate == "chosen",
        time="discrete",
        horizon=candidates,
        sense="max",
    )


if __name__ == "__main__":
    best = secretary().solve()
    print(f"Greatest chance of choosing the best: {best.objective:.12f}")
    passed = best.thresholds("go on", along="period")["best so far"] + 1
    print(f"Let {passed} candidates pass.")
    # What is one more interview worth, if there is time for 50 on average?
    brief = secretary().solve(constraints={"interviews": lpmdp.total("interviews") <= 50})
    print(brief.constraints.to_string())
