"""The exact likelihoods of counts, as terms of a PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch


def add_counts(pm: Any, batch: Batch, mu: Any, tau: Any) -> None:
    """Each theta_i is sampled about its normal approximation, which leaves no funnel."""
    effect = batch.effect[0]
    variance = batch.variance[0]
    total = variance + tau**2
    shrink = pm.math.sqrt(variance / total)
    z = tau * (effect - mu) / total + shrink * pm.Flat("theta_z", dims="study")
    theta = pm.Deterministic("theta", mu + tau * z, dims="study")
    pm.Potential("effects", pm.math.sum(pm.math.log(shrink) - 0.5 * z * z))

    assert batch.counts is not None
    a, n1, c, n2 = batch.counts[0].T
    observed: dict[str, Any] = {"observed": a.astype(int), "dims": "study"}
    law = batch.scale.likelihood
    if law == "Poisson":
        pm.Poisson("events", n1 * pm.math.exp(theta), **observed)
    elif law == "binomial":
        pm.Binomial("events", n1.astype(int), logit_p=theta, **observed)
    elif law == "conditional":
        pm.Binomial("events", (a + c).astype(int), logit_p=theta + np.log(n1 / n2), **observed)
    else:
        cells = np.array([a, n1 - a, c, n2 - c])
        pm.Potential("events", _hypergeometric(pm, cells, theta, variance.min()))


def _hypergeometric(pm: Any, observed: Array, theta: Any, least_variance: float) -> Any:
    """Of the cells (4, studies). The tables within 12 SDs hold all the probability that matters."""
    reach = int(12.0 * least_variance**-0.5) + 30
    steps = np.arange(-reach, reach + 1.0)
    cells = observed[:, :, None] + np.outer([1, -1, -1, 1], steps)[:, None]
    logs = np.where(cells >= 0, -special.gammaln(np.maximum(cells, 0.0) + 1.0), -1e30).sum(axis=0)
    terms = logs - logs[:, [reach]] + theta[:, None] * steps
    return -pm.math.sum(pm.math.logsumexp(terms, axis=1, keepdims=False))
