"""An interval as a result shows it: with its caveats, and with what one study allows."""

from __future__ import annotations

import numpy as np

from hetmodel.inference import caveats
from hetmodel.inference.measures import MEAN
from hetmodel.inference.registry import POSTERIOR, Inference, Limits, Request
from hetmodel.notes import Note

NEEDS_TWO = "Not estimable from one study."
_OWN_WALD = "One study: this is its own Wald interval, which is narrower than one from t."


def limits_of(inference: Inference, request: Request, asked: str | None) -> tuple[str, Limits]:
    """The name of the method used, and its limits."""
    method = inference.method(request.quantity, asked)
    name = method.name
    shared = inference.residual
    if request.quantity.is_residual and shared is not inference:
        values, notes = shared.cached((method, request), lambda: method.function(shared, request))
    else:
        values, notes = method.function(inference, request)
    notes = [*notes, *caveats.about(inference, request, method, values)]
    if not inference.cached("alone", lambda: bool(np.isnan(inference.batch.df).any())):
        return name, Limits(values, notes)
    alone = np.isnan(inference.batch.df)
    mean = request.quantity.group == MEAN
    if POSTERIOR in inference.offers:
        note = Note("one-study", "One study: tau rests on its prior.")
        return name, Limits(values, [(alone, note), *notes])
    if mean and name == "wald":
        return name, Limits(values, notes)
    note = Note("one-study", NEEDS_TWO)
    values = np.where(alone[:, None], np.nan, values)
    if mean and asked is None:
        wald = inference.method(request.quantity, "wald").function(inference, request).values
        usable = alone & ~np.isnan(wald).any(axis=1)
        values[usable] = wald[usable]
        if usable.any():
            note = Note("one-study", _OWN_WALD)
            name = "wald" if alone.all() else name
    return name, Limits(values, [(alone, note), *((x & ~alone, text) for x, text in notes)])
