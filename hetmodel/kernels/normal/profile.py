"""The likelihood region: all variances whose log-likelihood is at least a given floor.

It extends Hardy and Thompson's (1996) interval to two variances. `normal.wls` gives the shapes of
the data.
"""

from __future__ import annotations

import math

from hetmodel.arrays import Array
from hetmodel.kernels.normal.likelihood import Line, height, peaks, sigma_bounds, tau_line
from hetmodel.kernels.normal.wls import (
    Data,
    Row,
    load,
    log_likelihood,
    log_within,
    residual_df,
    scratch,
    solve_at,
)
from hetmodel.kernels.numerics.search import minimiser, root_finder
from hetmodel.kernels.runtime.jit import inner, kernel

# What `region_slices` looks for.
TAU2, MEAN, RATIO = range(3)
_NEAR_ZERO = 1e-13  # stands in for sigma2 = 0, as a share of its upper bound


@inner
def above_floor(t: float, context: tuple[Line, float]) -> float:
    return height(context[0], t) - context[1]


crossing = root_finder(above_floor)


@inner
def _tau_limit(line: Line, floor: float, peak: float, upper: bool) -> float:
    """Where the line falls below the floor, going outward from its outermost high peak."""
    context = (line, floor)
    inside = peak
    slack = above_floor(peak, context)
    size = peak + line.pole
    while slack > 0.0:
        size *= 3.0 if upper else 1.0 / 3.0
        outside = max(size - line.pole, 0.0)
        fallen = above_floor(outside, context)
        if not fallen > 0.0:
            return crossing(inside, slack, outside, fallen, line.pole, context)
        if outside == 0.0:
            return 0.0
        inside = outside
        slack = fallen
    return inside


@inner
def _objective(angle: float, context: tuple) -> float:
    """The limit for mu, or for CV_B, that the slack at one tau2 allows; negated if an upper one."""
    line, floor, sigma2, low, high, what, upper, mean, se = context
    size = (low + line.pole) * ((high + line.pole) / (low + line.pole)) ** (math.sin(angle) ** 2)
    tau2 = max(size - line.pole, 0.0)
    fit = solve_at(line.row, tau2, sigma2)
    slack = 2.0 * (log_likelihood(line.row, fit, line.restricted, False) - floor)
    if slack < -1e-7:  # a gap between two peaks
        return math.inf
    z = math.sqrt(max(slack, 0.0))
    if what == MEAN:
        return (-fit.mu if upper else fit.mu) - z * math.sqrt(fit.variance)
    return -math.sqrt(tau2) / (mean - z * se) if upper else math.sqrt(tau2) / (mean + z * se)


_lowest = minimiser(_objective)


@kernel
def region_slices(
    start: int,
    stop: int,
    data: Data,
    restricted: bool,
    given: Array,
    sigma2: Array,
    what: int,
    upper: bool,
    out: Array,
) -> None:
    """The least or greatest tau2, mu or CV_B in the region, at each sigma2[r, j]; NaN outside it.

    given[r] holds the floor, and for CV_B also |mu| and its standard error.
    """
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        out[r] = math.nan
        if residual_df(row) < 1 or math.isnan(given[r, 0]):
            continue
        least = _NEAR_ZERO * sigma_bounds(row, restricted)[1] if row.missing else 0.0
        for j in range(sigma2.shape[1]):
            within = max(sigma2[r, j], least)
            floor = given[r, 0] - log_within(row, within)
            within = within if row.missing else 0.0
            line = tau_line(row, within, restricted)
            _, first, last = peaks(line, floor - 1e-8)
            if math.isnan(first):
                continue
            if what == TAU2:
                out[r, j] = _tau_limit(line, floor, last if upper else first, upper)
                continue
            low = _tau_limit(line, floor, first, False)
            high = _tau_limit(line, floor, last, True)
            context = (line, floor, within, low, high, what, upper, given[r, 1], given[r, 2])
            value = _lowest(0.0, 0.5 * math.pi, context)
            out[r, j] = -value if upper else value


@inner
def _sigma_slack(sigma2: float, context: tuple[Row, bool, float]) -> float:
    row, restricted, floor = context
    line = tau_line(row, sigma2, restricted)
    return height(line, peaks(line, math.inf)[0]) + log_within(row, sigma2) - floor


_sigma_crossing = root_finder(_sigma_slack)


@inner
def _sigma_limit(context: tuple, estimate: float, bound: float, factor: float) -> float:
    """The outermost crossing on one side. Past `bound` the profile only falls."""
    outside = bound
    fallen = _sigma_slack(bound, context)
    inside = outside
    slack = fallen
    if fallen > 0.0:
        if context[0].dof == 0.0 and factor < 1.0:
            return 0.0
        while fallen > 0.0:
            inside = outside
            slack = fallen
            outside *= factor
            fallen = _sigma_slack(outside, context)
    else:
        for j in range(1, 17):  # inward, so that a second peak is not passed over
            outside = inside
            fallen = slack
            inside = (math.sqrt(bound) * (1.0 - j / 16) + math.sqrt(estimate) * j / 16) ** 2
            slack = _sigma_slack(inside, context)
            if slack > 0.0:
                break
    return _sigma_crossing(inside, slack, outside, fallen, 0.0, context)


@kernel
def sigma_limits(
    start: int, stop: int, data: Data, restricted: bool, floor: Array, sigma2: Array, out: Array
) -> None:
    """out[:, r] = the least and greatest sigma2 in the region."""
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        if residual_df(row) < 1 or math.isnan(floor[r] + sigma2[r]):
            out[0, r] = out[1, r] = math.nan
            continue
        low, high = sigma_bounds(row, restricted)
        least = _NEAR_ZERO * high
        context = (row, restricted, floor[r])
        estimate = max(sigma2[r], least)
        out[0, r] = _sigma_limit(context, estimate, max(low, least), 0.8)
        out[1, r] = _sigma_limit(context, estimate, high, 1.5)
