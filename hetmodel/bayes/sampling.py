"""The PyMC model, with the study effects integrated out, and its sampler."""

from __future__ import annotations

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.bayes import compat
from hetmodel.bayes.defaults import Priors
from hetmodel.bayes.families import Flat, Normal
from hetmodel.data.batch import Batch
from hetmodel.errors import needs_extra
from hetmodel.families import Family

# Sampling changes stdout, a logger and the warning filters, which all threads share.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    target_accept: float
    sampler: str
    progress: bool | None


def study_names(labels: Sequence[str]) -> list[str]:
    """The labels, made unique so that they can index an array."""
    names: dict[str, None] = {}
    for label in labels:
        name = label
        count = 1
        while name in names:
            count += 1
            name = f"{label} ({count})"
        names[name] = None
    return list(names)


def build_model(
    batch: Batch,
    priors: Priors,
    labels: Sequence[str],
    *,
    moderators: Array | None = None,
    whitened: bool = False,
    family: Family,
) -> Any:
    """y_i ~ N(mu, tau^2 + v_i). `moderators` are centred columns, with flat priors on the slopes.

    `whitened` samples mu in units of its conditional spread. That is the same model, but without
    the funnel between mu and tau that few studies leave, and free of the data's units.
    """
    pm = compat.library("pymc")
    effect = batch.effect[0]
    with pm.Model(coords={"study": study_names(labels)}) as model:
        sds = [priors.tau.pymc(pm, name) for name in family.sds]
        tau = sds[0]
        if len(sds) > 1:
            tau = pm.Deterministic("tau", pm.math.sqrt(sum(sd**2 for sd in sds)))
        others = {"sigma2": priors.sigma.pymc(pm, "sigma")} if priors.sigma else None
        total = family.observe(pm, tau, others)
        shift = 0.0 if moderators is None else _slopes(pm, moderators, effect, total)
        if whitened:
            mu = _whitened_mean(pm, priors.mu, effect, shift, total)
        elif isinstance(priors.mu, Normal):
            mu = pm.Normal("mu", priors.mu.mean, priors.mu.sd)
        else:
            mu = pm.Flat("mu")
        family.add_effects(pm, mu + shift, total, sds)
    return model


def _slopes(pm: Any, moderators: Array, effect: Array, total: Any) -> Any:
    """What the moderators add to each study's mean, sampled in an orthonormal basis."""
    basis, triangle = np.linalg.qr(moderators)
    size = pm.math.dot(1.0 / total, basis**2) ** -0.5
    lengths = basis.T @ effect + size * pm.Flat("slopes_z", shape=basis.shape[1])
    pm.Potential("slopes_jacobian", pm.math.sum(pm.math.log(size)))
    pm.Deterministic("slopes", pm.math.dot(np.linalg.inv(triangle), lengths))
    return pm.math.dot(basis, lengths)


def _whitened_mean(pm: Any, prior: Normal | Flat, effect: Array, shift: Any, total: Any) -> Any:
    origin = float(effect.mean())
    weight = pm.math.sum(1.0 / total)
    moment = pm.math.sum((effect - origin - shift) / total)
    if isinstance(prior, Normal):
        weight = weight + prior.sd**-2.0
        moment = moment + (prior.mean - origin) * prior.sd**-2.0
    mu = pm.Deterministic("mu", origin + moment / weight + pm.Flat("mu_z") * weight**-0.5)
    density = -0.5 * pm.math.log(weight)  # the Jacobian
    if isinstance(prior, Normal):
        density = density + pm.logp(pm.Normal.dist(prior.mean, prior.sd), mu)
    pm.Potential("mu_prior", density)
    return mu


@contextmanager
def _log_only_errors() -> Iterator[None]:
    """PyMC logs to the console; the summary reports the same diagnostics."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")  # not needed
            yield
    finally:
        logger.setLevel(level)


class _Stopped(BaseException):
    """Ctrl-C in disguise: the samplers catch KeyboardInterrupt and return what they have."""


@contextmanager
def _stoppable() -> Iterator[None]:
    def stop(*arguments: Any) -> None:
        raise _Stopped

    usual = signal.default_int_handler
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is usual
    try:
        if ours:
            signal.signal(signal.SIGINT, stop)
        yield
    except _Stopped:
        raise KeyboardInterrupt from None
    finally:
        if ours:
            signal.signal(signal.SIGINT, usual)


def sample(model: Any, settings: Settings, seed: int) -> tuple[dict[str, Array], Any, str]:
    """The draws, the sampler's statistics, and the sampler's name and version."""
    pm = compat.library("pymc")
    sampler = settings.sampler
    if sampler == "auto":
        sampler = "nutpie" if find_spec("nutpie") else "pymc"
    elif sampler == "nutpie" and not find_spec("nutpie"):
        raise needs_extra("sampler='nutpie'", "nutpie")
    notebook = "ipykernel" in sys.modules
    progress = notebook or sys.stderr.isatty() if settings.progress is None else settings.progress
    if not progress and settings.progress is None:
        print(f"hetmodel: sampling {settings.chains} chains with PyMC", file=sys.stderr)
    bars = redirect_stdout(sys.stderr) if progress and not notebook else nullcontext()
    with _ONE_AT_A_TIME, _stoppable(), _log_only_errors(), bars:
        trace = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=1,  # forking is unsafe beside threads, and costs more than these chains do
            random_seed=seed,
            progressbar=progress,
            compute_convergence_checks=False,
            model=model,
            nuts_sampler=sampler,
            target_accept=settings.target_accept,
        )
    groups = compat.groups_of(trace)
    names = [
        name
        for name in ("mu", "tau", "sigma", "tau_within", "slopes", "theta")
        if name in groups["posterior"]
    ]
    draws = {name: np.asarray(groups["posterior"][name]) for name in names}
    if draws["tau"].shape != (settings.chains, settings.draws) or np.isnan(draws["tau"]).any():
        raise KeyboardInterrupt  # it reached the sampler by way of another handler
    software = f"PyMC {pm.__version__}"
    if sampler == "nutpie":
        software += f" with nutpie {version('nutpie')}"
    return draws, groups["sample_stats"], software
