"""Point estimates of a family's parameters, and what the information matrix says of them."""

from __future__ import annotations

from functools import cache
from typing import Protocol

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.data.batch import Surface
from hetmodel.families import information
from hetmodel.families.base import KNOWN_VARIANCES, Family
from hetmodel.families.parameters import Others, each_of
from hetmodel.inference import contrasts, measures
from hetmodel.inference.measures import Point, Quantity
from hetmodel.inference.registry import ESTIMATES, RANDOM, Inference


class Estimator(Protocol):
    @property
    def restricted(self) -> bool | None:
        """Which likelihood the estimator maximises, or None if it maximises none."""

    @property
    def random(self) -> bool:
        """Whether tau2 is estimated, or held at 0."""

    def estimate_variances(self, family: Family) -> tuple[Array, Others]:
        """tau2, and the family's other parameters by name."""

    def tau2_variance(self, estimates: Estimates) -> Array: ...


@cache
def _offers(own: frozenset[str], random: bool) -> frozenset[str]:
    return own | ({ESTIMATES, RANDOM} if random else {ESTIMATES})


class Estimates(Inference):
    def __init__(
        self,
        family: Family,
        estimator: Estimator,
        variances: tuple[Array, Others] | None = None,
    ) -> None:
        super().__init__(family)
        self.estimator = estimator
        self.tau2, others = variances or estimator.estimate_variances(family)
        self.others = family.named(others)

    @property
    def sigma2(self) -> Array | None:
        return (self.others or {}).get("sigma2")

    def other_estimates(self) -> Others:
        return self.others

    def contrast(self, design: Array | None) -> Estimates:
        """The same regression in a rotated design, whose mu is another of its combinations."""
        family = self.family.like(self.batch.with_design(design))
        other = Estimates(family, self.estimator, (self.tau2, self.others))
        if design is not None:
            other._residual = self
        return other

    @property
    def shares_solutions(self) -> bool:
        """Whether `inference.contrasts` serves this fit."""
        return self._residual is not None and KNOWN_VARIANCES in self.offers

    @lazy
    def offers(self) -> frozenset[str]:
        return _offers(self.family.offers, self.estimator.random)

    @lazy
    def surface(self) -> Surface:
        if self.shares_solutions:
            mu, variance = contrasts.mean_at(self, self.tau2)
            return self.residual.surface._replace(mu=mu, variance=variance)
        return self.family.at_estimate(self.tau2, self.others)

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
        return Point(self.family, self.mu[:, None], self.tau2[:, None], self._other_columns)

    @property
    def _other_columns(self) -> Others:
        return each_of(self.others, lambda values: values[:, None])

    def parameter(self, quantity: Quantity) -> Array:
        return quantity.function(self.point)[:, 0]

    def statistic(self, quantity: Quantity) -> Array:
        if self.family.any_fitted:  # only Q gets here, and uses the fitted variances
            return self.point.common.q[:, 0]
        return super().statistic(quantity)

    def _obstacle(self, quantity: Quantity) -> str | None:
        heterogeneity = quantity.group in (measures.PREDICTION, measures.VARIANCE, measures.RATIO)
        if not self.estimator.random and heterogeneity and quantity.name not in ("tau2", "tau"):
            return "the common-effect model has no heterogeneity; see I2_Q, or fit REML"
        if quantity.name == "Q":
            return self.family.no_variances()
        return super()._obstacle(quantity)

    @lazy
    def weights(self) -> Array:
        """1 / (tau2 + v) for each study, and 0 for padding."""
        batch = self.batch
        tau2 = np.where(batch.k == 1, 0.0, self.tau2)[:, None]
        tau2 = self.family.tau2_by_study(tau2, self._other_columns)
        return np.where(batch.present, 1.0 / (self.family.variances(self.others) + tau2), 0.0)

    @lazy
    def tau2_variance(self) -> Array:
        return np.where(np.isnan(self.tau2), np.nan, self.estimator.tau2_variance(self))

    @lazy
    def variance_information(self) -> Array:
        """The expected information for (sigma2, tau2), of shape (replicates, 2, 2)."""
        restricted = bool(self.estimator.restricted)
        return self.family.information(self.weights, self.others, restricted)

    @lazy
    def variance_covariance(self) -> Array:
        return information.inverse(self.variance_information)

    @lazy
    def log_likelihood(self) -> Array:
        """Restricted for REML, with metafor's constant; otherwise the full one."""
        batch = self.batch
        surface = self.family.of_effects(self.tau2, self.others)[0]
        assert surface.full is not None
        assert surface.restricted is not None
        if not self.estimator.restricted:
            return surface.full
        plain = batch.design is None
        return surface.restricted + 0.5 * np.log(batch.k if plain else information.gram(batch))

    def criterion(self, bayesian: bool) -> Array:
        """AIC or BIC."""
        batch = self.batch
        others = self.family.of_effects(self.tau2, self.others)[1]
        parameters = batch.coefficients + self.estimator.random + others
        size = batch.df if self.estimator.restricted else batch.k
        return -2.0 * self.log_likelihood + parameters * (np.log(size) if bayesian else 2.0)
