"""A relative effect as events per 1,000 people, and as the number needed to treat."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from hetmodel.data.measures import Source, listed
from hetmodel.data.merging import trial_of
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError
from hetmodel.notes import Note, as_json
from hetmodel.output.render import Block, Bullets, Summarised, level_text, number
from hetmodel.output.write import FORMAT, plain
from hetmodel.results.rows import rows_of

if TYPE_CHECKING:
    import pandas as pd

    from hetmodel.results.fit import Fit

_ENDS = ("", "_lower", "_upper")


def _needed(difference: float, named: bool = True) -> str:
    """Rounded up, as is the custom."""
    if difference == 0:
        return "infinity"
    people = f"{math.ceil(round(1.0 / abs(difference), 9)):,}"
    return f"{people} for one {'fewer' if difference < 0 else 'more'} event" if named else people


def needed_range(lower: float, upper: float) -> str:
    """An interval that holds no effect passes through infinity (Altman 1998)."""
    if lower < 0 < upper:
        return f"from {_needed(lower)}, through infinity (no effect), to {_needed(upper)}"
    strong, weak = sorted((lower, upper), key=abs, reverse=True)
    return (
        f"from {_needed(strong, False)} to {_needed(weak, False)} for one "
        f"{'fewer' if strong < 0 else 'more'} event"
    )


@dataclass(frozen=True, repr=False)
class Absolute(Summarised):
    """What an effect means at one baseline risk. Printing it gives the sentences.

    Attributes:
        baseline: The risk without treatment.
        risks: For "mu" and "prediction", the risk with treatment and its two limits.
        level: Of those limits.
        notes: Where the baseline came from, and any limit that had to be cut off.
    """

    legend: ClassVar[tuple[str, ...]] = (
        "The table has events per 1,000. A negative number needed to treat means fewer events. "
        "Where "
        "its limits differ in sign, the interval is all that lies outside them.",
    )

    baseline: float
    risks: Mapping[str, tuple[float, float, float]]
    level: float
    notes: tuple[Note, ...]

    def differences(self, name: str = "mu") -> tuple[float, ...]:
        """The treated risk less the baseline, with its limits."""
        return tuple(
            0.0 if abs(x - self.baseline) < 1e-15 else x - self.baseline for x in self.risks[name]
        )

    def table(self) -> pd.DataFrame:
        """Events per 1,000, and `nnt`: 1 over the risk difference, so negative for fewer events.

        Where the two ends of `nnt` differ in sign, its interval is all that lies outside them.
        """
        import pandas as pd

        return pd.DataFrame(self._records()).T.rename_axis("quantity")

    def _records(self) -> dict[str, dict[str, float]]:
        found = {}
        for name, risks in self.risks.items():
            gaps = self.differences(name)
            columns = {
                "treated": [1000.0 * x for x in risks],
                "difference": [1000.0 * x for x in gaps],
                "nnt": [1.0 / x if x else math.inf for x in (gaps[0], gaps[2], gaps[1])],
            }
            found[name] = {"baseline": 1000.0 * self.baseline} | {
                key + end: x
                for key, values in columns.items()
                for end, x in zip(_ENDS, values, strict=True)
            }
        return found

    def to_dict(self) -> dict[str, Any]:
        """The same as JSON types."""
        about = {"format": FORMAT, "baseline": self.baseline, "level": self.level}
        return plain(about | {"per_1000": self._records(), **as_json(self.notes)})

    def per_thousand(self, risk: float) -> str:
        """Whole events, or as many decimals as give the mean's difference two figures."""
        value = 1000.0 * abs(risk)
        size = 1000.0 * max(abs(self.differences()[0]), 0.1 * self.baseline)
        decimals = max(1 - math.floor(math.log10(size)), 0)
        return number(value, 1) if 0 < value < 0.5 * 10.0**-decimals else f"{value:,.{decimals}f}"

    def _change(self, difference: float) -> str:
        side = "fewer" if difference < 0 else "more"
        return f"{self.per_thousand(difference)} {side}" if difference else "no difference"

    def short(self) -> str:
        """Such as "25 fewer (33 fewer to 14 fewer)"."""
        estimate, lower, upper = self.differences()
        if math.isnan(lower):
            return self._change(estimate)
        return f"{self._change(estimate)} ({self._change(lower)} to {self._change(upper)})"

    def blocks(self) -> list[Block]:
        percent = level_text(self.level)
        estimate, lower, upper = self.differences()
        events = (
            f"Of 1,000 people, {self.per_thousand(self.baseline)} have the event without treatment "
            "and "
            f"{self.per_thousand(self.risks['mu'][0])} with it: {self._change(estimate)}"
        )
        needed = f"Number needed to treat: {_needed(estimate)}"
        if not math.isnan(lower):
            events += f" ({percent} interval {self._change(lower)} to {self._change(upper)})"
            needed += f" ({percent} interval {needed_range(lower, upper)})"
        lines = [f"{events}.", f"{needed}."]
        if "prediction" in self.risks:
            _, lower, upper = self.differences("prediction")
            lines.append(
                f"Range of true effects: {self._change(lower)} to {self._change(upper)} per 1,000; "
                "the "
                f"number needed to treat runs {needed_range(lower, upper)}."
            )
        return ["\n".join(lines), Bullets("About these", self.notes)]


