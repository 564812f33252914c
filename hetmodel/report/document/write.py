"""The report on a fit, a regression, or every outcome of a review."""

from __future__ import annotations

import hashlib
import math
import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hetmodel._version import VERSION
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError, expect, plural
from hetmodel.inference.numerics import check_level
from hetmodel.models import base
from hetmodel.models.bayesian import Bayesian
from hetmodel.notes import Note, coded
from hetmodel.output import render
from hetmodel.output.render import Bullets, Grid
from hetmodel.output.write import check_target, input_of, write_bytes
from hetmodel.report import plots
from hetmodel.report.document import references, sections
from hetmodel.report.document.content import Chapter, Picture, Section, as_page, as_word
from hetmodel.results import brief, summary
from hetmodel.results.fit import Fit
from hetmodel.results.posterior import Posterior
from hetmodel.results.regression import Regression

_SOURCES = {"R_b": "Lin 2020", "I2_A": "Yang et al. 2025", "M1": "Cairns and Prendergast 2020"}


def _file(studies: Studies) -> str:
    return path.name if (path := studies.record.origin.path) else ""


def _source(studies: Studies) -> str:
    """The file, the sheet, and the rows that were asked for."""
    sheet = studies.record.origin.sheet
    where = ", ".join(filter(None, (_file(studies), sheet and f"sheet {sheet!r}")))
    return " ".join(filter(None, [where and f"From {where}.", *_filters(studies)]))


def _filters(studies: Studies) -> list[Note]:
    return coded(studies.notes, "rows-chosen")


