"""The plots: `hetmodel.plots`. Each takes `ax=` and returns the axes that it drew on."""

from hetmodel.report.canvas import save
from hetmodel.report.diagnostics import bubble, cumulative, funnel, leave_one_out, shrinkage
from hetmodel.report.forest import forest
from hetmodel.report.heterogeneity import likelihood, models, populations, posterior, true_effects
from hetmodel.report.orchard import orchard
from hetmodel.report.sensitivity import missing_sensitivity
from hetmodel.report.simulation import simulation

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
