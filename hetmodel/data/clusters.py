"""Which effects belong together, and which share a control arm."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hetmodel.errors import DataError
from hetmodel.kernels.jit import Array

CONTROL = ("events2", "n2", "time2", "mean2", "sd2")


def cluster_labels(values: Any) -> Array:
    """As text, and empty where one is missing."""

    def text(value: Any) -> str:
        if value is None or str(value) in ("nan", "<NA>", "NaT"):
            return ""
        return (
            str(int(value))
            if isinstance(value, float) and value.is_integer()
            else str(value).strip()
        )

    if np.ndim(values) != 1:
        raise DataError("cluster must have one label for each effect, such as its paper's name.")
    values = np.asarray(values, dtype=None if isinstance(values, np.ndarray) else object).tolist()
    texts = {value: text(value) for value in set(values)}
    return np.array([texts.get(value, "") for value in values], dtype=object)


def codes(keys: Any) -> Array:
    """0, 1, 2 ... in the order of first appearance."""
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=float)


def controls(each: Mapping[str, Array], groups: Array) -> Array:
    """A code that rows share if they have one group and the same figures for their control arm."""
    columns = [each[name] for name in CONTROL if name in each]
    if not ("events2" in each or "mean2" in each):
        return np.arange(float(len(groups)))
    figures = np.nan_to_num(np.column_stack(columns), nan=-1.0).tolist()
    known = ~np.isnan(each.get("events2", each.get("mean2")))  # type: ignore[arg-type]
    return codes(
        (g, *x) if known[at] else at for at, (g, x) in enumerate(zip(groups, figures, strict=True))
    )


def _control_variance(each: Mapping[str, Array], measure: str) -> Any:
    """The control arm's part of each variance (Gleser and Olkin 2009); NaN if it is not known."""
    n = each.get("n2", np.nan)
    if measure in ("MD", "ROM"):
        return (
            each.get("sd2", np.nan) ** 2
            / n
            / (each.get("mean2", np.nan) ** 2 if measure == "ROM" else 1.0)
        )
    if "events2" not in each:
        return 1.0 / n if measure == "SMD" else np.nan
    a, c = each["events1"], each["events2"]
    if measure == "IRR":
        return 1.0 / (c + 0.5 * (a * c == 0))
    add = 0.5 * (a * c * (each["n1"] - a) * (n - c) == 0)
    c, d = c + add, n - c + add
    return {"OR": 1 / c + 1 / d, "RR": 1 / c - 1 / (c + d), "RD": c * d / (c + d) ** 3}.get(
        measure, np.nan
    )


def structure(each: Mapping[str, Array], measure: str) -> Array:
    """For each effect: its cluster's code, its control arm's code, and that arm's variance."""
    cluster = codes(each["cluster"].tolist())
    parts = cluster, controls(each, cluster), _control_variance(each, measure)
    return np.column_stack(np.broadcast_arrays(*parts))
