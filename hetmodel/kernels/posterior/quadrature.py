"""Adaptive quadrature over log tau, and over log sigma where variances are missing.

A density is covered by panels of nine Gauss-Lobatto nodes. A panel is halved until the top
Legendre coefficients show that a polynomial describes the density on it. The nodes include the
ends, so a peak on the border of two panels is seen from both, and a panel needs only eight new
values: one set of lanes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from hetmodel.arrays import Array
from hetmodel.kernels.normal.wls import (
    Data,
    Row,
    likelihoods,
    load,
    log_weights,
    log_within,
    residual_df,
    scratch,
    solve_at,
    solve_lanes,
)
from hetmodel.kernels.runtime.jit import inner, kernel
from hetmodel.kernels.runtime.simd import (
    WIDTH,
    Lanes,
    exp,
    lane,
    largest,
    log,
    log1p,
    put,
    ramp,
    read,
    sqrt,
    summed,
    write,
)

ORDER = 9
_TOP = legendre.Legendre.basis(ORDER - 1)
NODES = np.concatenate([[-1.0], _TOP.deriv().roots().real, [1.0]])
WEIGHTS = 2.0 / (ORDER * (ORDER - 1) * _TOP(NODES) ** 2)
# The nodes, the weights, and what gives the top two Legendre coefficients.
RULE = np.array([NODES, WEIGHTS, *np.linalg.inv(legendre.legvander(NODES, ORDER - 1))[-2:]])

# A prior is (family, three parameters, least log value, greatest log value). REFERENCE and SHARE
# give the `integrated` interval, and PIVOT the confidence distribution of the Q statistic.
# FIXED holds sigma at its first parameter.
HALF_T, EXPONENTIAL, LOG_T, UNIFORM, REFERENCE, SHARE, PIVOT, FIXED = range(8)

# Layers of a panel: the density times the half-width, log tau, mu's conditional mean and
# standard deviation, and sigma2. The last layer of a working panel holds its bookkeeping.
MASS, LOG_TAU, MEAN, SD, SIGMA2, _BOOK = range(6)
_PEAK, _AREA, _ERROR, _FIRST, _FACTOR = range(5)  # _FIRST is the log density at the left end
_MOST_PANELS = 200
_OFFSETS = np.array([-22.0, -11.0, -6.0, -3.0, -1.5, 0.0, 1.5, 3.0, 7.0, 22.0])


@inner
def _log_t(z: Lanes, df: float) -> Lanes:
    """The log density of Student's t, without its constant."""
    return -0.5 * z * z if df == math.inf else -0.5 * (df + 1.0) * log1p(z * z / df)


@inner
def _log_prior(x: Lanes, value: Lanes, prior: Array) -> Lanes:
    """The log density of x = log(value), up to a constant that the prior's class knows."""
    if prior[0] == HALF_T:
        return x + _log_t(value / prior[1], prior[2])
    if prior[0] == EXPONENTIAL:
        return x - value / prior[1]
    if prior[0] == LOG_T:
        return _log_t((x - prior[1]) / prior[2], prior[3])
    return x


@inner
def _at_tau(x: Lanes, context: tuple) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The log density, mu's mean and standard deviation, and sigma2, at log tau = x."""
    row, prior, sigma2, typical = context
    tau = exp(x)
    factor = ramp(1.0, 0.0)
    fit = solve_lanes(row, tau * tau, sigma2 * factor, True)
    if prior[0] == PIVOT:
        half = 0.5 * residual_df(row)
        density = (half - 1.0) * log(0.5 * fit.rss) - 0.5 * fit.rss - math.lgamma(half)
        density = density + 2.0 * x + log(fit.slope)
    else:
        density = likelihoods(row, fit, True, prior[0] == SHARE)
        if prior[0] == SHARE:
            factor = fit.rss / residual_df(row)
        if prior[0] == REFERENCE or prior[0] == SHARE:
            power = 2.0 if row.missing == row.n else 1.0
            density = density + 2.0 * x - power * log(tau * tau + typical)
        else:
            density = density + _log_prior(x, tau, prior)
    return density, fit.mu, sqrt(fit.variance * factor), sigma2 * factor


@inner
def _assess(panel: Array, half: float, first: float, others: Lanes) -> None:
    """Turn a panel's log densities into densities relative to its peak, and estimate its error."""
    peak = max(max(-1e300, first), largest(others))
    end = half * math.exp(first - peak)
    mass = half * exp(others - peak)
    panel[MASS, 0] = end
    write(panel, MASS, 1, mass)
    area = RULE[1, 0] * end + summed(read(RULE, 1, 1) * mass)
    error = 0.25 * abs(RULE[2, 0] * end + summed(read(RULE, 2, 1) * mass))
    error += 0.25 * abs(RULE[3, 0] * end + summed(read(RULE, 3, 1) * mass))
    if half > 0.8:  # what is averaged over a panel must be smooth on it too
        error = max(error, 0.01 * area)
    panel[_BOOK, _PEAK] = peak
    panel[_BOOK, _AREA] = area
    panel[_BOOK, _ERROR] = error
    panel[_BOOK, _FIRST] = first


