"""The Bayesian random-effects model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.bayes import idata, sampling
from hetmodel.bayes.counts import GridPosterior
from hetmodel.bayes.defaults import Priors, resolve
from hetmodel.bayes.exact import ExactPosterior
from hetmodel.bayes.families import Flat, Normal, ScalePrior
from hetmodel.bayes.posterior import SampledPosterior
from hetmodel.bayes.priors import parse
from hetmodel.data.batch import Batch
from hetmodel.data.studies import Studies
from hetmodel.data.tables import batch_of_counts
from hetmodel.errors import DataError, UnavailableError, choose, warn, whole_number
from hetmodel.families import Family, Missing, family_of
from hetmodel.families.clustered import Clustered
from hetmodel.families.counts import Counts
from hetmodel.inference.design import Moderators
from hetmodel.inference.registry import Inference
from hetmodel.models import advice
from hetmodel.models.base import Model
from hetmodel.models.counts import GLMM, likelihood_of
from hetmodel.models.multilevel import Multilevel
from hetmodel.notes import Note, caution
from hetmodel.results.base import Fits
from hetmodel.results.fit import Fit
from hetmodel.results.posterior import Posterior, Run, engine_text
from hetmodel.results.posterior_regression import PosteriorRegression

_ONLY_SAMPLED = (
    'With clusters there is no exact posterior, which this needs. Sample it with engine="pymc" '
    "(--engine pymc), or use multilevel."
)


@dataclass(frozen=True)
class Bayesian(Model):
    """The posterior of mu, tau and, where variances are missing, sigma.

    Args:
        tau_prior: An object from `hetmodel.priors`, or its text such as "half-normal(0.5)". None
            takes a default that suits the measure.
        mu_prior: Likewise; normal or flat.
        sigma_prior: Likewise; used only where variances are missing.
        engine: "pymc" samples by NUTS; "exact" integrates numerically.
        seed: Without one, one is drawn and recorded.
        draws: From each chain.
        tune: Steps of tuning in each chain.
        chains: How many.
        target_accept: By default 0.95, or 0.99 where no variance is known.
        sampler: "pymc", "nutpie", or "auto" for nutpie where it is installed.
        progress: Show a progress bar. By default, at a terminal.
        likelihood: "normal", or "counts" for their exact likelihood.
        rho: As for `Multilevel`, where there are clusters.
        shared_control: Likewise.

    Examples:
        >>> posterior = hm.Bayesian(engine="exact").fit(hm.datasets.load("bcg"))
        >>> round(posterior.probability("prediction", below=1, natural=True), 2)
        0.89
    """

    name = "Bayesian"
    title = "Bayesian"
    regression = PosteriorRegression
    gives_posterior = True

    tau_prior: Any = None
    mu_prior: Any = None
    sigma_prior: Any = None
    engine: str = "pymc"
    seed: int | None = None
    draws: int = 2000
    tune: int = 1000
    chains: int = 4
    target_accept: float | None = None
    sampler: str = "auto"
    progress: bool | None = None
    likelihood: str = "normal"
    rho: float = 0.0
    shared_control: bool = False

    @property
    def family(self) -> type[Family]:  # type: ignore[override]
        return Counts if self._counted else Missing

    @property
    def _counted(self) -> bool:
        return self.likelihood == "counts"

    def zero_cells_in(self, studies: Studies) -> str:
        return "nothing" if self._counted else super().zero_cells_in(studies)

    def for_clusters(self) -> Multilevel:
        return Multilevel(self.rho, self.shared_control)

    def _clustered(self, batch: Batch) -> bool:
        return batch.has_clusters and not self._counted

    def family_among(self, studies: Studies) -> type[Family]:
        return Clustered if self._clustered(studies.batch) else self.family

    def family_for(self, batch: Batch) -> Family:
        if self._clustered(batch):
            return self.for_clusters().family_for(batch)
        return Counts(batch) if self._counted else family_of(batch)

    def exact(self, batch: Batch, priors: Priors) -> Inference:
        """The posterior by quadrature, whatever the engine."""
        if self._clustered(batch):
            raise UnavailableError(_ONLY_SAMPLED)
        return (
            GridPosterior(Counts(batch), priors) if self._counted else ExactPosterior(batch, priors)
        )

    def fit_many(self, effect: Any = None, variance: Any = None, **others: Any) -> Fits:
        """Many exact posteriors at once.

        Args:
            effect: As for `Model.fit_many`.
            variance: Likewise.
            **others: Its other arguments or, with the likelihood of counts, those of
                `GLMM.fit_many`.
        """
        if effect is None and self._counted:
            return self.fit_batch(batch_of_counts(**{"measure": "OR"} | others))
        return super().fit_many(effect, variance, **others)

    def __post_init__(self) -> None:
        Multilevel(self.rho)  # which checks it
        for name in ("tau_prior", "mu_prior", "sigma_prior"):
            prior = getattr(self, name)
            prior = parse(prior) if isinstance(prior, str) else prior
            kinds, example = (
                ((Normal, Flat), "Normal(0, 4)")
                if name == "mu_prior"
                else (ScalePrior, "HalfNormal(0.5)")
            )
            if prior is not None and not isinstance(prior, kinds):
                raise DataError(f"{name} cannot be {prior}. Use a prior such as {example}.")
            object.__setattr__(self, name, prior)
        for name, choices in (
            ("engine", ("pymc", "exact")),
            ("likelihood", ("normal", "counts")),
            ("sampler", ("auto", "pymc", "nutpie")),
        ):
            object.__setattr__(self, name, choose(name, getattr(self, name), choices))
        for name, least in (("draws", 4), ("tune", 0), ("chains", 1)):
            whole_number(name, getattr(self, name), least)
        if self.seed is not None:
            whole_number("seed", self.seed, 0)
        if self.target_accept is not None and not 0.0 < self.target_accept < 1.0:
            raise DataError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")

    def fit(self, studies: Studies) -> Posterior:
        """The posterior for one meta-analysis.

        Args:
            studies: The studies.
        """
        if self._counted:
            studies = GLMM().prepare(studies, self.name)
        notes = self._accept(studies)
        return self._fit(studies, studies.batch, notes)

    def pymc_model(self, studies: Studies) -> Any:
        """The PyMC model, to extend or to sample yourself. The study effects are integrated out.

        Args:
            studies: The studies.
        """
        self._accept(studies)
        return sampling.build_model(
            studies.batch,
            self._priors(studies.batch),
            studies.labels,
            family=self.family_for(studies.batch),
        )

    def _priors(self, batch: Batch) -> Priors:
        return resolve(batch, self.tau_prior, self.mu_prior, self.sigma_prior)

    def infer(self, batch: Batch) -> Inference:
        if self.engine != "exact":
            raise DataError('Many fits at once need the exact engine: Bayesian(engine="exact").')
        if batch.missing.any() and not batch.missing.all():
            raise DataError(
                "Fit replicates with and without missing variances in separate batches."
            )
        return self.exact(batch, self._priors(batch))

    def for_batches(self, fit: Fit) -> Bayesian:
        assert isinstance(fit, Posterior)
        priors = fit.priors
        return replace(
            self, engine="exact", tau_prior=priors.tau, mu_prior=priors.mu, sigma_prior=priors.sigma
        )

    def without_sampling(self) -> Bayesian:
        return replace(self, engine="exact")

    def _seed(self) -> int:
        return int(np.random.default_rng().integers(2**31)) if self.seed is None else self.seed

    def _fit(self, studies: Studies, batch: Batch, notes: tuple[Note, ...]) -> Posterior:
        if self.engine == "exact":
            return Posterior(self, studies, self.infer(batch), notes, Run(self.seed or 0))
        draws, run, notes = self._sample(studies, None, notes)
        return self.from_draws(studies, batch, draws, run, notes)

    def _sample(
        self, studies: Studies, moderators: Array | None, notes: tuple[Note, ...]
    ) -> tuple[dict[str, Array], Run, tuple[Note, ...]]:
        batch = studies.batch
        seed = self._seed()
        options = {"moderators": moderators, "whitened": True, "family": self.family_for(batch)}
        model = sampling.build_model(batch, self._priors(batch), studies.labels, **options)  # type: ignore[arg-type]
        # With no variances, tau and sigma trade off along a bent ridge that needs shorter steps.
        target = self.target_accept or (0.99 if batch.missing[0] == studies.k else 0.95)
        settings = (
            self.draws,
            self.tune,
            self.chains,
            target,
            self.sampler,
            self.progress,
        )
        draws, stats, software = sampling.sample(model, sampling.Settings(*settings), seed)
        diagnostics = idata.diagnose(draws, stats)
        if problems := diagnostics.problems:
            remedy = 'Take more draws, raise target_accept, or use engine="exact".'
            text = f"The sampler did poorly: {'; '.join(problems)}. {remedy}"
            notes = (*notes, warn(caution("poor-sampling", text)))
        return draws, Run(seed, software, diagnostics, stats), notes

    def from_draws(
        self,
        studies: Studies,
        batch: Batch,
        draws: dict[str, Array],
        run: Run,
        notes: tuple[Note, ...],
    ) -> Posterior:
        family = self.family_for(batch)
        draws = idata.complete(family, draws, np.random.default_rng([run.seed, 1]))
        return Posterior(
            self, studies, SampledPosterior(batch, self._priors(batch), draws, family), notes, run
        )

    def _contrasts(
        self, studies: Studies, design: Moderators, notes: tuple[Note, ...]
    ) -> Callable[[Array], Fit]:
        if not design.slopes:
            return Always(self._fit(studies, studies.batch, notes))
        if self._counted:
            raise DataError('With moderators, use GLMM, or Bayesian with likelihood="normal".')
        text = "mu's prior is on the effect at the moderators' means; the slopes' priors are flat."
        notes = (*notes, Note("priors-of-regression", text))
        if self.engine == "exact":
            return Contrasts(self, studies, design, None, Run(self.seed or 0), notes)
        centred = (design.matrix - design.centre)[:, 1:]
        return Contrasts(self, studies, design, *self._sample(studies, centred, notes))

    def notes_on(self, fit: Fit) -> list[Note]:
        assert isinstance(fit, Posterior)
        priors = fit.priors
        notes = [Note("priors", f"Priors: {priors}.")]
        if self._counted:
            notes += advice.common_events(fit.studies)
            if fit.inference.family.uninformed[0]:
                text = (
                    "The counts all lie at one end of what is possible, so the mean and tau rest "
                    "on their priors. Choose mu_prior and tau_prior yourself."
                )
                notes.append(caution("counts-at-an-end", text))
        elif fit.inference.batch.design is None:
            notes += advice.sparse_counts(fit, ("--likelihood", "counts"))
        else:
            notes += advice.sparse_counts(fit)
        if (self.rho or self.shared_control) and not self._clustered(fit.studies.batch):
            text = "This fit has no clusters, so rho and shared_control are not used."
            notes.append(Note("setting-not-used", text))
        if self.sigma_prior is not None and priors.sigma is None:
            text = "No variance is missing, so the prior on sigma is not used."
            notes.append(Note("setting-not-used", text))
        if self._clustered(fit.studies.batch):
            assumed = self.for_clusters().assumption
            text = f"The prior for tau is on each SD, between and within clusters. {assumed}"
            notes.append(Note("clusters", text))
        elif priors.tau.cdf(fit.estimate("tau")) > 0.975:
            text = (
                "tau's posterior lies in the far tail of its prior, which is holding it down. "
                "See prior_sensitivity (hetmodel sensitivity)."
            )
            notes.append(caution("prior-holds-tau-down", text))
        return notes

    def describe(self, fit: Fit) -> str:
        assert isinstance(fit, Posterior)
        if self._clustered(fit.studies.batch):
            assumed = self.for_clusters().assumption
            return (
                "The model had normal random effects between and within clusters, with these "
                f"priors, tau's being on each SD: {fit.priors.in_words()}. {assumed} "
                f"{engine_text(fit)}"
            )
        counts = f" and each study's {likelihood_of(fit.scale)}" if self._counted else ""
        return (
            f"The model had normal random effects{counts}, with these priors: "
            f"{fit.priors.in_words()}. {engine_text(fit)}"
        )


@dataclass(frozen=True)
class Always:
    fit: Fit

    def __call__(self, contrast: Array) -> Fit:
        return self.fit


@dataclass(frozen=True)
class Contrasts:
    """The posterior whose mu is a combination of a regression's coefficients."""

    model: Bayesian
    studies: Studies
    design: Moderators
    draws: dict[str, Array] | None  # None for the exact engine
    run: Run
    notes: tuple[Note, ...]

    def __call__(self, contrast: Array) -> Fit:
        model = self.model
        studies = self.studies
        batch = studies.batch.with_design(self.design.towards(contrast))
        if self.draws is None:
            return Posterior(model, studies, model.infer(batch), self.notes, self.run)
        draws = dict(self.draws)
        away = (contrast - contrast[0] * self.design.centre)[1:]
        draws["mu"] = contrast[0] * draws["mu"] + draws.pop("slopes") @ away
        return model.from_draws(studies, batch, draws, self.run, self.notes)
