"""The effect measures. Each is one record, and the rest of the package asks that record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data import formulas, transforms
from hetmodel.data.conversions import smd_variance
from hetmodel.data.formulas import Arm, Effect
from hetmodel.data.transforms import DOUBLE_ARCSINE, FISHER, LOG, LOGIT, Transform
from hetmodel.errors import choose, expect, listing


class Source(Enum):
    """What a measure is computed from. Each comment gives the arguments of its formula."""

    EFFECT = "an effect alone"
    CORRELATION = "a correlation"
    ONE_MEAN = "one arm's mean"  # an Arm
    TWO_MEANS = "two arms' means"  # two Arms
    PAIRED_MEANS = "one sample's two means"  # a Change
    PROPORTION = "one arm's events"  # events, n
    RATE = "one arm's rate"  # events, time
    TWO_RISKS = "two arms' events"  # events1, n1, events2, n2
    TWO_RATES = "two arms' rates"  # events1, time1, events2, time2
    LOG_RANK = "a log-rank test"  # O - E, and its variance


_TWO_ARMS = (Source.TWO_MEANS, Source.TWO_RISKS, Source.TWO_RATES, Source.LOG_RANK)
_COUNT_COLUMNS = {
    Source.PROPORTION: ("events", "n"),
    Source.RATE: ("events", "time"),
    Source.TWO_RISKS: ("events1", "n1", "events2", "n2"),
    Source.TWO_RATES: ("events1", "time1", "events2", "time2"),
}
LOGISTIC_VARIANCE = np.pi**2 / 3.0


def _no_formula(*data: Any) -> Effect:
    raise NotImplementedError("This measure is read as it is reported.")


@dataclass(frozen=True)
class Measure:
    """An effect measure. `natural` maps the analysis scale to the one that people read."""

    # Its names, and its scales
    name: str
    label: str
    link: Transform = transforms.NONE
    symbol: str = ""  # what heads its natural values, where `name` would name the transform
    null: float | None = 0.0  # no effect, on the analysis scale
    zero_means: str = ""  # where there is no null: what a mean of 0 stands for, if it is arbitrary
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of an effect, on the analysis scale
    implausible: tuple[float, str] | None = None  # a size past which to ask this question

    # How it is computed
    source: Source = Source.EFFECT
    formula: Callable[..., Effect] = _no_formula
    needs: tuple[str, ...] = ("mean",)  # of each arm's "mean" and "sd", for the effect itself
    adds_half: bool = True  # to a table with a zero cell
    from_sizes: Callable[..., Array] | None = None  # the variance, from the effect and the sizes
    least_size: int = 1  # that this formula allows
    control_part: Callable[..., Array] | None = None  # of the variance (Gleser and Olkin 2009)
    on_request: bool = False  # the reader never offers or guesses it
    caveat: str = ""  # a note, wherever the formula is used

    # What it offers
    raw: bool = False  # its variance is sigma2 * u, in the units of the outcome
    sized: bool = False  # its variance is roughly in proportion to u
    standardised: bool = False  # it is in units of an SD
    individuals: float | None = None  # the variance among them, where the scale fixes it
    likelihood: str = ""  # of its counts: hypergeometric, conditional, binomial or Poisson
    pooled: str = ""  # what Mantel and Haenszel's sums compare: odds, risks, rates or differences
    treated_risk: Callable[[Any, Any], Array] | None = None  # from the control risk and an effect
    follows_its_error: bool = False  # the effect and its SE are correlated
    priors: tuple[float, float] | None = None  # tau's half-normal scale, and mu's SD

    def __post_init__(self) -> None:
        expect(self.link, Transform, "A measure's link", "a Transform, from data/transforms.py")

    @property
    def transform(self) -> str:
        return self.link.name

    @property
    def natural(self) -> Callable[[Any], Any]:
        return self.link.natural

    @property
    def analysis(self) -> Callable[[Any], Any]:
        return self.link.analysis

    @property
    def domain(self) -> tuple[float, float]:
        return self.link.domain

    @property
    def analysis_label(self) -> str:
        return f"{self.transform} {self.label}".strip()

    @property
    def heading(self) -> str:
        return self.symbol or self.name

    @property
    def average(self) -> str:
        """What mu is called in a sentence."""
        return "mean" if self.source is Source.ONE_MEAN else f"average {self.label}"

    @property
    def arms(self) -> int:
        """0 where either one or two is possible."""
        if self.is_generic:
            return 0
        return 2 if self.source in _TWO_ARMS else 1

    @property
    def is_generic(self) -> bool:
        return self.source is Source.EFFECT

    @property
    def is_paired(self) -> bool:
        return self.source is Source.PAIRED_MEANS

    @property
    def is_ratio(self) -> bool:
        return self.link is LOG and self.null is not None

    @property
    def is_rate(self) -> bool:
        return self.source in (Source.RATE, Source.TWO_RATES)

    @property
    def is_bounded(self) -> bool:
        return self.bounds[1] < np.inf

    @property
    def of_people(self) -> bool:
        """Whether it sets an outcome's mean against its SD among people, as I2_A and J2 need."""
        return self.raw or self.individuals == 1.0

    @property
    def of_spreads(self) -> bool:
        """Whether it compares the arms' spreads, and not their means."""
        return self.is_ratio and "sd" in self.needs

    @property
    def uses_t(self) -> bool:
        """Whether a study's own interval and p-value come from t, and not from the normal."""
        return self.raw and not self.is_generic

    @property
    def may_lack_variances(self) -> bool:
        """Whether the sizes can stand in for a missing variance."""
        return self.raw or self.sized

    @property
    def count_columns(self) -> tuple[str, ...]:
        return _COUNT_COLUMNS.get(self.source, ())

    @property
    def has_count_models(self) -> bool:
        return bool(self.likelihood or self.pooled)

    @property
    def keeps_full_tables(self) -> bool:
        """Whether the models for counts learn from a table in which everyone has the event."""
        return self.pooled == "risks"

    @property
    def size_columns(self) -> tuple[str, ...]:
        return ("n1", "n2") if self.arms == 2 else ("n",)

    def among(self, n: float) -> Measure:
        """The measure for studies of this size, on which the way back may depend."""
        if not self.link.needs_size or np.isnan(n):
            return self
        return replace(self, link=self.link.among(n))

    def placed(self, values: Any, own: Measure) -> Any:
        """Where values of another size's scale lie on an axis that is marked by this one."""
        return self.analysis(own.natural(np.asarray(values))) if self.link.needs_size else values

    def placed_each(self, rows: Any, own: Sequence[Measure]) -> Array:
        """The same for rows that each have their own scale."""
        return np.array([self.placed(row, scale) for row, scale in zip(rows, own, strict=True)])


