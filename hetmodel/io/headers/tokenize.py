"""A header taken apart: its statistic, its arm, its outcome and its time point."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from hetmodel.io.headers import vocabulary as words
from hetmodel.io.headers.units import split_level, without_remarks, without_units

_EFFECTS = {word for word, role in words.PER_STUDY.items() if role == "effect"}
_EFFECTS |= words.GENERIC_PARTS | words.LOGGED_PARTS
_ANALYSIS = words.ANALYSIS_SCALE | words.ANALYSIS_PARTS
_NATURAL = words.NATURAL_SCALE | words.NATURAL_PARTS
_LOGGED = {
    start + word: measure
    for word, measure in _NATURAL.items()
    for start in ("log", "ln")
    if measure not in ("ZCOR", "PLO")
}
_MEASURES = _ANALYSIS | _NATURAL | _LOGGED
_CORE = {*words.STATISTIC_PARTS, *words.COMPOSITE, *_EFFECTS, *_MEASURES}
_KNOWN = {*_CORE, *words.ARM_PARTS, *words.TIMES, *words.IDLE_PARTS, *words.TIME_UNITS}
_KNOWN |= words.SPOILERS | words.COVARIATES
_SAME_SYMBOL = {"hedgesg": "g", "hedges": "g", "hedgeg": "g", "cohensd": "d", "cohend": "d"}
_OWN_OUTCOME = {"deaths": "death", "death": "death", "responders": "responder"}
_PRECISION = ("se", "variance", "lower", "upper", "t", "p")


@dataclass(frozen=True)
class Meaning:
    """What a column holds: one role, or several in each cell, as in `55 (47)`."""

    roles: tuple[str, ...]
    measure: str | None = None  # the measure that the header names
    scale_is_stated: bool = False  # False for an "Estimate", which may be a ratio or its log
    rank: int = 0  # among headers for the study's label
    symbol: str = ""  # the word for the effect that it is, or whose precision it gives
    about: tuple[str, ...] = ()  # its outcome and time point
    exact: bool = True  # the header is known whole, not pieced together

    @property
    def stem(self) -> str:
        return split_role(self.roles[0])[0]

    @property
    def arm(self) -> str:
        return split_role(self.roles[0])[1]


def with_arm(role: str, arm: str) -> str:
    return f"{role}_{arm}" if arm and role[-1].isdigit() else role + arm


def split_role(role: str) -> tuple[str, str]:
    if role[-1] in "12" and role != "q1":
        return role[:-1].rstrip("_"), role[-1]
    return role, ""


def _segments(word: str, most: int = 4) -> list[str] | None:
    """A run of known words, as `varofd` is; at most two of them single letters."""
    if word in _KNOWN:
        return [word]
    for end in range(len(word) - 1, 0, -1) if most > 1 else ():
        if word[:end] in _KNOWN and (rest := _segments(word[end:], most - 1)):
            found = [word[:end], *rest]
            if sum(len(x) == 1 for x in found) <= 2 - (len(found) > 2):
                return found
    return None


def _could_be_glued(parts: list[str]) -> bool:
    """Most words can be spelt with letters that stand for something, so the parts must add up."""
    statistics = {words.STATISTIC_PARTS[x] for x in parts if x in words.STATISTIC_PARTS}
    effect = any(x in _EFFECTS or x in _MEASURES for x in parts if x != "r")
    sided = any(x in words.ARM_PARTS for x in parts)
    if (
        ("ci" in parts and min(map(len, parts)) == 1)
        or len(set(parts)) < len(parts)
        or {"iv", "in", "at", "gr", "for", "per", "the"} & set(parts)
    ):
        return False
    return (
        bool(_CORE.intersection(parts)) and len(statistics - {"n"}) < 2 and not (effect and sided)
    )


def _split(word: str, alone: bool) -> list[str]:
    """Two letters are two parts only if `alone`, with no other statistic in the header."""
    lower = word.casefold()
    if lower in _KNOWN:
        return [lower]
    pieces = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+", word)
    if len(pieces) > 1 and all(piece.casefold() in _KNOWN or piece.isdigit() for piece in pieces):
        return [piece.casefold() for piece in pieces]
    found = _segments(lower) if 2 - alone < len(lower) <= 30 else None
    if found and _could_be_glued(found):
        return found
    return [x for piece in pieces for x in _split(piece, alone)] if len(pieces) > 1 else [lower]


@lru_cache(maxsize=4096)
def tokens(header: str) -> tuple[str, ...]:
    """The header's words, with known phrases joined and time points in one spelling."""
    text = unicodedata.normalize("NFKD", without_units(header[:120]))
    text = re.sub(r"(?i)(confidence|credible)[\W_]*intervals?", " ci ", text)
    text = re.sub(r"(?i)(pre|post)-?(treatment|intervention)", r"\1", text)
    text = re.sub(r"['\u2019]s\b|[\u0300-\u036f]", "", text)
    text = re.sub(r"(?i)(?<![a-z])t(\d)(?!\d)", r" time \1 ", text)
    text = re.sub(r"(?i)\bno\.\s", "number ", text)
    given = re.findall(r"[^\W_]+", text)
    alone = not _CORE.intersection(word.casefold() for word in given)
    found = [x for word in given for x in _split(word, alone)]
    joined: list[str] = []
    while found:
        size = next(n for n in (4, 3, 2, 1) if n == 1 or _is_phrase(found[:n], n))
        word = "".join(found[:size])
        found = found[size:]
        before = joined[-1] if joined else ""
        if word.isdigit() and before in words.TIME_UNITS:
            joined[-1] = f"{words.TIME_UNITS[before]} {int(word)}"
        elif word in words.TIME_UNITS and before.isdigit() and word != "time":
            joined[-1] = f"{words.TIME_UNITS[word]} {int(before)}"
        else:
            joined.append(words.TIMES.get(word, word))
    return tuple("baseline" if word.endswith(" 0") else word for word in joined)


