"""The posterior from the counts' exact likelihood, on a grid."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.bayes.defaults import Priors
from hetmodel.bayes.families import Normal
from hetmodel.bayes.posterior import PosteriorInference
from hetmodel.errors import DataError
from hetmodel.families import Family
from hetmodel.inference import measures
from hetmodel.inference.measures import Point, Quantity
from hetmodel.inference.numerics import bracketed_root

_COARSE, _FINE = (41, 29), (400, 160)  # points in tau and in mu: computed, and interpolated


class Cells(NamedTuple):
    """The middles of the cells of one replicate's grid, of shape (tau, mu)."""

    mu: Array
    tau: Array
    mass: Array
    log_evidence: float


def _log_prior(prior: Any, mu: Array) -> Any:
    if not isinstance(prior, Normal):
        return 0.0 * mu
    return -0.5 * np.square((mu - prior.mean) / prior.sd) - np.log(prior.sd * np.sqrt(2 * np.pi))


def _conditional(family: Family, prior: Any, tau2: Array) -> tuple[Array, Array]:
    """mu's mode at each tau2, and its curvature there as an SD."""
    mean, precision = (prior.mean, prior.sd**-2.0) if isinstance(prior, Normal) else (0.0, 0.0)
    mu = family.count_layers(tau2).mu
    if not precision and np.isinf(mu).any():
        raise DataError(
            "These counts make the posterior improper under a flat mu_prior. Give a normal one."
        )
    mu = np.where(np.isinf(mu), mean, mu)
    for _ in range(60):
        layers = family.count_layers(tau2, mu)
        variance = layers.variance
        step = (layers.score - precision * (mu - mean)) / (1.0 / variance + precision)
        sd = (1.0 / variance + precision) ** -0.5
        mu = mu + np.clip(step, -1.0 - np.sqrt(tau2), 1.0 + np.sqrt(tau2))
        if np.abs(step / sd).max() < 0.01:
            break
    return mu, sd


