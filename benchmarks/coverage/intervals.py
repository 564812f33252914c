"""Coverage and width of the intervals for a new effect and for the mean, on hard designs."""

import numpy as np
import pandas as pd

import hetmodel as hm
from benchmarks.common import run, show

I2 = np.array([0.0, 0.25, 0.5, 0.75, 0.9])
REAL = [hm.datasets.load(x).variance for x in ("bcg", "normand1999", "jeong2014", "avery2022")]
ARMS = np.minimum(hm.datasets.load("bcg").n1, 500)


def known(variance, shares=I2):
    w = 1 / variance
    typical = (len(w) - 1) / (w.sum() - w @ w / w.sum())
    tau2 = (typical * shares / (1 - shares)).tolist()
    return {"variance": {"values": variance.tolist()}, "tau2": tau2}


def designs(k):
    yield "equal", [known(np.ones(k))]
    yield "real", [known(np.resize(v, k)) for v in REAL]
    yield "dominant", [known(np.r_[0.01, np.ones(k - 1)])]
    counts = {"kind": "binary", "n": {"values": np.resize(ARMS, k).tolist()}, "mu": -0.5}
    yield (
        "counts",
        [counts | {"risk": {"uniform": [0.05, 0.3]}, "tau2": (0.1 * I2 / (1 - I2)).tolist()}],
    )
    small = {"kind": "MD", "k": k, "n": {"integers": [5, 20]}}
    yield "small samples", [small | {"tau2": (0.17 * I2 / (1 - I2)).tolist()}]


def results(group, intervals, **settings):
    options = {"quantities": list(intervals), "intervals": intervals, **settings}
    table = pd.concat(run(design, **options).assign(design=at) for at, design in enumerate(group))
    return table.set_index(["quantity", "interval", "metric", "design", "tau2"])[
        "value"
    ].sort_index()


def cell(found, quantity, method):
    covers = 100 * found[quantity, method, "coverage"]
    ratio = found[quantity, method, "median_width"] / found[quantity, "calibrated", "median_width"]
    return (
        ""
        if covers.isna().all()
        else f"{covers.min():.1f} / {covers.mean():.1f} / {ratio.median():.2f}"
    )


def main():
    rows = []
    for k in (2, 3, 4, 5, 10, 30):
        for name, group in designs(k):
            both = {"prediction": ["calibrated", "hts"], "mu": ["calibrated", "hksj-floor"]}
            found = results(group, both)
            slow = {"prediction": ["calibrated", "bootstrap"]}
            few = results(group[:1], slow, replicates=200, resamples=2_500)
            rows.append({"k": k, "variances": name})
            rows[-1] |= {x: cell(found, "prediction", x) for x in both["prediction"]}
            rows[-1]["bootstrap"] = cell(few, "prediction", "bootstrap")
            rows[-1] |= {f"mu, {x}": cell(found, "mu", x) for x in both["mu"]}
    show(
        "calibrated",
        [
            {x: str(y).removesuffix(" / 1.00") if "calibrated" in x else y for x, y in row.items()}
            for row in rows
        ],
    )
    rows = []
    for name, law in (("skewed (2)", {"effects": "skewed"}), ("t(3)", {"effects": "t", "df": 3})):
        for k in (3, 10, 30):
            group = [known(np.resize(v, k), I2[[2, 4]]) | law for v in REAL]
            found = results(group, {"prediction": ["calibrated", "hts"]})
            cells = {
                x: cell(found, "prediction", x).rpartition(" / ")[0] for x in ("calibrated", "hts")
            }
            rows.append({"effects": name, "k": k} | cells)
    show("not-normal", rows)


if __name__ == "__main__":
    main()
