"""Missing variances filled in from the reported ones, whose scatter is kept in mind."""

from __future__ import annotations

from typing import Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.data.batch import Batch
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError
from hetmodel.families.base import FILLED
from hetmodel.families.known import Known
from hetmodel.families.missing import Missing
from hetmodel.families.parameters import Others
from hetmodel.notes import Note

_CALIBRATED = dict.fromkeys(("mu", "prediction", "variance", "ratio"), "calibrated")


class Filled(Known):
    """v_i = c_i u_i, where c_i varies: SD^2 for a mean, CV^2 for a ratio of means."""

    offers = Known.offers | {FILLED}

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch.filled_in() if batch.any_missing else batch)
        if self.batch.imputed is not None:
            self.defaults = _CALIBRATED

    @classmethod
    def suits(cls, batch: Batch) -> bool:
        return True

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[Note, ...]:
        Missing.require_sizes(studies, model)
        if studies.batch.any_missing and not studies.batch.can_impute:
            raise DataError(
                f"{model} needs two studies or more with both a variance and sample sizes. Give "
                "the sizes of those with a variance; with only one such study, use Sangnawakij."
            )
        return ()

    @classmethod
    def accept_batch(cls, batch: Batch, model: str) -> None:
        Missing.accept_batch(batch, model)

    @lazy
    def imputed(self) -> Array:
        marks = self.batch.imputed
        return self.batch.present & (False if marks is None else marks > 0)

    @lazy
    def fitted(self) -> Array:
        return self.imputed.sum(axis=1) > 0

    @lazy
    def _scatter(self) -> tuple[Array, Array]:
        """The squared coefficient of variation of c, and the number of studies that tell of it.

        The variance of log c is shrunk towards 1, with 4 degrees of freedom.
        """
        batch = self.batch
        logs = np.log(batch.variance / (1.0 if batch.unit is None else batch.unit))
        used = batch.present & ~self.imputed & ~np.isnan(logs)
        count = used.sum(axis=1)
        centre = np.where(used, logs, 0.0).sum(axis=1) / np.maximum(count, 1)
        squares = np.where(used, np.square(logs - centre[:, None]), 0.0).sum(axis=1)
        return np.expm1(np.minimum((squares + 4.0) / (count + 3.0), 50.0)), count

    def imputation(self) -> tuple[Array, Array, Array]:
        return self.imputed, *self._scatter

    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, others: Others
    ) -> dict[str, Any]:
        """Each unreported c is one of the reported ones, at random."""
        data = super().draw(rng, replicates, mu, tau2, others)
        batch = self.batch
        lacking = self.imputed[0]
        if not lacking.any() or batch.unit is None:
            return data
        ratios = (batch.variance / batch.unit)[0, ~lacking]
        drawn = rng.choice(ratios[~np.isnan(ratios)], data["effect"].shape) * batch.unit
        true = np.where(lacking, drawn, batch.variance)
        effect = rng.normal(mu, np.sqrt(tau2 + true))
        variance = np.where(lacking, np.nan, batch.variance)
        return data | {"effect": effect, "true_variance": true, "variance": variance}
