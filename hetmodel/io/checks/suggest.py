"""Which unread columns could play a role that the table lacks."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from hetmodel.arrays import Array
from hetmodel.io.columns.assign import Roles
from hetmodel.io.columns.profile import lopsidedness, mostly
from hetmodel.io.headers.tokenize import is_time
from hetmodel.io.headers.vocabulary import ARM_PARTS, COVARIATES, SPOILERS, TIME_UNITS, squash

Guess = list[tuple[str, int]]  # roles, and the columns that may play them
_HINTS = {
    "se": re.compile(r"^se|se$|err|fehler|^ee$"),
    "variance": re.compile(r"^var|var$|varian"),
    "sd": re.compile(r"^sd|sd$|dev|abw|spread|dispers|ecart|desv|sigma|^de$|^dp$"),
}
_MOST = 60  # unread columns that are tried in pairs


def unread_columns(roles: Roles, used: set[int] | None = None) -> list[int]:
    """Columns of numbers that play no part, and are not plainly about something else."""
    if used is None:
        used = {at for columns in roles.candidates.values() for at in columns}
    found = []
    for at, header in enumerate(roles.table.headers):
        if at in used or at == roles.label_column or roles.values[at].is_text:
            continue
        words = set(roles.table.parsed[at].words)
        values = roles.values[at]
        if roles.table.parsed[at].is_derived or (
            "followup" in words and not words & ARM_PARTS.keys()
        ):
            continue
        if "%" in header and not roles.by_header[at] and not re.search(r"\d", header):
            continue
        described = words & (COVARIATES | SPOILERS - {"log", "ln"}) or words <= {
            *(x for x in TIME_UNITS if len(x) > 1),
            "followup",
        }
        if (
            not (described and header)
            and values.is_numeric
            and not values.is_years
            and (not values.is_codes or roles.by_header[at])
        ):
            found.append(at)
    return found[:_MOST]


def _hint(roles: Roles, at: int) -> str | None:
    """The kind of spread that a header suggests."""
    if meaning := roles.by_header[at]:
        return meaning.stem if meaning.stem in _HINTS else None
    words = list(re.findall(r"[^\W\d_]+", roles.table.headers[at].casefold()))
    words = [squash(x) for x in (*words, *roles.table.parsed[at].words)]
    return next((x for x, form in _HINTS.items() if any(map(form.search, words))), None)


def _positive(roles: Roles, unread: list[int]) -> list[int]:
    """Those that could be a spread of the outcome: not another's, nor another statistic."""
    found = []
    for at in unread:
        meaning = roles.by_header[at]
        given = roles.values[at].given
        other = meaning and (meaning.stem not in _HINTS or _has_own_estimate(roles, at))
        if not other and (given >= 0).all() and given.any():
            found.append(at)
    return found


def _has_own_estimate(roles: Roles, at: int) -> bool:
    own = roles.by_header[at]
    return own is not None and any(
        x
        and not roles.meanings[other]
        and x.stem in ("mean", "median", "effect", "natural")
        and (x.arm, set(x.about)) == (own.arm, set(own.about))
        and (own.about or own.symbol == x.symbol != "")
        for other, x in enumerate(roles.by_header)
    )


def _arm_of(roles: Roles, at: int) -> str:
    """By a word in its header, or else by the arm's column that it follows."""
    sides = {ARM_PARTS[x] for x in roles.table.parsed[at].words if x in ARM_PARTS}
    if len(sides) == 1:
        return sides.pop()
    before = roles.meanings[at - 1] if at else None
    return before.arm if before else ""


def _arms_spreads(roles: Roles, positive: list[int]) -> Iterator[Guess]:
    for one, two in combinations(positive, 2):
        arms = (_arm_of(roles, one), _arm_of(roles, two))
        hint = _hint(roles, one)
        words = (set(roles.table.parsed[at].words) for at in (one, two))
        alike = len(next(words) ^ next(words)) <= 2 and hint is not None
        whole = roles.values[one].is_whole and roles.values[two].is_whole
        beside = all((x := roles.meanings[at - 1]) and x.stem == "mean" for at in (one, two))
        if (sorted(arms) == ["1", "2"] and (hint or beside or not whole)) or (
            alike and not any(arms[1:])
        ):
            first, second = (two, one) if arms == ("2", "1") else (one, two)
            yield [((hint or "sd") + "1", first), ((hint or "sd") + "2", second)]


