"""What a family of data gives to the layers above."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.data.batch import Batch, Surface
from hetmodel.data.measures import Measure
from hetmodel.data.studies import Studies
from hetmodel.errors import warn
from hetmodel.families.covariance import Covariance
from hetmodel.families.parameters import Others, each_of, pass_second_alone
from hetmodel.kernels.clustered import three_level
from hetmodel.kernels.counts import glmm
from hetmodel.notes import Note

# What a family may offer, and an interval method may need.
NORMAL = "normal effects, as the kernels take them"
KNOWN_VARIANCES = "variances that are taken as known"
FITTED_SIGMA2 = "sigma2 as a parameter"
LIKELIHOOD = "a likelihood of its own, with tr(P^2) as its trace"
HELD_MEAN = "that likelihood at any mu"
CLUSTERS = "effects in clusters"
FILLED = "variances that were filled in"
COUNTS = "counts of events, in place of effects"
PLAIN = frozenset({NORMAL, KNOWN_VARIANCES})  # all that bare effects and variances offer


class Family(ABC):
    """A likelihood, bound to a batch.

    Its parameters are mu, tau2, and those that `parameters` names. Methods get the last as
    `others`, a mapping whose values have the shape of tau2.
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    second: ClassVar[str | None] = None  # a short way to name one, which methods then get bare
    sds: ClassVar[tuple[str, ...]] = ("tau",)  # in a PyMC model, the SDs that make up tau
    offers: ClassVar[frozenset[str]] = frozenset()
    # Interval methods by group of quantities: the defaults, and those that ratios are built from.
    defaults: Mapping[str, str] = {}
    basis: ClassVar[Mapping[str, str]] = {}

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __init_subclass__(cls) -> None:
        if cls.second:
            cls.parameters = (cls.second,)
            pass_second_alone(cls, cls.second)
        if cls._has_own_variances() and KNOWN_VARIANCES in cls.offers:
            warn(
                f"{cls.__name__} offers KNOWN_VARIANCES, whose intervals read the batch and not "
                "variances(). Give __init__ the batch.with_variances(...) instead."
            )

    def named(self, others: Any) -> Others:
        """The parameters by name, where a family's only one may have been given bare."""
        if others is None or isinstance(others, Mapping):
            return others
        return {self.parameters[0] if self.parameters else "sigma2": others}

    @classmethod
    def suits(cls, batch: Batch) -> bool:
        """Whether it can take a batch with these gaps in its variances."""
        return True

    @classmethod
    def takes(cls, measure: Measure) -> bool:
        return True

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[Note, ...]:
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
        self, tau2: Any, others: Others = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        """mu with its precision, and with `logs` the log-likelihoods; shapes as for `Batch.at`."""

    @abstractmethod
    def maximise(self, restricted: bool) -> tuple[Array, Others]:
        """tau2 and the other parameters at the global maximum of the likelihood."""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, others: Others
    ) -> dict[str, Any]:
        """Data sets like this single one, as a simulation's design returns them."""

    def at_estimate(self, tau2: Array, others: Others) -> Surface:
        """The fit that is reported. With one study, the mean is that study's effect."""
        batch = self.batch
        surface = self.at(tau2, others)
        if np.count_nonzero(few := batch.k < 2):
            for field, values in ((surface.mu, batch.effect), (surface.variance, batch.variance)):
                field[few] = np.where(batch.k == 1, batch.total(values), np.nan)[few]
        return surface

    def tau2_by_study(self, tau2: Any, others: Others) -> Any:
        """The variance of each study's true effect. The arguments end in an axis of 1, if any."""
        return tau2

    def weighted(self, tau2: Any, others: Others, rows: Array | None) -> Surface:
        """The inverse-variance fit, on which measures such as I2 are built."""
        return self.at(tau2, others, rows=rows)

    @property
    def cochran(self) -> Array:
        """Q, from the family's own variances where no parameter enters them."""
        return self.batch.common.q if self.parameters else self.common(None, None).q[:, 0]

    @property
    def cochran_df(self) -> Array:
        return self.batch.df

    @property
    def informative(self) -> Family:
        """The family of those studies that say something of tau2."""
        return self

    @lazy
    def uninformed(self) -> Array:
        """The replicates whose likelihood does not depend on tau2."""
        return np.zeros(len(self.batch), bool)

    @lazy
    def mu_unit(self) -> float:
        """The change in mu that moves a study's effect by 1. With moderators it has their units."""
        design = self.batch.design
        return 1.0 if design is None else 1.0 / float(np.abs(design[:-1, -1]).max())

    def _single_variances(self, others: Others) -> Array:
        found = self.variances(each_of(others, np.ravel))
        first: Any = next(iter((self.named(others) or {}).values()), None)
        return found[0] if len(found) == 1 else found.reshape(*np.shape(first)[:-1], -1)

    def weights(self, mu: float, tau2: float, others: Others) -> Array:
        """Of a single data set's studies, in any unit."""
        return 1.0 / (self._single_variances(others) + self.tau2_by_study(tau2, others))

    def study_effects(self, mu: Any, tau2: Any, others: Others) -> tuple[Any, Any, Any]:
        """A single data set's true effects, given parameters that are numbers or end in an axis
        of 1: their means, their variances, and the weight on mu."""
        tau2 = self.tau2_by_study(tau2, others)
        return normal_posterior(self.batch.effect[0], self._single_variances(others), mu, tau2)

    def observe(self, pm: Any, tau: Any, others: Others) -> Any:
        """Each effect's variance in a PyMC model, after adding any other data to that model.

        Here `others` holds SDs, and not variances.
        """
        return tau**2 + self.variances(None)[0]

    def add_effects(self, pm: Any, mean: Any, variance: Any, sds: list[Any]) -> None:
        """Add the likelihood of the studies to a PyMC model."""
        observed = self.batch.effect[0]
        pm.Normal("y", mu=mean, sigma=pm.math.sqrt(variance), observed=observed, dims="study")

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

    def variances(self, others: Others) -> Array:
        """Each study's sampling variance."""
        return np.broadcast_to(self.batch.variance, self.batch.effect.shape)

    def variance_sums(self, others: Others, rows: Array | None) -> Array:
        """Their sum in each replicate, at parameters of shape (replicates, points)."""
        if not self.parameters or others is None:
            return by_row(self.batch.total(self.variances(None)), rows)
        family = self if rows is None else self.like(self.batch.take(rows))
        named = self.named(others) or {}
        columns = zip(*(x.T for x in np.broadcast_arrays(*named.values())), strict=True)
        points = (dict(zip(named, column, strict=True)) for column in columns)
        return np.column_stack([family.batch.total(family.variances(x)) for x in points])

    def common(self, others: Others, rows: Array | None) -> Surface:
        """The fit at tau2 = 0, in that shape."""
        return self.weighted(np.zeros((1, 1)), others, rows)

    @lazy
    def any_fitted(self) -> bool:
        return bool(np.count_nonzero(self.fitted))

    @lazy
    def fitted(self) -> Array:
        """The replicates in which some variance is fitted, not reported."""
        return np.full(len(self.batch), bool(self.parameters) and self._has_own_variances())

    @classmethod
    def _has_own_variances(cls) -> bool:
        return cls.variances is not Family.variances

    def of_effects(self, tau2: Array, others: Others) -> tuple[Surface, Any]:
        """The log-likelihoods of the effects alone, and how many variances beside tau2 they use."""
        return self.at(tau2, others, logs=True), 0

    def information(self, weights: Array, others: Others, restricted: bool) -> Array:
        """The expected information for the other parameters and, after them, tau2."""
        raise NotImplementedError

    def resampled(self, effect: Array, others: Others, rng: np.random.Generator) -> Family:
        """This single data set with these effects, and whatever else a bootstrap draws anew."""
        return self.like(self.batch.with_effects(effect))

    def others_beside(self, tau2: float, fitted_tau2: float, fitted: Others) -> Others:
        """Values of the other parameters that go with another tau2 than the fitted one."""
        return fitted

    # What some offers bring with them.

    def at_mean(self, mu: Array, tau2: Array) -> Array:
        """HELD_MEAN: the log-likelihood with mu held too."""
        raise NotImplementedError

    def count_layers(self, tau2: Any, mu: Any = np.nan, rows: Array | None = None) -> glmm.Layers:
        """COUNTS with HELD_MEAN: the fit at values of shape (replicates, points); NaN frees mu."""
        raise NotImplementedError

    def by_study(self, mu: Any, tau2: Any) -> Array:
        """Likewise, for one data set: each study's log-likelihood and its two slopes by mu."""
        raise NotImplementedError

    def level_layers(
        self, held: int, first: Any = 0.0, within: Any = 0.0, rows: Array | None = None
    ) -> three_level.Layers:
        """CLUSTERS: the fit with these variances held, each of shape (replicates, points)."""
        raise NotImplementedError

    def clusters_at(self, tau2: Array, within: Array) -> list[tuple[Covariance, Array, Array]]:
        """CLUSTERS: for those of each size, their covariance, design and effects."""
        raise NotImplementedError

    def imputation(self) -> tuple[Array, Array, Array]:
        """FILLED: which variances were imputed, their squared CV, and how many studies gave it."""
        raise NotImplementedError


def by_row(values: Array, rows: Array | None) -> Array:
    """One value per replicate, or per entry of `rows`, shaped to broadcast."""
    return (values if rows is None else values[rows])[:, None]


def normal_posterior(effect: Any, variance: Any, mean: Any, tau2: Any) -> tuple[Any, Any, Any]:
    """A study's true effect given the parameters: its mean, its variance, and the weight on mu."""
    pull = variance / (variance + tau2)
    return effect + pull * (mean - effect), pull * tau2, pull