@inner
def _lane_of(found: tuple, j: int) -> tuple[float, float, float, float]:
    return lane(found[0], j), lane(found[1], j), lane(found[2], j), lane(found[3], j)


def _integrator(f: Callable[[Lanes, Any], tuple[Lanes, ...]]) -> Callable[..., tuple[int, float]]:
    @inner
    def fill(panel: Array, left: float, right: float, first: tuple, context: Any) -> tuple:
        """Takes f at the left end, and returns it at the right."""
        x = left + 0.5 * (right - left) * (read(RULE, 0, 1) + 1.0)
        found = f(x, context)
        panel[LOG_TAU, 0] = left
        write(panel, LOG_TAU, 1, x)
        for layer in range(1, 4):
            panel[LOG_TAU + layer, 0] = first[layer]
            write(panel, LOG_TAU + layer, 1, found[layer])
        _assess(panel, 0.5 * (right - left), first[0], found[0])
        return _lane_of(found, WIDTH - 1)

    @inner
    def integrate(
        panels: Array, centre: float, width: float, prior: Array, tolerance: float, context: Any
    ) -> tuple[int, float]:
        """Cover the density with panels of total mass 1. Returns their count and log integral."""
        low = prior[4]
        high = prior[5]
        if prior[0] < UNIFORM:  # reach both the bulk of the prior and that of the likelihood
            low = min(low, centre - 16.0)
            high = max(high, centre + 6.0)
        elif prior[0] == UNIFORM:
            low = max(low, min(centre, high) - 22.0)
        else:
            low = centre - 22.0 * width
            high = centre + 22.0 * width
        count = 0
        left = low
        first = _lane_of(f(ramp(low, 0.0), context), 0)
        for j in range(len(_OFFSETS) + 1):
            right = centre + width * _OFFSETS[j] if j < len(_OFFSETS) else high
            if left < right <= high:
                first = fill(panels[count], left, right, first, context)
                count = count + 1
                left = right
        while True:
            peak = -1e300
            total = 0.0
            for i in range(count):
                peak = max(peak, panels[i, _BOOK, _PEAK])
            for i in range(count):
                fallen = panels[i, _BOOK, _PEAK] - peak
                panels[i, _BOOK, _FACTOR] = 0.0 if fallen < -700.0 else math.exp(fallen)
                total += panels[i, _BOOK, _AREA] * panels[i, _BOOK, _FACTOR]
            before = count
            for i in range(before):
                panel = panels[i]
                if panel[_BOOK, _ERROR] * panel[_BOOK, _FACTOR] > tolerance * total:
                    if count == len(panels):
                        return 0, math.nan
                    left = panel[LOG_TAU, 0]
                    right = panel[LOG_TAU, -1]
                    first = panel[_BOOK, _FIRST], panel[MEAN, 0], panel[SD, 0], panel[SIGMA2, 0]
                    first = fill(panel, left, 0.5 * (left + right), first, context)
                    fill(panels[count], 0.5 * (left + right), right, first, context)
                    count += 1
            if count == before:
                break
        for i in range(count):
            factor = panels[i, _BOOK, _FACTOR] / total
            panels[i, _BOOK, _AREA] *= factor
            for j in range(ORDER):
                panels[i, MASS, j] *= factor
        return count, peak + math.log(total)

    return integrate


_over_tau = _integrator(_at_tau)


@inner
def _given_sigma(sigma2: float, context: tuple) -> tuple[int, float]:
    row, prior, _, panels, tolerance = context
    fit = solve_at(row, 0.0, sigma2)
    typical = math.exp(-log_weights(row) / row.m)
    guess = row.n / fit.weight
    if prior[0] != SHARE and residual_df(row) > 0:
        guess = max(guess, (fit.rss - residual_df(row)) / fit.trace)
    centre = 0.5 * math.log(guess)
    return _over_tau(panels, centre, 1.0, prior, tolerance, (row, prior, sigma2, typical))


@inner
def _at_sigma(x: Lanes, context: tuple) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    row, _, prior, _, _ = context
    sigma = exp(x)
    density = x
    value = 0.0
    for j in range(WIDTH):
        sigma2 = lane(sigma, j) ** 2
        if j == 0 or lane(x, j) != lane(x, 0):
            value = _given_sigma(sigma2, context)[1] + log_within(row, sigma2)
        density = put(density, j, value)
    if prior[0] != REFERENCE:
        density = density + _log_prior(x, sigma, prior)
    elif row.dof == 0.0:
        density = density + 2.0 * x
    return density, ramp(0.0, 0.0), ramp(0.0, 0.0), sigma * sigma


_over_sigma = _integrator(_at_sigma)


