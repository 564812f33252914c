"""An interval as a result shows it: with its caveats, and with what one study allows."""

from __future__ import annotations

import numpy as np

from hetmodel.inference import caveats
from hetmodel.inference.base import POSTERIOR, Inference, Limits, Request
from hetmodel.inference.measures import MEAN


def limits_of(inference: Inference, request: Request, asked: str | None) -> tuple[str, Limits]:
    """The name of the method used, and its limits."""
    method = inference.method(request.quantity, asked)
    name, shared = method.name, inference.residual
    if request.quantity.is_residual and shared is not inference:
        values, notes = shared.cached((method, request), lambda: method.function(shared, request))
    else:
        values, notes = method.function(inference, request)
    notes = [*notes, *caveats.about(inference, request, method, values)]
    if not inference.cached("alone", lambda: bool(np.isnan(inference.batch.df).any())):
        return name, Limits(values, notes)
    alone, mean = np.isnan(inference.batch.df), request.quantity.group == MEAN
    if POSTERIOR in inference.offers:
        return name, Limits(values, [(alone, "One study: tau rests on its prior."), *notes])
    if mean and name == "wald":
        return name, Limits(values, notes)
    note, values = "Not estimable from one study.", np.where(alone[:, None], np.nan, values)
    if mean and asked is None:
        wald = inference.method(request.quantity, "wald").function(inference, request)
        values[alone] = wald.values[alone]
        if np.isnan(values[alone]).all():
            return name, Limits(values, [(alone, note), *((x & ~alone, y) for x, y in notes)])
        note, name = (
            "One study: this is its own Wald interval, which is narrower than one from t.",
            "wald" if alone.all() else name,
        )
    return name, Limits(values, [(alone, note), *((x & ~alone, text) for x, text in notes)])
