"""Draws as the groups that ArviZ expects, and the diagnostics of a sampler."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetmodel.arrays import Array, quiet
from hetmodel.bayes import compat
from hetmodel.bayes.defaults import Priors
from hetmodel.bayes.families import Normal
from hetmodel.bayes.posterior import PARAMETERS, SampledPosterior, other_draws
from hetmodel.bayes.sampling import study_names
from hetmodel.data.batch import Batch
from hetmodel.families import Family, family_of
from hetmodel.families.base import COUNTS
from hetmodel.families.parameters import each_of


def _study_variances(batch: Batch, draws: dict[str, Array]) -> Array:
    if "sigma" not in draws:
        return batch.variance[0]
    found = family_of(batch).variances(each_of(other_draws(draws), np.ravel))
    return found.reshape(*draws["sigma"].shape, -1)


def complete(family: Family, draws: dict[str, Array], rng: np.random.Generator) -> dict[str, Array]:
    """Add a new study's effect, and each study's own from its normal conditional."""
    mu = draws["mu"]
    tau = draws["tau"]
    added = {"prediction": mu + tau * rng.standard_normal(mu.shape)}
    if family.batch.design is None and "theta" not in draws:
        others = each_of(other_draws(draws), lambda x: x[..., None])
        mean, own, _ = family.study_effects(mu[..., None], tau[..., None] ** 2, others)
        added["theta"] = mean + np.sqrt(own) * rng.standard_normal(mean.shape)
    return draws | added


def _dataset(variables: dict[str, Array], studies: list[str]) -> Any:
    import xarray

    chains, draws = next(iter(variables.values())).shape[:2]
    dims = ("chain", "draw", "study")
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    if any(values.ndim == 3 for values in variables.values()):
        coords["study"] = studies
    return xarray.Dataset({name: (dims[: x.ndim], x) for name, x in variables.items()}, coords)


def _with_measures(family: Family, priors: Priors, draws: dict[str, Array]) -> dict[str, Array]:
    sampled = SampledPosterior(family.batch, priors, draws, family)
    wanted = (quantity for quantity in sampled.quantities() if quantity.group in PARAMETERS)
    with quiet():
        return {quantity.name: sampled.values(quantity) for quantity in wanted} | draws


def _prior_draws(priors: Priors, count: int, rng: np.random.Generator) -> dict[str, Array]:
    assert isinstance(priors.mu, Normal)
    draws = {"mu": rng.normal(priors.mu.mean, priors.mu.sd, (1, count))}
    for name, prior in (("tau", priors.tau), ("sigma", priors.sigma)):
        if prior is not None:
            draws[name] = prior.quantile(rng.random((1, count)))
    draws["prediction"] = rng.normal(draws["mu"], draws["tau"])
    return draws


def groups_for(
    family: Family,
    priors: Priors,
    labels: Sequence[str],
    draws: dict[str, Array],
    rng: np.random.Generator,
    means: Array | None = None,
) -> dict[str, Any]:
    """The log-likelihood and the predictive groups are for new studies: theta is integrated out.

    `means` holds the draws of each study's mean in a regression.
    """
    import xarray

    batch = family.batch
    studies = study_names(labels)
    effect = family.batch.effect[0]
    groups = {"posterior": _dataset(_with_measures(family, priors, draws), studies)}
    if (batch.design is not None and means is None) or family.dependence():
        return groups
    if COUNTS in family.offers:
        each = family.by_study(draws["mu"], draws["tau"] ** 2)[0].reshape(*draws["mu"].shape, -1)
        events = xarray.Dataset(
            {"events": ("study", batch.count_arrays[0][0].copy())}, {"study": studies}
        )
        return groups | {
            "log_likelihood": _dataset({"events": each}, studies),
            "observed_data": events,
        }

    def marginal(draws: dict[str, Array]) -> tuple[Array, Array]:
        spread = np.sqrt(draws["tau"][..., None] ** 2 + _study_variances(batch, draws))
        return draws["mu"][..., None] if means is None else means, spread

    mean, sd = marginal(draws)
    density = -0.5 * np.square((effect - mean) / sd) - np.log(sd * np.sqrt(2.0 * np.pi))
    groups["log_likelihood"] = _dataset({"y": density}, studies)
    groups["posterior_predictive"] = _dataset({"y": rng.normal(mean, sd)}, studies)
    if isinstance(priors.mu, Normal) and means is None:  # a flat prior cannot be drawn from
        prior = _prior_draws(priors, draws["mu"].shape[1], rng)
        groups["prior"] = _dataset(_with_measures(family, priors, prior), studies)
        groups["prior_predictive"] = _dataset({"y": rng.normal(*marginal(prior))}, studies)
    for group, name, values in (
        ("observed_data", "y", effect),
        ("constant_data", "v", batch.variance[0]),
    ):
        groups[group] = xarray.Dataset({name: ("study", values.copy())}, {"study": studies})
    return groups


@dataclass(frozen=True)
class Diagnostics:
    """By parameter: R-hat, the effective sample sizes, and the median's Monte Carlo error."""

    r_hat: dict[str, float]
    ess_bulk: dict[str, float]
    ess_tail: dict[str, float]
    mcse: dict[str, float]
    divergences: int

    @property
    def problems(self) -> list[str]:
        found = [f"{self.divergences} divergences"] if self.divergences else []
        if not all(value <= 1.01 for value in self.r_hat.values()):
            found.append(f"R-hat is {np.max(list(self.r_hat.values())):.3f}, not 1.01 or less")
        if not (least := np.min([*self.ess_bulk.values(), *self.ess_tail.values()])) >= 400:
            found.append(f"an effective sample size is {least:.0f}, not 400 or more")
        return found


def diagnose(draws: dict[str, Array], sample_stats: Any) -> Diagnostics:
    arviz = compat.library("arviz")
    variables: dict[str, Array] = {
        name: draws[name] for name in ("mu", "tau", "sigma") if name in draws
    }
    for j in range(draws["slopes"].shape[2] if "slopes" in draws else 0):
        variables[f"slope {j + 1}"] = draws["slopes"][..., j]
    # Standardised, because ArviZ takes values that differ by very little for a constant.
    spreads = {name: float(values.std()) or 1.0 for name, values in variables.items()}
    data = _dataset({name: (x - x.mean()) / spreads[name] for name, x in variables.items()}, [])
    with quiet():
        found = (
            arviz.rhat(data),
            arviz.ess(data, method="bulk"),
            arviz.ess(data, method="tail", prob=(0.05, 0.95)),
            arviz.mcse(data, method="median"),
        )
    r_hat, bulk, tail, mcse = ({name: float(x[name]) for name in variables} for x in found)
    mcse = {name: value * spreads[name] for name, value in mcse.items()}
    return Diagnostics(r_hat, bulk, tail, mcse, int(sample_stats["diverging"].sum()))
