"""A table whose columns have been given roles."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.data.agreement import rounding
from hetmodel.data.measures import Source
from hetmodel.data.places import Places
from hetmodel.errors import DataError, listing, unknown
from hetmodel.io import cells
from hetmodel.io.columns import labels, refine
from hetmodel.io.columns.outcomes import Outcomes
from hetmodel.io.columns.profile import SAMPLE, Values, agree, mostly
from hetmodel.io.columns.refine import CENTRES
from hetmodel.io.headers.parse import ROLES
from hetmodel.io.headers.tokenize import Meaning, split_role
from hetmodel.io.headers.units import interval_level
from hetmodel.io.options import ReadOptions, column_options
from hetmodel.io.table.find import Table
from hetmodel.notes import Note

_ALIASES = {"label": "study", "labels": "study", "ratio": "natural", "r": "natural"}
_ALIASES |= {"proportion": "natural"}


class Named(NamedTuple):
    """What the headers and the user say."""

    chosen: dict[str, int]  # the column of each role that was given one
    absent: set[str]  # the roles that were given none
    found: refine.Found
    arms: dict[str, str]  # the words for each arm


def named_columns(table: Table, options: ReadOptions) -> Named:
    chosen = {}
    absent = set()
    for name, header in options.columns.items():
        role = _ALIASES.get(name, name)
        if role not in ROLES:
            raise unknown("role", name, ROLES)
        if header is None or (header == "" and "" not in table.headers):
            absent.add(role)
        else:
            chosen[role] = table.column_named(str(header))
    found, arms = refine.by_headers(table, options)
    for at, own in enumerate(found):
        if roles := [role for role, column in chosen.items() if column == at]:
            found[at] = refine.as_chosen(own, table.parsed[at], roles)
        elif own and (own.roles[0] in absent or (own.roles[0] == "study" and "study" in chosen)):
            found[at] = None
    return Named(chosen, absent, found, arms)


class Roles:
    """`candidates[role]` lists the columns that could play a role; it is used only if just one."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table = table
        self.options = options
        self._decimal = options.decimal
        self.values = [Values(column, table.separator) for column in table.columns]
        self.chosen, self.absent, found, arms = named_columns(table, options)
        self.by_header = found  # before the cells and the neighbours had their say
        found = refine.by_cells(table, found, self.values, self.chosen, arms, options.scale)
        paired = None
        if options.source is not Source.ONE_MEAN:
            paired = refine.as_two_occasions(found, options.analysis, options.scale.is_paired)
        self.occasions = paired is not None  # the arms are one sample's two measurements
        self.unequal_sizes = False  # at those occasions
        found = paired or found
        analysis = (
            None if self.occasions and not any(x and x.about for x in found) else options.analysis
        )
        self.outcomes = Outcomes(table, found, set(self.chosen.values()), options)
        others = self.outcomes.choose(analysis)
        taken = set(self.chosen) | ({"effect", "natural"} if self.effect_is_chosen else set())
        self.meanings: refine.Found = [
            None if x is None or at in others or self._overruled(at, x, taken) else x
            for at, x in enumerate(found)
        ]
        self.candidates: dict[str, list[int]] = {}
        for at, meaning in enumerate(self.meanings):
            for role in meaning.roles if meaning else ():
                if self.chosen.get(role, at) == at:
                    self.candidates.setdefault(role, []).append(at)
        self._parts: dict[int, list[Sequence[Any]]] = {}
        for role, columns in self.candidates.items():
            if len(columns) > 1 and role not in ("study", "arm"):
                self.candidates[role] = self._fewer(role, columns)
        if options.scale.is_paired or self.occasions:
            self._one_sample()

    def copy(self) -> Roles:
        """For a later stage to change, so that this one's answer stays as it is."""
        other = copy.copy(self)
        other.candidates = dict(self.candidates)
        other.meanings = list(self.meanings)
        return other

    def meaning_at(self, at: int) -> Meaning:
        return self.meanings[at] or Meaning(())

    def _overruled(self, at: int, meaning: Meaning, taken: set[str]) -> bool:
        return meaning.roles[0] in taken and at not in self.chosen.values()

    @property
    def effect_is_chosen(self) -> bool:
        return "effect" in self.chosen or "natural" in self.chosen

    def _fewer(self, role: str, columns: list[int]) -> list[int]:
        """Rivals that are empty or cannot hold the role drop out, and two that agree are one."""
        columns = [at for at in columns if not self.values[at].is_empty] or columns[:1]
        columns = [at for at in columns if self._could_hold(role, at)] or columns
        if (
            role in ("effect", "natural")
            and len({self.measure_in(at) for at in columns} - {None}) > 1
        ):
            return columns
        each = {at: self.sample(at, role) for at in columns}
        best = max(columns, key=lambda at: (np.isfinite(each[at]).sum(), -rounding(each[at])))
        # Whole numbers were counted, not rounded.
        slack = {at: rounding(x) * (rounding(x) < 0.5) for at, x in each.items()}
        return [at for at in columns if at == best or not agree(each[best], each[at], slack[at])]

    def _could_hold(self, role: str, at: int) -> bool:
        stem, arm = split_role(role)
        own = self.sample(at, role)
        sizes, events = (self.candidates.get(name + arm, ()) for name in ("n", "events"))
        if stem == "events" and len(sizes) == 1:
            return mostly((own % 1 == 0) & (own <= self.sample(sizes[0], "n" + arm)), own)
        if stem == "n":
            least = self.sample(events[0], "events" + arm) if len(events) == 1 else 1.0
            return mostly((own % 1 == 0) & ~(own < least), own)
        return True

    def _one_sample(self) -> None:
        """Both occasions of a paired design have one size."""
        if "n" not in self.candidates and (
            sizes := self.candidates.get("n1") or self.candidates.get("n2")
        ):
            role = "n1" if "n1" in self.candidates else "n2"
            at = sizes[0]
            self.unequal_sizes = self.has("n1", "n2") and not agree(
                self.sample(at, "n1"), self.sample(self.candidates["n2"][0], "n2")
            )
            own = self.meanings[at] or Meaning(())
            self.meanings[at] = replace(
                own, roles=tuple("n" if x == role else x for x in own.roles)
            )
            self.candidates["n"] = [at]
        self.drop("n1", "n2")

    def sample(self, at: int, role: str) -> Array:
        """The first rows of a column, for judging it: a cell that is no number is NaN."""
        if len(self.meaning_at(at).roles) == 1:
            return self.values[at].numbers
        return Values(self._cells(at, role), self.table.separator).numbers

    def is_exact(self, role: str) -> bool:
        return any(self.meaning_at(at).exact for at in self.candidates[role])

    def column(self, role: str) -> int:
        found = self.candidates[role]
        if len(found) > 1:
            names = listing(repr(self.table.headers[at]) for at in found)
            ready = (
                column_options(self.table.headers, [(self._role_on_its_scale(role, at), at)])
                for at in found
            )
            raise DataError(
                f"Columns {names} could each be the {role}. Choose one with "
                f"{' or '.join(ready)} (columns= in Python), or rename the others."
            )
        return found[0]

    def _role_on_its_scale(self, role: str, at: int) -> str:
        """An effect's rivals may be on the other scale."""
        roles = self.meaning_at(at).roles
        return role if role in roles else roles[0]

    def meaning(self, role: str) -> Meaning:
        return self.meanings[self.column(role)] or Meaning(())

    def measure_in(self, at: int) -> str | None:
        """The measure that a column's header names."""
        meaning = self.meanings[at]
        return meaning.measure if meaning else None

    def drop(self, *roles: str) -> None:
        for role in roles:
            self.candidates.pop(role, None)

    def header(self, role: str) -> str:
        return self.table.headers[self.column(role)]

    def header_of(self, arm: str) -> str:
        """Of an arm's mean, or else of its median."""
        return self.header(("mean" if "mean" + arm in self.candidates else "median") + arm)

    def has(self, *roles: str) -> bool:
        """Whether each role has a column with something in it."""
        return all(role in self.candidates for role in roles) and all(
            any(
                not all(map(cells.is_missing, self._cells(at, role)))
                for at in self.candidates[role]
            )
            for role in roles
        )

    @lazy
    def label_column(self) -> int | None:
        return labels.label_column(self.table, self.meanings)

    @lazy
    def labels(self) -> list[str]:
        return labels.row_labels(self.table, self.label_column)

    @lazy
    def places(self) -> Places:
        headers = {role: self.table.headers[found[0]] for role, found in self.candidates.items()}
        headers = {role: self.table.sources.get(x, x) for role, x in headers.items()}
        return Places(self.labels, self.table.rows, headers)

    def _cells(self, at: int, role: str) -> Sequence[Any]:
        roles = self.meaning_at(at).roles
        if len(roles) == 1 or split_role(roles[0])[0] == split_role(roles[1])[0]:  # as a pooled SD
            return self.table.columns[at]
        if at not in self._parts:
            split = (cells.split_cell(cell, roles) for cell in self.table.columns[at])
            self._parts[at] = list(zip(*split, strict=True))
        return self._parts[at][roles.index(role)]

    @lazy
    def _certain_decimal(self) -> str | None:
        """The decimal mark as given, or as the table's numbers prove; "both" if they differ."""
        if self._decimal:
            return self._decimal
        numeric = [(at, role) for role, found in self.candidates.items() for at in found]
        parts = (
            self._cells(at, role)[:SAMPLE]
            for at, role in numeric
            if role not in ("study", "arm", "measure")
        )
        marks = cells.decimal_marks(chain.from_iterable(parts))
        return "both" if len(marks) == 2 else next(iter(marks), None)

    @property
    def decimal(self) -> str | None:
        implied = "." if self.table.separator in (",", " ") else None
        return None if self._certain_decimal == "both" else self._certain_decimal or implied

    def numbers(self, role: str, *, strict: bool = True) -> Array:
        """Unless `strict`, what cannot be read is NaN."""
        if not strict and len(self.candidates[role]) > 1:
            return np.full(len(self.table.rows), np.nan)
        values = self._cells(self.column(role), role)
        if role == "p":  # a bound such as "<0.05" fixes no variance
            bounds = np.array([bool(re.match(r"(?i)\s*(p\s*)?[<>≤≥]|ns$", str(c))) for c in values])
            values = [None if bound else cell for bound, cell in zip(bounds, values, strict=True)]
            if bounds.any() and strict:
                names = self.places.names(bounds)
                text = f"A p-value that is only a bound is not used: {names}."
                self.table.notes.append(
                    Note("p-is-a-bound", text, studies=self.places.among(bounds))
                )
        if role.startswith("ci_level"):
            values = [c.strip().rstrip("%") if isinstance(c, str) else c for c in values]
        # Where nothing else shows the decimal mark, a count such as 1.234 is over a thousand.
        counts = (
            bool(re.fullmatch(r"(n|events|nonevents)[12]?", role)) and not self._certain_decimal
        )
        try:
            return cells.to_numbers(values, self.decimal, counts=counts, strict=strict)
        except cells.CellError as error:
            raise self.places.error(error.index, role, str(error)) from None

    def stated_levels(self, arm: str) -> tuple[Array, float | None]:
        """The level of an arm's intervals (or the effect's) in each cell, and in the headers."""
        lower = self.column("lower" + arm)
        upper = self.column("upper" + arm)
        headers = self.table.headers
        centres = [
            headers[at]
            for role in (("mean" + arm,) if arm else CENTRES)
            for at in self.candidates.get(role, ())
            if self.table.parsed[at].names_interval
        ]
        in_cells = np.array([cells.level_in(cell) for cell in self.table.columns[lower]])
        return in_cells, interval_level(headers[lower], headers[upper], *centres)

    def other_column(self, at: int) -> Array:
        """A column with no role: numbers if it is all numbers, and otherwise text."""
        column = self.table.columns[at]
        try:
            numbers = cells.to_numbers(column, self.decimal or ".")
            if self.table.headers[at] not in self.table.factors:
                return numbers
            codes = [None if x != x else int(x) if x.is_integer() else x for x in numbers.tolist()]
            return np.array(codes, dtype=object)
        except cells.CellError:
            texts = map(cells.as_text, column)  # "none" may well be a category
            gaps = ("", "NA", "NR", "n/a", "N/A", ".", "-")
            return np.array([None if text in gaps else text for text in texts], dtype=object)
