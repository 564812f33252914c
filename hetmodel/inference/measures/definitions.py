"""Every quantity, defined once as a broadcasting function of mu, tau2, sigma2 and the studies.

Estimates, substitution intervals, posterior draws and a simulation's true values all call these
functions. Callers silence NumPy's warnings, since 0 and infinity are ordinary values here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.arrays import Array
from hetmodel.data.batch import Batch, Surface
from hetmodel.data.measures import LOGISTIC_VARIANCE
from hetmodel.errors import choose
from hetmodel.families.base import Family, by_row
from hetmodel.families.parameters import Others

# A quantity's group decides which interval methods it has.
MEAN = "mu"
PREDICTION = "prediction"
SIGMA2 = "sigma2"
STATISTIC = "statistic"
VARIANCE = "variance"  # rises with tau2, and does not involve mu
RATIO = "ratio"  # rises with tau / |mu|, and involves nothing else
LEVEL = "level"  # of the variance between clusters, or of that within them


class Point:
    """Parameter values of shape (replicates, points), with the studies that they belong to.

    With `rows`, the values have a row for each replicate that `rows` names.
    """

    def __init__(
        self, family: Family, mu: Any, tau2: Any, others: Others = None, rows: Array | None = None
    ) -> None:
        self.family = family
        self.batch = family.batch
        self.rows = rows
        self.mu = mu
        self.tau2 = tau2
        self.others = family.named(others)

    @property
    def second(self) -> Any:
        """The first of the other parameters, if there is one."""
        return next(iter((self.others or {}).values()), None)

    def each(self, values: Array) -> Array:
        """One value per replicate, shaped to broadcast."""
        return by_row(values, self.rows)

    @lazy
    def sigma2(self) -> Any:
        """The variance among individuals: as given, 1 for an SMD, or else the pooled one."""
        if is_standardised(self.batch):
            return 1.0
        given = (self.others or {}).get("sigma2")
        return self.each(self.batch.within[1]) if given is None else given

    @lazy
    def among_individuals(self) -> Any:
        """sigma2, or for logits the logistic law's variance."""
        return self.batch.scale.individuals or self.sigma2

    @lazy
    def common(self) -> Surface:
        """The weighted fit at tau2 = 0."""
        return self.family.common(self.others, self.rows)

    @lazy
    def random(self) -> Surface:
        return self.family.weighted(self.tau2, self.others, self.rows)

    @lazy
    def typical(self) -> Array:
        """Higgins and Thompson's typical variance, (k - 1) / (S_1 - S_2 / S_1)."""
        return self.each(self.batch.df) / self.common.trace

    @lazy
    def k(self) -> Array:
        return self.each(self.batch.k)


def is_standardised(batch: Batch) -> bool:
    """Whether the outcome's variance among individuals is 1."""
    return batch.scale.individuals == 1.0


def is_logistic(batch: Batch) -> bool:
    return batch.scale.individuals == LOGISTIC_VARIANCE


def share(part: Any, rest: Any) -> Any:
    """part / (part + rest), which is 1 where the part is infinite."""
    return 1.0 / (1.0 + rest / part)


def adjusted_size(batch: Batch) -> Array:
    """The adjusted mean of n = 1/u: (sum n - sum n^2 / sum n) / (k - 1) (Yang eq. 11)."""
    assert batch.unit is not None
    n = 1.0 / batch.unit
    total = batch.total(n)
    return (total - batch.total(n * n) / total) / (batch.k - 1.0)


def _anything(family: Family) -> str | None:
    return None


def needs_variances(family: Family) -> str | None:
    return family.no_variances()


def needs_sizes(batch: Batch) -> str | None:
    if not batch.scale.of_people:
        return f"it is defined for means, MC, MD and SMD, not for {batch.measure}"
    if batch.unit is None or (np.isnan(batch.unit) & batch.present).any():
        return "it needs every study's sample size (n, or n1 and n2 for two arms)"
    return None


def _needs_population(family: Family) -> str | None:
    return None if is_standardised(family.batch) else needs_sizes(family.batch)


def _fits_sigma2(family: Family) -> bool:
    return "sigma2" in family.parameters and family.any_fitted


def _needs_sigma2(family: Family) -> str | None:
    batch = family.batch
    if is_standardised(batch) or (_fits_sigma2(family) and batch.scale.raw):
        return None
    reason = needs_sizes(batch)
    if reason is None and not batch.within[0].any():
        return "it needs sample sizes large enough to give an SD"
    return reason


@dataclass(frozen=True)
class Quantity:
    name: str
    group: str
    meaning: str  # one line for readers
    function: Callable[[Any], Any]  # of a Point; for a statistic, of a Family
    is_share: bool = False
    obstacle: Callable[[Family], str | None] = needs_variances  # why these data cannot give it
    estimates: str | None = None  # for a statistic, the quantity whose true value it aims at
    of_the_mean: bool = False  # in a regression it differs by the moderators, whatever its group

    @property
    def is_residual(self) -> bool:
        """Whether it is the same at every value of a regression's moderators."""
        return self.group in (VARIANCE, SIGMA2) and not self.of_the_mean


QUANTITIES: dict[str, Quantity] = {}


