"""Counts of events: their exact likelihoods, Mantel and Haenszel's sums, and Peto's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.data.batch import Batch, Surface, count_names
from hetmodel.data.scales import PROPORTIONS
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, listing
from hetmodel.families.base import HELD_MEAN, LIKELIHOOD, Family
from hetmodel.families.known import Known
from hetmodel.families.separation import Separation, separation
from hetmodel.kernels import counts as laws
from hetmodel.kernels import glmm
from hetmodel.kernels.jit import Array
from hetmodel.kernels.threads import frozen, spread

LAWS = {
    "OR": laws.HYPERGEOMETRIC,
    "RR": laws.CONDITIONAL,
    "IRR": laws.CONDITIONAL,
    "PLO": laws.BINOMIAL,
    "IRLN": laws.POISSON,
}


class Counted(Family):
    """What the families of counts share. The batch's effects and variances are the usual ones."""

    measures: ClassVar[tuple[str, ...]]

    @classmethod
    def suits(cls, batch: Batch) -> bool:
        return not batch.any_missing

    @classmethod
    def accept(cls, studies: Studies, model: str) -> tuple[str, ...]:
        cls._check(studies.batch, model, np.array(studies.labels))
        return ()

    @classmethod
    def accept_batch(cls, batch: Batch, model: str) -> None:
        cls._check(
            batch, model, np.char.add("study ", (np.arange(batch.effect.shape[1]) + 1).astype(str))
        )

    @classmethod
    def _check(cls, batch: Batch, model: str, labels: Array) -> None:
        if batch.measure not in cls.measures:
            raise DataError(
                f"{model} is for {listing(cls.measures)}, not {batch.measure}. {cls._remedy(batch)}"
            )
        if batch.counts is None:
            needed = listing(count_names(batch.measure))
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
        if batch.measure in PROPORTIONS and "PLO" in cls.measures:
            return "From counts, take the measure PLO (--measure PLO); or leave out the method."
        events = 0.0 if batch.counts is None else np.nansum(batch.counts[..., ::2])
        if batch.measure in ("RR", "RD") and events > 0:
            return "Take the measure OR (--measure OR), or leave out the method."
        return "Leave out the method."

    @property
    def counts(self) -> Array:
        assert self.batch.counts is not None
        return self.batch.counts

    def draw(
        self, rng: np.random.Generator, replicates: int, mu: float, tau2: float, second: Any
    ) -> dict[str, Any]:
        """A simulation then draws the counts themselves anew."""
        return Known(self.batch).draw(rng, replicates, mu, tau2, None) | {"counts": self.counts}


