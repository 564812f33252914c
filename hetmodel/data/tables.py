"""Tables of counts, as arrays whose last axis is events1, size1, events2, size2."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hetmodel.data.batch import Batch, count_names, make_batch, refuse_cells
from hetmodel.data.counts import one_count, rate_ratio, two_by_two
from hetmodel.data.places import as_floats
from hetmodel.data.scales import scale_of
from hetmodel.data.studies import REPORTED, Record, Studies, restore
from hetmodel.errors import DataError, listing
from hetmodel.kernels.jit import Array


def effects_of(measure: str, a: Any, n1: Any, c: Any = 0.0, n2: Any = 0.0) -> dict[str, Array]:
    """The usual effect and variance, with 0.5 added where a cell is 0, and the counts."""
    counts = np.stack(np.broadcast_arrays(a, n1, c, n2), axis=-1).astype(float)
    if scale_of(measure).arms == 1:
        add = 0.5 * ((a == 0) | ((a == n1) & (measure != "IRLN")))
        effect, variance = one_count(measure, a, n1, add)
    elif measure == "IRR":
        add = 0.5 * ((a == 0) | (c == 0))
        effect, variance = rate_ratio(a + add, n1, c + add, n2)
    else:
        add = 0.5 * ((a == 0) | (c == 0) | (a == n1) | (c == n2))
        effect, variance = two_by_two(measure, a + add, n1 - a + add, c + add, n2 - c + add)
    return {"effect": effect, "variance": variance, "counts": counts}


def informative(measure: str, data: dict[str, Array], full_arms: bool = False) -> dict[str, Array]:
    """Without the tables that give no ratio: with no events or, unless `full_arms`, only events."""
    a, n1, c, n2 = np.moveaxis(data["counts"], -1, 0)
    none = (a + c == 0) | ((a + c == n1 + n2) & (measure != "IRR") & (not full_arms))
    ratio = measure in ("OR", "RR", "HR", "IRR")
    return data | {"effect": np.where(none & ratio, np.nan, data["effect"])}


def batch_of_counts(measure: str, **given: Any) -> Batch:
    names = count_names(measure := scale_of(measure).name)
    if set(given) != set(names) or not names:
        wanted = listing(names) if names else "a measure of counts, such as OR"
        raise DataError(f"For {measure}, give {wanted}; not {listing(given) or 'nothing'}.")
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
        wrong = (events < 0) | np.isinf(events) | ((events > size) & ("time" not in names[1]))
        refuse_cells(wrong, names[at], events, "is not a count from 0 to the arm's size.")
    with np.errstate(divide="ignore", invalid="ignore"):
        data = informative(measure, effects_of(measure, *arrays), full_arms=measure == "RR")
    return make_batch(data.pop("effect"), data.pop("variance"), measure, **data)


def with_tables(studies: Studies, keeps: Callable[[float], bool]) -> Studies:
    """Bring back tables that were left out, if `keeps` takes their total of events."""
    record, origin = studies.record, studies.record.origin
    ratio = studies.measure in ("OR", "RR", "IRR")
    if not (rows := [row for row in origin.arms if ratio and keeps(row[1] + row[2])]):
        return studies
    labels, (a, c, n1, n2) = [row[0] for row in rows], np.array([row[1:5] for row in rows]).T
    new: dict[str, Any] = dict(zip(count_names(studies.measure), (a, n1, c, n2), strict=True))
    new |= effects_of(studies.measure, a, n1, c, n2) | {
        "labels": labels,
        "source": [REPORTED] * len(a),
    }
    new["cluster"] = [row[5].get("cluster") for row in rows]
    each = {name: _longer(x, new.get(name, np.nan * a)) for name, x in record.each.items()}
    data = {name: _longer(x, [row[5].get(name) for row in rows]) for name, x in record.data.items()}
    excluded = tuple(x for x in origin.excluded if x.study not in labels or "event" not in x.reason)
    note = (
        f"0.5 was added to each cell of {listing(labels)}, kept at the end though it has no "
        "events, or only events."
    )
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
