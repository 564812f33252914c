"""A test for differences between subgroups that holds its size with few, unequal studies.

The test is ours. Effects have the shape (resamples, studies), and `members` (studies, groups).
"""

from __future__ import annotations

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import make_batch
from hetmodel.families import family_of

RESAMPLES = 9_999
_CELLS = 1_000_000


def _ratio(effect: Array, variance: Array, members: Array) -> Array:
    """The weighted sum of squares between groups over that within them, for each row.

    The weights take tau2 as larger than the effects' whole variance, so that no study dominates.
    """
    effect = effect - effect.mean(axis=1, keepdims=True)
    w = 1.0 / (variance + np.median(variance) + effect.var(axis=1, ddof=1, keepdims=True))
    weights = w @ members
    sums = (w * effect) @ members
    means = sums / weights
    overall = sums.sum(axis=1) / weights.sum(axis=1)
    between = (weights * np.square(means - overall[:, None])).sum(axis=1)
    within = (w * np.square(effect - means @ members.T)).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(between > 0, between / within, 0.0)


def between_groups(
    effect: Array, variance: Array, group: Array, resamples: int = RESAMPLES, seed: int = 0
) -> tuple[float, float]:
    """F, and its p-value among data drawn with one mean and REML's tau2 for all the studies."""
    order = np.lexsort((np.abs(effect - effect.mean()), variance))  # so that order plays no part
    effect = effect[order]
    variance = variance[order]
    group = group[order]
    members = 1.0 * (group[:, None] == np.unique(group))
    k = len(effect)
    tau2 = family_of(make_batch(effect[None], variance, "generic")).maximise(True)[0]
    observed = _ratio(effect[None], variance, members).item()
    reached = 1
    rng = np.random.default_rng(seed)
    size = max(_CELLS // k, 1)
    for done in range(0, resamples, size):
        drawn = rng.standard_normal((min(size, resamples - done), k)) * np.sqrt(variance + tau2)
        reached += int(np.count_nonzero(_ratio(drawn, variance, members) >= observed))
    count = members.shape[1]
    return observed * (k - count) / (count - 1), reached / (resamples + 1)
