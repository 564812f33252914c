"""What every model does, and the register of models by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, cast, overload

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch, make_batch
from hetmodel.data.studies import Studies, expect_studies
from hetmodel.errors import DataError, choose, warn
from hetmodel.families import Family, Known
from hetmodel.families.base import CLUSTERS, COUNTS, PLAIN
from hetmodel.families.parameters import Others
from hetmodel.inference.design import Moderators
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.measures import QUANTITIES
from hetmodel.inference.registry import Inference
from hetmodel.models import advice
from hetmodel.models.programs import PROGRAMS
from hetmodel.models.register import MODELS as MODELS
from hetmodel.notes import Note, caution
from hetmodel.results.base import Fits, estimates_of, following
from hetmodel.results.fit import Fit, expect_fit, noted
from hetmodel.results.regression import Regression

if TYPE_CHECKING:
    from hetmodel.models.bayesian import Bayesian
    from hetmodel.models.multilevel import Multilevel
    from hetmodel.results.posterior import Posterior

_OTHER_NAMES = {
    **dict.fromkeys(
        ("fixed", "fixed-effect", "fixed-effects", "common-effect", "fe", "ee"), "common"
    ),
    "mantel-haenszel": "MH",
    "dersimonian-laird": "DL",
}
_IGNORES_MODERATORS = (
    "{} gives the same tau2 with and without the moderators, so it seems to ignore them and its "
    "tau2 is not residual. Build it from batch.at(), batch.common and batch.df."
)


def is_ours(kind: type | None) -> bool:
    return kind is not None and kind.__module__.startswith("hetmodel.")


@dataclass(frozen=True)
class Model:
    """Frozen settings. A subclass with a `name` is available by that name everywhere."""

    name: ClassVar[str]
    title: ClassVar[str]  # for headings
    source: ClassVar[str] = ""  # to cite
    family: ClassVar[type[Family]] = Known
    regression: ClassVar[type[Regression]] = Regression
    random: ClassVar[bool] = True  # False holds tau2 at 0
    gives_posterior: ClassVar[bool] = False
    is_general: ClassVar[bool] = True  # False if only some kinds of table call for it
    keeps_effects: ClassVar[bool] = True  # False if each study's effect is the model's own

    def __init_subclass__(cls) -> None:
        if isinstance(cls.__dict__.get("name"), str):
            if is_ours(MODELS.get(cls.name)) and not is_ours(cls):
                warn(f"{cls.name!r} still names hetmodel's own model. Give yours another name.")
            else:
                MODELS[cls.name] = cls
        # The hook's first name was _tau2, and a subclass may define or call either.
        if hook := vars(cls).get("estimate_tau2", vars(cls).get("_tau2")):
            cls.estimate_tau2 = cls._tau2 = hook  # type: ignore[method-assign, attr-defined]

    def fit(self, studies: Studies) -> Fit:
        """Fit one meta-analysis.

        Args:
            studies: The studies.
        """
        studies = self.prepare(studies)
        return self._fit(studies, studies.batch, self._accept(studies))

    def prepare(self, studies: Studies) -> Studies:
        """The studies as this model sees them."""
        return studies

    @property
    def takes_plain_effects(self) -> bool:
        """Whether it estimates tau2 from effects and known variances, and from nothing else."""
        return self.family.offers == PLAIN

    def stand_in(self, studies: Studies) -> tuple[Model, str] | None:
        """Another model and the reason, for a subgroup that does not allow this one."""
        return None

    def why_idle(self, studies: Studies) -> str | None:
        """Why it would add nothing to a comparison of models, if it would not."""
        return None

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
        """Fit many meta-analyses at once.

        Args:
            effect: Of shape (replicates, studies). NaN pads a short row.
            variance: Of that shape too, or one value per study, as are the other arrays.
            se: In place of `variance`.
            n: The sizes, for one arm.
            n1: The treatment arms' sizes.
            n2: The control arms' sizes.
            measure: The effect measure, such as "MD" or "OR".
            sample_variance: Each study's pooled variance among individuals, where it differs from
                variance / u.

        Examples:
            >>> hm.DL().fit_many([[0.0, 2.0], [1.0, 1.0]], [1.0, 1.0]).tau2
            array([1., 0.])
        """
        sizes = {"n": n, "n1": n1, "n2": n2, "sample_variance": sample_variance}
        return self.fit_batch(make_batch(effect, variance, measure, se=se, **sizes))

    def regress(self, studies: Studies, moderators: str | Sequence[str]) -> Regression:
        """Meta-regression.

        Args:
            studies: The studies.
            moderators: A column's name, a list of names, or a formula such as "a * b".

        Examples:
            >>> round(hm.REML().regress(hm.datasets.load("bcg"), "latitude").r2, 3)
            0.756
        """
        studies = self.prepare(studies)
        notes = self._accept(studies)
        design = Moderators(studies, moderators)
        return self.regression(self, studies, design, self._contrasts(studies, design, notes))

    def fit_batch(self, batch: Batch) -> Fits:
        self.family.accept_batch(batch, self.name)
        return Fits(self, self.infer(batch))

    def _accept(self, studies: Studies) -> tuple[Note, ...]:
        """Refuse studies that the model cannot fit, and give any warnings about the rest."""
        _require_studies(studies)
        family = self.family_among(studies)
        notes = family.accept(studies, self.name)
        if studies.has_clusters and CLUSTERS not in family.offers:
            notes = (*notes, warn(advice.ignored_clusters(self.name, studies)))
        return notes

    def family_among(self, studies: Studies) -> type[Family]:
        return self.family

    def infer(self, batch: Batch) -> Inference:
        return Estimates(self.family(batch), self)

    def _fit(self, studies: Studies, batch: Batch, notes: tuple[Note, ...]) -> Fit:
        return Fit(self, studies, self.infer(batch), notes)

    def _contrasts(
        self, studies: Studies, design: Moderators, notes: tuple[Note, ...]
    ) -> Callable[[Array], Fit]:
        """A function from a combination of the coefficients to the fit whose mu it is."""
        first = self._fit(studies, studies.batch.with_design(design.towards(design.centre)), notes)
        if (
            design.slopes
            and not is_ours(type(self))
            and self.infer(studies.batch).estimate(QUANTITIES["tau2"]) == first.tau2 > 0
        ):
            notes = (
                *notes,
                warn(caution("moderators-ignored", _IGNORES_MODERATORS.format(self.name))),
            )
        return _SharedVariances(first, design, notes)

    def for_batches(self, fit: Fit) -> Model:
        """The model with which to refit parts of these studies, many at a time."""
        return self

    @property
    def restricted(self) -> bool | None:
        return None

    def without_sampling(self) -> Model:
        """The same model, with nothing left to chance."""
        return self

    def estimate_variances(self, family: Family) -> tuple[Array, Others]:
        return self.estimate_tau2(family.batch), None

    def estimate_tau2(self, batch: Batch) -> Array:
        """The hook for a new estimator: tau2 for each replicate, NaN with too few studies.

        Args:
            batch: Has `effect`, `variance`, `k`, `df`, and `at(tau2)` for the weighted fit.
        """
        raise NotImplementedError(f"{type(self).__name__} must define estimate_tau2(self, batch).")

    def tau2_variance(self, estimates: Estimates) -> Array:
        return np.full(len(estimates.batch), np.nan)

    def zero_cells_in(self, studies: Studies) -> str:
        """What the 0.5 in a table with a zero cell reaches: "effects", "variances" or "nothing"."""
        each = studies.record.each
        if studies.scale.pooled == "differences" and "events1" in each:
            # RevMan keeps the raw difference.
            raw = each["events1"] / each["n1"] - each["events2"] / each["n2"]
            if np.allclose(studies.effect, raw, 0.0, 1e-14):
                return "variances"
        return "effects"

    def for_clusters(self) -> Multilevel:
        """The three-level model, under what this one assumes of the sampling errors."""
        return cast("Multilevel", MODELS["multilevel"]())

    def notes_on(self, fit: Fit) -> list[Note]:
        return advice.sparse_counts(fit) if self.zero_cells_in(fit.studies) != "nothing" else []

    def notes_on_the_scale(self, fit: Fit) -> list[Note]:
        return advice.unsure_double_arcsine(fit)

    def describe(self, fit: Fit) -> str:
        source = f" ({self.source})" if self.source else ""
        return (
            f"The model had normal random effects, and tau2 was estimated by {self.title}{source}."
        )


@dataclass(frozen=True)
class _SharedVariances:
    first: Fit
    design: Moderators
    notes: tuple[Note, ...]

    def __call__(self, contrast: Array) -> Fit:
        estimates = estimates_of(self.first).contrast(self.design.towards(contrast))
        return Fit(self.first.model, self.first.studies, estimates, self.notes)


def model_named(model: str | Model) -> Model:
    """The model with this short or class name, with its default settings."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        return model()
    classes = _OTHER_NAMES | {kind.__name__.casefold(): name for name, kind in MODELS.items()}
    classes |= {name.casefold(): name for name in MODELS}
    return MODELS[choose("method", classes.get(str(model).casefold(), model), MODELS)]()


