"""FrozenLake: cross slippery ice to the goal, with the greatest chance of ever arriving.

After OpenAI Gym (Brockman et al., 2016). S is the start, F is ice, H is a hole and G is the goal.
The walker goes the chosen way, or at right angles to it, each with chance 1/3.
"""

import lpmdp

STEPS = {"left": (0, -1), "down": (1, 0), "right": (0, 1), "up": (-1, 0)}


def frozen_lake(lake=("SFFF", "FHFH", "FFFH", "HFFG")):
    height, width = len(lake), len(lake[0])

    def events(s, action):
        down, right = STEPS[action]
        for rows, columns in [(down, right), (right, down), (-right, -down)]:
            row, column = s.row + rows, s.column + columns
            is_on_lake = 0 <= row < height and 0 <= column < width
            yield 1 / 3, (row, column) if is_on_lake else {}

    return lpmdp.Model(
        variables={"row": (0, height - 1), "column": (0, width - 1)},
        initial=divmod("".join(lake).index("S"), width),
        actions=list(STEPS),
        events=events,
        terminal=lambda s: lake[s.row][s.column] in "HG",
        terminal_cost=lambda s: lake[s.row][s.column] == "G",
        measures={"steps": lambda s: 1},
        time="discrete",
        criterion="total",
        sense="max",
    )


if __name__ == "__main__":
    best = frozen_lake().solve()
    print(f"Greatest chance of reaching the goal: {best.objective:.8f}")
    print(best.actions.unstack().fillna("").to_string())
    # What chance is left if the walk may take only 30 steps on average?
    hurried = frozen_lake().solve(constraints={"steps": lpmdp.total("steps") <= 30})
    print(hurried.constraints.to_string())
