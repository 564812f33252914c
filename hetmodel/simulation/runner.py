"""Run a study's chunks on threads or on Dask, and add them up in order."""

from __future__ import annotations

import io
import json
import math
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

from hetmodel._version import VERSION
from hetmodel.arrays import Array, quiet
from hetmodel.errors import DataError, HetmodelError, choose, warn
from hetmodel.kernels.runtime.jit import compile_from_now_on
from hetmodel.notes import Note, caution
from hetmodel.output.render import Block, Bullets, Grid, Summarised, with_error
from hetmodel.output.write import csv_text
from hetmodel.simulation import sources, tallies
from hetmodel.simulation.chunks import Chunk
from hetmodel.simulation.folder import Folder, digest
from hetmodel.simulation.rehearsal import refuse_stale, rehearse
from hetmodel.simulation.study import COLUMNS, Study, load_study
from hetmodel.simulation.workers import Submit, executor

if TYPE_CHECKING:
    import pandas as pd

_BEGUN_BY = "This run was begun by hetmodel {}, and keeps its chunks, definitions and methods."


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Summarised):
    """The result of a study. `table()` is long, as in summary.csv."""

    _table: pd.DataFrame
    factors: tuple[str, ...]
    replicates: int
    level: float
    notes: tuple[Note, ...] = ()

    def table(self) -> pd.DataFrame:
        """A row per scenario, model, quantity, interval and metric, with `value` and `mcse`."""
        return self._table.copy()

    def pivot(self, metric: str, quantity: str = "mu", values: str = "value") -> pd.DataFrame:
        """One metric of one quantity: a row per scenario, a column per model and interval.

        Args:
            metric: Such as "coverage" or "bias".
            quantity: Such as "mu" or "tau2".
            values: "value"; "mcse", its Monte Carlo error; or "both", as text such as "0.948
                (0.007)".
        """
        table = self._table
        values = choose("values", values, ("value", "mcse", "both"))
        rows = table[(table["metric"] == metric) & (table["quantity"] == quantity)]
        if rows.empty:
            raise DataError(
                f"The study has no {metric!r} for {quantity!r}. Its metrics are "
                f"{', '.join(table['metric'].unique())}, for "
                f"{', '.join(table['quantity'].unique())}."
            )
        rows = rows.assign(
            method=(rows["model"] + " " + rows["interval"]).str.strip(), _scenario=""
        )
        rows["both"] = list(map(with_error, rows["value"], rows["mcse"]))
        index = list(self.factors) or ["_scenario"]
        wide = rows.pivot_table(
            index=index, columns="method", values=values, aggfunc="first", sort=False, dropna=False
        )
        return (
            wide.dropna(how="all")
            .rename_axis(columns=None)
            .rename_axis(index if self.factors else [None])
        )

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [
            f"Simulation: {self.replicates:,} replicates per scenario; Monte Carlo errors in "
            "brackets"
        ]
        shown = self._table[
            self._table["metric"].isin(["bias", "coverage", "power", "type1_error"])
        ]
        for quantity, metric in dict.fromkeys(zip(shown["quantity"], shown["metric"], strict=True)):
            blocks += [f"{quantity}: {metric}", Grid.of(self.pivot(metric, quantity, "both"))]
        return [*blocks, Bullets("Notes", self.notes)]


def _results(
    study: Study, todo: Iterable[Chunk], folder: Folder | None, submit: Submit, room: int
) -> Iterator[tuple[Chunk, dict[str, Array]]]:
    """Each chunk's tallies in order, so that the sums do not depend on who finishes first."""
    waiting: deque[tuple[Chunk, Any]] = deque()

    def oldest() -> tuple[Chunk, dict[str, Array]]:
        chunk, found = waiting.popleft()
        if not isinstance(found, dict):
            found = found()
            if folder:
                folder.save(chunk, found)
        return chunk, found

    for chunk in todo:
        stored = folder.load(chunk) if folder else None
        waiting.append((chunk, submit(study, chunk) if stored is None else stored))
        if len(waiting) >= room:
            yield oldest()
    while waiting:
        yield oldest()


