"""What a family of data gives to the layers above."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.data.batch import Batch, Surface
from hetmodel.data.studies import Studies
from hetmodel.families.covariance import Covariance
from hetmodel.kernels.jit import Array

# What a family may offer, and an interval method may need.
NORMAL = "normal effects, as the kernels take them"
KNOWN_VARIANCES = "variances that are taken as known"
FITTED_SIGMA2 = "sigma2 as a parameter"
LIKELIHOOD = "a likelihood of its own, with tr(P^2) as its trace"
HELD_MEAN = "that likelihood at any mu"
CLUSTERS = "effects in clusters"
FILLED = "variances that were filled in"


class Family(ABC):
    """A likelihood, bound to a batch. Its variance parameters are tau2 and perhaps a `second`."""

    second: ClassVar[str | None] = None  # the name of that parameter
    offers: ClassVar[frozenset[str]] = frozenset()
    # Interval methods by group of quantities: the defaults, and those that ratios are built from.
    defaults: Mapping[str, str] = {}
    basis: ClassVar[Mapping[str, str]] = {}

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    @classmethod
    def suits(cls, batch: Batch) -> bool:
        return True

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[str, ...]:
        """Refuse studies that are not of this family, and give any warnings about the rest."""
        return ()

    @classmethod
    def accept_batch(cls, batch: Batch, model: str) -> None:
        """The same for a user's arrays."""
        return

    def like(self, batch: Batch) -> Self:
        """This family on other data: resampled, reordered, or with another design."""
        return type(self)(batch)

    @abstractmethod
    def at(
        self, tau2: Any, second: Any = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        """mu with its precision, and with `logs` the log-likelihoods; shapes as for `Batch.at`."""

    @abstractmethod
    def maximise(self, restricted: bool) -> tuple[Array, Array | None]:
        """Both parameters at the global maximum of the likelihood."""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, second: Any
    ) -> dict[str, Any]:
        """Data sets like this single one, as a simulation's design returns them."""

    def at_estimate(self, tau2: Array, second: Array | None) -> Surface:
        """The fit that is reported. With one study, the mean is that study's effect."""
        batch, surface = self.batch, self.at(tau2, second)
        if np.count_nonzero(few := batch.k < 2):
            for field, values in ((surface.mu, batch.effect), (surface.variance, batch.variance)):
                field[few] = np.where(batch.k == 1, batch.total(values), np.nan)[few]
        return surface

    def at_mean(self, mu: Array, tau2: Array) -> Array:
        """The log-likelihood with mu held too, for a family that offers HELD_MEAN."""
        raise NotImplementedError

    def weighted(self, tau2: Any, second: Any, rows: Array | None) -> Surface:
        """The inverse-variance fit, on which measures such as I2 are built."""
        return self.at(tau2, second, rows=rows)

    @property
    def cochran(self) -> Array:
        """Q, where every variance is reported."""
        return self.batch.common.q

    @property
    def cochran_df(self) -> Array:
        return self.batch.df

    def clusters_at(self, tau2: Array, second: Array) -> list[tuple[Covariance, Array, Array]]:
        """For a family that offers CLUSTERS: each size's covariance, design and effects."""
        raise NotImplementedError

    @property
    def informative(self) -> Family:
        """The family of those studies that say something of tau2."""
        return self

    @property
    def uninformed(self) -> Array:
        """The replicates whose likelihood does not depend on tau2."""
        return np.zeros(len(self.batch), bool)

    @lazy
    def mu_unit(self) -> float:
        """The change in mu that moves a study's effect by 1. With moderators it has their units."""
        design = self.batch.design
        return 1.0 if design is None else 1.0 / float(np.abs(design[:-1, -1]).max())

    def _single_variances(self, second: Any) -> Array:
        found = self.variances(None if second is None else np.ravel(second))
        return found.reshape(*np.shape(second)[:-1], -1)

    def weights(self, mu: float, tau2: float, second: float | None) -> Array:
        """Of a single data set's studies, in any unit."""
        return 1.0 / (self._single_variances(second) + tau2)

    def study_effects(self, mu: Any, tau2: Any, second: Any) -> tuple[Any, Any, Any]:
        """A single data set's true effects, given parameters that are numbers or end in an axis
        of 1: their means, their variances, and the weight on mu."""
        return normal_posterior(self.batch.effect[0], self._single_variances(second), mu, tau2)

    def observe(self, pm: Any, tau: Any, second: Any) -> Any:
        """Each effect's variance in a PyMC model, after adding any other data to that model."""
        return tau**2 + self.variances(None)[0]

    @property
    def df(self) -> Array:
        """The degrees of freedom of the variance between studies."""
        return self.batch.df

    @property
    def span(self) -> Array:
        """The unit in which a tau of 10 is beyond all belief: 1 for logs of ratios."""
        return np.ones(len(self.batch))

    def dependence(self) -> str | None:
        """Why a method for independent effects has no meaning here, if it has none."""
        return None

    def no_variances(self) -> str | None:
        """Why there is no sampling variance to set tau2 against, if there is none."""
        return None

    def variances(self, second: Array | None) -> Array:
        """Each study's sampling variance."""
        return np.broadcast_to(self.batch.variance, self.batch.effect.shape)

    def variance_sums(self, second: Any, rows: Array | None) -> Array:
        """Their sum in each replicate, at parameters of shape (replicates, points)."""
        return by_row(self.batch.total(self.variances(None)), rows)

    def common(self, second: Any, rows: Array | None) -> Surface:
        """The fit at tau2 = 0, in that shape."""
        return self.weighted(np.zeros((1, 1)), second, rows)

    @lazy
    def any_fitted(self) -> bool:
        return bool(np.count_nonzero(self.fitted))

    @lazy
    def fitted(self) -> Array:
        """The replicates in which some variance is fitted, not reported."""
        return np.zeros(len(self.batch), bool)

    def of_effects(self, tau2: Array, second: Array | None) -> tuple[Surface, Any]:
        """The log-likelihoods of the effects alone, and how many variances beside tau2 they use."""
        return self.at(tau2, second, logs=True), 0

    def information(self, weights: Array, second: Array | None, restricted: bool) -> Array:
        """The expected information for (second, tau2), where there is a second."""
        raise NotImplementedError

    def resampled(self, effect: Array, second: float | None, rng: np.random.Generator) -> Family:
        """This single data set with these effects, and whatever else a bootstrap draws anew."""
        return self.like(self.batch.with_effects(effect))

    def second_beside(self, tau2: float, fitted: tuple[float, float | None]) -> float | None:
        """A value of the second parameter that goes with another tau2 than the fitted one."""
        return fitted[1]


def by_row(values: Array, rows: Array | None) -> Array:
    """One value per replicate, or per entry of `rows`, shaped to broadcast."""
    return (values if rows is None else values[rows])[:, None]


def normal_posterior(effect: Any, variance: Any, mean: Any, tau2: Any) -> tuple[Any, Any, Any]:
    """A study's true effect given the parameters: its mean, its variance, and the weight on mu."""
    pull = variance / (variance + tau2)
    return effect + pull * (mean - effect), pull * tau2, pull
