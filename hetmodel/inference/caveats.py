"""What must be said beside an interval, whichever method made it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.measures import Measure
from hetmodel.families.base import COUNTS
from hetmodel.inference import measures
from hetmodel.inference.measures.definitions import is_logistic
from hetmodel.inference.registry import POSTERIOR, RANDOM, Inference, Method, Request

FITTED_VARIANCES = "From fitted variances, not reported ones."
NO_P_VALUE = f"{FITTED_VARIANCES} Chi-square does not apply, so there is no p-value."
IMPOSSIBLE = "The interval reaches values that this measure cannot have."
_NO_LIMIT = "so CV_B has no upper limit, and M1 and M2 reach 1."

Notes = Iterator[tuple[Any, str]]


def impossible(scale: Measure, limits: Array) -> Array:
    """The double arcsine goes back to a possible proportion from any value."""
    low, high = (-np.inf, np.inf) if scale.transform else scale.bounds
    return (limits[:, 0] < low) | (limits[:, 1] > high)


def about(inference: Inference, request: Request, method: Method, limits: Array) -> Notes:
    batch = inference.batch
    quantity = request.quantity
    if method.caveat:
        yield True, method.caveat
    if quantity.group in (measures.MEAN, measures.PREDICTION) and batch.scale.is_bounded:
        yield impossible(batch.scale, limits), IMPOSSIBLE
    of_tau2 = quantity.group in (measures.VARIANCE, measures.RATIO)
    if of_tau2 and COUNTS in inference.offers and RANDOM in inference.offers:
        yield inference.family.uninformed, "These counts say nothing of tau2."
    if quantity.group == measures.RATIO:
        yield from _about_ratio(inference, request, limits)
    if quantity.name in ("I2", "H2", "R_I", "R_M", "R_b", "DR", "Q"):
        yield inference.family.fitted, FITTED_VARIANCES
    if quantity.name.startswith("J2") and is_logistic(batch):
        yield (
            True,
            "On the latent logistic scale, where the variance among individuals is pi^2 / 3.",
        )
    if batch.scale.is_generic and quantity.name in ("I2_A", "J2", "I2_ANOVA"):
        yield True, "Takes the effects as raw means or their differences; give the measure."


def _about_ratio(inference: Inference, request: Request, limits: Array) -> Notes:
    """A ratio's interval has a mean's interval inside it, which need not be the one on show."""
    if origin := inference.batch.scale.zero_means:
        yield True, f"This sets tau against the mean's distance from {origin}, so do not report it."
    if POSTERIOR in inference.offers:
        return
    shown = inference.method(measures.QUANTITIES["mu"], None)
    mean = inference.mean_limits(None, request).values
    holds_zero = (mean[:, 0] <= 0) & (mean[:, 1] >= 0)
    unbounded = limits[:, 1] >= (1.0 if request.quantity.is_share else np.inf)
    if not np.count_nonzero(holds_zero | unbounded):
        return
    own = ~(request.widest_at_zero & (inference.estimate(measures.QUANTITIES["tau2"]) == 0))
    yield unbounded & holds_zero & own, f"The {shown.name} interval for mu includes 0, {_NO_LIMIT}"
    yield (
        unbounded & ~holds_zero & own & (inference.estimate(request.quantity) > 0),
        f"This method allows a mean of 0, unlike the {shown.name} interval for mu, {_NO_LIMIT}",
    )
    yield (
        ~unbounded & holds_zero & (limits[:, 1] > 0),
        f"The {shown.name} interval for mu reaches 0, where CV_B has no limit. This method takes a "
        "narrower one, so its upper limit may be too low.",
    )
