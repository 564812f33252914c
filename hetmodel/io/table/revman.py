"""Exports from Cochrane's RevMan 5 and RevMan Web."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from hetmodel.data.measures import Source, measure_named
from hetmodel.data.places import POOLED_ROW, Exclusion
from hetmodel.data.studies import SUBGROUP
from hetmodel.errors import DataError, warn
from hetmodel.io import cells
from hetmodel.io.headers.parse import meaning_of
from hetmodel.io.headers.vocabulary import squash
from hetmodel.io.table.filter import Selection
from hetmodel.io.table.find import Table
from hetmodel.notes import Note, caution

# Squashed headers of both versions, by role and by kind of data.
_SIZES = {"n1": ("total1", "experimentaln"), "n2": ("total2", "controln")}
_KINDS: dict[str, dict[str, tuple[str, ...]]] = {
    "DIC": {"events1": ("events1", "experimentalcases"), "events2": ("events2", "controlcases")},
    "CON": {
        "mean1": ("mean1", "experimentalmean"),
        "sd1": ("sd1", "experimentalsd"),
        "mean2": ("mean2", "controlmean"),
        "sd2": ("sd2", "controlsd"),
    },
    "IPD": {"oe": ("oe",), "oe_variance": ("var", "variance")},
    "IV": {"effect": ("givmean",), "se": ("givse", "se")},
}
# How each kind's name begins. RevMan Web calls generic inverse variance "Contrast level".
_DATA_TYPES = {"DIC": "DIC", "CON": "CON(?!TRAST)", "IPD": "IPD|O", "IV": "I|G|CONTRAST"}
_NEVER_ZERO = ("n1", "n2", "sd1", "sd2", "se", "oe_variance")
_OTHER_ROWS = {
    False: ("SUBGROUP_ONLY", "RevMan marks this row as for its subgroup only"),
    True: ("OVERALL_ONLY", "RevMan marks this row as for the total only"),
}
_KIND_FOR = {Source.LOG_RANK: "IPD", Source.TWO_MEANS: "CON"}


@dataclass
class Analysis:
    table: Table
    roles: dict[str, str]
    measure: str | None = None
    stated: tuple[str, ...] = ()  # the method of pooling, and the model
    subgroups_differ: bool = False  # they have other rows than the total


def is_revman(table: Table) -> bool:
    keys = set(map(squash, table.headers))
    return {"comparisonnumber", "outcomenumber", "name"} <= keys or (
        {"analysisgroup", "analysisnumber", "study"} <= keys
    )


def _column(table: Table, *keys: str) -> list[str]:
    at = table.find(*keys)
    return [""] * len(table.rows) if at is None else list(map(cells.as_text, table.columns[at]))


def _is_zero(cell: Any) -> bool:
    return cells.is_missing(cell) or not cells.as_text(cell).strip("0.,-")


def split(table: Table) -> dict[str, Table]:
    """The rows of each analysis, by its number, with its name as the title."""
    first = _column(table, "comparisonnumber", "analysisgroup")
    second = _column(table, "outcomenumber", "analysisnumber")
    names = _column(table, "analysisname", "name")
    found: dict[str, list[int]] = {}
    for at, (group, number) in enumerate(zip(first, second, strict=True)):
        if not _is_zero(number):  # outcome 0 is the comparison's heading
            found.setdefault(f"{group}.{number}", []).append(at)
    if not found:
        raise DataError("This RevMan export holds no analysis. Export the data rows again.")
    return {key: replace(table.take(rows), title=names[rows[0]]) for key, rows in found.items()}


def _revman5_studies(table: Table) -> tuple[list[int], list[str]]:
    """The rows that are studies, and each row's subgroup.

    The outcome and each subgroup start with a row of their own that holds the pooled result.
    """
    numbers = _column(table, "subgroupnumber")
    names = _column(table, "name")
    totals = [int(text) if text.isdecimal() else 0 for text in _column(table, "total1")]
    studies = []
    subgroups = [""] * len(names)
    for number, run in groupby(range(len(names)), numbers.__getitem__):
        head, *rest = run
        studies += rest
        if rest and totals[head] not in (0, sum(totals[at] for at in rest)):
            note = (
                f"Row {table.rows[head]}, {names[head]!r}, is left out as a pooled row, but its "
                "total is not that of the rows below. Check it."
            )
            table.notes.append(warn(caution("pooled-row-in-doubt", note)))
        for at in rest:
            subgroups[at] = "" if _is_zero(number) else names[head]
    return studies, subgroups


def _kind(table: Table, stated: str, measure: str | None) -> str:
    stated = stated.upper()
    filled = [
        kind
        for kind, roles in _KINDS.items()
        if any(not all(map(_is_zero, _column(table, *keys))) for keys in roles.values())
    ]
    for kind, pattern in _DATA_TYPES.items():
        # RevMan fills unused columns with zeros, so a type must not be taken on its name alone.
        if re.match(pattern, stated) and (kind in filled or not filled):
            return kind
    if not filled:
        raise DataError(f"The analysis {table.title!r} has no data in its study rows.")
    wanted = _KIND_FOR.get(measure_named(measure or "generic").source, "DIC")
    return wanted if wanted in filled else filled[0]


def _named_measure(name: str, given: str | None) -> str | None:
    meaning = meaning_of(name)
    named = meaning.measure if meaning else None
    if name.endswith("without logs"):
        raise DataError(
            "The analysis holds ratios that are not logged. Enter their logs in RevMan."
        )
    if name and named is None and given is None:
        raise DataError(
            f"The analysis uses {name!r}, which hetmodel does not compute. Choose a measure with "
            "--measure (measure= in Python), such as OR for a Peto odds ratio."
        )
    return named


def prepare(
    table: Table, measure: str | None, selection: Selection, in_subgroups: bool = False
) -> Analysis:
    """One analysis as a plain table of studies, with only the columns that hold its data.

    A trial that is split between subgroups has rows for those, and another for the total.
    `in_subgroups` chooses the former, and so does a choice of rows by their subgroup.
    """
    by_subgroup = "subgroup" in (squash(str(x)) for x in (*selection.where, *selection.exclude))
    label_at = table.find("study", "name") or 0
    labels = list(map(cells.as_text, table.columns[label_at]))
    studies = list(range(len(labels)))
    subgroups = _column(table, "subgroup")
    if table.find("comparisonnumber") is not None:
        studies, subgroups = _revman5_studies(table)
    excluded = [
        Exclusion(labels[at], POOLED_ROW) for at in sorted(set(range(len(labels))) - set(studies))
    ]
    scope = _column(table, "applicability")
    other, why = _OTHER_ROWS[in_subgroups or by_subgroup]
    apart = [at for at in studies if scope[at] == other]
    differ = any(subgroups) and any(scope[at].endswith("_ONLY") for at in studies)
    if len(apart) < len(studies):
        studies = [at for at in studies if scope[at] != other]
        excluded += [Exclusion(labels[at], why) for at in apart]
    else:
        differ = False
    if not studies:
        raise DataError(f"The analysis {table.title!r} has no study rows.")
    if selection:
        rows = replace(table, excluded=excluded)
        if table.find("subgroup") is None:
            rows = replace(
                rows, headers=[*table.headers, "Subgroup"], columns=[*table.columns, subgroups]
            )
        rows = selection.apply(rows.take(studies), [labels[at] for at in studies])
        chosen = set(rows.rows)
        excluded = rows.excluded
        table.notes = rows.notes
        studies = [at for at in studies if table.rows[at] in chosen]
    stated = next(filter(None, _column(table, "datatype")), "")
    called = next(filter(None, _column(table, "effectmeasure")), "")
    peto = squash(called).startswith("peto") and _kind(table.take(studies), stated, "OR") == "DIC"
    named = "OR" if peto else _named_measure(called, measure)
    kind = _kind(table.take(studies), stated, measure or named)

    headers = [table.headers[label_at]]
    columns = [table.columns[label_at]]
    roles = {"study": headers[0]}
    wanted = _KINDS[kind] | _SIZES
    if kind == "DIC" and _column(table, "swapeventandnonevent")[0].casefold() in ("yes", "true"):
        note = "RevMan shows this analysis for non-events. Here it is for the events as entered."
        table.notes.append(warn(caution("events-swapped", note)))
    if kind == "IV" and table.find("givmean") is None:
        # RevMan 5 has no column for the analysis scale; the interval shows which scale this is.
        wanted |= {"": ("effectestimate",), "lower": ("cistart",), "upper": ("ciend",)}
    for role, keys in wanted.items():
        if (found := table.find(*keys)) is not None:
            column: Sequence[Any] = table.columns[found]
            if role in _NEVER_ZERO:
                column = [None if _is_zero(cell) else cell for cell in column]
            headers.append(table.headers[found])
            columns.append(column)
            roles |= {role: headers[-1]} if role else {}
    # RevMan fills all of an empty arm or row with zeros.
    for arm, size in (("1", "n1"), ("2", "n2"), ("", "se")):
        for role in ("events" + arm, "mean" + arm) if arm else ("effect",):
            if role in roles and size in roles:
                at = headers.index(roles[role])
                sizes = columns[headers.index(roles[size])]
                columns[at] = [
                    None if n is None and _is_zero(c) else c
                    for c, n in zip(columns[at], sizes, strict=True)
                ]

    seen: set[tuple[str, ...]] = set()
    kept = []
    for at in studies:
        key = tuple(cells.as_text(column[at]) for column in columns)
        key += (subgroups[at],) if in_subgroups else ()
        if key in seen:
            excluded.append(Exclusion(labels[at], "it repeats the same data in another subgroup"))
        else:
            seen.add(key)
            kept.append(at)
    if len(kept) < len(studies):
        differ = differ or any(subgroups)
        note = "A study repeated across subgroups is counted once, in the first."
        table.notes.append(warn(Note("counted-once", note)))
    for header, extra in (
        (SUBGROUP, subgroups),
        ("Study year", _column(table, "studyyear", "yearofstudy")),
    ):
        if any(extra):
            headers.append(header)
            columns.append(extra)
    plain = replace(table, headers=headers, columns=columns, excluded=excluded).take(kept)
    pooling, model = (
        next(filter(None, _column(table, key)), "").upper()
        for key in ("statisticalmethod", "analysismodel")
    )
    return Analysis(plain, roles, named, ("PETO" if peto else pooling, model), differ)
