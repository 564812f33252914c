"""Profile-likelihood intervals, as the extremes of a quantity over the likelihood region.

For tau2 alone this is Hardy and Thompson's (1996) interval. Its extension to sigma2 is ours. Limits
have the shape (replicates, 2).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array, frozen
from hetmodel.families.base import Family
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.numerics import lowest, z_value
from hetmodel.kernels.missing.scaled_profile import scaled_region
from hetmodel.kernels.normal import profile


class Region:
    """The variances whose deviance from the maximum is at most `factor` chi-square(1) quantiles."""

    def __init__(
        self, family: Family, restricted: bool, level: float, factor: Array | float = 1.0
    ) -> None:
        self.batch = family.batch
        self.restricted = restricted
        self.tau2, others = family.maximise(restricted)
        self.sigma2: Array | None = (family.named(others) or {}).get("sigma2")
        top: Any = family.at(self.tau2, others, logs=True)
        self.floor = (top.restricted if restricted else top.full) - 0.5 * factor * z_value(
            level
        ) ** 2

    @classmethod
    def of(cls, estimates: Estimates, level: float, restricted: bool | None = None) -> Region:
        """By default the estimator's own likelihood, or the restricted one if it has none."""
        own = estimates.estimator.restricted is not False if restricted is None else restricted
        return estimates.cached(("region", own, level), lambda: cls(estimates.family, own, level))

    def _given(self, mean: Array | float, se: Array | float) -> Array:
        return frozen(np.column_stack(np.broadcast_arrays(self.floor, mean, se)))

    @lazy
    def sigma2_limits(self) -> Array:
        limits = np.empty((2, len(self.batch)))
        arguments = (self.restricted, frozen(self.floor), frozen(self.sigma2), limits)
        self.batch.run(profile.sigma_limits, 500, *arguments)
        return limits.T

    def limits(
        self,
        what: int = profile.TAU2,
        measure: Callable[[Array, Array | None], Array] = lambda values, sigma2: values,
        mean: Array | float = 0.0,
        se: Array | float = 0.0,
    ) -> Array:
        """The range over the region of `measure(x, sigma2)`, which must rise with x.

        x is tau2, mu or CV_B, as `what` says; CV_B needs |mu| and its standard error.
        """
        given = self._given(mean, se)
        rows = len(self.batch)

        def edge(sigma2: Array | None, upper: bool) -> Array:
            at = frozen(np.zeros((rows, 1)) if sigma2 is None else np.nan_to_num(sigma2))
            out = np.empty(at.shape)
            arguments = (self.restricted, given, at, what, upper, out)
            self.batch.run(profile.region_slices, 30 * at.shape[1], *arguments)
            return measure(out, sigma2)

        if self.sigma2 is None:
            return np.hstack([edge(None, False), edge(None, True)])
        low, high = self.sigma2_limits.T[:, :, None]

        def extreme(sign: float) -> Array:
            def along(x: Array) -> Array:  # the sine follows the round ends of the region
                return sign * edge(low + (high - low) * np.sin(0.5 * np.pi * x) ** 2, sign < 0)

            at_top = sign * edge(self.sigma2[:, None], sign < 0)[:, 0]  # type: ignore[index]
            return sign * np.fmin(lowest(along, rows)[0], at_top)

        return np.column_stack([extreme(1.0), extreme(-1.0)])


class ScaledRegion(Region):
    """Where no variance is known, most limits need a search in one dimension only."""

    def _search(self, mean: Array | float, se: Array | float) -> Array:
        given = self._given(mean, se)
        out = np.empty((len(self.batch), 3, 2))
        self.batch.run(scaled_region, 200, self.restricted, given, out)
        return out

    @lazy
    def _edges(self) -> Array:
        return self._search(np.nan, np.nan)

    def limits(
        self,
        what: int = profile.TAU2,
        measure: Callable[[Array, Array | None], Array] = lambda values, sigma2: values,
        mean: Array | float = 0.0,
        se: Array | float = 0.0,
    ) -> Array:
        if what == profile.RATIO:
            return self._search(mean, se)[:, 0]
        if what == profile.TAU2:
            tau2, between, within = self._edges.transpose(1, 0, 2)
            size = tau2[:, 1:]
            plain, other, both = measure(size * [1.0, 1.0, 3.0], size * [1.0, 3.0, 3.0]).T
            if np.array_equal(plain, other, equal_nan=True):  # it depends on tau2 alone
                return measure(tau2, size)
            if np.allclose(plain, both, 1e-9, 0.0, equal_nan=True):  # on tau2 / sigma2 alone
                return measure(between, within)
        return super().limits(what, measure, mean, se)
