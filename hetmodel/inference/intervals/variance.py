"""Intervals for tau2, sigma2, and the measures that are functions of them.

Viechtbauer (2007) compares those for tau2. Limits have the shape (replicates, 2).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hetmodel.arrays import Array, frozen
from hetmodel.data.batch import Batch
from hetmodel.families.base import FITTED_SIGMA2, KNOWN_VARIANCES, NORMAL
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals import bootstrap
from hetmodel.inference.intervals.profile import Region
from hetmodel.inference.measures import SIGMA2, VARIANCE, Point
from hetmodel.inference.mixture import tails
from hetmodel.inference.numerics import chi2_above, z_value
from hetmodel.inference.registry import RANDOM, Limits, Request, around, interval
from hetmodel.kernels.normal.q_distribution import exact_q_roots
from hetmodel.kernels.normal.q_profile import q_roots

EMPTY = (
    "The set is empty: the effects agree more closely than even tau2 = 0 predicts. "
    "Both limits are shown at tau2 = 0."
)
_WALD = "Wald intervals for variances cover far too little unless there are very many studies."
_PERCENTILES = "Percentile intervals cover too little with few studies."
Tau2Limits = Callable[[Estimates, float], Limits]


def by_substitution(name: str, **details: Any) -> Callable[[Tau2Limits], Tau2Limits]:
    """Register limits for tau2; every measure that rises with tau2 is evaluated at them."""

    def register(function: Tau2Limits) -> Tau2Limits:
        def at_limits(e: Estimates, level: float) -> tuple[Point, Limits]:
            found = function(e, level)
            return Point(e.family, None, found.values), found

        @interval(VARIANCE, name, RANDOM, KNOWN_VARIANCES, **details)
        def limits(e: Estimates, request: Request) -> Limits:
            point, found = e.cached((function, request.level), lambda: at_limits(e, request.level))
            return Limits(request.quantity.function(point), found.notes)

        return function

    return register


def invert_q(batch: Batch, *targets: Array) -> Array:
    """The tau2 at which the generalised Q equals each target, or 0; a column per target."""
    roots = np.empty((len(targets), len(batch)))
    batch.run(q_roots, 10, frozen(targets), roots)
    return roots.T


def q_profile_limits(batch: Batch, level: float) -> Limits:
    """The tau2 whose Q(tau2) lies between chi-square quantiles (Viechtbauer 2007)."""
    low, high = (chi2_above(batch.df, 0.5 + side * level) for side in (-0.5, 0.5))
    roots = invert_q(batch, low, high)
    return Limits(roots, [(roots[:, 1] == 0, EMPTY)])


@by_substitution("q-profile")
def _q_profile(e: Estimates, level: float) -> Limits:
    return q_profile_limits(e.batch, level)


@by_substitution("profile")
def _profile(e: Estimates, level: float) -> Limits:
    note = "From the restricted likelihood, which this estimator does not maximise."
    return Limits(Region.of(e, level).limits(), [(e.estimator.restricted is None, note)])


@by_substitution("wald", caveat=_WALD)
def _wald(e: Estimates, level: float) -> Limits:
    limits = around(e.tau2, z_value(level) * np.sqrt(e.tau2_variance))
    unknown = np.isnan(e.tau2_variance) & ~np.isnan(e.tau2)
    notes = [
        (limits[:, 0] < 0, "The lower limit for tau2 is cut off at 0."),
        (unknown, "This estimator has no known standard error."),
    ]
    return Limits(np.maximum(limits, 0.0), notes)


@by_substitution("generalised-q", plain_only=True)
def _generalised_q(e: Estimates, level: float) -> Limits:
    """Inverts the exact distribution of Cochran's Q (Biggerstaff and Jackson 2008)."""
    roots = np.empty((2, len(e.batch)))
    e.batch.run(exact_q_roots, 2000, frozen(tails(level)[::-1]), roots)
    return Limits(roots.T, [(roots[1] == 0, EMPTY)])


@interval(VARIANCE, "profile", RANDOM, FITTED_SIGMA2)
def _joint_profile(e: Estimates, request: Request) -> Limits:
    def measure(tau2: Array, sigma2: Array | None) -> Array:
        return request.quantity.function(Point(e.family, None, tau2, {"sigma2": sigma2}))

    return Limits(Region.of(e, request.level).limits(measure=measure))


@interval(SIGMA2, "profile", RANDOM, FITTED_SIGMA2)
def _sigma2_profile(e: Estimates, request: Request) -> Limits:
    return Limits(Region.of(e, request.level).sigma2_limits)


@interval(VARIANCE, "wald", RANDOM, FITTED_SIGMA2, caveat=_WALD)
@interval(SIGMA2, "wald", RANDOM, FITTED_SIGMA2, caveat=_WALD)
def _joint_wald(e: Estimates, request: Request) -> Limits:
    """The delta method over both variances, cut to the quantity's range."""
    quantity = request.quantity
    covariance = e.variance_covariance
    function = quantity.function
    if quantity.name == "tau":  # its slope is infinite at 0, so go through tau2
        function = lambda point: point.tau2  # noqa: E731
    assert e.sigma2 is not None
    steps = 1e-5 * np.sqrt(covariance[:, [0, 1], [0, 1]])
    moves = np.array([0.0, 1.0, 2.0, 0.0, 0.0])
    sigma2 = e.sigma2[:, None] + steps[:, :1] * moves
    tau2 = e.tau2[:, None] + steps[:, 1:] * moves[[0, 3, 4, 1, 2]]
    values = function(Point(e.family, None, tau2, {"sigma2": sigma2}))
    # One-sided differences of second order: an estimate may sit on the boundary.
    change = 2.0 * values[:, [1, 3]] - 0.5 * values[:, [2, 4]] - 1.5 * values[:, :1]
    slope = np.where(steps > 0, change / steps, 0.0)
    se = np.sqrt(np.einsum("ri,rij,rj->r", slope, covariance, slope))
    limits = around(values[:, 0], z_value(request.level) * se)
    least = (
        0.0
        if quantity.group == SIGMA2
        else function(Point(e.family, None, 0 * tau2, {"sigma2": sigma2}))[:, 2:3]
    )
    cut = np.clip(limits, least, 1.0 if quantity.is_share else np.inf)
    notes = [
        (
            (cut != limits).any(axis=1) & ~np.isnan(se),
            "A limit is cut off at the end of the range.",
        ),
        (np.isinf(values[:, 0]), "There is no Wald interval around an infinite estimate."),
    ]
    return Limits(np.sqrt(cut) if quantity.name == "tau" else cut, notes)


@interval(VARIANCE, "bootstrap", RANDOM, NORMAL, resamples=True, caveat=_PERCENTILES)
@interval(SIGMA2, "bootstrap", RANDOM, FITTED_SIGMA2, resamples=True, caveat=_PERCENTILES)
def _bootstrap(e: Estimates, request: Request) -> Limits:
    """Percentiles of estimates on data drawn from the fitted model."""
    limits, failed = bootstrap.percentile_limits(e, request)
    return Limits(limits, [(failed, "Some resamples gave no fit, and are not counted.")])
