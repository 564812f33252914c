"""Plots of single studies against the model."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.analysis import influence, small_studies
from hetmodel.arrays import Array
from hetmodel.errors import DataError, UnavailableError, expect, unknown
from hetmodel.inference.numerics import z_value
from hetmodel.io.cells import as_text
from hetmodel.output.render import level_text
from hetmodel.report.plots import canvas
from hetmodel.report.plots.canvas import BLUE, GREY, INK, RED
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.regression import Regression

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def shrinkage(fit: Fit, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """Each study's observed effect, and its shrunken one with an interval.

    Args:
        fit: A fit without moderators.
        ax: Axes to draw in.
        level: Of the intervals, as a fraction.
    """
    expect_fit(fit, "shrinkage")
    table = fit.shrunken(level)
    ax = canvas.rows_axes(ax, fit.studies.labels)
    y = np.arange(fit.k)
    ax.axvline(fit.mu, color=RED, linestyle="--", linewidth=1, label="Mean")
    ax.hlines(y, table["lower"], table["upper"], BLUE, linewidth=1.2)
    ax.plot(table["observed"], y, "x", color=INK, markersize=5, label="Observed")
    ax.plot(
        table["estimate"],
        y,
        "o",
        color=BLUE,
        markersize=4,
        label=f"Shrunken, {level_text(level)} interval",
    )
    canvas.effect_axis(ax, fit.studies.scale)
    canvas.legend(ax)
    return ax


def _on_axis(refits: influence.Refits, level: float) -> Array:
    """The means, the lower limits and the upper ones, where the axis has their natural values."""
    limits = refits.interval("mu", level=level)
    rows = np.column_stack([refits.estimate("mu"), limits.lower, limits.upper])
    return refits.studies.scale.placed_each(rows, refits.scales).T


def leave_one_out(fit: Fit, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """The mean without each study, against the mean of all.

    Args:
        fit: A fit without moderators.
        ax: Axes to draw in.
        level: Of the intervals, as a fraction.
    """
    expect_fit(fit, "leave_one_out")
    if not math.isfinite(fit.mu):
        raise UnavailableError(
            "The mean is not finite, so there is nothing to set the others against."
        )
    without = influence.leave_one_out(fit)
    whole = fit.interval("mu", level=level)
    means, lower, upper = _on_axis(without, level)
    ax = canvas.rows_axes(ax, without.labels)
    y = np.arange(len(without.labels))
    ax.axvspan(
        whole.lower,
        whole.upper,
        color=RED,
        alpha=0.1,
        linewidth=0,
        label=f"All studies, {level_text(level)} interval",
    )
    ax.axvline(fit.mu, color=RED, linestyle="--", linewidth=1)
    ax.hlines(y, lower, upper, BLUE, linewidth=1.2)
    ax.plot(
        means,
        y,
        "o",
        color=BLUE,
        markersize=4,
        label=f"Without this {without.unit}",
    )
    ax.use_sticky_edges = False
    ax.autoscale(axis="x")
    canvas.effect_axis(ax, fit.studies.scale)
    canvas.legend(ax)
    return ax


def cumulative(
    fit: Fit, by: str | None = None, *, ax: Axes | None = None, level: float = 0.95
) -> Axes:
    """The mean with its interval, as the studies are added one at a time.

    Args:
        fit: A fit without moderators.
        by: The column that orders the studies, such as their year. By default, the table's order.
        ax: Axes to draw in.
        level: Of the intervals.
    """
    expect_fit(fit, "cumulative")
    steps = influence.cumulative(fit, by)
    means, lower, upper = _on_axis(steps, level)
    y = np.arange(len(steps.labels))
    ax = canvas.rows_axes(ax, [f"{'+ ' if at > 0 else ''}{x}" for at, x in enumerate(steps.labels)])
    ax.axvline(fit.mu, color=RED, linestyle="--", linewidth=1, label="All")
    # The first few intervals can be wide enough to squash the rest.
    null = fit.studies.scale.null
    core = np.r_[means[np.isfinite(means)], fit.mu if null is None else null]
    ends = np.r_[core, lower, upper]
    widths = (upper - lower)[np.isfinite(upper - lower)]
    reach = 1.5 * np.median(widths) if len(widths) else 1.0
    ends = ends[np.isfinite(ends)]
    low = max(ends.min(), core.min() - reach)
    high = min(ends.max(), core.max() + reach)
    ax.hlines(y, np.clip(lower, low, high), np.clip(upper, low, high), BLUE, linewidth=1.2)
    for cut, at, marker in ((lower < low, low, "<"), (upper > high, high, ">")):
        ax.plot(np.full(cut.sum(), at), y[cut], marker, color=BLUE, markersize=4)
    ax.plot(means, y, "o", color=BLUE, markersize=4, label=f"So far, {level_text(level)} interval")
    canvas.label(ax, y=by and f"In order of {by}")
    canvas.effect_axis(ax, fit.studies.scale)
    canvas.legend(ax)
    return ax


def _contours(ax: Axes, null: float, y: Any, ends: Any) -> None:
    """Where a study of each standard error is significant (Peters et al. 2008)."""
    for p, text, shade in (
        (0.1, "0.05 < p < 0.1", "0.72"),
        (0.05, "0.01 < p < 0.05", "0.84"),
        (0.01, "p < 0.01", "0.94"),
    ):
        inner = z_value(1.0 - p) * y
        ax.fill_betweenx(
            y, np.minimum(ends[0], null - inner), null - inner, color=shade, linewidth=0, label=text
        )
        ax.fill_betweenx(
            y, null + inner, np.maximum(ends[1], null + inner), color=shade, linewidth=0
        )


def funnel(
    fit: Fit,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    contours: bool = False,
    trim_and_fill: bool = False,
) -> Axes:
    """Effects against their standard errors, with where the model expects them.

    Args:
        fit: A fit without moderators.
        ax: Axes to draw in.
        level: Of the funnel.
        contours: Shade by each study's own p-value instead. A gap in the white, where studies are
            not significant, points to publication bias more than a gap elsewhere does.
        trim_and_fill: Add the studies that `hetmodel.trim_and_fill` invents, and their mean.
    """
    expect_fit(fit, "funnel")
    ax = canvas.axes(ax, (6.0, 4.2))
    studies = fit.studies
    se = np.sqrt(fit.variances)
    if not se.max() > 0:
        raise UnavailableError("The studies have no standard errors to plot.")
    y = np.linspace(0, 1.08 * se.max(), 60)
    z = z_value(level)
    filled = small_studies.trim_and_fill(fit) if trim_and_fill else None
    null = studies.scale.null
    added = np.reshape(filled.added if filled else (), (-1, 2))
    if not math.isfinite(fit.mu):
        raise UnavailableError("The mean is not finite, so the funnel has no centre.")
    if contours:
        if null is None:
            raise UnavailableError(
                f"Contours need a value for no effect, which a {studies.scale.label} lacks."
            )
        every = np.r_[studies.effect, added[:, 0], null - 2.0 * y[-1], null + 2.0 * y[-1]]
        ends = every.min() - 0.06 * np.ptp(every), every.max() + 0.06 * np.ptp(every)
        _contours(ax, null, y, ends)
        ax.set_xlim(ends)
    else:
        text = f"{level_text(level)} by chance alone"
        ax.fill_betweenx(
            y, fit.mu - z * y, fit.mu + z * y, color=GREY, alpha=0.18, linewidth=0, label=text
        )
    if fit.tau2 > 0 and not contours:
        for side, name in ((-1, "With heterogeneity"), (1, None)):
            ax.plot(
                fit.mu + side * z * np.sqrt(y * y + fit.tau2),
                y,
                "--",
                color=RED,
                linewidth=1,
                label=name,
            )
    ax.axvline(fit.mu, color=INK, linewidth=0.8, label="Mean" if contours or filled else None)
    fitted = np.isnan(studies.variance)
    ax.plot(studies.effect[~fitted], se[~fitted], "o", color=BLUE, markersize=5)
    if fitted.any():
        ax.plot(
            studies.effect[fitted],
            se[fitted],
            "o",
            color=BLUE,
            markerfacecolor="white",
            label="SE from the model",
        )
    if filled and filled.missing:
        ax.plot(
            added[:, 0],
            np.sqrt(added[:, 1]),
            "D",
            color=RED,
            mfc="white",
            markersize=4.5,
            label="Filled in",
        )
        ax.axvline(
            filled["filled"].mu, color=RED, linestyle=":", linewidth=1.2, label="Mean with them"
        )
    ax.set_ylim(y[-1], 0)
    canvas.label(ax, y="Standard error")
    canvas.effect_axis(ax, studies.scale, null=False)
    canvas.legend(ax)
    return ax


def bubble(
    regression: Regression,
    moderator: str | None = None,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
) -> Axes:
    """Effects against a moderator, sized by weight, with the fitted line and its intervals.

    Other moderators are held at their mean, or at their commonest level.

    Args:
        regression: From a model's `regress`.
        moderator: Its column. By default, the first.
        ax: Axes to draw in.
        level: Of the intervals, as a fraction.
    """
    expect(regression, Regression, "bubble", "a regression, from a model's regress()")
    design = regression.design
    studies = regression.studies
    if not design.columns:
        raise DataError("A bubble plot needs a moderator (--moderator).")
    name = moderator or design.columns[0]
    if name not in design.columns:
        raise unknown("moderator", name, design.columns)
    frame = studies.table()
    ax = canvas.axes(ax, (6.0, 4.0))
    fixed = {
        c: frame[c].mode()[0] if c in design.levels else frame[c].mean() for c in design.columns
    }
    levels: Any = list(design.levels[name]) if name in design.levels else None
    x = (
        studies.column(name)
        if levels is None
        else np.array([levels.index(as_text(v)) for v in frame[name]])
    )
    grid = np.linspace(x.min(), x.max(), 25) if levels is None else np.arange(len(levels))
    line = regression.predict(fixed | {name: grid if levels is None else levels}, level=level)
    bands = [("prediction_", RED, 0.1, "prediction interval")] if "prediction_lower" in line else []
    for prefix, colour, alpha, text in (*bands, ("", BLUE, 0.25, "interval")):
        ends = (line[prefix + "lower"], line[prefix + "upper"])
        text = f"{level_text(level)} {text}"
        if levels is None:
            ax.fill_between(grid, *ends, color=colour, alpha=alpha, linewidth=0, label=text)
        else:
            ax.bar(grid, ends[1] - ends[0], 0.5, ends[0], color=colour, alpha=alpha, label=text)
    if levels is None:
        ax.plot(grid, line["estimate"], color=BLUE, label="Fitted")
        ax.locator_params("x", integer=bool((x == np.round(x)).all()))
    else:
        ax.hlines(line["estimate"], grid - 0.25, grid + 0.25, BLUE, label="Fitted")
        ax.set_xticks(
            grid,
            canvas.shortened(list(map(as_text, levels)), 20),
            rotation=30 if len(levels) > 4 else 0,
            **canvas.as_typed(),
        )
    weights = 1.0 / (regression.centre.variances + regression.tau2)
    ax.scatter(
        x,
        studies.effect,
        12 + 220 * weights / weights.max(),
        facecolors="none",
        edgecolors=INK,
        linewidths=0.9,
    )
    ax.use_sticky_edges = False
    ax.margins(0.07)
    canvas.label(ax, name)
    canvas.effect_axis(ax, studies.scale, "y")
    canvas.legend(ax)
    return ax
