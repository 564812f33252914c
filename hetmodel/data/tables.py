"""Tables of counts, as arrays whose last axis is events1, size1, events2, size2."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data import zero_cells
from hetmodel.data.batch import Batch, make_batch, refuse_cells
from hetmodel.data.measures import Measure, measure_named
from hetmodel.data.places import NO_EVENTS, ONLY_EVENTS, as_floats
from hetmodel.data.studies import REPORTED, Record, Studies, restore
from hetmodel.errors import DataError, listing
from hetmodel.notes import Note


def effects_of(measure: Measure, *counts: Any) -> dict[str, Array]:
    """The usual effect and variance, with 0.5 added where a cell is 0, and the counts."""
    effect, variance = measure.formula(*zero_cells.with_half(measure, counts)[0])
    padded = np.broadcast_arrays(*counts, *[0.0] * (4 - len(counts)))
    return {"effect": effect, "variance": variance, "counts": np.stack(padded, axis=-1) * 1.0}


def informative(
    measure: Measure, data: dict[str, Array], full_arms: bool = False
) -> dict[str, Array]:
    """Without the tables that give no ratio: with no events or, unless `full_arms`, only events."""
    if not measure.is_ratio:
        return data
    counts = list(np.moveaxis(data["counts"], -1, 0))
    no_events, only_events = zero_cells.without_contrast(measure, counts)
    idle = no_events if full_arms else no_events | only_events
    return data | {"effect": np.where(idle, np.nan, data["effect"])}


def batch_of_counts(measure: str, **given: Any) -> Batch:
    scale = measure_named(measure)
    names = scale.count_columns if scale.has_count_models else ()
    if set(given) != set(names) or not names:
        wanted = listing(names) if names else "a measure of counts, such as OR"
        raise DataError(f"For {scale.name}, give {wanted}; not {listing(given) or 'nothing'}.")
    try:
        arrays = np.broadcast_arrays(*(as_floats(given[name], name) for name in names))
    except ValueError as error:
        raise DataError(f"The counts must have one shape, (replicates, studies): {error}") from None
    if arrays[0].ndim != 2:
        raise DataError(f"The counts must have shape (replicates, studies), not {arrays[0].shape}.")
    for at in range(0, len(names), 2):
        events, size = arrays[at : at + 2]
        refuse_cells(
            ~((size > 0) & (size < np.inf)) & ~np.isnan(events),
            names[at + 1],
            size,
            "is not a size above 0.",
        )
        wrong = (events < 0) | np.isinf(events) | ((events > size) & (not scale.is_rate))
        refuse_cells(wrong, names[at], events, "is not a count from 0 to the arm's size.")
    with np.errstate(divide="ignore", invalid="ignore"):
        data = informative(scale, effects_of(scale, *arrays), scale.keeps_full_tables)
    return make_batch(data.pop("effect"), data.pop("variance"), measure, **data)


def with_tables(studies: Studies, keeps: Callable[[float], bool]) -> Studies:
    """Bring back tables that were left out, if `keeps` takes their total of events."""
    record = studies.record
    origin = studies.record.origin
    scale = studies.scale
    rows = [row for row in origin.arms if scale.count_columns and keeps(row.value1 + row.value2)]
    if not rows:
        return studies
    labels = [row.label for row in rows]
    a, n1, c, n2 = np.array([(x.value1, x.size1, x.value2, x.size2) for x in rows]).T
    new: dict[str, Any] = dict(zip(scale.count_columns, (a, n1, c, n2), strict=True))
    new |= effects_of(scale, a, n1, c, n2) | {
        "labels": labels,
        "source": [REPORTED] * len(a),
    }
    new["cluster"] = [row.columns.get("cluster") for row in rows]
    each = {name: _longer(x, new.get(name, np.nan * a)) for name, x in record.each.items()}
    data = {
        name: _longer(x, [row.columns.get(name) for row in rows]) for name, x in record.data.items()
    }
    idle = (NO_EVENTS, ONLY_EVENTS)
    excluded = tuple(x for x in origin.excluded if x.study not in labels or x.reason not in idle)
    text = (
        f"0.5 was added to each cell of {listing(labels)}, kept at the end though it has no "
        "events, or only events."
    )
    note = Note("zero-cell", text, studies=labels)
    arms = tuple(row for row in origin.arms if not any(row is x for x in rows))
    return restore(
        Record(
            each,
            data,
            record.measure,
            replace(origin, excluded=excluded, arms=arms, notes=(*origin.notes, note)),
        )
    )


def _longer(values: Array, more: Any) -> Array:
    return np.r_[values, np.array(more, object if values.dtype == object else float)]
