"""Plain words for the names that code uses."""

from __future__ import annotations

from typing import Any

_METHODS = {
    "hksj-floor": "Hartung-Knapp",
    "hksj": "Hartung-Knapp without a floor",
    "wald": "Wald",
    "cr2": "cluster-robust",
    "hts": "Higgins-Thompson-Spiegelhalter",
    "q-profile": "Q-profile",
    "profile": "profile likelihood",
    "propimp": "PropImp",
    "posterior": "credible",
    "hdi": "shortest credible",
}
_NAMES = {
    "mu": "mean",
    "prediction": "range of true effects",
    "prior for tau": "prior",
    "q_share": "share of Q",
    "cooks": "Cook's distance",
    "p_positive": "probability above 0",
    "nnt": "NNT",
}
_ENDS = {
    "lower": "lower limit",
    "upper": "upper limit",
    "method": "method",
    "without": "without it",
}


def in_words(method: str) -> str:
    return _METHODS.get(method, method)


def _header(name: str) -> str:
    stem, _, end = name.rpartition("_")
    return (
        f"{_NAMES.get(stem, stem)}, {_ENDS[end]}"
        if stem and end in _ENDS
        else _NAMES.get(name, name)
    )


def for_readers(frame: Any) -> Any:
    """A result's table, with its headers, quantities and methods in words."""
    frame = frame.copy()
    if {"quantity", "estimate", "method", "note"} <= set(frame):
        # Such a note says how to get the p-value in Python.
        untested = (frame["method"] == "statistic") & (frame["quantity"] != "Q")
        frame["note"] = frame["note"].where(~untested | frame["estimate"].isna())
    for name in frame:
        if name == "quantity":
            frame[name] = frame[name].map(_header)
        elif str(name).rpartition("_")[2] == "method":
            frame[name] = frame[name].map(in_words)
        elif name == "note":
            frame[name] = frame[name].fillna("")
    return frame.rename(columns=lambda name: _header(str(name)))
