"""A distribution over the variances, held as quadrature panels, with mu normal or t at each node.

It is the exact posterior, the weights of the `integrated` interval, or the `pivot`'s
confidence distribution, according to the priors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hetmodel.arrays import Array, frozen, quiet
from hetmodel.data.batch import Batch
from hetmodel.families.base import Family
from hetmodel.inference.measures import Point
from hetmodel.kernels.posterior import mixture as kernels
from hetmodel.kernels.posterior import quadrature
from hetmodel.kernels.posterior.quadrature import LOG_TAU, MASS, MEAN, SD, SIGMA2
from hetmodel.kernels.runtime.threads import each

_MOST_KEPT = 200_000  # panels, about 70 MB; the rest are built again when asked for


class Nodes(NamedTuple):
    """The panels of some replicates. Values at nodes have shape (panels, 9)."""

    panels: Array
    offsets: Array
    rows: Array  # the replicate of each panel

    @property
    def log_tau(self) -> Array:
        return self.panels[:, LOG_TAU]

    @property
    def tau2(self) -> Array:
        return np.exp(2.0 * self.log_tau)

    @property
    def mean(self) -> Array:
        return self.panels[:, MEAN]

    @property
    def sd(self) -> Array:
        return self.panels[:, SD]

    @property
    def sigma2(self) -> Array:
        return self.panels[:, SIGMA2]

    def point(self, family: Family) -> Point:
        return Point(
            family,
            self.mean,
            self.tau2,
            {"sigma2": self.sigma2} if family.parameters else None,
            self.rows,
        )


class _Part(NamedTuple):
    joint: Nodes
    margin: Nodes  # of log sigma, which its LOG_TAU layer holds
    log_integral: Array


class Variable(NamedTuple):
    """A quantity, as the kernel's kind and the values that it needs at the nodes."""

    kind: int
    values: Callable[[Nodes], tuple[Array, ...]]
    marginal: bool = False


MU = Variable(kernels.STUDENT, lambda nodes: (nodes.mean, nodes.sd))
NEW_EFFECT = Variable(kernels.STUDENT, lambda n: (n.mean, np.sqrt(n.sd**2 + n.tau2)))
LOG_CV = Variable(kernels.RATIO, lambda n: (np.abs(n.mean) / n.sd, np.exp(n.log_tau) / n.sd))
LOG_OF_TAU = Variable(kernels.POINT, lambda nodes: (nodes.log_tau,))
LOG_OF_SIGMA = LOG_OF_TAU._replace(marginal=True)


def prior_rows(family: Any, *parameters: Any, low: Any = 0.0, high: Any = 0.0) -> Array:
    """Priors as the kernel takes them; any argument may have a value per replicate."""
    padded = (*parameters, 0.0, 0.0, 0.0)[:3]
    return np.column_stack(np.broadcast_arrays(np.atleast_1d(family), *padded, low, high)) * 1.0


class Mixture:
    def __init__(
        self,
        batch: Batch,
        tau_priors: Array,
        sigma_priors: Array,
        *,
        df: Any = np.inf,
        rows: Array | None = None,
        tolerance: float = 1e-6,
        rough: bool = False,
    ) -> None:
        self.batch = batch
        self.settings = (tolerance, rough)
        self.rows = np.arange(len(batch)) if rows is None else rows
        count = len(self.rows)
        self.priors = [np.broadcast_to(x, (count, 6)) for x in (tau_priors, sigma_priors)]
        self.df = np.broadcast_to(df, count)
        flat = not batch.missing.any() or (self.priors[1][:, 0] == quadrature.FIXED).all()
        size = 256 if flat else 32 if rough else 8
        self._spans = [slice(at, at + size) for at in range(0, count, size)]
        self._kept: dict[int, _Part] = {}
        self._panels_kept = 0

    def _part(self, span: slice) -> _Part:
        if span.start in self._kept:
            return self._kept[span.start]
        rows = self.rows[span]
        tau, sigma = (frozen(prior[span]) for prior in self.priors)
        *found, integral = quadrature.cover_density(
            self.batch.data, frozen(rows, np.int64), tau, sigma, *self.settings
        )
        scaled = np.repeat(tau[:, 0] == quadrature.SHARE, np.diff(found[1]))
        if scaled.any():  # the grid was over tau / sigma
            found[0][scaled, LOG_TAU] += 0.5 * np.log(found[0][scaled, SIGMA2])
        joint, margin = (
            Nodes(
                frozen(panels.copy()), frozen(offsets, np.int64), np.repeat(rows, np.diff(offsets))
            )
            for panels, offsets in (found[:2], found[2:])
        )
        part = _Part(joint, margin, integral)
        if self._panels_kept < _MOST_KEPT:
            self._panels_kept += len(joint.panels)
            self._kept[span.start] = part
        return part

    def _over_parts(self, function: Callable[[slice, _Part], Array]) -> Array:
        def work(span: slice) -> Array:
            with quiet():
                return function(span, self._part(span))

        return np.concatenate(each(work, self._spans))

    def _distribution(self, variable: Variable, at: Any, invert: bool) -> Array:
        at = np.broadcast_to(at, (len(self.rows), np.shape(at)[-1]))

        def work(span: slice, part: _Part) -> Array:
            nodes = part.margin if variable.marginal else part.joint
            if not len(nodes.panels):
                return np.full(at[span].shape, np.nan)
            values = frozen(np.broadcast_arrays(*variable.values(nodes)))
            arguments = (variable.kind, frozen(self.df[span]), frozen(at[span]), invert)
            return kernels.mixture_distribution(nodes.panels, nodes.offsets, values, *arguments)

        return self._over_parts(work)

    def quantile(self, variable: Variable, p: Any) -> Array:
        """`p` has shape (points,) or (replicates, points), as has `x` in `cdf`."""
        return self._distribution(variable, p, True)

    def cdf(self, variable: Variable, x: Any) -> Array:
        return self._distribution(variable, x, False)

    def expect(self, function: Callable[[Nodes], Array]) -> Array:
        def work(span: slice, part: _Part) -> Array:
            nodes = part.joint
            counts = np.diff(part.joint.offsets)
            sums = (function(nodes) * nodes.panels[:, MASS]) @ quadrature.WEIGHTS
            totals = np.bincount(np.repeat(np.arange(len(counts)), counts), sums, len(counts))
            return np.where(counts > 0, totals, np.nan)

        return self._over_parts(work)

    def log_integral(self) -> Array:
        return self._over_parts(lambda span, part: part.log_integral)


def tails(level: float) -> Array:
    return np.array([0.5 - 0.5 * level, 0.5 + 0.5 * level])
