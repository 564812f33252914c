"""Excel and OpenDocument workbooks.

calamine reads the cells, but gives an error or a formula with no stored value as an empty cell,
so those are looked for here.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO
from xml.parsers import expat

from hetmodel.errors import DataError
from hetmodel.io.cells import Broken
from hetmodel.io.formats.sheet import Sheet, Sheets, check_size, guarded

Faults = dict[tuple[int, int], str]  # by row and column, from 0
_NO_VALUE = "a formula with no stored value"


def _refuse_entity(*declared: object) -> None:
    raise DataError("The workbook declares XML entities, which are not read. Save it again.")


def _parser(start: Callable[[str, dict[str, str]], None]) -> expat.XMLParserType:
    parser = expat.ParserCreate()
    parser.EntityDeclHandler = _refuse_entity
    parser.StartElementHandler = start
    return parser


class _Scan:
    """Follows a sheet's cells: by address in xlsx, by repeats in ods.

    A few bytes can name a far-off cell, and calamine would allocate all that lies between.
    """

    def __init__(self, member: IO[bytes]) -> None:
        self.faults: dict[str, Faults] = {"": {}}  # by sheet in ods
        self._own = self.faults[""]
        self._row = self._column = self._rows = self._columns = 0
        self._kind = ""
        self._value = ""
        self._open = False
        self._repeats = 1
        self._parser = _parser(self._start)
        self._parser.ParseFile(member)

    def _watch(self, on: bool) -> None:
        """Only an error's or a formula's cell is followed to its end."""
        self._parser.EndElementHandler = self._end if on else None
        self._parser.CharacterDataHandler = self._text if on else None
        self._value = ""

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        filled = False
        if tag == "table":
            self._row = self._rows = self._columns = 0
            self._own = self.faults.setdefault(attributes.get("table:name", ""), {})
        elif tag in ("row", "table-row"):
            row = self._row + int(attributes.get("table:number-rows-repeated", 1))
            self._row = int(attributes.get("r", row))
            self._column = 0
        elif tag in ("c", "table-cell", "covered-table-cell"):
            repeats = int(attributes.get("table:number-columns-repeated", 1))
            self._column += repeats
            filled = "office:value-type" in attributes
            if address := re.fullmatch(r"([A-Z]+)(\d+)", attributes.get("r", "").upper()):
                letters = enumerate(reversed(address[1].encode()))
                self._row = int(address[2])
                self._column = sum((c - 64) * 26**i for i, c in letters)
            error = attributes.get("calcext:value-type") == "error"
            self._kind = "e" if error else attributes.get("t", "str" if filled else "")
            self._repeats = repeats
            if self._kind == "e" or "table:formula" in attributes:
                self._watch(True)
        elif tag == "f":
            self._watch(True)
        self._open = tag in ("v", "p")
        if filled or tag in ("v", "is", "f"):
            self._rows, self._columns = max(self._rows, self._row), max(self._columns, self._column)
            check_size(self._rows, self._columns)

    def _text(self, text: str) -> None:
        if self._open and not self._value:
            self._value = text

    def _end(self, tag: str) -> None:
        self._open = False
        if tag.rpartition(":")[2] in ("c", "table-cell"):
            # A formula may well give empty text.
            if self._kind == "e" or not (self._value or self._kind in ("str", "inlineStr")):
                check_size(self._row, self._column)
                what = f"the error {self._value}".strip() if self._kind == "e" else _NO_VALUE
                for column in range(self._column - self._repeats, self._column):
                    self._own[self._row - 1, column] = what
            self._watch(False)


def _archive_faults(archive: zipfile.ZipFile) -> dict[str, Faults]:
    """Each sheet's faults, once its size has been checked."""
    found: dict[str, Faults] = {}
    targets: dict[str, str] = {}
    names: dict[str, str] = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "Relationship":
            targets[attributes["Target"].rpartition("/")[2]] = attributes["Id"]
        elif tag == "sheet":
            names.update({x: attributes["name"] for key, x in attributes.items() if ":id" in key})

    for name in {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} & set(archive.namelist()):
        with archive.open(name) as member:
            _parser(start).ParseFile(member)
    for name in archive.namelist():
        if name == "content.xml" or re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            with archive.open(name) as member:
                faults = _Scan(member).faults
            sheet = names.get(targets.get(name.rpartition("/")[2], ""), "")
            found |= faults if name == "content.xml" else {sheet: faults[""]}
    return found


def _xls_faults(raw: bytes, name: str) -> Faults:
    import xlrd

    sheet = xlrd.open_workbook(file_contents=raw, on_demand=True, logfile=io.StringIO())[name]
    return {
        (row, column): f"the error {xlrd.error_text_from_code[sheet.cell_value(row, column)]}"
        for row in range(sheet.nrows)
        for column, kind in enumerate(sheet.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }


def _address(row: int, column: int) -> str:
    letters = ""
    column = column + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(65 + letter) + letters
    return f"{letters}{row + 1}"


def workbook_sheets(raw: bytes, archive: zipfile.ZipFile | None) -> Sheets:
    """`archive` is the opened file, unless it is an xls."""
    from python_calamine import CalamineWorkbook

    faults = None if archive is None else _archive_faults(archive)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))

    def load(name: str) -> Sheet:
        sheet = book.get_sheet_by_name(name)
        check_size(sheet.total_height, sheet.total_width)
        rows: list = sheet.to_python(skip_empty_area=False)
        own = _xls_faults(raw, name) if faults is None else faults.get(name, {})
        for (row, column), what in own.items():
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = Broken(f"cell {_address(row, column)} holds {what}")
        merged = [
            (left, top, bottom)
            for (top, left), (bottom, _) in sheet.merged_cell_ranges or ()
            if top < bottom and top < len(rows) and left < len(rows[top])
        ]
        return Sheet(rows, merged=merged)

    return {name: partial(guarded, "workbook", load, name) for name in book.sheet_names}
