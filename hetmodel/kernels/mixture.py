"""Distribution functions and quantiles of what is computed on quadrature panels.

Three kinds of quantity cover every need. `values[0]` and `values[1]` hold, at each node:

POINT    the quantity itself, a smooth function of the variances
STUDENT  the location and scale of a t or normal distribution
RATIO    |mean| / sd and tau / sd of mu's normal distribution; the quantity is log(tau / |mu|)
"""

from __future__ import annotations

import math

import numpy as np

from hetmodel.kernels.jit import Array, inner, kernel
from hetmodel.kernels.quadrature import MASS, NODES, ORDER, WEIGHTS
from hetmodel.kernels.search import root_finder

POINT, STUDENT, RATIO = range(3)
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_CERTAIN = 7.0  # a normal deviate past which the tail is below 1e-11


@inner
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@inner
def student_cdf(t: float, df: float) -> float:
    """For whole df: Abramowitz and Stegun 26.7.3-4, and past 200 Hill's (1970) expansion."""
    if df == math.inf:
        return _normal_cdf(t)
    if df > 200.0:
        square = (df - 0.5) * math.log1p(t * t / df)
        z = math.sqrt(square) * (1.0 + (square + 3.0) / (48.0 * (df - 0.5) ** 2))
        return _normal_cdf(math.copysign(z, t))
    cos2 = df / (df + t * t)
    odd = int(df) % 2
    total, term = 0.0, 1.0
    for j in range(odd + 1, int(df), 2):
        total += term
        term *= cos2 * (j / (j + 1.0))
    tangent = t / math.sqrt(df)
    if odd:
        return 0.5 + (math.atan(tangent) + tangent * cos2 * total) / math.pi
    return 0.5 + 0.5 * tangent * math.sqrt(cos2) * total


@inner
def _polynomial(coefficients: Array, x: float) -> float:
    value = 0.0
    for j in range(ORDER - 1, -1, -1):
        value = value * x + coefficients[j]
    return value


@inner
def _steep_share(mass: Array, work: Array) -> float:
    """The integral over one panel of mass * Phi(z), where z, in work[0], changes fast.

    Marches across the panel in steps over which z moves little or Phi(z) is 0 or 1.
    """
    z, density, area = work[1], work[2], work[3]
    for j in range(ORDER):
        z[j] = density[j] = 0.0
        for i in range(ORDER):
            z[j] += _TO_POWERS[j, i] * work[0, i]
            density[j] += _TO_POWERS[j, i] * mass[i]
        area[j] = density[j] / (j + 1.0)
    total, left, step, at_left = 0.0, -1.0, 0.5, work[0, 0]
    while left < 1.0:
        right = min(left + step, 1.0)
        at_right = _polynomial(z, right)
        if min(at_left, at_right) > _CERTAIN:
            total += right * _polynomial(area, right) - left * _polynomial(area, left)
        elif max(at_left, at_right) > -_CERTAIN:
            if abs(at_right - at_left) > 4.0 and step > 1e-13:
                step *= 0.25
                continue
            half = 0.5 * (right - left)
            for j in range(ORDER):
                x = left + half * (NODES[j] + 1.0)
                share = _normal_cdf(_polynomial(z, x))
                total += half * WEIGHTS[j] * _polynomial(density, x) * share
        left, at_left, step = right, at_right, min(2.0 * step, 0.5)
    return total


@inner
def _share(mass: Array, work: Array) -> float:
    """The integral over one panel of mass * Phi(z), with z in work[0]."""
    low, high, total = math.inf, -math.inf, 0.0
    for j in range(ORDER):
        low, high = min(low, work[0, j]), max(high, work[0, j])
    if high < -_CERTAIN:
        return 0.0
    if low < _CERTAIN and high - low > 4.0:
        return _steep_share(mass, work)
    for j in range(ORDER):
        total += WEIGHTS[j] * mass[j] * (1.0 if low > _CERTAIN else _normal_cdf(work[0, j]))
    return total


@inner
def _excess(x: float, context: tuple) -> float:
    """P(quantity <= x), less the target."""
    panels, values, first, last, kind, df, work, target = context
    total = 0.0
    shrink = math.exp(min(-x, 300.0)) if kind == RATIO else 0.0
    for i in range(first, last):
        mass = panels[i, MASS]
        if kind == STUDENT:
            for j in range(ORDER):
                z = (x - values[0, i, j]) / values[1, i, j]
                total += WEIGHTS[j] * mass[j] * student_cdf(z, df)
        elif kind == POINT:
            for j in range(ORDER):
                work[0, j] = 1e11 * (x - values[0, i, j])
            total += _share(mass, work)
        else:
            for sign in (1.0, -1.0):
                for j in range(ORDER):
                    work[0, j] = sign * values[0, i, j] - shrink * values[1, i, j]
                total += _share(mass, work)
    return total - target


@inner
def _excess_past(step: float, context: tuple) -> float:
    return _excess(context[0] + step, context[1])


_offset = root_finder(_excess_past)


@inner
def _middle(context: tuple) -> tuple[float, float]:
    """A central value of the quantity, and a rough scale."""
    panels, values, first, last, kind = context[:5]
    centre = scale = 0.0
    for i in range(first, last):
        for j in range(ORDER):
            weight, a, b = WEIGHTS[j] * panels[i, MASS, j], values[0, i, j], values[-1, i, j]
            centre += weight * (math.log(b / (abs(a) + 1.0)) if kind == RATIO else a)
            scale += weight * b
    return centre, scale if kind == STUDENT else 0.4


@kernel
def mixture_distribution(
    panels: Array, offsets: Array, values: Array, kind: int, df: Array, at: Array, invert: bool
) -> Array:
    """The distribution function at each at[r, j], or with `invert` the quantile."""
    out = np.empty(at.shape)
    work = np.empty((4, ORDER))
    for r in range(len(at)):
        first, last = offsets[r], offsets[r + 1]
        centre, scale = _middle((panels, values, first, last, kind))
        for j in range(at.shape[1]):
            p = at[r, j]
            context = (panels, values, first, last, kind, df[r], work, p if invert else 0.0)
            if first == last or math.isnan(p + centre):
                out[r, j] = math.nan
            elif not invert:
                out[r, j] = (p > 0) if math.isinf(p) else min(max(_excess(p, context), 0.0), 1.0)
            elif not 0.0 < p < 1.0:
                out[r, j] = -math.inf if p <= 0.0 else math.inf
            else:
                x = centre + scale * 4.91 * (p**0.14 - (1.0 - p) ** 0.14)  # about the normal's
                excess = _excess(x, context)
                step, out[r, j] = math.copysign(0.3 * scale, -excess), -excess * math.inf
                for _ in range(80):
                    beyond = _excess(x + step, context)
                    if beyond * excess <= 0.0:
                        # Solve relative to x: the tolerance must follow the scale, not the origin.
                        out[r, j] = x + _offset(0.0, excess, step, beyond, scale, (x, context))
                        break
                    x, excess, step = x + step, beyond, 2.5 * step
    return out
