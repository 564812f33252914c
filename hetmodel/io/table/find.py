"""Find the table in a sheet: below any title, under a header of one or two rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

from hetmodel._frozen import lazy
from hetmodel.data.places import Exclusion
from hetmodel.errors import DataError, listing, unknown
from hetmodel.io.cells import as_text, is_missing, looks_numeric, starts_like_a_number
from hetmodel.io.formats.sheet import ROOM_ABOVE, Sheet
from hetmodel.io.headers.header import Header, parse_header
from hetmodel.io.headers.parse import arm_named, is_interval, known_whole, meaning_of, meanings
from hetmodel.io.headers.units import level_in_heading, split_level
from hetmodel.io.headers.vocabulary import squash
from hetmodel.notes import Note

SECTION = "Section heading"


@dataclass
class Table:
    headers: list[str]
    columns: list[Sequence[Any]]
    rows: Sequence[int]  # as the user sees them
    separator: str = ""
    title: str = ""
    notes: list[Note] = field(default_factory=list)
    excluded: list[Exclusion] = field(default_factory=list)
    headings: Mapping[str, str] = field(default_factory=dict)  # by the header that starts with it
    sources: Mapping[str, str] = field(default_factory=dict)  # the file's header for a made one
    factors: frozenset[str] = frozenset()

    @lazy
    def parsed(self) -> list[Header]:
        return [parse_header(text, self.headings.get(text, "")) for text in self.headers]

    def take(self, positions: Sequence[int]) -> Table:
        return replace(
            self,
            headers=list(self.headers),
            columns=[[column[i] for i in positions] for column in self.columns],
            rows=[self.rows[i] for i in positions],
            notes=list(self.notes),
            excluded=list(self.excluded),
        )

    def find(self, *keys: str) -> int | None:
        """The first column whose header, squashed, is one of these."""
        squashed = [header.key for header in self.parsed]
        return next((squashed.index(key) for key in keys if key in squashed), None)

    def column_named(self, name: str) -> int:
        """The column with this header, or failing that with it in any case or punctuation."""
        for same in (as_text, squash):
            found = [at for at, header in enumerate(self.headers) if same(header) == same(name)]
            if len(found) > 1:
                raise DataError(
                    f"{len(found)} columns are named {name!r}. Give them different names."
                )
            if found:
                return found[0]
        raise unknown("column", name, filter(None, self.headers))


def _blank(row: Sequence[Any]) -> bool:
    return not any(cell.strip() if isinstance(cell, str) else cell is not None for cell in row)


def _has_level(header: str) -> bool:
    return is_interval(meaning_of(header)) and split_level(header)[0] is not None


def _with_level(header: str, heading: str) -> str:
    """A limit takes the level of a heading or a title such as "Odds ratios with 90% CI"."""
    if _has_level(header) or not is_interval(meaning_of(header)):
        return header
    level = level_in_heading(heading)
    return header if level is None else f"{header} {level:g}%"


def _merged(upper: list[str], lower: list[str]) -> list[str]:
    """Put each heading of the upper row before those below it, up to the next heading."""
    headers = []
    above = ""
    for top, bottom in zip_longest(upper, lower, fillvalue=""):
        above = top or (above if bottom else "")
        joined = f"{above} {bottom}".strip()
        # A heading spans the columns that it can qualify: not "Weight", nor "Study".
        alone = bottom and not known_whole([joined])[0] and (not top or known_whole([bottom])[0])
        headers.append(_with_level(bottom, above) if alone else joined)
    return headers


def _score(headers: list[str], named: Collection[str]) -> int:
    """How many different roles the headers name. An interval's level counts as one."""
    roles = {role for meaning in known_whole(headers) if meaning for role in meaning.roles}
    if len(roles) < 2 and len(headers) > 2 and not any(map(starts_like_a_number, headers)):
        roles |= {meaning.roles[0] for meaning in meanings(tuple(headers))[0] if meaning}
    roles |= {arm for header in headers if (arm := arm_named(header))}
    chosen = sum(squash(header) in named for header in set(headers))
    return len(roles) + chosen + any(map(_has_level, headers))