def quantity(name: str, group: str, meaning: str, **details: Any) -> Callable[[Any], Any]:
    def register(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        QUANTITIES[name] = Quantity(name, group, meaning, function, **details)
        return function

    return register


def quantity_named(name: str) -> Quantity:
    if isinstance(name, str) and name in QUANTITIES:
        return QUANTITIES[name]
    return QUANTITIES[choose("quantity", name, QUANTITIES)]


@quantity("mu", MEAN, "The mean of the true effects.", obstacle=_anything)
def _mu(p: Point) -> Any:
    return p.mu


@quantity(
    "prediction",
    PREDICTION,
    "Where the true effect of a new, similar study should lie.",
    obstacle=_anything,
)
def _prediction(p: Point) -> Any:
    return p.mu


@quantity("tau2", VARIANCE, "The variance of the true effects.", obstacle=_anything)
def _tau2(p: Point) -> Any:
    return p.tau2


@quantity("tau", VARIANCE, "The standard deviation of the true effects.", obstacle=_anything)
def _tau(p: Point) -> Any:
    return np.sqrt(p.tau2)


def _needs_factor(family: Family) -> str | None:
    return None if _fits_sigma2(family) else _needs_sigma2(family)


@quantity(
    "sigma2", SIGMA2, "The variance among individuals; for a ratio, v / u.", obstacle=_needs_factor
)
def _sigma2(p: Point) -> Any:
    return p.sigma2


@quantity(
    "I2",
    VARIANCE,
    "The share of the observed variance that is real. It grows with the studies' sizes.",
    is_share=True,
)
def _i2(p: Point) -> Any:
    """tau2 / (tau2 + s), with s the typical variance (Lin eq. 3)."""
    return share(p.tau2, p.typical)


@quantity("H2", VARIANCE, "The observed variance over that expected from sampling error alone.")
def _h2(p: Point) -> Any:
    """(tau2 + s) / s (Higgins and Thompson 2002)."""
    return 1.0 + p.tau2 / p.typical


@quantity("R_I", VARIANCE, "Like I2, with the harmonic mean of the variances.", is_share=True)
def _r_i(p: Point) -> Any:
    """tau2 / (tau2 + k / S_1) (Lin Table 1)."""
    return share(p.tau2, p.k / p.common.weight)


@quantity("R_M", VARIANCE, "Like I2, with the arithmetic mean of the variances.", is_share=True)
def _r_m(p: Point) -> Any:
    """tau2 / (tau2 + mean v) (Lin Table 1)."""
    return share(p.tau2, p.family.variance_sums(p.others, p.rows) / p.k)


@quantity("R_b", VARIANCE, "The average share of a study's variance that is real.", is_share=True)
def _r_b(p: Point) -> Any:
    """The mean of tau2 / (tau2 + v_i) (Lin Table 1)."""
    return np.minimum(p.tau2 * p.random.weight / p.k, 1.0)


@quantity(
    "DR",
    VARIANCE,
    "How many times heterogeneity widens the interval for the mean.",
    obstacle=lambda family: family.dependence() or family.no_variances(),
    of_the_mean=True,
)
def _dr(p: Point) -> Any:
    """The diamond ratio: SE of the random-effects over the common-effect mean (Cairns eq. 5)."""
    return np.sqrt(p.random.variance / p.common.variance)


@quantity(
    "I2_A",
    VARIANCE,
    "The share of variance among individuals that lies between studies. Free of study size.",
    is_share=True,
    obstacle=_needs_population,
)
def _i2_a(p: Point) -> Any:
    """tau2 / (tau2 + n~ s), and tau2 / (tau2 + 1) for an SMD (Yang eq. 15, 18)."""
    if is_standardised(p.batch):
        return share(p.tau2, 1.0)
    typical = p.typical if p.batch.design is None else _plain_typical(p)
    return share(p.tau2, p.each(adjusted_size(p.batch)) * typical)


def _plain_typical(p: Point) -> Array:
    """n~ belongs with the typical variance of a model without moderators."""
    return Point(p.family.like(p.batch.with_design(None)), p.mu, p.tau2, p.others, p.rows).typical


@quantity(
    "J2",
    VARIANCE,
    "As I2_A, from the variance among individuals itself. Free of study size.",
    is_share=True,
    obstacle=lambda family: None if is_logistic(family.batch) else _needs_sigma2(family),
)
def _j2(p: Point) -> Any:
    """tau2 / (tau2 + sigma2) (Sangnawakij eq. 13)."""
    return share(p.tau2, p.among_individuals)


@quantity(
    "CV_B",
    RATIO,
    "The SD of the true effects as a multiple of the mean effect.",
    obstacle=_anything,
)
def _cv_b(p: Point) -> Any:
    """tau / |mu| (Cairns eq. 6)."""
    return np.sqrt(p.tau2) / np.abs(p.mu)


@quantity(
    "M1",
    RATIO,
    "CV_B on a scale of 0 to 100%: at 50%, tau equals the mean.",
    obstacle=_anything,
    is_share=True,
)
def _m1(p: Point) -> Any:
    """tau / (tau + |mu|) (Cairns eq. 8)."""
    return share(np.sqrt(p.tau2), np.abs(p.mu))


@quantity("M2", RATIO, "As M1, with tau and the mean squared.", obstacle=_anything, is_share=True)
def _m2(p: Point) -> Any:
    """tau2 / (tau2 + mu^2) (Cairns eq. 8)."""
    return share(p.tau2, np.square(p.mu))


def from_cv(measure: Quantity, family: Family, cv: Array) -> Array:
    """A ratio measure at given values of tau / |mu|."""
    return measure.function(Point(family, 1.0, np.square(cv)))
