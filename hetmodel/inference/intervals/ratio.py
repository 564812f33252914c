"""Intervals for CV_B, M1 and M2 (Cairns and Prendergast 2020, section 4).

Each method gives limits for CV_B; the other two measures are functions of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from hetmodel.arrays import Array, frozen
from hetmodel.families.base import FITTED_SIGMA2, KNOWN_VARIANCES, NORMAL
from hetmodel.inference import contrasts, mixture
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.integrated import integrated
from hetmodel.inference.intervals.profile import Region
from hetmodel.inference.intervals.variance import EMPTY, q_profile_limits
from hetmodel.inference.measures import QUANTITIES, RATIO, from_cv
from hetmodel.inference.numerics import lowest, z_value
from hetmodel.inference.registry import RANDOM, Limits, Request, around, interval
from hetmodel.kernels.normal import profile, q_profile
from hetmodel.kernels.posterior import quadrature

_ONE_FIXED = "It takes one of the two estimates as exact, and so covers too little."
_AT_ZERO = "tau2 is estimated as 0, so the whole range is given."
CvLimits = Callable[[Estimates, float], Limits]


def for_cv(name: str, *needs: str, **details: Any) -> Callable[[CvLimits], CvLimits]:
    def register(function: CvLimits) -> CvLimits:
        @interval(RATIO, name, RANDOM, NORMAL, *needs, **details)
        def limits(e: Estimates, request: Request) -> Limits:
            level = request.level
            cv, notes = e.cached((function, level), lambda: function(e, level))
            if request.widest_at_zero:
                zero = e.tau2 == 0
                cv = np.where(zero[:, None], [0.0, np.inf], cv)
                notes = [(zero, _AT_ZERO), *((which & ~zero, text) for which, text in notes)]
            return Limits(from_cv(request.quantity, e.family, cv), notes)

        return function

    return register


def _basis(e: Estimates, name: str, level: float) -> Array:
    quantity = QUANTITIES[name]
    return e.method(quantity, e.family.basis[name]).function(e, Request(quantity, level)).values


def _mean_reach(e: Estimates, level: float) -> Array:
    """The half-width for mu: Wald's, unless the family finds that far too short."""
    return np.abs(_basis(e, "mu", level) - e.mu[:, None]).max(axis=1)


def _tau_limits(e: Estimates, level: float) -> Array:
    return np.sqrt(_basis(e, "tau2", level))


def with_edges(cv: Array, spans_zero: Array, empty: bool = True) -> Limits:
    cv[spans_zero & ~np.isnan(cv[:, 0]), 1] = np.inf
    return Limits(cv, [((cv[:, 1] == 0) & empty, EMPTY)])


def _combined(e: Estimates, tau: Array, reach: Array | float, empty: bool = True) -> Limits:
    """The lower tau over the upper |mu|, and the upper over the lower (equation 17)."""
    size = np.abs(e.mu)
    return with_edges(tau / around(size, -reach), reach >= size, empty)


@lru_cache(maxsize=1024)
def _quantile_series(df: float, z: float) -> Array:
    """The Chebyshev series in x of the log chi-square quantile that is exceeded w.p. Phi(-z x)."""

    def log_quantile(x: Array) -> Array:
        tail = special.ndtr(-np.abs(z * x))
        inverses = special.gammainccinv(0.5 * df, tail), special.gammaincinv(0.5 * df, tail)
        return np.log(2.0 * np.where(x > 0, *inverses))

    return chebyshev.chebinterpolate(log_quantile, 15 if z < 2.6 else 40)


def propagated(
    below: Callable[[Array], Array],
    tau2: Array,
    size: Array,
    reach: Array,
    level: float,
    rounds: int,
) -> Array:
    """PropImp's limits for CV_B, by a search over tau between its own limits.

    `below` gives the confidence that tau2 lies above each of its values (replicates, points).
    `size` is |mu|, and `reach` the half-width of its interval.
    """
    z = z_value(level)
    low, high = np.sqrt(tau2).T[:, :, None]

    def extreme(sign: float) -> Array:
        def along(x: Array) -> Array:
            tau = low + (high - low) * np.sin(0.5 * np.pi * x) ** 2
            used = np.clip(sign * special.ndtri(below(tau * tau)) / z, 0.0, 1.0)
            left = sign * reach[:, None] * np.sqrt(1.0 - used * used)
            return sign * tau / (size[:, None] + left)

        return sign * lowest(along, len(size), rounds)[0]

    return np.column_stack([extreme(1.0), extreme(-1.0)])


