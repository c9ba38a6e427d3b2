"""The cross-check of shadow prices and their ranges, and of the bound that they prove."""

import numpy as np

from lpmdp.analysis.crosscheck.achieved import Achieved
from lpmdp.analysis.crosscheck.findings import Findings
from lpmdp.analysis.crosscheck.lagrangian import Lagrangian
from lpmdp.numerics.precision import EPSILON
from lpmdp.support.checks import Array

# Each end of a range takes a solve, so they are found only up to this many pairs times rows.
_RANGE_WORK = 100_000
# Reduced costs below these shares of their terms are surely ties, and perhaps ties.
_SURELY_TIED, _PERHAPS_TIED = 1e-13, 1e-7


def check_prices(lagrangian: Lagrangian, findings: Findings, achieved: Achieved) -> None:
    claims = lagrangian.claims
    bounds, values, prices = map(claims.column, ("bound", "value", "shadow_price"))
    row_sizes = achieved.row_sizes(claims, findings)
    size = claims.process.initial @ lagrangian.sizes + np.abs(prices) @ row_sizes
    is_free = np.abs(prices) * row_sizes <= findings.tolerance * size
    # Rows on J belong to a program of the opposite sense, and charge nothing to the pairs.
    if claims.constraints or not np.array_equal(lagrangian.costs, claims.sign * claims.costs):
        sides = np.array([{"<=": -1, ">=": 1}.get(row.operator, 0) for row in claims.rows])
        has_sign = is_free | (sides * claims.sign * prices >= 0)
        findings.require(has_sign, "the shadow price has the wrong sign", claims.row)
    unused = np.where(prices == 0, 0, np.abs(prices * (bounds - values)))
    findings.require(unused <= findings.tolerance * size, "a slack row has a price", claims.row)
    if claims.objective_costs is not None and claims.row_matrix is not None:
        _check_duality(lagrangian, findings, size + abs(claims.beyond_objective))
    _check_ranges(lagrangian, findings, achieved, is_free)


def _check_duality(lagrangian: Lagrangian, findings: Findings, size: float) -> None:
    claims, optimum = lagrangian.claims, lagrangian.optimum
    bounds, prices = claims.column("bound"), claims.column("shadow_price")
    charged = prices @ np.where(prices == 0, 0, bounds - claims.beyond_rows)
    dual = claims.sign * claims.process.initial @ optimum.objective + charged
    dual += claims.beyond_objective
    objective = claims.solution.objective
    findings.compare("by duality, the objective", objective, dual, size)
    # No policy beats the dual bound, and without rows value iteration's attains it.
    excess = claims.sign * (objective - dual)
    proved = -excess if claims.rows else abs(excess)
    doubt = optimum.error_bound + 16 * EPSILON * claims.process.steps * size
    findings.require(
        not proved > claims.solution.error_bound + doubt,
        f"the objective is off by {proved:.3g}, more than its error bound",
    )
    if claims.beyond_objective or claims.beyond_rows.any():
        findings.unchecked.append("what constants and the edited model's own variables add")


def _check_ranges(
    lagrangian: Lagrangian, findings: Findings, achieved: Achieved, is_free: Array
) -> None:
    claims = lagrangian.claims
    bounds, low, high = map(claims.column, ("bound", "valid_from", "valid_to"))
    # NaN stands for a range that was not computed, which leaves no end but an infinite one.
    is_unknown = np.isnan(low + high) & ~np.isfinite(low) & ~np.isfinite(high)
    encloses = (low <= bounds) & (bounds <= high)
    if not claims.constraints:
        is_unknown |= np.isnan(low + high)
    encloses |= is_unknown & ~(low > bounds) & ~(bounds > high)
    findings.require(encloses, "the price's range leaves out the bound", claims.row)
    if not claims.rows:
        return
    if (
        findings.disagreements
        or not claims.constraints
        or len(claims.rows) * len(lagrangian.costs) > _RANGE_WORK
    ):
        findings.unchecked.append("the ends of the prices' ranges")
        return
    exact = [
        _check_end(lagrangian, findings, achieved, row, outwards, is_free[row])
        for row in range(len(claims.rows))
        for outwards in (-1, 1)
    ]
    if not all(exact):
        findings.unchecked.append("the ends of the prices' ranges, beyond an outer limit")


def _check_end(
    lagrangian: Lagrangian,
    findings: Findings,
    achieved: Achieved,
    index: int,
    outwards: int,
    is_free: bool,
) -> bool:
    """Whether the end could be found exactly, and not just limited.

    A price holds as far as the Lagrangian's optimal policies can move the row. Other rows can only
    stop them sooner.
    """
    claims, row = lagrangian.claims, lagrangian.claims.rows[index]
    assert claims.row_matrix is not None
    end = row.valid_to if outwards > 0 else row.valid_from
    name = f"valid_{'to' if outwards > 0 else 'from'} of {claims.row(index)}"
    if np.isnan(end):
        return False
    loosens = row.operator == ("<=" if outwards > 0 else ">=")
    if loosens and (row.shadow_price == 0 or (is_free and np.isinf(end))):
        findings.compare(name, end, outwards * np.inf, 0.0)
        return True
    amounts = claims.row_matrix[[index]].toarray().ravel()
    losses, sizes = lagrangian.losses, lagrangian.loss_sizes
    tied = (losses <= max(_PERHAPS_TIED, findings.tolerance) * sizes) | (achieved.occupation > 0)
    # A pair that keeps the gain costs nothing in the long run, if it is only passed through.
    passing = np.isfinite(losses) & claims.process.is_average
    toll = np.where(passing, 1e9 * (np.abs(amounts).max() or 1), np.inf)
    pushed = lagrangian.minimise(np.where(tied, 0, toll) - outwards * amounts)
    if pushed.is_unbounded:
        return False
    furthest = pushed.chain.occupation
    limit, size = amounts @ furthest, findings.total_size(amounts, achieved.occupation + furthest)
    if len(claims.rows) == 1 and (losses <= _SURELY_TIED * sizes)[furthest > 0].all():
        findings.compare(name, end, limit, size)
        return True
    is_within = outwards * (end - limit) <= findings.tolerance * size
    findings.require(is_within, f"{name} is {end:.12g}, but the price ends by {limit:.12g}")
    return False
