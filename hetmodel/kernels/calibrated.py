"""Limits for mu and for a new effect, from a mixture over the unknown heterogeneity.

Each kernel writes out[:, r] = the lower limit, the upper limit, and the probability below 0.
`nodes` holds a quadrature rule's points and weights.
"""

from __future__ import annotations

import math

import numpy as np

from hetmodel.kernels.jit import Array, inner, kernel
from hetmodel.kernels.mixture import student_cdf
from hetmodel.kernels.rows import (
    Data,
    H,
    Row,
    U,
    W,
    X,
    load,
    log_likelihood,
    residual_df,
    scratch,
    solve_at,
)

MASS, MEAN, SCALE = range(3)  # rows of a mixture's array
_FURTHEST = math.asinh(30.0)


@inner
def _trace_of_square(row: Row) -> float:
    """tr(P^2) at the weights just solved for."""
    s, total, cross = row.s, 0.0, 0.0
    if row.p:
        for i in range(row.n):
            total += s[W, i] ** 2 * (1.0 - 2.0 * s[H, i])
        for a in range(X + row.p, X + 2 * row.p):
            for b in range(X + row.p, X + 2 * row.p):
                cross = 0.0
                for i in range(row.n):
                    cross += s[W, i] * s[a, i] * s[b, i]
                total += cross * cross
        return max(total, 1e-300)
    weight = before = 0.0
    for i in range(row.n):
        weight += s[W, i]
    for i in range(row.n):  # as a sum of squares, since one study may have nearly all the weight
        part = s[W, i] ** 2 / weight
        total += (s[W, i] - part) ** 2
        cross += part * before
        before += part
    return total + 2.0 * cross


@inner
def _quantile(parts: Array, df: float, sign: float, tail: float, deviate: float) -> float:
    """The point beyond which `tail` lies, by Newton's method on the tail's log, in a bracket.

    `deviate` is that point for one standard part; `sign` is 1 for the upper tail.
    """
    low, high, x, most = math.inf, -math.inf, 0.0, 0.0
    for j in range(parts.shape[1]):
        if parts[MASS, j] > 0.0:
            own = sign * parts[MEAN, j] + deviate * parts[SCALE, j]
            low, high = min(low, own), max(high, own)
            if parts[MASS, j] > most:
                most, x = parts[MASS, j], own
    top = 1.0 / math.sqrt(2.0 * math.pi)
    if df < math.inf:
        top *= math.exp(math.lgamma(0.5 * df + 0.5) - math.lgamma(0.5 * df)) / math.sqrt(0.5 * df)
    for _ in range(200):
        beyond = density = 0.0
        for j in range(parts.shape[1]):
            if parts[MASS, j] > 0.0:
                z = (x - sign * parts[MEAN, j]) / parts[SCALE, j]
                fall = 0.5 * z * z if df == math.inf else 0.5 * (df + 1.0) * math.log1p(z * z / df)
                beyond += parts[MASS, j] * student_cdf(-z, df)
                density += parts[MASS, j] * math.exp(-fall) / parts[SCALE, j]
        low, high = (x, high) if beyond > tail else (low, x)
        gap = math.log(beyond / tail)
        new = x + gap * beyond / (top * density)
        if abs(gap) < 1e-5:  # the step's own error is about the square of that
            return sign * new
        x = new if low < new < high else 0.5 * (low + high)
    return sign * x


@inner
def _summarise(parts: Array, df: float, tail: float, deviate: float, out: Array, r: int) -> None:
    """MASS holds the logs of the weights, in any unit."""
    most, total, below = -math.inf, 0.0, 0.0
    for j in range(parts.shape[1]):
        most = max(most, parts[MASS, j])
    for j in range(parts.shape[1]):
        parts[MASS, j] = math.exp(parts[MASS, j] - most) if parts[MASS, j] > most - 32.0 else 0.0
        total += parts[MASS, j]
    if not total > 0.0:
        return
    for j in range(parts.shape[1]):
        parts[MASS, j] /= total
        if len(out) > 2:
            below += parts[MASS, j] * student_cdf(-parts[MEAN, j] / parts[SCALE, j], df)
    out[0, r] = _quantile(parts, df, -1.0, tail, deviate)
    out[1, r] = _quantile(parts, df, 1.0, tail, deviate)
    if len(out) > 2:
        out[2, r] = below


