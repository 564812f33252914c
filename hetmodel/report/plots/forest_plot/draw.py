"""The forest plot. Every column is measured, so the figure is as large as its text needs."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.measures import Measure
from hetmodel.errors import UnavailableError
from hetmodel.inference.numerics import check_level
from hetmodel.output import render
from hetmodel.output.export import check_digits
from hetmodel.report.plots import canvas
from hetmodel.report.plots.canvas import FONT_SIZE, INK, text_width
from hetmodel.report.plots.forest_plot.columns import (
    LIGHTS,
    Column,
    data_columns,
    judgements,
    minus,
)
from hetmodel.report.plots.forest_plot.lines import Line, footnotes, lines_of, listed_fit
from hetmodel.report.plots.forest_plot.options import (
    on_axis,
    palette_of,
    ranks_of,
    side_labels,
    two_sided,
    two_texts,
)
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points.
_ROW = 15.0
_GAP = 11.0
_PLOT_WIDTH = 190.0
_MARGIN = 10.0
_AXIS = 38.0
_LIGHT = 15.0


def _limits(scale: Measure, lines: Sequence[Line], marks: Sequence[float]) -> tuple[float, float]:
    """Wide enough for every estimate and most intervals; a far-out limit gets an arrow instead."""
    values = np.array([line.on_axis(scale) for line in lines if line.values])
    core = np.r_[
        values[np.isfinite(values[:, 0]), 0], [] if scale.null is None else scale.null, marks
    ]
    widths = [np.nan_to_num(x.values[2] - x.values[1]) for x in lines if x.kind == "study"]
    reach = 0.6 * np.ptp(core) + 1.5 * np.median(widths)
    every = np.r_[core, values[np.isfinite(values)]]
    low = max(every.min(), core.min() - reach)
    high = min(every.max(), core.max() + reach)
    pad = 0.04 * (high - low) or 1.0
    return low - pad, high + pad


def _draw(ax: Axes, scale: Measure, line: Line, y: float, heaviest: float, colour: Any) -> None:
    low, high = ax.get_xlim()
    estimate, lower, upper = line.on_axis(scale)
    left, right = np.clip([lower, upper], low, high)
    if line.kind == "mean" and math.isfinite(lower + upper):
        corners = [lower, estimate, upper, estimate], [y, y - 0.36, y, y + 0.36]
        ax.fill(*corners, color=colour, linewidth=0.5)
    else:
        width = 3.0 if line.kind == "prediction" else 0.9
        ax.plot([left, right], [y, y], color=colour, linewidth=width, solid_capstyle="butt")
    if line.kind == "study":
        # With correlated errors, an effect's weight can be below 0.
        size = 2.5 + 7.5 * math.sqrt(max(line.weight, 0.0) / heaviest)
        face = colour if line.reported else "white"
        ax.plot(estimate, y, "s", markersize=size, color=colour, markerfacecolor=face)
    for beyond, at, marker in ((lower < low, low, "<"), (upper > high, high, ">")):
        if beyond:
            size = 6 if line.kind == "prediction" else 4
            ax.plot(at, y, marker, color=colour, markersize=size, clip_on=False)


def _result_cells(scale: Measure, lines: Sequence[Line], decimals: int | None) -> list[list[str]]:
    """The estimate and each limit, with the same decimals all the way down."""
    natural = [(x.scale or scale).natural(np.array(x.values)) for x in lines]
    if decimals is None:
        drawn = [x for x in natural if len(x)]
        widths = [x[2] - x[1] for x in drawn if 0 < x[2] - x[1] < math.inf] or [
            abs(drawn[0][0]) or 1.0
        ]
        narrow = np.quantile(widths, 0.1)
        least = 2 if scale.transform else int(narrow < 100)
        decimals = int(np.clip(1 - math.floor(math.log10(narrow)), least, 10))

    def cells(line: Line, values: Array) -> list[str]:
        if not line.values:
            return ["", "", ""]
        shown = [
            minus(
                f"{x:z.{decimals}f}" if abs(x) < (1e4 if scale.transform else 1e7) else f"{x:.1e}"
            )
            for x in values
        ]
        limits = ["", ""] if math.isnan(values[1]) else [f"[{shown[1]},", f"{shown[2]}]"]
        return [shown[0] * (line.kind != "prediction"), *limits]

    return [list(x) for x in zip(*map(cells, lines, natural), strict=True)]


@dataclass
class _Table:
    """Columns with a cell for each line. All but the first are set to their right edge."""

    columns: list[Column]
    lines: Sequence[Line]

    def __post_init__(self) -> None:
        self.rights: list[float] = []
        self.groups: list[tuple[str, float, float]] = []
        x = _MARGIN - _GAP
        for (_, group), members in groupby(self.columns, lambda c: (c.arm, c.group)):
            own = list(members)
            gap = _GAP if own[0].header else 3.5
            widths = [
                max(
                    text_width(c.header, True),
                    *map(text_width, c.cells, (y.bold for y in self.lines)),
                )
                for c in own
            ]
            needed = sum(widths) + gap * (len(own) - 1)
            left = x + _GAP + (4.0 if group else 0.0)
            width = max(needed, text_width(group, True))
            self.rights += (left + width - needed - gap + np.cumsum(np.add(widths, gap))).tolist()
            self.groups.append((group if own[0].header else "", left, x := left + width))
            self.result = group


def _columns(
    fit: Fit, lines: Sequence[Line], data: list[Column], digits: int | None, level: float
) -> list[Column]:
    def cells(column: Column) -> list[str]:
        return [
            ""
            if not x.rows
            else column.total(x.rows)
            if x.kind == "mean"
            else column.cells[x.rows[0]]
            for x in lines
        ]

    name = fit.scale.heading
    heading = (
        f"{name} [{render.level_text(level)} {'interval' if isinstance(fit, Posterior) else 'CI'}]"
    )
    weights = ["" if math.isnan(x.weight) else render.percent(x.weight) for x in lines]
    return [
        Column("Study", [x.label * (x.kind != "text") for x in lines]),
        *(Column(x.header, cells(x), x.group, arm=x.arm) for x in data),
        Column("Weight", weights),
        *(Column("", x, heading) for x in _result_cells(fit.studies.scale, lines, digits)),
    ]


def forest(
    fit: Fit,
    *,
    ax: Axes | None = None,
    by: str | None = None,
    columns: Sequence[str] = (),
    limits: Sequence[float] | None = None,
    level: float = 0.95,
    sort: str | None = None,
    digits: int | None = None,
    arms: Sequence[str] = ("Treatment", "Control"),
    favours: Sequence[str] | None = None,
    reference: float | None = None,
    risk_of_bias: Sequence[str] = (),
    colours: Mapping[str, Any] | str | None = None,
) -> Axes:
    """The studies with their data and weights, the mean, the prediction interval and the tests.

    Args:
        fit: A fit without moderators.
        ax: Axes to draw in; the text shrinks to fit them. By default the figure fits the text.
        by: A column of subgroups.
        columns: Other columns to show.
        limits: The ends of the axis, on the natural scale.
        level: Of the intervals.
        sort: A column, or "effect", "weight" or "study". A leading "-" puts the greatest first.
        digits: Decimal places of the effects.
        arms: The names of the treatment and the control.
        favours: What the left and the right of no effect favour, such as `("vaccine", "control")`.
        reference: Where to draw a dashed line, on the natural scale.
        risk_of_bias: Columns of judgements (low, unclear, some concerns, high, critical), to show
            as traffic lights.
        colours: One colour, or a dict with any of "study", "mean" and "prediction".

    Examples:
        >>> fit = hm.fit(hm.datasets.load("bcg"))
        >>> ax = hm.plots.forest(fit, sort="year", favours=("vaccine", "control"))
        >>> hm.plots.save(ax, "forest.png")
    """
    expect_fit(fit, "forest")
    if not math.isfinite(fit.mu):
        raise UnavailableError(
            "The mean is not finite, so there is no diamond to draw. See the summary."
        )
    scale = fit.scale
    palette = palette_of(colours)
    listed = listed_fit(fit, by)
    studies = listed.studies
    sides = side_labels(scale, favours)
    marks = [] if reference is None else on_axis(scale, reference, "reference", 1).tolist()
    columns, domains = ([x] if isinstance(x, str) else list(x) for x in (columns, risk_of_bias))
    lights = [judgements(studies, name) for name in domains]
    lines = lines_of(fit, listed, by, ranks_of(listed, sort), check_level(level))
    ends = _limits(scale, lines, marks) if limits is None else on_axis(scale, limits, "limits", 2)
    footer = footnotes(fit, listed, level) + _key(domains, lights)
    footer += [f"Dashed line: {minus(f'{reference:g}')}." for _ in marks]
    closing = 0
    while lines[-1].kind == "text":  # the closing text goes below the axis
        footer.insert(0, lines.pop().label)
        closing += 1
    data = data_columns(studies, columns, two_texts("arms", arms))
    table = _Table(_columns(fit, lines, data, check_digits(digits), level), lines)

    if sides:
        ends = two_sided(scale, ends, widen=limits is None)
    null = ((scale.null or 0.0) - ends[0]) / np.ptp(ends)
    plot_start = table.rights[-1] + _GAP
    plot_width = max(
        [
            _PLOT_WIDTH,
            *((text_width(x) + 8) / part for x, part in zip(sides, (null, 1 - null), strict=False)),
        ]
    )
    lights_start = plot_start + plot_width + _GAP
    lights_width = max(_LIGHT * len(lights), text_width("of bias", True)) if lights else 0.0
    texts = [*footer, *(x.label for x in lines if x.kind == "text")]
    width = max(lights_start + lights_width, _MARGIN + max(map(text_width, texts))) + _MARGIN
    tops = np.cumsum([0.0, *(line.height for line in lines)])
    below = _AXIS + _ROW if sides else _AXIS
    head = (2.2 + 0.8 * (len(lights) > 1)) * _ROW + _MARGIN
    foot = below + _ROW * len(footer) + _MARGIN
    size = np.array([width, head + _ROW * tops[-1] + foot])

    frame: Any = (
        ax if ax is not None else canvas.figure(tuple(size / 72), None).add_axes((0, 0, 1, 1))
    )
    frame.set_axis_off()
    frame.set(xlim=(0, size[0]), ylim=(size[1], 0))
    shrink = min(1.0, *(frame.get_window_extent().size * 72 / frame.figure.dpi / size))
    box: Any = np.array([plot_start, foot, plot_width, _ROW * tops[-1]]) / np.r_[size, size]
    plot = canvas.axes(frame.inset_axes(tuple(box), zorder=1, facecolor="none"))
    plot.set(xlim=tuple(ends), ylim=(tops[-1], 0), yticks=[])
    plot.spines["left"].set_visible(False)

    def write(x: float, y: float, text: str, bold: bool = False, **options: Any) -> None:
        if text:
            style = {"va": "center", "color": INK, "fontweight": "bold" if bold else "normal"}
            frame.text(
                x, y, text, fontsize=FONT_SIZE * shrink, **style | canvas.as_typed() | options
            )

    middles = 0.5 * (tops[:-1] + tops[1:])
    ys = head + _ROW * middles
    top = head - 0.6 * _ROW
    for at, (column, right) in enumerate(zip(table.columns, table.rights, strict=True)):
        x, align = (right, "right") if at else (_MARGIN, "left")
        write(x, top, column.header, True, ha=align)
        for text, line, y in zip(column.cells, lines, ys, strict=True):
            write(x, y, text, line.bold, ha=align)
    for group, left, right in table.groups:
        write(0.5 * (left + right), top - 0.9 * _ROW, group, True, ha="center")
    write(table.rights[-1], top, table.result, True, ha="right")
    frame.plot([_MARGIN, size[0] - _MARGIN], [head - 2] * 2, color=INK, linewidth=0.8)
    heaviest = np.nanmax([line.weight for line in lines if line.kind == "study"])
    for line, middle, y in zip(lines, middles, ys, strict=True):
        if line.values:
            _draw(plot, scale, line, middle, heaviest, palette[line.kind])
        elif line.kind == "idle":
            write(table.rights[-1], y, "Not estimable", ha="right")
        else:  # it may run under the plot, whose null line it must then hide
            write(
                _MARGIN, y, line.label, line.bold, zorder=3, bbox={"fc": "white", "lw": 0, "pad": 1}
            )
    centre = lights_start + 0.5 * lights_width
    write(
        centre,
        top - 0.9 * _ROW * (len(lights) > 1) + 4,
        "Risk\nof bias" if lights else "",
        True,
        ha="center",
        va="baseline",
    )
    for at, keys in enumerate(lights):
        x = centre + _LIGHT * (at - 0.5 * (len(lights) - 1))
        write(x, top, _letter(at) * (len(lights) > 1), True, ha="center")
        for line, y in zip(lines, ys, strict=True):
            if line.kind in ("study", "idle") and (key := keys[line.rows[0]]):
                _, mark, fill, ink = LIGHTS[key]
                frame.plot(x, y, "o", markersize=11.5 * shrink, color=fill, mec=INK, mew=0.5)
                write(x, y + 0.6, mark, True, ha="center", color=ink)
    for text, step, align in zip(sides, (-5, 5), ("right", "left"), strict=False):
        write(plot_start + null * plot_width + step, size[1] - foot + _AXIS + 2, text, ha=align)
    for at, text in enumerate(footer):
        write(
            _MARGIN,
            size[1] - foot + below + _ROW * (at + 0.5),
            text,
            color=INK if at < closing else "#555555",
        )
    for mark in marks:
        plot.axvline(mark, color=INK, linestyle="--", linewidth=0.8, zorder=0.5)
    plot.tick_params(labelsize=FONT_SIZE * shrink)
    canvas.effect_axis(plot, scale, most=6)
    plot.xaxis.label.set_fontsize(FONT_SIZE * shrink)
    return frame


def _letter(at: int) -> str:
    return chr(65 + at) if at < 26 else str(at + 1)


def _key(domains: Sequence[str], lights: Sequence[Sequence[str]]) -> list[str]:
    used = [f"{x[1]} {key}" for key, x in LIGHTS.items() if any(key in keys for keys in lights)]
    named = "; ".join(f"{_letter(at)}: {name}" for at, name in enumerate(domains)) * (
        len(domains) > 1
    )
    key = [f"Risk of bias:  {';  '.join(used)}."] if used else []
    return [*key, *textwrap.wrap(render.printable(named), 120)]
