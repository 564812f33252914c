"""Read studies from a file or a DataFrame."""

from __future__ import annotations

import hashlib
import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data import (
    agreement,
    combining,  # noqa: F401
)
from hetmodel.data.clusters import cluster_labels
from hetmodel.data.columns import Columns
from hetmodel.data.effects import effect_sizes, from_arms
from hetmodel.data.places import Origin
from hetmodel.data.studies import READERS, Record, Studies, restore
from hetmodel.errors import DataError, choose, listing, notes_only, warn
from hetmodel.io import cells
from hetmodel.io.checks import rows, unread_columns
from hetmodel.io.columns import labels, reshape
from hetmodel.io.columns.assign import Roles, named_columns
from hetmodel.io.formats.detect import read_bytes, sheets_of
from hetmodel.io.formats.sheet import Sheets, frame_sheet
from hetmodel.io.headers.vocabulary import squash
from hetmodel.io.measure.detect import Settled, settle
from hetmodel.io.options import ReadOptions, checked_options
from hetmodel.io.table import revman
from hetmodel.io.table.filter import Conditions, Selection
from hetmodel.io.table.find import Table, find_tables
from hetmodel.notes import Note

Tables = dict[str, Table]
_SEVERAL_ARMS = (
    "Several arms share a control, so each study is a cluster. Merge them with combine_arms "
    "(--combine-arms), or fit Multilevel(shared_control=True) (--shared-control)."
)


def read(
    source: Any,
    *,
    measure: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    where: Conditions | None = None,
    exclude: Conditions | None = None,
    sheet: str | int | None = None,
    analysis: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    control: str | None = None,
    correlation: float | None = None,
    cluster: str | None = None,
) -> Studies:
    """Read studies from a table.

    Args:
        source: A path, an open file, or "-" for standard input.
        measure: The effect measure, if the table does not settle it.
        columns: Headers by role, such as `{"mean1": "Drug mean"}`. None says that there is none.
        where: Keep the rows with this value, or one of these, as in `{"Outcome": "Death"}`.
        exclude: Leave out such rows, as in `{"Risk of bias": "High"}`.
        sheet: A workbook's sheet, by name or by position from 0.
        analysis: One of several: a RevMan number such as "1.2", a title, or an outcome's heading.
        decimal: "." or ",", where numbers such as 1,234 leave it open.
        encoding: Of a text file that is not Unicode.
        control: The name of the control arm, in the rows or in the headers.
        correlation: Between paired measurements, for rows that give none.
        cluster: The column that says which effects belong together, such as their paper.

    Examples:
        >>> hm.read(hm.datasets.path("bcg"), measure="RR", where={"allocation": "random"}).k
        7
    """
    options = checked_options(measure, columns, analysis, decimal, control, correlation, cluster)
    sheets, origin = open_file(source, encoding)
    name, tables = only_sheet(tables_by_sheet(sheets, sheet, options))
    return _one(tables, options, Selection(where or {}, exclude or {}), replace(origin, sheet=name))


def read_frame(
    frame: Any,
    *,
    measure: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    where: Conditions | None = None,
    exclude: Conditions | None = None,
    analysis: str | None = None,
    decimal: str | None = None,
    control: str | None = None,
    correlation: float | None = None,
    cluster: str | None = None,
) -> Studies:
    options = checked_options(measure, columns, analysis, decimal, control, correlation, cluster)
    selection = Selection(where or {}, exclude or {})
    return _one(find_tables(frame_sheet(frame)), options, selection, Origin())


def open_file(source: Any, encoding: str | None) -> tuple[Sheets, Origin]:
    raw, path = read_bytes(source)
    resolved = Path(path).absolute() if path else None
    return sheets_of(raw, encoding), Origin(path=resolved, checksum=hashlib.sha256(raw).hexdigest())


