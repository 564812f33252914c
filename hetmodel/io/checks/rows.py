"""Rows that must not be pooled as they stand."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Mapping

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.columns import Columns
from hetmodel.data.measures import Measure
from hetmodel.data.merging import trial_of
from hetmodel.errors import DataError, listing, warn
from hetmodel.io import cells
from hetmodel.io.columns.assign import Roles
from hetmodel.io.columns.outcomes import serves
from hetmodel.io.headers.header import Header
from hetmodel.io.headers.parse import meanings
from hetmodel.io.headers.tokenize import Meaning
from hetmodel.io.headers.vocabulary import LABELS, squash
from hetmodel.io.options import column_options
from hetmodel.io.table.find import SECTION
from hetmodel.notes import Note, caution

_OF_MEASURES = re.compile(
    r"(measure|metric|type|kind|sm|es|effect|size|stat|statistic|estimand|index|unit|scale|of|summary"
    r"|outcome|estimate|reported|association|risk|ratio)+"
)
_SPREADS = {"sd": "sd", "se": "se", "sem": "se", "ci": "ci", "95ci": "ci", "iqr": "iqr"}
_SPREADS |= {"var": "variance", "variance": "variance", "standarderror": "se"}
_BEFORE_CONVERSION = re.compile(r"orig|source|conver|raw|calculated|derived")
_PAPERS = r"(paper|pap|study|stud|article|art|publication|pub|ref|reference|trial|report|cluster)"
_IDENTIFIER = re.compile(rf"(id|no)?{_PAPERS}(id|no|nr|num|number|code|key|name)?|doi|pmid|nct\w*")
_OUTCOMES = re.compile(r"(outcome|endpoint)s?(name|type|measure|domain)?|timepoint|sectionheading")
_DEPENDENT = "Effects from one study may be dependent, so name that column with --cluster."


def _named_measure(text: str) -> Meaning | None:
    found = meanings((re.sub(r"(?i)\b(un)?adjusted\b|\bcrude\b", "", text),))[0][0]
    return found if found and found.measure and not found.about and len(found.roles) == 1 else None


def refuse_mixed_measures(roles: Roles, measure: Measure) -> None:
    """A column that says that the reported effects are of several measures, or of another."""
    table = roles.table
    for at, header in enumerate(table.headers) if "measure" not in roles.absent else ():
        chosen = roles.chosen.get("measure") == at
        key = table.parsed[at].key
        if at == roles.label_column or not roles.values[at].is_text:
            continue
        texts = Counter(cells.as_text(x) for x in table.columns[at] if not cells.is_missing(x))
        if len(texts) > 20 or (_BEFORE_CONVERSION.search(key) and not chosen):
            continue
        named = {text: found for text in texts if (found := _named_measure(text))}
        hinted = chosen or _OF_MEASURES.fullmatch(key)
        share = sum(texts[text] for text in named) / texts.total()
        kinds = {found.measure for found in named.values()}
        if not hinted:
            if share > 0.9 and len(kinds) > 1 and min(map(len, named)) > 1:
                note = (
                    f"Column {header!r} holds {listing(texts)}. If those are measures, pool only "
                    "one."
                )
                table.notes.append(warn(caution("mixed-measures", note)))
            continue
        other = not measure.is_generic and not any(serves(x, measure) for x in named.values())
        if len(kinds) > 1 or (other and share == 1):
            fitting = [text for text, x in named.items() if x.measure == measure.name] or list(
                named
            )
            ready = f"--where {shlex.quote(f'{header}={fitting[0]}')}"
            if named[fitting[0]].measure != measure.name:
                ready += f" --measure {named[fitting[0]].measure}"
            raise DataError(
                f"Column {header!r} says that the rows hold {listing(texts)}, which cannot be "
                f"pooled as {'one effect' if measure.is_generic else measure.name}. Choose rows of "
                "one "
                f"measure, as with {ready}. If all are on one scale, say so with --column measure=."
            )


def refuse_mixed_spreads(roles: Roles, used: Mapping[str, int]) -> None:
    """A column that says that some rows' SD is an SE, or the like."""
    stems = {role.rstrip("12") for role in used if role not in roles.chosen} & {
        "sd",
        "se",
        "variance",
    }
    for at, header in enumerate(roles.table.headers) if len(stems) == 1 else ():
        if not roles.values[at].is_text or at == roles.label_column:
            continue
        texts = {cells.as_text(x) for x in roles.values[at].cells if not cells.is_missing(x)}
        kinds = {_SPREADS.get(squash(text)) for text in texts}
        converted = _BEFORE_CONVERSION.search(roles.table.parsed[at].key)
        if None not in kinds and kinds != stems and not converted:
            (stem,) = stems
            ready = column_options(
                roles.table.headers, [x for x in used.items() if x[0].rstrip("12") == stem]
            )
            raise DataError(
                f"Column {header!r} says that the spread is given as {listing(sorted(texts))}, but "
                f"every row's is read as the {stem}. Put each kind in a column of its own; or, if "
                f"they were converted already, say {ready}."
            )


def cautions(
    roles: Roles, numbers: Columns, each: Mapping[str, Array], used: Mapping[str, int]
) -> list[Note]:
    rows = np.flatnonzero(~np.isnan(each["effect"]))
    headers = roles.table.headers
    clustered = "cluster" in each  # the multilevel model then speaks of these
    notes = [
        *_duplicates(numbers, rows, roles.labels),
        *(() if clustered else _shared_papers(roles, rows, set(used.values()))),
        *(() if clustered else _shared_controls(each, rows, roles.labels)),
        *_third_arm(headers, used),
        *_mixed_units({role: roles.table.parsed[at] for role, at in used.items()}),
    ]
    return list(map(warn, notes))


