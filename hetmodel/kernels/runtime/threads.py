"""Spread rows over a thread pool. Kernels release the GIL, so threads run side by side."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from hetmodel.errors import DataError

T = TypeVar("T")
U = TypeVar("U")

# Below this many passes over a study, handing work to a thread costs more than it saves.
_WORTH_A_THREAD = 100_000
_local = threading.local()


@cache
def thread_count() -> int:
    """HETMODEL_THREADS if set, and otherwise the cores that this process may use."""
    setting = os.environ.get("HETMODEL_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise DataError(f"HETMODEL_THREADS must be 1 or more, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), "hetmodel", lambda: setattr(_local, "serial", True))


if hasattr(os, "register_at_fork"):  # a forked child inherits the pool but not its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def serial() -> Iterator[None]:
    """Keep kernels on the calling thread, for callers that are parallel themselves."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        yield
    finally:
        _local.serial = before


def each(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """`function` of every item, in order."""
    if len(items) < 2 or thread_count() == 1 or getattr(_local, "serial", False):
        return [function(item) for item in items]
    return list(_pool().map(function, items))


def spread(function: Callable[..., None], rows: int, cost: int, *arguments: Any) -> None:
    """Call `function(start, stop, *arguments)` over all rows, each about `cost` study passes."""
    if rows == 1 or rows * cost < 2 * _WORTH_A_THREAD:
        function(0, rows, *arguments)
        return
    parts = min(rows, 8 * thread_count(), rows * cost // _WORTH_A_THREAD)
    edges = [rows * part // parts for part in range(parts + 1)]
    each(lambda part: function(edges[part], edges[part + 1], *arguments), range(parts))
