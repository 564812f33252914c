"""What a column's numbers say of the roles that it could play."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.io import cells

SAMPLE = 2_000  # rows in which to look at a column's cells


def _first_number(cell: Any) -> Any:
    if type(cell) is not str:
        return cell
    return re.split(r"\s*(?:[(\[±/]|\+/?-)", cells.tidy(cell), maxsplit=1)[0]


class Values:
    """The first rows of a column. A cell that is no number counts as missing."""

    def __init__(self, column: Sequence[Any], separator: str) -> None:
        self.cells = column[:SAMPLE]
        self._decimal = "." if separator in (",", " ") else None

    @lazy
    def numbers(self) -> Array:
        firsts = list(map(_first_number, self.cells))
        return cells.to_numbers(firsts, self._decimal, counts=True, strict=False)

    @lazy
    def given(self) -> Array:
        return self.numbers[np.isfinite(self.numbers)]

    @lazy
    def is_empty(self) -> bool:
        return all(map(cells.is_missing, self.cells))

    @lazy
    def is_text(self) -> bool:
        return not any(map(cells.starts_like_a_number, self.cells)) and not self.is_empty

    @lazy
    def is_numeric(self) -> bool:
        """Whether most of what is filled in is numbers."""
        return 2 * len(self.given) > sum(not cells.is_missing(cell) for cell in self.cells)

    @lazy
    def is_whole(self) -> bool:
        return bool((self.given % 1 == 0).all())

    @lazy
    def is_codes(self) -> bool:
        """A few small whole numbers that repeat, or the rows' own numbers."""
        given = self.given
        if len(given) < 3 or not self.is_whole:
            return False
        few = np.abs(given).max() <= 9 and 3 * len(set(given.tolist())) <= 2 * len(given)
        return bool(few or ((np.diff(given) == 1).all() and given[0] in (0, 1)))

    @lazy
    def is_years(self) -> bool:
        return self.is_whole and bool(((self.given > 1900) & (self.given < 2100)).all())


def mostly(holds: Array, *columns: Array) -> bool:
    """Whether something holds in four of five rows in which these columns are all filled."""
    filled = np.isfinite(np.sum(columns, axis=0))
    return bool(filled.any() and holds[filled].mean() >= 0.8)


def lopsidedness(centre: Array, lower: Array, upper: Array) -> float:
    """How far limits are from lying evenly about their estimate: 0 to 1 if they enclose it."""
    with np.errstate(all="ignore"):
        each = np.abs(2.0 * centre - lower - upper) / np.where(upper > lower, upper - lower, np.nan)
    each = each[np.isfinite(each)]
    return float(each.mean()) if len(each) else np.inf


def agree(one: Array, other: Array, slack: Array | float = 0.0) -> bool:
    """Whether two columns say the same wherever both are filled, and one is never the emptier."""
    both = np.isfinite(one + other)
    same = np.abs(one - other) <= slack + 1e-9 * np.abs(one)
    return bool(
        both.any() and same[both].all() and both.sum() == min(np.isfinite([one, other]).sum(axis=1))
    )
