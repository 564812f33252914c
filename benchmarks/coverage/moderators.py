"""Coverage of M1 and the prediction interval at a moderator's value (Cairns and Prendergast, Remark
1).
"""

import numpy as np

import hetmodel as hm
from benchmarks.common import show
from hetmodel.data.batch import make_batch

COUNT, rng, rows = 10_000, np.random.default_rng(1), []
INTERVALS = [
    ("M1", "propimp"),
    ("M1", "alpha-adjusted"),
    ("M1", "wald"),
    ("M1", "pivot"),
    ("prediction", "hts"),
    ("prediction", "calibrated"),
]
for k in (4, 10, 30):
    x = np.linspace(0, 1, k)
    design = hm.REML().regress(hm.Studies(x, np.ones(k), data={"x": x}), ["x"]).design
    for tau in (0.1, 0.4):
        v = rng.uniform(0.01, 0.2, (COUNT, k))
        batch = make_batch(rng.normal(0.2 + 0.6 * x, np.sqrt(v + tau**2)), v, "generic")
        for at in (0.0, 0.5, 1.0):
            # What regress(...).at(x=at) does, for all the replicates at once.
            fits, mu = (
                hm.REML().fit_batch(batch.with_design(design.towards(np.array([1.0, at])))),
                0.2 + 0.6 * at,
            )
            truth = {"M1": tau / (tau + mu), "prediction": rng.normal(mu, tau, COUNT)}
            rows.append({"k": k, "tau": tau, "x": at})
            for quantity, method in INTERVALS:
                found = fits.interval(quantity, method)
                covers = (found.lower <= truth[quantity]) & (truth[quantity] <= found.upper)
                rows[-1][f"{quantity} {method}"] = f"{100 * covers.mean():.1f}"
show("moderators", rows)
