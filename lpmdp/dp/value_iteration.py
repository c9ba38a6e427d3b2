"""Plain value iteration: the independent cross-check. It shares no code with the other solvers.

With T the Bellman operator and d = Tv - v, the optimal values obey (MacQueen, 1966)

    Tv + α/(1-α) min d  ≤  J  ≤  Tv + α/(1-α) max d,

and the optimal gain obeys min d ≤ g ≤ max d (Odoni, 1969). Iteration stops when that interval is
within the tolerance, and reports the distance to its far end as the error bound.

The bounds hold for any v. So with α above 0.9999, where a periodic or multichain model would take
millions of steps, the steps are damped, and a d that has stopped changing is summed ahead.

For the average criterion every step stays put with probability 1/4, which removes periodicity
and leaves the gain alone. Where the gain may differ by state, Odoni's interval is applied in
each end component, and the best component to settle in is bracketed from both sides.
"""

from dataclasses import dataclass

import numpy as np

from lpmdp.core import progress
from lpmdp.core.checks import Array
from lpmdp.core.errors import SolverError
from lpmdp.core.graph import end_components
from lpmdp.core.mdp import MDP

TOLERANCE = 1e-12
MAX_ITERATIONS = 1_000_000
_EPSILON = np.finfo(float).eps
_MOVE = 0.75
_PATIENT_HORIZON = 1e4


@dataclass(frozen=True)
class Iterated:
    """`objective` is J or the gain, within `error_bound`. `losses` are reduced costs by pair."""

    objective: Array
    error_bound: float
    losses: Array
    # Losses up to this cannot be told from zero.
    resolution: float
    policy: Array
    iterations: int


def iterate(
    mdp: MDP, costs: Array, tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
) -> Iterated:
    """Minimise `costs` to a relative error of `tolerance` in every state, or to rounding error."""
    minimum = _StateMinimum(mdp)
    if mdp.discount is None:
        return _average(mdp, costs, minimum, tolerance, max_iterations)
    horizon = mdp.discount / (1 - mdp.discount)
    discounted = mdp.discount * mdp.transitions
    values, bound, last = np.zeros(mdp.n_states), np.inf, np.inf
    patient, earlier = horizon > _PATIENT_HORIZON, np.zeros(mdp.n_states)
    for iteration in range(1, max_iterations + 1):
        following = minimum(costs + discounted @ values)
        update = _MOVE * following + (1 - _MOVE) * values if patient else following
        if iteration < 64 or iteration % 16 == 0:
            # Any point of the interval will do; the smallest value's has the least rounding error.
            change, smallest = following - values, np.abs(following).argmin()
            estimate = following + horizon * change[smallest]
            spread = np.abs(change - change[smallest]).max()
            rounding = 4 * _EPSILON * np.abs(following).max()
            bound = horizon * (spread + rounding) + rounding
            if spread <= rounding:
                # The bound can fall no further, but small values beside huge ones still improve.
                last = min(last, iteration + 40 * (1 + min(horizon, 25)))
            if bound <= tolerance * np.abs(estimate).min() or iteration >= last:
                ahead = costs + discounted @ following
                sizes = np.abs(costs) + discounted @ np.abs(estimate)
                ties = np.clip(1e-9 / (1 + horizon), 1e-14, 1e-11) * sizes
                return _result(mdp, minimum, estimate, bound, ahead, ties, 2 * bound, iteration)
            _report(iteration, bound)
            steady = (
                np.ptp(change - earlier) <= 32 * spread / horizon + rounding if patient else False
            )
            if steady and spread > 4 * rounding:
                update = following + horizon * change
            earlier = change
            # A constant changes no bound, and keeping the values small keeps their digits.
            update -= np.clip(0, update.min(), update.max())
        values = update
    raise _not_converged(max_iterations, bound)


