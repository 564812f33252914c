"""Models that take counts of events, not effects and variances."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch
from hetmodel.data.measures import Measure
from hetmodel.data.studies import Studies, expect_studies
from hetmodel.data.tables import batch_of_counts, with_tables
from hetmodel.errors import choose
from hetmodel.families import Family
from hetmodel.families.counts import Counts
from hetmodel.families.parameters import Others
from hetmodel.families.pooled import OneStep, Pooled, PooledRandom
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.registry import Inference
from hetmodel.models import advice
from hetmodel.models.base import MODELS, Model
from hetmodel.models.estimators import DerSimonianLaird
from hetmodel.notes import Note, caution
from hetmodel.results.base import Fits
from hetmodel.results.fit import Fit

_LAWS = {
    "hypergeometric": "hypergeometric likelihood, given its total of events",
    "conditional": "binomial likelihood, given its total of events",
    "binomial": "binomial likelihood",
    "Poisson": "Poisson likelihood",
}


def likelihood_of(measure: Measure) -> str:
    return _LAWS[measure.likelihood]


class CountModel(Model):
    is_general = False

    def prepare(self, studies: Studies, name: str | None = None) -> Studies:
        """The studies as this model sees them. A risk ratio learns from arms with only events."""
        expect_studies(studies, "fit")
        if studies.scale.keeps_full_tables:
            studies = with_tables(studies, lambda events: events > 0)
        self.family.accept(studies, name or self.name)
        if (own := studies.record.origin.in_subgroups) is not None:
            origin = replace(studies.record.origin, in_subgroups=self.prepare(own, name))
            studies = studies.record.changed(origin)
        batch = self.infer_family(studies.batch).batch
        if batch.effect is studies.batch.effect:
            return studies
        return studies.record.changed(effect=batch.effect[0], variance=batch.variance[0])

    def infer_family(self, batch: Batch) -> Family:
        return self.family(batch)

    def infer(self, batch: Batch) -> Inference:
        return Estimates(self.infer_family(batch), self)

    def fit_many(
        self, effect: Any = None, variance: Any = None, *, measure: str = "OR", **counts: Any
    ) -> Fits:
        """Fit each row of the counts, of shape (replicates, studies). NaN events pad short rows.

        Args:
            effect: Not taken: give counts.
            variance: Likewise.
            measure: The effect measure, such as "MD" or "OR".
            **counts: events1, n1, events2 and n2; or events and n; or for rates time1 and time2, or
                time.
        """
        if effect is not None:
            return super().fit_many(effect, variance, measure=measure)
        return self.fit_batch(batch_of_counts(measure, **counts))

    def estimate_tau2(self, batch: Batch) -> Array:
        return np.where(batch.k > 0, 0.0, np.nan)

    def zero_cells_in(self, studies: Studies) -> str:
        return "nothing"


@dataclass(frozen=True)
class MantelHaenszel(CountModel):
    """Mantel and Haenszel's common OR, RR, RD or IRR.

    Args:
        random: Fit RevMan's "M-H, random" instead.
        rules: "revman" adds 0.5 to the sums of a table with a zero cell; "metafor" does not.
    """

    family = Pooled
    source = "Mantel and Haenszel 1959"

    random: bool = False  # type: ignore[misc]
    rules: str = "revman"

    def __post_init__(self) -> None:
        object.__setattr__(self, "rules", choose("rules", self.rules, ("revman", "metafor")))

    @property
    def name(self) -> str:  # type: ignore[override]
        return "MH-random" if self.random else "MH"

    @property
    def title(self) -> str:  # type: ignore[override]
        return "Mantel-Haenszel, random effects" if self.random else "Mantel-Haenszel"

    def zero_cells_in(self, studies: Studies) -> str:
        if self.random:
            return Model.zero_cells_in(self, studies)
        corrected = self.rules == "revman" and studies.scale.pooled in ("odds", "risks")
        return "effects" if corrected else "nothing"

    def notes_on(self, fit: Fit) -> list[Note]:
        if self.random:
            return super().notes_on(fit)
        note = (
            "With no event in one arm of every study, or only events, these sums give no interval."
        )
        return [] if math.isfinite(fit.se) else [caution("no-interval", note)]

    def infer_family(self, batch: Batch) -> Family:
        return (PooledRandom if self.random else Pooled)(batch, self.rules == "revman")

    def estimate_variances(self, family: Family) -> tuple[Array, Others]:
        if not self.random:
            return super().estimate_variances(family)
        return np.maximum((family.cochran - family.batch.df) / family.batch.common.trace, 0.0), None

    def tau2_variance(self, estimates: Estimates) -> Array:
        return DerSimonianLaird().tau2_variance(estimates)

    def describe(self, fit: Fit) -> str:
        if self.random:
            return (
                "The model had normal random effects, and tau2 was estimated by DerSimonian and "
                f"Laird's method from Q about the Mantel-Haenszel estimate ({self.source})."
            )
        return f"The model assumed one effect common to all studies, pooled by {self.source}."


@dataclass(frozen=True)
class RandomMantelHaenszel(MantelHaenszel):
    random: bool = True  # type: ignore[misc]


MODELS.update({"MH": MantelHaenszel, "MH-random": RandomMantelHaenszel})


@dataclass(frozen=True)
class Peto(CountModel):
    """The one-step common odds ratio, for rare events, small effects and arms of equal size."""

    name = "Peto"
    title = "Peto"
    source = "Yusuf et al. 1985"
    family = OneStep
    random = False
    keeps_effects = False

    def notes_on(self, fit: Fit) -> list[Note]:
        n1 = fit.studies.n1
        n2 = fit.studies.n2
        uneven = n1 is not None and n2 is not None and np.abs(np.log(n1 / n2)).max() > math.log(3)
        note = "Peto's odds ratio is biased for large effects, or where arms differ much in size."
        return [caution("peto-biased", note)] if uneven or abs(fit.mu) > 1 else []

    def describe(self, fit: Fit) -> str:
        return (
            "The model assumed one odds ratio common to all studies, pooled by Peto's method "
            f"({self.source})."
        )


@dataclass(frozen=True)
class GLMM(CountModel):
    """Maximum likelihood from the counts themselves, for OR, RR, IRR, PLO and IRLN."""

    name = "GLMM"
    title = "GLMM"
    family = Counts
    source: ClassVar[str] = "Stijnen et al. 2010"

    @property
    def restricted(self) -> bool:
        return False

    def estimate_variances(self, family: Family) -> tuple[Array, Others]:
        return family.maximise(False)

    def tau2_variance(self, estimates: Estimates) -> Array:
        return estimates.family.count_layers(estimates.tau2[:, None]).tau2_variance[:, 0]

    def notes_on(self, fit: Fit) -> list[Note]:
        notes = []
        if fit.inference.batch.design is not None:
            family = fit.inference.family
            if family.informative is not family or family.uninformed[0]:
                notes.append(
                    "At some values of the moderators the counts all lie at one end of what is "
                    "possible, so some coefficients are infinite or cannot be estimated. Those "
                    "studies say nothing of tau2."
                )
        elif math.isinf(fit.mu):
            notes.append(
                "The mean is infinite on the analysis scale: the counts all lie at one end of what "
                "is possible. They say nothing of tau2, and give at most one limit for the mean."
            )
        if math.isinf(fit.tau2):
            notes.append(
                "tau2 is infinite, so there is no mean: the counts lie at both ends of what is "
                'possible. A prior can bound it: Bayesian(likelihood="counts").'
            )
        return [
            *(caution("counts-at-an-end", text) for text in notes),
            *advice.common_events(fit.studies),
        ]

    def describe(self, fit: Fit) -> str:
        law = likelihood_of(fit.scale)
        return (
            f"The model had normal random effects and each study's {law}, with no continuity "
            f"correction, and was fitted by maximum likelihood ({self.source})."
        )
