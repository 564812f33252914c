"""Settle the effect measure from the columns, or ask."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetmodel.data.agreement import rounding
from hetmodel.data.measures import MEASURES, Measure, Source, measure_named, names_of
from hetmodel.errors import DataError, listing, warn
from hetmodel.io.checks import unread_columns
from hetmodel.io.checks.unread_columns import unrecognised
from hetmodel.io.columns.assign import Roles
from hetmodel.io.columns.outcomes import serves
from hetmodel.io.columns.profile import agree, mostly
from hetmodel.io.measure.log_scale import (
    CHOOSE,
    limits_are_natural,
    sampled_limits,
    settle_scale,
    unlogged_precision,
)
from hetmodel.io.options import column_options
from hetmodel.notes import Note, caution

_EFFECTS = ("effect", "natural")
_PRECISION = ("variance", "se", "lower", "upper")
_SPREADS = ("sd", "se", "variance", "lower", "q1_", "min", "iqr")


class Settled(NamedTuple):
    roles: Roles  # without those that do not belong to the measure
    measure: Measure
    use_arms: bool
    check_arms: bool = False  # the arms are there, though the reported effect is used
    natural_limits: bool = False  # beside a log ratio, the limits are those of the ratio


def _from_two_arms(roles: Roles) -> list[str]:
    has = roles.has
    asked = roles.options.scale
    of_means = names_of(Source.TWO_MEANS, asked.name)
    choices: list[str] = []
    if all(has("mean" + arm) or has("median" + arm) for arm in "12"):
        one_sample = has("n") and not has("n1") and not has("n2")
        if roles.occasions or asked.is_paired or (one_sample and has("correlation")):
            return names_of(Source.PAIRED_MEANS, asked.name)
        if any(has(name + "1") for name in _SPREADS) or has("t") or has("p"):
            choices += of_means
        elif asked.name in of_means and "sd" not in asked.needs:
            choices.append(asked.name)
        else:
            choices.append(of_means[0])
    elif asked.name in of_means and "mean" not in asked.needs and has("sd1"):
        choices.append(asked.name)
    if has("events1", "events2"):
        if all(has("n" + arm) or has("nonevents" + arm) for arm in "12"):
            choices += names_of(Source.TWO_RISKS, asked.name)
        if has("time1", "time2"):
            choices += names_of(Source.TWO_RATES, asked.name)
    if has("oe", "oe_variance"):
        choices += names_of(Source.LOG_RANK, asked.name)
    return choices


def _from_one_arm(roles: Roles) -> list[str]:
    has = roles.has
    asked = roles.options.scale

    def asked_or_usual(source: Source) -> str:
        return asked.name if asked.source is source else names_of(source)[0]

    choices = []
    centre = next(filter(has, ("mean", "median")), None)
    # "Median follow-up", with no spread, is no outcome.
    has_spread = any(has(x.rstrip("_")) for x in _SPREADS)
    if centre and (roles.is_exact(centre) or asked.source is Source.ONE_MEAN or has_spread):
        is_change = asked.is_paired and "baseline sd" not in asked.needs
        choices.append(asked.name if is_change else asked_or_usual(Source.ONE_MEAN))
    if has("events") and (has("n") or has("nonevents")) and asked.source is not Source.RATE:
        choices.append(asked_or_usual(Source.PROPORTION))
    elif has("events", "time"):
        choices.append(asked_or_usual(Source.RATE))
    return choices


def _are_two_occasions(from_arms: list[str]) -> bool:
    return len(from_arms) > 1 and all(MEASURES[name].is_paired for name in from_arms)


def _require_both_arms(roles: Roles, measure: Measure) -> None:
    """A size or an SD for one arm only means that a header was missed or given to the wrong arm."""
    kinds: dict[str, tuple[str, ...]] = {"size": ("n", "nonevents")}
    baseline = "2" if roles.occasions else "1"
    one_suffices = "baseline sd" in measure.needs and any(
        name + baseline in roles.candidates for name in _SPREADS
    )
    if measure.source in (Source.TWO_MEANS, Source.PAIRED_MEANS) and not one_suffices:
        kinds["SD or SE"] = _SPREADS
    for what, names in kinds.items():
        one, two = (any(name + arm in roles.candidates for name in names) for arm in "12")
        if one != two:
            raise unrecognised(roles, f"the {'control' if one else 'treatment'} arm's {what}")


def _require_pairs(roles: Roles, measure: Measure) -> None:
    if not roles.has("n"):
        raise unrecognised(roles, "the number of pairs")
    if roles.unequal_sizes and not roles.occasions:
        raise DataError(
            f"{measure.name} is for one sample measured twice, but the two sizes differ. Use MD or "
            "SMD for two arms, or name the number of pairs with --column n=NAME."
        )
    if roles.occasions:
        note = f"The change is {roles.header_of('1')!r} less {roles.header_of('2')!r}."
        roles.table.notes.append(Note("direction-of-change", note))
    if roles.unequal_sizes:
        note = f"The sizes differ between occasions; {roles.header('n')!r} is taken as the pairs."
        roles.table.notes.append(warn(caution("unequal-pairs", note)))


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
    if not (any(roles.meaning_at(at).exact for _, at in fitting) and set(sure) & set(_PRECISION)):
        return True
    return all(role in sure for role in roles.candidates if role[-1] in "12" and role != "q1")


def settle(roles: Roles) -> Settled:
    """The measure, whether to compute it from the arms, and the roles that belong to it."""
    roles = roles.copy()
    asked = roles.options.measure
    arms = _from_two_arms(roles) or _from_one_arm(roles)
    from_arms = [] if roles.effect_is_chosen else arms
    reported = [(role, at) for role in _EFFECTS for at in roles.candidates.get(role, ())]
    named = [roles.measure_in(at) for _, at in reported]
    if _are_two_occasions(from_arms) and not roles.options.scale.is_paired and not reported:
        raise _paired_error(roles)
    measure = measure_named(asked or _implied(roles, from_arms, named))
    if measure.is_generic:
        fitting = [(role, at) for role, at in reported if role == "effect"]
    else:
        fitting = [(role, at) for role, at in reported if serves(roles.meaning_at(at), measure)]
    use_arms = measure.name in from_arms and _arms_are_surer(roles, fitting)
    if use_arms:
        if measure.arms == 2 or measure.is_paired:
            _require_both_arms(roles, measure)
        if measure.is_paired:
            _require_pairs(roles, measure)
        pieced = any(roles.has(x) and not roles.is_exact(x) for x in ("mean", "events"))
        if measure.arms == 1 and (asked is None or (pieced and roles.options.analysis is None)):
            unread_columns.refuse_second_arm(roles)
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
        if unsettled and measure.transform:  # the arms make it needless to ask
            roles.drop("effect", *_PRECISION)
        if measure.of_spreads:
            # Beside the arms, a test or an unnamed effect is about their means, not their spread.
            roles.drop("t", "p")
            if not any(roles.measure_in(at) for _, at in fitting):
                roles.drop(*_EFFECTS, *_PRECISION)
        if "natural" in roles.candidates:
            roles.drop(*unlogged_precision(roles))
        return Settled(roles, measure, True, False, limits_are_natural(roles, measure))
    settle_scale(roles, measure)
    _require_weights(roles, measure)
    use_arms = _is_proportion_with_size(roles, measure)
    if measure.uses_t and not measure.is_paired and measure.name not in from_arms:
        use_arms = True  # their SDs may still give the reported effect a variance
    check_arms = measure.name in arms
    return Settled(roles, measure, use_arms, check_arms, limits_are_natural(roles, measure))


def _is_proportion_with_size(roles: Roles, measure: Measure) -> bool:
    """Whether a reported proportion is to be turned back into its count."""
    if measure.source is not Source.PROPORTION or "natural" not in roles.candidates:
        return False
    if not measure.link.needs_size:
        return not any(map(roles.has, _PRECISION))
    if not roles.has("n"):
        raise unrecognised(roles, f"the sample sizes, which {measure.name} needs")
    return True


def _one_effect(
    roles: Roles, measure: Measure, fitting: list[tuple[str, int]]
) -> list[tuple[str, int]]:
    """A known header beats one that was pieced together; a ratio and its log, or d and g, agree."""
    if len(fitting) < 2:
        return fitting
    fitting = [x for x in fitting if roles.meaning_at(x[1]).exact] or fitting
    if len(fitting) != 2:
        return fitting
    one, two = (roles.sample(at, role) for role, at in fitting)
    symbols = [roles.meaning_at(at).symbol for _, at in fitting]
    if [role for role, _ in fitting] == list(_EFFECTS):
        with np.errstate(all="ignore"):
            natural = measure.natural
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
    roles: Roles, measure: Measure, from_arms: list[str], reported: list[int]
) -> DataError:
    if _are_two_occasions(from_arms):
        return _paired_error(roles)
    if reported and roles.meaning_at(reported[0]).exact:
        header = roles.table.headers[reported[0]]
        held = roles.measure_in(reported[0])
        return DataError(
            f"Column {header!r} holds {held}, but the measure asked for is {measure.name}. "
            f"Use --measure {held}, or rename the column."
        )
    if from_arms and MEASURES[from_arms[0]].arms < measure.arms:
        return unrecognised(roles, f"both arms, as {measure.name} needs")
    if from_arms and MEASURES[from_arms[0]].source is measure.source and "sd" in measure.needs:
        return unrecognised(roles, f"the SDs that {measure.name} needs (MD or ROM does without)")
    if from_arms:
        return DataError(
            f"These columns cannot give {measure.name}. {CHOOSE}: {listing(from_arms)}."
        )
    return unrecognised(roles, "an effect" if measure.is_generic else measure.name)


def _drop_others_precision(
    roles: Roles, measure: Measure, fitting: list[tuple[str, int]], reported: list[tuple[str, int]]
) -> None:
    """The SE of a log risk ratio is not that of the odds ratio beside it, nor d's that of g."""
    own, every = ({roles.meaning_at(at).symbol for _, at in x} for x in (fitting, reported))

    def belongs(at: int) -> bool:
        meaning = roles.meaning_at(at)
        if meaning.stem != "lower" and meaning.stem != "upper" and meaning.symbol in every - own:
            return meaning.measure == measure.name and measure.transform != ""
        return measure.is_generic or serves(meaning, measure)

    for role in _PRECISION:
        found = [at for at in roles.candidates.pop(role, []) if role in roles.chosen or belongs(at)]
        if len(found) > 1:
            found = [at for at in found if roles.meaning_at(at).symbol in own] or found
        if found:
            roles.candidates[role] = found
    if roles.has("lower", "upper") and len(fitting) == 1 and not roles.is_exact("lower"):
        centre = roles.sample(*fitting[0][::-1])
        lower, upper = sampled_limits(roles)
        with np.errstate(all="ignore"):
            centres = (centre, measure.natural(centre))
        if not any(mostly((lower <= x) & (x <= upper), x, lower, upper) for x in centres):
            roles.drop("lower", "upper")


def _require_weights(roles: Roles, measure: Measure) -> None:
    direct = ("variance", "se", "lower", "t", "p")
    if not any(role in roles.candidates for role in (*direct, "n", "n1", "se1")):
        raise unrecognised(roles, "a variance, an SE, an interval or sample sizes")
    if ("lower" in roles.candidates) != ("upper" in roles.candidates) and not any(
        map(roles.has, ("variance", "se"))
    ):
        raise unrecognised(roles, "both limits of the interval")
    sd_has_a_use = (measure.raw and measure.arms == 1) or measure.source is Source.CORRELATION
    if not sd_has_a_use and roles.has("sd") and not any(map(roles.has, direct)):
        ready = column_options(roles.table.headers, [("se", roles.column("sd"))])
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
        labels = listing(f"{name} ({MEASURES[name].label})" for name in choices)
        raise DataError(f"The table does not say which effect measure to use. {CHOOSE}: {labels}.")
    half_an_arm = any(role in roles.candidates for role in ("mean1", "mean2", "events1", "events2"))
    if not choices or (half_an_arm and MEASURES[choices[0]].arms == 1):
        raise unrecognised(roles, "both arms" if half_an_arm else "an effect")
    return choices[0]
