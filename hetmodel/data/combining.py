"""Read studies again, once the arms that share a control are merged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hetmodel.data.merging import common_values, merged_arms, merged_idle_means, trial_of
from hetmodel.data.studies import READERS, Record, Studies, restore
from hetmodel.data.tables import with_tables
from hetmodel.data.vetting import MISSING, REPORTED
from hetmodel.errors import DataError, listing, notes_only, warn
from hetmodel.notes import Note, coded


def combined(studies: Studies) -> Studies:
    import pandas as pd

    whole = with_tables(studies, lambda events: True)
    record = whole.record
    groups = np.array(whole.cluster or list(map(trial_of, whole.labels)), dtype=object)
    arms, members = merged_arms(record.each, groups)
    if len(members) == whole.k:
        note = "No arms were combined: no two rows have the same cluster or label, and control arm."
        return studies.record.changed(
            replace(
                studies.record.origin, notes=(*studies.notes, warn(Note("nothing-combined", note)))
            )
        )
    if (bare := np.isnan(arms.get("events1", arms.get("mean1", 0.0)))).any():
        names = listing(groups[rows[0]] for rows, lacks in zip(members, bare, strict=True) if lacks)
        raise DataError(f"To combine arms, every row needs its arms' data, but not so in {names}.")
    own = common_values(np.array(whole.labels, dtype=object), members)
    labels = [label or groups[rows[0]] for label, rows in zip(own, members, strict=True)]
    frame = pd.DataFrame({"study": labels, **arms, "position": np.arange(len(labels))})
    with notes_only():
        found = READERS["frame"](
            frame, measure=studies.measure, columns={x: x for x in ("study", *arms)}
        ).record
    kept = found.data["position"].astype(int)
    each = dict(found.each)
    data = {name: common_values(x, members) for name, x in record.data.items()}
    firsts = groups[[rows[0] for rows in members]][kept]
    if whole.cluster and len(set(firsts)) < len(firsts):
        each["cluster"] = firsts
    # A variance that was recovered for one arm is no reported one once it is merged.
    sources = np.array(whole.variance_source, dtype=object)
    recovered = ([x for x in sources[rows] if x not in (REPORTED, MISSING)] for rows in members)
    each["source"] = np.array([(x or [REPORTED])[0] for x in recovered], dtype=object)[kept]
    merged = listing(dict.fromkeys(groups[rows[0]] for rows in members if len(rows) > 1))
    outdated = ("repeated-labels", "zero-cell", "shared-control")
    notes = [x for x in studies.notes if x.code not in outdated]
    renewed = ("zero-cell",) if "cluster" in each else outdated
    notes += coded(found.origin.notes, *renewed)
    notes.append(Note("arms-combined", f"Arms that share a control were combined in {merged}."))
    left = tuple(
        row._replace(columns={x: y[int(row.columns["position"])] for x, y in data.items()})
        for row in found.origin.arms
    )
    origin = replace(
        record.origin,
        notes=tuple(notes),
        excluded=whole.excluded + found.origin.excluded,
        in_subgroups=None,
        arms=left + merged_idle_means(record.origin.arms),
    )
    return restore(Record(each, {x: y[kept] for x, y in data.items()}, studies.measure, origin))


READERS["combined"] = combined
