"""Numbers as people type them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from hetmodel.arrays import Array

MISSING = {"", "na", "nr", "n/a", "n.a.", "n.r.", "nan", ".", "-", "--", "null", "none", "#n/a"}
MISSING |= {"not reported", "not estimable", "not available", "missing", "<na>"}
_TIDY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff")
    | {"\u2019": "'", "\u00b7": "."}
)
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ ']\d{3})+(?:[.,]\d+)?")
_NUMBER = r"[-+]?(?:\d[\d.,]*\d|\d|[.,]\d+)(?:[eE][-+]?\d+)?"
_BETWEEN = r"(?:\s*;\s*|,\s+|\s+to\s+|\s*-\s*|\s+|,)"
_PAIR = re.compile(r"([^()\[\]±]+?)\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:±|\+/?-)(.+))")
_FRACTION = re.compile(r"([^/]+)/([^/(]+?)\s*(?:\([\d.,]+\s*%\))?")
# At the start of the text or of a bracket.
_LEVEL = re.compile(r"(?i)(?<![^(\[])\s*(?:([5-9]\d(?:[.,]\d+)?)\s*%\s*)?CI[:,]?\s*")
_START = re.compile(r"(?i)[(\[<>=~≤≥$*\s]*(?:p\s*[<>=]\s*)?[-+]?\s*[.,]?\d|#[A-Z/0]+[!?]")
_LIMITS = re.compile(rf"({_NUMBER}){_BETWEEN}({_NUMBER})")


class CellError(ValueError):
    """A cell that is not what its column needs. The reader adds the row and the column."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class Broken(str):
    """A workbook's error cell, or a formula with no stored value. The text says which."""


def tidy(cell: str) -> str:
    if not cell.isascii():
        # Superscripts are footnote marks, and must not turn into digits.
        parts = re.split(r"([\u00b2\u00b3\u00b9\u2070-\u2079])", cell)
        parts[::2] = [unicodedata.normalize("NFKC", part) for part in parts[::2]]
        cell = "".join(parts).translate(_TIDY)
    cell = cell.strip()
    if cell.startswith(("'", '="')):  # how a spreadsheet is told that a number is text
        cell = cell.lstrip("'=").strip("\"'")
    return cell


def as_text(cell: Any) -> str:
    """A label or a header. A workbook's whole numbers arrive as floats."""
    if isinstance(cell, str):
        return " ".join(cell.split())
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return tidy(cell).casefold() in MISSING
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def starts_like_a_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return type(cell) is Broken or _START.match(tidy(cell)) is not None
    return not is_missing(cell) and not isinstance(cell, bool | np.bool_)


def looks_numeric(cell: Any) -> bool:
    if type(cell) is Broken:
        return True
    if isinstance(cell, str):
        return re.match(r"[-+(\[<]?\s*[.,]?\d[-+\d\s.,;/±()\[\]'%eEto]*$", tidy(cell)) is not None
    return isinstance(cell, Real) and not is_missing(cell)


def is_plain_number(text: str) -> bool:
    return _PLAIN.fullmatch(tidy(text).replace(",", ".")) is not None


def is_fraction(cell: Any) -> bool:
    return (
        isinstance(cell, str)
        and re.fullmatch(r"[\d ,.]+/[\d ,.]+(\(.*%\))?", tidy(cell)) is not None
    )


def has_limits(cell: Any) -> bool:
    """Whether the cell is like `0.41 [0.13, 1.26]`."""
    pair = _PAIR.fullmatch(tidy(cell)) if isinstance(cell, str) else None
    inside = _LEVEL.sub("", pair[2].strip()) if pair and pair[2] else ""
    return _LIMITS.fullmatch(inside) is not None and not re.fullmatch(r"-?\d+,\d+", inside)


def level_in(cell: Any) -> float:
    """The level in a cell like `0.41 (90% CI 0.2 to 0.9)`, or NaN."""
    found = _LEVEL.search(tidy(cell)) if isinstance(cell, str) and "%" in cell else None
    return float(found[1].replace(",", ".")) / 100.0 if found and found[1] else math.nan


def split_cell(cell: Any, roles: Sequence[str]) -> Sequence[Any]:
    """The parts of a cell that holds several numbers. What is not there is None."""
    blank = [None] * (len(roles) - 1)
    if roles[-1].startswith("iqr"):  # quartiles, some of which are given as their width
        width = lone_width(cell, roles[0].startswith("median"))
        if width is None:
            return [*split_cell(cell, roles[:-1]), None]
        return [*width[:-1], None, None, width[-1]]
    if not isinstance(cell, str) or type(cell) is Broken or is_missing(cell):
        return [cell, *blank]
    text = tidy(cell)
    if roles[0].startswith("events"):
        fraction = _FRACTION.fullmatch(text)
        return fraction.groups() if fraction else [text, *blank]
    if roles[0].startswith(("lower", "q1", "min")):
        return _split_limits(text.strip("()[] ")) or [text, *blank]
    pair = _PAIR.fullmatch(text)
    if not pair:
        return [text, *blank]
    inside = (pair[2] if pair[3] is None else pair[3]).strip()
    if len(roles) == 2:
        return pair[1], inside
    if is_missing(inside):
        return [pair[1], *blank]
    limits = _split_limits(_LEVEL.sub("", inside))
    return [pair[1], *limits] if limits and pair[3] is None else [text, *blank]


