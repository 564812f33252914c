"""Keep machine code on disk, and never run any that was damaged there.

This builds on private parts of Numba, so only `compiled` imports it, and only when it is needed.
"""

from __future__ import annotations

import pickle
import threading
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_local = threading.local()


class _NotCached(Exception):
    pass


class _CheckedFile:
    """Numba's cache file, with a checksum. Damaged machine code can unpickle, and then crash."""

    def __init__(self, file: Any) -> None:
        self._load = file.load
        self._save = file.save
        self.flush = file.flush

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        self._save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        if (found := self._load(key)) is None:
            return None
        checksum, content = found
        return pickle.loads(content) if zlib.crc32(content) == checksum else None


class _ForgivingCache(FunctionCache):
    """A cache that cannot be read is compiled anew, and one that cannot be written is not kept."""

    _cache_file: Any

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFile(self._cache_file)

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


def attach(dispatcher: Any) -> Any:
    if "_cache" not in vars(dispatcher):
        raise AttributeError("A dispatcher has no _cache.")
    with suppress(RuntimeError):  # no writable folder for the cache
        vars(dispatcher)["_cache"] = _ForgivingCache(dispatcher.py_func)
    return dispatcher


def load(dispatcher: Any, signature: tuple) -> bool:
    """Make it ready for this signature if that needs no compiling, and say if it is."""
    if not isinstance(vars(dispatcher)["_cache"], _ForgivingCache):
        return False
    _local.only_cached = True
    try:
        dispatcher.compile(signature)
    except _NotCached:
        return False
    finally:
        _local.only_cached = False
    return True
