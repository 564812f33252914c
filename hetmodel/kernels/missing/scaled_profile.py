"""The likelihood region where no variance is known.

The variances are then a common factor times a pattern that one number t sets, as in
`likelihood.scaled_line`. The factor's part in the likelihood has a closed form, which leaves a
search in t alone.

The likelihood is that of Sangnawakij et al. (2019), and this search is ours.
"""

from __future__ import annotations

import math

from hetmodel.arrays import Array
from hetmodel.kernels.normal.likelihood import Line, peaks, scaled_line
from hetmodel.kernels.normal.profile import above_floor, crossing
from hetmodel.kernels.normal.wls import Data, likelihoods, load, residual_df, scratch, solve_lanes
from hetmodel.kernels.numerics.search import lanes_minimiser
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.simd import (
    Lanes,
    at_least,
    at_most,
    exp,
    largest,
    log,
    or_else,
    ramp,
    sqrt,
    where,
)


@inner
def _edge(line: Line, floor: float, peak: float, end: float) -> float:
    """Where the line falls below the floor, between its outermost high peak and its end."""
    inside = above_floor(peak, (line, floor))
    outside = above_floor(end, (line, floor))
    if outside >= 0.0 or inside <= 0.0:
        return end if outside >= 0.0 else peak
    return crossing(peak, inside, end, outside, 1.0, (line, floor))


@inner
def _log_factor(share: Lanes, sign: float) -> Lanes:
    """The x of this sign at which x + exp(-x) - 1 = share, by Newton's method."""
    root = sqrt(2.0 * share)
    x = root + 0.5 * share if sign < 0.0 else -log(1.0 + root + share)
    for _ in range(4):
        shrunk = exp(-x)
        x = x - (x + shrunk - 1.0 - share) / (1.0 - shrunk)
    return x


@inner
def _spent(u: Lanes, context: tuple) -> Lanes:
    """sqrt(the factor) / |mu|, as the slack is shared between them; negated for an upper limit."""
    furthest, slack, m, sign, mean, se = context
    x = furthest * u * (2.0 - u)
    root = exp(-0.5 * x)
    z = sqrt(at_least(slack - m * (x + root * root - 1.0), 0.0))
    return sign / (root * at_least(mean + sign * z * se, 0.0))


@inner
def _best_spent(context: tuple) -> Lanes:
    """Each lane's least `_spent`. An upper limit can have two dips: the grid finds both."""
    first = ramp(math.nan, 0.0)
    last = ramp(0.0, 0.0)
    before = ramp(math.inf, 0.0)
    here = _spent(last, context)
    for j in range(17):
        after = _spent(ramp((j + 1) / 16.0, 0.0), context) if j < 16 else ramp(math.inf, 0.0)
        dip = where(here > after, 0.0, here < before)
        first = or_else(first, where(dip, j / 16.0, math.nan))
        last = where(dip, j / 16.0, last)
        before = here
        here = after
    least = _refined(last, context)
    return at_most(least, _refined(first, context)) if largest(last - first) > 0.0 else least


@inner
def _refined(best: Lanes, context: tuple) -> Lanes:
    """By golden sections around a point of that grid."""
    least = _spent(best, context)
    left = at_least(best - 0.0625, 0.0)
    right = at_most(best + 0.0625, 1.0)
    for _ in range(18):
        far = where(right - best > best - left, right, left)
        u = best + 0.381966011250105 * (far - best)
        value = _spent(u, context)
        best, worse = where(value < least, u, best), where(value < least, best, u)
        left = where(worse < best, worse, left)
        right = where(worse > best, worse, right)
        least = at_most(least, value)
    return least


@inner
def _limit(x: Lanes, context: tuple) -> Lanes:
    """The limit for tau2, or with an `se` for CV_B, that each t allows; negated if an upper one."""
    line, gap, floor, first, last, sign, mean, se = context
    along = x * x * (3.0 - 2.0 * x)  # slow at the region's round ends
    t = (1.0 + first) * exp(along * math.log((1.0 + last) / (1.0 + first))) - 1.0
    between = at_least(1.0 - t / line.top, 0.0)
    fit = solve_lanes(line.row, between, t / gap, line.restricted)
    m = float(residual_df(line.row) if line.restricted else line.row.n)
    slack = 2.0 * (likelihoods(line.row, fit, line.restricted, True) - floor)
    tau2 = between * fit.rss / m
    room = at_least(slack, 1e-12 * m)
    furthest = _log_factor(room / m, sign)
    if math.isnan(se):
        value = sign * tau2 * exp(furthest)
    else:
        value = sqrt(tau2) * _best_spent((furthest, room, m, sign, mean, se))
    return where(slack > -1e-7, value, math.inf)  # there may be a gap between two peaks


_lowest = lanes_minimiser(_limit, 4)


@kernel
def scaled_region(
    start: int, stop: int, data: Data, restricted: bool, given: Array, out: Array
) -> None:
    """out[r, 0] = the limits of tau2, or of CV_B where given[r] has |mu| and its standard error
    after the floor. out[r, 1] and out[r, 2] = a tau2 and a sigma2 in their least and greatest
    ratio.
    """
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        floor = given[r, 0]
        out[r] = math.nan
        if residual_df(row) < 1 or math.isnan(floor):
            continue
        line, gap = scaled_line(row, restricted)
        _, first, last = peaks(line, floor - 1e-8)
        if math.isnan(first):
            continue
        first = _edge(line, floor, min(first, line.top), 0.0)
        last = _edge(line, floor, min(last, line.top), line.top)
        for j, (sign, t) in enumerate(((1.0, last), (-1.0, first))):
            context = (line, gap, floor, first, last, sign, given[r, 1], given[r, 2])
            out[r, 0, j] = 0.0 if j == 0 and last == line.top else abs(_lowest(context))
            out[r, 1, j] = 1.0 - t / line.top
            out[r, 2, j] = t / gap
