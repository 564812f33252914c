"""Choose the columns of one outcome at one time point, and keep the others out of it."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from hetmodel.data.measures import MEASURES, Measure, Source
from hetmodel.errors import DataError, listing, warn
from hetmodel.io.headers.header import parse_header
from hetmodel.io.headers.tokenize import Meaning, is_time
from hetmodel.io.headers.vocabulary import PEOPLE, squash
from hetmodel.io.options import ReadOptions, column_options
from hetmodel.io.table.find import Table
from hetmodel.notes import Note

_KINDS = {"effect": "effect", "natural": "effect", "mean": "mean", "median": "mean"}
_KINDS |= {"events": "events"}
_SIZES = ("n", "time")
_PRECISION = ("se", "variance", "lower")
_APART = ("study", "arm", "measure", "correlation", "oe", "oe_variance", "ci_level")


class SeveralAnalyses(DataError):
    """The file holds several outcomes or tables, which `names` would choose among."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


@dataclass
class _Group:
    """The estimates of one kind that are about the same thing."""

    kind: str
    sided: bool
    about: tuple[str, ...]
    columns: list[int]
    exact: bool
    complete: bool = True  # has both arms, if it has one

    @property
    def name(self) -> str:
        return " ".join(self.about)


def _times(about: Collection[str]) -> set[str]:
    return set(filter(is_time, about))


