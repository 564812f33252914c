"""What the report on one fit says."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hetmodel.analysis import influence
from hetmodel.analysis.comparison import Comparison, compare, usual_models
from hetmodel.analysis.missing import has_sensitivity, missing_sensitivity
from hetmodel.analysis.sensitivity import prior_sensitivity, rho_sensitivity
from hetmodel.analysis.small_studies import small_study_checks
from hetmodel.errors import DataError, UnavailableError, notes_only
from hetmodel.families.base import CLUSTERS, LIKELIHOOD
from hetmodel.inference.measures import QUANTITIES
from hetmodel.models.base import Model
from hetmodel.models.bayesian import Bayesian
from hetmodel.output import render
from hetmodel.output.render import Block, Bullets, Grid
from hetmodel.report import plots
from hetmodel.report.document.content import Section
from hetmodel.results import brief, summary
from hetmodel.results.fit import Fit
from hetmodel.results.posterior import Posterior
from hetmodel.results.regression import Regression
from hetmodel.results.rows import rows_of
from hetmodel.simulation.calibration import calibrate

_INFLUENCE = {
    "residual": "studentised residual",
    "cooks": "Cook's distance",
    "q_share": "share of Q",
    "mu_without": "mu without",
    "tau2_without": "tau2 without",
}
_CHECKS = {
    "egger": "Egger's test",
    "peters": "Peters's test",
    "trim_and_fill": "trim and fill (Duval and Tweedie 2000)",
}
_MOST_ROWS = 300  # studies, past which plots with a row each are left out


def finding(fit: Fit, level: float) -> str:
    rows = rows_of(fit, level)
    scale = fit.scale
    percent = render.level_text(level)
    mean = summary.natural(scale, *rows["mu"].values)
    people = f" with {x}" if (x := brief.participants(fit.studies)) else ""
    limits = (
        f"{percent} interval {mean[1]} to {mean[2]}" if not math.isnan(rows["mu"].lower) else ""
    )
    beside = "; ".join(filter(None, (limits, brief.evidence(fit))))
    text = (
        f"Across {summary.counted(fit.studies)}{people}, the {scale.average} is "
        f"{mean[0]}{f' ({beside})' if beside else ''}."
    )
    new = rows.get("prediction")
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
    _, lower, upper = summary.natural(scale, *new.values)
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
class Report:
    fit: Fit
    bayesian: Bayesian
    level: float
    by: str | None
    seed: int
    baseline: float | None
    forest_options: Mapping[str, Any]
    among_several: bool = False
    posterior: Posterior | None = None

    def _following(self, found: Comparison) -> Comparison:
        return found.following(self.fit.inference.chosen)

    def forest(self, section: Section) -> None:
        if self.fit.studies.cluster:
            caption = "Every effect, sized by its precision."
            section.draw(caption, plots.orchard, self.fit, by=self.by, level=self.level)
        _need_rows(self.fit)
        new = rows_of(self.fit, self.level, only=["prediction"]).get("prediction")
        bar = ", and the prediction interval (bar)" if new and not math.isnan(new.lower) else ""
        caption = f"Each study with its interval, the mean (diamond){bar}."
        options = {"by": self.by, "level": self.level, **self.forest_options}
        if self.among_several and self.fit.scale.null is None and options.pop("favours", None):
            section.say(
                f"A {self.fit.scale.label} has no line of no effect, so it favours no side."
            )
        section.draw(caption, plots.forest, self.fit, **options)

    def absolute(self, section: Section) -> None:
        if self.fit.scale.treated_risk:
            section.say(*self.fit.absolute(self.baseline, level=self.level).blocks())
            risk = (
                "the median risk of the control arms"
                if self.baseline is None
                else f"a risk of {self.baseline:g}"
            )
            section.methods.append(f"Absolute effects were taken at {risk}.")

    def measures(self, section: Section) -> None:
        fit = self.fit
        rows = rows_of(self.fit, self.level)
        lead, grid, notes = summary.rows_blocks(fit.scale, rows, self.level)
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

    def models(self, section: Section) -> None:
        studies = self.fit.studies
        with notes_only():
            own = self.fit.model
            same: dict[str | Model, Model] = {"multilevel": own.for_clusters(), own.name: own}
            models = [same.get(x, x) for x in usual_models(studies, self.bayesian)]
            if isinstance(self.fit, Posterior) and self.bayesian == own:  # it is not sampled again
                rest = [x for x in models if x != own]
                try:
                    found = compare(studies, rest, level=self.level)
                except DataError:
                    found = Comparison(studies, {}, level=self.level)
                found = replace(found, fits={**found.fits, "Bayesian": self.fit})
            else:
                found = compare(studies, models, level=self.level)
        found = self._following(found)
        self.posterior = found.fits.get("Bayesian")  # type: ignore[assignment]
        section.say(*_beside(found, self.fit.notes))
        others_fitted = [x.model for x in found.fits.values() if x.model.name != own.name]
        if named := [f"{x.title} ({x.source})" if x.source else x.title for x in others_fitted]:
            section.methods.append(f"For comparison we also fitted: {'; '.join(named)}.")
        section.draw("The mean and the prediction interval under each model.", plots.models, found)
        if CLUSTERS in own.family.offers:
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

    def bayes(self, section: Section) -> None:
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
        section.say(text, f"Priors: {posterior.priors.in_words()}.", *posterior.details())
        if posterior is not self.fit:
            section.methods.append(f"In the Bayesian model, {posterior.priors.in_words()}.")
        section.draw(
            "The prior and the posterior of tau.", plots.posterior, posterior, level=self.level
        )
        if posterior.inference.family.dependence():
            return
        section.say(
            "Under other priors:",
            *_beside(prior_sensitivity(posterior, level=self.level), self.fit.notes),
        )

    def calibration(self, section: Section) -> None:
        if isinstance(self.fit, Posterior) and LIKELIHOOD in self.fit.inference.family.offers:
            raise UnavailableError(
                "For a posterior from counts this takes a minute: use calibrate."
                if not self.fit.inference.family.dependence()
                else "With clusters there is no exact posterior, which this needs."
            )
        _need_rows(self.fit)
        section.say(
            *calibrate(self.fit, level=self.level, seed=self.seed, progress=False).blocks()[1:]
        )

    def influence(self, section: Section) -> None:
        _need_rows(self.fit)
        fit = self.fit
        section.draw("The mean without each study.", plots.leave_one_out, fit, level=self.level)
        table = influence.influence(fit)
        for column in {"weight", "q_share"} & set(table):
            table[column] = table[column].map(render.percent)
        section.say(*summary.scale_line(fit.scale), Grid.of(table.rename(columns=_INFLUENCE)))

    def small(self, section: Section) -> None:
        said, found = small_study_checks(self.fit)
        options = {
            "contours": self.fit.scale.null is not None,
            "trim_and_fill": bool(found["trim_and_fill"]),
        }
        caption = "Effects against their standard errors"
        if options["contours"]:
            caption += ", shaded by each study's own p-value"
        if self.fit.k <= _MOST_ROWS:
            section.draw(f"{caption}.", plots.funnel, self.fit, level=self.level, **options)
        section.say(*said)
        if made := [text for name, text in _CHECKS.items() if found.get(name)]:
            section.methods.append(f"We looked for small-study effects by {', '.join(made)}.")

    def notes(self, section: Section) -> None:
        section.say(*input_blocks(self.fit))


def input_blocks(result: Fit | Regression) -> list[Block]:
    """Without the cautions, which stand at the top of the report."""
    excluded = result.studies.excluded
    _, about, left_out, notes = summary.input_blocks(result.studies, result.notes, len(excluded))
    return [about, left_out if excluded else "No row was left out.", notes]


SECTIONS = {
    "forest": "The studies",
    "absolute": "Absolute effects",
    "measures": "Measures of heterogeneity",
    "models": "Models side by side",
    "bayes": "Posterior and prior sensitivity",
    "calibration": "Real coverage of the intervals",
    "influence": "Influence of single studies",
    "small": "Small-study effects",
    "notes": "Input, exclusions and notes",
}
