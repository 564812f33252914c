"""Measures for a published review of which only the summary is at hand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel.arrays import quiet
from hetmodel.data.conversions import se_from_interval
from hetmodel.data.measures import Measure, measure_named
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, choose, notes_only, warn, whole_number
from hetmodel.families import family_of
from hetmodel.inference import caveats
from hetmodel.inference.intervals.mean import PLUGGED_IN, TOO_FEW_FOR_HTS, prediction_limits
from hetmodel.inference.intervals.q_statistics import higgins_thompson
from hetmodel.inference.measures import QUANTITIES, Point, adjusted_size, needs_sizes, q_statistics
from hetmodel.inference.numerics import check_level, t_value
from hetmodel.models.estimators import DerSimonianLaird
from hetmodel.notes import Note, as_json, caution
from hetmodel.output.render import Block, Bullets, Summarised
from hetmodel.output.write import FORMAT, plain
from hetmodel.results import summary
from hetmodel.results.rows import Row, rows_of

if TYPE_CHECKING:
    import pandas as pd

_APPROXIMATE = "The interval is approximate: it takes the studies as equally precise."
_TOO_PRECISE = (
    "These figures do not fit together: a random-effects mean has a variance above tau2 / k. Is "
    "the interval a common-effect one, or was tau given for tau2? The intervals may be too narrow."
)


@dataclass(frozen=True, repr=False)
class Published(Summarised):
    """`rows` holds each quantity's estimate, lower, upper, method and note."""

    measure: str
    k: int
    level: float
    rows: dict[str, Row]
    notes: tuple[Note, ...]

    def table(self) -> pd.DataFrame:
        return summary.rows_frame(self.rows)

    def to_dict(self) -> dict[str, Any]:
        about = {"format": FORMAT, "measure": self.measure, "k": self.k, "level": self.level}
        quantities = {name: row._asdict() for name, row in self.rows.items()}
        natural = summary.natural_rows(measure_named(self.measure), self.rows)
        return plain(about | {"quantities": quantities, "natural": natural, **as_json(self.notes)})

    def blocks(self) -> list[Block]:
        scale = measure_named(self.measure)
        lead = [summary.headline(scale, self.rows, self.level)] if "mu" in self.rows else []
        return [
            f"From the published summary of {self.k} studies, {scale.label} ({self.measure})",
            *lead,
            *summary.rows_blocks(scale, self.rows, self.level),
            Bullets("Notes", self.notes),
        ]


def from_summary(
    *,
    mean: float | None = None,
    se: float | None = None,
    ci: Sequence[float] | None = None,
    tau2: float | None = None,
    k: int | None = None,
    measure: str = "generic",
    scale: str | None = None,
    q: float | None = None,
    n: Any = None,
    n1: Any = None,
    n2: Any = None,
    level: float = 0.95,
) -> Published:
    """What a review's printed figures give.

    The mean, its error, tau2 and k give the prediction interval, CV_B, M1 and M2. Q and the sizes
    give I2_A.

    Args:
        mean: The pooled mean.
        se: Its standard error, on the analysis scale.
        ci: Or its 95% limits.
        tau2: On the analysis scale.
        k: The number of studies.
        measure: The effect measure, such as "MD" or "OR".
        scale: For a ratio, proportion or correlation, whether `mean` and `ci` are "natural" or on
            the "analysis" scale.
        q: Cochran's Q.
        n: The sizes, for one arm.
        n1: The treatment arms' sizes.
        n2: The control arms' sizes.
        level: Of the intervals, as a fraction.
    """
    level = check_level(level)
    on = measure_named(measure)
    rows: dict[str, Row] = {}
    notes: list[Note] = []
    sizes = n if n1 is None else n1
    if k is not None and sizes is not None and np.size(sizes) != k:
        raise DataError(
            f"k is {k}, but {np.size(sizes)} sample sizes are given. Give one per study."
        )
    if k is None and sizes is None:
        raise DataError("Give mean, se or ci, tau2 and k; or q and the sample sizes; or both.")
    k = whole_number("k", np.size(sizes) if k is None else k, 2)
    with quiet():
        if q is None or any(value is not None for value in (mean, se, ci, tau2)):
            mean, se = _mean_and_se(on, scale, mean, se, ci, notes)
            rows |= _from_mean(mean, se, tau2, k, level, on)
            if tau2 is not None and k * se * se < tau2:
                notes.append(warn(caution("figures-disagree", _TOO_PRECISE)))
        if q is not None:
            rows |= _from_q(q, k, on.name, level, n=n, n1=n1, n2=n2)
    return Published(on.name, k, level, rows, tuple(notes))


