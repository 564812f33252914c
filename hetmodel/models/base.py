"""What every model does, and the register of models by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hetmodel.data.batch import Batch, make_batch, refuse_cells
from hetmodel.data.scales import RAW_MEANS
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, choose, listing, plural
from hetmodel.inference.base import KNOWN, Inference
from hetmodel.inference.estimates import Estimates
from hetmodel.kernels.jit import Array
from hetmodel.models.fit import Fit
from hetmodel.models.moderators import Moderators
from hetmodel.models.regression import Regression
from hetmodel.models.results import Fits

MODELS: dict[str, type[Model]] = {}


@dataclass(frozen=True)
class Model:
    """Frozen settings. A subclass with a `name` is available by that name everywhere."""

    name: ClassVar[str]
    title: ClassVar[str]  # for headings
    source: ClassVar[str] = ""  # to cite
    _kind: ClassVar[str] = KNOWN

    def __init_subclass__(cls) -> None:
        if isinstance(cls.__dict__.get("name"), str):
            MODELS[cls.name] = cls

    def fit(self, studies: Studies) -> Fit:
        """Fit one meta-analysis."""
        notes = self._accept(studies)
        return self._fit(studies, studies._batch, notes)

    def fit_many(
        self,
        effect: Any,
        variance: Any = None,
        *,
        se: Any = None,
        n: Any = None,
        n1: Any = None,
        n2: Any = None,
        measure: str = "generic",
        sample_variance: Any = None,
    ) -> Fits:
        """Fit each row of `effect`, of shape (replicates, studies). NaN effects pad short rows.

        The other arrays have that shape too, or one value per study. `sample_variance` is each
        study's pooled variance among individuals, where it differs from variance / u.
        """
        sizes = {"n": n, "n1": n1, "n2": n2, "sample_variance": sample_variance}
        return self._fit_batch(make_batch(effect, variance, measure, se=se, **sizes))

    def regress(self, studies: Studies, moderators: str | Sequence[str]) -> Regression:
        """Meta-regression on a list of column names, one name, or a formula such as "a * b"."""
        notes = self._accept(studies)
        design = Moderators(studies, moderators)
        return Regression(self, studies, design, self._contrasts(studies, design, notes))

    def _fit_batch(self, batch: Batch) -> Fits:
        if batch.any_missing:
            self._accept_missing(batch)
        return Fits(self, self._infer(batch))

    def _accept(self, studies: Studies) -> tuple[str, ...]:
        """Refuse studies that the model cannot fit, and give any warnings about the rest."""
        if not isinstance(studies, Studies):
            raise DataError(
                f"fit() takes Studies, not {type(studies).__name__}. Use hetmodel.read, "
                "Studies(effect, variance) or Studies.from_frame; for arrays of replicates, "
                "fit_many."
            )
        return self._accept_lacking(studies) if studies._batch.any_missing else ()

    def _accept_lacking(self, studies: Studies) -> tuple[str, ...]:
        remedy = "Give an SE, a confidence interval or a p-value for them, or remove them."
        if studies.measure in RAW_MEANS:
            remedy = "Use Sangnawakij or Bayesian (--method), which need only their sample sizes."
        raise DataError(
            f"{self.name} needs every study's variance, but {lacking(studies)}. {remedy}"
        )

    def _accept_missing(self, batch: Batch) -> None:
        problem = f"is missing, and {self.name} needs it. Use Sangnawakij or Bayesian, with sizes."
        refuse_cells(np.isnan(batch.variance) & batch.present, "variance", batch.variance, problem)

    def _infer(self, batch: Batch) -> Inference:
        return Estimates(batch, self, self._kind)

    def _fit(self, studies: Studies, batch: Batch, notes: tuple[str, ...]) -> Fit:
        return Fit(self, studies, self._infer(batch), notes)

    def _contrasts(
        self, studies: Studies, design: Moderators, notes: tuple[str, ...]
    ) -> Callable[[Array], Fit]:
        """A function from a combination of the coefficients to the fit whose mu it is."""
        first = self._fit(studies, studies._batch.with_design(design.towards(design.centre)), notes)
        return _SharedVariances(first, design)

    def _for_batches(self, fit: Fit) -> Model:
        """The model with which to refit parts of these studies, many at a time."""
        return self

    @property
    def _restricted(self) -> bool | None:
        return None

    def _variances(self, batch: Batch) -> tuple[Array, Array | None]:
        return self._tau2(batch), None

    def _tau2(self, batch: Batch) -> Array:
        """The estimate for each replicate, and NaN where there are too few studies."""
        raise NotImplementedError

    def _tau2_variance(self, estimates: Estimates) -> Array:
        return np.full(len(estimates.batch), np.nan)

    def _notes(self, fit: Fit) -> list[str]:
        return []

    def _methods_text(self, fit: Fit) -> str:
        source = f" ({self.source})" if self.source else ""
        return (
            f"The model had normal random effects, and tau2 was estimated by {self.title}{source}."
        )


@dataclass(frozen=True)
class _SharedVariances:
    first: Fit
    design: Moderators

    def __call__(self, contrast: Array) -> Fit:
        fit, e = self.first, self.first._estimates
        batch = e.batch.with_design(self.design.towards(contrast))
        estimates = Estimates(batch, e.estimator, e.kind, (e.tau2, e.sigma2))
        return Fit(fit.model, fit.studies, estimates, fit._given_notes)


def lacking(studies: Studies) -> str:
    names = [
        label for label, v in zip(studies.labels, studies.variance, strict=True) if np.isnan(v)
    ]
    return f"no variance was found for {plural(len(names))} ({listing(names)})"


def model_named(model: str | Model) -> Model:
    """The model with this short or class name, with its default settings."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        return model()
    classes = {kind.__name__.casefold(): name for name, kind in MODELS.items()}
    return MODELS[choose("method", classes.get(str(model).casefold(), model), MODELS)]()


def default_model(studies: Studies) -> tuple[Model, str]:
    """The model for these studies when none is named, and a note that says why."""
    if isinstance(studies, Studies) and studies._batch.any_missing and studies.measure in RAW_MEANS:
        return MODELS[
            "Sangnawakij"
        ](), "No method was given; Sangnawakij is used because variances are missing."
    return MODELS["REML"](), "No method was given; REML is used because every study has a variance."


def fit(studies: Studies, method: str | Model | None = None) -> Fit:
    """Fit by the named method: by default REML, or Sangnawakij if a variance is missing."""
    if method is not None:
        return model_named(method).fit(studies)
    model, note = default_model(studies)
    return model.fit(studies)._noted(note)
