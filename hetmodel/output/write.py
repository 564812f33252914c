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

from hetmodel.errors import DataError, reason_for
from hetmodel.notes import as_json
from hetmodel.output.tables import Tabular, frame_of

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


def input_of(result: object) -> Path | None:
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
        raise DataError(f"Cannot write {str(path)!r}: {reason_for(error)}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: str | os.PathLike[str], content: bytes, *inputs: Path | None) -> None:
    with atomic(path, *inputs) as temporary:
        temporary.write_bytes(content)


def write_text(path: str | os.PathLike[str], text: str, *inputs: Path | None) -> None:
    write_bytes(path, text.encode(errors="replace"), *inputs)


def plain(value: Any) -> Any:
    """The value in JSON's own types, with None for what is not finite."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False) + "\n"


def records(result: Tabular) -> list[dict[str, Any]]:
    return plain(frame_of(result).to_dict("records"))


def _spreadsheet_safe(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]", " ", cell)
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return "" if isinstance(cell, float) and math.isnan(cell) else cell


def csv_text(result: Tabular) -> str:
    frame = frame_of(result)
    lines = list[str]()
    rows = (frame.columns, *frame.itertuples(index=False))
    # The writer quotes the characters of its own line ending, so that must have both.
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows(map(_spreadsheet_safe, row) for row in rows)
    return "".join(f"{line[:-2]}\n" for line in lines)


def as_dict(result: Tabular) -> dict[str, Any]:
    if hasattr(result, "itertuples") or not hasattr(result, "to_dict"):
        excluded = [vars(row) for row in getattr(result, "excluded", ())]
        extra = {"excluded": excluded, **as_json(getattr(result, "notes", ()))}
        if isinstance(measure := getattr(result, "measure", None), str):
            extra["measure"] = measure
        return {"format": FORMAT, "rows": records(result), **extra}
    return result.to_dict()
