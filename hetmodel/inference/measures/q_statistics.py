"""Statistics of the data alone: Q and its relatives."""

from __future__ import annotations

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch
from hetmodel.families.base import Family
from hetmodel.inference.measures import (
    QUANTITIES,
    STATISTIC,
    adjusted_size,
    needs_sizes,
    quantity,
)
from hetmodel.kernels.normal import resampling
from hetmodel.kernels.normal.resampling import STATISTICS


def _needs_variances(family: Family) -> str | None:
    reason = family.no_variances() or family.dependence()
    return "it needs every study's variance" if family.any_fitted else reason


def needs_plain_variances(family: Family) -> str | None:
    plain = family.batch.design is None
    return _needs_variances(family) if plain else "it is not defined with moderators"


def _needs_anova(family: Family) -> str | None:
    return (
        needs_plain_variances(family)
        or needs_sizes(family.batch)
        or QUANTITIES["J2"].obstacle(family)
    )


def observed_statistics(batch: Batch) -> Array:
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


def mean_squares(batch: Batch) -> tuple[Array, Array]:
    """MSB and MSW (Yang eq. 9, 10). MSW is 1 for an SMD."""
    assert batch.unit is not None
    between = batch.with_variances(batch.unit).common.q / batch.df
    return between, np.ones(len(batch)) if batch.scale.standardised else batch.within[1]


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


@quantity("Q", STATISTIC, "Cochran's test statistic for heterogeneity.", obstacle=_needs_variances)
def _q(family: Family) -> Array:
    """The sum of w (y - the common-effect mean)^2 (Yang eq. 2)."""
    return np.where(np.isnan(family.cochran_df), np.nan, family.cochran)


def _register_robust(name: str, meaning: str) -> None:
    """Lin, Chu and Hodges (2017): from absolute deviations about the weighted mean or median."""
    register = quantity(name, STATISTIC, meaning, is_share=True, obstacle=needs_plain_variances)
    register(lambda family: observed_statistics(family.batch)[:, STATISTICS.index(name)])


_register_robust("I2_r", "A form of I2 that outliers sway less.")
_register_robust("I2_m", "A form of I2 that outliers sway least, built on the median.")
