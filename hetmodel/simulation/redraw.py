"""New effects and variances for some studies, drawn as theirs arose: from counts, or from means."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hetmodel.data.conversions import hedges_correction, pooled_variance, smd_variance
from hetmodel.data.scales import SIZED_RATIOS
from hetmodel.data.studies import Studies
from hetmodel.kernels.jit import Array
from hetmodel.simulation.counts import paired_rates, single_counts
from hetmodel.simulation.designs import binomial_tables, possible_effects, ratios_of_means

_Rng = np.random.Generator
_Each = Mapping[str, Array]
_Drawn = dict[str, Array]


def _control_risk(each: _Each) -> Array:
    return np.clip(each["events2"], 0.5, each["n2"] - 0.5) / each["n2"]


def _tables(rng: _Rng, measure: str, theta: Array, each: _Each) -> _Drawn:
    sizes = (np.round(each[name]) for name in ("n1", "n2"))
    return binomial_tables(rng, measure, theta, _control_risk(each), *sizes)


def _rates(rng: _Rng, measure: str, theta: Array, each: _Each) -> _Drawn:
    rate = np.maximum(each["events2"], 0.5) / each["time2"]
    return paired_rates(rng, theta, rate, each["time1"], each["time2"])


def _one_count(rng: _Rng, measure: str, theta: Array, each: _Each) -> _Drawn:
    return single_counts(rng, measure, theta, each["time" if measure == "IRLN" else "n"])


def _noise(rng: _Rng, df: Array, shape: tuple[int, ...]) -> Array:
    """A sample variance over its true value."""
    return rng.chisquare(df := np.maximum(df, 1.0), shape) / df


def _difference(rng: _Rng, measure: str, theta: Array, each: _Each) -> _Drawn:
    n1, n2, true = each["n1"], each["n2"], (each["sd1"] ** 2, each["sd2"] ** 2)
    one, two = (x * _noise(rng, n - 1.0, theta.shape) for x, n in zip(true, (n1, n2), strict=True))
    effect = rng.normal(theta, np.sqrt(true[0] / n1 + true[1] / n2))
    pooled = pooled_variance(one, n1, two, n2)
    return {"effect": effect, "variance": one / n1 + two / n2, "sample_variance": pooled}


def _ratio(rng: _Rng, measure: str, theta: Array, each: _Each) -> _Drawn:
    squares = [np.square(each[f"sd{arm}"] / each[f"mean{arm}"]) for arm in "12"]
    return ratios_of_means(rng, theta, squares, (each["n1"], each["n2"]))


def _mean(rng: _Rng, measure: str, theta: Array, each: _Each) -> _Drawn:
    variance = each["variance"] * _noise(rng, each["dof"], theta.shape)
    effect = rng.normal(theta, np.sqrt(each["variance"]))
    return {"effect": effect, "variance": variance, "sample_variance": variance / each["unit"]}


def _standardised(rng: _Rng, measure: str, theta: Array, each: _Each) -> _Drawn:
    d = rng.normal(theta, np.sqrt(each["unit"])) / np.sqrt(_noise(rng, each["dof"], theta.shape))
    g = hedges_correction(np.maximum(each["dof"], 2.0)) * d
    if measure == "SMD":
        return {"effect": g, "variance": smd_variance(g, each["n1"], each["n2"])}
    return {"effect": g, "variance": (1.0 + 0.5 * g * g) * each["unit"]}


_ARMS = ("sd1", "sd2", "n1", "n2")
# The measures, the columns that a study needs, and what is drawn. The first that fits is used.
_WAYS: list[tuple[tuple[str, ...], tuple[str, ...], Callable[..., _Drawn], str]] = [
    (("OR", "RR", "RD"), ("events2", "n1", "n2"), _tables, "binomial counts"),
    (("IRR",), ("events2", "time1", "time2"), _rates, "Poisson counts"),
    (("PLO", "PR", "PFT"), ("events", "n"), _one_count, "binomial counts"),
    (("IRLN",), ("events", "time"), _one_count, "Poisson counts"),
    (("MD",), _ARMS, _difference, "means with their sample SDs"),
    (("ROM",), (*_ARMS, "mean1", "mean2"), _ratio, "means with their sample SDs"),
    (("MD", "MEAN", "MC"), ("unit", "dof"), _mean, "means with their sample SDs"),
    (("SMD", "SMCC"), ("unit", "dof"), _standardised, "means with their sample SDs"),
]


class Redraw:
    """For those studies that have the columns; the others keep what their family draws."""

    def __init__(self, studies: Studies, independent: bool) -> None:
        batch, self.measure, self.k = studies.batch, studies.measure, studies.k
        each = dict(studies.record.each)
        if batch.unit is not None and batch.dof is not None:
            each |= {"unit": batch.unit[0], "dof": batch.dof[0]}
        left = ~np.isnan(studies.variance) & independent
        self.parts: list[tuple[Array, Callable[..., _Drawn], _Each]] = []
        self.what = ""
        for measures, needs, way, what in _WAYS:
            if self.measure not in measures or not each.keys() >= set(needs):
                continue
            if (rows := left & np.isfinite(sum(each[name] for name in needs))).any():
                self.parts.append((rows, way, {name: x[rows] for name, x in each.items()}))
                left, self.what = left & ~rows, what

    def describe(self) -> str:
        count = sum(int(rows.sum()) for rows, _, _ in self.parts)
        plain = "normal effects, with any reported variances taken as exact"
        if not count:
            return f"The studies are drawn as {plain}."
        if count == self.k:
            cut = (
                " A risk is kept within 0 and 1, and the true values are those of the effects so "
                "kept."
            ) * (self.measure in ("RR", "RD", "PR"))
            return f"The studies are drawn as {self.what}, about normal true effects.{cut}"
        return f"{count} of the studies are drawn as {self.what}, and the rest as normal effects."

    def apply(self, data: dict[str, Any], rng: _Rng, tau2: float) -> dict[str, Any]:
        shape, mu = data["effect"].shape, data["mu"]
        if self.parts and self.measure in SIZED_RATIOS:  # it follows from the new variances
            data.pop("sample_variance", None)
        for rows, way, each in self.parts:
            theta = rng.normal(mu, tau2**0.5, (shape[0], int(rows.sum())))
            for name, values in way(rng, self.measure, theta, each).items():
                if name in data:
                    data[name] = np.array(np.broadcast_to(data[name], shape + values.shape[2:]))
                    data[name][:, rows] = values
            if self.measure in ("RR", "RD", "PR") and rows.all():  # risks are kept within 0 and 1
                risks = np.zeros(1) if self.measure == "PR" else _control_risk(each)
                data |= possible_effects(rng, self.measure, mu, tau2, risks, shape[0])
        return data
