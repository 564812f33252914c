"""Which role a header names: by the whole header if it is known, and otherwise by its parts."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from hetmodel.io.headers.tokenize import (
    Meaning,
    about_of,
    is_time,
    pieced,
    split_role,
    symbol_of,
    tokens,
    with_arm,
)
from hetmodel.io.headers.units import split_level, without_remarks
from hetmodel.io.headers.vocabulary import (
    ANALYSIS_SCALE,
    ARM_OF,
    ARM_PARTS,
    COMPOSITE,
    COVARIATES,
    FILLER,
    IDLE_PARTS,
    LABELS,
    NATURAL_SCALE,
    PER_ARM,
    PER_STUDY,
    SPOILERS,
    STATED,
    TIMES,
    VAGUE,
    squash,
)

ARM_ROLES = (*dict.fromkeys(PER_ARM.values()), "variance", "iqr")
ROLES = (
    *("study", "effect", "natural", "t", "p", "oe", "oe_variance", "arm", "correlation", "measure"),
    *(with_arm(role, arm) for arm in ("", "1", "2") for role in ARM_ROLES),
)


def _statistic(key: str, arm: str) -> Meaning | None:
    roles = (PER_ARM[key],) if key in PER_ARM else COMPOSITE.get(key)
    return Meaning(tuple(with_arm(role, arm) for role in roles)) if roles else None


def _effect(key: str) -> Meaning | None:
    found = _effect_named(key)
    return found and replace(found, symbol=symbol_of(key))


def _effect_named(key: str) -> Meaning | None:
    logged = re.fullmatch(r"(?:log|ln)(.+)", key)
    if logged and NATURAL_SCALE.get(logged[1]) not in (None, "ZCOR", "PLO"):
        return Meaning(("effect",), NATURAL_SCALE[logged[1]], scale_is_stated=True)
    if key in ANALYSIS_SCALE:
        return Meaning(("effect",), ANALYSIS_SCALE[key], scale_is_stated=True)
    if key in NATURAL_SCALE:
        return Meaning(("natural",), NATURAL_SCALE[key])
    if PER_STUDY.get(key) == "effect":
        return Meaning(("effect",), scale_is_stated=key in STATED)
    return None


def _look_up(key: str) -> Meaning | None:
    if key in LABELS:
        return Meaning(("study",), rank=list(LABELS).index(key))
    if found := _effect(key):
        return found
    if key in PER_STUDY:
        return Meaning((PER_STUDY[key],), scale_is_stated=True)
    if found := _statistic(key, ""):
        return found
    for ending, roles in (("ci", ("lower", "upper")), ("se", ("se",))):
        if key.endswith(ending) and (found := _effect(key[: -len(ending)])):
            return replace(found, roles=found.roles + roles)
    for start, role in (("se", "se"), ("standarderror", "se"), ("var", "variance")):
        if key.startswith(start) and len(key) > 3 and (found := _effect(key[len(start) :])):
            return replace(found, roles=(role,))
    for word, arm in ARM_OF.items() if key not in TIMES else ():
        rests = [key.removeprefix(word), key.removesuffix(word), key.removesuffix(word + "i")]
        for rest in rests:
            if rest != key and (found := _statistic(rest, arm)):
                return found
    return None


def _from_words(text: str) -> Meaning | None:
    words = re.findall(r"[^\W_]+", text)
    plain = [word for word in words if word not in FILLER]
    if found := _look_up(squash("".join(words))) or _look_up(squash("".join(plain))):
        return found
    # "Effect size (r)" names its measure, though not whether the numbers are r or Fisher's z.
    # (g) and (d) may as well be grams and days.
    key = squash("".join(word for word in plain if word not in VAGUE))
    found = _look_up(key) if key not in ("g", "d") else None
    if found and found.measure and found.roles[0] in ("effect", "natural"):
        return replace(found, roles=("effect", *found.roles[1:]))
    found = _look_up(squash("".join(word for word in plain if word != "ci")))
    return found if found and found.roles[0].startswith(("lower", "upper")) else None


@lru_cache(maxsize=4096)
def meaning_of(header: str) -> Meaning | None:
    """The meaning of a header that is known whole, but for remarks in brackets."""
    if len(header) > 120 or re.search(r"(?i)^\W*(se|sd|r)\s*(²|\^)|^1\s*/", header):
        return None
    header = header.replace("(hr)", "(h)")  # hours, not a hazard ratio
    level, text = split_level(re.sub(r"(?i)\bno\.\s(?=event)", "number ", header))
    if "%" in text:  # a percentage is not the proportion or the count that a role needs
        return None
    found = _from_words(text) or _from_words(without_remarks(text))
    if found is None or (level is not None and not is_interval(found)):
        return None
    sides = {ARM_PARTS[x] for x in tokens(header) if len(x) > 2 and x in ARM_PARTS}
    if found.arm and len(sides) == 1 and found.arm not in sides:  # "Group 1 (control)"
        return replace(found, roles=tuple(with_arm(split_role(x)[0], *sides) for x in found.roles))
    return found if found.roles[0] in ("study", "arm") else replace(found, about=about_of(header))


def is_interval(meaning: Meaning | None) -> bool:
    return meaning is not None and meaning.roles[-1].startswith(("lower", "upper"))


def arm_named(text: str) -> str | None:
    """ "1" or "2" if the text is a word for the treatment or the control arm."""
    key = squash(re.sub(r"(?i)\b(group|arm)\b", "", text))
    return ARM_PARTS.get(key) if len(key) > 1 and not key.isdigit() else None


# Short names whose meaning depends on the company they keep: (needed, header, role).
_IN_COMPANY = (
    (("ai",), "ci", "events2"),
    (("xi", "mi"), "mi", "nonevents"),
    (("x1i",), "t1i", "time1"),
    (("x2i",), "t2i", "time2"),
    (("xi", "ti"), "ti", "time"),
    (("me", "sc"), "se", "sd1"),
    (("me", "sc"), "sc", "sd2"),
    (("xe", "sc"), "se", "sd1"),
    (("xe", "sc"), "sc", "sd2"),
    (("npost", "nposc"), "npost", "events1"),
    (("ne", "ec"), "ee", "events1"),
    (("ne", "ec"), "ec", "events2"),
    (("oe",), "variance", "oe_variance"),
    (("oe",), "var", "oe_variance"),
    (("oe",), "v", "oe_variance"),
    *(
        (tuple("abcd"), header, role)
        for header, role in zip(
            "abcd", ("events1", "nonevents1", "events2", "nonevents2"), strict=True
        )
    ),
)
_ALONE = {"xi": "events", "mi": "mean", "sdi": "sd", "nnegt": "nonevents1"}
_ALONE |= {"nposc": "events2", "nnegc": "nonevents2"}
_NO_ARM = {
    "total",
    "all",
    "overall",
    "pooled",
    "both",
    "diff",
    "difference",
    "n",
    "sd",
    "se",
    "tot",
}
_CORE = ("n", "mean", "median", "sd", "se", "variance", "events", "nonevents", "time")


def known_whole(headers: Sequence[str]) -> list[Meaning | None]:
    keys = [squash(header) for header in headers]
    present = set(keys)
    special = _ALONE | {
        key: role for needed, key, role in _IN_COMPANY if present.issuperset(needed)
    }
    return [
        Meaning((special[key],)) if key in special else meaning_of(header)
        for key, header in zip(keys, headers, strict=True)
    ]


@lru_cache(maxsize=256)
def meanings(
    headers: tuple[str, ...], control: str | None = None
) -> tuple[tuple[Meaning | None, ...], dict[str, str]]:
    """Each header's meaning, and any words for the arms that only these headers show."""
    headers = _with_and_without(headers)
    extra = dict[str, str]()
    found = [own or pieced(h) for h, own in zip(headers, known_whole(headers), strict=True)]
    if control is not None and any({*tokens(control)} < {*tokens(h)} for h in headers):
        extra = dict.fromkeys(tokens(control), "2")
        found = _with_arm_words(headers, found, extra)
    if mirrored := _mirrored_arm(headers, found, ARM_PARTS | extra):
        extra = extra | mirrored
        found = _with_arm_words(headers, found, extra)
    # In ecology X is a mean.
    spread = {x.arm for x in found if x and x.stem == "sd"}
    spread -= {x.arm for x in found if x and x.stem == "mean"}
    for at, meaning in enumerate(found):
        if (
            meaning
            and meaning.stem == "events"
            and meaning.arm in spread - {""}
            and "x" in tokens(headers[at])
        ):
            found[at] = replace(meaning, roles=("mean" + meaning.arm,), exact=False)
    return tuple(found), extra


