"""Searches in one dimension.

Each is a factory that compiles the search around one function `f(x, context)`. Passing the
function as an argument instead would keep Numba from caching the kernels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hetmodel.kernels.jit import inner
from hetmodel.kernels.lanes import (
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
            earlier, last = last, abs(new - x)
            old, f_old, x, fx = x, fx, new, f(new, context)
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
        best, least = a, math.inf
        for j in range(17):
            value = f(a + j * step, context)
            if value < least:
                best, least = a + j * step, value
        left, right = max(a, best - step), min(b, best + step)
        for _ in range(24):  # the value's error is the square of the position's
            far = right if right - best > best - left else left
            x = best + 0.381966011250105 * (far - best)
            value = f(x, context)
            if value < least:
                left, right = (best, right) if x > best else (left, best)
                best, least = x, value
            else:
                left, right = (left, x) if x > best else (x, right)
        return least

    return lowest


def lanes_minimiser(f: Callable[[Lanes, Any], Lanes], blocks: int) -> Callable[[Any], float]:
    """A grid of 8 points a block, then grids five times finer around the best point so far."""

    @inner
    def lowest(context: Any) -> float:
        """The least value of f on [0, 1], to about 1e-9 of itself."""
        step, best, least = 1.0 / (WIDTH * blocks - 1), 0.0, math.inf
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
                        best, least = lane(x, j), lane(values, j)
            if turn >= blocks and not largest(values) - least > 1e-7 * abs(least):
                break
        return least

    return lowest
