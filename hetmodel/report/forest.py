"""The forest plot. Every column is measured, so the figure is as large as its text needs."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.data.studies import MISSING, REPORTED
from hetmodel.errors import DataError, UnavailableError
from hetmodel.inference.numerics import check_level
from hetmodel.output import render
from hetmodel.report import canvas
from hetmodel.report.canvas import BLUE, FONT_SIZE, INK, RED
from hetmodel.report.forest_lines import Line, data_columns, lines_of
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points.
_ROW, _GAP, _PLOT_WIDTH, _MARGIN, _AXIS = 15.0, 14.0, 210.0, 10.0, 38.0


def _limits(fit: Fit, lines: Sequence[Line], limits: Sequence[float] | None) -> tuple[float, float]:
    """Wide enough for every estimate and most intervals; a far-out limit gets an arrow instead."""
    scale = fit.studies.scale
    if limits is not None:
        if (
            np.shape(limits) != (2,)
            or not scale.domain[0] < limits[0] < limits[1] < scale.domain[1]
        ):
            raise DataError(
                f"limits must be two rising values of the {scale.label}, not {limits!r}."
            )
        return scale.analysis(limits[0]), scale.analysis(limits[1])
    values = np.array([line.values for line in lines if line.values])
    core = np.r_[values[:, 0], [] if scale.null is None else scale.null]
    reach = 0.6 * np.ptp(core) + 1.5 * np.median(np.nan_to_num(values[:, 2] - values[:, 1]))
    every = np.r_[core, values[np.isfinite(values)]]
    low, high = max(every.min(), core.min() - reach), min(every.max(), core.max() + reach)
    pad = 0.04 * (high - low) or 1.0
    return low - pad, high + pad


def _draw(ax: Axes, line: Line, y: float, heaviest: float) -> None:
    low, high = ax.get_xlim()
    estimate, lower, upper = line.values
    left, right = np.clip([lower, upper], low, high)
    colour = {"study": INK, "mean": BLUE, "prediction": RED}[line.kind]
    if line.kind == "mean" and not math.isnan(lower):
        ax.fill(
            [lower, estimate, upper, estimate],
            [y, y - 0.36, y, y + 0.36],
            color=colour,
            linewidth=0.5,
        )
    else:
        width = 3.0 if line.kind == "prediction" else 0.9
        ax.plot([left, right], [y, y], color=colour, linewidth=width, solid_capstyle="butt")
    if line.kind == "study":
        size = 2.5 + 7.5 * math.sqrt(line.weight / heaviest)
        ax.plot(
            estimate,
            y,
            "s",
            markersize=size,
            color=colour,
            markerfacecolor=colour if line.reported else "white",
        )
    for beyond, at, marker in ((lower < low, low, "<"), (upper > high, high, ">")):
        if beyond:
            ax.plot(
                at,
                y,
                marker,
                color=colour,
                markersize=6 if line.kind == "prediction" else 4,
                clip_on=False,
            )


def _result_cells(fit: Fit, lines: Sequence[Line]) -> list[str]:
    """With the same decimals all the way down."""
    scale = fit.studies.scale
    natural = [
        (scale.among(x.size) if x.size > 0 else scale).natural(np.array(x.values))
        for x in lines
        if x.values
    ]
    widths = [x[2] - x[1] for x in natural if 0 < x[2] - x[1] < math.inf] or [
        abs(natural[0][0]) or 1.0
    ]
    narrow = np.quantile(widths, 0.1)
    least = 2 if fit.studies.scale.transform else int(narrow < 100)
    decimals = int(np.clip(1 - math.floor(math.log10(narrow)), least, 10))

    def cell(line: Line, values: Any) -> str:
        shown = [f"{x:z.{decimals}f}" if abs(x) < 1e7 else render.number(x, 2) for x in values]
        form = "[{1}, {2}]" if line.kind == "prediction" else "{} [{}, {}]"
        form = "{}" if math.isnan(values[1]) else form
        return form.format(*shown).replace("-", "\u2212")

    remaining = iter(natural)
    return [cell(line, next(remaining)) if line.values else "" for line in lines]


def forest(
    fit: Fit,
    *,
    ax: Axes | None = None,
    by: str | None = None,
    columns: Sequence[str] = (),
    limits: Sequence[float] | None = None,
    level: float = 0.95,
) -> Axes:
    """The studies with their data and weights, the mean, and the prediction interval.

    `by` names a column of subgroups, `columns` others to show, and `limits` the axis's ends on
    the natural scale. In axes that you give, the text shrinks to fit them.
    """
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    expect_fit(fit, "forest")
    if not math.isfinite(fit.mu):
        raise UnavailableError(
            "The mean is not finite, so there is no diamond to draw. See the summary."
        )
    studies, data = (
        fit.studies,
        data_columns(fit.studies, [columns] if isinstance(columns, str) else columns),
    )
    lines = lines_of(fit, by, data, check_level(level))
    sources = set(studies.variance_source)
    footer: list[str] = []
    while not lines[-1].values:  # the closing text goes below the axis
        footer.insert(0, lines.pop().label)
    if MISSING in sources:
        none = " Its estimate is 0, which gives no interval." * (not fit.variances.all())
        footer.append(f"† Variance estimated by the model.{none}")
    footer += [
        line
        for note in fit.notes
        if note.startswith("0.5 was added")
        for line in textwrap.wrap(render.printable(note), 110)
    ]
    if recovered := sorted(sources - {REPORTED, MISSING}):
        footer.append(f"* Variance recovered from the {' or '.join(recovered)}.")

    def width(text: str, bold: bool = False) -> float:
        font = FontProperties(
            family=canvas.as_typed()["fontfamily"],
            size=FONT_SIZE,
            weight="bold" if bold else "normal",
        )
        with canvas.any_script():
            found = [
                text_to_path.get_text_width_height_descent(x, font, False)[0]
                for x in text.split("\n")
                if x
            ]
        # A wide character is one em, even where no font here has it.
        return 1.03 * max(found, default=0.0) + 0.4 * FONT_SIZE * sum(ord(c) > 0x2E80 for c in text)

    table = [("Study", [line.label if line.values else "" for line in lines])]
    table += [
        (name, [line.cells[at] if line.cells else "" for line in lines])
        for at, name in enumerate(data)
    ]
    heading = (
        f"{studies.measure if studies.measure != 'generic' else 'Effect'} "
        f"[{render.level_text(level)} CI]"
    )
    table.append((heading, _result_cells(fit, lines)))
    table.append(
        ("Weight", [render.percent(line.weight) if line.kind == "study" else "" for line in lines])
    )
    footer += ["Summary intervals are credible intervals."] * (isinstance(fit, Posterior))
    widths = [
        max(
            width(name, True),
            *(width(text, line.bold) for text, line in zip(cells, lines, strict=True)),
        )
        for name, cells in table
    ]
    starts = _MARGIN + np.cumsum([0.0, *np.add(widths, _GAP)])
    longest = max(
        width(text, True) for text in [*footer, *(line.label for line in lines if not line.values)]
    )
    plot_start = starts[-3]
    plot_width = max(_PLOT_WIDTH, longest + _MARGIN - starts[-1])
    starts[-3:] += plot_width + _GAP
    tops = np.cumsum([0.0, *(line.height for line in lines)])
    head, foot = 2.2 * _ROW + _MARGIN, _AXIS + _ROW * len(footer) + _MARGIN
    size = np.array([starts[-1] - _GAP + _MARGIN, head + _ROW * tops[-1] + foot])

    frame: Any = (
        ax if ax is not None else canvas.figure(tuple(size / 72), None).add_axes((0, 0, 1, 1))
    )
    frame.set_axis_off()
    frame.set(xlim=(0, size[0]), ylim=(size[1], 0))
    shrink = min(1.0, *(frame.get_window_extent().size * 72 / frame.figure.dpi / size))
    box: Any = np.array([plot_start, foot, plot_width, _ROW * tops[-1]]) / np.r_[size, size]
    plot = canvas.axes(frame.inset_axes(tuple(box), zorder=1, facecolor="none"))
    plot.set(xlim=_limits(fit, lines, limits), ylim=(tops[-1], 0), yticks=[])
    plot.spines["left"].set_visible(False)

    def write(x: float, y: float, text: str, bold: bool = False, **options: Any) -> None:
        if text:
            options = {
                "va": "center",
                "fontweight": "bold" if bold else "normal",
                **canvas.as_typed(),
                **options,
            }
            frame.text(x, y, text, fontsize=FONT_SIZE * shrink, color=INK, **options)

    middles = 0.5 * (tops[:-1] + tops[1:])
    for at, (name, cells) in enumerate(table):
        x, align = (starts[0], "left") if at == 0 else (starts[at] + widths[at], "right")
        write(x, head - 5, name, True, ha=align, va="bottom")
        for text, line, y in zip(cells, lines, middles, strict=True):
            write(x, head + _ROW * y, text, line.bold, ha=align)
    frame.plot([_MARGIN, size[0] - _MARGIN], [head - 2] * 2, color=INK, linewidth=0.8)
    heaviest = float(fit.weights.max())
    for line, y in zip(lines, middles, strict=True):
        if line.values:
            _draw(plot, line, y, heaviest)
        else:  # it may run under the plot, whose null line it must then hide
            write(
                _MARGIN,
                head + _ROW * y,
                line.label,
                line.bold,
                zorder=3,
                bbox={"fc": "white", "lw": 0, "pad": 1},
            )
    for at, text in enumerate(footer):
        write(_MARGIN, size[1] - foot + _AXIS + _ROW * (at + 0.5), text)
    canvas.effect_axis(plot, studies.scale, most=6)
    plot.tick_params(labelsize=FONT_SIZE * shrink)
    plot.xaxis.label.set_fontsize(FONT_SIZE * shrink)
    return frame
