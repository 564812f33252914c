"""Normal effects, some or all of whose variances are missing (Sangnawakij et al. 2019)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.data.batch import Batch, Surface, refuse_cells
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, warn
from hetmodel.families.base import FITTED_SIGMA2, NORMAL, Family, by_row
from hetmodel.families.information import for_both_variances
from hetmodel.families.known import lacking, normal_effects
from hetmodel.families.parameters import Others
from hetmodel.kernels.normal import likelihood
from hetmodel.notes import Note, caution
from hetmodel.output.render import number, p_value

_NO_POOLED = (
    "The studies with a variance have no sample sizes, so they say nothing about the others. "
    "Give their sizes too."
)


def _sigma2(others: Others) -> Any:
    return None if others is None else others["sigma2"]


class Missing(Family):
    """A missing variance is sigma2 * u, with one sigma2, of which the reported SDs also tell."""

    parameters = ("sigma2",)
    offers = frozenset({NORMAL, FITTED_SIGMA2})
    defaults: Mapping[str, str] = {"mu": "integrated", "prediction": "integrated"}
    basis: ClassVar[Mapping[str, str]] = {"mu": "integrated", "tau2": "profile"}

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch if batch.uses_sds else replace(batch, uses_sds=True))
        if batch.any_missing:
            self.defaults = {**self.defaults, "variance": "calibrated", "ratio": "calibrated"}
            if batch.scale.sized:
                self.defaults["mu"] = "calibrated"
            if batch.scale.sized or (batch.missing == batch.k).any():
                self.defaults["prediction"] = "calibrated"

    @staticmethod
    def require_sizes(studies: Studies, model: str) -> None:
        if not (batch := studies.batch).any_missing:
            return
        require_sized(batch, model)
        sizeless = True if batch.unit is None else np.isnan(batch.unit[0])
        if (np.isnan(studies.variance) & sizeless).any():
            raise DataError(
                f"{model} needs sample sizes, since {lacking(studies, sizeless)}. Give them n1 and "
                "n2 for two arms (a total will not do for MD), or n for one; or an se, a "
                "variance, lower and upper, or p; or remove them."
            )

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[Note, ...]:
        if not (batch := studies.batch).any_missing:
            return ()
        cls.require_sizes(studies, model)
        if batch.missing[0] < studies.k and not batch.within[0][0] > 0:
            raise DataError(_NO_POOLED)
        return _unequal_sds(batch) if batch.scale.raw else ()

    @classmethod
    def accept_batch(cls, batch: Batch, model: str) -> None:
        if not batch.any_missing:
            return
        require_sized(batch, model)
        if batch.unit is None:
            raise DataError(
                f"{model} needs variances or sample sizes: n1 and n2, or n for one arm."
            )
        if np.isnan(batch.unit).any():
            wrong = np.isnan(batch.unit) & np.isnan(batch.variance) & batch.present
            problem = "is missing, and so is the variance. Give one of them."
            refuse_cells(wrong, "n", batch.unit, problem)
        partly = (batch.missing > 0) & (batch.missing < batch.k)
        if partly.any() and not batch.within[0][partly].all():
            raise DataError(_NO_POOLED)

    @lazy
    def fitted(self) -> Array:
        return self.batch.missing > 0

    @lazy
    def _unit(self) -> Array:
        """What sigma2 is multiplied by in each study's variance."""
        batch = self.batch
        return np.where(np.isnan(batch.variance), 0.0 if batch.unit is None else batch.unit, 0.0)

    def at(
        self, tau2: Any, others: Others = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        return self.batch.at(tau2, _sigma2(others), rows=rows, logs=logs)

    def maximise(self, restricted: bool) -> tuple[Array, Others]:
        both = np.empty((2, len(self.batch)))
        self.batch.run(likelihood.both_variances, 20, restricted, both)
        return both[0], {"sigma2": both[1]}

    def variances(self, others: Others) -> Array:
        reported = super().variances(None)
        if others is None:
            return reported
        return np.where(np.isnan(reported), _sigma2(others)[:, None] * self._unit, reported)

    def variance_sums(self, others: Others, rows: Array | None) -> Array:
        parts = np.nan_to_num(self.batch.variance), self._unit
        reported, units = (by_row(self.batch.total(x), rows) for x in parts)
        return reported + np.where(units > 0, _sigma2(others) * units, 0.0)

    def of_effects(self, tau2: Array, others: Others) -> tuple[Surface, Any]:
        return replace(self.batch, uses_sds=False).at(tau2, _sigma2(others), logs=True), self.fitted

    def information(self, weights: Array, others: Others, restricted: bool) -> Array:
        return for_both_variances(self.batch, weights, self._unit, _sigma2(others), restricted)

    def observe(self, pm: Any, tau: Any, others: Others) -> Any:
        dof, pooled = (float(x[0]) for x in self.batch.within)
        sigma = _sigma2(others)
        if dof > 0:
            pm.Potential("reported_sds", -dof * (pm.math.log(sigma) + 0.5 * pooled / sigma**2))
        return tau**2 + (np.nan_to_num(self.batch.variance[0]) + sigma**2 * self._unit[0])

    def _sample_variances(
        self, shape: tuple[int, ...], sigma2: Any, rng: np.random.Generator
    ) -> dict[str, Array]:
        if not (dof := self.batch.within[0][0]) > 0:
            return {}
        pooled = sigma2 * rng.chisquare(dof, (shape[0], 1)) / dof
        return {"sample_variance": np.broadcast_to(pooled, shape)}

    def resampled(self, effect: Array, others: Others, rng: np.random.Generator) -> Family:
        changes = self._sample_variances(effect.shape, _sigma2(others), rng)
        return self.like(self.batch.with_effects(effect, **changes))

    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, others: Others
    ) -> dict[str, Any]:
        sigma2 = _sigma2(others)
        true = self.variances({"sigma2": np.array([sigma2])})
        data = normal_effects(self.batch, true, rng, replicates, mu, tau2)
        if not self.fitted[0]:
            return data
        return data | {"sigma2": sigma2} | self._sample_variances(data["effect"].shape, sigma2, rng)

    def others_beside(self, tau2: float, fitted_tau2: float, fitted: Others) -> Others:
        """With no variance reported, tau2 and sigma2 trade off: keep the total variance."""
        if fitted is None or self.batch.missing[0] < self.batch.k[0]:
            return fitted
        unit = float(np.exp(np.log(self._unit).mean()))
        total = fitted_tau2 + fitted["sigma2"] * unit
        return {"sigma2": max(total - tau2, 0.05 * total) / unit}


