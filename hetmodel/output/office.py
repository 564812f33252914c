"""Word and Excel files. Text is always written as text, never as a formula, a link or markup."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hetmodel.errors import DataError
from hetmodel.output.render import Block, Grid, printable

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_575, 16_384, 32_767  # Excel's
_WORD_COLUMNS = 9  # of a table, past which it is continued below


def workbook(frame: Any, notes: Sequence[str], digits: int | None) -> bytes:
    """Numbers keep all their digits; `digits` sets how many are shown."""
    import xlsxwriter

    if len(frame) > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
        raise DataError("The table is too large for Excel. Write it as .csv.")
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet("Table")
        bold = book.add_format({"bold": True, "bottom": 1})
        fixed = book.add_format({"num_format": f"{0:.{3 if digits is None else digits}f}"})
        for at, (name, column) in enumerate(frame.items()):
            _write_text(sheet, 0, at, printable(str(name)), bold)
            for row, value in enumerate(column.tolist(), 1):
                if (
                    isinstance(value, int | float)
                    and not isinstance(value, bool)
                    and math.isfinite(value)
                ):
                    plain = value == round(value) or (digits is None and abs(value) < 0.01)
                    sheet.write_number(row, at, value, None if plain else fixed)
                elif not _is_gap(value):
                    if len(text := printable(str(value))) > _LONGEST_TEXT:
                        raise DataError(
                            f"Row {row}, column {name!r} is too long for Excel. Write the table as "
                            ".csv."
                        )
                    _write_text(sheet, row, at, text)
        sheet.freeze_panes(1, 1)
        sheet.autofit()
        if notes:
            beside = book.add_worksheet("Notes")
            beside.set_column(0, 0, 120, book.add_format({"text_wrap": True}))
            for row, note in enumerate(notes):
                _write_text(beside, row, 0, printable(note))
    return content.getvalue()


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    """XlsxWriter 3.2.0 takes text within <r> and </r> for its own markup, unless it is in parts."""
    if text.startswith("<r>") and text.endswith("</r>"):
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)


def with_minus(text: str) -> str:
    """With real minus signs. Word breaks a line after a hyphen, which parts it from its number."""
    return re.sub(r"(?:^|(?<=[\s(\[])|(?<=\.\de)|(?<=\.\d\de))-(?=\d|inf\b)", "\u2212", text)


def _is_gap(value: Any) -> bool:
    import pandas as pd

    return np.ndim(value) == 0 and bool(pd.isna(value))


class Document:
    """An A4 Word document."""

    def __init__(self, title: str = "", landscape: bool = False, for_pasting: bool = False) -> None:
        """With `for_pasting`, tables keep the hyphen that a spreadsheet reads as a minus sign."""
        import docx
        from docx.shared import Mm, Pt

        self._for_pasting = for_pasting
        self._made = made = docx.Document()
        page = made.sections[0]
        size = (297, 210) if landscape else (210, 297)
        page.page_width, page.page_height = map(Mm, size)
        page.orientation = int(landscape)  # type: ignore[assignment]
        page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(18)
        self.width, self.height = ((x - 36) / 25.4 for x in size)  # in inches
        normal = made.styles["Normal"]
        normal.font.name = "Calibri"
        normal.font.size = Pt(10)
        normal.paragraph_format.space_after = Pt(6)
        cell = made.styles.add_style("Cell", 1)
        cell.base_style = normal
        cell.font.size = Pt(8)
        cell.paragraph_format.space_after = cell.paragraph_format.space_before = Pt(1)
        about = made.core_properties
        about.title = printable(title)[:255]
        about.author = ""
        about.comments = ""

    def heading(self, text: str, level: int, new_page: bool = False) -> None:
        self._made.add_heading(printable(text), level).paragraph_format.page_break_before = new_page

    def paragraph(self, text: str, style: str | None = None) -> Any:
        lines = map(printable, with_minus(text).split("\n"))
        return self._made.add_paragraph("\n".join(lines), style)

    def say(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            if isinstance(block, str):
                self.paragraph(block)
            elif isinstance(block, Grid):
                count = len(block.header)
                parts = -(-(count - 1) // (_WORD_COLUMNS + 3 * (self.width > 9))) or 1
                for rest in np.array_split(np.arange(1, count), parts):
                    self._table(block, [0, *rest.tolist()])
            elif block.items:
                lead = self.paragraph(block.title)
                lead.runs[0].bold = lead.paragraph_format.keep_with_next = True
                for item in block.items:
                    self.paragraph(item, "List Bullet")

    def _table(self, grid: Grid, columns: list[int]) -> None:
        from docx.oxml import OxmlElement
        from docx.shared import Inches

        rows = [[printable(row[at]) for at in columns] for row in (grid.header, *grid.rows)]
        table = self._made.add_table(0, len(columns), "Table Grid")
        right = grid.numeric()
        texts = list(zip(*rows, strict=True))
        least = np.array(
            [0.2 + 0.065 * min(max(map(len, " ".join(x).split()), default=1), 20) for x in texts]
        )
        spare = np.maximum(
            [0.2 + 0.062 * min(max(map(len, x[1:]), default=1), 70) for x in texts] - least, 0
        )
        widths = least + spare * np.clip((self.width - least.sum()) / max(spare.sum(), 1e-9), 0, 1)
        widths *= min(1.0, self.width / widths.sum())
        table.autofit = False
        style = self._made.styles["Cell"].style_id
        for column, width in zip(table.columns, widths, strict=True):
            column.width = Inches(width)
        for number, line in enumerate(rows):
            row = table.add_row()
            for mark in ("w:cantSplit", "w:tblHeader")[: 1 + (number == 0)]:
                row._tr.get_or_add_trPr().append(OxmlElement(mark))
            for cell, text, at in zip(row.cells, line, columns, strict=True):
                paragraph = cell.paragraphs[0]
                paragraph._p.style = style
                paragraph.alignment = 2 if right[at] else 0
                # Other columns may hold the user's own text.
                is_result = number > 0 and at > 0 and (right[at] or " to " in text)
                typeset = is_result and not self._for_pasting
                paragraph.add_run(with_minus(text) if typeset else text).bold = number == 0
        self._made.add_paragraph(style="Cell")

    def picture(self, png: bytes, width: float, caption: str = "") -> None:
        from docx.shared import Inches

        shape = self._made.add_picture(io.BytesIO(png), Inches(width))
        shape._inline.docPr.set("descr", printable(caption))
        if caption:
            self._made.paragraphs[-1].paragraph_format.keep_with_next = True
            self.paragraph(caption, "Caption")

    def content(self) -> bytes:
        self._made.save(found := io.BytesIO())
        return found.getvalue()