def _with_and_without(headers: tuple[str, ...]) -> tuple[str, ...]:
    """ "Mean no drug" beside "Mean drug" is the control's: the headers, saying so."""
    form = re.compile(r"(?i)(?<![a-z])(?:no|non|without)[\W_]?([a-z]{3,})")
    names = Counter(x[1].casefold() for h in headers if (x := form.search(h)) and not meaning_of(h))
    for name, count in names.items():
        plain = {squash(form.sub(name, h)) for h in headers if form.search(h)} & set(
            map(squash, headers)
        )
        if len(plain) >= count >= 2 and name not in ARM_PARTS.keys() | COVARIATES:
            own = re.compile(form.pattern.replace("[a-z]{3,}", name))
            return tuple(own.sub(" control ", header) for header in headers)
    return headers


def _with_arm_words(
    headers: Sequence[str], found: list[Meaning | None], extra: dict[str, str]
) -> list[Meaning | None]:
    return [
        pieced(header, ARM_PARTS | extra) if extra.keys() & set(tokens(header)) else meaning
        for header, meaning in zip(headers, found, strict=True)
    ]


def _mirrored_arm(
    headers: Sequence[str], found: list[Meaning | None], arms: dict[str, str]
) -> dict[str, str]:
    """If one arm is known, the words that stand in its place in other headers, as "Drug" does."""
    sided = [at for at, x in enumerate(found) if x and x.arm and x.stem in _CORE]
    sides = {found[at].arm for at in sided}  # type: ignore[union-attr]
    if len(sides) != 1:
        return {}
    each = [set(tokens(header)) - IDLE_PARTS for header in headers]
    shapes = {frozenset(each[at] - arms.keys()) for at in sided}
    rests = Counter(frozenset(x - shape) for shape in shapes for x in each if shape < x)
    barred = arms.keys() | _NO_ARM | COVARIATES | SPOILERS
    rests = Counter({x: n for x, n in rests.items() if not x & barred and not any(map(is_time, x))})
    counts: Counter[str] = Counter()
    for rest, count in rests.items():  # "Sup" and "Supplement" are one word
        counts[min(rest)[:3] if len(rest) == 1 else " ".join(sorted(rest))] += count
    beside = [each[at] for at in (sided[0] - 1, sided[0] + 1) if 0 <= at < len(each)]
    names = [
        rest
        for rest in rests
        if counts[min(rest)[:3] if len(rest) == 1 else " ".join(sorted(rest))]
        >= max(len(shapes) - 1, 2)
        or (len(shapes) == 1 and (rest <= {"case", "cases"} or any(rest < x for x in beside)))
    ]
    if len({min(rest)[:3] for rest in names}) != 1 or (len(names) > 1 and max(map(len, names)) > 1):
        return {}
    return dict.fromkeys(sorted(set().union(*names)), "1" if sides == {"2"} else "2")
