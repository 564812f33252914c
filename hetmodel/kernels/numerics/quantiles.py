"""The distribution function and quantiles of a mixture of normal or t distributions.

A mixture is an array with the rows MASS, MEAN and SCALE, and room for eight more columns than it
has parts. `prepare` makes it ready for the other functions.
"""

from __future__ import annotations

import math

from hetmodel.arrays import Array
from hetmodel.kernels.runtime.jit import inner
from hetmodel.kernels.runtime.simd import (
    WIDTH,
    Lanes,
    atan,
    exp,
    log1p,
    normal_cdf,
    ramp,
    read,
    sqrt,
    summed,
    where,
    write,
)

MASS, MEAN, SCALE = range(3)


@inner
def student_cdf(t: Lanes, df: float) -> Lanes:
    """For whole df: Abramowitz and Stegun 26.7.3-4, and past 200 Hill's (1970) expansion."""
    if df > 200.0:
        square = (df - 0.5) * log1p(t * t / df)
        z = sqrt(square) * (1.0 + (square + 3.0) / (48.0 * (df - 0.5) ** 2))
        return normal_cdf(where(t < 0.0, -z, z))
    cos2 = df / (df + t * t)
    odd = int(df) % 2
    total = ramp(0.0, 0.0)
    term = ramp(1.0, 0.0)
    for j in range(odd + 1, int(df), 2):
        total = total + term
        term = term * (cos2 * (j / (j + 1.0)))
    tangent = t * (1.0 / math.sqrt(df))
    if odd:
        return 0.5 + (atan(tangent) + tangent * cos2 * total) * (1.0 / math.pi)
    return 0.5 + 0.5 * tangent * sqrt(cos2) * total


@inner
def prepare(parts: Array, count: int, least: float) -> int:
    """Drop the parts with no more mass than `least`, and invert the scales. Returns their count."""
    kept = 0
    for j in range(count):
        mass = parts[MASS, j]
        mean = parts[MEAN, j]
        scale = parts[SCALE, j]
        parts[MASS, kept] = mass
        parts[MEAN, kept] = mean
        parts[SCALE, kept] = scale
        kept += mass > least
    write(parts, MASS, kept, ramp(0.0, 0.0))
    write(parts, MEAN, kept, ramp(parts[MEAN, 0], 0.0))
    write(parts, SCALE, kept, ramp(parts[SCALE, 0], 0.0))
    for at in range(0, kept, WIDTH):
        write(parts, SCALE, at, 1.0 / read(parts, SCALE, at))
    return kept


@inner
def tail(parts: Array, count: int, df: float, sign: float, x: float) -> tuple[float, float, float]:
    """P(sign * the quantity > x); its density, less a constant factor; and how fast that falls."""
    beyond = density = fall = ramp(0.0, 0.0)
    for at in range(0, count, WIDTH):
        mass = read(parts, MASS, at)
        sharp = read(parts, SCALE, at)
        z = (sign * read(parts, MEAN, at) - x) * sharp
        if df == math.inf:
            share = normal_cdf(z)
            height = exp(-0.5 * z * z)
            turn = z
        else:
            share = student_cdf(z, df)
            height = exp(-0.5 * (df + 1.0) * log1p(z * z * (1.0 / df)))
            turn = (df + 1.0) * z / (df + z * z)
        height = mass * sharp * height
        beyond = beyond + mass * share
        density = density + height
        fall = fall - height * turn * sharp
    return summed(beyond), summed(density), summed(fall)


@inner
def quantile(parts: Array, count: int, df: float, sign: float, goal: float) -> float:
    """The point beyond which `goal` lies: above it, or with a `sign` of -1 below it.

    Halley's method on the log of the tail, kept inside the bracket that it finds on its way.
    """
    centres = sharpness = ramp(0.0, 0.0)
    for at in range(0, count, WIDTH):
        weight = read(parts, MASS, at) * read(parts, SCALE, at)
        centres = centres + weight * read(parts, MEAN, at)
        sharpness = sharpness + weight
    reach = 1.0 / summed(sharpness)
    top = 1.0 / math.sqrt(2.0 * math.pi)
    if df < math.inf:
        top *= math.exp(math.lgamma(0.5 * df + 0.5) - math.lgamma(0.5 * df)) / math.sqrt(0.5 * df)
    deviate = 5.3 * ((1.0 - goal) ** 0.14 - goal**0.14)  # a little past the normal's
    x = (sign * summed(centres) + deviate) * reach
    low = -math.inf
    high = math.inf
    last = math.inf
    for _ in range(200):
        beyond, density, fall = tail(parts, count, df, sign, x)
        if math.isnan(beyond):
            return math.nan
        low, high = (x, high) if beyond > goal else (low, x)
        gap = math.log(beyond / goal)
        hazard = top * density / beyond
        bend = 0.5 * gap * (1.0 - fall / (density * hazard))
        step = gap / hazard / (1.0 + bend if abs(bend) < 0.5 else 1.0)
        if abs(gap) < 1e-4 and abs(bend) < 1e-4:  # the step's own error is about the cube of that
            return sign * (x + step)
        if high - low == math.inf:
            reach *= 4.0
            step = step if abs(step) < reach else reach if beyond > goal else -reach
        elif not (low < x + step < high and abs(step) < last):
            step = 0.5 * (low + high) - x
        if x + step == x:
            break
        x = x + step
        last = abs(step)
    return sign * x