@contextmanager
def _progress(total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    if not (sys.stderr.isatty() if wanted is None else wanted):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("Simulating", total=total)
        yield lambda count: bar.advance(task, count)


def simulate(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a simulation study. The result is the same however the work is shared out.

    Args:
        study: A TOML file, or a dict with "design" and "run".
        out: A folder for the finished chunks, so that a stopped run resumes, and for summary.csv.
        workers: Threads. By default, every core.
        client: A Dask client to run on instead.
        scheduler: Or a Dask scheduler's address.
        progress: Show a progress bar. By default, at a terminal.

    Examples:
        >>> design = {"k": 5, "mu": 0, "tau2": 0.1, "variance": 0.1}
        >>> study = {"design": design, "run": {"models": ["DL"], "replicates": 200}}
        >>> list(hm.simulate(study).pivot("coverage", "mu"))
        ['DL hksj-floor']
    """
    import pandas as pd

    plan = load_study(study, numbered=out is not None and Folder(out).numbers_its_models())
    compile_from_now_on()
    tried = rehearse(plan)
    scenarios = plan.scenarios()
    notes = list(tried.notes)
    rows = []
    todo = [
        Chunk(at, index, size, settings)
        for at, settings in enumerate(scenarios)
        for index, size in enumerate(plan.chunks(settings))
    ]
    with executor(workers, client, scheduler) as (submit, room), ExitStack() as stack:
        folder = None if out is None else Folder(out)
        if folder:
            about = {"factors": plan.factors, "notes": notes, "methods": tried.methods}
            begun = folder.claim(plan.description(), version=VERSION, probes=tried.probes, **about)
            plan = replace(plan, format=begun["format"], methods=begun.get("methods"))
            refuse_stale(plan, folder, todo, tried.probes, begun)
            if begun["version"] != VERSION:
                notes.append(
                    warn(Note("begun-by-another-release", _BEGUN_BY.format(begun["version"])))
                )
        advance = stack.enter_context(_progress(plan.replicates * len(scenarios), progress))
        for at, parts in groupby(
            _results(plan, todo, folder, submit, room), lambda part: part[0].scenario
        ):
            totals: dict[str, Array] = {}
            for chunk, found in parts:
                tallies.add(totals, found)
                advance(chunk.replicates)
            levels = [sources.describe(scenarios[at][name]) for name in plan.factors]
            with quiet():
                for key, total in totals.items():
                    *which, name = json.loads(key)
                    rows += [
                        [*levels, *which, metric, *map(float, x)]
                        for metric, x in tallies.metrics(name, total, plan.format)
                    ]
    table = pd.DataFrame(rows, columns=[*plan.factors, *COLUMNS])
    if folder:
        folder.finish(csv_text(table), len(table))
    return _finished(table, plan.factors, plan.replicates, plan.level, notes)


def _finished(
    table: Any, factors: list[str], replicates: int, level: float, notes: list[Note]
) -> Simulation:
    failed = table[(table["metric"] == "failed") & (table["value"] > 0)]
    for model, worst in failed.groupby("model", sort=False)["value"].max().items():
        text = (
            f"{model}: up to {worst:.2%} of replicates failed or were undefined; see the metric "
            "'failed'."
        )
        notes.append(caution("replicates-failed", text))
    return Simulation(table, tuple(factors), replicates, level, tuple(notes))


def load_simulation(path: str | os.PathLike[str]) -> Simulation:
    """Open the folder of a finished study.

    Args:
        path: What `simulate` was given as `out`.
    """
    import pandas as pd

    folder = Folder(path)
    about = folder.manifest()
    try:
        raw = folder.summary.read_bytes()
        table = pd.read_csv(
            io.BytesIO(raw),
            dtype=dict.fromkeys(COLUMNS[:4], str),
            keep_default_na=False,
            converters=dict.fromkeys(COLUMNS[4:], lambda x: float(x or "nan")),  # to the last bit
        )
        whole = raw.endswith(b"\n") and list(table) == [*about["factors"], *COLUMNS]
    except (OSError, ValueError):
        whole = False
    if not (
        whole
        and about.get("digest") in (None, digest(raw))
        and len(table) >= about.get("rows", 0)
        and len(table) >= _rows_of_format_1(folder, about)
    ):
        raise HetmodelError(
            f"The study in {str(path)!r} is not finished, or its summary.csv is cut short or "
            "changed. Run it "
            "again to resume."
        )
    study = about["study"]
    notes = [Note("not-available", text) for text in about["notes"]]
    return _finished(table, about["factors"], study["replicates"], study["level"], notes)


def _rows_of_format_1(folder: Folder, about: Mapping[str, Any]) -> int:
    """It did not record them, but each scenario's first chunk shows how many it has."""
    if about["format"] > 1:
        return 1
    levels = (len(x) for name, x in about["study"]["settings"] if name in about["factors"])
    firsts = (folder.load(Chunk(at, 0, 0, {})) for at in range(math.prod(levels)))
    return sum(
        sum(3 if json.loads(key)[-1] in ("error", "estimates") else 1 for key in found or ()) or 1
        for found in firsts
    )
