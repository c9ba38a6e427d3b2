"""A finite horizon by backward induction, in memory that grows as states times periods.

Tables by pair are larger, and wait until they are read.
"""

from functools import cached_property

import numpy as np

from lpmdp.dp.solutions import optimal_solution
from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import Values, chain_of, tie_tolerance
from lpmdp.mdp.criteria.horizon import induction, reduced_costs
from lpmdp.mdp.policies import Deterministic
from lpmdp.numerics.precision import EPSILON
from lpmdp.results.certificate import Certificate
from lpmdp.results.parts import Duals
from lpmdp.results.solution import Solution
from lpmdp.support.checks import Array


def solve_backwards(mdp: Arrays, hints: Hints, method: str) -> Solution:
    stated, costs = mdp.stated, mdp.stated.minimised
    final = None if stated.final is None else mdp.sign * stated.final
    found = induction(mdp, costs, final, tie_tolerance(mdp))
    size, error = stated.at_start(found.size), stated.at_start(found.error)
    gap = min(mdp.steps * found.residual, error)
    error += np.count_nonzero(stated.initial) * EPSILON * size
    certificate = Certificate(error_bound=error, gap=gap, size=size)
    chain = chain_of(Deterministic(mdp, found.pairs), hints)
    # In place, since these values are most of the memory.
    if mdp.sign < 0:
        np.subtract(0.0, found.values, out=found.values)
    worth = Values(found.values)
    return optimal_solution(
        chain, worth, _WhenRead(mdp, worth), found.residual, certificate, method
    )


class _WhenRead(Duals):
    mdp: Arrays
    in_users_sense: Values

    def __init__(self, mdp: Arrays, in_users_sense: Values) -> None:
        vars(self).update(mdp=mdp, in_users_sense=in_users_sense)

    @cached_property
    def worth(self) -> Values:
        return self.in_users_sense.scaled(self.mdp.sign)

    @cached_property
    def costs(self) -> Array:
        return self.mdp.minimised

    @cached_property
    def reduced_costs(self) -> Array:
        mdp = self.mdp
        reduced = reduced_costs(mdp, self.costs, self.worth.values)
        return reduced - mdp.state_minimum(reduced)[mdp.pair_state]
