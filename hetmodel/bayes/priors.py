"""The priors that users choose from: `hetmodel.priors`."""

from __future__ import annotations

import re
from dataclasses import fields

from hetmodel.bayes.empirical import Rhodes, Turner
from hetmodel.bayes.families import (
    Exponential,
    Flat,
    HalfCauchy,
    HalfNormal,
    HalfT,
    LogNormal,
    Normal,
    Prior,
    Uniform,
)
from hetmodel.errors import DataError, unknown

__all__ = [
    "Exponential",
    "Flat",
    "HalfCauchy",
    "HalfNormal",
    "HalfT",
    "LogNormal",
    "Normal",
    "Rhodes",
    "Turner",
    "Uniform",
    "parse",
]

_CLASSES = (
    Normal,
    Flat,
    HalfNormal,
    HalfCauchy,
    HalfT,
    Exponential,
    LogNormal,
    Uniform,
    Turner,
    Rhodes,
)
_BY_NAME = {kind.__name__.casefold(): kind for kind in _CLASSES}


def parse(text: str) -> Prior:
    """A prior from its text.

    Args:
        text: Such as "half-normal(0.5)" or "Turner(pain, drug-placebo)".
    """
    found = re.fullmatch(r"\s*([A-Za-z _-]+?)\s*(?:[(:]([^()]*)\)?)?\s*", text)
    name = re.sub(r"[ _-]", "", found[1]).casefold() if found else text
    if not found or name not in _BY_NAME:
        raise unknown("prior", text, (kind.__name__ for kind in _CLASSES))
    kind = _BY_NAME[name]
    parts = [part.strip(" '\"") for part in (found[2] or "").split(",") if part.strip()]
    try:
        return kind(*(parts if kind in (Turner, Rhodes) else map(float, parts)))
    except DataError:
        raise
    except (TypeError, ValueError):
        form = f"{kind.__name__}({', '.join(field.name for field in fields(kind))})"
        raise DataError(f"Cannot read the prior {text!r}. Write it as {form}.") from None
