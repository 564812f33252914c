"""Effect sizes from counts of events, and from log-rank statistics."""

from __future__ import annotations

import numpy as np

from hetmodel.data.batch import VARIANCE_PROBLEM
from hetmodel.data.columns import Columns, FromArms
from hetmodel.data.scales import double_arcsine
from hetmodel.kernels.jit import Array


def _events(table: Columns, arm: str, rate: bool) -> tuple[Array, Array]:
    """An arm's events, and its size or, for a rate, its person-time."""
    role, others = "events" + arm, "nonevents" + arm
    for name in filter(table.has, (role, others)):
        table.refuse(table[name] < 0, name, "is negative. Give a count.")
        table.note(table[name] % 1 > 0, "A count is not a whole number in {}.", loud=True)
    events = table[role]
    if rate:
        table.refuse(table["time" + arm] <= 0, "time" + arm, "is not a person-time above 0.")
        return events, table["time" + arm]
    n, total = table.size("n" + arm), events + table[others]
    table.refuse(events > n, role, "is more events than the arm has people. Correct it or its n.")
    table.refuse(np.abs(total - n) > 0.5, "n" + arm, "is not events plus non-events. Correct it.")
    table.refuse(total == 0, role, "events and no non-events make an empty arm. Correct it.")
    return events, np.where(np.isnan(n), total, n)


def _correction(table: Columns, zero: Array) -> Array:
    zero = zero & (table.reasons == "")
    table.note(zero, "0.5 was added to each cell of {}, because of a zero cell.")
    return 0.5 * zero


def one_count(measure: str, events: Array, size: Array, add: Array | float) -> tuple[Array, Array]:
    """The effect and its variance from one arm's events, with `add` in each cell."""
    if measure == "PFT":
        return double_arcsine(events / size, size), 1.0 / (4.0 * size + 2.0)
    if measure == "IRLN":
        return np.log((events + add) / size), 1.0 / (events + add)
    a, b = events + add, size - events + add
    if measure == "PR":
        return a / (a + b), a * b / (a + b) ** 3
    return np.log(a / b), 1.0 / a + 1.0 / b


def one_arm(table: Columns, measure: str) -> FromArms:
    rate = measure == "IRLN"
    events, size = _events(table, "", rate)
    if not table.has("events"):
        natural = table["natural"]
        table.refuse(
            (natural < 0) | (natural > 1),
            "natural",
            "is not a proportion. Divide a percentage by 100.",
        )
        events = natural * size
    zero = (events == 0) | ((events == size) & (not rate))
    add = 0.0 if measure == "PFT" else _correction(table, zero)
    arms = {"events": events, "time" if rate else "n": size}
    return FromArms(*one_count(measure, events, size, add), arms)


def two_arms(table: Columns, measure: str) -> FromArms:
    (a, n1), (c, n2) = (_events(table, arm, measure == "IRR") for arm in "12")
    table.exclude(np.isnan(a + n1) != np.isnan(c + n2), "one arm has no counts")
    if measure != "RD":
        table.exclude((a == 0) & (c == 0), "neither arm has an event")
    if measure == "IRR":
        add = _correction(table, (a == 0) | (c == 0))
        y, v = rate_ratio(a + add, n1, c + add, n2)
        arms = {"events1": a, "time1": n1, "events2": c, "time2": n2}
    else:
        if measure != "RD":
            table.exclude((a == n1) & (c == n2), "everyone in both arms has the event")
        arms = {"events1": a, "n1": n1, "events2": c, "n2": n2}
        add = _correction(table, (a == 0) | (c == 0) | (a == n1) | (c == n2))
        y, v = two_by_two(measure, a + add, n1 - a + add, c + add, n2 - c + add)
    return FromArms(np.where(table.reasons == "", y, np.nan), v, arms)


def rate_ratio(a: Array, time1: Array, c: Array, time2: Array) -> tuple[Array, Array]:
    """The log ratio of two rates of events, and its variance."""
    return np.log(a * time2 / (c * time1)), 1.0 / a + 1.0 / c


def two_by_two(measure: str, a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """The effect and its variance, from events (a, c) and non-events (b, d)."""
    n1, n2 = a + b, c + d
    if measure == "OR":
        return np.log(a * d / (b * c)), 1.0 / a + 1.0 / b + 1.0 / c + 1.0 / d
    if measure == "RR":
        return np.log(a * n2 / (c * n1)), b / (a * n1) + d / (c * n2)
    if measure == "HR":  # the complementary log-log, for one length of follow-up and no censoring
        one, two = -np.log(b / n1), -np.log(d / n2)
        return np.log(one / two), a / (b * n1 * one**2) + c / (d * n2 * two**2)
    return a / n1 - c / n2, a * b / n1**3 + c * d / n2**3


def log_rank(table: Columns, measure: str) -> FromArms:
    table.refuse(table["oe_variance"] <= 0, "oe_variance", VARIANCE_PROBLEM)
    return FromArms(table["oe"] / table["oe_variance"], 1.0 / table["oe_variance"], {})