def control_risk(studies: Studies) -> float:
    """The median over the control arms, those of studies without events included."""
    each = studies.record.each
    if not {"events2", "n2"} <= each.keys():
        return math.nan
    # A control arm that several rows of one trial share counts once.
    trials = studies.cluster or map(trial_of, studies.labels)
    arms = list(zip(trials, each["events2"], each["n2"], strict=True))
    idle = studies.record.origin.arms
    arms += [(x.columns.get("cluster") or trial_of(x.label), x.value2, x.size2) for x in idle]
    risks = [events / n for _, events, n in set(arms) if n > 0 and events == events]
    return float(np.median(risks)) if risks else math.nan


def absolute(fit: Fit, baseline: float | None, level: float) -> Absolute:
    studies = fit.subject
    treated_risk = studies.scale.treated_risk
    if treated_risk is None:
        suited = listed(lambda measure: measure.treated_risk)
        raise UnavailableError(f"Absolute effects are for {suited}, not for {studies.measure}.")
    if not math.isfinite(fit.mu):
        raise UnavailableError("The mean is not finite, so it has no absolute form.")
    if baseline is None:
        baseline = control_risk(studies)
        note = "The baseline is the median risk of the control arms"
        if not 0.0 < baseline < 1.0:
            why = (
                "have no counts of events"
                if math.isnan(baseline)
                else f"have a median risk of {baseline:g}"
            )
            raise UnavailableError(
                f"The control arms {why}. Give the risk without treatment, as in baseline=0.12 "
                "(--baseline 0.12)."
            )
    elif isinstance(baseline, Real) and 0.0 < baseline < 1.0:
        note = "The baseline is as given"
    else:
        raise DataError(
            "baseline must be a risk between 0 and 1, such as 0.12 for 120 per 1,000, not "
            f"{baseline!r}."
        )
    notes = [Note("baseline", f"{note}, and is taken as exact.")]
    risks = {}
    for name, row in rows_of(fit, level, only=("mu", "prediction")).items():
        if name == "mu" or not math.isnan(row.lower):
            with np.errstate(divide="ignore", over="ignore"):
                found = treated_risk(baseline, np.array(row.values))
            if not 0.0 <= found[0] <= 1.0:
                raise UnavailableError(
                    f"At a baseline of {baseline:g}, this {studies.scale.label} gives an "
                    f"impossible risk of {found[0]:.3g}. Give a baseline like that of the trials, "
                    "or use OR."
                )
            risks[name] = tuple(np.clip(found, 0.0, 1.0).tolist())
            if ((found < 0) | (found > 1)).any():
                text = "A limit would lie outside 0 to 1,000 per 1,000, and is cut off there."
                notes.append(Note("limit-cut-off", text))
    if studies.scale.source is Source.LOG_RANK:
        text = "The hazards are taken as proportional, over the time that the baseline is for."
        notes.append(Note("proportional-hazards", text))
    return Absolute(float(baseline), risks, level, tuple(dict.fromkeys(notes)))
