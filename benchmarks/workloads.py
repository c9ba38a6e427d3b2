"""The MDPs that are timed."""

import numpy as np
from scipy import sparse

import lpmdp

BASELINE = lpmdp.SupplyChain(
    arrival_rate=0.6,
    production_rate=1,
    waiting_cost=3,
    holding_cost=1,
    setup_cost=100,
    order_quantity=20,
    shipment_after=3,
    discount_rate=0.01,
)


def supply_chain(orders: int, stock: int, countdown: int, discount_rate: float = 0.01) -> lpmdp.MDP:
    chain = BASELINE.replace(shipment_after=countdown, discount_rate=discount_rate)
    return chain.to_mdp(max_orders=orders, max_stock=stock)


def pair_states(mdp: lpmdp.MDP) -> np.ndarray:
    return mdp.states.get_indexer(mdp.pairs.set_index(mdp.states.names).index)


def pair_actions(mdp: lpmdp.MDP) -> np.ndarray:
    return mdp.actions.get_indexer(mdp.pairs["action"])


def bare(mdp: lpmdp.MDP, **criterion: object) -> lpmdp.MDP:
    """The same numbers, with no sweep order or smaller box; under another criterion, if given."""
    numbers = pair_states(mdp), pair_actions(mdp), mdp.costs, mdp.transitions
    return lpmdp.MDP.from_pairs(*numbers, **criterion or {"discount": mdp.discount})


def random_sparse(n_states: int, n_actions: int = 10, successors: int = 10) -> lpmdp.MDP:
    rng, n_pairs = np.random.default_rng(0), n_states * n_actions
    chances = rng.dirichlet(np.ones(successors), n_pairs).ravel()
    targets = rng.integers(0, n_states, len(chances))
    starts = successors * np.arange(n_pairs + 1)
    transitions = sparse.csr_array((chances, targets, starts), shape=(n_pairs, n_states))
    states, actions = np.divmod(np.arange(n_pairs), n_actions)
    return lpmdp.MDP.from_pairs(states, actions, rng.random(n_pairs), transitions, discount=0.99)


def tandem_queue(capacity: int) -> lpmdp.MDP:
    """Two queues in series, each with a slow server that can be sped up at a cost."""

    def events(state, action):
        yield 1.0, {"first": state.first + 1}
        if state.first:
            yield action[0], (state.first - 1, state.second + 1)
        if state.second:
            yield action[1], {"second": state.second - 1}

    return lpmdp.from_events(
        variables={"first": (0, capacity), "second": (0, capacity)},
        initial=(0, 0),
        actions=[(first, second) for first in (0.8, 1.6) for second in (0.8, 1.6)],
        events=events,
        cost=lambda state, action: state.first + 2 * state.second + 10 * sum(action),
        time="continuous",
        discount_rate=0.01,
        boundary="extrapolate",
    )


def three_queues(capacity: int) -> lpmdp.MDP:
    """In series. The first two servers can be sped up at a cost."""

    def events(s, speeds):
        yield 1.0 * (s.a < capacity), {"a": s.a + 1}
        yield speeds[0] * ((s.a > 0) & (s.b < capacity)), {"a": s.a - 1, "b": s.b + 1}
        yield speeds[1] * ((s.b > 0) & (s.c < capacity)), {"b": s.b - 1, "c": s.c + 1}
        yield 1.3 * (s.c > 0), {"c": s.c - 1}

    return lpmdp.Model(
        variables=dict.fromkeys("abc", (0, capacity)),
        initial=(0, 0, 0),
        actions=[(first, second) for first in (0.8, 1.6) for second in (0.8, 1.6)],
        events=events,
        cost=lambda s, speeds: s.a + 2 * s.b + 3 * s.c + 10 * sum(speeds),
        time="continuous",
        discount_rate=0.01,
        vectorized=True,
    ).to_mdp()


WORKLOADS = {
    "warm-up": lambda: supply_chain(65, 60, 4),
    "chain-25k": lambda: supply_chain(80, 60, 4),
    "chain-92k": lambda: supply_chain(150, 100, 5),
    "chain-92k-bare": lambda: bare(supply_chain(150, 100, 5)),
    "chain-92k-patient": lambda: supply_chain(150, 100, 5, 0.001),
    "chain-100k": lambda: supply_chain(157, 62, 9),
    "chain-250k": lambda: supply_chain(255, 192, 4),
    "chain-1m": lambda: supply_chain(499, 199, 9),
    "chain-1m-bare": lambda: bare(supply_chain(499, 199, 9)),
    "chain-1m-short": lambda: supply_chain(499, 399, 4),
    "random-100k": lambda: random_sparse(100_000),
    "tandem-100k": lambda: tandem_queue(315),
}
