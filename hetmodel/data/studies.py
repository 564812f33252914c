"""The studies of one meta-analysis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from hetmodel._frozen import Frozen, lazy
from hetmodel.data import batch as batches
from hetmodel.data.batch import Batch
from hetmodel.data.conversions import smd_variance, t_quantile
from hetmodel.data.places import Exclusion, Places, as_floats
from hetmodel.data.scales import RAW_MEANS, Scale, scale_of
from hetmodel.errors import DataError, expect, listing, plural, unknown, warn
from hetmodel.kernels import checks
from hetmodel.kernels.jit import Array
from hetmodel.kernels.threads import frozen

if TYPE_CHECKING:
    import pandas as pd

REPORTED, MISSING = "reported", "missing"
PUBLISHED = ("published_lower", "published_upper", "published_level")
NOT_IN_SUBSET = "it is not in the chosen subset"
_NONE_MISSING = frozen([0], np.int64)
_FAR_APART = 1e7
_BOUNDED = ("RD", "PR", "PFT")


@dataclass(frozen=True)
class Origin:
    """What is known of the table that the studies came from."""

    columns: Mapping[str, str] = field(default_factory=dict)  # header by role
    notes: tuple[str, ...] = ()
    excluded: tuple[Exclusion, ...] = ()
    title: str = ""
    path: Path | None = None
    checksum: str = ""  # SHA-256 of the file


_NO_ORIGIN = Origin()


class Studies(Frozen):
    """Effects on the analysis scale, with their variances or sample sizes.

    Give `variance` or `se`; NaN marks one that is missing. `n1` and `n2` are the sizes of the
    treatment and control arms, and `n` the size of a single arm. `data` holds other columns,
    such as moderators. A study whose effect is NaN is left out and listed in `excluded`.
    """

    effect: Array
    variance: Array
    measure: str
    # Reading headers is the job of a higher layer, which `hetmodel` plugs in here.
    _read_frame: ClassVar[Callable[..., Studies]]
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
    ) -> None:
        each = {"effect": as_floats(effect, "effect")}
        for name, values in (("variance", variance), ("se", se), ("n", n), ("n1", n1), ("n2", n2)):
            if values is not None:
                each[name] = as_floats(values, name)
        if labels is not None:
            each["labels"] = np.array([str(label) for label in labels], dtype=object)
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
        self._set(each, others, scale_of(measure).name, _NO_ORIGIN)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        measure: str | None = None,
        columns: Mapping[str, str | None] | None = None,
        **options: Any,
    ) -> Studies:
        """Studies from a DataFrame, with the headers and options of `hetmodel.read`."""
        return cls._read_frame(frame, measure=measure, columns=columns, **options)

    @classmethod
    def _build(
        cls,
        each: dict[str, Array],
        data: dict[str, Array],
        measure: str,
        origin: Origin,
        *,
        checked: bool = False,
    ) -> Studies:
        studies = cls.__new__(cls)
        (studies._store if checked else studies._set)(each, data, measure, origin)
        return studies

    def _set(
        self, each: dict[str, Array], data: dict[str, Array], measure: str, origin: Origin
    ) -> None:
        if len(each) == 2 and "variance" in each and measure not in _BOUNDED:  # the usual, quickly
            largest, least, most = checks.extremes(each["effect"], each["variance"])
            sane = checks.LEAST_VARIANCE <= least <= most <= checks.LARGEST_VARIANCE
            usual = checks.LARGEST_EFFECT if measure in RAW_MEANS else 4.0
            if sane and largest <= usual and most <= _FAR_APART * least:
                return self._store(each, data, measure, origin)
        places = Places(each.get("labels"), each.get("rows"), origin.columns)  # type: ignore[arg-type]
        _check(each, measure, places)
        _variances_from_sizes(each, measure, places)
        reasons = _reasons_to_exclude(each, measure)
        if (out := reasons != "").any():
            each["labels"] = np.array([places.label(i) for i in range(len(out))], dtype=object)
            excluded = map(Exclusion, each["labels"][out], reasons[out])
            origin = replace(origin, excluded=(*origin.excluded, *excluded))
            each, data = ({name: x[~out] for name, x in part.items()} for part in (each, data))
        if not len(each["effect"]):
            why = listing((f"{row.study} ({row.reason})" for row in origin.excluded), 3)
            raise DataError(f"No study has an effect to analyse. {why}".strip())
        notes = (*origin.notes, *_cautions(each, measure))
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
        return _restore, (self._each, self._data, self.measure, self._origin)

    def __len__(self) -> int:
        return len(self.effect)

    def __repr__(self) -> str:
        missing = int(np.isnan(self.variance).sum())
        parts = [plural(self.k), f"measure {self.measure}"]
        parts += [f"{missing} without a variance"] if missing else []
        parts += [f"{len(self.excluded)} excluded"] if self.excluded else []
        return f"<Studies: {', '.join(parts)}>"

    @property
    def k(self) -> int:
        return len(self.effect)

    @property
    def se(self) -> Array:
        return np.sqrt(self.variance)

    @property
    def n(self) -> Array | None:
        return self._each.get("n")

    @property
    def n1(self) -> Array | None:
        return self._each.get("n1")

    @property
    def n2(self) -> Array | None:
        return self._each.get("n2")

    @lazy
    def scale(self) -> Scale:
        """The measure's `label`, and `natural()` and `analysis()` to go between its scales."""
        scale, n = scale_of(self.measure), self.n
        if n is None or np.isnan(n).all():
            return scale
        return scale.among(1.0 / np.nanmean(1.0 / n))

    @lazy
    def labels(self) -> tuple[str, ...]:
        return tuple(map(Places(self._each.get("labels")).label, range(self.k)))  # type: ignore[arg-type]

    @lazy
    def variance_source(self) -> tuple[str, ...]:
        """Where each variance came from: "reported", "missing", or what it was recovered from."""
        sources = self._each.get("source", REPORTED)
        return tuple(np.where(np.isnan(self.variance), MISSING, sources).tolist())

    @property
    def excluded(self) -> tuple[Exclusion, ...]:
        return self._origin.excluded

    @property
    def notes(self) -> tuple[str, ...]:
        return self._origin.notes

    @property
    def columns(self) -> dict[str, str]:
        """The header that played each role."""
        return dict(self._origin.columns)

    @property
    def title(self) -> str:
        return self._origin.title

    def column(self, name: str) -> Array:
        """One column of `table()`, such as a moderator."""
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
        """The studies picked by a boolean mask or by positions. The rest join `excluded`."""
        picked = self._pick(which)
        out = np.ones(self.k, bool)
        out[np.asarray(which)] = False
        rest = (Exclusion(self.labels[at], NOT_IN_SUBSET) for at in np.flatnonzero(out).tolist())
        return picked._changed(replace(self._origin, excluded=(*self.excluded, *rest)))

    def _pick(self, which: Any) -> Studies:
        each = {**self._each, "labels": np.array(self.labels, dtype=object)}
        which = np.asarray(which)
        try:
            each, data = ({c: x[which] for c, x in part.items()} for part in (each, self._data))
        except IndexError as error:
            raise DataError(f"Cannot pick these from {plural(self.k)}: {error}.") from None
        if which.ndim != 1 or not len(each["effect"]):
            raise DataError("Pick at least one study, by a list of positions or a boolean mask.")
        return Studies._build(each, data, self.measure, self._origin, checked=True)

    def _limits(self, variances: Array, level: float) -> tuple[Array, Array]:
        """Each study's interval: as published, or by the law that its variance was recovered by."""
        df = np.full(self.k, np.nan)
        if self.measure in ("MD", "MEAN", "MC") and self._batch.dof is not None:
            df = np.where(np.isin(self.variance_source, ("CI", "t", "p")), self._batch.dof[0], df)
        reach = t_quantile(df, 0.5 + 0.5 * level) * np.sqrt(
            np.where(variances > 0, variances, np.nan)
        )
        lower, upper, stated = (self._each.get(name, np.nan) for name in PUBLISHED)
        own = np.isclose(stated, level)
        return np.where(own, lower, self.effect - reach), np.where(own, upper, self.effect + reach)

    def _with_data(self, **data: Array) -> Studies:
        """The same studies, with these as their only other columns."""
        return _restore(self._each, data, self.measure, self._origin)

    def _changed(self, origin: Origin | None = None, **each: Array) -> Studies:
        return _restore({**self._each, **each}, self._data, self.measure, origin or self._origin)

    @lazy
    def _batch(self) -> Batch:
        each, k = self._each, np.array([len(self.effect)])
        effect, variance = self.effect[None], self.variance[None]
        if len(each) == 2 and self._origin is _NO_ORIGIN:  # passed the quick check
            return Batch(effect, variance, k, _NONE_MISSING, self.measure)
        sizes = batches.unit_and_dof(self.measure, self.n, self.n1, self.n2)
        unit, dof, sample = (
            None if x is None else frozen(x[None]) for x in (*sizes, each.get("sample_variance"))
        )
        missing = np.isnan(variance).sum(axis=1)
        return Batch(effect, variance, k, missing, self.measure, unit, dof, sample)