@inner
def _sigma_start(row: Row) -> tuple[float, float]:
    """Roughly where log sigma lies, and a width for the first panels."""
    if row.dof > 0.0:
        return 0.5 * math.log(row.pooled), min(1.0, 1.5 / math.sqrt(row.dof))
    return 0.5 * math.log(max(solve_at(row, 0.0, 1.0).rss / row.n, 1e-100)), 1.0


@kernel
def _keep(store: Array, used: int, panels: Array, count: int, share: float, least: float) -> Any:
    """Append the panels that matter to a growing store, scaling their mass by `share`."""
    if used + count > len(store):
        larger = np.empty((2 * (used + count), _BOOK, ORDER))
        old = store.ravel()
        new = larger.ravel()
        for i in range(used * _BOOK * ORDER):
            new[i] = old[i]
        store = larger
    for i in range(count):
        if panels[i, _BOOK, _AREA] * share > least:
            for layer in range(_BOOK):
                factor = share if layer == MASS else 1.0
                store[used, layer, 0] = panels[i, layer, 0] * factor
                write(store[used], layer, 1, read(panels[i], layer, 1) * factor)
            used += 1
    return store, used


@kernel
def _march(store: Array, first: int, context: tuple, least: float) -> Any:
    """The trapezium rule in log sigma2, outward from the pooled variance, under REFERENCE.

    Where the reported SDs far outweigh the effects the density has one near-normal peak, on which
    steps of under an SD err by less than 1e-7.
    """
    row = context[0]
    panels = context[3]
    step = 0.9 * math.sqrt(2.0 / (row.dof + row.missing))
    used = first
    origin = math.nan
    peak = -math.inf
    total = 0.0
    for side in (1, -1):
        for j in range(side < 0, 1000):
            sigma2 = row.pooled * math.exp(side * j * step)
            count, level = _given_sigma(sigma2, context)
            level += log_within(row, sigma2)
            origin = origin if j else level
            peak = max(peak, level)
            if not (level - origin < 600.0 and j < 999):
                return store, first, math.nan
            if level < peak - 19.0:
                break
            share = math.exp(level - origin)
            store, used = _keep(store, used, panels, count, share, least * math.exp(peak - origin))
            total += share
    for i in range(first, used):
        for j in range(ORDER):
            store[i, MASS, j] /= total
    return store, used, origin + math.log(0.5 * step * total)


@kernel
def cover_density(
    data: Data, rows: Array, tau_priors: Array, sigma_priors: Array, tolerance: float, rough: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """Panels for each of `rows`, under the matching row of the priors.

    Returns the joint panels and each row's offset into them, the same for the margin of
    log sigma, and the log of each integral. A row that cannot be integrated has no panels.
    `rough` says that only mu and a new effect are wanted, which need few values of sigma.
    """
    s = scratch(data)
    tau_work = np.empty((_MOST_PANELS, _BOOK + 1, ORDER))
    sigma_work = np.empty((_MOST_PANELS, _BOOK + 1, ORDER))
    joint = np.empty(((160 if rough else 24) * len(rows), _BOOK, ORDER))
    margin = np.empty((0, _BOOK, ORDER))
    offsets = np.zeros((2, len(rows) + 1), np.int64)
    integrals = np.empty(len(rows))
    least = 1e-5 * tolerance
    for r in range(len(rows)):
        row = load(data, rows[r], s)
        prior = sigma_priors[r]
        used = offsets[0, r]
        margin_used = offsets[1, r]
        context = (row, tau_priors[r], prior, tau_work, tolerance)
        usable = row.n > 0 and (tau_priors[r, 0] < REFERENCE or residual_df(row) > 0)
        if not usable:
            integrals[r] = math.nan
        elif prior[0] == FIXED or row.missing == 0:
            fixed = prior[1] ** 2 if prior[0] == FIXED else math.nan
            count, integrals[r] = _given_sigma(fixed, context)
            joint, used = _keep(joint, used, tau_work, count, 1.0, least)
        elif rough and row.dof >= 16.0 + 4.0 * row.n:
            joint, used, integrals[r] = _march(joint, used, context, least)
        if row.missing and prior[0] != FIXED and usable and used == offsets[0, r]:
            centre, width = _sigma_start(row)
            outer, integrals[r] = _over_sigma(sigma_work, centre, width, prior, tolerance, context)
            margin, margin_used = _keep(margin, margin_used, sigma_work, outer, 1.0, least)
            for i in range(outer):
                for j in range(ORDER):
                    share = WEIGHTS[j] * sigma_work[i, MASS, j]
                    if share > least:
                        count = _given_sigma(sigma_work[i, SIGMA2, j], context)[0]
                        joint, used = _keep(joint, used, tau_work, count, share, least)
        offsets[0, r + 1] = used
        offsets[1, r + 1] = margin_used
    return joint[: offsets[0, -1]], offsets[0], margin[: offsets[1, -1]], offsets[1], integrals