def _mean_and_se(
    on: Measure, scale: str | None, mean: Any, se: Any, ci: Any, notes: list[Note]
) -> tuple[float, float]:
    if mean is None or (se is None) == (ci is None) or (ci is not None and np.shape(ci) != (2,)):
        raise DataError("Give the mean, and either its se or the two limits of its ci.")
    if on.transform and scale is None:
        raise DataError(
            f"Is the mean the {on.label} or the {on.analysis_label}? Say so with scale='natural' "
            "or scale='analysis' (--scale)."
        )
    values = np.array([mean, *(() if ci is None else ci)], dtype=float)
    if choose("scale", scale or "analysis", ("natural", "analysis")) == "natural":
        values = on.analysis(values)
    if not np.isfinite(values).all():
        raise DataError(f"The mean and its limits must be possible values of the {on.label}.")
    if ci is not None:
        if not values[1] < values[0] < values[2]:
            raise DataError("The mean must lie between the lower and the upper limit of its ci.")
        se = float(se_from_interval(values[1], values[2], np.nan))
        text = (
            "The interval is taken as a 95% Wald interval; a Hartung-Knapp one overstates the SE."
        )
        notes.append(Note("taken-as-wald", text))
        if abs(values[0] - values[1:].mean()) > 0.1 * np.ptp(values):
            text = "The interval is far from symmetric on the analysis scale. Check the scale."
            notes.append(caution("lopsided-interval", text))
    if not 0 < se < math.inf:
        raise DataError(f"se must be above 0, not {se}.")
    return float(values[0]), se


def _from_mean(
    mean: float, se: float, tau2: Any, k: int, level: float, scale: Measure
) -> dict[str, Row]:
    if tau2 is None or not 0 <= tau2 < math.inf:
        raise DataError(f"tau2 must be given, as 0 or more, not {tau2}.")
    reach = t_value(None, level) * se
    limits = prediction_limits(np.array([mean]), se, tau2, np.array([k - 2.0]), level)
    rows = {
        "mu": Row(mean, mean - reach, mean + reach, "wald", None),  # type: ignore[arg-type]
        "prediction": Row(
            mean,
            *limits[0].tolist(),
            "hts",
            TOO_FEW_FOR_HTS if k == 2 else PLUGGED_IN,
        ),  # type: ignore[call-arg]
    }
    # Equally precise studies with this mean, SE and tau2 stand in for the real ones.
    variance = max(k * se * se - tau2, 1e-6 * k * se * se)
    spread = np.linspace(-1.0, 1.0, k)
    effect = mean + spread / spread.std(ddof=1) * math.sqrt(variance + tau2)
    with notes_only():
        stand_in = Studies(effect, np.full(k, variance), measure=scale.name)
    found = rows_of(DerSimonianLaird().fit(stand_in), level, {"mu": "wald"})
    for name in ("mu", "prediction"):
        if caveats.impossible(scale, np.array([rows[name].limits]))[0]:
            rows[name] = rows[name]._replace(note=caveats.IMPOSSIBLE)
    point = Point(family_of(stand_in.batch), np.float64(mean), np.float64(tau2))
    for name in ("tau2", "tau", "CV_B", "M1", "M2"):
        note = " ".join(filter(None, (_APPROXIMATE, found[name].note)))
        rows[name] = found[name]._replace(
            estimate=float(QUANTITIES[name].function(point)), note=note
        )
    return rows


def _from_q(q: float, k: int, measure: str, level: float, **sizes: Any) -> dict[str, Row]:
    """Yang eq. 14 and 16, with Higgins and Thompson's limits for Q / df."""
    if not 0 <= q < math.inf:
        raise DataError(f"Q must be 0 or more, not {q}.")
    df = np.array([k - 1.0])
    ratios = np.r_[q / df, higgins_thompson(np.array([q]), df, level)[0]]
    divisors = {"I2_Q": np.ones(1)}
    if any(size is not None for size in sizes.values()):
        batch = Studies(np.zeros(k), np.ones(k), measure=measure, **sizes).batch
        if reason := needs_sizes(batch):
            raise DataError(f"I2_A is not available: {reason}.")
        divisors["I2_A"] = adjusted_size(batch)
    rows = {
        name: Row(*q_statistics.intraclass(ratios, size).tolist(), "higgins-thompson", None)  # type: ignore[call-arg]
        for name, size in divisors.items()
    }
    if "I2_A" in rows and not measure_named(measure).raw:
        rows["I2_A"] = rows["I2_A"]._replace(
            note="Slightly low for large effects: 1/u stands in for each weight."
        )
    if q > 2.0 * (k - 1):
        short = "With I2 above 50% this interval covers too little."
        rows = {
            x: row._replace(note=f"{row.note or ''} {short}".strip()) for x, row in rows.items()
        }
    undefined = "Not defined for two studies with Q of 2 or less."
    return {
        name: row._replace(note=undefined) if math.isnan(row.lower) else row
        for name, row in rows.items()
    }
