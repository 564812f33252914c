"""What each line of a forest plot says."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hetmodel.analysis.subgroups import subgroups
from hetmodel.arrays import Array
from hetmodel.data import zero_cells
from hetmodel.data.conversions import t_quantile
from hetmodel.data.measures import Measure
from hetmodel.data.studies import MISSING, PUBLISHED, REPORTED, Studies
from hetmodel.errors import notes_only, plural
from hetmodel.io.cells import as_text
from hetmodel.notes import coded
from hetmodel.output import render
from hetmodel.output.words import in_words
from hetmodel.report.plots.forest_plot.columns import minus
from hetmodel.results import brief, summary
from hetmodel.results.base import Test
from hetmodel.results.brief import idle_tables
from hetmodel.results.fit import Fit
from hetmodel.results.posterior import Posterior
from hetmodel.results.rows import rows_of

_NAMES = {"tau2": "τ²", "I2": "I²", "I2_Q": "I²", "I2_A": "I²_A", "J2": "J²", "M1": "M1"}
_REACH_OF_THE_HALF = {
    "effects": "",
    "variances": ", for its variance only",
    "nothing": ", for this display only",
}
_SOURCES = {"CI": "confidence interval", "t": "t statistic", "p": "p-value"}


@dataclass
class Line:
    kind: str  # "study", "idle" for one that gave no effect, "mean", "prediction" or "text"
    label: str
    values: Sequence[float] = ()  # estimate, lower, upper
    rows: Sequence[int] = ()  # in the columns of data: its own, or those that it adds up
    weight: float = math.nan
    reported: bool = True
    bold: bool = False
    scale: Measure | None = None  # its own way back to the natural scale

    def on_axis(self, axis: Measure) -> Sequence[float]:
        return axis.placed(self.values, self.scale or axis)

    @property
    def height(self) -> float:
        return 1.0 + 0.75 * self.label.count("\n") if self.label else 0.5


def _test_text(test: Test[float], symbol: str = "") -> str:
    if isinstance(test.df, tuple):
        name = f"F{test.df}"
    elif test.df is None:
        name = "z" if test.method == "wald" else ""
    else:
        name = f"{symbol or 't'}({round(test.df, 1):g})"
    p = render.p_value(test.p)
    return f"{name} = {minus(f'{test.statistic:z.2f}')}, {p}" if name else p


def _summary_lines(
    fit: Fit, name: str, level: float, members: Sequence[int], weight: float, k: int
) -> list[Line]:
    ratios = [x for x in brief.key_names(fit) if x in ("I2_A", "J2", "M1")][:1]
    common = "prediction" not in fit.quantities
    shown = ("I2_Q",) if common else ("tau2", "I2", *ratios)
    rows = rows_of(fit, level, only=("mu", "prediction", *shown, "tau2_between", "tau2_within"))
    lines = [Line("mean", name, rows["mu"].values, members, weight, bold=True, scale=fit.scale)]
    if "prediction" in rows and not math.isnan(rows["prediction"].lower):
        lines.append(
            Line("prediction", "Prediction interval", rows["prediction"].values, scale=fit.scale)
        )
    found = [
        f"{_NAMES[q]} = {summary.with_interval(q, *x.values)}"
        for q, x in rows.items()
        if q in _NAMES
    ]
    if common:
        found.append("the model assumes none")
    shared = "" if k == fit.k else ", shared by the subgroups"
    texts = [f"Heterogeneity{shared}: {'not estimable' if fit.k == 1 else '; '.join(found)}"]
    parts = [
        f"{q.partition('_')[2]} {summary.with_interval(q, *x.values)}"
        for q, x in rows.items()
        if q.startswith("tau2_")
    ]
    if parts:
        texts.append(f"τ² {'; '.join(parts)}")
    tests = []
    if not isinstance(fit, Posterior) and (effect := brief.effect_test(fit)):
        tests.append(f"Test of no effect: {_test_text(effect)}")
    elif said := brief.evidence(fit):
        tests.append(f"The mean has a {said}")
    if "Q" in fit.quantities and not shared and not math.isnan((test := fit.test("Q")).p):
        tests.append(f"Test of heterogeneity: {_test_text(test, 'Q')}")
    texts += filter(None, [". ".join(tests), summary.impossible_text(fit.scale, rows, "")])
    if name == "Subtotal":  # those of the total stand in the footnotes
        texts += [x for y in brief.row_cautions(rows) for x in textwrap.wrap(y, 120)]
    return [*lines, *(Line("text", text) for text in texts)]


def _study_limits(studies: Studies, variances: Array, level: float) -> tuple[Array, Array]:
    """Each study's interval: as published, or by the law that its variance was recovered by."""
    df = np.full(studies.k, np.nan)
    dof = studies.batch.dof
    if studies.scale.uses_t and dof is not None:
        df = np.where(np.isin(studies.variance_source, ("CI", "t", "p")), dof[0], df)
    reach = t_quantile(df, 0.5 + 0.5 * level) * np.sqrt(np.where(variances > 0, variances, np.nan))
    lower, upper, stated = (studies.record.each.get(name, np.nan) for name in PUBLISHED)
    own = np.isclose(stated, level)
    effect = studies.effect
    return np.where(own, lower, effect - reach), np.where(own, upper, effect + reach)


def _recovered(studies: Studies) -> Array:
    """A ratio is published with its interval as a matter of course, so that is no recovery."""
    usual = (REPORTED, MISSING, "CI") if studies.scale.transform == "log" else (REPORTED, MISSING)
    return ~np.isin(studies.variance_source, usual)


