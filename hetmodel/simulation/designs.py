"""How data are made. A design is a function `(rng, replicates, **settings)` that returns a dict.

The dict has `effect`, and any of the other arguments of `fit_many`. For the true values it may
add `mu`, `tau2`, `sigma2`, `true_variance` and `new_effect`; mu and tau2 default to the settings.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.data.conversions import hedges_correction, pooled_variance, smd_variance
from hetmodel.data.formulas import hazard_ratio_of_counts
from hetmodel.data.measures import MEASURES, Measure, Source
from hetmodel.data.tables import effects_of, informative
from hetmodel.errors import DataError, choose, whole_number
from hetmodel.simulation.sources import FORMAT_1, draw, expected

Design = Callable[..., dict[str, Any]]
DESIGNS: dict[str, Design] = {}
_LEAST_RISK = 1e-9
_Rng = np.random.Generator


def number_from(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not least <= float(value) <= most
        or math.isinf(value)
    ):
        limits = (
            ""
            if least == -math.inf
            else f" of at least {least:g}" + (f" and at most {most:g}" if most < math.inf else "")
        )
        raise DataError(f"{name} must be a finite number{limits}, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class _Effects:
    """The law of the true effects: of mean mu and variance tau2, whatever its kind."""

    mu: float
    tau2: float
    kind: str
    shape: float  # the degrees of freedom of t, or the shape of the gamma

    def _scaled(self, values: Array) -> Array:
        if self.kind == "t":
            values = values * math.sqrt(1.0 - 2.0 / self.shape)
        elif self.kind == "skewed":
            values = (values - self.shape) / math.sqrt(self.shape)
        return self.mu + math.sqrt(self.tau2) * values

    def draw(self, rng: _Rng, size: tuple[int, int]) -> Array:
        if self.kind == "normal":
            return self._scaled(rng.standard_normal(size))
        return self._scaled(
            (rng.standard_t if self.kind == "t" else rng.standard_gamma)(self.shape, size)
        )

    def quantiles(self, p: Array) -> Array:
        if self.kind == "normal":
            return self._scaled(special.ndtri(p))
        return self._scaled(
            (special.stdtrit if self.kind == "t" else special.gammaincinv)(self.shape, p)
        )


def _effects(mu: Any, tau2: float, kind: str, df: Any, skewness: Any) -> _Effects:
    kind = choose("effects", kind, ("normal", "t", "skewed"))
    shape = 0.0
    if kind != "normal":
        shape = (
            number_from("df", df, 2.001)
            if kind == "t"
            else 4.0 / number_from("skewness", skewness, 1e-3) ** 2
        )
    return _Effects(number_from("mu", mu), tau2, kind, shape)


def design(name: str) -> Callable[[Design], Design]:
    """Register `function(rng, theta, law, **its own settings)`, adding those that all share.

    It may return `possible`, a function that brings a new study's effect within its bounds.
    """

    def register(function: Design) -> Design:
        def whole(
            rng: _Rng,
            replicates: int,
            *,
            k: int,
            mu: float = 0.0,
            tau2: float | None = None,
            tau: float | None = None,
            effects: str = "normal",
            df: float = 5.0,
            skewness: float = 2.0,
            **settings: Any,
        ) -> dict[str, Any]:
            if (tau is None) == (tau2 is None):
                raise DataError("Give either tau2 or tau.")
            tau2 = (
                number_from("tau2", tau2, 0.0) if tau is None else number_from("tau", tau, 0.0) ** 2
            )
            shape = (replicates, whole_number("k", k, 2) + 1)
            law = _effects(mu, tau2, effects, df, skewness)
            theta = law.draw(rng, shape)
            data = function(rng, theta[:, 1:], law, **settings)
            new = data.pop("possible", np.asarray)(theta[:, 0])
            return {"mu": mu, "tau2": tau2, "new_effect": new, **data}

        whole.own = function  # type: ignore[attr-defined]
        DESIGNS[name] = whole
        return function

    return register


def _one_of(**given: Any) -> tuple[str, Any]:
    chosen = [(name, value) for name, value in given.items() if value is not None]
    if len(chosen) != 1:
        raise DataError(f"Give exactly one of: {', '.join(given)}.")
    return chosen[0]


@design("normal")
def _normal(
    rng: _Rng, theta: Array, law: _Effects, *, variance: Any = None, se: Any = None
) -> dict[str, Any]:
    name, source = _one_of(variance=variance, se=se)
    values = draw(name, source, rng, theta.shape)
    se, variance = (values, values**2) if name == "se" else (np.sqrt(values), values)
    return {"effect": theta + se * rng.standard_normal(theta.shape), "variance": variance}


def sizes_from(name: str, source: Any, rng: _Rng, shape: Any, least: float = 2.0) -> Array:
    sizes = draw(name, source, rng, shape)
    if sizes.min() < least:
        raise DataError(f"{name} must give sample sizes of at least {least:g}.")
    return sizes


def _arms(rng: _Rng, shape: Any, n: Any, n1: Any, n2: Any, u: Any = None) -> tuple[Array, Array]:
    """`n` is the size of each arm. `u` gives equal arms of 2 / u, which need not be whole."""
    if n1 is not None or n2 is not None:
        if n is not None or u is not None or n1 is None or n2 is None:
            raise DataError("Give n1 and n2 together, and then neither n nor u.")
        return sizes_from("n1", n1, rng, shape), sizes_from("n2", n2, rng, shape)
    if _one_of(n=n, u=u)[0] == "n":
        return (sizes := sizes_from("n", n, rng, shape)), sizes
    if (sizes := 2.0 / draw("u", u, rng, shape)).min() < 2:
        raise DataError("u must be at most 1, which is two arms of 2.")
    return sizes, sizes


def _hidden(missing: float, k: int) -> int:
    return math.floor(number_from("missing", missing, 0.0, 1.0) * k + 0.5)


def _hide(rng: _Rng, variance: Array, missing: float) -> Array:
    """Remove that share of each replicate's variances, at random."""
    if hidden := _hidden(missing, k := variance.shape[1]):
        variance[rng.permuted(np.broadcast_to(np.arange(k) < hidden, variance.shape), axis=1)] = (
            np.nan
        )
    return variance


