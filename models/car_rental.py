"""Jack's car rental: how many cars should move between two sites overnight?

After Sutton and Barto (2018), "Reinforcement Learning: An Introduction", Example 4.2. The state is
the cars at each site in the evening, and the action the number moved from the first to the second.
"""

from itertools import product

import numpy as np
from scipy.stats import poisson

import lpmdp


def one_day(mean_requests, mean_returns, capacity):
    """By a site's cars in the morning: the law of its cars in the evening, and its mean rentals."""
    cars = np.arange(capacity + 1)
    law, rentals = np.zeros((capacity + 1, capacity + 1)), np.zeros(capacity + 1)
    days = lpmdp.outcomes(poisson(mean_requests), poisson(mean_returns), most=capacity)
    for chance, (requests, returns) in days:
        rented = np.minimum(cars, requests)
        law[cars, np.minimum(cars - rented + returns, capacity)] += chance
        rentals += chance * rented
    return law, rentals


def car_rental(requests=(3, 4), returns=(3, 2), rent=10, move_cost=2, max_move=5, capacity=20):
    law1, rentals1 = one_day(requests[0], returns[0], capacity)
    law2, rentals2 = one_day(requests[1], returns[1], capacity)

    def decide(s, moved):
        return {
            "site1": np.minimum(s.site1 - moved, capacity),
            "site2": np.minimum(s.site2 + moved, capacity),
        }

    def events(s):
        for cars1, cars2 in product(range(capacity + 1), repeat=2):
            yield law1[s.site1, cars1] * law2[s.site2, cars2], (cars1, cars2)

    return lpmdp.Model(
        variables={"site1": (0, capacity), "site2": (0, capacity)},
        initial=(0, 0),
        actions=list(range(-max_move, max_move + 1)),
        allowed=lambda s, moved: (moved <= s.site1) & (-moved <= s.site2),
        decide=decide,
        events=events,
        cost=lambda s: rent * (rentals1[s.site1] + rentals2[s.site2]),
        lump_cost=lambda s, moved: -move_cost * abs(moved),
        lump_measures={"moved": lambda s, moved: abs(moved)},
        time="discrete",
        discount=0.9,
        sense="max",
        vectorized=True,
    )


if __name__ == "__main__":
    best = car_rental().solve()
    print(f"Greatest discounted profit, from no cars: {best.objective:.6f}")
    print(best.monotone(along={"site1": "increasing", "site2": "decreasing"}))
    # What is a driver's time worth, if only one car can be moved every fourth night on average?
    few = car_rental().solve(constraints={"moved": lpmdp.average("moved") <= 0.25})
    print(few.constraints.to_string())
