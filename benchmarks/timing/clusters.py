"""Coverage with clusters, and speed and memory beside rma.mv."""

import tempfile
import tracemalloc

import numpy as np
import pandas as pd

import hetmodel as hm
from benchmarks.common import HERE, duration, rscript, run, seconds, show

NAMES = ["mu", "prediction", "tau2", "M1", "tau2_between", "tau2_within"]


def coverage():
    design = {"kind": "clustered", "k": [5, 10, 20], "size": {"integers": [1, 8]}, "mu": 0.4}
    design |= {
        "variance": {"loguniform": [0.01, 0.3]},
        "tau2": [0.02, 0.15],
        "within": [0.1, 0.5, 0.9],
    }
    table = run(design, models=["multilevel", "REML"], quantities=NAMES, replicates=1000, chunk=500)
    least = table[table["metric"] == "coverage"].groupby(["k", "model", "quantity"])["value"].min()
    rows = [
        {"clusters": k} | {x: f"{100 * least[k, 'multilevel', x]:.1f}" for x in NAMES}
        for k in design["k"]
    ]
    show(
        "clusters",
        [x | {"mu, by REML": f"{100 * least[x['clusters'], 'REML', 'mu']:.1f}"} for x in rows],
    )


def made_up(clusters):
    rng, district = np.random.default_rng(1), np.repeat(np.arange(clusters), 10)
    v = rng.uniform(0.01, 0.2, len(district))
    y = rng.normal(rng.normal(0.2, 0.3, clusters)[district], np.sqrt(v + 0.05))
    return pd.DataFrame({"yi": y, "vi": v, "district": district, "school": np.arange(len(v))})


def one(table):
    return hm.Multilevel().fit(hm.Studies(table["yi"], table["vi"], cluster=table["district"]))


def metafor(table, repeats, sparse):
    call = f"rma.mv(yi, vi, random=~1|district/school, data=d, sparse={sparse})"
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/d.csv")
        timed = f"min(replicate({repeats}, system.time({call})[['elapsed']]))"
        return float(rscript(f"d <- read.csv('{folder}/d.csv'); cat({timed})"))


def speed():
    schools = pd.read_csv(HERE.parent / "tests" / "data" / "files" / "konstantopoulos2011.csv")
    many, large = np.tile(schools["yi"], (5000, 1)), made_up(200)
    batch = seconds(
        lambda: hm.Multilevel().fit_many(many, schools["vi"], cluster=schools["district"]).mu
    )
    rows = [
        {"job": job, "hetmodel": duration(ours), "`rma.mv`": duration(theirs)}
        | {"times faster": f"{theirs / ours:,.0f}"}
        for job, ours, theirs in (
            ("konstantopoulos2011, in a batch", batch / 5000, metafor(schools, 9, "FALSE")),
            (
                "one fit of 2,000 effects; sparse",
                seconds(lambda: one(large).mu, 9),
                metafor(large, 1, "TRUE"),
            ),
        )
    ]
    tracemalloc.start()
    one(made_up(10_000)).interval("mu")
    peak = f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
    show(
        "clusters-speed",
        [
            *rows,
            dict(
                zip(
                    rows[0],
                    ("100,000 effects with `cr2`: peak memory", peak, "", ""),
                    strict=True,
                )
            ),
        ],
    )


if __name__ == "__main__":
    coverage()
    speed()
