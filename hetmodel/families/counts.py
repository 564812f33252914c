"""Counts of events, and their exact likelihoods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array, frozen
from hetmodel.data.batch import Batch, Surface
from hetmodel.data.measures import Measure, Source, listed
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, listing
from hetmodel.families.base import COUNTS, HELD_MEAN, LIKELIHOOD, Family
from hetmodel.families.count_terms import add_counts
from hetmodel.families.known import Known
from hetmodel.families.parameters import Others
from hetmodel.families.separation import Separation, separation
from hetmodel.kernels.counts import glmm, laws
from hetmodel.kernels.runtime.threads import spread
from hetmodel.notes import Note

_LAWS = {
    "hypergeometric": laws.HYPERGEOMETRIC,
    "conditional": laws.CONDITIONAL,
    "binomial": laws.BINOMIAL,
    "Poisson": laws.POISSON,
}


class Counted(Family):
    """What the families of counts share. The batch's effects and variances are the usual ones."""

    offers = frozenset({COUNTS})

    @classmethod
    def suits(cls, batch: Batch) -> bool:
        return not batch.any_missing

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[Note, ...]:
        cls._check(studies.batch, model, np.array(studies.labels))
        return ()

    @classmethod
    def accept_batch(cls, batch: Batch, model: str) -> None:
        cls._check(
            batch, model, np.char.add("study ", (np.arange(batch.effect.shape[1]) + 1).astype(str))
        )

    @classmethod
    def _check(cls, batch: Batch, model: str, labels: Array) -> None:
        if not cls.takes(batch.scale):
            raise DataError(
                f"{model} is for {listed(cls.takes)}, not {batch.measure}. {cls._remedy(batch)}"
            )
        if batch.counts is None:
            needed = listing(batch.scale.count_columns)
            raise DataError(
                f"{model} needs the counts, not effects and variances. Give the columns {needed}, "
                "or leave out the method."
            )
        if (bare := (np.isnan(batch.counts).any(axis=2) & batch.present).any(axis=0)).any():
            names = listing(labels[bare].tolist())
            raise DataError(
                f"{model} needs the counts of {names}. Give them, or leave out the method."
            )

    @classmethod
    def _remedy(cls, batch: Batch) -> str:
        """Another measure of the same counts, if this family takes one."""
        if batch.scale.source is Source.PROPORTION and LIKELIHOOD in cls.offers:
            return "From counts, take the measure PLO (--measure PLO); or leave out the method."
        events = 0.0 if batch.counts is None else np.nansum(batch.counts[..., ::2])
        if batch.scale.source is Source.TWO_RISKS and events > 0:
            return "Take the measure OR (--measure OR), or leave out the method."
        return "Leave out the method."

    @property
    def cochran(self) -> Array:
        return self.batch.common.q

    @property
    def counts(self) -> Array:
        assert self.batch.counts is not None
        return self.batch.counts

    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, others: Others
    ) -> dict[str, Any]:
        """A simulation then draws the counts themselves anew."""
        return Known(self.batch).draw(rng, replicates, mu, tau2, None) | {"counts": self.counts}


def _surface(x: glmm.Layers, flat: bool) -> Surface:
    """Counts have no Q."""
    fields = x.mu, x.variance, np.nan * x.mu, x.weight, x.trace, x.full, x.restricted
    return Surface(*(field[:, 0] if flat else field for field in fields))


