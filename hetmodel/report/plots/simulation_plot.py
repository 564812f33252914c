"""The plot of a simulation's results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hetmodel.errors import DataError, UnavailableError, expect, listing, unknown
from hetmodel.output.render import capital, printable
from hetmodel.report.plots import canvas
from hetmodel.report.plots.canvas import GREY
from hetmodel.simulation.runner import Simulation


def _lines(
    result: Simulation, values: Any, metric: str, quantity: str, models: Any, intervals: Any
) -> dict[str, str]:
    """The columns of `values` to draw, each with the names of all that it stands for."""
    table = result.table()
    table = table[(table["metric"] == metric) & (table["quantity"] == quantity)]
    for column, wanted in (("model", models), ("interval", intervals)):
        if wanted is not None:
            wanted = [wanted] if isinstance(wanted, str) else list(wanted)
            if column == "interval" and not table[column].any():
                raise DataError(
                    f"{metric} belongs to an estimate, not to an interval. Leave out intervals."
                )
            for name in (x for x in wanted or [""] if x not in set(table[column])):
                raise unknown(f"{column} for this metric,", name, table[column].unique())
            table = table[table[column].isin(wanted)]
    same: dict[str, dict[str, list[str]]] = {}
    for model, interval in dict.fromkeys(zip(table["model"], table["interval"], strict=True)):
        name = f"{model} {interval}".strip()
        twins = (x for x in same if np.allclose(values[x], values[name], 1e-9, 0.0, True))
        same.setdefault(next(twins, name), {}).setdefault(interval, []).append(model)
    return {
        name: " = ".join(
            f"{listing(canvas.shortened(x), 20)} {interval}".strip()
            for interval, x in found.items()
        )
        for name, found in same.items()
    }


def simulation(
    result: Simulation,
    metric: str = "coverage",
    quantity: str = "mu",
    *,
    x: str | None = None,
    ax: Any = None,
    models: Sequence[str] | None = None,
    intervals: Sequence[str] | None = None,
) -> Any:
    """A metric against one factor, with bands of 1.96 Monte Carlo errors.

    There is a panel for each combination of the other factors. Methods whose results are the same
    throughout share one line.

    Args:
        result: From `simulate` or `load_simulation`.
        metric: Such as "coverage", "bias" or "median_width".
        quantity: Such as "mu" or "tau2".
        x: The factor along the axis. By default, the first.
        ax: An array of axes, one for each panel.
        models: Only these models, by their labels.
        intervals: Only these interval methods.
    """
    expect(result, Simulation, "simulation", "the result of simulate() or load_simulation()")
    if not result.factors:
        raise UnavailableError("The study has no factor to plot against.")
    x = x or result.factors[0]
    if x not in result.factors:
        raise unknown("factor", x, result.factors)
    values, errors = (result.pivot(metric, quantity, part) for part in ("value", "mcse"))
    lines = _lines(result, values, metric, quantity, models, intervals)
    values, errors = (part.reindex_like(values)[list(lines)] for part in (values, errors))
    others = [name for name in result.factors if name != x]
    palette = canvas.colours(len(lines))
    panels = list(values.groupby(others, sort=False)) if others else [((), values)]
    across = min(len(panels), 3 if len(panels) != 4 else 2)
    down = -(-len(panels) // across)
    columns = min(
        len(lines),
        max(
            int(max(3.2 * across, 5.5) * 72 / (40 + max(map(canvas.text_width, lines.values())))),
            1,
        ),
    )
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
            y = part[name].to_numpy()[order]
            reach = 1.96 * errors.loc[part.index, name].to_numpy()[order]
            colour = palette[number]
            marker = canvas.MARKERS[(number + number // 7) % 7]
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
            f"{capital(metric.replace('_', ' '))}, {quantity}" if first else None,
            title,
        )
    if ax is None:
        owner = grid[0].figure
        place = {"loc": "outside lower center", "ncols": columns}
    else:
        owner = grid[0]
        place = {}
    # Matplotlib would drop a label that starts with an underscore, so the labels are set after.
    names = [printable(x) for x in lines.values()]
    box = owner.legend(
        grid[0].lines[: len(names)], ["x"] * len(names), frameon=False, fontsize=8, **place
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **canvas.as_typed())
    return grid[: len(panels)]
