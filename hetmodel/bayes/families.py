"""Prior distributions. Each serves both engines."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.data.conversions import t_quantile
from hetmodel.errors import DataError
from hetmodel.inference.mixture import prior_rows
from hetmodel.kernels.posterior import quadrature
from hetmodel.output.render import number

_WORDS = {
    "HalfNormal": "half-normal",
    "HalfCauchy": "half-Cauchy",
    "HalfT": "half-t",
    "LogNormal": "log-normal",
}
_TAIL = 1e-10  # of the prior, left outside the range of integration
_FARTHEST = 110.0  # on the log scale; squares of the weights must not overflow


def _t_log_constant(df: float) -> float:
    if df == math.inf:
        return -0.5 * math.log(2.0 * math.pi)
    return math.lgamma(0.5 * df + 0.5) - math.lgamma(0.5 * df) - 0.5 * math.log(df * math.pi)


def _t_cdf(df: float, z: Any) -> Array:
    return special.ndtr(z) if df == math.inf else special.stdtr(df, z)


@dataclass(frozen=True)
class Prior:
    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            positive = field.name in ("scale", "sd", "df", "upper")
            numeric = np.asarray(value).dtype.kind in "iuf"
            if not numeric or not np.all(
                np.isfinite(value) & (np.greater(value, 0) | (not positive))
            ):
                raise DataError(
                    f"{type(self).__name__}: {field.name} must be a finite number"
                    f"{' above 0' if positive else ''}, not {value!r}."
                )

    def __str__(self) -> str:
        shown = ("..." if np.ndim(x) else f"{float(number(x, 6)):g}" for x in astuple(self))
        return f"{type(self).__name__}({', '.join(shown)})"

    def in_words(self) -> str:
        """Such as "half-normal with scale 0.5"."""
        name = _WORDS.get(type(self).__name__, type(self).__name__.lower())
        return " with ".join(
            filter(None, (name, self._parameters(*(x.name for x in fields(self)))))
        )

    def _parameters(self, *names: str) -> str:
        values = {"SD" if x == "sd" else x: getattr(self, x) for x in names}
        return " and ".join(f"{name} {float(number(x, 4)):g}" for name, x in values.items())


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior for mu.

    Args:
        mean: On the analysis scale.
        sd: Likewise.
    """

    mean: float
    sd: float


@dataclass(frozen=True)
class Flat(Prior):
    """The improper uniform prior for mu. It allows no Bayes factor."""


@dataclass(frozen=True)
class ScalePrior(Prior, ABC):
    """A proper prior for a standard deviation: tau or sigma."""

    @abstractmethod
    def quantile(self, p: Any) -> Array: ...

    @abstractmethod
    def cdf(self, x: Any) -> Array: ...

    @abstractmethod
    def _kernel(self) -> tuple[Any, ...]:
        """The kernel's family and parameters."""

    @abstractmethod
    def log_constant(self) -> Any:
        """What the kernel leaves out of the log density."""

    @abstractmethod
    def pymc(self, pm: Any, name: str) -> Any: ...

    def check_measure(self, measure: str) -> None:
        """Refuse an effect measure that the prior was not made for."""

    def kernel_rows(self) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            ends = (np.log(self.quantile(p)) for p in (_TAIL, 1.0 - _TAIL))
            low, high = (np.clip(end, -_FARTHEST, _FARTHEST) for end in ends)
        return prior_rows(*self._kernel(), low=low, high=high)


class _Folded(ScalePrior):
    scale: float
    df: float

    def quantile(self, p: Any) -> Array:
        return self.scale * t_quantile(self.df, 0.5 + 0.5 * np.asarray(p))

    def cdf(self, x: Any) -> Array:
        return 2.0 * _t_cdf(self.df, np.maximum(x, 0.0) / self.scale) - 1.0

    def _kernel(self) -> tuple[Any, ...]:
        return quadrature.HALF_T, self.scale, self.df

    def log_constant(self) -> Any:
        return _t_log_constant(self.df) + np.log(2.0 / self.scale)

    def pymc(self, pm: Any, name: str) -> Any:
        if self.df == math.inf:
            return pm.HalfNormal(name, sigma=self.scale)
        return pm.HalfStudentT(name, nu=self.df, sigma=self.scale)


