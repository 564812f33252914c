"""The three-level likelihood, in time linear in the number of effects.

The effects are sorted into clusters that `edges` bound, and each cluster is rotated so that its
sampling covariance is diag(lam). `columns[r, i]` holds the rotated ones, the design and the effect;
a `lam` that is not above 0 marks no effect. mu is the design's last coefficient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hetmodel.kernels.jit import Array, inner, kernel
from hetmodel.kernels.rows import LOG_2PI
from hetmodel.kernels.translate import borrowed

FREE, TOTAL, BETWEEN, WITHIN, BOTH = range(5)  # which variances are held
_GOLDEN, _GRID = 0.381966011250105, 6


class Problem(NamedTuple):
    columns: Array
    lam: Array
    edges: Array
    sums: Array  # by cluster: the sum of w x^2, then each column's mean
    square: Array  # within clusters; with the between part; and a last layer of results
    restricted: bool
    least: float  # a small variance, and a large one
    most: float


@inner
def _within(problem: Problem, within: float) -> None:
    """Each cluster's means, and the sums of squares about them."""
    columns, lam, sums, square = problem.columns, problem.lam, problem.sums, problem.square
    m, logs, product = columns.shape[1], 0.0, 1.0
    square[0] = 0.0
    for j in range(len(sums)):
        first, last = problem.edges[j], problem.edges[j + 1]
        for a in range(m):
            sums[j, a] = 0.0
        for i in range(first, last):
            if lam[i] > 0.0:
                product *= lam[i] + within
                if not 1e-120 < product < 1e120:
                    logs, product = logs + math.log(product), 1.0
                w = columns[i, 0] / (lam[i] + within)
                for a in range(m):
                    sums[j, a] += w * columns[i, a]
        for a in range(1, m):
            sums[j, a] /= max(sums[j, 0], 1e-300)
        for i in range(first, last):
            if lam[i] > 0.0:
                w = 1.0 / (lam[i] + within)
                for a in range(1, m):
                    gap = w * (columns[i, a] - sums[j, a] * columns[i, 0])
                    for b in range(1, a + 1):
                        square[0, a, b] += gap * (columns[i, b] - sums[j, b] * columns[i, 0])
    square[0, 0, 0] = logs + math.log(product)


@inner
def _deviance(between: float, problem: Problem) -> float:
    """-2 log L less its constant, after `_within`. Leaves a Cholesky factor in square[1]."""
    sums, square = problem.sums, problem.square
    m, logs, product = sums.shape[1], square[0, 0, 0], 1.0
    for a in range(1, m):
        for b in range(1, a + 1):
            square[1, a, b] = square[0, a, b]
    xx = xy = yy = 0.0
    for j in range(len(sums)):
        factor = 1.0 + between * sums[j, 0]
        product *= factor
        if product > 1e120:
            logs, product = logs + math.log(product), 1.0
        u = sums[j, 0] / factor
        if m == 3:  # without moderators, in registers
            x, y = sums[j, 1], sums[j, 2]
            xx, xy, yy = xx + u * x * x, xy + u * x * y, yy + u * y * y
        else:
            for a in range(1, m):
                for b in range(1, a + 1):
                    square[1, a, b] += u * sums[j, a] * sums[j, b]
    square[1, 1, 1], square[1, 2, 1] = square[1, 1, 1] + xx, square[1, 2, 1] + xy
    square[1, 2, 2] += yy
    determinant = 1.0
    for a in range(1, m):  # as L D L', with D on the diagonal
        for b in range(1, a + 1):
            rest = square[1, a, b]
            for c in range(1, b):
                rest -= square[1, a, c] * square[1, b, c] * square[1, c, c]
            square[1, a, b] = rest if a == b else rest / square[1, b, b]
        determinant *= square[1, a, a] * problem.least if a < m - 1 else 1.0
    square[1, 0, 0] = determinant
    return (
        logs + math.log(product * (determinant if problem.restricted else 1.0)) + square[1, -1, -1]
    )


