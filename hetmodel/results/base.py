"""What single fits and batches of fits have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np

from hetmodel._frozen import Frozen
from hetmodel.arrays import Array, quiet
from hetmodel.errors import DataError, UnavailableError, unknown, warn, whole_number
from hetmodel.inference import caveats, measures
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals.mean import PIVOTS, TAILS
from hetmodel.inference.intervals.ratio import log_cv_moments
from hetmodel.inference.limits import limits_of
from hetmodel.inference.measures import QUANTITIES, quantity_named
from hetmodel.inference.numerics import check_level, two_sided_p
from hetmodel.inference.registry import METHODS, Inference, Request
from hetmodel.inference.tests import heterogeneity
from hetmodel.kernels.normal.resampling import STATISTICS
from hetmodel.notes import Note

if TYPE_CHECKING:
    from hetmodel.models.base import Model

_MU = QUANTITIES["mu"]
TESTED = (*PIVOTS, "cr2", "integrated", "calibrated")  # the methods for mu that have a p-value
V = TypeVar("V")  # float for one fit, and an array for a batch


@dataclass(frozen=True)
class Interval(Generic[V]):
    """Limits on the analysis scale: floats for one fit, arrays for a batch.

    Attributes:
        lower: The lower limit.
        upper: The upper limit.
        level: As a fraction.
        method: The name of the method that was used.
        note: Any caveat.
    """

    lower: V
    upper: V
    level: float
    method: str
    note: str | None = None


@dataclass(frozen=True)
class Test(Generic[V]):
    """A statistic and its p-value: floats for one fit, arrays for a batch.

    Attributes:
        statistic: Its value.
        df: The degrees of freedom: a pair for F, and None where it has none.
        p: The p-value.
        method: The name of the test.
        note: Any caveat.
    """

    __test__ = False  # not for pytest to collect

    statistic: V
    df: Any
    p: V
    method: str
    note: str | None = None


class Result(Frozen, Generic[V]):
    model: Model
    inference: Inference

    def _out(self, values: Array) -> V:
        raise NotImplementedError

    def _note(self, notes: Sequence[tuple[Any, str]]) -> str | None:
        raise NotImplementedError

    def using(self, methods: Mapping[str, str] | None = None, /, **named: str) -> Self:
        """A copy with other default intervals.

        Args:
            methods: A method for each of these quantities, and for no others.
            **named: Such as `mu="wald"`. The method for tau2 also serves the measures that are
                functions of it, and that for one of CV_B, M1 and M2 serves all three.
        """
        chosen = choices(methods, named)
        for name in (*(methods or ()), *named):
            self.inference.method(quantity := quantity_named(name), chosen[quantity.name])
        return following(self, chosen)

    @property
    def mu(self) -> V:
        """The mean effect."""
        inference = self.inference
        return self._out(inference.mu) if type(inference) is Estimates else self.estimate("mu")

    @property
    def tau2(self) -> V:
        """The variance of the true effects; NaN where it is not estimable."""
        inference = self.inference
        return self._out(inference.tau2) if type(inference) is Estimates else self.estimate("tau2")

    @property
    def sigma2(self) -> V:
        """The variance among individuals, where the model estimates it."""
        return self.estimate("sigma2")

    @property
    def se(self) -> V:
        """The standard error of mu from the information matrix, or its posterior SD."""
        with quiet():
            return self._out(self.inference.mean_se())

    @property
    def tau2_se(self) -> V:
        """The standard error of tau2; NaN if the estimator has none."""
        with quiet():
            return self._out(np.sqrt(estimates_of(self).tau2_variance))

    @property
    def log_likelihood(self) -> V:
        """Of the effects: restricted under REML, and otherwise the full one."""
        return self._out(estimates_of(self).log_likelihood)

    def _criterion(self, bayesian: bool) -> V:
        if estimates_of(self).estimator.restricted:
            warn(
                "This AIC or BIC is from the restricted likelihood, so it compares only with other "
                "REML fits that have the same moderators. To compare models, fit ML."
            )
        return self._out(estimates_of(self).criterion(bayesian))

    @property
    def aic(self) -> V:
        """Akaike's information criterion."""
        return self._criterion(bayesian=False)

    @property
    def bic(self) -> V:
        """The Bayesian information criterion."""
        return self._criterion(bayesian=True)

    @property
    def quantities(self) -> list[str]:
        """The quantities that these data and this model can give."""
        return [quantity.name for quantity in self.inference.quantities()]

    def methods(self, quantity: str) -> list[str]:
        """The interval methods for a quantity, the default first.

        Args:
            quantity: A name, such as "mu", "tau2" or "M1".
        """
        return list(self.inference.methods(quantity_named(quantity)))

    def estimate(self, quantity: str) -> V:
        """A quantity's estimate on the analysis scale. Shares are fractions.

        Args:
            quantity: A name, such as "mu", "tau2" or "M1", or that of a family's own parameter.
        """
        with quiet():
            if quantity in self.inference.family.parameters and quantity not in QUANTITIES:
                return self._out((self.inference.other_estimates() or {})[quantity])
            return self._out(self.inference.estimate(quantity_named(quantity)))

    def interval(
        self,
        quantity: str,
        method: str | None = None,
        level: float = 0.95,
        *,
        seed: int = 0,
        resamples: int | None = None,
        widest_at_zero: bool = False,
    ) -> Interval[V]:
        """A quantity's interval, on the analysis scale.

        Args:
            quantity: A name, such as "mu", "tau2" or "M1".
            method: An interval method; by default the first of `methods(quantity)`.
            level: Of the intervals, as a fraction.
            seed: For a bootstrap.
            resamples: Likewise.
            widest_at_zero: Give CV_B, M1 and M2 their whole range when tau2 is estimated as 0, as
                Cairns and Prendergast's simulations do.

        Examples:
            >>> fit = hm.fit(hm.datasets.load("bcg"))
            >>> round(fit.interval("tau2").upper, 3)
            1.111
        """
        resamples = None if resamples is None else whole_number("resamples", resamples)
        options = (check_level(level), whole_number("seed", seed, 0), resamples, widest_at_zero)
        with quiet():
            name, limits = limits_of(
                self.inference, Request(quantity_named(quantity), *options), method
            )
        lower, upper = (self._out(side) for side in limits.values.T)
        return Interval(lower, upper, level, name, self._note(limits.notes))

    def test(
        self, name: str = "Q", method: str | None = None, *, resamples: int = 1000, seed: int = 0
    ) -> Test[V]:
        """Test that mu, or tau2, is 0.

        Args:
            name: "mu"; or for tau2 one of Q, I2, R_I, R_M, R_b, I2_r and I2_m. All but Q are
                resampled, and computed from DerSimonian and Laird's tau2 (Lin 2020).
            method: For mu, one of its interval methods. For Q, "chi-square" or "resampling".
            resamples: How many to draw.
            seed: Of the random numbers.
        """
        with quiet():
            if name == "mu":
                return self._test_mean(method)
            if name not in STATISTICS:
                raise unknown("test", name, ("mu", *STATISTICS))
            methods = ("chi-square", "resampling") if name == "Q" else ("resampling",)
            if method not in (None, *methods):
                raise unknown(f"method for the {name} test,", method, methods)
            if (method or methods[0]) == "resampling":
                return self.tests([name], resamples=resamples, seed=seed)[name]
            df = self.inference.family.cochran_df
            q = self.inference.estimate(QUANTITIES["Q"])
            fitted = self.inference.family.fitted
            p = np.where(fitted, np.nan, heterogeneity.q_p_value(self.inference.family))
            note = caveats.NO_P_VALUE if fitted.any() else None
            return Test(self._out(q), self._out(df), self._out(p), "chi-square", note)

    def tests(
        self, names: Sequence[str] = STATISTICS, *, resamples: int = 1000, seed: int = 0
    ) -> dict[str, Test[V]]:
        """Lin's resampling tests of tau2 = 0, all from the same resamples.

        Args:
            names: The statistics.
            resamples: How many to draw.
            seed: Of the random numbers.
        """
        for name in names:
            if name not in STATISTICS:
                raise unknown("test", name, STATISTICS)
        found = heterogeneity.resampling_p_values(self.inference.family, names, resamples, seed)
        note = f"From {resamples} resamples, so a p-value of 0 means less than {1 / resamples:g}."
        return {
            name: Test(self._out(value), None, self._out(p), "resampling", note)
            for name, (value, p) in found.items()
        }

    def _test_mean(self, method: str | None) -> Test[V]:
        e = estimates_of(self)
        alone = e.estimator.random and np.isnan(e.batch.df).all()
        name = "wald" if method is None and alone else e.method(_MU, method).name
        if name in PIVOTS:
            se, df = PIVOTS[name](e)
            p = two_sided_p(e.mu / se, df)
            return Test(
                self._out(e.mu / se), None if df is None else self._out(df), self._out(p), name
            )
        if (function := e.method(_MU, name).function) not in TAILS:
            raise DataError(f"There is no {name} test of mu; see whether its interval holds 0.")
        below = TAILS[function](e)
        p = 2.0 * np.minimum(below, 1.0 - below)
        return Test(self._out(e.mu / e.se), None, self._out(p), name)

    def logit_moments(self, quantity: str = "M1") -> tuple[V, V]:
        """The variance and bias of log CV_B, logit M1 or logit M2 (Cairns Theorem 1).

        Args:
            quantity: "CV_B", "M1" or "M2".
        """
        measure = quantity_named(quantity)
        if measure.group != measures.RATIO:
            raise DataError(f"Theorem 1 is about CV_B, M1 and M2, not {measure.name}.")
        self.inference.require(measure)
        power = 2.0 if measure.name == "M2" else 1.0
        with quiet():
            variance, bias = log_cv_moments(estimates_of(self))
        return self._out(power**2 * variance), self._out(power * bias)

    def _parameter_matrix(self, invert: bool) -> Array:
        """Over mu, sigma2 if it is estimated, and tau2."""
        e = estimates_of(self)
        with quiet():
            mean = e.surface.variance if invert else 1.0 / e.surface.variance
            if e.family.parameters:
                rest = e.variance_covariance if invert else e.variance_information
            else:
                rest = (e.tau2_variance if invert else 1.0 / e.tau2_variance)[:, None, None]
        matrix = np.zeros((len(mean), rest.shape[1] + 1, rest.shape[1] + 1))
        matrix[:, 0, 0] = mean
        matrix[:, 1:, 1:] = rest
        return matrix


