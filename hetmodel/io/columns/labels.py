"""Each row's label."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hetmodel.io import cells
from hetmodel.io.columns.profile import SAMPLE
from hetmodel.io.headers.tokenize import Meaning
from hetmodel.io.table.find import Table

_YEARS: tuple[str, ...] = (
    "year",
    "yr",
    "publicationyear",
    "pubyear",
    "yearofpublication",
    *("yearpublished", "studyyear", "yearpub", "publyear", "jahr", "ano", "annee"),
)


def label_column(table: Table, found: Sequence[Meaning | None]) -> int | None:
    if named := [(x.rank, at) for at, x in enumerate(found) if x and x.roles[0] == "study"]:
        return min(named)[1]
    for at, column in enumerate(table.columns):
        if not found[at] and not any(map(cells.looks_numeric, column[:SAMPLE])):
            return at if at == 0 or len(set(map(str, column))) == len(column) else None
    return None


def given_labels(table: Table, at: int | None) -> list[str]:
    """As the table gives them, so some may be empty. An author's name takes its year."""
    if at is None:
        return [""] * len(table.rows)
    # An export guards a label that a spreadsheet would take for a formula.
    texts = map(cells.as_text, table.columns[at])
    labels = [re.sub(r"^'(?=[=+\-@])", "", text) if text[:1] == "'" else text for text in texts]
    year = table.find(*_YEARS)
    if year is None or year == at:
        return labels
    authors = {"author", "authors", "firstauthor"} & set(table.parsed[at].words)
    if not authors and len(set(labels)) == len(labels):
        return labels
    years = map(cells.as_text, table.columns[year])
    return [
        f"{label} {year}"
        if re.fullmatch(r"\D+", label) and re.fullmatch(r"\d{4}[a-z]?", year)
        else label
        for label, year in zip(labels, years, strict=True)
    ]


def row_labels(table: Table, at: int | None) -> list[str]:
    return [label or f"Study {row + 1}" for row, label in enumerate(given_labels(table, at))]
