"""Intervals that need only a family's likelihood, whatever its form.

The `profile` intervals follow Hardy and Thompson (1996), and the `calibrated` ones are ours. Trial
values have the shape (replicates, points), and limits (replicates, 2).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
from scipy import special

from hetmodel.arrays import Array, frozen
from hetmodel.data.batch import Surface
from hetmodel.families.base import HELD_MEAN, LIKELIHOOD, Family
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.calibrated.known import around_the_mean, legendre_nodes
from hetmodel.inference.intervals.mean import TAILS
from hetmodel.inference.intervals.ratio import with_edges
from hetmodel.inference.measures import (
    MEAN,
    PREDICTION,
    QUANTITIES,
    RATIO,
    VARIANCE,
    Point,
    from_cv,
)
from hetmodel.inference.numerics import bracketed_root, lowest, t_value, z_value
from hetmodel.inference.registry import RANDOM, Limits, Request, interval
from hetmodel.kernels.normal.calibrated import normal_mixture

_LARGEST_TAU = 10.0  # of the calibrated mixture: on a log scale, far beyond any real effect
_AS_IF_INFINITE = 40.0**2  # a tau2 that stands for infinity
_BY_PROFILE = (
    "The estimate is infinite, or tau is unknown or very large, so these are the limits of the "
    "profile likelihood cut at t squared. There may be no finite one."
)


def _tau2_scale(e: Estimates, x: Array, top: float = _AS_IF_INFINITE) -> tuple[Array, Array]:
    """tau2 from 0 to `top` as x goes from 0 to 1, evenly in log(tau2 + c), and its slope."""
    unit = np.square(e.family.span)[:, None]
    offset = np.minimum(1.0 / e.batch.common.weight[:, None], unit)
    span = np.log1p(top * unit / offset)
    return offset * np.expm1(span * x), offset * span * np.exp(span * x)


def _heights(e: Estimates, tau2: Array, restricted: bool) -> Array:
    found = e.residual.family.informative.at(tau2, logs=True)
    heights = found.restricted if restricted else found.full
    assert heights is not None
    return np.where(e.family.uninformed[:, None], 0.0, heights)


def critical(e: Estimates, level: float, calibrated: bool) -> Array:
    """The deviance's cut: chi-square's, or if calibrated that times (df + 1) / df."""
    return z_value(level) ** 2 * (1.0 + calibrated / e.family.df)


def _region(e: Estimates, restricted: bool, cut: Array | float) -> tuple[Array, Array]:
    return region(e.residual, str(restricted), lambda tau2: _heights(e, tau2, restricted), cut)


def region(
    e: Estimates, key: Hashable, of: Callable[[Array], Array], cut: Array | float
) -> tuple[Array, Array]:
    """The outermost variances within `cut` of the least deviance, and the log-likelihood's top."""

    def height(x: Array) -> Array:
        return of(_tau2_scale(e, x)[0])

    def scan() -> tuple[Array, Array, Array]:
        least, where = lowest(lambda x: -height(x), len(e.batch), 3)
        x = np.sort(np.column_stack([np.tile(np.linspace(0, 1, 17), (len(where), 1)), where]))
        return -least, x, height(x)

    top, x, heights = e.cached(("scan", key), scan)
    floor = (top - 0.5 * cut)[:, None]
    inside = heights > floor
    first = np.column_stack([inside.argmax(axis=1), 17 - inside[:, ::-1].argmax(axis=1)])
    outer = np.clip(first + np.array([-1, 1]), 0, 17)
    ends = [np.take_along_axis(y, at, 1) for at in (outer, first) for y in (x, heights - floor)]
    tau2 = _tau2_scale(
        e, bracketed_root(lambda x: height(x) - floor, ends[0], ends[1], ends[2], ends[3])
    )[0]
    tau2 = np.where(inside[:, [0, -1]], [0.0, np.inf], tau2)
    return np.where(np.isnan(e.family.df)[:, None], np.nan, tau2), top


def _tau2(e: Estimates, level: float, calibrated: bool) -> tuple[Array, Array]:
    cut = critical(e, level, calibrated)
    restricted = calibrated or bool(e.estimator.restricted)
    return e.residual.cached(
        ("tau2 region", level, calibrated), lambda: _region(e, restricted, cut)
    )


