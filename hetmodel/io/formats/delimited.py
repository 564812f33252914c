"""Delimited text: its encoding, its separator and its cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from hetmodel.errors import DataError, listing, warn
from hetmodel.io.cells import is_plain_number
from hetmodel.io.formats.sheet import ROOM_ABOVE, Sheet, check_size
from hetmodel.io.headers.parse import known_whole
from hetmodel.notes import Note

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",")
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp932", "gb18030", "cp949"]


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[Note]]:
    """The text, and a note if its encoding had to be guessed."""
    notes = []
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            return raw.decode("utf-8").lstrip("\ufeff"), []
        except UnicodeDecodeError:
            mended = raw.decode("utf-8", "replace")
            if (
                0
                < mended.count("\ufffd")
                < len(re.findall(r"[\xa0-\u052f\u2010-\u2212]", mended)) // 2
            ):
                note = "The file is UTF-8 with some bytes that are not; they are shown as \ufffd."
                return mended.lstrip("\ufeff"), [warn(Note("damaged-text", note))]
            encoding = _guess_code_page(raw)
            note = f"The file is not UTF-8 and was read as {encoding}. {_remedy(raw)}"
            notes = [Note("encoding-guessed", note)]
            if _NOT_WESTERN.search(raw):
                warn(notes[0])
    try:
        return raw.decode(encoding).lstrip("\ufeff"), notes
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"The file cannot be read as {encoding} text ({error}). Save it as CSV in UTF-8, "
            "or give its encoding (--encoding)."
        ) from None


def _remedy(raw: bytes) -> str:
    """The code pages that fit, each with one word as it would read."""
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", raw[:1_000_000])
    word = max(words[:50], key=len)[:24]
    readings: dict[str, str] = {}
    for name in (
        ("gbk", "cp949", "cp932", "big5", *_LEGACY) if re.search(rb"[\x80-\xff]{2}", raw) else ()
    ):
        try:
            raw.decode(name)
        except UnicodeError:
            continue
        readings.setdefault(word.decode(name, "ignore"), name)
    found = listing((f"{name} ({text!r})" for text, name in readings.items()), 12)
    return f"If labels look wrong, give its encoding with --encoding{': ' if found else ''}{found}."


def _guess_code_page(raw: bytes) -> str:
    # Western text has lone accents and signs among ASCII. Detectors do badly on so few, and
    # a wrong guess there would garble the ± and the dashes inside cells.
    if not _NOT_WESTERN.search(raw):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", raw[:1_000_000]))
    best = from_bytes(words, cp_isolation=_LEGACY).best()
    return "latin-1" if best is None else best.encoding


def _separator(text: str) -> str:
    """The separator that splits the most lines into the same number of cells."""
    scores = {}
    samples = {}
    for separator in (x for x in _SEPARATORS if x in text[:200_000]):
        reader = csv.reader(io.StringIO(text[:200_000], newline=""), delimiter=separator)
        try:
            rows = list(islice(reader, 3 * ROOM_ABOVE))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        # Decimal commas split lines evenly too, so a comma has to be plainly better.
        if widths:
            score = widths.total() + max(widths.values())
            scores[separator] = score / (1.5 if separator == "," else 1.0)
            samples[separator] = rows
    if len(scores) > 1:  # remarks split evenly too, but into neither headers nor numbers
        signs = {separator: _signs_of_a_table(rows) for separator, rows in samples.items()}
        scores = {x: score for x, score in scores.items() if signs[x] == max(signs.values())}
    best, best_score = max(scores.items(), key=lambda item: item[1], default=(",", 0.0))
    lines = sum(1 for line in text[:200_000].splitlines()[: 3 * ROOM_ABOVE] if line.strip())
    if best == "," and text[:200_000].count(" ") > lines:
        first = next((line for line in text.splitlines()[:ROOM_ABOVE] if line.strip()), "")
        if "," not in first and (best_score < 0.6 * lines or not re.search(r",\D", text[:200_000])):
            widths = Counter(len(row) for row in _split_on_spaces(text[:200_000]) if row)
            width, count = widths.most_common(1)[0]
            if width > 1 and count > 0.7 * widths.total():
                return " "
    return best


def _signs_of_a_table(rows: list[list[str]]) -> tuple[bool, bool]:
    """Whether a row names roles, and whether the rows hold a number each."""
    rows = [row[:50] for row in rows[:20] if row]
    named = any(sum(map(bool, known_whole(row))) >= 2 for row in rows[:6])
    return named, named or 2 * sum(any(map(is_plain_number, row)) for row in rows) >= len(rows)


def _split_on_spaces(text: str) -> list[list[str]]:
    """Columns aligned by runs of spaces, or else split at every space outside quotes."""
    lines = [line.strip() for line in text.splitlines()]
    aligned = [re.split(r" {2,}", line) if line else [] for line in lines]
    widths = {len(row) for row in aligned if row}
    if len(widths) == 1 and min(widths) > 1:
        return [[cell.strip('"') for cell in row] for row in aligned]
    return list(csv.reader(lines, delimiter=" ", skipinitialspace=True))


def text_sheet(text: str, notes: list[Note]) -> Sheet:
    text = text.rstrip("\x1a")
    if "\0" in text:
        raise DataError("The file is not a table that can be read. Save it as CSV or xlsx.")
    if text.count("\n") < text.count("\r") or "\r\r\n" in text[:10_000]:
        text = re.sub(r"\r+\n|\r", "\n", text)
    check_size(text.count("\n"), 1)
    declared = re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    rows: list[list[str]] = []
    try:
        separator = declared[1] if declared else _separator(text)
        check_size(1, text.count(separator, 0, max(text.find("\n"), 0) or len(text)) // 2)
        check_size(text.count("\n") + 1, text.count(separator) // (text.count("\n") + 1) + 1)
        if separator == " ":
            rows = _split_on_spaces(text)
        else:
            lines = io.StringIO(text, newline="")
            rows.extend(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(
            f"Row {len(rows) + 1} cannot be split into cells ({error}). Is a quote left open?"
        ) from None
    check_size(len(rows), max(map(len, rows), default=0))
    if text.count("\n") > len(rows):
        _refuse_open_quotes(rows, separator)
    return Sheet(rows, 2 if declared else 1, separator, notes=notes)


def _refuse_open_quotes(rows: list[list[str]], separator: str) -> None:
    """A stray quote swallows the rows after it, which would drop their studies."""
    width = max(max(map(len, rows)) - 1, 1)
    for number, row in enumerate(rows, 1):
        for cell in row:
            if "\n" in cell and cell.count(separator) >= width and re.search(r"\d", cell):
                raise DataError(
                    f"Row {number}: the quote that opens {cell[:30]!r} is not closed, so the cell "
                    "runs over other rows. Close or remove the quote."
                )
