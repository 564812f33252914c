"""Parametric bootstraps. Each replicate restarts the seed, so a batch equals its single fits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hetmodel.arrays import Array, frozen
from hetmodel.families.base import Family
from hetmodel.families.parameters import each_of
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.measures import Point
from hetmodel.inference.mixture import tails
from hetmodel.inference.registry import Request
from hetmodel.kernels.normal.q_distribution import exact_q_roots

_CELLS = 2_000_000  # resampled studies in memory at once


def _singles(estimates: Estimates) -> Iterator[tuple[int, Family]]:
    for r in np.flatnonzero(~np.isnan(estimates.tau2)).tolist():
        yield r, estimates.family.like(estimates.batch.take(slice(r, r + 1)))


def _refits(estimates: Estimates, r: int, one: Family, resamples: int, seed: int) -> Point:
    """The parameters, estimated again on data drawn from the fitted model: (1, resamples)."""
    rng = np.random.default_rng(seed)
    present = one.batch.present[0]
    spread = estimates.weights[r, present] ** -0.5
    size = max(_CELLS // len(spread), 1)
    found = []
    for done in range(0, resamples, size):
        effect = np.full((min(size, resamples - done), len(present)), np.nan)
        # The estimates of the variances do not depend on the mean, so it is left at 0.
        effect[:, present] = spread * rng.standard_normal((len(effect), len(spread)))
        drawn = one.resampled(effect, each_of(estimates.others, lambda x: x[r]), rng)
        tau2, others = estimates.estimator.estimate_variances(drawn)
        found.append({"tau2": tau2, **(one.named(others) or {})})
    every = {name: np.hstack([part[name] for part in found])[None] for name in found[0]}
    return Point(one, 0.0, every.pop("tau2"), every or None)


def percentile_limits(estimates: Estimates, request: Request) -> tuple[Array, Array]:
    """The limits, and whether any resample failed to fit."""
    resamples = request.resamples or 2_000
    limits = np.full((len(estimates.batch), 2), np.nan)
    failed = np.zeros(len(estimates.batch), bool)
    for r, one in _singles(estimates):
        values = request.quantity.function(_refits(estimates, r, one, resamples, request.seed))
        failed[r] = np.isnan(values).any()
        if not np.isnan(values).all():
            limits[r] = np.nanquantile(values, tails(request.level), method="inverted_cdf")
    return limits, failed


def prediction_limits(estimates: Estimates, request: Request) -> Array:
    """Nagashima, Noma and Furukawa (2019).

    tau2 is drawn from the confidence distribution that the exact law of Q gives, and the new
    effect is mu(tau2) + z tau - t SE, with Hartung and Knapp's SE and t on k - 1 df.
    """
    resamples = request.resamples or 50_000
    strata = 250
    targets = frozen(1.0 - (np.arange(strata) + 0.5) / strata)
    limits = np.full((len(estimates.batch), 2), np.nan)
    for r, one in _singles(estimates):
        tau2 = np.empty((strata, 1))
        one.batch.run(exact_q_roots, 1, targets, tau2)
        fit = one.at(tau2.T)
        df = one.batch.df[0]
        rng = np.random.default_rng(request.seed)
        shape = (-(-resamples // strata), strata)
        new = fit.mu + np.sqrt(tau2.T) * rng.standard_normal(shape)
        new -= np.sqrt(fit.variance * fit.q / df) * rng.standard_t(df, shape)
        limits[r] = np.quantile(new, tails(request.level))
    return limits
