"""What a posterior offers, whichever engine made it."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from hetmodel.arrays import Array
from hetmodel.bayes.defaults import Priors
from hetmodel.data.batch import Batch
from hetmodel.families import Family, family_of
from hetmodel.families.parameters import Others, each_of
from hetmodel.inference import measures
from hetmodel.inference.measures import Point, Quantity
from hetmodel.inference.mixture import tails
from hetmodel.inference.numerics import lowest
from hetmodel.inference.registry import POSTERIOR, Inference, Limits, Request, interval

PARAMETERS = (
    measures.MEAN,
    measures.PREDICTION,
    measures.VARIANCE,
    measures.SIGMA2,
    measures.RATIO,
    measures.LEVEL,
)


class PosteriorInference(Inference):
    def __init__(self, batch: Batch, priors: Priors, family: Family | None = None) -> None:
        super().__init__(family or family_of(batch))
        self.priors = priors

    @property
    def offers(self) -> frozenset[str]:
        return frozenset({POSTERIOR})

    @abstractmethod
    def quantile(self, quantity: Quantity, p: Array) -> Array:
        """`p` has shape (points,) or (replicates, points); the result has the latter."""

    @abstractmethod
    def cdf(self, quantity: Quantity, x: Array) -> Array: ...

    @abstractmethod
    def study_quantiles(self, p: Array) -> Array:
        """Quantiles of each study's true effect, for a single meta-analysis: (studies, points)."""

    def parameter(self, quantity: Quantity) -> Array:
        return self.quantile(quantity, np.array([0.5]))[:, 0]

    def shortest(self, quantity: Quantity, level: float) -> Array:
        def limits(x: Array) -> Array:
            below = (1.0 - level) * x
            return self.quantile(quantity, np.hstack([below, np.where(x == 1, 1.0, below + level)]))

        def width(x: Array) -> Array:
            lower, upper = np.hsplit(limits(x), 2)
            return upper - lower

        return limits(lowest(width, len(self.batch), rounds=6)[1][:, None])


def _equal_tails(posterior: PosteriorInference, request: Request) -> Limits:
    return Limits(posterior.quantile(request.quantity, tails(request.level)))


def _highest_density(posterior: PosteriorInference, request: Request) -> Limits:
    """The shortest single interval, on the quantity's own scale."""
    return Limits(posterior.shortest(request.quantity, request.level))


for _group in PARAMETERS:
    interval(_group, "posterior", POSTERIOR)(_equal_tails)
    interval(_group, "hdi", POSTERIOR, slow=True)(_highest_density)


def other_draws(draws: dict[str, Array]) -> Others:
    """Of the variances beside tau2, from those of their SDs."""
    names = {"sigma": "sigma2", "tau_within": "tau2_within"}
    return {name: draws[sd] ** 2 for sd, name in names.items() if sd in draws} or None


class SampledPosterior(PosteriorInference):
    """The posterior of one meta-analysis, as draws of shape (chains, draws)."""

    def __init__(
        self, batch: Batch, priors: Priors, draws: dict[str, Array], family: Family | None = None
    ) -> None:
        super().__init__(batch, priors, family)
        self.draws = draws  # mu, tau, prediction and perhaps sigma and theta

    def values(self, quantity: Quantity) -> Array:
        def compute() -> Array:
            if quantity.group == measures.PREDICTION:
                return self.draws["prediction"]
            mu, tau = (self.draws[name].reshape(1, -1) for name in ("mu", "tau"))
            others = each_of(other_draws(self.draws), lambda x: x.reshape(1, -1))
            point = Point(self.family, mu, tau * tau, others)
            return quantity.function(point).reshape(self.draws["mu"].shape)

        return self.cached(("draws", quantity.name), compute)

    def quantile(self, quantity: Quantity, p: Array) -> Array:
        return np.quantile(self.values(quantity), np.atleast_2d(p))

    def cdf(self, quantity: Quantity, x: Array) -> Array:
        values = np.sort(self.values(quantity), axis=None)
        return np.searchsorted(values, np.atleast_2d(x), side="right") / len(values)

    def shortest(self, quantity: Quantity, level: float) -> Array:
        values = np.sort(self.values(quantity), axis=None)
        span = int(level * len(values))
        first = (values[span:] - values[: len(values) - span]).argmin()
        return values[None, [first, first + span]]

    def study_quantiles(self, p: Array) -> Array:
        return np.quantile(self.draws["theta"], p, axis=(0, 1)).T

    def mean_se(self) -> Array:
        return self.draws["mu"].std(ddof=1)[None]
