"""Results bound to the options of one request, ready to print or export."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hetmodel.data.measures import Measure
from hetmodel.notes import Note
from hetmodel.output.render import Block
from hetmodel.output.write import FORMAT, as_dict, plain

if TYPE_CHECKING:
    import pandas as pd

    from hetmodel.data.studies import Studies


@dataclass
class View:
    """A result whose `table`, `to_dict` and summary all take these options."""

    result: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    extra: Mapping[str, Any] = field(default_factory=dict)  # for JSON
    lines: Sequence[Block] = ()  # the same, for people
    shown: Mapping[str, Any] = field(default_factory=dict)  # options for the summary alone

    @property
    def studies(self) -> Studies:
        return self.result.studies

    @property
    def notes(self) -> tuple[Note, ...]:
        return self.result.notes

    @property
    def scale(self) -> Measure:
        return getattr(self.result, "scale", self.studies.scale)

    @property
    def scales(self) -> Any:
        return getattr(self.result, "scales", None)

    @property
    def level(self) -> float:
        return self.options.get("level") or self.result.level

    def table(self) -> pd.DataFrame:
        return self.result.table(**self.options)

    def to_dict(self) -> dict[str, Any]:
        return self.result.to_dict(**self.options) | plain(dict(self.extra))

    def blocks(self) -> list[Block]:
        return [*self.result.blocks(**self.options, **self.shown), *self.lines]


@dataclass
class Tabled:
    """A DataFrame, with the text around it."""

    frame: pd.DataFrame
    parts: list[Block]
    extra: Mapping[str, Any] = field(default_factory=dict)
    studies: Studies | None = None
    scales: Sequence[Measure] | None = None  # of each row, where they are fits to other studies

    def table(self) -> pd.DataFrame:
        return self.frame

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self.frame) | plain(dict(self.extra))

    def blocks(self) -> list[Block]:
        return self.parts


@dataclass
class Analyses:
    """The results for each analysis of a file, and why any other has none."""

    results: Mapping[str, Any]
    errors: Mapping[str, str]
    heading: str = "Analysis"

    def table(self, each: Callable[[Any], Any] = lambda result: result.table()) -> pd.DataFrame:
        import pandas as pd

        return pd.concat(
            {key: each(result) for key, result in self.results.items()}, names=["analysis"]
        )

    def to_dict(self) -> dict[str, Any]:
        found = {key: as_dict(result) for key, result in self.results.items()}
        return {"format": FORMAT, "analyses": found, "errors": dict(self.errors)}

    def blocks(self) -> list[Block]:
        blocks = [
            x
            for key, result in self.results.items()
            for x in (f"== {self.heading} {key} ==", *result.blocks())
        ]
        return [
            *blocks,
            *(f"== {self.heading} {key} ==\nNot fitted. {why}" for key, why in self.errors.items()),
        ]
