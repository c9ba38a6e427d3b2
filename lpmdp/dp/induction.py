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
    size, error = float(stated.initial @ found.size), float(stated.initial @ found.error)
    gap = min(mdp.steps * found.residual, error)
    error += np.count_nonzero(stated.initial) * EPSILON * size
    certificate = Certificate(error_bound=error, gap=gap, size=size)
    chain = chain_of(Deterministic(mdp, found.pairs), hints)
    duals = _WhenRead(mdp, Values(found.values))
    return optimal_solution(chain, duals.worth, duals, found.residual, certificate, method)


class _WhenRead(Duals):
    mdp: Arrays

    def __init__(self, mdp: Arrays, worth: Values) -> None:
        vars(self).update(mdp=mdp, worth=worth)

    @cached_property
    def costs(self) -> Array:
        return self.mdp.minimised

    @cached_property
    def reduced_costs(self) -> Array:
        mdp = self.mdp
        reduced = reduced_costs(mdp, self.costs, self.worth.values)
        return reduced - mdp.state_minimum(reduced)[mdp.pair_state]
