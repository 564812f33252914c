"""A likelihood each. The layers above ask a family, and never which one it is."""

from hetmodel.data.batch import Batch
from hetmodel.families.base import Family
from hetmodel.families.known import Known
from hetmodel.families.missing import Missing


def family_of(batch: Batch) -> Family:
    """The simplest family that these data allow."""
    return Known(batch) if Known.suits(batch) else Missing(batch)
