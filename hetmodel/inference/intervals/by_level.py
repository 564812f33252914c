"""With clusters: intervals for the measures at each level.

A level's variance has the profile-likelihood interval (Konstantopoulos 2011). The other measures
take their extremes over the likelihood region, which is our construction. Limits have the shape
(replicates, 2).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.families.base import CLUSTERS
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.calibrated.likelihood import critical, region
from hetmodel.inference.measures import LEVEL, QUANTITIES, Point
from hetmodel.inference.numerics import bracketed_root
from hetmodel.inference.registry import RANDOM, Limits, Request, interval
from hetmodel.kernels.clustered.three_level import BETWEEN, BOTH, WITHIN


def _height(e: Estimates, held: int, between: Any, within: Any) -> Array:
    layers = e.family.level_layers(held, between, within)
    return layers.log_likelihood(bool(e.estimator.restricted))


def _level_profile(e: Estimates, held: int, cut: Array) -> tuple[Array, Array]:
    """The profile interval for one level's variance, and the log-likelihood's top."""

    def height(x: Array) -> Array:
        return _height(e, held, x, 0.0) if held == BETWEEN else _height(e, held, 0.0, x)

    return e.cached(("level", held, cut.tobytes()), lambda: region(e, held, height, cut))


def _region_points(e: Estimates, cut: Array) -> tuple[Array, Array, Array]:
    """Points that fill the likelihood region to its edge. The construction is ours.

    It gives both variances, and the share of mu's margin of error that the deviance at each point
    leaves. Each has the shape (replicates, 41 * 13).
    """
    family = e.family
    ends, top = _level_profile(e, WITHIN, cut)
    far = np.square(40.0 * family.span)[:, None]
    low, high = np.sqrt(np.minimum(ends, far)).T[:, :, None]
    within = np.square(low + (high - low) * np.sin(np.linspace(0.0, 0.5 * np.pi, 41)) ** 2)
    floor = (top - 0.5 * cut)[:, None]
    best = family.level_layers(WITHIN, 0.0, within)
    inner = best.log_likelihood(bool(e.estimator.restricted)) - floor

    def gap(sd: Array) -> Array:
        return _height(e, BOTH, sd * sd, within) - floor

    edges = []
    for end in (
        np.sqrt(np.minimum(_level_profile(e, BETWEEN, cut)[0], far)).T[:, :, None] + 0.0 * within
    ):
        root = bracketed_root(gap, end, outer := gap(end), np.sqrt(best.between), inner, 8)
        edges.append(np.where(outer >= 0, end, root)[:, :, None])
    between = np.square(
        edges[0] + (edges[1] - edges[0]) * np.sin(np.linspace(0.0, 0.5 * np.pi, 13)) ** 2
    )
    between = between.reshape(len(top), -1)
    within = np.repeat(within, 13, axis=1)
    room = (_height(e, BOTH, between, within) - floor) / (0.5 * cut[:, None])
    return between, within, np.sqrt(np.clip(room, 0.0, 1.0))


def _level_limits(calibrated: bool) -> Callable[[Estimates, Request], Limits]:
    def limits(e: Estimates, request: Request) -> Limits:
        name = request.quantity.name
        cut = critical(e, request.level, calibrated)
        if name.startswith("tau2"):
            return Limits(
                _level_profile(e.residual, BETWEEN if name == "tau2_between" else WITHIN, cut)[0]
            )
        shared = e.residual
        between, within, left = shared.cached(
            ("points", cut.tobytes()), lambda: _region_points(shared, cut)
        )
        mu = QUANTITIES["mu"]
        mean = e.mean_limits("cr2", Request(mu, request.level)).values
        size = np.abs(e.mu)[:, None]
        reach = 0.5 * np.diff(mean) * left
        others = {"tau2_within": within}
        lower, upper = (
            request.quantity.function(Point(e.family, np.maximum(x, 0.0), between + within, others))
            for x in (size + reach, size - reach)
        )
        return Limits(
            np.column_stack([np.fmin.reduce(lower, axis=1), np.fmax.reduce(upper, axis=1)])
        )

    return limits


interval(LEVEL, "calibrated", RANDOM, CLUSTERS)(_level_limits(True))
interval(LEVEL, "profile", RANDOM, CLUSTERS)(_level_limits(False))