@dataclass(frozen=True)
class HalfNormal(_Folded):
    """The size of a normal variable with mean 0.

    Args:
        scale: That variable's SD.
    """

    scale: float
    df = math.inf


@dataclass(frozen=True)
class HalfCauchy(_Folded):
    """The size of a Cauchy variable.

    Args:
        scale: The median.
    """

    scale: float
    df = 1.0


@dataclass(frozen=True)
class HalfT(_Folded):
    """The size of a scaled t variable.

    Args:
        scale: The factor on t.
        df: Its degrees of freedom.
    """

    scale: float
    df: float


@dataclass(frozen=True)
class Exponential(ScalePrior):
    """An exponential prior for an SD.

    Args:
        scale: The mean, not the rate.
    """

    scale: float

    def quantile(self, p: Any) -> Array:
        return -self.scale * np.log1p(-np.asarray(p))

    def cdf(self, x: Any) -> Array:
        return -np.expm1(-np.maximum(x, 0.0) / self.scale)

    def _kernel(self) -> tuple[Any, ...]:
        return quadrature.EXPONENTIAL, self.scale

    def log_constant(self) -> Any:
        return -np.log(self.scale)

    def pymc(self, pm: Any, name: str) -> Any:
        return pm.Exponential(name, lam=1.0 / self.scale)


class LogScale(ScalePrior):
    @abstractmethod
    def _of_log(self) -> tuple[float, float, float]:
        """The location, scale and degrees of freedom of the t that the logarithm follows."""

    def quantile(self, p: Any) -> Array:
        location, scale, df = self._of_log()
        return np.exp(location + scale * t_quantile(df, p))

    def cdf(self, x: Any) -> Array:
        location, scale, df = self._of_log()
        return _t_cdf(df, (np.log(np.maximum(x, 1e-300)) - location) / scale)

    def _kernel(self) -> tuple[Any, ...]:
        return quadrature.LOG_T, *self._of_log()

    def log_constant(self) -> Any:
        _, scale, df = self._of_log()
        return _t_log_constant(df) - np.log(scale)

    def pymc(self, pm: Any, name: str) -> Any:
        location, scale, df = self._of_log()
        if df == math.inf:
            return pm.LogNormal(name, mu=location, sigma=scale)
        logarithm = pm.StudentT(f"log_{name}", nu=df, mu=location, sigma=scale)
        return pm.Deterministic(name, pm.math.exp(logarithm))


@dataclass(frozen=True)
class LogNormal(LogScale):
    """log(tau), not log(tau2), is normal.

    Args:
        location: The mean of the log.
        scale: Its SD.
    """

    location: float
    scale: float

    def _of_log(self) -> tuple[float, float, float]:
        return self.location, self.scale, math.inf


@dataclass(frozen=True)
class Uniform(ScalePrior):
    """A flat prior for an SD.

    Args:
        lower: Its least value.
        upper: Its greatest.
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not np.all((np.asarray(self.lower) >= 0) & (self.lower < self.upper)):
            raise DataError(f"Uniform needs 0 <= lower < upper, not {self.lower} and {self.upper}.")

    def quantile(self, p: Any) -> Array:
        return self.lower + (self.upper - self.lower) * np.asarray(p)

    def cdf(self, x: Any) -> Array:
        return np.clip((np.asarray(x) - self.lower) / (self.upper - self.lower), 0.0, 1.0)

    def _kernel(self) -> tuple[Any, ...]:
        return (quadrature.UNIFORM,)

    def log_constant(self) -> Any:
        return -np.log(self.upper - self.lower)

    def pymc(self, pm: Any, name: str) -> Any:
        return pm.Uniform(name, lower=self.lower, upper=self.upper)
