"""Inverting the generalised Q statistic, and the PropImp interval that is built on it.

The first is Viechtbauer's (2007) Q-profile, and the second is equation 19 of Cairns and Prendergast
(2020). `normal.wls` gives the shapes of the data.
"""

from __future__ import annotations

import math

from hetmodel.arrays import Array
from hetmodel.kernels.normal.wls import Data, Row, load, residual_df, scratch, solve_at, solve_lanes
from hetmodel.kernels.numerics.search import lanes_minimiser
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.simd import Lanes, exp, largest, ramp, sqrt, where


@inner
def _q_root(row: Row, target: float) -> float:
    """The tau2 at which Q(tau2) = target, or 0. 1/Q is concave, so Newton never overshoots."""
    tau2 = 0.0
    for _ in range(200):
        fit = solve_at(row, tau2, 0.0)
        excess = fit.rss / target - 1.0
        if not excess > 0.0:
            break
        tau2 += excess * fit.rss / fit.slope
        if excess < 1e-8:
            break
    return tau2


@kernel
def q_roots(start: int, stop: int, data: Data, targets: Array, out: Array) -> None:
    """out[j, r] = the tau2 at which Q equals targets[j, r]."""
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        for j in range(len(targets)):
            out[j, r] = _q_root(row, targets[j, r]) if residual_df(row) > 0 else math.nan


@inner
def _ratio(half: Lanes, context: tuple) -> Lanes:
    """Cairns and Prendergast's equation 19 at tan(angle / 2); negated for the upper limit."""
    row, series, side, mean, reach = context
    shrink = 1.0 / (1.0 + half * half)
    x = 2.0 * side * half * shrink
    cosine = 2.0 * shrink - 1.0
    later = latest = tau2 = ramp(0.0, 0.0)
    for j in range(len(series) - 1, 0, -1):  # Clenshaw's recurrence
        later, latest = 2.0 * x * later + (series[j] - latest), later
    inverse = exp(latest - series[0] - x * later)
    for _ in range(200):  # as in `_q_root`
        fit = solve_lanes(row, tau2, tau2, False)
        excess = fit.rss * inverse - 1.0
        tau2 = tau2 + where(excess > 0.0, excess * fit.rss / fit.slope, 0.0)
        if not largest(excess) > 1e-7:
            break
    return side * sqrt(tau2) / (mean + side * reach * cosine)


_lowest = lanes_minimiser(_ratio, 2)


@kernel
def propimp(
    start: int,
    stop: int,
    data: Data,
    series: Array,
    which: Array,
    mean: Array,
    reach: Array,
    out: Array,
) -> None:
    """out[:, r] = the limits of CV_B, given |mu| and the half-width of its interval.

    series[which[r]] is the Chebyshev series, in x, of the log chi-square quantile at Phi(z x).
    """
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        if residual_df(row) < 1 or math.isnan(reach[r]):
            out[0, r] = out[1, r] = math.nan
            continue
        for j, side in enumerate((1.0, -1.0)):
            if j == 1 and reach[r] >= mean[r]:
                out[j, r] = math.inf
            else:
                context = (row, series[which[r]], side, mean[r], reach[r])
                out[j, r] = abs(_lowest(context))
