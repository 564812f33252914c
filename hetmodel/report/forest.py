"""The forest plot. Every column is measured, so the figure is as large as its text needs."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.analysis.subgroups import subgroups
from hetmodel.data.conversions import t_quantile
from hetmodel.data.studies import MISSING, PUBLISHED, REPORTED, Studies
from hetmodel.errors import DataError, UnavailableError
from hetmodel.inference.caveats import ORIGINS
from hetmodel.inference.numerics import check_level
from hetmodel.io.cells import as_text
from hetmodel.kernels.jit import Array
from hetmodel.output import render
from hetmodel.report import canvas
from hetmodel.report.canvas import BLUE, FONT_SIZE, INK, RED
from hetmodel.results import summary
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.posterior import Posterior
from hetmodel.results.regression import test_text
from hetmodel.results.rows import rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points.
_ROW, _GAP, _PLOT_WIDTH, _MARGIN, _AXIS = 15.0, 14.0, 210.0, 10.0, 38.0
_NAMES = {"tau2": "τ²", "I2": "I²", "I2_Q": "I²", "I2_A": "I²_A", "M1": "M1"}


@dataclass
class _Line:
    kind: str  # "study", "mean", "prediction" or "text"
    label: str
    values: Sequence[float] = ()  # estimate, lower, upper
    cells: Sequence[str] = field(default_factory=list)
    weight: float = math.nan
    reported: bool = True
    bold: bool = False
    size: float = math.nan  # of a study with one arm

    @property
    def height(self) -> float:
        return 1.0 + 0.75 * self.label.count("\n")


def _data_columns(studies: Studies, extra: Sequence[str]) -> dict[str, list[str]]:
    def texts(name: str) -> list[str]:
        return [
            "–" if math.isnan(x) else f"{x:.0f}" if x == round(x) else f"{x:.4g}"
            for x in studies.record.each[name]
        ]

    columns = {}
    for arm, heading in (("1", "Treatment\n"), ("2", "Control\n"), ("", "")):
        has = {
            name
            for name in ("events", "time", "mean", "sd", "n")
            if name + arm in studies.record.each
        }
        for parts, title, form in (
            (("events", "time"), "events/time", "{}/{}"),
            (("events", "n"), "events/n", "{}/{}"),
            (("mean", "sd", "n"), "mean (SD), n", "{} ({}), {}"),
            (("mean", "n"), "mean, n", "{}, {}"),
            (("n",), "n", "{}"),
        ):
            if has.issuperset(parts):
                columns[heading + title] = list(
                    map(form.format, *(texts(part + arm) for part in parts))
                )
                break
    for name in extra:
        columns[render.printable(name)] = [
            "–" if x is None or x != x else as_text(x) for x in studies.column(name).tolist()
        ]
    return columns


def _summary_lines(fit: Fit, name: str, level: float) -> list[_Line]:
    ratio = "I2_A" if "I2_A" in fit.quantities else "M1"
    common = "prediction" not in fit.quantities
    shown = ("I2_Q",) if common else ("tau2", "I2", *[ratio] * (fit.studies.measure not in ORIGINS))
    rows = rows_of(fit, level, only=("mu", "prediction", *shown, "tau2_between", "tau2_within"))
    lines = [_Line("mean", f"{name} ({rows['mu'].method})", rows["mu"][:3], bold=True)]
    if "prediction" in rows and not math.isnan(rows["prediction"].lower):
        lines.append(
            _Line("prediction", f"Prediction ({rows['prediction'].method})", rows["prediction"][:3])
        )
    found = [
        f"{_NAMES[q]} = {summary.with_interval(q, *row[:3])}"
        for q, row in rows.items()
        if q in _NAMES
    ]
    if common and fit.k > 1:
        found.append(
            f"{test_text(fit.test('Q')).removesuffix(' (chi-square)')}; the model assumes none"
        )
    texts = [f"Heterogeneity: {'not estimable' if fit.k == 1 else '; '.join(found)}"]
    parts = [
        f"{q.partition('_')[2]} {summary.with_interval(q, *x[:3])}"
        for q, x in rows.items()
        if q.startswith("tau2_")
    ]
    texts += [f"τ² {'; '.join(parts)}"] * bool(parts)
    texts += filter(None, [summary.impossible_text(fit.studies.scale, rows, "")])
    return [*lines, *(_Line("text", text) for text in texts)]


def _study_limits(studies: Studies, variances: Array, level: float) -> tuple[Array, Array]:
    """Each study's interval: as published, or by the law that its variance was recovered by."""
    df, dof = np.full(studies.k, np.nan), studies.batch.dof
    if studies.measure in ("MD", "MEAN", "MC") and dof is not None:
        df = np.where(np.isin(studies.variance_source, ("CI", "t", "p")), dof[0], df)
    reach = t_quantile(df, 0.5 + 0.5 * level) * np.sqrt(np.where(variances > 0, variances, np.nan))
    lower, upper, stated = (studies.record.each.get(name, np.nan) for name in PUBLISHED)
    own, effect = np.isclose(stated, level), studies.effect
    return np.where(own, lower, effect - reach), np.where(own, upper, effect + reach)


