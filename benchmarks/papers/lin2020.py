"""Tables 2 and 3 of Lin (2020) at full size, timed against drawing their normal variates."""

import time
from itertools import combinations

import numpy as np

from benchmarks.common import beside, duration, pick, published, run, seconds, show

MEASURES = ["I2", "R_I", "R_M", "R_b"]
# The paper gives the range of the standard errors for k = 3 only; the other two are our choice.
RANGES = {3: [0.24, 1.02], 15: [0.05, 1.5], 50: [0.03, 1.5]}
powers, kappas = published("lin2020_table2"), published("lin2020_table3")


def study(k, **more):
    design = {"k": k, "tau": powers[powers.k == k].tau.tolist(), "se": {"uniform": RANGES[k]}}
    return run(
        design,
        models=["DL"],
        quantities=[],
        tests=["Q", *MEASURES],
        agreement=MEASURES,
        resamples=1000,
        **more,
    )


study(3, replicates=10)
start = time.perf_counter()
tables = {k: study(k) for k in RANGES}
ours = time.perf_counter() - start
rng, buffer = np.random.default_rng(0), np.empty(100_000)
theirs = (
    seconds(lambda: rng.standard_normal(out=buffer), calls=200)
    * 6
    * 10_000
    * 1000
    * sum(RANGES)
    / len(buffer)
)
show(
    "lin-speed",
    "Lin's Table 2 at full size (18 settings, 10,000 replicates, 1,000 resamples) takes "
    f"{duration(ours)}. One NumPy thread needs {duration(theirs)} to draw its normal variates "
    f"(timed on 20 million of them), so the ratio is {ours / theirs:.2f}.",
)


def rows(theirs, cells, decimals, factor):
    for given in theirs.to_dict("records"):
        k, tau, table = given["k"], given["tau"], tables[given["k"]]
        found = {
            name: pick(table[table.metric != "failed"], tau=tau, **which)
            for name, which in cells.items()
        }
        texts = {name: beside(*x, given[name], decimals, factor) for name, x in found.items()}
        yield {"k": k, "tau": tau} | {
            name: text if k == 3 else text.removesuffix(" †") for name, text in texts.items()
        }


tests = {"Q_chi2": {"quantity": "Q", "interval": "chi-square"}} | {
    name: {"quantity": name, "interval": "resampling"} for name in ["Q", *MEASURES]
}
show("lin-2", list(rows(powers, tests, 1, 100)))
show(
    "lin-3",
    list(
        rows(
            kappas,
            {f"{a}:{b}": {"quantity": f"{a} vs {b}"} for a, b in combinations(MEASURES, 2)},
            3,
            1,
        )
    ),
)
