"""The `calibrated` intervals for mu and for a new effect, where the variances are known.

The method is ours: mu is normal at each tau2, and tau2 is weighted by the restricted likelihood
times its Jeffreys prior. docs/intervals.md has its coverage. Limits have the shape (replicates, 2).
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from hetmodel.arrays import Array, frozen
from hetmodel.data.batch import Batch
from hetmodel.families.base import KNOWN_VARIANCES
from hetmodel.inference import contrasts
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.mean import TAILS
from hetmodel.inference.measures import MEAN, PREDICTION, QUANTITIES
from hetmodel.inference.registry import RANDOM, Limits, Request, interval
from hetmodel.kernels.normal.calibrated import calibrated_limits, normal_mixture

_OUTWARD = np.array([-1.0, 1.0])


@cache
def legendre_nodes(count: int) -> Array:
    return frozen(special.roots_legendre(count))


def _nodes_for(level: float) -> Array:
    return legendre_nodes(48 if level <= 0.95 else 192)


def mixed_limits(
    batch: Batch, pivot: Array, new: bool, level: float, rows: int = 2, kept: Array | None = None
) -> Array:
    """Columns of the lower and the upper limit and, with three `rows`, the probability below 0.

    `pivot` marks the replicates that take Q's confidence distribution if they are small enough.
    """
    out = np.full((rows, len(batch)), np.nan)
    kept = np.empty((0, 0)) if kept is None else kept
    arguments = (frozen(pivot & (batch.df <= 2), bool), 1.0 * new, 0.5 - 0.5 * level)
    batch.run(calibrated_limits, 50, _nodes_for(level), *arguments, kept, out)
    return out.T


def _limits(e: Estimates, new: bool, level: float, rows: int = 2) -> Array:
    """As `mixed_limits`. The contrasts of a regression share the weights of tau2."""
    if not e.shares_solutions:
        return mixed_limits(e.batch, ~e.family.fitted, new, level, rows)

    def weigh() -> Array:
        kept = np.empty((2, _nodes_for(level).shape[1] + 1))
        mixed_limits(e.residual.batch, ~e.family.fitted, False, level, kept=kept)
        return kept

    log_weights, tau2 = e.residual.cached(("weights of tau2", level), weigh)
    mean, variance = contrasts.mean_at(e, tau2)
    out = np.full((rows, 1), np.nan)
    layers = np.array([[log_weights, mean, np.sqrt(variance + new * tau2)]])
    normal_mixture(layers, frozen([True], bool), 0.5 - 0.5 * level, out)
    return out.T


def around_the_mean(e: Estimates, limits: Array, level: float) -> Array:
    """A prediction's limits, moved out where the usual interval for the mean is wider."""
    mean = e.mean_limits(e.family.defaults[MEAN], Request(QUANTITIES["mu"], level)).values
    return np.maximum(limits * _OUTWARD, mean * _OUTWARD) * _OUTWARD


@interval(MEAN, "calibrated", RANDOM, KNOWN_VARIANCES)
def _mean(e: Estimates, request: Request) -> Limits:
    return Limits(_limits(e, False, request.level))


@interval(PREDICTION, "calibrated", RANDOM, KNOWN_VARIANCES)
def _prediction(e: Estimates, request: Request) -> Limits:
    limits = _limits(e, True, request.level)
    return Limits(around_the_mean(e, limits, request.level))


TAILS[_mean] = lambda e: _limits(e, False, 0.95, 3)[:, 2]
