"""Tests that tau2 is 0: Cochran's, and Lin's (2020) by resampling."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from hetmodel.arrays import Array, frozen
from hetmodel.errors import UnavailableError, whole_number
from hetmodel.families.base import Family
from hetmodel.inference.measures.q_statistics import needs_plain_variances, observed_statistics
from hetmodel.kernels.normal import resampling
from hetmodel.kernels.normal.resampling import STATISTICS
from hetmodel.kernels.runtime.threads import each

_BLOCK = 64  # replicates that share a random stream, however many threads there are


def q_p_value(family: Family) -> Array:
    return special.chdtrc(family.cochran_df, family.cochran)


def resampling_p_values(
    family: Family, names: Sequence[str], resamples: int, seed: int
) -> dict[str, tuple[Array, Array]]:
    """Each statistic and its p-value, by Lin's (2020) parametric resampling under tau2 = 0."""
    batch = family.batch
    if reason := needs_plain_variances(family):
        raise UnavailableError(f"The resampling test is not available: {reason}.")
    whole_number("resamples", resamples)
    whole_number("seed", seed, 0)
    observed = frozen(observed_statistics(batch))
    p = np.empty((len(batch), 7 if {"I2_r", "I2_m"} & set(names) else 5))

    def block(start: int) -> None:
        rng = np.random.Generator(np.random.SFC64([seed, start]))
        stop = min(start + _BLOCK, len(batch))
        resampling.resample(start, stop, batch.data, observed, rng, resamples, p)

    each(block, range(0, len(batch), _BLOCK))
    return {
        name: (observed[:, STATISTICS.index(name)], p[:, STATISTICS.index(name)]) for name in names
    }
