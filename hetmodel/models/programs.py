"""Other programs' defaults, for users who must match their numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hetmodel.data.conversions import pooled_variance
from hetmodel.data.measures import Source
from hetmodel.data.places import Exclusion
from hetmodel.data.studies import Studies
from hetmodel.data.tables import with_tables
from hetmodel.errors import DataError
from hetmodel.families.base import CLUSTERS, Family
from hetmodel.notes import Note


def _any_known(studies: Studies) -> bool:
    return not np.isnan(studies.variance).all()


class Metafor:
    name = "metafor"
    intervals: Mapping[str, str] = {"mu": "wald", "prediction": "normal"}
    remark = "The studies and defaults are metafor's; its default intervals cover less than ours."

    def model(self, studies: Studies, method: str | None) -> tuple[str | None, dict[str, Any]]:
        """Its counterpart of the method, if that is another, with its settings."""
        if method in ("MH", "MH-random"):
            return method, {"rules": "metafor"}
        if method:
            return None, {}
        known = studies.record.pick(~np.isnan(studies.variance)) if _any_known(studies) else studies
        return "multilevel" if known.has_clusters else "REML", {}

    def intervals_for(self, family: Family) -> Mapping[str, str]:
        """With clusters, metafor's confint profiles each variance."""
        if CLUSTERS not in family.offers:
            return self.intervals
        return {**self.intervals, "tau2_between": "profile", "tau2_within": "profile"}

    def studies(self, studies: Studies, takes_counts: bool) -> Studies:
        """Without those that have no variance, and with the tables of counts that it keeps."""
        origin = studies.record.origin
        known = ~np.isnan(studies.variance)
        if not _any_known(studies):
            raise DataError(f"No study has a variance, which {self.name} needs. Leave out like.")
        why = f"it has no variance, which {self.name} needs"
        out = tuple(Exclusion(x, why) for x in np.array(studies.labels)[~known].tolist())
        note = Note("like-another-program", self.remark)
        origin = replace(origin, excluded=origin.excluded + out, notes=(*origin.notes, note))
        if origin.in_subgroups is not None:
            origin = replace(origin, in_subgroups=self.studies(origin.in_subgroups, takes_counts))
        studies = studies.record.pick(known).record.changed(origin)
        return studies if takes_counts else self._adjusted(studies)

    def _adjusted(self, studies: Studies) -> Studies:
        return with_tables(studies, lambda events: True)


class RevMan5(Metafor):
    """Deeks and Higgins (2010). It prints no prediction interval, so that stays ours."""

    name = "RevMan 5"
    intervals: Mapping[str, str] = {"mu": "wald"}
    remark = (
        "The studies and the intervals follow RevMan 5, and so does the model unless another was "
        "named. Its default intervals cover less than ours."
    )

    def model(self, studies: Studies, method: str | None) -> tuple[str | None, dict[str, Any]]:
        if method not in (None, "common"):
            return None, {}
        pooling, model = studies.record.origin.stated or ("", "")
        common = method == "common" or model.startswith("FIX")
        if studies.scale.pooled == "odds" and pooling.startswith("PETO"):
            return "Peto", {}
        counts = studies.batch.counts
        if (
            studies.scale.source is Source.TWO_RISKS
            and counts is not None
            and not np.isnan(counts).any()
            and not pooling.startswith("I")
        ):
            return "MH" if common else "MH-random", {}
        return "common" if common or pooling.startswith(("PETO", "EXP")) else "DL", {}

    def _adjusted(self, studies: Studies) -> Studies:
        each = studies.record.each
        own = {}
        if studies.scale.keeps_full_tables:
            return with_tables(studies, lambda events: events > 0)
        if studies.scale.pooled == "differences" and "events1" in each:
            # Its 0.5 enters only the variance.
            own["effect"] = each["events1"] / each["n1"] - each["events2"] / each["n2"]
        if studies.scale.standardised and each.keys() >= {"sd1", "sd2", "mean1", "mean2", "n1"}:
            n1 = each["n1"]
            n2 = each["n2"]
            sd = np.sqrt(pooled_variance(each["sd1"] ** 2, n1, each["sd2"] ** 2, n2))
            g = (each["mean1"] - each["mean2"]) / sd * (1.0 - 3.0 / (4.0 * (n1 + n2) - 9.0))
            own = {"effect": g, "variance": 1.0 / n1 + 1.0 / n2 + 0.5 * g * g / (n1 + n2 - 3.94)}
        return studies.record.changed(
            None, **{x: np.where(np.isnan(y), each[x], y) for x, y in own.items()}
        )


PROGRAMS = {"metafor": Metafor(), "revman5": RevMan5()}