def expect_studies(value: object, taker: str) -> None:
    expect(value, Studies, taker, "Studies, from hetmodel.read or a fit's .studies")


def _restore(each: dict[str, Array], data: dict[str, Array], measure: str, origin: Origin) -> Any:
    return Studies._build(each, data, measure, replace(origin), checked=True)


def _column(values: Any) -> Array:
    """Floats if the values are numbers, and otherwise objects, as a Categorical's always are."""
    if str(getattr(values, "dtype", "")) == "category":
        return np.array([None if x != x else x for x in values.tolist()], dtype=object)
    array = np.array(values)
    return array.astype(float) if array.dtype.kind in "iuf" else np.array(values, dtype=object)


def _check(each: dict[str, Array], measure: str, places: Places) -> None:
    """Refuse values out of range, and leave `each` with a variance."""
    effect = each["effect"]
    places.refuse(np.abs(effect) > checks.LARGEST_EFFECT, "effect", effect, batches.EFFECT_PROBLEM)
    for name in ("n", "n1", "n2"):
        if name in each:
            wrong = ((each[name] < 1) | np.isinf(each[name])) & ~np.isnan(effect)
            places.refuse(wrong, name, each[name], batches.SIZE_PROBLEM)
    if "se" in each and "variance" in each:
        raise DataError("Give either variance or se, not both.")
    name, power = ("se", 0.5) if "se" in each else ("variance", 1.0)
    values = each.pop(name, np.full(len(effect), np.nan))
    wrong = (values < checks.LEAST_VARIANCE**power) | (values > checks.LARGEST_VARIANCE**power)
    places.refuse(wrong & ~np.isnan(effect), name, values, batches.VARIANCE_PROBLEM)
    each["variance"] = values**2 if name == "se" else values
    batches.unit_and_dof(measure, *(np.ones(1) if c in each else None for c in ("n", "n1", "n2")))


