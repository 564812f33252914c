"""Fits side by side, a row each."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hetmodel.data.measures import Measure
from hetmodel.data.studies import Studies
from hetmodel.errors import ConvergenceError, DataError, listing
from hetmodel.families.base import FILLED
from hetmodel.inference.numerics import check_level
from hetmodel.models.base import MODELS, Model, default_model, is_ours, model_named
from hetmodel.notes import Note, as_json
from hetmodel.output.render import Block, Bullets, Grid, Summarised, level_text
from hetmodel.output.write import FORMAT, plain
from hetmodel.results import summary
from hetmodel.results.base import Test, choices, following
from hetmodel.results.fit import Fit, studies_of
from hetmodel.results.rows import Row, rows_of

if TYPE_CHECKING:
    import pandas as pd

SHOWN: tuple[str, ...] = ("mu", "prediction", "tau2", "I2", "I2_A", "J2", "CV_B", "M1", "M2")
_LEVELS = ("tau2_between", "tau2_within")
_LEADS = {
    "I2": "tau2",
    "I2_A": "tau2",
    "J2": "tau2",
    "CV_B": "M1",
    "M2": "M1",
}  # whose method is usual


@dataclass(frozen=True, repr=False)
class Comparison(Summarised):
    """Fits side by side. `comparison[name]` is one of them.

    Attributes:
        fits: By name.
        skipped: Why any other could not be made.
        test: For subgroups, that of their differences.
    """

    studies: Studies
    fits: Mapping[str, Fit]
    skipped: Mapping[str, str] = field(default_factory=dict)
    level: float = 0.95
    heading: str = "Models side by side"
    by: str = "model"
    test: Test[float] | None = None  # for differences between subgroups
    remarks: tuple[Note, ...] = ()

    def __getitem__(self, name: str) -> Fit:
        return self.fits[name]

    def using(self, methods: Mapping[str, str] | None = None, /, **named: str) -> Self:
        """A copy with other default intervals. A model that lacks one keeps its own.

        Args:
            methods: Other intervals than the defaults, such as `{"mu": "wald"}`.
            **named: A method for each quantity, such as `mu="wald"`.
        """
        for name, method in {**(methods or {}), **named}.items():
            if not any(method in fit.methods(name) for fit in self.fits.values()):
                next(iter(self.fits.values())).using({name: method})  # which says why
        return self.following(choices(methods, named))

    def following(self, chosen: Mapping[str, str]) -> Self:
        fits = {key: following(x, chosen) for key, x in self.fits.items()}
        remarks = dict.fromkeys([*self.remarks, *lost_methods(fits.values(), chosen)])
        return replace(self, fits=fits, remarks=tuple(remarks))

    def label(self, key: str) -> str:
        """What a fit is called in print and in plots."""
        return key

    @property
    def scales(self) -> list[Measure]:
        """Each row's way back to the natural scale."""
        return [fit.scale for fit in self.fits.values()]

    def _k(self, name: str) -> int:
        return self.fits[name].k

    def table(self, quantities: Sequence[str] = SHOWN) -> pd.DataFrame:
        """A row per fit: k, then each quantity with its `_lower`, `_upper` and `_method`.

        Args:
            quantities: Their names.
        """
        import pandas as pd

        table = []
        for key, fit in self.fits.items():
            line: dict[str, Any] = {"k": self._k(key)}
            for name, row in rows_of(fit, self.level, only=quantities).items():
                line |= dict(
                    zip(
                        (name, f"{name}_lower", f"{name}_upper", f"{name}_method"),
                        row,
                        strict=False,
                    )
                )
            table.append(line)
        return pd.DataFrame(table, index=pd.Index(list(self.fits), name=self.by))

    def _lead(self, names: Collection[str]) -> str:
        """What to put before a remark that is about these fits."""
        return "" if len(names) == len(self.fits) else f"{listing(names)}: "

    @property
    def notes(self) -> tuple[Note, ...]:
        """Each note once, with the fits that it is about unless it is about all."""
        notes = list(self.remarks)
        owners: dict[Note, list[str]] = {}
        for name, fit in self.fits.items():
            if fit.k > self.studies.k:
                notes.append(
                    Note("study-kept", f"{name} keeps a study that is listed as left out.")
                )
            for note in fit.notes:
                if note.code != "subgroup-mean":  # which the table itself shows
                    owners.setdefault(note, []).append(name)
        for name, reason in self.skipped.items():
            notes.append(Note("not-fitted", f"{name} was not fitted. {reason}"))
        return (*notes, *(note.between(self._lead(names)) for note, names in owners.items()))

    def to_dict(self) -> dict[str, Any]:
        """Every fit, as JSON types."""
        return plain(
            {
                "format": FORMAT,
                "by": self.by,
                "fits": {
                    name: fit.to_dict(self.level) | {"k": self._k(name)}
                    for name, fit in self.fits.items()
                },
                "skipped": dict(self.skipped),
                "test": vars(self.test) if self.test else None,
                **as_json(self.notes),
            }
        )

    def grids(self) -> list[Block]:
        scale = self.studies.scale
        rows = {
            name: rows_of(fit, self.level, only=SHOWN + _LEVELS) for name, fit in self.fits.items()
        }

        def cell(key: str, name: str, row: Row | None) -> str:
            if row is None:
                return ""
            if name not in ("mu", "prediction"):
                return summary.with_interval(name, *row.values)
            texts = summary.natural(self.fits[key].scale, *row.values)
            if math.isnan(row.lower):
                return texts[0] if name == "mu" else "not estimable"
            return "{} [{}, {}]".format(*texts) if name == "mu" else "{1} to {2}".format(*texts)

        def grid(names: Sequence[str], headers: Sequence[str]) -> Grid:
            lines = [
                [self.label(key), *(cell(key, name, found.get(name)) for name in names)]
                for key, found in rows.items()
            ]
            return Grid([self.by.removesuffix(" for tau"), *headers], lines)

        first = grid(SHOWN[:3], [scale.label, "range of true effects", "tau2"])
        lines = [[x[0], str(self._k(key)), *x[1:]] for key, x in zip(rows, first.rows, strict=True)]
        blocks: list[Block] = [Grid([first.header[0], "k", *first.header[1:]], lines)]
        for group in (_LEVELS, SHOWN[3:6], SHOWN[6:]):
            if names := [name for name in group if any(name in found for found in rows.values())]:
                blocks.append(grid(names, names))
        methods: dict[str, list[str]] = {}
        remarks: dict[str, dict[str, None]] = {}
        for key, found in rows.items():
            used = (
                f"{name} {found[name].method}"
                for name in SHOWN
                if name in found
                and (name not in _LEADS or found[name].method != found[_LEADS[name]].method)
            )
            methods.setdefault(", ".join(used), []).append(key)
            for note in summary.row_notes(found):
                remarks.setdefault(note, {})[key] = None
        items = [self._lead(keys) + text for text, keys in (*methods.items(), *remarks.items())]
        return [*blocks, Bullets(f"{level_text(self.level)} intervals", items)]

    def tests_text(self) -> list[str]:
        return []

    def blocks(self) -> list[Block]:
        return [
            summary.title(self.studies, self.heading),
            *self.grids(),
            *self.tests_text(),
            *summary.input_blocks(self.studies, self.notes),
        ]


