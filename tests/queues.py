"""An M/M/1 queue that starts empty. Unclipped, its mean length is load / (1 - load)."""

import lpmdp


def queue(load, length=1500):
    def events(state, action):
        yield load, {"queue": state.queue + 1}
        if state.queue:
            yield 1, {"queue": state.queue - 1}

    return lpmdp.from_events(
        variables={"queue": (0, length)},
        initial={"queue": 0},
        actions=["serve"],
        events=events,
        cost=lambda state: state.queue,
        time="continuous",
        criterion="average",
        boundary="clip",
    )