def _default(studies: Studies) -> tuple[str, str]:
    lacking = studies.batch.any_missing
    if studies.has_clusters:
        return "multilevel", "No method was given; multilevel is used for the clusters."
    if studies.cluster and not lacking:
        return "REML", "Every cluster has one effect, so they are independent: REML is used."
    if lacking and studies.scale.sized and studies.batch.can_impute:
        why = "No method was given; the missing variances are imputed from the reported ones."
        return "imputed", why
    if lacking and studies.scale.may_lack_variances:
        why = "No method was given; Sangnawakij is used because variances are missing."
        return "Sangnawakij", why
    why = "No method was given; REML is used because every study that is analysed has a variance."
    return "REML", why


def default_model(studies: Studies) -> tuple[Model, Note]:
    """The model for these studies when none is named, and a note that says why."""
    _require_studies(studies)
    name, why = _default(studies)
    return MODELS[name](), Note("default-model", why)


def _require_studies(studies: object) -> None:
    if not isinstance(studies, Studies):
        raise DataError(
            f"fit() takes Studies, not {type(studies).__name__}. Use hetmodel.read, "
            "Studies(effect, variance) or Studies.from_frame; for arrays of replicates, fit_many."
        )


def fit_of(subject: Studies | Fit, taker: str) -> Fit:
    """For an analysis that takes either: the fit itself, or the default fit of the studies."""
    if isinstance(subject, Studies):
        return fit(subject)
    expect_fit(subject, taker)
    return subject


