"""Designs of proportions and rates."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.data.measures import MEASURES, Measure
from hetmodel.data.tables import effects_of, informative
from hetmodel.simulation.designs import design, sizes_from
from hetmodel.simulation.sources import draw

_Rng = np.random.Generator


def single_counts(rng: _Rng, measure: Measure, theta: Array, size: Array) -> dict[str, Array]:
    natural = measure.natural(theta)
    if measure.is_rate:
        return effects_of(measure, rng.poisson(np.minimum(size * natural, 1e15)), size)
    risk = np.clip(natural, 0.0, 1.0)
    return effects_of(measure, rng.binomial(np.round(size).astype(int), risk), np.round(size))


def paired_rates(rng: _Rng, theta: Array, rate: Array, one: Array, two: Array) -> dict[str, Array]:
    a = rng.poisson(np.minimum(rate * one * np.exp(theta), 1e15))
    c = rng.poisson(rate * two, theta.shape)
    return informative(MEASURES["IRR"], effects_of(MEASURES["IRR"], a, one, c, two))


@design("proportion")
def _proportion(rng: _Rng, theta: Array, law: Any, *, n: Any) -> dict[str, Any]:
    size = sizes_from("n", n, rng, theta.shape, 1.0)
    p = special.expit(law.mu)
    true = 1.0 / (size * p * (1.0 - p))
    return {
        **single_counts(rng, MEASURES["PLO"], theta, size),
        "true_variance": true,
        "measure": "PLO",
    }


@design("rate")
def _rate(rng: _Rng, theta: Array, law: Any, *, time: Any, rate: Any = None) -> dict[str, Any]:
    """One arm's log rate or, beside a control arm's `rate`, the log rate ratio."""
    size = draw("time", time, rng, theta.shape)
    if rate is None:
        true = np.exp(-law.mu) / size
        return {
            **single_counts(rng, MEASURES["IRLN"], theta, size),
            "true_variance": true,
            "measure": "IRLN",
        }
    control = draw("rate", rate, rng, theta.shape)
    true = (1.0 + np.exp(-law.mu)) / (control * size)
    return {
        **paired_rates(rng, theta, control, size, size),
        "true_variance": true,
        "measure": "IRR",
    }