def ratios_of_means(rng: _Rng, theta: Array, squares: Any, sizes: Any) -> dict[str, Array]:
    """From each arm's squared CV and size: a gamma mean, and a chi-square sample CV."""
    effect = theta
    variance = np.zeros(theta.shape)
    for sign, square, n in zip((1.0, -1.0), squares, sizes, strict=True):
        error = np.maximum(square / n, 1e-12)
        df = np.maximum(n - 1.0, 1.0)
        effect = effect + sign * np.log(rng.gamma(1.0 / error, error, theta.shape))
        variance += error * rng.chisquare(df, theta.shape) / df
    return {"effect": effect, "variance": variance}


def _raw_means(
    rng: _Rng, theta: Array, sizes: dict[str, Array], sigma2: Any, missing: float
) -> dict[str, Any]:
    """Draws each arm's mean and sample variance, which are sufficient for normal individuals."""
    shape = theta.shape
    within = draw("sigma2", sigma2, rng, theta.shape)
    true = within * sum(1.0 / n for n in sizes.values())
    data: dict[str, Any] = {"effect": theta + np.sqrt(true) * rng.standard_normal(shape), **sizes}
    if _hidden(missing, shape[1]) < shape[1]:
        arms = [(within * rng.chisquare(n - 1.0, shape) / (n - 1.0), n) for n in sizes.values()]
        data["variance"] = sum(square / n for square, n in arms)
        if len(arms) == 2:
            data["sample_variance"] = pooled_variance(*arms[0], *arms[1])
        _hide(rng, data["variance"], missing)
    return data | {"true_variance": true, "sigma2": expected(sigma2, within)}


@design("MEAN")
def _mean(
    rng: _Rng, theta: Array, law: _Effects, *, n: Any, sigma2: Any = 1.0, missing: float = 0.0
) -> dict[str, Any]:
    return _raw_means(rng, theta, {"n": sizes_from("n", n, rng, theta.shape)}, sigma2, missing) | {
        "measure": "MEAN"
    }


@design("MD")
def _md(
    rng: _Rng,
    theta: Array,
    law: _Effects,
    *,
    n: Any = None,
    n1: Any = None,
    n2: Any = None,
    u: Any = None,
    sigma2: Any = 1.0,
    missing: float = 0.0,
) -> dict[str, Any]:
    one, two = _arms(rng, theta.shape, n, n1, n2, u)
    return _raw_means(rng, theta, {"n1": one, "n2": two}, sigma2, missing) | {"measure": "MD"}


@design("ROM")
def _rom(
    rng: _Rng,
    theta: Array,
    law: _Effects,
    *,
    cv: Any,
    n: Any = None,
    n1: Any = None,
    n2: Any = None,
    missing: float = 0.0,
) -> dict[str, Any]:
    one, two = _arms(rng, theta.shape, n, n1, n2)
    square = draw("cv", cv, rng, theta.shape) ** 2
    data = ratios_of_means(rng, theta, (square, square), (one, two))
    _hide(rng, data["variance"], missing)
    return {
        **data,
        "true_variance": square / one + square / two,
        "n1": one,
        "n2": two,
        "measure": "ROM",
    }


@design("SMD")
def _smd(
    rng: _Rng,
    theta: Array,
    law: _Effects,
    *,
    n: Any = None,
    n1: Any = None,
    n2: Any = None,
    corrected: bool = True,
) -> dict[str, Any]:
    """A scaled non-central t: Hedges' g, or without the correction Cohen's d."""
    one, two = _arms(rng, theta.shape, n, n1, n2)
    df = one + two - 2.0
    difference = theta + np.sqrt(1.0 / one + 1.0 / two) * rng.standard_normal(theta.shape)
    effect = difference / np.sqrt(rng.chisquare(df, theta.shape) / df)
    effect *= hedges_correction(df) if corrected else 1.0
    variances = {
        "variance": smd_variance(effect, one, two),
        "true_variance": smd_variance(np.array(law.mu), one, two),
    }
    return {"effect": effect, "n1": one, "n2": two, "measure": "SMD", **variances}