def _variances_from_sizes(each: dict[str, Array], measure: str, places: Places) -> None:
    """An SMD, an SMCC or a Fisher's z needs only the sample size for its variance."""
    lacking = np.isnan(each["variance"]) & ~np.isnan(each["effect"])
    if measure == "SMD" and "n1" in each:
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = smd_variance(each["effect"], each["n1"], each["n2"])
    elif measure == "SMCC" and "n" in each:
        implied = (1.0 + 0.5 * each["effect"] ** 2) / each["n"]
    elif measure == "ZCOR" and "n" in each:
        problem = "is too few: a correlation needs n of at least 4. Correct it, or remove the row."
        places.refuse(lacking & (each["n"] <= 3), "n", each["n"], problem)
        implied = 1.0 / np.where(lacking, each["n"] - 3.0, 1.0)
    else:
        return
    each["variance"] = np.where(lacking, implied, each["variance"])
    each["source"] = np.where(lacking, "sample size", each.get("source", REPORTED)).astype(object)


def _reasons_to_exclude(each: dict[str, Array], measure: str) -> Array:
    reasons = each.pop("reason", np.full(len(each["effect"]), "", dtype=object))
    reasons[np.isnan(each["effect"]) & (reasons == "")] = "no effect is reported"
    sizes = each["n1"] + each["n2"] if "n1" in each else each.get("n")
    if sizes is not None and measure in RAW_MEANS:
        unweighable = np.isnan(each["variance"]) & np.isnan(sizes) & (reasons == "")
        reasons[unweighable] = "it has no variance, and a sample size is missing too"
    return reasons


def _cautions(each: dict[str, Array], measure: str) -> list[str]:
    places, variance = Places(each.get("labels")), each["variance"]  # type: ignore[arg-type]
    notes = []
    least, most = np.fmin.reduce(variance), np.fmax.reduce(variance)
    if most > _FAR_APART * least:
        notes.append(
            f"The variances are more than 1e7 apart: {places.names(variance == least)} has "
            f"{least:.3g} and {places.names(variance == most)} has {most:.3g}. Check their units."
        )
    notes += _implausible(each["effect"], scale_of(measure), places)
    labels: Sequence[str] = each["labels"].tolist() if "labels" in each else ()
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        notes.append(
            f"Repeated study labels: {listing(repeated)}. Effects from one study may be "
            "dependent, which these models do not allow for."
        )
    return [warn(note) for note in notes]


def _implausible(effect: Array, scale: Scale, places: Places) -> list[str]:
    """Effects that the measure cannot have, or hardly can."""
    low, high = scale.bounds
    if scale.name in ("SMD", "SMCC", "SMCR"):
        wrong, text = (
            np.abs(effect) > 5,
            f"An {scale.name} above 5 in {{}}. Was an SE entered as an SD?",
        )
    elif scale.name == "ZCOR":
        wrong, text = np.abs(effect) > 4, "A Fisher's z above 4 in {}. Is it a test statistic?"
    elif scale.transform == "log" and scale.null is not None:
        wrong, text = (
            np.abs(effect) > 8,
            f"A {scale.analysis_label} beyond 8 in {{}}. Is it logged?",
        )
    else:
        wrong = (effect < low) | (effect > high)
        text = (
            f"A {scale.analysis_label} must lie from {low:g} to {high:.3g}, but not so in {{}}. "
            "If these are percentages, divide the effects and their SEs by 100."
        )
    return [text.format(places.names(wrong))] if wrong.any() else []
