"""Estimators of tau2 for studies whose variances are known.

In the formulas, w = 1/v, S_r is the sum of w^r, and df is k - 1, or k - p with moderators.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetmodel.arrays import Array, quiet
from hetmodel.data.batch import Batch
from hetmodel.errors import DataError, warn
from hetmodel.families import Known
from hetmodel.families.information import information, quadratic_form_variance, trace_product
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.variance import invert_q
from hetmodel.models.base import Model
from hetmodel.results.fit import Fit


@dataclass(frozen=True)
class DerSimonianLaird(Model):
    """tau2 = max(0, (Q - df) / (S_1 - S_2 / S_1))."""

    name = "DL"
    title = "DerSimonian-Laird"
    source = "DerSimonian and Laird 1986"

    def estimate_tau2(self, batch: Batch) -> Array:
        return np.maximum((batch.common.q - batch.df) / batch.common.trace, 0.0)

    def tau2_variance(self, e: Estimates) -> Array:
        """Biggerstaff and Tweedie (1997)."""
        return (
            quadratic_form_variance(e.batch, 1.0 / e.batch.variance, e.tau2)
            / e.batch.common.trace**2
        )


class _Likelihood(Model):
    def estimate_tau2(self, batch: Batch) -> Array:
        return Known(batch).maximise(bool(self.restricted))[0]

    def tau2_variance(self, e: Estimates) -> Array:
        return 1.0 / information(e.batch, e.weights, 1.0, 1.0, bool(self.restricted))


@dataclass(frozen=True)
class REML(_Likelihood):
    """The global maximum of the restricted likelihood over tau2 >= 0."""

    name = "REML"
    title = "REML"
    source = "Viechtbauer 2005"
    restricted = True


@dataclass(frozen=True)
class ML(_Likelihood):
    """The global maximum of the likelihood over tau2 >= 0."""

    name = "ML"
    title = "maximum likelihood"
    source = "Hardy and Thompson 1996"
    restricted = False


@dataclass(frozen=True)
class PauleMandel(Model):
    """The tau2 at which the generalised Q equals df, or 0."""

    name = "PM"
    title = "Paule-Mandel"
    source = "Paule and Mandel 1982"

    def estimate_tau2(self, batch: Batch) -> Array:
        return invert_q(batch, batch.df)[:, 0]

    def tau2_variance(self, e: Estimates) -> Array:
        """Morris (1983)."""
        return 2.0 * np.square(e.batch.k / e.surface.weight) / e.batch.df


def _unweighted_squares(batch: Batch) -> Array:
    return batch.with_variances(np.ones((1, batch.effect.shape[1]))).common.q


@dataclass(frozen=True)
class Hedges(Model):
    """The variance of the effects less their mean sampling variance, or 0."""

    name = "HE"
    title = "Hedges"
    source = "Hedges 1983"

    def estimate_tau2(self, batch: Batch) -> Array:
        with quiet():
            expected = trace_product(batch, 1.0 * batch.present, batch.variance, 1.0)
        return np.maximum((_unweighted_squares(batch) - expected) / batch.df, 0.0)

    def tau2_variance(self, e: Estimates) -> Array:
        return quadratic_form_variance(e.batch, 1.0, e.tau2) / e.batch.df**2


@dataclass(frozen=True)
class HunterSchmidt(Model):
    """tau2 = max(0, (Q - k) / S_1)."""

    name = "HS"
    title = "Hunter-Schmidt"
    source = "Hunter and Schmidt 2004"

    def estimate_tau2(self, batch: Batch) -> Array:
        return np.maximum((batch.common.q - batch.k) / batch.common.weight, 0.0 * batch.df)

    def tau2_variance(self, e: Estimates) -> Array:
        return (
            quadratic_form_variance(e.batch, 1.0 / e.batch.variance, e.tau2)
            / e.batch.common.weight**2
        )


@dataclass(frozen=True)
class SidikJonkman(Model):
    """tau2 = t Q(t) / df, where t is the mean squared deviation of the effects."""

    name = "SJ"
    title = "Sidik-Jonkman"
    source = "Sidik and Jonkman 2005"

    @staticmethod
    def _start(batch: Batch) -> Array:
        return _unweighted_squares(batch.with_design(None)) / np.maximum(batch.k, 1)

    def estimate_tau2(self, batch: Batch) -> Array:
        start = self._start(batch)
        return start * batch.at(start).q / batch.df

    def tau2_variance(self, e: Estimates) -> Array:
        start = self._start(e.batch)
        weights = 1.0 / (e.batch.variance + start[:, None])
        return quadratic_form_variance(e.batch, weights, e.tau2) * np.square(start / e.batch.df)


@dataclass(frozen=True)
class CommonEffect(Model):
    """Inverse-variance weights, with tau2 held at 0."""

    name = "common"
    title = "Common effect"
    random = False

    def estimate_tau2(self, batch: Batch) -> Array:
        return np.where(batch.k > 0, 0.0, np.nan)

    def describe(self, fit: Fit) -> str:
        return "The model assumed one effect common to all studies, weighted by inverse variance."


@dataclass(frozen=True)
class Estimator(Model):
    """Your own estimator of tau2. Every measure and interval then follows.

    A negative value is cut off at 0. In a batch, a call that raises gives NaN and a warning.

    Args:
        function: Takes the effects and the variances of one meta-analysis, and returns tau2.
        label: Its name in results.
        vectorised: The function takes a whole batch, of shape (replicates, studies).

    Examples:
        >>> mine = hm.Estimator(lambda y, v: y.var(ddof=1) - v.mean())
        >>> round(mine.fit(hm.datasets.load("bcg")).tau2, 3)
        0.329
    """

    function: Callable[[Array, Array], Any]
    label: str = ""
    vectorised: bool = False

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.label or getattr(self.function, "__name__", "custom")

    title = name

    def estimate_tau2(self, batch: Batch) -> Array:
        if batch.design is not None:
            raise DataError("Your own estimator is not told of moderators, so it cannot regress.")
        variance = Known(batch).variances(None)
        tau2 = np.full(len(batch), np.nan)
        if self.vectorised:
            tau2[:] = self.function(batch.effect, variance)
        failures: list[Exception] = []
        for r in () if self.vectorised else np.flatnonzero(batch.k > 1):
            try:
                tau2[r] = self.function(
                    batch.effect[r, batch.present[r]], variance[r, batch.present[r]]
                )
            except Exception as error:
                if len(batch) == 1:
                    raise
                failures.append(error)
        if failures:
            warn(f"{self.name} failed on some replicates, which count as failed: {failures[0]!r}")
        return np.where(np.isfinite(tau2), np.maximum(tau2, 0.0 * batch.df), np.nan)
