"""Normal effects whose sampling variances are known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch, Surface, refuse_cells
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, listing, plural
from hetmodel.families.base import PLAIN, Family, by_row
from hetmodel.families.parameters import Others
from hetmodel.kernels.normal import likelihood, likelihood_simd
from hetmodel.notes import Note


class Known(Family):
    """y_i ~ N(mu, tau2 + v_i)."""

    offers = PLAIN
    defaults: Mapping[str, str] = {
        "mu": "hksj-floor",
        "prediction": "calibrated",
        "variance": "q-profile",
    }
    basis: ClassVar[Mapping[str, str]] = {"mu": "wald", "tau2": "q-profile"}

    @classmethod
    def suits(cls, batch: Batch) -> bool:
        return not batch.any_missing

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[Note, ...]:
        if not studies.batch.any_missing:
            return ()
        remedy = "Give an SE, a confidence interval or a p-value for them, or remove them."
        if studies.scale.may_lack_variances and studies.batch.unit is not None:
            remedy = "Use Sangnawakij or Bayesian (--method), which need only their sizes."
        raise DataError(f"{model} needs every study's variance, but {lacking(studies)}. {remedy}")

    @classmethod
    def accept_batch(cls, batch: Batch, model: str) -> None:
        if batch.any_missing:
            problem = f"is missing, and {model} needs it. Use Sangnawakij or Bayesian, with sizes."
            wrong = np.isnan(batch.variance) & batch.present
            refuse_cells(wrong, "variance", batch.variance, problem)

    def at(
        self, tau2: Any, others: Others = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        return self.batch.at(tau2, rows=rows, logs=logs)

    @property
    def cochran(self) -> Array:
        return self.batch.common.q

    def common(self, others: Others, rows: Array | None) -> Surface:
        return Surface(*(by_row(x, rows) for x in self.batch.common[:5]))

    def variance_sums(self, others: Others, rows: Array | None) -> Array:
        return by_row(self.batch.total(self.batch.variance), rows)

    def maximise(self, restricted: bool) -> tuple[Array, Others]:
        tau2 = np.empty(len(self.batch))
        if self.batch.in_lanes:
            self.batch.run(likelihood_simd.plain_likelihood, 3, restricted, tau2)
        else:
            self.batch.run(likelihood.maximum_likelihood, 10, restricted, tau2)
        return tau2, None

    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, others: Others
    ) -> dict[str, Any]:
        return normal_effects(self.batch, self.batch.variance, rng, replicates, mu, tau2)


def normal_effects(
    batch: Batch, true: Array, rng: np.random.Generator, replicates: int, mu: float, tau2: float
) -> dict[str, Any]:
    """Effects with these true variances, beside the batch's reported variances and sizes."""
    effect = rng.normal(mu, np.sqrt(tau2 + true), (replicates, true.shape[1]))
    data = {"effect": effect, "true_variance": true, "variance": batch.variance, "mu": mu}
    if batch.unit is not None and batch.dof is not None:
        # The two arm sizes that have this u and these degrees of freedom.
        total = batch.dof + 2.0
        gap = np.sqrt(np.maximum(total * total - 4.0 * total / batch.unit, 0.0))
        if np.allclose(np.nan_to_num(batch.unit * (batch.dof + 1.0), nan=1.0), 1.0):  # one arm
            data["n"] = 1.0 / batch.unit
        else:
            data |= {"n1": (total + gap) / 2, "n2": np.maximum((total - gap) / 2, 1.0)}
        data["sample_variance"] = batch.sample_variances
    return data | {"measure": batch.measure}


def lacking(studies: Studies, among: Any = True) -> str:
    names = np.array(studies.labels)[np.isnan(studies.variance) & among].tolist()
    return f"no variance was found for {plural(len(names))} ({listing(names)})"
