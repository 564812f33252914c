"""Cautions about a model that does not suit its studies. Each offers only what would work."""

from __future__ import annotations

import math

import numpy as np

from hetmodel.data.studies import Studies
from hetmodel.errors import DataError
from hetmodel.families import Family
from hetmodel.families.clustered import Clustered
from hetmodel.families.counts import Counts, Pooled
from hetmodel.results import summary
from hetmodel.results.fit import Fit


def takes(family: type[Family], studies: Studies) -> bool:
    try:
        family.accept(studies, "")
    except DataError:
        return False
    return True


def ignored_clusters(model: str, studies: Studies) -> str:
    remedy = "Use multilevel." if takes(Clustered, studies) else "Keep one effect from each."
    return (
        f"{model} takes the effects as independent, but they are in clusters, so its intervals "
        f"are too narrow. {remedy}"
    )


def risk_ratios_are_common(studies: Studies) -> bool:
    """Whether events are too common for a risk ratio's likelihood, which takes them as rare."""
    counts = studies.batch.counts
    if studies.measure != "RR" or counts is None:
        return False
    return bool(np.nansum(counts[..., ::2]) > 0.1 * np.nansum(counts[..., 1::2]))


def common_events(studies: Studies) -> list[str]:
    if not risk_ratios_are_common(studies):
        return []
    return [
        "With events this common, the likelihood for a risk ratio overstates the sampling error "
        "and so understates tau2. That for the odds ratio is exact: take the measure OR "
        "(--measure OR)."
    ]


def _are_sparse(studies: Studies) -> bool:
    counts = studies.batch.counts
    if counts is None:
        return False
    arms = counts[0, :, : 2 * studies.scale.arms]
    fewest = arms[:, ::2]
    if studies.measure not in ("IRR", "IRLN"):
        fewest = np.minimum(fewest, arms[:, 1::2] - fewest)
    fewest = fewest.min(axis=1)
    return bool((fewest == 0).any() or studies.record.origin.arms or np.mean(fewest < 5) > 1 / 3)


def sparse_counts(fit: Fit, counts_model: str = "GLMM (--method GLMM)") -> list[str]:
    """For a model that takes the effects as normal."""
    studies, remedy = fit.studies, ""
    if not _are_sparse(studies):
        return []
    if studies.has_clusters:
        pass  # the models for counts would ignore them
    elif studies.measure == "RD":
        if takes(Pooled, studies) and fit.inference.batch.design is None:
            remedy = " Use MH (--method MH), which takes the counts."
    elif takes(Counts, studies):
        other = " with the measure OR (--measure OR)" if risk_ratios_are_common(studies) else ""
        remedy = f" Use {counts_model}{other}, which takes the counts."
    return [
        "Caution: with rare events or zero cells, taking the effects as normal biases the mean "
        f"and understates tau2.{remedy}"
    ]


def unsure_double_arcsine(fit: Fit) -> list[str]:
    """The way back from the double arcsine needs one size for all (Schwarzer et al. 2019).

    The caution is given where the size of the studies that carry the weight would move the mean by
    a quarter. That rule is ours.
    """
    studies = fit.subject
    if studies.measure != "PFT" or studies.n is None or not math.isfinite(fit.mu):
        return []
    weights = 1.0 / (studies.variance + np.nan_to_num(fit.tau2))
    weighted = fit.scale.among(np.nansum(weights) / np.nansum(weights / studies.n))
    shown, other = (float(scale.natural(fit.mu)) for scale in (fit.scale, weighted))
    lost = shown in (0.0, 1.0) and np.ptp(studies.record.each.get("events", 0.0) / studies.n) > 0
    if not (lost or abs(shown - other) > 0.25 * min(other, 1.0 - other) + 1e-12):
        return []
    (text,) = summary.natural(fit.scale, fit.mu)
    return [
        f"Caution: the way back from the double arcsine can mislead here. The mean of {text} rests "
        "on the harmonic mean of the studies' sizes, which differ. Use GLMM (--method GLMM) with "
        "the measure PLO (--measure PLO)."
    ]
