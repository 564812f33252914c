"""Measures, intervals and tests, on arrays."""

# Importing these registers their quantities and interval methods.
from hetmodel.inference import (  # noqa: F401
    calibrated,
    cr2,
    incomplete,
    levels,
    likelihood,
    mean_intervals,
    ratio_intervals,
    statistics,
    variance_intervals,
)
