"""The cluster-robust interval for mu: CR2 with Satterthwaite's degrees of freedom.

The variance is Bell and McCaffrey's (2002), for inverse-variance weights as in Tipton (2015). For
one cluster, with design X, residuals e and model covariance Phi:

    M = (sum of X' Phi^-1 X)^-1      the covariance of the coefficients
    G = Phi - X M X'                 the covariance of e
    A G A = Phi                      defines the symmetric adjustment A
    g = A Phi^-1 X M c               where c picks mu

The variance of mu is the sum of (g'e)^2. No rotation of a cluster changes it, so the work is done
where Phi = diag(d) + between * x x'. Arrays start with the axes (replicates, clusters).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.families.base import CLUSTERS
from hetmodel.families.covariance import Covariance
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.mean import pivot
from hetmodel.inference.registry import RANDOM

_LARGEST_DENSE = 48  # effects in a cluster, past which no matrix of its size is formed
_STEP, _REACH = 0.4, 9.0  # of the trapezium rule in log t: its errors are about 1e-11


class Robust(NamedTuple):
    se: Array
    df: Array
    one_cluster: Array  # mu rests on one cluster, whose residuals say nothing of its error
    no_residuals: Array  # every cluster lies on the fit, so the robust error would be 0


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _adjust_densely(phi: Covariance, design: Array, bread: Array, vector: Array) -> Array:
    """A times the vector, as L (L' G L)^(-1/2) L' with Phi = L L'. A singular G is passed over."""
    total = phi.dense()
    root = np.linalg.cholesky(total)
    rest = total - design @ bread @ _transposed(design)
    values, vectors = np.linalg.eigh(_transposed(root) @ rest @ root)
    floor = 1e-12 * np.square(np.trace(total, axis1=2, axis2=3))[..., None]
    turned = root @ vectors
    inverse = np.where(values > floor, values, np.inf) ** -0.5
    return turned @ (inverse[..., None] * (_transposed(turned) @ vector))


def _adjust_by_quadrature(phi: Covariance, design: Array, bread: Array, vector: Array) -> Array:
    """The same in time and memory linear in the cluster's size. This way of computing it is ours.

    A = (2 / pi) times the integral over t > 0 of (G + t^2 Phi^-1)^-1. That matrix is diagonal but
    for a part of low rank, so Woodbury's identity inverts it.
    """
    # In coordinates where M = I, the eigenvalues of X' Phi^-1 X are the cluster's leverages.
    sizes, directions = np.linalg.eigh(bread)
    design = design @ (directions * np.sqrt(np.maximum(sizes, 0.0))[..., None, :])
    weighted = phi.solve(design)
    leverage, turn = np.linalg.eigh(_transposed(design) @ weighted)
    alone = leverage > 1.0 - 1e-9

    # Where the cluster alone fixes a direction, G is singular, and that direction is taken out.
    null = (weighted @ turn) * alone[..., None, :]
    image = phi.solve(null)
    gram = _transposed(null) @ image + np.eye(alone.shape[-1]) * ~alone[..., None]
    vector = vector - image @ np.linalg.solve(gram, _transposed(null) @ vector)

    least = phi.diagonal.min(axis=2) * np.sqrt(1.0 - np.where(alone, 0.0, leverage).max(axis=2))
    most = phi.diagonal.max(axis=2) + phi.between[..., 0] * np.square(phi.ones).sum(axis=2)
    count = int((np.nanmax(np.log(most / least), initial=0.0) + 2.0 * _REACH) / _STEP) + 2
    low_rank = np.concatenate(
        [
            (np.sqrt(phi.between) * phi.ones)[..., None],
            (np.sqrt(phi.shrinkage) * phi.ones / phi.diagonal)[..., None],
            design,
        ],
        axis=3,
    )
    signs = np.diag(np.r_[1.0, -np.ones(low_rank.shape[3] - 1)])
    total = np.zeros(vector.shape)
    for node in range(count):
        t = (least * np.exp(node * _STEP - _REACH))[..., None, None]
        columns = low_rank * np.where(np.arange(len(signs)) == 1, t, 1.0)
        diagonal = phi.diagonal[..., None] + t * t / phi.diagonal[..., None]
        scaled = columns / diagonal
        core = signs + _transposed(columns) @ scaled
        # A hair off singular, for the directions that were taken out.
        core = core + 1e-15 * signs
        solved = vector / diagonal - scaled @ np.linalg.solve(core, _transposed(scaled) @ vector)
        # Past either end, the terms fall geometrically.
        weight = 1.0 / (1.0 - np.exp(-_STEP)) if node in (0, count - 1) else 1.0
        total += weight * t * solved
    return total * (2.0 * _STEP / np.pi)


def _robust(e: Estimates) -> Robust:
    assert e.others is not None
    blocks = e.family.clusters_at(np.nan_to_num(e.tau2), np.nan_to_num(e.others["tau2_within"]))

    # Step 1: generalised least squares.
    weighted = [phi.solve(design) for phi, design, _ in blocks]
    sums = sum(
        (_transposed(own) @ np.concatenate([design, effect], axis=3)).sum(axis=1)
        for own, (_, design, effect) in zip(weighted, blocks, strict=True)
    )
    assert isinstance(sums, np.ndarray)
    bread = np.linalg.pinv(sums[..., :-1], hermitian=True)[:, None]
    coefficients = bread @ sums[:, None, :, -1:]

    # Step 2: each cluster's g'e, g' Phi g and g'X.
    parts = []
    for own, (phi, design, effect) in zip(weighted, blocks, strict=True):
        size, width = design.shape[2:]
        adjust = _adjust_densely if size <= max(_LARGEST_DENSE, width) else _adjust_by_quadrature
        g = adjust(phi, design, bread, own @ bread[..., -1:])
        beside = np.concatenate([effect - design @ coefficients, phi.times(g), design], axis=3)
        parts.append((_transposed(g) @ beside)[:, :, 0])
    each = np.concatenate(parts, axis=1)
    scores = each[..., 0]
    loadings = each[..., 2:]

    # Step 3: the scores' covariance under the model gives Satterthwaite's degrees of freedom.
    # Its diagonal is g'Gg, and off that it is -(g'X) M (X'g) for each pair of clusters.
    fitted = ((loadings @ bread[:, 0]) * loadings).sum(axis=2)
    diagonal = each[..., 1] - fitted
    pairs = bread[:, 0] @ (_transposed(loadings) @ loadings)
    off_diagonal = (pairs * _transposed(pairs)).sum(axis=(1, 2)) - np.square(fitted).sum(axis=1)
    df = np.square(diagonal.sum(axis=1)) / (np.square(diagonal).sum(axis=1) + off_diagonal)

    one_cluster = diagonal.sum(axis=1) < 0.99 * np.square(e.se)
    se = np.where(np.isnan(e.tau2), np.nan, np.sqrt(np.square(scores).sum(axis=1)))
    no_residuals = ~one_cluster & (se < 1e-8 * e.se)
    by_model = one_cluster | no_residuals
    se = np.where(by_model, e.se, se)
    return Robust(se, np.where(by_model, e.family.df, df), one_cluster, no_residuals)


def _doubts(e: Estimates, se: Array) -> list[tuple[Any, str]]:
    found = e.cached("cr2", lambda: _robust(e))
    return [
        (
            found.one_cluster,
            "This rests on one cluster, so there is no robust error: the t interval is given.",
        ),
        (
            found.no_residuals,
            "The clusters agree exactly, so there is no robust error: the t interval is given.",
        ),
        (
            ~found.one_cluster & ~found.no_residuals & (found.df < 4),
            "With under 4 degrees of freedom, the robust error is itself unsure.",
        ),
        (
            se < 0.5 * e.se,
            "The robust error is under half the model's, by chance; report method t.",
        ),
    ]


@pivot("cr2", RANDOM, CLUSTERS, doubts=_doubts)
def _cr2(e: Estimates) -> tuple[Array, Array | None]:
    found = e.cached("cr2", lambda: _robust(e))
    return found.se, found.df
