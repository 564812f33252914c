"""Find the counts that send a coefficient to infinity.

A count that lies at one end of what is possible, such as no events in a treated arm, grows more
likely the further its effect moves that way. If the coefficients can move some such studies all
the way while every other study stays put, the data are "separated" (Albert and Anderson 1984).
The likelihood of those studies is then 1 at every tau, so they say nothing of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.kernels.counts import laws

_TOLERANCE = 1e-8


class Separation(NamedTuple):
    studies: Array  # (replicates, studies): those whose effect goes to infinity
    mean: Array  # (replicates,): 0 where mu is finite; else -inf, inf, or NaN if it can be either


def _ends(counts: Array, law: int) -> tuple[Array, Array]:
    """Which counts are as low as they can be, and which as high."""
    events1, size1, events2, size2 = np.moveaxis(counts, 2, 0)
    if law == laws.HYPERGEOMETRIC:
        return (events1 == 0) | (events2 == size2), (events1 == size1) | (events2 == 0)
    if law == laws.CONDITIONAL:
        return events1 == 0, events2 == 0
    return events1 == 0, (events1 == size1) & (law == laws.BINOMIAL)


def separation(counts: Array, law: int, present: Array, design: Array | None) -> Separation:
    """`design` has a row for each study, and mu is the coefficient of its last column."""
    low, high = (np.broadcast_to(end, present.shape) for end in _ends(counts, law))
    mean = np.zeros(len(present))
    if design is None:
        mean[(low | ~present).all(axis=1)] = -np.inf
        mean[(high | ~present).all(axis=1)] = np.inf
        mean[~present.any(axis=1)] = 0.0
        return Separation(present & np.isinf(mean)[:, None], mean)
    studies = np.zeros(present.shape, bool)
    side = 1.0 * high - low
    for r in np.flatnonzero((present & (side != 0)).any(axis=1)):
        here = present[r]
        studies[r, here], mean[r] = _in_a_regression(design[here], side[r, here])
    return Separation(studies, mean)


def _in_a_regression(design: Array, side: Array) -> tuple[Array, float]:
    """By linear programs (Konis 2007). `side` is -1 or 1 for a count at an end, and otherwise 0."""
    at_an_end = side != 0
    separated = np.zeros(len(side), bool)
    # The directions in which the coefficients can move and leave the other studies where they are.
    inner = design[~at_an_end]
    sizes, directions = np.linalg.eigh(inner.T @ inner)
    free = directions[:, sizes < _TOLERANCE**1.5 * len(design)]
    if not free.size:
        return separated, 0.0

    from scipy import sparse
    from scipy.optimize import linprog

    outward = side[at_an_end, None] * design[at_an_end] @ free
    outward[np.abs(outward) < _TOLERANCE] = 0.0
    count, width = outward.shape
    # Each study scores how far a direction moves it outward, up to 1. None may move inward.
    scores = linprog(
        np.r_[np.zeros(width), -np.ones(count)],
        sparse.hstack([-outward, sparse.identity(count)]),
        np.zeros(count),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    ).x[width:]
    separated[at_an_end] = scores > 0.5
    if not separated.any():
        return separated, 0.0
    rises, falls = (
        linprog(-sign * free[-1], -outward, np.zeros(count), bounds=(-1, 1)).fun < -1e-6
        for sign in (1.0, -1.0)
    )
    if rises and falls:
        return separated, np.nan
    return separated, np.inf if rises else -np.inf if falls else 0.0
