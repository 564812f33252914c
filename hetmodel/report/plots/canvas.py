"""What the plots share: colours, axes on the natural scale, and saving."""

from __future__ import annotations

import colorsys
import io
import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.measures import Measure
from hetmodel.errors import DataError
from hetmodel.output.render import capital, printable
from hetmodel.output.write import check_target, write_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
INK, GREY = "#222222", "#8A8A8A"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, INK)
MARKERS = "osD^vPX"
FONT_SIZE = 9.0
# rcParams and warning filters belong to the process, so threads change them in turn.
_GLOBAL_SETTINGS = threading.RLock()
_FALLBACKS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Microsoft YaHei",
    "PingFang SC",
    "Arial Unicode MS",
    "Noto Sans",
)


@cache
def _fonts() -> list[str]:
    from matplotlib import font_manager

    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _FALLBACKS if name in installed), "sans-serif"]


def as_typed() -> dict[str, Any]:
    """Options for text that came from the user: no mathematics, and fonts for other scripts."""
    return {"parse_math": False, "usetex": False, "fontfamily": _fonts()}


@lru_cache(maxsize=4096)
def text_width(text: str, bold: bool = False) -> float:
    """In points, of its longest line."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=_fonts(), size=FONT_SIZE, weight="bold" if bold else "normal")
    with any_script():
        found = [
            text_to_path.get_text_width_height_descent(x, font, False)[0]
            for x in text.split("\n")
            if x
        ]
    # A wide character is one em, even where no font here has it.
    return 1.03 * max(found, default=0.0) + 0.4 * FONT_SIZE * sum(ord(c) > 0x2E80 for c in text)


def colours(count: int) -> list[Any]:
    """All different. Past Okabe and Ito's, hues a golden angle apart in three lightnesses."""
    more = [
        colorsys.hls_to_rgb((0.2 + 0.381966 * at) % 1, (0.28, 0.62, 0.45)[at % 3], 0.7)
        for at in range(count)
    ]
    return [*COLOURS, *more][:count]


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 3.8)) -> Axes:
    """The axes given, or a new figure's. pyplot is not involved, so nothing needs closing."""
    if ax is None:
        ax = figure(size).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=FONT_SIZE)
    return ax


def figure(size: tuple[float, float], layout: str | None = "constrained") -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    made = Figure(figsize=size, layout=layout)  # type: ignore[arg-type]
    FigureCanvasAgg(made)
    return made


def label(ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    for text, setter in ((x, ax.set_xlabel), (y, ax.set_ylabel)):
        if text:
            setter(printable(text), fontsize=FONT_SIZE, **as_typed())
    if title:
        ax.set_title(printable(title), fontsize=FONT_SIZE + 1, loc="left", **as_typed())


def legend(ax: Axes, columns: int = 3) -> None:
    """Above the axes, where it hides nothing."""
    box = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        fontsize=FONT_SIZE - 1,
        borderaxespad=0,
    )
    for text in box.get_texts():
        text.set(**as_typed())


def _round_values(scale: Measure, low: float, high: float, most: int) -> Array:
    """Ticks that are round on the natural scale, and not crowded on the analysis scale."""
    from matplotlib.ticker import MaxNLocator

    tens = 10.0 ** np.arange(-12, 13)
    options: list[Any] = [
        MaxNLocator(most - 1, steps=[1, 2, 2.5, 5, 10]).tick_values(
            *scale.natural(np.array([low, high]))
        )
    ]
    if scale.transform == "log" and high - low > 1.6:
        options = [np.outer(tens, steps).ravel() for steps in ([1, 2, 5], [1, 3], [1])] + [
            tens[::2],
            tens[::4],
        ]
    elif scale.link.needs_size and high - low > 0.6:  # even steps would leave the ends bare
        options = [np.array([0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99])]
    elif scale.transform and high - low > 2.0:
        small = np.array([1e-4, 1e-3, 0.01, 0.05, 0.1, 0.25, 0.5])
        both = (
            np.r_[small, 1 - small]
            if scale.transform == "logit"
            else np.r_[0, 1 - small, small - 1]
        )
        options = [np.unique(both)]
    for values in options:
        values = values[(values > scale.domain[0]) & (values < scale.domain[1])]
        values = values[(scale.analysis(values) >= low) & (scale.analysis(values) <= high)]
        if len(values) <= most:
            break
    kept: list[float] = []
    for value in values:
        if not kept or scale.analysis(value) - scale.analysis(kept[-1]) > 0.6 * (high - low) / most:
            kept.append(value)
    return np.array(kept)


