"""Do small studies find other effects than large ones?"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hetmodel.analysis.comparison import Comparison, lost_methods
from hetmodel.arrays import Array
from hetmodel.data.measures import Measure
from hetmodel.data.places import Origin
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError, choose, notes_only, plural
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.numerics import check_level
from hetmodel.models.base import Model, fit_of
from hetmodel.models.estimators import REML, CommonEffect
from hetmodel.models.multilevel import Multilevel
from hetmodel.notes import Note, coded
from hetmodel.output.render import Block, number, p_value
from hetmodel.output.write import plain
from hetmodel.results import summary
from hetmodel.results.base import estimates_of, following
from hetmodel.results.fit import Fit, about, studies_of

_FEW = "With fewer than ten studies it has little power."
_NO_CORRECTION = (
    "This shows how much the mean turns on a symmetric funnel. It is no corrected estimate: "
    "heterogeneity also makes a funnel lean, and the filled intervals count invented studies."
)


@dataclass(frozen=True)
class Asymmetry:
    """A test for small-study effects.

    Attributes:
        bias: The slope of the effects on the standard error (Egger) or on 1 / n (Peters).
        limit: The effect that the line gives an infinitely large study.
        statistic: t on `df` degrees of freedom, or z where `df` is None.
        p: Two-sided.
    """

    bias: float
    limit: float
    statistic: float
    df: float | None
    p: float
    method: str
    note: str | None

    def __str__(self) -> str:
        name = "Peters's test" if self.method == "peters" else f"Egger's test ({self.method})"
        found = f"bias {number(self.bias)}, {'t' if self.df else 'z'} = {number(self.statistic)}"
        return f"{name}: {found}, {p_value(self.p)}. {self.note or ''}".strip()


def _slope(studies: Studies, x: Array, model: Model, method: str, cautions: list[str]) -> Asymmetry:
    bare = studies.record.with_data(x=x)
    limit, slope = model.regress(bare, ["x"]).terms
    if not model.random:
        # A multiplicative dispersion is Hartung and Knapp's factor at tau2 = 0.
        e = estimates_of(slope)
        slope = Fit(model, bare, Estimates(e.family, REML(), (e.tau2, None)))
    test = slope.test("mu", {"random-effects": "wald", "multilevel": "cr2"}.get(method, "hksj"))
    note = " ".join([_FEW, *cautions] if studies.k < 10 else cautions) or None
    return Asymmetry(slope.mu, limit.mu, test.statistic, test.df, test.p, method, note)


def egger(studies: Studies | Fit, method: str = "classical") -> Asymmetry:
    """Regress the effects on their standard errors, to test for small-study effects.

    Args:
        studies: Each with its own variance. Or a fit, which brings its `rho` and `shared_control`.
        method: "classical" is weighted least squares with a t test (Egger et al. 1997);
            "random-effects" is a REML meta-regression with a z test. With clusters either is a
            multilevel one, with a cluster-robust test.
    """
    clustered: Model = studies.model.for_clusters() if isinstance(studies, Fit) else Multilevel()
    studies = studies_of(studies, "egger")
    method = choose("method", method, ("classical", "random-effects"))
    if np.isnan(studies.variance).any():
        raise UnavailableError("Egger's test needs every study's own standard error.")
    if studies.k < 3 or np.ptp(studies.se) <= 1e-7 * studies.se.max():
        raise DataError("Egger's test needs three studies or more, with different standard errors.")
    model: Model = CommonEffect() if method == "classical" else REML()
    if studies.has_clusters:
        model = clustered
        method = "multilevel"
        if len(set(studies.cluster or ())) < 3:
            raise DataError("Egger's test needs three clusters or more.")
    fake = f"For {studies.measure}, effect and SE are correlated, which can fake asymmetry."
    cautions = [fake] if studies.scale.follows_its_error else []
    return _slope(studies, studies.se, model, method, cautions)


def _suits_peters(measure: Measure) -> bool:
    return measure.follows_its_error and bool(measure.count_columns)


def peters(studies: Studies | Fit) -> Asymmetry:
    """Regress effects from counts on 1 / n, to test for small-study effects (Peters et al. 2006).

    A study's weight is 1 / (1 / events + 1 / non-events), over both arms. Unlike the standard
    error in Egger's test, neither the size nor that weight follows the study's effect.

    Args:
        studies: Odds ratios, risk ratios or logit proportions, with their counts; or a fit.
    """
    studies = studies_of(studies, "peters")
    counts = studies.batch.counts
    if not _suits_peters(studies.scale) or counts is None or np.isnan(counts).any():
        raise UnavailableError("Peters's test needs every study's counts, for OR, RR or PLO.")
    if studies.has_clusters:
        raise UnavailableError("Peters's test needs independent studies; use egger for clusters.")
    events = counts[0, :, ::2].sum(axis=1)
    n = counts[0, :, 1::2].sum(axis=1)
    used = (events > 0) & (events < n)
    if used.sum() < 3 or np.ptp(n[used]) == 0:
        raise DataError(
            "Peters's test needs three studies or more with events, of different sizes."
        )
    events = events[used]
    n = n[used]
    idle = int((~used).sum())
    with notes_only():
        weighted = Studies(studies.effect[used], 1.0 / events + 1.0 / (n - events))
    cautions = []
    if idle:
        cautions.append(f"It gives no weight to {plural(idle)} with no events, or only events.")
    return _slope(weighted, 1.0 / n, CommonEffect(), "peters", cautions)


@dataclass(frozen=True, repr=False)
class TrimAndFill(Comparison):
    """The fits "observed" and "filled".

    Attributes:
        side: Where studies seem to be missing: "left" is towards lower effects.
        added: The invented studies, as (effect, variance) on the analysis scale.
    """

    side: str = "left"
    added: tuple[tuple[float, float], ...] = field(default=())

    @property
    def missing(self) -> int:
        """How many studies were added."""
        return len(self.added)

    def sentence(self) -> str:
        if not self.missing:
            return f"Trim and fill adds no study on the {self.side}."
        before, after = summary.natural(self.studies.scale, *(x.mu for x in self.fits.values()))
        return (
            f"Trim and fill adds {plural(self.missing)} on the {self.side}, which would move the "
            f"{self['filled'].model.name} mean from {before} to {after}. {_NO_CORRECTION}"
        )

    def tests_text(self) -> list[str]:
        return [self.sentence()]

    def grids(self) -> list[Block]:
        return super().grids()[:1]

    @property
    def notes(self) -> tuple[Note, ...]:
        notes = self["observed"].notes
        if coded(self.remarks, "other-model"):  # the advice would be to go back to the given one
            notes = tuple(note for note in notes if note.code != "sparse-counts")
        return (*self.remarks, *notes)

    def to_dict(self) -> dict[str, Any]:
        """Both fits and the added studies, as JSON types."""
        own = {"side": self.side, "missing": self.missing, "added": self.added}
        return super().to_dict() | plain(own)


def _count_missing(centred: Array, estimator: str) -> int:
    """Duval and Tweedie's L0 and R0, from the ranks of the distances from the centre."""
    k = len(centred)
    right = centred[np.argsort(np.abs(centred), kind="stable")] > 0
    if estimator == "L0":
        found = (4.0 * np.arange(1, k + 1)[right].sum() - k * (k + 1)) / (2 * k - 1)
    else:
        found = (k if right.all() else right[::-1].argmin()) - 1
    return int(np.clip(round(found), 0, k - 1))


