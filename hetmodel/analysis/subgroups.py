"""Subgroups, with a tau2 of their own or one that they share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from hetmodel.analysis.comparison import Comparison
from hetmodel.data.studies import Studies, expect_studies
from hetmodel.errors import DataError, choose, notes_only
from hetmodel.inference.base import POSTERIOR
from hetmodel.inference.moderators import check_column
from hetmodel.inference.numerics import check_level
from hetmodel.io.cells import as_text
from hetmodel.kernels.jit import Array
from hetmodel.models.base import Model, default_model, model_named
from hetmodel.results.base import Test, following
from hetmodel.results.fit import Fit, expect_fit


@dataclass(frozen=True, repr=False)
class Subgroups(Comparison):
    """A fit per subgroup; `test` is for differences between their means."""

    members: Mapping[str, Array] = field(default_factory=dict)  # positions among the studies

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
    """Fit each level of the column `by`, with a "separate" or a "shared" tau2.

    A fit in place of the studies brings its model and its choice of intervals.
    """
    chosen: Mapping[str, str] = {}
    if isinstance(studies, Fit):
        expect_fit(studies, "subgroups")
        method, chosen, studies = method or studies.model, studies.inference.chosen, studies.studies
    expect_studies(studies, "subgroups")
    remarks, members = check_column(studies, by), members_of(studies, by)
    model = default_model(studies)[0] if method is None else model_named(method)
    shared = choose("tau2", tau2, ("separate", "shared")) == "shared"
    remarks += [
        f"Subgroup {name!r} has one study." for name, rows in members.items() if len(rows) == 1
    ]
    if shared:
        regression = model.regress(
            studies.record.with_data(subgroup=_labels(studies, by)), ["subgroup"]
        )
        fits = {
            name: regression.contrast(regression.design.matrix[rows[0]])
            for name, rows in members.items()
        }
        remarks.append(
            "tau2 and the measures built on it alone are shared: residual, over all studies."
        )
    else:
        fits = {
            name: _fit_group(model, studies.record.pick(rows), name)
            for name, rows in members.items()
        }
    test, fits = None, {name: following(fit, chosen) for name, fit in fits.items()}
    if POSTERIOR in next(iter(fits.values())).inference.offers:
        remarks.append("A posterior has no test; regress on the column for the differences.")
    else:
        test = regression.omnibus() if shared else _between(list(fits.values()))
    heading = f"Subgroups by {by}, {model.title} with {'a shared' if shared else 'separate'} tau2"
    result = Subgroups(studies, fits, {}, check_level(level), heading, by, test, tuple(remarks))
    return replace(result, members=members)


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


def _fit_group(model: Model, studies: Studies, name: str) -> Fit:
    try:
        return model.fit(studies)
    except DataError as error:
        raise DataError(f"Subgroup {name!r}: {error} Or let the subgroups share tau2.") from None


def _between(fits: list[Fit]) -> Test[float]:
    """Cochran's Q among the subgroups' means."""
    means, weights = np.array([[fit.mu, fit.se**-2] for fit in fits]).T
    q, df = float(weights @ (means - np.average(means, weights=weights)) ** 2), len(fits) - 1
    note = "It takes each tau2 as known, so with few studies it rejects too often."
    return Test(q, df, float(special.chdtrc(df, q)), "wald", note)
