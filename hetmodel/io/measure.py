"""Settle the effect measure from the columns, or ask."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetmodel.data.agreement import rounding
from hetmodel.data.scales import PAIRED, PROPORTIONS, SCALES, scale_of
from hetmodel.errors import DataError, listing, warn
from hetmodel.io import doubts
from hetmodel.io.doubts import unrecognised
from hetmodel.io.logs import (
    CHOOSE,
    limits_are_natural,
    sampled_limits,
    settle_scale,
    unlogged_precision,
)
from hetmodel.io.outcomes import options, serves
from hetmodel.io.roles import Roles
from hetmodel.io.values import agree, mostly

_EFFECTS = ("effect", "natural")
_PRECISION = ("variance", "se", "lower", "upper")
_SPREADS = ("sd", "se", "variance", "lower", "q1_", "min", "iqr")
_ON_REQUEST = ("PR", "PFT")


class Settled(NamedTuple):
    measure: str
    use_arms: bool
    check_arms: bool = False  # the arms are there, though the reported effect is used
    natural_limits: bool = False  # beside a log ratio, the limits are those of the ratio


def _from_arms(roles: Roles) -> list[str]:
    """The measures that the arms' data could give."""
    has, asked = roles.has, roles.wishes.measure
    choices: list[str] = []
    if all(has("mean" + arm) or has("median" + arm) for arm in "12"):
        one_sample = has("n") and not has("n1") and not has("n2")
        if roles.occasions or asked in PAIRED or (one_sample and has("correlation")):
            return list(PAIRED)
        spread = any(has(name + "1") for name in _SPREADS) or has("t") or has("p")
        choices += ["MD", "SMD", "ROM"] if spread else ["ROM" if asked == "ROM" else "MD"]
    if has("events1", "events2"):
        sized = all(has("n" + arm) or has("nonevents" + arm) for arm in "12")
        choices += ["OR", "RR", "RD"] * sized + ["IRR"] * has("time1", "time2")
    if has("oe", "oe_variance"):
        choices.append("HR")
    if not choices:
        centre = next(filter(has, ("mean", "median")), None)
        # "Median follow-up", with no spread, is no outcome.
        if centre and (
            roles.is_exact(centre) or asked == "MEAN" or any(has(x.rstrip("_")) for x in _SPREADS)
        ):
            choices += [asked if asked in ("MC", "SMCC") else "MEAN"]
        if has("events") and (has("n") or has("nonevents")) and asked != "IRLN":
            choices += [asked if asked in _ON_REQUEST else "PLO"]
        elif has("events", "time"):
            choices.append("IRLN")
    return choices


def _require_both_arms(roles: Roles, measure: str) -> None:
    """A size or an SD for one arm only means that a header was missed or given to the wrong arm."""
    kinds: dict[str, tuple[str, ...]] = {"size": ("n", "nonevents")}
    baseline = "2" if roles.occasions else "1"
    one_suffices = measure == "SMCR" and any(
        name + baseline in roles.candidates for name in _SPREADS
    )
    if measure in ("MD", "SMD", "ROM", *PAIRED) and not one_suffices:
        kinds["SD or SE"] = _SPREADS
    for what, names in kinds.items():
        one, two = (any(name + arm in roles.candidates for name in names) for arm in "12")
        if one != two:
            raise unrecognised(roles, f"the {'control' if one else 'treatment'} arm's {what}")


def _require_pairs(roles: Roles, measure: str) -> None:
    if not roles.has("n"):
        raise unrecognised(roles, "the number of pairs")
    if roles.unequal_sizes and not roles.occasions:
        raise DataError(
            f"{measure} is for one sample measured twice, but the two sizes differ. Use MD or SMD "
            "for two arms, or name the number of pairs with --column n=NAME."
        )
    if roles.occasions:
        roles.table.notes.append(
            f"The change is {roles.header_of('1')!r} less {roles.header_of('2')!r}."
        )
    if roles.unequal_sizes:
        note = f"The sizes differ between occasions; {roles.header('n')!r} is taken as the pairs."
        roles.table.notes.append(warn(note))


def _paired_error(roles: Roles) -> DataError:
    means = " and ".join(repr(roles.header_of(arm)) for arm in "21")
    more = (
        "" if roles.has("correlation") else " and --correlation 0.5 (or --column correlation=NAME)"
    )
    return DataError(
        f"Columns {means} are of one sample measured twice. Paired data need the correlation "
        f"between the two, and a measure of their own: --measure MC, SMCC or SMCR{more}."
    )