def _least(f: Callable[[float, Any], float]) -> Callable[..., tuple[float, float]]:
    """Every dip on a grid over [0, 1] is followed by Brent's method. The ends count too."""

    @inner
    def dip(a: float, b: float, x: float, fx: float, context: Any) -> tuple[float, float]:
        w = v = x
        fw, fv, step, earlier = fx, fx, 0.0, 0.0
        for _ in range(80):
            middle, close = 0.5 * (a + b), 2e-8 + 1e-7 * x
            if abs(x - middle) <= 2.0 * close - 0.5 * (b - a):
                break
            r, q = (x - w) * (fx - fv), (x - v) * (fx - fw)
            p, q = (x - v) * q - (x - w) * r, 2.0 * (r - q)
            if abs(earlier) > close and abs(p) < abs(0.5 * q * earlier) and a < x + p / q < b:
                earlier, step = step, p / q
                if min(x + step - a, b - x - step) < 2.0 * close:
                    step = math.copysign(close, middle - x)
            else:
                earlier = (a if x >= middle else b) - x
                step = _GOLDEN * earlier
            u = x + (step if abs(step) >= close else math.copysign(close, step))
            fu = f(u, context)
            if fu <= fx:
                a, b = (x, b) if u >= x else (a, x)
                v, fv, w, fw, x, fx = w, fw, x, fx, u, fu
            else:
                a, b = (u, b) if u < x else (a, u)
                if fu <= fw or w == x:
                    v, fv, w, fw = w, fw, u, fu
                elif fu <= fv or v in (x, w):
                    v, fv = u, fu
        return x, fx

    @inner
    def least(context: Any) -> tuple[float, float]:
        before, here, best, lowest = math.inf, f(0.0, context), 0.0, math.inf
        for j in range(_GRID + 1):
            x, after = j / _GRID, f((j + 1) / _GRID, context) if j < _GRID else math.inf
            if here < before and here <= after:
                value, near = here, min(max(x, 1e-6), 1.0 - 1e-6)
                inside = here if near == x else f(near, context)
                if near == x or inside < here:
                    low, high = max(x - 1.0 / _GRID, 0.0), min(x + 1.0 / _GRID, 1.0)
                    x, value = dip(low, high, near, inside, context)
                best, lowest = (x, value) if value < lowest else (best, lowest)
            before, here = here, after
        return best, lowest

    return least


@inner
def _variance(x: float, problem: Problem) -> float:
    return problem.least * math.expm1(x * math.log1p(problem.most / problem.least))


@inner
def _by_between(x: float, problem: Problem) -> float:
    return _deviance(_variance(x, problem), problem)


_best_between = _least(_by_between)


@inner
def _by_within(x: float, problem: Problem) -> float:
    _within(problem, _variance(x, problem))
    return _best_between(problem)[1]


@inner
def _split(x: float, problem: Problem, held: int, value: float) -> tuple[float, float]:
    if held == BETWEEN:
        return value, _variance(x, problem)
    reach = math.log1p(value / problem.least)  # fine steps near both ends
    between, within = math.expm1((1.0 - x) * reach), math.expm1(x * reach)
    share = within / (between + within) if value > 0.0 else 0.0
    return value * (1.0 - share), value * share


@inner
def _by_other(x: float, context: tuple) -> float:
    between, within = _split(x, context[0], context[1], context[2])
    _within(context[0], within)
    return _deviance(between, context[0])


_best_within, _best_other = _least(_by_within), _least(_by_other)


@kernel
def three_levels(
    start: int,
    stop: int,
    columns: Array,
    lam: Array,
    edges: Array,
    restricted: bool,
    held: int,
    rows: Array,
    values: Array,
    out: Array,
) -> None:
    """At the best variances, given values[:, r, j]: the one that is held, or between and within.

    out[:, r, j] = mu, its variance, Q, the clusters' total weight, their tr(P^2), the full and the
    restricted log-likelihood, and the variances between and within.
    """
    m = columns.shape[2]
    sums, square = np.empty((len(edges) - 1, m)), np.empty((2, m, m))
    for r in range(start, stop):
        own, spread = columns[rows[r]], lam[min(rows[r], len(lam) - 1)]
        count, weight, squares = 0, 0.0, 0.0
        for i in range(len(spread)):
            if spread[i] > 0.0:
                count, weight, squares = (
                    count + 1,
                    weight + 1.0 / spread[i],
                    squares + own[i, -1] ** 2,
                )
        least = count / weight / 8.0
        problem = Problem(
            own, spread, edges, borrowed(sums), borrowed(square), restricted, least, squares + least
        )
        for j in range(out.shape[2]):
            between, within = values[0, r, j], values[1, r, j]
            if not (count and between + within < math.inf):
                out[:, r, j] = math.nan
                continue
            if held == FREE:
                within = _variance(_best_within(problem)[0], problem)
            elif held in (TOTAL, BETWEEN):
                x = _best_other((problem, held, between))[0]
                between, within = _split(x, problem, held, between)
            _within(problem, within)
            if held in (FREE, WITHIN):
                between = _variance(_best_between(problem)[0], problem)
            deviance = _deviance(between, problem)
            logs = math.log(square[1, 0, 0])
            full = deviance - restricted * logs + count * LOG_2PI
            s1 = s2 = s3 = 0.0
            for c in range(len(sums)):
                u = sums[c, 0] / (1.0 + between * sums[c, 0])
                s1, s2, s3 = s1 + u, s2 + u * u, s3 + u * u * u
            out[0, r, j], out[1, r, j] = square[1, -1, -2], 1.0 / square[1, -2, -2]
            out[2, r, j], out[3, r, j] = square[1, -1, -1], s1
            out[4, r, j], out[5, r, j] = (
                max(s2 - 2.0 * s3 / s1 + (s2 / s1) ** 2, 1e-15 * s2),
                -0.5 * full,
            )
            out[6, r, j] = -0.5 * (full + logs - (m - 2) * (LOG_2PI + math.log(least)))
            out[7, r, j], out[8, r, j] = between, within
    sums[0, 0] = square[0, 0, 0] = 0.0  # they must outlive the views of them
