"""Copy a batch and check its values in the same pass."""

from __future__ import annotations

import math

from hetmodel.arrays import Array
from hetmodel.kernels.runtime.jit import kernel

# Squares and cubes of the weights must not overflow.
LARGEST_EFFECT = 1e40
LEAST_VARIANCE = 1e-80
LARGEST_VARIANCE = 1e80


@kernel
def copy_checked(
    start: int,
    stop: int,
    effect: Array,
    variance: Array,
    effect_copy: Array,
    variance_copy: Array,
    counts: Array,
) -> None:
    """counts[:, r] = the studies, those without a variance, and those with a value out of range."""
    for r in range(start, stop):
        shared = min(r, len(variance) - 1)
        present = missing = wrong = 0
        for i in range(effect.shape[1]):
            y = effect[r, i]
            v = variance[shared, i]
            effect_copy[r, i] = y
            here = not math.isnan(y)
            present += here
            missing += here & math.isnan(v)
            wrong += (abs(y) > LARGEST_EFFECT) | here & (
                (v < LEAST_VARIANCE) | (v > LARGEST_VARIANCE)
            )
        if r == shared:
            for i in range(effect.shape[1]):
                variance_copy[r, i] = variance[r, i]
        counts[0, r] = present
        counts[1, r] = missing
        counts[2, r] = wrong


@kernel
def extremes(effect: Array, variance: Array) -> tuple[float, float, float]:
    """The largest |effect|, and the least and largest variance; all NaN if a value is missing."""
    largest = 0.0
    least = math.inf
    most = -math.inf
    for i in range(len(effect)):
        if math.isnan(effect[i]) or math.isnan(variance[i]):
            return math.nan, math.nan, math.nan
        largest = max(largest, abs(effect[i]))
        least = min(least, variance[i])
        most = max(most, variance[i])
    return largest, least, most