def _apart(ax: Axes, at: Array, texts: Sequence[str], null: float | None) -> Sequence[int]:
    """Every tick, or every second or third, so that no labels touch. That of no effect stays."""
    # A layout that is still to come may narrow the axes, to make room for long labels.
    share = 0.7 if ax.figure.get_layout_engine() else 1.0
    points = share * ax.get_window_extent().width * 72 / ax.figure.dpi / np.ptp(ax.get_xlim())
    size = ax.xaxis.get_tick_params().get("labelsize", FONT_SIZE) / FONT_SIZE
    halves = np.array([size * (0.5 * text_width(x) + 2.0) for x in texts])
    anchor = int(np.abs(at - (null or 0.0)).argmin()) if len(at) else 0
    for step in range(1, len(at) + 1):
        kept = np.arange(anchor % step, len(at), step)
        if (np.diff(at[kept]) * points >= halves[kept][1:] + halves[kept][:-1]).all():
            return kept.tolist()
    return []


def effect_axis(
    ax: Axes, scale: Measure, which: str = "x", most: int = 7, null: bool = True
) -> None:
    """Mark an axis that is on the analysis scale with natural values. Call it last."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = sorted(axis.get_view_interval())
    values = _round_values(scale, low, high, most)
    figures = 6 if scale.transform == "log" and high - low > 1.6 else 10
    texts = [f"{value + 0.0:.{figures}g}".replace("-", "\u2212") for value in values]
    kept = (
        _apart(ax, scale.analysis(values), texts, scale.null) if which == "x" else range(len(texts))
    )
    axis.set_ticks(scale.analysis(values[list(kept)]), [texts[at] for at in kept])
    label(
        ax,
        **{
            which: capital(scale.label) + (f" ({scale.transform} scale)" if scale.transform else "")
        },
    )
    if null and scale.null is not None and low < scale.null < high:
        (ax.axvline if which == "x" else ax.axhline)(
            scale.null, color=GREY, linewidth=0.8, zorder=0
        )


def shortened(labels: Sequence[str], most: int = 66) -> list[str]:
    return [printable(x if len(x) <= most else x[: most - 1] + "\u2026") for x in labels]


def rows_axes(ax: Axes | None, labels: Sequence[str], spacing: float = 0.22) -> Axes:
    """Axes with a labelled row each, from the top down, on a figure tall enough for them."""
    ax = axes(
        ax, (5.0 + 0.07 * max(map(len, shortened(labels))), 1.2 + spacing * max(len(labels), 3))
    )
    ax.set_yticks(range(len(labels)), shortened(labels), **as_typed())
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    return ax


def normal_density(x: Array, mean: Any, sd: Any) -> Array:
    return np.exp(-0.5 * np.square((x - mean) / sd)) / (sd * np.sqrt(2.0 * np.pi))


def figure_of(drawn: Any) -> Any:
    first = (
        np.ravel(drawn)[0] if isinstance(drawn, list | tuple | np.ndarray) and len(drawn) else drawn
    )
    if not hasattr(first, "figure"):
        raise DataError(
            f"save takes what a plot returned, or a figure, not {type(drawn).__name__}."
        )
    return first.figure


@contextmanager
def text_as_text() -> Iterator[None]:
    """Keep text editable in SVG and PDF. An SVG's viewer has its own fonts for other scripts."""
    import matplotlib

    settings = {"svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": "hetmodel"}
    with _GLOBAL_SETTINGS, matplotlib.rc_context(settings):  # type: ignore[arg-type]
        yield


@contextmanager
def any_script() -> Iterator[None]:
    with _GLOBAL_SETTINGS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def format_of(path: str | os.PathLike[str]) -> str:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in ("svg", "pdf", "png"):
        raise DataError(f"Cannot tell the format of {str(path)!r}. End it in .svg, .pdf or .png.")
    return kind


def save(drawn: Any, path: str | os.PathLike[str], *, dpi: int = 200) -> None:
    """Save a plot.

    Args:
        drawn: What a plot returned, or a figure.
        path: Ends in .svg, .pdf or .png.
        dpi: Dots per inch, for PNG.
    """
    kind = format_of(path)
    whole = figure_of(drawn)
    dpi = min(dpi, int(30_000 / max(whole.get_size_inches())))
    check_target(path)
    content = io.BytesIO()  # matplotlib's own writers fail obscurely on a full disk
    with text_as_text():
        whole.savefig(content, format=kind, dpi=dpi, facecolor="white")
    write_bytes(path, content.getvalue())
