"""Make a table one row per study: take out its totals, and pair its arms."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hetmodel.data.places import TOTAL_ROW, Exclusion
from hetmodel.errors import DataError, listing, warn
from hetmodel.io import cells
from hetmodel.io.columns.assign import Roles
from hetmodel.io.columns.labels import given_labels
from hetmodel.io.headers.parse import ARM_ROLES, arm_named
from hetmodel.io.headers.tokenize import with_arm
from hetmodel.io.headers.vocabulary import squash
from hetmodel.io.table.find import Table
from hetmodel.notes import caution

_TOTAL = re.compile(
    r"(?i)(grand |sub-?)?(totals?|sum|summe|gesamt|overall|pooled|summary|combined"
    r"|all( studies| trials)?"
    r"|(random|fixed|common)[- ]effects?|[RF]E model)"
    r"( (model|effect|estimate|result|events|n))?\s*(\(.*\))?:?"
)
_TOPIC = re.compile(r"(outcome|endpoint)(name|measure)?|timepoint|visit|week|month|day")
_FOREST_LINE = re.compile(r"(?i)heterogeneity:|test for (overall|subgroup)")


def _sums_the_rest(roles: Roles, at: int) -> bool:
    for role in ("n1", "n"):
        if len(roles.candidates.get(role, ())) == 1 and at >= 3:
            try:
                sizes = roles.numbers(role)
            except DataError:
                return False
            return bool(sizes[at] == sum(size for size in sizes[:at] if size > 0))
    return False


def _with_marginal_totals(roles: Roles) -> list[str]:
    """The labels, but "Total" where that is written at the left, in a column of numbers."""
    labels = list(roles.labels)
    first = roles.table.columns[0]
    if roles.label_column in (0, None) or not _TOTAL.fullmatch(text := cells.as_text(first[-1])):
        return labels
    numbers = sum(map(cells.looks_numeric, first))
    return [*labels[:-1], text] if 2 * numbers > len(first) else labels


def without_totals(roles: Roles) -> Table | None:
    """The table less its total rows, which are listed as excluded; None if it has none."""
    table = roles.table
    labels = _with_marginal_totals(roles)
    found = {
        at for at, text in enumerate(labels) if _TOTAL.fullmatch(text) or _FOREST_LINE.match(text)
    }
    last_study = max((at for at in range(len(labels)) if at not in found), default=-1)
    for at in sorted(found):
        # TOTAL and SUMMARY are also names of trials.
        bare = labels[at].isalpha() and not labels[at].casefold().startswith("sub")
        full = not any(cells.is_missing(column[at]) for column in table.columns)
        if (
            bare
            and full
            and labels[at].isupper()
            and at < last_study
            and not _sums_the_rest(roles, at)
        ):
            found.remove(at)
            note = (
                f"Row {table.rows[at]}, {labels[at]!r}, is read as a study. Remove it if it is a "
                "total."
            )
            table.notes.append(warn(caution("may-be-a-total", note, studies=[labels[at]])))
    last = len(labels) - 1
    if last not in found and _sums_the_rest(roles, last):
        column = roles.label_column
        if column is not None and not cells.as_text(table.columns[column][last]):
            found.add(last)
        else:
            note = (
                f"The size of {labels[last]} is the sum of all the others. Remove the row if it "
                "is a total."
            )
            table.notes.append(warn(caution("may-be-a-total", note, studies=[labels[last]])))
    if not found:
        return None
    if len(found) == len(labels):
        raise DataError("The table has only total rows. Give a row for each study.")
    kept = table.take([at for at in range(len(labels)) if at not in found])
    kept.excluded += [Exclusion(labels[at], TOTAL_ROW) for at in sorted(found)]
    return kept


def by_arm(roles: Roles) -> Roles | None:
    """If the table has a row per arm, its roles with the column that names the arms."""
    per_arm = any(role in roles.candidates for role in ("mean", "median", "events"))
    if not per_arm or roles.label_column is None:
        return None
    labels = given_labels(roles.table, roles.label_column)
    if "arm" not in roles.chosen and len(set(labels) - {""}) == len(labels):
        return None
    # Whatever its header, a column that has a control in every study names the arms.
    named = [
        at
        for at, values in enumerate(roles.values)
        if values.is_text and _names_arms(values.cells, roles.options.control)
    ]
    if len(named) == 1 and "arm" not in roles.chosen and "arm" not in roles.absent:
        roles = roles.copy()
        roles.candidates["arm"] = named
    return roles if "arm" in roles.candidates else None


def _names_arms(column: Sequence[Any], control: str | None) -> bool:
    names = list(map(cells.as_text, column))
    wanted = squash(str(control))
    controls = sum(arm_named(x) == "2" if control is None else squash(x) == wanted for x in names)
    return 0.25 * len(names) <= controls <= 0.6 * len(names)


def _is_control(names: Sequence[str], control: str | None) -> list[bool]:
    levels = list(dict.fromkeys(names))
    if control is not None:
        if squash(str(control)) not in map(squash, levels):
            raise DataError(f"No arm is called {control!r}. The arms are: {listing(levels)}.")
        return [squash(name) == squash(str(control)) for name in names]
    controls = {name for name in levels if arm_named(name) == "2"}
    if not controls and len(levels) == 2 and [arm_named(name) for name in levels].count("1") == 1:
        controls = {name for name in levels if arm_named(name) != "1"}
    if not controls:
        raise DataError(
            f"The table has a row per arm, but which is the control: {listing(levels)}? "
            "Name it with --control (control= in Python)."
        )
    return [name in controls for name in names]


def _refuse_crossed(table: Table, studies: list[tuple[str, list[int | None]]]) -> None:
    """A study's two rows must be of one outcome and one time."""
    for header, column in zip(table.parsed, table.columns, strict=True):
        for label, (one, two) in studies if _TOPIC.fullmatch(header.key) else ():
            texts = [cells.as_text(column[at]) for at in (one, two) if at is not None]
            if all(texts) and len(set(map(str.casefold, texts))) > 1:
                raise DataError(
                    f"Study {label!r}, column {header.text!r}: its arms have {texts[0]!r} and "
                    f"{texts[1]!r}, so they are no pair. Correct it, or choose rows with --where."
                )


