"""Distribution functions and quantiles of what is computed on quadrature panels.

Three kinds of quantity cover every need. `values[0]` and `values[1]` hold, at each node:

POINT    the quantity itself, a smooth function of the variances
STUDENT  the location and scale of a t or normal distribution
RATIO    |mean| / sd and tau / sd of mu's normal distribution; the quantity is log(tau / |mu|)
"""

from __future__ import annotations

import math

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.numerics.quantiles import prepare, quantile, tail
from hetmodel.kernels.numerics.search import root_finder
from hetmodel.kernels.posterior.quadrature import MASS, NODES, ORDER, RULE, WEIGHTS
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.simd import (
    WIDTH,
    Lanes,
    largest,
    log,
    normal_cdf,
    read,
    smallest,
    summed,
    write,
)

POINT, STUDENT, RATIO = range(3)
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_CERTAIN = 7.0  # a normal deviate past which the tail is below 1e-11


@inner
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@inner
def _polynomial(x: Lanes, coefficients: Array) -> Lanes:
    """At a float, or at eight."""
    value = coefficients[ORDER - 1] * x + coefficients[ORDER - 2]
    for j in range(ORDER - 3, -1, -1):
        value = value * x + coefficients[j]
    return value


_zero = root_finder(_polynomial)


@inner
def _interpolate(mass: Array, work: Array) -> None:
    """Fill work[1:] with polynomials for work[0], for the mass, and for its integral over x."""
    for j in range(ORDER):
        z = density = 0.0
        for i in range(ORDER):
            z += _TO_POWERS[j, i] * work[0, i]
            density += _TO_POWERS[j, i] * mass[i]
        work[1, j] = z
        work[2, j] = density
        work[3, j] = density / (j + 1.0)


@inner
def _area(left: float, right: float, work: Array) -> float:
    return right * _polynomial(right, work[3]) - left * _polynomial(left, work[3])


@inner
def _positive_share(mass: Array, work: Array) -> float:
    """The integral of the mass over the part of one panel where work[0] is not below 0."""
    _interpolate(mass, work)
    total = 0.0
    left = -1.0
    for j in range(1, ORDER):
        before = work[0, j - 1]
        now = work[0, j]
        if (before < 0.0) != (now < 0.0):
            cross = _zero(NODES[j - 1], before, NODES[j], now, 1.0, work[1])
            total = total + (_area(left, cross, work) if now < 0.0 else 0.0)
            left = cross
    return total if work[0, -1] < 0.0 else total + _area(left, 1.0, work)


@inner
def _steep_share(mass: Array, work: Array) -> float:
    """The integral over one panel of mass * Phi(z), where z, in work[0], changes fast.

    Marches across the panel in steps over which z moves little or Phi(z) is 0 or 1.
    """
    _interpolate(mass, work)
    z = work[1]
    density = work[2]
    total = 0.0
    left = -1.0
    step = 0.5
    at_left = work[0, 0]
    while left < 1.0:
        right = min(left + step, 1.0)
        at_right = _polynomial(right, z)
        if min(at_left, at_right) > _CERTAIN:
            total += _area(left, right, work)
        elif max(at_left, at_right) > -_CERTAIN:
            if abs(at_right - at_left) > 4.0 and step > 1e-13:
                step *= 0.25
                continue
            half = 0.5 * (right - left)
            x = left + half * (read(RULE, 0, 1) + 1.0)
            inside = read(RULE, 1, 1) * _polynomial(x, density) * normal_cdf(_polynomial(x, z))
            end = WEIGHTS[0] * _polynomial(left, density) * _normal_cdf(at_left)
            total += half * (end + summed(inside))
        left = right
        at_left = at_right
        step = min(2.0 * step, 0.5)
    return total


@inner
def _share(panel: Array, first: float, others: Lanes, sharp: bool, work: Array) -> float:
    """The integral over one panel of mass * Phi(z), or if `sharp` of the mass where z >= 0."""
    low = min(first, smallest(others))
    high = max(first, largest(others))
    certain = 0.0 if sharp else _CERTAIN
    if high < -certain:
        return 0.0
    end = WEIGHTS[0] * panel[MASS, 0]
    mass = read(RULE, 1, 1) * read(panel, MASS, 1)
    if low >= certain:
        return end + summed(mass)
    if not (sharp or high - low > 4.0):
        return end * _normal_cdf(first) + summed(mass * normal_cdf(others))
    work[0, 0] = first
    write(work, 0, 1, others)
    return _positive_share(panel[MASS], work) if sharp else _steep_share(panel[MASS], work)


