"""Eight doubles that do arithmetic as one number.

A function written for a float then also runs on eight points at once. In Python the lanes are an
array, and these functions say what each operation means; `simd_llvm` compiles them for vector
registers. LLVM's own vectoriser cannot do this for us: it works on the innermost loop, and twenty
studies are too short a loop. Lanes have + - * / < > and abs, but no += (an array would be shared).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

Lanes = Any
WIDTH = 8
_STEPS = np.arange(WIDTH)


def ramp(start: float, step: float) -> Lanes:
    return start + step * _STEPS


def powers(base: float) -> Lanes:
    """1, base, base^2, ..., base^7."""
    return base**_STEPS


def lane(lanes: Lanes, index: int) -> float:
    return lanes[index]


def put(lanes: Lanes, index: int, value: float) -> Lanes:
    """A copy, with one number replaced."""
    return np.where(index == _STEPS, value, lanes)


def column(matrix: Any, row: int, index: int) -> Lanes:
    """matrix[row : row + 8, index], with the last row standing in for any past the end."""
    return matrix[np.minimum(row + _STEPS, len(matrix) - 1), index]


def read(matrix: Any, row: int, start: int) -> Lanes:
    """matrix[row, start : start + 8], all of which must exist. Rows must be contiguous."""
    return matrix[row, start + _STEPS]


def write(matrix: Any, row: int, start: int, lanes: Lanes) -> None:
    matrix[row, start + _STEPS] = lanes


def where(condition: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    return np.where(condition, chosen, other)


def or_else(lanes: Lanes, other: Lanes) -> Lanes:
    """The lanes, with `other` in place of each NaN."""
    return np.where(np.isnan(lanes), other, lanes)


def at_least(lanes: Lanes, floor: Lanes) -> Lanes:
    return np.where(lanes < floor, floor, lanes)


def at_most(lanes: Lanes, ceiling: Lanes) -> Lanes:
    return np.where(lanes > ceiling, ceiling, lanes)


def summed(lanes: Lanes) -> float:
    return lanes.sum()


def largest(lanes: Lanes) -> float:
    """Passing over NaN, as `smallest` does."""
    return np.fmax.reduce(lanes)


def smallest(lanes: Lanes) -> float:
    return np.fmin.reduce(lanes)


def mantissa(lanes: Lanes) -> Lanes:
    """m in [1/2, 1), where a positive normal number is m 2^e."""
    return np.frexp(lanes)[0]


def exponent(lanes: Lanes) -> Lanes:
    return 1.0 * np.frexp(lanes)[1]


def sqrt(lanes: Lanes) -> Lanes:
    return np.sqrt(lanes)


def exp(lanes: Lanes) -> Lanes:
    """Compiled, it is 0 below -708 and infinite above 709."""
    return np.exp(lanes)


def log(lanes: Lanes) -> Lanes:
    return np.log(lanes)


def log1p(lanes: Lanes) -> Lanes:
    return np.log1p(lanes)


def atan(lanes: Lanes) -> Lanes:
    return np.arctan(lanes)


def normal_cdf(lanes: Lanes) -> Lanes:
    return special.ndtr(lanes)
