"""What single fits and batches of fits have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetmodel._frozen import Frozen
from hetmodel.errors import DataError, UnavailableError, unknown, warn, whole_number
from hetmodel.inference import caveats, measures, mixture, statistics
from hetmodel.inference.base import COMMON, JOINT, Inference, Limits, Request, quiet
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.integrated import integrated
from hetmodel.inference.mean_intervals import PIVOTS
from hetmodel.inference.measures import QUANTITIES, quantity_named
from hetmodel.inference.numerics import check_level, two_sided_p
from hetmodel.inference.ratio_intervals import log_cv_moments
from hetmodel.kernels.jit import Array
from hetmodel.kernels.resampling import STATISTICS

_MU = QUANTITIES["mu"]


@dataclass(frozen=True)
class Interval:
    """Limits on the analysis scale: floats for one fit, arrays for a batch."""

    lower: Any
    upper: Any
    level: float
    method: str
    note: str | None = None


@dataclass(frozen=True)
class Test:
    """A statistic and its p-value: floats for one fit, arrays for a batch."""

    __test__ = False  # not for pytest to collect

    statistic: Any
    df: Any
    p: Any
    method: str
    note: str | None = None


class Result(Frozen):
    model: Any
    _inference: Inference

    def _out(self, values: Array) -> Any:
        raise NotImplementedError

    def _note(self, notes: Sequence[tuple[Any, str]]) -> str | None:
        raise NotImplementedError

    @property
    def _estimates(self) -> Estimates:
        if not isinstance(self._inference, Estimates):
            raise UnavailableError("This is defined for point estimators, not for a posterior.")
        return self._inference

    @property
    def mu(self) -> Any:
        """The mean effect."""
        inference = self._inference
        return self._out(inference.mu) if type(inference) is Estimates else self.estimate("mu")

    @property
    def tau2(self) -> Any:
        """The variance of the true effects; NaN where it is not estimable."""
        inference = self._inference
        return self._out(inference.tau2) if type(inference) is Estimates else self.estimate("tau2")

    @property
    def sigma2(self) -> Any:
        """The variance among individuals, where the model estimates it."""
        return self.estimate("sigma2")

    @property
    def se(self) -> Any:
        """The standard error of mu from the information matrix, or its posterior SD."""
        with quiet():
            return self._out(self._inference.mean_se())

    @property
    def tau2_se(self) -> Any:
        """The standard error of tau2; NaN if the estimator has none."""
        with quiet():
            return self._out(np.sqrt(self._estimates.tau2_variance))

    @property
    def log_likelihood(self) -> Any:
        """Of the effects: restricted under REML, and otherwise the full one."""
        return self._out(self._estimates.log_likelihood)

    def _criterion(self, bayesian: bool) -> Any:
        if self._estimates.estimator._restricted:
            warn(
                "This AIC or BIC is from the restricted likelihood, so it compares only with other "
                "REML fits that have the same moderators. To compare models, fit ML."
            )
        return self._out(self._estimates.criterion(bayesian))

    @property
    def aic(self) -> Any:
        return self._criterion(bayesian=False)

    @property
    def bic(self) -> Any:
        return self._criterion(bayesian=True)

    @property
    def quantities(self) -> list[str]:
        """The quantities that these data and this model can give."""
        return [quantity.name for quantity in self._inference.quantities()]

    def methods(self, quantity: str) -> list[str]:
        """The interval methods for a quantity, the default first."""
        return list(self._inference.methods(quantity_named(quantity)))

    def estimate(self, quantity: str) -> Any:
        """A quantity's estimate on the analysis scale. Shares are fractions."""
        with quiet():
            return self._out(self._inference.estimate(quantity_named(quantity)))

    def interval(
        self,
        quantity: str,
        method: str | None = None,
        level: float = 0.95,
        *,
        seed: int = 0,
        resamples: int | None = None,
        widest_at_zero: bool = False,
    ) -> Interval:
        """An interval by the default method or the one named.

        `seed` and `resamples` are for bootstraps. `widest_at_zero` gives CV_B, M1 and M2 their
        whole range when tau2 is estimated as 0, as Cairns and Prendergast's simulations do.
        """
        resamples = None if resamples is None else whole_number("resamples", resamples)
        options = (check_level(level), whole_number("seed", seed, 0), resamples, widest_at_zero)
        with quiet():
            name, limits = self._limits(Request(quantity_named(quantity), *options), method)
        lower, upper = (self._out(side) for side in limits.values.T)
        return Interval(lower, upper, level, name, self._note(limits.notes))

    def _limits(self, request: Request, name: str | None) -> tuple[str, Limits]:
        inference, quantity = self._inference, request.quantity
        method = inference.method(quantity, name)
        values, notes = method.function(inference, request)
        notes = [*notes, *caveats.about(inference, request, method, values)]
        if inference.cached("alone", lambda: bool(np.isnan(inference.batch.df).any())):
            return self._with_single_studies(request, name, method.name, Limits(values, notes))
        return method.name, Limits(values, notes)

    def _with_single_studies(
        self, request: Request, asked: str | None, name: str, limits: Limits
    ) -> tuple[str, Limits]:
        inference = self._inference
        alone = np.isnan(inference.batch.df)
        if not isinstance(inference, Estimates):
            return name, Limits(
                limits.values, [(alone, "One study: tau rests on its prior."), *limits.notes]
            )
        if request.quantity is _MU and name == "wald":
            return name, limits
        note, values = (
            "Not estimable from one study.",
            np.where(alone[:, None], np.nan, limits.values),
        )
        if request.quantity is _MU and asked is None:
            wald = inference.method(_MU, "wald").function(inference, request)
            values[alone] = wald.values[alone]
            note, name = (
                "One study: this is its own Wald interval.",
                "wald" if alone.all() else name,
            )
        return name, Limits(
            values, [(alone, note), *((x & ~alone, text) for x, text in limits.notes)]
        )

    def test(
        self, name: str = "Q", method: str | None = None, *, resamples: int = 1000, seed: int = 0
    ) -> Test:
        """Test mu = 0 ("mu"), or tau2 = 0 by Q, I2, R_I, R_M, R_b, I2_r or I2_m.

        Q is referred to chi-square unless method="resampling"; the others are always resampled,
        and computed from DerSimonian and Laird's tau2 (Lin 2020).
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
            batch = self._inference.batch
            q, note = self._inference.estimate(QUANTITIES["Q"]), None
            p = np.where(batch.missing > 0, np.nan, statistics.q_p_value(batch))
            if batch.any_missing:
                note = (
                    f"{caveats.FITTED_VARIANCES} Chi-square does not apply, so there is no p-value."
                )
            return Test(self._out(q), self._out(batch.df), self._out(p), "chi-square", note)

    def tests(
        self, names: Sequence[str] = STATISTICS, *, resamples: int = 1000, seed: int = 0
    ) -> dict[str, Test]:
        """Lin's resampling tests of tau2 = 0, all from the same resamples."""
        for name in names:
            if name not in STATISTICS:
                raise unknown("test", name, STATISTICS)
        batch = self._inference.batch
        found = statistics.resampling_p_values(batch, names, resamples, seed)
        note = f"From {resamples} resamples, so a p-value of 0 means less than {1 / resamples:g}."
        return {
            name: Test(self._out(value), None, self._out(p), "resampling", note)
            for name, (value, p) in found.items()
        }

    def _test_mean(self, method: str | None) -> Test:
        e = self._estimates
        alone = e.kind != COMMON and np.isnan(e.batch.df).all()
        name = "wald" if method is None and alone else e.method(_MU, method).name
        if name in PIVOTS:
            se, df = PIVOTS[name](e)
            p = two_sided_p(e.mu / se, df)
            return Test(
                self._out(e.mu / se), None if df is None else self._out(df), self._out(p), name
            )
        if name != "integrated":
            raise DataError(f"There is no {name} test of mu; see whether its interval holds 0.")
        below = integrated(e).cdf(mixture.MU, np.zeros(1))[:, 0]
        p = 2.0 * np.minimum(below, 1.0 - below)
        return Test(self._out(e.mu / e.se), None, self._out(p), name)

    def logit_moments(self, quantity: str = "M1") -> tuple[Any, Any]:
        """The variance and bias of log CV_B, logit M1 or logit M2 (Cairns Theorem 1)."""
        measure = quantity_named(quantity)
        if measure.family != measures.RATIO:
            raise DataError(f"Theorem 1 is about CV_B, M1 and M2, not {measure.name}.")
        self._inference.require(measure)
        power = 2.0 if measure.name == "M2" else 1.0
        with quiet():
            variance, bias = log_cv_moments(self._estimates)
        return self._out(power**2 * variance), self._out(power * bias)

    def _parameter_matrix(self, invert: bool) -> Array:
        """Over mu, sigma2 if it is estimated, and tau2."""
        e = self._estimates
        with quiet():
            mean = e.surface.variance if invert else 1.0 / e.surface.variance
            if e.kind == JOINT:
                rest = e.variance_covariance if invert else e.variance_information
            else:
                rest = (e.tau2_variance if invert else 1.0 / e.tau2_variance)[:, None, None]
        matrix = np.zeros((len(mean), rest.shape[1] + 1, rest.shape[1] + 1))
        matrix[:, 0, 0], matrix[:, 1:, 1:] = mean, rest
        return matrix


class Fits(Result):
    """Fits to a batch of meta-analyses. Values are arrays, NaN where a replicate has no fit."""

    def __init__(self, model: Any, inference: Inference) -> None:
        self.__dict__.update(model=model, _inference=inference)

    def __len__(self) -> int:
        return len(self._inference.batch)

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
        return self._out(self._inference.batch.k)

    @property
    def failed(self) -> Array:
        """Which replicates gave no estimate of tau2."""
        return np.isnan(self.tau2)

    @property
    def notes(self) -> tuple[str, ...]:
        edges = (
            (self.failed, "tau2 is not estimable."),
            (self.tau2 == 0, "tau2 is 0, on the boundary."),
        )
        return tuple(filter(None, (self._note([edge]) for edge in edges)))

    @property
    def information(self) -> Array:
        """The expected information for mu, sigma2 (if estimated) and tau2, a matrix a replicate."""
        return self._parameter_matrix(invert=False)

    @property
    def covariance(self) -> Array:
        """The inverse of `information`."""
        return self._parameter_matrix(invert=True)
