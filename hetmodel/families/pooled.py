"""Counts of events that are pooled by a formula: Mantel and Haenszel's, and Peto's.

A table has a events among n1 treated, and c among n2 controls; b and d have no event. Each is an
array of shape (replicates, studies).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array, frozen, quiet
from hetmodel.data import zero_cells
from hetmodel.data.batch import Batch, Surface
from hetmodel.data.measures import Measure
from hetmodel.errors import DataError
from hetmodel.families.base import COUNTS, Family
from hetmodel.families.counts import Counted
from hetmodel.families.known import Known
from hetmodel.families.parameters import Others


class _Sums(NamedTuple):
    mu: Array
    variance: Array
    weights: Array  # of each study


def _odds_ratio(batch: Batch, a: Array, n1: Array, c: Array, n2: Array) -> _Sums:
    """Mantel and Haenszel (1959), with the variance of Robins, Breslow and Greenland (1986)."""
    total = batch.total
    n = n1 + n2
    r = a * (n2 - c) / n
    s = (n1 - a) * c / n
    p = (a + (n2 - c)) / n
    across = total(p * s + (1.0 - p) * r) / (total(r) * total(s))
    variance = total(p * r) / total(r) ** 2 + across + total((1.0 - p) * s) / total(s) ** 2
    return _Sums(np.log(total(r) / total(s)), 0.5 * variance, s)


def _risk_or_rate_ratio(batch: Batch, a: Array, n1: Array, c: Array, n2: Array) -> _Sums:
    """With the variance of Greenland and Robins (1985). For rates, the sizes are person-times."""
    total = batch.total
    n = n1 + n2
    r = a * n2 / n
    s = c * n1 / n
    spread = n1 * n2 * (a + c) - (0.0 if batch.scale.is_rate else a * c * n)
    return _Sums(np.log(total(r) / total(s)), total(spread / (n * n)) / (total(r) * total(s)), s)


def _risk_difference(batch: Batch, revman: bool) -> _Sums:
    """The variance is Greenland and Robins's (1985) in RevMan, and otherwise Sato's (1989)."""
    total = batch.total
    a, n1, c, n2 = batch.count_arrays
    b = n1 - a
    d = n2 - c
    n = n1 + n2
    weights = n1 * n2 / n
    mu = total((a * n2 - c * n1) / n) / total(weights)
    if revman:
        spread = total((a * b * n2**3 + c * d * n1**3) / (n1 * n2 * n * n))
    else:
        lean = total((n1 * n1 * c - n2 * n2 * a + 0.5 * n1 * n2 * (n2 - n1)) / (n * n))
        spread = mu * lean + total((a * d + b * c) / (2.0 * n))
    return _Sums(mu, spread / total(weights) ** 2, weights)


class _ByFormula(Counted):
    def at(
        self, tau2: Any, others: Others = None, *, rows: Array | None = None, logs: bool = False
    ) -> Surface:
        return self.batch.at(tau2, rows=rows, logs=logs)

    def maximise(self, restricted: bool) -> tuple[Array, Others]:
        return Known(self.batch).maximise(restricted)


class Pooled(_ByFormula):
    """Mantel and Haenszel's common effect. `revman` adds 0.5 to the sums of a table with a zero."""

    def __init__(self, batch: Batch, revman: bool = True) -> None:
        if batch.design is not None:
            other = "GLMM" if batch.scale.likelihood else "REML"
            raise DataError(
                f"Mantel-Haenszel takes no moderators. Use {other}, or separate subgroups."
            )
        if revman and batch.scale.pooled == "differences" and batch.counts is not None:
            a, n1, c, n2 = batch.count_arrays
            batch = replace(batch, effect=frozen(np.where(batch.present, a / n1 - c / n2, np.nan)))
        self.batch = batch
        self.revman = revman

    @classmethod
    def takes(cls, measure: Measure) -> bool:
        return bool(measure.pooled)

    def like(self, batch: Batch) -> Self:
        return type(self)(batch, self.revman)

    @lazy
    def _sums(self) -> _Sums:
        batch = self.batch
        counts = batch.count_arrays
        if self.revman and not batch.scale.is_rate:
            counts, _ = zero_cells.with_half(batch.scale, counts)
        with quiet():
            if batch.scale.pooled == "differences":
                return _risk_difference(batch, self.revman)
            if batch.scale.pooled == "odds":
                return _odds_ratio(batch, *counts)
            return _risk_or_rate_ratio(batch, *counts)

    @lazy
    def _tested(self) -> Batch:
        """The studies in Q. metafor leaves out the tables with no events, or only events."""
        batch = self.batch
        if self.revman or batch.scale.is_rate:
            return batch
        no_events, only_events = zero_cells.without_contrast(batch.scale, batch.count_arrays)
        effect = np.where(no_events | only_events, np.nan, batch.effect)
        return replace(batch, effect=frozen(effect), k=(~np.isnan(effect)).sum(axis=1))

    @lazy
    def cochran(self) -> Array:
        """Q about the Mantel-Haenszel estimate or, if that is infinite, about the weighted mean."""
        common = self._tested.common
        mu = self._sums.mu
        return common.q + np.where(np.isfinite(mu), common.weight * np.square(common.mu - mu), 0.0)

    @property
    def cochran_df(self) -> Array:
        return self._tested.df

    def at_estimate(self, tau2: Array, others: Others) -> Surface:
        variance = np.where(self._sums.variance > 0, self._sums.variance, np.nan)
        return self.batch.common._replace(mu=self._sums.mu, variance=variance, q=self.cochran)

    def weights(self, mu: float, tau2: float, others: Others) -> Array:
        return self._sums.weights[0]


class PooledRandom(Pooled):
    """Only Q is Mantel and Haenszel's; the mean is weighted by inverse variance."""

    offers = Known.offers | {COUNTS}
    defaults = Known.defaults
    basis = Known.basis
    at_estimate = Family.at_estimate
    weights = Family.weights

    @lazy
    def _tested(self) -> Batch:
        return self.batch


class OneStep(_ByFormula):
    """Peto's effects, (O - E) / V with variance 1 / V (Yusuf et al. 1985)."""

    def __init__(self, batch: Batch) -> None:
        a, n1, c, n2 = batch.count_arrays
        events = a + c
        n = n1 + n2
        v = n1 * n2 * events * (n - events) / (n * n * (n - 1.0))
        present = batch.present & (v > 0)
        v = np.where(present, v, np.nan)
        effect = frozen((a - n1 * events / n) / v)
        self.batch = replace(batch, k=present.sum(axis=1), effect=effect, variance=frozen(1.0 / v))

    @classmethod
    def takes(cls, measure: Measure) -> bool:
        return measure.pooled == "odds"
