"""Where a design's per-study values come from: a number, or a table such as {uniform = [a, b]}."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from hetmodel import datasets
from hetmodel.arrays import Array
from hetmodel.errors import DataError, unknown
from hetmodel.io.read import read

# Set while drawing for a folder of format 1, which keeps the true values that it began with.
FORMAT_1 = ContextVar("format 1", default=False)
Shape = tuple[int, int]
_Rng = np.random.Generator


def _positive_normal(rng: _Rng, shape: Shape, mean: float, sd: float) -> Array:
    if mean <= 0:
        raise ValueError("its mean must be above 0")
    values = rng.normal(mean, sd, shape)
    while (low := values <= 0).any():
        values[low] = rng.normal(mean, sd, int(low.sum()))
    return values


def _given(rng: _Rng, shape: Shape, *values: float) -> Array:
    if len(values) != shape[1]:
        raise ValueError(f"it has {len(values)} values, but k is {shape[1]}")
    return np.array([values], dtype=float)


def _ranged(draw: Callable[..., Array]) -> Callable[..., Array]:
    def checked(rng: _Rng, shape: Shape, low: float, high: float) -> Array:
        if not 0 < low <= high:
            raise ValueError("it needs 0 < low <= high")
        return draw(rng, low, high, shape)

    return checked


_SOURCES: dict[str, Callable[..., Array]] = {
    "uniform": _ranged(_Rng.uniform),
    "loguniform": _ranged(
        lambda rng, a, b, shape: np.exp(rng.uniform(np.log(a), np.log(b), shape))
    ),
    "integers": _ranged(lambda rng, a, b, shape: 1.0 * rng.integers(a, b, shape, endpoint=True)),
    "gamma": lambda rng, shape, form, scale: rng.gamma(form, scale, shape),
    "normal": _positive_normal,
    "lognormal": lambda rng, shape, median, spread: median * rng.lognormal(0.0, spread, shape),
    "values": _given,
    "sample": lambda rng, shape, *values: rng.choice(np.array(values, dtype=float), shape),
    "multiples": lambda rng, shape, step: step * np.arange(1.0, shape[1] + 1)[None],
}


def draw(name: str, source: Any, rng: _Rng, shape: Shape) -> Array:
    """Positive values of this shape, or of one row if every replicate has the same."""
    if isinstance(source, Real) and not isinstance(source, bool):
        values = np.full((1, shape[1]), float(source))
    elif isinstance(source, Mapping) and len(source) == 1:
        ((kind, arguments),) = source.items()
        if kind not in _SOURCES:
            raise unknown(f"source for {name},", kind, (*_SOURCES, "dataset", "file"))
        try:
            values = _SOURCES[kind](rng, shape, *np.atleast_1d(arguments).tolist())
        except (TypeError, ValueError) as error:
            why = (
                "it needs other arguments, such as [0.01, 0.3]"
                if isinstance(error, TypeError)
                else error
            )
            raise DataError(f"{name} = {describe(source)} cannot be drawn: {why}.") from None
    else:
        raise DataError(
            f"{name} must be a number or a table such as {{ uniform = [1, 2] }}, not {source!r}."
        )
    if not 0 < values.min() <= values.max() < np.inf:
        raise DataError(f"{name} = {describe(source)} must give finite values above 0.")
    return values


def expected(source: Any, values: Array) -> float:
    """The mean of a source. One that is not random gives the same `values` every time."""
    kind, arguments = next(iter(source.items())) if isinstance(source, Mapping) else ("", (0, 0))
    if kind in ("uniform", "integers", "sample"):
        return float(np.mean(arguments))
    if kind == "gamma":
        return float(np.prod(arguments))
    if kind == "lognormal":
        return float(arguments[0] * math.exp(0.5 * arguments[1] ** 2))
    if kind == "normal":
        mean, sd = arguments
        if not sd or FORMAT_1.get():
            return float(mean)
        density = math.exp(-0.5 * (mean / sd) ** 2) / math.sqrt(2.0 * math.pi)
        return float(mean + sd * density / special.ndtr(mean / sd))  # only positive draws are kept
    if kind == "loguniform" and arguments[0] < arguments[1] and not FORMAT_1.get():
        return float((arguments[1] - arguments[0]) / math.log(arguments[1] / arguments[0]))
    return float(values.mean())


def copied(name: str, source: Any, folder: Path) -> Any:
    """Replace {dataset = ...} or {file = ...} by the values of that column of real studies."""
    if not isinstance(source, Mapping) or not {"dataset", "file"} & set(source):
        return source
    for key in set(source) - {"dataset", "file", "measure", "column"}:
        raise unknown(f"key in {name},", key, ("dataset", "file", "measure", "column"))
    measure = source.get("measure")
    if "dataset" in source:
        studies = datasets.load(source["dataset"], measure=measure)
    else:
        studies = read(folder / str(source["file"]), measure=measure)
    values = (
        studies.se
        if name == "se" and "column" not in source
        else studies.column(source.get("column", name))
    )
    return {"values": values.tolist()}


def describe(value: Any) -> Any:
    """A factor's level, as it appears in the summary."""
    if isinstance(value, Mapping):
        return " ".join(
            f"{key}({', '.join(map(str, np.atleast_1d(x)))})" for key, x in value.items()
        )
    return value