def _not_estimable(
    studies: Studies, by: str | None = None, groups: Any = (), others: bool = False
) -> list[_Line]:
    """The tables with no events, or only events: all, those in these subgroups, or the others."""
    rows = studies.record.origin.arms if studies.batch.counts is not None else ()
    return [
        _Line("text", render.printable(f"{label}: {a:g}/{n1:g} and {c:g}/{n2:g}, not estimable"))
        for label, a, c, n1, n2, data in rows
        if by is None or (as_text(data.get(by)) in groups) != others
    ]


def _lines(fit: Fit, by: str | None, columns: dict[str, list[str]], level: float) -> list[_Line]:
    studies, weights = fit.studies, fit.weights
    lower, upper = _study_limits(studies, fit.variances, level)
    marks = {REPORTED: "", MISSING: " †"}

    def study(at: int) -> _Line:
        effect, mark = studies.effect[at], marks.get(studies.variance_source[at], " *")
        label = textwrap.fill(render.printable(studies.labels[at]), 44) + mark
        cells = [render.printable(x[at]) for x in columns.values()]
        line = _Line("study", label, (effect, lower[at], upper[at]), cells, weights[at], not mark)
        line.size = math.nan if studies.n is None else studies.n[at]
        return line

    def listed(rows: Any) -> list[_Line]:
        if studies.cluster is None:
            return list(map(study, rows))
        members: dict[str, list[_Line]] = {}
        for at in rows:
            members.setdefault(studies.cluster[at], []).append(study(at))
        return [
            line
            for name, own in members.items()
            for line in (
                _Line("text", textwrap.fill(render.printable(f"Cluster {name}"), 80), bold=True),
                *own,
            )
        ]

    if by is None:
        return [
            *listed(range(fit.k)),
            *_not_estimable(studies),
            _Line("text", ""),
            *_summary_lines(fit, fit.model.name, level),
        ]
    groups, lines = subgroups(fit, by, fit.model.for_batches(fit), level=level), []
    for name, rows in groups.members.items():
        lines += [
            _Line("text", textwrap.fill(render.printable(f"{by}: {name}"), 80), bold=True),
            *listed(rows),
            *_not_estimable(studies, by, [name]),
        ]
        lines += [*_summary_lines(groups[name], "Subgroup", level), _Line("text", "")]
    tests = filter(None, (groups.test, groups.calibrated_test))
    tested = [_Line("text", f"Subgroup differences: {test_text(x)}") for x in tests if x.p == x.p]
    lines += _not_estimable(studies, by, groups.members, others=True)
    return [*lines, *_summary_lines(fit, f"All, {fit.model.name}", level), *tested]


def _limits(
    fit: Fit, lines: Sequence[_Line], limits: Sequence[float] | None
) -> tuple[float, float]:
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


def _draw(ax: Axes, line: _Line, y: float, heaviest: float) -> None:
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


def _result_cells(fit: Fit, lines: Sequence[_Line]) -> list[str]:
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

    def cell(line: _Line, values: Any) -> str:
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
        _data_columns(fit.studies, [columns] if isinstance(columns, str) else columns),
    )
    lines = _lines(fit, by, data, check_level(level))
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
