"""Every outcome of a file: its sheets, its analyses, its headings, or its column of outcomes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hetmodel.data.measures import measure_named
from hetmodel.data.places import Origin
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, listing, notes_only, unknown
from hetmodel.io import cells
from hetmodel.io.columns.outcomes import SeveralAnalyses
from hetmodel.io.headers.vocabulary import squash
from hetmodel.io.options import ReadOptions, checked_options
from hetmodel.io.read import (
    Tables,
    analyses_of,
    only_sheet,
    open_file,
    studies_from,
    tables_by_sheet,
)
from hetmodel.io.table import revman
from hetmodel.io.table.filter import Conditions, Selection
from hetmodel.io.table.find import Table
from hetmodel.notes import coded

_OUTCOME = ("outcome", "outcomes", "endpoint", "outcomename")


def _is_one_outcome(found: Studies | DataError) -> bool:
    """With a row for each study, a column of outcomes is only a moderator."""
    return isinstance(found, Studies) and not coded(found.notes, "several-outcomes")


@dataclass(frozen=True)
class _Outcome:
    table: Table
    options: ReadOptions
    selection: Selection
    origin: Origin

    def attempt(self, measure: str | None) -> Studies | DataError:
        table = replace(self.table, notes=list(self.table.notes))
        try:
            return studies_from(
                table, replace(self.options, measure=measure), self.selection, self.origin
            )
        except DataError as error:
            return error

    def read(self, measures: Sequence[str | None]) -> Studies | DataError:
        """Under the one of these measures that the table can give."""
        if len(measures) == 1:
            return self.attempt(measures[0])
        with notes_only():
            own = self.attempt(None)
            tried = {x: self.attempt(x) for x in measures}
        fitting = [x for x, found in tried.items() if isinstance(found, Studies)]
        stated = own.measure if isinstance(own, Studies) and own.measure != "generic" else None
        if stated and (stated in fitting or not fitting):
            return self.attempt(stated)
        if len(fitting) == 1:
            return self.attempt(fitting[0])
        if fitting:
            return DataError(
                f"It can be read as {listing(fitting)}. Give this outcome its own measure, as in "
                f"--measure 'NAME={fitting[0]}' (a dict in Python)."
            )
        reasons = {str(why): x for x, why in reversed(tried.items())}
        return DataError(" ".join(f"As {x}: {why}" for why, x in reversed(reasons.items())))

    def parts(self, measures: Sequence[str | None]) -> dict[str, _Outcome]:
        """By the headings above its columns, or by a column of outcomes; empty if it has one."""
        with notes_only():
            tried = [self.attempt(x) for x in measures]
        for found in tried:
            if isinstance(found, SeveralAnalyses) and found.names:
                return {
                    x: replace(self, options=replace(self.options, analysis=x)) for x in found.names
                }
        chosen = {squash(str(x)) for x in self.selection.where}
        for at, header in enumerate(self.table.headers):
            key = self.table.parsed[at].key
            if key in _OUTCOME and key not in chosen and not revman.is_revman(self.table):
                texts = filter(None, map(cells.as_text, self.table.columns[at]))
                names = list({x.casefold(): x for x in texts}.values())
                if (
                    len(names) > 1
                    and not self.options.cluster
                    and not any(map(_is_one_outcome, tried))
                ):
                    return {
                        x: replace(
                            self,
                            selection=replace(
                                self.selection, where={**self.selection.where, header: x}
                            ),
                        )
                        for x in names
                    }
        return {}


def _outcomes(
    tables: Tables, first: _Outcome, measures: Sequence[str | None]
) -> Iterator[tuple[str, _Outcome]]:
    found = {key: replace(first, table=table) for key, table in analyses_of(tables).items()}
    yield from ((list(found) == ["1"] and found["1"].parts(measures)) or found).items()


def read_all(
    source: Any,
    *,
    measure: str | Sequence[str] | Mapping[str, str] | None = None,
    columns: Mapping[str, str | None] | None = None,
    where: Conditions | None = None,
    exclude: Conditions | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    control: str | None = None,
    correlation: float | None = None,
    cluster: str | None = None,
) -> dict[str, Studies | DataError]:
    """Every outcome of a file, by its name or number: its studies, or why it cannot be read.

    The outcomes are a workbook's sheets, a RevMan file's analyses, the headings above a table's
    columns, or the values in its column of outcomes.

    Args:
        source: A path, an open file, or "-" for standard input.
        measure: One for all; a list such as `["RR", "MD"]`, of which each outcome takes the one
            that its columns can give; or a dict by outcome, in which the key "" serves the rest.
        columns: As for `read`.
        where: As for `read`.
        exclude: As for `read`.
        sheet: As for `read`.
        decimal: As for `read`.
        encoding: As for `read`.
        control: As for `read`.
        correlation: As for `read`.
        cluster: As for `read`.
    """
    by_name = dict(measure) if isinstance(measure, Mapping) else {"": measure}
    lists: dict[str, Any] = {
        name: [x] if x is None or isinstance(x, str) else list(x) for name, x in by_name.items()
    }
    lists = {
        name: [x and measure_named(x).name for x in given] or [None]
        for name, given in lists.items()
    }
    rest = lists.pop("", [None])
    options = checked_options(None, columns, None, decimal, control, correlation, cluster)
    sheets, origin = open_file(source, encoding)
    every = tables_by_sheet(sheets, sheet, options)
    selection = Selection(where or {}, exclude or {})
    if sum(not isinstance(x, DataError) for x in every.values()) < 2:
        every = dict([only_sheet(every)])
    found: dict[str, Studies | DataError] = {}
    for name, tables in every.items():
        if isinstance(tables, DataError):
            found[name] = tables
            continue
        first = _Outcome(
            next(iter(tables.values())), options, selection, replace(origin, sheet=name)
        )
        outcomes = dict(_outcomes(tables, first, lists.get(name, rest)))
        for key, outcome in outcomes.items():
            whole = key if len(every) == 1 else name if len(outcomes) == 1 else f"{name}: {key}"
            found[whole] = outcome.read(lists.get(whole) or lists.get(name) or rest)
    for name in (x for x in lists if x not in found and x not in every):
        raise unknown("outcome", name, found)
    return found
