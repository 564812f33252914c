"""The covariance of clusters of one size, held so that no matrix of that size is needed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array


class Rotation(NamedTuple):
    """The sampling covariance V = Q diag(variances) Q'. Arrays are (replicates, clusters, size)."""

    positions: Array  # (clusters, size): of the effects in the batch
    variances: Array  # below 0 where there is no effect
    vectors: Array | None  # Q, with one more axis; None where V is diagonal

    def forward(self, columns: Array) -> Array:
        """Q' times columns of shape (..., size, any)."""
        return columns if self.vectors is None else self.vectors.swapaxes(-1, -2) @ columns

    def back(self, values: Array) -> Array:
        """Q times values of shape (..., size), for a batch of one."""
        return values if self.vectors is None else (self.vectors[0] @ values[..., None])[..., 0]

    def diagonal_back(self, values: Array) -> Array:
        """The diagonal of Q diag(values) Q', for a batch of one."""
        if self.vectors is None:
            return values
        return (np.square(self.vectors[0]) @ values[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Covariance:
    """Phi = diag(diagonal) + between * ones ones', after a `Rotation`.

    `diagonal` and `ones` end in the axis of a cluster's effects, and `between` in an axis of 1.
    """

    diagonal: Array
    ones: Array
    between: Array

    @lazy
    def shrinkage(self) -> Array:
        """Phi^-1 = diag(1 / diagonal) - shrinkage * z z', with z = ones / diagonal."""
        weight = (np.square(self.ones) / self.diagonal).sum(axis=-1, keepdims=True)
        return self.between / (1.0 + self.between * weight)

    def solve(self, columns: Array) -> Array:
        """Phi^-1 times columns of shape (..., size, any), by Sherman and Morrison's formula."""
        z = (self.ones / self.diagonal)[..., None]
        along = self.shrinkage[..., None] * (z * columns).sum(axis=-2, keepdims=True)
        return columns / self.diagonal[..., None] - z * along

    def times(self, columns: Array) -> Array:
        ones = self.ones[..., None]
        along = self.between[..., None] * (ones * columns).sum(axis=-2, keepdims=True)
        return self.diagonal[..., None] * columns + ones * along

    def dense(self) -> Array:
        return self.times(np.eye(self.diagonal.shape[-1]))