def choices(exact: Mapping[str, str] | None, named: Mapping[str, str]) -> dict[str, str]:
    """The method for each quantity that the arguments of `using` reach."""
    if not isinstance(exact, Mapping | None):
        raise DataError(f'Name each quantity, as in using(mu="wald"); {exact!r} names none.')
    given = {quantity_named(name): x for name, x in named.items()}
    wider: dict[str, str] = {}
    for quantity, method in given.items():
        if quantity.name in ("tau2", "tau") or quantity.group in (measures.RATIO, measures.LEVEL):
            wider |= {x.name: method for x in QUANTITIES.values() if x.group == quantity.group}
    own = [x.name for x in METHODS[measures.RATIO] if x.custom and x.name == wider.get("tau2")]
    wider = {
        x.name: own[0] for x in QUANTITIES.values() if own and x.group == measures.RATIO
    } | wider
    given = {quantity_named(name): x for name, x in (exact or {}).items()} | given
    return wider | {quantity.name: method for quantity, method in given.items()}


R = TypeVar("R", bound=Result[Any])


def following(result: R, chosen: Mapping[str, str]) -> R:
    """A copy with those of the chosen methods that it has."""
    other = object.__new__(type(result))
    vars(other).update(vars(result), inference=result.inference.using(chosen))
    return other