def tables_by_sheet(
    sheets: Sheets, sheet: str | int | None, options: ReadOptions
) -> dict[str, Tables | DataError]:
    """Of the sheet that is named, or else of each; the error for one that holds no table."""
    named = [str(name) for name in options.columns.values() if name]
    names = list(sheets)
    if sheet is not None:
        if names == [""]:
            raise DataError("This file has no sheets; leave out --sheet (sheet= in Python).")
        by_position = str(sheet) not in names and str(sheet).isdecimal() and int(sheet) < len(names)
        names = [names[int(sheet)] if by_position else choose("sheet", str(sheet), names)]
    if len(names) == 1:
        return {names[0]: find_tables(sheets[names[0]](), named)}
    found: dict[str, Tables | DataError] = {}
    for name in names:
        cells = sheets[name]()
        try:
            found[name] = find_tables(cells, named)
        except DataError as error:  # a cover page, or notes
            found[name] = error
    return found


def only_sheet(every: Mapping[str, Tables | DataError]) -> tuple[str, Tables]:
    found = {name: x for name, x in every.items() if not isinstance(x, DataError)}
    if len(found) != 1:
        raise DataError(
            f"The file has several sheets: {listing(map(repr, found or every), 30)}. "
            "Choose one with --sheet (sheet= in Python), or all with --analysis all."
        )
    ((name, tables),) = found.items()
    for table in tables.values() if len(every) > 1 else ():
        table.notes.append(
            Note("only-sheet", f"Sheet {name!r} was read; the others hold no table.")
        )
    return name, tables


def analyses_of(tables: Tables) -> Tables:
    if len(tables) > 1:
        return tables
    (table,) = tables.values()
    return revman.split(table) if revman.is_revman(table) else {"1": table}


def _one(tables: Tables, options: ReadOptions, selection: Selection, origin: Origin) -> Studies:
    first = next(iter(tables.values()))
    parts = analyses_of(tables)
    # An outcome that is a heading or a title can be chosen as if it were a column.
    for name, value in selection.where.items():
        key = squash(str(name))
        if (
            key in ("outcome", "heading")
            and first.find(key) is None
            and options.analysis is None
            and (len(parts) > 1 or first.headings)
        ):
            options = replace(
                options,
                analysis=str(value[0] if isinstance(value, list) and len(value) == 1 else value),
            )
            rest = {other: x for other, x in selection.where.items() if other != name}
            selection = replace(selection, where=rest)
    if len(parts) == 1 and not revman.is_revman(first):
        return studies_from(first, options, selection, origin)
    wanted = options.analysis
    keys = [key for key in parts if key == wanted or (wanted is None and len(parts) == 1)]
    keys = keys or [key for key, x in parts.items() if wanted and squash(x.title) == squash(wanted)]
    if len(keys) != 1:
        titles = (
            f"{key} ({x.title})" if x.title not in ("", key) else key for key, x in parts.items()
        )
        wrong = "" if wanted is None else f"There is no single analysis {wanted!r}. "
        raise DataError(
            f"{wrong}The file holds these analyses: {listing(titles, 200)}. Choose one, as with "
            f"--analysis {shlex.quote(next(iter(parts)))} (analysis= in Python), or all with "
            "--analysis all (read_all in Python)."
        )
    return studies_from(parts[keys[0]], replace(options, analysis=None), selection, origin)


def _roles(table: Table, options: ReadOptions, selection: Selection) -> Roles:
    """The table with a row per study, and its columns' roles."""
    if selection:
        at = labels.label_column(table, named_columns(table, options).found)
        table = selection.apply(table, labels.row_labels(table, at))
    roles = Roles(table, options)
    if (fewer := reshape.without_totals(roles)) is not None:
        roles = Roles(fewer, options)
    if options.scale.arms != 1 and (long := reshape.by_arm(roles)):
        unread_columns.refuse_baseline(long)
        table, paired = reshape.paired_arms(long, options.control)
        absent = dict.fromkeys(roles.absent)
        roles = Roles(table, replace(options, columns=paired | absent, analysis=None, control=None))
    return roles


def _columns(settled: Settled) -> Columns:
    roles = settled.roles
    numbers = Columns(roles, len(roles.table.rows))
    numbers.correlation = roles.options.correlation
    numbers.natural_limits = settled.natural_limits
    numbers.baseline = "2" if roles.occasions else "1"
    return numbers


def _check_with_arms(settled: Settled, numbers: Columns, each: dict[str, Array]) -> None:
    other = _columns(settled)
    try:
        with notes_only():
            found = from_arms(other, settled.measure)
    except DataError:
        return  # the arms were not asked for
    solid = np.where(found.rough_effect, np.nan, found.effect)
    agreement.check_arms(numbers, each["effect"], each["variance"], solid)


