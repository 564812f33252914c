"""The result of a meta-regression.

Any combination of the coefficients is the mu of a reparametrised fit. So coefficients,
predictions and the measures at a moderator value all use the intervals of a plain fit.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from hetmodel._frozen import Frozen, lazy
from hetmodel.arrays import Array, quiet
from hetmodel.data.batch import Batch
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError, choose, listing, whole_number
from hetmodel.families.base import HELD_MEAN, NORMAL
from hetmodel.inference import measures
from hetmodel.inference.design import Moderators
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.calibrated.likelihood import deviance_p_value
from hetmodel.inference.intervals.mean import knapp_hartung
from hetmodel.inference.measures.by_level import OF_THE_MEAN
from hetmodel.inference.registry import POSTERIOR
from hetmodel.io.cells import as_text
from hetmodel.notes import Note, as_json, caution
from hetmodel.output import render
from hetmodel.output.render import Block, Grid, Summarised
from hetmodel.output.write import plain, records
from hetmodel.results import summary
from hetmodel.results.base import TESTED, Interval, Test, estimates_of, following
from hetmodel.results.fit import Fit, about, noted
from hetmodel.results.rows import Row, rows_of

if TYPE_CHECKING:
    import pandas as pd

    from hetmodel.models.base import Model

_CALIBRATED = (
    "The statistic is the fall in the deviance at the estimated tau2. The p-value is averaged over "
    "the values that tau2 may have."
)
_DEPEND_ON_MU = (measures.MEAN, measures.PREDICTION, measures.RATIO)


def _omnibus(e: Estimates, method: str) -> tuple[Array, Array]:
    """Q_M, which is the fall in Q that the moderators bring, and the factor on its variance."""
    plain = e.family.like(e.batch.with_design(None))
    if NORMAL in e.offers or not e.estimator.random:
        explained = np.maximum(plain.at(e.tau2, e.others).q - e.surface.q, 0.0)
    else:  # the fall in the deviance, at this tau2
        with_them, without = (x.at(e.tau2, e.others, logs=True).full for x in (e.family, plain))
        explained = np.maximum(2.0 * np.subtract(with_them, without), 0.0)  # type: ignore[arg-type]
    floor = {"hksj": 0.0, "hksj-floor": 1.0}.get(method)
    return explained, np.ones(len(explained)) if floor is None else np.maximum(
        knapp_hartung(e), floor
    )


class Regression(Frozen, Summarised):
    """tau2 and the measures of heterogeneity are residual: what the moderators leave."""

    model: Model
    studies: Studies
    design: Moderators
    _contrast: Callable[[Array], Fit]
    _chosen: Mapping[str, str] = {}

    def __init__(
        self, model: Model, studies: Studies, design: Moderators, contrast: Callable[[Array], Fit]
    ) -> None:
        self.__dict__.update(model=model, studies=studies, design=design, _contrast=contrast)

    def using(self, methods: Mapping[str, str] | None = None, /, **named: str) -> Regression:
        """A copy with other default intervals, as `Fit.using` gives.

        Args:
            methods: Other intervals than the defaults, such as `{"mu": "wald"}`.
            **named: A method for each quantity, such as `mu="wald"`.
        """
        return self.following(self.centre.using(methods, **named).inference.chosen)

    def following(self, chosen: Mapping[str, str]) -> Regression:
        other = type(self)(self.model, self.studies, self.design, self._contrast)
        vars(other)["_chosen"] = chosen
        return other

    def contrast(self, weights: Array) -> Fit:
        """The fit whose mu is this combination of the coefficients."""
        fit = self._contrast(weights)
        return following(fit, self._chosen) if self._chosen else fit

    @lazy
    def centre(self) -> Fit:
        return self.contrast(self.design.centre)

    @lazy
    def terms(self) -> list[Fit]:
        return [self.contrast(row) for row in np.eye(len(self.design.names))]

    @property
    def _bayesian(self) -> bool:
        return POSTERIOR in self.centre.inference.offers

    @property
    def k(self) -> int:
        """The number of studies."""
        return self.studies.k

    @property
    def tau2(self) -> float:
        """The residual variance of the true effects."""
        return self.centre.tau2

    @property
    def notes(self) -> tuple[Note, ...]:
        """Everything that a reader should know about the input and the fit."""
        notes = [*self.centre.notes, *self.design.notes]
        if self.k < 10 * self.design.slopes:
            text = "There are fewer than ten studies per moderator term, so findings may be chance."
            notes.append(caution("few-per-term", text))
        for name, levels in self.design.levels.items():
            values = Counter(map(as_text, self.studies.column(name).tolist()))
            for level in (x for x in levels if values[x] == 1):
                notes.append(
                    caution("lone-level", f"Level {level!r} of {name!r} rests on one study.")
                )
        if self.centre.methods("mu")[0] == "cr2":
            text = "se is the model's; the limits, statistic and p use the robust error."
            notes.append(Note("robust-error", text))
            for name, term in zip(self.design.names, self.terms, strict=True):
                if doubt := term.interval("mu").note:
                    notes.append(caution("robust-error-unsure", f"{name}: {doubt}"))
        return tuple(notes)

    @lazy
    def r2(self) -> float:
        """The share of tau2 that the moderators explain, cut off at 0; NaN if there was none."""
        before = self.model.for_batches(self.centre).fit_batch(self.studies.batch).tau2[0]
        if not self.design.slopes or not before > 0:
            return 0.0 if before > 0 else float("nan")
        return max(0.0, 1.0 - self.tau2 / float(before))

    def _residual(self, quantity: str) -> str:
        wanted = measures.quantity_named(quantity)
        if (wanted.group in _DEPEND_ON_MU or wanted.name in OF_THE_MEAN) and self.design.slopes:
            raise UnavailableError(
                f"{quantity} depends on the moderators. Use at(...) to choose their values."
            )
        return quantity

    def estimate(self, quantity: str) -> float:
        """A measure of residual heterogeneity, such as tau2 or I2.

        Args:
            quantity: Its name.
        """
        return self.centre.estimate(self._residual(quantity))

    def interval(
        self, quantity: str, method: str | None = None, level: float = 0.95, **options: Any
    ) -> Interval[float]:
        """The interval of such a measure.

        Args:
            quantity: Its name.
            method: Another than its default.
            level: Of the intervals, as a fraction.
            **options: As for `Fit.interval`.
        """
        return self.centre.interval(self._residual(quantity), method, level, **options)

    @property
    def coefficients(self) -> pd.DataFrame:
        """`table()` with its defaults."""
        return self.table()

    def table(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """A row per coefficient.

        `se` is always that of the information matrix; `statistic` is the estimate over the method's
        own SE. A posterior has `p_positive`, the probability of a value above 0.

        Args:
            level: Of the intervals, as a fraction.
            method: One of mu's, which decides the limits and p.
        """
        import pandas as pd

        rows = []
        for term in self.terms:
            limits = term.interval("mu", method, level)
            row = {"estimate": term.mu, "se": term.se, "lower": limits.lower, "upper": limits.upper}
            if self._bayesian:
                row["p_positive"] = term.probability("mu", above=0.0)  # type: ignore[attr-defined]
            elif limits.method not in TESTED:
                row |= {"p": np.nan, "statistic": np.nan}
            else:
                test = term.test("mu", method)
                row |= {"p": test.p, "statistic": test.statistic}
            rows.append(row | {"method": limits.method})
        return pd.DataFrame(rows, index=pd.Index(self.design.names, name="term"))

    def at(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Fit:
        """The fit at these moderator values: its mu, prediction interval, CV_B, M1 and M2.

        Args:
            values: A value for each moderator, as a dict.
            **named: Or by keyword.
        """
        frame, matrix = self.design.rows({**(values or {}), **named})
        if len(matrix) != 1:
            raise DataError("Give one value for each moderator; predict() takes several.")
        where = ", ".join(f"{name} = {frame[name].iloc[0]}" for name in frame)
        notes = []
        if where:
            text = f"This is the regression at {where}; its heterogeneity is residual."
            notes.append(Note("point-of-regression", text))
        observed = self.design.matrix
        if ((matrix[0] < observed.min(axis=0)) | (matrix[0] > observed.max(axis=0))).any():
            text = (
                f"The point {where} lies outside the studies' own values, so it is an "
                "extrapolation."
            )
            notes.append(caution("extrapolation", text))
        found = noted(self.contrast(matrix[0]), *notes)
        # At a factor's level, the way back to the natural scale is by that level's own sizes.
        alike = np.ones(self.k, bool)
        for name in self.design.levels:
            texts = list(map(as_text, self.studies.column(name).tolist()))
            alike &= np.array(texts) == as_text(frame[name].iloc[0])
        if self.studies.scale.link.needs_size and alike.any():
            return about(found, self.studies.record.pick(alike))
        return found

    def predict(
        self, values: Any = None, /, *, level: float = 0.95, method: str | None = None, **named: Any
    ) -> pd.DataFrame:
        """The mean effect, its interval and the prediction interval at each row of new values.

        Args:
            values: A dict of lists, or a DataFrame.
            level: Of the intervals, as a fraction.
            method: One of mu's.
            **named: The values by keyword instead.
        """
        if values is None and "level" in self.design.columns:
            raise DataError(
                'level= is the intervals\' level. Give a dict: predict({"level": ...}).'
            )
        frame, matrix = self.design.rows(named if values is None else values)
        rows = []
        for fit in map(self.contrast, matrix):
            mean = fit.interval("mu", method, level)
            row = {"estimate": fit.mu, "se": fit.se, "lower": mean.lower, "upper": mean.upper}
            if "prediction" in fit.quantities:
                new = fit.interval("prediction", level=level)
                row |= {"prediction_lower": new.lower, "prediction_upper": new.upper}
            rows.append(row)
        frame = frame.rename(columns={name: f"{name} (moderator)" for name in rows[0]})
        return frame.join(type(frame)(rows))

    def _omnibus_method(self, method: str | None) -> str:
        if not self.design.slopes:
            raise UnavailableError("There are no moderators to test.")
        offers = estimates_of(self.centre).offers
        for_mu = self.centre.methods("mu")
        usable = [x for x in ("hksj-floor", "hksj", "t", "wald") if x in for_mu or NORMAL in offers]
        if HELD_MEAN in offers:
            usable.insert(0, "calibrated")
        preferred = self._chosen.get("mu", usable[0] if self.model.random else "wald")
        return choose("method", method or (preferred if preferred in usable else usable[0]), usable)

    def omnibus(self, method: str | None = None) -> Test[float]:
        """Test that all slopes are 0.

        Args:
            method: "wald" for chi-square; "hksj-floor", "hksj" or "t" for F. Under GLMM the
                default is "calibrated", which allows for the uncertainty in tau2.
        """
        method = self._omnibus_method(method)
        slopes = self.design.slopes
        e = estimates_of(self.centre)
        with quiet():
            explained, factor = (x.item() for x in _omnibus(e, method))
        note = (
            "Approximate: fitted variances stand in for known ones." if e.family.fitted[0] else None
        )
        if HELD_MEAN in e.offers:
            note = "This is a likelihood-ratio test, with tau2 held at its estimate."
        if method == "wald":
            return Test(explained, slopes, float(special.chdtrc(slopes, explained)), method, note)
        f = explained / slopes / factor if factor else np.inf
        df = int(e.family.df[0])
        if method == "calibrated":
            return Test(f, (slopes, df), self._calibrated_p(), method, _CALIBRATED)
        return Test(f, (slopes, df), float(special.fdtrc(slopes, df, f)), method, note)

    def _calibrated_p(self) -> float:
        """With one slope, that of the slope's own test, so that the two agree."""
        if self.design.slopes == 1 and np.isfinite(p := self.terms[1].test("mu", "calibrated").p):
            return p
        e = estimates_of(self.centre)
        without = e.family.like(e.batch.with_design(None))
        with quiet():
            return deviance_p_value(e, without, self.design.slopes).item()

    def residual_test(self) -> Test[float]:
        """Q_E: that the moderators leave no heterogeneity."""
        return self.centre.test("Q")

    def permutation_test(
        self, permutations: int = 1000, *, method: str | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """p-values for each slope and for all together, by shuffling (Higgins and Thompson 2004).

        Args:
            permutations: How many. The observed order counts as one.
            method: As for `omnibus`.
            seed: Of the random numbers.
        """
        import pandas as pd

        method = self._omnibus_method(method)
        first = estimates_of(self.centre)
        if reason := first.family.dependence():
            raise UnavailableError(f"The permutation test is not available: {reason}.")
        rng = np.random.default_rng(whole_number("seed", seed, 0))

        def statistics(batch: Batch) -> Array:
            e = Estimates(first.family.like(batch), first.estimator)
            explained, factor = _omnibus(e, method)
            designs = map(self.design.towards, np.eye(len(self.design.names))[1:])
            fits = (
                e.family.like(batch.with_design(design)).at(e.tau2, e.others) for design in designs
            )
            return np.array([*(fit.mu**2 / fit.variance for fit in fits), explained]) / factor

        size = max(1_000_000 // self.k, 1)
        with quiet():
            observed = statistics(first.batch)
            reached = 1.0
            for done in range(1, whole_number("permutations", permutations, 2), size):
                order = np.tile(np.arange(self.k), (min(size, permutations - done), 1))
                shuffled = statistics(first.batch.reordered(rng.permuted(order, axis=1)))
                reached = reached + (~(shuffled < observed * (1.0 - 1e-9))).sum(axis=1)
        index = pd.Index([*self.design.names[1:], "all"], name="term")
        return pd.DataFrame({"chi2": observed[:, 0], "p": reached / permutations}, index=index)

    def _rows(self, level: float) -> dict[str, Row]:
        return rows_of(
            self.centre,
            level,
            only=("tau2", "tau2_between", "tau2_within", "tau", "sigma2", "I2", "I2_A", "J2", "Q"),
        )

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """The coefficients and the residual heterogeneity, as JSON types.

        Args:
            level: Of the intervals, as a fraction.
        """
        found = self.centre.to_dict(level) | {**as_json(self.notes), "r2": self.r2}
        del found["natural"]  # there is no one mean
        found["quantities"] = {name: row._asdict() for name, row in self._rows(level).items()}
        found["coefficients"] = records(self.table(level))
        found["omnibus"] = (
            vars(self.omnibus()) if self.design.slopes and not self._bayesian else None
        )
        return plain(found)

    def methods_text(self, level: float = 0.95) -> str:
        """A paragraph for the methods section of a paper.

        Args:
            level: Of the intervals that it describes.
        """
        rows = rows_of(self.centre, level, only=["mu"]) | self._rows(level)
        levels = {x: f" (against {next(iter(y))})" for x, y in self.design.levels.items()}
        given = self.design.given
        names = [given] if isinstance(given, str) else given
        terms = listing((x + levels.get(x, "") for x in names if self.design.slopes), 50)
        said = f"The mean was regressed on {terms}, so heterogeneity is residual." if terms else ""
        if terms and self._bayesian:
            said += " The slopes had flat priors, and mu is the mean at the moderators' means."
        return summary.methods_text(self.centre, rows, level, said)

    def summary(self, level: float = 0.95) -> str:
        """The text that printing gives.

        Args:
            level: Of the intervals, as a fraction.
        """
        return render.as_text(self.blocks(level))

    def blocks(self, level: float = 0.95) -> list[Block]:
        return [
            summary.title(self.studies, f"Meta-regression, {self.model.title}"),
            *self.findings(level),
            *summary.input_blocks(self.studies, self.notes),
        ]

    def findings(self, level: float) -> list[Block]:
        studies = self.studies
        lines = []
        if self.design.slopes and not self._bayesian:
            tests = (
                self.omnibus(method)
                for method in dict.fromkeys((self._omnibus_method(None), "wald"))
            )
            said = f"Test of the moderators: {'; '.join(map(test_text, tests))}"
            lines.append(". ".join(filter(None, (said, self.omnibus().note))))
        lines.append(f"Share of tau2 explained (R2): {render.percent(self.r2)}")
        lines[-1] += f", which leaves {render.number(self.tau2, 3)}"
        _, *residual = summary.rows_blocks(studies.scale, self._rows(level), level)
        return [
            f"Coefficients on the {studies.scale.analysis_label} scale, with "
            f"{render.level_text(level)} intervals:",
            Grid.of(self.table(level)),
            "\n".join(lines),
            "Residual heterogeneity:",
            *residual,
            *self.centre.details(),
        ]


def test_text(test: Test[float]) -> str:
    name = f"F{test.df}" if isinstance(test.df, tuple) else f"chi-square({test.df:.0f})"
    return f"{name} = {render.number(test.statistic)}, {render.p_value(test.p)} ({test.method})"
