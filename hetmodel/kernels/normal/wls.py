"""One meta-analysis of a batch, and its weighted least-squares fit.

Every kernel takes the batch as the tuple (effect, variance, unit, extras, design):

effect    (replicates, studies); NaN marks no study
variance  NaN where it is missing, and then taken as sigma2 * unit
unit      u = 1/n1 + 1/n2
extras    the degrees of freedom and the mean of the reported sample variances (0 and 0 where
          sigma2 is not in the likelihood), and the mean and variance of a normal prior on mu
design    (studies + 1, columns), with no columns for a plain meta-analysis. "mu" is the
          coefficient of the last column. The extra row is what the prior is about.

An array with one row serves every replicate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.simd import (
    WIDTH,
    Lanes,
    exponent,
    lane,
    log,
    mantissa,
    put,
    ramp,
    where,
)
from hetmodel.kernels.runtime.translate import borrowed

Data = tuple[Array, Array, Array, Array, Array]

# Rows of the scratch array. A study's variance is V + sigma2 * U; along a search line it is
# A + t * B. W holds weights, E weighted residuals, H leverages, and the design starts at X.
Y, V, U, A, B, W, E, H, X = range(9)
SPARE = 8  # columns past the studies: one for the prior, and room against cache-line conflicts
LOG_2PI = math.log(2.0 * math.pi)


class Row(NamedTuple):
    s: Array  # scratch, with the studies packed to the left
    n: int  # studies
    m: int  # studies, plus one if a prior on mu stands in as a study
    p: int  # columns of the design; 0 for a plain meta-analysis
    missing: int  # studies without a variance
    centre: float  # subtracted from the effects
    dof: float
    pooled: float
    # The centred effect of the most precise study: the first if sigma2 is below `parity`.
    best_missing: float
    best_known: float
    parity: float


class Solution(NamedTuple):
    mu: float
    variance: float  # of mu
    rss: float  # sum of w r^2, the generalised Q
    weight: float  # sum of w
    trace: float  # sum of w (1 - leverage), the trace of P
    slope: float  # sum of w^2 r^2, which is -dQ/dtau2
    nuisance: float  # log det X'WX, less the share of mu


class Solutions(NamedTuple):
    """At eight pairs of variances."""

    mu: Lanes
    variance: Lanes
    rss: Lanes
    slope: Lanes
    logs: Lanes  # the sum of log w; if restricted, less log det X'WX


@kernel
def scratch(data: Data) -> Array:
    return np.empty((X + 2 * data[4].shape[1], data[0].shape[1] + SPARE))


@inner
def load(data: Data, r: int, s: Array) -> Row:
    """Pack replicate r, centred on the first study without a variance, or the most precise."""
    effect, variance, unit, extras, design = data
    rv = min(r, len(variance) - 1)
    ru = min(r, len(unit) - 1)
    re = min(r, len(extras) - 1)
    p = design.shape[1]
    n = missing = 0
    centre = 0.0
    known = 0.0
    least = math.inf
    unknown = 0.0
    least_unit = math.inf
    for i in range(effect.shape[1]):
        y = effect[r, i]
        v = variance[rv, i]
        u = 0.0
        if math.isnan(y):
            continue
        if math.isnan(v):
            v = 0.0
            u = unit[ru, i]
            centre = centre if missing else y
            missing = missing + 1
            if u < least_unit:
                unknown = y
                least_unit = u
        elif v < least:
            known = y
            least = v
        s[Y, n] = y
        s[V, n] = v
        s[U, n] = u
        for j in range(p):
            s[X + j, n] = design[i, j]
        n += 1
    m = n
    if extras[re, 3] < math.inf:
        s[Y, n] = extras[re, 2]
        s[W, n] = 1.0 / extras[re, 3]
        for j in range(p):
            s[X + j, n] = design[-1, j]
        m += 1
    centre = 0.0 if p else centre if missing else known
    for i in range(m):
        s[Y, i] -= centre
    dof = extras[re, 0]
    pooled = extras[re, 1]
    parity = least / least_unit if missing else 0.0
    unknown = unknown - centre
    known = known - centre
    return Row(borrowed(s), n, m, p, missing, centre, dof, pooled, unknown, known, parity)


@inner
def residual_df(row: Row) -> int:
    return row.n - max(row.p, 1)


@inner
def _project(s: Array, m: int, target: int, basis: int) -> float:
    """Remove from one scratch row its part along a unit row, and return that part's length."""
    length = 0.0
    for i in range(m):
        length += s[target, i] * s[basis, i]
    for i in range(m):
        s[target, i] -= length * s[basis, i]
    return length


