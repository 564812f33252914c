"""Open a saved posterior."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from hetmodel.bayes import compat, idata
from hetmodel.bayes.defaults import Priors
from hetmodel.bayes.posterior import SampledPosterior
from hetmodel.errors import DataError, notes_only
from hetmodel.inference.design import Moderators, is_harmless
from hetmodel.models.bayesian import Always, Bayesian, Contrasts
from hetmodel.results import storage
from hetmodel.results.base import following
from hetmodel.results.posterior import Posterior, Run
from hetmodel.results.posterior_regression import PosteriorRegression
from hetmodel.results.stored_notes import notes_from


def _diagnostics(found: dict[str, Any] | None) -> idata.Diagnostics | None:
    if not found:
        return None
    divergences = found.pop("divergences")
    parts = {  # JSON has null for NaN
        part: {k: np.nan if v is None else v for k, v in x.items()} for part, x in found.items()
    }
    return idata.Diagnostics(**parts, divergences=divergences)


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Any:
    """Open the `Posterior` or `PosteriorRegression` that `save` wrote.

    Args:
        path: The netCDF file.
        trust: Allow a regression whose formula runs other code than arithmetic and the usual
            transforms. Give it only for a file whose maker you trust.
    """
    about, studies, groups = storage.read(path)
    settings, used = (
        {name: storage.decode(value) for name, value in about[part].items()}
        for part in ("model", "priors")
    )
    model = Bayesian(**settings)
    notes = notes_from(about)
    design = None
    used |= {name: tuple(used[name]) for name in ("defaults", "from_data")}
    run = Run(
        about["seed"],
        about["software"],
        _diagnostics(about["diagnostics"]),
        groups.get("sample_stats"),
    )
    if (moderators := about.get("moderators")) is not None:
        formula = isinstance(moderators, str) and moderators not in studies.table()
        if formula and not (trust or is_harmless(moderators)):
            raise DataError(
                f"Opening {str(path)!r} would run the code in its formula, {moderators!r}. If you "
                "trust it, pass trust=True."
            )
        with notes_only():
            design = Moderators(studies, moderators)

    def draws(*names: str) -> dict[str, Any]:
        stored = groups["posterior"]
        names = ("mu", "tau", "sigma", "tau_within", *names)
        return {name: stored[name].values for name in names if name in stored}

    found: Any
    if design is not None and design.slopes:
        sampled = None if model.engine == "exact" else draws("slopes")
        found = PosteriorRegression(
            model, studies, design, Contrasts(model, studies, design, sampled, run, notes)
        )
    else:
        batch = studies.batch
        priors = Priors(**used)
        inference = (
            model.exact(batch, priors)
            if model.engine == "exact"
            else SampledPosterior(
                batch, priors, draws("prediction", "theta"), model.family_for(batch)
            )
        )
        found = Posterior(model, studies, inference, notes, run)
        if design is not None:
            found = PosteriorRegression(model, studies, design, Always(found))
    if chosen := about.get("intervals"):
        found = found.following(chosen) if design is not None else following(found, chosen)
    vars(found)["idata"] = compat.container(groups, {})
    return found