@overload
def fit(studies: Studies, method: Bayesian, *, like: str | None = None) -> Posterior: ...


@overload
def fit(studies: Studies, method: str | Model | None = None, *, like: str | None = None) -> Fit: ...


def fit(studies: Studies, method: str | Model | None = None, *, like: str | None = None) -> Fit:
    """Fit one meta-analysis.

    Args:
        studies: The studies.
        method: A model, or its short name. By default REML; with variances missing, Sangnawakij or
            imputed; with clusters, multilevel.
        like: "metafor" or "revman5", for that program's default model and intervals.

    Examples:
        >>> fit = hm.fit(hm.datasets.load("bcg"))
        >>> round(fit.mu, 3), round(fit.tau2, 3)
        (-0.715, 0.313)
    """
    if like is not None:
        program = PROGRAMS[choose("like", like, PROGRAMS)]
        expect_studies(studies, "fit")
        name = model_named(method).name if method else None
        theirs, settings = program.model(studies, name)
        model = replace(model_named(theirs or method or "REML"), **settings)
        found = model.fit(program.studies(studies, COUNTS in model.family.offers))
        if program.intervals["mu"] not in found.methods("mu"):
            raise DataError(f"{like} has no counterpart of {found.model.name}. Leave out like.")
        return following(found, program.intervals_for(found.inference.family))
    if method is not None:
        return model_named(method).fit(studies)
    model, note = default_model(studies)
    return noted(model.fit(studies), note)
