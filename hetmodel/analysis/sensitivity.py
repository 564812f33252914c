"""How much the answer turns on the priors, or on an assumed correlation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hetmodel.analysis.comparison import Comparison, compare
from hetmodel.bayes import priors as families
from hetmodel.data.studies import Studies
from hetmodel.errors import UnavailableError, expect
from hetmodel.models.bayesian import Bayesian
from hetmodel.models.multilevel import Multilevel
from hetmodel.notes import Note
from hetmodel.results.base import following
from hetmodel.results.fit import Fit, expect_fit
from hetmodel.results.posterior import Posterior
from hetmodel.results.regression import Regression


def prior_sensitivity(
    posterior: Posterior | Studies,
    tau_priors: Sequence[Any] | None = None,
    *,
    mu_priors: Sequence[Any] | None = None,
    level: float = 0.95,
) -> Comparison:
    """The posterior under other priors, one changed at a time, by the exact engine.

    With neither list, both take their defaults. A fit's key is its prior, such as
    "HalfNormal(0.5)" for tau and "mu ~ Flat()".

    Args:
        posterior: A Bayesian fit, or studies to fit with the default priors.
        tau_priors: By default the prior used, half-normals of half and twice its median, a
            half-Cauchy, a uniform, and Turner's or Rhodes's general prior where the measure has
            one.
        mu_priors: By default a flat prior, and a narrower normal one around no effect.
        level: Of the intervals.
    """
    if isinstance(posterior, Studies):
        posterior = Bayesian(engine="exact").fit(posterior)
    if isinstance(posterior, Regression):
        raise UnavailableError(
            "This is for a fit without moderators. For a regression, call regress under each "
            "prior and compare the tables; the exact engine takes milliseconds."
        )
    if not isinstance(posterior, Posterior):
        raise UnavailableError("Give a Bayesian fit or the studies; other fits have no priors.")
    expect_fit(posterior, "prior_sensitivity")
    studies = posterior.studies
    used = posterior.priors.tau
    if tau_priors is None and mu_priors is None:
        mu_priors = _usual_for_mu(posterior)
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
    base = replace(posterior.model, engine="exact")
    models = {}
    changed = {}
    for name, given in (("tau", tau_priors), ("mu", mu_priors)):
        expect(given, (Iterable, type(None)), "prior_sensitivity", "a list of priors")
        for prior in [given] if isinstance(given, str) else given or ():
            model = (
                replace(base, tau_prior=prior) if name == "tau" else replace(base, mu_prior=prior)
            )
            key = ("mu ~ " if name == "mu" else "") + str(getattr(model, f"{name}_prior"))
            models[key] = model
            changed[key] = name
    found = compare(studies, models, level=level)
    fits = {key: following(x, posterior.inference.chosen) for key, x in found.fits.items()}
    labels = {key: _label(x, posterior, changed[key]) for key, x in fits.items()}
    text = f"Each row changes one of these priors: {posterior.priors.in_words()}."
    remark = Note("priors-varied", text)
    about = ("Prior sensitivity", "prior for tau", None, (remark,))
    return _Priors(studies, fits, found.skipped, level, *about, labels)


def _label(fit: Fit, posterior: Posterior, name: str) -> str:
    assert isinstance(fit, Posterior)
    prior = getattr(fit.priors, name)
    used = " (used)" if prior == getattr(posterior.priors, name) else ""
    return f"{name}: {prior.in_words().partition(', under which')[0]}{used}"


def _usual_for_mu(posterior: Posterior) -> list[Any]:
    used = posterior.priors.mu
    studies = posterior.studies
    centre = posterior.mu if studies.scale.null is None else studies.scale.null
    if isinstance(used, families.Normal) and "mu" not in posterior.priors.from_data:
        sceptical = families.Normal(
            used.mean if studies.scale.null is None else centre, 0.25 * used.sd
        )
    else:  # as wide as the effects themselves lie from that centre
        reach = math.sqrt(np.mean(np.square(studies.effect - centre)) + posterior.se**2)
        sceptical = families.Normal(centre, float(f"{reach:.2g}"))
    return [x for x in (families.Flat(), sceptical) if x != used]


@dataclass(frozen=True, repr=False)
class _Priors(Comparison):
    labels: Mapping[str, str] = field(default_factory=dict)

    def label(self, key: str) -> str:
        return self.labels[key]

    @property
    def notes(self) -> tuple[Note, ...]:
        """Without each fit's list of priors, which its row's name gives."""
        return tuple(note for note in super().notes if note.code != "priors")


def rho_sensitivity(
    fit: Fit | Studies, rhos: Sequence[float] = (0.0, 0.3, 0.6, 0.9), *, level: float = 0.95
) -> Comparison:
    """The multilevel model under each assumed correlation of sampling errors within a cluster.

    Args:
        fit: A multilevel fit, or studies in clusters.
        rhos: The correlations.
        level: Of the intervals, as a fraction.
    """
    base = fit.model.for_clusters() if isinstance(fit, Fit) else Multilevel()
    models = {f"{rho}": replace(base, rho=rho) for rho in np.ravel(rhos).tolist()}
    found = compare(fit.studies if isinstance(fit, Fit) else fit, models, level=level)
    if isinstance(fit, Fit):
        found = found.following(fit.inference.chosen)
    idle = len(found.fits) > 1 and len({x.mu for x in found.fits.values()}) == 1
    remarks = found.remarks
    if idle and base.shared_control:
        text = "rho plays no part here: no cluster has effects with different control arms."
        remarks += (Note("setting-not-used", text),)
    return replace(
        found, heading="Sensitivity to the correlation within clusters", by="rho", remarks=remarks
    )
