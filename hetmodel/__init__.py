"""Heterogeneity in meta-analysis.

>>> import hetmodel as hm
>>> fit = hm.REML().fit(hm.datasets.load("bcg"))
>>> round(fit.tau2, 4)
0.3132
"""

from __future__ import annotations

from hetmodel import datasets
from hetmodel._version import VERSION as __version__
from hetmodel.analysis.comparison import Comparison, compare
from hetmodel.analysis.contract import check_model
from hetmodel.analysis.influence import cumulative, influence, leave_one_out
from hetmodel.analysis.missing import missing_sensitivity
from hetmodel.analysis.published import from_summary
from hetmodel.analysis.sensitivity import prior_sensitivity, rho_sensitivity
from hetmodel.analysis.small_studies import egger, peters, trim_and_fill
from hetmodel.analysis.subgroups import subgroups
from hetmodel.bayes import priors
from hetmodel.data.studies import Studies
from hetmodel.errors import (
    ContractError,
    ConvergenceError,
    DataError,
    HetmodelError,
    HetmodelWarning,
    UnavailableError,
)
from hetmodel.inference.intervals.custom import interval_method
from hetmodel.io.read import read
from hetmodel.io.read_all import read_all
from hetmodel.models.base import Model, fit
from hetmodel.models.bayesian import Bayesian
from hetmodel.models.counts import GLMM, MantelHaenszel, Peto
from hetmodel.models.estimators import (
    ML,
    REML,
    CommonEffect,
    DerSimonianLaird,
    Estimator,
    Hedges,
    HunterSchmidt,
    PauleMandel,
    SidikJonkman,
)
from hetmodel.models.imputed import Imputed
from hetmodel.models.loading import load
from hetmodel.models.multilevel import Multilevel
from hetmodel.models.sangnawakij import Sangnawakij
from hetmodel.output.export import export, to_latex, to_markdown
from hetmodel.report import plots
from hetmodel.report.document.write import write_report
from hetmodel.results.absolute import Absolute
from hetmodel.results.base import Fits, Interval
from hetmodel.results.fit import Fit
from hetmodel.results.posterior import Posterior
from hetmodel.results.posterior_regression import PosteriorRegression
from hetmodel.results.regression import Regression
from hetmodel.simulation.calibration import calibrate
from hetmodel.simulation.runner import load_simulation, simulate

DL, PM, HE, HS, SJ = DerSimonianLaird, PauleMandel, Hedges, HunterSchmidt, SidikJonkman

__all__ = [
    "DL",
    "GLMM",
    "HE",
    "HS",
    "ML",
    "PM",
    "REML",
    "SJ",
    "Absolute",
    "Bayesian",
    "CommonEffect",
    "Comparison",
    "ContractError",
    "ConvergenceError",
    "DataError",
    "DerSimonianLaird",
    "Estimator",
    "Fit",
    "Fits",
    "Hedges",
    "HetmodelError",
    "HetmodelWarning",
    "HunterSchmidt",
    "Imputed",
    "Interval",
    "MantelHaenszel",
    "Model",
    "Multilevel",
    "PauleMandel",
    "Peto",
    "Posterior",
    "PosteriorRegression",
    "Regression",
    "Sangnawakij",
    "SidikJonkman",
    "Studies",
    "UnavailableError",
    "__version__",
    "calibrate",
    "check_model",
    "compare",
    "cumulative",
    "datasets",
    "egger",
    "export",
    "fit",
    "from_summary",
    "influence",
    "interval_method",
    "leave_one_out",
    "load",
    "load_simulation",
    "missing_sensitivity",
    "peters",
    "plots",
    "prior_sensitivity",
    "priors",
    "read",
    "read_all",
    "rho_sensitivity",
    "simulate",
    "subgroups",
    "to_latex",
    "to_markdown",
    "trim_and_fill",
    "write_report",
]