def _shared_propimp(shared: Estimates, level: float, size: Array, reach: Array) -> Array:
    """For one contrast of a regression, from the Q that they all share."""

    def prepare() -> tuple[Array, Callable[[Array], Array]]:
        tau2 = q_profile_limits(shared.batch, level).values
        return tau2, contrasts.q_between(shared.batch, *tau2[0])

    tau2, q = shared.cached(("q", level), prepare)
    df = shared.batch.df[0]
    return propagated(lambda x: special.chdtr(df, q(x)), tau2, size, reach, level, rounds=6)


@for_cv("propimp", KNOWN_VARIANCES)
def _propimp(e: Estimates, level: float) -> Limits:
    """Equation 19: the widest limits as z is shared out between tau and mu (Newcombe 2011)."""
    z = z_value(level)
    size = np.abs(e.mu)
    reach = _mean_reach(e, level)
    if e.shares_solutions:
        return with_edges(_shared_propimp(e.residual, level, size, reach), reach >= size)
    df = np.maximum(e.batch.k - e.batch.coefficients, 1)
    distinct, which = (df, [0]) if len(df) == 1 else np.unique(df, return_inverse=True)
    series = frozen([_quantile_series(value, z) for value in distinct.tolist()])
    cv = np.empty((2, len(df)))
    arguments = (series, frozen(which, np.int64), frozen(size), frozen(reach), cv)
    e.batch.run(q_profile.propimp, 500, *arguments)
    return with_edges(cv.T, reach >= size)


@for_cv("propimp", FITTED_SIGMA2)
def _propimp_by_profile(e: Estimates, level: float) -> Limits:
    size = np.abs(e.mu)
    reach = _mean_reach(e, level)
    cv = Region.of(e, level).limits(profile.RATIO, mean=size, se=reach / z_value(level))
    return with_edges(cv, reach >= size)


@for_cv("alpha-adjusted", caveat="It can cover too little when tau is small.")
def _alpha_adjusted(e: Estimates, level: float) -> Limits:
    """Both limits at z / sqrt(2): 83.42 % for a 95 % interval."""
    reduced = math.erf(0.5 * z_value(level))
    return _combined(e, _tau_limits(e, reduced), _mean_reach(e, level) * math.sqrt(0.5))


def log_cv_moments(e: Estimates) -> tuple[Array, Array]:
    """The approximate variance and bias of log CV_B, which is logit M1 (Theorem 1)."""
    from_tau = e.tau2_variance / (4.0 * e.tau2**2)
    from_mu = np.square(e.se / e.mu)
    return from_tau + from_mu, 0.5 * from_mu - from_tau


@for_cv("wald")
def _wald(e: Estimates, level: float) -> Limits:
    """Equation 13, on the log scale."""
    log_cv = 0.5 * np.log(e.tau2) - np.log(np.abs(e.mu))
    cv = np.exp(around(log_cv, z_value(level) * np.sqrt(log_cv_moments(e)[0])))
    zero = e.tau2 == 0
    no_mean = (e.mu == 0) & (e.tau2 > 0)
    cv[zero | no_mean] = 0.0, np.inf
    return Limits(cv, [(zero, _AT_ZERO)])


@for_cv("fixed-mu", caveat=_ONE_FIXED)
def _fixed_mu(e: Estimates, level: float) -> Limits:
    return _combined(e, _tau_limits(e, level), 0.0)


@for_cv("fixed-tau", caveat=_ONE_FIXED)
def _fixed_tau(e: Estimates, level: float) -> Limits:
    cv, notes = _combined(e, np.sqrt(e.tau2)[:, None], _mean_reach(e, level), empty=False)
    return Limits(cv, [*notes, (e.tau2 == 0, "tau is held at its estimate of 0.")])


@for_cv("both")
def _both(e: Estimates, level: float) -> Limits:
    return _combined(e, _tau_limits(e, level), _mean_reach(e, level))


@for_cv("pivot", FITTED_SIGMA2, slow=True)
def _integrated_pivot(e: Estimates, level: float) -> Limits:
    """Quantiles of tau / |mu| under the `integrated` distribution."""
    cv = np.exp(integrated(e, over_both=True).quantile(mixture.LOG_CV, mixture.tails(level)))
    return Limits(np.where(np.isnan(e.tau2)[:, None], np.nan, cv))


@for_cv("pivot", KNOWN_VARIANCES)
def _pivot(e: Estimates, level: float) -> Limits:
    """Quantiles of tau / |mu|, with tau2 from inverting Q, and mu normal given it."""
    tails = mixture.tails(level)
    at_zero = special.chdtrc(e.batch.df, e.batch.common.q)[:, None]
    priors = mixture.prior_rows(quadrature.PIVOT), mixture.prior_rows(quadrature.FIXED)
    p = (tails - at_zero) / (1.0 - at_zero)
    cv = np.where(
        p <= 0, 0.0, np.exp(mixture.Mixture(e.batch, *priors).quantile(mixture.LOG_CV, p))
    )
    return Limits(cv, [(cv[:, 1] == 0, EMPTY)])
