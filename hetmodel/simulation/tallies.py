"""Running totals of fixed size, and the performance measures that they give.

Formulas and Monte Carlo errors follow Morris, White and Crowther (2019), Stat Med 38:2074.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hetmodel.arrays import Array

# A histogram's bins are the leading bits of a 32-bit float: 256 to every doubling, of either sign.
_DROPPED = 15
_BINS = 1 << (32 - _DROPPED)
_ORDER = np.r_[_BINS - 1 : _BINS // 2 - 1 : -1, : _BINS // 2]  # from -infinity up

Measured = tuple[float, float]  # a value and its Monte Carlo standard error


def moments(values: Array) -> Array:
    """The count, and the sums of the first four powers."""
    squares = values * values
    sums = (values, squares, squares * values, squares * squares)
    return np.array([len(values), *(x.sum() for x in sums)])


def events(happened: Array) -> Array:
    return np.array([len(happened), np.count_nonzero(happened)], dtype=float)


def histogram(values: Array) -> Array:
    """The occupied bins and their counts."""
    bins = (values + 0.0).astype(np.float32).view(np.uint32) >> _DROPPED
    return np.stack(np.unique(bins, return_counts=True)).astype(np.int32)


def add(totals: dict[str, Array], part: dict[str, Array]) -> None:
    for key, values in part.items():
        if values.dtype == np.int32:
            totals.setdefault(key, np.zeros(_BINS, np.int64))[values[0]] += values[1]
        else:
            totals[key] = totals.get(key, 0.0) + values


def share(counts: Array) -> Measured:
    n = counts[0]
    p = counts[1] / counts[0]
    return p, np.sqrt(p * (1.0 - p) / n)


def _variance(sums: Array) -> float:
    n = sums[0]
    mean = sums[1] / sums[0]
    return np.maximum(sums[2] - n * mean * mean, 0.0) / (n - 1.0)


def mean(sums: Array) -> Measured:
    return sums[1] / sums[0], np.sqrt(_variance(sums) / sums[0])


def standard_deviation(sums: Array) -> Measured:
    """Its error uses the fourth moment, since estimates of tau2 are far from normal."""
    n = sums[0]
    first, second, third, fourth = sums[1:] / sums[0]
    central = fourth - 4.0 * first * third + 6.0 * first**2 * second - 3.0 * first**4
    variance = _variance(sums)
    error = np.sqrt(np.maximum(central - (second - first**2) ** 2, 0.0) / (4.0 * n * variance))
    return np.sqrt(variance), 0.0 if variance == 0 else error


def root_mean_square(sums: Array) -> Measured:
    square, error = mean(sums[[0, 2, 4]])
    return np.sqrt(square), 0.0 if square == 0 else error / (2.0 * np.sqrt(square))


def quantile(counts: Array, p: float) -> Measured:
    """Its error is half the gap between the order statistics one SE either side."""
    below = np.cumsum(counts[_ORDER])
    if not (n := int(below[-1])):
        return math.nan, math.nan

    def at(rank: float) -> float:
        rank = min(max(rank, 0.5), n - 0.5)
        place = int(np.searchsorted(below, rank))
        own = _ORDER[place]
        ends = (np.array([own, own + 1], np.uint32) << _DROPPED).view(np.float32).tolist()
        if ends[0] == 0 or math.isinf(ends[0]):
            return ends[0]
        low, high = sorted(ends)
        return high - (high - low) * (below[place] - rank) / counts[own]

    reach = math.sqrt(n * p * (1.0 - p))
    return at(n * p), 0.5 * (at(n * p + reach) - at(n * p - reach))


def kappa(table: Array) -> Measured:
    from statsmodels.stats.inter_rater import cohens_kappa

    found = cohens_kappa(table)
    return found.kappa, np.sqrt(np.maximum(found.var_kappa, 0.0))


def metrics(name: str, totals: Array, format: int) -> Iterator[tuple[str, Measured]]:
    """The metrics that the tally of this name gives."""
    if name == "error":
        yield from (("bias", mean(totals)), ("empirical_se", standard_deviation(totals)))
        yield "rmse", root_mean_square(totals)
    elif name == "estimates":
        yield from (("q1", quantile(totals, 0.25)), ("median", quantile(totals, 0.5)))
        yield "q3", quantile(totals, 0.75)
    elif name == "median_width":
        yield name, quantile(totals, 0.5)
    elif name == "model_se" and format > 1:  # format 1 has the mean of the SEs
        yield name, root_mean_square(totals)
    elif name == "kappa":
        yield name, kappa(totals)
    else:
        yield name, share(totals) if len(totals) == 2 else mean(totals)


def same(one: dict[str, Array], other: dict[str, Array]) -> bool:
    """Whether two runs of a chunk agree, as far as two processors would."""
    return one.keys() == other.keys() and all(
        x.dtype == np.int32  # a histogram, whose values are summed elsewhere too
        or np.allclose(
            x, other[key], 1e-6, 1.0 if len(x) != 5 else 1e-7 * np.sqrt(x[0] * x[2]), True
        )
        for key, x in one.items()
    )
