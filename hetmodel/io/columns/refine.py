"""Each column's meaning, once its cells and its neighbours have had their say."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hetmodel.data.measures import MEASURES, Measure, Source
from hetmodel.io import cells
from hetmodel.io.columns.profile import Values, lopsidedness, mostly
from hetmodel.io.headers.header import Header, parse_header
from hetmodel.io.headers.parse import arm_named, meanings
from hetmodel.io.headers.tokenize import Meaning, is_time, split_role, with_arm
from hetmodel.io.headers.vocabulary import ARM_PARTS, COVARIATES, IDLE_PARTS, squash
from hetmodel.io.options import ReadOptions
from hetmodel.io.table.find import Table
from hetmodel.notes import Note

CENTRES = ("effect", "natural", "mean", "median")
_LETTERS = {"g", "d", "r", "y", "z", "b", "t", "p", "v", "m", "x", "s"}
_PLAIN_WORDS = {"effect", "es", "or", "hr", "rr", "md", "estimate", "correlation", "cor", "mean"}
_SIZE_WORDS = {"sample", "size", "participants", "patients", "subjects", "total"}

Found = list[Meaning | None]


def by_headers(table: Table, options: ReadOptions) -> tuple[Found, dict[str, str]]:
    """The meanings, and the words for each arm. A heading gives an arm, or else the outcome."""
    control = options.control
    known, arms = meanings(tuple(header.own_text for header in table.parsed), control)
    if arms:
        for side, name in (("1", "treatment"), ("2", "control")):
            if named := [word for word, arm in arms.items() if arm == side]:
                text = f"The columns with {' '.join(named)!r} were read as the {name} arm."
                table.notes.append(Note("arm-inferred", text))
    found = list(known)
    if options.scale.on_request and options.scale.is_ratio:
        found = [x.as_ratio(options.scale) or y for x, y in zip(table.parsed, found, strict=True)]
    headings = list(dict.fromkeys(table.headings.values()))
    sides = {x: "2" if control and squash(x) == squash(control) else arm_named(x) for x in headings}
    if len(headings) == 2 and list(sides.values()).count(None) == 1:
        other = "1" if "2" in sides.values() else "2"
        sides = {x: side or other for x, side in sides.items()}
    for at, header in enumerate(table.headers) if headings else ():
        if (own := found[at]) and (heading := table.headings.get(header)):
            if (arm := sides[heading]) and not own.arm and own.stem not in ("effect", "natural"):
                found[at] = replace(own, roles=tuple(with_arm(x, arm) for x in own.roles))
            else:
                words = parse_header(heading).words
                timed = len(words) == 1 and is_time(words[0])
                about = (words[0] if timed else heading.replace(" ", "\u00a0"), *own.about)
                found[at] = replace(own, about=about)
    return found, ARM_PARTS | arms


def as_chosen(own: Meaning | None, header: Header, roles: Sequence[str]) -> Meaning:
    """The meaning of a column to which the user gave these roles."""
    order = (*CENTRES, "events", "lower", "q1", "min", "")
    roles = sorted(
        roles, key=lambda x: next(i for i, start in enumerate(order) if x.startswith(start))
    )
    if own is None:
        words = (x for x in header.words if x not in ARM_PARTS and x not in IDLE_PARTS)
        own = Meaning((), about=tuple(words))
    elif not own.exact:
        own = replace(own, measure=None, symbol="")
    # Choosing "Mean (SD)" for the mean keeps its SD.
    whole = own.roles if set(roles) <= set(own.roles) else tuple(roles)
    return replace(own, roles=whole, scale_is_stated=True, exact=True)


def by_cells(
    table: Table,
    found: Found,
    values: Sequence[Values],
    chosen: Mapping[str, int],
    arms: Mapping[str, str],
    measure: Measure,
) -> Found:
    """The headers' meanings, corrected by the cells and the neighbouring columns."""
    return _Corrections(table, list(found), values, chosen, arms).made(measure)


def _source_of(meaning: Meaning) -> Source | None:
    return MEASURES[meaning.measure].source if meaning.measure else None