def is_clipped(measure: Measure) -> bool:
    """Whether a normal effect of this measure can give a risk outside 0 to 1."""
    return bool(measure.count_columns) and (measure.is_bounded or measure.pooled == "risks")


def _treated(measure: Measure, control: Array, effect: Any) -> Array:
    assert measure.treated_risk is not None
    risk = measure.treated_risk(control, effect)
    return np.clip(risk, _LEAST_RISK, 1.0 - _LEAST_RISK) if is_clipped(measure) else risk


def _possible(measure: Measure, control: Array, effect: Array) -> Array:
    """The effect that is left once the treated risk is kept within 0 and 1."""
    if measure.arms == 1:
        return np.clip(effect, *measure.bounds)
    ends = _LEAST_RISK, 1.0 - _LEAST_RISK
    return np.clip(
        effect, *(np.log(x / control) if measure.is_ratio else x - control for x in ends)
    )


@lru_cache(maxsize=64)
def _drawn_moments(measure: Measure, law: _Effects, risks: tuple[float, ...]) -> dict[str, float]:
    """The mean and variance of the possible effects, by how far they fall short of the law's."""
    effects = law.quantiles((np.arange(8192) + 0.5) / 8192) - law.mu
    first = second = 0.0
    for risk, count in Counter(risks).items():
        kept = _possible(measure, np.array(risk), effects + law.mu) - law.mu
        kept = np.where(np.isclose(kept, effects, 0, 1e-12), effects, kept)
        first += (kept - effects).mean() * count / len(risks)
        second += (kept**2 - effects**2).mean() * count / len(risks)
    return {"mu": law.mu + first, "tau2": max(law.tau2 + second - first**2, 0.0)}


def possible_effects(
    rng: _Rng, measure: Measure, mu: float, tau2: float, risks: Array, replicates: int
) -> dict[str, Any]:
    """The true values of normal effects among these control risks, once risks are kept possible."""
    truth = _drawn_moments(measure, _Effects(mu, tau2, "normal", 0.0), tuple(risks))
    new = rng.normal(mu, tau2**0.5, replicates)
    return truth | {"new_effect": _possible(measure, rng.choice(risks, replicates), new)}


def binomial_tables(
    rng: _Rng, measure: Measure, theta: Array, control: Array, one: Array, two: Array
) -> dict[str, Array]:
    """Effects and variances from counts, with zero cells treated as in real data."""
    a, c = (
        rng.binomial(n.astype(int), p, theta.shape)
        for n, p in ((one, _treated(measure, control, theta)), (two, control))
    )
    return informative(measure, effects_of(measure, a, one, c, two))


@design("binary")
def _binary(
    rng: _Rng,
    theta: Array,
    law: _Effects,
    *,
    risk: Any,
    measure: str = "OR",
    n: Any = None,
    n1: Any = None,
    n2: Any = None,
    missing: float = 0.0,
) -> dict[str, Any]:
    """Binomial counts about the control arm's `risk`, with zero cells treated as in real data."""
    scale = MEASURES[choose("measure", measure, (x for x in MEASURES if MEASURES[x].treated_risk))]
    if not scale.count_columns:  # a hazard ratio, here of the events by the end of follow-up
        scale = replace(scale, source=Source.TWO_RISKS, formula=hazard_ratio_of_counts)
    one, two = (np.round(sizes) for sizes in _arms(rng, theta.shape, n, n1, n2))
    control = draw("risk", risk, rng, theta.shape)
    if control.max() >= 1:
        raise DataError("risk must lie between 0 and 1.")
    tables = binomial_tables(rng, scale, theta, control, one, two)
    truth: dict[str, Any] = {"mu": law.mu}
    if is_clipped(scale) and not FORMAT_1.get():
        many = (2 + (1 << 16) // theta.shape[1], theta.shape[1])
        risks = draw("risk", risk, np.random.default_rng(0), many)
        spaced = np.quantile(risks, (np.arange(256) + 0.5) / 256, method="inverted_cdf")
        truth = _drawn_moments(scale, law, tuple(risks[0] if len(risks) == 1 else spaced))
        rows = np.arange(len(theta))  # a new study has the control risk of another replicate's
        others = np.broadcast_to(control, theta.shape)[rows - 1, rows % theta.shape[1]]
        truth = {**truth, "possible": lambda new: _possible(scale, others, new)}
    treated = _treated(scale, control, truth["mu"])
    _, true = scale.formula(one * treated, one, two * control, two)
    if _hidden(missing, theta.shape[1]):
        tables |= {"variance": _hide(rng, tables["variance"], missing), "n1": one, "n2": two}
        del tables["counts"]
    return {**tables, "true_variance": true, "measure": scale.name} | truth
