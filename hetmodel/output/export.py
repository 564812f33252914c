"""A result's table in the format that a file's ending names."""

from __future__ import annotations

import os
from pathlib import Path

from hetmodel.errors import DataError, expect, whole_number
from hetmodel.output import office
from hetmodel.output.render import Bullets, Grid
from hetmodel.output.tables import Tabular, captions, frame_of
from hetmodel.output.words import for_readers
from hetmodel.output.write import as_dict, check_target, csv_text, input_of, json_text, write_bytes

_ENDINGS = (".csv", ".json", ".md", ".tex", ".docx", ".xlsx")


def check_digits(digits: int | None) -> int | None:
    if digits is not None and whole_number("digits", digits, 0) > 15:
        raise DataError(f"digits must be 15 or fewer, not {digits}.")
    return digits


def _grid(result: Tabular, digits: int | None, natural: bool) -> Grid:
    return Grid.of(frame_of(result, natural), check_digits(digits))


def to_markdown(result: Tabular, *, digits: int | None = None, natural: bool = False) -> str:
    """A table as Markdown.

    Args:
        result: Tabularthing with a `table()`, or a DataFrame.
        digits: Decimal places. By default, four significant figures.
        natural: Give means and predictions as ratios, proportions or correlations, not as their
            logs.
    """
    return _grid(result, digits, natural).markdown()


def to_latex(result: Tabular, *, digits: int | None = None, natural: bool = False) -> str:
    """A table as a LaTeX tabular, for the booktabs package.

    Args:
        result: Tabularthing with a `table()`, or a DataFrame.
        digits: Decimal places. By default, four significant figures.
        natural: Give means and predictions as ratios, proportions or correlations, not as their
            logs.
    """
    return _grid(result, digits, natural).latex()


def check_export(path: str | os.PathLike[str], *inputs: Path | None) -> str:
    """The path's ending, if the file can be written."""
    expect(path, (str, os.PathLike), "export", "the path of a file")
    if (ending := Path(path).suffix.lower()) not in _ENDINGS:
        raise DataError(
            f"Cannot tell the format of {str(path)!r}. End it in {', '.join(_ENDINGS)}."
        )
    check_target(path, *inputs)
    return ending


def export(
    result: Tabular,
    path: str | os.PathLike[str],
    *,
    digits: int | None = None,
    natural: bool | None = None,
) -> None:
    """Write a table to a file, whole or not at all.

    Args:
        result: Studies, anything with a `table()`, or a DataFrame.
        path: Ends in .docx, .xlsx, .md, .tex, .csv or .json.
        digits: Decimal places to show. CSV and JSON always keep every digit.
        natural: Give means and predictions as ratios, proportions or correlations. That is the
            default for Word and Excel; JSON always has both scales.
    """
    source = input_of(result)
    ending = check_export(path, source)
    if check_digits(digits) is not None and ending in (".csv", ".json"):
        raise DataError(
            f"A {ending} file keeps every digit. digits is for .docx, .xlsx, .md and .tex."
        )
    natural = ending in (".docx", ".xlsx") if natural is None else natural
    if ending == ".xlsx":
        content = office.workbook(frame_of(result, natural), captions(result), digits)
    elif ending == ".docx":
        frame = frame_of(result, natural)
        own = (
            not hasattr(result, "itertuples") and "variance_source" not in frame
        )  # no user's headers
        grid = Grid.of(for_readers(frame) if own else frame, digits)
        document = office.Document(landscape=len(grid.header) > 6, for_pasting=True)
        document.say([grid, Bullets("Notes", captions(result))])
        content = document.content()
    else:
        if ending == ".json":
            text = json_text(as_dict(result))
        elif ending == ".csv":
            text = csv_text(frame_of(result, natural))
            text = text if text.isascii() else "\ufeff" + text  # Excel needs the mark to see UTF-8
        else:
            text = (to_markdown if ending == ".md" else to_latex)(
                result, digits=digits, natural=natural
            )
        content = text.encode(errors="replace")
    write_bytes(path, content, source)
