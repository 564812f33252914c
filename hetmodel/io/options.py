"""What the user says of a table."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

from hetmodel.data.measures import Measure, Source, measure_named
from hetmodel.errors import DataError, expect


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read`. A role whose column is None is one that the table lacks."""

    measure: str | None = None
    columns: Mapping[str, str | None] = field(default_factory=dict)
    analysis: str | None = None
    decimal: str | None = None
    control: str | None = None
    correlation: float | None = None
    cluster: str | None = None
    stated: tuple[str, ...] = ()  # how a RevMan file says that it was pooled

    @property
    def scale(self) -> Measure:
        """The measure that was asked for, or else the generic one."""
        return measure_named(self.measure or "generic")

    @property
    def source(self) -> Source:
        return self.scale.source


def checked_options(
    measure: str | None,
    columns: Mapping[str, str | None] | None,
    analysis: str | None,
    decimal: str | None,
    control: str | None,
    correlation: float | None,
    cluster: str | None,
) -> ReadOptions:
    expect(cluster, (str, type(None)), "cluster=", "the name of a column")
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    measure = None if measure is None else measure_named(measure).name
    analysis = None if analysis is None else str(analysis)
    control = None if control is None else str(control)
    found = ReadOptions(measure, columns or {}, analysis, decimal, control, correlation, cluster)
    if correlation is not None:
        if not isinstance(correlation, Real) or not -1 < correlation < 1:
            raise DataError(f"The correlation must lie between -1 and 1, not {correlation!r}.")
        if not found.scale.is_paired:
            raise DataError("--correlation is for paired data. Add --measure MC, SMCC or SMCR.")
    return found


def column_options(headers: Sequence[str], roles: Sequence[tuple[str, int]]) -> str:
    """The options that give these columns these roles, ready to paste."""
    return " ".join(f"--column {role}={shlex.quote(headers[at])}" for role, at in roles)