def _of_the_mean(arm: Arm) -> Array:
    return arm.error


def _of_one_sd(arm: Arm) -> Array:
    return 1.0 / arm.n


def _ratio(name: str, label: str, **details: Any) -> Measure:
    question = f"A log {label} beyond 8 in {{}}. Is it logged?"
    return Measure(name, label, LOG, implausible=(8.0, question), priors=(0.5, 4.0), **details)


def _standardised(name: str, label: str, **details: Any) -> Measure:
    question = f"An {name} above 5 in {{}}. Was an SE entered as an SD?"
    details = {"implausible": (5.0, question), "needs": ("mean", "sd"), **details}
    return Measure(name, label, standardised=True, priors=(0.5, 4.0), **details)


def _proportion(name: str, link: Transform, **details: Any) -> Measure:
    details |= {"symbol": "Proportion", "null": None, "source": Source.PROPORTION}
    return Measure(name, "proportion", link, **details)


_OF_SPREADS = (
    "Each log ratio was corrected for bias (Nakagawa et al. 2015). Its variance assumes a normal "
    "outcome, and is too small for a skewed or heavy-tailed one."
)
_BUILT_IN = (
    Measure("generic", "effect", symbol="Effect", raw=True),  # which is taken at its word
    Measure(
        "MEAN",
        "mean",
        symbol="Mean",
        null=None,
        source=Source.ONE_MEAN,
        formula=formulas.mean,
        raw=True,
    ),
    Measure(
        "MD",
        "mean difference",
        source=Source.TWO_MEANS,
        formula=formulas.mean_difference,
        control_part=_of_the_mean,
        raw=True,
    ),
    _standardised(
        "SMD",
        "standardised mean difference",
        source=Source.TWO_MEANS,
        formula=formulas.hedges_g,
        from_sizes=smd_variance,
        control_part=_of_one_sd,
        individuals=1.0,
        follows_its_error=True,
    ),
    _ratio(
        "ROM",
        "ratio of means",
        source=Source.TWO_MEANS,
        formula=formulas.ratio_of_means,
        control_part=formulas.log_mean_variance,
        sized=True,
    ),
    _ratio(
        "OR",
        "odds ratio",
        source=Source.TWO_RISKS,
        formula=formulas.odds_ratio,
        control_part=formulas.log_odds_variance,
        sized=True,
        individuals=LOGISTIC_VARIANCE,
        likelihood="hypergeometric",
        pooled="odds",
        treated_risk=formulas.risk_by_odds_ratio,
        follows_its_error=True,
    ),
    _ratio(
        "RR",
        "risk ratio",
        source=Source.TWO_RISKS,
        formula=formulas.risk_ratio,
        control_part=formulas.log_risk_variance,
        sized=True,
        likelihood="conditional",
        pooled="risks",
        treated_risk=formulas.risk_by_risk_ratio,
        follows_its_error=True,
    ),
    Measure(
        "RD",
        "risk difference",
        bounds=(-1.0, 1.0),
        source=Source.TWO_RISKS,
        formula=formulas.risk_difference,
        control_part=formulas.risk_variance,
        pooled="differences",
        treated_risk=formulas.risk_by_difference,
        priors=(0.15, 0.5),
    ),
    _ratio(
        "HR",
        "hazard ratio",
        source=Source.LOG_RANK,
        formula=formulas.log_rank,
        sized=True,
        treated_risk=formulas.risk_by_hazard_ratio,
    ),
    _ratio(
        "IRR",
        "incidence rate ratio",
        source=Source.TWO_RATES,
        formula=formulas.rate_ratio,
        control_part=formulas.log_rate_variance,
        likelihood="conditional",
        pooled="rates",
    ),
    _proportion(
        "PLO",
        LOGIT,
        zero_means="a proportion of 50%",
        formula=formulas.logit_proportion,
        individuals=LOGISTIC_VARIANCE,
        likelihood="binomial",
        follows_its_error=True,
        priors=(1.0, 4.0),
    ),
    _proportion(
        "PR", transforms.NONE, bounds=(0.0, 1.0), formula=formulas.proportion, on_request=True
    ),
    _proportion(
        "PFT",
        DOUBLE_ARCSINE,
        zero_means="0 on the double arcsine scale",
        bounds=(0.0, 0.5 * np.pi),
        formula=formulas.freeman_tukey,
        adds_half=False,
        on_request=True,
    ),
    Measure(
        "IRLN",
        "incidence rate",
        LOG,
        symbol="Incidence rate",
        null=None,
        zero_means="a rate of 1 in this unit of time",
        source=Source.RATE,
        formula=formulas.log_rate,
        likelihood="Poisson",
    ),
    Measure("MC", "mean change", source=Source.PAIRED_MEANS, formula=formulas.mean, raw=True),
    _standardised(
        "SMCC",
        "mean change over the SD of the changes",
        source=Source.PAIRED_MEANS,
        formula=formulas.change_over_its_sd,
        from_sizes=formulas.standardised_change_variance,
    ),
    _standardised(
        "SMCR",
        "mean change over the SD of the scores",
        source=Source.PAIRED_MEANS,
        formula=formulas.change_over_baseline_sd,
        needs=("mean", "baseline sd"),
    ),
    Measure(
        "ZCOR",
        "correlation",
        FISHER,
        symbol="Correlation",
        implausible=(4.0, "A Fisher's z above 4 in {}. Is it a test statistic?"),
        source=Source.CORRELATION,
        from_sizes=formulas.fisher_z_variance,
        least_size=4,
        priors=(0.25, 1.0),
    ),
    _ratio(
        "VR",
        "ratio of SDs",
        source=Source.TWO_MEANS,
        formula=formulas.ratio_of_sds,
        needs=("sd",),
        control_part=formulas.log_sd_variance,
        caveat=_OF_SPREADS,
        on_request=True,
    ),
    _ratio(
        "CVR",
        "ratio of coefficients of variation",
        source=Source.TWO_MEANS,
        formula=formulas.ratio_of_cvs,
        needs=("mean", "sd"),
        control_part=formulas.log_cv_variance,
        caveat=_OF_SPREADS,
        on_request=True,
    ),
)
MEASURES = {measure.name: measure for measure in _BUILT_IN}


def measure_named(name: str) -> Measure:
    if isinstance(name, str) and name in MEASURES:
        return MEASURES[name]
    return MEASURES[choose("measure", name, MEASURES)]


def names_of(source: Source, asked: str | None = None) -> list[str]:
    """The measures of this source that the reader offers, and the one that was asked for."""
    own = (x for x in MEASURES.values() if x.source is source)
    return [x.name for x in own if not x.on_request or x.name == asked]


def listed(suits: Callable[[Measure], Any]) -> str:
    """The names of the measures that suit, for a message."""
    return listing((name for name, measure in MEASURES.items() if suits(measure)), 20)
