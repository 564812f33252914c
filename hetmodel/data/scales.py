"""The effect measures, and the scale on which each is analysed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hetmodel.errors import choose


def _same(x: Any) -> Any:
    return x


def _exp(x: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(x)


def _expit(x: Any) -> Any:
    return 1.0 / (1.0 + _exp(-x))


def _logit(p: Any) -> Any:
    return np.log(p) - np.log1p(-p)


def double_arcsine(p: Any, n: Any = np.inf) -> Any:
    """Freeman and Tukey's (1950) transform of a proportion among n, halved as in metafor."""
    step = 1.0 / (n + 1.0)
    low = p * (1.0 - step)
    return 0.5 * (np.arcsin(np.sqrt(low)) + np.arcsin(np.sqrt(np.minimum(low + step, 1.0))))


def _from_double_arcsine(t: Any, n: Any = np.inf) -> Any:
    """Miller's (1978) inverse."""
    sine = np.sin(2.0 * (t := np.clip(t, double_arcsine(0.0, n), double_arcsine(1.0, n))))
    inner = sine + (sine - 1.0 / np.maximum(sine, 1e-300)) / n
    return 0.5 - 0.5 * np.sign(np.cos(2.0 * t)) * np.sqrt(np.maximum(1.0 - inner**2, 0.0))


@dataclass(frozen=True)
class Scale:
    """An effect measure. `natural` maps the analysis scale to the one people read."""

    name: str
    label: str
    transform: str = ""
    natural: Callable[[Any], Any] = _same
    analysis: Callable[[Any], Any] = _same
    domain: tuple[float, float] = (-np.inf, np.inf)  # open limits on the natural scale
    arms: int = 2  # 0 where either is possible
    null: float | None = 0.0  # the analysis-scale value that means no effect, if there is one
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of an effect, on the analysis scale

    @property
    def analysis_label(self) -> str:
        return f"{self.transform} {self.label}".strip()

    @property
    def symbol(self) -> str:
        """What heads a column of natural values. A name such as ZCOR is that of the transform."""
        if self.name == "generic" or self.null is None or self.name == "ZCOR":
            return self.label.capitalize()
        return self.name

    def placed(self, values: Any, own: Scale) -> Any:
        """Where values on another size's scale lie on an axis that is marked by this one."""
        return self.analysis(own.natural(np.asarray(values))) if self.name == "PFT" else values

    def placed_each(self, rows: Any, own: Sequence[Scale]) -> Any:
        """The same for rows that each have their own scale."""
        return np.array([self.placed(row, scale) for row, scale in zip(rows, own, strict=True)])

    def among(self, n: Any) -> Scale:
        """The scale for studies of this size. Only the double arcsine depends on it."""
        if self.name != "PFT" or np.isnan(n):
            return self
        natural, analysis = (partial(f, n=n) for f in (_from_double_arcsine, double_arcsine))
        return replace(self, natural=natural, analysis=analysis)


def _ratio(name: str, label: str) -> Scale:
    return Scale(name, label, "log", _exp, np.log, (0.0, np.inf))


SCALES = {
    scale.name: scale
    for scale in (
        Scale("generic", "effect", arms=0),
        Scale("MEAN", "mean", arms=1, null=None),
        Scale("MD", "mean difference"),
        Scale("SMD", "standardised mean difference"),
        _ratio("ROM", "ratio of means"),
        _ratio("OR", "odds ratio"),
        _ratio("RR", "risk ratio"),
        Scale("RD", "risk difference", bounds=(-1.0, 1.0)),
        _ratio("HR", "hazard ratio"),
        _ratio("IRR", "incidence rate ratio"),
        Scale("PLO", "proportion", "logit", _expit, _logit, (0.0, 1.0), arms=1, null=None),
        Scale("PR", "proportion", arms=1, null=None, bounds=(0.0, 1.0)),
        Scale(
            *("PFT", "proportion", "double arcsine", _from_double_arcsine, double_arcsine),
            domain=(0.0, 1.0),
            arms=1,
            null=None,
            bounds=(0.0, 0.5 * np.pi),
        ),
        replace(_ratio("IRLN", "incidence rate"), arms=1, null=None),
        Scale("MC", "mean change", arms=1),
        Scale("SMCC", "mean change over the SD of the changes", arms=1),
        Scale("SMCR", "mean change over the SD of the scores", arms=1),
        Scale("ZCOR", "correlation", "Fisher's z", np.tanh, np.arctanh, (-1.0, 1.0), arms=1),
    )
}

# Measures whose sampling variance is sigma2 * u. A generic effect is taken at its word.
RAW_MEANS = ("MD", "MEAN", "MC", "generic")
# Those whose variance is roughly in proportion to u, so that sizes can stand in for it.
SIZED_RATIOS = ("ROM", "OR", "RR", "HR")
PAIRED = ("MC", "SMCC", "SMCR")
PROPORTIONS = ("PLO", "PR", "PFT")


def scale_of(measure: str) -> Scale:
    if isinstance(measure, str) and measure in SCALES:
        return SCALES[measure]
    return SCALES[choose("measure", measure, SCALES)]
