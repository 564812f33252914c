"""The report: one HTML page that needs no network."""

from __future__ import annotations

import base64
import hashlib
import io
import math
import os
import platform
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hetmodel._version import VERSION
from hetmodel.analysis import influence
from hetmodel.analysis.comparison import Comparison, compare, usual_models
from hetmodel.analysis.missing import has_sensitivity, missing_sensitivity
from hetmodel.analysis.sensitivity import prior_sensitivity, rho_sensitivity
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError, expect, notes_only
from hetmodel.inference.measures import QUANTITIES
from hetmodel.models import base
from hetmodel.models.bayesian import Bayesian
from hetmodel.models.multilevel import Multilevel
from hetmodel.output import render
from hetmodel.output.render import Block, Bullets, Grid
from hetmodel.output.write import check_target, input_of, write_text
from hetmodel.report import canvas, plots, references
from hetmodel.results import summary
from hetmodel.results.base import following
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.posterior import Posterior
from hetmodel.results.rows import rows_of
from hetmodel.simulation.calibration import calibrate

_INFLUENCE = {
    "residual": "studentised residual",
    "cooks": "Cook's distance",
    "q_share": "share of Q",
    "mu_without": "mu without",
    "tau2_without": "tau2 without",
}
_MOST_ROWS = 300  # studies, past which plots with a row each are left out


