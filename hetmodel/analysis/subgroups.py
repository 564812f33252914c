"""Subgroups, with a tau2 of their own or one that they share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from hetmodel.analysis.comparison import Comparison, lost_methods
from hetmodel.arrays import Array, quiet
from hetmodel.data.studies import Studies, expect_studies
from hetmodel.errors import DataError, choose, notes_only
from hetmodel.families.base import CLUSTERS, FITTED_SIGMA2
from hetmodel.inference.design import check_column
from hetmodel.inference.numerics import check_level
from hetmodel.inference.registry import POSTERIOR
from hetmodel.inference.tests.subgroups import RESAMPLES, between_groups
from hetmodel.io.cells import as_text
from hetmodel.models.base import Model, default_model, model_named
from hetmodel.notes import Note
from hetmodel.output.write import plain
from hetmodel.results.base import Test, choices, following
from hetmodel.results.fit import Fit, about, expect_fit, noted
from hetmodel.results.regression import Regression, test_text

_IN_SEVERAL = (
    "The subgroups have RevMan's own rows, in which a trial can stand in several. The test for "
    "differences takes them as independent."
)
_NO_TEST = "The usual test cannot be made: a subgroup's mean has no finite standard error."


@dataclass(frozen=True, repr=False)
class Subgroups(Comparison):
    """A `Comparison` with a fit for each subgroup.

    Attributes:
        calibrated_test: For differences; it keeps its size better than `test`, the usual one.
    """

    members: Mapping[str, Array] = field(default_factory=dict)  # positions among the studies
    calibrated_test: Test[float] | None = None

    def tests_text(self) -> list[str]:
        lines = []
        for test in (x for x in (self.test, self.calibrated_test) if x and np.isfinite(x.p)):
            resampled = (
                test is self.calibrated_test and self.test and self.test.method == test.method
            )
            lead = "The same by resampling the effects" if resampled else "Test for differences"
            lines.append(". ".join(filter(None, (f"{lead}: {test_text(test)}", test.note))))
        return lines

    def to_dict(self) -> dict[str, Any]:
        """Every fit and both tests, as JSON types."""
        test = self.calibrated_test
        return super().to_dict() | plain({"calibrated_test": vars(test) if test else None})

    def _k(self, name: str) -> int:
        return len(self.members[name])


def subgroups(
    studies: Studies | Fit,
    by: str,
    method: str | Model | None = None,
    *,
    tau2: str = "separate",
    level: float = 0.95,
) -> Subgroups:
    """Fit each subgroup, and test for differences.

    Args:
        studies: Or a fit, which brings its model and its choice of intervals.
        by: The column of subgroups.
        method: A model, or its short name.
        tau2: "separate" for each subgroup, or "shared".
        level: Of the intervals, as a fraction.

    Examples:
        >>> round(hm.subgroups(hm.datasets.load("bcg"), "allocation").test.p, 2)
        0.39
    """
    chosen: Mapping[str, str] = {}
    if isinstance(studies, Fit):
        expect_fit(studies, "subgroups")
        method = method or studies.model
        chosen = studies.inference.chosen
        studies = studies.studies
    expect_studies(studies, "subgroups")
    model = default_model(studies)[0] if method is None else model_named(method)
    studies = model.prepare(studies)
    remarks = [Note("trial-in-several", _IN_SEVERAL)] if studies.rows_for(by) is not studies else []
    studies = studies.rows_for(by)
    remarks += check_column(studies, by)
    members = members_of(studies, by)
    parts = split(studies, by)
    shared = choose("tau2", tau2, ("separate", "shared")) == "shared"
    clustered = CLUSTERS in model.family_among(studies).offers
    if clustered and not shared and any(len(set(x.cluster or ())) == 1 for x in parts.values()):
        shared = True
        text = "A subgroup has one cluster, and so no variances of its own."
        remarks.append(Note("one-cluster", text))
    remarks += _thin_subgroups(studies, by, parts)

    if shared:
        regression = _regression(model, studies, by)
        fits = {}
        for name, rows in members.items():
            found = about(regression.contrast(regression.design.matrix[rows[0]]), parts[name])
            text = f"This is the mean of subgroup {name!r}, whose tau2 is shared with the others."
            fits[name] = noted(found, Note("subgroup-mean", text))
        text = "tau2 and the measures built on it alone are shared: residual, over all studies."
        remarks.append(Note("tau2-shared", text))
    else:
        fits = {}
        for name, part in parts.items():
            try:
                fits[name] = _model_for(model, part, name, remarks).fit(part)
            except DataError as error:
                sharing = (
                    " Or let the subgroups share tau2." if _can_share(model, studies, by) else ""
                )
                raise DataError(f"Subgroup {name!r}: {error}{sharing}") from None
    fits_sigma2 = FITTED_SIGMA2 in model.family.offers and not model.gives_posterior
    if fits_sigma2 and studies.batch.any_missing:
        # In every subgroup, even one that has all its variances.
        chosen = choices(None, {"tau2": "calibrated", "M1": "calibrated"}) | dict(chosen)
    fits = {name: following(fit, chosen) for name, fit in fits.items()}
    remarks += lost_methods(fits.values(), chosen)

    first = next(iter(fits.values()))
    test = None
    calibrated = None
    if POSTERIOR in first.inference.offers:
        remarks.append(Note("no-test", "A posterior has no test for differences."))
    elif clustered and not shared:
        test = _across_clusters(model, studies, by, remarks)
    else:
        if shared:
            test = regression.using(mu=first.methods("mu")[0]).omnibus()
        else:
            test = _between(list(fits.values()))
        if not np.isfinite(test.p):
            helps = not shared and _can_share(model, studies, by, tested=True)
            text = _NO_TEST + (" Let the subgroups share tau2." if helps else "")
            remarks.append(Note("no-test", text, remedy=("--shared-tau2",) if helps else ()))
        if model.random and not clustered:
            with notes_only():
                calibrated = _calibrated(model.fit(studies), _labels(studies, by), remarks)
    heading = f"Subgroups by {by}, {model.title}"
    if model.random:
        heading += f" with {'a shared' if shared else 'separate'} tau2"
    result = Subgroups(studies, fits, {}, check_level(level), heading, by, test, tuple(remarks))
    return replace(result, members=members, calibrated_test=calibrated)


def _thin_subgroups(studies: Studies, by: str, parts: Mapping[str, Studies]) -> list[Note]:
    single = [f"Subgroup {name!r} has one study." for name, x in parts.items() if x.k == 1]
    idle = {as_text(row.columns.get(by)) for row in studies.record.origin.arms}
    names = sorted(idle - {"", "nan", "None", *parts})
    empty = [f"Subgroup {name!r} has no study with an estimate." for name in names]
    return [Note("thin-subgroup", text) for text in single + empty]


def _regression(model: Model, studies: Studies, by: str) -> Regression:
    return model.regress(studies.record.with_data(subgroup=_labels(studies, by)), ["subgroup"])


def _can_share(model: Model, studies: Studies, by: str, tested: bool = False) -> bool:
    """Whether the advice to share tau2 would give a fit, and if asked a test too."""
    try:
        with notes_only():
            regression = _regression(model.without_sampling(), studies, by)
            return model.random and (not tested or bool(np.isfinite(regression.omnibus().p)))
    except DataError:
        return False


def _across_clusters(
    model: Model, studies: Studies, by: str, remarks: list[Note]
) -> Test[float] | None:
    try:
        with notes_only():
            test = _regression(model, studies, by).omnibus()
    except DataError:
        text = "There is no test for differences: it needs more clusters than subgroups."
        remarks.append(Note("no-test", text))
        return None
    text = "The test is a regression's, with shared variances: a cluster may span subgroups."
    remarks.append(Note("test-by-regression", text))
    return test


def _labels(studies: Studies, by: str) -> Array:
    return np.array([as_text(value) for value in studies.column(by).tolist()], dtype=object)


def members_of(studies: Studies, by: str) -> dict[str, Array]:
    """The positions of the studies at each level of a column."""
    with notes_only():
        check_column(studies, by)
    groups = _labels(studies, by)
    members = {name: np.flatnonzero(groups == name) for name in dict.fromkeys(groups)}
    if len(members) < 2:
        raise DataError(f"Column {by!r} is the same for every study, so there are no subgroups.")
    return members


def split(studies: Studies, by: str) -> dict[str, Studies]:
    """Each subgroup's studies, with its own share of the rows that gave no effect."""
    record = studies.record
    return {
        name: record.pick(
            rows, tuple(x for x in record.origin.arms if as_text(x.columns.get(by)) == name)
        )
        for name, rows in members_of(studies, by).items()
    }


