"""A fit in words: its summary, and its paragraph for a methods section."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel._version import VERSION
from hetmodel.data.measures import Measure
from hetmodel.data.places import POOLED_ROW, TOTAL_ROW
from hetmodel.data.studies import MISSING, REPORTED, Studies
from hetmodel.errors import listing, plural
from hetmodel.inference import caveats
from hetmodel.inference.measures import QUANTITIES, RATIO, VARIANCE
from hetmodel.notes import Note, as_note
from hetmodel.output import render
from hetmodel.output.render import Block, Bullets, Grid, level_text, number
from hetmodel.results.rows import Row, Rows

if TYPE_CHECKING:
    import pandas as pd

    from hetmodel.results.fit import Fit


@lru_cache(maxsize=256)
def _texts(values: tuple[str | None, ...], name: str | None = None) -> Any:
    """pandas is slow to infer the type of text, and most tables repeat theirs."""
    import pandas as pd

    return pd.Index([x and str(x) for x in values], name=name)


def rows_frame(rows: Rows) -> pd.DataFrame:
    import pandas as pd

    columns = list(zip(*rows.values(), strict=True))
    arrays = *np.array(columns[:3]), *(_texts(column).values.copy() for column in columns[3:])
    data = dict(zip(Row._fields, arrays, strict=True))
    return pd.DataFrame(data, index=_texts(tuple(rows), "quantity").copy(), copy=False)


def natural_rows(scale: Measure, rows: Rows) -> dict[str, dict[str, float]]:
    return {
        name: dict(zip(Row._fields[:3], scale.natural(np.array(rows[name].values)), strict=True))
        for name in ("mu", "prediction")
        if name in rows
    }


def shown(name: str, *values: float, digits: int = 4) -> list[str]:
    """Values of one quantity as they are printed: shares as percentages."""
    if name in QUANTITIES and QUANTITIES[name].is_share:
        return [render.percent(value) for value in values]
    digits = render.digits_for(*values, least=digits)
    return [number(value, digits) for value in values]


def with_interval(name: str, estimate: float, lower: float, upper: float) -> str:
    """Such as "0.313 [0.120, 1.11]"."""
    texts = shown(name, estimate, lower, upper, digits=3)
    return texts[0] if math.isnan(lower) and math.isnan(upper) else "{} [{}, {}]".format(*texts)


def natural(scale: Measure, *values: float) -> list[str]:
    return shown("mu", *scale.natural(np.array(values)), digits=3)


def headline(scale: Measure, rows: Rows, level: float, beside: Row | None = None) -> str:
    """The mean and the range of true effects, on the natural scale."""
    mean = rows["mu"]
    percent = level_text(level)
    estimate, lower, upper = natural(scale, *mean.values)
    text = f"{render.capital(scale.average)}: {estimate}"
    if not math.isnan(mean.lower):
        text += f", {percent} interval {lower} to {upper} ({mean.method})"
    if beside is not None:
        text += "; Wald {1} to {2}".format(*natural(scale, *beside.values))
    if "prediction" in rows:
        row = rows["prediction"]
        _, lower, upper = natural(scale, *row.values)
        found = f"{lower} to {upper} ({percent} prediction interval, {row.method})"
        text += f"\nRange of true effects: {'not estimable' if math.isnan(row.lower) else found}"
    return text + impossible_text(scale, rows, "\n")


def impossible_text(scale: Measure, rows: Rows, before: str = " ") -> str:
    limits = np.array([rows[name].limits for name in ("mu", "prediction") if name in rows])
    if not caveats.impossible(scale, limits).any():
        return ""
    low, high = scale.bounds
    return (
        f"{before}A {scale.label} lies from {low:g} to {high:g}; the limits beyond are impossible."
    )


def row_notes(rows: Rows) -> list[str]:
    """Each note once, after the quantities that it is about."""
    notes: dict[str, list[str]] = {}
    for name, row in rows.items():
        if row.note and not row.says("has-a-test"):
            notes.setdefault(row.note, []).append(name)
    return [f"{listing(names, 20)}: {note}" for note, names in notes.items()]


def rows_blocks(scale: Measure, rows: Rows, level: float) -> list[Block]:
    """The table of quantities, with its notes gathered below."""
    lines = []
    for name, row in rows.items():
        texts = shown(name, *row.values)
        no_interval = row.method in ("statistic", "fixed", "none")
        lines.append([name, texts[0], *(["", ""] if no_interval else texts[1:]), row.method])
    where = f"On the {scale.analysis_label} scale" if scale.transform else "Estimates"
    return [
        f"{where}, with {level_text(level)} intervals:",
        Grid(["quantity", "estimate", "lower", "upper", "method"], lines),
        Bullets("About these", row_notes(rows)),
    ]


def scale_line(scale: Measure) -> list[str]:
    """For a table of values that are not on the natural scale."""
    return [f"On the {scale.analysis_label} scale:"] if scale.transform else []


def counted(studies: Studies) -> str:
    if studies.cluster is None:
        return plural(studies.k)
    clusters = plural(len(set(studies.cluster)), "cluster", "clusters")
    return f"{plural(studies.k, 'effect', 'effects')} in {clusters}"


def title(studies: Studies, what: str) -> str:
    first = f"{studies.title}\n" if studies.title else ""
    return f"{first}{what}: {counted(studies)}, {studies.scale.label} ({studies.measure})"


def variance_sources(studies: Studies) -> str:
    """Such as "6 reported, 3 missing"; empty if all are reported."""
    counts = Counter(studies.variance_source)
    if set(counts) == {REPORTED}:
        return ""
    return ", ".join(
        f"{count} {source if source in (REPORTED, MISSING) else f'from the {source}'}"
        for source, count in counts.most_common()
    )


def exclusions(studies: Studies, most: int = 12) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for row in studies.excluded:
        by_reason.setdefault(row.reason, []).append(row.study)
    return [f"{listing(names, most)}: {reason}" for reason, names in by_reason.items()]


def cautions_among(notes: Iterable[Note]) -> list[str]:
    return [note.sentence for note in notes if note.is_caution]


def input_blocks(studies: Studies, notes: Iterable[str], most: int = 12) -> list[Block]:
    """The cautions, where the numbers came from, what was left out, and the other notes."""
    roles: dict[str, list[str]] = {}
    for role, header in studies.columns.items():
        roles.setdefault(header, []).append(role)
    about = []
    if roles:
        about.append("Columns: " + ", ".join(f"{'/'.join(r)} = {h!r}" for h, r in roles.items()))
    if sources := variance_sources(studies):
        about.append(f"Variances: {sources}")
    said = [note for note in map(as_note, notes) if note.code != "rows-left-out"]
    return [
        Bullets("Cautions", cautions_among(said)),
        Bullets("Input", about),
        Bullets("Left out", exclusions(studies, most)),
        Bullets("Notes", [note for note in said if not note.is_caution]),
    ]


def wider_mean(fit: Fit, level: float, before: str = " ") -> str:
    """The calibrated interval for the mean, where it is a fifth wider or alone holds no effect."""
    if fit.k < 2 or fit.methods("mu")[0] != "hksj-floor" or "calibrated" not in fit.methods("mu"):
        return ""
    usual, wide = (fit.interval("mu", name, level) for name in ("hksj-floor", "calibrated"))
    scale = fit.scale
    ratio = (wide.upper - wide.lower) / (usual.upper - usual.lower)
    holds = [scale.null is not None and x.lower <= scale.null <= x.upper for x in (usual, wide)]
    if not (ratio > 1.2 or holds == [False, True]):
        return ""
    why = f"tau2 is uncertain with {plural(fit.k)}"
    doubt = ""
    if fit.inference.batch.design is None and fit.weights.max() > min(2.5 / fit.k, 0.7):
        top = fit.studies.labels[fit.weights.argmax()]
        share = render.percent(fit.weights.max())
        why = f"{top} has {share} of the weight, and would have less at a larger tau2"
        doubt = " Hartung-Knapp's can cover too little beside such a study."
    lower, upper = natural(scale, wide.lower, wide.upper)
    how = "is wider" if ratio > 1.0 else "lies elsewhere"
    return (
        f"{before}The calibrated interval for the mean {how}, {lower} to {upper}, because "
        f"{why}.{doubt}"
    )


def fit_blocks(fit: Fit, rows: Rows, level: float) -> list[Block]:
    studies = fit.studies
    beside = None
    if rows["mu"].method != "wald" and "wald" in fit.methods("mu"):
        wald = fit.interval("mu", "wald", level)
        beside = Row(fit.mu, wald.lower, wald.upper, "wald", None)
    return [
        title(studies, fit.model.title),
        headline(fit.scale, rows, level, beside)
        + (wider_mean(fit, level, "\n") if rows["mu"].method == "hksj-floor" else ""),
        *rows_blocks(studies.scale, rows, level),
        *fit.details(),
        *input_blocks(studies, fit.notes),
    ]


_DESCRIPTIONS = {
    "hksj-floor": "the Hartung-Knapp method with a floor of 1 (Knapp and Hartung 2003)",
    "wald": "the Wald method",
    "cr2": "cluster-robust errors with Satterthwaite's degrees of freedom (Tipton 2015)",
    "calibrated": "hetmodel's calibrated method, which allows for the uncertainty in the variances",
    "integrated": "averaging over the unknown variances with the restricted likelihood as weight",
    "q-profile": "the Q-profile method (Viechtbauer 2007)",
    "profile": "the profile likelihood",
    "hts": (
        "t on one less than the residual degrees of freedom (Higgins, Thompson and Spiegelhalter "
        "2009)"
    ),
    "propimp": "propagating imprecision (Cairns and Prendergast 2020)",
}


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def _subjects(methods: Mapping[str, str]) -> dict[str, str]:
    """What each method was used for, by the first quantity that it serves."""
    subjects = {"mu": "the mean", "prediction": "the true effect of a new study"}
    for group in (VARIANCE, RATIO):
        served: dict[str, list[str]] = {}
        for name in (x for x in methods if QUANTITIES[x].group == group):
            served.setdefault(methods[name], []).append(name)
        for names in served.values():
            whole = group == VARIANCE and len(served) == 1
            subjects[names[0]] = (
                "tau2 and the measures derived from it" if whole else _listed(names)
            )
    return subjects


_ZERO_CELLS = {
    "effects": ["In studies with a zero cell, 0.5 was added to each cell."],
    "variances": [
        "The variance of a study with a zero cell was taken with 0.5 added to each cell."
    ],
    "nothing": [],
}
# What was done to the input, by the code of its note.
_CONVERSIONS = {
    "mean-from-median": (
        "Where a study gave a median, its mean was estimated from that (Luo et al. 2018)."
    ),
    "other-level": "Intervals at levels other than 95% were converted at their own level.",
}
_QUOTED = ("correlation-assumed", "direction-of-change", "arms-combined", "about-the-measure")


def methods_text(fit: Fit, rows: Rows, level: float, regression: str = "") -> str:
    studies = fit.studies
    design = fit.inference.batch.design
    scale = f"on the {studies.scale.analysis_label} scale with hetmodel {VERSION}."
    parts = [f"We combined {counted(studies)} {scale}", fit.model.describe(fit)]
    if math.isnan(fit.tau2) or (fit.k == 1 and not fit.model.random):
        parts = [f"We analysed one study {scale} Heterogeneity could not be estimated."]
    if design is not None:
        parts.append(
            regression
            or "The mean is that of a meta-regression at chosen values of its moderators."
        )
    obtained = {x: row.method for x, row in rows.items() if not math.isnan(row.lower + row.upper)}
    uses: dict[str, list[str]] = {}
    for name, subject in (
        _subjects(obtained) | ({"mu": "the coefficients"} if regression else {})
    ).items():
        if obtained.get(name, "posterior") != "posterior":
            uses.setdefault(obtained[name], []).append(f"for {subject}")
    found = [
        f"{_listed(subjects)}, by {_DESCRIPTIONS.get(method, f'the {method} method')}"
        for method, subjects in uses.items()
    ]
    if "posterior" in obtained.values():
        parts.append(f"We report medians with {level_text(level)} equal-tailed credible intervals.")
    if found:
        parts.append(f"We obtained {level_text(level)} intervals {'; '.join(found)}.")
    if sources := variance_sources(studies):
        parts.append(f"The studies' variances were: {sources}.")
    if {"range", "quartiles"} & set(studies.variance_source):
        parts.append("SDs from a range or quartiles followed Wan et al. 2014 and Shi et al. 2020.")
    for note in studies.notes:
        if note.code == "zero-cell":
            parts += _ZERO_CELLS[fit.model.zero_cells_in(studies)]
        elif note.code in _CONVERSIONS:
            parts.append(_CONVERSIONS[note.code])
        elif note.code in _QUOTED:
            parts.append(note)
    reasons = Counter(x.reason for x in studies.excluded if x.reason not in (TOTAL_ROW, POOLED_ROW))
    if reasons:
        each = (f"{plural(n, 'row', 'rows')} because {why}" for why, n in reasons.items())
        parts.append(f"We left out {'; '.join(each)}.")
    return " ".join(dict.fromkeys(parts))
