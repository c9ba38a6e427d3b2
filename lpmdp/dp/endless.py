"""From the solvers' answer, in which every policy ends, to that of the total-cost model."""

from dataclasses import replace
from functools import partial

import numpy as np

from lpmdp.dp.policy_iteration import optimize, with_ties_to_first
from lpmdp.dp.solutions import duals_of, occupation_of
from lpmdp.mdp.arrays import Hints
from lpmdp.mdp.chain import Values, chain_of
from lpmdp.mdp.model import opened
from lpmdp.mdp.outlook import Outlook
from lpmdp.mdp.policies import Deterministic, Policy, Randomized
from lpmdp.results.evaluation import parts_of
from lpmdp.results.parts import Drawn, Duals, Parts, Row, Stationary
from lpmdp.results.solution import Solution, with_parts
from lpmdp.support.checks import Array


def with_cycles_restored(solution: Solution, outlook: Outlook | None) -> Solution:
    """Staying for ever becomes real actions, and the states set aside get their values."""
    if outlook is None:
        return solution
    parts, hints = parts_of(solution), opened(solution.mdp)[1]
    duals, elsewhere = parts.duals, None
    if isinstance(duals, Duals):
        duals, elsewhere = _duals_everywhere(parts, outlook, hints)

    def played(policy: Policy, occupation: Array | None = None) -> Policy:
        policy = outlook.played(policy, occupation)
        if elsewhere is None:
            return policy
        is_unreached = outlook.aside[outlook.mdp.pair_state]
        return Randomized(policy.mdp, np.where(is_unreached, elsewhere.chances, policy.chances))

    mdp, behaviour, rows = outlook.mdp, parts.behaviour, parts.rows
    if isinstance(behaviour, Drawn):
        policies = [played(Deterministic(mdp, pairs)) for pairs in behaviour.pairs]
        visits = behaviour.weights @ np.array([occupation_of(each, hints) for each in policies])
        behaviour = Drawn(behaviour.weights, np.array([each.pairs for each in policies]), visits)
    elif isinstance(behaviour, Stationary):
        if rows or parts.edits:
            policy = played(behaviour.policy, behaviour.occupation)
            worth = chain_of(policy, hints).values(mdp.minimised).scaled(mdp.sign)
        else:
            policy = played(behaviour.policy)
            worth = Values(behaviour.worth.values + mdp.sign * outlook.infinite.limit)
        behaviour = Stationary(policy, worth, partial(occupation_of, policy, hints))
        if outlook.rows is not None:
            pushes = outlook.rows.matrix @ np.isinf(behaviour.occupation)
            rows = tuple(map(_pushed, rows, pushes))
    return with_parts(solution, behaviour=behaviour, duals=duals, rows=rows)


def _pushed(row: Row, push: float) -> Row:
    """A row that counts a cycle in which the policy stays for ever."""
    return row._replace(value=np.copysign(np.inf, push), slack=np.inf) if push else row


def _duals_everywhere(parts: Parts, outlook: Outlook, hints: Hints) -> tuple[Duals, Policy | None]:
    """With the Lagrangian's best policy, where cycles out of reach kept the solvers from it."""
    mdp, duals, costs, policy = outlook.mdp, parts.lagrangian, outlook.costs, None
    values, reduced = duals.worth.values, duals.reduced_costs
    if outlook.rows is not None:
        prices = parts.sign * np.array([row.shadow_price for row in parts.rows])
        costs = costs - prices @ outlook.rows.matrix
    charged = np.where(outlook.allowed, costs, np.inf)
    if outlook.unreached.any():
        aside, beyond = outlook.aside, ~outlook.reached[mdp.pair_state]
        outlook = replace(outlook, costs=costs, offered=outlook.allowed, unlimited=beyond)
        optimum = with_ties_to_first(optimize(mdp, outlook.solvable(costs), hints))
        found, policy = duals_of(optimum)[0], outlook.played(optimum.chain.policy)
        values = np.where(aside, found.worth.values, values)
        reduced = np.where(aside[mdp.pair_state], found.reduced_costs, reduced)
    limit = outlook.infinite.limit
    if limit.any():
        reduced = np.where((limit != 0)[mdp.pair_state], np.nan, reduced)
    return Duals(charged, Values(values + limit), reduced), policy
