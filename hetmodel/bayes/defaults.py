"""The priors of one analysis, with defaults that suit the effect measure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hetmodel.arrays import Array, frozen, quiet
from hetmodel.bayes.families import Flat, HalfNormal, Normal, ScalePrior
from hetmodel.data.batch import Batch
from hetmodel.errors import DataError


@dataclass(frozen=True)
class Priors:
    tau: ScalePrior
    mu: Normal | Flat
    sigma: ScalePrior | None  # only where variances are missing
    defaults: tuple[str, ...] = ()  # which of the three the user did not choose
    from_data: tuple[str, ...] = ()  # which defaults were scaled to the data

    def __str__(self) -> str:
        return self._listed(lambda prior: f"~ {prior}")

    def in_words(self) -> str:
        return self._listed(lambda prior: f"was {prior.in_words()}")

    def _listed(self, text: Callable[[Any], str]) -> str:
        return "; ".join(
            f"{name} {text(prior)}"
            + (" (default, scaled to the data)" if name in self.from_data else "")
            + (" (default)" if name in self.defaults and name not in self.from_data else "")
            for name in ("tau", "mu", "sigma")
            if (prior := getattr(self, name)) is not None
        )

    def apply(self, batch: Batch) -> Batch:
        """The batch with mu's prior as one more study, whose variance tau2 does not inflate."""
        if not isinstance(self.mu, Normal):
            return batch
        rows = np.column_stack(np.broadcast_arrays(np.atleast_1d(self.mu.mean), self.mu.sd**2))
        return replace(batch, mu_prior=frozen(rows))


def _plain(values: Array) -> Any:
    """A number for one meta-analysis. Rows of a batch that cannot be fitted get any valid value."""
    values = np.where(np.isfinite(values), values, 1.0)
    return float(values[0]) if len(values) == 1 else values


def resolve(batch: Batch, tau: Any, mu: Any, sigma: Any) -> Priors:
    """Fill in the priors that are None. Raw means have units, so theirs follow the data."""
    chosen = {"tau": tau, "mu": mu, "sigma": sigma}
    missing = batch.any_missing
    defaults = tuple(
        name for name, x in chosen.items() if x is None and (missing or name != "sigma")
    )
    from_data = defaults
    if batch.scale.priors:  # only a measure without units has them
        scale, sd = batch.scale.priors
        tau = tau or HalfNormal(scale)
        mu = mu or Normal(0.0, sd)
        from_data = tuple(name for name in defaults if name == "sigma")
    if from_data:
        with quiet():
            centre = batch.total(batch.effect) / batch.k
            squares = batch.total(np.square(batch.effect - centre[:, None]))
            known = batch.total(np.nan_to_num(batch.variance)) / np.maximum(
                batch.k - batch.missing, 1
            )
            spread = np.sqrt(squares / np.maximum(batch.k - 1, 1) + known)
            if len(batch) == 1 and not spread[0] > 0:
                raise DataError(
                    "The effects have no spread and no variances, so default priors have no scale. "
                    "Give tau_prior, mu_prior and sigma_prior."
                )
            spread = np.where(spread > 0, spread, np.nan)
            tau = tau or HalfNormal(_plain(2.0 * spread))
            mu = mu or Normal(_plain(centre), _plain(100.0 * spread))
            if missing and sigma is None:
                assert batch.unit is not None
                unit = np.exp(batch.total(np.nan_to_num(np.log(batch.unit))) / batch.k)
                widest = np.fmax(2.0 * spread / np.sqrt(unit), 3.0 * np.sqrt(batch.within[1]))
                sigma = HalfNormal(_plain(widest))
    for prior in (tau, sigma):
        if prior is not None:
            prior.check_measure(batch.measure)
    return Priors(tau, mu, sigma if missing else None, defaults, from_data)