@inner
def _regress(row: Row) -> Solution:
    """Modified Gram-Schmidt, in O(k p^2) and with no k-by-k matrix. Fills E and H."""
    s = row.s
    m = row.m
    first = X + row.p
    for i in range(m):
        root = math.sqrt(s[W, i])
        s[E, i] = root * s[Y, i]
        s[H, i] = 0.0
        for j in range(row.p):
            s[first + j, i] = root * s[X + j, i]
    nuisance, square, length = 0.0, 1.0, 0.0
    for j in range(first, first + row.p):
        nuisance += math.log(square)
        for earlier in range(first, j):
            _project(s, m, j, earlier)
        square = 0.0
        for i in range(m):
            square += s[j, i] ** 2
        shrink = 1.0 / math.sqrt(square)
        for i in range(m):
            s[j, i] *= shrink
            s[H, i] += s[j, i] ** 2
        length = _project(s, m, E, j)
    rss = weight = trace = slope = 0.0
    for i in range(m):
        w = s[W, i]
        rss += s[E, i] ** 2
        weight += w
        trace += w * (1.0 - s[H, i])
        slope += w * s[E, i] ** 2
    return Solution(length / math.sqrt(square), 1.0 / square, rss, weight, trace, slope, nuisance)


@inner
def solve(row: Row) -> Solution:
    """Weighted least squares with the weights in W."""
    if row.p:
        return _regress(row)
    s = row.s
    total = moment = pairs = 0.0
    for i in range(row.m):
        w = s[W, i]
        pairs += w * total  # S1^2 - S2 without the cancellation
        total += w
        moment += w * s[Y, i]
    variance = 1.0 / total
    mu = moment * variance
    rss = slope = 0.0
    for i in range(row.m):
        residual = s[Y, i] - mu
        weighted = s[W, i] * residual
        rss += weighted * residual
        slope += weighted * weighted
    return Solution(mu + row.centre, variance, rss, total, 2.0 * pairs * variance, slope, 0.0)


@inner
def solve_at(row: Row, tau2: float, sigma2: float) -> Solution:
    s = row.s
    sigma2 = sigma2 if row.missing else 0.0  # it may be NaN where no study needs it
    for i in range(row.n):
        s[W, i] = 1.0 / (s[V, i] + sigma2 * s[U, i] + tau2)
    return solve(row)


@inner
def log_weights(row: Row) -> float:
    """The sum of log w, by few logarithms."""
    total, product = 0.0, 1.0
    for i in range(row.m):
        product *= row.s[W, i]
        if not 1e-120 < product < 1e120:
            total = total + math.log(product)
            product = 1.0
    return total + math.log(product)


@inner
def log_likelihood(row: Row, fit: Solution, restricted: bool, scaled: bool) -> float:
    """The log-likelihood at the weights just solved for.

    `restricted` integrates the coefficients out. `scaled` maximises over a common factor of
    the variances, which is RSS / m.
    """
    m = row.m - (max(row.p, 1) if restricted else 0)
    misfit = m * (math.log(fit.rss / m) + 1.0) if scaled else fit.rss
    determinant = fit.nuisance - math.log(fit.variance) if restricted else 0.0
    return -0.5 * (m * LOG_2PI - log_weights(row) + determinant + misfit)


