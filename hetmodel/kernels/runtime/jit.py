"""Mark functions as kernels, and choose for each call whether it runs compiled.

Importing Numba takes longer than a small job does in Python, and compiling takes far longer. So a
kernel starts uncompiled, and moves to machine code once its work has cost about as much as the
move would. Work is counted in turns of loops, not in seconds, so that a run can be repeated.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

from hetmodel.errors import DataError, HetmodelWarning
from hetmodel.kernels.runtime import interpreted
from hetmodel.kernels.runtime.translate import Source

F = TypeVar("F", bound=Callable[..., Any])

# In turns of a loop, of about 2 microseconds: what all kernels may spend before the cache is
# opened, and what each may spend before it is compiled. A call counts too, so that loops move on.
WORTH_LOADING = 150_000
WORTH_COMPILING = 4_000_000
_CALL = 1_000
_LARGE = 20_000  # numbers in an argument, past which Python is not even tried
_WAYS = ("dispatcher", "public", "python")  # to run a kernel that is worth compiling
_PATHS = ("auto", "compiled", "python")


class _Process:
    spent = 0
    compiling = False
    way = 0  # of _WAYS: the first that has not failed


@cache
def path() -> str:
    """HETMODEL_KERNELS, which can hold every kernel to one path."""
    setting = os.environ.get("HETMODEL_KERNELS", "").strip() or "auto"
    if setting not in _PATHS:
        raise DataError(f"HETMODEL_KERNELS must be auto, compiled or python, not {setting!r}.")
    return "python" if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0") else setting


def compile_from_now_on() -> None:
    """For work that must give the same last digits however it is shared out."""
    _Process.compiling = True


def _is_large(values: tuple) -> bool:
    return any(
        _is_large(x) if type(x) is tuple else type(x) is np.ndarray and x.size > _LARGE
        for x in values
    )


def _is_cached(kernel: Source, arguments: tuple) -> bool:
    try:
        from hetmodel.kernels.runtime import compiled

        return compiled.load(kernel, arguments)
    except Exception:  # `_machine_code` says so, if the work comes to need it
        return False


def _machine_code(kernel: Source, arguments: tuple) -> Callable[..., Any] | None:
    """By the first way that works. None means that every kernel runs in Python from now on."""
    failure = None
    found = None
    way = _Process.way
    while found is None and _WAYS[way] != "python":
        try:
            from hetmodel.kernels.runtime import compiled

            found = compiled.ready(kernel, arguments, getattr(compiled, _WAYS[way]))
        except Exception as error:  # a change in Numba can show as any error
            failure = failure or error
            way += 1
    first = _Process.way == 0
    _Process.way = max(way, _Process.way)
    if failure and first:
        result = "are compiled by a slower way" if found else "run in Python, and far more slowly"
        reason = f"{type(failure).__name__}: {str(failure).strip().partition(chr(10))[0]}"
        warnings.warn(
            f"The installed Numba does not work as hetmodel expects ({reason}), so the inner loops "
            f"{result}. The results are the same. Install the Numba that constraints.txt names.",
            HetmodelWarning,
            stacklevel=2,
        )
    return found


class Kernel(Source):
    """An entry point, which Python calls.

    A run in Python may be given up and begun again compiled, so it must not read what it writes
    into its arguments before it has written it.
    """

    entry = True

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.spent, self.may_be_cached = 0, True
        self.machine_code: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self.machine_code is not None:
            return self.machine_code(*arguments)
        if path() == "python" or _WAYS[_Process.way] == "python":
            return interpreted.run(self, arguments)
        if path() == "auto" and not (_Process.compiling or _is_large(arguments)):
            # Where Python raises, as for 0 / 0 in whole numbers, compiled code has an answer.
            with suppress(interpreted.OverBudget, ArithmeticError, ValueError):
                return self._cheapest(arguments)
        self.machine_code = _machine_code(self, arguments)
        return self(*arguments)

    def _cheapest(self, arguments: tuple) -> Any:
        if self.may_be_cached:
            with suppress(interpreted.OverBudget):
                return self._within(WORTH_LOADING - _Process.spent, arguments)
            if _is_cached(self, arguments):
                raise interpreted.OverBudget
            self.may_be_cached = False
        return self._within(WORTH_COMPILING - self.spent, arguments)

    def _within(self, budget: int, arguments: tuple) -> Any:
        if budget <= 0:
            raise interpreted.OverBudget
        try:
            return interpreted.run(self, arguments, budget)
        finally:
            cost = interpreted.meter.turns + _CALL
            self.spent += cost
            _Process.spent += cost


def kernel(function: F) -> F:
    """An entry point. Its machine code is kept on disk, and releases the GIL."""
    return cast(F, Kernel(function))


def inner(function: F) -> F:
    """A function that only kernels call.

    It may not allocate, and so need not count references to its arrays: in calls this small,
    the counting would cost more than the arithmetic. Any array it returns must be `borrowed`.
    """
    return cast(F, Source(function))


def inlined(function: F) -> F:
    """An inner function that is written out wherever it is called."""
    return cast(F, Source(function, inline=True))
