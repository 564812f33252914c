"""One request for an analysis, whose options combine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hetmodel.analysis.subgroups import split, subgroups
from hetmodel.analysis.views import Analyses, View
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError
from hetmodel.models.base import Model, default_model, fit
from hetmodel.output.render import Block, Grid, chance
from hetmodel.results import summary
from hetmodel.results.fit import Fit
from hetmodel.results.posterior import Posterior
from hetmodel.results.posterior_regression import PosteriorRegression

_ABOVE = {
    "share_of_effects": "Share of true effects, at the estimates of mu and tau,",
    "mu": "Probability of a mean",
    "prediction": "Probability of a new study's effect",
}


@dataclass(frozen=True)
class Request:
    model: Model | None = None
    level: float = 0.95
    intervals: Mapping[str, str] = field(default_factory=dict)
    moderators: Sequence[str] = ()
    by: str | None = None
    shared_tau2: bool = False
    threshold: float | None = None
    resamples: int | None = None
    seed: int = 1
    save: Path | None = None
    like: str | None = None
    everything: bool = False
    baseline: float | str | None = None  # "median" for that of the control arms
    among_several: bool = False

    @property
    def _wants_posterior(self) -> bool:
        return self.model is not None and self.model.gives_posterior

    def __post_init__(self) -> None:
        if self.shared_tau2 and not self.by:
            raise DataError("--shared-tau2 needs --by COLUMN.")
        if self.shared_tau2 and self.moderators:
            raise DataError("For one tau2, give the column of subgroups as another --moderator.")
        if self.save and not self._wants_posterior:
            raise DataError("--save is for one analysis with --method Bayesian.")
        if (self.moderators or self.shared_tau2) and self.resamples:
            raise DataError(
                "--resamples needs a model without moderators, so it goes with neither "
                "--moderator nor --shared-tau2."
            )
        if self.save and self.by and (self.moderators or self.shared_tau2):
            raise DataError("--save with --by goes with neither --moderator nor --shared-tau2.")

    def answer(self, studies: Studies) -> View | Analyses:
        if self.like and (self.by or self.moderators):
            first = fit(studies, self.model, like=self.like)
            intervals = {
                x: name for x, name in first.inference.chosen.items() if x in first.quantities
            }
            intervals |= self.intervals
            return replace(self, model=first.model, intervals=intervals, like=None).answer(
                first.studies
            )
        if self.by and self.moderators:
            groups = split(studies.rows_for(self.by), self.by)
            return replace(self, by=None).answer_each(groups, f"Subgroup {self.by} =")
        if self.by:
            return self._by_subgroup(studies, self.by)
        if self.moderators:
            model = self.model or default_model(studies)[0]
            found = model.regress(studies, self.moderators).using(self.intervals)
            if self.save and isinstance(found, PosteriorRegression):
                found.save(self.save)
            extra, lines = self._extras(found.centre, "At the moderators' means. ")
            return View(found, {"level": self.level}, extra, lines)
        plain = fit(studies, self.model, like=self.like).using(self.intervals)
        if self.save and isinstance(plain, Posterior):
            plain.save(self.save)
        return View(plain, {"level": self.level}, *self._extras(plain), {"all": self.everything})

    def answer_each(
        self, tables: Mapping[str, Studies | DataError], heading: str = "Analysis"
    ) -> Analyses:
        results = {}
        errors = {}
        for key, studies in tables.items():
            try:
                if isinstance(studies, DataError):
                    raise studies
                results[key] = replace(self, among_several=True).answer(studies)
            except DataError as error:
                errors[key] = str(error)
        if not results:
            raise DataError(" ".join(f"{heading} {key}: {why}" for key, why in errors.items()))
        return Analyses(results, errors, heading)

    def _by_subgroup(self, studies: Studies, by: str) -> View:
        tau2 = "shared" if self.shared_tau2 else "separate"
        whole = (
            fit(studies, self.model).using(self.intervals)
            if self.intervals and not self._wants_posterior
            else studies
        )
        groups = subgroups(whole, by, self.model, tau2=tau2, level=self.level)
        groups = groups.using(self.intervals)
        lines = []
        extras: dict[str, Any] = {}
        for at, (name, found) in enumerate(groups.fits.items(), 1):
            extra, said = self._extras(found, f"{name}: ")
            if self.save and isinstance(found, Posterior):
                found.save(path := self.save.with_stem(f"{self.save.stem}-{at}"))
                extra["saved"] = path.name
                said = [*said, f"{name}: saved as {path.name}"]
            extras |= {name: extra} if extra else {}
            lines += said
        return View(groups, {}, {"subgroups": extras} if extras else {}, lines)

    def _extras(self, found: Fit, lead: str = "") -> tuple[dict[str, Any], list[Block]]:
        extra: dict[str, Any] = {}
        lines: list[Block] = []
        if (above := self.threshold) is not None:
            p = {"share_of_effects": found.share_of_effects(above=above, natural=True)}
            for name in ("mu", "prediction") if isinstance(found, Posterior) else ():
                p[name] = found.probability(name, above=above, natural=True)  # type: ignore[attr-defined]
            said = (f"{lead}{_ABOVE[key]} above {above:g}: {chance(x)}" for key, x in p.items())
            lines.append("\n".join(said))
            extra["above"] = {"threshold": above, **p}
        if self.baseline is not None:
            given = None if isinstance(self.baseline, str) else self.baseline
            try:
                effects = found.absolute(given, level=self.level)
                first, *rest = effects.blocks()
                lines += [f"{lead}{first}", *rest]
                extra["absolute"] = effects.to_dict()
            except UnavailableError as error:
                if not (self.among_several or self.by):
                    raise
                lines.append(f"{lead}No absolute effects. {error}")
                extra["absolute"] = None
        if (count := self.resamples) is not None:
            tests = found.tests(resamples=count, seed=self.seed)
            rows = [
                [name, *summary.shown(name, t.statistic), f"{t.p:g}" if t.p else f"< {1 / count:g}"]
                for name, t in tests.items()
            ]
            lines.append(f"{lead}Tests of tau2 = 0 from {count} resamples, with DL's tau2:")
            lines.append(Grid(["statistic", "value", "p"], rows))
            extra["tests"] = {name: vars(test) for name, test in tests.items()}
        return extra, lines
