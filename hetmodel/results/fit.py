"""The fit to one meta-analysis."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import special

from hetmodel._frozen import lazy
from hetmodel.arrays import Array, quiet
from hetmodel.data.measures import Measure
from hetmodel.data.studies import Studies, expect_studies
from hetmodel.errors import DataError, UnavailableError, expect, listing, plural, warn
from hetmodel.families.parameters import Others, each_of
from hetmodel.inference import measures
from hetmodel.inference.measures import QUANTITIES
from hetmodel.inference.numerics import check_level, z_value
from hetmodel.inference.registry import Inference
from hetmodel.notes import Note, as_json, as_note, caution
from hetmodel.output.render import Block, Summarised, as_text
from hetmodel.output.write import FORMAT, plain
from hetmodel.results import brief, summary
from hetmodel.results.absolute import Absolute, absolute
from hetmodel.results.base import Result
from hetmodel.results.rows import rows_of, single_note

if TYPE_CHECKING:
    import pandas as pd

    from hetmodel.models.base import Model

_REACH_OF_THE_HALF = {
    "effects": "",
    "variances": " It enters the studies' variances, but not their effects.",
    "nothing": " The model's mean and tau2 do not use that.",
}
NO_SHARE = (
    "tau2 is estimated as 0, which does not show that all effects are the same, so their share "
    "beyond a threshold is not estimable. See the prediction interval, or a posterior."
)


@dataclass(frozen=True)
class VarianceSplit:
    """observed = true + error, and true / observed is I2 (Borenstein et al. 2017)."""

    observed: float
    true: float
    error: float


class Fit(Result[float], Summarised):
    """A model fitted to one meta-analysis. Printing it gives the summary.

    Attributes:
        model: The model, with its settings.
        studies: What it was fitted to.
    """

    studies: Studies
    _given_notes: tuple[Note, ...]

    def __init__(
        self, model: Model, studies: Studies, inference: Inference, notes: tuple[Note, ...] = ()
    ) -> None:
        self.__dict__.update(model=model, studies=studies, inference=inference, _given_notes=notes)

    def _out(self, values: Array) -> float:
        return float(values[0])

    def _note(self, notes: Sequence[tuple[Any, str]]) -> str | None:
        return single_note(notes)

    @property
    def k(self) -> int:
        """The number of studies."""
        return self.studies.k

    @lazy
    def subject(self) -> Studies:
        """The studies that the mean is about: a subgroup's, where it shares tau2 with others."""
        return self.studies

    @property
    def scale(self) -> Measure:
        return self.subject.scale

    @lazy
    def notes(self) -> tuple[Note, ...]:
        """Everything that a reader should know about the input and the fit."""
        reach = _REACH_OF_THE_HALF[self.model.zero_cells_in(self.studies)]
        notes = [*map(as_note, self._given_notes)]
        notes += [
            x.between(after=reach) if x.code == "zero-cell" else x for x in self.studies.notes
        ]
        if names := [row.study for row in self.studies.excluded]:
            text = f"{plural(len(names), 'row', 'rows')} left out: {listing(names)}."
            notes.append(Note("rows-left-out", text, studies=names))
        df = self.inference.batch.df[0]
        if math.isnan(df):
            text = "With one study, heterogeneity is not estimable; the mean is that study's."
            notes.append(caution("one-study", text))
        elif df == 1 and self.model.random:
            few = "two studies" if self.k == 2 else "one residual degree of freedom"
            text = f"With {few}, heterogeneity is barely estimable."
            notes.append(caution("two-studies", text, marked=True))
        if self.model.random and self.tau2 == 0 and not self.inference.family.uninformed[0]:
            text = (
                "tau2 is estimated as 0, on the boundary. That does not show that the effects "
                "are the same: see the prediction interval."
            )
            notes.append(caution("tau2-zero", text))
        notes += map(as_note, self.model.notes_on(self))
        return (*notes, *self.model.notes_on_the_scale(self))

    def table(self, level: float = 0.95, methods: Mapping[str, str] | None = None) -> pd.DataFrame:
        """A row for every quantity that the data can give, on the analysis scale.

        Args:
            level: Of the intervals, as a fraction.
            methods: Other intervals than the defaults, such as `{"mu": "wald"}`.
        """
        return summary.rows_frame(rows_of(self, level, methods))

    def to_dict(
        self, level: float = 0.95, methods: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """What `hetmodel fit --json` prints: strict JSON types, with None where not finite.

        Args:
            level: Of the intervals, as a fraction.
            methods: Other intervals than the defaults, such as `{"mu": "wald"}`.
        """
        studies = self.studies
        rows = rows_of(self, level, methods)
        return plain(
            {
                "format": FORMAT,
                "model": self.model.name,
                "measure": studies.measure,
                "k": self.k,
                "level": level,
                "quantities": {name: row._asdict() for name, row in rows.items()},
                "natural": summary.natural_rows(self.scale, rows),
                "q_test": vars(self.test("Q")) if "Q" in rows else None,
                "columns": studies.columns,
                "excluded": [vars(row) for row in studies.excluded],
                **as_json(self.notes),
            }
        )

    def summary(
        self, level: float = 0.95, methods: Mapping[str, str] | None = None, *, all: bool = False
    ) -> str:
        """The text that printing gives.

        Args:
            level: Of the intervals.
            methods: Other intervals than the defaults, such as `{"mu": "wald"}`.
            all: Show every measure, on the analysis scale, in place of the few to report.
        """
        return as_text(self.blocks(level, methods, all))

    def blocks(
        self, level: float = 0.95, methods: Mapping[str, str] | None = None, all: bool = False
    ) -> list[Block]:
        if all:
            return summary.fit_blocks(self, rows_of(self, level, methods), level)
        return brief.blocks(self, level, methods)

    def absolute(self, baseline: float | None = None, *, level: float = 0.95) -> Absolute:
        """Events per 1,000 and the number needed to treat, for RR, OR, RD and HR.

        Args:
            baseline: The risk without treatment, as a fraction. By default, the median risk of the
                control arms.
            level: Of the intervals.

        Examples:
            >>> hm.fit(hm.datasets.load("bcg")).absolute(0.05).short()
            '26 fewer (33 fewer to 14 fewer)'
        """
        return absolute(self, baseline, level)

    def details(self) -> list[Block]:
        """What a subclass adds to the summary."""
        return []

    def methods_text(self, level: float = 0.95) -> str:
        """A paragraph for the methods section of a paper.

        Args:
            level: Of the intervals, as a fraction.
        """
        return summary.methods_text(self, rows_of(self, level), level)

    @property
    def variances(self) -> Array:
        """Each study's variance: as reported, or fitted where it is missing."""
        if reason := self.inference.family.no_variances():
            raise UnavailableError(f"The studies have no variances or weights: {reason}.")
        return self.inference.family.variances(each_of(others_of(self), np.atleast_1d))[0]

    @property
    def weights(self) -> Array:
        """Each study's share of the total weight."""
        require_plain(self)
        if self.k == 1:
            return np.ones(1)
        weights = self.inference.family.weights(self.mu, self.tau2, others_of(self))
        return weights / weights.sum()

    def shrunken(self, level: float = 0.95) -> pd.DataFrame:
        """Each study's true effect, shrunk towards the mean, with its interval and weight.

        Args:
            level: Of the intervals, as a fraction.
        """
        require_plain(self)
        if not math.isfinite(self.mu):
            raise UnavailableError("The mean is not finite, so nothing can be shrunk towards it.")
        estimate, lower, upper = self._shrunken(check_level(level))
        columns = {"estimate": estimate, "lower": lower, "upper": upper, "weight": self.weights}
        return per_study(self, {"observed": self.studies.effect, **columns})

    def _shrunken(self, level: float) -> Sequence[Array]:
        """Best linear unbiased predictions, allowing for the error in mu (Raudenbush and Bryk)."""
        tau2 = self.tau2 if self.k > 1 else 0.0
        mean, own, pull = self.inference.family.study_effects(self.mu, tau2, others_of(self))
        reach = z_value(level) * np.sqrt(own + np.square(pull * self.se))
        reach[self.variances == 0] = np.nan  # sigma2 is on its boundary; the study is not exact
        return mean, mean - reach, mean + reach

    def variance_split(self) -> VarianceSplit:
        """The variance of the observed effects, as that of the true effects plus error."""
        self.inference.require(QUANTITIES["I2"])
        with quiet():
            error = measures.Point(self.inference.family, 0.0, 0.0, others_of(self)).typical
        return VarianceSplit(self.tau2 + error.item(), self.tau2, error.item())

    def _threshold(
        self, above: float | None, below: float | None, natural: bool, effect: bool = True
    ) -> float:
        if (above is None) == (below is None):
            raise DataError("Give one threshold: either above= or below=.")
        value, scale = float(below if above is None else above), self.scale  # type: ignore[arg-type]
        if math.isnan(value) or (natural and not scale.domain[0] < value < scale.domain[1]):
            raise DataError(f"The threshold {value:g} is not a possible {scale.label}.")
        if (
            effect
            and not natural
            and scale.transform == "log"
            and scale.null is not None
            and 0.5 <= value == round(value, 2) < math.inf
        ):
            warn(
                f"The threshold {value:g} is taken on the log scale, where it means a ratio of "
                f"{scale.natural(value):.3g}. If {value:g} is itself the {scale.label}, pass "
                "natural=True."
            )
        return float(scale.analysis(value)) if natural else value

    def share_of_effects(
        self, *, above: float | None = None, below: float | None = None, natural: bool = False
    ) -> float:
        """The share of true effects beyond a threshold, if they are N(mu, tau2) as estimated.

        If tau2 is estimated as 0 there is no spread to take a share of: the answer is NaN, with a
        warning.

        Args:
            above: A threshold. Give this or `below`.
            below: The same, for the other side.
            natural: The threshold is a ratio, proportion or correlation itself, not its transform.
        """
        self.inference.require(QUANTITIES["prediction"])
        gap = self._threshold(above, below, natural) - self.mu
        gap = gap if above is None else -gap
        if self.tau2 == 0:
            warn(NO_SHARE)
        return float(special.ndtr(gap / math.sqrt(self.tau2))) if self.tau2 > 0 else math.nan

    def _labelled(self, matrix: Array) -> pd.DataFrame:
        import pandas as pd

        names = ["mu", *self.inference.family.parameters, "tau2"]
        return pd.DataFrame(matrix[0], index=names, columns=names)

    @property
    def information(self) -> pd.DataFrame:
        """The expected information for mu, sigma2 (if estimated) and tau2."""
        return self._labelled(self._parameter_matrix(invert=False))

    @property
    def covariance(self) -> pd.DataFrame:
        """The inverse of `information`."""
        return self._labelled(self._parameter_matrix(invert=True))


AnyFit = TypeVar("AnyFit", bound=Fit)


def noted(fit: AnyFit, *notes: Note) -> AnyFit:
    """A copy, with more notes."""
    copy = object.__new__(type(fit))
    vars(copy).update(vars(fit), _given_notes=(*notes, *fit._given_notes))
    vars(copy).pop("notes", None)
    return copy


def about(fit: AnyFit, subject: Studies) -> AnyFit:
    """A copy whose way back to the natural scale, and whose baseline, are these studies' own."""
    copy = noted(fit)
    vars(copy)["subject"] = subject
    return copy


def others_of(fit: Fit) -> Others:
    """The estimates of the family's parameters beside mu and tau2, as numbers."""
    with quiet():
        return each_of(fit.inference.other_estimates(), np.ndarray.item)


def per_study(fit: Fit, columns: dict[str, Array]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(columns, index=pd.Index(fit.studies.labels, name="study"))


def require_plain(fit: Fit) -> None:
    if fit.inference.batch.design is not None:
        raise UnavailableError("This is not defined at one point of a regression.")


def studies_of(value: Studies | Fit, taker: str) -> Studies:
    if isinstance(value, Fit):
        expect_fit(value, taker)
        return value.studies
    expect_studies(value, taker)
    return value


def expect_fit(value: object, taker: str) -> None:
    """Refuse all but a fit without moderators: `taker` would lose them."""
    expect(value, Fit, taker, "a fit without moderators, such as hetmodel.fit(studies)")
    if value.inference.batch.design is not None:  # type: ignore[attr-defined]
        raise UnavailableError(
            f"{taker} is not defined at one point of a regression, whose moderators it would lose. "
            "Give it a fit without moderators."
        )
