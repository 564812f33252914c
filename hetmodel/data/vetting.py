"""What is refused, left out or doubted among the values of some studies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from hetmodel.arrays import Array, quiet
from hetmodel.data import batch as batches
from hetmodel.data.clusters import controls
from hetmodel.data.measures import Measure, Source
from hetmodel.data.places import IdleRow, Places
from hetmodel.errors import DataError, listing, warn
from hetmodel.kernels.numerics import validate
from hetmodel.notes import Note, caution

REPORTED = "reported"
MISSING = "missing"
FAR_APART = 1e7
_LONE_ARMS = "missing_sensitivity (hetmodel sensitivity --to missing) adds the rows with one arm."
_WITHOUT_SDS = (
    "Means without SDs give no SMD. If all studies use one instrument, MD or ROM keeps them, and "
    "missing_sensitivity (hetmodel sensitivity --to missing) lends them the others' SD."
)


def check(each: dict[str, Array], measure: Measure, places: Places) -> None:
    """Refuse values out of range, and leave `each` with a variance."""
    effect = each["effect"]
    places.refuse(
        np.abs(effect) > validate.LARGEST_EFFECT, "effect", effect, batches.EFFECT_PROBLEM
    )
    if "cluster" in each and (blank := (each["cluster"] == "") & ~np.isnan(effect)).any():
        raise places.error(int(blank.argmax()), "cluster", "the cluster is missing. Fill it in.")
    for name in ("n", "n1", "n2"):
        if name in each:
            wrong = ((each[name] < 1) | np.isinf(each[name])) & ~np.isnan(effect)
            places.refuse(wrong, name, each[name], batches.SIZE_PROBLEM)
    if "se" in each and "variance" in each:
        raise DataError("Give either variance or se, not both.")
    name, power = ("se", 0.5) if "se" in each else ("variance", 1.0)
    values = each.pop(name, np.full(len(effect), np.nan))
    wrong = (values < validate.LEAST_VARIANCE**power) | (values > validate.LARGEST_VARIANCE**power)
    places.refuse(wrong & ~np.isnan(effect), name, values, batches.VARIANCE_PROBLEM)
    each["variance"] = values**2 if name == "se" else values
    batches.unit_and_dof(
        measure.name, *(np.ones(1) if c in each else None for c in ("n", "n1", "n2"))
    )


def variances_from_sizes(each: dict[str, Array], measure: Measure, places: Places) -> None:
    """Some measures, such as an SMD or a Fisher's z, need only the sizes for their variance."""
    if measure.from_sizes is None or measure.size_columns[0] not in each:
        return
    lacking = np.isnan(each["variance"]) & ~np.isnan(each["effect"])
    problem = (
        f"is too few: a {measure.label} needs n of at least {measure.least_size}. Correct it, or "
        "remove the row."
    )
    for name in measure.size_columns:
        places.refuse(lacking & (each[name] <= measure.least_size - 1), name, each[name], problem)
    with quiet():
        implied = measure.from_sizes(each["effect"], *(each[x] for x in measure.size_columns))
    each["variance"] = np.where(lacking, implied, each["variance"])
    each["source"] = np.where(lacking, "sample size", each.get("source", REPORTED)).astype(object)


def reasons_to_exclude(each: dict[str, Array], measure: Measure) -> Array:
    reasons = each.pop("reason", np.full(len(each["effect"]), "", dtype=object))
    reasons[np.isnan(each["effect"]) & (reasons == "")] = "no effect is reported"
    sizes = each["n1"] + each["n2"] if "n1" in each else each.get("n")
    if sizes is not None and measure.raw:
        unweighable = np.isnan(each["variance"]) & np.isnan(sizes) & (reasons == "")
        reasons[unweighable] = "it has no variance, and a sample size is missing too"
    return reasons


