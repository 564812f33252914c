"""Statistics of the data alone: Q and its relatives, their intervals and their tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from hetmodel.data.batch import Batch
from hetmodel.errors import UnavailableError, whole_number
from hetmodel.families.base import Family
from hetmodel.inference.base import Inference, Limits, Request, around, interval
from hetmodel.inference.measures import (
    QUANTITIES,
    STATISTIC,
    Point,
    adjusted_size,
    needs_sizes,
    quantity,
)
from hetmodel.inference.mixture import tails
from hetmodel.inference.numerics import chi2_above, z_value
from hetmodel.inference.variance_intervals import q_profile_limits
from hetmodel.kernels import resampling
from hetmodel.kernels.jit import Array
from hetmodel.kernels.resampling import STATISTICS
from hetmodel.kernels.threads import each, frozen

TOO_SHORT_AT_HIGH_I2 = "Above 50% this interval covers too little; that for I2 holds its level."
_F_CAVEAT = (
    "This interval covers too little for large SMDs, and where sizes or SDs differ much between "
    "studies; that for I2_A holds its level."
)
_BLOCK = 64  # replicates that share a random stream, however many threads there are


def _needs_variances(family: Family) -> str | None:
    reason = family.no_variances() or family.dependence()
    return "it needs every study's variance" if family.any_fitted else reason


def _needs_plain(family: Family) -> str | None:
    plain = family.batch.design is None
    return _needs_variances(family) if plain else "it is not defined with moderators"


def _needs_anova(family: Family) -> str | None:
    return _needs_plain(family) or needs_sizes(family.batch) or QUANTITIES["J2"].obstacle(family)


def _observed(batch: Batch) -> Array:
    values = np.empty((len(batch), len(STATISTICS)))
    batch.run(resampling.heterogeneity_statistics, 10, values)
    return values


@quantity(
    "I2_Q",
    "I2_Q",
    "I2 as RevMan and meta compute it, from Q alone.",
    is_share=True,
    obstacle=_needs_variances,
    estimates="I2",
)
def _i2_q(family: Family) -> Array:
    """max(0, (Q - k + 1) / Q) (Lin eq. 1)."""
    return np.maximum(1.0 - family.cochran_df / family.cochran, 0.0)


def higgins_thompson(q: Array, df: Array, level: float) -> Array:
    """Limits for H^2 = Q / df, from the standard error of log H (Higgins and Thompson 2002)."""
    large = 0.5 * np.log(q / df) / (np.sqrt(2.0 * q) - np.sqrt(2.0 * df - 1.0))
    small = np.sqrt((1.0 - 1.0 / (3.0 * (df - 1.0) ** 2)) / (2.0 * (df - 1.0)))
    se = np.where(q > df + 1.0, large, small)
    return np.maximum(
        np.exp(around(np.log(np.maximum(q / df, 1.0)), 2.0 * z_value(level) * se)), 1.0
    )


@interval("I2_Q", "higgins-thompson")
def _higgins_thompson(e: Inference, request: Request) -> Limits:
    q, df = e.family.cochran, e.family.cochran_df
    note = "Not defined for two studies with Q of 2 or less. Use method q-profile."
    notes = [((df == 1) & (q <= 2), note), (q > 2.0 * df, TOO_SHORT_AT_HIGH_I2)]
    return Limits(1.0 - 1.0 / higgins_thompson(q, df, request.level), notes)


@interval("I2_Q", "q-profile")
def _i2_q_profile(e: Inference, request: Request) -> Limits:
    tau2, notes = q_profile_limits(e.batch, request.level)
    return Limits(QUANTITIES["I2"].function(Point(e.family, None, tau2)), notes)


def mean_squares(batch: Batch) -> tuple[Array, Array]:
    """MSB and MSW (Yang eq. 9, 10). MSW is 1 for an SMD."""
    assert batch.unit is not None
    between = batch.with_variances(batch.unit).common.q / batch.df
    return between, np.ones(len(batch)) if batch.measure == "SMD" else batch.within[1]


def intraclass(ratio: Array, size: Array) -> Array:
    """(F - 1) / (F + n~ - 1), cut off at 0: I2_ANOVA from MSB / MSW, and I2_A from Q / df."""
    excess = np.maximum(ratio - 1.0, 0.0)
    return excess / (excess + size)


@quantity(
    "I2_ANOVA",
    "I2_ANOVA",
    "The target of I2_A, estimated by analysis of variance.",
    is_share=True,
    obstacle=_needs_anova,
    estimates="J2",
)
def _i2_anova(family: Family) -> Array:
    """(MSB - MSW) / (MSB + (n~ - 1) MSW) (Yang eq. 12)."""
    return intraclass(np.divide(*mean_squares(family.batch)), adjusted_size(family.batch))


@interval("I2_ANOVA", "f", caveat=_F_CAVEAT)
def _f(e: Inference, request: Request) -> Limits:
    """Searle's F interval, with n~ for unequal sizes (Thomas and Hultquist 1978)."""
    batch, p = e.batch, tails(request.level)
    if batch.measure == "SMD":
        critical = np.column_stack([chi2_above(batch.df, tail) / batch.df for tail in p])
    else:
        critical = special.fdtri(batch.df[:, None], batch.within[0][:, None], p[::-1])
    ratio = np.divide(*mean_squares(batch))[:, None] / critical
    note = "The set is empty, and is shown as 0: the means agree more closely than chance predicts."
    return Limits(intraclass(ratio, adjusted_size(batch)[:, None]), [(ratio[:, 1] < 1, note)])


@quantity("Q", STATISTIC, "Cochran's test statistic for heterogeneity.", obstacle=_needs_variances)
def _q(family: Family) -> Array:
    """The sum of w (y - the common-effect mean)^2 (Yang eq. 2)."""
    return np.where(np.isnan(family.cochran_df), np.nan, family.cochran)


def _robust(name: str, meaning: str) -> None:
    """Lin, Chu and Hodges (2017): from absolute deviations about the weighted mean or median."""
    register = quantity(name, STATISTIC, meaning, is_share=True, obstacle=_needs_plain)
    register(lambda family: _observed(family.batch)[:, STATISTICS.index(name)])


_robust("I2_r", "A form of I2 that outliers sway less.")
_robust("I2_m", "A form of I2 that outliers sway least, built on the median.")


def q_p_value(family: Family) -> Array:
    return special.chdtrc(family.cochran_df, family.cochran)


def resampling_p_values(
    family: Family, names: Sequence[str], resamples: int, seed: int
) -> dict[str, tuple[Array, Array]]:
    """Each statistic and its p-value, by Lin's (2020) parametric resampling under tau2 = 0."""
    batch = family.batch
    if reason := _needs_plain(family):
        raise UnavailableError(f"The resampling test is not available: {reason}.")
    whole_number("resamples", resamples)
    whole_number("seed", seed, 0)
    observed = frozen(_observed(batch))
    p = np.empty((len(batch), 7 if {"I2_r", "I2_m"} & set(names) else 5))

    def block(start: int) -> None:
        rng = np.random.Generator(np.random.SFC64([seed, start]))
        stop = min(start + _BLOCK, len(batch))
        resampling.resample(start, stop, batch.data, observed, rng, resamples, p)

    each(block, range(0, len(batch), _BLOCK))
    return {
        name: (observed[:, STATISTICS.index(name)], p[:, STATISTICS.index(name)]) for name in names
    }
