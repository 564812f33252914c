"""Speed against metafor and PyMARE, in one run, through the public calls with their checks."""

import compileall
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from pymare import estimators

import hetmodel as hm
from benchmarks.common import duration, rscript, seconds, show

SIZES = (500, 5_000, 20_000, 100_000)  # each side is timed at the batch size that suits it best


def metafor_seconds(effect, variance, call):
    """Per meta-analysis: the best of three passes over the same data that we fit."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("y", effect), ("v", variance)):
            np.savetxt(f"{folder}/{name}", values)
        return float(
            rscript(
                f"Y <- as.matrix(read.table('{folder}/y')); V <- "
                f"as.matrix(read.table('{folder}/v'));pass <- function() system.time(for (i in "
                "seq_len(nrow(Y))) "
                f"{{ y <- Y[i, ]; v <- V[i, ]; try({call}) }})[['elapsed']];cat(min(replicate(3, "
                "pass())) / nrow(Y))"
            )
        )


def mean_differences(rng, shape=(2000, 20)):
    n = rng.integers(10, 100, shape).astype(float)
    variance = 2 / n * rng.chisquare(2 * n - 2) / (2 * n - 2)
    return rng.normal(0.5, np.sqrt(2 / n + 0.1)), variance, {"n1": n, "n2": n, "measure": "MD"}


def whole_replicates(model, effect, variance, sizes):
    fits = model.fit_many(effect, variance, **sizes)
    return fits.mu, fits.tau2, [fits.interval(x) for x in ("mu", "prediction", "tau2", "M1")]


def command(arguments, cold):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        environment["HETMODEL_KERNELS"] = "auto"
        program = Path(sys.executable).with_name("hetmodel")
        subprocess.run([program, *arguments], capture_output=True, check=True, env=environment)


def main():
    rng, count, k = np.random.default_rng(1), 200_000, 20
    v = rng.uniform(0.01, 0.3, (count, k))
    y = rng.normal(0.5, np.sqrt(v + 0.1))
    n = rng.integers(10, 100, (count, k)).astype(float)
    means = rng.normal(0.5, np.sqrt(4 / n + 0.1))
    rows = []

    def row(what, ours, peer, theirs):
        rows.append(
            {"job": what, "hetmodel": duration(ours), "peer": peer, "its time": duration(theirs)}
        )
        rows[-1] |= {
            "times faster": f"{(ratio := theirs / ours):,.{(ratio < 20) + (ratio < 2)}f}",
        }

    def batch(model, **arrays):
        def fit(size):
            return model.fit_many(**{name: x[:size] for name, x in arrays.items()}).mu

        return min(seconds(lambda size=size: fit(size), 25) / size for size in SIZES)

    def pymare(estimator, repeats=2, **arrays):
        return min(
            seconds(
                lambda size=size: estimator.fit(
                    X=np.ones((k, 1)), **{name: x[:size].T for name, x in arrays.items()}
                ),
                repeats,
            )
            / size
            for size in SIZES
        )

    def each(function):
        return (
            seconds(
                lambda: [
                    function(hm.REML().fit(hm.Studies(a, b)))
                    for a, b in zip(y[:300], v[:300], strict=True)
                ]
            )
            / 300
        )

    rma, reml = (
        metafor_seconds(y[:300], v[:300], "rma(y, v)"),
        batch(hm.REML(), effect=y, variance=v),
    )
    row("`REML().fit_many`, per fit", reml, "metafor `rma`", rma)
    row(
        "`REML().fit_many`, per fit",
        reml,
        "PyMARE",
        pymare(estimators.VarianceBasedLikelihoodEstimator(method="reml"), y=y, v=v),
    )
    dl, theirs = (
        batch(hm.DL(), effect=y, variance=v),
        pymare(estimators.DerSimonianLaird(), 25, y=y, v=v),
    )
    row("`DL().fit_many`, per fit", dl, "PyMARE", theirs)
    once = min(seconds(lambda x=x: (y[:x].max(), v[:x].max()), 9) / x for x in SIZES)
    row("`DL().fit_many`, per fit", dl, "reading its two arrays once", once)
    theirs = pymare(estimators.SampleSizeBasedLikelihoodEstimator(method="ml"), y=means, n=n)
    row(
        "`Sangnawakij().fit_many`, per fit",
        batch(hm.Sangnawakij(), effect=means, n=n),
        "PyMARE",
        theirs,
    )
    row("one `REML().fit(Studies(y, v))`", each(lambda fit: fit.mu), "metafor `rma`", rma)
    theirs = metafor_seconds(y[:300], v[:300], "confint(rma(y, v))")
    row("one fit and its `table()`", each(lambda fit: fit.table()), "`rma` and `confint`", theirs)

    many = hm.Studies(y[:10].ravel(), v[:10].ravel())
    theirs = metafor_seconds(many.effect[None], many.variance[None], "leave1out(rma(y, v))")
    row(
        "leave-one-out table, 200 studies",
        seconds(lambda: hm.leave_one_out(hm.REML().fit(many)).table()),
        "metafor `leave1out`",
        theirs,
    )

    show("speed", rows)

    rows.clear()
    effect, variance, sizes = mean_differences(rng)
    theirs = metafor_seconds(
        effect[:300], variance[:300], "{f <- rma(y, v); confint(f); predict(f)}"
    )
    partly = np.where(np.arange(k) < 0.4 * k, np.nan, variance)
    for name, model, known in (
        ("REML", hm.REML(), variance),
        ("Sangnawakij, no variances", hm.Sangnawakij(), None),
        ("Sangnawakij, 40% missing", hm.Sangnawakij(), partly),
        ("exact posterior", hm.Bayesian(engine="exact"), variance),
    ):
        ours = seconds(partial(whole_replicates, model, effect, known, sizes)) / len(effect)
        row(name, ours, "metafor", theirs)
    show("whole-replicates", rows)

    rows.clear()
    compileall.compile_dir(Path(hm.__file__).parent, quiet=1)
    file = hm.datasets.path("bcg")
    job = (
        f"f <- rma(measure='RR', ai=ai, bi=bi, ci=ci, di=di, data=read.csv('{file}')); f; "
        "confint(f); predict(f)"
    )
    theirs, fit = seconds(lambda: rscript(job)), ("fit", file, "--measure", "RR")
    for name, arguments, cold in (
        ("`hetmodel fit` on bcg, empty cache", fit, True),
        ("`hetmodel fit` on bcg, warm", fit, False),
        ("`hetmodel demo --engine exact`, empty cache", ("demo", "--engine", "exact"), True),
    ):
        row(name, seconds(partial(command, arguments, cold)), "`Rscript`", theirs)
    show("first-run", rows)


if __name__ == "__main__":
    main()