def require_sized(batch: Batch, model: str) -> None:
    if batch.scale.may_lack_variances:
        return
    remedy = "Every study has its variance, so use REML."
    if batch.any_missing:
        remedy = "Give every study's variance, or remove those without, and use REML."
    raise DataError(
        f"{model} takes a study's variance to be sigma2 times (1/n1 + 1/n2), which holds for "
        f"means, MC, MD, ROM, OR, RR and HR but not for {batch.measure}. {remedy}"
    )


def _unequal_sds(batch: Batch) -> tuple[Note, ...]:
    """Warn if Bartlett's test rejects a common variance, and the SDs also differ twofold."""
    assert batch.dof is not None
    each = batch.sample_variances[0]
    dof = batch.dof[0]
    reported = (each > 0) & (dof > 0)
    each = each[reported]
    dof = dof[reported]
    if len(each) < 2 or each.max() < 4.0 * each.min():
        return ()
    correction = 1.0 + (np.sum(1.0 / dof) - 1.0 / dof.sum()) / (3.0 * (len(each) - 1))
    p = special.chdtrc(len(each) - 1, dof @ np.log(batch.within[1][0] / each) / correction)
    if p >= 0.001:
        return ()
    text = (
        f"The reported SDs, from {number(each.min() ** 0.5, 3)} to "
        f"{number(each.max() ** 0.5, 3)}, contradict the common variance assumed for the "
        f"others (Bartlett's test, {p_value(p)}). See how much that matters with "
        "missing_sensitivity (hetmodel sensitivity)."
    )
    return (warn(caution("unequal-sds", text)),)
