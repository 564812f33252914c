"""Effects in clusters: a variance between the clusters, and one within them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array, frozen
from hetmodel.data.batch import Batch, Surface
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError
from hetmodel.families.base import CLUSTERS, LIKELIHOOD, Family, by_row
from hetmodel.families.covariance import Covariance, Rotation
from hetmodel.families.known import Known, lacking
from hetmodel.families.parameters import Others
from hetmodel.kernels.clustered import three_level
from hetmodel.kernels.runtime.threads import spread
from hetmodel.notes import Note

_NO_CLUSTERS = (
    "{} needs clusters. Name their column with cluster= (--cluster). Combined arms leave none."
)


def _within(others: Others) -> Any:
    assert others is not None
    return others["tau2_within"]


class Clustered(Family):
    """A cluster's effects are N(mu, V + tau2_within I + tau2_between 11'), and tau2 is the sum.

    Off its diagonal, V has the variance of a shared control arm, or else rho sqrt(v_i v_j).
    """

    parameters = ("tau2_within",)
    sds = ("tau_between", "tau_within")
    offers = frozenset({LIKELIHOOD, CLUSTERS})
    defaults: Mapping[str, str] = {"mu": "cr2"} | dict.fromkeys(
        ("prediction", "variance", "ratio", "level"), "calibrated"
    )
    basis: ClassVar[Mapping[str, str]] = {"mu": "cr2"}

    def __init__(
        self, batch: Batch, rho: float = 0.0, shared: bool = False, restricted: bool = True
    ) -> None:
        self.batch = batch
        self.rho = rho
        self.shared = shared
        self.restricted = restricted
        self.code, self._control, self._control_variance = batch.structure
        self._order = np.argsort(self.code, kind="stable")
        changes = np.flatnonzero(np.diff(self.code[self._order])) + 1
        self._edges = frozen(np.r_[0, changes, len(self.code)], np.int64)

    def like(self, batch: Batch) -> Self:
        return type(self)(batch, self.rho, self.shared, self.restricted)

    @classmethod
    def suits(cls, batch: Batch) -> bool:
        return not batch.any_missing

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[Note, ...]:
        if studies.cluster is None:
            raise DataError(_NO_CLUSTERS.format(model))
        if studies.batch.any_missing:
            raise DataError(
                f"{model} needs every variance, but {lacking(studies)}. Give or remove them; or "
                "keep one effect a study, leave out the clusters, and use Sangnawakij."
            )
        if (count := len(set(studies.cluster))) == 1:
            raise DataError(
                f"All the effects are in one cluster, {studies.cluster[0]!r}, so nothing can be "
                "said of other clusters. Check the column; REML without it describes this one."
            )
        if count == studies.k:
            raise DataError(
                "Every cluster has one effect, so the variances between and within clusters cannot "
                "be told apart. The effects are independent: use REML."
            )
        return ()

    @classmethod
    def accept_batch(cls, batch: Batch, model: str) -> None:
        if batch.cluster is None:
            raise DataError(_NO_CLUSTERS.format(model))
        Known.accept_batch(batch, model)

    def dependence(self) -> str | None:
        return "it takes the effects as independent, and these are in clusters"

    @lazy
    def clusters(self) -> Array:
        """How many have an effect, in each replicate."""
        return np.logical_or.reduceat(self.batch.present[:, self._order], self._edges[:-1], 1).sum(
            1
        )

    @lazy
    def df(self) -> Array:
        df = self.clusters - float(self.batch.coefficients)
        return np.where(df < 1, np.nan, df)

    @lazy
    def span(self) -> Array:
        common = self.batch.common
        return 100.0 * np.sqrt((common.q + self.batch.k) / common.weight)

    def _positions(self) -> Iterator[Array]:
        """For the clusters of each size, where their effects are: (clusters, size)."""
        sizes = np.diff(self._edges)
        for size in np.unique(sizes).tolist():
            yield self._order[self._edges[:-1][sizes == size, None] + np.arange(size)]

    def _sampling_covariance(self, at: Array) -> Array:
        """V, of shape (replicates, clusters, size, size), with 0 where there is no effect."""
        there = self.batch.present[:, at]
        each = np.arange(at.shape[1])
        sd = np.sqrt(np.where(there, self.batch.variance[:, at], 0.0))
        covariance = self.rho * sd[..., None] * sd[..., None, :]
        if self.shared:
            part = np.sqrt(self._control_variance[at]) * there
            same = self._control[at][..., None] == self._control[at][..., None, :]
            covariance = np.where(same, part[..., None] * part[..., None, :], covariance)
        covariance[..., each, each] = sd * sd
        return covariance

    @property
    def _is_diagonal(self) -> bool:
        return not (self.rho or self.shared)

    def _rotation(self, at: Array) -> Rotation:
        there = self.batch.present[:, at]
        each = np.arange(at.shape[1])
        if self._is_diagonal:
            return Rotation(at, np.where(there, self.batch.variance[:, at], -1.0), None)
        covariance = self._sampling_covariance(at)
        top = np.trace(covariance, axis1=2, axis2=3)[..., None] + 1e-300
        covariance[..., each, each] -= top * ~there
        variances, vectors = np.linalg.eigh(covariance)
        if ((variances > 1e-12 * top).sum(axis=2) < there.sum(axis=2)).any():
            raise DataError(
                "With this rho and these control arms, a cluster's sampling covariance is not "
                "a possible one. Choose a rho nearer 0."
            )
        return Rotation(at, variances, vectors)

    @lazy
    def _rotations(self) -> list[Rotation]:
        return [self._rotation(at) for at in self._positions()]

    @lazy
    def _centre(self) -> Array:
        """What is taken from the effects, to keep their precision, and given back to mu."""
        batch = self.batch
        return batch.total(batch.effect) / np.maximum(batch.k, 1) * (batch.design is None)

    @lazy
    def _rotated(self) -> tuple[Array, Array]:
        """The kernel's columns (ones, the design and the effects) and variances, by cluster."""
        batch = self.batch
        there = self.batch.present
        design = np.ones((there.shape[1], 1)) if batch.design is None else batch.design[:-1]
        columns = np.empty((*there.shape, design.shape[1] + 2))
        columns[..., 0] = 1.0
        columns[..., 1:-1] = design
        columns[..., -1] = batch.effect - self._centre[:, None]
        columns[~there] = 0.0
        variances = np.where(there, batch.variance, -1.0)
        for rotation in () if self._is_diagonal else self._rotations:
            at = rotation.positions
            columns[:, at] = rotation.forward(columns[:, at])
            variances[:, at] = rotation.variances
        return frozen(columns[:, self._order]), frozen(variances[:, self._order])

    def clusters_at(self, tau2: Array, within: Array) -> list[tuple[Covariance, Array, Array]]:
        columns, variances = self._rotated
        found = []
        within = within[:, None, None]
        between = np.maximum(tau2[:, None, None] - within, 0.0)
        sorted_position = np.argsort(self._order)
        for at in map(sorted_position.__getitem__, self._positions()):
            diagonal = np.where(variances[:, at] > 0, variances[:, at] + within, 0.0)
            # Where there is no effect the columns are 0, and any variance of the right size serves.
            filler = diagonal.max(axis=2, keepdims=True)
            diagonal = np.where(diagonal > 0, diagonal, np.where(filler > 0, filler, 1.0))
            own = columns[:, at]
            found.append(
                (Covariance(diagonal, own[..., 0], between), own[..., 1:-1], own[..., -1:])
            )
        return found

    def level_layers(
        self, held: int, first: Any = 0.0, within: Any = 0.0, rows: Array | None = None
    ) -> three_level.Layers:
        rows = np.arange(len(self.batch)) if rows is None else rows
        columns, lam = self._rotated
        shape = np.broadcast_shapes((len(rows), 1), np.shape(first), np.shape(within))
        values = frozen([np.broadcast_to(x, shape) for x in (first, within)])
        out = np.empty((9, *shape))
        cost = 100 * shape[1] * lam.shape[1]
        arguments = self._edges, self.restricted, held, frozen(rows, np.int64), values, out
        spread(three_level.three_levels, len(rows), cost, columns, lam, *arguments)
        found = three_level.Layers(*out)
        return found._replace(mu=found.mu + by_row(self._centre, rows))

    def at(
        self, tau2: Any, others: Others = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        """Without `others`, tau2 is split between the levels in the likeliest way."""
        held = three_level.TOTAL if others is None else three_level.BOTH
        within: Any = 0.0 if others is None else _within(others)
        if flat := np.ndim(tau2) < 2:
            tau2 = np.reshape(tau2, (-1, 1))
            within = np.reshape(within, (-1, 1))
        layers = self.level_layers(held, np.maximum(tau2 - within, 0.0), within, rows)
        found = (getattr(layers, name) for name in Surface._fields)
        return Surface(*(x[:, 0] if flat else x for x in found))

    def weighted(self, tau2: Any, others: Others, rows: Array | None) -> Surface:
        return self.batch.at(tau2, rows=rows)

    @lazy
    def cochran(self) -> Array:
        return self.at(0.0, {"tau2_within": 0.0}).q

    def maximise(self, restricted: bool) -> tuple[Array, Others]:
        best = self.level_layers(three_level.FREE)
        within = np.where(np.isnan(self.df), np.nan, best.within[:, 0])
        return best.between[:, 0] + within, {"tau2_within": within}

    def of_effects(self, tau2: Array, others: Others) -> tuple[Surface, Any]:
        return self.at(tau2, others), 1

    def information(self, weights: Array, others: Others, restricted: bool) -> Array:
        raise UnavailableError("With clusters, use the profile intervals for the variances.")

    def _single(self, tau2: Any, others: Others) -> Iterator[tuple[Rotation, Covariance]]:
        """For one data set, at parameters that are numbers or end in an axis of 1."""
        parts = tau2 - _within(others), _within(others)
        between, within = (np.reshape(x, (*np.shape(x)[:-1], 1, 1)) for x in parts)
        for rotation in self._rotations:
            ones = rotation.forward(np.ones((1, *rotation.positions.shape, 1)))[0, ..., 0]
            yield rotation, Covariance(rotation.variances[0] + within, ones, between)

    def weights(self, mu: float, tau2: float, others: Others) -> Array:
        found = np.empty(len(self.code))
        for rotation, phi in self._single(tau2, others):
            found[rotation.positions] = rotation.back(phi.solve(phi.ones[..., None])[..., 0])
        return found

    def study_effects(self, mu: Any, tau2: Any, others: Others) -> tuple[Any, Any, Any]:
        """The means are y - V Phi^-1 (y - mu), and their covariance is V - V Phi^-1 V."""
        effect = self.batch.effect[0]
        gap = effect - mu
        mean, own, pull = np.empty((3, *gap.shape))
        for rotation, phi in self._single(tau2, others):
            at = rotation.positions
            sampling = rotation.variances[0]
            turned = rotation.forward(gap[..., at, None]).reshape(*phi.diagonal.shape, 1)
            mean[..., at] = effect[at] - rotation.back(sampling * phi.solve(turned)[..., 0])
            pull[..., at] = rotation.back(sampling * phi.solve(phi.ones[..., None])[..., 0])
            alone = rotation.diagonal_back(sampling * (phi.diagonal - sampling) / phi.diagonal)
            shared = np.square(rotation.back(sampling * phi.ones / phi.diagonal))
            own[..., at] = alone + phi.shrinkage * shared
        return mean, own, pull

    def others_beside(self, tau2: float, fitted_tau2: float, fitted: Others) -> Others:
        return {"tau2_within": tau2 * (_within(fitted) / fitted_tau2 if fitted_tau2 else 0.5)}

    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, others: Others
    ) -> dict[str, Any]:
        batch = self.batch
        effect = np.empty((replicates, len(self.code)))
        within = _within(others)
        for at in self._positions():
            noise = rng.standard_normal((replicates, *at.shape))
            effect[:, at] = mu + self._coloured(noise, at, tau2 - within, within)
        about = {"variance": batch.variance, "measure": batch.measure, "cluster": batch.cluster}
        return {"effect": effect, "mu": mu, "tau2_within": within, **about}

    def _coloured(self, noise: Array, at: Array, between: float, within: float) -> Array:
        """Standard normal noise, times the Cholesky factor of the clusters' covariance."""
        if not self._is_diagonal:
            total = self._sampling_covariance(at)[0] + between + within * np.eye(at.shape[1])
            return (np.linalg.cholesky(total) @ noise[..., None])[..., 0]
        # Below its diagonal, each column of the factor is constant.
        diagonal = self.batch.variance[0, at] + within
        earlier = np.cumsum(1.0 / diagonal, axis=1) - 1.0 / diagonal
        left = between / (1.0 + between * earlier)
        pivots = np.sqrt(diagonal + left)
        carried = noise * left / pivots
        return noise * pivots + np.cumsum(carried, axis=2) - carried

    def add_effects(self, pm: Any, mean: Any, variance: Any, sds: list[Any]) -> None:
        between, within = sds
        total = 0.0
        for at, variances, vectors in self._rotations:
            gap = (self.batch.effect[0] - mean)[at]
            ones = np.ones(at.shape)
            if vectors is not None:
                gap = pm.math.sum(vectors[0] * gap[:, :, None], axis=1)
                ones = vectors[0].sum(axis=1)
            w = 1.0 / (variances[0] + within**2)
            factor = 1.0 + between**2 * pm.math.sum(w * ones * ones, axis=1)
            shared = between**2 * pm.math.sum(w * ones * gap, axis=1) ** 2 / factor
            total += pm.math.sum(pm.math.log(w) - w * gap**2) + pm.math.sum(
                shared - pm.math.log(factor)
            )
        pm.Potential("y", 0.5 * total)
