"""How well each interval method does on studies like the user's own."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.data.studies import Studies
from hetmodel.errors import UnavailableError, expect
from hetmodel.families import Family
from hetmodel.families.base import LIKELIHOOD, NORMAL
from hetmodel.families.parameters import Others
from hetmodel.inference.measures import quantity_named
from hetmodel.models.base import fit_of
from hetmodel.models.estimators import REML
from hetmodel.notes import Note, caution
from hetmodel.output.render import Block, Bullets, Grid, Summarised, level_text, number, percent
from hetmodel.results import summary
from hetmodel.results.fit import Fit, others_of
from hetmodel.simulation.redraw import Redraw
from hetmodel.simulation.runner import simulate

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class _LikeThese:
    """A design with the studies' own variances, sizes and pattern of missing variances."""

    family: Family
    redraw: Redraw
    mu: float
    fitted_tau2: float
    fitted_others: Others

    def __call__(self, rng: np.random.Generator, replicates: int, *, tau2: float) -> dict[str, Any]:
        others = self.family.others_beside(tau2, self.fitted_tau2, self.fitted_others)
        data = self.family.draw(rng, replicates, self.mu, tau2, others)
        return self.redraw.apply(data, rng, tau2)


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Summarised):
    """The coverage and width of each interval method, at plausible values of tau2."""

    studies: Studies
    model: str
    level: float
    replicates: int
    defaults: dict[str, str]
    notes: tuple[Note, ...]
    _table: pd.DataFrame

    def table(self) -> pd.DataFrame:
        """A row per quantity, method and tau2: coverage, its mcse, median width, share failed."""
        return self._table.copy()

    def _grid(self) -> Grid:
        rows = []
        for (quantity, method), part in self._table.groupby(["quantity", "interval"], sort=False):
            name = f"{method} (default)" if self.defaults[quantity] == method else method
            rows.append(
                [
                    quantity,
                    name,
                    *(
                        "n/a" if math.isnan(x) else f"{percent(x)} ({100 * error:.1f})"
                        for x, error in zip(part["coverage"], part["mcse"], strict=True)
                    ),
                    number(part["median_width"].median(), 3),
                ]
            )
        values = [f"tau2 = {number(tau2, 3)}" for tau2 in self._table["tau2"].unique()]
        return Grid(["quantity", "interval", *values, "typical width"], rows)

    def _finding(self) -> str:
        lines = []
        for quantity, method in self.defaults.items():
            table = self._table
            found = table[(table["quantity"] == quantity) & (table["interval"] == method)][
                "coverage"
            ]
            if not found.isna().all():
                covers = " to ".join(dict.fromkeys(map(percent, (found.min(), found.max()))))
                lines.append(
                    f"The {level_text(self.level)} {method} interval for {quantity} covers "
                    f"{covers}."
                )
        return "\n".join(lines)

    def blocks(self) -> list[Block]:
        return [
            summary.title(self.studies, f"Real coverage on studies like these, {self.model}"),
            self._finding(),
            self._grid(),
            Bullets("Notes", self.notes),
        ]


def calibrate(
    fit: Fit | Studies,
    quantities: Sequence[str] = ("mu", "prediction", "tau2", "M1"),
    *,
    tau2: Sequence[float] | None = None,
    replicates: int | None = None,
    level: float = 0.95,
    seed: int = 1,
    progress: bool | None = None,
) -> Calibration:
    """Simulate at the fit's own studies and mean, and measure each interval method.

    Bootstraps and other methods that take milliseconds a fit are left to `simulate`.

    Args:
        fit: A fit without moderators, or studies to fit by default.
        quantities: Whose intervals to measure.
        tau2: True values. By default, the estimate and the limits of its interval.
        replicates: At each tau2: 2,000, or 500 where each fit is slow.
        level: Of the intervals, as a fraction.
        seed: Of the random numbers.
        progress: Show a progress bar. By default, at a terminal.
    """
    fit = fit_of(fit, "calibrate")
    expect(quantities, Iterable, "calibrate", "a list of quantities")
    quantities = [quantities] if isinstance(quantities, str) else quantities
    if fit.k < 2:
        raise UnavailableError("Calibration needs at least two studies.")
    family = fit.inference.family
    model = fit.model.for_batches(fit)
    if tau2 is None:
        wide = fit if fit.methods("tau2") else REML().fit(fit.studies)
        limits = wide.interval("tau2", level=level)
        tau2 = [limits.lower, wide.tau2, limits.upper]
        if wide.tau2 == 0 and "profile" in wide.methods("tau2"):  # Q's set may be empty, or nearly
            upper = max(limits.upper, wide.interval("tau2", "profile", level).upper)
            tau2 = [0.0, 0.25 * upper, upper]
    tau2 = sorted({float(x) for x in tau2 if x < math.inf})
    if not (tau2 and math.isfinite(fit.mu)):
        raise UnavailableError("Calibration needs finite values of the mean and of tau2.")
    has_more = NORMAL not in family.offers or family.parameters or family.fitted[0]
    replicates = replicates or (500 if has_more or model.gives_posterior else 2000)
    gridded = model.gives_posterior and LIKELIHOOD in family.offers  # a grid for each replicate
    slow = {"profile"} if family.parameters else set()  # over several parameters
    intervals = {}
    for quantity in map(quantity_named, quantities):
        methods = {} if fit.inference.obstacle(quantity) else fit.inference.methods(quantity)
        quick = [
            name
            for at, (name, m) in enumerate(methods.items())
            if not at or not (m.resamples or m.slow or name in slow)
        ]
        if quick:
            intervals[quantity.name] = quick
    run = {"models": [model], "quantities": list(intervals), "intervals": intervals, "level": level}
    redraw = Redraw(fit.studies, independent=not family.dependence())
    design = {
        "kind": _LikeThese(family, redraw, fit.mu, fit.tau2, others_of(fit)),
        "tau2": tau2,
    }
    run |= {
        "replicates": replicates,
        "seed": seed,
        "chunk": max(min(25 if gridded else 250, 200_000 // fit.k), 1),
    }
    long = simulate({"design": design, "run": run}, progress=progress).table()
    long = long[long["interval"] != ""].set_index(["quantity", "interval", "tau2"])
    table = long[long["metric"] == "coverage"][["value", "mcse"]].rename(
        columns={"value": "coverage"}
    )
    for metric in ("width", "median_width", "failed"):
        table[metric] = long[long["metric"] == metric]["value"]
    text = (
        f"From {replicates:,} replicates at each tau2. Brackets hold the Monte Carlo error, in "
        "points."
    )
    notes: tuple[Note, ...] = (Note("replicates", text), Note("how-drawn", redraw.describe()))
    if fit.studies.has_clusters and not family.dependence():
        text = (
            "The clusters are not used: the studies are drawn as independent, as this model takes "
            "them. If they are not, the real coverage is lower."
        )
        notes += (caution("clusters-ignored", text),)
    defaults = {name: methods[0] for name, methods in intervals.items()}
    return Calibration(
        fit.studies, fit.model.title, level, replicates, defaults, notes, table.reset_index()
    )
