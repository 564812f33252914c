"""The fit to one meta-analysis."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from hetmodel._frozen import lazy
from hetmodel.bayes.posterior import FAMILIES, study_effects
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError, expect, listing, plural, warn
from hetmodel.inference import measures, statistics
from hetmodel.inference.base import COMMON, POSTERIOR, Inference, Request, quiet
from hetmodel.inference.measures import QUANTITIES, Quantity, quantity_named
from hetmodel.inference.numerics import check_level, z_value
from hetmodel.io.render import Block, Summarised, as_text, p_value
from hetmodel.io.write import FORMAT, plain
from hetmodel.kernels.jit import Array
from hetmodel.models import summary
from hetmodel.models.results import Result
from hetmodel.models.summary import Row

if TYPE_CHECKING:
    import pandas as pd

NO_SHARE = (
    "tau2 is estimated as 0, which does not show that all effects are the same, so their share "
    "beyond a threshold is not estimable. See the prediction interval, or a posterior."
)
_OUTSIDE = "The estimate lies outside this interval, which is not built around it."


@dataclass(frozen=True)
class VarianceSplit:
    """observed = true + error, and true / observed is I2 (Borenstein et al. 2017)."""

    observed: float
    true: float
    error: float


class Fit(Result, Summarised):
    """A model fitted to `studies`. Printing it gives the summary."""

    studies: Studies
    _given_notes: tuple[str, ...]

    def __init__(
        self, model: Any, studies: Studies, inference: Inference, notes: tuple[str, ...] = ()
    ) -> None:
        self.__dict__.update(model=model, studies=studies, _inference=inference, _given_notes=notes)

    def _out(self, values: Array) -> float:
        return float(values[0])

    def _note(self, notes: Sequence[tuple[Any, str]]) -> str | None:
        found = [text for which, text in notes if (which if type(which) is bool else which[0])]
        return " ".join(found) or None

    def _noted(self, *notes: str) -> Any:
        """A copy, with more notes."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, _given_notes=(*notes, *self._given_notes))
        copy.__dict__.pop("notes", None)
        return copy

    @property
    def k(self) -> int:
        return self.studies.k

    @lazy
    def notes(self) -> tuple[str, ...]:
        """Everything that a reader should know about the input and the fit."""
        notes = [*self._given_notes, *self.studies.notes]
        if excluded := self.studies.excluded:
            names = listing(row.study for row in excluded)
            notes.append(f"{plural(len(excluded), 'row', 'rows')} left out: {names}.")
        df, kind = self._inference.batch.df[0], self._inference.kind
        if math.isnan(df):
            notes.append(
                "With one study, heterogeneity is not estimable; the mean is that study's."
            )
        elif df == 1 and kind != COMMON:
            few = "two studies" if self.k == 2 else "one residual degree of freedom"
            notes.append(f"Caution: with {few}, heterogeneity is barely estimable.")
        if kind != COMMON and self.tau2 == 0:
            notes.append(
                "tau2 is estimated as 0, on the boundary. That does not show that the effects "
                "are the same: see its interval."
            )
        return (*notes, *self.model._notes(self))

    def _rows(
        self,
        level: float = 0.95,
        methods: Mapping[str, str] | None = None,
        *,
        only: Sequence[str] | None = None,
    ) -> dict[str, Row]:
        """The rows of `table()`, or those of the quantities in `only` that the data can give."""
        level, inference = check_level(level), self._inference
        chosen = {quantity_named(name).name: method for name, method in (methods or {}).items()}
        for name in chosen:
            inference.method(QUANTITIES[name], chosen[name])
        if only is None:
            everything = inference.kind != POSTERIOR
            wanted = [q for q in inference.quantities() if everything or q.family in FAMILIES]
        else:
            wanted = [q for q in map(quantity_named, only) if not inference.obstacle(q)]
        rows = {}
        with quiet():
            for quantity in wanted:
                method = chosen.get(quantity.name)
                compute = partial(self._row, quantity, level, method)
                rows[quantity.name] = inference.cached(
                    ("row", quantity.name, level, method), compute
                )
        return rows

    def _row(self, quantity: Quantity, level: float, method: str | None) -> Row:
        inference = self._inference
        value = inference.estimate(quantity).item()
        if inference.methods(quantity):
            name, (values, notes) = self._limits(Request(quantity, level), method)
            (lower, upper), note = values[0].tolist(), self._note(notes)
            if note is None and not math.isfinite(value + lower + upper):
                note = "Not defined for these data." if math.isnan(value + lower) else "Unbounded."
            if value < lower or value > upper:
                note = f"{note} {_OUTSIDE}" if note else _OUTSIDE
            return Row(value, lower, upper, name, note)
        if quantity.family != measures.STATISTIC:
            return Row(value, math.nan, math.nan, "fixed", "Held at 0 by the model.")
        batch, note = inference.batch, f"A statistic; test({quantity.name!r}) gives its p-value."
        if math.isnan(batch.df[0]):
            note = "Not estimable from one study."
        elif quantity.name == "Q" and batch.any_missing:
            note = self.test().note
        elif quantity.name == "Q":
            note = f"Chi-square on {batch.df[0]:.0f} df, {p_value(statistics.q_p_value(batch)[0])}."
        return Row(value, math.nan, math.nan, "statistic", note)

    def table(self, level: float = 0.95, methods: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Every quantity that the data can give. `methods` overrides defaults: {"mu": "wald"}."""
        return summary.rows_frame(self._rows(level, methods))

    def to_dict(
        self, level: float = 0.95, methods: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """What `hetmodel fit --json` prints: strict JSON types, with None where not finite."""
        studies, rows = self.studies, self._rows(level, methods)
        return plain(
            {
                "format": FORMAT,
                "model": self.model.name,
                "measure": studies.measure,
                "k": self.k,
                "level": level,
                "quantities": {name: row._asdict() for name, row in rows.items()},
                "natural": summary.natural_rows(studies.scale, rows),
                "q_test": vars(self.test("Q")) if "Q" in rows else None,
                "columns": studies.columns,
                "excluded": [vars(row) for row in studies.excluded],
                "notes": self.notes,
            }
        )

    def summary(self, level: float = 0.95, methods: Mapping[str, str] | None = None) -> str:
        """The text that printing gives, at any level."""
        return as_text(self._blocks(level, methods))

    def _blocks(self, level: float = 0.95, methods: Mapping[str, str] | None = None) -> list[Block]:
        return summary.fit_blocks(self, self._rows(level, methods), level)

    def _details(self) -> list[Block]:
        """What a subclass adds to the summary."""
        return []

    def methods_text(self, level: float = 0.95) -> str:
        """A paragraph for the methods section of a paper."""
        return summary.methods_text(self, self._rows(level), level)

    def _per_study(self, columns: dict[str, Array]) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(columns, index=pd.Index(self.studies.labels, name="study"))

    def _require_plain(self) -> None:
        if self._inference.batch.design is not None:
            raise UnavailableError("This is not defined at one point of a regression.")

    @property
    def variances(self) -> Array:
        """Each study's variance: as reported, or fitted where it is missing."""
        batch = self._inference.batch
        return batch.variances(np.array([self.sigma2]) if batch.any_missing else None)[0]

    @property
    def weights(self) -> Array:
        """Each study's share of the total weight."""
        self._require_plain()
        weights = 1.0 / (self.variances + self.tau2) if self.k > 1 else np.ones(1)
        return weights / weights.sum()

    def shrunken(self, level: float = 0.95) -> pd.DataFrame:
        """Each study's true effect, shrunk towards the mean, with its interval and weight."""
        self._require_plain()
        estimate, lower, upper = self._shrunken(check_level(level))
        columns = {"estimate": estimate, "lower": lower, "upper": upper, "weight": self.weights}
        return self._per_study({"observed": self.studies.effect, **columns})

    def _shrunken(self, level: float) -> Sequence[Array]:
        """Best linear unbiased predictions, allowing for the error in mu (Raudenbush and Bryk)."""
        tau2 = self.tau2 if self.k > 1 else 0.0
        mean, own, pull = study_effects(self.studies.effect, self.variances, self.mu, tau2)
        reach = z_value(level) * np.sqrt(own + np.square(pull * self.se))
        reach[self.variances == 0] = np.nan  # sigma2 is on its boundary; the study is not exact
        return mean, mean - reach, mean + reach

    def variance_split(self) -> VarianceSplit:
        """The variance of the observed effects, as that of the true effects plus error."""
        self._inference.require(QUANTITIES["I2"])
        batch = self._inference.batch
        with quiet():
            error = measures.Point(
                batch, 0.0, 0.0, self.sigma2 if batch.any_missing else None
            ).typical
        return VarianceSplit(self.tau2 + error.item(), self.tau2, error.item())

    def _threshold(self, above: float | None, below: float | None, natural: bool) -> float:
        if (above is None) == (below is None):
            raise DataError("Give one threshold: either above= or below=.")
        value, scale = float(below if above is None else above), self.studies.scale  # type: ignore[arg-type]
        if math.isnan(value) or (natural and not scale.domain[0] < value < scale.domain[1]):
            raise DataError(f"The threshold {value:g} is not a possible {scale.label}.")
        return float(scale.analysis(value)) if natural else value

    def share_of_effects(
        self, *, above: float | None = None, below: float | None = None, natural: bool = False
    ) -> float:
        """The share of true effects beyond a threshold, if they are N(mu, tau2) as estimated.

        With `natural`, the threshold is a ratio, proportion or correlation itself. If tau2 is
        estimated as 0 there is no spread to take a share of: the answer is NaN, with a warning.
        """
        self._inference.require(QUANTITIES["prediction"])
        gap = self._threshold(above, below, natural) - self.mu
        gap = gap if above is None else -gap
        if self.tau2 == 0:
            warn(NO_SHARE)
        return float(special.ndtr(gap / math.sqrt(self.tau2))) if self.tau2 > 0 else math.nan

    def _labelled(self, matrix: Array) -> pd.DataFrame:
        import pandas as pd

        names = ["mu", "sigma2", "tau2"] if matrix.shape[1] == 3 else ["mu", "tau2"]
        return pd.DataFrame(matrix[0], index=names, columns=names)

    @property
    def information(self) -> pd.DataFrame:
        """The expected information for mu, sigma2 (if estimated) and tau2."""
        return self._labelled(self._parameter_matrix(invert=False))

    @property
    def covariance(self) -> pd.DataFrame:
        """The inverse of `information`."""
        return self._labelled(self._parameter_matrix(invert=True))


def expect_fit(value: object, taker: str) -> None:
    """Refuse all but a fit without moderators: `taker` would lose them."""
    expect(value, Fit, taker, "a fit without moderators, such as hetmodel.fit(studies)")
    if value._inference.batch.design is not None:  # type: ignore[attr-defined]
        raise UnavailableError(
            f"{taker} is not defined at one point of a regression, whose moderators it would lose. "
            "Give it a fit without moderators."
        )