def _limits(roles: Roles, centre: Array, unread: list[int], arm: str = "") -> Iterator[Guess]:
    for low, high in combinations(unread, 2):
        for one, two in ((low, high), (high, low)):
            lower = roles.values[one].numbers
            upper = roles.values[two].numbers
            if mostly((lower <= centre) & (centre <= upper), centre, lower, upper):
                with np.errstate(all="ignore"):
                    logs = lopsidedness(*np.log([centre, lower, upper]))
                if min(logs, lopsidedness(centre, lower, upper)) < 0.25 or abs(one - two) == 1:
                    yield [("lower" + arm, one), ("upper" + arm, two)]


def _centre(roles: Roles, *names: str) -> tuple[int, Array] | None:
    role = next((role for role in names if role in roles.candidates), None)
    if role is None:
        return None
    at = roles.candidates[role][0]
    return at, roles.values[at].numbers


def precision(roles: Roles, unread: list[int], by_values: bool = True) -> Iterator[Guess]:
    """Columns that could give the variances. Without `by_values`, only their headers count."""
    positive = _positive(roles, unread)
    arms = [_centre(roles, "mean" + arm, "median" + arm) for arm in "12"]
    own = _centre(roles, "effect", "natural", "mean", "median")
    if arms[0] and arms[1]:
        for guess in _arms_spreads(roles, positive):
            if by_values or _hint(roles, guess[0][1]):
                yield guess
        if by_values:
            for first in _limits(roles, arms[0][1], unread, "1"):
                for second in _limits(
                    roles, arms[1][1], [x for x in unread if x not in dict(first).values()], "2"
                ):
                    yield first + second
            yield from _limits(roles, arms[0][1] - arms[1][1], unread)
    if own and by_values:
        yield from _limits(roles, own[1], unread)
    for at in positive:
        hint = _hint(roles, at)
        if hint == "sd" and ((arms[0] and not own) or "pooled" in roles.table.parsed[at].words):
            yield [("sd1", at), ("sd2", at)]
        elif hint:
            yield [("se" if hint == "sd" and "mean" not in roles.candidates else hint, at)]
    for at in positive if by_values and own else ():
        if not _hint(roles, at) and _could_be_a_spread(roles, at, *own):  # type: ignore[misc]
            yield [("sd" if "mean" in roles.candidates else "se", at)]
    for at in unread if by_values else ():  # an interval in one cell, or half of one
        meaning = roles.by_header[at]
        if meaning and meaning.stem in ("lower", "upper") and not _has_own_estimate(roles, at):
            yield [(role, at) for role in meaning.roles]


def _could_be_a_spread(roles: Roles, at: int, centre_at: int, centre: Array) -> bool:
    """It stands among the statistics, has decimals, and is of a size to explain the estimates."""
    values = roles.values[at]
    known = [i for i, x in enumerate(roles.meanings) if x and i]
    given = centre[np.isfinite(centre)]
    if not len(given) or not min(known, default=0) - 1 <= at <= max(known, default=0) + 1:
        return False
    if values.is_whole and not (at == centre_at + 1 and len(given) >= 3):
        return False
    if "mean" in roles.candidates:
        return bool(np.median(values.given) < 20.0 * np.abs(given).max())
    return bool(np.median(values.given) < 3.0 * max(np.ptp(given), 0.5 * np.abs(given).max()))


