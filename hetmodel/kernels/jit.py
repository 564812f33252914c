"""How kernels are compiled."""

from __future__ import annotations

import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import intrinsic
from numpy.typing import NDArray

from hetmodel.errors import HetmodelError

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add only: the other fastmath flags would lose NaN, infinity or the order of sums.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


@cache
def _digest(module: str) -> int:
    """Numba notices a change in a kernel's own file, but not in a function that it calls. Naming
    the cache after the file and all that it imports keeps an update from running old code.
    """
    source = Path(__file__).with_name(f"{module}.py").read_bytes()
    lines = re.findall(rb"(?m)^from hetmodel\.kernels(?:\.(\w+) import| import (.*))", source)
    names = (x.decode() for line in lines for x in re.findall(rb"\w+", b" ".join(line)))
    return zlib.crc32(source + repr([_digest(name) for name in names]).encode())


class _ForgivingCache(FunctionCache):
    """A cache that cannot be read is compiled anew, and one that cannot be written is not kept."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can fail in any way
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def _refuse_without_jit(*arguments: Any) -> NoReturn:
    raise HetmodelError("hetmodel's kernels must be compiled. Unset NUMBA_DISABLE_JIT.")


def kernel(function: F) -> F:
    """Compile an entry point, which Python calls, and keep the machine code on disk."""
    function.__qualname__ += f"_{_digest(function.__module__.rpartition('.')[2]):08x}"
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse_without_jit)
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no writable folder for the cache
        compiled._cache = _ForgivingCache(function)
    return cast(F, compiled)


def inner(function: F) -> F:
    """Compile a function that only kernels call.

    It may not allocate, and so need not count references to its arrays: in calls this small,
    the counting would cost more than the arithmetic. Any array it returns must be `borrowed`.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**options, **_OPTIONS)(function))


@intrinsic
def borrowed(_: Any, array: Any) -> Any:
    """A view of an array that holds no reference to it. The owner must outlive the view."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), build


class _Announcer(event.Listener):
    """Explain the pause when a kernel is not in the cache yet."""

    depth = 0  # Numba compiles one function at a time, under a lock

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        self.depth += 1
        if self.depth == 1 and function.__module__.startswith(f"{__package__}."):
            name = function.__name__.replace("_", " ")
            print(f"hetmodel: compiling '{name}' (first use only)", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        self.depth -= 1


event.register("numba:compile", _Announcer())
