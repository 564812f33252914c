"""The studies of one meta-analysis."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel._frozen import Frozen, lazy
from hetmodel.arrays import Array, frozen
from hetmodel.data import batch as batches
from hetmodel.data import clusters, vetting
from hetmodel.data.batch import Batch
from hetmodel.data.measures import Measure, measure_named
from hetmodel.data.places import NO_EVENTS, NO_SDS, Exclusion, IdleRow, Origin, Places, as_floats
from hetmodel.data.vetting import MISSING, REPORTED
from hetmodel.errors import DataError, expect, listing, plural, unknown
from hetmodel.kernels.numerics import validate
from hetmodel.notes import Note
from hetmodel.output.render import Bullets, Grid, in_notebook

if TYPE_CHECKING:
    import pandas as pd

PUBLISHED = ("published_lower", "published_upper", "published_level")
SUBGROUP = "Subgroup"  # RevMan's column
NOT_IN_SUBSET = "it is not in the chosen subset"
_NONE_MISSING = frozen([0], np.int64)
_SHOWN_ROWS = 60


_NO_ORIGIN = Origin()
# Headers are the business of a higher layer, which registers its readers.
READERS: dict[str, Callable[..., Studies]] = {}


class Studies(Frozen):
    """Effects on the analysis scale, with their variances or sample sizes.

    Args:
        effect: One for each study; for a ratio, its log. A study with NaN is left out, and listed
            in `excluded`.
        variance: NaN marks one that is missing.
        se: In place of `variance`.
        n: The sizes, for one arm.
        n1: The treatment arms' sizes.
        n2: The control arms' sizes.
        measure: The effect measure, such as "MD" or "OR".
        labels: The studies' names.
        data: Other columns by name, such as moderators.
        cluster: Labels for the effects that belong together.

    Attributes:
        effect: As an array, like `variance`.
        measure: Its short name.

    Examples:
        >>> hm.Studies([0.2, 0.5, 0.1], se=[0.1, 0.2, 0.3], measure="SMD")
        <Studies: 3 studies, measure SMD>
    """

    effect: Array
    variance: Array
    measure: str
    _each: dict[str, Array]  # the studies' other values: sizes, arms, labels, sources
    _data: dict[str, Array]
    _origin: Origin

    def __init__(
        self,
        effect: Any,
        variance: Any = None,
        *,
        se: Any = None,
        n: Any = None,
        n1: Any = None,
        n2: Any = None,
        measure: str = "generic",
        labels: Any = None,
        data: Any = None,
        cluster: Any = None,
    ) -> None:
        each = {"effect": as_floats(effect, "effect")}
        for name, values in (("variance", variance), ("se", se), ("n", n), ("n1", n1), ("n2", n2)):
            if values is not None:
                each[name] = as_floats(values, name)
        if labels is not None:
            each["labels"] = np.array([str(label) for label in labels], dtype=object)
        if cluster is not None:
            each["cluster"] = clusters.cluster_labels(cluster)
        if data is not None:
            vetting.warn_of_order(data)
        others = {} if data is None else {str(c): _column(data[c]) for c in data}
        shape = each["effect"].shape
        if len(shape) != 1:
            raise DataError(
                f"effect must be a list with one value per study, not of shape {shape}. "
                "For many meta-analyses at once, use a model's fit_many."
            )
        for name, values in (*each.items(), *others.items()):
            if values.shape != shape:
                raise DataError(
                    f"Column {name!r} has {values.size} values (shape {values.shape}), but "
                    f"'effect' has {shape[0]}. Give one value per study, with NaN where missing."
                )
        self._set(each, others, measure_named(measure).name, _NO_ORIGIN)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        measure: str | None = None,
        columns: Mapping[str, str | None] | None = None,
        **options: Any,
    ) -> Studies:
        """Studies from a DataFrame.

        Args:
            frame: With headers as for `hetmodel.read`.
            measure: The effect measure, such as "MD" or "OR".
            columns: Headers by role.
            **options: The other options of `read` that need no file.
        """
        if hasattr(frame, "items"):
            vetting.warn_of_order(frame)
        return READERS["frame"](frame, measure=measure, columns=columns, **options)

    def _set(
        self, each: dict[str, Array], data: dict[str, Array], measure: str, origin: Origin
    ) -> None:
        scale = measure_named(measure)
        if len(each) == 2 and "variance" in each and not scale.is_bounded:  # the usual, quickly
            largest, least, most = validate.extremes(each["effect"], each["variance"])
            sane = validate.LEAST_VARIANCE <= least <= most <= validate.LARGEST_VARIANCE
            usual = validate.LARGEST_EFFECT if scale.raw else 4.0
            if sane and largest <= usual and most <= vetting.FAR_APART * least:
                return self._store(each, data, measure, origin)
        places = Places(each.get("labels"), each.get("rows"), origin.columns)  # type: ignore[arg-type]
        vetting.check(each, scale, places)
        vetting.variances_from_sizes(each, scale, places)
        reasons = vetting.reasons_to_exclude(each, scale)
        if (out := reasons != "").any():
            each["labels"] = np.array([places.label(i) for i in range(len(out))], dtype=object)
            excluded = map(Exclusion, each["labels"][out], reasons[out])
            origin = replace(origin, excluded=(*origin.excluded, *excluded))
            origin = replace(origin, **vetting.unused_arms(each, data, out, scale, origin.notes))
            each, data = ({name: x[~out] for name, x in part.items()} for part in (each, data))
        if not len(each["effect"]):
            why = listing((f"{row.study} ({row.reason})" for row in origin.excluded), 3)
            given = {row.reason for row in origin.excluded}
            if NO_SDS in given:
                why += ". Without any SD, use --measure MD or ROM"
            elif NO_EVENTS in given and not scale.is_rate:
                why += ". For trials without events, take the measure RD with the default method"
            raise DataError(f"No study has an effect to analyse{': ' if why else ''}{why}.")
        notes = (*origin.notes, *vetting.cautions(each, scale))
        return self._store(each, data, measure, replace(origin, notes=notes))

    def _store(
        self, each: dict[str, Array], data: dict[str, Array], measure: str, origin: Origin
    ) -> None:
        for values in (*each.values(), *data.values()):
            values.setflags(write=False)
        self.__dict__.update(
            effect=each["effect"],
            variance=each["variance"],
            measure=measure,
            _each=each,
            _data=data,
            _origin=origin,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self.record,)

    def __len__(self) -> int:
        return len(self.effect)

    def __repr__(self) -> str:
        missing = int(np.isnan(self.variance).sum())
        parts = [plural(self.k), f"measure {self.measure}"]
        parts += [f"{missing} without a variance"] if missing else []
        parts += [f"{len(self.excluded)} excluded"] if self.excluded else []
        return f"<Studies: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        table = self.table()
        more = (
            [f"The first {_SHOWN_ROWS} are shown; table() has all."] if self.k > _SHOWN_ROWS else []
        )
        left_out = Bullets(
            "Left out", [f"{x.study}: {x.reason}" for x in self.excluded[:_SHOWN_ROWS]]
        )
        lead = ": ".join(filter(None, (self.title, repr(self)[10:-1])))
        grid = Grid.of(
            table.head(_SHOWN_ROWS).rename(columns={"effect": self.scale.analysis_label})
        )
        return in_notebook([lead, grid, *more, left_out, Bullets("Notes", self.notes)])

    @property
    def k(self) -> int:
        """How many there are."""
        return len(self.effect)

    @property
    def se(self) -> Array:
        """The standard errors."""
        return np.sqrt(self.variance)

    @property
    def n(self) -> Array | None:
        """The sizes, for one arm."""
        return self._each.get("n")

    @property
    def n1(self) -> Array | None:
        """The treatment arms' sizes."""
        return self._each.get("n1")

    @property
    def n2(self) -> Array | None:
        """The control arms' sizes."""
        return self._each.get("n2")

    @lazy
    def scale(self) -> Measure:
        """The measure's `label`, and `natural()` and `analysis()` to go between its scales."""
        scale = measure_named(self.measure)
        n = self.n
        if n is None or np.isnan(n).all():
            return scale
        return scale.among(1.0 / np.nanmean(1.0 / n))

    @lazy
    def labels(self) -> tuple[str, ...]:
        """The studies' names."""
        return tuple(map(Places(self._each.get("labels")).label, range(self.k)))  # type: ignore[arg-type]

    @lazy
    def cluster(self) -> tuple[str, ...] | None:
        """Each effect's cluster, if there are clusters."""
        return tuple(self._each["cluster"].tolist()) if "cluster" in self._each else None

    @property
    def has_clusters(self) -> bool:
        return self.cluster is not None and len(set(self.cluster)) < self.k

    def rows_for(self, by: str) -> Studies:
        """The studies to split by a column. RevMan's subgroups can have rows of their own."""
        own = self._origin.in_subgroups
        return own if own is not None and by == SUBGROUP else self

    @lazy
    def variance_source(self) -> tuple[str, ...]:
        """Where each variance came from: "reported", "missing", or what it was recovered from."""
        sources = self._each.get("source", REPORTED)
        return tuple(np.where(np.isnan(self.variance), MISSING, sources).tolist())

    @property
    def excluded(self) -> tuple[Exclusion, ...]:
        """The rows that were left out, each with its `study` and `reason`."""
        return self._origin.excluded

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was assumed or noticed in reading."""
        return self._origin.notes

    @property
    def columns(self) -> dict[str, str]:
        """The header that played each role."""
        return dict(self._origin.columns)

    @property
    def title(self) -> str:
        """The table's title, if it has one."""
        return self._origin.title

    def column(self, name: str) -> Array:
        """One column of `table()`, such as a moderator.

        Args:
            name: Its header.
        """
        expect(name, str, "A column", "its name")
        columns = self._columns()
        if name not in columns:
            raise unknown("column", name, columns)
        return columns[name]

    def _columns(self) -> dict[str, Array]:
        hidden = ("labels", "rows", "source", "sample_variance", *PUBLISHED)
        own = {
            "study": np.array(self.labels, dtype=object),
            "effect": self.effect,
            "variance": self.variance,
            "variance_source": np.array(self.variance_source, dtype=object),
            **{name: x for name, x in self._each.items() if name not in hidden},
        }
        return own | {f"{c} (file)" if c in own else c: x for c, x in self._data.items()}

    def table(self) -> pd.DataFrame:
        """A row per study: its effect and variance, its arms, and the table's other columns."""
        import pandas as pd

        return pd.DataFrame({name: x.copy() for name, x in self._columns().items()})

    def subset(self, which: Any) -> Studies:
        """Some of the studies. The rest join `excluded`.

        Args:
            which: A boolean mask, or positions.
        """
        picked = self.record.pick(which)
        out = np.ones(self.k, bool)
        out[np.asarray(which)] = False
        rest = (Exclusion(self.labels[at], NOT_IN_SUBSET) for at in np.flatnonzero(out).tolist())
        origin = replace(picked.record.origin, excluded=(*self.excluded, *rest))
        if (own := self._origin.in_subgroups) is not None:
            chosen = np.isin(own.labels, picked.labels)
            origin = replace(origin, in_subgroups=own.subset(chosen) if chosen.any() else None)
        return picked.record.changed(origin)

    def combine_arms(self) -> Studies:
        """Merge the rows of one cluster, or of one label, that have the same control arm."""
        return READERS["combined"](self)

    @property
    def record(self) -> Record:
        """All that the studies hold, for the layers that rebuild them."""
        return Record(self._each, self._data, self.measure, self._origin)

    @lazy
    def batch(self) -> Batch:
        """The studies as the arrays that models work on."""
        each = self._each
        k = np.array([len(self.effect)])
        effect = self.effect[None]
        variance = self.variance[None]
        if len(each) == 2 and self._origin is _NO_ORIGIN:  # passed the quick check
            return Batch(effect, variance, k, _NONE_MISSING, self.measure)
        sizes = batches.unit_and_dof(self.measure, self.n, self.n1, self.n2)
        unit, dof, sample = (
            None if x is None else frozen(x[None]) for x in (*sizes, each.get("sample_variance"))
        )
        missing = np.isnan(variance).sum(axis=1)
        counts = None
        names = self.scale.count_columns
        if self.scale.has_count_models and each.keys() >= set(names):
            columns = [each[name] for name in names] + [np.zeros(k[0])] * (4 - len(names))
            counts = frozen(np.column_stack(columns)[None])
        cluster = frozen(clusters.structure(each, self.scale)[None]) if "cluster" in each else None
        return Batch(
            effect,
            variance,
            k,
            missing,
            self.measure,
            unit,
            dof,
            sample,
            counts=counts,
            cluster=cluster,
        )


