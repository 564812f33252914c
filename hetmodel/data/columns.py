"""A table's numbers by role, and values that are filled from one source after another."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple, Protocol

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import EFFECT_PROBLEM, SIZE_PROBLEM
from hetmodel.data.places import Places
from hetmodel.data.studies import REPORTED
from hetmodel.errors import warn
from hetmodel.notes import Note, caution


class RoleTable(Protocol):
    """What the effect sizes need of a table whose columns have roles."""

    @property
    def candidates(self) -> Collection[str]: ...

    @property
    def places(self) -> Places: ...

    def numbers(self, role: str, *, strict: bool = True) -> Array: ...

    def is_exact(self, role: str) -> bool: ...

    def stated_levels(self, arm: str) -> tuple[Array, float | None]: ...


class Columns:
    """Numbers by role, parsed on first use. A role that the table lacks is all NaN."""

    def __init__(self, source: RoleTable, count: int) -> None:
        self.source = source
        self.places = source.places
        self.count = count
        self.used: dict[str, Array] = {}
        self.notes: list[Note] = []
        self.reasons = np.full(count, "", dtype=object)
        self.nothing = np.full(count, np.nan)
        self.correlation: float | None = None  # of paired measurements, where a row gives none
        self.baseline = "1"  # the occasion whose SD standardises an SMCR
        self.natural_limits = False  # the limits are those of a ratio, beside its log

    def __getitem__(self, role: str) -> Array:
        if role not in self.source.candidates:
            return self.nothing
        if role not in self.used:
            self.used[role] = self.source.numbers(role)
            self.refuse(np.isinf(self.used[role]), role, EFFECT_PROBLEM.replace("effect", "value"))
        return self.used[role]

    def peek(self, role: str) -> Array:
        """For a check only: the column does not count as used, and a bad cell is NaN."""
        if role in self.used or role not in self.source.candidates:
            return self[role]
        return self.source.numbers(role, strict=False)

    def has(self, *roles: str) -> bool:
        return all(role in self.source.candidates for role in roles)

    def header(self, role: str) -> str:
        return repr(self.places.headers[role]) if self.places.headers else role

    def refuse(self, wrong: Array, role: str, problem: str) -> None:
        self.places.refuse(wrong, role, self[role], problem)

    def note(self, code: str, mask: Array, text: str) -> None:
        """Keep a note if it applies to any study; `{}` stands for their names."""
        if mask.any():
            text = text.replace("{}", self.places.names(mask))
            self.notes.append(Note(code, text, studies=self.places.among(mask)))

    def caution(self, code: str, mask: Array, text: str) -> None:
        """The same for a likely slip in the table, which is also issued as a warning."""
        if mask.any():
            text = text.replace("{}", self.places.names(mask))
            self.notes.append(warn(caution(code, text, studies=self.places.among(mask))))

    def exclude(self, mask: Array, reason: str) -> None:
        if mask.any():
            self.reasons[mask & (self.reasons == "")] = reason

    def size(self, role: str) -> Array:
        if role not in self.used and self.has(role):
            self.refuse(self[role] < 1, role, SIZE_PROBLEM)
            self.note(
                "size-not-whole", self[role] % 1 > 0, "A sample size is not a whole number in {}."
            )
        return self[role]

    def limits(self, arm: str, centre: Array) -> tuple[Array, Array]:
        role = "lower" + arm
        lower = self["lower" + arm]
        upper = self["upper" + arm]
        self.refuse(lower >= upper, role, "is not below the upper limit. Are they swapped?")
        outside = np.abs(centre - 0.5 * (lower + upper)) > 0.6 * (upper - lower)
        self.refuse(outside, role, "starts an interval that misses its estimate. Correct it.")
        return lower, upper

    def level(self, arm: str) -> Array:
        """Each interval's level: that of its cell, of its row, of its header, or else 95%."""
        level = Filled(self.count)
        in_cells, in_headers = self.source.stated_levels(arm)
        level.offer(in_cells)
        for role in ("ci_level" + arm, "ci_level"):
            given = np.where(self[role] > 1, self[role] / 100.0, self[role])
            self.refuse((given < 0.5) | (given >= 1), role, "is not a level such as 95 or 0.95.")
            level.offer(given)
        level.offer(np.full(self.count, in_headers or 0.95))
        given = np.isfinite(self["lower" + arm])
        for other in np.unique(level.values[given & ~np.isclose(level.values, 0.95)]):
            which = given & (level.values == other)
            self.note("other-level", which, f"The interval is a {100 * other:g}% one in {{}}.")
        return level.values


class Filled:
    """Values that are taken from the first source to offer them."""

    def __init__(self, count: int) -> None:
        self.values = np.full(count, np.nan)
        self.source = np.empty(count, dtype=object)
        self.source.fill(REPORTED)

    @property
    def lacking(self) -> Array:
        return np.isnan(self.values)

    def offer(
        self, values: Array, source: str | Array = REPORTED, where: Array | np.bool_ | bool = True
    ) -> Array:
        taken = self.lacking & np.isfinite(values) & where
        self.values[taken] = values[taken]
        self.source[taken] = source if isinstance(source, str) else source[taken]
        return taken


class FromArms(NamedTuple):
    """What the arms' own data give. Rough values rest on a median, quartiles or a range."""

    effect: Array
    variance: Array
    arms: dict[str, Array]
    source: str | Array = REPORTED
    rough_effect: Array | np.bool_ = np.False_
    rough_variance: Array | np.bool_ = np.False_


def p_values(table: Columns) -> Array:
    p = table["p"]
    table.refuse((p < 0) | (p > 1), "p", "is not a p-value between 0 and 1.")
    return np.where((p == 0) | (p == 1), np.nan, p)  # rounded, so they fix no variance
