"""Priors for tau that were fitted to the Cochrane Database. docs/bayesian.md gives the sources."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from hetmodel.bayes.families import LogScale
from hetmodel.errors import DataError, choose

_ANY = "any"


@dataclass(frozen=True)
class _Empirical(LogScale):
    outcome: str = _ANY
    comparison: str = _ANY

    measure: ClassVar[str]
    df: ClassVar[float]
    general: ClassVar[tuple[float, float]]
    comparisons: ClassVar[tuple[str, ...]]
    # By outcome: the location and scale of log(tau2) for each comparison in turn.
    outcomes: ClassVar[dict[str, tuple[float, ...]]]

    def __post_init__(self) -> None:
        for name, choices in (("outcome", self.outcomes), ("comparison", self.comparisons)):
            object.__setattr__(self, name, choose(name, getattr(self, name), (_ANY, *choices)))
        if (self.outcome == _ANY) != (self.comparison == _ANY):
            raise DataError(
                f"{type(self).__name__} needs both an outcome and a comparison, or neither. "
                f"The comparisons are: {', '.join(self.comparisons)}."
            )

    @property
    def log_tau2(self) -> tuple[float, float]:
        """The location and scale of log(tau2), as the paper gives them."""
        if self.outcome == _ANY:
            return self.general
        at = 2 * self.comparisons.index(self.comparison)
        return self.outcomes[self.outcome][at], self.outcomes[self.outcome][at + 1]

    def _of_log(self) -> tuple[float, float, float]:
        return 0.5 * self.log_tau2[0], 0.5 * self.log_tau2[1], self.df

    def check_measure(self, measure: str) -> None:
        if measure != self.measure:
            raise DataError(
                f"The {type(self).__name__} prior was made for {self.measure} and does not apply "
                f"to {measure}. Use that measure, or another prior such as HalfNormal."
            )

    def in_words(self) -> str:
        law = (
            "normal with mean"
            if self.df == math.inf
            else f"t on {self.df:g} degrees of freedom with location"
        )
        return (
            f"{type(self).__name__}'s empirical prior ({self.outcome}, {self.comparison}), under "
            f"which log tau2 is {law} {self.log_tau2[0]:g} and "
            f"{'SD' if self.df == math.inf else 'scale'} {self.log_tau2[1]:g}"
        )

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.outcome}, {self.comparison})"


@dataclass(frozen=True)
class Turner(_Empirical):
    """For log odds ratios: log(tau2) is normal (Turner et al. 2015, Table IV).

    Args:
        outcome: Its kind, such as "biomarker"; the page on posteriors lists them.
        comparison: Such as "drug-placebo". With neither, the prior is for any setting.
    """

    measure = "OR"
    df = math.inf
    general = (-2.56, 1.74)
    comparisons = (
        "drug-placebo",
        "drug-drug",
        "nondrug-placebo",
        "nondrug-drug",
        "nondrug-nondrug",
    )
    outcomes = {  # noqa: RUF012
        "mortality": (-3.95, 1.34, -4.18, 1.41, -4.17, 1.55, -2.92, 1.02, -3.50, 1.26),
        "obstetric": (-3.52, 1.74, -3.75, 1.79, -3.74, 1.91, -2.49, 1.50, -3.08, 1.68),
        "major-morbidity": (-3.71, 1.74, -3.95, 1.79, -3.93, 1.91, -2.68, 1.51, -3.27, 1.68),
        "resource-use": (-2.34, 1.74, -2.58, 1.79, -2.56, 1.91, -1.31, 1.50, -1.90, 1.68),
        "surgical-success": (-2.14, 1.74, -2.37, 1.79, -2.36, 1.91, -1.11, 1.50, -1.69, 1.68),
        "withdrawals": (-2.99, 1.74, -3.23, 1.79, -3.21, 1.91, -1.96, 1.51, -2.55, 1.68),
        "structure": (-2.71, 1.74, -2.94, 1.79, -2.93, 1.92, -1.67, 1.51, -2.26, 1.68),
        "physical-health": (-2.29, 1.53, -2.53, 1.58, -2.51, 1.72, -1.26, 1.25, -1.85, 1.46),
        "adverse-events": (-1.87, 1.52, -2.10, 1.58, -2.10, 1.71, -0.84, 1.24, -1.43, 1.45),
        "infection": (-2.49, 1.52, -2.73, 1.58, -2.71, 1.71, -1.46, 1.24, -2.05, 1.45),
        "symptoms": (-2.06, 1.51, -2.29, 1.58, -2.28, 1.71, -1.03, 1.24, -1.61, 1.45),
        "pain": (-1.83, 1.52, -2.06, 1.58, -2.05, 1.71, -0.80, 1.25, -1.38, 1.45),
        "quality-of-life": (-2.54, 1.54, -2.78, 1.60, -2.77, 1.73, -1.51, 1.27, -2.10, 1.47),
        "mental-health": (-2.12, 1.53, -2.35, 1.60, -2.34, 1.72, -1.09, 1.27, -1.67, 1.47),
        "biomarker": (-1.77, 1.52, -2.00, 1.58, -1.99, 1.71, -0.74, 1.24, -1.33, 1.45),
        "subjective": (-2.70, 1.52, -2.93, 1.58, -2.92, 1.71, -1.67, 1.25, -2.26, 1.45),
    }


@dataclass(frozen=True)
class Rhodes(_Empirical):
    """For SMDs: log(tau2) is a t on 5 degrees of freedom (Rhodes et al. 2015, Table 3).

    Args:
        outcome: Its kind, such as "biomarker"; the page on posteriors lists them.
        comparison: Such as "drug-placebo". With neither, the prior is for any setting.
    """

    measure = "SMD"
    df = 5.0
    general = (-3.44, 2.59)
    comparisons = ("drug-placebo", "drug-drug", "nondrug")
    outcomes = {  # noqa: RUF012
        "obstetric": (-4.13, 2.34, -4.40, 2.31, -3.99, 2.11),
        "resource-use": (-2.55, 2.73, -2.83, 2.70, -2.41, 2.57),
        "structure": (-2.43, 2.50, -2.70, 2.46, -2.29, 2.32),
        "physical-health": (-3.16, 2.50, -3.44, 2.44, -3.02, 2.27),
        "symptoms": (-3.00, 2.50, -3.27, 2.47, -2.86, 2.33),
        # Often quoted as -3.85 for nondrug, which breaks the additive model: in every other row
        # that column is 0.14 above the first.
        "mental-health": (-2.99, 2.16, -3.27, 2.14, -2.85, 1.93),
        "biomarker": (-3.41, 2.83, -3.68, 2.78, -3.27, 2.66),
        "subjective": (-2.76, 2.58, -3.03, 2.59, -2.62, 2.41),
    }
