"""Statistics that test for heterogeneity, and Lin's (2020) resampling of them."""

from __future__ import annotations

import math

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.normal.wls import Data, V, Y, load, scratch
from hetmodel.kernels.runtime.jit import inner, kernel

STATISTICS = ("Q", "I2", "R_I", "R_M", "R_b", "I2_r", "I2_m")


@inner
def _weighted_median(y: Array, w: Array, n: int, total: float) -> float:
    """By repeated partition about a study's effect. An even split gives the midpoint."""
    low = -math.inf
    high = math.inf
    pivot = y[0]
    while True:
        below = above = moment = between = 0.0
        previous = -math.inf
        following = math.inf
        for i in range(n):
            if y[i] < pivot:
                below = below + w[i]
                previous = max(previous, y[i])
            elif y[i] > pivot:
                above = above + w[i]
                following = min(following, y[i])
        if abs(2.0 * below - total) <= 1e-12 * total:
            return 0.5 * (previous + pivot)
        if abs(2.0 * above - total) <= 1e-12 * total:
            return 0.5 * (pivot + following)
        if max(below, above) < 0.5 * total:
            return pivot
        low, high = (low, previous) if below > above else (following, high)
        for i in range(n):
            if low <= y[i] <= high:
                moment = moment + y[i]
                between = between + 1.0
        middle = moment / between
        gap = math.inf
        for i in range(n):
            if low <= y[i] <= high and abs(y[i] - middle) < gap:
                pivot = y[i]
                gap = abs(y[i] - middle)


@inner
def _statistics(y: Array, v: Array, w: Array, n: int, robust: bool, out: Array) -> None:
    """The values of STATISTICS, with DerSimonian and Laird's tau2 as in the paper."""
    total = moment = pairs = variances = q = share = 0.0
    for i in range(n):
        pairs += w[i] * total
        total += w[i]
        moment += w[i] * y[i]
        variances += v[i]
    mean = moment / total
    for i in range(n):
        q += w[i] * (y[i] - mean) ** 2
    trace = 2.0 * pairs / total
    tau2 = max(q - (n - 1), 0.0) / trace
    if tau2 > 0.0:
        for i in range(n):
            share += tau2 / (tau2 + v[i])
    out[0] = q
    out[1] = tau2 / (tau2 + (n - 1) / trace)
    out[2] = tau2 / (tau2 + n / total)
    out[3] = tau2 / (tau2 + variances / n)
    out[4] = share / n
    if robust:
        median = _weighted_median(y, w, n, total)
        about_mean = about_median = 0.0
        for i in range(n):
            about_mean += math.sqrt(w[i]) * abs(y[i] - mean)
            about_median += math.sqrt(w[i]) * abs(y[i] - median)
        out[5] = max(0.0, 1.0 - 2.0 * n * (n - 1) / (math.pi * about_mean**2))
        out[6] = max(0.0, 1.0 - 2.0 * n * n / (math.pi * about_median**2))


@kernel
def heterogeneity_statistics(start: int, stop: int, data: Data, out: Array) -> None:
    """out[r] = the values of STATISTICS."""
    s = scratch(data)
    w = np.empty(s.shape[1])
    for r in range(start, stop):
        n = load(data, r, s).n
        out[r] = math.nan
        if n > 1:
            for i in range(n):
                w[i] = 1.0 / s[V, i]
            _statistics(s[Y], s[V], w, n, True, out[r])


@kernel
def resample(
    start: int,
    stop: int,
    data: Data,
    observed: Array,
    rng: np.random.Generator,
    resamples: int,
    out: Array,
) -> None:
    """out[r] = the share of homogeneous resamples that reach each observed statistic.

    With five columns in `out`, the two robust statistics are skipped.
    """
    s = scratch(data)
    work = np.empty((5, s.shape[1]))
    y = work[0]
    v = work[1]
    w = work[2]
    se = work[3]
    weight = work[4]
    values = np.empty(len(STATISTICS))
    for r in range(start, stop):
        n = load(data, r, s).n
        out[r] = 0.0 if n > 1 else math.nan
        for i in range(n):
            se[i] = math.sqrt(s[V, i])
            weight[i] = 1.0 / s[V, i]
        for _ in range(resamples if n > 1 else 0):
            for i in range(n):
                pick = int(rng.random() * n)
                # No statistic depends on the common mean, so it is left at 0.
                y[i] = se[pick] * rng.standard_normal()
                v[i] = s[V, pick]
                w[i] = weight[pick]
            _statistics(y, v, w, n, out.shape[1] > 5, values)
            for j in range(out.shape[1]):
                out[r, j] += values[j] >= observed[r, j]
        for j in range(out.shape[1]):
            out[r, j] /= resamples
