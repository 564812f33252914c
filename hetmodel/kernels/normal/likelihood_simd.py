"""Eight meta-analyses at once, for known variances with no moderators and no prior.

Each lane's result is its own, whatever its neighbours hold, so that threads may split a batch
anywhere.
"""

from __future__ import annotations

import math

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.normal.likelihood import STEP, peaks, tau_line
from hetmodel.kernels.normal.wls import Data, load, residual_df, scratch
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.simd import (
    WIDTH,
    Lanes,
    at_least,
    at_most,
    column,
    exp,
    lane,
    largest,
    log1p,
    or_else,
    ramp,
    read,
    sqrt,
    where,
    write,
)

_BLOCKS = 3  # of the scan; a line that needs more is left to the general search


@kernel
def plain_means(start: int, stop: int, data: Data, tau2: Array, out: Array) -> None:
    """The common case of `wls.weighted_means`, with one tau2 a replicate."""
    effect = data[0]
    variance = data[1]
    held = np.empty((effect.shape[1], 2 * WIDTH))
    for r in range(start, stop, WIDTH):
        between = column(tau2, r, 0)
        total = moment = pairs = rss = between * 0.0  # NaN where tau2 is
        centre = between * math.nan
        for i in range(len(held)):
            y = column(effect, r, i)
            centre = or_else(centre, y)
            w = or_else(1.0 / (column(variance, r, i) + between + 0.0 * y), 0.0)
            y = or_else(y - centre, 0.0)
            pairs = pairs + w * total
            total = total + w
            moment = moment + w * y
            write(held, i, 0, y)
            write(held, i, WIDTH, w)
        share = 1.0 / total
        mu = or_else(moment * share, 0.0)
        for i in range(len(held)):
            residual = read(held, i, 0) - mu
            rss = rss + read(held, i, WIDTH) * residual * residual
        mu = moment * share + centre
        trace = 2.0 * pairs * share
        for j in range(min(WIDTH, stop - r)):
            out[0, r + j, 0] = lane(mu, j)
            out[1, r + j, 0] = lane(share, j)
            out[2, r + j, 0] = lane(rss, j)
            out[3, r + j, 0] = lane(total, j)
            out[4, r + j, 0] = lane(trace, j)


@inner
def _hold(data: Data, r: int, held: Array) -> tuple[Lanes, Lanes]:
    """Keep the centred effects and the variances. Returns `tau_line`'s pole and top."""
    centre = most = count = total = squares = ramp(0.0, 0.0)
    least = ramp(math.inf, 0.0)
    for i in range(len(held)):
        y = column(data[0], r, i)
        v = column(data[1], r, i) + 0.0 * y
        centre = where(v < least, y, centre)
        least = at_most(least, v)
        most = at_least(most, v)
        count = count + (v > 0.0)
        write(held, i, 0, y)
        write(held, i, WIDTH, or_else(v, math.inf))
    for i in range(len(held)):
        y = or_else(read(held, i, 0) - centre, 0.0)
        total = total + y
        squares = squares + y * y
        write(held, i, 0, y)
    spread = at_least(squares - total * total / count, 0.0) / (count - 1.0)
    return least, 1.001 * (0.5 * spread + sqrt(spread * (0.25 * spread + most - least))) - least


@inner
def _score(held: Array, pole: Lanes, t: Lanes, restricted: bool) -> tuple[Lanes, Lanes]:
    """Its gain and its cost, as in `likelihood`."""
    size = t + pole
    w0 = w1 = q0 = q1 = q2 = ramp(0.0, 0.0)
    for i in range(len(held)):
        w = size / (read(held, i, WIDTH) + t)
        wy = w * read(held, i, 0)
        w0 = w0 + w
        w1 = w1 + wy
        q0 = q0 + w * w
        q1 = q1 + w * wy
        q2 = q2 + wy * wy
    share = 1.0 / w0
    mu = w1 * share
    return q2 - mu * (2.0 * q1 - mu * q0), (w0 - q0 * share if restricted else w0) * size


@inner
def _only_peaks(held: Array, pole: Lanes, top: Lanes, restricted: bool) -> Lanes:
    """The maximum where the scan of `likelihood.peaks` finds one clear peak, and otherwise NaN."""
    span = log1p(at_least(top, 0.0) / pole)
    zero = ramp(0.0, 0.0)
    points = zero + WIDTH
    for block in range(1, _BLOCKS):
        points = points + WIDTH * (span > block * STEP * (WIDTH - 1))
    ratio = exp(span / (points - 1.0))
    size = pole
    doubt = span > _BLOCKS * STEP * (WIDTH - 1)
    doubt = doubt + zero
    older = zero
    old = zero + 1.0
    before = zero
    found = low = high = at_low = at_high = zero
    for j in range(int(largest(points))):
        t = size - pole
        inside = points > j
        gain, cost = _score(held, pole, t, restricted)
        now = (gain - cost) / (gain + cost)
        if j >= 2:
            bend = abs(older - 2.0 * old + now)
            nearest = at_most(abs(older), abs(old))
            near = at_most(nearest, abs(now)) < 0.5 * bend
            doubt = doubt + inside * near * (abs(now - older) < 4.0 * bend)
        peak = where(now > 0.0, 0.0, inside * (old > 0.0))
        low = where(peak, before, low)
        high = where(peak, t, high)
        at_low = where(peak, old, at_low)
        at_high = where(peak, now, at_high)
        found = found + peak
        doubt = doubt + where(inside, 1.0 - (abs(now) < 2.0), 0.0)
        older = old
        old = where(inside, now, old)
        before = t
        size = size * ratio
    doubt = doubt + (found > 1.0) + (old > 0.0)
    earlier = low
    f_earlier = 2.0 * at_low / (1.0 + at_low)
    t = high
    f = 2.0 * at_high / (1.0 + at_high)
    going = where(doubt, 0.0, high > 0.0)
    for _ in range(10):
        new = t - f * (t - earlier) / (f - f_earlier)
        size = t + pole
        close = (abs(new - t) < 1e-8 * size) * (abs(t - earlier) < 1e-4 * size)
        earlier = t
        f_earlier = f
        t = where(going, new, t)
        going = where(close, 0.0, going)
        if not largest(going) > 0.0:
            break
        gain, cost = _score(held, pole, t, restricted)
        f = 1.0 - cost / gain
    return where(doubt + going + (t < low) + (t > high), math.nan, t)


@kernel
def plain_likelihood(start: int, stop: int, data: Data, restricted: bool, tau2: Array) -> None:
    """The common case of `likelihood.maximum_likelihood`."""
    s = scratch(data)
    held = np.empty((data[0].shape[1], 2 * WIDTH))
    for r in range(start, stop, WIDTH):
        pole, top = _hold(data, r, held)
        found = _only_peaks(held, pole, top, restricted)
        for j in range(min(WIDTH, stop - r)):
            tau2[r + j] = lane(found, j)
            if math.isnan(tau2[r + j]):
                row = load(data, r + j, s)
                if residual_df(row) > 0:
                    tau2[r + j] = peaks(tau_line(row, 0.0, restricted), math.inf)[0]
