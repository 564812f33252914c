"""The sources that were not used check the one that was."""

from __future__ import annotations

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data import conversions
from hetmodel.data.columns import Columns, Filled
from hetmodel.data.measures import Measure
from hetmodel.errors import DataError

_USED = {"reported": "variance", "SE": "SE", "CI": "interval"}


def rounding(values: Array) -> float:
    """Half a unit in the last decimal place that these values were given to."""
    given = values[np.isfinite(values)][:200]
    for places in range(7):
        scaled = given * 10.0**places
        if (np.abs(scaled - np.rint(scaled)) < 1e-6).all():
            return 0.5 * 10.0**-places
    return 0.0


def _range(table: Columns, role: str, measure: Measure | None = None) -> tuple[Array, Array]:
    """The least and the most that each cell was before rounding, on the analysis scale."""
    values = table.peek(role)
    low = values - rounding(values)
    high = values + rounding(values)
    if measure is None:
        return low, high
    return measure.analysis(np.maximum(low, measure.domain[0])), measure.analysis(high)


def check_effect(
    table: Columns, measure: Measure, effect: Array, variance: Array, rows: Array, taken: Array
) -> None:
    """A reported effect against that of the arms, in the `rows` where the arms were used.

    The rows in `taken` have only the reported effect.
    """
    for role in ("effect", "natural"):
        if table.has(role) and rows.any():
            low, high = _range(table, role, measure if role == "natural" else None)
            gap = np.maximum(low - effect, effect - high) / np.sqrt(variance)
            text = (
                f"Column {table.header(role)} disagrees with the arms in {{}}; the arms are used."
            )
            table.caution("columns-disagree", rows & (gap > 0.25), text)
            if np.mean(gap[rows] > 0.25) > 0.5:
                text = (
                    f"The effect of {{}} comes from column {table.header(role)}, which disagrees "
                    "with most other rows' arms. Check that it holds this measure."
                )
                table.caution("effect-in-doubt", taken, text)


def check_arms(table: Columns, effect: Array, variance: Array, from_arms: Array) -> None:
    """The arms against a reported effect that was used."""
    text = "The arms disagree with the reported effect in {}; the reported effect is used."
    table.caution("columns-disagree", np.abs(from_arms - effect) > 0.5 * np.sqrt(variance), text)


def stated_levels(table: Columns) -> Array:
    """The level of each reported interval; NaN if the headers are at odds."""
    try:
        in_cells, in_headers = table.source.stated_levels("")
    except DataError:
        return table.nothing
    level = table.peek("ci_level")
    level = np.where(np.isnan(in_cells), np.where(level > 1, level / 100.0, level), in_cells)
    return np.where(np.isnan(level), in_headers or 0.95, level)


def _interval_se(table: Columns, measure: Measure, df: Array) -> tuple[Array, Array]:
    natural = measure if table.has("natural") or table.natural_limits else None
    lower, upper = (_range(table, role, natural) for role in ("lower", "upper"))
    level = stated_levels(table)
    # The interval may have been made with t or with z.
    least = conversions.se_from_interval(lower[1], upper[0], df, level)
    return least, conversions.se_from_interval(lower[0], upper[1], np.nan, level)


def check_precision(
    table: Columns, measure: Measure, effect: Array, variance: Filled, from_arms: Array, df: Array
) -> None:
    """Each reported SE, variance, interval, t and p against the variance that was used."""
    if not any(map(table.has, ("variance", "se", "lower", "t", "p"))):
        return
    se = np.sqrt(variance.values)
    used = {source: ~from_arms & (variance.source == source) for source in _USED}
    others = {}
    if table.has("variance") and not used["reported"].all():
        others["reported"] = np.sqrt(np.maximum(_range(table, "variance"), 0.0))
    if table.has("se") and not used["SE"].all():
        others["SE"] = np.array(_range(table, "se"))
    if table.has("lower", "upper") and not used["CI"].all():
        others["CI"] = np.array(_interval_se(table, measure, df))
    for other, (low, high) in others.items():
        ratio = np.where(high > 0, np.maximum(low / se, se / high), np.nan)
        name = _USED[other]
        text = f"The reported {name} disagrees with the arms in {{}}; the arms are used."
        table.caution("columns-disagree", from_arms & (ratio > 1.5), text)
        for source, rows in used.items():
            text = (
                f"The {name} and the {_USED[source]} disagree in {{}}; the {_USED[source]} is used."
            )
            table.caution("columns-disagree", rows & (ratio > 1.25) & (source != other), text)
    if measure.null is not None:
        _check_tests(table, np.abs(effect) / se, variance.source, df)


def _check_tests(table: Columns, z: Array, source: Array, df: Array) -> None:
    """Only gross gaps count: a test may be one-sided, adjusted or of ranks."""
    for role in filter(table.has, ("t", "p")):
        if role == "t":
            low = high = np.abs(table.peek("t"))
        else:
            least, most = _range(table, "p")
            low = conversions.t_from_p(np.minimum(2.0 * most, 1.0), df)
            # A small round p is often a bound.
            high = np.where(most < 0.06, np.inf, conversions.t_from_p(least, df))
        far = (z < 0.6 * low - 0.5) | (z > 1.6 * high + 0.5)
        text = f"Column {table.header(role)} disagrees with the effect and its SE in {{}}."
        table.caution("columns-disagree", far & (source != role), text + " It is not used.")
