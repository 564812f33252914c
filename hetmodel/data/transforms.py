"""The ways between the scale on which an effect is analysed and that on which people read it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np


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
    t = np.clip(t, double_arcsine(0.0, n), double_arcsine(1.0, n))
    sine = np.sin(2.0 * t)
    inner = sine + (sine - 1.0 / np.maximum(sine, 1e-300)) / n
    return 0.5 - 0.5 * np.sign(np.cos(2.0 * t)) * np.sqrt(np.maximum(1.0 - inner**2, 0.0))


@dataclass(frozen=True)
class Transform:
    name: str
    natural: Callable[..., Any]  # from the analysis scale
    analysis: Callable[..., Any]  # from the natural scale
    domain: tuple[float, float] = (-np.inf, np.inf)  # open limits on the natural scale
    needs_size: bool = False  # both functions then take a sample size, n

    def among(self, n: float) -> Transform:
        natural = partial(self.natural, n=n)
        return replace(self, natural=natural, analysis=partial(self.analysis, n=n))


NONE = Transform("", _same, _same)
LOG = Transform("log", _exp, np.log, (0.0, np.inf))
LOGIT = Transform("logit", _expit, _logit, (0.0, 1.0))
FISHER = Transform("Fisher's z", np.tanh, np.arctanh, (-1.0, 1.0))
DOUBLE_ARCSINE = Transform("double arcsine", _from_double_arcsine, double_arcsine, (0.0, 1.0), True)