@dataclass
class _Section:
    key: str
    title: str
    parts: list[dict[str, Any]] = field(default_factory=list)

    def say(self, *blocks: Block) -> None:
        self.parts.append({"html": render.as_html(blocks)})

    def draw(self, caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        """Add a plot, or say why the data cannot give it."""
        image = io.BytesIO()
        try:
            with canvas.any_script(), canvas.text_as_text():
                figure = canvas.figure_of(plot(*arguments, **options))
                figure.savefig(
                    image,
                    format="svg",
                    metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
                )
        except UnavailableError as error:
            return self.say(f"Not drawn: {caption} {error}")
        width = round(figure.get_size_inches()[0] * 96)
        return self.parts.append(
            {"svg": base64.b64encode(image.getvalue()).decode(), "caption": caption, "width": width}
        )


def _finding(fit: Fit, level: float) -> str:
    rows, scale, percent = rows_of(fit, level), fit.studies.scale, render.level_text(level)
    mean = summary.natural(scale, *rows["mu"][:3])
    what = "mean" if scale.name == "MEAN" else f"average {scale.label}"
    text = (
        f"Across {summary.counted(fit.studies)}, the {what} is {mean[0]} ({percent} interval "
        f"{mean[1]} to "
        f"{mean[2]})."
    )
    text, new = text + summary.wider_mean(fit, level), rows.get("prediction")
    if fit.k == 1 and not isinstance(fit, Posterior):
        return f"{text} How much the true effect varies between studies cannot be estimated here."
    if new is None:
        return (
            f"{text} The model assumes that every study has this same true effect. The test of "
            "that "
            f"gives Q = {render.number(rows['Q'].estimate)}, {render.p_value(fit.test('Q').p)}, "
            "with "
            f"an I2 of {render.percent(rows['I2_Q'].estimate)}; the other models below allow "
            "effects to vary."
        )
    if math.isnan(new.lower):
        return f"{text} The {new.method} method gives no range of true effects for these studies."
    _, lower, upper = summary.natural(scale, *new[:3])
    text += (
        f" In a new, similar study the true value is expected to lie between {lower} and {upper} "
        f"({percent} prediction interval).{summary.impossible_text(scale, rows)}"
    )
    if scale.null is not None:
        null = f"{scale.natural(scale.null):g}"
        if new.lower <= scale.null <= new.upper:
            return (
                f"{text} That range includes {null}, so in some settings the effect may be absent "
                "or reversed."
            )
        return f"{text} That range lies wholly on one side of {null}, the value for no effect."
    return text


def _need_rows(fit: Fit) -> None:
    if fit.k > _MOST_ROWS:
        raise UnavailableError(
            f"With more than {_MOST_ROWS} studies this is too large for the report; use "
            "hetmodel.plots."
        )


def _beside(comparison: Comparison, said: tuple[str, ...]) -> list[Block]:
    notes = [note for note in comparison.notes if not note.endswith(said)]
    return [*comparison.grids(), Bullets("Notes", notes)]


@dataclass
class _Report:
    fit: Fit
    bayesian: Bayesian
    level: float
    by: str | None
    seed: int
    posterior: Posterior | None = None

    def _following(self, found: Comparison) -> Comparison:
        chosen = self.fit.inference.chosen
        return replace(found, fits={key: following(x, chosen) for key, x in found.fits.items()})

    def forest(self, section: _Section) -> None:
        if self.fit.studies.cluster:
            caption = "Every effect, sized by its precision."
            section.draw(caption, plots.orchard, self.fit, by=self.by, level=self.level)
        _need_rows(self.fit)
        new = rows_of(self.fit, self.level, only=["prediction"]).get("prediction")
        bar = ", and the prediction interval (bar)" * bool(new and not math.isnan(new.lower))
        caption = f"Each study with its interval, the mean (diamond){bar}."
        section.draw(caption, plots.forest, self.fit, by=self.by, level=self.level)

    def measures(self, section: _Section) -> None:
        fit, rows = self.fit, rows_of(self.fit, self.level)
        lead, grid, notes = summary.rows_blocks(fit.studies.scale, rows, self.level)
        assert isinstance(grid, Grid)
        lines = [[*line, QUANTITIES[line[0]].meaning] for line in grid.rows]
        section.say(lead, Grid([*grid.header, "what it means"], lines), notes)
        section.draw(
            "Observed effects spread wider than true ones (Borenstein et al. 2017).",
            plots.true_effects,
            fit,
        )
        section.draw("Individuals beside estimates (Yang et al. 2025).", plots.populations, fit)
        section.draw("The profile likelihood.", plots.likelihood, fit, level=self.level)

    def models(self, section: _Section) -> None:
        studies = self.fit.studies
        with notes_only():
            own = self.fit.model
            models = [own if x == own.name else x for x in usual_models(studies, self.bayesian)]
            found = compare(studies, models, level=self.level)
        found = self._following(found)
        self.posterior = found.fits.get("Bayesian")  # type: ignore[assignment]
        section.say(*_beside(found, self.fit.notes))
        section.draw("The mean and the prediction interval under each model.", plots.models, found)
        if isinstance(self.fit.model, Multilevel):
            section.say("Under other correlations of the sampling errors within a cluster:")
            section.say(
                *(rhos := self._following(rho_sensitivity(self.fit, level=self.level))).grids(),
                *rhos.remarks,
            )
        if has_sensitivity(studies):
            others = missing_sensitivity(studies, level=self.level)
            section.say("Under other treatments of what is missing:")
            section.say(*_beside(self._following(others), self.fit.notes))
            if others.model:
                caption = "The mean and tau2, as the unreported SDs go from half to twice the rest."
                section.draw(caption, plots.missing_sensitivity, self._following(others))

    def bayes(self, section: _Section) -> None:
        posterior = self.posterior or self.bayesian.fit(self.fit.studies)
        scale = posterior.studies.scale
        text = summary.headline(
            scale,
            rows_of(posterior, self.level, only=("mu", "prediction")),
            self.level,
        )
        if scale.null is not None:
            mean, new = (
                posterior.probability(name, below=scale.null) for name in ("mu", "prediction")
            )
            text += (
                f"\nThe probability of a value below {scale.natural(scale.null):g} is "
                f"{render.chance(mean)} for the mean and {render.chance(new)} for a new study."
            )
        section.say(text, f"Priors: {posterior.priors}.", *posterior.details())
        section.draw(
            "The prior and the posterior of tau.", plots.posterior, posterior, level=self.level
        )
        if posterior.inference.family.dependence():
            return
        section.say(
            "Under other priors for tau:",
            *_beside(prior_sensitivity(posterior, level=self.level), self.fit.notes),
        )

    def calibration(self, section: _Section) -> None:
        if isinstance(self.fit, Posterior) and not self.fit.model.corrects_zeros:
            raise UnavailableError(
                "For a posterior from counts this takes a minute: use calibrate."
            )
        _need_rows(self.fit)
        section.say(
            *calibrate(self.fit, level=self.level, seed=self.seed, progress=False).blocks()[1:]
        )

    def influence(self, section: _Section) -> None:
        _need_rows(self.fit)
        fit = self.fit
        section.draw("The mean without each study.", plots.leave_one_out, fit, level=self.level)
        table = influence.influence(fit)
        for column in {"weight", "q_share"} & set(table):
            table[column] = table[column].map(render.percent)
        section.say(Grid.of(table.rename(columns=_INFLUENCE)))
        section.draw("Effects against their standard errors.", plots.funnel, fit, level=self.level)
        section.say(str(influence.egger(fit.studies)))

    def notes(self, section: _Section) -> None:
        studies = self.fit.studies
        about, _, notes = summary.input_blocks(studies, self.fit.notes)
        left_out = summary.exclusions(studies, most=len(studies.excluded))
        section.say(
            about, Bullets("Left out", left_out) if left_out else "No row was left out.", notes
        )


_SECTIONS = {
    "forest": "The studies",
    "measures": "Measures of heterogeneity",
    "models": "Models side by side",
    "bayes": "Posterior and prior sensitivity",
    "calibration": "Real coverage of the intervals",
    "influence": "Influence of single studies",
    "notes": "Input, exclusions and notes",
}


def write_report(
    fit: Fit | Studies,
    path: str | os.PathLike[str],
    *,
    bayesian: Bayesian | None = None,
    by: str | None = None,
    level: float = 0.95,
    seed: int = 1,
) -> None:
    """Write the report on a fit, or on the default fit to studies.

    `bayesian` sets the posterior's priors and engine, which is otherwise exact; `by` names a
    column of subgroups for the forest plot.
    """
    import jinja2

    expect(bayesian, (Bayesian, type(None)), "bayesian=", "a model, such as hetmodel.Bayesian()")
    check_target(path, input_of(fit))
    fit = base.fit(fit) if isinstance(fit, Studies) else fit
    expect_fit(fit, "write_report")
    studies = fit.studies
    if by is not None:
        studies.column(by)
    bayesian = bayesian or (fit.model if isinstance(fit, Posterior) else Bayesian(engine="exact"))
    report = _Report(
        fit,
        replace(bayesian, seed=seed if bayesian.seed is None else bayesian.seed),
        level,
        by,
        seed,
    )
    sections = [_Section(key, title) for key, title in _SECTIONS.items()]
    for section in sections:
        try:
            getattr(report, section.key)(section)
        except DataError as error:
            section.say(f"Not available. {error}")
    methods = fit.methods_text(level)
    sources = {"R_b": "Lin 2020", "I2_A": "Yang et al. 2025", "M1": "Cairns and Prendergast 2020"}
    if used := [x for name, x in sources.items() if name in fit.quantities and fit.k > 1]:
        methods += f" Ratio measures follow {' and '.join(used)}."
    origin = studies.record.origin
    libraries = ["numpy", "scipy", "numba", *(["pymc"] if bayesian.engine == "pymc" else [])]
    checksum = (
        origin.checksum
        or hashlib.sha256(studies.effect.tobytes() + studies.variance.tobytes()).hexdigest()
    )
    about = {
        "Software": f"hetmodel {VERSION}; Python {platform.python_version()}; "
        + "; ".join(f"{x} {version(x)}" for x in libraries),
        "Seed": str(seed),
        "Input": origin.path.name if origin.path else "not a named file",
        f"SHA-256 of the {'input' if origin.checksum else 'effects and variances'}": checksum,
    }
    said = methods + " ".join(
        part.get("html") or part.get("caption", "") for s in sections for part in s.parts
    )
    template = Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(template)
        .render(
            title=studies.title or (origin.path.name if origin.path else "Meta-analysis"),
            subtitle=summary.title(studies, fit.model.title).rpartition("\n")[2],
            finding=_finding(fit, level),
            sections=sections,
            methods=methods,
            references=references.cited_in(said),
            about=about,
        )
    )
    write_text(path, page, origin.path)
