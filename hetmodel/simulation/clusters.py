"""The design with several effects in a cluster."""

from __future__ import annotations

from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.simulation.designs import design, number_from, sizes_from
from hetmodel.simulation.sources import draw


@design("clustered")
def _clustered(
    rng: np.random.Generator,
    theta: Array,
    law: Any,
    *,
    size: Any,
    variance: Any,
    within: float = 0.5,
    rho: float = 0.0,
) -> dict[str, Any]:
    """k clusters of `size` effects. `within` is the share of tau2 within them."""
    within = number_from("within", within, 0.0, 1.0)
    rho = number_from("rho", rho, 0.0, 0.999)
    sizes = np.round(sizes_from("size", size, rng, theta.shape, 1.0))
    shape = (*theta.shape, int(sizes.max()))
    v = draw("variance", variance, rng, (shape[0], shape[1] * shape[2])).reshape(-1, *shape[1:])
    true = law.mu + np.sqrt(1.0 - within) * (theta[..., None] - law.mu)
    true = true + np.sqrt(within * law.tau2) * rng.standard_normal(shape)
    shared = np.sqrt(rho) * rng.standard_normal((*theta.shape, 1))
    effect = true + np.sqrt(v) * (shared + np.sqrt(1.0 - rho) * rng.standard_normal(shape))
    return {
        "effect": np.where(np.arange(shape[2]) < sizes[..., None], effect, np.nan).reshape(
            shape[0], -1
        ),
        "variance": v.reshape(len(v), -1),
        "cluster": np.repeat(np.arange(shape[1]), shape[2]),
        "tau2_within": within * law.tau2,
    }
