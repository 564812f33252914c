"""Print what every kernel gives on ordinary and on awkward data, for test_kernels.py."""

import json
import sys
import warnings

import numpy as np
import pandas as pd

import hetmodel as hm
from hetmodel.kernels.runtime.jit import Kernel

warnings.simplefilter("ignore", hm.HetmodelWarning)
found = {}
NAN, SIZES = np.nan, {"n1": [10, 25, 400, 60], "n2": [12, 25, 380, 30], "measure": "MD"}
KNOWN = {
    "plain": hm.Studies([0.1, 0.9, -0.4, 0.5], [0.02, 0.1, 0.05, 0.3], **SIZES),
    "one": hm.Studies([0.3], [0.1]),
    "two": hm.Studies([0.3, -1.0], [0.1, 0.2]),
    "identical": hm.Studies([0.5] * 3, [0.1, 0.2, 0.3]),
    "zeros": hm.Studies([0.0] * 3, [0.1, 0.1, 0.1]),
    "dominant": hm.Studies([0.1, 0.9, -0.4], [1e-9, 0.1, 0.5]),
    "huge": hm.Studies([1e30, 9e30, -4e30], [2e59, 1e60, 5e59]),
    "tiny": hm.Studies([1e-30, 9e-30, -4e-30], [2e-61, 1e-60, 5e-61]),
}
MISSING = {
    "none": hm.Studies([1.1, 3.9, 2.4, 0.5], **SIZES),
    "lone": hm.Studies([1.1, 3.9], [0.1, NAN], n=[3, 50], measure="MEAN"),
    "some": hm.Studies([1.1, 3.9, 2.4, 0.5], [0.5, NAN, 0.02, NAN], **SIZES),
}


def note(name, fit, quantities=("mu", "prediction", "tau2", "M1"), skip=("bootstrap", "hdi")):
    for quantity in (x for x in quantities if x in fit.quantities):
        unit = {"tau2": fit.se**2, "M1": 1.0}.get(quantity, fit.se)
        found[f"{name} {quantity}"] = [fit.estimate(quantity), unit]
        for method in (x for x in fit.methods(quantity) if x not in skip):
            limits = fit.interval(quantity, method)
            found[f"{name} {quantity} {method}"] = [limits.lower, limits.upper, unit]
            found[f"{name} {quantity} {method} note"] = str(limits.note)


for name, studies in KNOWN.items():
    for model in (hm.REML(), hm.PM(), hm.Bayesian(engine="exact")):
        note(f"{name} {model.name}", model.fit(studies))
for name, studies in MISSING.items():
    note(name, hm.Sangnawakij().fit(studies), skip=("bootstrap", "pivot"))
found["iteration"] = [*hm.Sangnawakij().iterate(hm.datasets.load("lung_surgery")).trace.iloc[3]]
found["resampled"] = [x.p for x in hm.fit(KNOWN["plain"]).tests(resamples=50).values()]
many = np.random.default_rng(1).normal(0, 1, (67, 11))
found["batch"] = hm.REML().fit_many(many, np.linspace(0.1, 1, 11)).mu.tolist()
table = pd.DataFrame(
    {"yi": [0.1, 0.9, -0.4, 0.5, 1.4], "vi": 0.05, "x": [1, 2, 3, 5, 8], "paper": list("aabbc")}
)
note("regression", hm.REML().regress(hm.Studies.from_frame(table), "x").at(x=4))
clustered = hm.Studies(table.yi, table.vi, cluster=table.paper)
note("clusters", hm.Multilevel().fit(clustered), ("mu",), skip=("calibrated", "profile"))
counts = pd.DataFrame({"ai": [0, 3, 9], "n1i": [20, 30, 40], "ci": [4, 0, 2], "n2i": [20, 30, 40]})
counted = hm.Studies.from_frame(counts, measure="OR")
note("counts", fit := hm.GLMM().fit(counted), ("prediction",))
found["count weights"] = fit.weights.tolist()

kernels = {
    x
    for name, module in sys.modules.copy().items()
    if name.startswith("hetmodel.kernels.")
    for x in vars(module).values()
    if isinstance(x, Kernel)
}
names = {x.function.__name__ for x in kernels if x.machine_code is None} - {"scratch"}
found |= {"numba": "numba" in sys.modules, "untried": sorted(x for x in names if x[0] != "_")}
print(json.dumps(found))
