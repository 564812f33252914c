"""Traces behind the standard errors of variance estimates, with no k-by-k matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch


def trace_product(batch: Batch, weights: Array, first: Any, second: Any) -> Array:
    """tr(P F P S), for diagonal F and S and the residual projector P of these weights.

    With Z an orthonormal basis of the weighted design, leverages h, f = wF and s = wS, this is
    sum f s (1 - 2h) + tr(Z'fZ Z'sZ).
    """
    f, s = (np.where(batch.present, weights * x, 0.0) for x in (first, second))
    if batch.design is None:
        h = weights / weights.sum(axis=1, keepdims=True)
        both = (f * h).sum(axis=1) * (s * h).sum(axis=1)
    else:
        basis = np.linalg.qr(np.sqrt(np.nan_to_num(weights))[:, :, None] * batch.design[:-1])[0]
        h = np.square(basis).sum(axis=2)
        left, right = (basis.transpose(0, 2, 1) @ (x[:, :, None] * basis) for x in (f, s))
        both = (left * right).sum(axis=(1, 2))
    return (f * s * (1.0 - 2.0 * h)).sum(axis=1) + both


def quadratic_form_variance(batch: Batch, weights: Any, tau2: Array) -> Array:
    """The variance of a Q statistic with fixed weights: 2 tr(P V P V), V = diag(v + tau2)."""
    total = batch.variance + tau2[:, None]
    return 2.0 * trace_product(batch, np.where(batch.present, weights, 0.0), total, total)


def information(batch: Batch, weights: Array, first: Any, second: Any, restricted: bool) -> Array:
    """The expected information between two variance components, given their derivatives."""
    if restricted:
        return 0.5 * trace_product(batch, weights, first, second)
    return 0.5 * batch.total(weights * weights * first * second)


def for_both_variances(
    batch: Batch, weights: Array, unit: Array, sigma2: Array | None, restricted: bool
) -> Array:
    """Sangnawakij et al.'s section 5, plus what reported sample variances say of sigma2."""
    matrix = np.empty((len(batch), 2, 2))
    dof = batch.within[0]
    matrix[:, 0, 0] = information(batch, weights, unit, unit, restricted)
    matrix[:, 0, 0] += np.where(dof > 0, 0.5 * dof / np.square(sigma2), 0.0)  # type: ignore[arg-type]
    matrix[:, 0, 1] = matrix[:, 1, 0] = information(batch, weights, unit, 1.0, restricted)
    matrix[:, 1, 1] = information(batch, weights, 1.0, 1.0, restricted)
    return matrix


def inverse(matrix: Array) -> Array:
    """Of 2-by-2 information matrices. Where sigma2 plays no part, its entries are 0."""
    a = matrix[:, 0, 0]
    b = matrix[:, 0, 1]
    d = matrix[:, 1, 1]
    absent = a == 0.0
    a = np.where(absent, np.inf, a)
    first = 1.0 / (a - b * b / d)
    second = 1.0 / (d - b * b / a)
    across = -b / a * second
    return np.stack([first, across, across, second], axis=1).reshape(-1, 2, 2)


def gram(batch: Batch) -> Array:
    """det X'X of a design whose columns are orthogonal, and all but the last of unit length."""
    assert batch.design is not None
    return batch.total(np.square(batch.design[:-1, -1]))
