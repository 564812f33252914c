"""Compile a kernel with Numba, and keep its machine code on disk."""

from __future__ import annotations

import re
import sys
import threading
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache

from hetmodel.kernels import vectors  # noqa: F401  (teaches Numba the lanes)
from hetmodel.kernels.translate import Source, Translator

# Fused multiply-add only: the other fastmath flags would lose NaN, infinity or the order of sums.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INNER = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_local = threading.local()


@cache
def _digest(module: str) -> int:
    """Numba notices a change in a kernel's own file, but not in a function that it calls. Naming
    the cache after the file and all that it imports keeps an update from running old code.
    """
    source = Path(__file__).with_name(f"{module}.py").read_bytes()
    pattern = rb"(?m)^from hetmodel\.kernels(?:\.(\w+) import| import ([\w, ]*))"
    lines = re.findall(pattern, source)
    names = (x.decode() for line in lines for x in re.findall(rb"\w+", b" ".join(line)))
    return zlib.crc32(source + repr([_digest(name) for name in names]).encode())


class _NotCached(Exception):
    pass


class _ForgivingCache(FunctionCache):
    """A cache that cannot be read is compiled anew, and one that cannot be written is not kept."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can fail in any way
            with suppress(OSError):
                self.flush()
        if found is None and getattr(_local, "only_cached", False):
            raise _NotCached
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def _compile(source: Source, function: Any) -> Any:
    if source.inline:
        return numba.njit(inline="always", _nrt=False, error_model="numpy")(function)
    if not source.entry:
        return numba.njit(**_INNER, **_OPTIONS)(function)
    digest = _digest(function.__module__.rpartition(".")[2]) ^ _digest("compiled")
    function.__qualname__ += f"_{digest:08x}"
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no writable folder for the cache
        compiled._cache = _ForgivingCache(function)
    return compiled


dispatcher = Translator({}, finish=_compile)


def load(kernel: Source, arguments: tuple) -> bool:
    """Make the kernel ready for these arguments if that needs no compiling, and say if it is."""
    found = dispatcher(kernel)
    if not isinstance(vars(found)["_cache"], _ForgivingCache):
        return False
    _local.only_cached = True
    try:
        found.compile(tuple(map(numba.typeof, arguments)))
    except _NotCached:
        return False
    finally:
        _local.only_cached = False
    return True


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