def studies_from(
    table: Table, options: ReadOptions, selection: Selection, origin: Origin
) -> Studies:
    if not revman.is_revman(table):
        return _studies(table, options, selection, origin)

    def from_revman(in_subgroups: bool) -> tuple[Studies, bool]:
        own = replace(table, notes=list(table.notes))
        found = revman.prepare(own, options.measure, selection, in_subgroups)
        measure = options.measure or found.measure
        columns = {**found.roles, **options.columns}
        stated = replace(options, measure=measure, columns=columns, stated=found.stated)
        return _studies(found.table, stated, Selection({}, {}), origin), found.subgroups_differ

    total, subgroups_differ = from_revman(in_subgroups=False)
    if not subgroups_differ:
        return total
    try:
        with notes_only():
            in_subgroups = from_revman(in_subgroups=True)[0]
    except DataError as error:
        note = warn(
            Note("subgroup-rows-unread", f"The rows for the subgroups alone are not read. {error}")
        )
        return total.record.changed(replace(total.record.origin, notes=(*total.notes, note)))
    # A label that repeats is given its year, but a trial must have one label in both.
    bare = (x.rpartition(" ")[0] for x in in_subgroups.labels)
    names = [x if x in total.labels else y for x, y in zip(bare, in_subgroups.labels, strict=True)]
    in_subgroups = in_subgroups.record.changed(labels=np.array(names, dtype=object))
    return total.record.changed(replace(total.record.origin, in_subgroups=in_subgroups))


def _studies(table: Table, options: ReadOptions, selection: Selection, origin: Origin) -> Studies:
    """The stages in their order: roles, the measure, the effects, and the checks on them."""
    settled = settle(_roles(table, options, selection))
    roles = settled.roles
    table = roles.table
    unread_columns.refuse_baseline(roles)
    if settled.use_arms:
        unread_columns.refuse_control_first(roles)
    numbers = _columns(settled)
    if not settled.use_arms or not any(role[-1] in "12" for role in roles.candidates):
        rows.refuse_mixed_measures(roles, settled.measure)
    each = effect_sizes(numbers, settled.measure, use_arms=settled.use_arms)
    if settled.check_arms:
        _check_with_arms(settled, numbers, each)
    used = {role: roles.column(role) for role in numbers.used}
    rows.refuse_mixed_spreads(roles, used)
    notes = unread_columns.check_nothing_missed(roles, settled.measure, used, each)
    each |= {"labels": np.array(roles.labels, dtype=object), "rows": np.array(table.rows)}
    if roles.label_column is not None:
        used = {"study": roles.label_column, **used}
    if options.cluster is not None:
        texts = map(cells.as_text, table.columns[table.column_named(options.cluster)])
        each["cluster"] = cluster_labels([None if cells.is_missing(x) else x for x in texts])
    elif table.sources and len(set(roles.labels)) < len(roles.labels):
        each["cluster"] = each["labels"]
        warn(_SEVERAL_ARMS)
    data: dict[str, Array] = {}
    for at, header in enumerate(table.headers):
        if at not in used.values():
            name = header or f"column {at + 1}"
            data[f"{name} ({at + 1})" if name in data else name] = roles.other_column(at)
    notes = [*table.notes, *numbers.notes, *rows.cautions(roles, numbers, each, used), *notes]
    named = (
        [] if table.sources else [table.column_named(str(x)) for x in options.columns.values() if x]
    )
    if idle := [repr(table.headers[at]) for at in dict.fromkeys(named) if at not in used.values()]:
        text = f"Column {listing(idle)} was given a role, but other columns are used."
        notes.append(warn(Note("role-not-used", text)))
    origin = replace(
        origin,
        columns={role: table.headers[at] for role, at in sorted(used.items(), key=lambda x: x[1])},
        notes=tuple(dict.fromkeys(notes)),
        excluded=tuple(table.excluded),
        stated=roles.options.stated,
        title=": ".join(filter(None, (table.title, roles.outcomes.name.replace("\u00a0", " ")))),
    )
    return restore(Record(each, data, settled.measure.name, origin), checked=False)


READERS["frame"] = read_frame
