"""One class per estimator, and the results that they return."""

# Importing these registers their models by name.
from hetmodel.models import bayesian, counts, estimators, imputed, multilevel, sangnawakij  # noqa: F401
