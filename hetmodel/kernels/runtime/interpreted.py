"""Run a kernel in Python, with the arithmetic of compiled code.

Python raises at 1 / 0, log(0) and overflow, where compiled code gives infinity or NaN. NumPy's
scalars do as compiled code does, so every float is made one: constants, arguments and results.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from hetmodel.kernels.runtime.translate import Source, Translator


class OverBudget(Exception):
    """The run has taken more turns of its loops than it was allowed."""


class _Meter(threading.local):
    turns = 0
    budget = math.inf


meter = _Meter()


def _counted_range(*limits: Any) -> Any:
    turns = range(*limits)
    meter.turns += len(turns)
    if meter.turns > meter.budget:
        raise OverBudget
    return turns


def _total(fast: Callable[..., float], careful: Callable[..., Any]) -> Callable[..., Any]:
    def function(*values: float) -> Any:
        try:
            return np.float64(fast(*values))
        except (ValueError, OverflowError):
            return careful(*values)

    return function


_MATH = SimpleNamespace(
    **{name: np.float64(getattr(math, name)) for name in ("inf", "nan", "pi")},
    **{name: getattr(math, name) for name in ("isnan", "isinf", "isfinite")},
    **{
        name: _total(getattr(math, name), getattr(np, name))
        for name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "floor", "copysign")
    },
    asinh=_total(math.asinh, np.arcsinh),
    erfc=_total(math.erfc, special.erfc),
    lgamma=_total(math.lgamma, special.gammaln),
)


def _as_numpy(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_as_numpy, value))
    return np.float64(value) if type(value) is float else value


def _recode(code: CodeType) -> CodeType:
    return code.replace(co_consts=_as_numpy(code.co_consts))


_translate = Translator({"math": _MATH, "float": np.float64, "range": _counted_range}, _recode)


def run(kernel: Source, arguments: tuple, budget: float = math.inf) -> Any:
    """If the run fails, random generators are put back as they were, for another try."""
    streams = [x.bit_generator for x in arguments if hasattr(x, "bit_generator")]
    states = [stream.state for stream in streams]
    meter.turns = 0
    meter.budget = budget
    try:
        with np.errstate(all="ignore"):
            return _translate(kernel)(*_as_numpy(arguments))
    except Exception:
        for stream, state in zip(streams, states, strict=True):
            stream.state = state
        raise
