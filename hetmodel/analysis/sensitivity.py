"""How much the answer turns on the priors, or on an assumed correlation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hetmodel.analysis.comparison import Comparison, compare
from hetmodel.bayes import priors as families
from hetmodel.data.studies import Studies
from hetmodel.errors import UnavailableError, expect
from hetmodel.models.bayesian import Bayesian
from hetmodel.models.multilevel import Multilevel
from hetmodel.results.base import following
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.posterior import Posterior


def prior_sensitivity(
    posterior: Posterior | Studies, tau_priors: Sequence[Any] | None = None, *, level: float = 0.95
) -> Comparison:
    """The posterior under other priors for tau, by the exact engine.

    By default: the prior used, half-normals of half and twice its median, a half-Cauchy, a
    uniform, and Turner's or Rhodes's general prior where the measure has one.
    """
    if isinstance(posterior, Studies):
        posterior = Bayesian(engine="exact").fit(posterior)
    if not isinstance(posterior, Posterior):
        raise UnavailableError("Give a Bayesian fit or the studies; other fits have no priors.")
    expect_fit(posterior, "prior_sensitivity")
    studies, used = posterior.studies, posterior.priors.tau
    if tau_priors is None:
        scale = float(used.quantile(0.5) / families.HalfNormal(1.0).quantile(0.5))
        halves = [families.HalfNormal(0.5 * scale), families.HalfNormal(2.0 * scale)]
        empirical = [
            prior()
            for prior in (families.Turner, families.Rhodes)
            if prior.measure == studies.measure
        ]
        tau_priors = [
            used,
            *halves,
            families.HalfCauchy(scale),
            families.Uniform(0.0, 10.0 * scale),
            *empirical,
        ]
    expect(tau_priors, Iterable, "prior_sensitivity", "a list of priors")
    tau_priors = [tau_priors] if isinstance(tau_priors, str) else tau_priors
    base = replace(posterior.model, engine="exact")
    models = [replace(base, tau_prior=prior) for prior in tau_priors]
    found = compare(studies, {str(model.tau_prior): model for model in models}, level=level)
    fits = {key: following(x, posterior.inference.chosen) for key, x in found.fits.items()}
    others = str(posterior.priors).partition("; ")[2]
    return _Priors(
        studies,
        fits,
        found.skipped,
        level,
        "Prior sensitivity",
        "prior for tau",
        None,
        (f"Throughout: {others}.",),
    )


class _Priors(Comparison):
    @property
    def notes(self) -> tuple[str, ...]:
        """Without each fit's list of priors, which its row's name gives."""
        return tuple(note for note in super().notes if "Priors: " not in note)


def rho_sensitivity(
    fit: Fit | Studies, rhos: Sequence[float] = (0.0, 0.3, 0.6, 0.9), *, level: float = 0.95
) -> Comparison:
    """The multilevel model under each assumed correlation of sampling errors within a cluster."""
    base = fit.model if isinstance(fit, Fit) and isinstance(fit.model, Multilevel) else Multilevel()
    models = {f"{rho}": replace(base, rho=rho) for rho in np.ravel(rhos).tolist()}
    found = compare(fit.studies if isinstance(fit, Fit) else fit, models, level=level)
    idle = len(found.fits) > 1 and len({x.mu for x in found.fits.values()}) == 1
    remarks = ("rho plays no part here: a control arm fixes every covariance.",) * (
        idle and base.shared_control
    )
    return replace(
        found, heading="Sensitivity to the correlation within clusters", by="rho", remarks=remarks
    )
