"""Point estimates of mu, tau2 and sigma2, and what the information matrix says of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.data.batch import Batch, Surface
from hetmodel.inference import information, measures
from hetmodel.inference.base import COMMON, JOINT, KNOWN, Inference
from hetmodel.inference.measures import Point, Quantity
from hetmodel.kernels.jit import Array


class Estimator(Protocol):
    @property
    def _restricted(self) -> bool | None:
        """Which likelihood the estimator maximises, or None if it maximises none."""

    def _variances(self, batch: Batch) -> tuple[Array, Array | None]:
        """tau2 and, if it is estimated, sigma2."""

    def _tau2_variance(self, estimates: Estimates) -> Array: ...


class Estimates(Inference):
    def __init__(
        self,
        batch: Batch,
        estimator: Estimator,
        kind: str = KNOWN,
        variances: tuple[Array, Array | None] | None = None,
    ) -> None:
        super().__init__(batch)
        self.estimator, self.kind = estimator, kind
        self.tau2, self.sigma2 = variances or estimator._variances(batch)

    @lazy
    def surface(self) -> Surface:
        batch = self.batch
        surface = batch.at(self.tau2, self.sigma2)
        if np.count_nonzero(few := batch.k < 2):  # the mean is the one study's effect, if any
            for field, values in ((surface.mu, batch.effect), (surface.variance, batch.variance)):
                field[few] = np.where(batch.k == 1, batch.total(values), np.nan)[few]
        return surface

    @property
    def mu(self) -> Array:
        return self.surface.mu

    @lazy
    def se(self) -> Array:
        return np.sqrt(self.surface.variance)

    def mean_se(self) -> Array:
        return self.se

    @lazy
    def point(self) -> Point:
        sigma2 = None if self.sigma2 is None else self.sigma2[:, None]
        return Point(self.batch, self.mu[:, None], self.tau2[:, None], sigma2)

    def parameter(self, quantity: Quantity) -> Array:
        return quantity.function(self.point)[:, 0]

    def statistic(self, quantity: Quantity) -> Array:
        if self.batch.any_missing:  # only Q gets here, and uses the fitted variances
            return self.point.common.q[:, 0]
        return super().statistic(quantity)

    def _obstacle(self, quantity: Quantity) -> str | None:
        heterogeneity = quantity.family in (measures.PREDICTION, measures.VARIANCE, measures.RATIO)
        if self.kind == COMMON and heterogeneity and quantity.name not in ("tau2", "tau"):
            return "the common-effect model has no heterogeneity; see I2_Q, or fit REML"
        if self.kind == JOINT and quantity.name == "Q":
            return None
        return super()._obstacle(quantity)

    @lazy
    def weights(self) -> Array:
        """1 / (tau2 + v) for each study, and 0 for padding."""
        batch = self.batch
        tau2 = np.where(batch.k == 1, 0.0, self.tau2)[:, None]
        return np.where(batch.present, 1.0 / (batch.variances(self.sigma2) + tau2), 0.0)

    @lazy
    def tau2_variance(self) -> Array:
        return np.where(np.isnan(self.tau2), np.nan, self.estimator._tau2_variance(self))

    @lazy
    def variance_information(self) -> Array:
        """The expected information for (sigma2, tau2), of shape (replicates, 2, 2)."""
        restricted = bool(self.estimator._restricted)
        return information.for_both_variances(self.batch, self.weights, self.sigma2, restricted)

    @lazy
    def variance_covariance(self) -> Array:
        return information.inverse(self.variance_information)

    @lazy
    def log_likelihood(self) -> Array:
        """Restricted for REML, with metafor's constant; otherwise the full one."""
        batch = replace(self.batch, joint=False)  # reported SDs are data that other models lack
        surface = batch.at(self.tau2, self.sigma2, logs=True)
        assert surface.full is not None
        assert surface.restricted is not None
        if not self.estimator._restricted:
            return surface.full
        plain = batch.design is None
        return surface.restricted + 0.5 * np.log(batch.k if plain else information.gram(batch))

    def criterion(self, bayesian: bool) -> Array:
        """AIC or BIC."""
        batch = self.batch
        parameters = batch.coefficients + (self.kind != COMMON) + (batch.missing > 0)
        size = batch.df if self.estimator._restricted else batch.k
        return -2.0 * self.log_likelihood + parameters * (np.log(size) if bayesian else 2.0)
