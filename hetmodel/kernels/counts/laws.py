"""One study's log-likelihood for its log effect theta, from its counts, and its integral.

A study's counts are (a, size1, c, size2). Values on a grid of theta are kept as they are needed,
and quintic Hermite pieces join them.

The four laws are those of Stijnen, Hamza and Ozdemir (2010), and the quadrature is ours.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.runtime.jit import inlined, inner

# a given a + c is hypergeometric, or binomial by the sizes; a alone is binomial, or Poisson.
HYPERGEOMETRIC, CONDITIONAL, BINOMIAL, POISSON = range(4)
_PER_UNIT = 8.0
_HALF = 160
KNOTS = 2 * _HALF + 1
_Three = tuple[float, float, float]


class Tables(NamedTuple):
    law: int
    counts: Array  # (studies, 4), packed
    knots: Array  # (studies, KNOTS, 3): the log-likelihood and two derivatives
    stamps: Array  # (studies, KNOTS): the replicate that a knot was computed for
    stamp: int


@inner
def _log_choose(n: float, x: float) -> float:
    return math.lgamma(n + 1.0) - math.lgamma(x + 1.0) - math.lgamma(n - x + 1.0)


@inner
def _hypergeometric(a: float, n1: float, c: float, n2: float, theta: float) -> _Three:
    """The terms are summed outward from their mode, by ratios, until they vanish."""
    m = a + c
    odds = math.exp(min(max(theta, -300.0), 300.0))
    first = max(0.0, m - n2)
    last = min(n1, m)
    mode = first
    high = last
    while mode < high:
        x = float(math.floor(0.5 * (mode + high)))
        if (n1 - x) * (m - x) * odds > (x + 1.0) * (n2 - m + x + 1.0):
            mode = x + 1.0
        else:
            high = x
    rest = moment = square = own = 0.0
    x = mode
    term = 1.0
    while x < last and term > 1e-17:
        term *= (n1 - x) * (m - x) * odds / ((x + 1.0) * (n2 - m + x + 1.0))
        x += 1.0
        own = term if x == a else own
        rest = rest + term
        moment = moment + term * (x - mode)
        square = square + term * (x - mode) ** 2
    x = mode
    term = 1.0
    while x > first and term > 1e-17:
        term *= x * (n2 - m + x) / ((n1 - x + 1.0) * (m - x + 1.0) * odds)
        x -= 1.0
        own = term if x == a else own
        rest = rest + term
        moment = moment + term * (x - mode)
        square = square + term * (x - mode) ** 2
    value = (a - mode) * theta - math.log1p(rest)
    shift = moment / (1.0 + rest)
    if own > 0.0:
        value = math.log(own) - math.log1p(rest)
    elif a != mode:
        value += _log_choose(n1, a) - _log_choose(n1, mode)
        value += _log_choose(n2, c) - _log_choose(n2, m - mode)
    return value, a - mode - shift, shift * shift - square / (1.0 + rest)


@inner
def constant(law: int, counts: Array) -> float:
    """The part of a study's log-likelihood that is free of theta, and that `exact` leaves out."""
    if law in (CONDITIONAL, BINOMIAL):
        return _log_choose(counts[1] if law == BINOMIAL else counts[0] + counts[2], counts[0])
    return -math.lgamma(counts[0] + 1.0) if law == POISSON else 0.0


@inner
def exact(law: int, counts: Array, theta: float) -> _Three:
    a = counts[0]
    size = counts[1]
    if law == HYPERGEOMETRIC:
        return _hypergeometric(a, size, counts[2], counts[3], theta)
    if law == POISSON:
        log_mean = theta + math.log(size)
        mean = math.exp(min(log_mean, 300.0))
        return a * log_mean - mean, a - mean, -mean
    if law == CONDITIONAL:
        theta = theta + math.log(size / counts[3])
        size = a + counts[2]
    small = math.exp(-abs(theta))
    rare = small / (1.0 + small)
    fewer = size - a if theta > 0.0 else a
    value = -fewer * abs(theta) - size * math.log1p(small)
    slope = fewer - size * rare
    return value, -slope if theta > 0.0 else slope, -size * rare * (1.0 - rare)


@inner
def _fill(tables: Tables, i: Any, knot: Any) -> None:
    value, slope, curve = exact(tables.law, tables.counts[i], (float(knot) - _HALF) / _PER_UNIT)
    tables.stamps[i, knot] = tables.stamp
    tables.knots[i, knot, 0] = value
    tables.knots[i, knot, 1] = slope / _PER_UNIT
    tables.knots[i, knot, 2] = 0.5 * curve / _PER_UNIT**2


@inner
def _beyond(tables: Tables, i: int, theta: float) -> _Three:
    return exact(tables.law, tables.counts[i], theta)


