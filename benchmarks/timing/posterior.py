"""The two Bayesian engines: speed against a hand-written model, agreement, and calibration.

python benchmarks/timing/posterior.py [speed] [agreement] [calibration] [--write]
"""

import logging
import sys
import time

import numpy as np
from scipy import stats

import hetmodel as hm
from benchmarks.common import HERE, duration, seconds, show
from hetmodel.bayes.compat import library

sys.path.insert(0, str(HERE.parent / "tests"))
sys.path.insert(0, str(HERE.parent / "tests" / "bayes"))
from test_bayes_exact import calibration_p_values
from test_bayes_pymc import agreement as gap

pm, az = library("pymc"), library("arviz")
PRIORS = {"tau_prior": hm.priors.HalfNormal(0.5), "mu_prior": hm.priors.Normal(0, 4)}


def by_hand(studies, sampler):
    """The usual non-centred model, at PyMC's defaults, on both cores."""
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 4), pm.HalfNormal("tau", 0.5)
        theta = mu + tau * pm.Normal("z", shape=studies.k)
        pm.Normal("y", theta, studies.se, observed=studies.effect)
        return pm.sample(
            chains=4,
            cores=2,
            random_seed=1,
            progressbar=False,
            nuts_sampler=sampler,
            compute_convergence_checks=False,
        )


def warm(function):
    function()
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def speed():
    rng, bcg, rows = np.random.default_rng(1), hm.datasets.load("bcg"), []
    v = rng.uniform(0.01, 0.3, 500)
    for studies in (bcg, hm.Studies(rng.normal(0.3, np.sqrt(v + 0.1)), v, measure="OR")):

        def exact(studies=studies):
            posterior = hm.Bayesian(**PRIORS, engine="exact").fit(studies)
            return [
                (posterior.estimate(name), posterior.interval(name))
                for name in ("mu", "tau", "prediction")
            ]

        quick = seconds(exact, calls=20)
        for sampler in ("pymc", "nutpie"):
            trace, theirs = warm(lambda s=studies, name=sampler: by_hand(s, name))
            posterior, ours = warm(
                lambda s=studies, name=sampler: hm.Bayesian(
                    **PRIORS, seed=1, sampler=name, progress=False
                ).fit(s)
            )
            ess = float(az.ess(trace, var_names=["tau"])["tau"])
            rows.append(
                {
                    "studies": studies.k,
                    "sampler": sampler,
                    "by hand": duration(theirs),
                    "exact engine": duration(quick),
                    "times faster": f"{theirs / quick:,.0f}",
                    "tau ESS/s, by hand": f"{ess / theirs:.0f}",
                    "tau ESS/s, ours": f"{posterior.diagnostics.ess_bulk['tau'] / ours:.0f}",
                }
            )
    show("posterior-speed", rows)


def agreement():
    rows = []
    for sampler in ("pymc", "nutpie"):
        found = []
        for studies in map(hm.datasets.load, hm.datasets.names()[:7]):
            posterior = hm.Bayesian(seed=1, sampler=sampler, progress=False).fit(studies)
            about = posterior.diagnostics
            apart = gap(
                posterior,
                hm.Bayesian(engine="exact").fit(studies),
                ("mu", "tau", "prediction", "I2", "M1"),
            )
            found.append(
                (about.divergences, max(about.r_hat.values()), min(about.ess_bulk.values()), apart)
            )
        divergences, r_hat, ess, apart = np.array(found).T
        rows.append(
            {
                "PyMC": pm.__version__,
                "sampler": sampler,
                "divergences": int(divergences.sum()),
                "largest R-hat": f"{r_hat.max():.3f}",
            }
        )
        rows[-1] |= {"least bulk ESS": f"{ess.min():.0f}", "largest gap": f"{apart.max():.1f}"}
    show(f"posterior-pymc{pm.__version__[0]}", rows)


def calibration():
    found = {
        f"exact, {lacking} of 6 variances missing": (5000, calibration_p_values(5000, lacking))
        for lacking in (0, 3, 6)
    }
    rng, ranks = np.random.default_rng(2), []
    for seed in range(100):
        mu, tau, v = rng.normal(0, 4), abs(rng.normal(0, 0.5)), rng.uniform(0.02, 0.4, 6)
        model = hm.Bayesian(
            **PRIORS, seed=seed, draws=500, tune=300, chains=2, sampler="pymc", progress=False
        )
        studies = hm.Studies(rng.normal(mu, np.sqrt(v + tau**2)), v)
        both = model.fit(studies), hm.Bayesian(**PRIORS, engine="exact").fit(studies)
        truth = {
            "mu": mu,
            "tau": tau,
            "prediction": rng.normal(mu, tau),
            "M1": tau / (tau + abs(mu)),
        }
        ranks.append(
            [[fit.probability(name, below=x) for name, x in truth.items()] for fit in both]
        )
    for engine, p in zip(
        ("PyMC", "exact, on the same data sets"), stats.kstest(ranks, "uniform").pvalue, strict=True
    ):
        found[engine] = 100, dict(zip(truth, p, strict=True))
    names = ("mu", "tau", "prediction", "M1", "sigma2", "J2")
    rows = (
        {"engine": engine, "data sets": count}
        | {name: f"{p[name]:.2f}" if name in p else "" for name in names}
        for engine, (count, p) in found.items()
    )
    show("posterior-calibration", list(rows))


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    parts = (speed, agreement, calibration)
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
