"""The columns of a forest plot that show each study's data and its risk of bias."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError
from hetmodel.io.cells import as_text, is_missing
from hetmodel.output.render import printable
from hetmodel.results.brief import idle_tables, may_share_people

NONE = "–"
_LAYOUTS = (
    {"events": "Events", "time": "Time"},
    {"events": "Events", "n": "Total"},
    {"mean": "Mean", "sd": "SD", "n": "Total"},
    {"mean": "Mean", "n": "Total"},
    {"sd": "SD", "n": "Total"},
    {"n": "Total"},
)
# A judgement's words, its mark, and a fill and an ink whose lightness tells it from the others.
LIGHTS = {
    "low": (r"low|l|\+", "+", "#8FE0B8", "#222222"),
    "unclear or some concerns": (
        r"unclear|some concerns?|some|moderate|medium|u|\?",
        "?",
        "#FFF2A0",
        "#222222",
    ),
    "high": (r"high|serious|h|-|−", "−", "#C23B00", "#FFFFFF"),
    "critical": (r"critical", "!", "#3D1200", "#FFFFFF"),
}


@dataclass
class Column:
    """It has a cell for each study, and then one for each table that gave no effect."""

    header: str
    cells: list[str]
    group: str = ""  # a heading that it shares with its neighbours
    values: Array | None = None  # if they may be added up
    arm: str = ""

    def total(self, rows: Sequence[int]) -> str:
        if self.values is None or np.isnan(self.values[rows]).any():
            return ""
        return _aligned(np.r_[self.values, self.values[rows].sum()])[-1]


def _aligned(values: Array) -> list[str]:
    """With the decimals that the data have, up to four figures of a typical value."""
    known = values[~np.isnan(values)]
    size = np.median(np.abs(known[known != 0])) if known.any() else 1.0
    most = max(3 - math.floor(math.log10(size)), 0)
    # A value that was computed, as by merging arms, has no last decimal and does not count.
    given = known[np.isclose(known, known.round(most + 2), 1e-11, 0)]
    given = given if 2 * len(given) >= len(known) else known
    decimals = next((d for d in range(most) if np.allclose(given, given.round(d), 1e-9, 0)), most)
    return [NONE if math.isnan(x) else minus(f"{x:z.{decimals}f}") for x in values]


def minus(text: str) -> str:
    return text.replace("-", "\u2212")


def other_column(studies: Studies, name: str) -> list[Any]:
    return [
        *studies.column(name).tolist(),
        *(row.columns.get(name) for row in idle_tables(studies)),
    ]


def data_columns(studies: Studies, extra: Sequence[str], arms: Sequence[str]) -> list[Column]:
    each = studies.record.each
    columns = []
    shared = may_share_people(studies)
    for arm, group in (("1", arms[0]), ("2", arms[1]), ("", "")):
        layout = next((x for x in _LAYOUTS if all(part + arm in each for part in x)), {})
        for part, header in layout.items():
            field = ("value" if part == "events" else "size") + arm
            values = np.r_[each[part + arm], [getattr(row, field) for row in idle_tables(studies)]]
            added = None if shared or part in ("mean", "sd") else values
            columns.append(Column(header, _aligned(values), printable(group), added, arm))
    for name in extra:
        cells = [
            NONE if x is None or x != x else printable(as_text(x))
            for x in other_column(studies, name)
        ]
        columns.append(Column(printable(name), cells))
    return columns


def judgements(studies: Studies, name: str) -> list[str]:
    """Each row's key in LIGHTS, or "" where there is none."""
    labels = [*studies.labels, *(row.label for row in idle_tables(studies))]
    found = []
    for label, value in zip(labels, other_column(studies, name), strict=True):
        text = "" if value is None or value != value else as_text(value).strip().casefold()
        text = re.sub(r"\s+risk( of bias)?$", "", text)
        keys = [key for key, light in LIGHTS.items() if re.fullmatch(light[0], text)]
        if not (keys or is_missing(text) or text in ("", "no information", "ni")):
            raise DataError(
                f"Column {name!r} has {as_text(value)!r} for {label}, which is no risk of bias. "
                "Write low, unclear, some concerns, high or critical, or leave it empty."
            )
        found.append(keys[0] if keys else "")
    return found
