"""The compiled solvers on whole models, judged by policy iteration in extended precision."""

import numpy as np
import pytest
from hard_chains import KINDS, exact_solve, hard_chain
from hypothesis import settings
from pytest import approx
from scipy import sparse

import lpmdp
from lpmdp.numerics import compiling

COUNT, ACTIONS = 441, 3
SEEDS = range(settings().max_examples // 60)
CRITERIA = {
    "discounted": {"discount": 0.995},
    "patient": {"discount": 1 - 1e-7},
    "average": {"criterion": "average"},
    "total": {"criterion": "total"},
    "chance": {"criterion": "total", "sense": "max"},
}


@pytest.fixture(autouse=True)
def compiled_and_threaded_at_any_size(monkeypatch):
    monkeypatch.setattr(compiling, "_MANY_ENTRIES", 0)
    monkeypatch.setattr(compiling, "_ENTRIES_PER_THREAD", 2_000)


def model(kind, seed, criterion):
    """Each action has a chain of its own. Under a total, the last two states are terminal."""
    rng = np.random.default_rng(seed)
    chains = [hard_chain(kind, 2 * (seed * ACTIONS + action)) for action in range(ACTIONS)]
    moves = np.stack([each.toarray() for each in chains], axis=1)
    costs = rng.random((COUNT, ACTIONS)) * 10.0 ** rng.integers(-2, 3, (COUNT, 1))
    options = CRITERIA[criterion]
    if options.get("criterion") == "total":
        exits = (rng.random((COUNT, 1, 2)) < 0.05) * rng.random((COUNT, ACTIONS, 2)) + 1e-12
        moves[:, :, -2:] += exits
        moves /= moves.sum(2, keepdims=True)
        costs *= (rng.random(costs.shape) < 0.8) * (criterion == "total")
        options = options | {"terminal": [COUNT - 2, COUNT - 1], "terminal_costs": {COUNT - 1: 1}}
    count = COUNT - 2 * ("terminal" in options)
    pairs = np.divmod(np.arange(count * ACTIONS), ACTIONS)
    rows = sparse.csr_array(moves[:count].reshape(-1, COUNT))
    return lpmdp.MDP.from_pairs(*pairs, costs[:count].ravel(), rows, **options)


def objective_of(mdp, pairs):
    moves, costs = mdp.transitions[pairs].toarray(), mdp.costs[pairs]
    if mdp.criterion == "average":
        leak, costs = np.full(COUNT, 1e-250), 1e-250 * costs
    elif mdp.criterion == "total":
        leak = 1.0 * ~moves.any(axis=1)
    else:
        moves, leak = mdp.discount * moves, np.full(COUNT, 1 - mdp.discount)
    return exact_solve(moves, leak, costs, np.zeros(COUNT))[0]


@pytest.mark.filterwarnings("ignore:The objective is proved only")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_values_are_the_policys_and_no_neighbour_is_better(kind, seed, criterion):
    mdp = model(kind, seed, criterion)
    best, sign = lpmdp.solve(mdp, method="policy-iteration"), 1 if mdp.sense == "min" else -1
    first = ACTIONS * np.minimum(np.arange(COUNT), (mdp.n_pairs - 1) // ACTIONS + 1)
    if mdp.criterion == "total":
        first[-2:] = mdp.n_pairs - 2, mdp.n_pairs - 1
    pairs = first + np.array([action or 0 for action in best.actions], dtype=int)
    exact = objective_of(mdp, pairs)
    found = best.gain if criterion == "average" else best.values
    assert found.to_numpy() == approx(exact, rel=1e-8, abs=1e-100)
    assert abs(best.objective - exact.mean()) <= best.error_bound + 1e-15 * exact.mean()
    # The second best action, in the states where it is closest.
    losses = best.reduced_costs.to_numpy()[:-2].copy()
    losses[np.arange(COUNT - 2), (pairs - first)[:-2]] = np.inf
    closest = np.argsort(losses.min(axis=1))[:5]
    pairs[closest] = first[closest] + losses[closest].argmin(axis=1)
    assert (sign * (objective_of(mdp, pairs) - exact) >= -1e-8 * exact).all()
