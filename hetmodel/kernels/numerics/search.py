"""Searches in one dimension.

Each is a factory that compiles the search around one function `f(x, context)`. Passing the
function as an argument instead would keep Numba from caching the kernels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hetmodel.kernels.runtime.jit import inner
from hetmodel.kernels.runtime.simd import (
    WIDTH,
    Lanes,
    at_least,
    at_most,
    lane,
    largest,
    ramp,
    smallest,
    where,
)

Objective = Callable[[float, Any], float]
_GOLDEN = 0.381966011250105  # the smaller part of the golden section
_GRID = 6  # steps that are searched for dips


def root_finder(f: Objective) -> Callable[..., float]:
    """Secant steps kept inside a bracket, which bisection shrinks whenever they stall."""

    @inner
    def root(a: float, fa: float, b: float, fb: float, scale: float, context: Any) -> float:
        """The root between a and b, where f has opposite signs, to about 1e-12 (|x| + scale)."""
        if fa == 0.0 or fb == 0.0:
            return a if fa == 0.0 else b
        old, f_old, x, fx = (a, fa, b, fb) if abs(fb) < abs(fa) else (b, fb, a, fa)
        last = earlier = 2.0 * abs(b - a)
        for _ in range(400):
            size = abs(x) + scale
            new = x - fx * (x - old) / (fx - f_old)
            step = abs(new - x)
            inside = min(a, b) <= new <= max(a, b)
            # A small step proves nothing unless the slope was measured close by.
            if inside and step <= 1e-9 * size and abs(x - old) <= 1e-4 * size:
                return new
            if not inside or step > 0.5 * earlier or step == 0.0:
                new = 0.5 * (a + b)
            if abs(b - a) <= 1e-14 * size:
                return new
            earlier = last
            last = abs(new - x)
            old = x
            f_old = fx
            x = new
            fx = f(new, context)
            if fx == 0.0:
                break
            if (fx > 0.0) == (fa > 0.0):
                a = x
            else:
                b = x
        return x

    return root


def minimiser(f: Objective) -> Callable[..., float]:
    """A grid of 17 points, then golden sections around the best of them."""

    @inner
    def lowest(a: float, b: float, context: Any) -> float:
        """The least value of f on [a, b]."""
        step = (b - a) / 16.0
        best = a
        least = math.inf
        for j in range(17):
            value = f(a + j * step, context)
            if value < least:
                best = a + j * step
                least = value
        left = max(a, best - step)
        right = min(b, best + step)
        for _ in range(24):  # the value's error is the square of the position's
            far = right if right - best > best - left else left
            x = best + _GOLDEN * (far - best)
            value = f(x, context)
            if value < least:
                left, right = (best, right) if x > best else (left, best)
                best = x
                least = value
            else:
                left, right = (left, x) if x > best else (x, right)
        return least

    return lowest


def lanes_minimiser(f: Callable[[Lanes, Any], Lanes], blocks: int) -> Callable[[Any], float]:
    """A grid of 8 points a block, then grids five times finer around the best point so far."""

    @inner
    def lowest(context: Any) -> float:
        """The least value of f on [0, 1], to about 1e-9 of itself."""
        step = 1.0 / (WIDTH * blocks - 1)
        best = 0.0
        least = math.inf
        around = ramp(-4.0, 1.0)
        around = where(around < 0.0, around, around + 1.0)
        for turn in range(blocks + 10):
            if turn < blocks:
                x = ramp(turn * WIDTH * step, step)
            else:
                step *= 0.2
                x = best + step * around
            x = at_most(at_least(x, 0.0), 1.0)
            values = f(x, context)
            if smallest(values) < least:
                for j in range(WIDTH):
                    if lane(values, j) < least:
                        best = lane(x, j)
                        least = lane(values, j)
            if turn >= blocks and not largest(values) - least > 1e-7 * abs(least):
                break
        return least

    return lowest


def brent_minimiser(f: Objective) -> Callable[..., tuple[float, float]]:
    """Every dip on a grid over [0, 1] is followed by Brent's (1973) method. The ends count too."""

    @inner
    def dip(a: float, b: float, x: float, fx: float, context: Any) -> tuple[float, float]:
        w = v = x
        fw = fx
        fv = fx
        step = 0.0
        earlier = 0.0
        for _ in range(80):
            middle = 0.5 * (a + b)
            close = 2e-8 + 1e-7 * x
            if abs(x - middle) <= 2.0 * close - 0.5 * (b - a):
                break
            r = (x - w) * (fx - fv)
            q = (x - v) * (fx - fw)
            p = (x - v) * q - (x - w) * r
            q = 2.0 * (r - q)
            if abs(earlier) > close and abs(p) < abs(0.5 * q * earlier) and a < x + p / q < b:
                earlier = step
                step = p / q
                if min(x + step - a, b - x - step) < 2.0 * close:
                    step = math.copysign(close, middle - x)
            else:
                earlier = (a if x >= middle else b) - x
                step = _GOLDEN * earlier
            u = x + (step if abs(step) >= close else math.copysign(close, step))
            fu = f(u, context)
            if fu <= fx:
                a, b = (x, b) if u >= x else (a, x)
                v = w
                fv = fw
                w = x
                fw = fx
                x = u
                fx = fu
            else:
                a, b = (u, b) if u < x else (a, u)
                if fu <= fw or w == x:
                    v = w
                    fv = fw
                    w = u
                    fw = fu
                elif fu <= fv or v in (x, w):
                    v = u
                    fv = fu
        return x, fx

    @inner
    def least(context: Any) -> tuple[float, float]:
        before = math.inf
        here = f(0.0, context)
        best = 0.0
        lowest = math.inf
        for j in range(_GRID + 1):
            x = j / _GRID
            after = f((j + 1) / _GRID, context) if j < _GRID else math.inf
            if here < before and here <= after:
                value = here
                near = min(max(x, 1e-6), 1.0 - 1e-6)
                inside = here if near == x else f(near, context)
                if near == x or inside < here:
                    low = max(x - 1.0 / _GRID, 0.0)
                    high = min(x + 1.0 / _GRID, 1.0)
                    x, value = dip(low, high, near, inside, context)
                best, lowest = (x, value) if value < lowest else (best, lowest)
            before = here
            here = after
        return best, lowest

    return least
