"""No quiet fallback: where an unread column could be the missing piece, refuse and name it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hetmodel.data.scales import RAW_MEANS
from hetmodel.errors import DataError, listing, warn
from hetmodel.io import guesses
from hetmodel.io.cells import as_text
from hetmodel.io.guesses import Guess
from hetmodel.io.headers import arm_named
from hetmodel.io.outcomes import options
from hetmodel.io.roles import Roles
from hetmodel.io.values import SAMPLE
from hetmodel.kernels.jit import Array

_STRONG = ("reported", "SE", "CI")


def _names(roles: Roles, guess: Guess) -> str:
    table = roles.table
    shown = (table.sources.get(table.headers[at], table.headers[at]) for _, at in guess)
    return listing(map(repr, dict.fromkeys(shown)), 12)


def unrecognised(roles: Roles, wanted: str) -> DataError:
    """The error for a table that lacks something, with the options that may settle it."""
    headers = [roles.table.sources.get(header, header) for header in roles.table.headers]
    found = [f"{headers[at[0]]!r} as {role}" for role, at in roles.candidates.items()]
    rest = [
        repr(header)
        + " (it holds text or codes)"
        * bool(roles.by_header[at] and (roles.values[at].is_text or roles.values[at].is_codes))
        for at, header in enumerate(headers)
        if not roles.meanings[at]
    ]
    kinds = (
        guesses.other_arm(roles),
        guesses.second_arm(roles),
        guesses.precision(roles, guesses.unread_columns(roles)),
        guesses.by_headers(roles),
    )
    guess = next((guess for kind in kinds for guess in kind), None)
    remedy = (
        f"If that is what they hold, say {options(headers, guess)} (columns= in Python)."
        + " Check the arms: 1 must be the treatment, and 2 the control." * (guess[0][0][-1] in "12")
        if guess
        else "Give a column its role with --column ROLE=NAME (columns= in Python), such as effect, "
        "se, variance, or mean1, sd1, n1, events1 and the same with 2 for the control arm."
    )
    return DataError(
        f"The columns do not give {wanted}. Recognised: {listing(found, 20) or 'none'}. "
        f"Not recognised: {listing(rest, 30) or 'none'}. {remedy}"
    )


def refuse_second_arm(roles: Roles) -> None:
    """Before one arm is analysed although no measure for one arm was asked for."""
    if guess := next(guesses.second_arm(roles), None):
        own = {at for columns in roles.candidates.values() for at in columns}
        unread = [pair for pair in guess if pair[1] not in own]
        measure = "PLO" if "events" in roles.candidates else "MEAN"
        centre = next(x for x in ("mean", "median", "events") if x in roles.candidates)
        ready = options(roles.table.headers, [(centre, roles.candidates[centre][0])])
        named = "" if roles.is_exact(centre) else f" {ready}"
        raise DataError(
            f"The columns do not give both arms: {_names(roles, unread)} were not read, and could "
            f"be a second one. If so, say {options(roles.table.headers, guess)}, where 1 is the "
            f"treatment. To analyse one arm, say --measure {measure}{named}."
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
                        "is "
                        f"read as the treatment. If it is the control in every row, say "
                        f"{options(headers, swapped)}; otherwise put the control second in each."
                    )


def refuse_baseline(roles: Roles) -> None:
    """Baseline values are no outcome, unless the table has nothing else."""
    if not (columns := roles.outcomes.baseline_only):
        return
    guess = [(x.roles[0], at) for at in columns if (x := roles.meanings[at])]
    names, ready = _names(roles, guess), options(roles.table.headers, guess)
    if unread := guesses.unread_columns(roles):
        raise DataError(
            f"Columns {names} hold baseline values, and the outcome may be among "
            f"{_names(roles, [('', at) for at in unread])}. Give those their roles with --column "
            f"ROLE=NAME; or, to analyse the baseline, say {ready}."
        )
    roles.outcomes.baseline_only = []
    roles.table.notes.append(warn(f"Columns {names} hold baseline values, and those are pooled."))


def check_nothing_missed(
    roles: Roles, measure: str, used: Mapping[str, int], each: Mapping[str, Array]
) -> list[str]:
    """Refuse to do without variances, or with poor ones, beside columns that could give them."""
    effect, variance, source = (each[name][:SAMPLE] for name in ("effect", "variance", "source"))
    known = ~np.isnan(variance) & ~np.isnan(effect)
    strong = known & ((source == _STRONG[0]) | (source == _STRONG[1]) | (source == _STRONG[2]))
    sized = {"SMD": "n1", "SMCC": "n", "ZCOR": "n"}.get(measure) in each and not np.isnan(
        effect
    ).all()
    weak = ~strong & (
        ~np.isnan(effect) if "mean1" not in each else ~np.isnan(each["mean1"][:SAMPLE])
    )
    if not weak.any() or (sized and "mean1" not in each):
        return []
    understood = (roles.candidates.get(role, ()) for role in ("variance", "se", "lower", "upper"))
    unread = guesses.unread_columns(
        roles, {*used.values(), *(at for columns in understood for at in columns)}
    )
    unread = [at for at in unread if np.isfinite(roles.values[at].numbers[weak]).any()]
    declined = any(
        role.rstrip("12") in ("sd", "se", "variance", "lower", "upper") for role in roles.absent
    )
    guess = None if declined else next(guesses.precision(roles, unread, not strong.any()), None)
    if guess:
        poorer = (
            "no variances"
            if not known[weak].any()
            else f"variances from the {source[weak & known][0]}"
        )
        raise DataError(
            f"Column {_names(roles, guess)} was not read, and could give the studies' precision. "
            f"If so, say {options(roles.table.headers, guess)} (columns= in Python). To go on with "
            f"{poorer}, say --column {guess[0][0]}= (None in Python)."
        )
    if measure in RAW_MEANS and not known.any() and "sd1" in used and "n1" not in each:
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
        return [f"No SD or SE was found. If one is among {names}, give it its role (--column)."]
    return []
