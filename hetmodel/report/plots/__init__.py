"""The plots: `hetmodel.plots`. Each takes `ax=` and returns the axes that it drew on."""

from hetmodel.report.plots.canvas import save
from hetmodel.report.plots.diagnostics import bubble, cumulative, funnel, leave_one_out, shrinkage
from hetmodel.report.plots.forest_plot.draw import forest
from hetmodel.report.plots.heterogeneity import (
    likelihood,
    models,
    populations,
    posterior,
    true_effects,
)
from hetmodel.report.plots.orchard_plot import orchard
from hetmodel.report.plots.sensitivity_plot import missing_sensitivity
from hetmodel.report.plots.simulation_plot import simulation

__all__ = [
    "bubble",
    "cumulative",
    "forest",
    "funnel",
    "leave_one_out",
    "likelihood",
    "missing_sensitivity",
    "models",
    "orchard",
    "populations",
    "posterior",
    "save",
    "shrinkage",
    "simulation",
    "true_effects",
]
