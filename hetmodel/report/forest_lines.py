"""What each line of a forest plot says."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hetmodel.analysis.subgroups import subgroups
from hetmodel.data.conversions import t_quantile
from hetmodel.data.studies import MISSING, PUBLISHED, REPORTED, Studies
from hetmodel.inference.caveats import ORIGINS
from hetmodel.io.cells import as_text
from hetmodel.kernels.jit import Array
from hetmodel.output import render
from hetmodel.results import summary
from hetmodel.results.fit import Fit
from hetmodel.results.regression import test_text
from hetmodel.results.rows import rows_of

_NAMES = {"tau2": "τ²", "I2": "I²", "I2_Q": "I²", "I2_A": "I²_A", "M1": "M1"}


@dataclass
class Line:
    kind: str  # "study", "mean", "prediction" or "text"
    label: str
    values: Sequence[float] = ()  # estimate, lower, upper
    cells: Sequence[str] = field(default_factory=list)
    weight: float = math.nan
    reported: bool = True
    bold: bool = False
    size: float = math.nan  # of a study with one arm

    @property
    def height(self) -> float:
        return 1.0 + 0.75 * self.label.count("\n")


def data_columns(studies: Studies, extra: Sequence[str]) -> dict[str, list[str]]:
    def texts(name: str) -> list[str]:
        return [
            "–" if math.isnan(x) else f"{x:.0f}" if x == round(x) else f"{x:.4g}"
            for x in studies.record.each[name]
        ]

    columns = {}
    for arm, heading in (("1", "Treatment\n"), ("2", "Control\n"), ("", "")):
        has = {
            name
            for name in ("events", "time", "mean", "sd", "n")
            if name + arm in studies.record.each
        }
        for parts, title, form in (
            (("events", "time"), "events/time", "{}/{}"),
            (("events", "n"), "events/n", "{}/{}"),
            (("mean", "sd", "n"), "mean (SD), n", "{} ({}), {}"),
            (("mean", "n"), "mean, n", "{}, {}"),
            (("n",), "n", "{}"),
        ):
            if has.issuperset(parts):
                columns[heading + title] = list(
                    map(form.format, *(texts(part + arm) for part in parts))
                )
                break
    for name in extra:
        columns[render.printable(name)] = [
            "–" if x is None or x != x else as_text(x) for x in studies.column(name).tolist()
        ]
    return columns


def _summary_lines(fit: Fit, name: str, level: float) -> list[Line]:
    ratio = "I2_A" if "I2_A" in fit.quantities else "M1"
    common = "prediction" not in fit.quantities
    shown = ("I2_Q",) if common else ("tau2", "I2", *[ratio] * (fit.studies.measure not in ORIGINS))
    rows = rows_of(fit, level, only=("mu", "prediction", *shown, "tau2_between", "tau2_within"))
    lines = [Line("mean", f"{name} ({rows['mu'].method})", rows["mu"][:3], bold=True)]
    if "prediction" in rows and not math.isnan(rows["prediction"].lower):
        lines.append(
            Line("prediction", f"Prediction ({rows['prediction'].method})", rows["prediction"][:3])
        )
    found = [
        f"{_NAMES[q]} = {summary.with_interval(q, *row[:3])}"
        for q, row in rows.items()
        if q in _NAMES
    ]
    if common and fit.k > 1:
        found.append(
            f"{test_text(fit.test('Q')).removesuffix(' (chi-square)')}; the model assumes none"
        )
    texts = [f"Heterogeneity: {'not estimable' if fit.k == 1 else '; '.join(found)}"]
    parts = [
        f"{q.partition('_')[2]} {summary.with_interval(q, *x[:3])}"
        for q, x in rows.items()
        if q.startswith("tau2_")
    ]
    texts += [f"τ² {'; '.join(parts)}"] * bool(parts)
    texts += filter(None, [summary.impossible_text(fit.studies.scale, rows, "")])
    return [*lines, *(Line("text", text) for text in texts)]


def _study_limits(studies: Studies, variances: Array, level: float) -> tuple[Array, Array]:
    """Each study's interval: as published, or by the law that its variance was recovered by."""
    df, dof = np.full(studies.k, np.nan), studies.batch.dof
    if studies.measure in ("MD", "MEAN", "MC") and dof is not None:
        df = np.where(np.isin(studies.variance_source, ("CI", "t", "p")), dof[0], df)
    reach = t_quantile(df, 0.5 + 0.5 * level) * np.sqrt(np.where(variances > 0, variances, np.nan))
    lower, upper, stated = (studies.record.each.get(name, np.nan) for name in PUBLISHED)
    own, effect = np.isclose(stated, level), studies.effect
    return np.where(own, lower, effect - reach), np.where(own, upper, effect + reach)


def _not_estimable(
    studies: Studies, by: str | None = None, groups: Any = (), others: bool = False
) -> list[Line]:
    """The tables with no events, or only events: all, those in these subgroups, or the others."""
    rows = studies.record.origin.arms if studies.batch.counts is not None else ()
    return [
        Line("text", render.printable(f"{label}: {a:g}/{n1:g} and {c:g}/{n2:g}, not estimable"))
        for label, a, c, n1, n2, data in rows
        if by is None or (as_text(data.get(by)) in groups) != others
    ]


def lines_of(fit: Fit, by: str | None, columns: dict[str, list[str]], level: float) -> list[Line]:
    studies, weights = fit.studies, fit.weights
    lower, upper = _study_limits(studies, fit.variances, level)
    marks = {REPORTED: "", MISSING: " †"}

    def study(at: int) -> Line:
        effect, mark = studies.effect[at], marks.get(studies.variance_source[at], " *")
        label = textwrap.fill(render.printable(studies.labels[at]), 44) + mark
        cells = [render.printable(x[at]) for x in columns.values()]
        line = Line("study", label, (effect, lower[at], upper[at]), cells, weights[at], not mark)
        line.size = math.nan if studies.n is None else studies.n[at]
        return line

    def listed(rows: Any) -> list[Line]:
        if studies.cluster is None:
            return list(map(study, rows))
        members: dict[str, list[Line]] = {}
        for at in rows:
            members.setdefault(studies.cluster[at], []).append(study(at))
        return [
            line
            for name, own in members.items()
            for line in (
                Line("text", textwrap.fill(render.printable(f"Cluster {name}"), 80), bold=True),
                *own,
            )
        ]

    if by is None:
        return [
            *listed(range(fit.k)),
            *_not_estimable(studies),
            Line("text", ""),
            *_summary_lines(fit, fit.model.name, level),
        ]
    groups, lines = subgroups(fit, by, fit.model.for_batches(fit), level=level), []
    for name, rows in groups.members.items():
        lines += [
            Line("text", textwrap.fill(render.printable(f"{by}: {name}"), 80), bold=True),
            *listed(rows),
            *_not_estimable(studies, by, [name]),
        ]
        lines += [*_summary_lines(groups[name], "Subgroup", level), Line("text", "")]
    tests = filter(None, (groups.test, groups.calibrated_test))
    tested = [Line("text", f"Subgroup differences: {test_text(x)}") for x in tests if x.p == x.p]
    lines += _not_estimable(studies, by, groups.members, others=True)
    return [*lines, *_summary_lines(fit, f"All, {fit.model.name}", level), *tested]