def _find_header(rows: list[Any], named: Collection[str]) -> tuple[list[str], int, int]:
    """The headers, and the rows at which they start and end."""
    best: tuple[list[str], int, int] | None = None
    best_score = -1
    upper = None
    upper_at = 0
    for at, row in enumerate(rows[:ROOM_ABOVE]):
        if _blank(row):
            continue
        if any(map(looks_numeric, row)) and (
            best_score >= 2 or _score(list(map(as_text, row)), named) < 2
        ):
            if best_score >= 2:
                break
            upper = None
            continue
        cells = [as_text(cell) for cell in row]
        options = [(cells, at, at + 1)]
        options += [(_merged(upper, cells), upper_at, at + 1)] if upper else []
        for option in options:
            score = _score(option[0], named)
            # A second row that names roles is part of the header, even if it adds none.
            second = best and best[1] == option[1] < at and _score(cells, named) >= 2
            if score > best_score or (
                score == best_score and (second or (score < 2 and len(cells) > 1))
            ):
                best = option
                best_score = score
        upper = cells
        upper_at = at
    if best is None:
        raise DataError(
            "No header row was found. Put a row of column names above the numbers, such as "
            "study, effect, se."
        )
    return best


def _under_headings(headers: list[str], above: list[Any]) -> tuple[list[str], dict[str, str]]:
    """Tell headers that repeat apart by the headings over them, each at the left of its block."""
    counts = Counter(map(squash, headers))
    repeated = [
        at
        for at, h in enumerate(headers)
        if counts[squash(h)] > 1 and (meanings((h,))[0][0] or arm_named(h))
    ]
    for row in reversed(above) if repeated else ():
        spans = []
        heading = ""
        for cell in map(as_text, row[: len(headers)]):
            spans.append(heading := cell or heading)
        spans += [heading] * (len(headers) - len(spans))
        named = {at: f"{spans[at]} {headers[at]}" for at in repeated if spans[at]}
        if len(set(named.values())) == len(repeated):
            headings = {header: spans[at] for at, header in named.items()}
            return [named.get(at, header) for at, header in enumerate(headers)], headings
    return headers, {}


def _lone_text(row: Sequence[Any]) -> str:
    filled = [cell for cell in row if as_text(cell)]
    return as_text(filled[0]) if len(filled) == 1 and not looks_numeric(filled[0]) else ""


def _next_table(rows: list[Any], start: int, end: int, named: Collection[str]) -> int | None:
    """The row at which another table starts: its title, or else a header unlike this one."""
    own = [list(map(as_text, row)) for row in rows[start:end]]
    titles = {_plain_title(as_text(cell)) for row in rows[:start] for cell in row} - {""}
    seen = False
    title_at = None
    for at in range(end, len(rows)):
        row = rows[at]
        if (row and str(row[-1])[-1:].isdigit() and str(row[-1])[:1].isdigit()) or any(
            map(looks_numeric, row)
        ):
            # Without a header of its own, a title stands apart after a blank row.
            if title_at and titles and _blank(rows[title_at - 1]):
                return title_at
            seen = True
            title_at = None
        elif seen and (text := _lone_text(row)):
            title_at = title_at or (None if _plain_title(text) in titles else at)
        elif seen and not _blank(row):
            cells = list(map(as_text, row))
            more = any(any(map(looks_numeric, later)) for later in rows[at + 1 : at + 4])
            if (
                more
                and (cells in own or _score(cells, named) >= 3)
                and (title_at or cells not in own)
            ):
                return title_at or at
    return None


def _plain_title(title: str) -> str:
    return squash(title).removesuffix("continued").removesuffix("contd").removesuffix("cont")


def find_tables(sheet: Sheet, named: Collection[str] = ()) -> dict[str, Table]:
    """The tables that stand one under another, by title. `named` are headers that have roles."""
    if sheet.has_header:
        return {"": _table(sheet, [as_text(cell) for cell in sheet.rows[0]], 0, 1)}
    named = {squash(name) for name in named}
    found = dict[str, Table]()
    headers, start, end = _find_header(sheet.rows, named)
    head = sheet.rows[start:end]
    while True:
        stop = _next_table(sheet.rows, start, end, named)
        table = _table(replace(sheet, rows=sheet.rows[:stop]), headers, start, end)
        found[table.title if table.title and table.title not in found else str(len(found) + 1)] = (
            table
        )
        if stop is None:
            return found
        rest = sheet.rows[stop:]
        first = next(at for at, row in enumerate(rest) if any(map(looks_numeric, row)))
        added = [] if any(_score(list(map(as_text, x)), named) >= 2 for x in rest[:first]) else head
        shift = stop - len(added)
        sheet = replace(
            sheet,
            rows=[*rest[:first], *added, *rest[first:]],
            first_row=sheet.first_row + shift,
            merged=[(column, a - shift, b - shift) for column, a, b in sheet.merged],
        )
        headers, start, end = _find_header(sheet.rows, named)