@dataclass
class _Writer:
    bayesian: Bayesian | None
    by: str | None
    level: float
    seed: int
    baseline: float | None
    forest: Mapping[str, Any]
    several: bool  # outcomes

    def chapter(self, result: Fit | Regression, name: str = "") -> Chapter:
        studies = result.studies
        what = result.model.title
        if isinstance(result, Regression):
            what = f"Meta-regression, {what}"
        subtitle = f"{summary.title(studies, what).rpartition(chr(10))[2]}. {_source(studies)}"
        chapter = Chapter(
            name or studies.title or _file(studies) or "Meta-analysis", subtitle.strip()
        )
        methods = result.methods_text(self.level)
        if isinstance(result, Regression):
            sampled = getattr(result.model, "engine", "") == "pymc"
            self._regression(result, chapter)
        else:
            sampled = self._fit(result, chapter).engine == "pymc"
            if used := [x for q, x in _SOURCES.items() if q in result.quantities and result.k > 1]:
                methods += f" Ratio measures follow {' and '.join(used)}."
            methods += "".join(f" {x}" for section in chapter.sections for x in section.methods)
        captions = (x.caption for y in chapter.sections for x in y.parts if isinstance(x, Picture))
        said = " ".join([methods, *captions])
        cited = Bullets("References", references.cited_in(said))
        about = self._about(studies, sampled)
        chapter.sections.append(Section("methods", "Methods", [methods, cited, about]))
        return chapter

    def _fit(self, fit: Fit, chapter: Chapter) -> Bayesian:
        if self.by is not None:
            fit.studies.column(self.by)
        model = self.bayesian or Bayesian(engine="exact")
        if isinstance(fit, Posterior) and self.bayesian in (None, fit.model):
            model = fit.model
        elif model.seed is None:
            model = replace(model, seed=self.seed)
        report = sections.Report(
            fit, model, self.level, self.by, self.seed, self.baseline, self.forest, self.several
        )
        chapter.finding = sections.finding(fit, self.level)
        chapter.cautions = brief.cautions(fit, brief.key_rows(fit, self.level), self.level)
        for key, title in sections.SECTIONS.items():
            section = Section(key, title)
            try:
                getattr(report, key)(section)
            except DataError as error:
                asked = (key == "forest" and self.forest) or (
                    key == "absolute" and self.baseline is not None
                )
                if asked and not isinstance(error, UnavailableError):
                    raise
                section.say(f"Not available. {error}")
            if section.parts:
                chapter.sections.append(section)
        return model

    def _regression(self, regression: Regression, chapter: Chapter) -> None:
        if self.by or self.forest or self.baseline is not None:
            raise DataError(
                "The report on a regression has no subgroups, forest plot or absolute effects. "
                "Leave out their options."
            )
        chapter.cautions = summary.cautions_among(regression.notes)
        rows = regression.table(self.level).iloc[1:]
        slopes = (
            f"{name}, {summary.with_interval('mu', x.estimate, x.lower, x.upper)}"
            for name, x in rows.iterrows()
        )
        if len(rows):
            scale = regression.studies.scale
            percent = render.level_text(self.level)
            chapter.finding = (
                f"Across {brief.size_text(regression.studies)}, each term changes the "
                f"{scale.analysis_label} by this much a unit, with {percent} intervals: "
                f"{'; '.join(slopes)}."
            )
        chapter.cautions += [
            "An association between studies does not show a cause, nor what holds for individuals."
        ]
        table = Section("coefficients", "Coefficients", list(regression.findings(self.level)))
        drawn = Section("moderators", "The effects against each moderator")
        for name in regression.design.columns:
            drawn.draw(
                f"Against {name}; circles grow with weight.",
                plots.bubble,
                regression,
                name,
                level=self.level,
            )
        notes = Section(
            "notes", sections.SECTIONS["notes"], list(sections.input_blocks(regression))
        )
        chapter.sections = [x for x in (table, drawn, notes) if x.parts]

    def _about(self, studies: Studies, sampled: bool) -> Bullets:
        origin = studies.record.origin
        libraries = "; ".join(
            f"{x} {version(x)}" for x in ["numpy", "scipy", "numba", *(["pymc"] if sampled else [])]
        )
        checksum = (
            origin.checksum
            or hashlib.sha256(studies.effect.tobytes() + studies.variance.tobytes()).hexdigest()
        )
        items = [
            f"Software: hetmodel {VERSION}; Python {platform.python_version()}; {libraries}",
            f"Seed: {self.seed}",
            f"Input: {_file(studies) or 'not a named file'}",
            f"SHA-256 of the {'input' if origin.checksum else 'effects and variances'}: {checksum}",
        ]
        return Bullets("To repeat this", items)

    def _absolute_cells(self, fit: Fit) -> list[str]:
        if fit.scale.treated_risk is None:
            return ["", ""]
        try:
            found = fit.absolute(self.baseline, level=self.level)
        except UnavailableError:
            return ["not known", ""]
        return [found.per_thousand(found.baseline), found.short()]

    def findings(self, fits: Mapping[str, Fit], errors: Mapping[str, str]) -> Chapter:
        """The summary-of-findings table. Each caution is numbered in the row that it limits."""
        lines = []
        cautions = list[str]()
        percent = render.level_text(self.level)
        for name, fit in fits.items():
            rows = brief.key_rows(fit, self.level)
            scale = fit.scale
            own = brief.cautions(fit, rows, self.level)
            cautions += [x for x in own if x not in cautions]
            mean = summary.natural(scale, *rows["mu"].values)
            new = "one true effect is assumed"
            if "prediction" in rows:
                new = "{1} to {2}".format(*summary.natural(scale, *rows["prediction"].values))
                new = "not estimable" if math.isnan(rows["prediction"].lower) else new
            effect = f"{scale.heading} {mean[0]}"
            if not math.isnan(rows["mu"].lower):
                effect += f" ({mean[1]} to {mean[2]})"
            marks = ", ".join(f"[{cautions.index(x) + 1}]" for x in own)
            lines.append(
                [name, brief.size_text(fit.studies), effect, new, *self._absolute_cells(fit), marks]
            )
        header = [
            "Outcome",
            "Evidence",
            f"Effect ({percent} interval)",
            "Range of true effects",
            "Control risk per 1,000",
            f"Difference per 1,000 ({percent} interval)",
            "Cautions",
        ]
        kept = [at for at in range(len(header)) if any(line[at] for line in lines)]
        risk = "as given" if self.baseline is not None else "the median of the control arms"
        legend = []
        if any(x.model.random for x in fits.values()):
            legend.append(f"The range of true effects is a {percent} prediction interval.")
        if header.index("Control risk per 1,000") in kept:
            legend.append(f"The control risk is {risk}.")
        legend.append("The certainty of the evidence is not graded here.")
        section = Section("findings", "Summary of findings")
        section.say(
            Grid([header[at] for at in kept], [[line[at] for at in kept] for line in lines]),
            Bullets("Cautions", [f"[{at}] {x}" for at, x in enumerate(cautions, 1)]),
            Bullets("Not analysed", [f"{name}: {why}" for name, why in errors.items()]),
            " ".join(legend),
        )
        first = next(iter(fits.values())).studies
        filters = dict.fromkeys(x for fit in fits.values() for x in _filters(fit.studies))
        subtitle = " ".join([f"{plural(len(fits), 'outcome', 'outcomes')}.", *filters])
        return Chapter(_file(first) or "Review", subtitle, sections=[section])