def cautions(each: dict[str, Array], measure: Measure) -> list[Note]:
    places, variance = Places(each.get("labels")), each["variance"]  # type: ignore[arg-type]
    notes = []
    least = np.fmin.reduce(variance)
    most = np.fmax.reduce(variance)
    if most > FAR_APART * least:
        text = (
            f"The variances are more than 1e7 apart: {places.names(variance == least)} has "
            f"{least:.3g} and {places.names(variance == most)} has {most:.3g}. Check their units."
        )
        extremes = places.among((variance == least) | (variance == most))
        notes.append(caution("variances-far-apart", text, studies=extremes))
    notes += _implausible(each["effect"], measure, places)
    labels: Sequence[str] = (
        each["labels"].tolist() if "labels" in each and "cluster" not in each else ()
    )
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        merge = ", or merge arms that share a control with combine_arms (--combine-arms)"
        shared = _has_arms_to_merge(each)
        text = (
            f"Repeated study labels: {listing(repeated)}. Effects from one study may be "
            f"dependent: name their column with cluster= (--cluster){merge if shared else ''}."
        )
        remedy = ("--combine-arms",) if shared else ()
        notes.append(caution("repeated-labels", text, studies=repeated, remedy=remedy))
    names = sorted(set(each["cluster"].tolist())) if "cluster" in each else []
    spellings = Counter(name.casefold().replace(" ", "") for name in names)
    if alike := [repr(x) for x in names if spellings[x.casefold().replace(" ", "")] > 1]:
        text = f"The clusters {listing(alike)} count as different. Spell them alike if not."
        notes.append(caution("spelt-differently", text))
    return [warn(note) for note in notes]


def _has_arms_to_merge(each: dict[str, Array]) -> bool:
    """Whether rows of one label share a control. A row that was pasted twice is no second arm."""
    treated = [each[name] for name in ("events1", "mean1", "sd1", "n1", "time1") if name in each]
    if not {"events1", "mean1"} & each.keys():
        return False
    control = controls(each, each["labels"])
    rows = np.unique(np.nan_to_num(np.column_stack([control, *treated])), axis=0)
    return len(rows) > len(np.unique(control))


def _implausible(effect: Array, scale: Measure, places: Places) -> list[Note]:
    """Effects that the measure cannot have, or hardly can."""
    low, high = scale.bounds
    if scale.implausible:
        largest, text = scale.implausible
        wrong = np.abs(effect) > largest
    else:
        wrong = (effect < low) | (effect > high)
        text = (
            f"A {scale.analysis_label} must lie from {low:g} to {high:.3g}, but not so in {{}}. "
            "If these are percentages, divide the effects and their SEs by 100."
        )
    if not wrong.any():
        return []
    text = text.format(places.names(wrong))
    return [caution("implausible-effect", text, studies=places.among(wrong))]


def warn_of_order(columns: Any) -> None:
    """Studies keep a Categorical's values, but not its order."""
    for name, values in columns.items() if hasattr(columns, "items") else ():
        kind = getattr(values, "dtype", None)
        if getattr(kind, "ordered", False) and not kind.categories.is_monotonic_increasing:  # type: ignore[union-attr]
            warn(
                f"Column {name!r} has an order of its own, but its levels are compared and sorted "
                "alphabetically. For a trend, a threshold or a cumulative analysis, give its codes."
            )


def unused_arms(
    each: dict[str, Array],
    data: dict[str, Array],
    out: Array,
    measure: Measure,
    notes: tuple[Note, ...],
) -> dict[str, Any]:
    """What other analyses can still use of the rows that are left out, and a note of it."""
    said: list[Note] = []
    if measure.is_ratio and measure.count_columns:
        events1, size1, events2, size2 = measure.count_columns
        names = (events1, events2, size1, size2)
        wanted = 2
    elif measure.source is Source.TWO_MEANS and not measure.is_ratio:
        names = ("mean1", "mean2", "n1", "n2")
        wanted = 2 if measure.standardised else 1
        if measure.standardised:
            said.append(Note("means-without-sds", _WITHOUT_SDS, remedy=("--measure", "MD")))
        else:
            said.append(Note("lone-arms", _LONE_ARMS))
    else:
        return {}
    if not each.keys() >= set(names):
        return {}
    rows = np.column_stack([each[name] for name in names])
    arms = np.isfinite(rows[:, :2] + rows[:, 2:]).sum(axis=1)
    if not (useful := out & (arms == wanted)).any():
        return {}
    others = data | {name: x for name, x in each.items() if name == "cluster"}
    kept = tuple(
        IdleRow._make(
            [each["labels"][at], *rows[at].tolist(), {c: x[at] for c, x in others.items()}]
        )
        for at in np.flatnonzero(useful)
    )
    return {"arms": kept, "notes": (*notes, *said)}