def trim_and_fill(
    fit: Fit | Studies, side: str | None = None, estimator: str = "L0", *, level: float = 0.95
) -> TrimAndFill:
    """The fit with the studies that a symmetric funnel would have (Duval and Tweedie 2000).

    It is a sensitivity analysis, not a correction.

    Args:
        fit: Independent studies with known variances, or a fit to them. REML, or the common
            effect, stands in for a posterior or a model of counts.
        side: Where studies are missing, "left" or "right". By default, the side away from which
            the small studies lean.
        estimator: "L0" or "R0", for their number.
        level: Of the intervals.
    """
    fit = fit_of(fit, "trim_and_fill")
    studies = fit.studies
    model = fit.model
    remarks = []
    estimator = choose("estimator", estimator, ("L0", "R0"))
    if studies.has_clusters or studies.batch.any_missing or studies.k < 3:
        raise UnavailableError(
            "Trim and fill needs three independent studies or more, each with its own variance."
        )
    if not model.takes_plain_effects:
        model = REML() if model.random else CommonEffect()
        text = f"Invented studies have only an effect and a variance, so {model.name} is fitted."
        remarks.append(Note("other-model", text))
        fit = following(model.fit(studies), fit.inference.chosen)
        remarks += lost_methods([fit], fit.inference.chosen)
    if side is None:
        if np.ptp(studies.se) <= 1e-7 * studies.se.max():
            raise DataError('The standard errors are equal, so give the side: "left" or "right".')
        with notes_only():
            slope = model.regress(studies.record.with_data(se=studies.se), ["se"]).terms[1].mu
        side = "right" if slope < 0 else "left"
    side = choose("side", side, ("left", "right"))
    sign = 1.0 if side == "left" else -1.0
    order = np.argsort(sign * studies.effect, kind="stable")
    effect = sign * studies.effect[order]
    variance = studies.variance[order]
    tried = [0]
    while True:
        kept = studies.k - tried[-1]
        centre = float(model.fit_many(effect[None, :kept], variance[:kept]).mu[0])
        if (count := _count_missing(effect - centre, estimator)) == tried[-1]:
            break
        if count in tried:
            raise UnavailableError(
                f"Trim and fill does not settle: it goes between {count} and {tried[-1]} missing "
                "studies. Try the other estimator."
            )
        tried.append(count)
    added = np.array([sign * (2.0 * centre - effect[kept:]), variance[kept:]])
    labels = [*studies.labels, *(f"Filled {at + 1}" for at in range(count))]
    with notes_only():
        both = np.c_[[studies.effect, studies.variance], added]
        # A mirrored effect may be one that the measure cannot have, which needs no note here.
        invented = Studies(*both, measure=studies.measure, labels=labels)
        invented = invented.record.changed(Origin())
        filled = about(model.fit(invented), studies)
    fits = {"observed": fit, "filled": following(filled, fit.inference.chosen)}
    heading = f"Trim and fill ({estimator}), {model.title}"
    shown = (check_level(level), heading, "studies", None, tuple(remarks))
    return TrimAndFill(studies, fits, {}, *shown, side, tuple(map(tuple, added.T.tolist())))


def small_study_checks(fit: Fit, method: str = "classical") -> tuple[list[str], dict[str, Any]]:
    """Each check that suits the measure, as a sentence and as JSON; None if it cannot be made."""
    checks: dict[str, Any] = {"egger": lambda: egger(fit, method)}
    if _suits_peters(fit.scale):
        checks["peters"] = lambda: peters(fit.studies)
    checks["trim_and_fill"] = lambda: trim_and_fill(fit)
    said = []
    found = dict.fromkeys(checks)
    for name, check in checks.items():
        try:
            result = check()
        except DataError as error:
            said.append(str(error))
            continue
        filled = isinstance(result, TrimAndFill)
        said.append(result.sentence() if filled else str(result))
        found[name] = result.to_dict() if filled else vars(result)
    return said, found
