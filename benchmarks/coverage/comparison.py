"""Every model and interval on the kinds of data that people meet: docs/choosing.md.

Finished work is kept in build/comparison, so a stopped run resumes. Delete that folder after a
change to a model.
"""

import re
import sys

import pandas as pd

import hetmodel as hm
from benchmarks.common import DOCS, HERE
from benchmarks.coverage import comparison_page
from hetmodel.output.write import csv_text, write_text

FOLDER = HERE.parent / "build" / "comparison"
KS = (2, 3, 5, 10, 30)
QUANTITIES = ["mu", "prediction", "tau2", "I2_A", "J2", "M1"]
MEANS = {"kind": "MD", "mu": 0.5, "tau2": [0.01, 0.1, 0.5], "n": {"integers": [10, 100]}}
UNEQUAL = MEANS | {"n": {"loguniform": [15, 300]}, "sigma2": {"lognormal": [1.0, 1.0]}}
COUNTS = {"kind": "binary", "mu": -0.5, "tau2": [0.02, 0.2, 0.8], "n": {"loguniform": [30, 500]}}
CLUSTERS = {"kind": "clustered", "mu": 0.5, "tau2": MEANS["tau2"], "size": {"integers": [1, 8]}}

# By label: the model and its replicates, which are fewer where a fit takes milliseconds.
USUAL = {x: ({"model": x}, 4000) for x in ("DL", "REML", "Bayesian")}
FOR_COUNTS = USUAL | {
    "MH-random": ({"model": "MH-random"}, 4000),
    "GLMM": ({"model": "GLMM"}, 1000),
}
FOR_GAPS = {
    "Sangnawakij": ({"model": "Sangnawakij"}, 4000),
    "Bayesian": ({"model": "Bayesian"}, 500),
}
KINDS = {
    "similar trials": (
        MEANS,
        USUAL
        | {"Sangnawakij, SDs hidden": ({"model": "Sangnawakij", "ignore_variances": True}, 4000)},
    ),
    "one dominant trial": (lambda k: MEANS | {"n": {"values": [2000] + [20] * (k - 1)}}, USUAL),
    "SMDs from small trials": (
        MEANS | {"kind": "SMD", "mu": 0.8, "n": {"integers": [5, 20]}},
        USUAL,
    ),
    "skewed effects": (MEANS | {"effects": "skewed"}, USUAL),
    "common events": (COUNTS | {"risk": {"loguniform": [0.1, 0.4]}}, FOR_COUNTS),
    "rare events": (
        COUNTS | {"risk": {"loguniform": [0.005, 0.05]}},
        FOR_COUNTS | {"Bayesian, counts": ({"model": "Bayesian", "likelihood": "counts"}, 250)},
    ),
    "half the SDs missing": (
        UNEQUAL | {"missing": 0.5},
        FOR_GAPS
        | {"imputed": ({"model": "imputed"}, 4000)}
        | {"REML, complete cases": ({"model": "REML", "complete_cases": True}, 4000)},
    ),
    "all SDs missing": (UNEQUAL | {"missing": 1.0}, FOR_GAPS),
    "clusters": (
        CLUSTERS | {"variance": {"loguniform": [0.01, 0.3]}},
        USUAL | {"multilevel": ({"model": "multilevel"}, 1000)},
    ),
}
del KINDS["clusters"][1]["Bayesian"]  # it has no exact engine for them
OTHERS = {"mu": ["wald", "calibrated"], "prediction": ["normal", "hts"]}


def defaults(design, model):
    """The default interval of each quantity that this model gives on such data."""
    found = {}
    for quantity in QUANTITIES:
        run = {"models": [model], "quantities": [quantity], "replicates": 2}
        try:
            table = hm.simulate({"design": design | {"tau2": 0.1}, "run": run}).table()
        except hm.DataError:
            continue
        if method := table["interval"].max():  # the other rows name none
            found[quantity] = method
    return found


def results(name, design, model, replicates):
    usual = defaults(design, model)
    extra = {} if model["model"] == "Bayesian" else {x: OTHERS.get(x, ["wald"]) for x in usual}
    intervals = {x: list(dict.fromkeys([first, *extra.get(x, [])])) for x, first in usual.items()}
    chunk = 25 if "likelihood" in model else 250  # so few that their grids are kept
    run = {"models": [model], "quantities": list(usual), "seed": 1, "chunk": chunk}
    for quantity, methods in intervals.items():
        intervals[quantity] = [x for x in methods if offers(design, run, quantity, x)]
    run |= {"intervals": intervals, "replicates": replicates}
    table = hm.simulate({"design": design, "run": run}, FOLDER / re.sub(r"\W+", "-", name)).table()
    keys = ["tau2", "quantity", "interval"]
    wide = table.pivot_table(index=keys, columns="metric", values="value", dropna=False)
    errors = table[table["metric"] == "coverage"].set_index(keys)["mcse"].rename("coverage_mcse")
    points = wide.xs("", level="interval")[["bias", "rmse"]]
    found = (
        errors.to_frame()
        .join(wide[["coverage", "median_width", "failed"]])
        .join(points)
        .reset_index()
    )
    return found.assign(
        default=found["quantity"].map(usual) == found["interval"], replicates=replicates
    )


def offers(design, run, quantity, method):
    run = run | {"quantities": [quantity], "intervals": {quantity: [method]}, "replicates": 2}
    try:
        return bool(hm.simulate({"design": design | {"tau2": 0.1}, "run": run}))
    except hm.DataError:
        return False


def main():
    parts = []
    FOLDER.mkdir(parents=True, exist_ok=True)
    for kind, (design, models) in KINDS.items():
        for label, (model, replicates) in models.items():
            print(f"{kind}: {label}", file=sys.stderr, flush=True)
            for k in KS[kind in ("half the SDs missing", "all SDs missing") :]:
                settings = (design(k) if callable(design) else design) | {"k": k}
                found = results(f"{kind} {label} {k}", settings, model, replicates)
                parts.append(found.assign(data=kind, model=label, k=k))
    columns = ["data", "k", "tau2", "model", "quantity", "interval", "default", "replicates"]
    columns += ["coverage", "coverage_mcse", "median_width", "failed", "bias", "rmse"]
    table = pd.concat(parts)[columns]
    table[columns[-6:]] = table[columns[-6:]].map(lambda x: float(f"{x:.4g}"))
    write_text((DOCS if "--write" in sys.argv else FOLDER) / "comparison.csv", csv_text(table))
    comparison_page.show_all(table)


if __name__ == "__main__":
    main()
