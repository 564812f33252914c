"""How much the answer turns on what is assumed of missing SDs and missing arms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hetmodel._frozen import lazy
from hetmodel.analysis.arms import arm_based, borrowed_smds
from hetmodel.analysis.comparison import SHOWN, Comparison
from hetmodel.arrays import Array
from hetmodel.data.measures import Measure
from hetmodel.data.places import as_floats
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, UnavailableError, notes_only, plural
from hetmodel.families.base import FILLED
from hetmodel.inference.intervals.calibrated.known import mixed_limits
from hetmodel.inference.numerics import check_level
from hetmodel.models.base import Model, default_model, model_named
from hetmodel.models.estimators import REML
from hetmodel.models.imputed import Imputed
from hetmodel.models.sangnawakij import Sangnawakij
from hetmodel.notes import Note
from hetmodel.output.render import Block, Grid
from hetmodel.output.write import plain, records
from hetmodel.results import summary
from hetmodel.results.base import Fits, following
from hetmodel.results.fit import Fit, studies_of
from hetmodel.results.rows import Row

if TYPE_CHECKING:
    import pandas as pd

FACTORS = (0.5, 0.75, 1.0, 1.5, 2.0)


@dataclass(frozen=True, repr=False)
class MissingSensitivity(Comparison):
    """A `Comparison` of the treatments of what is missing.

    Attributes:
        means: The analyses that give only a mean.
    """

    means: Mapping[str, Row] = field(default_factory=dict)
    model: Model | None = None  # for the scaled SDs, if there are any to scale

    def _fits_at(self, factors: Array) -> Fits:
        if self.model is None:
            raise UnavailableError("This needs some studies with a variance and some without.")
        batch = self.studies.batch.filled_in()
        lacking = np.isnan(self.studies.variance)
        variance = batch.variance * np.where(lacking, np.square(factors)[:, None], 1.0)
        fits = self.model.fit_many(np.broadcast_to(batch.effect, variance.shape), variance)
        return following(fits, self.fits["complete cases"].inference.chosen)

    def scaled(self, factors: Any = FACTORS) -> pd.DataFrame:
        """mu and tau2 with their limits, under other unreported SDs.

        Args:
            factors: The unreported SDs, as multiples of the rest.
        """
        import pandas as pd

        factors = as_floats(np.ravel(factors), "factors")
        if not (len(factors) and ((factors > 0) & (factors < np.inf)).all()):
            raise DataError("Give one factor or more, each above 0, such as [0.5, 1, 2].")
        fits = self._fits_at(factors)
        columns = {}
        for name in ("mu", "tau2"):
            limits = fits.interval(name, level=self.level) if fits.methods(name) else None
            columns[name] = fits.estimate(name)
            columns[f"{name}_lower"] = limits.lower if limits else np.nan * factors
            columns[f"{name}_upper"] = limits.upper if limits else np.nan * factors
        return pd.DataFrame(columns, index=pd.Index(factors, name="factor"))

    def _holds_zero(self, name: str, factors: Array) -> Array:
        limits = self._fits_at(factors).interval(name, level=self.level)
        return (limits.lower <= 0) & (limits.upper >= 0)

    @lazy
    def tipping(self) -> dict[str, float | None]:
        """For mu and tau2, the factor nearest 1 at which a limit crosses 0."""
        found: dict[str, float | None] = {}
        if self.model is None:
            return found
        has_a_null = {"mu": self.studies.scale.null is not None, "tau2": self.model.random}
        for name in filter(has_a_null.get, has_a_null):
            factors = 2.0 ** np.linspace(-1.0, 1.0, 201)
            changes = np.flatnonzero(np.diff(self._holds_zero(name, factors)))
            found[name] = None
            if len(changes):
                at = changes[np.abs(changes - 99.5).argmin()]
                fine = np.linspace(factors[at], factors[at + 1], 101)
                found[name] = float(fine[np.diff(self._holds_zero(name, fine)).argmax() + 1])
        return found

    def _tipping_text(self, name: str, factor: float | None) -> str:
        what = (
            "tau2 includes 0"
            if name == "tau2"
            else f"the mean includes {self.studies.scale.natural(0.0):g}"
        )
        held = self._holds_zero(name, np.ones(1))[0]
        main = self.fits.get("imputed", self.fits["joint model"]).interval(name, level=self.level)
        if held != (main.lower <= 0 <= main.upper):
            what = what if not held else what.replace("includes", "excludes")
            return (
                f"The fit's own interval for {what}, unlike that at a factor of 1, which takes the "
                "SDs as known. So that conclusion is fragile, whatever the factor."
            )
        if factor is None:
            what = what if held else what.replace("includes", "excludes")
            return f"The interval for {what} at every factor from 0.5 to 2."
        side = "below" if factor < 1 else "above"
        what = what if not held else what.replace("includes", "excludes")
        return (
            f"The conclusion changes at a factor of {factor:.2f}: just {side} it, the interval for "
            f"{what}."
        )

    @property
    def scales(self) -> list[Measure]:
        return [*super().scales, *(self.studies.scale for _ in self.means)]

    def table(self, quantities: Any = SHOWN) -> pd.DataFrame:
        table = super().table(quantities)
        for name, row in self.means.items() if "mu" in table else ():
            table.loc[name, ["mu", "mu_lower", "mu_upper", "mu_method"]] = list(row[:4])
        return table

    def to_dict(self) -> dict[str, Any]:
        more: dict[str, Any] = {"means": {name: row._asdict() for name, row in self.means.items()}}
        more |= {"scaled": records(self.scaled()) if self.model else [], "tipping": self.tipping}
        return super().to_dict() | plain(more)

    def grids(self) -> list[Block]:
        blocks = super().grids()
        scale = self.studies.scale

        def mean(*values: float) -> str:
            return "{} [{}, {}]".format(*summary.natural(scale, *values))

        blocks += [f"{name}: {mean(*row[:3])}. {row.note}" for name, row in self.means.items()]
        if self.model:
            lines = [
                [f"{factor:g}", mean(*row[:3]), summary.with_interval("tau2", *row[3:])]
                for factor, row in zip(FACTORS, self.scaled().to_numpy(), strict=True)
            ]
            blocks.append(
                "If the unreported SDs are a multiple of the reported ones, taken as known:"
            )
            blocks.append(Grid(["factor", scale.label, "tau2"], lines))
            if self.tipping:
                blocks.append(" ".join(self._tipping_text(*x) for x in self.tipping.items()))
        return blocks


def _unused_arms(studies: Studies) -> tuple[Array, Array]:
    """The means and the sizes of both arms, in the rows that gave no effect."""
    rows = studies.record.origin.arms
    means = np.reshape([(row.value1, row.value2) for row in rows], (-1, 2))
    return means, np.reshape([(row.size1, row.size2) for row in rows], (-1, 2))


def _arm_based(studies: Studies, level: float) -> dict[str, Row]:
    means, sizes = _unused_arms(studies)
    each = studies.record.each
    lone = np.isfinite(means + sizes).sum(axis=1) == 1
    if not studies.scale.raw or not lone.any() or not {"mean1", "mean2", "n1"} <= each.keys():
        return {}
    own = [np.column_stack([each[f"{name}1"], each[f"{name}2"]]) for name in ("mean", "n")]
    whole = np.isfinite(own[0] + own[1]).all(axis=1)
    if whole.sum() < 2:
        return {}
    rows = (np.vstack([x[whole], more[lone]]) for x, more in zip(own, (means, sizes), strict=True))
    note = (
        f"It adds {plural(int(lone.sum()), 'lone arm', 'lone arms')} to "
        f"{plural(int(whole.sum()))}, "
        "and uses no SDs. Lone arms compare different centres, so it assumes that which arm a "
        "centre "
        "reports is unrelated to that centre's own level."
    )
    return {"arm-based": Row(*arm_based(next(rows), next(rows), level), "arm-based", note)}


def _borrowed(studies: Studies, level: float) -> dict[str, Row]:
    means, sizes = _unused_arms(studies)
    each = studies.record.each
    both = np.isfinite(means + sizes).all(axis=1)
    if not studies.scale.standardised or not both.any() or not {"sd1", "sd2", "n1"} <= each.keys():
        return {}
    n1 = each["n1"]
    n2 = each["n2"]
    sd = np.sqrt(((n1 - 1) * each["sd1"] ** 2 + (n2 - 1) * each["sd2"] ** 2) / (n1 + n2 - 2))
    has = np.isfinite(sd)
    unit = (1.0 / sizes[both]).sum(axis=1)
    if not has.any():
        return {}
    gaps = means[both, 0] - means[both, 1]
    effect, variance = borrowed_smds(
        studies.effect[has], sd[has], gaps, unit, (1 / n1 + 1 / n2)[has]
    )
    with notes_only():
        every = Studies(np.r_[studies.effect, effect], np.r_[studies.variance, variance])
    lower, upper = mixed_limits(every.batch, np.zeros(1, bool), False, level)[0].tolist()
    note = (
        f"It adds {plural(len(effect))} with means but no SD, standardised by the others' mean SD. "
        "That assumes one instrument in all studies, and says nothing of tau2."
    )
    if sd[has].max() > 3.0 * sd[has].min():
        note += " The reported SDs differ more than threefold, which speaks against one instrument."
    return {"borrowed SDs": Row(REML().fit(every).mu, lower, upper, "calibrated", note)}


def _with_other_sds(studies: Studies, model: Model) -> dict[str, Fit]:
    batch = studies.batch
    lacking = np.isnan(studies.variance)
    fits = {}
    assert batch.unit is not None
    reported = batch.sample_variances[0]
    choices = {
        "pooled": batch.within[1][0],
        "smallest": np.nanmin(reported),
        "largest": np.nanmax(reported),
    }
    for name, sigma2 in choices.items():
        variance = np.where(lacking, sigma2 * batch.unit[0], studies.variance)
        source = np.where(lacking, f"{name} SD", studies.variance_source).astype(object)
        label = f"{name} SD ({sigma2**0.5:.3g})" if studies.scale.raw else f"{name} v/u"
        fits[label] = model.fit(studies.record.changed(variance=variance, source=source))
    return fits


def has_sensitivity(studies: Studies) -> bool:
    lacking = np.isnan(studies.variance)
    return bool(
        0 < lacking.sum() < studies.k or _arm_based(studies, 0.95) or _borrowed(studies, 0.95)
    )


def missing_sensitivity(
    studies: Studies | Fit, method: str | Model = "REML", *, level: float = 0.95
) -> MissingSensitivity:
    """The result under other treatments of missing SDs, and with the rows that gave no effect.

    Where some variances are missing: complete cases, the joint model, imputation, and the missing
    SDs set to the pooled, least and greatest, or to half to twice the reported. One-armed rows
    bring the arm-based model, and SMDs without SDs borrow them.

    Args:
        studies: The studies, or a fit to them.
        method: The model for all but the joint one.
        level: Of the intervals, as a fraction.
    """
    studies = studies_of(studies, "missing_sensitivity")
    level = check_level(level)
    model = model_named(method)
    lacking = np.isnan(studies.variance)
    means = _arm_based(studies, level) | _borrowed(studies, level)
    partly = 0 < lacking.sum() < studies.k
    if not (partly or means):
        raise UnavailableError(
            "This needs some studies with a variance and some without, rows with one arm, or SMDs "
            "from means without SDs."
        )
    fits = {} if lacking.all() else {"complete cases": model.fit(studies.record.pick(~lacking))}
    remarks = []
    if lacking.any():
        fits["joint model"] = Sangnawakij().fit(studies)
    if partly:
        fits |= _with_other_sds(studies, model)
        text = (
            f"All but the joint model are fitted by {model.title}. Those with a chosen SD take it "
            "as known. If the unreported SDs are half as large again, the usual interval for tau2 "
            "misses far too often: read the rows by factor."
        )
        remarks.append(Note("sds-taken-as-known", text))
        imputes = FILLED in default_model(studies)[0].family.offers
        if imputes and model.takes_plain_effects and model.random:
            fits["imputed"] = Imputed(model).fit(studies)
    found = MissingSensitivity(studies, fits, {}, level, "Sensitivity to missing SDs", "analysis")
    scaler = model.without_sampling() if partly else None
    return replace(found, remarks=tuple(remarks), means=means, model=scaler)
