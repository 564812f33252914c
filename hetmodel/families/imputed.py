"""Missing variances filled in from the reported ones, whose scatter is kept in mind."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.data.batch import Batch
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError
from hetmodel.families.base import FILLED
from hetmodel.families.known import Known
from hetmodel.families.missing import Missing
from hetmodel.kernels.jit import Array
from hetmodel.kernels.threads import frozen

_CALIBRATED = dict.fromkeys(("mu", "prediction", "variance", "ratio"), "calibrated")


def filled_in(batch: Batch) -> Batch:
    """v = c u where it is missing, with c the plain mean of the reported v / u.

    A replicate in which no study reports both has no studies left.
    """
    assert batch.unit is not None
    lacking, ratio = np.isnan(batch.variance), batch.variance / batch.unit
    count = batch.total(~np.isnan(ratio))
    mean = batch.total(np.nan_to_num(ratio)) / np.maximum(count, 1)
    lost = (count == 0) & (batch.missing > 0)
    return replace(
        batch,
        effect=frozen(np.where(lost[:, None], np.nan, batch.effect)),
        variance=frozen(np.where(lacking, mean[:, None] * batch.unit, batch.variance)),
        imputed=frozen(lacking),
        k=np.where(lost, 0, batch.k),
        missing=0 * batch.k,
        uses_sds=False,
    )


class Filled(Known):
    """v_i = c_i u_i, where c_i varies: SD^2 for a mean, CV^2 for a ratio of means."""

    offers = Known.offers | {FILLED}

    def __init__(self, batch: Batch) -> None:
        super().__init__(filled_in(batch) if batch.any_missing else batch)
        if self.batch.imputed is not None:
            self.defaults = _CALIBRATED

    @classmethod
    def suits(cls, batch: Batch) -> bool:
        return True

    @classmethod
    def is_informed(cls, studies: Studies) -> bool:
        """Whether two studies or more report both a variance and their size."""
        unit = studies.batch.unit
        return unit is not None and np.isfinite(studies.variance / unit).sum() >= 2

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[str, ...]:
        Missing.require_sizes(studies, model)
        if studies.batch.any_missing and not cls.is_informed(studies):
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
    def scatter(self) -> tuple[Array, Array]:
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

    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, second: Any
    ) -> dict[str, Any]:
        """Each unreported c is one of the reported ones, at random."""
        data, batch, lacking = (
            super().draw(rng, replicates, mu, tau2, second),
            self.batch,
            self.imputed[0],
        )
        if not lacking.any() or batch.unit is None:
            return data
        ratios = (batch.variance / batch.unit)[0, ~lacking]
        drawn = rng.choice(ratios[~np.isnan(ratios)], data["effect"].shape) * batch.unit
        true = np.where(lacking, drawn, batch.variance)
        effect = rng.normal(mu, np.sqrt(tau2 + true))
        variance = np.where(lacking, np.nan, batch.variance)
        return data | {"effect": effect, "true_variance": true, "variance": variance}