def lost_methods(fits: Collection[Fit], chosen: Mapping[str, str]) -> list[Note]:
    """A remark, if some of these fits do not have an interval that was asked for."""
    lost = {
        method
        for fit in fits
        for name, method in chosen.items()
        if name in fit.quantities and fit.methods(name) and method not in fit.methods(name)
    }
    if not lost:
        return []
    text = f"Where a fit has no {listing(sorted(lost))} interval, its default is shown."
    return [Note("default-interval", text)]


def unique_names(models: Sequence[Model]) -> dict[str, Model]:
    named: dict[str, Model] = {}
    for model in models:
        count = sum(other.name == model.name for other in named.values())
        named[f"{model.name} ({count + 1})" if count else model.name] = model
    return named


def names_by_settings(models: Sequence[Model]) -> list[str]:
    """As `unique_names`, but a second model of one name is called after what sets it apart."""
    names = list(unique_names(models))
    for at, model in enumerate(models):
        first = next(other for other in models if other.name == model.name)
        own = {x.name: getattr(model, x.name) for x in fields(model)}
        apart = [
            getattr(value, "name", value) if name == "method" else f"{name}={value}"
            for name, value in own.items()
            if value != getattr(first, name, None) and not callable(value)
        ]
        if apart and (name := f"{model.name} ({', '.join(apart)})") not in names:
            names[at] = name
    return names


