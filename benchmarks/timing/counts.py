"""Bias and coverage with counts, and the speed of the exact likelihoods beside rma.glmm (with
numDeriv).
"""

import numpy as np
import pandas as pd

import hetmodel as hm
from benchmarks.common import HERE, duration, rscript, seconds, show
from hetmodel.simulation.designs import DESIGNS

rng, rows = np.random.default_rng(1), []
for events, risk in (("rare (0.5 to 5%)", [0.005, 0.05]), ("common (10 to 40%)", [0.1, 0.4])):
    for k in (3, 5, 10, 30):
        design = {"k": k, "n": {"loguniform": [30, 500]}, "risk": {"loguniform": risk}}
        data = DESIGNS["binary"](rng, 1000, mu=-0.5, tau2=0.2, **design)
        counts = dict(
            zip(("events1", "n1", "events2", "n2"), np.moveaxis(data["counts"], 2, 0), strict=True)
        )
        both = hm.GLMM().fit_many(**counts), hm.REML().fit_many(data["effect"], data["variance"])
        finite, m1 = np.isfinite(both[0].mu), 0.2**0.5 / (0.2**0.5 + 0.5)
        rows.append({"events": events, "k": k, "not finite": f"{1 - finite.mean():.1%}"})
        rows[-1]["bias of mu"] = " / ".join(f"{x.mu[finite].mean() + 0.5:+.3f}" for x in both)
        for name, true in (
            ("mu", -0.5),
            ("prediction", data["new_effect"]),
            ("tau2", 0.2),
            ("M1", m1),
        ):
            found = [x.interval(name) for x in both]
            covers = [
                ((x.lower <= true) & (true <= x.upper))[~np.isnan(x.lower)].mean() for x in found
            ]
            rows[-1][name] = " / ".join(f"{100 * x:.1f}" for x in covers)
show("counts", rows)

rows, FILES = [], HERE.parent / "tests" / "data" / "files"
for name, measure, roles, call in (
    (
        "nielweise2007",
        "OR",
        {"events1": "ai", "n1": "n1i", "events2": "ci", "n2": "n2i"},
        "ai=ai, n1i=n1i, ci=ci, n2i=n2i, model='CM.EL'",
    ),
    ("pritz1997", "PLO", {"events": "xi", "n": "ni"}, "xi=xi, ni=ni"),
):
    table = pd.read_csv(file := FILES / f"{name}.csv")
    counts = {role: np.tile(table[column], (4000, 1)) for role, column in roles.items()}
    ours = seconds(lambda x=counts, m=measure: hm.GLMM().fit_many(**x, measure=m).mu, 3) / 4000
    fit = (
        f"system.time(suppressWarnings(rma.glmm(measure='{measure}', {call}, data=d)))[['elapsed']]"
    )
    theirs = float(rscript(f"d <- read.csv('{file}'); cat(min(replicate(3, {fit})))"))
    rows.append(
        {
            "data": f"{name}, {measure}",
            "GLMM in a batch": duration(ours),
            "`rma.glmm`": duration(theirs),
        }
    )
    rows[-1] |= {"times faster": f"{theirs / ours:,.0f}"}
show("counts-speed", rows)
