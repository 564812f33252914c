"""Which effects belong together, and which share a control arm."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data import zero_cells
from hetmodel.data.formulas import Arm
from hetmodel.data.measures import Measure
from hetmodel.errors import DataError

CONTROL = ("events2", "n2", "time2", "mean2", "sd2")


class Structure(NamedTuple):
    """Each has a value for each effect."""

    cluster: Array  # a code
    control: Array  # a code that effects with one control arm share
    control_variance: Array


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
    figure = next((name for name in ("events2", "mean2", "sd2") if name in each), None)
    if figure is None:
        return np.arange(float(len(groups)))
    figures = np.nan_to_num(np.column_stack(columns), nan=-1.0).tolist()
    known = ~np.isnan(each[figure])
    return codes(
        (g, *x) if known[at] else at for at, (g, x) in enumerate(zip(groups, figures, strict=True))
    )


def _control_variance(each: Mapping[str, Array], measure: Measure) -> Any:
    """The control arm's part of each variance (Gleser and Olkin 2009); NaN if it is not known."""
    if measure.control_part is None:
        return np.nan
    if not measure.count_columns:
        unknown = np.full(len(each["cluster"]), np.nan)
        n, mean, sd = (each.get(name, unknown) for name in ("n2", "mean2", "sd2"))
        return measure.control_part(Arm(n, mean, sd, sd**2 / n))
    if not each.keys() >= set(measure.count_columns):
        return np.nan
    counts, _ = zero_cells.with_half(measure, [each[name] for name in measure.count_columns])
    return measure.control_part(*counts[2:])


def structure(each: Mapping[str, Array], measure: Measure) -> Array:
    """A row for each effect, with the fields of `Structure`."""
    cluster = codes(each["cluster"].tolist())
    parts = cluster, controls(each, cluster), _control_variance(each, measure)
    return np.column_stack(np.broadcast_arrays(*parts))
