"""A row for each quantity of a fit: its estimate, limits, method and note."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from hetmodel.bayes.posterior import PARAMETERS
from hetmodel.errors import expect
from hetmodel.inference import caveats, measures, statistics
from hetmodel.inference.base import METHODS, POSTERIOR, RANDOM, Inference, Request, quiet
from hetmodel.inference.limits import limits_of
from hetmodel.inference.measures import QUANTITIES, Quantity, quantity_named
from hetmodel.inference.numerics import check_level
from hetmodel.output.render import p_value
from hetmodel.results.base import Result

_OUTSIDE = "The estimate lies outside this interval, which is not built around it."


class Row(NamedTuple):
    estimate: float
    lower: float
    upper: float
    method: str
    note: str | None


Rows = Mapping[str, Row]


def single_note(notes: Sequence[tuple[Any, str]]) -> str | None:
    found = [text for which, text in notes if (which if type(which) is bool else which[0])]
    return " ".join(found) or None


def rows_of(
    fit: Result[float],
    level: float = 0.95,
    methods: Mapping[str, str] | None = None,
    *,
    only: Sequence[str] | None = None,
) -> dict[str, Row]:
    """The rows of `table()`, or those of the quantities in `only` that the data can give."""
    expect(methods, (Mapping, type(None)), "methods=", 'a dict such as {"mu": "wald"}')
    level, inference = check_level(level), fit.inference
    chosen = {quantity_named(name).name: method for name, method in (methods or {}).items()}
    for name in chosen:
        inference.method(QUANTITIES[name], chosen[name])
    if only is None:
        everything = POSTERIOR not in inference.offers
        wanted = [q for q in inference.quantities() if everything or q.group in PARAMETERS]
    else:
        wanted = [q for q in map(quantity_named, only) if not inference.obstacle(q)]
    with quiet():
        return {
            q.name: inference.cached(
                ("row", q.name, level, chosen.get(q.name), *METHODS.get(q.group, ())[-1:]),
                partial(_row, inference, q, level, chosen.get(q.name)),
            )
            for q in wanted
        }


def _row(inference: Inference, quantity: Quantity, level: float, method: str | None) -> Row:
    value = inference.estimate(quantity).item()
    if inference.methods(quantity):
        name, (values, notes) = limits_of(inference, Request(quantity, level), method)
        (lower, upper), note = values[0].tolist(), single_note(notes)
        if note is None and not math.isfinite(value + lower + upper):
            note = "Not defined for these data." if math.isnan(value + lower) else "Unbounded."
        if value < lower or value > upper:
            note = f"{note} {_OUTSIDE}" if note else _OUTSIDE
        return Row(value, lower, upper, name, note)
    if quantity.group != measures.STATISTIC and RANDOM in inference.offers:
        return Row(value, math.nan, math.nan, "none", "This model has no interval for it.")
    if quantity.group != measures.STATISTIC:
        return Row(value, math.nan, math.nan, "fixed", "Held at 0 by the model.")
    df = inference.family.cochran_df[0]
    note = f"A statistic; test({quantity.name!r}) gives its p-value."
    if math.isnan(df):
        note = "Not estimable from one study."
    elif quantity.name == "Q" and inference.family.fitted[0]:
        note = caveats.NO_P_VALUE
    elif quantity.name == "Q":
        note = f"Chi-square on {df:.0f} df, {p_value(statistics.q_p_value(inference.family)[0])}."
    return Row(value, math.nan, math.nan, "statistic", note)
