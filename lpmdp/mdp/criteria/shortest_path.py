"""The least expected total over the policies that end (Bertsekas and Tsitsiklis, 1991).

The graph first gives the states whose value is the best or the worst that an ending can pay, such
as a chance of 1 or 0. Each cycle that costs nothing becomes one state (de Alfaro, 1997). Policy
iteration solves what is left: from a policy that ends, a strict improvement ends too.

Every state must be able to end. A cycle of negative cost is never closed, and leaves its mark in
the reduced costs.
"""

import numpy as np

from lpmdp.mdp.arrays import Arrays, Hints
from lpmdp.mdp.chain import NOISE, Optimum, chain_of, improvements
from lpmdp.mdp.criteria.discounted import improved
from lpmdp.mdp.graph import (
    end_components,
    heading_for,
    leading_to,
    merged,
    states_of,
    surely_reaching,
)
from lpmdp.mdp.policies import Deterministic
from lpmdp.numerics.compiling import arrays_of, read_only, unsigned, worth_compiling
from lpmdp.numerics.graph import recurrent_classes
from lpmdp.support.checks import Array
from lpmdp.support.interrupts import interrupts_held

# A long path takes a plain iteration for each step, which soon repays the compiler.
_PLAIN_ITERATIONS = 40
_SWEEPS = 50


def shortest_path(mdp: Arrays, costs: Array, start: Array | None) -> tuple[Array, Array]:
    """An optimal pair for each state, and the values."""
    allowed = np.isfinite(costs)
    pairs, values = _known(mdp, costs, allowed)
    is_open = pairs < 0
    if not is_open.any():
        return pairs, values
    allowed &= is_open[mdp.pair_state]
    component, free = end_components(mdp, allowed & (costs == 0))
    is_alone = is_open & (component < 0)
    node = np.where(is_alone, component.max() + np.cumsum(is_alone), component)
    kept = np.flatnonzero(allowed & ~free)
    kept = kept[np.argsort(node[mdp.pair_state[kept]], kind="stable")]
    rest = merged(mdp, node, kept, (costs + mdp.transitions @ values)[kept], mdp.criterion)

    first = heading_for(rest, np.ones(rest.n_pairs, dtype=bool), rest.leak > 0)
    if start is not None:
        given = np.flatnonzero(Deterministic(mdp, start).chances[kept])
        proposed = first.copy()
        proposed[rest.pair_state[given]] = given
        first = that_ends(rest, proposed, first)
    chosen, by_node = _iterate(rest, first)

    taken = np.zeros(mdp.n_pairs, dtype=bool)
    taken[kept[chosen]] = True
    if free.any():
        pairs[is_open] = heading_for(mdp, free, taken)[is_open]
    pairs[mdp.pair_state[taken]] = np.flatnonzero(taken)
    values[is_open] = by_node[node[is_open]]
    return pairs, values


def that_ends(mdp: Arrays, pairs: Array, safe: Array) -> Array:
    """`pairs`, but for those that close a cycle: they give way to a `safe` policy, which ends."""
    for rounds in range(mdp.n_states):
        stuck = recurrent_classes(mdp.transitions[pairs], mdp.leak[pairs]) >= 0
        if np.array_equal(pairs[stuck], safe[stuck]):
            break
        if rounds >= _PLAIN_ITERATIONS:
            stuck = leading_to(mdp, Deterministic(mdp, pairs).chances > 0, stuck)
        pairs = np.where(stuck, safe, pairs)
    return pairs


def _known(mdp: Arrays, costs: Array, allowed: Array) -> tuple[Array, Array]:
    """The pairs (-1 where not known) and values that need no arithmetic."""
    ends = allowed & (mdp.leak > 0)
    with np.errstate(over="ignore"):
        payments = np.clip(costs[ends] / mdp.leak[ends], -1e300, 1e300)
    pairs, values = np.full(mdp.n_states, -1), np.zeros(mdp.n_states)

    def settle(usable: Array, value: float) -> None:
        if usable.any():
            found = heading_for(mdp, usable, usable & ends)
            pairs[found >= 0], values[found >= 0] = found[found >= 0], value

    worst, best = payments.max(), payments.min()
    others = states_of(mdp, allowed & (costs != worst * mdp.leak))
    settle(allowed & ~leading_to(mdp, allowed, others)[mdp.pair_state], worst)
    if (costs[~ends] >= 0).all():
        settle(surely_reaching(mdp, allowed & (costs == best * mdp.leak), ends), best)
    return pairs, values


def _iterate(mdp: Arrays, pairs: Array) -> tuple[Array, Array]:
    earlier: Array | None = None
    sweeps, steps = None, improvements(mdp)
    while True:
        if (next(steps) > _PLAIN_ITERATIONS or worth_compiling(mdp.n_states)) and not sweeps:
            sweeps = _Sweeps(mdp)
        chain = chain_of(Deterministic(mdp, pairs), Hints())
        current = Optimum(chain, chain.values(mdp.costs, earlier), mdp.costs)
        values = current.found.values
        # Changes among ties may go on for long, and lower no value.
        if earlier is not None and (earlier - values <= NOISE * np.abs(values)).all():
            return pairs, values
        better = that_ends(mdp, sweeps(pairs, values) if sweeps else improved(current)[0], pairs)
        if np.array_equal(better, pairs):
            return pairs, values
        pairs, earlier = better, values if earlier is None else np.minimum(earlier, values)


class _Sweeps:
    """Improvement by compiled sweeps, over the MDP's strong components in turn."""

    @interrupts_held()
    def __init__(self, mdp: Arrays) -> None:
        from lpmdp.numerics import kernels

        self.mdp, self.improve, matrix = mdp, kernels.improve_in_order, mdp.transitions
        graph = read_only(unsigned(matrix.indptr[mdp.offsets])), arrays_of(matrix)[1]
        states = np.arange(mdp.n_states, dtype=np.uint32)
        self.order = kernels.component_order(*graph, states, np.empty(0, np.uint32))

    @interrupts_held()
    def __call__(self, pairs: Array, values: Array) -> Array:
        mdp, better = self.mdp, pairs.astype(np.int64)
        model = mdp.offsets, *arrays_of(mdp.transitions), read_only(mdp.leak), mdp.costs
        self.improve(*model, *self.order, values.copy(), better, NOISE, _SWEEPS)
        return better
