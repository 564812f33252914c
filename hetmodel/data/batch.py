"""An array of meta-analyses, in the form that kernels take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array, frozen
from hetmodel.data.clusters import Structure, cluster_labels, structure
from hetmodel.data.measures import Measure, measure_named
from hetmodel.data.places import as_floats
from hetmodel.errors import DataError
from hetmodel.kernels.normal.likelihood_simd import plain_means
from hetmodel.kernels.normal.wls import Data, weighted_means
from hetmodel.kernels.numerics import validate
from hetmodel.kernels.runtime.threads import spread

_NO_EXTRAS = frozen([[0.0, 0.0, 0.0, np.inf]])
_NO_DESIGN = frozen(np.empty((1, 0)))
_SAME_ROWS = frozen([], np.int64)
_PER_STUDY = (
    "effect",
    "variance",
    "unit",
    "dof",
    "sample_variance",
    "imputed",
    "counts",
    "cluster",
)
_ZERO = frozen([[0.0]])


class Surface(NamedTuple):
    """The weighted fit at given variances. Each field has a row per replicate."""

    mu: Array
    variance: Array  # of mu
    q: Array  # the weighted residual sum of squares
    weight: Array  # the sum of the weights
    trace: Array  # S_1 - S_2 / S_1, and in a regression the trace of P
    full: Array | None = None  # log-likelihoods, if asked for
    restricted: Array | None = None


def _as_grid(values: Any) -> Array:
    values = frozen(values)
    return values.reshape(-1, 1) if values.ndim < 2 else values


@dataclass(eq=False)
class Batch:
    """Read-only arrays of shape (replicates, studies), or (1, studies) if shared."""

    effect: Array
    variance: Array
    k: Array  # studies in each replicate
    missing: Array  # of them, those without a variance
    measure: str = "generic"
    unit: Array | None = None  # u
    dof: Array | None = None  # of each study's sample variance
    sample_variance: Array | None = None  # variance / u where not given
    imputed: Array | None = None  # 1 where the variance was filled in
    counts: Array | None = None  # with a last axis of events1, size1, events2, size2
    cluster: Array | None = None  # with a last axis of the fields of `clusters.Structure`
    uses_sds: bool = False  # the reported sample variances are data in the likelihood
    design: Array | None = None  # see kernels.normal.wls
    mu_prior: Array | None = None  # mean and variance, a row per replicate

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickled arrays are writable, and kernels are compiled for read-only ones."""
        state.pop("data", None)
        for name, value in state.items():
            self.__dict__[name] = frozen(value, value.dtype) if type(value) is np.ndarray else value

    def __len__(self) -> int:
        return len(self.effect)

    @property
    def scale(self) -> Measure:
        return measure_named(self.measure)

    @property
    def count_arrays(self) -> list[Array]:
        """The events and the size of each arm."""
        assert self.counts is not None
        return list(np.moveaxis(self.counts, 2, 0)[: len(self.scale.count_columns)])

    @property
    def structure(self) -> Structure:
        """Which effects belong together. It is the same in every replicate."""
        assert self.cluster is not None
        return Structure(*self.cluster[0].T)

    @property
    def has_clusters(self) -> bool:
        return self.cluster is not None and len(set(self.structure.cluster)) < self.effect.shape[1]

    @property
    def coefficients(self) -> int:
        return 1 if self.design is None else self.design.shape[1]

    @lazy
    def df(self) -> Array:
        """Residual degrees of freedom; NaN where there are none."""
        df = self.k - float(self.coefficients)
        df[df < 1] = np.nan
        return df

    @lazy
    def any_missing(self) -> bool:
        return bool(np.count_nonzero(self.missing))

    @property
    def can_impute(self) -> bool:
        """Whether two studies or more report both a variance and their size."""
        return self.unit is not None and bool(np.isfinite(self.variance / self.unit).sum() >= 2)

    @property
    def in_lanes(self) -> bool:
        """Whether to fit eight replicates at once, by `kernels.normal.likelihood_simd`."""
        return len(self) >= 64 and self.design is self.mu_prior is None and not self.any_missing

    @lazy
    def present(self) -> Array:
        return ~np.isnan(self.effect)

    def total(self, values: Array) -> Array:
        """The sum over each replicate's studies."""
        return np.where(self.present, values, 0.0).sum(axis=1)

    @property
    def sample_variances(self) -> Array:
        """Each study's variance among individuals; NaN where its variance is missing."""
        assert self.unit is not None
        each = self.variance / self.unit
        if self.imputed is not None:
            each = np.where(self.imputed > 0, np.nan, each)
        if self.sample_variance is None:
            return each
        return np.where(np.isnan(self.sample_variance + each), each, self.sample_variance)

    @lazy
    def within(self) -> tuple[Array, Array]:
        """The degrees of freedom and the pooled value of the reported sample variances (MSW)."""
        if self.unit is None or self.dof is None:
            return np.zeros(len(self)), np.full(len(self), np.nan)
        each = self.sample_variances
        reported = (each > 0.0) & (self.dof > 0.0)
        dof = self.total(np.where(reported, self.dof, 0.0))
        squares = self.total(np.where(reported, self.dof * each, 0.0))
        return dof, squares / np.where(dof > 0.0, dof, np.nan)

    @lazy
    def data(self) -> Data:
        extras = _NO_EXTRAS
        if self.uses_sds or self.mu_prior is not None:
            extras = np.repeat(extras, len(self), axis=0)
            if self.uses_sds and (self.missing < self.k).any():
                extras[:, 0], extras[:, 1] = self.within
            if self.mu_prior is not None:
                extras[:, 2:] = self.mu_prior
            extras = frozen(extras)
        unit = self.variance if self.unit is None else self.unit
        design = _NO_DESIGN if self.design is None else self.design
        return self.effect, self.variance, unit, extras, design

    def run(self, kernel: Any, passes: int, *arguments: Any) -> None:
        """Run a kernel, which goes over the studies about `passes` times, on every replicate."""
        rows, width = self.effect.shape
        spread(kernel, rows, passes * width * self.coefficients, self.data, *arguments)

    def at(
        self, tau2: Any, sigma2: Any = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        """The weighted fit at these variances, each a number or (replicates[, points]).

        With `rows`, the variances have a row for each replicate that `rows` names.
        """
        between = _as_grid(tau2)
        within = _ZERO if sigma2 is None else _as_grid(sigma2)
        count = len(self if rows is None else rows)
        points = max(between.shape[1], within.shape[1])
        out = np.empty((7 if logs else 5, count, points))
        index = _SAME_ROWS if rows is None else frozen(rows, np.int64)
        cost = 2 * points * self.effect.shape[1]
        if points == 1 and not logs and rows is None and self.in_lanes:
            spread(plain_means, count, cost // 4, self.data, between, out)
        else:
            spread(weighted_means, count, cost, self.data, index, between, within, out)
        flat = getattr(tau2, "ndim", 0) < 2 and getattr(sigma2, "ndim", 0) < 2
        return Surface(*(out[:, :, 0] if flat else out))

    @lazy
    def common(self) -> Surface:
        """The common-effect fit, where every variance is known."""
        return self.at(0.0)

    def take(self, rows: Array | slice) -> Batch:
        """The batch of these replicates."""
        picked: dict[str, Any] = {"k": self.k[rows], "missing": self.missing[rows]}
        for name in (*_PER_STUDY, "mu_prior"):
            values = getattr(self, name)
            if values is not None and (len(values) > 1 or name == "effect"):
                picked[name] = frozen(values[rows])
        return replace(self, **picked)

    def with_design(self, design: Array | None) -> Batch:
        return replace(self, design=None if design is None else frozen(design))

    def with_variances(self, variance: Array) -> Batch:
        """The same effects, with these variances taken as known."""
        return replace(self, variance=frozen(variance), missing=0 * self.k, uses_sds=False)

    def filled_in(self) -> Batch:
        """v = c u where it is missing, with c the plain mean of the reported v / u.

        A replicate in which no study reports both has no studies left.
        """
        assert self.unit is not None
        lacking = np.isnan(self.variance)
        ratio = self.variance / self.unit
        count = self.total(~np.isnan(ratio))
        mean = self.total(np.nan_to_num(ratio)) / np.maximum(count, 1)
        lost = (count == 0) & (self.missing > 0)
        return replace(
            self,
            effect=frozen(np.where(lost[:, None], np.nan, self.effect)),
            variance=frozen(np.where(lacking, mean[:, None] * self.unit, self.variance)),
            imputed=frozen(lacking),
            k=np.where(lost, 0, self.k),
            missing=0 * self.k,
            uses_sds=False,
        )

    def without_variances(self) -> Batch:
        return replace(
            self, variance=frozen(np.full_like(self.variance[:1], np.nan)), missing=self.k
        )

    def reordered(self, order: Array) -> Batch:
        """One meta-analysis, repeated with its studies in each row's order."""
        arrays = {name: getattr(self, name) for name in _PER_STUDY}
        moved = {name: x[0][order] for name, x in arrays.items() if x is not None}
        return self.with_effects(moved.pop("effect"), **moved)

    def with_effects(self, effect: Array, **changes: Any) -> Batch:
        """One meta-analysis, repeated with other effects; a NaN leaves that study out."""
        present = ~np.isnan(effect)
        missing = (present & np.isnan(changes.get("variance", self.variance))).sum(axis=1)
        changes = {name: frozen(values) for name, values in changes.items()}
        return replace(self, effect=frozen(effect), k=present.sum(1), missing=missing, **changes)


def unit_and_dof(
    measure: str, n: Array | None, n1: Array | None, n2: Array | None
) -> tuple[Array | None, Array | None]:
    """u, and the degrees of freedom of the pooled sample variance."""
    arms = measure_named(measure).arms
    if (n1 is None) != (n2 is None):
        raise DataError("Give both n1 and n2 for studies with two arms, or n for one arm.")
    if n1 is not None and n2 is not None:
        if arms == 1:
            raise DataError(f"{measure} is a measure for one arm: give n, not n1 and n2.")
        return 1.0 / n1 + 1.0 / n2, n1 + n2 - 2.0
    if n is not None and arms != 2:  # the total of two arms does not give u
        return 1.0 / n, n - 1.0
    if n is not None and measure_named(measure).sized:  # only its proportions among studies matter
        return 4.0 / n, n - 2.0
    return None, None


def refuse_cells(wrong: Array, name: str, values: Array, problem: str) -> None:
    """Raise for the first wrong cell of a batch, if there is one."""
    if wrong.any():
        row, study = np.unravel_index(wrong.argmax(), wrong.shape)
        value = np.broadcast_to(values, wrong.shape)[row, study]
        raise DataError(f"Replicate {row + 1}, study {study + 1}, {name!r}: {value:g} {problem}")


EFFECT_PROBLEM = "is not a finite effect of sane size. Correct it, or leave it empty (NaN)."
VARIANCE_PROBLEM = (
    "cannot be used: a variance or standard error must be above 0, finite and of sane size. "
    "Correct it, or "
    "leave it empty (NaN) if it is not known."
)
SIZE_PROBLEM = "is not a sample size, which must be at least 1. Leave it empty if it is not known."


def make_batch(
    effect: Any,
    variance: Any,
    measure: str,
    counts: Array | None = None,
    cluster: Any = None,
    **others: Any,
) -> Batch:
    """Check and copy a user's arrays. `others` may hold se, n, n1, n2 and sample_variance."""

    def numbers(values: Any, name: str) -> Array:
        plain = type(values) is np.ndarray and values.dtype == np.float64
        return values if plain else as_floats(values, name)

    effect = numbers(effect, "effect")
    if effect.ndim != 2 or not effect.size:
        raise DataError(
            f"effect must have shape (replicates, studies), not {effect.shape}. "
            "For one meta-analysis, use fit(Studies(...))."
        )
    given: dict[str, Array] = {}
    for name, values in {"variance": variance, **others}.items():
        if values is not None:
            array = numbers(values, name)
            rows = len(array) if array.ndim == 2 else 1
            if rows not in (1, len(effect)) or array.shape[array.ndim == 2 :] not in (
                (),
                effect.shape[1:],
            ):
                raise DataError(
                    f"{name} has shape {array.shape}, but effect has {effect.shape}. Give the "
                    "same shape, or one value per study."
                )
            given[name] = np.broadcast_to(array, (rows, effect.shape[1]))
    for name in ("se", "sample_variance", "n", "n1", "n2"):
        least = 1.0 if name.startswith("n") else validate.LEAST_VARIANCE
        values = given.get(name)
        if values is not None and not least <= values.min() <= values.max() < np.inf:
            wrong = ((values < least) | np.isinf(values)) & ~np.isnan(effect)
            refuse_cells(wrong, name, values, SIZE_PROBLEM if least == 1 else VARIANCE_PROBLEM)
    if "se" in given and "variance" in given:
        raise DataError("Give either variance or se, not both.")
    variance = given["se"] ** 2 if "se" in given else given.get("variance")
    variance = frozen(np.full((1, effect.shape[1]), np.nan) if variance is None else variance)
    copies = np.empty(effect.shape), np.empty(variance.shape)
    tables = None if counts is None else frozen(counts)
    counts = np.empty((3, len(effect)), np.int64)
    arguments = (frozen(effect), variance, *copies, counts)
    spread(validate.copy_checked, len(effect), effect.shape[1], *arguments)
    if counts[2].any():
        refuse_cells(np.abs(effect) > validate.LARGEST_EFFECT, "effect", effect, EFFECT_PROBLEM)
        wrong = (variance < validate.LEAST_VARIANCE) | (variance > validate.LARGEST_VARIANCE)
        refuse_cells(wrong & ~np.isnan(effect), "variance", variance, VARIANCE_PROBLEM)
    measure = measure_named(measure).name
    with np.errstate(divide="ignore"):  # padding may hold any size
        unit, dof = unit_and_dof(measure, given.get("n"), given.get("n1"), given.get("n2"))
    sample = given["sample_variance"].copy() if "sample_variance" in given else None
    unit, dof, sample = (None if x is None else frozen(x) for x in (unit, dof, sample))
    effect, variance = map(frozen, copies)
    return Batch(
        effect,
        variance,
        counts[0],
        counts[1],
        measure,
        unit,
        dof,
        sample,
        counts=tables,
        cluster=_clusters(cluster, effect.shape[1]),
    )


def _clusters(given: Any, width: int) -> Array | None:
    if given is None or np.ndim(given) == 3:  # the latter is another batch's
        return given
    labels = cluster_labels(given)
    if len(labels) != width or (labels == "").any():
        raise DataError(
            f"cluster must have a label for each of the {width} columns, with none missing."
        )
    return frozen(structure({"cluster": labels}, measure_named("generic"))[None])
