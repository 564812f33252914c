"""The three-level likelihood, in time linear in the number of effects.

The effects are sorted into clusters that `edges` bound, and each cluster is rotated so that its
sampling covariance is diag(lam). `columns[r, i]` holds the rotated ones, the design and the effect;
a `lam` that is not above 0 marks no effect. mu is the design's last coefficient.

The model is Konstantopoulos's (2011).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.normal.wls import LOG_2PI
from hetmodel.kernels.numerics.search import brent_minimiser
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.translate import borrowed

FREE, TOTAL, BETWEEN, WITHIN, BOTH = range(5)  # which variances are held


class Layers(NamedTuple):
    """What the kernel writes, in this order. Each has the shape (replicates, points)."""

    mu: Array
    variance: Array  # of mu
    q: Array
    weight: Array  # of all the clusters
    trace: Array  # their tr(P^2)
    full: Array  # the log-likelihoods
    restricted: Array
    between: Array
    within: Array

    def log_likelihood(self, restricted: bool) -> Array:
        return self.restricted if restricted else self.full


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
    columns = problem.columns
    lam = problem.lam
    sums = problem.sums
    square = problem.square
    m = columns.shape[1]
    logs = 0.0
    product = 1.0
    square[0] = 0.0
    for j in range(len(sums)):
        first = problem.edges[j]
        last = problem.edges[j + 1]
        for a in range(m):
            sums[j, a] = 0.0
        for i in range(first, last):
            if lam[i] > 0.0:
                product *= lam[i] + within
                if not 1e-120 < product < 1e120:
                    logs = logs + math.log(product)
                    product = 1.0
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
    sums = problem.sums
    square = problem.square
    m = sums.shape[1]
    logs = square[0, 0, 0]
    product = 1.0
    for a in range(1, m):
        for b in range(1, a + 1):
            square[1, a, b] = square[0, a, b]
    xx = xy = yy = 0.0
    for j in range(len(sums)):
        factor = 1.0 + between * sums[j, 0]
        product *= factor
        if product > 1e120:
            logs = logs + math.log(product)
            product = 1.0
        u = sums[j, 0] / factor
        if m == 3:  # without moderators, in registers
            x = sums[j, 1]
            y = sums[j, 2]
            xx = xx + u * x * x
            xy = xy + u * x * y
            yy = yy + u * y * y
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


@inner
def _variance(x: float, problem: Problem) -> float:
    return problem.least * math.expm1(x * math.log1p(problem.most / problem.least))


@inner
def _by_between(x: float, problem: Problem) -> float:
    return _deviance(_variance(x, problem), problem)


_best_between = brent_minimiser(_by_between)


@inner
def _by_within(x: float, problem: Problem) -> float:
    _within(problem, _variance(x, problem))
    return _best_between(problem)[1]


@inner
def _split(x: float, problem: Problem, held: int, value: float) -> tuple[float, float]:
    if held == BETWEEN:
        return value, _variance(x, problem)
    reach = math.log1p(value / problem.least)  # fine steps near both ends
    between = math.expm1((1.0 - x) * reach)
    within = math.expm1(x * reach)
    share = within / (between + within) if value > 0.0 else 0.0
    return value * (1.0 - share), value * share


@inner
def _by_other(x: float, context: tuple) -> float:
    between, within = _split(x, context[0], context[1], context[2])
    _within(context[0], within)
    return _deviance(between, context[0])


_best_within = brent_minimiser(_by_within)
_best_other = brent_minimiser(_by_other)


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
    """The `Layers` at the best variances, given values[:, r, j].

    Those values are the one variance that is held, or the variances between and within.
    """
    m = columns.shape[2]
    sums = np.empty((len(edges) - 1, m))
    square = np.empty((2, m, m))
    for r in range(start, stop):
        own = columns[rows[r]]
        spread = lam[min(rows[r], len(lam) - 1)]
        count, weight, squares = 0, 0.0, 0.0
        for i in range(len(spread)):
            if spread[i] > 0.0:
                count = count + 1
                weight = weight + 1.0 / spread[i]
                squares = squares + own[i, -1] ** 2
        least = count / weight / 8.0
        problem = Problem(
            own, spread, edges, borrowed(sums), borrowed(square), restricted, least, squares + least
        )
        for j in range(out.shape[2]):
            between = values[0, r, j]
            within = values[1, r, j]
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
                s1 = s1 + u
                s2 = s2 + u * u
                s3 = s3 + u * u * u
            out[0, r, j] = square[1, -1, -2]
            out[1, r, j] = 1.0 / square[1, -2, -2]
            out[2, r, j] = square[1, -1, -1]
            out[3, r, j] = s1
            out[4, r, j] = max(s2 - 2.0 * s3 / s1 + (s2 / s1) ** 2, 1e-15 * s2)
            out[5, r, j] = -0.5 * full
            out[6, r, j] = -0.5 * (full + logs - (m - 2) * (LOG_2PI + math.log(least)))
            out[7, r, j] = between
            out[8, r, j] = within
    sums[0, 0] = square[0, 0, 0] = 0.0  # they must outlive the views of them
