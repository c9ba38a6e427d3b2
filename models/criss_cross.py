"""The criss-cross network: which of two classes should the first server take?

After Dai and Gluzman (2022), "Queueing network controls via deep reinforcement learning". Server 1
serves classes 1 and 3. A class 1 job then joins class 2, at server 2. The aim is the least average
number of jobs. An arrival to a full buffer is lost.
"""

import lpmdp


def criss_cross(arrival_rate=0.3, rate2=1.0, buffer=15, rate1=2.0, rate3=2.0):
    def allowed(s, action):
        if action == "class 1":
            return (s.x1 > 0) & (s.x2 < buffer)
        return s.x3 > 0 if action == "class 3" else True

    def events(s, action):
        yield arrival_rate * (s.x1 < buffer), {"x1": s.x1 + 1}
        yield arrival_rate * (s.x3 < buffer), {"x3": s.x3 + 1}
        yield rate2 * (s.x2 > 0), {"x2": s.x2 - 1}
        if action == "class 1":
            yield rate1, {"x1": s.x1 - 1, "x2": s.x2 + 1}
        if action == "class 3":
            yield rate3, {"x3": s.x3 - 1}

    return lpmdp.Model(
        variables={"x1": (0, buffer), "x2": (0, buffer), "x3": (0, buffer)},
        initial=(0, 0, 0),
        actions=["class 1", "class 3", "idle"],
        allowed=allowed,
        events=events,
        cost=lambda s: s.x1 + s.x2 + s.x3,
        measures={"class 3 jobs": lambda s: s.x3},
        time="continuous",
        criterion="average",
        vectorized=True,
    )


if __name__ == "__main__":
    best = criss_cross().solve()
    print(f"Least average number of jobs: {best.objective:.6f}")
    # What does it cost to promise class 3 a mean stay of 0.62? Little's law gives their number.
    promise = lpmdp.average("class 3 jobs") <= 0.3 * 0.62
    prompt = criss_cross().solve(constraints={"promise": promise})
    print(prompt.constraints.to_string())
