"""The arrays that pass between the layers."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def frozen(values: Any, dtype: type = np.float64) -> Array:
    """A contiguous, read-only view. Kernels take all input so, and thus compile only once."""
    view: Array = np.ascontiguousarray(values, dtype=dtype).view()
    view.setflags(write=False)
    return view


def quiet() -> np.errstate:
    """Division by zero and NaN are how the edges of the measures are expressed."""
    return np.errstate(divide="ignore", invalid="ignore", over="ignore")