def _repeats(values: Array) -> list[list[int]]:
    """The positions of each row of a matrix that comes more than once."""
    order = np.lexsort(values.T)
    same = (values[order[1:]] == values[order[:-1]]).all(axis=1)
    if not same.any():
        return []
    edges = np.flatnonzero(np.diff(np.r_[False, same, False])).reshape(-1, 2)
    return sorted(order[first : last + 1].tolist() for first, last in edges.tolist())


def _duplicates(numbers: Columns, rows: Array, labels: list[str]) -> list[Note]:
    """Rows with the same numbers. With few columns that can be chance, so labels must match too."""
    values = np.column_stack(list(numbers.used.values()))[rows]
    pairs = []
    repeats = []
    for group in _repeats(np.where(np.isnan(values), np.inf, values)):
        first: dict[str, int] = {}
        for at in rows[group].tolist():
            if (own := first.setdefault(labels[at] if values.shape[1] < 4 else "", at)) != at:
                pairs.append(f"{labels[at]} repeats {labels[own]}")
                repeats.append(labels[at])
    text = f"Duplicate rows, each of which is counted: {listing(pairs)}."
    return [caution("duplicate-rows", text, studies=repeats)] if pairs else []


def _shared_papers(roles: Roles, rows: Array, used: set[int]) -> list[Note]:
    table = roles.table
    notes = []
    repeated = None
    for at, header in enumerate(table.headers):
        key = table.parsed[at].key
        paper = _IDENTIFIER.fullmatch(key) or key in ("citation", "authoryear", "studlab")
        if at in used or not (paper or _OUTCOMES.fullmatch(key)):
            continue
        if repeated is None:
            repeated = len({roles.labels[row] for row in rows.tolist()}) < len(rows)
        counts = Counter(cells.as_text(table.columns[at][row]) for row in rows.tolist())
        counts = Counter({text: n for text, n in counts.items() if not cells.is_missing(text)})
        shared = [text for text, count in counts.items() if count > 1]
        if paper and shared and not repeated and (len(counts) > 1 or key not in LABELS):
            text = f"Rows share their {header!r}: {listing(shared)}. {_DEPENDENT}"
            own = (x for x in rows.tolist() if counts[cells.as_text(table.columns[at][x])] > 1)
            studies = [roles.labels[row] for row in own]
            notes.append(
                caution("shared-paper", text, studies=studies, remedy=("--cluster", header))
            )
        elif not paper and (repeated or header == SECTION) and len(counts) > 1:
            remedy = ("--where", f"{header}={next(iter(counts))}")
            text = (
                f"The rows differ in their {header!r} ({listing(counts)}), and all are pooled. "
                f"Choose one, as with {shlex.join(remedy)}."
            )
            notes.append(caution("several-outcomes", text, remedy=remedy))
    return notes


def _shared_controls(each: Mapping[str, Array], rows: Array, labels: list[str]) -> list[Note]:
    """The same control arm twice. Counts can match by chance, so their labels must be alike."""
    roles = [role for role in ("n2", "time2", "mean2", "sd2", "events2") if role in each]
    treated = [each[role] for role in ("n1", "mean1", "sd1", "events1") if role in each]
    if len(roles) < 2 or not {"mean2", "events2"} & set(roles):
        return []
    values = np.column_stack([each[role] for role in roles])[rows]
    found = list[str]()
    labelled_alike = True
    sharing: list[int] = []
    for group in _repeats(np.where(np.isnan(values) & np.equal(roles, "sd2"), np.inf, values)):
        if len(found) == 6:
            break
        papers: dict[str, list[int]] = {}
        for at in rows[group].tolist():
            paper = "".join(re.findall(r"^[^\W\d_]+|\d{4}", labels[at])).casefold()
            papers.setdefault("" if len(roles) > 2 else paper, []).append(at)
        for key, members in papers.items():
            differ = any(len(set(values[members[:50]].tolist())) > 1 for values in treated)
            if differ and (len(roles) > 2 or key not in ("", "study", "trial")):
                found.append(listing(labels[at] for at in members))
                sharing += members
                labelled_alike &= len({trial_of(labels[at]) for at in members}) == 1
    if not found:
        return []
    use = "Use" if labelled_alike else "Give such rows one label, and then use"
    # The multilevel model needs every variance.
    other = "" if np.isnan(each["variance"][rows]).any() else ", or --cluster with --shared-control"
    text = (
        f"Rows share a control arm: {'; '.join(found[:6])}. Their effects are dependent, and its "
        f"participants are counted more than once. {use} --combine-arms{other}."
    )
    remedy = ("--combine-arms",) if labelled_alike else ()
    return [caution("shared-control", text, studies=[labels[at] for at in sharing], remedy=remedy)]


def _third_arm(headers: list[str], used: Mapping[str, int]) -> list[Note]:
    second = [headers[at] for role, at in used.items() if role[-1] == "2" and "2" in headers[at]]
    third = [repr(name) for x in second if (name := x.replace("2", "3")) in headers]
    text = f"Columns {listing(third)} hold a third arm, which is not read. Arm 2 is the control."
    return [caution("third-arm", text)] if third else []


def _mixed_units(headers: Mapping[str, Header]) -> list[Note]:
    # "Events (days)" would be about the follow-up, which the arms need not share.
    measured = (h for role, h in headers.items() if not re.match(r"study|n\d?$|.*events", role))
    units = {header.unit: header.text for header in measured if header.unit}
    for role, header in headers.items():
        if role.startswith("time") and header.period:
            units[header.period] = header.text
    if len(units) < 2:
        return []
    names = listing(map(repr, units.values()))
    text = f"Columns {names} name different units, and none is converted. Use one unit."
    return [caution("mixed-units", text)]