@kernel
def calibrated_limits(
    start: int,
    stop: int,
    data: Data,
    nodes: Array,
    pivot: Array,
    new: float,
    tail: float,
    deviate: float,
    out: Array,
) -> None:
    """With known variances. `new` is 1 for a new effect and 0 for mu.

    tau2 has the restricted likelihood times its Jeffreys prior as weight or, in the replicates
    that `pivot` marks (at most two residual df), the confidence distribution that Q gives.
    """
    s, parts = scratch(data), np.empty((3, nodes.shape[1] + 1))
    for r in range(start, stop):
        row = load(data, r, s)
        df = residual_df(row)
        if df < 1 or row.missing:
            continue
        fit = solve_at(row, 0.0, 0.0)
        at_zero = math.erfc(math.sqrt(0.5 * fit.rss)) if df == 1 else math.exp(-0.5 * fit.rss)
        parts[MASS, -1] = math.log(at_zero) if pivot[r] else -math.inf
        parts[MEAN, -1], parts[SCALE, -1] = fit.mu, math.sqrt(fit.variance)
        offset, centre = 1.0 / fit.weight, max((fit.rss - df) / fit.trace, 0.0)
        for _ in range(3):  # from DerSimonian-Laird towards Paule-Mandel
            fit = solve_at(row, centre, 0.0)
            centre = max(centre + fit.rss * (fit.rss / df - 1.0) / max(fit.slope, 1e-300), 0.0)
        solve_at(row, centre, 0.0)
        centre += offset
        width = math.log1p(math.sqrt(2.0 / _trace_of_square(row)) / centre)
        first = math.asinh(math.log(offset / centre) / width)
        half = 0.5 * (_FURTHEST - first)
        for j in range(nodes.shape[1]):
            grown = math.exp(first + half * (nodes[0, j] + 1.0))
            shifted = centre * math.exp(min(0.5 * width * (grown - 1.0 / grown), 200.0))
            tau2 = max(shifted - offset, 0.0)
            fit = solve_at(row, tau2, 0.0)
            step = nodes[1, j] * half * width * 0.5 * (grown + 1.0 / grown) * shifted
            if pivot[r]:
                chi = 1.0 / math.sqrt(2.0 * math.pi * max(fit.rss, 1e-300)) if df == 1 else 0.5
                parts[MASS, j] = math.log(step * fit.slope * chi) - 0.5 * fit.rss
            else:
                prior = math.log(step * math.sqrt(_trace_of_square(row)))
                parts[MASS, j] = prior + log_likelihood(row, fit, True, False)
            parts[MEAN, j], parts[SCALE, j] = fit.mu, math.sqrt(new * tau2 + fit.variance)
        _summarise(parts, math.inf, tail, deviate, out, r)


@kernel
def limits_without_variances(
    start: int,
    stop: int,
    data: Data,
    nodes: Array,
    new: float,
    tail: float,
    deviates: Array,
    out: Array,
) -> None:
    """With no variance known. The nodes are shares of heterogeneity, with their prior weights."""
    s, parts = scratch(data), np.empty((3, nodes.shape[1]))
    for r in range(start, stop):
        row = load(data, r, s)
        df = residual_df(row)
        if df < 1:
            continue
        log_unit = 0.0
        for i in range(row.n):
            log_unit += math.log(s[U, i]) / row.n
        for j in range(nodes.shape[1]):
            share = nodes[0, j]
            fit = solve_at(row, share, (1.0 - share) * math.exp(-log_unit))
            parts[MASS, j] = math.log(nodes[1, j]) + log_likelihood(row, fit, True, True)
            parts[MEAN, j] = fit.mu
            parts[SCALE, j] = math.sqrt(fit.rss / df * (new * share + fit.variance))
        _summarise(parts, float(df), tail, deviates[r], out, r)


@kernel
def normal_mixture(parts: Array, usable: Array, tail: float, deviate: float, out: Array) -> None:
    """For mixtures that are made elsewhere, of shape (replicates, 3, nodes). Overwrites them."""
    for r in range(len(parts)):
        if usable[r]:
            _summarise(parts[r], math.inf, tail, deviate, out, r)
