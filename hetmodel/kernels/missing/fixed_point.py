"""The iteration of Sangnawakij et al. (2019), equations 8 to 10, as published."""

from __future__ import annotations

import math

from hetmodel.arrays import Array
from hetmodel.kernels.normal.wls import Data, U, Y, load, scratch, solve_at
from hetmodel.kernels.runtime.jit import kernel

TOLERANCE = 1e-5  # section 7; absolute, so this solver alone depends on the units


@kernel
def fixed_point(start: int, stop: int, data: Data, limit: int, trace: Array, out: Array) -> None:
    """out[:, r] = mu, sigma2, tau2, the steps taken, and 1 if they settled.

    The first len(trace) iterates, from the start on, are written to `trace`.
    """
    s = scratch(data)
    for r in range(start, stop):
        row = load(data, r, s)
        common = solve_at(row, 0.0, 1.0)
        mu = common.mu - row.centre
        sigma2 = common.rss / row.n
        tau2 = 0.0
        steps, settled = 0, False
        while True:
            if steps < len(trace):
                trace[steps, 0] = mu + row.centre
                trace[steps, 1] = sigma2
                trace[steps, 2] = tau2
            if settled or steps == limit or not math.isfinite(mu + sigma2 + tau2):
                break
            weight = moment = within = units = between = squares = 0.0
            for i in range(row.n):
                u = s[U, i]
                square = (s[Y, i] - mu) ** 2
                w = 1.0 / (tau2 + sigma2 * u)
                weight += w
                moment += w * s[Y, i]
                within += (square - tau2) * u * w * w
                units += u * u * w * w
                between += (square - sigma2 * u) * w * w
                squares += w * w
            new = moment / weight, within / units, between / squares
            settled = (
                abs(new[0] - mu) < TOLERANCE
                and abs(new[1] - sigma2) < TOLERANCE
                and abs(new[2] - tau2) < TOLERANCE
            )
            mu, sigma2, tau2 = new
            steps += 1
        out[0, r] = mu + row.centre
        out[1, r] = sigma2
        out[2, r] = tau2
        out[3, r] = steps
        out[4, r] = settled