def paired_arms(roles: Roles, control: str | None) -> tuple[Table, dict[str, str]]:
    """A row per study, and the role of each new column."""
    table = roles.table
    label_at = roles.label_column or 0
    arm_at = roles.column("arm")
    names = [cells.as_text(cell) for cell in table.columns[arm_at]]
    studies: dict[str, list[int | None]] = {}
    more: dict[str, list[int]] = {}  # a study's further treatment arms
    label = ""
    labels = given_labels(table, label_at)
    for at, second in enumerate(_is_control(names, control)):
        label = labels[at] or label  # merged cells
        arms = studies.setdefault(label, [None, None])
        if not names[at] and not any(cells.looks_numeric(c[at]) for c in table.columns):
            continue
        if not names[at]:
            raise roles.places.error(at, "arm", "the arm has no name. Fill it in.")
        others = [x for x in (arms[0], *more.get(label, ())) if x is not None]
        if not second and others and squash(names[at]) not in (squash(names[x]) for x in others):
            more.setdefault(label, []).append(at)
            continue
        if arms[second] is not None:
            kind = "control" if second else "treatment"
            problem = f"a second {kind} arm, {names[at]!r}. Combine the two, or keep one."
            raise roles.places.error(at, "arm", problem)
        arms[second] = at
    pairs: list[tuple[str, list[int | None]]] = [
        (label, [one, arms[1]])
        for label, arms in studies.items()
        for one in (arms[0], *more.get(label, ()))
        if arms != [None, None]
    ]
    _refuse_crossed(table, pairs)
    firsts = [
        arms[0] if label in more and arms[0] is not None else min(x for x in arms if x is not None)
        for label, arms in pairs
    ]
    headers = [table.headers[label_at] or "study"]
    chosen = {"study": table.headers[label_at] or "study"}
    columns: list[Sequence[Any]] = [[label for label, _ in pairs]]
    sources = {}
    for at, (header, column) in enumerate(zip(table.headers, table.columns, strict=True)):
        meaning = roles.meanings[at]
        if meaning and meaning.roles[0] in ARM_ROLES and at in roles.candidates[meaning.roles[0]]:
            roles.column(meaning.roles[0])
            for side, name in enumerate(("treatment", "control")):
                headers.append(f"{header}, {name} row")
                sources[headers[-1]] = header
                columns.append(
                    [None if (row := arms[side]) is None else column[row] for _, arms in pairs]
                )
                chosen |= {
                    with_arm(role, str(side + 1)): headers[-1]
                    for role in meaning.roles
                    if role != "iqr"
                }
        elif at != label_at and (at != arm_at or more):
            headers.append(header)
            # The treatment's own value, or where its cell is empty, the study's.
            choices = ([*arms, studies[label][0]] for label, arms in pairs)
            given = ([column[x] for x in rows if x is not None] for rows in choices)
            columns.append([next((x for x in each if cells.as_text(x)), each[0]) for each in given])
    rows = [table.rows[first] for first in firsts]
    return replace(table, headers=headers, columns=columns, rows=rows, sources=sources), chosen
