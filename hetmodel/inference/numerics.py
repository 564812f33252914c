"""Quantiles and a search that work on a whole batch at once."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.errors import DataError


def check_level(level: float) -> float:
    if not isinstance(level, Real) or not 0.0 < level < 1.0:
        raise DataError(f"level must be a fraction between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def z_value(level: float) -> float:
    return float(special.ndtri(0.5 + 0.5 * level))


def _by_df(function: Callable[[Array, float], Array], df: Array, p: float) -> Array:
    """A batch has few different degrees of freedom, and quantiles are slow."""
    if len(df) < 32:
        return function(df, p)
    if (df == df[0]).all():
        return np.full(len(df), function(df[:1], p)[0])
    distinct, which = np.unique(df, return_inverse=True)
    return function(distinct, p)[which]


def t_value(df: Array | None, level: float) -> Array | float:
    """The two-sided critical value of t, or of the normal if df is None. NaN for df = 0."""
    return z_value(level) if df is None else _by_df(special.stdtrit, df, 0.5 + 0.5 * level)


def chi2_above(df: Array, p: float) -> Array:
    """The value that a chi-square exceeds with probability p."""
    return _by_df(special.chdtri, df, p)


def two_sided_p(statistic: Array, df: Array | None) -> Array:
    tail = special.ndtr(-np.abs(statistic)) if df is None else special.stdtr(df, -np.abs(statistic))
    return 2.0 * tail


def lowest(function: Callable[[Array], Array], rows: int, rounds: int = 4) -> tuple[Array, Array]:
    """Each row's least value over [0, 1] and where it is, by ever finer grids.

    `function` maps points of shape (rows, n) to values; NaN means that a point does not count.
    """
    points = np.broadcast_to(np.linspace(0.0, 1.0, 33), (rows, 33))
    step = 1.0 / 32
    index = np.arange(rows)
    for _ in range(rounds + 1):
        values = function(points)
        best = np.where(np.isnan(values), np.inf, values).argmin(axis=1)
        least = values[index, best]
        where = points[index, best]
        step /= 4.0
        points = np.clip(where[:, None] + step * np.arange(-3, 4), 0.0, 1.0)
    return least, where


def bracketed_root(
    function: Callable[[Array], Array], a: Array, fa: Array, b: Array, fb: Array, steps: int = 12
) -> Array:
    """Each root between a and b, by the Illinois method. Without a change of sign, b stays."""
    idle = ~(np.sign(fa) * np.sign(fb) < 0)
    for _ in range(steps):
        x = b - fb * (b - a) / (fb - fa)
        x = np.where(idle | (fb == 0), b, np.where(np.isfinite(x + fa + fb), x, 0.5 * (a + b)))
        if (x == b).all():
            break
        fx = function(x)
        across = np.sign(fx) * np.sign(fb) < 0
        a = np.where(across, b, a)
        fa = np.where(across, fb, 0.5 * fa)
        b = x
        fb = fx
    return b
