"""Where a value came from, so that a message can name its study, row and column."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hetmodel.arrays import Array
from hetmodel.errors import DataError, listing
from hetmodel.notes import Note

# The reasons for leaving a row out that other code must tell from the rest.
TOTAL_ROW = "it is a total, not a study"
POOLED_ROW = "it is a pooled row, not a study"
NO_EVENTS = "neither arm has an event"
ONLY_EVENTS = "everyone in both arms has the event"
NO_SDS = "an SMD needs SDs and sizes; MD does not"


@dataclass(frozen=True)
class Exclusion:
    """A row that was left out, and why."""

    study: str
    reason: str


class IdleRow(NamedTuple):
    """A row that gave no effect, but whose arms other analyses can still use."""

    label: str
    value1: float  # the treatment arm's events, or its mean
    value2: float
    size1: float
    size2: float
    columns: dict[str, Any]  # the table's others, and the cluster


@dataclass(frozen=True)
class Places:
    labels: Sequence[str] | None = None
    rows: Sequence[int] | None = None  # as a spreadsheet numbers them
    headers: Mapping[str, str] = field(default_factory=dict)  # by role; empty for arrays

    def label(self, index: int) -> str:
        return f"Study {index + 1}" if self.labels is None else self.labels[index]

    def among(self, mask: Array) -> list[str]:
        return list(map(self.label, np.flatnonzero(mask).tolist()))

    def names(self, mask: Array) -> str:
        return listing(self.among(mask))

    def error(self, index: int, role: str, problem: str) -> DataError:
        row = index + 1 if self.rows is None else self.rows[index]
        study = self.label(index) if self.labels is None else f"Study {self.label(index)!r}"
        if self.headers and role not in self.headers:  # it was computed from other columns
            return DataError(f"{study} (row {row}), its {role}: {problem}")
        return DataError(f"{study} (row {row}), column {self.headers.get(role, role)!r}: {problem}")

    def refuse(self, wrong: Array, role: str, values: Array, problem: str) -> None:
        """Raise for the first wrong value, if there is one. `problem` follows the value."""
        if wrong.any():
            index = int(wrong.argmax())
            others = int(wrong.sum()) - 1
            more = f" The same goes for {others} more." if others else ""
            raise self.error(index, role, f"{values[index]:g} {problem}{more}")


def as_floats(values: Any, name: str) -> Array:
    """A fresh float array, with NaN for None, pandas' NA and masked entries."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values.copy()
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan).copy()
    try:
        if np.asarray(values).dtype.kind not in "cmM":
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    cells = np.array(values, dtype=object)
    numbers = np.empty(cells.shape)
    for index, cell in np.ndenumerate(cells):
        try:
            numbers[index] = np.nan if cell is None or str(cell) == "<NA>" else float(str(cell))
        except ValueError:
            where = f"Row {index[0] + 1}, column {name!r}" if index else f"Argument {name!r}"
            raise DataError(
                f"{where}: {cell!r} is not a number. Give numbers, with NaN for a missing one."
            ) from None
    return numbers


@dataclass(frozen=True)
class Origin:
    """What is known of the table that the studies came from."""

    columns: Mapping[str, str] = field(default_factory=dict)  # header by role
    notes: tuple[Note, ...] = ()
    excluded: tuple[Exclusion, ...] = ()
    title: str = ""
    path: Path | None = None
    checksum: str = ""  # SHA-256 of the file
    stated: tuple[str, ...] = ()  # a RevMan file's method of pooling and its model, in capitals
    arms: tuple[IdleRow, ...] = ()
    sheet: str = ""  # of a workbook
    # The studies of RevMan's subgroups, where a trial has other rows there than in the total.
    in_subgroups: Any = None