class Outcomes:
    """`found` has each column's meaning; `choose` leaves only those of one analysis."""

    def __init__(
        self,
        table: Table,
        found: list[Meaning | None],
        chosen: Collection[int],
        options: ReadOptions,
    ) -> None:
        self.table = table
        self.chosen = chosen
        self.options = options
        self.found = {at: x for at, x in enumerate(found) if x and x.stem not in _APART}
        groups: dict[tuple[str, bool, frozenset[str]], _Group] = {}
        for at, x in self.found.items():
            if x.stem in _KINDS:
                key = (_KINDS[x.stem], bool(x.arm), frozenset(x.about))
                group = groups.setdefault(key, _Group(*key[:2], x.about, [], False))
                group.columns.append(at)
                group.exact |= x.exact
        self.groups = list(groups.values())
        self.name = ""  # of the outcome, where it had to be chosen or was pieced together
        self.baseline_only: list[int] = []

    def choose(self, analysis: str | None) -> set[int]:
        """The columns that belong to other outcomes or times."""
        self._pair_arms()
        kept = self._named(analysis) if analysis is not None else self._leading()
        centres = {at for group in kept for at in group.columns}
        others = {at for group in self.groups for at in group.columns} - centres
        if kept and all("baseline" in group.about for group in kept) and analysis is None:
            self.baseline_only = sorted(centres - set(self.chosen))
        fits = {
            at: self._fit(at, kept, centres, others) for at in self.found.keys() - centres - others
        }
        best: dict[str, tuple[int, ...]] = {}
        for at, fit in fits.items():
            role = self.found[at].roles[0]
            best[role] = max(best.get(role, ()), fit)
        return others | {at for at, x in fits.items() if not x or x < best[self.found[at].roles[0]]}

    def _arms(self, group: _Group) -> set[str]:
        return {self.found[at].arm for at in group.columns}

    def _pair_arms(self) -> None:
        """Arms pair by what their headers share. Two that have no rival pair whatever they say."""
        for kind in ("mean", "events"):
            sided = [group for group in self.groups if group.sided and group.kind == kind]
            for group in sided:
                group.complete = len(self._arms(group)) == 2
            picked = [x for x in sided if set(x.columns) & set(self.chosen)]
            if len(picked) == 1 and len(sided) > 1:
                self._require_other_arm(picked[0], sided)
            pair = picked if len(picked) == 2 else sided
            if len(pair) != 2 or any(group.complete for group in pair):
                continue
            one, two = pair
            times = _times(one.about), _times(two.about)
            clash = times[0] != times[1] and (all(times) or "baseline" in times[0] | times[1])
            sure = len(picked) == 2 or (one.exact and two.exact and not clash)
            if sure and self._arms(one) != self._arms(two):
                self.groups.remove(two)
                one.columns += two.columns
                one.about = tuple(dict.fromkeys(one.about + two.about))
                one.complete = True

    def _require_other_arm(self, picked: _Group, sided: list[_Group]) -> None:
        """One arm's column was named, and several could be the other's."""
        named = {self.found[at].arm for at in picked.columns if at in self.chosen}
        rivals = [at for x in sided for at in x.columns if self.found[at].arm not in named]
        if len(named) == 1 and len(rivals) > 1:
            match = [at for at in rivals if at in picked.columns] or rivals
            own = next(at for at in picked.columns if at in self.chosen)
            headers = self.table.headers
            ready = (column_options(headers, [(self.found[at].roles[0], at)]) for at in match)
            raise DataError(
                f"Column {headers[own]!r} was chosen for one arm, and the other arm has several "
                f"outcomes: {listing(repr(headers[at]) for at in rivals)}. Name its column too: "
                f"{' or '.join(ready)} (columns= in Python)."
            )

    def _named(self, analysis: str) -> list[_Group]:
        wanted = set(parse_header(analysis).words)
        kept = [x for x in self.groups if x.about and squash(x.name) == squash(analysis)]
        kept = kept or [x for x in self.groups if wanted and wanted == set(x.about)]
        kept = kept or [x for x in self.groups if wanted and wanted <= set(x.about)]
        if not kept:
            names = list(dict.fromkeys(group.name for group in self.groups if group.about))
            raise DataError(
                f"There is no analysis {analysis!r}. Choose from: {listing(map(repr, names), 30)}."
                if len(names) > 1
                else "This table holds one analysis; leave out --analysis (analysis=)."
            )
        kept = self._leading(kept)
        self.name = kept[0].name
        return kept

    def _serves(self, group: _Group) -> bool:
        """Whether the group could give the measure that was asked for."""
        measure = self.options.scale
        if self.options.measure is None or (measure.is_generic and group.kind == "effect"):
            return True
        if group.kind == "effect":
            return any(serves(self.found[at], measure) for at in group.columns)
        if measure.is_paired:
            return group.kind == "mean"
        of_means = measure.source in (Source.ONE_MEAN, Source.TWO_MEANS)
        return (group.kind == "mean") == of_means and group.sided == (measure.arms == 2)

    def _strength(self, group: _Group) -> int:
        """Named columns lead; then two arms, or an effect with its SE; known headers first."""
        if set(group.columns) & set(self.chosen):
            return 5
        if not group.complete:
            return -1
        whole = group.sided or (group.kind == "effect" and self._has_precision(group))
        return 2 * whole + group.exact + (whole and group.exact)

    def _has_precision(self, group: _Group) -> bool:
        own = [self.found[at] for at in group.columns]
        # A plain "SE" is a mean's before it is that of a header that was pieced together.
        claimed = not group.exact and any(
            x.kind == "mean" and x.exact and not x.sided for x in self.groups
        )
        return any(len(x.roles) > 1 for x in own) or any(
            x.roles[0] in _PRECISION
            and set(x.about) <= set(group.about)
            and (x.symbol or x.about or not claimed)
            and (
                not x.symbol
                or any(x.symbol == y.symbol or x.measure == y.measure for y in own)
                or not x.measure
            )
            for x in self.found.values()
        )

    def _leading(self, among: list[_Group] | None = None) -> list[_Group]:
        groups = self.groups if among is None else among
        serving = [group for group in groups if self._serves(group)]
        if not serving:
            self._offer_arms(groups)
            serving = groups
        if len(groups) < 2:
            self.name = "".join(x.name for x in groups if not x.exact and self._strength(x) < 5)
            return groups
        top = max(map(self._strength, serving))
        leaders = dict.fromkeys((x.kind, x.sided) for x in serving if self._strength(x) == top)
        picks = []
        error = None
        for key in leaders:
            try:
                picks.append(self._one_of([x for x in serving if (x.kind, x.sided) == key], top))
            except SeveralAnalyses as found:
                error = error or found
                if self.options.measure and key[0] != "effect":
                    raise
        if error and not any(not group.about for group in picks):
            raise error
        self.name = next((x.name for x in picks if not x.exact and top < 5), "")
        topic = {word for group in picks for word in group.about}
        for key in dict.fromkeys(
            (x.kind, x.sided) for x in groups if (x.kind, x.sided) not in leaders
        ):
            rest = [x for x in groups if (x.kind, x.sided) == key]
            rest = [
                x
                for x in rest
                if (x.exact and (top < 5 or len(rest) == 1 or set(x.about) == topic))
                or (x.complete and set(x.about) == topic and self._strength(x) > 0)
            ]
            picks += rest if len(rest) == 1 else [x for x in rest if set(x.about) == topic]
        return picks

    def _offer_arms(self, groups: list[_Group]) -> None:
        """Two arms are wanted, and the headers name two groups without saying which is which."""
        means = self.options.source is Source.TWO_MEANS
        named = [x for x in groups if x.kind != "effect" and x.about and not x.sided]
        named = [x for x in named if (x.kind == "mean") == means] or named
        if len(named) == 2 and self.options.scale.arms == 2:
            one, two = (set(group.about) for group in named)
            names = [" ".join(x for x in group.about if x not in one & two) for group in named]
            if all(names) and not _times(one ^ two):
                ready = (f"--control {shlex.quote(name)}".replace("\u00a0", " ") for name in names)
                raise DataError(
                    f"The columns do not say which of {names[0]!r} and {names[1]!r} is the control "
                    f"arm. Say {' or '.join(ready)} (control= in Python).".replace("\\xa0", " ")
                )

    def _one_of(self, rivals: list[_Group], top: int) -> _Group:
        if top == 5:
            return next(group for group in rivals if self._strength(group) == 5)
        best = [x for x in rivals if self._strength(x) == top]
        if rivals[0].kind == "effect":
            rivals = [
                x for x in rivals if x in best or x.exact or (x.about and self._strength(x) > 0)
            ]
        rivals = [x for x in rivals if x.complete] or rivals
        if rivals[0].kind != "effect":  # an effect's baseline may be a model
            rivals = [x for x in rivals if "baseline" not in x.about] or rivals
        plain = [x for x in rivals if not x.about and x in best]
        if plain and not any(x.exact or "final" in x.about for x in rivals if x is not plain[0]):
            if others := [repr(x.name) for x in rivals if x.about and self._strength(x) > 0]:
                note = f"The columns for {listing(others)} were not used; --analysis chooses them."
                self.table.notes.append(warn(Note("other-outcomes", note)))
            return plain[0]
        if len(rivals) == 1 or not rivals[0].complete:
            return rivals[0]
        headers = self.table.headers
        ready = (
            f"--analysis {shlex.quote(x.name)}"
            if x.about
            else column_options(headers, [(self.found[at].roles[0], at) for at in x.columns])
            for x in rivals
        )
        shown = (" and ".join(repr(headers[at]) for at in x.columns) for x in rivals)
        arms = rivals[0].kind != "effect" and not rivals[0].sided and len(rivals) == 2
        remedy = " If they are the two arms, name the control with --control NAME." if arms else ""
        raise SeveralAnalyses(
            f"The table holds several outcomes or time points: {'; '.join(shown)}. Choose one with "
            f"{' or '.join(ready)} (analysis= in Python).{remedy}",
            [x.name for x in rivals if x.about],
        )

    def _fit(
        self, at: int, kept: list[_Group], centres: set[int], others: set[int]
    ) -> tuple[int, ...]:
        """How well a size or a spread belongs with the chosen estimates; empty if it does not."""
        own = self.found[at]
        if at in self.chosen:
            return (2,)
        about = set(own.about)
        topic = {word for group in kept for word in group.about}
        times = _times(about)
        size = own.stem in _SIZES
        if not own.exact and not about <= topic and not self._is_the_only_size(at):
            return ()
        clash = not times <= topic and ("baseline" in times or _times(topic))
        if clash and not size:
            return ()
        if not size and others and self._is_anothers(at, centres, others):
            return ()
        if size and about - topic and any(set(self.found[x].about) == about for x in others):
            return ()
        return (1, about <= topic, len(about & topic), own.exact)

    def _is_the_only_size(self, at: int) -> bool:
        """As "CD patients" is beside "UGI cases"."""
        own = self.found[at]
        alone = sum(x.roles[0] == own.roles[0] for x in self.found.values()) == 1
        people = PEOPLE.intersection(self.table.parsed[at].words)
        return own.stem == "n" and alone and bool(people) and not _times(own.about)

    def _is_anothers(self, at: int, centres: set[int], others: set[int]) -> bool:
        own = self.found[at]

        def owns(other: int) -> bool:
            x = self.found[other]
            counts = (x.stem == "events") == (own.stem == "nonevents")
            same = x.symbol == own.symbol or not own.symbol
            return x.arm == own.arm and counts and same and set(x.about) == set(own.about)

        if any(map(owns, centres)):
            return False
        before = max(
            (x for x in centres | others if x < at and self.found[x].arm == own.arm), default=-1
        )
        beside = before in others and all(x in self.found for x in range(before, at))
        return any(map(owns, others)) or (beside and not own.about and not own.symbol)


def serves(meaning: Meaning, measure: Measure) -> bool:
    """Whether what the header names could be this measure."""
    if meaning.measure in (None, measure.name):
        return True
    named = MEASURES[meaning.measure]
    if named.pooled == "risks" and measure.is_ratio and measure.sized:
        # In ecology RR is a response ratio, which is a ratio of means.
        return measure.source is Source.TWO_MEANS and meaning.symbol.endswith("rr")
    if named.source is Source.TWO_MEANS and not named.is_ratio:  # a change is a difference too
        return measure.is_paired and measure.standardised == named.standardised
    if named.source is Source.PROPORTION and not named.on_request:
        is_logit = meaning.scale_is_stated and meaning.stem != "natural"
        return measure.source is Source.PROPORTION and not is_logit
    return False