def _arms_are_surer(roles: Roles, fitting: list[tuple[str, int]]) -> bool:
    """They are, unless their headers were pieced together and the effect's are known whole."""
    sure = [role for role in roles.candidates if roles.is_exact(role)]
    if not (any(roles.meanings[at].exact for _, at in fitting) and set(sure) & set(_PRECISION)):  # type: ignore[union-attr]
        return True
    return all(role in sure for role in roles.candidates if role[-1] in "12" and role != "q1")


def settle(roles: Roles, measure: str | None) -> Settled:
    """The measure, and whether to compute it from the arms. Drops roles that do not belong."""
    arms = _from_arms(roles)
    from_arms = [] if roles.effect_is_chosen else arms
    reported = [(role, at) for role in _EFFECTS for at in roles.candidates.get(role, ())]
    named = [roles.measure_in(at) for _, at in reported]
    if from_arms == list(PAIRED) and measure not in PAIRED and not reported:
        raise _paired_error(roles)
    implied, measure = measure is None, scale_of(measure or _implied(roles, from_arms, named)).name
    if measure == "generic":
        fitting = [(role, at) for role, at in reported if role == "effect"]
    else:
        fitting = [(role, at) for role, at in reported if serves(roles.meanings[at], measure)]  # type: ignore[arg-type]
    use_arms = measure in from_arms and _arms_are_surer(roles, fitting)
    if use_arms:
        if scale_of(measure).arms == 2 or measure in PAIRED:
            _require_both_arms(roles, measure)
        if measure in PAIRED:
            _require_pairs(roles, measure)
        pieced = any(roles.has(x) and not roles.is_exact(x) for x in ("mean", "events"))
        if scale_of(measure).arms == 1 and (implied or (pieced and roles.wishes.analysis is None)):
            doubts.refuse_second_arm(roles)
    elif not fitting:
        raise _cannot_give(roles, measure, from_arms, [at for _, at in reported])

    roles.drop(*_EFFECTS)
    if reported and not fitting:  # an SE or an interval belongs to the other measure's column
        roles.drop(*_PRECISION)
    fitting = _one_effect(roles, measure, fitting)
    if len(fitting) == 1 or not use_arms:
        # Listed under one role, two columns are refused when it is used.
        roles.candidates[fitting[0][0]] = [at for _, at in fitting]
    _drop_others_precision(roles, measure, fitting, reported)

    if use_arms:
        unsettled = "effect" in roles.candidates and not roles.meaning("effect").scale_is_stated
        if unsettled and scale_of(measure).transform:  # the arms make it needless to ask
            roles.drop("effect", *_PRECISION)
        if "natural" in roles.candidates:
            roles.drop(*unlogged_precision(roles))
        return Settled(measure, True, False, limits_are_natural(roles, measure))
    settle_scale(roles, measure)
    _require_weights(roles, measure)
    from_size = measure in PROPORTIONS and "natural" in roles.candidates
    from_size &= roles.has("n") if measure == "PFT" else not any(map(roles.has, _PRECISION))
    if measure == "PFT" and "natural" in roles.candidates and not from_size:
        raise unrecognised(roles, "the sample sizes, which PFT needs")
    use_arms = from_size or (measure in ("MD", "MEAN") and measure not in from_arms)
    return Settled(measure, use_arms, measure in arms, limits_are_natural(roles, measure))


def _one_effect(
    roles: Roles, measure: str, fitting: list[tuple[str, int]]
) -> list[tuple[str, int]]:
    """A known header beats one that was pieced together; a ratio and its log, or d and g, agree."""
    if len(fitting) < 2:
        return fitting
    fitting = [x for x in fitting if roles.meanings[x[1]].exact] or fitting  # type: ignore[union-attr]
    if len(fitting) != 2:
        return fitting
    one, two = (roles.sample(at, role) for role, at in fitting)
    symbols = [roles.meanings[at].symbol for _, at in fitting]  # type: ignore[union-attr]
    if [role for role, _ in fitting] == list(_EFFECTS):
        with np.errstate(all="ignore"):
            natural = scale_of(measure).natural
            slack = rounding(two) + np.abs(natural(one + rounding(one)) - natural(one))
            if agree(natural(one), two, slack):
                weighed = (
                    any(map(roles.has, _PRECISION))
                    and np.isfinite(one).sum() >= np.isfinite(two).sum()
                )
                return fitting[:1] if weighed else fitting[1:]
    elif sorted(symbols) == ["d", "g"] and agree(one, two, 0.01 + 0.15 * np.abs(one)):
        own = {x.symbol for x in roles.meanings if x and x.stem in _PRECISION}
        return [fitting[symbols.index("d" if own == {"d"} else "g")]]
    return fitting


