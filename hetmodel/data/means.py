"""Effect sizes from means: of one arm, of two, or of one arm measured twice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetmodel.data import conversions
from hetmodel.data.batch import VARIANCE_PROBLEM
from hetmodel.data.columns import Columns, Filled, FromArms, p_values
from hetmodel.data.studies import REPORTED
from hetmodel.kernels.jit import Array


class Arm(NamedTuple):
    n: Array
    mean: Array
    sd: Array
    error: Array  # the variance of the mean
    source: Array
    rough_mean: Array
    rough_sd: Array


def _arm(table: Columns, arm: str, n: Array) -> Arm:
    mean, error = Filled(table.count), Filled(table.count)
    mean.offer(table["mean" + arm])
    for role in ("sd" + arm, "se" + arm, *(["variance" + arm] if arm else [])):
        if table.has(role) and (arm or role == "sd"):
            table.refuse(table[role] < 0, role, "is negative. Correct it, or leave it empty.")
    error.offer(table["sd" + arm] ** 2 / n)
    # A single arm's variance, SE and interval are those of the effect itself.
    if arm and table.has("variance" + arm):
        error.offer(table["variance" + arm] / n)
    if arm and table.has("se" + arm):
        error.offer(table["se" + arm] ** 2, "SE")
    if arm and table.has("lower" + arm, "upper" + arm):
        lower, upper = table.limits(arm, mean.values)
        se = conversions.se_from_interval(lower, upper, n - 1.0, table.level(arm))
        error.offer(se**2, "CI")
    rough_mean = rough_sd = np.zeros(table.count, bool)
    if mean.lacking.any() or error.lacking.any():
        rough_mean, rough_sd = _from_quantiles(table, arm, n, mean, error)
    _check_sds(table, "sd" + arm, n)
    sd = np.sqrt(error.values * n)
    return Arm(n, mean.values, sd, error.values, error.source, rough_mean, rough_sd)


def _from_quantiles(
    table: Columns, arm: str, n: Array, mean: Filled, error: Filled
) -> tuple[Array, Array]:
    """Fill in from the median, quartiles and range, and say which means and SDs were."""
    roles = [name + arm for name in ("min", "q1_" if arm else "q1", "median")]
    roles += [name + arm for name in ("q3_" if arm else "q3", "max")]
    low, q1, median, q3, high = five = np.array([table[role] for role in roles])
    for role, values, top in zip(roles, five, np.fmax.accumulate(five), strict=True):
        table.refuse(values < top, role, "is out of order: min, q1, median, q3, max must rise.")
    width = table["iqr" + arm]
    table.refuse(width < 0, "iqr" + arm, "is negative. Give the upper quartile less the lower.")
    rough_mean = mean.offer(conversions.mean_from_median(n, low, q1, median, q3, high))
    rough_mean |= mean.offer(median, where=np.isfinite(width + n))
    table.exclude(mean.lacking & np.isfinite(median), "a median needs n, and quartiles or a range")
    width = np.where(np.isnan(q3 - q1), width, q3 - q1)
    flat = ((width == 0) | (high == low)) & error.lacking
    table.note(flat, "Equal quartiles or extremes in {} give no SD. Check them.", loud=True)
    width, span = (np.where(x > 0, x, np.nan) for x in (width, high - low))
    spread = conversions.sd_from_spread(n, span, width)
    return rough_mean, error.offer(spread**2 / n, np.where(np.isnan(width), "range", "quartiles"))


def _check_sds(table: Columns, role: str, n: Array) -> None:
    sd = table[role]
    table.note(sd == 0, "An SD of 0 in {}. Leave it empty if it was not reported.", loud=True)
    if np.count_nonzero(sd > 0) >= 3:
        logs = np.log(np.where(sd > 0, sd, np.nan))
        gap = np.median(logs[sd > 0]) - logs
        usual = max(4.0 * np.median(np.abs(gap[sd > 0])), np.log(2.5))
        suspect = (gap > usual) & (np.abs(gap - 0.5 * np.log(n)) < 0.5 * gap)
        table.note(suspect, f"In {table.header(role)}, the SD of {{}} looks like an SE.", loud=True)


def _single(table: Columns) -> Arm:
    arm = _arm(table, "", table.size("n"))
    table.refuse(table["sd"] == 0, "sd", VARIANCE_PROBLEM)
    table.refuse((arm.n < 2) & (arm.sd > 0), "n", "is too few to have an SD. Correct it.")
    return arm


def one_mean(table: Columns, measure: str) -> FromArms:
    arm = _single(table)
    shown = {"mean": arm.mean, "sd": arm.sd}
    return FromArms(arm.mean, arm.error, shown, arm.source, arm.rough_mean, arm.rough_sd)


def _difference(one: Arm, two: Arm, variance: Array) -> FromArms:
    source = np.where(
        (one.source == REPORTED) | (two.rough_sd > one.rough_sd), two.source, one.source
    )
    arms = {"mean1": one.mean, "sd1": one.sd, "mean2": two.mean, "sd2": two.sd}
    rough = one.rough_mean | two.rough_mean, one.rough_sd | two.rough_sd
    return FromArms(one.mean - two.mean, variance, arms, source, *rough)


def two_means(table: Columns, measure: str) -> FromArms:
    one, two = (_arm(table, arm, table.size("n" + arm)) for arm in "12")
    absent = [np.isnan(arm.mean) & np.isnan(arm.n) for arm in (one, two)]
    if table.has("n1", "n2"):
        table.exclude(absent[0] != absent[1], "it has one arm only")
    table.exclude(np.isnan(one.mean) != np.isnan(two.mean), "one arm has no mean")
    both_zero = (one.error == 0) & (two.error == 0)
    table.refuse(both_zero, next(filter(table.has, ("sd1", "variance1")), "se1"), VARIANCE_PROBLEM)
    half = np.isnan(one.error) != np.isnan(two.error)
    half &= np.isfinite(one.mean + two.mean)
    table.note(half, "Only one arm has an SD in {}; it is not used.")
    found = _difference(one, two, one.error + two.error)
    pooled = conversions.pooled_variance(one.sd**2, one.n, two.sd**2, two.n)
    if measure == "MD":
        return found._replace(arms={**found.arms, "sample_variance": pooled})
    if measure == "SMD":
        return _standardised(table, found, pooled, one.n, two.n)
    for arm, name in ((one, "1"), (two, "2")):
        problem = "is not above 0, as a ratio of means needs. Use MD or SMD."
        role = "mean" + name if table.has("mean" + name) else "median" + name
        table.places.refuse(arm.mean <= 0, role, arm.mean, problem)
    variance = one.error / one.mean**2 + two.error / two.mean**2
    return found._replace(effect=np.log(one.mean / two.mean), variance=variance)


def _standardised(table: Columns, raw: FromArms, pooled: Array, n1: Array, n2: Array) -> FromArms:
    df, difference, d = n1 + n2 - 2.0, raw.effect, Filled(table.count)
    table.refuse(df < 2, "n1", "is too few: an SMD needs 4 or more in the two arms together.")
    rough = raw.rough_effect | raw.rough_variance
    d.offer(difference / np.sqrt(pooled), raw.source, ~rough)
    if not table.has("effect") and d.lacking.any():  # otherwise t and p are about that column
        root = np.sqrt(1.0 / n1 + 1.0 / n2)
        sign = np.sign(np.where(np.isnan(difference), table["t"], difference))
        d.offer(sign * np.abs(table["t"]) * root, "t")
        d.offer(np.sign(difference) * conversions.t_from_p(p_values(table), df) * root, "p")
    rough = d.offer(difference / np.sqrt(pooled), raw.source)
    g = conversions.hedges_correction(df) * d.values
    table.exclude(np.isfinite(difference) & d.lacking, "an SMD needs SDs and sizes; MD does not")
    return FromArms(g, conversions.smd_variance(g, n1, n2), raw.arms, d.source, rough, rough)


def paired_means(table: Columns, measure: str) -> FromArms:
    """MC, SMCC (Gibbons et al. 1993) and SMCR (Becker 1988), as metafor defines them."""
    n = table.size("n")
    if table.has("mean1") or table.has("median1"):
        one, two = _arm(table, "1", n), _arm(table, "2", n)
        # An SMCR takes the SD of one occasion alone.
        spread = {"1": one, "2": two}[table.baseline].sd if measure == "SMCR" else one.sd + two.sd
        r = _correlation(table, np.isfinite(one.mean + two.mean + spread))
        found = _difference(one, two, (one.sd**2 + two.sd**2 - 2.0 * r * one.sd * two.sd) / n)
        role = "sd1" if table.has("sd1") else "se1"
        table.refuse(found.variance == 0, role, VARIANCE_PROBLEM)
        if measure == "SMCR":
            table.refuse(spread == 0, "sd" + table.baseline, VARIANCE_PROBLEM)
    else:  # the change itself, with its SD
        found = one_mean(table, measure)
    if measure == "MC":
        return found
    table.refuse(n < 3, "n", "is too few: a standardised change needs 3 or more. Correct it.")
    if measure == "SMCC":
        sd, part = np.sqrt(found.variance * n), np.ones(table.count)
    else:
        sd, part = found.arms["sd" + table.baseline], 2.0 * (1.0 - _correlation(table, np.False_))
    g = conversions.hedges_correction(n - 1.0) * found.effect / sd
    table.exclude(np.isfinite(found.effect) & np.isnan(g), f"an {measure} needs SDs and a size")
    rough = found.rough_effect | found.rough_variance
    return FromArms(g, (part + 0.5 * g * g) / n, found.arms, found.source, rough, rough)


def _correlation(table: Columns, needed: Array | np.bool_) -> Array:
    r = table["correlation"]
    table.refuse(np.abs(r) >= 1, "correlation", "is not a correlation between -1 and 1.")
    if (lacking := needed & np.isnan(r)).any():
        if table.correlation is None:
            problem = "the correlation is missing. Fill it in, or assume one with --correlation."
            raise table.places.error(int(lacking.argmax()), "correlation", problem)
        table.note(lacking, f"A correlation of {table.correlation:g} is assumed in {{}}.")
    return r if table.correlation is None else np.where(np.isnan(r), table.correlation, r)
