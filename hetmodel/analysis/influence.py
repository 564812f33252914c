"""Is it one study? Leave-one-out and cumulative fits, and diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array, quiet
from hetmodel.data.clusters import codes
from hetmodel.data.measures import Measure
from hetmodel.data.studies import Studies
from hetmodel.errors import UnavailableError
from hetmodel.families.base import FITTED_SIGMA2
from hetmodel.inference.design import check_column, levels_of
from hetmodel.inference.measures import quantity_named
from hetmodel.io.cells import as_text
from hetmodel.models.base import fit_of
from hetmodel.notes import Note
from hetmodel.output.render import Block, Bullets, Grid, Summarised
from hetmodel.results import summary
from hetmodel.results.base import Fits, Interval
from hetmodel.results.fit import Fit, per_study

if TYPE_CHECKING:
    import pandas as pd

_CELLS = 2_000_000  # of the batch at a time: it has k rows of k studies


class Refits(Summarised):
    """A fit per row, to all studies but that one, or to the studies up to it."""

    def __init__(
        self, fit: Fit, order: Array, cumulative: bool, notes: Sequence[Note] = ()
    ) -> None:
        self._given_notes = (*(x for x in fit.studies.notes if x.is_caution), *notes)
        self.fit = fit
        self.studies = fit.studies
        self._cumulative = cumulative
        names = np.array(fit.studies.labels, dtype=object)[order].tolist()
        self._rank, self.unit = np.argsort(order), "study"  # the row at which each study counts
        if fit.inference.family.dependence() and fit.studies.cluster:
            clusters = np.array(fit.studies.cluster, dtype=object)[order].tolist()
            names = list(dict.fromkeys(clusters))
            self._rank = codes(clusters)[self._rank]
            self.unit = "cluster"
        self.labels = names
        self._kept = list(self._batches()) if fit.k * len(names) <= _CELLS else None

    def _batches(self) -> Iterator[Fits]:
        batch = self.studies.batch
        k = self.fit.k
        model = self.fit.model.for_batches(self.fit)
        rank = self._rank
        count = len(self.labels)
        size = max(_CELLS // k, 1)
        defaults = {x: name for x in self.fit.quantities for name in self.fit.methods(x)[:1]}
        for start in range(0, count, size):
            steps = np.arange(start, min(start + size, count))[:, None]
            kept = rank <= steps if self._cumulative else rank != steps
            refits = batch.with_effects(np.where(kept, batch.effect, np.nan))
            # A posterior has sigma only where a variance is missing, so such rows go apart.
            changes = np.flatnonzero(np.diff(refits.missing > 0)) + 1
            for rows in np.split(np.arange(len(refits)), changes):
                inference = model.infer(refits.take(rows) if len(changes) else refits)
                yield Fits(model, inference.using(defaults))

    @lazy
    def scales(self) -> list[Measure]:
        """Each row's way back to the natural scale, which may turn on its studies' sizes."""
        scale = self.studies.scale
        n = self.studies.n
        if n is None or not scale.transform:
            return [scale] * len(self.labels)
        rank = self._rank.astype(int)
        known = ~np.isnan(n)
        sums = np.array([np.bincount(rank, x) for x in (known, np.where(known, 1.0 / n, 0.0))])
        sums = sums.cumsum(axis=1) if self._cumulative else sums.sum(axis=1, keepdims=True) - sums
        with quiet():
            return [scale.among(size) for size in sums[0] / sums[1]]

    def _gather(self, values: Callable[[Fits], Any]) -> Array:
        return np.concatenate([values(fits) for fits in self._kept or self._batches()], axis=-1)

    def _where_available(self, quantity: str, values: Callable[[Fits], Any], *shape: int) -> Array:
        wanted = quantity_named(quantity)
        self.fit.inference.require(wanted)
        return self._gather(
            lambda fits: (
                np.full((*shape, len(fits)), np.nan)
                if fits.inference.obstacle(wanted)
                else values(fits)
            )
        )

    def estimate(self, quantity: str) -> Array:
        """Any quantity, for each row.

        Args:
            quantity: A name, such as "mu", "tau2" or "M1".
        """
        return self._where_available(quantity, lambda fits: fits.estimate(quantity))

    def interval(
        self, quantity: str, method: str | None = None, level: float = 0.95
    ) -> Interval[Array]:
        """An interval for each row.

        Args:
            quantity: A name, such as "mu", "tau2" or "M1".
            method: An interval method; by default the first of `methods(quantity)`.
            level: Of the intervals, as a fraction.
        """
        found: list[Interval[Array]] = []

        def limits(fits: Fits) -> Any:
            found.append(fits.interval(quantity, method, level))
            return found[-1].lower, found[-1].upper

        lower, upper = self._where_available(quantity, limits, 2)
        note = " ".join(filter(None, (interval.note for interval in found))) or None
        return Interval(lower, upper, level, found[-1].method, note)

    @lazy
    def se(self) -> Array:
        """The standard error of each row's mean."""
        return self._gather(lambda fits: fits.se)

    def table(self, quantities: Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """mu with its limits, tau2, I2 and Q; or the quantities named, each with its limits.

        Args:
            quantities: Their names.
            level: Of the intervals, as a fraction.
        """
        import pandas as pd

        available = self.fit.quantities
        columns = {"k": self._gather(lambda fits: fits.k)}
        for name in quantities or [name for name in ("mu", "tau2", "I2", "Q") if name in available]:
            columns[name] = self.estimate(name)
            if (quantities or name == "mu") and self.fit.methods(name):
                limits = self.interval(name, level=level)
                columns |= {f"{name}_lower": limits.lower, f"{name}_upper": limits.upper}
        return pd.DataFrame(columns, index=pd.Index(self.labels, name=self.unit))

    @property
    def notes(self) -> tuple[Note, ...]:
        """The table's cautions, and notes of the order and of any fits that failed."""
        failed = int(np.isnan(self.estimate("tau2")).sum())
        own = Note("not-estimable", f"tau2 is not estimable in {failed} of these fits.")
        return (*self._given_notes, own) if failed else self._given_notes

    def blocks(self) -> list[Block]:
        what = (
            f"Adding one {self.unit} at a time"
            if self._cumulative
            else f"Leaving out each {self.unit}"
        )
        return [
            summary.title(self.studies, f"{what}, {self.fit.model.title}"),
            *summary.scale_line(self.studies.scale),
            Grid.of(self.table()),
            Bullets("Cautions", summary.cautions_among(self.notes)),
            Bullets("Notes", [note for note in self.notes if not note.is_caution]),
        ]


def leave_one_out(fit: Fit | Studies) -> Refits:
    """Fit again without each study in turn. A posterior keeps its priors, and is exact.

    Args:
        fit: A fit without moderators, or studies to fit by default.
    """
    fit = fit_of(fit, "leave_one_out")
    if fit.k < 2:
        raise UnavailableError("Leaving one study out needs at least two.")
    return Refits(fit, np.arange(fit.k), cumulative=False)


def cumulative(fit: Fit | Studies, by: str | None = None) -> Refits:
    """Fit the first study, the first two, and so on.

    Args:
        fit: A fit without moderators, or studies to fit by default.
        by: The column that orders them. By default, the table's order.
    """
    fit = fit_of(fit, "cumulative")
    if by is None:
        return Refits(fit, np.arange(fit.k), cumulative=True)
    notes = check_column(fit.studies, by)
    values = fit.studies.column(by)
    if values.dtype == object:
        levels = levels_of(values)
        if any(isinstance(value, str) for value in levels.values()):
            notes.append(
                Note(
                    "order", f"Column {by!r} is text, so the studies are in its alphabetical order."
                )
            )
        ranks = {label: at for at, label in enumerate(levels)}
        values = np.array([ranks[as_text(value)] for value in values.tolist()])
    if fit.inference.family.dependence():
        notes.append(Note("order", f"A cluster enters whole, at its least value of {by!r}."))
    return Refits(fit, np.argsort(values, kind="stable"), True, notes)


def influence(fit: Fit | Studies) -> pd.DataFrame:
    """Diagnostics for each study (Viechtbauer and Cheung 2010).

    `residual` is the study against the fit without it, in standard errors; `cooks` the squared
    change in mu, over its variance; and `q_share` its part of Cochran's Q. With clusters there is a
    row for each cluster, without `residual` and `q_share`.

    Args:
        fit: A fit without moderators, or studies to fit by default.
    """
    fit = fit_of(fit, "influence")
    table = _diagnostics(fit)
    table.attrs["captions"] = (f"Means and variances are on the {fit.scale.analysis_label} scale.",)
    return table


def _diagnostics(fit: Fit) -> pd.DataFrame:
    without = leave_one_out(fit)
    effect = fit.studies.effect
    mu = without.estimate("mu")
    tau2 = without.estimate("tau2")
    variances = fit.variances
    if without.unit == "cluster":
        import pandas as pd

        weight = np.bincount(codes(fit.studies.cluster).astype(int), fit.weights)
        found = {"cooks": np.square((fit.mu - mu) / fit.se), "weight": weight, "mu_without": mu}
        return pd.DataFrame(
            found | {"tau2_without": tau2}, pd.Index(without.labels, name="cluster")
        )
    with quiet():
        refitted = variances
        batch = fit.inference.batch
        family = fit.inference.family
        if FITTED_SIGMA2 in family.offers and family.fitted[0] and batch.unit is not None:
            refitted = without.estimate("sigma2") * batch.unit[0]
            refitted = np.where(
                np.isnan(batch.variance[0]) & ~np.isnan(refitted), refitted, variances
            )
        weights = 1.0 / variances
        squares = weights * np.square(effect - weights @ effect / weights.sum())
        columns = {
            "residual": (effect - mu) / np.sqrt(refitted + tau2 + without.se**2),
            "cooks": np.square((fit.mu - mu) / fit.se),
            "weight": fit.weights,
            "q_share": squares / squares.sum(),
            "mu_without": mu,
            "tau2_without": tau2,
        }
    return per_study(fit, columns)
