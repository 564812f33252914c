"""The `calibrated` intervals for mu and for a new effect, where the variances are known."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from hetmodel.data.batch import Batch
from hetmodel.families.base import KNOWN_VARIANCES
from hetmodel.inference.base import RANDOM, Limits, Request, interval
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.mean_intervals import TAILS
from hetmodel.inference.measures import MEAN, PREDICTION, QUANTITIES
from hetmodel.kernels.calibrated import calibrated_limits
from hetmodel.kernels.jit import Array
from hetmodel.kernels.threads import frozen

_OUTWARD = np.array([-1.0, 1.0])


@cache
def legendre_nodes(count: int) -> Array:
    return frozen(special.roots_legendre(count))


def mixed_limits(batch: Batch, pivot: Array, new: bool, level: float, rows: int = 2) -> Array:
    """Columns of the lower and the upper limit and, with three `rows`, the probability below 0.

    `pivot` marks the replicates that take Q's confidence distribution if they are small enough.
    """
    out, nodes = np.full((rows, len(batch)), np.nan), legendre_nodes(48 if level <= 0.95 else 192)
    arguments = (frozen(pivot & (batch.df <= 2), bool), 1.0 * new, 0.5 - 0.5 * level)
    batch.run(calibrated_limits, 50, nodes, *arguments, out)
    return out.T


def around_the_mean(e: Estimates, limits: Array, level: float) -> Array:
    """A prediction's limits, moved out where the usual interval for the mean is wider."""
    mean = e.mean_limits(e.family.defaults[MEAN], Request(QUANTITIES["mu"], level)).values
    return np.maximum(limits * _OUTWARD, mean * _OUTWARD) * _OUTWARD


@interval(MEAN, "calibrated", RANDOM, KNOWN_VARIANCES)
def _mean(e: Estimates, request: Request) -> Limits:
    return Limits(mixed_limits(e.batch, ~e.family.fitted, False, request.level))


@interval(PREDICTION, "calibrated", RANDOM, KNOWN_VARIANCES)
def _prediction(e: Estimates, request: Request) -> Limits:
    limits = mixed_limits(e.batch, ~e.family.fitted, True, request.level)
    return Limits(around_the_mean(e, limits, request.level))


TAILS[_mean] = lambda e: mixed_limits(e.batch, ~e.family.fitted, False, 0.95, 3)[:, 2]
