"""Each measure's effect and sampling variance, on the analysis scale.

They follow metafor's definitions (Viechtbauer 2010). Arguments are arrays with a value for each
study, and arm 1 is the treatment. Counts arrive with any correction for a zero cell already made.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.data.conversions import hedges_correction, pooled_variance, smd_variance
from hetmodel.data.transforms import double_arcsine

Effect = tuple[Array, Array]  # and its variance


class Arm(NamedTuple):
    n: Array
    mean: Array
    sd: Array
    error: Array  # the variance of the mean


class Change(NamedTuple):
    """Of one sample that was measured twice."""

    n: Array
    mean: Array
    error: Array  # the variance of that mean
    baseline_sd: Array
    correlation: Array


# From the means of one arm or two


def mean(arm: Arm | Change) -> Effect:
    return arm.mean, arm.error


def mean_difference(one: Arm, two: Arm) -> Effect:
    return one.mean - two.mean, one.error + two.error


def hedges_g(one: Arm, two: Arm) -> Effect:
    """Hedges (1981)."""
    sd = np.sqrt(pooled_variance(one.sd**2, one.n, two.sd**2, two.n))
    g = hedges_correction(one.n + two.n - 2.0) * ((one.mean - two.mean) / sd)
    return g, smd_variance(g, one.n, two.n)


def ratio_of_means(one: Arm, two: Arm) -> Effect:
    """Hedges, Gurevitch and Curtis (1999)."""
    return np.log(one.mean / two.mean), log_mean_variance(one) + log_mean_variance(two)


def log_mean_variance(arm: Arm) -> Array:
    return arm.error / arm.mean**2


def ratio_of_sds(one: Arm, two: Arm) -> Effect:
    """Nakagawa et al. (2015). The bias of a log SD is minus its variance."""
    first = log_sd_variance(one)
    second = log_sd_variance(two)
    return np.log(one.sd / two.sd) + first - second, first + second


def log_sd_variance(arm: Arm) -> Array:
    return 0.5 / (arm.n - 1.0)


def ratio_of_cvs(one: Arm, two: Arm) -> Effect:
    """Nakagawa et al. (2015), for normal data, whose mean and SD are independent."""
    sds, of_sds = ratio_of_sds(one, two)
    means, of_means = ratio_of_means(one, two)
    return sds - means, of_sds + of_means


def log_cv_variance(arm: Arm) -> Array:
    return log_sd_variance(arm) + log_mean_variance(arm)


# From one sample that was measured twice


def change_over_its_sd(change: Change) -> Effect:
    """Gibbons, Hedeker and Davis (1993)."""
    g = hedges_correction(change.n - 1.0) * change.mean / np.sqrt(change.error * change.n)
    return g, standardised_change_variance(g, change.n)


def standardised_change_variance(g: Array, n: Array) -> Array:
    return (1.0 + 0.5 * g * g) / n


def change_over_baseline_sd(change: Change) -> Effect:
    """Becker (1988)."""
    g = hedges_correction(change.n - 1.0) * change.mean / change.baseline_sd
    return g, (2.0 * (1.0 - change.correlation) + 0.5 * g * g) / change.n


# From counts. An arm has a events among n people, or in a person-time.


def logit_proportion(a: Array, n: Array) -> Effect:
    return np.log(a / (n - a)), log_odds_variance(a, n)


def log_odds_variance(a: Array, n: Array) -> Array:
    return 1.0 / a + 1.0 / (n - a)


def proportion(a: Array, n: Array) -> Effect:
    return a / n, risk_variance(a, n)


def risk_variance(a: Array, n: Array) -> Array:
    return a * (n - a) / n**3


def freeman_tukey(a: Array, n: Array) -> Effect:
    return double_arcsine(a / n, n), 1.0 / (4.0 * n + 2.0)


def log_rate(a: Array, time: Array) -> Effect:
    return np.log(a / time), log_rate_variance(a, time)


def log_rate_variance(a: Array, time: Array) -> Array:
    return 1.0 / a


def odds_ratio(a: Array, n1: Array, c: Array, n2: Array) -> Effect:
    """With Woolf's (1955) variance."""
    b = n1 - a
    d = n2 - c
    return np.log(a * d / (b * c)), 1.0 / a + 1.0 / b + 1.0 / c + 1.0 / d


def risk_ratio(a: Array, n1: Array, c: Array, n2: Array) -> Effect:
    return np.log(a * n2 / (c * n1)), log_risk_variance(a, n1) + log_risk_variance(c, n2)


def log_risk_variance(a: Array, n: Array) -> Array:
    return (n - a) / (a * n)


def risk_difference(a: Array, n1: Array, c: Array, n2: Array) -> Effect:
    return a / n1 - c / n2, risk_variance(a, n1) + risk_variance(c, n2)


def rate_ratio(a: Array, time1: Array, c: Array, time2: Array) -> Effect:
    return np.log(a * time2 / (c * time1)), 1.0 / a + 1.0 / c


def hazard_ratio_of_counts(a: Array, n1: Array, c: Array, n2: Array) -> Effect:
    """The complementary log-log, for one length of follow-up and no censoring."""
    b = n1 - a
    d = n2 - c
    one = -np.log(b / n1)
    two = -np.log(d / n2)
    return np.log(one / two), a / (b * n1 * one**2) + c / (d * n2 * two**2)


def log_rank(observed_less_expected: Array, variance: Array) -> Effect:
    """Peto's estimate of the log hazard ratio (Yusuf et al. 1985)."""
    return observed_less_expected / variance, 1.0 / variance


def fisher_z_variance(z: Array, n: Array) -> Array:
    return 1.0 / (n - 3.0)


# The treated risk, from the control risk and an effect on the analysis scale


def risk_by_odds_ratio(control: Any, effect: Any) -> Array:
    return special.expit(special.logit(control) + effect)


def risk_by_risk_ratio(control: Any, effect: Any) -> Array:
    return control * np.exp(effect)


def risk_by_difference(control: Any, effect: Any) -> Array:
    return control + effect


def risk_by_hazard_ratio(control: Any, effect: Any) -> Array:
    return -np.expm1(np.log1p(-control) * np.exp(effect))
