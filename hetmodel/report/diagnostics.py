"""Plots of single studies against the model, and of a simulation's results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.analysis import influence
from hetmodel.errors import DataError, UnavailableError, expect, unknown
from hetmodel.inference.numerics import z_value
from hetmodel.io.cells import as_text
from hetmodel.output.render import level_text
from hetmodel.report import canvas
from hetmodel.report.canvas import BLUE, GREY, INK, RED
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.regression import Regression
from hetmodel.simulation.runner import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def shrinkage(fit: Fit, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """Each study's observed effect, and its shrunken one with an interval."""
    expect_fit(fit, "shrinkage")
    table, ax, y = fit.shrunken(level), canvas.rows_axes(ax, fit.studies.labels), np.arange(fit.k)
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


def leave_one_out(fit: Fit, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """The mean without each study, against the mean of all."""
    without, whole = influence.leave_one_out(fit), fit.interval("mu", level=level)
    limits, ax, y = (
        without.interval("mu", level=level),
        canvas.rows_axes(ax, without.labels),
        np.arange(len(without.labels)),
    )
    ax.axvspan(
        whole.lower,
        whole.upper,
        color=RED,
        alpha=0.1,
        linewidth=0,
        label=f"All studies, {level_text(level)} interval",
    )
    ax.axvline(fit.mu, color=RED, linestyle="--", linewidth=1)
    ax.hlines(y, limits.lower, limits.upper, BLUE, linewidth=1.2)
    ax.plot(
        without.estimate("mu"),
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


def funnel(fit: Fit, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """Effects against their standard errors, with where the model expects them."""
    expect_fit(fit, "funnel")
    ax, studies, se = canvas.axes(ax, (6.0, 4.2)), fit.studies, np.sqrt(fit.variances)
    if not se.max() > 0:
        raise UnavailableError("The studies have no standard errors to plot.")
    y, z = np.linspace(0, 1.08 * se.max(), 60), z_value(level)
    ax.fill_betweenx(
        y,
        fit.mu - z * y,
        fit.mu + z * y,
        color=GREY,
        alpha=0.18,
        linewidth=0,
        label=f"{level_text(level)} by chance alone",
    )
    if fit.tau2 > 0:
        for side, text in ((-1, "With heterogeneity"), (1, None)):
            ax.plot(
                fit.mu + side * z * np.sqrt(y * y + fit.tau2),
                y,
                "--",
                color=RED,
                linewidth=1,
                label=text,
            )
    ax.axvline(fit.mu, color=INK, linewidth=0.8)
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
    """
    expect(regression, Regression, "bubble", "a regression, from a model's regress()")
    design, studies = regression.design, regression.studies
    if not design.columns:
        raise DataError("A bubble plot needs a moderator (--moderator).")
    name = moderator or design.columns[0]
    if name not in design.columns:
        raise unknown("moderator", name, design.columns)
    frame, ax = studies.table(), canvas.axes(ax, (6.0, 4.0))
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
        ends, text = (line[prefix + "lower"], line[prefix + "upper"]), f"{level_text(level)} {text}"
        if levels is None:
            ax.fill_between(grid, *ends, color=colour, alpha=alpha, linewidth=0, label=text)
        else:
            ax.bar(grid, ends[1] - ends[0], 0.5, ends[0], color=colour, alpha=alpha, label=text)
    if levels is None:
        ax.plot(grid, line["estimate"], color=BLUE, label="Fitted")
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


def simulation(
    result: Simulation,
    metric: str = "coverage",
    quantity: str = "mu",
    *,
    x: str | None = None,
    ax: Any = None,
) -> Any:
    """A metric against the factor `x`, with bands of 1.96 Monte Carlo errors.

    There is a panel for each combination of the other factors; `ax` gives that many axes.
    """
    expect(result, Simulation, "simulation", "the result of simulate() or load_simulation()")
    if not result.factors:
        raise UnavailableError("The study has no factor to plot against.")
    x = x or result.factors[0]
    if x not in result.factors:
        raise unknown("factor", x, result.factors)
    values, errors = (result.pivot(metric, quantity, part) for part in ("value", "mcse"))
    errors, others = errors.reindex_like(values), [name for name in result.factors if name != x]
    panels = list(values.groupby(others, sort=False)) if others else [((), values)]
    across = min(len(panels), 3 if len(panels) != 4 else 2)
    down, columns = -(-len(panels) // across), min(values.shape[1], across + 1)
    if ax is None:
        size = (max(3.2 * across, 5.5), 2.7 * down + 0.3 + 0.22 * -(-values.shape[1] // columns))
        grid = canvas.figure(size).subplots(down, across, sharey=True, squeeze=False).ravel()
        for spare in grid[len(panels) :]:
            spare.remove()
    elif len(grid := np.ravel(ax)) < len(panels):
        raise DataError(f"This plot has {len(panels)} panels; give that many axes.")
    for panel, (key, part) in zip(grid, panels, strict=False):
        canvas.axes(panel)
        levels = part.index.get_level_values(x)
        order = np.argsort(levels) if levels.dtype.kind in "iuf" else np.arange(len(levels))
        at = levels[order] if levels.dtype.kind in "iuf" else order
        for number, name in enumerate(part):
            y, reach = (
                part[name].to_numpy()[order],
                1.96 * errors.loc[part.index, name].to_numpy()[order],
            )
            colour, marker = canvas.COLOURS[number % 7], canvas.MARKERS[(number + number // 7) % 7]
            panel.plot(at, y, marker=marker, markersize=4, linewidth=1.2, color=colour, label=name)
            panel.fill_between(at, y - reach, y + reach, color=colour, alpha=0.15, linewidth=0)
        target = {"coverage": result.level, "bias": 0.0, "type1_error": 1 - result.level}.get(
            metric
        )
        if target is not None:
            panel.axhline(target, color=GREY, linestyle="--", linewidth=0.8, zorder=0)
        if levels.dtype.kind not in "iuf":
            panel.set_xticks(
                at,
                canvas.shortened(list(map(str, levels)), 18),
                rotation=30,
                ha="right",
                **canvas.as_typed(),
            )
        title = ", ".join(f"{name} = {level}" for name, level in zip(others, key, strict=True))
        first = panel is grid[0] or panel.get_subplotspec().is_first_col()
        canvas.label(
            panel,
            x,
            f"{canvas.capital(metric.replace('_', ' '))}, {quantity}" if first else None,
            title,
        )
    if ax is None:
        owner, place = grid[0].figure, {"loc": "outside lower center", "ncols": columns}
    else:
        owner, place = grid[0], {}
    # Matplotlib would drop a label that starts with an underscore, so the labels are set after.
    names = canvas.shortened(list(values), 60)
    box = owner.legend(
        grid[0].lines[: len(names)], ["x"] * len(names), frameon=False, fontsize=8, **place
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **canvas.as_typed())
    return grid[: len(panels)]
