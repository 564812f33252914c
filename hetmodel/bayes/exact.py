"""The posterior by quadrature over tau and sigma, with mu in closed form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.bayes.defaults import Priors
from hetmodel.bayes.families import Normal, Uniform
from hetmodel.bayes.posterior import PosteriorInference
from hetmodel.families.base import normal_posterior
from hetmodel.inference import measures, mixture
from hetmodel.inference.measures import Point, Quantity, from_cv
from hetmodel.inference.mixture import Mixture, Nodes, Variable, prior_rows
from hetmodel.kernels.posterior import mixture as kernels
from hetmodel.kernels.posterior.quadrature import FIXED

_LOCATIONS = {measures.MEAN: mixture.MU, measures.PREDICTION: mixture.NEW_EFFECT}


def _unbounded(quantity: Quantity, x: Any) -> Array:
    """A scale on which the quantity is close to linear in log tau."""
    x = np.clip(x, 1e-300, 1.0 - 1e-16 if quantity.is_share else 1e300)
    return special.logit(x) if quantity.is_share else np.log(x)


class ExactPosterior(PosteriorInference):
    @property
    def mixture(self) -> Mixture:
        sigma = self.priors.sigma
        return self.cached(
            "mixture",
            lambda: Mixture(
                self.priors.apply(self.batch),
                self.priors.tau.kernel_rows(),
                sigma.kernel_rows() if sigma else prior_rows(FIXED),
            ),
        )

    def _on_nodes(self, quantity: Quantity) -> Variable:
        family = self.family
        return Variable(
            kernels.POINT,
            lambda nodes: (_unbounded(quantity, quantity.function(nodes.point(family))),),
        )

    def _shared(self, variable: Variable, p: Array) -> Array:
        """Quantiles that several measures are functions of."""
        if p.size > 3:
            return self.mixture.quantile(variable, p)
        key = (id(variable), p.shape, p.tobytes())
        return self.cached(key, lambda: self.mixture.quantile(variable, p))

    def quantile(self, quantity: Quantity, p: Array) -> Array:
        family = self.family
        if quantity.group in _LOCATIONS:
            return self.mixture.quantile(_LOCATIONS[quantity.group], p)
        if quantity.group == measures.RATIO:
            return from_cv(quantity, family, np.exp(self._shared(mixture.LOG_CV, p)))
        if quantity.group == measures.SIGMA2:
            return np.exp(2.0 * self.mixture.quantile(mixture.LOG_OF_SIGMA, p))
        if not family.parameters or quantity.name in ("tau", "tau2"):
            tau2 = np.minimum(np.exp(2.0 * self._shared(mixture.LOG_OF_TAU, p)), 1e200)
            return quantity.function(Point(family, None, tau2))
        found = self.mixture.quantile(self._on_nodes(quantity), p)
        if quantity.is_share:
            return special.expit(found)
        least = quantity.function(
            Point(family, None, np.zeros((1, 1)), {"sigma2": np.ones((1, 1))})
        )
        return np.maximum(np.exp(found), least)

    def cdf(self, quantity: Quantity, x: Array) -> Array:
        if quantity.group in _LOCATIONS:
            return self.mixture.cdf(_LOCATIONS[quantity.group], x)
        if quantity.group == measures.SIGMA2:
            return self.mixture.cdf(mixture.LOG_OF_SIGMA, 0.5 * np.log(np.maximum(x, 0.0)))
        if quantity.group == measures.RATIO:
            log_cv = np.zeros(np.shape(x))
            for step in 64.0 * 0.5 ** np.arange(52):  # bisect for the CV_B at which it equals x
                log_cv += np.where(from_cv(quantity, self.family, np.exp(log_cv)) > x, -step, step)
            return self.mixture.cdf(mixture.LOG_CV, log_cv)
        return self.mixture.cdf(self._on_nodes(quantity), _unbounded(quantity, x))

    def study_quantiles(self, p: Array) -> Array:
        batch = self.batch

        def of_study(i: int) -> Variable:
            def values(nodes: Nodes) -> tuple[Array, Array]:
                variance = batch.variance[0, i]
                if np.isnan(variance):
                    variance = nodes.sigma2 * batch.unit[0, i]  # type: ignore[index]
                mean, own, pull = normal_posterior(
                    batch.effect[0, i], variance, nodes.mean, nodes.tau2
                )
                return mean, np.sqrt(own + np.square(pull * nodes.sd))

            return Variable(kernels.STUDENT, values)

        return np.vstack([self.mixture.quantile(of_study(i), p) for i in range(batch.k[0])])

    def mean_se(self) -> Array:
        centre = self.mixture.expect(lambda nodes: nodes.mean)

        def square(nodes: Nodes) -> Array:
            return np.square(nodes.mean - centre[nodes.rows, None]) + np.square(nodes.sd)

        return np.sqrt(self.mixture.expect(square))

    def least_error(self) -> float:
        return float(np.sqrt(1.0 / self.mixture.expect(lambda nodes: nodes.sd**-2.0)[0]))

    def log_evidence(self) -> Array:
        """The log marginal likelihood, less a constant that no prior changes."""
        constant = self.priors.tau.log_constant()
        if self.priors.sigma is not None:
            constant = constant + self.priors.sigma.log_constant()
        return self.mixture.log_integral() + constant

    def sample(self, shape: tuple[int, int], rng: np.random.Generator) -> dict[str, Array]:
        """Independent draws of mu, tau and sigma, for a single meta-analysis."""
        batch = self.priors.apply(self.batch)
        count = shape[0] * shape[1]
        draws = {}
        sigma2 = None
        if self.family.parameters:
            draws["sigma"] = np.exp(self.mixture.quantile(mixture.LOG_OF_SIGMA, rng.random(count)))
            sigma2 = draws["sigma"] ** 2
            rows = np.zeros(count, np.int64)
            fixed = prior_rows(FIXED, draws["sigma"][0])
            given = Mixture(batch, self.priors.tau.kernel_rows(), fixed, rows=rows)
            draws["tau"] = np.exp(given.quantile(mixture.LOG_OF_TAU, rng.random((count, 1)))).T
        else:
            draws["tau"] = np.exp(self.mixture.quantile(mixture.LOG_OF_TAU, rng.random(count)))
        fit = batch.at(draws["tau"] ** 2, sigma2)
        draws["mu"] = fit.mu + np.sqrt(fit.variance) * rng.standard_normal(count)
        return {name: values.reshape(shape) for name, values in draws.items()}


def bayes_factor(posterior: Callable[[Priors], Any], priors: Priors, parameter: str) -> float:
    """The evidence for mu = 0 or tau = 0, over that for the full model.

    The null is the same model under a prior squeezed to a point, far inside any standard error.
    """
    full = posterior(priors)
    tiny = 1e-7 * full.least_error()
    point = {"mu": Normal(0.0, tiny)} if parameter == "mu" else {"tau": Uniform(0.0, tiny)}
    null = posterior(replace(priors, **point))
    return float(np.exp(null.log_evidence() - full.log_evidence())[0])