class Counts(Counted):
    """Each exact likelihood, integrated over theta_i ~ N(mu, tau2) (Stijnen et al. 2010)."""

    offers = frozenset({COUNTS, LIKELIHOOD, HELD_MEAN})
    basis: ClassVar[Mapping[str, str]] = {"mu": "profile"}
    defaults: Mapping[str, str] = dict.fromkeys(
        ("mu", "prediction", "variance", "ratio"), "calibrated"
    )

    @classmethod
    def takes(cls, measure: Measure) -> bool:
        return bool(measure.likelihood)

    @property
    def _law(self) -> int:
        return _LAWS[self.batch.scale.likelihood]

    @classmethod
    def _check(cls, batch: Batch, model: str, labels: Array) -> None:
        super()._check(batch, model, labels)
        assert batch.counts is not None
        uses_sizes = batch.scale.likelihood == "hypergeometric"
        whole = batch.counts if uses_sizes else batch.counts[:, :, ::2]
        if (parts := ((whole % 1 > 0).any(axis=2) & batch.present).any(axis=0)).any():
            names = listing(labels[parts].tolist())
            raise DataError(f"{model} needs whole counts, unlike those of {names}. Round them.")

    @lazy
    def _unitless(self) -> Batch:
        """The batch for the kernels, whose tolerances must not meet a moderator's units."""
        if self.batch.design is None:
            return self.batch
        design = self.batch.design.copy()
        design[:, -1] *= self.mu_unit
        return self.batch.with_design(design)

    @lazy
    def _separation(self) -> Separation:
        design = self._unitless.design
        return separation(
            self.counts, self._law, self.batch.present, None if design is None else design[:-1]
        )

    @lazy
    def informative(self) -> Family:
        """A regression without its separated studies, and the coefficients that only they fix."""
        design = self._unitless.design
        kept = ~self._separation.studies[0]
        if design is None or len(self.batch) > 1 or kept.all() or not kept.any():
            return self
        basis, sizes, _ = np.linalg.svd(design[:-1] * kept[:, None], full_matrices=False)
        basis = basis[:, sizes > 1e-7 * sizes[0]]
        batch = self.batch.with_effects(np.where(kept, self.batch.effect, np.nan))
        return self.like(batch.with_design(np.vstack([basis, basis.mean(axis=0)])))

    @lazy
    def uninformed(self) -> Array:
        separated = self._separation.studies
        nothing_left = (separated | ~self.batch.present).all(axis=1)
        return separated.any(axis=1) & (nothing_left | np.isnan(self.informative.batch.df))

    @lazy
    def df(self) -> Array:
        return np.where(self.uninformed, self.batch.df, self.informative.batch.df)

    def _in_own_units(self, out: Array, rows: Array, free: Any) -> glmm.Layers:
        """The kernel's layers, with mu in its own units, and infinite where it is `free` to be."""
        found = glmm.Layers(*out)
        unit = self.mu_unit
        infinite = self._separation.mean[rows, None]
        lost = (infinite != 0) & free & ~np.isnan(found.mu)
        return found._replace(
            mu=np.where(lost, infinite, found.mu * unit),
            variance=np.where(lost, np.inf, found.variance * unit**2),
            free_variance=np.where(lost, np.inf, found.free_variance * unit**2),
            score=found.score / unit,
        )

    def count_layers(self, tau2: Any, mu: Any = np.nan, rows: Array | None = None) -> glmm.Layers:
        rows = np.arange(len(self.batch)) if rows is None else rows
        shape = np.broadcast_shapes((len(rows), 1), np.shape(tau2), np.shape(mu))
        points = (frozen(np.broadcast_to(x, shape)) for x in (tau2, mu / self.mu_unit))
        out = np.empty((9, *shape))
        cost = 200 * shape[1] * self.batch.effect.shape[1]
        data = self._unitless.data, self.counts, self._law, frozen(rows, np.int64)
        spread(glmm.count_surface, len(rows), cost, *data, *points, out)
        return self._in_own_units(out, rows, np.isnan(mu))

    @lazy
    def _maximum(self) -> tuple[Array, glmm.Layers]:
        """tau2, and the fit there."""
        out = np.empty((10, len(self.batch), 1))
        self._unitless.run(glmm.count_likelihood, 2000, self.counts, self._law, out)
        return out[-1, :, 0], self._in_own_units(out[:-1], np.arange(len(self.batch)), True)

    def at(
        self, tau2: Any, others: Others = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        flat = np.ndim(tau2) < 2
        return _surface(
            self.count_layers(np.reshape(tau2, (-1, 1)) if flat else tau2, rows=rows), flat
        )

    def at_estimate(self, tau2: Array, others: Others) -> Surface:
        """The variance of mu is from the observed information for both parameters."""
        best, found = vars(self).get("_maximum", (None, None))
        if best is None or not np.array_equal(best, tau2, equal_nan=True):
            found = self.count_layers(np.where(self.batch.k == 1, 0.0, tau2)[:, None])
        return _surface(found._replace(variance=found.free_variance), flat=True)

    def at_mean(self, mu: Array, tau2: Array) -> Array:
        return self.count_layers(tau2, mu).full

    def add_effects(self, pm: Any, mean: Any, variance: Any, sds: list[Any]) -> None:
        add_counts(pm, self.batch, mean, *sds)

    def weighted(self, tau2: Any, others: Others, rows: Array | None) -> Surface:
        return self.batch.at(tau2, rows=rows)

    def maximise(self, restricted: bool) -> tuple[Array, Others]:
        if self.informative is self:
            tau2, _ = self._maximum
        else:
            tau2 = self.informative.maximise(restricted)[0]
        return np.where(self.uninformed & ~np.isnan(self.batch.df), 0.0, tau2), None

    def by_study(self, mu: Any, tau2: Any) -> Array:
        points = frozen(np.ravel(mu)), frozen(np.sqrt(np.ravel(tau2)))
        if not np.isfinite(points).all():
            return np.full((3, len(points[0]), self.batch.k[0]), np.nan)
        return glmm.study_likelihoods(self.batch.data, self.counts, self._law, *points)

    def weights(self, mu: float, tau2: float, others: Others) -> Array:
        """The information on mu that each study gives."""
        return -self.by_study(mu, tau2)[2, 0]

    def study_effects(self, mu: Any, tau2: Any, others: Others) -> tuple[Any, Any, Any]:
        shape = (*np.shape(mu)[:-1], -1)
        _, slope, curve = (x.reshape(shape) for x in self.by_study(mu, tau2))
        pull = np.maximum(1.0 + tau2 * curve, 0.0)
        return mu + tau2 * slope, pull * tau2, pull
