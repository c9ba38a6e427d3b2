"""The least expected total over the policies that end (Bertsekas and Tsitsiklis, 1991).

The graph first gives the states whose value is the best or the worst that an ending can pay, such
as a chance of 1 or 0. Each cycle that costs nothing becomes one state (de Alfaro, 1997). Policy
iteration solves what is left: from a policy that ends, a strict improvement ends too.

Every state must be able to end. A cycle of negative cost is never closed, and leaves its mark in
the reduced costs.
"""

import numpy as np

from lpmdp.mdp.arrays import Arrays
from lpmdp.mdp.chain import NOISE, improvements
from lpmdp.mdp.graph import (
    end_components,
    heading_for,
    heads_of,
    leading_to,
    merged,
    states_of,
    surely_reaching,
)
from lpmdp.mdp.policies import Deterministic
from lpmdp.numerics.graph import Rows
from lpmdp.numerics.linear import LinearSystem
from lpmdp.numerics.loops import totals
from lpmdp.support.checks import Array

_PATIENT_ROUNDS = 40
_SWEEPS, _USUAL_SWEEPS = 10, 5


def shortest_path(mdp: Arrays, costs: Array, start: Array | None) -> tuple[Array, Array]:
    """An optimal pair for each state, and the values."""
    allowed = np.isfinite(costs)
    if mdp.graph.components.number == mdp.n_states:
        pairs, values = mdp.first(allowed) if start is None else start, np.zeros(mdp.n_states)
        return _swept(mdp, costs, pairs, values, from_above=False), values
    pairs, values = _known(mdp, costs, allowed)
    is_open, is_whole = pairs < 0, pairs.max() < 0
    if not is_open.any():
        return pairs, values
    if not is_whole:
        allowed &= is_open[mdp.pair_state]
    component, free = end_components(mdp, allowed & (costs == 0))
    if is_whole and not free.any():
        return _iterate(mdp, costs, start)
    # The nodes keep the states' order, which often runs with the flow.
    head = heads_of(component)
    is_named = is_open & (head == np.arange(mdp.n_states))
    node = np.where(is_open, np.cumsum(is_named) - 1, -1)[head]
    kept = np.flatnonzero(allowed & ~free)
    if free.any():
        kept = kept[np.argsort(node[mdp.pair_state[kept]], kind="stable")]
    rest = merged(mdp, node, kept, (costs + mdp.transitions @ values)[kept], mdp.criterion)
    proposed = None
    if start is not None:
        given = np.flatnonzero(Deterministic(mdp, start).chances[kept])
        proposed = rest.offsets[:-1].copy()
        proposed[rest.pair_state[given]] = given
    chosen, by_node = _iterate(rest, rest.costs, proposed)

    taken = np.zeros(mdp.n_pairs, dtype=bool)
    taken[kept[chosen]] = True
    if free.any():
        pairs[is_open] = heading_for(mdp, free, taken)[is_open]
    pairs[mdp.pair_state[taken]] = np.flatnonzero(taken)
    values[is_open] = by_node[node[is_open]]
    return pairs, values


def _that_ends(mdp: Arrays, pairs: Array, safe: Array) -> Rows:
    """`pairs`, but for those that close a cycle: they give way to a `safe` policy, which ends."""
    rows = Rows(mdp.transitions, pairs)
    for rounds in range(mdp.n_states * bool(end_components(mdp)[1].any())):
        stuck = rows.recurrent_classes(mdp.leak[pairs]) >= 0
        if np.array_equal(pairs[stuck], safe[stuck]):
            break
        if rounds >= _PATIENT_ROUNDS:
            stuck = leading_to(mdp, Deterministic(mdp, pairs).chances > 0, stuck)
        pairs = np.where(stuck, safe, pairs)
        rows = Rows(mdp.transitions, pairs)
    return rows


def _known(mdp: Arrays, costs: Array, allowed: Array) -> tuple[Array, Array]:
    """The pairs (-1 where not known) and values that need no arithmetic, if a cycle has any."""
    ends = allowed & (mdp.leak > 0)
    last = np.flatnonzero(ends)
    with np.errstate(over="ignore"):
        payments = np.clip(costs[last] / mdp.leak[last], -1e300, 1e300)
    pairs, values = np.full(mdp.n_states, -1), np.zeros(mdp.n_states)
    on_cycle, is_free = mdp.graph.on_cycle, costs == 0

    def paying(value: float) -> Array:
        """The pairs that keep to this value."""
        keeps = is_free.copy()
        keeps[last] = costs[last] == value * mdp.leak[last]
        return keeps

    def settle(usable: Array, value: float) -> None:
        if (states_of(mdp, usable) & on_cycle).any():
            found = heading_for(mdp, usable, usable & ends)
            np.copyto(pairs, found, where=found >= 0)
            np.copyto(values, value, where=found >= 0)

    worst, best = payments.max(), payments.min()
    if (is_free | ends | ~allowed).all():
        others = states_of(mdp, allowed & ~paying(worst))
        settle(allowed & ~leading_to(mdp, allowed, others)[mdp.pair_state], worst)
    if ((costs >= 0) | ends).all():
        usable = paying(best)
        if (leading_to(mdp, usable, states_of(mdp, usable & ends)) & on_cycle).any():
            settle(surely_reaching(mdp, usable, ends), best)
    return pairs, values


def _iterate(mdp: Arrays, costs: Array, start: Array | None) -> tuple[Array, Array]:
    allowed, guess = np.isfinite(costs), None
    if end_components(mdp, allowed)[1].any():
        safe = heading_for(mdp, allowed, allowed & (mdp.leak > 0))
        rows = _that_ends(
            mdp, safe if start is None else np.where(allowed[start], start, safe), safe
        )
    elif start is None or not allowed[start].all():
        guess = np.zeros(mdp.n_states)
        rows = Rows(
            mdp.transitions, _swept(mdp, costs, mdp.first(allowed), guess, from_above=False)
        )
    else:
        rows = Rows(mdp.transitions, start)
    earlier: Array | None = None
    system, steps = None, improvements(mdp)
    while True:
        next(steps)
        pairs = rows.rows
        system = LinearSystem(rows, 1.0, ending=mdp.leak[pairs], earlier=system)
        values = system.solve(costs[pairs], guess)
        # Changes among ties may go on for long, and lower no value.
        if earlier is not None and (earlier - values <= NOISE * np.abs(values)).all():
            return pairs, values
        better = _swept(mdp, costs, pairs, guess := values.copy())
        if np.array_equal(better, pairs):
            return pairs, values
        rows = _that_ends(mdp, better, pairs)
        earlier = values if earlier is None else np.minimum(earlier, values)


def _swept(
    mdp: Arrays, costs: Array, pairs: Array, values: Array, *, from_above: bool = True
) -> Array:
    """A better policy, by sweeps over the MDP's components in turn. They change `values`."""
    better = pairs.astype(np.int64)
    model = mdp.offsets, *mdp.entries, mdp.leak, costs, *mdp.graph.sweep_order
    totals.improve.over(_USUAL_SWEEPS * mdp.graph.size)(
        *model, values, better, NOISE, _SWEEPS, from_above
    )
    return better
