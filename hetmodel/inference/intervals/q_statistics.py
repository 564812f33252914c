"""Intervals for the statistics of the data alone: I2 from Q, and I2 by analysis of variance."""

from __future__ import annotations

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.inference.intervals.variance import q_profile_limits
from hetmodel.inference.measures import (
    QUANTITIES,
    Point,
    adjusted_size,
)
from hetmodel.inference.measures.q_statistics import intraclass, mean_squares
from hetmodel.inference.mixture import tails
from hetmodel.inference.numerics import chi2_above, z_value
from hetmodel.inference.registry import Inference, Limits, Request, around, interval

TOO_SHORT_AT_HIGH_I2 = "Above 50% this interval covers too little; that for I2 holds its level."
_F_CAVEAT = (
    "This interval covers too little for large SMDs, and where sizes or SDs differ much between "
    "studies; that for I2_A holds its level."
)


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
    q = e.family.cochran
    df = e.family.cochran_df
    note = "Not defined for two studies with Q of 2 or less. Use method q-profile."
    notes = [((df == 1) & (q <= 2), note), (q > 2.0 * df, TOO_SHORT_AT_HIGH_I2)]
    return Limits(1.0 - 1.0 / higgins_thompson(q, df, request.level), notes)


@interval("I2_Q", "q-profile")
def _i2_q_profile(e: Inference, request: Request) -> Limits:
    tau2, notes = q_profile_limits(e.batch, request.level)
    return Limits(QUANTITIES["I2"].function(Point(e.family, None, tau2)), notes)


@interval("I2_ANOVA", "f", caveat=_F_CAVEAT)
def _f(e: Inference, request: Request) -> Limits:
    """Searle's F interval, with n~ for unequal sizes (Thomas and Hultquist 1978)."""
    batch = e.batch
    p = tails(request.level)
    if batch.scale.standardised:
        critical = np.column_stack([chi2_above(batch.df, tail) / batch.df for tail in p])
    else:
        critical = special.fdtri(batch.df[:, None], batch.within[0][:, None], p[::-1])
    ratio = np.divide(*mean_squares(batch))[:, None] / critical
    note = "The set is empty, and is shown as 0: the means agree more closely than chance predicts."
    return Limits(intraclass(ratio, adjusted_size(batch)[:, None]), [(ratio[:, 1] < 1, note)])
