"""Treatment arms that share a control, merged as in the Cochrane Handbook (6.5.2.10, 23.3.4)."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.clusters import CONTROL, controls
from hetmodel.data.places import IdleRow
from hetmodel.errors import DataError


def trial_of(label: str) -> str:
    """A label without the name of an arm in brackets, as in "Gupta (low dose)". A year stays."""
    return re.sub(r"(?<=\S)\s*[(\[](?![^)\]]*\b(19|20)\d\d)[^()\[\]]*[)\]]$", "", label)


def merged_idle_means(rows: Sequence[IdleRow]) -> tuple[IdleRow, ...]:
    """The same for the rows that have both arms' means but no SDs, and so gave no effect."""
    merged: dict[object, IdleRow] = {}
    for at, row in enumerate(rows):
        trial = row.columns.get("cluster") or trial_of(row.label)
        whole = np.isfinite(row.value1 + row.value2 + row.size1 + row.size2)
        key = (trial, row.value2, row.size2) if whole else at
        if (first := merged.get(key)) is not None:
            size = first.size1 + row.size1
            mean = (first.value1 * first.size1 + row.value1 * row.size1) / size
            agreed = {
                name: x if x == first.columns[name] else None for name, x in row.columns.items()
            }
            row = IdleRow(trial, mean, row.value2, size, row.size2, agreed)
        merged[key] = row
    return tuple(merged.values())


def merged_arms(each: Mapping[str, Array], groups: Array) -> tuple[dict[str, Array], list[Array]]:
    """The arms' columns with a row for each control arm, and the old rows in each new one."""
    if not ("events1" in each or each.keys() >= {"mean1", "n1"}):
        raise DataError("Arms can be combined only from their own counts, or means, SDs and sizes.")
    code = controls(each, groups).astype(int)
    members = np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1])
    first = [rows[0] for rows in members]
    new = {name: each[name][first] for name in CONTROL if name in each}
    new |= {
        name: np.bincount(code, each[name]) for name in ("events1", "n1", "time1") if name in each
    }
    if "mean1" in each:
        n = each["n1"]
        mean = each["mean1"]
        new["mean1"] = np.bincount(code, n * mean) / new["n1"]
        if "sd1" in each:
            squares = (n - 1.0) * each["sd1"] ** 2 + n * np.square(mean - new["mean1"][code])
            new["sd1"] = np.sqrt(np.bincount(code, squares) / (new["n1"] - 1.0))
    return new, members


def common_values(values: Array, members: list[Array]) -> Array:
    """Each merged row's value where its arms agree, and otherwise none."""
    none: Any = None if values.dtype == object else np.nan
    agreed = [values[rows[0]] if len(set(values[rows].tolist())) == 1 else none for rows in members]
    return np.array(agreed, dtype=values.dtype)
