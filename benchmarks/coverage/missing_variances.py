"""Coverage with variances missing, beside dropping those studies and imputing the pooled SD."""

import numpy as np

import hetmodel as hm
from benchmarks.common import show
from hetmodel.simulation.designs import DESIGNS

COUNT, NAMES, rng = 1_500, ("mu", "prediction", "tau2"), np.random.default_rng(1)
SIZES = {"n": {"loguniform": [15, 300]}}
# Each measure's design with equal and with unequal SDs, and a typical study's variance.
MEASURES = {
    "MD": ("MD", {"sigma2": 1}, {"sigma2": {"lognormal": [1, 1.0]}}, 0.03),
    "ROM": ("ROM", {"cv": 0.5}, {"cv": {"lognormal": [0.5, 0.5]}}, 0.008),
    **{
        name: ("binary", {"risk": 0.3}, {"risk": {"loguniform": [0.1, 0.6]}}, typical)
        for name, typical in (("OR", 0.15), ("RR", 0.08), ("HR", 0.1))
    },
}


def fits_of(data, missing):
    """Ours as `hm.fit` would choose, and what people do now."""
    y, n, measure = data["effect"], data["n1"], data["measure"]
    v = data.get("variance", np.nan * y)
    ours = hm.Sangnawakij() if measure == "MD" or missing == 1 else hm.Imputed()
    extra = {"sample_variance": data.get("sample_variance"), "measure": measure}
    found = {"ours": ours.fit_many(y, v, n1=n, n2=n, **extra)}
    if missing < 1:
        df = np.where(np.isnan(v + y), 0, 2 * n - 2)
        pooled = np.nansum(df * v * n, axis=1, keepdims=True) / df.sum(axis=1, keepdims=True) / n
        found["drop"] = hm.REML().fit_many(np.where(np.isnan(v), np.nan, y), v)
        found["pooled"] = hm.REML().fit_many(y, np.where(np.isnan(v), pooled, v))
    return found


def cell(design, settings, typical, k, missing):
    """The least coverage over I2 of about 0, 50 and 90 %, and the median width for the mean."""
    covers, widths = {}, {}
    for tau2 in typical * np.array([0, 1, 9]):
        data = DESIGNS[design](rng, COUNT, k=k, mu=-0.2, tau2=tau2, missing=missing, **settings)
        truth = {"mu": data["mu"], "prediction": data["new_effect"], "tau2": data["tau2"]}
        for label, fits in fits_of(data, missing).items():
            for name in NAMES:
                found = fits.interval(name)
                inside = (found.lower <= truth[name]) & (truth[name] <= found.upper)
                covers.setdefault((name, label), []).append(inside[~np.isnan(found.lower)].mean())
                if name == "mu":
                    widths.setdefault(label, []).append(np.nanmedian(found.upper - found.lower))
    row = {x: " / ".join(f"{100 * min(covers[x, y]):.1f}" for y in widths) for x in NAMES}
    ratio = f"{np.max(np.divide(widths['ours'], widths['drop'])):.2f}" if missing < 1 else ""
    return row | {"width": ratio}


rows = []
for measure, (design, equal, unequal, typical) in MEASURES.items():
    named = {"measure": measure} if design == "binary" else {}
    for sds, own in (("equal", equal), ("unequal", unequal)):
        for missing in (0.3, 0.6, 1.0):
            for k in (5, 10, 30):
                about = {"measure": measure, "SDs": sds, "missing": f"{missing:.0%}", "k": k}
                rows.append(about | cell(design, SIZES | own | named, typical, k, missing))
                print(*rows[-1].values(), sep=" | ", flush=True)
show("missing", rows)

rows = []
for factor in (1.0, 1.5, 2.0):
    n, hidden = np.exp(rng.uniform(np.log(15), np.log(300), (COUNT, 30))), np.arange(30) < 18
    v = 2 / n * rng.lognormal(0, 1, n.shape) * np.where(hidden, factor**2, 1)
    found = {"mu": [], "tau2": []}
    for tau2 in (0, 0.03, 0.27):
        y = rng.normal(0, np.sqrt(v + tau2))
        fits = hm.Imputed().fit_many(y, np.where(hidden, np.nan, v), n1=n, n2=n, measure="MD")
        for name, true in (("mu", 0), ("tau2", tau2)):
            limits = fits.interval(name)
            found[name].append(np.mean((limits.lower <= true) & (true <= limits.upper)))
    rows.append({"factor": factor} | {x: f"{100 * min(y):.1f}" for x, y in found.items()})
show("larger", rows)