def _variance_limits(calibrated: bool) -> Callable[[Estimates, Request], Limits]:
    def limits(e: Estimates, request: Request) -> Limits:
        tau2 = _tau2(e, request.level, calibrated)[0]
        values = request.quantity.function(Point(e.family, None, np.minimum(tau2, 1e150)))
        return Limits(np.where(np.isinf(tau2) & (values > 1e50), np.inf, values))

    return limits


def _ratio_limits(calibrated: bool) -> Callable[[Estimates, Request], Limits]:
    """PropImp (Cairns and Prendergast 2020), with the likelihood in place of Q. This form is ours.

    The limits are the extremes of tau / |mu| over the region in which the deviance of tau2 and the
    squared z of mu add up to no more than the cut.
    """

    def compute(e: Estimates, level: float) -> Limits:
        tau2, top = _tau2(e, level, calibrated)
        size = np.abs(e.mu)[:, None]
        low, high = np.sqrt(
            np.minimum(tau2, _AS_IF_INFINITE * np.square(e.family.span)[:, None])
        ).T[:, :, None]
        cut = critical(e, level, calibrated)[:, None]
        mu = QUANTITIES["mu"]
        name = (e.family.defaults if calibrated else e.family.basis)["mu"]
        mean = e.mean_limits(name, Request(mu, level)).values
        reach = np.abs(mean - e.mu[:, None]).max(axis=1)[:, None]
        tau = low + (high - low) * np.sin(np.linspace(0.0, 0.5 * np.pi, 49)) ** 2
        heights = _heights(e, tau * tau, calibrated or bool(e.estimator.restricted))
        left = reach * np.sqrt(np.maximum(1.0 - 2.0 * (top[:, None] - heights) / cut, 0.0))
        cv = np.column_stack([(tau / (size + left)).min(1), (tau / (size - left)).max(1)])
        cv[e.family.uninformed & ~np.isnan(e.family.df)] = 0.0, np.inf
        return with_edges(cv, (reach >= size)[:, 0] | np.isinf(tau2[:, 1]), empty=False)

    def limits(e: Estimates, request: Request) -> Limits:
        cv = e.cached(("cv", request.level, calibrated), lambda: compute(e, request.level)).values
        return Limits(from_cv(request.quantity, e.family, cv))

    return limits


def _profile(e: Estimates, cut: Array | float) -> Array:
    """The mu whose deviance, minimised over tau2, is at most `cut`."""
    tau2, top = _region(e, False, cut)
    low, high = np.sqrt(np.minimum(np.nan_to_num(tau2), _AS_IF_INFINITE)).T[:, :, None]
    floor = (top - 0.5 * cut)[:, None]

    def extreme(sign: float) -> Array:
        def along(x: Array) -> Array:
            between = np.square(low + (high - low) * np.sin(0.5 * np.pi * x) ** 2)
            best = e.family.at(between, logs=True)
            far = (25.0 + 8.0 * np.sqrt(between)) * e.family.mu_unit
            assert best.full is not None
            centre = np.clip(best.mu, -far, far)
            room = np.sqrt(np.maximum(best.full - floor, 0.0))

            def gap(mu: Array) -> Array:  # nearly linear in mu
                return room - np.sqrt(np.maximum(best.full - e.family.at_mean(mu, between), 0.0))

            step = sign * np.minimum(3.0 * room * np.sqrt(best.variance), 2.0 * far)
            while ((short := (end := gap(centre + step)) > 0) & (np.abs(step) < 2.0 * far)).any():
                step = np.where(short, 3.0 * step, step)
            root = bracketed_root(
                gap, centre, room, centre + step, end, 10 if np.isfinite(best.mu).all() else 40
            )
            return np.where(room > 0, np.where(short, -np.inf, -sign * root), np.nan)

        least, where = lowest(along, len(e.batch), 2)
        # A limit that is reached only at the largest tau2 would go further with it.
        return np.where(np.isinf(tau2[:, 1]) & (where == 1), sign * np.inf, -sign * least)

    return np.column_stack([extreme(-1.0), extreme(1.0)])


