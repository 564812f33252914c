"""Choose rows by what they hold: `where` and `exclude`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.places import Exclusion
from hetmodel.errors import DataError, listing, warn
from hetmodel.io import cells
from hetmodel.io.table.find import Table
from hetmodel.notes import Note, caution

Conditions = Mapping[str, Any]  # a value or a list of values, by header


def _key(cell: Any) -> str | float:
    """Case and spacing do not count, and 12 is 12.0."""
    text = cells.tidy(cells.as_text(None if cell != cell else cell)).casefold()
    return float(text) if re.fullmatch(r"[-+]?\d+(\.\d+)?", text) else text


def _values(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


@dataclass(frozen=True)
class Selection:
    where: Conditions
    exclude: Conditions

    def __post_init__(self) -> None:
        for name in ("where", "exclude"):
            if not isinstance(getattr(self, name), Mapping):
                raise DataError(f'{name} takes values by column, as in {{"Outcome": "Death"}}.')

    def __bool__(self) -> bool:
        return bool(self.where or self.exclude)

    def apply(self, table: Table, labels: Sequence[str]) -> Table:
        """The chosen rows. The others are listed as excluded."""
        reasons = np.full(len(labels), "", dtype=object)
        said = []
        for keep, conditions in ((True, self.where), (False, self.exclude)):
            for name, given in conditions.items():
                at = table.column_named(str(name))
                values = _values(given)
                header = table.headers[at]
                shown = " or ".join(repr(cells.as_text(x)) for x in values)
                matches = self._matches(table, at, values, keep)
                out = (matches != keep) & (reasons == "")
                it_is = f"{header!r} is {shown}"
                it_is_not = f"{header!r} is not {shown}"
                reasons[out] = it_is_not if keep else it_is
                said.append(it_is if keep else it_is_not)
                if keep:
                    self._warn_of_gaps(table, at, np.flatnonzero(out).tolist())
        kept = np.flatnonzero(reasons == "").tolist()
        if not kept:
            raise DataError(f"In no row {' and '.join(said)}. Change --where or --exclude.")
        chosen = table.take(kept)
        out = np.flatnonzero(reasons != "").tolist()
        chosen.excluded += [Exclusion(labels[at], reasons[at]) for at in out]
        chosen.notes.append(Note("rows-chosen", f"Only rows where {' and '.join(said)} were read."))
        return chosen

    @staticmethod
    def _matches(table: Table, at: int, values: list[Any], keep: bool) -> Array:
        keys = list(map(_key, table.columns[at]))
        for value in values:
            if _key(value) not in keys:
                held = dict.fromkeys(filter(None, map(cells.as_text, table.columns[at])))
                text = (
                    f"No row has {cells.as_text(value)!r} in column {table.headers[at]!r}, which "
                    f"holds: {listing(map(repr, held), 30)}."
                )
                if keep:
                    raise DataError(f"{text} Correct --where (where= in Python).")
                table.notes.append(
                    warn(caution("nothing-excluded", f"{text} So it excludes nothing."))
                )
        wanted = set(map(_key, values))
        return np.array([key in wanted for key in keys], bool)

    @staticmethod
    def _warn_of_gaps(table: Table, at: int, out: list[int]) -> None:
        gaps = [
            table.rows[row]
            for row in out
            if not cells.as_text(table.columns[at][row])
            and any(cells.looks_numeric(column[row]) for column in table.columns)
        ]
        if gaps:
            note = (
                f"Column {table.headers[at]!r} is empty in row {listing(gaps)}, which is therefore "
                "not chosen. If it continues the row above, fill it in."
            )
            table.notes.append(warn(caution("empty-in-filter", note)))