@inlined
def _at(tables: Tables, i: Any, theta: float) -> _Three:
    position = theta * _PER_UNIT + _HALF
    if not 0.0 <= position < KNOTS - 1:
        return _beyond(tables, i, theta)
    j = np.uint64(position)
    after = np.uint64(position) + np.uint64(1)
    knots = tables.knots
    if tables.stamps[i, j] != tables.stamp:
        _fill(tables, i, j)
    if tables.stamps[i, after] != tables.stamp:
        _fill(tables, i, after)
    x = position - j
    c0 = knots[i, j, 0]
    c1 = knots[i, j, 1]
    c2 = knots[i, j, 2]
    gap = knots[i, after, 0] - c0 - c1 - c2
    tilt = knots[i, after, 1] - c1 - 2.0 * c2
    bend = knots[i, after, 2] - c2
    c3 = 10.0 * gap - 4.0 * tilt + bend
    c4 = 7.0 * tilt - 15.0 * gap - 2.0 * bend
    c5 = 6.0 * gap - 3.0 * tilt + bend
    value = c0 + x * (c1 + x * (c2 + x * (c3 + x * (c4 + x * c5))))
    slope = c1 + x * (2.0 * c2 + x * (3.0 * c3 + x * (4.0 * c4 + x * 5.0 * c5)))
    curve = 2.0 * c2 + x * (6.0 * c3 + x * (12.0 * c4 + x * 20.0 * c5))
    return value, slope * _PER_UNIT, min(curve * _PER_UNIT**2, 0.0)


@inner
def marginal(
    tables: Tables, i: int, mu: float, tau: float, guess: float
) -> tuple[float, float, float, float, float, float]:
    """The log of the integral over theta = mu + tau z, and its derivatives by mu; tau; mu, mu;
    mu, tau; and tau, tau. `guess` is a value of z near the integrand's mode.

    The trapezium rule marches out from that mode. Unlike Gauss-Hermite nodes, it follows the
    step that a study without events makes under a large tau.
    """
    study = np.uint64(i)  # so that no index is tested for a sign
    if tau == 0.0:
        value, slope, curve = _at(tables, study, mu)
        return value, slope, 0.0, curve, 0.0, curve + slope * slope
    mode = guess
    low = -math.inf
    high = math.inf
    last = math.inf
    value = slope = curve = precision = 1.0
    for _ in range(200):
        value, slope, curve = _at(tables, study, mu + tau * mode)
        precision = 1.0 - tau * tau * curve
        rise = tau * slope - mode
        if rise * rise < 0.1 * precision:
            break
        low, high = (mode, high) if rise > 0.0 else (low, mode)
        new = mode + rise / precision
        if high - low < math.inf and not (low < new < high and abs(new - mode) < 0.5 * last):
            new = 0.5 * (low + high)
        last = abs(new - mode)
        mode = new
    else:
        # No mode was found: the likelihood is far too small to matter, and the march would not end.
        return value - 0.5 * mode * mode, slope, 0.0, curve, 0.0, 0.0
    step = min(0.9 / math.sqrt(precision), 0.55 / tau)
    peak = value - 0.5 * mode * mode
    # Scores from the likelihood cancel badly where it is sharp, and those from z where it is flat.
    by_z = precision > 1.3 or tau > 1.0
    inverse = 1.0 / tau
    total = ea = eb = eaa = eab = ebb = 0.0
    for side in (1.0, -1.0):
        z = mode if side > 0.0 else mode - step
        while True:
            value, slope, curve = _at(tables, study, mu + tau * z)
            height = value - 0.5 * z * z - peak
            if not height > -17.0:
                break
            w = math.exp(height)
            if by_z:
                a = z - mode
                b = z * z - mode * mode
                aa = a * a
                ab = a * b
                bb = b * b
            else:
                a = slope
                b = z * slope
                aa = curve + slope * slope
                ab = z * aa
                bb = z * z * aa
            total = total + w
            ea = ea + w * a
            eb = eb + w * b
            eaa = eaa + w * aa
            eab = eab + w * ab
            ebb = ebb + w * bb
            z += side * step
    value = peak + math.log(total * step / math.sqrt(2.0 * math.pi))
    share = 1.0 / total
    ea = ea * share
    eb = eb * share
    eaa = eaa * share - ea * ea
    eab = eab * share - ea * eb
    ebb = ebb * share - eb * eb
    if not by_z:
        return value, ea, eb, min(eaa, 0.0), eab, ebb
    ez = ea + mode
    square = eb + mode * mode
    scale = inverse * inverse
    second = (
        min(eaa - 1.0, 0.0) * scale,
        (eab - 2.0 * ez) * scale,
        (ebb + 1.0 - 3.0 * square) * scale,
    )
    return value, ez * inverse, (square - 1.0) * inverse, second[0], second[1], second[2]
