"""Maximum likelihood for effects whose variances are missing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch
from hetmodel.data.studies import Studies
from hetmodel.errors import ConvergenceError, DataError, choose, warn
from hetmodel.families import Family
from hetmodel.families.missing import Missing, require_sized
from hetmodel.families.parameters import Others
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.numerics import t_value
from hetmodel.inference.registry import Inference
from hetmodel.kernels.missing.fixed_point import fixed_point
from hetmodel.kernels.normal.likelihood import SAME_SIZE
from hetmodel.models.base import Model
from hetmodel.notes import Note, caution
from hetmodel.output.render import number
from hetmodel.results.fit import Fit, noted

if TYPE_CHECKING:
    import pandas as pd

MOST_STEPS = 5_000


@dataclass(frozen=True)
class Iteration:
    """Where the published iteration ended. This is no fit: the variances may be negative."""

    mu: float
    sigma2: float
    tau2: float
    steps: int
    settled: bool
    trace: pd.DataFrame  # mu, sigma2 and tau2 at each step, from the start on


def iterate_batch(batch: Batch, trace: Array | None = None) -> Array:
    """Rows of mu, sigma2, tau2, the steps taken and whether they settled."""
    if (batch.missing < batch.k).any() or batch.design is not None:
        raise DataError(
            "The published iteration is for studies with no variances and no moderators. Use the "
            "default solver, or ignore_variances=True."
        )
    out = np.empty((5, len(batch)))
    batch.run(fixed_point, 1000, MOST_STEPS, np.empty((0, 3)) if trace is None else trace, out)
    return out


@dataclass(frozen=True)
class Sangnawakij(Model):
    """y_i ~ N(mu, tau2 + sigma2 u_i), with u_i = 1/n1 + 1/n2 (Sangnawakij et al. 2019).

    A study that reports its variance keeps it, and its SD informs sigma2.

    Args:
        reml: Maximise the restricted likelihood.
        solver: "global", the constrained global maximum, or "fixed-point", the paper's equations 8
            to 10, which raise ConvergenceError where they fail.
        ignore_variances: Fit as if no study had reported one, to compare estimators.

    Examples:
        >>> round(hm.Sangnawakij().fit(hm.datasets.load("lung_surgery")).mu, 2)
        -1.91
    """

    name = "Sangnawakij"
    title = "Sangnawakij"
    source = "Sangnawakij et al. 2019"
    family = Missing

    reml: bool = False
    solver: str = "global"
    ignore_variances: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", choose("solver", self.solver, ("global", "fixed-point")))
        if self.reml and self.solver == "fixed-point":
            raise DataError("The published iteration is for ML; leave out reml or solver.")

    @property
    def restricted(self) -> bool:
        return self.reml

    def iterate(self, studies: Studies) -> Iteration:
        """Run equations 8 to 10 from the paper's start to its tolerance, and keep the trace.

        Args:
            studies: None of which has a variance.
        """
        import pandas as pd

        self._accept(studies)
        trace = np.empty((MOST_STEPS + 1, 3))
        mu, sigma2, tau2, steps, settled = iterate_batch(self._prepare(studies.batch), trace)[
            :, 0
        ].tolist()
        frame = pd.DataFrame(trace[: int(steps) + 1], columns=["mu", "sigma2", "tau2"])
        return Iteration(mu, sigma2, tau2, int(steps), bool(settled), frame.rename_axis("step"))

    def _accept(self, studies: Studies) -> tuple[Note, ...]:
        if self.ignore_variances and isinstance(studies, Studies):
            blind = studies.record.changed(variance=np.full(studies.k, np.nan))
            Missing.accept_batch(blind.batch, self.name)
            note = Note("variances-ignored", "Reported variances are ignored, as asked.")
            return (note, *super()._accept(blind))
        return super()._accept(studies)

    def _prepare(self, batch: Batch) -> Batch:
        require_sized(batch, self.name)
        if self.ignore_variances:
            batch = batch.without_variances()
            Missing.accept_batch(batch, self.name)
        return batch

    def infer(self, batch: Batch) -> Inference:
        return super().infer(self._prepare(batch))

    def estimate_variances(self, family: Family) -> tuple[Array, Others]:
        best = family.maximise(self.reml)
        if self.solver == "global":
            return best
        _, sigma2, tau2, _, settled = iterate_batch(family.batch)
        valid = (settled == 1) & (sigma2 >= 0) & (tau2 >= 0) & ~np.isnan(best[0])
        return np.where(valid, tau2, np.nan), {"sigma2": np.where(valid, sigma2, np.nan)}

    def tau2_variance(self, e: Estimates) -> Array:
        return e.variance_covariance[:, 1, 1]

    def _fit(self, studies: Studies, batch: Batch, notes: tuple[Note, ...]) -> Fit:
        fit = super()._fit(studies, batch, notes)
        batch = fit.inference.batch
        if math.isnan(fit.tau2) and studies.k > 1:
            _refuse_unidentified(studies, batch)
            if self.reml:
                raise DataError(
                    "REML needs one more study to tell tau2 from sigma2. Leave out reml."
                )
            raise _failure(self.iterate(studies))
        if self.solver == "global" or studies.k == 1:
            return fit
        solver = replace(self, solver="global")
        best = Fit(solver, studies, solver.infer(batch))
        if best.log_likelihood > fit.log_likelihood + 1e-6:
            note = "The iteration settled below the likelihood's maximum. Use the default solver."
            return noted(fit, warn(caution("below-the-maximum", note)))
        return fit

    def why_idle(self, studies: Studies) -> str | None:
        if self == Sangnawakij() and studies.scale.sized and not studies.batch.any_missing:
            return f"For {studies.measure} it is of use only where variances are missing."
        return None

    def notes_on(self, fit: Fit) -> list[Note]:
        batch = fit.inference.batch
        if not fit.inference.family.fitted[0]:
            same = "REML" if self.reml else "ML"
            text = f"Every study reports its variance, so the estimates are those of {same}."
            return [Note("nothing-missing", text)]
        if fit.k == 1:
            return []
        assert batch.unit is not None
        texts = {}
        if batch.missing[0] == fit.k and batch.unit.max() < 1.5 * batch.unit.min():
            texts["sizes-nearly-equal"] = (
                "The sample sizes are nearly equal, so tau2 and sigma2 are hard to tell apart."
            )
        if fit.sigma2 == 0:
            texts["sigma2-zero"] = (
                "sigma2 is estimated as 0, on the boundary: all the spread is put down to "
                "heterogeneity, so shares such as I2 are 100%. Report their intervals, not these "
                "values."
            )
        share = fit.interval("J2") if "I2_A" in fit.quantities else None
        if share and share.upper - share.lower > 0.9:
            texts["share-unknown"] = (
                "The interval for J2 spans almost all of 0 to 100%: the data cannot say how much "
                "of the spread is heterogeneity. The interval for the mean allows for this."
            )
        return [Note(code, text) for code, text in texts.items()]

    def describe(self, fit: Fit) -> str:
        return (
            "The model had normal random effects. Where a study's variance was missing, it was "
            "taken as one variance, common to all studies, divided by the effective sample size; "
            f"that variance and tau2 were estimated by {'restricted ' if self.reml else ''}maximum "
            f"likelihood ({self.source})."
        )


def _refuse_unidentified(studies: Studies, batch: Batch) -> None:
    unit: Any = batch.unit
    if np.ptp(unit) <= SAME_SIZE * unit.max():
        effect = studies.effect
        reach = (
            np.squeeze(t_value(np.array([studies.k - 1.0]), 0.95))
            * effect.std(ddof=1)
            / math.sqrt(studies.k)
        )
        mean, lower, upper = (number(effect.mean() + side * reach) for side in (0, -1, 1))
        raise DataError(
            "All studies have equal sample sizes and no variance, so every effect has the same "
            "variance, tau2 + sigma2 u, and tau2 cannot be told apart from sigma2. You can still "
            f"report the plain mean with a t interval: {mean} (95% interval {lower} to {upper}). "
            "Or put a prior on sigma: Bayesian(sigma_prior=...)."
        )
    if np.isnan(Missing(batch).maximise(False)[0][0]):
        raise DataError(
            "The effects have no spread and no variances, so there is nothing to estimate tau2 and "
            "sigma2 from. Check the effects, or give at least one study's SD."
        )


def _failure(run: Iteration) -> ConvergenceError:
    where = f"sigma2 = {number(run.sigma2)} and tau2 = {number(run.tau2)}"
    what = (
        f"settled on a negative variance ({where})"
        if run.settled
        else f"did not settle in {run.steps} steps"
    )
    return ConvergenceError(
        f"The published iteration {what}, so it gives no fit. The default solver finds the "
        "constrained maximum; Sangnawakij().iterate(studies) shows the trace."
    )
