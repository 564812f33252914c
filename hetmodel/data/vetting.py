"""What is refused, left out or doubted among the values of some studies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from hetmodel.data import batch as batches
from hetmodel.data.clusters import controls
from hetmodel.data.conversions import smd_variance
from hetmodel.data.places import Places
from hetmodel.data.scales import RAW_MEANS, Scale, scale_of
from hetmodel.errors import DataError, listing, warn
from hetmodel.kernels import checks
from hetmodel.kernels.jit import Array

REPORTED, MISSING = "reported", "missing"
FAR_APART = 1e7
_USES = {
    "MD": "missing_sensitivity (hetmodel sensitivity --to missing) adds the rows with one arm.",
    "SMD": "Means without SDs give no SMD. If all studies use one instrument, MD or ROM keeps "
    "them, and missing_sensitivity (hetmodel sensitivity --to missing) lends them the others' SD.",
}


def check(each: dict[str, Array], measure: str, places: Places) -> None:
    """Refuse values out of range, and leave `each` with a variance."""
    effect = each["effect"]
    places.refuse(np.abs(effect) > checks.LARGEST_EFFECT, "effect", effect, batches.EFFECT_PROBLEM)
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
    wrong = (values < checks.LEAST_VARIANCE**power) | (values > checks.LARGEST_VARIANCE**power)
    places.refuse(wrong & ~np.isnan(effect), name, values, batches.VARIANCE_PROBLEM)
    each["variance"] = values**2 if name == "se" else values
    batches.unit_and_dof(measure, *(np.ones(1) if c in each else None for c in ("n", "n1", "n2")))


def variances_from_sizes(each: dict[str, Array], measure: str, places: Places) -> None:
    """An SMD, an SMCC or a Fisher's z needs only the sample size for its variance."""
    lacking = np.isnan(each["variance"]) & ~np.isnan(each["effect"])
    if measure == "SMD" and "n1" in each:
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = smd_variance(each["effect"], each["n1"], each["n2"])
    elif measure == "SMCC" and "n" in each:
        implied = (1.0 + 0.5 * each["effect"] ** 2) / each["n"]
    elif measure == "ZCOR" and "n" in each:
        problem = "is too few: a correlation needs n of at least 4. Correct it, or remove the row."
        places.refuse(lacking & (each["n"] <= 3), "n", each["n"], problem)
        implied = 1.0 / np.where(lacking, each["n"] - 3.0, 1.0)
    else:
        return
    each["variance"] = np.where(lacking, implied, each["variance"])
    each["source"] = np.where(lacking, "sample size", each.get("source", REPORTED)).astype(object)


def reasons_to_exclude(each: dict[str, Array], measure: str) -> Array:
    reasons = each.pop("reason", np.full(len(each["effect"]), "", dtype=object))
    reasons[np.isnan(each["effect"]) & (reasons == "")] = "no effect is reported"
    sizes = each["n1"] + each["n2"] if "n1" in each else each.get("n")
    if sizes is not None and measure in RAW_MEANS:
        unweighable = np.isnan(each["variance"]) & np.isnan(sizes) & (reasons == "")
        reasons[unweighable] = "it has no variance, and a sample size is missing too"
    return reasons


def cautions(each: dict[str, Array], measure: str) -> list[str]:
    places, variance = Places(each.get("labels")), each["variance"]  # type: ignore[arg-type]
    notes = []
    least, most = np.fmin.reduce(variance), np.fmax.reduce(variance)
    if most > FAR_APART * least:
        notes.append(
            f"The variances are more than 1e7 apart: {places.names(variance == least)} has "
            f"{least:.3g} and {places.names(variance == most)} has {most:.3g}. Check their units."
        )
    notes += _implausible(each["effect"], scale_of(measure), places)
    labels: Sequence[str] = (
        each["labels"].tolist() if "labels" in each and "cluster" not in each else ()
    )
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        merge = ", or merge arms that share a control with combine_arms (--combine-arms)"
        shared = len(set(controls(each, each["labels"]).tolist())) < len(labels)
        notes.append(
            f"Repeated study labels: {listing(repeated)}. Effects from one study may be "
            f"dependent: name their column with cluster= (--cluster){merge if shared else ''}."
        )
    names = sorted(set(each["cluster"].tolist())) if "cluster" in each else []
    spellings = Counter(name.casefold().replace(" ", "") for name in names)
    if alike := [repr(x) for x in names if spellings[x.casefold().replace(" ", "")] > 1]:
        notes.append(f"The clusters {listing(alike)} count as different. Spell them alike if not.")
    return [warn(note) for note in notes]


def _implausible(effect: Array, scale: Scale, places: Places) -> list[str]:
    """Effects that the measure cannot have, or hardly can."""
    low, high = scale.bounds
    if scale.name in ("SMD", "SMCC", "SMCR"):
        wrong, text = (
            np.abs(effect) > 5,
            f"An {scale.name} above 5 in {{}}. Was an SE entered as an SD?",
        )
    elif scale.name == "ZCOR":
        wrong, text = np.abs(effect) > 4, "A Fisher's z above 4 in {}. Is it a test statistic?"
    elif scale.transform == "log" and scale.null is not None:
        wrong, text = (
            np.abs(effect) > 8,
            f"A {scale.analysis_label} beyond 8 in {{}}. Is it logged?",
        )
    else:
        wrong = (effect < low) | (effect > high)
        text = (
            f"A {scale.analysis_label} must lie from {low:g} to {high:.3g}, but not so in {{}}. "
            "If these are percentages, divide the effects and their SEs by 100."
        )
    return [text.format(places.names(wrong))] if wrong.any() else []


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
    each: dict[str, Array], data: dict[str, Array], out: Array, measure: str, notes: tuple[str, ...]
) -> dict[str, Any]:
    """What other analyses can still use of the rows that are left out, and a note of it."""
    what, size = (
        "mean" if measure in ("MD", "SMD") else "events",
        "time" if measure == "IRR" else "n",
    )
    names = (f"{what}1", f"{what}2", f"{size}1", f"{size}2")
    if measure not in ("MD", "SMD", "OR", "RR", "IRR") or not each.keys() >= set(names):
        return {}
    rows = np.column_stack([each[name] for name in names])
    arms = np.isfinite(rows[:, :2] + rows[:, 2:]).sum(axis=1)
    if not (useful := out & (arms == (1 if measure == "MD" else 2))).any():
        return {}
    others = data | {name: x for name, x in each.items() if name == "cluster"}
    kept = tuple(
        (each["labels"][at], *rows[at].tolist(), {name: x[at] for name, x in others.items()})
        for at in np.flatnonzero(useful)
    )
    notes += (_USES[measure],) if measure in _USES else ()
    return {"arms": kept, "notes": notes}