def _is_phrase(parts: list[str], size: int) -> bool:
    # Letters that stand apart are parts of their own: "s e" is an arm's SD, not an SE.
    apart = (
        any(len(x) == 1 and (x in words.ARM_PARTS or x == "i") for x in parts[1:])
        and parts[0] != "t"
    )
    apart |= max(map(len, parts), default=0) == 1 and "".join(parts) not in ("nn", "q1", "q3")
    return len(parts) == size and "".join(parts) in _KNOWN and not apart


def is_time(word: str) -> bool:
    return word in words.TIMES.values() or " " in word


def about_of(header: str) -> tuple[str, ...]:
    """What a header that is known whole says of its outcome and time point."""
    found = tokens(header)
    rest = (_OWN_OUTCOME.get(x, x) for x in found if x in _OWN_OUTCOME or is_time(x))
    remarks = " ".join(re.findall(r"[(\[]([^()\[\]]*)[)\]]", header))
    return tuple(
        dict.fromkeys((*(x for x in tokens(remarks) if x not in _KNOWN and not x.isdigit()), *rest))
    )


def symbol_of(word: str) -> str:
    return _SAME_SYMBOL.get(word, word)


def _arm(found: list[str], arms: Mapping[str, str]) -> tuple[str | None, list[str]]:
    """The arm, or None if two are named; and the other words. A word outranks a letter."""
    if any(arms.get(x) == "2" and len(x) > 1 for x in found):  # "post treatment, control"
        timed = {x for before, x in pairwise(found) if before in ("baseline", "final")}
        found = [x for x in found if x not in timed & {"treatment", "intervention"}]
    named = [x for x in found if x in arms]
    if own := [x for x in named if x not in words.ARM_PARTS]:
        named = own
    best = [x for x in named if len(x) > 1] or [x for x in named if not x.isdigit()] or named
    sides = {arms[x] for x in best}
    if len(sides) > 1:
        return None, found
    return next(iter(sides), ""), [x for x in found if x not in best]


