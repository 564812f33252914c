"""From a file's bytes to its sheets. The content decides the format, not the file's name."""

from __future__ import annotations

import bz2
import gzip
import io
import json
import lzma
import os
import re
import sys
import tempfile
import warnings
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

from hetmodel.errors import DataError, listing, needs_extra, reason_for
from hetmodel.io.formats.delimited import decode, text_sheet
from hetmodel.io.formats.excel import workbook_sheets
from hetmodel.io.formats.rm5 import is_review, package_sheet, review_sheet
from hetmodel.io.formats.sheet import (
    MOST_BYTES,
    MOST_UNPACKED_BYTES,
    Sheet,
    Sheets,
    check_bytes,
    check_size,
    frame_sheet,
    guarded,
)

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


def read_bytes(source: Any) -> tuple[bytes, Path | None]:
    """The content of a path, of an open file, or of standard input ("-")."""
    path = None
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        raw = source.read(MOST_BYTES + 1)
        raw = raw.encode() if isinstance(raw, str) else raw
    elif isinstance(source, str | os.PathLike):
        try:
            path = Path(source).expanduser()
            check_bytes(path.stat().st_size, MOST_BYTES, "The file")
            with path.open("rb") as file:
                raw = file.read(MOST_BYTES + 1)
        except OSError as error:
            raise DataError(f"Cannot read {str(source)!r}: {reason_for(error)}") from None
    else:
        raise DataError("Give a path or an open file. For a DataFrame, use Studies.from_frame.")
    check_bytes(len(raw), MOST_BYTES, "The file")
    if not raw.strip():
        raise DataError("The file is empty.")
    return raw, path


def sheets_of(raw: bytes, encoding: str | None) -> Sheets:
    """A function to load each sheet, by name. Formats without sheets give one, named ""."""
    for mark, packer in _PACKERS.items():
        if raw.startswith(mark):
            raw = guarded("compressed file", packer.open(io.BytesIO(raw)).read, MOST_BYTES + 1)
            check_bytes(len(raw), MOST_BYTES, "Unpacked, the file")
    if raw.startswith(b"PK\x03\x04"):
        return guarded("workbook", _archive, raw, encoding)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        return guarded("workbook", workbook_sheets, raw, None)
    if raw.startswith((b"RDX2\n", b"RDX3\n", b"X\n\0")):
        return guarded("R data file", _r_data, raw)
    if raw.startswith((b"$FL2", b"$FL3")):
        return {"": partial(guarded, "SPSS file", _statistics_package, raw, "read_sav")}
    if raw.startswith(b"<stata_dta>") or re.match(rb"[\x66-\x73][\x00-\x02]\x01", raw):
        return {"": partial(guarded, "Stata file", _statistics_package, raw, "read_dta")}
    return {"": partial(_text, raw, encoding)}


def _archive(raw: bytes, encoding: str | None) -> Sheets:
    """A workbook, a RevMan Web package, or tables that were zipped."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
        check_bytes(sum(x.file_size for x in members), MOST_UNPACKED_BYTES, "Unpacked, the file")
        names = [x.filename for x in members if not x.is_dir() and "__MACOSX" not in x.filename]
        if any(name == "content.xml" or name.startswith("xl/") for name in names):
            return workbook_sheets(raw, archive)

    def load(name: str) -> Sheet:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open(name) as member:
            content = member.read(MOST_BYTES + 1)
        check_bytes(len(content), MOST_BYTES, "Unpacked, the file")
        return _text(content, encoding)

    if rows := [name for name in names if name.lower().endswith("data-rows.csv")]:
        return {
            name if len(rows) > 1 else "": partial(
                guarded, "package", package_sheet, name, names, load
            )
            for name in rows
        }
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv", ".txt", ".rm5"))]
    if not tables:
        raise DataError(
            f"The zip file holds no table that can be read ({listing(names) or 'it is empty'}). "
            "Unzip it, and give the table itself."
        )
    return {name: partial(guarded, "zip file", load, name) for name in tables}


def _text(raw: bytes, encoding: str | None) -> Sheet:
    if is_review(raw):
        return review_sheet(raw)
    text, notes = decode(raw, encoding)
    return (
        _json_sheet(text) if re.match(r'\s*(\[\s*[{\]]|\{\s*")', text) else text_sheet(text, notes)
    )


def _r_data(raw: bytes) -> Sheets:
    try:
        import rdata
    except ImportError:
        raise needs_extra("Reading an R data file", "formats") from None
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R classes, such as escalc, that it reads as frames
        extension = ".rda" if raw.startswith(b"RDX") else ".rds"
        found = rdata.conversion.convert(rdata.parser.parse_data(raw, extension=extension))
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise DataError("The R data file holds no data frame. Save one with saveRDS().")
    return {name: partial(frame_sheet, frame) for name, frame in frames.items()}


def _statistics_package(raw: bytes, reader: str) -> Sheet:
    try:
        import pyreadstat
    except ImportError:
        raise needs_extra("Reading a Stata or SPSS file", "formats") from None
    read = getattr(pyreadstat, reader)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(raw)
        about = read(str(path), metadataonly=True)[1]
        check_size(about.number_rows or 0, about.number_columns)
        return frame_sheet(read(str(path), apply_value_formats=True)[0])


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError(f"a key is given twice in the record with {', '.join(record)}")
    return record


def _json_sheet(text: str) -> Sheet:
    """A list of records, perhaps inside an object; a record a line; or an object of columns."""
    check_size(text.count("{"), 1)
    check_size(text.count(",") // 100, 100)
    parse = partial(json.loads, object_pairs_hook=_unique_keys)
    try:
        lines = re.match(r"\s*\{.*\}\s*\n\s*\{", text)
        found = [parse(line) for line in text.split("\n") if line.strip()] if lines else parse(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"The file is not valid JSON: {error}.") from None
    if isinstance(found, dict):
        lists = {key: x for key, x in found.items() if isinstance(x, list) and x}
        tables = [x for key, x in lists.items() if isinstance(x[0], dict) and key != "excluded"]
        if len(tables) == 1:
            found = tables[0]
        elif not tables and len({len(x) for x in lists.values()}) == 1:
            return Sheet([list(lists), *zip(*lists.values(), strict=True)], 0, has_header=True)
    if not isinstance(found, list) or not all(isinstance(record, dict) for record in found):
        raise DataError('JSON must be a list of records, as in [{"study": "A", "yi": 0.1}, ...].')
    header = list(dict.fromkeys(key for record in found for key in record))
    check_size(len(found), len(header))
    return Sheet([header, *([row.get(key) for key in header] for row in found)], 0, has_header=True)
