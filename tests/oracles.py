"""Random models, and answers by methods that share nothing with lpmdp."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

import lpmdp

METHODS = ["pyomo", "highs", "policy-iteration", "value-iteration"]
BASELINE = {
    "arrival_rate": 0.6,
    "production_rate": 1,
    "waiting_cost": 3,
    "holding_cost": 1,
    "setup_cost": 100,
    "order_quantity": 20,
    "shipment_after": 3,
    "discount_rate": 0.01,
}
# Settles in a box of about a thousand states.
QUICK = BASELINE | {
    "setup_cost": 10,
    "order_quantity": 6,
    "shipment_after": 2,
    "discount_rate": 0.1,
}


@dataclass
class Dense:
    states: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    transitions: np.ndarray
    discount: float | None
    sense: str
    measures: dict
    initial: np.ndarray

    def mdp(self):
        criterion = (
            {"criterion": "average"} if self.discount is None else {"discount": self.discount}
        )
        return lpmdp.MDP.from_pairs(
            self.states,
            self.actions,
            self.costs,
            self.transitions,
            sense=self.sense,
            measures=self.measures,
            initial=self.initial,
            **criterion,
        )

    @property
    def sign(self):
        return 1 if self.sense == "min" else -1

    def policies(self):
        """Every deterministic policy, as a matrix of states by pairs."""
        choices = [np.flatnonzero(self.states == s) for s in range(len(self.initial))]
        for pairs in itertools.product(*choices):
            yield np.eye(len(self.states))[list(pairs)]

    def selector(self, table):
        """A table of probabilities, states by actions, as a matrix of states by pairs."""
        matrix = np.zeros((len(self.initial), len(self.states)))
        for pair, (state, action) in enumerate(zip(self.states, self.actions, strict=True)):
            matrix[state, pair] = table.loc[state, action]
        return matrix

    def visits(self, policy):
        """From each state, the occupation of each pair."""
        chain, identity = policy @ self.transitions, np.eye(len(policy))
        if self.discount is not None:
            return np.linalg.solve(identity - self.discount * chain, policy)
        limit = (identity + chain) / 2
        for _ in range(50):
            limit = limit @ limit
            limit /= limit.sum(axis=1, keepdims=True)
        return limit @ policy

    def bias(self, policy):
        limit = self.visits(policy) @ (self.states[:, None] == np.arange(len(policy)))
        costs = policy @ self.costs
        system = np.eye(len(policy)) - policy @ self.transitions + limit
        return np.linalg.solve(system, costs - limit @ costs)

    def best_by_enumeration(self):
        values = [self.sign * self.visits(policy) @ self.costs for policy in self.policies()]
        return self.sign * np.min(values, axis=0)

    def random_averages(self, rng):
        """Each measure's average under a random mixture of policies: a feasible set of bounds."""
        occupation = 0
        for weight in rng.dirichlet(np.ones(3)):
            pairs = [rng.choice(np.flatnonzero(self.states == s)) for s in range(len(self.initial))]
            occupation += weight * self.initial @ self.visits(np.eye(len(self.states))[pairs])
        return {name: self.per_step * occupation @ each for name, each in self.measures.items()}

    @property
    def per_step(self):
        return 1 if self.discount is None else 1 - self.discount

    def constrained_optimum(self, bounds):
        """The textbook LP through SciPy. `bounds` are (measure, operator, bound on its average)."""
        owner = 1.0 * (np.arange(len(self.initial))[:, None] == self.states)
        flow, right = owner - (self.discount or 0) * self.transitions.T, self.initial
        if self.discount is None:
            flow = owner - self.transitions.T
            flow, right = np.block([[flow, 0 * flow], [owner, flow]]), np.append(0 * right, right)

        def padded(vector):
            return np.pad(vector, (0, flow.shape[1] - len(vector)))

        rows, limits = [np.zeros(flow.shape[1])], [0]
        for name, operator, bound in bounds:
            for side in {"<=": [1], ">=": [-1], "==": [1, -1]}[operator]:
                rows.append(side * self.per_step * padded(self.measures[name]))
                limits.append(side * bound)
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        found = linprog(self.sign * padded(self.costs), rows, limits, flow, right, options=tight)
        return self.sign * found.fun if found.success else None


def random_model(seed, *, n_states=12, discount=0.9, n_measures=0, successors=3, whole=False):
    """Few successors make it periodic or multichain; `whole` numbers make ties."""
    rng = np.random.default_rng(seed)
    pairs = [(s, a) for s in range(n_states) for a in rng.permutation(3)[: rng.integers(1, 4)]]
    states, actions = rng.permutation(pairs).T
    transitions = np.zeros((len(pairs), n_states))
    for row in transitions:
        targets = rng.choice(n_states, rng.integers(1, min(successors, n_states) + 1), False)
        row[targets] = 1 if whole else rng.uniform(0.1, 1, len(targets))

    def amounts():
        return 1.0 * rng.integers(0, 3, len(pairs)) if whole else rng.uniform(-1, 3, len(pairs))

    return Dense(
        states,
        actions,
        amounts(),
        transitions / transitions.sum(axis=1, keepdims=True),
        discount,
        ["min", "max"][rng.integers(2)],
        {f"m{k}": amounts() for k in range(n_measures)},
        np.eye(n_states)[0] if rng.random() < 0.5 else rng.dirichlet(np.ones(n_states)),
    )


def constraint(name, operator, bound):
    measure = lpmdp.average(name)
    made = {"<=": measure.__le__, ">=": measure.__ge__, "==": measure.__eq__}[operator](bound)
    return made.named(name)


def random_chain(seed, *, extended=False):
    """A small supply chain; about a third are overloaded."""
    rng = np.random.default_rng(seed)
    extensions = {
        "transport_rate": (transport := rng.choice([None, 0.7])),
        "transport_phases": rng.integers(1, 3) if transport else 1,
        "arrival_phases": rng.integers(1, 3),
        "production_phases": rng.integers(1, 3),
        "lead_time": str(rng.choice(["demand", "independent"])),
    }
    return lpmdp.SupplyChain(
        arrival_rate=rng.uniform(0.2, 1.3),
        production_rate=1,
        waiting_cost=rng.uniform(1, 8),
        holding_cost=rng.uniform(0.2, 2),
        setup_cost=rng.uniform(0, 20),
        order_quantity=rng.integers(2, 9),
        shipment_after=rng.integers(1, 4),
        discount_rate=rng.uniform(0.08, 0.3),
        **(extensions if extended else {}),
    )
