"""Limits for mu and for a new effect, from a mixture over the unknown heterogeneity.

Each kernel writes out[:, r] = the lower limit, the upper limit, and the probability below 0.
`nodes` holds a quadrature rule's points and weights, in a multiple of eight.

The method is ours.
"""

from __future__ import annotations

import math

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.normal.wls import (
    Data,
    H,
    Row,
    U,
    V,
    W,
    X,
    likelihoods,
    load,
    residual_df,
    scratch,
    solve_at,
    solve_lanes,
)
from hetmodel.kernels.numerics.quantiles import MASS, MEAN, SCALE, prepare, quantile, tail
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.simd import (
    WIDTH,
    Lanes,
    at_least,
    at_most,
    exp,
    lane,
    largest,
    log,
    or_else,
    put,
    ramp,
    read,
    sqrt,
    summed,
    write,
)

_FURTHEST = math.asinh(30.0)


@inner
def _regression_trace(row: Row, tau2: float) -> float:
    solve_at(row, tau2, 0.0)
    s = row.s
    total = 0.0
    for i in range(row.n):
        total += s[W, i] ** 2 * (1.0 - 2.0 * s[H, i])
    for a in range(X + row.p, X + 2 * row.p):
        for b in range(X + row.p, X + 2 * row.p):
            cross = 0.0
            for i in range(row.n):
                cross += s[W, i] * s[a, i] * s[b, i]
            total += cross * cross
    return max(total, 1e-300)


@inner
def _trace_of_square(row: Row, tau2: Lanes, variance: Lanes) -> Lanes:
    """tr(P^2), given the variance of mu."""
    total = cross = before = ramp(0.0, 0.0)
    if row.p:
        for j in range(WIDTH):
            total = put(total, j, _regression_trace(row, lane(tau2, j)))
        return total
    for i in range(row.n):  # as a sum of squares, since one study may have nearly all the weight
        w = 1.0 / (row.s[V, i] + tau2)
        part = w * w * variance
        total = total + (w - part) * (w - part)
        cross = cross + part * before
        before = before + part
    return total + 2.0 * cross


@inner
def _summarise(parts: Array, count: int, df: float, goal: float, out: Array, r: int) -> None:
    """MASS holds the logs of the weights, in any unit."""
    write(parts, MASS, count, ramp(-math.inf, 0.0))
    most = -math.inf
    masses = ramp(0.0, 0.0)
    for at in range(0, count, WIDTH):
        most = max(most, largest(read(parts, MASS, at)))
    for at in range(0, count, WIDTH):
        mass = or_else(exp(read(parts, MASS, at) - most), 0.0)
        write(parts, MASS, at, mass)
        masses = masses + mass
    total = summed(masses)
    if not total > 0.0:
        return
    for at in range(0, count, WIDTH):
        write(parts, MASS, at, read(parts, MASS, at) * (1.0 / total))
    count = prepare(parts, count, 1e-14)
    out[0, r] = quantile(parts, count, df, -1.0, goal)
    out[1, r] = quantile(parts, count, df, 1.0, goal)
    if len(out) > 2:
        out[2, r] = tail(parts, count, df, -1.0, 0.0)[0]


