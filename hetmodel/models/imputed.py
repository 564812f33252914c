"""Any estimator, on variances that are filled in from the studies that report theirs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.data.batch import Batch
from hetmodel.data.measures import Source
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, plural
from hetmodel.families.imputed import Filled
from hetmodel.inference.estimates import Estimates
from hetmodel.models.base import Model, default_model, model_named
from hetmodel.notes import Note
from hetmodel.results.fit import Fit

_SMALL_ARMS = (
    "Log ratios from small arms are biased towards no effect, so with this many studies the "
    "intervals for the mean and the prediction can cover a few points too little."
)


@dataclass(frozen=True)
class Imputed(Model):
    """A missing variance is c u, with u = 1/n1 + 1/n2 and c the mean of the reported v / u.

    The default intervals allow for a c that differs among studies.

    Args:
        method: The estimator of tau2, such as "REML" or "DL".
    """

    name = "imputed"
    family = Filled
    is_general = False

    method: str | Model = "REML"

    def __post_init__(self) -> None:
        if not (self._inner.takes_plain_effects and self._inner.random):
            raise DataError(
                f"Imputed takes an estimator of tau2 for known variances, such as REML or DL, "
                f"not {self._inner.name}."
            )

    @lazy
    def _inner(self) -> Model:
        return model_named(self.method)

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{self._inner.title} with imputed variances"

    @property
    def restricted(self) -> bool | None:
        return self._inner.restricted

    def estimate_tau2(self, batch: Batch) -> Array:
        return self._inner.estimate_tau2(batch)

    def tau2_variance(self, estimates: Estimates) -> Array:
        return self._inner.tau2_variance(estimates)

    def stand_in(self, studies: Studies) -> tuple[Model, str] | None:
        batch = studies.batch
        if batch.can_impute or not (batch.any_missing and studies.scale.may_lack_variances):
            return None
        return default_model(studies)[0], "too few variances to impute from"

    def notes_on(self, fit: Fit) -> list[Note]:
        if not (count := fit.studies.variance_source.count("missing")):
            text = f"Every study reports its variance, so this is {self._inner.name}."
            return [Note("nothing-missing", text)]
        notes = []
        unit = fit.inference.batch.unit
        assert unit is not None
        if fit.scale.source is Source.TWO_RISKS and np.nanmax(unit) > 0.04 and fit.k >= 10:
            notes.append(Note("small-arms", _SMALL_ARMS))
        text = (
            f"The variance of {plural(count)} is imputed from the others, in proportion to "
            "1/n1 + 1/n2. If theirs are larger on the whole, tau2 is overstated: see "
            "missing_sensitivity (hetmodel sensitivity)."
        )
        return [*notes, Note("variances-imputed", text)]

    def describe(self, fit: Fit) -> str:
        imputed = (
            " Each missing variance was imputed as 1/n1 + 1/n2 times the mean ratio of the "
            "reported "
            "variances to that quantity."
        )
        return self._inner.describe(fit) + (imputed if fit.inference.family.fitted[0] else "")