def _model_for(model: Model, studies: Studies, name: str, remarks: list[Note]) -> Model:
    """The model, or the one that stands in for it where a subgroup does not allow it."""
    if (found := model.stand_in(studies)) is None:
        return model
    other, reason = found
    remarks.append(Note("other-model", f"Subgroup {name!r} has {reason}, so {other.name} fits it."))
    return other


def _calibrated(fit: Fit, groups: Array, remarks: list[Note]) -> Test[float] | None:
    count = len(set(groups))
    sizes = np.unique(groups, return_counts=True)[1]
    if fit.k == count or not (fit.variances > 0).all():
        why = "every subgroup has one study" if fit.k == count else "sigma2 is estimated as 0"
        remarks.append(Note("no-test", f"The calibrated test cannot be made: {why}."))
        return None
    f, p = between_groups(fit.studies.effect, fit.variances, groups)
    note = f"From {RESAMPLES:,} resamples. It keeps its size if the subgroups have one tau2."
    if sizes.min() == 1:
        note = f"From {RESAMPLES:,} resamples. Its size is not known with a subgroup of one study."
    w = 1.0 / fit.variances
    each = groups[:, None] == np.unique(groups)
    totals = w @ each
    means = (w * fit.studies.effect) @ each / (w @ each)
    q = totals @ np.square(means - np.average(means, weights=totals))
    if p < 0.1 < special.chdtrc(count - 1, q):
        note = (
            "Do not rely on it here: the differences are within the studies' standard errors, and "
            "stand out only because the studies agree more closely than those predict."
        )
    return Test(f, (count - 1, fit.k - count), p, "calibrated", note)


def _between(fits: list[Fit]) -> Test[float]:
    """Cochran's Q among the subgroups' means."""
    means, weights = np.array([[fit.mu, np.float64(fit.se) ** -2] for fit in fits]).T
    with quiet():
        q = float(weights @ (means - weights @ means / weights.sum()) ** 2)
        df = len(fits) - 1
    note = "It takes each tau2 as known, so with few studies it rejects too often."
    if not fits[0].model.random:
        note = (
            "It assumes no heterogeneity within subgroups, and rejects too often if there is any."
        )
    return Test(q, df, float(special.chdtrc(df, q)), "wald", note)
