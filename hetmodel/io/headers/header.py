"""A parsed header. The later stages of the reader ask this, and never parse the text again."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from hetmodel.data.measures import Measure
from hetmodel.io.headers.parse import arm_named
from hetmodel.io.headers.tokenize import Meaning, is_derived, pieced, tokens
from hetmodel.io.headers.units import folded, split_level, unit_of, without_remarks
from hetmodel.io.headers.vocabulary import squash

_OF_AN_EFFECT = {
    "": "effect",
    "se": "se",
    "v": "variance",
    "var": "variance",
    "variance": "variance",
}


@dataclass(frozen=True)
class Header:
    text: str  # with any heading from the row above
    own_text: str  # without it
    key: str  # its letters and digits, in lower case
    words: tuple[str, ...]  # with known phrases joined, and time points in one spelling
    arm: str | None  # "1" or "2", if it is nothing but a word for an arm
    unit: str | None  # of measurement
    period: str | None  # the unit of time that it names anywhere
    is_derived: bool  # as "1/SE" is
    names_interval: bool
    names_quantiles: bool

    def read_as(self, statistic: str, arms: Mapping[str, str]) -> Meaning | None:
        """Its meaning if it is taken to hold this statistic, such as "mean"."""
        return pieced(f"{statistic} of {self.text}", arms)

    def as_ratio(self, measure: Measure) -> Meaning | None:
        """Its meaning as "VR", "lnVR" or "var_lnVR", for a ratio that the vocabulary lacks."""
        if self.key == squash(measure.name):
            return Meaning(("natural",), measure.name)
        found = re.fullmatch(rf"(.*)(?:ln|log){re.escape(squash(measure.name))}(.*)", self.key)
        role = found and _OF_AN_EFFECT.get(found[1] + found[2])
        return Meaning((role,), measure.name, scale_is_stated=True) if role else None


@lru_cache(maxsize=4096)
def parse_header(text: str, heading: str = "") -> Header:
    own_text = text[len(heading) :].strip()
    period = re.search(r"year|month|week|day|hour", text.casefold())
    return Header(
        text=text,
        own_text=own_text,
        key=squash(text),
        words=tokens(text),
        arm=arm_named(own_text),
        unit=unit_of(text),
        period=unit_of(f"({period[0]}s)") if period else None,
        is_derived=is_derived(without_remarks(text)),
        names_interval="ci" in re.findall(r"[a-z]+", split_level(text)[1]),
        names_quantiles=re.search(r"range|iqr|quartile", folded(text)) is not None,
    )