class _Corrections:
    def __init__(
        self,
        table: Table,
        found: Found,
        values: Sequence[Values],
        chosen: Mapping[str, int],
        arms: Mapping[str, str],
    ) -> None:
        self.arms = arms
        self.table = table
        self.found = found
        self.values = values
        self.chosen = chosen
        self.free = [at for at in range(len(found)) if at not in chosen.values()]

    def made(self, measure: Measure) -> Found:
        found = self.found
        for at in self.free:
            if (own := found[at]) and own.stem not in ("study", "arm") and self._is_vetoed(at, own):
                found[at] = None
        found[:] = [self._narrowed(at, meaning) for at, meaning in enumerate(found)]
        found[:] = [self._by_cells(at, meaning) for at, meaning in enumerate(found)]
        if any(x is None or not x.exact for x in found):
            self._mean_by_place()
            self._effect_by_limits()
            self._pooled_sd()
            self._lone_z(measure)
        self._events_by_case()
        if measure.source in (Source.TWO_RISKS, Source.TWO_RATES):
            self._events_by_values()
        self._correlation(measure)
        return found

    def _with(self, *stems: str) -> list[int]:
        return [at for at, x in enumerate(self.found) if x and x.stem in stems]

    def _is_vetoed(self, at: int, own: Meaning) -> bool:
        values = self.values[at]
        key = self.table.parsed[at].key
        if values.is_text:  # "not stated" all down a column of SDs is for the user to settle
            return not (own.exact and own.stem == "sd" and len(self._with("sd")) <= 2)
        if not own.exact:
            described = COVARIATES.intersection(own.about) or (
                not values.is_numeric and len(own.roles) == 1
            )
            return bool(described) or not self._values_suit_role(own, values, key)
        if own.stem == "n":
            return key in _SIZE_WORDS and values.is_codes and (values.given.min() < 2)
        if key in _LETTERS and own.stem in ("effect", "natural") and own.measure:
            return len(values.given) >= 3 and values.is_whole
        rivals = len(self._with(*CENTRES, "events")) > 1
        return (
            (key in _LETTERS or key in _PLAIN_WORDS)
            and rivals
            and values.is_codes
            and (own.stem in ("effect", "natural", "t", "p", "variance"))
        )

    @staticmethod
    def _values_suit_role(own: Meaning, values: Values, key: str) -> bool:
        given = values.given
        if own.stem in ("events", "nonevents"):
            return values.is_whole and bool((given >= 0).all())
        if own.stem == "n":
            return values.is_whole and not (values.is_codes and given.min() < 2)
        within_one = _source_of(own) in (Source.PROPORTION, Source.CORRELATION)
        if own.stem == "natural" and within_one and np.any(np.abs(given) > 1):
            return False
        if own.symbol == "z" and own.stem == "effect" and mostly(np.abs(given) > 1.5, given):
            return False  # a test statistic
        if own.stem in ("effect", "natural"):
            return not values.is_codes and not (len(own.symbol) == 1 and values.is_whole)
        if own.stem in ("sd", "se", "variance", "p"):
            return mostly(given >= 0, given) and not (values.is_codes and given.min() == 0)
        return True

    def _narrowed(self, at: int, meaning: Meaning | None) -> Meaning | None:
        """Beside "SMD", a column "SMD SE" of lone numbers is only the SE; and the reverse."""
        roles = meaning.roles if meaning else ()
        if not meaning or len(roles) < 2 or not roles[0].startswith(CENTRES):
            return meaning
        if roles[0].startswith("median") and any(
            cells.lone_width(x, True) for x in self.values[at].cells
        ):
            return meaning
        if any(cells.split_cell(cell, roles)[1] is not None for cell in self.values[at].cells):
            return meaning
        alone = {x.roles[0] for x in self.found if x and len(x.roles) == 1}
        if alone >= set(roles[1:]) and (roles[0] not in alone or meaning.exact):
            return replace(meaning, roles=roles[:1])
        beside = roles[0] in alone or (roles == ("effect", "se") and "natural" in alone)
        # "Mean (SD)" beside "Mean" may be a second set of means.
        plain = len(roles) == 3 or not re.search(r"[(\[±]", self.table.headers[at])
        if self.chosen.get(roles[0]) != at and (at not in self.free or (beside and plain)):
            return replace(meaning, roles=roles[1:])
        return meaning

    def _by_cells(self, at: int, meaning: Meaning | None) -> Meaning | None:
        """Cells such as `4/123` and `0.41 [0.13, 1.26]` say more than their header."""
        sample = self.values[at].cells
        header = self.table.headers[at]
        roles = meaning.roles if meaning else ()
        arm = self.table.parsed[at].arm
        counts = len(roles) == 1 and roles[0].startswith("events")
        if (arm or counts) and any("/" in str(x) and cells.is_fraction(x) for x in sample):
            arm = arm or roles[0].removeprefix("events")
            heading = self.table.headings.get(header, "").replace(" ", "\u00a0")
            meaning = meaning or Meaning((), about=(heading,) if heading else ())
            return replace(meaning, roles=(with_arm("events", arm), with_arm("n", arm)))
        if not meaning:
            return None
        if roles in (("effect",), ("natural",)) and any(map(cells.has_limits, sample)):
            spread = self.table.parsed[at].names_quantiles
            return meaning if spread else replace(meaning, roles=(*roles, "lower", "upper"))
        if (
            len(roles) > 1
            and roles[-1].startswith("q3")
            and any(cells.lone_width(cell, len(roles) == 3) for cell in sample)
        ):
            return replace(meaning, roles=(*roles, "iqr" + meaning.arm))
        return meaning

    def _mean_by_place(self) -> None:
        """A column named for an arm and an outcome, just before that arm's SD, is its mean."""
        for at in () if self._with(*CENTRES) else self._with("sd", "se"):
            own = self.found[at]
            header = self.table.parsed[at - 1]
            if at and own and own.arm and not self.found[at - 1] and self.values[at - 1].is_numeric:
                mean = header.read_as("mean", self.arms)
                if mean and mean.roles == ("mean" + own.arm,) and not COVARIATES & set(mean.about):
                    self.found[at - 1] = mean

    def _effect_by_limits(self) -> None:
        """Where no header names an estimate, it is the column that the limits lie about."""
        limits = self._with("lower"), self._with("upper")
        if self._with(*CENTRES) or any(len(x) != 1 for x in limits):
            return
        lower, upper = (self.values[x[0]].numbers for x in limits)

        def is_central(at: int) -> bool:
            three = self.values[at].numbers, lower, upper
            with np.errstate(all="ignore"):
                off = min(lopsidedness(*three), lopsidedness(*np.log(three)))
            return (
                off < 0.1 and len(self.values[at].given) >= 3 and "%" not in self.table.headers[at]
            )

        central = [at for at in self.free if not self.found[at] and is_central(at)]
        if len(central) == 1:
            self.found[central[0]] = Meaning(("effect",), exact=False)
            header = self.table.headers[central[0]]
            text = f"Column {header!r} is the effect: the limits lie about it."
            self.table.notes.append(Note("effect-inferred", text))

    def _pooled_sd(self) -> None:
        for at in self._with("sd"):
            own = self.found[at]
            if own and "pooled" in own.about and not own.arm and len(self._with("sd", "se")) == 1:
                about = tuple(x for x in own.about if x != "pooled")
                self.found[at] = replace(own, roles=("sd1", "sd2"), about=about)

    def _lone_z(self, measure: Measure) -> None:
        """A z is Fisher's only if that was asked for, or it has a variance of its own."""
        named = [at for at in self.free if (x := self.found[at]) and x.symbol == "z"]
        effects = self._with("effect", "natural")
        is_fishers = measure.source is Source.CORRELATION and len(effects) == 1
        if len(named) == 1 and named[0] in effects and not is_fishers:
            self.found[named[0]] = None

    def _events_by_case(self) -> None:
        """`n` beside `N` is the events."""
        sizes = {self.table.headers[at]: at for at in self._with("n")}
        for header, at in sizes.items():
            total = sizes.get(re.sub(r"(?<![A-Za-z])n(?![a-z])", "N", header), at)
            few = self.values[at].numbers
            many = self.values[total].numbers
            if total != at and at in self.free and mostly(few <= many, few, many):
                own = self.found[at]
                self.found[at] = own and replace(own, roles=("events" + own.arm,), exact=False)

    def _events_by_values(self) -> None:
        """For a measure of counts, `relapse_t` or `n_relapse_t` within `n_t` is the events."""
        if any(self.found[at].arm for at in self._with("events")):  # type: ignore[union-attr]
            return
        plain = {x.arm: at for at in self._with("n") if (x := self.found[at]) and not x.about}
        for at in self.free:
            header = self.table.parsed[at]
            own = self.found[at]
            values = self.values[at]
            bare = own is None and values.is_numeric
            own = header.read_as("number", self.arms) if bare else own
            if own and own.stem == "n" and (own.about or bare) and own.arm in plain.keys() - {""}:
                few = values.numbers
                many = self.values[plain[own.arm]].numbers
                fits = values.is_whole and not np.any((few > many) | (few < 0))
                if fits and not COVARIATES.intersection(own.about):
                    self.found[at] = replace(own, roles=("events" + own.arm,))

    def _correlation(self, measure: Measure) -> None:
        """Beside two means of one sample, r is between its two measurements."""
        means = [x for at in self._with("mean") if (x := self.found[at])]
        sizes = {self.found[at].arm for at in self._with("n")}  # type: ignore[union-attr]
        one_sample = len(means) >= 2 and sizes == {""}
        if measure.is_paired or (one_sample and measure.source is not Source.CORRELATION):
            for at in self._with("natural"):
                if (own := self.found[at]) and (
                    _source_of(own) is Source.CORRELATION or at not in self.free
                ):
                    self.found[at] = Meaning(("correlation",))


def as_two_occasions(found: Found, analysis: str | None, paired: bool) -> Found | None:
    """With one sample's later and earlier measurements as arms 1 and 2, if it has just those."""
    means = [x for x in found if x and x.stem in ("mean", "median")]
    times = {word for x in means for word in x.about if is_time(word)} - {"baseline", "change"}
    earlier = "baseline"
    numbered = sorted((x.split()[0], int(x.split()[1]), x) for x in times if " " in x)
    if not any(earlier in x.about for x in means):
        if not (paired and len(times) == len(numbered) == 2 and numbered[0][0] == numbered[1][0]):
            return None
        times.remove(earlier := numbered[0][2])
    later = times & set(parse_header(analysis or "").words) or times
    if any(x.arm for x in means) or len(later) != 1:
        return None
    found = list(found)
    sides = {earlier: "2", later.pop(): "1"}
    for at, own in enumerate(found):
        arm = next((sides[word] for word in own.about if word in sides), "") if own else ""
        if own and arm and own.stem not in ("effect", "natural", "t", "p"):
            roles = tuple(with_arm(split_role(role)[0], arm) for role in own.roles)
            found[at] = replace(
                own, roles=roles, about=tuple(x for x in own.about if x not in sides)
            )
    return found