def _statistic(found: list[str]) -> tuple[tuple[str, ...], list[str]] | None:
    """The one statistic that these words name, and the words that are left."""
    roles = {
        x: words.COMPOSITE.get(x) or (words.STATISTIC_PARTS[x],) for x in found if x in _STATISTICS
    }
    if len(set(roles.values())) > 1:  # "m_n" is the men's n
        roles = {x: role for x, role in roles.items() if x not in ("m", "s", "v")} or roles
    rest = [_OWN_OUTCOME.get(x, x) for x in found if x not in roles or x in _OWN_OUTCOME]
    kinds = set(roles.values())
    if kinds & {("lower",), ("upper",)}:
        kinds -= {("lower", "upper")}
    if len(kinds) > 1:  # "number of events", "SD of the mean", "mean time", "deaths, time at risk"
        counted = {("events",), ("nonevents",)} & kinds or {"sample", "total"} & set(roles)
        for minor in (
            ("n",) if counted else (),
            ("mean",) if kinds & _SPREADS else (),
            ("time",),
            ("events",),
        ):
            if len(kinds) > 1 and minor in kinds:
                kinds.remove(minor)
                rest += [x for x in roles if roles[x] == minor in _OUTCOMES and x not in rest]
    return (next(iter(kinds), ()), rest) if len(kinds) < 2 else None


_STATISTICS = {*words.STATISTIC_PARTS, *words.COMPOSITE}
_SPREADS = {("sd",), ("se",), ("variance",), ("lower",), ("upper",)}
_OUTCOMES = (("time",), ("events",))


def is_derived(header: str) -> bool:
    """As `SE²`, `1/SE` and `tau2` are, whose digits name no arm."""
    return re.search(r"(?i)²|\^|\b1\s*/|\b(tau|i)2\b", header) is not None


def pieced(header: str, arms: Mapping[str, str] = words.ARM_PARTS) -> Meaning | None:
    """The meaning of a header that is not known whole. `arms` gives the words for each arm."""
    level, text = split_level(header)
    if (
        is_derived(without_remarks(header))
        or "%" in text
        or "‰" in text
        or (re.search(r"000|\(iqr|quartile\)", text) and "median" not in text)
    ):
        return None
    found = [x for x in tokens(header) if x not in words.IDLE_PARTS]
    if level is not None:
        figures = re.findall(r"\d+", f"{level:g}")
        found = [x for x in found if x not in figures]
    if "ci" in found or level is not None:
        found = [{"l": "lower", "u": "upper", "h": "upper"}.get(x, x) for x in found]
    arm, found = _arm(found, arms)
    if arm is None or words.SPOILERS.intersection(found):
        return None
    if arm:
        found = [{"r": "events", "e": "events", "diff": "change"}.get(x, x) for x in found]
    named = [x for x in found if (x in _EFFECTS or x in _MEASURES) and not arm]
    if {"mean", "median", "sd", "n"} & {words.STATISTIC_PARTS.get(x) for x in found}:
        named = [x for x in named if len(x) > 1]  # "mean B" is a group's
    statistic = _statistic([x for x in found if x not in named])
    if statistic is None:
        return None
    roles = statistic[0]
    about = tuple(dict.fromkeys(statistic[1]))
    if level is not None and not {"lower", "upper"} & set(roles):
        return None
    if named:
        return _of_an_effect(header, named, roles, about)
    if not roles or (arm and roles[0] in ("t", "p")) or (not arm and "".join(about).isdigit()):
        return None
    return Meaning(tuple(with_arm(role, arm) for role in roles), about=about, exact=False)


def _of_an_effect(
    header: str, named: list[str], roles: tuple[str, ...], about: tuple[str, ...]
) -> Meaning | None:
    """An effect, or its precision."""
    if roles == ("sd",) and {"diff", "difference"} >= set(named):
        return Meaning(roles, about=(*about, "change"), exact=False)
    specific = [x for x in named if x in _MEASURES]
    if len({_MEASURES[x] for x in specific}) > 1:
        return None
    word = (specific or named)[-1]
    measure = _MEASURES.get(word)
    logged = word not in _NATURAL
    if measure == "ZCOR" and {"baseline", "final"} <= set(about):
        return Meaning(("correlation",), exact=False)
    centre = "effect" if logged or len(named) > len(specific) else "natural"
    bracketed = re.search(r"[(\[±]", header) is not None
    if roles in ((), ("mean",)):
        roles = (centre,)
    elif roles == ("lower", "upper") or (
        roles == ("se",) and bracketed and tokens(header)[0] in named
    ):
        roles = (centre, *roles)
    elif roles[0] not in _PRECISION:
        return None
    stated = logged and (measure is not None or word in words.STATED or word in words.LOGGED_PARTS)
    return Meaning(roles, measure, stated, 0, symbol_of(word), about, exact=False)
