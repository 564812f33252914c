"""RevMan 5's own file and RevMan Web's package, as the data rows that RevMan Web exports."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from hetmodel.errors import DataError
from hetmodel.io.formats.sheet import Sheet, check_size
from hetmodel.io.headers.vocabulary import squash

_ATTRIBUTES = {
    "EVENTS_1": "Experimental cases",
    "MEAN_1": "Experimental mean",
    "SD_1": "Experimental SD",
    "TOTAL_1": "Experimental N",
    "EVENTS_2": "Control cases",
    "MEAN_2": "Control mean",
    "SD_2": "Control SD",
    "TOTAL_2": "Control N",
    "ESTIMATE": "GIV Mean",
    "SE": "GIV SE",
    "O_E": "O-E",
    "VAR": "Variance",
}
_ABOUT = ("Analysis group", "Analysis number", "Analysis name", "Data type", "Effect measure")
_SETTINGS = (
    "datatype",
    "effectmeasure",
    "statisticalmethod",
    "analysismodel",
    "swapeventandnonevent",
)


def is_review(raw: bytes) -> bool:
    return (
        re.match(rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE\s+COCHRANE|COCHRANE_REVIEW)", raw)
        is not None
    )


def _text(element: Any, tag: str) -> str:
    """What RevMan keeps as an attribute in some places and as a child in others."""
    child = element.find(tag)
    return element.get(tag) or (
        "" if child is None else " ".join("".join(child.itertext()).split())
    )


def _is_unlogged(data: Any) -> bool:
    """Whether a ratio's inverse-variance row holds the ratio itself."""
    try:
        estimate = float(data.get("ESTIMATE"))
        shown = float(data.get("EFFECT_SIZE"))
    except (TypeError, ValueError):
        return False
    return estimate != 0 and math.isclose(estimate, shown, rel_tol=1e-6)


def _outcome_rows(number: str, outcome: Any, studies: dict[str, Any]) -> Iterator[list[Any]]:
    kind = outcome.tag.removesuffix("_OUTCOME")
    measure = _text(outcome, "EFFECT_MEASURE")
    groups = [("", outcome), *((_text(x, "NAME"), x) for x in outcome.findall(f"{kind}_SUBGROUP"))]
    rows = [(name, data) for name, group in groups for data in group.findall(f"{kind}_DATA")]
    if re.search(r"(?i)ratio|^[ORH]R$", measure) and any(_is_unlogged(x) for _, x in rows):
        measure += " without logs"
    about = [number, outcome.get("NO", ""), _text(outcome, "NAME"), kind, measure]
    method = [
        outcome.get("METHOD", ""),
        {"YES": "Random", "NO": "Fixed"}.get(outcome.get("RANDOM"), ""),
    ]
    method.append(outcome.get("SWAP_EVENTS", ""))
    for subgroup, data in rows:
        key = data.get("STUDY_ID", "")
        study = studies.get(key, {})
        named = [subgroup, study.get("NAME", key), study.get("YEAR", "")]
        yield [*about, *method, *named, *(data.get(name, "") for name in _ATTRIBUTES)]


def review_sheet(raw: bytes) -> Sheet:
    """The study rows of every outcome in an .rm5 file."""
    from defusedxml import DefusedXmlException, ElementTree

    check_size(raw.count(b"<") // 2, 1)
    try:
        root = ElementTree.fromstring(raw)
    except DefusedXmlException:
        raise DataError(
            "The file declares XML entities, which are not read. Save it again from RevMan."
        ) from None
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise DataError(f"The file is not valid XML ({error}). Save it again, or as CSV.") from None
    if root.tag != "COCHRANE_REVIEW":
        raise DataError(
            "The file is XML, but not a RevMan 5 review. Save the table as CSV or xlsx."
        )
    studies = {study.get("ID"): study.attrib for study in root.iter("STUDY")}
    try:
        rows = [
            row
            for comparison in root.iterfind("ANALYSES_AND_DATA/COMPARISON")
            for outcome in comparison
            if outcome.tag in ("DICH_OUTCOME", "CONT_OUTCOME", "IV_OUTCOME", "IPD_OUTCOME")
            for row in _outcome_rows(comparison.get("NO", ""), outcome, studies)
        ]
    except RecursionError:
        raise DataError("The file's XML is nested too deeply. Save it again from RevMan.") from None
    if not rows:
        raise DataError("This RevMan review holds no analysis with study data.")
    header = [
        *_ABOUT,
        "Statistical method",
        "Analysis model",
        "Swap event and non-event",
        "Subgroup",
        "Study",
        "Study year",
    ]
    return Sheet([[*header, *_ATTRIBUTES.values()], *rows], 0, ",", has_header=True)


def package_sheet(name: str, names: Sequence[str], load: Callable[[str], Sheet]) -> Sheet:
    """A package's data rows, with what its settings file says of each analysis."""
    sheet = load(name)
    other = name[: -len("data-rows.csv")] + "overall-estimates-and-settings.csv"
    if other not in names:
        return sheet
    header, *rows = sheet.rows
    keys, *settings = load(other).rows

    def number(record: dict[str, str]) -> tuple[str | None, ...]:
        return record.get("analysisgroup"), record.get("analysisnumber")

    def records(header: list[str], rows: list[Any]) -> Iterator[dict[str, str]]:
        return (dict(zip(map(squash, header), row, strict=False)) for row in rows)

    stated = {number(record): record for record in records(keys, settings)}
    added = [key for key in keys if squash(key) in _SETTINGS]
    sheet.rows = [[*added, *header]] + [
        [*(stated.get(number(record), {}).get(squash(key), "") for key in added), *row]
        if row
        else []
        for row, record in zip(rows, records(header, rows), strict=True)
    ]
    return sheet