def expect_studies(value: object, taker: str) -> None:
    expect(value, Studies, taker, "Studies, from hetmodel.read or a fit's .studies")


def restore(record: Record, *, checked: bool = True) -> Studies:
    studies = Studies.__new__(Studies)
    parts = record.each, record.data, record.measure, replace(record.origin)
    (studies._store if checked else studies._set)(*parts)
    return studies


@dataclass(frozen=True)
class Record:
    """The contents of some studies, from which others are made."""

    each: dict[str, Array]  # effects, variances, sizes, arms, labels, sources
    data: dict[str, Array]  # the table's other columns
    measure: str
    origin: Origin

    def pick(self, which: Any, arms: tuple[IdleRow, ...] = ()) -> Studies:
        """Some of the studies, beside these of the rows that gave no effect."""
        k = len(self.each["effect"])
        which = np.asarray(which)
        labels = map(Places(self.each.get("labels")).label, range(k))  # type: ignore[arg-type]
        each = {**self.each, "labels": np.array(list(labels), dtype=object)}
        try:
            each, data = ({c: x[which] for c, x in part.items()} for part in (each, self.data))
        except IndexError as error:
            raise DataError(f"Cannot pick these from {plural(k)}: {error}.") from None
        if which.ndim != 1 or not len(each["effect"]):
            raise DataError("Pick at least one study, by a list of positions or a boolean mask.")
        kept = {*each["labels"].tolist(), *(row.label for row in arms)}
        notes = tuple(x for x in self.origin.notes if not x.studies or kept.intersection(x.studies))
        origin = replace(self.origin, notes=notes, arms=arms, in_subgroups=None)
        return restore(Record(each, data, self.measure, origin))

    def with_data(self, **data: Array) -> Studies:
        """The same studies, with these as their only other columns."""
        return restore(replace(self, data=data))

    def changed(self, origin: Origin | None = None, **each: Array) -> Studies:
        return restore(replace(self, each={**self.each, **each}, origin=origin or self.origin))


def _column(values: Any) -> Array:
    """Floats if the values are numbers, and otherwise objects, as a Categorical's always are."""
    if str(getattr(values, "dtype", "")) == "category":
        return np.array([None if x != x else x for x in values.tolist()], dtype=object)
    array = np.array(values)
    return array.astype(float) if array.dtype.kind in "iuf" else np.array(values, dtype=object)