def second_arm(roles: Roles) -> Iterator[Guess]:
    """Unread columns that mirror those of the one arm, in their headers or in their numbers."""
    own: dict[str, int] = {
        role: roles.candidates[role][0]
        for role in ("n", "mean", "median", "events", "sd", "se", "nonevents", "time")
        if role in roles.candidates
    }
    centre = next((role for role in ("mean", "median", "events") if role in own), None)
    unread = unread_columns(roles)
    headers = roles.table.parsed
    groups: dict[object, dict[str, int]] = {}
    for at in unread if centre else ():
        meaning = roles.by_header[at]
        key = headers[at].key
        if meaning and any(map(is_time, meaning.about)):
            continue
        if meaning and meaning.stem in own:
            groups.setdefault((meaning.arm, frozenset(meaning.about)), {})[meaning.stem] = at
        for role, column in own.items():
            stem = headers[column].key
            if key != stem and (key.startswith(stem) or key.endswith(stem)):
                groups.setdefault(
                    key.removeprefix(stem) if key.startswith(stem) else key.removesuffix(stem), {}
                )[role] = at
    alike = [
        group for group in groups.values() if centre in group and len(group) >= min(2, len(own))
    ]
    first = min(own.values(), default=0)
    for start in unread if centre and len(own) > 1 else ():
        group = {role: at - first + start for role, at in own.items()}
        if all(at in unread and _of_a_size(roles, at, own[role]) for role, at in group.items()):
            alike.append(group)
    for group in alike:
        side = "2" if min(group.values()) > first else "1"
        side = next((x.arm for at in group.values() if (x := roles.by_header[at]) and x.arm), side)
        other = "1" if side == "2" else "2"
        yield sorted(
            [(role + side, at) for role, at in group.items()]
            + [(role + other, own[role]) for role in group],
            key=lambda pair: (pair[0][-1], pair[1]),
        )


def _of_a_size(roles: Roles, at: int, other: int) -> bool:
    one = roles.values[at]
    two = roles.values[other]
    if min(len(one.given), len(two.given)) < 3 or (two.is_whole and not one.is_whole):
        return False
    sizes = np.abs(one.given).mean(), np.abs(two.given).mean()
    return bool(max(sizes) < 4.0 * min(sizes))


def by_headers(roles: Roles) -> Iterator[Guess]:
    """What the unread headers would be, a group for each thing that they are about."""
    groups: dict[frozenset[str], Guess] = {}
    for at, meaning in enumerate(roles.by_header):
        if meaning and not roles.meanings[at] and roles.values[at].is_numeric:
            groups.setdefault(frozenset(meaning.about), []).append((meaning.roles[0], at))
    lacking = not {"effect", "natural", "events", "events1", "mean1"} & roles.candidates.keys()
    for about, guess in groups.items():
        if about & COVARIATES and not lacking:
            continue
        wanted = [(role, at) for role, at in guess if role not in roles.candidates]
        if wanted and len(dict(wanted)) == len(wanted):
            yield wanted


def other_arm(roles: Roles) -> Iterator[Guess]:
    """Unread columns in the places of what only one arm has."""
    lacking = {
        role[:-1] + "21"[int(role[-1]) - 1]: columns[0]
        for role, columns in roles.candidates.items()
        if role[-1] in "12" and role != "q1"
    }
    unread = unread_columns(roles)
    guess = []
    for role, mirror in lacking.items():
        if role not in roles.candidates:
            same = [
                at
                for at in unread
                if (x := roles.by_header[at]) and x.stem == role[:-1].rstrip("_")
            ]
            same = same or [
                at for at in unread if not roles.by_header[at] and _of_a_size(roles, at, mirror)
            ]
            words = set(roles.table.parsed[mirror].words)
            size = _typical(roles, mirror)
            same.sort(
                key=lambda at, words=words, size=size: (  # type: ignore[misc]
                    -len(words.intersection(roles.table.parsed[at].words)),
                    abs(_typical(roles, at) - size),
                )
            )
            guess += [(role, at) for at in same[:1]]
            unread = [at for at in unread if at not in same[:1]]
    if guess:
        yield guess


def _typical(roles: Roles, at: int) -> float:
    given = roles.values[at].given
    return float(given.mean()) if len(given) else 0.0