def lone_width(cell: Any, after_median: bool) -> Sequence[Any] | None:
    """The parts of `12`, or after a median of `22 (12)`; None if the cell has another form."""
    if not after_median:
        lone = is_plain_number(cell) if isinstance(cell, str) else not is_missing(cell)
        return [cell] if lone else None
    pair = _PAIR.fullmatch(tidy(cell)) if isinstance(cell, str) else None
    inside = pair and (pair[2] or pair[3] or "").strip()
    # "(3,9)" may be two quartiles.
    return (pair[1], inside) if pair and inside and _PLAIN.fullmatch(inside) else None


def _split_limits(text: str) -> Sequence[str] | None:
    if re.fullmatch(r"[-+]?\d*\.\d+,[-+]?[\d.]+|[-+]?\d+,[-+]?\d*\.\d+", text):
        return text.split(",")
    found = _LIMITS.fullmatch(text)
    if found and re.fullmatch(r"\S+\s+-\S+", text) and not re.search(r"[;,]\s", text):
        return text.split()  # "-3 -1": the dash is a sign
    return found.groups() if found and not re.fullmatch(r"[-+]?\d+(,\d+)+", text) else None


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that these cells prove. `1,234` proves nothing."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    text = "\n".join(texts)
    if not text.isascii() or re.search(r"[^-+\d.,eE\n]", text):
        text = "\n".join(map(tidy, texts))
    return {
        mark
        for mark, other in (".,", ",.")
        if mark in text
        and re.search(
            rf"(?m)^[-+]?(?:(?:0?|\d{{4,}}|[\d{other} ']+[{other} ']\d{{3}})[{mark}]\d+"
            rf"|\d+[{mark}](?:\d\d?|\d{{4,}}|\d+(?=[eE])))(?:[eE][-+]?\d+)?$"
            rf"|^[-+]?\d{{1,3}}(?:[{other}]\d{{3}}){{2,}}$",
            text,
        )
    }


def to_numbers(
    cells: Sequence[Any], decimal: str | None, *, counts: bool = False, strict: bool = True
) -> Array:
    """Parse a column. `decimal` is the mark if it is known; `counts` are whole numbers.

    Unless `strict`, a cell that is no number gives NaN.
    """
    if (plain := _all_plain(cells, decimal == "." and not counts)) is not None:
        return plain
    own = decimal_marks(cells)
    # A column that proves the other mark overrules the file's.
    decimal = decimal if not own or (decimal in own and len(own) == 1) else None
    decimal = next(iter(own)) if len(own) == 1 else decimal
    whole = counts and not own and any(str(cell).strip().isdecimal() for cell in cells)
    numbers = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if type(cell) is float:
            numbers[index] = cell
        elif type(cell) is str and decimal == "." and not whole and _PLAIN.fullmatch(cell):
            numbers[index] = float(cell)
        else:
            try:
                numbers[index] = _number(cell, decimal, whole)
            except (ValueError, OverflowError) as error:
                if strict:
                    raise CellError(index, str(error)) from None
                numbers[index] = math.nan
    return numbers


def _all_plain(cells: Sequence[Any], points: bool) -> Array | None:
    """The usual column at once: only digits, with signs and, if `points`, decimal points."""
    try:
        if not re.search(r"[^-.0-9 ]" if points else r"[^-0-9 ]", " ".join(cells)):
            return np.array(list(map(float, cells)))
    except (TypeError, ValueError):
        pass
    return None


def _number(cell: Any, decimal: str | None, whole: bool) -> float:
    if type(cell) is str and cell.isascii() and cell.isdecimal():
        return float(cell)
    if type(cell) is Broken:
        raise ValueError(
            f"{cell}. Correct the cell, or empty it if nothing was reported. To store the values "
            "of "
            "formulas, open the workbook in a spreadsheet and save it."
        )
    if is_missing(cell):
        return math.nan
    if hasattr(cell, "year"):
        raise ValueError(
            f"{cell} is a date. The spreadsheet may have converted what was typed: format the "
            "column as text and type it again."
        )
    if not isinstance(cell, str):
        if isinstance(cell, bool | np.bool_) or not hasattr(cell, "__float__"):
            raise ValueError(f"{cell!r} is not a number. Correct it, or leave it empty.")
        return float(cell)
    text = re.sub(r"^([-+]) ", r"\1", tidy(cell))
    if _SPACED.fullmatch(text):
        text = re.sub(r"[ ']", "", text)
    marks = [mark for mark in text if mark in ".,"]
    if marks:
        mark = marks[-1]
        other = "," if mark == "." else "."
        if _GROUPED[mark].fullmatch(text):
            if len(marks) > 1 or decimal == other or (whole and not text.endswith(".000")):
                text = text.replace(mark, "")
            elif decimal is None:
                raise ValueError(
                    f"{cell!r} could have a decimal mark or a thousands separator. Say which is "
                    "the decimal mark: --decimal . or --decimal , (decimal= in Python)."
                )
        elif _GROUPED[other].fullmatch(text.rpartition(mark)[0]):
            text = text.replace(other, "")
        text = text.replace(",", ".") if mark == "," else text
    if _PLAIN.fullmatch(text):
        return float(text)
    if _PAIR.fullmatch(text):
        raise ValueError(
            f"{cell!r} holds more than the header says. Is the second number an SD or an SE? "
            "Say so in the header, as in 'Mean (SD)', or give this column both roles (--column)."
        )
    raise ValueError(f"{cell!r} is not a number. Correct it, or leave it empty if not reported.")
