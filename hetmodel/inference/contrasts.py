"""What the combinations of one regression's coefficients share, where the variances are known.

Each combination is fitted as the mu of a rotated design. They all have one tau2, so the work that
depends on tau2 alone is done once, and kept with the regression's `residual` fit.

This way of computing them is ours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Chebyshev

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch

if TYPE_CHECKING:
    from hetmodel.inference.registry import Inference


def _solutions(batch: Batch, tau2: Array) -> tuple[Array, Array]:
    """At each tau2: the coefficients (points, p), and a root of their covariance (points, p, p)."""
    assert batch.design is not None
    columns = np.column_stack([batch.design[:-1], batch.effect[0]])
    coefficients = []
    roots = []
    for value in tau2:
        weighted = columns / np.sqrt(batch.variance[0] + value)[:, None]
        triangle = np.asarray(np.linalg.qr(weighted, mode="r"))
        roots.append(np.linalg.inv(triangle[:-1, :-1]))
        coefficients.append(roots[-1] @ triangle[:-1, -1])
    return np.array(coefficients), np.array(roots)


def mean_at(contrast: Inference, tau2: Array) -> tuple[Array, Array]:
    """The contrast's mu and its variance at each of these values of tau2."""
    shared = contrast.residual
    assert contrast.batch.design is not None
    assert shared.batch.design is not None
    coefficients, roots = shared.cached(
        ("solutions", tau2.tobytes()), lambda: _solutions(shared.batch, tau2)
    )
    # A design's columns are orthogonal, so mu is the fitted values' projection on the last one.
    last = contrast.batch.design[:-1, -1]
    weights = last @ shared.batch.design[:-1] / (last @ last)
    return coefficients @ weights, np.square(weights @ roots).sum(axis=1)


def q_between(batch: Batch, low: float, high: float) -> Callable[[Array], Array]:
    """The generalised Q as a function of tau2 from `low` to `high`, interpolated to about 1e-10.

    Its log is smooth in log(tau2 + the least variance), since its poles lie below minus that.
    """
    offset = batch.variance.min()
    ends = np.log([low + offset, high + offset]) + np.array([0.0, 1e-6])

    def log_q(position: Array) -> Array:
        return np.log(np.maximum(batch.at(np.exp(position)[None] - offset).q[0], 1e-300))

    series = Chebyshev.interpolate(log_q, 12 + int(4.0 * np.ptp(ends)), ends)
    return lambda tau2: np.exp(series(np.log(tau2 + offset)))
