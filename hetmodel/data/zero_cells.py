"""What is done about a table of counts with an empty cell.

Counts are a sequence of arrays: events and size, for one arm or for each of two.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.measures import Measure


def fewest(measure: Measure, counts: Sequence[Any]) -> Array:
    """The smallest cell of each table. A rate has no cell for those without the event."""
    cells = []
    for events, size in zip(counts[::2], counts[1::2], strict=True):
        cells += [events] if measure.is_rate else [events, size - events]
    return np.fmin.reduce(np.broadcast_arrays(*cells))


def with_half(measure: Measure, counts: Sequence[Any]) -> tuple[list[Array], Array]:
    """The counts with 0.5 added to each cell of a table that has a zero, and which tables had."""
    corrected = (fewest(measure, counts) == 0) & measure.adds_half
    to_size = 0.0 if measure.is_rate else 1.0 * corrected
    found = []
    for events, size in zip(counts[::2], counts[1::2], strict=True):
        found += [events + 0.5 * corrected, size + to_size]
    return found, corrected


def without_contrast(measure: Measure, counts: Sequence[Any]) -> tuple[Array, Array]:
    """Which two-armed tables have no events, and which only events."""
    a, n1, c, n2 = counts
    return (a == 0) & (c == 0), (a == n1) & (c == n2) & (not measure.is_rate)
