"""A likelihood each. The layers above ask a family, and never which one it is."""

from hetmodel.data.batch import Batch
from hetmodel.families.base import Family
from hetmodel.families.clustered import Clustered
from hetmodel.families.imputed import Filled
from hetmodel.families.known import Known
from hetmodel.families.missing import Missing

__all__ = ["Family", "Known", "Missing", "family_of", "imputed_family"]


def family_of(batch: Batch, clustered: bool = False) -> Family:
    """The simplest family that these data allow. Their clusters count only if that is asked."""
    if clustered:
        return Clustered(batch)
    return Missing(batch) if batch.any_missing else Known(batch)


def imputed_family(batch: Batch) -> Family:
    """The family in which the missing variances are filled in from the reported ones."""
    return Filled(batch)