def weights_of_tau2(e: Estimates) -> tuple[Array, Array, Surface]:
    """The calibrated mixture: its log weights, its values of tau2, and the fit at each of those.

    The weight is the restricted likelihood times its Jeffreys prior. Shapes are (replicates, 32).
    """
    family = e.family.informative

    def compute() -> tuple[Array, Array, Surface]:
        nodes, weights = legendre_nodes(32)
        tau2, slope = _tau2_scale(e, 0.5 * (nodes + 1.0), _LARGEST_TAU**2)
        first = family.at(tau2, logs=True)
        # A second rule, over only the part that has mass, follows a peak however sharp.
        logs = first.restricted + np.log(slope * np.sqrt(first.trace))
        has_mass = logs > np.nanmax(logs, 1, initial=-1e300, keepdims=True) - 14
        x = np.r_[0, 0.5 * (nodes + 1), 1]
        left = x[has_mass.argmax(axis=1), None]
        right = x[33 - has_mass[:, ::-1].argmax(axis=1), None]
        tau2, slope = _tau2_scale(e, left + (right - left) * x[1:-1], _LARGEST_TAU**2)
        found = family.at(tau2, logs=True)
        return found.restricted + np.log(weights * slope * np.sqrt(found.trace)), tau2, found

    return e.cached("weights of tau2", compute)


def _mixed(e: Estimates, new: bool, level: float, width: int = 2) -> Array:
    logs, tau2, found = weights_of_tau2(e.residual)
    if e.residual.family.informative is not e.family:
        found = e.cached("fits at those", lambda: e.family.at(tau2))
    mean = found.mu
    variance = found.variance
    out = np.full((width, len(logs)), np.nan)
    layers = np.stack([logs, mean, np.sqrt(variance + new * tau2)], 1)
    usable = np.isfinite(mean).all(axis=1) & ~np.isnan(e.family.df + e.mu)
    normal_mixture(layers, frozen(usable, bool), 0.5 - 0.5 * level, out)
    return out.T


def deviance_p_value(e: Estimates, without: Family, df: int) -> Array:
    """That the moderators do nothing: the likelihood-ratio test, averaged over tau2 (ours)."""
    logs, tau2, _ = weights_of_tau2(e.residual)
    with_them, without_them = (np.asarray(x.at(tau2, logs=True).full) for x in (e.family, without))
    fall = with_them - without_them
    p = special.chdtrc(df, np.maximum(2.0 * fall, 0.0))
    return np.where(e.family.uninformed, np.nan, (special.softmax(logs, axis=1) * p).sum(axis=1))


def _is_beyond_the_mixture(e: Estimates) -> Array:
    """Where the mixture, which stops at its largest tau, would mislead."""
    large = e.tau2 > np.square(0.5 * _LARGEST_TAU * e.family.span)
    return (np.isinf(e.mu) | large | e.family.uninformed) & ~np.isnan(e.family.df)


def _mean_limits(e: Estimates, level: float) -> Array:
    limits = _mixed(e, False, level)
    if len(rows := np.flatnonzero(_is_beyond_the_mixture(e))):
        part = Estimates(e.family.like(e.batch.take(rows)), e.estimator)
        limits[rows] = _profile(part, np.square(t_value(part.family.df, level)))
    return limits


@interval(MEAN, "calibrated", RANDOM, LIKELIHOOD)
def _mean(e: Estimates, request: Request) -> Limits:
    return Limits(
        e.cached(("calibrated mean", request.level), lambda: _mean_limits(e, request.level)),
        [(_is_beyond_the_mixture(e), _BY_PROFILE)],
    )


@interval(MEAN, "profile", RANDOM, HELD_MEAN, slow=True)
def _mean_profile(e: Estimates, request: Request) -> Limits:
    return Limits(_profile(e, z_value(request.level) ** 2))


@interval(PREDICTION, "calibrated", RANDOM, LIKELIHOOD)
def _prediction(e: Estimates, request: Request) -> Limits:
    limits = around_the_mean(e, _mixed(e, True, request.level), request.level)
    return Limits(np.where(_is_beyond_the_mixture(e)[:, None], [-np.inf, np.inf], limits))


TAILS[_mean] = lambda e: np.where(
    _is_beyond_the_mixture(e), np.nan, _mixed(e, False, 0.95, 3)[:, 2]
)
interval(VARIANCE, "calibrated", RANDOM, LIKELIHOOD)(_variance_limits(True))
interval(VARIANCE, "profile", RANDOM, LIKELIHOOD)(_variance_limits(False))
interval(RATIO, "calibrated", RANDOM, LIKELIHOOD)(_ratio_limits(True))
interval(RATIO, "propimp", RANDOM, LIKELIHOOD, slow=True)(_ratio_limits(False))
