"""What a header says beside its role: an interval's level, a unit, a remark in brackets."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

from hetmodel.errors import DataError

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# Remarks that change what the numbers are. Any other, such as "(mmHg)", can be passed over.
_MATTERS = re.compile(
    r"%|‰|percent|log|ln\b|squar|invers|reciprocal|thousand|million|000|quartile"
    r"|(one|1)\W*(sided|tail)|\b(sd|se|sem|var|variance|deviation|error|iqr|range|median|mean)\b"
)
_INTERVAL = r"(?:[lu]?c[il]|[lu][lb]|cri|lower|upper|low|high|limits?|bounds?|"
_INTERVAL += r"(?<![a-z])(?<!follow.)(?:up|upr|lwr|lo|hi))"
_TIME = r"(?<![a-z])(?:hour|day|week|month|year|age)s?(?![a-z])"
_FIGURE = re.compile(r"(?<![\d.,])(0?[.,]\d{2,3}|\d{1,2}(?:[.,]\d+)?)(?!\d)\s*(%?)")
_UNITS = {
    word: words.split()[0]
    for words in (
        *("s sec seconds", "min mins minutes", "h hr hrs hours", "d day days", "wk week weeks"),
        *("mo month months", "y yr yrs year years", "mg", "g grams", "kg", "lb lbs", "mm", "cm"),
        *("m", "ml", "l", "mg/dl", "mmol/l", "g/dl", "g/l", "mmhg", "kpa"),
    )
    for word in words.split()
}


def folded(header: str) -> str:
    text = unicodedata.normalize("NFKC", header).casefold()
    return re.sub(r"(confidence|credible)[\W_]*intervals?", "ci", text)


def without_remarks(text: str) -> str:
    return _BRACKETS.sub(lambda m: m[0] if _MATTERS.search(m[1]) else " ", text)


def without_units(header: str) -> str:
    return _BRACKETS.sub(lambda m: " " if m[1].strip().casefold() in _UNITS else m[0], header)


@lru_cache(maxsize=4096)
def unit_of(header: str) -> str | None:
    remarks = (remark.strip() for remark in _BRACKETS.findall(folded(header)))
    return next((_UNITS[remark] for remark in remarks if remark in _UNITS), None)


def _figures(text: str) -> Iterator[re.Match[str]]:
    # R writes "lower 95" as lower.95.
    return _FIGURE.finditer(re.sub(r"(?<=[a-z])\.(?=\d)", " ", text))


def _value(figure: re.Match[str]) -> float:
    value = float(figure[1].replace(",", "."))
    return round(100.0 * value, 6) if value < 1 and not figure[2] else value


def _next_to(word: str, figure: re.Match[str], text: str) -> bool:
    # Only the neighbourhood is searched, since a title can be long and full of figures.
    start, end = figure.span()
    before = text[max(start - 120, 0) : start]
    after = text[end : end + 120]
    return bool(re.search(rf"{word}[\W_]*$", before) or re.match(rf"[\W_]*{word}", after))


@lru_cache(maxsize=4096)
def split_level(header: str) -> tuple[float | None, str]:
    """The percentage that a header gives for an interval, if any, and the rest of the header.

    It is a figure with a per cent sign or beside a word for an interval, and not a time.
    """
    text = folded(header)
    found = []
    for figure in _figures(text):
        value = _value(figure)
        beside = _next_to(_INTERVAL, figure, text)
        if figure[2] or (beside and value >= 50 and not _next_to(_TIME, figure, text)):
            found.append((beside, value, figure.span()))
    if not found:
        return None, text
    _, value, (start, end) = max(found)
    return value, f"{text[:start]} {text[end:]}"


def level_in_heading(heading: str) -> float | None:
    """A heading may give a percentage of anything, so it must also speak of an interval."""
    level, rest = split_level(heading)
    return level if re.search(rf"\b({_INTERVAL}s?|intervals?|hpd|hdi)\b", rest) else None


def interval_level(*headers: str) -> float | None:
    """The level that the headers of the lower limit, the upper limit and the estimate state."""
    lower, upper = ({_value(x) for x in _figures(folded(header))} for header in headers[:2])
    # Percentiles, as in "2.5%" and "97.5%", or "q5" and "q95".
    levels = [100.0 - 2.0 * x for x in lower if 0 < x < 50 and round(100.0 - x, 6) in upper]
    found = [split_level(header)[0] for header in (headers[2:] if levels else headers)]
    stated = {round(level, 6) for level in (*levels, *found) if level is not None}
    if len(stated) > 1 or not all(50 <= level < 100 for level in stated):
        names = " and ".join(map(repr, dict.fromkeys(headers)))
        raise DataError(
            f"Columns {names} do not state one level for their interval. Put the same level in "
            "each header, as in 'Lower 90% CI' and 'Upper 90% CI'."
        )
    return stated.pop() / 100.0 if stated else None