def _corrected(fit: Fit) -> Array:
    studies = fit.studies
    counts = fit.studies.batch.counts
    if counts is None or not fit.model.keeps_effects or not coded(studies.notes, "zero-cell"):
        return np.zeros(studies.k, bool)
    return zero_cells.with_half(studies.scale, studies.batch.count_arrays)[1][0]


def listed_fit(fit: Fit, by: str | None) -> Fit:
    """The fit to the rows that are shown. RevMan's subgroups can have rows of their own."""
    studies = fit.studies if by is None else fit.studies.rows_for(by)
    if studies is fit.studies:
        return fit
    with notes_only():
        return fit.model.for_batches(fit).fit(studies)


def footnotes(fit: Fit, listed: Fit, level: float) -> list[str]:
    studies = listed.studies
    rows = rows_of(fit, level, only=("mu", "prediction"))
    names = {"mu": "the mean", "prediction": "the prediction"}
    how = [
        f"{in_words(x.method)} for {names[q]}" for q, x in rows.items() if not math.isnan(x.lower)
    ]
    kind = "Random effects" if fit.model.random else "Common effect"
    found = [", ".join(dict.fromkeys((kind, fit.model.title))) + "."]
    how = ["credible"] if {x.method for x in rows.values()} == {"posterior"} else how
    if how:
        found[0] += f" Summary intervals: {', '.join(how)}."
    misleading = coded(fit.notes, "clusters-ignored", "double-arcsine")
    doubts = [*brief.row_cautions(rows), *summary.cautions_among(misleading)]
    found += [line for x in doubts for line in textwrap.wrap(render.printable(x), 100)]
    if listed is not fit:
        found.append("The total counts each trial once. Weights are within each subgroup.")
    if (count := len(idle_tables(studies))) and not brief.may_share_people(studies):
        found.append(f"The totals include {plural(count)} with no estimate.")
    if MISSING in studies.variance_source:
        none = "" if listed.variances.all() else " Its estimate is 0, which gives no interval."
        found.append(f"† Variance estimated by the model.{none}")
    if sources := sorted(set(np.array(studies.variance_source)[_recovered(studies)])):
        found.append(
            f"* Variance recovered from the {' or '.join(_SOURCES.get(x, x) for x in sources)}."
        )
    if _corrected(listed).any():
        use = _REACH_OF_THE_HALF[fit.model.zero_cells_in(studies)]
        found.append(f"‡ A zero cell: 0.5 was added to each cell{use}.")
    return found


def _heading(text: str) -> Line:
    return Line("text", textwrap.fill(render.printable(text), 80), bold=True)


def lines_of(whole: Fit, fit: Fit, by: str | None, ranks: Array, level: float) -> list[Line]:
    """The rows of `fit`, and the total of `whole`.

    `ranks` orders the studies, and after them the tables that gave no effect.
    """
    studies = fit.studies
    weights = fit.weights
    idle = idle_tables(fit.studies)
    lower, upper = _study_limits(studies, fit.variances, level)
    unsure = np.where(np.isnan(studies.variance), " †", np.where(_recovered(studies), " *", ""))
    corrected = _corrected(fit)

    def study(at: int) -> Line:
        if at >= fit.k:
            return Line(
                "idle", textwrap.fill(render.printable(idle[at - fit.k].label), 44), (), [at]
            )
        label = (
            textwrap.fill(render.printable(studies.labels[at]), 44)
            + unsure[at]
            + (" ‡" if corrected[at] else "")
        )
        line = Line(
            "study", label or " ", (studies.effect[at], lower[at], upper[at]), [at], weights[at]
        )
        line.reported = not unsure[at]
        line.scale = None if studies.n is None else studies.scale.among(studies.n[at])
        return line

    def listed(rows: Sequence[int]) -> list[Line]:
        members: dict[str, list[Line]] = {}
        for at in sorted(rows, key=ranks.__getitem__):
            name = f"Cluster {studies.cluster[at]}" if studies.cluster and at < fit.k else ""
            members.setdefault(name, []).append(study(at))
        alone = [x for own in members.values() if len(own) == 1 for x in own]
        several = {name: own for name, own in members.items() if len(own) > 1}
        if "" in several or not several:
            alone += several.pop("", [])
        if not several:
            return sorted(alone, key=lambda x: ranks[x.rows[0]])
        rest = [_heading("Alone in their cluster"), *alone] if alone else []
        return [*(x for name, own in several.items() for x in (_heading(name), *own)), *rest]

    every = list(range(fit.k + len(idle)))
    gap = Line("text", "")
    if whole is fit:
        total = _summary_lines(fit, "Total", level, every, 1.0, fit.k)
    else:
        total = _summary_lines(whole, "Total", level, [], math.nan, whole.k)
    if by is None:
        return [*listed(every), gap, *total]
    groups = subgroups(whole, by, whole.model.for_batches(whole), level=level)
    lines = []
    of_idle = {fit.k + at: as_text(row.columns.get(by)) for at, row in enumerate(idle)}
    for name, rows in groups.members.items():
        members = [*rows.tolist(), *(at for at, group in of_idle.items() if group == name)]
        if whole is not fit:
            weights[rows] = groups[name].weights if groups[name].k == len(rows) else math.nan
        share = float(weights[rows].sum())
        own = _summary_lines(groups[name], "Subtotal", level, members, share, len(rows))
        lines += [_heading(f"{by}: {name}"), *listed(members), *own, gap]
    if others := [at for at, group in of_idle.items() if group not in groups.members]:
        lines += [_heading("In no subgroup that has an estimate"), *listed(others), gap]
    tested = [
        f"{_test_text(x, 'χ²')} ({in_words(x.method)})"
        for x in (groups.test, groups.calibrated_test)
        if x and x.p == x.p
    ]
    said = [Line("text", f"Subgroup differences: {'; '.join(tested)}")] if tested else []
    return [*lines, *total, *said]
