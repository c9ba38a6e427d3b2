"""The cross-check of a solution's values and reduced costs against value iteration's optimum."""

import numpy as np

from lpmdp.analysis.crosscheck.achieved import Achieved
from lpmdp.analysis.crosscheck.claims import Claims
from lpmdp.analysis.crosscheck.findings import Findings
from lpmdp.dp.iterated.value_iteration import Iterated, gain_change, iterate, with_bound
from lpmdp.support.checks import Array


def charged_costs(claims: Claims, findings: Findings) -> tuple[Array, Array] | None:
    """The minimised costs with each row charged at its price, and the size of their terms."""
    claimed, prices = claims.parts.lagrangian.costs, claims.column("shadow_price")
    banned = np.isposinf(claimed) & claims.may_be_edited
    if banned.any():
        findings.unchecked.append(f"the {banned.sum():,} pairs that an edit ruled out")
    if claims.objective_costs is None or claims.row_matrix is None:
        findings.unchecked.append("the Lagrangian's costs, which are taken as reported")
        costs = np.where(banned, 0, claimed)
        terms = np.abs(costs) + np.abs(claims.costs)
    else:
        costs = claims.sign * (claims.objective_costs - prices @ claims.row_matrix)
        terms = np.abs(claims.objective_costs) + np.abs(prices) @ abs(claims.row_matrix)
        rebuilt = np.where(banned, np.inf, costs)
        findings.compare("the Lagrangian cost", claimed, rebuilt, terms, claims.pair)
    offered = claims.process.total(~banned) > 0
    if not (
        findings.require(np.isfinite(prices), "the shadow price is not finite", claims.row)
        and findings.require(terms < 1e200, "the Lagrangian cost is not finite", claims.pair)
        and findings.require(offered, "every action is ruled out", claims.state)
    ):
        return None
    return np.where(banned, np.inf, costs), terms


class Lagrangian:
    """The MDP in which each row is charged at its price, solved by value iteration.

    Attributes:
        sizes: by state, the size of the terms in J or the gain.
        losses, loss_sizes: by pair, the reduced cost under the solution's own values, and its size.
    """

    def __init__(
        self, claims: Claims, costs: Array, terms: Array, findings: Findings, max_iterations: int
    ) -> None:
        self.claims, self.costs, self.terms = claims, costs, terms
        self.max_iterations, process = max_iterations, claims.process
        self.optimum = with_bound(claims.mdp, costs, self.minimise(costs))
        self.sizes, self.value_sizes = findings.sizes(self.optimum.chain, self.optimum.worth, terms)
        self.values = claims.rate * claims.parts.lagrangian.worth.values
        if process.is_average:
            # The solution's bias may rightly be another, and far larger, than value iteration's.
            self.value_sizes += np.nan_to_num(np.abs(self.values), posinf=0)
        self.losses = costs + process.moves.change(self.values)[0]
        self.loss_sizes = terms + process.moves.around(self.value_sizes)
        if process.is_average:
            self.losses -= self.optimum.objective[process.owner] * process.times
            self.loss_sizes += self.sizes[process.owner] * process.times
        self.claimed = claims.parts.lagrangian.worth.objective

    def minimise(self, costs: Array) -> Iterated:
        return iterate(self.claims.mdp, costs, 0.0, self.max_iterations)

    def check_values(self, findings: Findings) -> bool:
        """Whether J or the gain is the optimum. Reduced costs and the bias are checked too."""
        claims, process = self.claims, self.claims.process
        name = "the Lagrangian's " + ("gain" if process.is_average else "value")
        agree = findings.compare(
            name, self.claimed, self.optimum.objective, self.sizes, claims.state
        )
        claimed = claims.rate * claims.parts.lagrangian.reduced_costs
        if process.is_average:
            # Between gains that agree within the tolerance, a move may count as a loss or not.
            surely = gain_change(process, self.optimum.objective, findings.tolerance * self.sizes)
            perhaps = np.isinf(self.optimum.losses) & np.isposinf(claimed)
            self.losses[(surely > 0) & np.isinf(self.optimum.losses) | perhaps] = np.inf
        allowed = findings.tolerance * self.loss_sizes
        solves = (process.least(self.losses + allowed) >= 0) & (
            process.least(self.losses - allowed) <= 0
        )
        if findings.require(solves, "the optimality equation fails", claims.state):
            # Reduced costs are relative to the best action, and so have its error too.
            best = np.maximum(*self.loss_sizes[[process.best(self.losses), self.optimum.policy]])
            sizes = self.loss_sizes + best[process.owner]
            findings.compare(
                "the reduced cost",
                claims.parts.lagrangian.reduced_costs,
                self.losses / claims.rate,
                sizes / claims.rate,
                claims.pair,
            )
            if process.is_average and claims.rows:
                self._check_bias_level(findings)
        largest = allowed[np.abs(self.losses) <= allowed].max(initial=0)
        residual, gap = claims.solution.bellman_residual, claims.solution.duality_gap
        findings.require(0 <= claims.rate * residual <= largest, "the Bellman residual is wrong")
        most = 2 * process.steps * largest / process.times.min()
        findings.require(0 <= gap <= most, "the duality gap is wrong")
        return agree

    def check_actions(self, findings: Findings, achieved: Achieved) -> Array:
        """By pair: whether the policy takes it though it is worse than the best, beyond a tie."""
        claims, chain = self.claims, achieved.chain
        allowed = findings.tolerance * self.loss_sizes
        allowed = allowed + allowed[self.optimum.policy][claims.process.owner]
        used = (chain.policy if chain else achieved.occupation) > 0
        worse = used & (self.optimum.losses > allowed)
        if claims.process.is_average:
            # With equally good recurrent classes, the optimality equation has many solutions.
            passes = np.abs(self.losses) <= allowed
            if claims.rows:
                # A constrained policy may take any pair that keeps the gain to reach its class.
                lost = achieved.occupation * np.abs(self.losses)
                passes |= lost <= 1e-3 * findings.tolerance * self.sizes[claims.process.owner]
            worse &= ~passes
        is_best = findings.require(~worse, "the policy is not optimal", claims.pair)
        if is_best and chain and not claims.rows:
            # Losses that pass in a single step may still add up.
            worth, optimum = self.optimum.worth, self.optimum.objective
            sizes, bias_sizes = self.sizes, self.value_sizes
            if chain is not self.optimum.chain:
                worth = chain.worth(self.costs)
                sizes, bias_sizes = findings.sizes(chain, worth, self.terms)
            size = np.maximum(self.sizes, sizes)
            findings.compare("the policy's cost", worth.objective, optimum, size, claims.state)
            if claims.process.is_average:
                findings.compare(
                    "the Lagrangian's bias",
                    claims.parts.lagrangian.worth.values,
                    worth.values / claims.rate,
                    bias_sizes / claims.rate,
                    claims.state,
                )
        return worse

    def _check_bias_level(self, findings: Findings) -> None:
        """A bias has a long-run mean of zero under some optimal policy."""
        owner, allowed = self.claims.process.owner, findings.tolerance * self.value_sizes
        tied = self.losses <= findings.tolerance * self.loss_sizes
        for side in (1, -1):
            amounts = np.where(tied, side * self.values[owner] * self.claims.process.times, np.inf)
            chain = self.optimum.chain
            if not (tied[chain.policy > 0].all() and (chain.objective(amounts) <= allowed).all()):
                is_level = self.minimise(amounts).objective <= allowed
                findings.require(is_level, "the Lagrangian's bias is shifted", self.claims.state)
