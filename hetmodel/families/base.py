"""What a family of data gives to the layers above."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.data.batch import Batch, Surface
from hetmodel.data.studies import Studies
from hetmodel.kernels.jit import Array

# What a family may offer, and an interval method may need.
NORMAL = "normal effects, as the kernels take them"
KNOWN_VARIANCES = "variances that are taken as known"
FITTED_SIGMA2 = "sigma2 as a parameter"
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

    def observe(self, pm: Any, tau: Any, second: Any) -> Any:
        """Each effect's variance in a PyMC model, after adding any other data to that model."""
        return tau**2 + self.variances(None)[0]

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
        return self.at(np.zeros((1, 1)), second, rows=rows)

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
