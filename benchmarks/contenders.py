"""Each contender loads an MDP, untimed, and returns the function that is timed.

That function returns J, or the objective where there is a constraint.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse
from workloads import pair_actions, pair_states

import lpmdp

Timed = Callable[[], np.ndarray]
SERVICE = lpmdp.average("orders") <= 1.77


def ours(mdp: lpmdp.MDP, method: str) -> Timed:
    return lambda: lpmdp.solve(mdp, method=method).values.to_numpy()


def ours_constrained(mdp: lpmdp.MDP, method: str) -> Timed:
    options = {"constraints": [SERVICE], "method": method}
    return lambda: np.array([lpmdp.solve(mdp, **options).objective])


def hand_written(mdp: lpmdp.MDP) -> Timed:
    """The supply chain's primal LP as one would write it, through Pyomo's own HiGHS interface."""
    import pyomo.environ as pyo

    p = mdp.parameters
    lam, mu, beta = p["arrival_rate"], p["production_rate"], p["discount_rate"]
    c, h, most_x, most_y = p["waiting_cost"], p["holding_cost"], p["max_orders"], p["max_stock"]

    def solve() -> np.ndarray:
        model = pyo.ConcreteModel()
        box = range(most_x + 1), range(most_y + 1)
        model.J = pyo.Var(*box, range(p["shipment_after"] + 1))

        def value(x, y, n):
            beyond = c * max(x - most_x, 0) + h * max(y - most_y, 0)
            return model.J[min(x, most_x), min(y, most_y), n] + beyond / beta

        def waiting(x, y, n):
            arrival = value(x + 1, y + p["order_quantity"] * (n == 1), max(n - 1, 0))
            production = value(x - 1, y - 1, n) if x and y else value(x, y, n)
            return (c * x + h * y + lam * arrival + mu * production) / (beta + lam + mu)

        model.wait = pyo.Constraint(model.J.index_set(), rule=lambda m, *s: m.J[s] <= waiting(*s))
        model.replenish = pyo.Constraint(
            *box,
            rule=lambda m, x, y: (
                m.J[x, y, 0] <= p["setup_cost"] + waiting(x, y, p["shipment_after"])
            ),
        )
        model.objective = pyo.Objective(expr=sum(model.J.values()), sense=pyo.maximize)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        pyo.SolverFactory("appsi_highs").solve(model)
        return np.array([variable.value for variable in model.J.values()])

    return solve


def cold_constrained(mdp: lpmdp.MDP) -> Timed:
    """The constrained occupation LP, given to HiGHS with its defaults."""
    import highspy

    owner = sparse.eye_array(mdp.n_states, format="csr")[pair_states(mdp)]
    orders = mdp.parameters["discount_rate"] * mdp.measures["orders"]
    rows = sparse.vstack([(owner - mdp.discount * mdp.transitions).T, orders[None, :]], "csr")
    lower, upper = np.append(mdp.initial, -np.inf), np.append(mdp.initial, SERVICE.bound)

    def solve() -> np.ndarray:
        highs, count = highspy.Highs(), mdp.n_pairs
        highs.silent()
        highs.addVars(count, np.zeros(count), np.full(count, np.inf))
        highs.changeColsCost(count, np.arange(count), mdp.costs)
        highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
        highs.run()
        return np.array([highs.getObjectiveValue()])

    return solve


def quantecon(mdp: lpmdp.MDP, tolerance: float, method: str, **options: int) -> Timed:
    from quantecon.markov import DiscreteDP

    chain = sparse.csr_matrix(mdp.transitions, copy=True)
    model = DiscreteDP(-mdp.costs, chain, mdp.discount, pair_states(mdp), pair_actions(mdp))
    return lambda: -model.solve(method, epsilon=2 * tolerance, max_iter=10**6, **options).v


def mdpsolver(mdp: lpmdp.MDP, tolerance: float, **options: str) -> Timed:
    from mdpsolver import model

    def nested(values: list, starts: np.ndarray) -> list:
        return [values[start:end] for start, end in pairwise(starts.tolist())]

    chain, groups = mdp.transitions, np.append(0, np.bincount(pair_states(mdp)).cumsum())
    solver = model()
    solver.mdp(
        discount=mdp.discount,
        rewards=nested((-mdp.costs).tolist(), groups),
        tranMatProbs=nested(nested(chain.data.tolist(), chain.indptr), groups),
        tranMatColumns=nested(nested(chain.indices.tolist(), chain.indptr), groups),
    )

    def solve() -> np.ndarray:
        solver.solve(tolerance=tolerance, **options)
        return -np.array(solver.getValueVector())

    return solve


def storm(mdp: lpmdp.MDP, tolerance: float) -> Timed:
    import stormpy
    from stormpy import datastructures, models

    entries, groups = mdp.transitions.tocoo(), np.append(0, np.bincount(pair_states(mdp)).cumsum())
    builder = datastructures.SparseMatrixBuilder[float](
        *entries.shape, entries.nnz, has_custom_row_grouping=True, row_groups=mdp.n_states
    )
    parts = entries.row, entries.col, entries.data, groups[:-1]
    builder.add_next_values(*(part.tolist() for part in parts))
    labels = models.StateLabeling(mdp.n_states)
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    costs = models.SparseRewardModel[float](optional_state_action_reward_vector=mdp.costs.tolist())
    model = models.SparseMdp[float](
        models.SparseModelComponents[float](builder.build(), labels, {"cost": costs})
    )
    query = stormpy.parse_property(f"Rmin=? [Cdiscount={mdp.discount!r}]")
    environment = stormpy.Environment()
    settings = environment.solver().min_max()
    settings.precision = stormpy.Rational(tolerance)
    settings.relative_termination_criterion = False
    return lambda: np.array(
        stormpy.model_checking(model, query, environment=environment).get_finite_value_vector()
    )


# Every setting of a peer that is tried, the likeliest to win first.
PEERS = [
    ("quantecon", {"method": "modified_policy_iteration"}),
    ("mdpsolver", {"algorithm": "mpi"}),
    ("storm", {}),
    ("quantecon", {"method": "modified_policy_iteration", "k": 200}),
    ("quantecon", {"method": "modified_policy_iteration", "k": 5}),
    ("quantecon", {"method": "policy_iteration"}),
    ("quantecon", {"method": "value_iteration"}),
    ("mdpsolver", {"algorithm": "mpi", "update": "gs"}),
    ("mdpsolver", {"algorithm": "pi"}),
    ("mdpsolver", {"algorithm": "vi"}),
]
