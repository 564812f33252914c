"""A grid of cells, whatever file it came from, and the limits on its size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from hetmodel.errors import DataError, HetmodelError
from hetmodel.notes import Note

MOST_BYTES = 100_000_000
MOST_UNPACKED_BYTES = 500_000_000
MOST_ROWS = 1_000_000
MOST_COLUMNS = 2_000
MOST_CELLS = 20_000_000
ROOM_ABOVE = 100  # rows in which to look for the header


@dataclass
class Sheet:
    """Cells are text, numbers, dates or None."""

    rows: list[Any]
    first_row: int = 1  # the number that the user sees beside rows[0]
    separator: str = ""  # of a text file
    has_header: bool = False  # rows[0] is known to be the header
    notes: list[Note] = field(default_factory=list)
    factors: frozenset[str] = frozenset()  # headers of columns whose numbers are categories
    merged: Sequence[tuple[int, int, int]] = ()  # cells merged downwards: column, first, last row


Sheets = dict[str, Callable[[], Sheet]]  # a function to load each, by name


def guarded(what: str, load: Callable[..., Any], *arguments: Any) -> Any:
    """Other libraries fail on a damaged file in many ways, a Rust panic among them."""
    try:
        return load(*arguments)
    except (HetmodelError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise DataError(f"The {what} cannot be read ({error}). Save it again, as CSV.") from None


def check_size(rows: int, columns: int) -> None:
    for count, most, spare, what in (
        (rows, MOST_ROWS, ROOM_ABOVE, "rows"),
        (columns, MOST_COLUMNS, 0, "columns"),
        (rows * columns, MOST_CELLS, 0, "cells"),
    ):
        if count > most + spare:
            raise DataError(
                f"The table has more than {most:,} {what}, which is the limit. "
                "Save only the rows and columns of one analysis."
            )


def check_bytes(size: int, most: int, what: str) -> None:
    if size > most:
        raise DataError(
            f"{what} is larger than {most // 1_000_000} MB, which is the limit. "
            "Save only the rows and columns of one analysis."
        )


def frame_sheet(frame: Any) -> Sheet:
    """The cells of a DataFrame. An index that is not just numbers becomes a column."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        try:
            frame = pd.DataFrame(frame)
        except (TypeError, ValueError) as error:
            raise DataError(f"Expected a DataFrame or a dict of columns: {error}") from None
    check_size(*frame.shape)
    if any(frame.index.names) or not pd.api.types.is_numeric_dtype(frame.index):
        names = [name or "row label" for name in frame.index.names]
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    header = [
        " ".join(str(part) for part in name if not str(part).startswith("Unnamed:"))
        if isinstance(name, tuple)
        else str(name)
        for name in frame.columns
    ]
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    kinds = zip(header, frame.dtypes, strict=True)
    factors = frozenset(" ".join(name.split()) for name, kind in kinds if str(kind) == "category")
    return Sheet([header, *cells], first_row=0, has_header=True, factors=factors)
