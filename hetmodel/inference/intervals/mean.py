"""Intervals for the mean effect and for a new study's effect.

Most are an estimate plus and minus a multiple of a standard error, and `pivot` registers those.
Limits have the shape (replicates, 2).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.families.base import FITTED_SIGMA2, KNOWN_VARIANCES, NORMAL
from hetmodel.inference import mixture
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals import bootstrap
from hetmodel.inference.intervals.integrated import integrated
from hetmodel.inference.intervals.profile import Region
from hetmodel.inference.measures import MEAN, PREDICTION
from hetmodel.inference.numerics import t_value, z_value
from hetmodel.inference.registry import ESTIMATES, RANDOM, Limits, Request, around, interval
from hetmodel.kernels.normal import profile

# Methods of the form mu +- t SE: each gives the SE, and the df or None for the normal.
Pivot = Callable[[Estimates], tuple[Array, Array | None]]
PIVOTS: dict[str, Pivot] = {}
# For other methods that have a test, by their function: the probability of a mean below 0.
TAILS: dict[Callable[..., Limits], Callable[[Estimates], Array]] = {}


def pivot(
    name: str, *needs: str, doubts: Callable[[Estimates, Array], Any] = lambda e, se: ()
) -> Callable[[Pivot], Pivot]:
    def register(function: Pivot) -> Pivot:
        @interval(MEAN, name, *needs)
        def limits(e: Estimates, request: Request) -> Limits:
            se, df = function(e)
            return Limits(around(e.mu, t_value(df, request.level) * se), doubts(e, se))

        PIVOTS[name] = function
        return function

    return register


_NO_WIDTH = "The effects are identical, so this interval has no width; use hksj-floor."


def knapp_hartung(e: Estimates) -> Array:
    """The factor Q(tau2) / (k - 1) on the variance of mu (Hartung and Knapp 2001)."""
    return e.surface.q / e.batch.df


@pivot("hksj-floor", RANDOM, KNOWN_VARIANCES)
def _hksj_floor(e: Estimates) -> tuple[Array, Array | None]:
    """As hksj, with the factor never below 1 (Knapp and Hartung 2003)."""
    return e.se * np.sqrt(np.maximum(knapp_hartung(e), 1.0)), e.batch.df


@pivot("wald", ESTIMATES)
def _wald(e: Estimates) -> tuple[Array, Array | None]:
    return e.se, None


@pivot("t", ESTIMATES)
def _t(e: Estimates) -> tuple[Array, Array | None]:
    return e.se, e.family.df


@pivot("hksj", RANDOM, KNOWN_VARIANCES, doubts=lambda e, se: [(se <= 1e-8 * e.se, _NO_WIDTH)])
def _hksj(e: Estimates) -> tuple[Array, Array | None]:
    return e.se * np.sqrt(knapp_hartung(e)), e.batch.df


@interval(MEAN, "profile", RANDOM, NORMAL)
def _profile(e: Estimates, request: Request) -> Limits:
    """Hardy and Thompson (1996). The restricted likelihood has no mu, so the full one is used."""
    note = "From the full likelihood, whatever the estimator."
    limits = Region.of(e, request.level, restricted=False).limits(profile.MEAN)
    return Limits(limits, [(e.estimator.restricted is not False, note)])


def _integrated(e: Estimates, variable: mixture.Variable, level: float) -> Array:
    limits = integrated(e).quantile(variable, mixture.tails(level))
    return np.where(np.isnan(e.tau2)[:, None], np.nan, limits)


@interval(MEAN, "integrated", RANDOM, FITTED_SIGMA2)
def integrated_mean(e: Estimates, request: Request) -> Limits:
    level = request.level
    return Limits(e.cached(("mean", level), lambda: _integrated(e, mixture.MU, level)))


TAILS[integrated_mean] = lambda e: integrated(e).cdf(mixture.MU, np.zeros(1))[:, 0]


@interval(PREDICTION, "integrated", RANDOM, FITTED_SIGMA2)
def _integrated_prediction(e: Estimates, request: Request) -> Limits:
    note = "With no variances at all, this interval covers as little as 88%."
    limits = _integrated(e, mixture.NEW_EFFECT, request.level)
    return Limits(limits, [(e.batch.missing == e.batch.k, note)])


def prediction_limits(mu: Array, se: Any, tau2: Any, df: Array | None, level: float) -> Array:
    """mu +- t sqrt(tau2 + SE^2) (Borenstein et al. 2017, appendix 3)."""
    return around(mu, t_value(df, level) * np.sqrt(tau2 + np.square(se)))


_AS_KNOWN = "It takes tau2 as known, and so covers too little with few studies."
TOO_FEW_FOR_HTS = "Not defined: hts has k - 2 degrees of freedom, and none are left."
PLUGGED_IN = (
    "It takes tau2 as estimated, and can cover far too little where studies differ in size."
)


@interval(PREDICTION, "hts", RANDOM)
def _hts(e: Estimates, request: Request) -> Limits:
    """Higgins, Thompson and Spiegelhalter (2009): t on k - 2 degrees of freedom."""
    limits = prediction_limits(e.mu, e.se, e.tau2, e.family.df - 1.0, request.level)
    return Limits(limits, [(e.family.df == 1, TOO_FEW_FOR_HTS), (e.family.df > 1, PLUGGED_IN)])


@interval(PREDICTION, "t", RANDOM, caveat=PLUGGED_IN)
def _t_prediction(e: Estimates, request: Request) -> Limits:
    return Limits(prediction_limits(e.mu, e.se, e.tau2, e.family.df, request.level))


@interval(PREDICTION, "normal", RANDOM, caveat=_AS_KNOWN)
def _normal_prediction(e: Estimates, request: Request) -> Limits:
    return Limits(prediction_limits(e.mu, e.se, e.tau2, None, request.level))


@interval(PREDICTION, "plugin", RANDOM, caveat=_AS_KNOWN)
def _plugin(e: Estimates, request: Request) -> Limits:
    limits = around(e.mu, z_value(request.level) * np.sqrt(e.tau2))
    return Limits(limits, [(e.tau2 == 0, "tau2 is estimated as 0, so this interval has no width.")])


@interval(PREDICTION, "bootstrap", RANDOM, KNOWN_VARIANCES, resamples=True, plain_only=True)
def _bootstrap(e: Estimates, request: Request) -> Limits:
    return Limits(bootstrap.prediction_limits(e, request))
