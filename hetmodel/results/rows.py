"""A row for each quantity of a fit: its estimate, limits, method and note."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from hetmodel.arrays import quiet
from hetmodel.bayes.posterior import PARAMETERS
from hetmodel.errors import expect
from hetmodel.inference import caveats, measures
from hetmodel.inference.limits import NEEDS_TWO, limits_of
from hetmodel.inference.measures import QUANTITIES, Quantity, quantity_named
from hetmodel.inference.numerics import check_level
from hetmodel.inference.registry import METHODS, POSTERIOR, RANDOM, Inference, Request
from hetmodel.inference.tests import heterogeneity
from hetmodel.notes import Note, joined
from hetmodel.output.render import p_value
from hetmodel.results.base import Result

_OUTSIDE = "The estimate lies outside this interval, which is not built around it."


class Row(NamedTuple):
    estimate: float
    lower: float
    upper: float
    method: str
    note: str | None

    @property
    def values(self) -> tuple[float, float, float]:
        return self.estimate, self.lower, self.upper

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    def says(self, code: str) -> bool:
        """Whether its note has this code."""
        return isinstance(self.note, Note) and self.note.code == code


Rows = Mapping[str, Row]


def single_note(notes: Sequence[tuple[Any, str]]) -> Note | None:
    found = [text for which, text in notes if (which if type(which) is bool else which[0])]
    return joined(found) if found else None


def rows_of(
    fit: Result[float],
    level: float = 0.95,
    methods: Mapping[str, str] | None = None,
    *,
    only: Sequence[str] | None = None,
) -> dict[str, Row]:
    """The rows of `table()`, or those of the quantities in `only` that the data can give."""
    expect(methods, (Mapping, type(None)), "methods=", 'a dict such as {"mu": "wald"}')
    level = check_level(level)
    inference = fit.inference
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
        lower, upper = values[0].tolist()
        note = single_note(notes)
        if note is None and math.isnan(value + lower):
            note = Note("undefined", "Not defined for these data.")
        elif note is None and not math.isfinite(value + lower + upper):
            note = Note("unbounded", "Unbounded.")
        if value < lower or value > upper:
            note = joined([note, _OUTSIDE] if note else [_OUTSIDE])
        return Row(value, lower, upper, name, note)
    if quantity.group != measures.STATISTIC and RANDOM in inference.offers:
        return Row(value, math.nan, math.nan, "none", "This model has no interval for it.")
    if quantity.group != measures.STATISTIC:
        return Row(value, math.nan, math.nan, "fixed", "Held at 0 by the model.")
    return Row(value, math.nan, math.nan, "statistic", _about_statistic(inference, quantity))


def _about_statistic(inference: Inference, quantity: Quantity) -> Note:
    df = inference.family.cochran_df[0]
    if math.isnan(df):
        return Note("one-study", NEEDS_TWO)
    if quantity.name != "Q":
        return Note("has-a-test", f"A statistic; test({quantity.name!r}) gives its p-value.")
    if inference.family.fitted[0]:
        return Note("no-p-value", caveats.NO_P_VALUE)
    p = heterogeneity.q_p_value(inference.family)[0]
    return Note("q-test", f"Chi-square on {df:.0f} df, {p_value(p)}.")
