"""Two ways to use rows that give no effect of their own. Both are for sensitivity analyses."""

from __future__ import annotations

import numpy as np
from scipy import special

from hetmodel.arrays import Array


def borrowed_smds(
    g: Array, sd: Array, difference: Array, unit: Array, sizes: Array
) -> tuple[Array, Array]:
    """Effects and variances for the `difference`s with these u, over the others' mean SD.

    `g`, `sd` and `sizes` (their u) are of the studies with an SD. The variances allow for the
    scatter of the SDs, shrunk towards a log-SD variance of 1/4, and for the error in their mean.
    """
    logs = np.log(sd)
    count = len(sd)
    scatter = np.expm1((np.square(logs - logs.mean()).sum() + 1.0) / (count + 3.0))
    shared = np.average(g, weights=1.0 / sizes) ** 2 * scatter * (count + len(unit)) / count
    return difference / sd.mean(), unit * (1.0 + scatter) + shared


def arm_based(means: Array, sizes: Array, level: float) -> tuple[float, float, float]:
    """The median and limits of the mean difference, from rows of two arms of which one may be NaN.

    An arm's mean is alpha + b +- (mu + e) / 2 + error. The variances are taken relative to their
    sum: kappa is the studies' share, and r ~ Beta(1, 1/8) heterogeneity's of the rest.
    """
    from scipy import optimize

    has = np.isfinite(means + sizes)
    paired = has.all(axis=1)
    df = has.sum() - 2
    error = np.where(has, 1.0 / sizes, 1.0) / np.exp(np.log((1.0 / sizes[paired]).sum(1)).mean())
    side = np.array([0.5, -0.5])
    both = has[:, :, None] & has[:, None, :]
    centred = np.where(has, means - means[has].mean(), 0.0)
    columns = np.stack([1.0 * has, has * side, centred], axis=2)  # the design, then the data
    parts = []
    for x, first in zip(*special.roots_jacobi(8, -7.0 / 8.0, 0.0), strict=True):
        for z, second in zip(*special.roots_legendre(20), strict=True):
            r = 0.5 * (x + 1.0)
            kappa = 0.5 * (z + 1.0)
            own = r * np.outer(side, side) + (1.0 - r) * error[:, :, None] * np.eye(2)
            blocks = np.where(both, kappa + (1.0 - kappa) * own, np.eye(2))
            sums = (columns.transpose(0, 2, 1) @ np.linalg.solve(blocks, columns)).sum(axis=0)
            covariance = np.linalg.inv(sums[:2, :2])
            beta = covariance @ sums[:2, 2]
            q = sums[2, 2] - beta @ sums[:2, 2]
            logs = np.log(np.linalg.det(blocks)).sum() - np.linalg.slogdet(covariance)[1]
            weight = np.log(first * second) - 0.5 * (logs + df * np.log(q))
            parts.append((weight, beta[1], np.sqrt(q / df * covariance[1, 1])))
    logs, centre, scale = np.array(parts).T
    mass = special.softmax(logs)

    def quantile(p: float) -> float:
        each = centre + scale * special.stdtrit(df, p)
        pad = scale.min()
        ends = each.min() - pad, each.max() + pad
        return optimize.brentq(
            lambda x: mass @ special.stdtr(df, (x - centre) / scale) - p, *ends, xtol=1e-10 * pad
        )

    return quantile(0.5), quantile(0.5 - 0.5 * level), quantile(0.5 + 0.5 * level)