def _average(
    mdp: MDP, costs: Array, minimum: "_StateMinimum", tolerance: float, max_iterations: int
) -> Iterated:
    component, inside = end_components(mdp, np.isfinite(costs))
    brackets = None
    if component.max() > 0:
        brackets = _gain_brackets(mdp, costs, minimum, component, inside, tolerance, max_iterations)
    values, bound = np.zeros(mdp.n_states), np.inf
    for iteration in range(1, max_iterations + 1):
        ahead = costs + _MOVE * (mdp.transitions @ values)
        change = minimum(ahead) - _MOVE * values
        low, high = brackets or (change.min(), change.max())
        gain = np.broadcast_to((low + high) / 2, mdp.n_states)
        bound = float(np.abs(change - gain).max())
        rounding = 8 * _EPSILON * np.abs(values).max()
        if bound <= max(
            tolerance * np.abs(gain).max(), rounding, np.max(high - low) * bool(brackets)
        ):
            # The gain's bound is proved. That of the losses is an estimate: each step so far
            # may have a like step to come.
            resolution = 4 * iteration * (bound + rounding)
            error = float(np.max(high - low)) / 2 + rounding
            if brackets:
                drift = mdp.transitions @ gain - gain[mdp._pair_state]
                ahead[drift > 4 * error + rounding] = np.inf
            if np.isfinite(minimum(ahead)).all():
                ties = 1e-11 * np.abs(gain).max() + 4 * rounding
                return _result(mdp, minimum, gain.copy(), error, ahead, ties, resolution, iteration)
        _report(iteration, bound)
        values += change
        values -= values[0]
    raise _not_converged(max_iterations, bound)


def _gain_brackets(
    mdp: MDP,
    costs: Array,
    minimum: "_StateMinimum",
    component: Array,
    inside: Array,
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, Array]:
    """Lower and upper bounds on every state's optimal gain."""
    member = component >= 0
    count = component.max() + 1
    # Each end component is one node, and so is each other state.
    node = np.where(member, component, count + np.cumsum(~member) - 1)

    def node_minimum(by_state: Array) -> Array:
        least = np.full(node.max() + 1, np.inf)
        np.minimum.at(least, node, by_state)
        return least[node]

    staying = np.where(inside, costs, np.inf)
    exits = np.where(inside | ~np.isfinite(costs), np.inf, 0.0)
    values, width = np.zeros(mdp.n_states), np.inf
    low = np.full(mdp.n_states, costs[inside].min())
    high = np.full(mdp.n_states, costs[inside].max())
    floor = 8 * _EPSILON * np.abs(costs[inside]).max()
    for _ in range(max_iterations):
        change = minimum(staying + _MOVE * (mdp.transitions @ values)) - _MOVE * values
        settle_low, settle_high = node_minimum(change), -node_minimum(-change)
        low = np.minimum(settle_low, node_minimum(minimum(exits + mdp.transitions @ low)))
        high = np.minimum(settle_high, node_minimum(minimum(exits + mdp.transitions @ high)))
        width = (high - low).max()
        if (
            width
            <= tolerance * np.abs(high).max() / 4 + floor + 8 * _EPSILON * np.abs(values).max()
        ):
            return low, high
        values[member] += change[member] - settle_low[member]
    raise _not_converged(max_iterations, width / 2)


class _StateMinimum:
    """The minimum over each state's pairs."""

    def __init__(self, mdp: MDP) -> None:
        self.first, counts = mdp._offsets[:-1], np.diff(mdp._offsets)
        # With few actions, a pass for each is several times faster than reduceat.
        self.others = None
        if counts.max() <= 4:
            owners = (np.flatnonzero(counts > rank) for rank in range(1, counts.max()))
            self.others = [(own, self.first[own] + rank) for rank, own in enumerate(owners, 1)]

    def __call__(self, by_pair: Array) -> Array:
        if self.others is None:
            return np.minimum.reduceat(by_pair, self.first)
        least = by_pair[self.first]
        for states, pairs in self.others:
            least[states] = np.minimum(least[states], by_pair[pairs])
        return least


def _result(
    mdp: MDP,
    minimum: _StateMinimum,
    objective: Array,
    bound: float,
    ahead: Array,
    ties: Array | float,
    resolution: float,
    iterations: int,
) -> Iterated:
    losses = ahead - minimum(ahead)[mdp._pair_state]
    tied = np.isfinite(losses) & (losses <= ties)
    return Iterated(
        objective, float(bound), np.where(tied, 0, losses), resolution, mdp._first(tied), iterations
    )


def _report(iteration: int, bound: float) -> None:
    if iteration % 256 == 0:
        progress.report(f"value iteration {iteration:,}, error bound {bound:.1e}")


def _not_converged(iterations: int, bound: float) -> SolverError:
    return SolverError(
        f"Value iteration did not converge in {iterations:,} steps: its error bound is still "
        f"{bound:.3g}. It is slow where the discount is near 1 or states mix slowly; "
        "the other methods are not."
    )