class Counts(Counted):
    """Each exact likelihood, integrated over theta_i ~ N(mu, tau2) (Stijnen et al. 2010)."""

    measures, offers = tuple(LAWS), frozenset({LIKELIHOOD, HELD_MEAN})
    basis: ClassVar[Mapping[str, str]] = {"mu": "profile"}
    defaults: Mapping[str, str] = dict.fromkeys(
        ("mu", "prediction", "variance", "ratio"), "calibrated"
    )

    @classmethod
    def _check(cls, batch: Batch, model: str, labels: Array) -> None:
        super()._check(batch, model, labels)
        assert batch.counts is not None
        whole = batch.counts if batch.measure == "OR" else batch.counts[:, :, ::2]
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
        law = LAWS[self.batch.measure]
        return separation(
            self.counts, law, self.batch.present, None if design is None else design[:-1]
        )

    @lazy
    def informative(self) -> Family:
        """A regression without its separated studies, and the coefficients that only they fix."""
        design, kept = self._unitless.design, ~self._separation.studies[0]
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

    def _in_own_units(self, layers: Array, rows: Array, free: Any) -> Array:
        """The kernel's layers, with mu in its own units, and infinite where it is `free` to be."""
        layers[0] *= self.mu_unit
        layers[[1, 7]] *= self.mu_unit**2
        layers[2] /= self.mu_unit
        infinite = self._separation.mean[rows, None]
        lost = (infinite != 0) & free & ~np.isnan(layers[0])
        layers[0] = np.where(lost, infinite, layers[0])
        layers[[1, 7]] = np.where(lost, np.inf, layers[[1, 7]])
        return layers

    def surface(self, tau2: Any, mu: Any = np.nan, rows: Array | None = None) -> Array:
        """The layers of `glmm.count_surface`, at values of shape (replicates, points)."""
        rows = np.arange(len(self.batch)) if rows is None else rows
        shape = np.broadcast_shapes((len(rows), 1), np.shape(tau2), np.shape(mu))
        points = (frozen(np.broadcast_to(x, shape)) for x in (tau2, mu / self.mu_unit))
        out, cost = np.empty((9, *shape)), 200 * shape[1] * self.batch.effect.shape[1]
        data = self._unitless.data, self.counts, LAWS[self.batch.measure], frozen(rows, np.int64)
        spread(glmm.count_surface, len(rows), cost, *data, *points, out)
        return self._in_own_units(out, rows, np.isnan(mu))

    @lazy
    def _maximum(self) -> Array:
        out = np.empty((10, len(self.batch), 1))
        self._unitless.run(glmm.count_likelihood, 2000, self.counts, LAWS[self.batch.measure], out)
        return self._in_own_units(out, np.arange(len(self.batch)), True)[:, :, 0]

    def at(
        self, tau2: Any, second: Any = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        flat = np.ndim(tau2) < 2
        found = self.surface(np.reshape(tau2, (-1, 1)) if flat else tau2, rows=rows)
        return Surface(*(found[:7, :, 0] if flat else found[:7]))._replace(q=np.nan * found[0])

    def at_estimate(self, tau2: Array, second: Array | None) -> Surface:
        """The variance of mu is from the observed information for both parameters."""
        known = vars(self).get("_maximum")
        if known is not None and np.array_equal(known[-1], tau2, equal_nan=True):
            found = known.copy()
        else:
            found = self.surface(np.where(self.batch.k == 1, 0.0, tau2)[:, None])[:, :, 0]
        return Surface(found[0], found[7], np.nan * found[0], *found[3:7])

    def at_mean(self, mu: Array, tau2: Array) -> Array:
        return self.surface(tau2, mu)[5]

    def weighted(self, tau2: Any, second: Any, rows: Array | None) -> Surface:
        return self.batch.at(tau2, rows=rows)

    def maximise(self, restricted: bool) -> tuple[Array, Array | None]:
        if self.informative is self:
            tau2 = self._maximum[-1]
        else:
            tau2 = self.informative.maximise(restricted)[0]
        return np.where(self.uninformed & ~np.isnan(self.batch.df), 0.0, tau2), None

    def by_study(self, mu: Any, tau2: Any) -> Array:
        """Of a single data set: each study's log-likelihood, and its two derivatives by mu."""
        points = frozen(np.ravel(mu)), frozen(np.sqrt(np.ravel(tau2)))
        if not np.isfinite(points).all():
            return np.full((3, len(points[0]), self.batch.k[0]), np.nan)
        return glmm.study_likelihoods(
            self.batch.data, self.counts, LAWS[self.batch.measure], *points
        )

    def weights(self, mu: float, tau2: float, second: float | None) -> Array:
        """The information on mu that each study gives."""
        return -self.by_study(mu, tau2)[2, 0]

    def study_effects(self, mu: Any, tau2: Any, second: Any) -> tuple[Any, Any, Any]:
        shape = (*np.shape(mu)[:-1], -1)
        _, slope, curve = (x.reshape(shape) for x in self.by_study(mu, tau2))
        pull = np.maximum(1.0 + tau2 * curve, 0.0)
        return mu + tau2 * slope, pull * tau2, pull


class Pooled(Counted):
    """Mantel and Haenszel's common effect. `revman` adds 0.5 to the sums of a table with a zero."""

    measures = ("OR", "RR", "RD", "IRR")

    def __init__(self, batch: Batch, revman: bool = True) -> None:
        if batch.design is not None:
            other = "GLMM" if batch.measure in LAWS else "REML"
            raise DataError(
                f"Mantel-Haenszel takes no moderators. Use {other}, or separate subgroups."
            )
        if revman and batch.measure == "RD" and batch.counts is not None:
            a, n1, c, n2 = np.moveaxis(batch.counts, 2, 0)
            batch = replace(batch, effect=frozen(a / n1 - c / n2 + 0.0 * batch.effect))
        self.batch, self.revman = batch, revman

    def like(self, batch: Batch) -> Self:
        return type(self)(batch, self.revman)

    @lazy
    def _sums(self) -> tuple[Array, Array, Array]:
        """mu, its variance, and each study's weight."""
        (a, n1, c, n2), total, measure = (
            np.moveaxis(self.counts, 2, 0),
            self.batch.total,
            self.batch.measure,
        )
        if self.revman and measure in ("OR", "RR"):
            add = 0.5 * (a * c * (n1 - a) * (n2 - c) == 0)
            a, c, n1, n2 = a + add, c + add, n1 + 2.0 * add, n2 + 2.0 * add
        b, d, n = n1 - a, n2 - c, n1 + n2
        with np.errstate(divide="ignore", invalid="ignore"):
            if measure == "RD":
                weight = total(w := n1 * n2 / n)
                mu = total((a * n2 - c * n1) / n) / weight
                if self.revman:  # Greenland and Robins 1985; otherwise Sato 1989
                    return (
                        mu,
                        total((a * b * n2**3 + c * d * n1**3) / (n1 * n2 * n * n)) / weight**2,
                        w,
                    )
                lean = total((n1 * n1 * c - n2 * n2 * a + 0.5 * n1 * n2 * (n2 - n1)) / (n * n))
                return mu, (mu * lean + total((a * d + b * c) / (2.0 * n))) / weight**2, w
            r, s = (a * d / n, b * c / n) if measure == "OR" else (a * n2 / n, c * n1 / n)
            up, down = total(r), total(s)
            if measure == "OR":  # Robins, Breslow and Greenland 1986
                p = (a + d) / n
                across = total(p * s + (1.0 - p) * r) / (up * down)
                variance = 0.5 * (total(p * r) / up**2 + across + total((1.0 - p) * s) / down**2)
            else:
                variance = total((n1 * n2 * (a + c) - (measure == "RR") * a * c * n) / (n * n)) / (
                    up * down
                )
            return np.log(up / down), variance, s

    @lazy
    def _tested(self) -> Batch:
        """The studies in Q. metafor leaves out the tables with no events, or only events."""
        if self.revman or self.batch.measure == "IRR":
            return self.batch
        a, n1, c, n2 = np.moveaxis(self.counts, 2, 0)
        idle = (a + c == 0) | (a + c == n1 + n2)
        effect = np.where(idle, np.nan, self.batch.effect)
        return replace(self.batch, effect=frozen(effect), k=(~np.isnan(effect)).sum(axis=1))

    @lazy
    def cochran(self) -> Array:
        """Q about the Mantel-Haenszel estimate or, if that is infinite, about the weighted mean."""
        common, mu = self._tested.common, self._sums[0]
        return common.q + np.where(np.isfinite(mu), common.weight * np.square(common.mu - mu), 0.0)

    @property
    def cochran_df(self) -> Array:
        return self._tested.df

    def at(
        self, tau2: Any, second: Any = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        return self.batch.at(tau2, rows=rows, logs=logs)

    def at_estimate(self, tau2: Array, second: Array | None) -> Surface:
        mu, variance, _ = self._sums
        return self.batch.common._replace(
            mu=mu, variance=np.where(variance > 0, variance, np.nan), q=self.cochran
        )

    def maximise(self, restricted: bool) -> tuple[Array, Array | None]:
        return Known(self.batch).maximise(restricted)

    def weights(self, mu: float, tau2: float, second: float | None) -> Array:
        return self._sums[2][0]


class PooledRandom(Pooled):
    """Only Q is Mantel and Haenszel's; the mean is weighted by inverse variance."""

    offers, defaults, basis = Known.offers, Known.defaults, Known.basis
    at_estimate, weights = Family.at_estimate, Family.weights

    @lazy
    def _tested(self) -> Batch:
        return self.batch


class OneStep(Counted):
    """Peto's effects, (O - E) / V with variance 1 / V (Yusuf et al. 1985)."""

    measures = ("OR",)

    def __init__(self, batch: Batch) -> None:
        assert batch.counts is not None
        a, n1, c, n2 = np.moveaxis(batch.counts, 2, 0)
        m, n = a + c, n1 + n2
        v = np.where(batch.present, n1 * n2 * m * (n - m) / (n * n * (n - 1.0)), np.nan)
        present = v > 0
        v = np.where(present, v, np.nan)
        changes = {"effect": frozen((a - n1 * m / n) / v), "variance": frozen(1.0 / v)}
        self.batch = replace(batch, k=present.sum(axis=1), **changes)  # type: ignore[arg-type]

    at, maximise = Pooled.at, Pooled.maximise
