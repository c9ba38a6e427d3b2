"""The cross-check of what a solution's policy achieves, by evaluating that policy afresh."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lpmdp.analysis.crosscheck.claims import Claims
from lpmdp.analysis.crosscheck.findings import Findings
from lpmdp.dp.iterated.chain import Chain
from lpmdp.results.parts import Drawn
from lpmdp.support.checks import Array


@dataclass(frozen=True)
class Achieved:
    """`chain` is None for a mixture. `difference` is the largest error in J or the gain."""

    chain: Chain | None
    occupation: Array
    difference: float = 0.0
    values_agree: bool = True

    def row_sizes(self, claims: Claims, findings: Findings) -> Array:
        """The size of the terms in each side row."""
        matrix = claims.row_matrix
        if matrix is None:
            # The terms are unknown, and may cancel.
            return np.abs(claims.column("value")) + 1
        occupation = self.occupation[matrix.indices]
        rows = (slice(*ends) for ends in pairwise(matrix.indptr))
        sizes = [findings.total_size(matrix.data[row], occupation[row]) for row in rows]
        return np.array(sizes) + np.abs(claims.beyond_rows)


def check_policy(claims: Claims, findings: Findings, known: Chain | None) -> Achieved | None:
    """What the policy or mixture achieves; None if it is not one. `known` only saves time."""
    if isinstance(claims.parts.behaviour, Drawn):
        achieved = _mixture(claims, findings, claims.parts.behaviour)
    else:
        achieved = _stationary(claims, findings, known)
    if achieved is None:
        findings.unchecked.append("everything that follows from the policy")
        return None
    claimed, found = claims.parts.occupation, achieved.occupation
    sizes = found + findings.finest / claims.process.times
    if findings.compare("the occupation", claimed, found, sizes, claims.pair):
        # A huge amount makes much of an error that is negligible in the occupation itself.
        for name, amounts in {"cost": claims.mdp.costs, **claims.mdp.measures}.items():
            total, size = f"the occupation's total of {name!r}", findings.total_size(amounts, found)
            findings.compare(total, amounts @ claimed, amounts @ found, size)
    if claims.objective_costs is None:
        findings.unchecked.append("the objective, as the edited model's is not recorded")
    else:
        costs, beyond = claims.objective_costs, claims.beyond_objective
        size = findings.total_size(costs, found) + abs(beyond)
        findings.compare("the objective", claims.solution.objective, costs @ found + beyond, size)
    _check_rows(claims, findings, achieved)
    return achieved


def _stationary(claims: Claims, findings: Findings, known: Chain | None) -> Achieved | None:
    process, policy = claims.process, claims.parts.stationary.policy.chances
    sums = process.total(policy)
    is_distribution = (process.least(policy) >= 0) & (np.abs(sums - 1) <= findings.tolerance)
    if not findings.require(is_distribution, "the policy is not a distribution", claims.state):
        return None
    policy = policy / sums[process.owner]
    chain = known if known and np.array_equal(known.policy, policy) else Chain(process, policy)
    worth = chain.worth(claims.costs)
    sizes, bias_sizes = findings.sizes(chain, worth, claims.costs)
    name, claimed = "the value", claims.parts.stationary.worth.values
    if process.is_average:
        size = bias_sizes / claims.rate
        findings.compare("the bias", claimed, worth.values / claims.rate, size, claims.state)
        name, claimed = "the gain", claims.parts.stationary.worth.objective
    agree = findings.compare(name, claimed, worth.objective, sizes, claims.state)
    difference = np.abs(claimed - worth.objective).max()
    return Achieved(chain, chain.occupation, difference, agree)


def _mixture(claims: Claims, findings: Findings, drawn: Drawn) -> Achieved | None:
    process, weights, policies = claims.process, drawn.weights, drawn.pairs
    is_distribution = (weights >= 0).all() and abs(weights.sum() - 1) <= findings.tolerance
    ends = np.append(process.first[1:], len(process.owner))
    belongs = ((process.first <= policies) & (policies < ends)).all(axis=0)
    if not (
        findings.require(is_distribution, "the mixture's weights are not a distribution")
        and findings.require(belongs, "the mixture takes another state's action", claims.state)
    ):
        return None
    occupations = [Chain(process, process.certain(pairs)).occupation for pairs in policies]
    return Achieved(None, weights @ np.array(occupations))


def _check_rows(claims: Claims, findings: Findings, achieved: Achieved) -> None:
    if claims.constraints:
        stated = [(each.name, each.operator, each.bound) for each in claims.constraints]
        listed = [(row.name, row.operator, row.bound) for row in claims.rows]
        findings.require(stated == listed, "the constraints are not listed as they were stated")
    bounds, values, slacks = map(claims.column, ("bound", "value", "slack"))
    sizes = achieved.row_sizes(claims, findings)
    if claims.row_matrix is None:
        findings.unchecked.append("the side rows' values, as the edited rows are not recorded")
    else:
        found = claims.row_matrix @ achieved.occupation + claims.beyond_rows
        findings.compare("the constraint's value", values, found, sizes, claims.row)
        values = found
    operators = np.array([row.operator for row in claims.rows], dtype=str)
    room = np.select(
        [operators == "<=", operators == ">=", operators == "=="],
        [bounds - values, values - bounds, -np.abs(values - bounds)],
        np.nan,
    )
    findings.require(room >= -findings.tolerance * sizes, "the policy breaks its bound", claims.row)
    sizes = sizes + np.where(np.isfinite(bounds), np.abs(bounds), 0)
    findings.compare("the slack", slacks, np.maximum(room, 0), sizes, claims.row)
