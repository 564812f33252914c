"""Write results to files: whole or not at all, and never over the input."""

from __future__ import annotations

import csv
import json
import math
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from hetmodel.errors import DataError, expect
from hetmodel.output.render import Grid

FORMAT = 1  # of all JSON that hetmodel writes


def check_target(path: str | os.PathLike[str], *inputs: Path | None) -> Path:
    """The file that would be written, if it may be."""
    try:
        target = Path(os.path.realpath(Path(path).expanduser()))
        if not target.parent.is_dir():
            raise DataError(f"Cannot write {str(path)!r}: its folder does not exist.")
        if not target.exists():
            return target
        if not target.is_file():
            raise DataError(f"Cannot write {str(path)!r}: it is not a plain file. Name a file.")
        if any(source and source.exists() and target.samefile(source) for source in inputs):
            raise DataError(f"{str(path)!r} is the input file. Choose another name for the output.")
        # Replacing a file needs only its folder's permission, and root needs none.
        if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise DataError(f"{str(path)!r} is write-protected. Choose another name, or allow it.")
    except DataError:
        raise
    except (OSError, ValueError, TypeError) as error:
        raise DataError(
            f"Cannot write {str(path)!r}: {getattr(error, 'strerror', error)}."
        ) from None
    return target


def input_of(result: Any) -> Path | None:
    """The file that a result's studies were read from."""
    record = getattr(getattr(result, "studies", result), "record", None)
    return getattr(getattr(record, "origin", None), "path", None)


@contextmanager
def atomic(path: str | os.PathLike[str], *inputs: Path | None) -> Iterator[Path]:
    """Give a temporary path, which takes the place of `path` once the block has filled it."""
    target = check_target(path, *inputs)
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: str | os.PathLike[str], text: str, *inputs: Path | None) -> None:
    with atomic(path, *inputs) as temporary:
        temporary.write_bytes(text.encode(errors="replace"))


def plain(value: Any) -> Any:
    """The value in JSON's own types, with None for what is not finite."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"


def _frame(result: Any) -> Any:
    if not (hasattr(result, "itertuples") or callable(getattr(result, "table", None))):
        raise DataError(
            f"{type(result).__name__} has no table. Give studies, one fit, a regression, a "
            "comparison or a DataFrame."
        )
    frame = result if hasattr(result, "itertuples") else result.table()
    return frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame


def records(result: Any) -> list[dict[str, Any]]:
    return plain(_frame(result).to_dict("records"))


def _spreadsheet_safe(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]", " ", cell)
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return "" if isinstance(cell, float) and math.isnan(cell) else cell


def csv_text(result: Any) -> str:
    frame, lines = _frame(result), list[str]()
    rows = (frame.columns, *frame.itertuples(index=False))
    # The writer quotes the characters of its own line ending, so that must have both.
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows(map(_spreadsheet_safe, row) for row in rows)
    return "".join(f"{line[:-2]}\n" for line in lines)


def to_markdown(result: Any) -> str:
    """A result's `table()`, or a DataFrame, as a Markdown table."""
    return Grid.of(_frame(result)).markdown()


def to_latex(result: Any) -> str:
    """A result's `table()`, or a DataFrame, as a LaTeX tabular (for booktabs)."""
    return Grid.of(_frame(result)).latex()


def as_dict(result: Any) -> dict[str, Any]:
    if hasattr(result, "itertuples") or not hasattr(result, "to_dict"):
        excluded = [vars(row) for row in getattr(result, "excluded", ())]
        extra = {"excluded": excluded, "notes": list(getattr(result, "notes", ()))}
        if isinstance(getattr(result, "measure", None), str):
            extra["measure"] = result.measure
        return {"format": FORMAT, "rows": records(result), **extra}
    return result.to_dict()


def _excel_csv(result: Any) -> str:
    text = csv_text(result)
    return text if text.isascii() else "\ufeff" + text  # Excel needs the mark to see UTF-8


_WRITERS = {
    ".csv": _excel_csv,
    ".json": lambda result: json_text(as_dict(result)),
    ".md": to_markdown,
    ".tex": to_latex,
}


def check_export(path: str | os.PathLike[str], *inputs: Path | None) -> None:
    expect(path, (str, os.PathLike), "export", "the path of a file")
    if Path(path).suffix.lower() not in _WRITERS:
        raise DataError(
            f"Cannot tell the format of {str(path)!r}. End it in {', '.join(_WRITERS)}."
        )
    check_target(path, *inputs)


def export(result: Any, path: str | os.PathLike[str]) -> None:
    """Write studies, a result or a DataFrame as .csv, .json, .md or .tex, by the path's ending."""
    source = input_of(result)
    check_export(path, source)
    write_text(path, _WRITERS[Path(path).suffix.lower()](result), source)