def _cells(family: Family, priors: Priors) -> Cells:
    """The grid is even in asinh(tau / c), and in asinh of mu's distance from its mode."""
    from scipy.interpolate import CubicSpline, RectBivariateSpline

    offset = min(float(family.batch.common.weight[0]) ** -0.5, float(priors.tau.quantile(0.2)))
    ends = np.arcsinh(np.minimum(priors.tau.quantile(np.array([0.0, 1 - 1e-15])), 300.0) / offset)
    z = np.linspace(-3.3, 3.3, _COARSE[1])

    def prior_mass(edges: Array) -> Array:
        return np.diff(priors.tau.cdf(offset * np.sinh(edges)))

    for narrowing in (True, False):
        x = np.linspace(ends[0], ends[1], _COARSE[0])
        tau2 = np.square(offset * np.sinh(x))[None]
        mode, sd = _conditional(family, priors.mu, tau2)
        if narrowing:
            logs = (family.at_mean(mode, tau2) + _log_prior(priors.mu, mode) + np.log(sd))[0]
            logs = np.maximum(logs[1:], logs[:-1]) + np.log(prior_mass(x) + 1e-300)
            has = np.flatnonzero(logs > logs.max() - 16.0)
            ends = x[[has[0], has[-1] + 1]]
    mu = mode.T + sd.T * np.sinh(z)
    logs = family.at_mean(mu.reshape(1, -1), np.repeat(tau2, len(z), axis=1)).reshape(mu.shape)
    logs += _log_prior(priors.mu, mu)
    top = logs.max(axis=1)
    # The root of the fall from the mode is nearly linear, and so interpolates well.
    at_mode = logs[:, len(z) // 2]
    fall = np.sign(z) * np.sqrt(np.maximum(at_mode[:, None] - logs, 0.0))
    edges = [
        np.linspace(axis[0], axis[-1], size + 1) for axis, size in zip((x, z), _FINE, strict=True)
    ]
    fx, fz = (0.5 * (each[1:] + each[:-1]) for each in edges)
    fall = np.sinh(RectBivariateSpline(x, z, np.arcsinh(fall))(fx, fz))
    height, centre, log_sd = CubicSpline(x, np.column_stack([at_mode, mode[0], np.log(sd[0])]))(
        fx
    ).T
    mass = np.exp((height + log_sd - top.max())[:, None] - fall * fall)
    mass *= prior_mass(edges[0])[:, None] * np.diff(np.sinh(edges[1]))
    mu = centre[:, None] + np.exp(log_sd)[:, None] * np.sinh(fz)
    return Cells(
        mu, offset * np.sinh(fx)[:, None], mass / mass.sum(), np.log(mass.sum()) + top.max()
    )


class GridPosterior(PosteriorInference):
    def __init__(self, family: Family, priors: Priors) -> None:
        super().__init__(family.batch, priors, family)

    def _each(self, r: int) -> tuple[Family, Cells]:
        family = self.family.like(self.batch.take(slice(r, r + 1)))
        if len(self.batch) > 30:  # a grid takes a megabyte
            return family, _cells(family, self.priors)
        return family, self.cached(("cells", r), lambda: _cells(family, self.priors))

    def _distribution(self, quantity: Quantity, at: Array, invert: bool) -> Array:
        at = np.broadcast_to(at, (len(self.batch), np.shape(at)[-1]))
        out = np.full(at.shape, np.nan)
        for r in np.flatnonzero(self.batch.k).tolist():
            values, below = self._table(quantity, r)
            out[r] = (
                np.interp(at[r], below, values) if invert else np.interp(at[r], values, below, 0, 1)
            )
        return out

    def _table(self, quantity: Quantity, r: int) -> tuple[Array, Array]:
        """Rising values of a quantity, and the probability below each."""
        family, cells = self._each(r)
        if quantity.group == measures.PREDICTION:
            return _predicted(cells)
        if quantity.group == measures.MEAN:  # row by row, since sorted cells would beat like waves
            below = np.cumsum(cells.mass, axis=1) - 0.5 * cells.mass
            centre, spread = _moments(cells)
            x = centre + spread * np.sinh(np.linspace(-4.0, 4.0, 1201))
            return x, np.sum([np.interp(x, *row) for row in zip(cells.mu, below, strict=True)], 0)
        mass = cells.mass.sum(axis=1) if quantity.group == measures.VARIANCE else cells.mass.ravel()
        tau = cells.tau if quantity.group == measures.VARIANCE else cells.tau + 0.0 * cells.mu
        values = quantity.function(Point(family, cells.mu.reshape(1, -1), tau.reshape(1, -1) ** 2))[
            0
        ]
        order = np.argsort(values)
        return values[order], np.cumsum(mass[order]) - 0.5 * mass[order]

    def quantile(self, quantity: Quantity, p: Array) -> Array:
        return self._distribution(quantity, p, True)

    def cdf(self, quantity: Quantity, x: Array) -> Array:
        return self._distribution(quantity, x, False)

    def mean_se(self) -> Array:
        found = (_moments(self._each(r)[1])[1] if k else np.nan for r, k in enumerate(self.batch.k))
        return np.fromiter(found, float)

    def sample(self, shape: tuple[int, int], rng: np.random.Generator) -> dict[str, Array]:
        cells = self._each(0)[1]
        i, j = np.unravel_index(rng.choice(cells.mass.size, shape, p=cells.mass.ravel()), _FINE)
        return {"mu": cells.mu[i, j], "tau": cells.tau[i, 0]}

    def study_quantiles(self, p: Array) -> Array:
        draws = self.sample((1000, 1), np.random.default_rng(0))
        mean, variance, _ = self.family.study_effects(draws["mu"], draws["tau"] ** 2, None)
        mean = mean.T[:, None]
        sd = np.sqrt(variance).T[:, None] + 1e-12

        def gap(x: Array) -> Array:
            return special.ndtri(
                special.ndtr((x[:, :, None] - mean) / sd).mean(axis=2)
            ) - special.ndtri(p)

        own = mean + sd * special.ndtri(p)[:, None]
        low = own.min(axis=2)
        high = own.max(axis=2)
        return bracketed_root(gap, low, gap(low), high, gap(high), 20)

    def least_error(self) -> float:
        return float(self.batch.common.weight[0]) ** -0.5

    def log_evidence(self) -> Array:
        return np.array([self._each(0)[1].log_evidence])


def _moments(cells: Cells) -> tuple[float, float]:
    mean = np.sum(cells.mass * cells.mu)
    return mean, np.sum(cells.mass * np.square(cells.mu - mean)) ** 0.5


def _predicted(cells: Cells) -> tuple[Array, Array]:
    """The distribution function of a new effect, from blocks of cells taken as normal."""
    shape = (_FINE[0] // 8, 8, _FINE[1] // 8, 8)
    mass, mu, tau2 = (
        np.broadcast_to(x, _FINE).reshape(shape)
        for x in (cells.mass + 1e-300, cells.mu, cells.tau**2)
    )
    total = mass.sum(axis=(1, 3), keepdims=True)
    mean = (mass * mu).sum(axis=(1, 3), keepdims=True) / total
    variance = (mass * (tau2 + np.square(mu - mean))).sum(axis=(1, 3), keepdims=True) / total
    total, mean, sd = (x[total > 1e-10] for x in (total, mean, np.sqrt(variance)))
    centre = total @ mean
    width = np.exp(total @ np.log(sd))
    x = centre + width * np.sinh(
        np.linspace(-1.0, 1.0, 401) * np.arcsinh(np.max(np.abs(mean - centre) + 5 * sd) / width)
    )
    return x, special.ndtr((x[:, None] - mean) / sd) @ total
