"""Cautions about a model that does not suit its studies. Each offers only what would work."""

from __future__ import annotations

import math

import numpy as np

from hetmodel.data import zero_cells
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError
from hetmodel.models.register import MODELS
from hetmodel.notes import Note, caution
from hetmodel.results import summary
from hetmodel.results.fit import Fit


def takes(model: str, studies: Studies) -> bool:
    try:
        MODELS[model].family.accept(studies, model)
    except DataError:
        return False
    return True


def ignored_clusters(model: str, studies: Studies) -> Note:
    remedy = ("--method", "multilevel") if takes("multilevel", studies) else ()
    text = (
        f"{model} takes the effects as independent, but they are in clusters, so its intervals "
        f"are too narrow. {'Use multilevel.' if remedy else 'Keep one effect from each.'}"
    )
    return caution("clusters-ignored", text, remedy=remedy)


def risk_ratios_are_common(studies: Studies) -> bool:
    """Whether events are too common for a risk ratio's likelihood, which takes them as rare."""
    counts = studies.batch.counts
    if studies.scale.pooled != "risks" or counts is None:
        return False
    return bool(np.nansum(counts[..., ::2]) > 0.1 * np.nansum(counts[..., 1::2]))


def common_events(studies: Studies) -> list[Note]:
    if not risk_ratios_are_common(studies):
        return []
    text = (
        "With events this common, the likelihood for a risk ratio overstates the sampling error "
        "and so understates tau2. That for the odds ratio is exact: take the measure OR "
        "(--measure OR)."
    )
    return [caution("events-too-common", text, remedy=("--measure", "OR"))]


def _are_sparse(studies: Studies) -> bool:
    if studies.batch.counts is None:
        return False
    fewest = zero_cells.fewest(studies.scale, studies.batch.count_arrays)
    return bool((fewest == 0).any() or studies.record.origin.arms or np.mean(fewest < 5) > 1 / 3)


def _from_the_counts(fit: Fit, exact: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """A way to fit the counts themselves, in words and as options; empty if there is none."""
    studies = fit.studies
    if studies.has_clusters:  # the models for counts would ignore them
        return "", ()
    if not studies.scale.likelihood:
        suits = takes("MH", studies) and fit.inference.batch.design is None
        return ("MH (--method MH)", ("--method", "MH")) if suits else ("", ())
    if not takes("GLMM", studies):
        return "", ()
    option, value = exact
    name = value if option == "--method" else f'{option[2:]}="{value}"'
    words = f"{name} ({option} {value})"
    if risk_ratios_are_common(studies):
        return f"{words} with the measure OR (--measure OR)", (*exact, "--measure", "OR")
    return words, exact


def sparse_counts(fit: Fit, exact: tuple[str, ...] = ("--method", "GLMM")) -> list[Note]:
    """For a model that takes the effects as normal. `exact` is the option that would not."""
    if not _are_sparse(fit.studies):
        return []
    text = (
        "With rare events or zero cells, taking the effects as normal biases the mean and "
        "understates tau2."
    )
    words, remedy = _from_the_counts(fit, exact)
    if remedy:
        text += f" Use {words}, which takes the counts."
    return [caution("sparse-counts", text, remedy=remedy, marked=True)]


def unsure_double_arcsine(fit: Fit) -> list[Note]:
    """The way back from the double arcsine needs one size for all (Schwarzer et al. 2019).

    The caution is given where the size of the studies that carry the weight would move the mean by
    a quarter. That rule is ours.
    """
    studies = fit.subject
    if not studies.scale.link.needs_size or studies.n is None or not math.isfinite(fit.mu):
        return []
    weights = 1.0 / (studies.variance + np.nan_to_num(fit.tau2))
    weighted = fit.scale.among(np.nansum(weights) / np.nansum(weights / studies.n))
    shown, other = (float(scale.natural(fit.mu)) for scale in (fit.scale, weighted))
    lost = shown in (0.0, 1.0) and np.ptp(studies.record.each.get("events", 0.0) / studies.n) > 0
    if not (lost or abs(shown - other) > 0.25 * min(other, 1.0 - other) + 1e-12):
        return []
    (mean,) = summary.natural(fit.scale, fit.mu)
    text = (
        f"The way back from the double arcsine can mislead here. The mean of {mean} rests on the "
        "harmonic mean of the studies' sizes, which differ. Use GLMM (--method GLMM) with the "
        "measure PLO (--measure PLO)."
    )
    remedy = ("--method", "GLMM", "--measure", "PLO")
    return [caution("double-arcsine", text, remedy=remedy, marked=True)]