def _fitted(subject: Fit | Studies | DataError) -> Fit:
    if isinstance(subject, DataError):
        raise subject
    return base.fit_of(subject, "write_report")


def write_report(
    fit: Fit | Regression | Studies | Mapping[str, Fit | Studies | DataError],
    path: str | os.PathLike[str],
    *,
    bayesian: Bayesian | None = None,
    by: str | None = None,
    level: float = 0.95,
    seed: int = 1,
    baseline: float | None = None,
    forest: Mapping[str, Any] | None = None,
) -> None:
    """Write the whole analysis as a Word file, or as one HTML page that needs no network.

    Args:
        fit: A fit, a regression, or studies to fit by default. A dict of outcomes, such as
            `read_all` gives, makes one report that opens with a summary of findings.
        path: Word if it ends in .docx, and otherwise HTML.
        bayesian: The priors and engine of the posterior that the report shows. By default it is
            `fit` itself if that is one, and otherwise exact with the default priors.
        by: A column of subgroups for the forest plot.
        level: Of the intervals.
        seed: Of anything random.
        baseline: The risk without treatment, for absolute effects.
        forest: Options for `plots.forest`, such as `{"risk_of_bias": ["RoB"]}`.
    """
    expect(bayesian, (Bayesian, type(None)), "bayesian=", "a model, such as hetmodel.Bayesian()")
    expect(forest, (Mapping, type(None)), "forest=", 'a dict, such as {"sort": "year"}')
    subjects = fit if isinstance(fit, Mapping) else {"": fit}
    inputs = list(map(input_of, subjects.values()))
    check_report(path, *inputs)
    writer = _Writer(
        bayesian, by, check_level(level), seed, baseline, forest or {}, isinstance(fit, Mapping)
    )
    if isinstance(fit, Mapping):
        fits = {}
        errors = {}
        for key, subject in fit.items():
            title = getattr(getattr(subject, "studies", subject), "title", "")
            name = f"{key}: {title}" if title and title not in str(key) else str(key)
            try:
                fits[name] = _fitted(subject)
            except DataError as error:
                errors[name] = str(error)
        if not fits:
            raise DataError(
                " ".join(["No outcome can be analysed.", *map(": ".join, errors.items())])
            )
        chapters = [writer.findings(fits, errors)]
        for name, found in fits.items():
            try:
                chapters.append(writer.chapter(found, name))
            except DataError as error:
                raise DataError(f"Outcome {name!r}: {error}") from None
    else:
        chapters = [writer.chapter(fit if isinstance(fit, Regression) else _fitted(fit))]
    word = Path(path).suffix.lower() == ".docx"
    write_bytes(path, as_word(chapters) if word else as_page(chapters), *inputs)


def check_report(path: str | os.PathLike[str], *inputs: Path | None) -> None:
    check_target(path, *inputs)
    if Path(path).suffix.lower() in (".doc", ".pdf", ".xlsx", ".odt"):
        raise DataError(f"A report cannot be written as {str(path)!r}. End it in .docx or .html.")
