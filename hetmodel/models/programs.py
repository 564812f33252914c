"""Other programs' defaults, for users who must match their numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hetmodel.data.counts import two_by_two
from hetmodel.data.places import Exclusion
from hetmodel.data.studies import Record, Studies, restore
from hetmodel.errors import DataError
from hetmodel.kernels.jit import Array


@dataclass(frozen=True)
class Program:
    name: str
    intervals: Mapping[str, str]
    model: Callable[[Studies, str | None], str | None]  # its counterpart of the method, if another
    keeps: Callable[[str, float], bool]  # a study with this measure and so many events in all

    def studies(self, studies: Studies) -> Studies:
        """Without those that have no variance, and with the tables of counts that it keeps."""
        origin, known = studies.record.origin, ~np.isnan(studies.variance)
        if not known.any():
            raise DataError(f"No study has a variance, which {self.name} needs. Leave out like.")
        why = f"it has no variance, which {self.name} needs"
        out = tuple(Exclusion(x, why) for x in np.array(studies.labels)[~known].tolist())
        note = (
            f"The studies and defaults are {self.name}'s; its default intervals cover less than "
            "ours."
        )
        origin = replace(origin, excluded=origin.excluded + out, notes=(*origin.notes, note))
        record = replace(studies.record.pick(known).record, origin=origin)
        counted = origin.arms if studies.measure in ("OR", "RR", "IRR") else ()
        back = [row for row in counted if self.keeps(studies.measure, row[1] + row[2])]
        return restore(_with_tables(record, back) if back else record)


def _longer(values: Array, more: Any) -> Array:
    return np.r_[values, np.array(more, object if values.dtype == object else float)]


def _with_tables(record: Record, rows: list[Any]) -> Record:
    """Add studies in which no one, or everyone, has the event, with 0.5 in each cell."""
    labels, (a, c, n1, n2) = [row[0] for row in rows], np.array([row[1:5] for row in rows]).T
    new: dict[str, Any]
    if record.measure == "IRR":
        new = {"time1": n1, "time2": n2, "effect": np.log(n2 / n1), "variance": 4.0 + 0.0 * a}
    else:
        effect, variance = two_by_two(record.measure, a + 0.5, n1 - a + 0.5, c + 0.5, n2 - c + 0.5)
        new = {"n1": n1, "n2": n2, "effect": effect, "variance": variance}
    new = new | {"events1": a, "events2": c, "labels": labels, "source": ["reported"] * len(a)}
    each = {name: _longer(x, new.get(name, np.nan * a)) for name, x in record.each.items()}
    data = {name: _longer(x, [row[5].get(name) for row in rows]) for name, x in record.data.items()}
    origin = record.origin
    excluded = tuple(x for x in origin.excluded if x.study not in labels or "event" not in x.reason)
    arms = tuple(row for row in origin.arms if not any(row is x for x in rows))
    return Record(each, data, record.measure, replace(origin, excluded=excluded, arms=arms))


PROGRAMS = {
    "metafor": Program(
        "metafor",
        {"mu": "wald", "prediction": "normal"},
        lambda studies, method: None,
        lambda measure, events: True,
    ),
}