@inner
def _excess(x: float, context: tuple) -> float:
    """P(quantity <= x), less the target."""
    panels, values, first, last, kind, work, target = context
    a = values[0]
    b = values[-1]
    total = 0.0
    shrink = math.exp(min(-x, 300.0)) if kind == RATIO else 0.0
    for i in range(first, last):
        if kind == POINT:
            total += _share(panels[i], x - a[i, 0], x - read(a, i, 1), True, work)
        else:
            for sign in (1.0, -1.0):
                z = sign * read(a, i, 1) - shrink * read(b, i, 1)
                total += _share(panels[i], sign * a[i, 0] - shrink * b[i, 0], z, False, work)
    return total - target


@inner
def _excess_past(step: float, context: tuple) -> float:
    return _excess(context[0] + step, context[1])


_offset = root_finder(_excess_past)


@inner
def _middle(panels: Array, values: Array, first: int, last: int, kind: int) -> float:
    """A central value of the quantity, from the nodes but the first of each panel."""
    centre = weight = 0.0
    for i in range(first, last):
        mass = read(RULE, 1, 1) * read(panels[i], MASS, 1)
        value = read(values[0], i, 1)
        if kind == RATIO:
            value = log(read(values[-1], i, 1) / (abs(value) + 1.0))
        centre = centre + summed(mass * value)
        weight = weight + summed(mass)
    return centre / weight


@inner
def _invert(centre: float, p: float, context: tuple) -> float:
    x = centre + 2.0 * (p**0.14 - (1.0 - p) ** 0.14)  # as for a normal with an SD of 0.4
    excess = _excess(x, context)
    step = math.copysign(0.12, -excess)
    for _ in range(80):
        beyond = _excess(x + step, context)
        if beyond * excess <= 0.0:
            # Solve relative to x: the tolerance must not follow the origin.
            return x + _offset(0.0, excess, step, beyond, 0.4, (x, context))
        x = x + step
        excess = beyond
        step = 2.5 * step
    return -excess * math.inf


@inner
def _gather(panels: Array, values: Array, first: int, last: int, parts: Array) -> int:
    """Every node as a part of a mixture."""
    for i in range(first, last):
        at = (i - first) * ORDER
        parts[0, at] = WEIGHTS[0] * panels[i, MASS, 0]
        write(parts, 0, at + 1, read(RULE, 1, 1) * read(panels[i], MASS, 1))
        for layer in range(2):
            parts[layer + 1, at] = values[layer, i, 0]
            write(parts, layer + 1, at + 1, read(values[layer], i, 1))
    return prepare(parts, (last - first) * ORDER, 1e-16)


@kernel
def mixture_distribution(
    panels: Array, offsets: Array, values: Array, kind: int, df: Array, at: Array, invert: bool
) -> Array:
    """The distribution function at each at[r, j], or with `invert` the quantile."""
    out = np.empty(at.shape)
    work = np.empty((4, ORDER))
    most = 0
    for r in range(len(at)):
        most = max(most, offsets[r + 1] - offsets[r])
    parts = np.empty((3, most * ORDER + WIDTH))
    for r in range(len(at)):
        first = offsets[r]
        last = offsets[r + 1]
        centre = _middle(panels, values, first, last, kind)
        count = _gather(panels, values, first, last, parts) if kind == STUDENT else 0
        for j in range(at.shape[1]):
            p = at[r, j]
            context = (panels, values, first, last, kind, work, p if invert else 0.0)
            if math.isnan(p + centre):
                value = math.nan
            elif not invert and math.isinf(p):
                value = 1.0 if p > 0.0 else 0.0
            elif not invert:
                value = tail(parts, count, df[r], -1.0, -p)[0] if count else _excess(p, context)
                value = min(max(value, 0.0), 1.0)
            elif not 0.0 < p < 1.0:
                value = -math.inf if p <= 0.0 else math.inf
            elif kind == STUDENT:
                value = quantile(parts, count, df[r], 1.0 if p > 0.5 else -1.0, min(p, 1.0 - p))
            else:
                value = _invert(centre, p, context)
            out[r, j] = value
    return out
