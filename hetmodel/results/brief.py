"""The short summary of a fit: what to report, in words and on the natural scale."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from hetmodel.data.places import IdleRow
from hetmodel.data.studies import Studies
from hetmodel.errors import plural
from hetmodel.inference.registry import POSTERIOR
from hetmodel.notes import coded
from hetmodel.output import render
from hetmodel.output.render import Block, Bullets, Grid, level_text, number
from hetmodel.output.tables import HOW_TO_SEE_ALL
from hetmodel.output.words import in_words
from hetmodel.results import summary
from hetmodel.results.base import TESTED, Test
from hetmodel.results.rows import Row, Rows, rows_of

if TYPE_CHECKING:
    from hetmodel.results.fit import Fit
    from hetmodel.results.posterior import Posterior

_MEANINGS = {
    "tau": "the SD of true effects",
    "tau2_between": "the variance between clusters",
    "tau2_within": "the variance within clusters",
    "I2": "the share of the observed variance that is real",
    "I2_Q": "the share of the observed variance beyond chance",
    "I2_A": "the share of individuals' variance that is between studies",
    "J2": "the share of individuals' variance that is between studies",
    "M1": "tau / (tau + |mean|): at 50%, the two are equal",
}
_AGREE = "The studies agree more closely than chance predicts"
_SUBJECTS = {"mu": "mean", "prediction": "range"}
_OVERLAPS = ("shared-control", "shared-paper", "repeated-labels", "several-outcomes")


def idle_tables(studies: Studies) -> Sequence[IdleRow]:
    """The tables with no events, or only events."""
    return studies.record.origin.arms if studies.batch.counts is not None else ()


def may_share_people(studies: Studies) -> bool:
    """Whether a total could count somebody twice."""
    return studies.has_clusters or bool(coded(studies.notes, *_OVERLAPS))


def participants(studies: Studies) -> str:
    """Such as "1,158 participants"; empty without sizes, or where effects may share people."""
    sizes = studies.n if studies.n1 is None or studies.n2 is None else studies.n1 + studies.n2
    if sizes is None or np.isnan(sizes).all() or may_share_people(studies):
        return ""
    text = f"{np.nansum(sizes):,.0f} participants"
    return f"at least {text}" if np.isnan(sizes).any() else text


def size_text(studies: Studies) -> str:
    return ", ".join(filter(None, (summary.counted(studies), participants(studies))))


def effect_test(fit: Fit) -> Test[float] | None:
    """The test of no effect that goes with the interval for the mean, if there is one."""
    method = rows_of(fit, only=["mu"])["mu"].method
    if fit.scale.null is None or method not in TESTED:
        return None
    test = fit.test("mu", method)
    return None if math.isnan(test.p) else test


def evidence(fit: Fit) -> str:
    """The p-value of the mean, or its posterior probability of lying on its side of no effect."""
    scale = fit.scale
    if POSTERIOR in fit.inference.offers and scale.null is not None:
        side = "below" if fit.mu < scale.null else "above"
        threshold: dict[str, Any] = {side: scale.null}
        chance = render.chance(cast("Posterior", fit).probability("mu", **threshold))
        return f"probability {chance} of lying {side} {scale.natural(scale.null):g}"
    return render.p_value(test.p) if (test := effect_test(fit)) else ""


def key_names(fit: Fit) -> tuple[str, ...]:
    """The mean, the range of true effects, and one measure of each kind that applies."""
    has = fit.quantities
    scale = fit.scale
    if "prediction" not in has:
        return "mu", "I2_Q"
    blind = bool(np.isnan(fit.studies.variance).any())
    names = ["mu", "prediction", "tau", "tau2_between", "tau2_within", "I2"]
    if not scale.is_generic:
        names += [x for x in (("J2", "I2_A") if blind else ("I2_A", "J2")) if x in has][:1]
    if scale.null is not None:
        names.append("M1")
    return tuple(names)


def key_rows(fit: Fit, level: float, methods: Mapping[str, str] | None = None) -> Rows:
    return rows_of(fit, level, methods, only=(*key_names(fit), *(methods or ())))


def row_cautions(rows: Rows) -> list[str]:
    return [
        f"{subject.capitalize()}: {rows[name].note}"
        for name, subject in _SUBJECTS.items()
        if name in rows and rows[name].note and not rows[name].says("one-study")
    ]


def _at_its_floor(fit: Fit, mean: Row) -> list[str]:
    """Why the range of true effects is no wider than the interval for the mean."""
    if not math.isfinite(mean.upper - mean.lower):
        return []
    said = "The range of true effects is only the interval for the mean, its floor."
    return [f"{said} These studies happen to agree; others may not." if fit.tau2 == 0 else said]


def cautions(fit: Fit, rows: Rows, level: float) -> list[str]:
    """What changes the reading of the mean and the range of true effects."""
    found = summary.cautions_among(fit.notes)
    if rows["mu"].method == "hksj-floor":
        found.append(summary.wider_mean(fit, level, ""))
    found += row_cautions(rows)
    if "tau" in rows and rows["tau"].upper == 0:
        found.append(f"{_AGREE}, so the interval for tau is empty, and shown as 0 to 0.")
    if "prediction" in rows and rows["prediction"].limits == rows["mu"].limits:
        found += _at_its_floor(fit, rows["mu"])
    if "I2_Q" in rows and "prediction" not in rows and fit.k > 1 and fit.test("Q").p < 0.1:
        found.append(
            "The model assumes one true effect, but the studies differ "
            f"({render.p_value(fit.test('Q').p)} for Q), so its interval is too narrow for their "
            "mean."
        )
    return list(filter(None, found))


def _lead(fit: Fit, rows: Rows, level: float) -> str:
    scale = fit.scale
    percent = level_text(level)
    kind = "credible interval" if POSTERIOR in fit.inference.offers else "interval"
    estimate, lower, upper = summary.natural(scale, *rows["mu"].values)
    parts = [f"{render.capital(scale.average)}: {estimate}"]
    if not math.isnan(rows["mu"].lower):
        shown = fit.using({"mu": rows["mu"].method})
        parts += [f"{percent} {kind} {lower} to {upper}", evidence(shown)]
    text = ", ".join(filter(None, parts))
    if "prediction" in rows:
        _, lower, upper = summary.natural(scale, *rows["prediction"].values)
        found = f"{lower} to {upper} ({percent} prediction interval)"
        text += (
            "\nRange of true effects: "
            f"{'not estimable' if math.isnan(rows['prediction'].lower) else found}"
        )
    return text + summary.impossible_text(scale, rows, "\n")


def _measures(fit: Fit, rows: Rows, level: float) -> list[Block]:
    scale = fit.scale
    lines = []
    for name, row in rows.items():
        if name not in _SUBJECTS and not math.isnan(row.estimate):
            estimate, lower, upper = summary.shown(name, *row.values, digits=3)
            meaning = _MEANINGS.get(name, "")
            if name == "tau" and scale.transform:
                meaning += f" ({scale.transform} scale)"
                if scale.transform == "log" and 0 < row.estimate < 10:
                    meaning += f", a factor of {number(math.exp(row.estimate), 3)}"
            lines.append(
                [name, estimate, "" if math.isnan(row.lower) else f"{lower} to {upper}", meaning]
            )
    header = ["heterogeneity", "estimate", f"{level_text(level)} interval", "what it is"]
    return [Grid(header, lines)] if lines else []


def blocks(fit: Fit, level: float, methods: Mapping[str, str] | None = None) -> list[Block]:
    studies = fit.studies
    rows = key_rows(fit, level, methods)
    used: dict[str, list[str]] = {}
    for name, row in rows.items():
        if not math.isnan(row.lower):
            used.setdefault(in_words(row.method), []).append(_SUBJECTS.get(name, name))
    how = "; ".join(f"{method} ({', '.join(names)})" for method, names in used.items())
    warned = cautions(fit, rows, level)
    others: list[str] = [x for x in fit.notes if not x.is_caution]
    measures = {name: row for name, row in rows.items() if name not in _SUBJECTS and fit.k > 1}
    if fit.k == 1 and (note := rows["mu"].note):
        others.append(note)
    title = f"{studies.title}\n" if studies.title else ""
    if unused := len(idle_tables(studies)):
        others.append(f"The counts at the top leave out {plural(unused)} that gave no effect.")
    return [
        f"{title}{fit.model.title}: {size_text(studies)}, {studies.scale.label} "
        f"({studies.measure})",
        _lead(fit, rows, level),
        *_measures(fit, rows, level),
        Bullets("Cautions", warned),
        *fit.details(),
        *summary.input_blocks(studies, [*others, *summary.row_notes(measures)]),
        f"Intervals: {how}.\n{HOW_TO_SEE_ALL}" if how else HOW_TO_SEE_ALL,
    ]
