"""Effect sizes from a table's counts of events, and from its log-rank statistics."""

from __future__ import annotations

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data import zero_cells
from hetmodel.data.batch import VARIANCE_PROBLEM
from hetmodel.data.columns import Columns, FromArms
from hetmodel.data.measures import Measure
from hetmodel.data.places import NO_EVENTS, ONLY_EVENTS


def _events(table: Columns, arm: str, rate: bool) -> tuple[Array, Array]:
    """An arm's events, and its size or, for a rate, its person-time."""
    role = "events" + arm
    others = "nonevents" + arm
    for name in filter(table.has, (role, others)):
        table.refuse(table[name] < 0, name, "is negative. Give a count.")
        table.caution(
            "count-not-whole", table[name] % 1 > 0, "A count is not a whole number in {}."
        )
    events = table[role]
    if rate:
        table.refuse(table["time" + arm] <= 0, "time" + arm, "is not a person-time above 0.")
        return events, table["time" + arm]
    n = table.size("n" + arm)
    total = events + table[others]
    table.refuse(events > n, role, "is more events than the arm has people. Correct it or its n.")
    table.refuse(np.abs(total - n) > 0.5, "n" + arm, "is not events plus non-events. Correct it.")
    table.refuse(total == 0, role, "events and no non-events make an empty arm. Correct it.")
    return events, np.where(np.isnan(n), total, n)


def _from_counts(table: Columns, measure: Measure, *counts: Array) -> FromArms:
    corrected, has_zero = zero_cells.with_half(measure, counts)
    kept = table.reasons == ""
    text = "0.5 was added to each cell of {}, because of a zero cell."
    table.note("zero-cell", has_zero & kept, text)
    effect, variance = measure.formula(*corrected)
    arms = dict(zip(measure.count_columns, counts, strict=True))
    return FromArms(np.where(kept, effect, np.nan), variance, arms)


def one_arm(table: Columns, measure: Measure) -> FromArms:
    events, size = _events(table, "", measure.is_rate)
    if not table.has("events"):
        natural = table["natural"]
        problem = "is not a proportion. Divide a percentage by 100."
        table.refuse((natural < 0) | (natural > 1), "natural", problem)
        events = natural * size
    return _from_counts(table, measure, events, size)


def two_arms(table: Columns, measure: Measure) -> FromArms:
    a, n1 = _events(table, "1", measure.is_rate)
    c, n2 = _events(table, "2", measure.is_rate)
    table.exclude(np.isnan(a + n1) != np.isnan(c + n2), "one arm has no counts")
    if measure.is_ratio:
        no_events, only_events = zero_cells.without_contrast(measure, (a, n1, c, n2))
        table.exclude(no_events, NO_EVENTS)
        table.exclude(only_events, ONLY_EVENTS)
    return _from_counts(table, measure, a, n1, c, n2)


def log_rank(table: Columns, measure: Measure) -> FromArms:
    table.refuse(table["oe_variance"] <= 0, "oe_variance", VARIANCE_PROBLEM)
    effect, variance = measure.formula(table["oe"], table["oe_variance"])
    return FromArms(effect, variance, {})