@kernel
def calibrated_limits(
    start: int,
    stop: int,
    data: Data,
    nodes: Array,
    pivot: Array,
    new: float,
    goal: float,
    kept: Array,
    out: Array,
) -> None:
    """With known variances. `new` is 1 for a new effect and 0 for mu.

    tau2 has the restricted likelihood times its Jeffreys prior as weight or, in the replicates
    that `pivot` marks (at most two residual df), the confidence distribution that Q gives.
    If `kept` has rows, they get the log weights and the values of tau2, with 0 as the last.
    """
    count = nodes.shape[1]
    s = scratch(data)
    parts = np.empty((3, count + 1 + WIDTH))
    for r in range(start, stop):
        row = load(data, r, s)
        df = residual_df(row)
        if df < 1 or row.missing:
            continue
        fit = solve_at(row, 0.0, 0.0)
        at_zero = math.erfc(math.sqrt(0.5 * fit.rss)) if df == 1 else math.exp(-0.5 * fit.rss)
        parts[MASS, count] = math.log(at_zero) if pivot[r] else -math.inf
        parts[MEAN, count] = fit.mu
        parts[SCALE, count] = math.sqrt(fit.variance)
        offset = 1.0 / fit.weight
        centre = max((fit.rss - df) / fit.trace, 0.0)
        for _ in range(3):  # from DerSimonian-Laird towards Paule-Mandel
            fit = solve_at(row, centre, 0.0)
            centre = max(centre + fit.rss * (fit.rss / df - 1.0) / max(fit.slope, 1e-300), 0.0)
        tau2 = ramp(centre, 0.0)
        square = _trace_of_square(row, tau2, ramp(solve_at(row, centre, 0.0).variance, 0.0))
        centre += offset
        width = math.log1p(math.sqrt(2.0 / lane(square, 0)) / centre)
        first = math.asinh(math.log(offset / centre) / width)
        half = 0.5 * (_FURTHEST - first)
        for at in range(0, count, WIDTH):
            grown = exp(first + half * (read(nodes, 0, at) + 1.0))
            shrunk = 1.0 / grown
            shifted = centre * exp(at_most(0.5 * width * (grown - shrunk), 200.0))
            tau2 = at_least(shifted - offset, 0.0)
            fits = solve_lanes(row, tau2, tau2, True)
            step = read(nodes, 1, at) * half * width * 0.5 * (grown + shrunk) * shifted
            if pivot[r]:
                chi = (
                    sqrt(2.0 * math.pi * at_least(fits.rss, 1e-300)) if df == 1 else ramp(2.0, 0.0)
                )
                mass = log(step * fits.slope / chi) - 0.5 * fits.rss
            else:
                prior = log(step * sqrt(_trace_of_square(row, tau2, fits.variance)))
                mass = prior + likelihoods(row, fits, True, False)
            write(parts, MASS, at, mass)
            write(parts, MEAN, at, fits.mu)
            write(parts, SCALE, at, sqrt(new * tau2 + fits.variance))
            if len(kept):
                write(kept, 0, at, mass)
                write(kept, 1, at, tau2)
        if len(kept):
            kept[0, count] = parts[MASS, count]
            kept[1, count] = 0.0
        _summarise(parts, count + 1, math.inf, goal, out, r)


@kernel
def limits_without_variances(
    start: int,
    stop: int,
    data: Data,
    nodes: Array,
    new: float,
    goal: float,
    out: Array,
) -> None:
    """With no variance known. The nodes are shares of heterogeneity, with their prior weights."""
    s = scratch(data)
    parts = np.empty((3, nodes.shape[1] + WIDTH))
    for r in range(start, stop):
        row = load(data, r, s)
        df = residual_df(row)
        if df < 1:
            continue
        log_unit = 0.0
        for i in range(row.n):
            log_unit += math.log(s[U, i]) / row.n
        for at in range(0, nodes.shape[1], WIDTH):
            share = read(nodes, 0, at)
            fits = solve_lanes(row, share, (1.0 - share) * math.exp(-log_unit), True)
            write(parts, MASS, at, log(read(nodes, 1, at)) + likelihoods(row, fits, True, True))
            write(parts, MEAN, at, fits.mu)
            write(parts, SCALE, at, sqrt(fits.rss / df * (new * share + fits.variance)))
        _summarise(parts, nodes.shape[1], float(df), goal, out, r)


@kernel
def normal_mixture(mixtures: Array, usable: Array, goal: float, out: Array) -> None:
    """For mixtures that are made elsewhere, of shape (replicates, 3, nodes)."""
    count = mixtures.shape[2]
    parts = np.empty((3, count + WIDTH))
    for r in range(len(mixtures)):
        if usable[r]:
            for layer in range(3):
                for j in range(count):
                    parts[layer, j] = mixtures[r, layer, j]
            _summarise(parts, count, math.inf, goal, out, r)
