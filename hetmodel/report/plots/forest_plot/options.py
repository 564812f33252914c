"""A forest plot's options, checked and put into the form that it draws from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.measures import Measure
from hetmodel.errors import DataError, choose
from hetmodel.io.cells import as_text
from hetmodel.output import render
from hetmodel.report.plots.canvas import BLUE, INK, RED
from hetmodel.report.plots.forest_plot.columns import other_column
from hetmodel.results.brief import idle_tables
from hetmodel.results.fit import Fit

_COLOURS = {"study": INK, "mean": BLUE, "prediction": RED}


def on_axis(scale: Measure, values: Any, name: str, count: int) -> Array:
    try:
        found = np.array(values, float).reshape(count)
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if not (np.diff([scale.domain[0], *found, scale.domain[1]]) > 0).all():
        wanted = "two rising values" if count == 2 else "a value"
        raise DataError(f"{name} must be {wanted} of the {scale.label}, not {values!r}.")
    return scale.analysis(found)


def two_sided(scale: Measure, ends: Any, widen: bool) -> tuple[float, float]:
    """With room on each side of no effect, which is 0, for the label of that side."""
    low, high = ends
    if widen:
        return min(low, -0.5 * high), max(high, -0.5 * low)
    if min(-low, high) < 0.1 * (high - low):
        raise DataError(
            f"favours needs room on both sides of {scale.natural(0.0):g}. Widen the limits."
        )
    return low, high


def ranks_of(fit: Fit, sort: str | None) -> Array:
    idle = idle_tables(fit.studies)
    if sort is None:
        return np.arange(fit.k + len(idle))
    name = str(sort).removeprefix("-")
    falling = str(sort).startswith("-")
    if name == "weight" and name not in fit.studies.record.data:
        values = [*fit.weights, *[None] * len(idle)]
    elif name == "study":
        values = [*fit.studies.labels, *(row.label for row in idle)]
    else:
        values = other_column(fit.studies, name)
    known = {at: x for at, x in enumerate(values) if x is not None and x == x}
    if any(isinstance(x, str) for x in known.values()):
        known = {at: as_text(x).casefold() for at, x in known.items()}
    order = sorted(known, key=known.__getitem__, reverse=falling)
    return np.argsort([*order, *(at for at in range(len(values)) if at not in known)])


def palette_of(colours: Mapping[str, Any] | str | None) -> dict[str, Any]:
    from matplotlib.colors import is_color_like

    given = (
        colours
        if isinstance(colours, Mapping)
        else dict.fromkeys(_COLOURS if colours else (), colours)
    )
    for colour in given.values():
        if not is_color_like(colour):
            raise DataError(
                f"{colour!r} is not a colour. Give a name such as 'black', or '#0072B2'."
            )
    return _COLOURS | {choose("part to colour", part, _COLOURS): x for part, x in given.items()}


def two_texts(name: str, texts: Any) -> list[str]:
    if isinstance(texts, str) or np.shape(texts) != (2,):
        raise DataError(f"{name} takes two texts, not {texts!r}.")
    return [render.printable(str(x)) for x in texts]


def side_labels(scale: Measure, favours: Any) -> list[str]:
    if favours is None:
        return []
    if scale.null is None:
        raise DataError(f"A {scale.label} has no line of no effect for favours to stand beside.")
    return [
        x if x.casefold().startswith("favo") else f"Favours {x}"
        for x in two_texts("favours", favours)
    ]
