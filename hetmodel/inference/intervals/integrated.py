"""Average over the unknown variances of Sangnawakij's model, instead of fixing them.

With no variance known, the weights are the restricted likelihood times a flat prior on the share
tau2 / (tau2 + g), where g is the geometric mean of the studies' variances; given the share, mu is
a t. With some known, the prior is flat in log sigma2 and in log(tau2 + g).

The method is ours.
"""

from __future__ import annotations

import numpy as np

from hetmodel.inference.estimates import Estimates
from hetmodel.inference.mixture import Mixture, prior_rows
from hetmodel.kernels.posterior.quadrature import FIXED, REFERENCE, SHARE


def integrated(estimates: Estimates, *, over_both: bool = False) -> Mixture:
    """`over_both` keeps the common factor of the variances on the grid too, as ratios need."""

    def build() -> Mixture:
        batch = estimates.batch
        closed = (batch.missing == batch.k) & (not over_both)
        tau = prior_rows(np.where(closed, SHARE, REFERENCE))
        sigma = prior_rows(np.where(closed, FIXED, REFERENCE), 1.0)
        # The error estimate is for interpolation within a panel; sums over nodes do far better.
        tolerance = 1e-5 if over_both or closed.all() else 2e-3
        df = np.where(closed, batch.df, np.inf)
        rough = not (over_both or closed.all())
        return Mixture(batch, tau, sigma, df=df, tolerance=tolerance, rough=rough)

    return estimates.cached(("integrated", over_both), build)
