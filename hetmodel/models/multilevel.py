"""The three-level model, for several effects from one study."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from hetmodel.arrays import Array
from hetmodel.data.batch import Batch, make_batch
from hetmodel.data.studies import Studies
from hetmodel.errors import DataError, choose, listing
from hetmodel.families import Family
from hetmodel.families.clustered import Clustered
from hetmodel.families.parameters import Others
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.registry import Inference
from hetmodel.models.base import MODELS, Model
from hetmodel.notes import Note, caution
from hetmodel.results.base import Fits
from hetmodel.results.fit import Fit


@dataclass(frozen=True)
class Multilevel(Model):
    """True effects vary between clusters and within them (Konstantopoulos 2011); tau2 is the total.

    Args:
        rho: The assumed correlation of sampling errors within a cluster.
        shared_control: Take the covariance of rows with the same control arm from that arm's data.
        method: "REML" or "ML".
    """

    name = "multilevel"
    source = "Konstantopoulos 2011"
    family = Clustered
    is_general = False

    rho: float = 0.0
    shared_control: bool = False
    method: str = "REML"

    def __post_init__(self) -> None:
        if not isinstance(self.rho, Real) or not -1 < self.rho < 1:
            raise DataError(f"rho must be a correlation between -1 and 1, not {self.rho!r}.")
        object.__setattr__(self, "method", choose("method", self.method, ("REML", "ML")))

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"Three-level {self.method}"

    @property
    def restricted(self) -> bool:
        return self.method == "REML"

    def fit_many(
        self,
        effect: Any,
        variance: Any = None,
        *,
        cluster: Any = None,
        measure: str = "generic",
        **others: Any,
    ) -> Fits:
        """Many three-level fits at once.

        Args:
            effect: As for `Model.fit_many`.
            variance: Likewise.
            cluster: A label for each column, the same in every replicate.
            measure: The effect measure, such as "MD" or "OR".
            **others: The other arguments of `Model.fit_many`.
        """
        return self.fit_batch(make_batch(effect, variance, measure, cluster=cluster, **others))

    def family_for(self, batch: Batch) -> Clustered:
        if self.shared_control and batch.scale.control_part is None:
            raise DataError(
                f"shared_control needs the control arm's part of each variance, which is not known "
                f"for the measure {batch.measure}. Assume a correlation, such as rho=0.5."
            )
        if self.shared_control and np.isnan(batch.structure.control_variance).any():
            raise DataError(
                "shared_control needs every control arm's counts, or its mean, SD and size. Give "
                "them, or assume a correlation, such as rho=0.5."
            )
        return Clustered(batch, self.rho, self.shared_control, self.restricted)

    def infer(self, batch: Batch) -> Inference:
        return Estimates(self.family_for(batch), self)

    def for_clusters(self) -> Multilevel:
        return self

    def stand_in(self, studies: Studies) -> tuple[Model, str] | None:
        return None if studies.has_clusters else (MODELS["REML"](), "one effect in every cluster")

    def estimate_variances(self, family: Family) -> tuple[Array, Others]:
        return family.maximise(self.restricted)

    def _fit(self, studies: Studies, batch: Batch, notes: tuple[Note, ...]) -> Fit:
        if np.isnan((fit := super()._fit(studies, batch, notes)).tau2):
            raise DataError("There must be more clusters than coefficients. Leave out a moderator.")
        return fit

    def notes_on(self, fit: Fit) -> list[Note]:
        clusters = np.array(fit.studies.cluster)
        count = len(set(clusters))
        text = f"The {fit.k} effects are in {count} clusters. {self.assumption}"
        notes = [Note("clusters", text)]
        if count < 5:
            text = "With fewer than five clusters, all intervals are rough."
            notes.append(caution("few-clusters", text, marked=True))
        control = fit.studies.batch.structure.control.astype(int)
        sharing = dict.fromkeys(clusters[np.bincount(control)[control] > 1].tolist())
        if sharing and not self.shared_control:
            text = (
                f"Rows of {listing(sharing)} seem to share a control arm. Use shared_control=True "
                "(--shared-control), or combine_arms (--combine-arms)."
            )
            notes.append(caution("control-ignored", text, remedy=("--shared-control",)))
        if self.shared_control and not sharing:
            text = "No two rows of a cluster have the same control arm."
            notes.append(Note("setting-not-used", text))
        return notes

    @property
    def assumption(self) -> str:
        rest = f"to have a correlation of {self.rho:g}" if self.rho else "as independent"
        if self.shared_control:
            return (
                "Sampling errors covary through a shared control arm, and are otherwise taken "
                f"{rest}."
            )
        return f"Sampling errors within a cluster are taken {rest}."

    def describe(self, fit: Fit) -> str:
        return (
            f"The model had normal random effects for {len(set(fit.studies.cluster or ()))} "
            "clusters and "
            f"for the effects within them, and was fitted by {self.method} ({self.source}). "
            f"{self.assumption}"
        )