@inner
def _solve_each(row: Row, tau2: Lanes, sigma2: Lanes, restricted: bool) -> Solutions:
    mu = variance = rss = slope = logs = tau2
    for j in range(WIDTH):
        fit = solve_at(row, lane(tau2, j), lane(sigma2, j))
        determinant = fit.nuisance - math.log(fit.variance) if restricted else 0.0
        mu = put(mu, j, fit.mu)
        variance = put(variance, j, fit.variance)
        rss = put(rss, j, fit.rss)
        slope = put(slope, j, fit.slope)
        logs = put(logs, j, log_weights(row) - determinant)
    return Solutions(mu, variance, rss, slope, logs)


@inner
def solve_lanes(row: Row, tau2: Lanes, sigma2: Lanes, restricted: bool) -> Solutions:
    """`solve_at` for eight points in one pass, which is safe about the most precise study."""
    if row.p:
        return _solve_each(row, tau2, sigma2, restricted)
    s = row.s
    product = ramp(1.0, 0.0)
    w0 = w1 = w2 = q0 = q1 = q2 = twos = ramp(0.0, 0.0)
    within = sigma2 if row.missing else w0
    shift = where(within < row.parity, row.best_missing, row.best_known)
    for i in range(row.n):
        y = s[Y, i] - shift
        w = 1.0 / (s[V, i] + within * s[U, i] + tau2)
        wy = w * y
        product = product * w
        w0 = w0 + w
        w1 = w1 + wy
        w2 = w2 + wy * y
        q0 = q0 + w * w
        q1 = q1 + w * wy
        q2 = q2 + wy * wy
        twos = twos + exponent(product)
        product = mantissa(product)
    variance = 1.0 / w0
    mu = w1 * variance
    rss = w2 - mu * w1
    if row.m > row.n:  # joined last, since a prior may outweigh the studies by any amount
        weight = s[W, row.n]
        gap = s[Y, row.n] - shift - mu
        variance = 1.0 / (w0 + weight)
        pull = weight * variance
        mu = mu + pull * gap
        rss = rss + w0 * pull * gap * gap
        product = product * weight
    logs = log(product * variance if restricted else product) + twos * math.log(2.0)
    return Solutions(mu + shift + row.centre, variance, rss, q2 - mu * (2.0 * q1 - mu * q0), logs)


@inner
def likelihoods(row: Row, fit: Solutions, restricted: bool, scaled: bool) -> Lanes:
    """`log_likelihood` for eight points."""
    m = float(row.m - (max(row.p, 1) if restricted else 0))
    misfit = m * (log(fit.rss / m) + 1.0) if scaled else fit.rss
    return -0.5 * (m * LOG_2PI - fit.logs + misfit)


@inner
def log_within(row: Row, sigma2: float) -> float:
    """What the reported sample variances add to the log-likelihood of sigma2."""
    if row.dof == 0.0:
        return 0.0
    return -0.5 * row.dof * (math.log(sigma2) + row.pooled / sigma2)


@kernel
def weighted_means(
    start: int, stop: int, data: Data, rows: Array, tau2: Array, sigma2: Array, out: Array
) -> None:
    """out[:, r, j] = mu, its variance, Q, sum of w and trace of P, at the j-th variances.

    `rows` says which replicate each r is, or is empty if they are the same. A sixth and a
    seventh layer of `out` get the full and the restricted log-likelihood.
    """
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, rows[r] if len(rows) else r, s)
        for j in range(out.shape[2]):
            between = tau2[min(r, len(tau2) - 1), min(j, tau2.shape[1] - 1)]
            within = sigma2[min(r, len(sigma2) - 1), min(j, sigma2.shape[1] - 1)]
            fit = solve_at(row, between, within)
            if row.missing and between == 0.0 and within == 0.0:
                fit = Solution(math.nan, 0.0, math.inf, math.inf, math.inf, math.inf, 0.0)
            for field in range(5):
                out[field, r, j] = fit[field]
            for field in range(5, len(out)):
                full = log_likelihood(row, fit, field == 6, False)
                out[field, r, j] = full + log_within(row, within)