def _cannot_give(
    roles: Roles, measure: str, from_arms: list[str], reported: list[int]
) -> DataError:
    if from_arms == list(PAIRED):
        return _paired_error(roles)
    if reported and roles.meanings[reported[0]].exact:  # type: ignore[union-attr]
        header, held = roles.table.headers[reported[0]], roles.measure_in(reported[0])
        return DataError(
            f"Column {header!r} holds {held}, but the measure asked for is {measure}. "
            f"Use --measure {held}, or rename the column."
        )
    if from_arms and SCALES[from_arms[0]].arms < scale_of(measure).arms:
        return unrecognised(roles, f"both arms, as {measure} needs")
    if from_arms == ["MD"] and measure == "SMD":
        return unrecognised(roles, f"the SDs that {measure} needs (MD or ROM does without)")
    if from_arms:
        return DataError(f"These columns cannot give {measure}. {CHOOSE}: {listing(from_arms)}.")
    return unrecognised(roles, "an effect" if measure == "generic" else measure)


def _drop_others_precision(
    roles: Roles, measure: str, fitting: list[tuple[str, int]], reported: list[tuple[str, int]]
) -> None:
    """The SE of a log risk ratio is not that of the odds ratio beside it, nor d's that of g."""
    own, every = ({roles.meanings[at].symbol for _, at in x} for x in (fitting, reported))  # type: ignore[union-attr]

    def belongs(at: int) -> bool:
        meaning = roles.meanings[at]
        assert meaning is not None
        if meaning.stem != "lower" and meaning.stem != "upper" and meaning.symbol in every - own:
            return meaning.measure == measure and scale_of(measure).transform != ""
        return measure == "generic" or serves(meaning, measure)

    for role in _PRECISION:
        found = [at for at in roles.candidates.pop(role, []) if role in roles.chosen or belongs(at)]
        if len(found) > 1:
            found = [at for at in found if roles.meanings[at].symbol in own] or found  # type: ignore[union-attr]
        if found:
            roles.candidates[role] = found
    if roles.has("lower", "upper") and len(fitting) == 1 and not roles.is_exact("lower"):
        centre, (lower, upper) = roles.sample(*fitting[0][::-1]), sampled_limits(roles)
        with np.errstate(all="ignore"):
            centres = (centre, scale_of(measure).natural(centre))
        if not any(mostly((lower <= x) & (x <= upper), x, lower, upper) for x in centres):
            roles.drop("lower", "upper")


def _require_weights(roles: Roles, measure: str) -> None:
    direct = ("variance", "se", "lower", "t", "p")
    if not any(role in roles.candidates for role in (*direct, "n", "n1", "se1")):
        raise unrecognised(roles, "a variance, an SE, an interval or sample sizes")
    if ("lower" in roles.candidates) != ("upper" in roles.candidates) and not any(
        map(roles.has, ("variance", "se"))
    ):
        raise unrecognised(roles, "both limits of the interval")
    if (
        measure not in ("MEAN", "MC", "ZCOR")
        and roles.has("sd")
        and not any(map(roles.has, direct))
    ):
        ready = options(roles.table.headers, [("se", roles.column("sd"))])
        raise DataError(
            f"Column {roles.header('sd')!r} is an SD. If it is the effect's standard error, "
            f"say so with {ready}; if the effects are means, use --measure MEAN."
        )


def _implied(roles: Roles, from_arms: list[str], named: list[str | None]) -> str:
    stated = list(dict.fromkeys(filter(None, named)))
    weighted = any(map(roles.has, ("variance", "se", "lower")))
    if len(stated) == 1 and (not from_arms or stated[0] in from_arms or weighted):
        return stated[0]
    if named and not stated and (weighted or not from_arms):
        return "generic"
    choices = list(dict.fromkeys(from_arms + stated))
    if len(choices) > 1:
        labels = listing(f"{name} ({SCALES[name].label})" for name in choices)
        raise DataError(f"The table does not say which effect measure to use. {CHOOSE}: {labels}.")
    half_an_arm = any(role in roles.candidates for role in ("mean1", "mean2", "events1", "events2"))
    if not choices or (half_an_arm and SCALES[choices[0]].arms == 1):
        raise unrecognised(roles, "both arms" if half_an_arm else "an effect")
    return choices[0]
