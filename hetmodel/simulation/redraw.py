"""New effects and variances for some studies, drawn as theirs arose: from counts, or from means."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.conversions import hedges_correction, pooled_variance
from hetmodel.data.measures import Measure, Source
from hetmodel.data.studies import Studies
from hetmodel.simulation.counts import paired_rates, single_counts
from hetmodel.simulation.designs import (
    binomial_tables,
    is_clipped,
    possible_effects,
    ratios_of_means,
)

_Rng = np.random.Generator
_Each = Mapping[str, Array]
_Drawn = dict[str, Array]


def _control_risk(each: _Each) -> Array:
    return np.clip(each["events2"], 0.5, each["n2"] - 0.5) / each["n2"]


def _tables(rng: _Rng, measure: Measure, theta: Array, each: _Each) -> _Drawn:
    sizes = (np.round(each[name]) for name in ("n1", "n2"))
    return binomial_tables(rng, measure, theta, _control_risk(each), *sizes)


def _rates(rng: _Rng, measure: Measure, theta: Array, each: _Each) -> _Drawn:
    rate = np.maximum(each["events2"], 0.5) / each["time2"]
    return paired_rates(rng, theta, rate, each["time1"], each["time2"])


def _one_count(rng: _Rng, measure: Measure, theta: Array, each: _Each) -> _Drawn:
    return single_counts(rng, measure, theta, each[measure.count_columns[1]])


def _noise(rng: _Rng, df: Array, shape: tuple[int, ...]) -> Array:
    """A sample variance over its true value."""
    return rng.chisquare(df := np.maximum(df, 1.0), shape) / df


def _difference(rng: _Rng, measure: Measure, theta: Array, each: _Each) -> _Drawn:
    n1 = each["n1"]
    n2 = each["n2"]
    true = (each["sd1"] ** 2, each["sd2"] ** 2)
    one, two = (x * _noise(rng, n - 1.0, theta.shape) for x, n in zip(true, (n1, n2), strict=True))
    effect = rng.normal(theta, np.sqrt(true[0] / n1 + true[1] / n2))
    pooled = pooled_variance(one, n1, two, n2)
    return {"effect": effect, "variance": one / n1 + two / n2, "sample_variance": pooled}


def _ratio(rng: _Rng, measure: Measure, theta: Array, each: _Each) -> _Drawn:
    squares = [np.square(each[f"sd{arm}"] / each[f"mean{arm}"]) for arm in "12"]
    return ratios_of_means(rng, theta, squares, (each["n1"], each["n2"]))


def _mean(rng: _Rng, measure: Measure, theta: Array, each: _Each) -> _Drawn:
    variance = each["variance"] * _noise(rng, each["dof"], theta.shape)
    effect = rng.normal(theta, np.sqrt(each["variance"]))
    return {"effect": effect, "variance": variance, "sample_variance": variance / each["unit"]}


def _standardised(rng: _Rng, measure: Measure, theta: Array, each: _Each) -> _Drawn:
    d = rng.normal(theta, np.sqrt(each["unit"])) / np.sqrt(_noise(rng, each["dof"], theta.shape))
    g = hedges_correction(np.maximum(each["dof"], 2.0)) * d
    assert measure.from_sizes is not None
    return {
        "effect": g,
        "variance": measure.from_sizes(g, *(each[x] for x in measure.size_columns)),
    }


class _Way(NamedTuple):
    needs: tuple[str, ...]  # the columns that a study must have
    draw: Callable[..., _Drawn]
    what: str = "means with their sample SDs"


def _ways(measure: Measure) -> Iterator[_Way]:
    """How this measure's data can be drawn, the best first."""
    arms = ("sd1", "sd2", "n1", "n2")
    if measure.source is Source.TWO_RISKS and measure.treated_risk:
        yield _Way(("events2", "n1", "n2"), _tables, "binomial counts")
    if measure.source is Source.TWO_RATES:
        yield _Way(("events2", "time1", "time2"), _rates, "Poisson counts")
    if measure.source is Source.PROPORTION:
        yield _Way(measure.count_columns, _one_count, "binomial counts")
    if measure.source is Source.RATE:
        yield _Way(measure.count_columns, _one_count, "Poisson counts")
    if measure.source is Source.TWO_MEANS and measure.raw:
        yield _Way(arms, _difference)
    if measure.source is Source.TWO_MEANS and measure.sized:
        yield _Way((*arms, "mean1", "mean2"), _ratio)
    if measure.uses_t:
        yield _Way(("unit", "dof"), _mean)
    if measure.standardised and measure.from_sizes:
        yield _Way(("unit", "dof"), _standardised)


class Redraw:
    """For those studies that have the columns; the others keep what their family draws."""

    def __init__(self, studies: Studies, independent: bool) -> None:
        batch = studies.batch
        self.measure = studies.batch.scale
        self.k = studies.k
        each = dict(studies.record.each)
        if batch.unit is not None and batch.dof is not None:
            each |= {"unit": batch.unit[0], "dof": batch.dof[0]}
        left = ~np.isnan(studies.variance) & independent
        self.parts: list[tuple[Array, Callable[..., _Drawn], _Each]] = []
        self.what = ""
        for needs, way, what in _ways(self.measure):
            if not each.keys() >= set(needs):
                continue
            if (rows := left & np.isfinite(sum(each[name] for name in needs))).any():
                self.parts.append((rows, way, {name: x[rows] for name, x in each.items()}))
                left = left & ~rows
                self.what = what

    def describe(self) -> str:
        count = sum(int(rows.sum()) for rows, _, _ in self.parts)
        plain = "normal effects, with any reported variances taken as exact"
        if not count:
            return f"The studies are drawn as {plain}."
        if count == self.k:
            said = f"The studies are drawn as {self.what}, about normal true effects."
            if is_clipped(self.measure):
                said += (
                    " A risk is kept within 0 and 1, and the true values are those of the effects "
                    "so kept."
                )
            return said
        return f"{count} of the studies are drawn as {self.what}, and the rest as normal effects."

    def apply(self, data: dict[str, Any], rng: _Rng, tau2: float) -> dict[str, Any]:
        shape = data["effect"].shape
        mu = data["mu"]
        if self.parts and self.measure.sized:  # it follows from the new variances
            data.pop("sample_variance", None)
        for rows, way, each in self.parts:
            theta = rng.normal(mu, tau2**0.5, (shape[0], int(rows.sum())))
            for name, values in way(rng, self.measure, theta, each).items():
                if name in data:
                    data[name] = np.array(np.broadcast_to(data[name], shape + values.shape[2:]))
                    data[name][:, rows] = values
            if is_clipped(self.measure) and rows.all():
                risks = np.zeros(1) if self.measure.arms == 1 else _control_risk(each)
                data |= possible_effects(rng, self.measure, mu, tau2, risks, shape[0])
        return data
