"""Hundreds of effects in one compact plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hetmodel.analysis.subgroups import subgroups
from hetmodel.arrays import Array
from hetmodel.data.measures import Measure
from hetmodel.data.studies import Studies
from hetmodel.errors import plural
from hetmodel.output.render import level_text
from hetmodel.report.plots import canvas
from hetmodel.report.plots.canvas import BLUE, INK, RED
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.rows import rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _offsets(effect: Array) -> Array:
    """Effects in one bin fan out above and below the row, so that its width shows their density."""
    bins = np.digitize(effect, np.histogram_bin_edges(effect, 24)[1:-1])
    offsets = np.zeros(len(effect))
    for rows in (np.flatnonzero(bins == x) for x in np.unique(bins)):
        offsets[rows] = np.arange(len(rows)) - 0.5 * (len(rows) - 1)
    return 0.36 * offsets / max(np.abs(offsets).max(), 4.0)


def placed_effects(studies: Studies, axis: Measure) -> Array:
    """Where each study lies on the axis, by its own size."""
    if studies.n is None:
        return studies.effect
    return axis.placed_each(studies.effect, [axis.among(n) for n in studies.n])


def orchard(
    fit: Fit, *, ax: Axes | None = None, by: str | None = None, level: float = 0.95
) -> Axes:
    """Each effect, sized by its precision, with the mean and both intervals.

    Args:
        fit: A fit without moderators.
        ax: Axes to draw in.
        by: A column of subgroups.
        level: Of the intervals, as a fraction.
    """
    expect_fit(fit, "orchard")
    studies = fit.studies
    parts = {"All": (fit, np.arange(fit.k))}
    if by is not None:
        groups = subgroups(fit, by, fit.model.for_batches(fit), level=level)
        studies = groups.studies
        parts = {name: (groups[name], rows) for name, rows in groups.members.items()}
    ax = canvas.axes(ax, (6.4, 1.3 + 1.3 * len(parts)))
    precision = np.nan_to_num(1.0 / studies.se)
    sizes = 6.0 + 70.0 * precision / max(precision.max(), 1e-300)
    labels = []
    for at, (name, (part, rows)) in enumerate(parts.items()):
        found = rows_of(part, level, only=("mu", "prediction"))
        effect = placed_effects(studies, fit.scale)[rows]
        ax.scatter(effect, at + _offsets(effect), sizes[rows], BLUE, alpha=0.35, linewidths=0)
        for key, colour, width, text in (
            ("prediction", RED, 1.5, "prediction interval"),
            ("mu", INK, 5, "interval"),
        ):
            if key in found:
                label = "" if at else f"{level_text(level)} {text}"
                lower, upper = fit.scale.placed(found[key].limits, part.scale)
                ax.hlines(at, lower, upper, colour, linewidth=width, label=label)
        mean = fit.scale.placed(part.mu, part.scale)
        ax.plot(mean, at, "o", color=INK, markerfacecolor="white", label=None if at else "Mean")
        labels.append(
            f"{canvas.shortened([name], 24)[0]}\n{plural(len(rows), 'effect', 'effects')}"
        )
        if studies.cluster is not None:
            labels[-1] += (
                f"\n{plural(len({studies.cluster[x] for x in rows}), 'cluster', 'clusters')}"
            )
    ax.set_yticks(range(len(parts)), labels, **canvas.as_typed())
    ax.set_ylim(len(parts) - 0.5, -0.5)
    canvas.effect_axis(ax, fit.scale)
    canvas.legend(ax)
    return ax
