"""No quiet fallback: where an unread column could be the missing piece, refuse and name it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.measures import Measure, Source, names_of
from hetmodel.errors import DataError, listing, warn
from hetmodel.io.cells import as_text
from hetmodel.io.checks import suggest
from hetmodel.io.checks.suggest import Guess
from hetmodel.io.columns.assign import Roles
from hetmodel.io.columns.profile import SAMPLE
from hetmodel.io.headers.parse import arm_named
from hetmodel.io.options import column_options
from hetmodel.notes import Note, caution

_STRONG = ("reported", "SE", "CI")


def _names(roles: Roles, guess: Guess) -> str:
    table = roles.table
    shown = (table.sources.get(table.headers[at], table.headers[at]) for _, at in guess)
    return listing(map(repr, dict.fromkeys(shown)), 12)


def _unread_text(roles: Roles, at: int, header: str) -> str:
    values = roles.values[at]
    if roles.by_header[at] and (values.is_text or values.is_codes):
        return f"{header!r} (it holds text or codes)"
    return repr(header)


def unrecognised(roles: Roles, wanted: str) -> DataError:
    """The error for a table that lacks something, with the options that may settle it."""
    headers = [roles.table.sources.get(header, header) for header in roles.table.headers]
    found = [f"{headers[at[0]]!r} as {role}" for role, at in roles.candidates.items()]
    rest = [_unread_text(roles, at, x) for at, x in enumerate(headers) if not roles.meanings[at]]
    kinds = (
        suggest.other_arm(roles),
        suggest.second_arm(roles),
        suggest.precision(roles, suggest.unread_columns(roles)),
        suggest.by_headers(roles),
    )
    guess = next((guess for kind in kinds for guess in kind), None)
    if guess:
        remedy = (
            f"If that is what they hold, say {column_options(headers, guess)} (columns= in Python)."
        )
        if guess[0][0][-1] in "12":
            remedy += " Check the arms: 1 must be the treatment, and 2 the control."
    else:
        remedy = (
            "Give a column its role with --column ROLE=NAME (columns= in Python), such as effect, "
            "se, variance, or mean1, sd1, n1, events1 and the same with 2 for the control arm."
        )
    return DataError(
        f"The columns do not give {wanted}. Recognised: {listing(found, 20) or 'none'}. "
        f"Not recognised: {listing(rest, 30) or 'none'}. {remedy}"
    )


def refuse_second_arm(roles: Roles) -> None:
    """Before one arm is analysed although no measure for one arm was asked for."""
    if guess := next(suggest.second_arm(roles), None):
        own = {at for columns in roles.candidates.values() for at in columns}
        unread = [pair for pair in guess if pair[1] not in own]
        measure = names_of(Source.PROPORTION if "events" in roles.candidates else Source.ONE_MEAN)[
            0
        ]
        centre = next(x for x in ("mean", "median", "events") if x in roles.candidates)
        ready = column_options(roles.table.headers, [(centre, roles.candidates[centre][0])])
        named = "" if roles.is_exact(centre) else f" {ready}"
        raise DataError(
            f"The columns do not give both arms: {_names(roles, unread)} were not read, and could "
            f"be a second one. If so, say {column_options(roles.table.headers, guess)}, where 1 is "
            f"the treatment. To analyse one arm, say --measure {measure}{named}."
        )


def refuse_control_first(roles: Roles) -> None:
    """Arms that are only numbered, beside a column that calls the first one the control."""
    headers = roles.table.headers
    sided = [(x, at[0]) for x, at in roles.candidates.items() if x[-1] in "12" and x != "q1"]
    if not sided or any(x in roles.chosen or x[-1] not in headers[at] for x, at in sided):
        return
    for at, header in enumerate(headers):
        if "1" in header and roles.values[at].is_text and header.replace("1", "2") in headers:
            names = (
                roles.values[at].cells,
                roles.values[headers.index(header.replace("1", "2"))].cells,
            )
            for row, one, two in zip(roles.table.rows, *names, strict=False):
                if arm_named(as_text(one)) == "2" and arm_named(as_text(two)) != "2":
                    swapped = [(x[:-1] + "21"[int(x[-1]) - 1], at) for x, at in sided]
                    raise DataError(
                        f"Column {header!r} calls arm 1 {as_text(one)!r} in row {row}, but arm 1 "
                        "is read as the treatment. If it is the control in every row, say "
                        f"{column_options(headers, swapped)}; otherwise put the control second in "
                        "each."
                    )


def refuse_baseline(roles: Roles) -> None:
    """Baseline values are no outcome, unless the table has nothing else."""
    if not (columns := roles.outcomes.baseline_only):
        return
    guess = [(x.roles[0], at) for at in columns if (x := roles.meanings[at])]
    names = _names(roles, guess)
    ready = column_options(roles.table.headers, guess)
    if unread := suggest.unread_columns(roles):
        raise DataError(
            f"Columns {names} hold baseline values, and the outcome may be among "
            f"{_names(roles, [('', at) for at in unread])}. Give those their roles with --column "
            f"ROLE=NAME; or, to analyse the baseline, say {ready}."
        )
    text = f"Columns {names} hold baseline values, and those are pooled."
    roles.table.notes.append(warn(caution("baseline-pooled", text)))


def check_nothing_missed(
    roles: Roles, measure: Measure, used: Mapping[str, int], each: Mapping[str, Array]
) -> list[Note]:
    """Refuse to do without variances, or with poor ones, beside columns that could give them."""
    if measure.of_spreads and "sd1" in used:  # another SE would be that of the means
        return []
    effect, variance, source = (each[name][:SAMPLE] for name in ("effect", "variance", "source"))
    known = ~np.isnan(variance) & ~np.isnan(effect)
    strong = known & ((source == _STRONG[0]) | (source == _STRONG[1]) | (source == _STRONG[2]))
    sized = measure.from_sizes and measure.size_columns[0] in each and not np.isnan(effect).all()
    weak = ~strong & (
        ~np.isnan(effect) if "mean1" not in each else ~np.isnan(each["mean1"][:SAMPLE])
    )
    if not weak.any() or (sized and "mean1" not in each):
        return []
    understood = (roles.candidates.get(role, ()) for role in ("variance", "se", "lower", "upper"))
    unread = suggest.unread_columns(
        roles, {*used.values(), *(at for columns in understood for at in columns)}
    )
    unread = [at for at in unread if np.isfinite(roles.values[at].numbers[weak]).any()]
    declined = any(
        role.rstrip("12") in ("sd", "se", "variance", "lower", "upper") for role in roles.absent
    )
    guess = None if declined else next(suggest.precision(roles, unread, not strong.any()), None)
    if guess:
        poorer = (
            "no variances"
            if not known[weak].any()
            else f"variances from the {source[weak & known][0]}"
        )
        raise DataError(
            f"Column {_names(roles, guess)} was not read, and could give the studies' precision. "
            f"If so, say {column_options(roles.table.headers, guess)} (columns= in Python). To go "
            f"on with {poorer}, say --column {guess[0][0]}= (None in Python)."
        )
    if measure.raw and not known.any() and "sd1" in used and "n1" not in each:
        raise unrecognised(
            roles, "each arm's size, which the SDs need; for pairs, use --measure MC"
        )
    others = [
        at
        for at, x in enumerate(roles.values)
        if at not in used.values() and at != roles.label_column and x.is_numeric
    ]
    if others and not known.any() and not declined:
        names = _names(roles, [("", at) for at in others])
        text = f"No SD or SE was found. If one is among {names}, give it its role (--column)."
        return [Note("no-spread-found", text)]
    return []
