"""Compile a kernel with Numba, and keep its machine code on disk.

The cache and the options of inner functions are private to Numba. If they fail, `jit` turns to
`public`, which does without them.
"""

from __future__ import annotations

import re
import sys
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from hetmodel.kernels.runtime import simd_llvm  # noqa: F401
from hetmodel.kernels.runtime.translate import Source, Translator

# Fused multiply-add only: the other fastmath flags would lose NaN, infinity or the order of sums.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INNER = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


_ROOT = Path(__file__).parents[3]  # the folder that holds the package
_IMPORT = r"(?m)^from (hetmodel\.kernels[\w.]*) import ([\w, ]*)"


@cache
def _digest(module: str) -> int:
    """Numba notices a change in a kernel's own file, but not in a function that it calls. Naming
    the cache after the file and all that it imports keeps an update from running old code.
    """
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    if not path.is_file():  # a folder, a name within a module, or a kernel of the user's
        return 0
    source = path.read_bytes()
    imported = []
    for package, names in re.findall(_IMPORT, source.decode()):
        imported += [package, *(f"{package}.{name}" for name in re.findall(r"\w+", names))]
    return zlib.crc32(source + repr([_digest(name) for name in imported]).encode())


def _name_for_the_cache(function: Any) -> None:
    digest = _digest(function.__module__) ^ _digest(__name__) ^ _digest(f"{__package__}.cache")
    function.__qualname__ += f"_{digest:08x}"


def _compile(source: Source, function: Any) -> Any:
    if source.inline:
        return numba.njit(inline="always", _nrt=False, error_model="numpy")(function)
    if not source.entry:
        return numba.njit(**_INNER, **_OPTIONS)(function)
    from hetmodel.kernels.runtime import cache

    _name_for_the_cache(function)
    return cache.attach(numba.njit(**_OPTIONS)(function))


def _compile_publicly(source: Source, function: Any) -> Any:
    if not source.entry:
        return numba.njit(inline="always" if source.inline else "never", **_OPTIONS)(function)
    _name_for_the_cache(function)
    function.__qualname__ += "_public"
    with suppress(RuntimeError):  # no writable folder for the cache
        return numba.njit(cache=True, **_OPTIONS)(function)
    return numba.njit(**_OPTIONS)(function)


dispatcher = Translator({}, finish=_compile)
public = Translator({}, finish=_compile_publicly)


def ready(kernel: Source, arguments: tuple, translator: Translator) -> Any:
    """The kernel's machine code for these arguments, from the cache or compiled now."""
    found = translator(kernel)
    found.compile(tuple(map(numba.typeof, arguments)))
    return found


def load(kernel: Source, arguments: tuple) -> bool:
    """Make the kernel ready for these arguments if that needs no compiling, and say if it is."""
    from hetmodel.kernels.runtime import cache

    return cache.load(dispatcher(kernel), tuple(map(numba.typeof, arguments)))


class _Announcer(event.Listener):
    """Explain the pause when a kernel is not in the cache yet."""

    depth = 0  # Numba compiles one function at a time, under a lock

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        self.depth += 1
        if self.depth == 1 and function.__module__.startswith("hetmodel.kernels."):
            name = function.__name__.replace("_", " ")
            print(f"hetmodel: compiling '{name}' (first use only)", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        self.depth -= 1


event.register("numba:compile", _Announcer())
