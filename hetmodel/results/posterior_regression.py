"""The result of a Bayesian meta-regression."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.bayes import compat, idata
from hetmodel.bayes.defaults import Priors
from hetmodel.bayes.families import Normal
from hetmodel.bayes.posterior import other_draws
from hetmodel.families.parameters import each_of
from hetmodel.results import storage
from hetmodel.results.posterior import Posterior
from hetmodel.results.regression import Regression

if TYPE_CHECKING:
    from hetmodel.models.bayesian import Bayesian


class PosteriorRegression(Regression):
    """A regression whose coefficients have a posterior. `mu` is at the moderators' means."""

    centre: Posterior
    model: Bayesian

    @property
    def priors(self) -> Priors:
        """The priors for `tau`, `mu` and `sigma`. Those of the slopes are flat."""
        return self.centre.priors

    @property
    def seed(self) -> int:
        """The seed that reproduces the draws."""
        return self.centre.seed

    @property
    def diagnostics(self) -> idata.Diagnostics | None:
        """R-hat, effective sample sizes, Monte Carlo error and divergences; None if exact."""
        return self.centre.diagnostics

    def _exact_draws(self, centred: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Given the variances, the coefficients are jointly normal."""
        inference: Any = self.centre.inference
        draws = inference.sample((self.model.chains, self.model.draws), rng)
        shape = draws["tau"].shape
        sizes = np.sqrt(np.square(centred).mean(axis=0))
        x = centred / sizes
        others = each_of(other_draws(draws), np.ravel)
        w = 1.0 / (inference.family.variances(others) + draws["tau"].reshape(-1, 1) ** 2)
        precision = np.einsum("dk,ka,kb->dab", w, x, x)
        moment = (w * self.studies.effect) @ x
        if isinstance(prior := self.priors.mu, Normal):
            precision[:, 0, 0] += prior.sd**-2
            moment[:, 0] += prior.mean * prior.sd**-2
        noise = np.linalg.cholesky(precision) @ rng.standard_normal((*moment.shape, 1))
        found = np.linalg.solve(precision, moment[..., None] + noise).reshape(*shape, -1) / sizes
        return draws | {"mu": found[..., 0], "slopes": found[..., 1:]}

    @lazy
    def idata(self) -> Any:
        """The draws for ArviZ, with `slopes` by `term` and the `intercept`."""
        design = self.design
        centre = self.centre
        if not design.slopes:
            return centre.idata
        rng = np.random.default_rng([self.seed, 2])
        centred = design.matrix - design.centre
        centred[:, 0] = 1.0
        draws = dict(getattr(self._contrast, "draws", None) or self._exact_draws(centred, rng))
        slopes = draws.pop("slopes")
        family = centre.inference.family
        draws = idata.complete(family, draws, np.random.default_rng([self.seed, 1]))
        means = draws["mu"][..., None] + slopes @ centred[:, 1:].T
        groups = idata.groups_for(family, self.priors, self.studies.labels, draws, rng, means)
        groups["posterior"] = (
            groups["posterior"]
            .assign(
                slopes=(("chain", "draw", "term"), slopes),
                intercept=(("chain", "draw"), draws["mu"] - slopes @ design.centre[1:]),
            )
            .assign_coords(term=design.names[1:])
        )
        return compat.container(groups | centre.sampler_groups(), {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which both `hetmodel.load` and ArviZ's `from_netcdf` open.

        Args:
            path: The file to write.
        """
        storage.save(self.centre, self.idata, path, self.design.given)
