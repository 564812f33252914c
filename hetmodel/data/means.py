"""Effect sizes from means: of one arm, of two, or of one arm measured twice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data import conversions
from hetmodel.data.batch import VARIANCE_PROBLEM
from hetmodel.data.columns import Columns, Filled, FromArms, p_values
from hetmodel.data.formulas import Arm, Change
from hetmodel.data.measures import Measure
from hetmodel.data.places import NO_SDS
from hetmodel.data.studies import REPORTED


class _Read(NamedTuple):
    """An arm, and how it was read. Rough values rest on a median, quartiles or a range."""

    arm: Arm
    source: Array
    rough_mean: Array
    rough_sd: Array


def _arm(table: Columns, arm: str, n: Array) -> _Read:
    mean = Filled(table.count)
    error = Filled(table.count)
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
    return _Read(Arm(n, mean.values, sd, error.values), error.source, rough_mean, rough_sd)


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
    table.caution(
        "equal-quartiles", flat, "Equal quartiles or extremes in {} give no SD. Check them."
    )
    width, span = (np.where(x > 0, x, np.nan) for x in (width, high - low))
    spread = conversions.sd_from_spread(n, span, width)
    return rough_mean, error.offer(spread**2 / n, np.where(np.isnan(width), "range", "quartiles"))


def _check_sds(table: Columns, role: str, n: Array) -> None:
    sd = table[role]
    table.caution("zero-sd", sd == 0, "An SD of 0 in {}. Leave it empty if it was not reported.")
    if np.count_nonzero(sd > 0) >= 3:
        logs = np.log(np.where(sd > 0, sd, np.nan))
        gap = np.median(logs[sd > 0]) - logs
        usual = max(4.0 * np.median(np.abs(gap[sd > 0])), np.log(2.5))
        suspect = (gap > usual) & (np.abs(gap - 0.5 * np.log(n)) < 0.5 * gap)
        table.caution(
            "sd-like-se", suspect, f"In {table.header(role)}, the SD of {{}} looks like an SE."
        )


def _single(table: Columns) -> tuple[Arm, FromArms]:
    """The one arm, and its mean as an effect."""
    arm, source, rough_mean, rough_sd = _arm(table, "", table.size("n"))
    table.refuse(table["sd"] == 0, "sd", VARIANCE_PROBLEM)
    table.refuse((arm.n < 2) & (arm.sd > 0), "n", "is too few to have an SD. Correct it.")
    shown = {"mean": arm.mean, "sd": arm.sd}
    return arm, FromArms(arm.mean, arm.error, shown, source, rough_mean, rough_sd)


def _both(table: Columns, n1: Array, n2: Array) -> tuple[Arm, Arm, FromArms]:
    """The two arms, and the difference of their means as an effect."""
    first = _arm(table, "1", n1)
    second = _arm(table, "2", n2)
    one = first.arm
    two = second.arm
    poorer = (first.source == REPORTED) | (second.rough_sd > first.rough_sd)
    found = FromArms(
        effect=one.mean - two.mean,
        variance=one.error + two.error,
        arms={"mean1": one.mean, "sd1": one.sd, "mean2": two.mean, "sd2": two.sd},
        source=np.where(poorer, second.source, first.source),
        rough_effect=first.rough_mean | second.rough_mean,
        rough_variance=first.rough_sd | second.rough_sd,
    )
    return one, two, found


def _with_effect(found: FromArms, measure: Measure, effect: Array, variance: Array) -> FromArms:
    found = found._replace(effect=effect, variance=variance)
    if measure.needs == ("mean",):
        return found
    rough = found.rough_effect | found.rough_variance  # the SD is part of the effect
    return found._replace(rough_effect=rough, rough_variance=rough)


def one_mean(table: Columns, measure: Measure) -> FromArms:
    arm, found = _single(table)
    return _with_effect(found, measure, *measure.formula(arm))


def two_means(table: Columns, measure: Measure) -> FromArms:
    one, two, found = _both(table, table.size("n1"), table.size("n2"))
    absent = [np.isnan(arm.mean) & np.isnan(arm.n) for arm in (one, two)]
    if table.has("n1", "n2"):
        table.exclude(absent[0] != absent[1], "it has one arm only")
    if "mean" in measure.needs:
        table.exclude(np.isnan(one.mean) != np.isnan(two.mean), "one arm has no mean")
    both_zero = (one.error == 0) & (two.error == 0)
    table.refuse(both_zero, next(filter(table.has, ("sd1", "variance1")), "se1"), VARIANCE_PROBLEM)
    half = np.isnan(one.error) != np.isnan(two.error)
    half &= np.isfinite(one.mean + two.mean)
    table.note("one-sd", half, "Only one arm has an SD in {}; it is not used.")
    if measure.is_ratio:
        _require_positive(table, measure, one, "1")
        _require_positive(table, measure, two, "2")
    if measure.standardised:
        return _standardised(table, measure, one, two, found)
    if measure.raw:
        found.arms["sample_variance"] = conversions.pooled_variance(
            one.sd**2, one.n, two.sd**2, two.n
        )
    if "sd" in measure.needs:
        table.exclude(np.isnan(one.sd + two.sd), f"a {measure.label} needs SDs and sizes")
    return _with_effect(found, measure, *measure.formula(one, two))


def _require_positive(table: Columns, measure: Measure, arm: Arm, side: str) -> None:
    """What a ratio is taken of must be above 0."""
    if "mean" in measure.needs:
        role = "mean" + side if table.has("mean" + side) else "median" + side
        remedy = "Use VR." if "sd" in measure.needs else "Use MD or SMD."
        problem = f"is not above 0, as a {measure.label} needs. {remedy}"
        table.places.refuse(arm.mean <= 0, role, arm.mean, problem)
    if "sd" in measure.needs:
        problem = f"is not above 0, as a {measure.label} needs. Leave it empty if it is not known."
        table.places.refuse(arm.sd == 0, "sd" + side, arm.sd, problem)
        table.refuse(
            (arm.n < 2) & (arm.sd > 0), "n" + side, "is too few to have an SD. Correct it."
        )


def _standardised(table: Columns, measure: Measure, one: Arm, two: Arm, raw: FromArms) -> FromArms:
    """From the SDs; or else from t or p; or else from SDs that were estimated."""
    df = one.n + two.n - 2.0
    table.refuse(df < 2, "n1", "is too few: an SMD needs 4 or more in the two arms together.")
    from_sds = measure.formula(one, two)[0]
    g = Filled(table.count)
    g.offer(from_sds, raw.source, ~(raw.rough_effect | raw.rough_variance))
    if not table.has("effect") and g.lacking.any():  # otherwise t and p are about that column
        per_t = conversions.hedges_correction(df) * np.sqrt(1.0 / one.n + 1.0 / two.n)
        sign = np.sign(np.where(np.isnan(raw.effect), table["t"], raw.effect))
        g.offer(sign * np.abs(table["t"]) * per_t, "t")
        g.offer(np.sign(raw.effect) * conversions.t_from_p(p_values(table), df) * per_t, "p")
    rough = g.offer(from_sds, raw.source)
    table.exclude(np.isfinite(raw.effect) & g.lacking, NO_SDS)
    variance = conversions.smd_variance(g.values, one.n, two.n)
    return FromArms(g.values, variance, raw.arms, g.source, rough, rough)


def paired_means(table: Columns, measure: Measure) -> FromArms:
    """From the means of both occasions, or from the mean change with its SD."""
    n = table.size("n")
    if table.has("mean1") or table.has("median1"):
        one, two, found = _both(table, n, n)
        baseline = one if table.baseline == "1" else two
        one_suffices = "baseline sd" in measure.needs
        spread = baseline.sd if one_suffices else one.sd + two.sd
        r = _correlation(table, np.isfinite(found.effect + spread))
        error = (one.sd**2 + two.sd**2 - 2.0 * r * one.sd * two.sd) / n
        table.refuse(error == 0, "sd1" if table.has("sd1") else "se1", VARIANCE_PROBLEM)
        if one_suffices:
            table.refuse(baseline.sd == 0, "sd" + table.baseline, VARIANCE_PROBLEM)
        change = Change(n, found.effect, error, baseline.sd, r)
    else:
        arm, found = _single(table)
        change = Change(n, arm.mean, arm.error, table.nothing, table.nothing)
    effect, variance = measure.formula(change)
    if measure.standardised:
        table.refuse(n < 3, "n", "is too few: a standardised change needs 3 or more. Correct it.")
        lost = np.isfinite(change.mean) & np.isnan(effect)
        table.exclude(lost, f"an {measure.name} needs SDs and a size")
    return _with_effect(found, measure, effect, variance)


def _correlation(table: Columns, needed: Array | np.bool_) -> Array:
    r = table["correlation"]
    table.refuse(np.abs(r) >= 1, "correlation", "is not a correlation between -1 and 1.")
    if (lacking := needed & np.isnan(r)).any():
        if table.correlation is None:
            problem = "the correlation is missing. Fill it in, or assume one with --correlation."
            raise table.places.error(int(lacking.argmax()), "correlation", problem)
        table.note(
            "correlation-assumed",
            lacking,
            f"A correlation of {table.correlation:g} is assumed in {{}}.",
        )
    return r if table.correlation is None else np.where(np.isnan(r), table.correlation, r)
