"""Eight meta-analyses at once, for known variances with no moderators and no prior.

Each lane's result is its own, whatever its neighbours hold, so that threads may split a batch
anywhere.
"""

from __future__ import annotations

import math

import numpy as np

from hetmodel.kernels.jit import Array, inner, kernel
from hetmodel.kernels.lanes import (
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
from hetmodel.kernels.likelihood import STEP, peaks, tau_line
from hetmodel.kernels.rows import Data, load, residual_df, scratch

_BLOCKS = 3  # of the scan; a line that needs more is left to the general search


@kernel
def plain_means(start: int, stop: int, data: Data, tau2: Array, out: Array) -> None:
    """The common case of `rows.weighted_means`, with one tau2 a replicate."""
    effect, variance = data[0], data[1]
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
            pairs, total, moment = pairs + w * total, total + w, moment + w * y
            write(held, i, 0, y)
            write(held, i, WIDTH, w)
        share = 1.0 / total
        mu = or_else(moment * share, 0.0)
        for i in range(len(held)):
            residual = read(held, i, 0) - mu
            rss = rss + read(held, i, WIDTH) * residual * residual
        mu, trace = moment * share + centre, 2.0 * pairs * share
        for j in range(min(WIDTH, stop - r)):
            out[0, r + j, 0], out[1, r + j, 0] = lane(mu, j), lane(share, j)
            out[2, r + j, 0], out[3, r + j, 0] = lane(rss, j), lane(total, j)
            out[4, r + j, 0] = lane(trace, j)


@inner
def _hold(data: Data, r: int, held: Array) -> tuple[Lanes, Lanes]:
    """Keep the centred effects and the variances. Returns `tau_line`'s pole and top."""
    centre = most = count = total = squares = ramp(0.0, 0.0)
    least = ramp(math.inf, 0.0)
    for i in range(len(held)):
        y = column(data[0], r, i)
        v = column(data[1], r, i) + 0.0 * y
        centre, least, most = where(v < least, y, centre), at_most(least, v), at_least(most, v)
        count = count + (v > 0.0)
        write(held, i, 0, y)
        write(held, i, WIDTH, or_else(v, math.inf))
    for i in range(len(held)):
        y = or_else(read(held, i, 0) - centre, 0.0)
        total, squares = total + y, squares + y * y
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
        w0, w1, q0, q1, q2 = w0 + w, w1 + wy, q0 + w * w, q1 + w * wy, q2 + wy * wy
    share = 1.0 / w0
    mu = w1 * share
    return q2 - mu * (2.0 * q1 - mu * q0), (w0 - q0 * share if restricted else w0) * size


@inner
def _only_peaks(held: Array, pole: Lanes, top: Lanes, restricted: bool) -> Lanes:
    """The maximum where the scan of `likelihood.peaks` finds one clear peak, and otherwise NaN."""
    span, zero = log1p(at_least(top, 0.0) / pole), ramp(0.0, 0.0)
    points = zero + WIDTH
    for block in range(1, _BLOCKS):
        points = points + WIDTH * (span > block * STEP * (WIDTH - 1))
    ratio, size, doubt = exp(span / (points - 1.0)), pole, span > _BLOCKS * STEP * (WIDTH - 1)
    doubt, older, old, before = doubt + zero, zero, zero + 1.0, zero
    found = low = high = at_low = at_high = zero
    for j in range(int(largest(points))):
        t, inside = size - pole, points > j
        gain, cost = _score(held, pole, t, restricted)
        now = (gain - cost) / (gain + cost)
        if j >= 2:
            bend, nearest = abs(older - 2.0 * old + now), at_most(abs(older), abs(old))
            near = at_most(nearest, abs(now)) < 0.5 * bend
            doubt = doubt + inside * near * (abs(now - older) < 4.0 * bend)
        peak = where(now > 0.0, 0.0, inside * (old > 0.0))
        low, high = where(peak, before, low), where(peak, t, high)
        at_low, at_high = where(peak, old, at_low), where(peak, now, at_high)
        found, doubt = found + peak, doubt + where(inside, 1.0 - (abs(now) < 2.0), 0.0)
        older, old, before, size = old, where(inside, now, old), t, size * ratio
    doubt = doubt + (found > 1.0) + (old > 0.0)
    earlier, f_earlier = low, 2.0 * at_low / (1.0 + at_low)
    t, f = high, 2.0 * at_high / (1.0 + at_high)
    going = where(doubt, 0.0, high > 0.0)
    for _ in range(10):
        new, size = t - f * (t - earlier) / (f - f_earlier), t + pole
        close = (abs(new - t) < 1e-8 * size) * (abs(t - earlier) < 1e-4 * size)
        earlier, f_earlier, t = t, f, where(going, new, t)
        going = where(close, 0.0, going)
        if not largest(going) > 0.0:
            break
        gain, cost = _score(held, pole, t, restricted)
        f = 1.0 - cost / gain
    return where(doubt + going + (t < low) + (t > high), math.nan, t)


@kernel
def plain_likelihood(start: int, stop: int, data: Data, restricted: bool, tau2: Array) -> None:
    """The common case of `likelihood.maximum_likelihood`."""
    s, held = scratch(data), np.empty((data[0].shape[1], 2 * WIDTH))
    for r in range(start, stop, WIDTH):
        pole, top = _hold(data, r, held)
        found = _only_peaks(held, pole, top, restricted)
        for j in range(min(WIDTH, stop - r)):
            tau2[r + j] = lane(found, j)
            if math.isnan(tau2[r + j]):
                row = load(data, r + j, s)
                if residual_df(row) > 0:
                    tau2[r + j] = peaks(tau_line(row, 0.0, restricted), math.inf)[0]