def _table(sheet: Sheet, headers: list[str], start: int, end: int) -> Table:
    headers, headings = _under_headings(headers, sheet.rows[max(start - 2, 0) : end - 1])
    texts = (as_text(cell) for row in sheet.rows[:start] for cell in row)
    title = next((text for text in texts if text and text not in headings.values()), "")
    notes = list(sheet.notes)
    above = [
        at + sheet.first_row for at in range(start) if sum(map(looks_numeric, sheet.rows[at])) > 1
    ]
    if above:
        text = f"Numbers above the header were not read: row {listing(above)}."
        notes.append(Note("numbers-above-header", text))
    kept = [at for at in range(end, len(sheet.rows)) if not _blank(sheet.rows[at])]
    for column, first, last in sheet.merged:  # a label or an outcome that spans its rows
        if end <= first < len(sheet.rows) and not looks_numeric(sheet.rows[first][column]):
            for row in sheet.rows[first + 1 : last + 1]:
                row[column] = sheet.rows[first][column]
    header_rows = {tuple(row) for row in sheet.rows[start:end]} if not sheet.has_header else ()
    firsts = {row[0] for row in header_rows if row}
    if header_rows:  # repeated, where pages or files were pasted together
        kept = [
            i
            for i in kept
            if sheet.rows[i][0] not in firsts or tuple(sheet.rows[i]) not in header_rows
        ]
    footnotes: list[str] = []
    while kept and not sheet.has_header and _is_footnote(sheet.rows[kept[-1]]):
        footnotes.insert(0, " ".join(filter(None, map(as_text, sheet.rows[kept.pop()]))))
    if footnotes:
        text = f"Text below the table was not read as studies: {listing(map(repr, footnotes), 3)}."
        notes.append(Note("text-below-table", text))
    if not kept:
        raise DataError(f"There are no rows of numbers under the header ({listing(headers)}).")
    rows = [sheet.rows[at] for at in kept]
    numbers = [at + sheet.first_row for at in kept]
    if sheet.separator:
        headers = _check_widths(headers, rows, numbers, sheet.separator, notes)
    columns = list(zip_longest(*rows))
    columns += [(None,) * len(rows)] * (len(headers) - len(columns))
    pairs = [(h, c) for h, c in zip_longest(headers, columns, fillvalue="") if h or not _blank(c)]
    if len(columns) > 2 and not sheet.has_header and _lone_text(rows[0]) and SECTION not in headers:
        pairs += _sections(rows)
    headers = [h for h, _ in pairs]
    kept_columns = list[Sequence[Any]](c for _, c in pairs)
    return Table(
        headers,
        kept_columns,
        numbers,
        sheet.separator,
        title,
        notes,
        [],
        headings,
        {},
        sheet.factors,
    )


def _sections(rows: list[Any]) -> list[tuple[str, Any]]:
    """Headings among the rows may be subgroups or outcomes. They become a column to choose by."""
    own = [_lone_text(row) for row in rows]
    column = own[:1]
    for text in own[1:]:
        column.append(text or column[-1])
    return [(SECTION, column)] if len(set(column)) > 1 else []


def _is_footnote(row: Sequence[Any]) -> bool:
    filled = [cell for cell in row if as_text(cell)]
    texts = all(isinstance(cell, str) and not is_missing(cell) for cell in filled)
    if not texts or any(map(looks_numeric, filled)):
        return False
    # Cells that begin like numbers are a study with typing errors, which must be named.
    return not any(cell.strip()[0] in "-+.0123456789" for cell in filled[1:])


def _check_widths(
    headers: list[str], rows: list[Any], numbers: list[int], separator: str, notes: list[Note]
) -> list[str]:
    """A row with more or fewer cells than the header may have its numbers in the wrong columns."""
    widths = set(map(len, rows))
    longer = widths == {len(headers) + 1} and not all(_blank(row[-1:]) for row in rows)
    # R's write.table gives its row names no header.
    if longer and [row[0] for row in rows] == [str(i + 1) for i in range(len(rows))]:
        return ["", *headers]
    if widths == {len(headers)}:
        return headers
    needed = max((at + 1 for at, header in enumerate(headers) if header), default=0)
    short = []
    for row, number in zip(rows, numbers, strict=True):
        if len(row) > len(headers) and not _blank(row[len(headers) :]):
            raise DataError(
                f"Row {number} has {len(row)} cells, but the header has {len(headers)}. Put "
                f"quotes around any cell that contains {separator!r}."
            )
        if len(row) < needed and any(map(looks_numeric, row)):
            short.append(number)
    if short and separator == " ":
        raise DataError(f"Row {short[0]} has too few cells. Write NA where a value is missing.")
    if short:
        text = f"Row {listing(short)} has fewer cells than the header; the last are taken as empty."
        notes.append(Note("short-rows", text))
    return headers
