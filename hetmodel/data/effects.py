"""Each study's effect and variance, from the best source that its row offers.

The order is: the arms' own data; a reported effect with its variance, SE or interval; a formula
in the sample sizes; t; p; and last, anything estimated from a median, quartiles or a range.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data import agreement, conversions, counts, means
from hetmodel.data.batch import VARIANCE_PROBLEM
from hetmodel.data.columns import Columns, Filled, FromArms, p_values
from hetmodel.data.measures import Measure, Source
from hetmodel.data.studies import PUBLISHED
from hetmodel.notes import Note

_FROM_ARMS: dict[Source, Callable[[Columns, Measure], FromArms]] = {
    Source.ONE_MEAN: means.one_mean,
    Source.TWO_MEANS: means.two_means,
    Source.PAIRED_MEANS: means.paired_means,
    Source.PROPORTION: counts.one_arm,
    Source.RATE: counts.one_arm,
    Source.TWO_RISKS: counts.two_arms,
    Source.TWO_RATES: counts.two_arms,
    Source.LOG_RANK: counts.log_rank,
}


def _to_analysis_scale(table: Columns, measure: Measure, role: str) -> Array:
    values = table[role]
    low, high = measure.domain
    limits = f"above {low:g}" if high == np.inf else f"strictly between {low:g} and {high:g}"
    problem = f"cannot be used: a {measure.label} must be {limits}. Correct it, or remove the row."
    table.refuse((values <= low) | (values >= high), role, problem)
    return measure.analysis(values)


def _degrees_of_freedom(table: Columns, measure: Measure, sizes: dict[str, Array]) -> Array:
    """Of an interval or a p-value: those of t for raw means, and otherwise none."""
    if not (measure.uses_t and measure.size_columns[0] in sizes):
        return table.nothing
    return np.sum([sizes[name] for name in measure.size_columns], axis=0) - float(measure.arms)


def _from_interval(
    table: Columns, measure: Measure, effect: Array, variance: Filled, df: Array
) -> None:
    if table.has("natural") or table.natural_limits:
        centre = table["natural"] if table.has("natural") else measure.natural(effect)
        table.limits("", centre)
        lower, upper = (_to_analysis_scale(table, measure, role) for role in ("lower", "upper"))
    else:
        lower, upper = table.limits("", effect)
    se = conversions.se_from_interval(lower, upper, df, table.level(""))
    lopsided = np.abs(effect - 0.5 * (lower + upper)) > 0.1 * (upper - lower)
    text = "The interval of {} is far from symmetric on the analysis scale. Check it."
    table.caution("lopsided-interval", variance.offer(se**2, "CI") & lopsided, text)


def _recover_variance(
    table: Columns, measure: Measure, effect: Array, variance: Filled, sizes: dict[str, Array]
) -> None:
    df = _degrees_of_freedom(table, measure, sizes)
    present = ~np.isnan(effect)
    reported = [role for role in ("variance", "se", "lower") if table.has(role)]
    # A header that is known whole is surer than one that was pieced together.
    for role in sorted(reported, key=lambda role: not table.source.is_exact(role)):
        if not (variance.lacking & present).any():
            return
        if role != "lower":
            table.refuse((table[role] <= 0) & present, role, VARIANCE_PROBLEM)
            variance.offer(*((table[role] ** 2, "SE") if role == "se" else (table[role],)))
        elif table.has("upper"):
            _from_interval(table, measure, effect, variance, df)
    if measure.from_sizes and measure.size_columns[0] in sizes:  # Studies then uses that formula
        present &= np.isnan(sum(sizes[name] for name in measure.size_columns))
    if (variance.lacking & present).any() and measure.null is not None:
        nonzero = np.where(effect == 0, np.nan, effect)
        variance.offer((nonzero / table["t"]) ** 2, "t", present)
        variance.offer((nonzero / conversions.t_from_p(p_values(table), df)) ** 2, "p", present)


def from_arms(table: Columns, measure: Measure) -> FromArms:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return _FROM_ARMS[measure.source](table, measure)


def effect_sizes(table: Columns, measure: Measure, *, use_arms: bool = True) -> dict[str, Array]:
    """Each row's effect, variance and its source, reason for exclusion, sizes and arms."""
    effect = Filled(table.count)
    variance = Filled(table.count)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        two = table.has("n1", "n2") and measure.arms != 1
        each = {role: table.size(role) for role in (("n1", "n2") if two else ("n",))}
        each = {role: values for role, values in each.items() if table.has(role)}
        own = FromArms(table.nothing, table.nothing, {})
        if use_arms and measure.source in _FROM_ARMS:
            own = from_arms(table, measure)
            if measure.caveat:
                table.notes.append(Note("about-the-measure", measure.caveat))
        each |= {role: values for role, values in own.arms.items() if np.isfinite(values).any()}
        computed = effect.offer(own.effect, where=~own.rough_effect)
        variance.offer(own.variance, own.source, ~own.rough_variance)
        taken = np.zeros(table.count, bool)  # from a column of reported effects
        if effect.lacking.any():
            counted = np.isfinite(each.get("events1", np.nan) + each.get("events2", np.nan))
            if (wanted := effect.lacking & ~counted).any():
                natural = table.has("natural")
                reported = _to_analysis_scale(table, measure, "natural") if natural else None
                taken = effect.offer(
                    table["effect"] if reported is None else reported, where=wanted
                )
            rough = effect.offer(own.effect)
            if "mean" in measure.needs:
                _note_medians(table, rough)
            if measure.needs != ("mean",):  # their variance goes with their effect
                variance.offer(own.variance, own.source, rough)
        exact = ~variance.lacking
        if variance.lacking.any():
            _recover_variance(table, measure, effect.values, variance, each)
            if not measure.from_sizes:
                variance.offer(own.variance, own.source)
        df = _degrees_of_freedom(table, measure, each)
        if table.has("lower", "upper") and not exact.all():
            each |= _published_limits(table, measure, effect.values, ~exact)
        agreement.check_effect(table, measure, effect.values, variance.values, computed, taken)
        agreement.check_precision(table, measure, effect.values, variance, exact, df)
    reasons = np.where(effect.lacking, table.reasons, "")
    found = {"effect": effect.values, "variance": variance.values, "source": variance.source}
    return each | found | {"reason": reasons}


def _published_limits(
    table: Columns, measure: Measure, effect: Array, rows: Array
) -> dict[str, Array]:
    """A study's own interval on the analysis scale, for a plot to show as it was published."""
    lower = table.peek("lower")
    upper = table.peek("upper")
    if table.has("natural") or table.natural_limits:
        lower, upper = map(measure.analysis, (lower, upper))
    rows = (
        rows & (lower <= effect) & (effect <= upper) & (lower < upper) & np.isfinite(upper - lower)
    )
    found = zip(PUBLISHED, (lower, upper, agreement.stated_levels(table)), strict=True)
    return {name: np.where(rows, values, np.nan) for name, values in found}


def _note_medians(table: Columns, rough: Array) -> None:
    lacking = np.zeros(table.count, bool)
    for arm in ("", "1", "2"):
        if "median" + arm in table.used:
            lacking |= np.isnan(table["mean" + arm])
    text = "A mean was estimated from a median (Luo 2018) in {}."
    table.note("mean-from-median", rough & lacking, text)
