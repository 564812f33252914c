"""Errors and warnings, and the wording that they share."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

Text = TypeVar("Text", bound=str)


class HetmodelError(Exception):
    """The base of every error that hetmodel raises on purpose."""


class DataError(HetmodelError, ValueError):
    """The input is wrong or ambiguous; the message says where, and what to do."""


class UnavailableError(DataError):
    """These data, or this model, cannot give what was asked for."""


class ConvergenceError(HetmodelError):
    """The published fixed-point iteration gave no valid fit."""


class ContractError(HetmodelError, AssertionError):
    """A model breaks the contract that `check_model` tries."""


class HetmodelWarning(UserWarning):
    """The result stands, but something in the input or the fit deserves a look."""


_silent = ContextVar("silent", default=False)


@contextmanager
def notes_only() -> Iterator[None]:
    """Keep warnings as notes without issuing them, in this thread alone."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(message: Text) -> Text:
    """Issue a warning and hand the text back, to be kept as a note on the result."""
    if not _silent.get():
        warnings.warn(str(message), HetmodelWarning, stacklevel=3)
    return message


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def plural(count: int, one: str = "study", many: str = "studies") -> str:
    return f"{count} {one if count == 1 else many}"


def unknown(what: str, name: object, choices: Iterable[str]) -> DataError:
    """The error for a name that is not among the choices."""
    options = list(choices)
    close = difflib.get_close_matches(str(name), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return DataError(f"Unknown {what} {name!r}.{hint} Choose from: {listing(options, 60)}.")


def choose(what: str, name: object, choices: Iterable[str]) -> str:
    """The choice that `name` spells, in any letter case."""
    options = list(choices)
    for option in options:
        if isinstance(name, str) and option.casefold() == name.strip().casefold():
            return option
    raise unknown(what, name, options)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def expect(value: object, kind: type | tuple[type, ...], taker: str, wanted: str) -> None:
    """Refuse an argument of the wrong kind, saying what `taker` needs."""
    if not isinstance(value, kind):
        raise DataError(f"{taker} takes {wanted}, not {type(value).__name__}.")


def reason_for(error: OSError) -> str:
    """Why a file cannot be used. Windows says of an open file only that access is denied."""
    held = " If a program such as Excel or Word has it open, close it there."
    return f"{error.strerror or error}.{held if isinstance(error, PermissionError) else ''}"


def needs_extra(what: str | Path, extra: str) -> HetmodelError:
    return HetmodelError(
        f"{what} needs hetmodel's '{extra}' extra. In the checkout, run: pip install '.[{extra}]'"
    )
