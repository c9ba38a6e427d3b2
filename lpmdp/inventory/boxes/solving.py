"""From a request to a SupplyChainSolution, in a box that the user gave or that is grown."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lpmdp.errors import Error, warn
from lpmdp.inventory.boxes.growth import grow
from lpmdp.inventory.boxes.request import Request
from lpmdp.inventory.boxes.trial import Trial
from lpmdp.inventory.dynamics import Box
from lpmdp.inventory.result import SupplyChainSolution
from lpmdp.mdp.arrays import Hints
from lpmdp.mdp.model import handle
from lpmdp.results.evaluation import parts_of
from lpmdp.results.parts import Trust
from lpmdp.results.solution import shared_fields, with_parts
from lpmdp.solving import Method, run_method

# A given box draws a warning where its error may exceed the tolerance by this factor.
LARGE_GAP = 100
# The most states spent on confirming the reorder points of a given box that is smaller.
WITNESS_STATES = 200_000


def solve_chain(
    request: Request, box: Box | None, method: Method, warm_start: bool
) -> SupplyChainSolution:
    trial = grow(request) if box is None else Trial(request, box)
    confirmed = trial.reorder_points if box is None else _confirmed_points(trial)
    solution, hints = trial.solution, Hints(trial.dynamics.sweep_order)
    if method != solution.method or not warm_start:
        started = replace(hints, start=trial.parts.stationary.policy.pairs)
        solution = run_method(trial.mdp, started, request.constraints, method, warm_start)[0]
    reported = np.flatnonzero(trial.all_points.index.isin(confirmed.index))
    floor, (lower, upper) = None, trial.bounds
    if request.is_provable and trial.lower is not None:
        floor = np.minimum(trial.lower.values, parts_of(solution).stationary.worth.values)
    solution = with_parts(solution, trust=Trust(trial.trusted, reported, floor, box is not None))
    return SupplyChainSolution(
        **shared_fields(replace(solution, mdp=handle(trial.mdp, hints))),
        chain=request.chain,
        box=trial.box,
        # Widening a bound keeps it true, and keeps rounding from putting the objective outside.
        bounds=(min(lower, solution.objective), max(upper, solution.objective)),
    )


def _confirmed_points(trial: Trial) -> pd.Series:
    """A given box's leading reorder points that are the infinite model's. Warns of the rest."""
    request, points, error = trial.request, trial.reorder_points, trial.gap
    open_x = trial.dynamics.states.x[trial.open_states()]
    first_open = open_x.min(initial=request.last_x + 1)
    if open_x.size or not np.isfinite(error):
        limit = min(request.max_states, max(WITNESS_STATES, trial.mdp.n_states))
        try:
            witness = grow(replace(request, max_states=limit))
        except Error:
            pass
        else:
            differing = points[points != witness.reorder_points.reindex(points.index)]
            first_open = min(differing.index.get_level_values("x"), default=request.last_x + 1)
            if not np.isfinite(error):
                best = witness.solution.objective
                error = abs(trial.solution.objective - best) / (abs(best) or 1.0)
    faults = []
    if not np.isfinite(error):
        faults.append("nothing is known of its error")
    elif error > LARGE_GAP * request.tolerance:
        faults.append(f"the gap to the infinite model's cost may be {error:.1e} of the objective")
    confirmed = points[points.index.get_level_values("x") < first_open]
    if len(confirmed) < len(points):
        faults.append(f"r(x) is left out from x = {first_open} on, where the edge may distort it")
    if faults:
        warn(
            f"The box x <= {trial.box.max_orders}, y <= {trial.box.max_stock} is small: "
            f"{', and '.join(faults)}. Enlarge it, or leave out max_orders and max_stock."
        )
    return confirmed
