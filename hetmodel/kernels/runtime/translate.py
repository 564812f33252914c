"""Copy a kernel, with all that it calls, for one way of running it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Mapping
from types import CellType, CodeType, FunctionType
from typing import Any


class Source:
    """A kernel's function as it was written. Only its translations run."""

    entry = False

    def __init__(self, function: Callable[..., Any], inline: bool = False) -> None:
        self.function: Any = function
        self.inline = inline


def _full_name(function: Any) -> str:
    """A closure is named after the kernels that it holds. Numba links machine code by name."""
    held = (cell.cell_contents for cell in function.__closure__ or ())
    sources = [x.function for x in held if isinstance(x, Source)]
    parts = (f"{x.__module__.rpartition('.')[2]}_{_full_name(x)}" for x in sources)
    return "_of_".join([function.__name__, *parts])


class Translator:
    """`names` stand in for globals and builtins; `recode` and `finish` adapt each copy."""

    def __init__(
        self,
        names: Mapping[str, Any],
        recode: Callable[[CodeType], CodeType] = lambda code: code,
        finish: Callable[[Source, Any], Any] = lambda source, function: function,
    ) -> None:
        self._names = names
        self._recode = recode
        self._finish = finish
        self._done: dict[Source, Any] = {}
        self._unlock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._unlock)

    def _unlock(self) -> None:
        self._lock = threading.RLock()

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, Source):
            return value
        with self._lock:
            if value not in self._done:
                self._done[value] = self._finish(value, self._copy(value.function))
            return self._done[value]

    def _copy(self, function: Any) -> Any:
        code = function.__code__
        known = function.__globals__
        wanted = {"__name__", *code.co_names} - {function.__name__}
        names = {name: self(known[name]) for name in wanted if name in known} | dict(self._names)
        cells = tuple(CellType(self(cell.cell_contents)) for cell in function.__closure__ or ())
        copy = FunctionType(self._recode(code), names, _full_name(function), None, cells)
        copy.__qualname__ = copy.__name__
        return copy


def borrowed(array: Any) -> Any:
    """A view of an array that holds no reference to it. The owner must outlive the view."""
    return array
