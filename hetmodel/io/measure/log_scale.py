"""Whether a column holds a ratio or its log: by its header, by its numbers, or by asking."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.measures import Measure, Source
from hetmodel.data.transforms import LOG, LOGIT
from hetmodel.errors import DataError, warn
from hetmodel.io.columns.assign import Roles
from hetmodel.io.columns.profile import lopsidedness
from hetmodel.io.options import column_options
from hetmodel.notes import Note, caution

CHOOSE = "Choose with --measure (measure= in Python)"


def sampled_limits(roles: Roles) -> list[Array]:
    return [roles.sample(roles.candidates[role][0], role) for role in ("lower", "upper")]


def limits_are_natural(roles: Roles, scale: Measure) -> bool:
    if not (scale.transform and roles.has("effect", "lower", "upper")):
        return False
    effect = roles.sample(roles.candidates["effect"][0], "effect")
    lower, upper = sampled_limits(roles)
    with np.errstate(all="ignore"):
        transformed = lopsidedness(effect, scale.analysis(lower), scale.analysis(upper))
    possible = not ((lower <= scale.domain[0]) | (upper >= scale.domain[1])).any()
    return possible and transformed < min(0.1, 0.3 * lopsidedness(effect, lower, upper))


def settle_scale(roles: Roles, scale: Measure) -> None:
    """An "Estimate" of a ratio may be the ratio or its log. The numbers decide, or the user."""
    if "effect" in roles.candidates and not roles.meaning("effect").scale_is_stated:
        header = roles.header("effect")
        values = roles.numbers("effect")
        lower, upper = (
            roles.numbers(role) if role in roles.candidates else values * np.nan
            for role in ("lower", "upper")
        )
        tried = scale.link if scale.transform else LOG
        every = np.concatenate([values, lower, upper])
        possible = not ((every < tried.domain[0]) | (every > tried.domain[1])).any()
        with np.errstate(all="ignore"):
            as_given, transformed = (
                np.nansum(np.abs(2 * f(values) - f(lower) - f(upper)) / (f(upper) - f(lower)))
                for f in (np.asarray, tried.analysis)
            )
        natural = possible and transformed < 0.5 * as_given
        ratios = possible and not as_given < 0.5 * transformed
        if natural and scale.is_generic:
            raise DataError(
                f"The intervals of {header!r} look like those of a ratio. {CHOOSE}: OR, RR, HR, "
                "IRR or ROM."
            )
        if natural and scale.transform:
            at = roles.candidates.pop("effect")[0]
            meaning = roles.meaning_at(at)
            roles.meanings[at] = replace(meaning, roles=("natural", *meaning.roles[1:]))
            roles.candidates["natural"] = [at]
        elif ratios and scale.transform:
            raise DataError(
                f"Column {header!r} could hold the {scale.label} or the {scale.analysis_label}. "
                f"Say which with {_ready(roles, 'natural')} or {_ready(roles, 'effect')} "
                "(columns= in Python)."
            )
        if scale.transform:
            read_as = scale.label if natural else scale.analysis_label
            roles.table.notes.append(
                Note("scale-inferred", f"Column {header!r} was read as the {read_as}.")
            )
    elif "effect" in roles.candidates and "effect" not in roles.chosen:
        _warn_if_untransformed(roles, scale)
    if "natural" in roles.candidates and scale.transform:
        others = roles.has("lower", "upper") or (scale.arms == 1 and roles.has("n"))
        if not others and (doubtful := unlogged_precision(roles)):
            ready = column_options(roles.table.headers, [(doubtful[0], roles.column(doubtful[0]))])
            raise DataError(
                f"Column {roles.header(doubtful[0])!r} could be about the {scale.label} or the "
                f"{scale.analysis_label}. If the latter, say so with {ready}; otherwise give the "
                "interval."
            )
        roles.drop(*unlogged_precision(roles))
        if scale.source is Source.CORRELATION and roles.has("n"):
            # The formula is exact, and the column is rounded.
            roles.drop(*(x for x in ("se", "variance") if roles.has(x) and not roles.is_exact(x)))


def _ready(roles: Roles, role: str) -> str:
    return column_options(roles.table.headers, [(role, roles.column("effect"))])


def unlogged_precision(roles: Roles) -> list[str]:
    """The SE or variance beside a ratio, unless its header says that it is that of the log."""

    def logged(at: int) -> bool:
        meaning = roles.meanings[at]
        header = roles.table.headers[at].casefold()
        return (
            bool(meaning and meaning.measure and meaning.scale_is_stated)
            or "log" in header
            or "ln" in header
        )

    found = (role for role in ("se", "variance") if role not in roles.chosen)
    return [x for x in found if x in roles.candidates and not any(map(logged, roles.candidates[x]))]


def _warn_if_untransformed(roles: Roles, scale: Measure) -> None:
    """`TE` and `yi` are logs by custom, and the numbers may show that these are not."""
    meaning = roles.meaning("effect")
    if scale.link not in (LOG, LOGIT):
        return
    values = roles.sample(roles.column("effect"), "effect")
    given = values[np.isfinite(values)]
    if not len(given) or not ((given > scale.domain[0]) & (given < scale.domain[1])).all():
        return
    if roles.has("lower", "upper"):
        limits = sampled_limits(roles)
        with np.errstate(all="ignore"):
            logs = lopsidedness(*map(scale.analysis, (values, *limits)))
        likely = (limits[0][np.isfinite(limits[0])] > 0).all() and logs < 0.5 * lopsidedness(
            values, *limits
        )
    else:
        around_one = scale.link is LOGIT or (given.min() > 0.2 and 0.5 < np.median(given) < 2.5)
        likely = meaning.measure is None and len(given) >= 3 and around_one
    if likely and not limits_are_natural(roles, scale):
        note = (
            f"Column {roles.header('effect')!r} is read as the {scale.analysis_label}, but its "
            f"numbers look like the {scale.label} itself. Say which with "
            f"{_ready(roles, 'natural')} or {_ready(roles, 'effect')}."
        )
        remedy = ["--column", f"natural={roles.header('effect')}"]
        for role in () if roles.has("lower", "upper") else unlogged_precision(roles):
            remedy += ["--column", f"{role}={roles.table.headers[roles.candidates[role][0]]}"]
        roles.table.notes.append(warn(caution("looks-unlogged", note, remedy=remedy)))
