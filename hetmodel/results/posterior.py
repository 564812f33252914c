"""The result of a Bayesian fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array, quiet
from hetmodel.bayes import compat, exact, idata
from hetmodel.bayes.defaults import Priors
from hetmodel.bayes.families import Flat
from hetmodel.bayes.idata import Diagnostics
from hetmodel.bayes.posterior import PARAMETERS, PosteriorInference, SampledPosterior
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError, choose
from hetmodel.inference import measures
from hetmodel.inference.measures import Quantity, quantity_named
from hetmodel.inference.mixture import tails
from hetmodel.inference.registry import Inference
from hetmodel.notes import Note, as_json
from hetmodel.output.render import Block, Grid, number
from hetmodel.output.write import plain
from hetmodel.results import storage
from hetmodel.results.fit import Fit, require_plain

if TYPE_CHECKING:
    from hetmodel.models.bayesian import Bayesian


@dataclass(frozen=True)
class Run:
    """How the draws were made."""

    seed: int
    software: str = ""
    diagnostics: Diagnostics | None = None
    sample_stats: Any = None


class Posterior(Fit):
    """Estimates are posterior medians; intervals are `posterior` (equal tails) or `hdi`."""

    model: Bayesian
    inference: PosteriorInference
    _run: Run

    def __init__(
        self,
        model: Bayesian,
        studies: Studies,
        inference: Inference,
        notes: tuple[Note, ...],
        run: Run,
    ) -> None:
        super().__init__(model, studies, inference, notes)
        self.__dict__["_run"] = run

    @property
    def priors(self) -> Priors:
        """The priors used, defaults included: `tau`, `mu` and `sigma`."""
        return self.inference.priors

    @property
    def seed(self) -> int:
        """The seed that reproduces the draws."""
        return self._run.seed

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat, effective sample sizes, Monte Carlo error and divergences; None if exact."""
        return self._run.diagnostics

    def quantile(self, quantity: str, p: Any) -> Any:
        """Posterior quantiles, on the analysis scale.

        Args:
            quantity: A name, such as "mu", "tau2" or "M1".
            p: One probability, or several.
        """
        at = np.asarray(p, dtype=float)
        if not ((at >= 0) & (at <= 1)).all():
            raise DataError(f"Probabilities must lie from 0 to 1, not {p!r}.")
        with quiet():
            found = self.inference.quantile(parameter_of(self, quantity), at.ravel())
        return found.reshape(at.shape) if at.ndim else found.item()

    def probability(
        self,
        quantity: str,
        *,
        above: float | None = None,
        below: float | None = None,
        natural: bool = False,
    ) -> float:
        """The probability that a quantity lies beyond a threshold.

        Args:
            quantity: Such as "mu", "tau", or "prediction" for the true effect of a new study.
            above: A threshold. Give this or `below`.
            below: The same, for the other side.
            natural: The threshold is a ratio, proportion or correlation itself, not its transform.
        """
        parameter = parameter_of(self, quantity)
        effect = parameter.group in (measures.MEAN, measures.PREDICTION)
        if natural and not effect:
            raise DataError(f"{parameter.name} has no natural scale; leave out natural=True.")
        threshold = np.array([self._threshold(above, below, natural, effect)])
        with quiet():
            p = self.inference.cdf(parameter, threshold).item()
        return p if above is None else 1.0 - p

    def bayes_factor(self, parameter: str = "mu") -> float:
        """The Bayes factor in favour of mu = 0 or tau = 0. By quadrature, under either engine.

        Args:
            parameter: "mu" or "tau".
        """
        parameter = choose("parameter", parameter, ("mu", "tau"))
        priors = self.priors
        if self.inference.batch.design is not None:
            raise UnavailableError(
                "A Bayes factor needs proper priors, and a regression's slopes have flat ones."
            )
        if isinstance(priors.mu, Flat):
            raise UnavailableError(
                "A Bayes factor needs proper priors, and a flat one is not. Give "
                "mu_prior=Normal(...)."
            )
        if parameter in priors.from_data:
            raise UnavailableError(
                f"A Bayes factor turns on the prior for {parameter}, and the default was scaled to "
                f"these same data. Choose {parameter}_prior yourself."
            )
        return exact.bayes_factor(partial(self.model.exact, self.studies.batch), priors, parameter)

    def _shrunken(self, level: float) -> Sequence[Array]:
        return list(self.inference.study_quantiles(np.array([0.5, *tails(level)])).T)

    @lazy
    def idata(self) -> Any:
        """The draws, for ArviZ. The exact engine makes independent ones from the seed."""
        inference = self.inference
        rng = np.random.default_rng([self.seed, 2])
        if isinstance(inference, SampledPosterior):
            draws = inference.draws
        else:
            shape = (self.model.chains, self.model.draws)
            draws = idata.complete(inference.family, inference.sample(shape, rng), rng)  # type: ignore[attr-defined]
        groups = idata.groups_for(inference.family, self.priors, self.studies.labels, draws, rng)
        return compat.container(groups | self.sampler_groups(), {})

    def sampler_groups(self) -> dict[str, Any]:
        return {} if self._run.sample_stats is None else {"sample_stats": self._run.sample_stats}

    def provenance(self) -> dict[str, Any]:
        return {**as_json(self._given_notes), "seed": self.seed, "software": self._run.software}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which both `hetmodel.load` and ArviZ's `from_netcdf` open.

        Args:
            path: The file.
        """
        require_plain(self)
        storage.save(self, self.idata, path)

    def to_dict(
        self, level: float = 0.95, methods: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """As for any fit, with the engine, seed, priors and diagnostics.

        Args:
            level: Of the intervals, as a fraction.
            methods: Other intervals than the defaults, such as `{"mu": "wald"}`.
        """
        priors = {name: getattr(self.priors, name) for name in ("tau", "mu", "sigma")}
        extra: dict[str, Any] = {"engine": self.model.engine, "seed": self.seed, "priors": priors}
        extra["diagnostics"] = asdict(self.diagnostics) if self.diagnostics else None
        return super().to_dict(level, methods) | plain(extra)

    def details(self) -> list[Block]:
        found = self.diagnostics
        text = f"Estimates are posterior medians. {engine_text(self)}"
        if found is None:
            return [text]
        rows = [
            [
                name,
                f"{r_hat:.3f}",
                f"{found.ess_bulk[name]:.0f}",
                f"{found.ess_tail[name]:.0f}",
                number(found.mcse[name], 2),
            ]
            for name, r_hat in found.r_hat.items()
        ]
        return [
            text,
            Grid(["parameter", "R-hat", "bulk ESS", "tail ESS", "Monte Carlo error"], rows),
        ]


def engine_text(fit: Posterior) -> str:
    found = fit.diagnostics
    model = fit.model
    if found is None:
        return "The posterior was computed by quadrature, without Monte Carlo error."
    return (
        f"The posterior was sampled by NUTS in {fit._run.software}: {model.chains} chains of "
        f"{model.draws} draws after {model.tune} of tuning, with seed {fit.seed}. R-hat was "
        f"at most {max(found.r_hat.values()):.3f}, the bulk and tail effective sample sizes "
        f"were at least {min(found.ess_bulk.values()):.0f} and "
        f"{min(found.ess_tail.values()):.0f}, and there were {found.divergences} divergences."
    )


def parameter_of(fit: Posterior, name: str) -> Quantity:
    quantity = quantity_named(name)
    fit.inference.require(quantity)
    if quantity.group not in PARAMETERS:
        raise UnavailableError(f"{quantity.name} is a statistic of the data, and has no posterior.")
    return quantity