def usual_models(studies: Studies, bayesian: str | Model = "Bayesian") -> list[str | Model]:
    """The models that are set side by side unless others are named."""
    return ["DL", "REML", "Sangnawakij", bayesian, *_for_these(studies)]


def _for_these(studies: Studies) -> list[str]:
    """The models that only such studies call for."""
    counts = studies.batch.counts
    if studies.has_clusters:
        return ["multilevel"]
    if counts is None or np.isnan(counts).any():
        usual, _ = default_model(studies)
        return [usual.name] if FILLED in usual.family.offers else []
    names = ("GLMM", "MH-random", "MH", "Peto")
    return [name for name in names if MODELS[name].family.takes(studies.scale)]


def _general_models() -> list[str]:
    """Those for any table, and the user's own. The two that can do without variances come last."""
    last = ["Sangnawakij", "Bayesian"]
    names = [x for x, kind in MODELS.items() if kind.is_general or not is_ours(kind)]
    return [name for name in names if name not in last] + last


def compare(
    studies: Studies | Fit,
    models: str | Model | Sequence[str | Model] | Mapping[str, str | Model] | None = None,
    *,
    engine: str = "pymc",
    seed: int | None = 1,
    level: float = 0.95,
) -> Comparison:
    """Fit several models, and set them side by side.

    Args:
        studies: The studies, or a fit to them.
        models: Models or their names, as a list or a dict by label; or "all". By default DL, REML,
            Sangnawakij, Bayesian, and those that these studies call for.
        engine: For a Bayesian model that is given by name.
        seed: Likewise.
        level: Of the intervals, as a fraction.

    Examples:
        >>> round(hm.compare(hm.datasets.load("bcg"), ["DL", "REML"])["DL"].tau2, 3)
        0.309
    """
    studies = studies_of(studies, "compare")
    if models is None:
        models = usual_models(studies)
    elif models == "all":
        models = [*_general_models(), *_for_these(studies)]

    def built(model: str | Model) -> Model:
        found = model_named(model)
        settings: dict[str, Any] = {"engine": engine, "seed": seed}
        by_name = isinstance(model, str) and found.gives_posterior and is_ours(type(found))
        return replace(found, **settings) if by_name else found

    if isinstance(models, Mapping):
        named = {name: built(model) for name, model in models.items()}
    else:
        named = unique_names(
            [built(model) for model in ([models] if isinstance(models, str | Model) else models)]
        )
    fits = {}
    skipped = {}
    for name, model in named.items():
        try:
            if reason := model.why_idle(studies):
                raise DataError(reason)
            fits[name] = model.fit(studies)
        except (DataError, ConvergenceError) as error:
            skipped[name] = str(error)
    if not fits:
        raise DataError(
            f"No model could be fitted. {next(iter(skipped.values()), 'Name at least one.')}"
        )
    return Comparison(studies, fits, skipped, check_level(level))
