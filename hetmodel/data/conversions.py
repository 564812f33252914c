"""Recover a variance, a mean or an SD from what a study did report.

Degrees of freedom that are NaN mean that the normal distribution stands in for t.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from hetmodel.arrays import Array


def t_quantile(df: Any, p: Any) -> Array:
    """Quantiles of Student's t, or of the normal where df is not a finite number."""
    finite = np.isfinite(df)
    return np.where(finite, special.stdtrit(np.where(finite, df, 1.0), p), special.ndtri(p))


def se_from_interval(lower: Any, upper: Any, df: Any, level: Any = 0.95) -> Array:
    return (upper - lower) / (2.0 * t_quantile(df, 0.5 + 0.5 * level))


def t_from_p(p: Array, df: Any) -> Array:
    """|t| for a two-sided p-value."""
    return -t_quantile(df, 0.5 * p)


def hedges_correction(df: Any) -> Array:
    """The exact factor that makes d unbiased: Gamma(df/2) / (sqrt(df/2) Gamma((df-1)/2))."""
    # poch(a, 1/2) is that ratio of gammas, without the cancellation of two large log-gammas.
    return special.poch(0.5 * (df - 1.0), 0.5) / np.sqrt(0.5 * df)


def smd_variance(g: Array, n1: Array, n2: Array) -> Array:
    """u + g^2 / (2 (n1 + n2)) (Hedges 1982)."""
    return 1.0 / n1 + 1.0 / n2 + g * g / (2.0 * (n1 + n2))


def pooled_variance(variance1: Array, n1: Array, variance2: Array, n2: Array) -> Array:
    return ((n1 - 1.0) * variance1 + (n2 - 1.0) * variance2) / (n1 + n2 - 2.0)


def mean_from_median(n: Array, low: Array, q1: Array, median: Array, q3: Array, high: Array) -> Any:
    """Luo et al. (2018): a weighted mean of the median, the mid-range and the mid-quartile."""
    ends = 0.5 * (low + high) - median
    middle = 0.5 * (q1 + q3) - median
    from_range = 4.0 / (4.0 + n**0.75) * ends
    from_quartiles = (0.7 + 0.39 / n) * middle
    from_both = 2.2 / (2.2 + n**0.75) * ends + (0.7 - 0.72 / n**0.55) * middle
    return median + _best(from_both, from_quartiles, from_range)


def sd_from_spread(n: Array, span: Array, iqr: Array) -> Array:
    """Wan et al. (2014) from the range or the quartiles' width; Shi et al. (2020) from both."""
    from_range = span / (2.0 * special.ndtri((n - 0.375) / (n + 0.25)))
    from_quartiles = iqr / (2.0 * special.ndtri((0.75 * n - 0.125) / (n + 0.25)))
    weight = 1.0 / (1.0 + 0.07 * n**0.6)
    return _best(weight * from_range + (1.0 - weight) * from_quartiles, from_quartiles, from_range)


def _best(first: Array, second: Array, third: Array) -> Array:
    return np.where(np.isnan(first), np.where(np.isnan(second), third, second), first)