def estimates_of(result: Result[Any]) -> Estimates:
    if not isinstance(result.inference, Estimates):
        raise UnavailableError("This is defined for point estimators, not for a posterior.")
    return result.inference


class Fits(Result[Array]):
    """Fits to a batch of meta-analyses. Values are arrays, NaN where a replicate has no fit."""

    def __init__(self, model: Model, inference: Inference) -> None:
        self.__dict__.update(model=model, inference=inference)

    def __len__(self) -> int:
        return len(self.inference.batch)

    def __repr__(self) -> str:
        return f"<{len(self)} fits by {self.model.name}>"

    def _out(self, values: Array) -> Array:
        view = values.view()
        view.setflags(write=False)
        return view

    def _note(self, notes: Sequence[tuple[Any, str]]) -> str | None:
        counts = (
            (np.count_nonzero(np.broadcast_to(which, len(self))), text) for which, text in notes
        )
        return (
            " ".join(f"In {count} of {len(self)}: {text}" for count, text in counts if count)
            or None
        )

    @property
    def k(self) -> Array:
        """The number of studies in each replicate."""
        return self._out(self.inference.batch.k)

    @property
    def failed(self) -> Array:
        """Which replicates gave no estimate of tau2."""
        return np.isnan(self.tau2)

    @property
    def notes(self) -> tuple[Note, ...]:
        """How many replicates failed, or lie on the boundary."""
        edges = {
            "not-estimable": (self.failed, "tau2 is not estimable."),
            "tau2-zero": (self.tau2 == 0, "tau2 is 0, on the boundary."),
        }
        texts = {code: self._note([edge]) for code, edge in edges.items()}
        return tuple(Note(code, text) for code, text in texts.items() if text)

    @property
    def information(self) -> Array:
        """The expected information for mu, sigma2 (if estimated) and tau2, a matrix a replicate."""
        return self._parameter_matrix(invert=False)

    @property
    def covariance(self) -> Array:
        """The inverse of `information`."""
        return self._parameter_matrix(invert=True)
