"""`calibrate` against simulations that draw each person, and read the tables as a user's."""

import numpy as np
import pytest
from conftest import frame
from pytest import approx
from scipy import special

import hetmodel as hm

COUNT = 6000
N = np.array([4, 5, 6, 8, 4, 5, 7, 30, 4, 6, 5, 4])
EVENTS = np.array([2, 6, 3, 9, 1, 4, 5, 31, 2, 3, 6, 2])
SD = np.linspace(0.8, 1.6, 12)
MEANS = {
    "mean1": 2.2 + np.tile([0.3, -0.3], 6),
    "sd1": SD,
    "n1": N,
    "mean2": 1.0,
    "sd2": SD,
    "n2": N,
}
COUNTS = {"events1": EVENTS // 3 + 1, "n1": 12 * N, "events2": EVENTS, "n2": 12 * N}


def counted(rng, measure, theta):
    n, risk = 12 * N, EVENTS / (12 * N)
    treated = {
        "OR": special.expit(special.logit(risk) + theta),
        "RR": np.minimum(risk * np.exp(theta), 1),
        "PLO": special.expit(theta),
    }[measure]
    a, c = rng.binomial(n, treated), rng.binomial(n, risk, theta.shape)
    add = 0.5 * ((a == 0) | ((c == 0) & (measure != "PLO")))
    none, (a, b, c, d) = a + c == 0, np.array([a, n - a, c, n - c]) + add
    if measure == "PLO":
        return np.log(a / b), 1 / a + 1 / b
    if measure == "OR":
        return np.where(none, np.nan, np.log(a * d / b / c)), 1 / a + 1 / b + 1 / c + 1 / d
    return np.where(none, np.nan, np.log(a / c)), 1 / a + 1 / c - 2 / (a + b)


def measured(rng, measure, theta):
    y, v = np.empty((2, *theta.shape))
    for i, n in enumerate(N):
        one, two = rng.normal(0, SD[i], (2, COUNT, n))
        gap = theta[:, i] * (SD[i] if measure == "SMD" else 1) + one.mean(1) - two.mean(1)
        pooled = (one.var(1, ddof=1) + two.var(1, ddof=1)) / 2
        g = (1 - 3 / (8 * n - 9)) * gap / np.sqrt(pooled)
        y[:, i], v[:, i] = (
            (gap, 2 * pooled / n) if measure == "MD" else (g, 2 / n + g * g / (4 * n))
        )
    return y, v


@pytest.mark.parametrize(
    ("measure", "columns", "draw"),
    [
        ("OR", COUNTS, counted),
        ("RR", COUNTS, counted),
        ("PLO", {"events": EVENTS, "n": 12 * N}, counted),
        ("MD", MEANS, measured),
        ("SMD", MEANS, measured),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_calibrate_draws_as_the_data_arose(measure, columns, draw):
    fit, rng, tau2 = hm.fit(frame(measure, **columns)), np.random.default_rng(5), 0.1
    names = ["mu", "prediction", "tau2"]
    said = (
        hm.calibrate(fit, names, tau2=[tau2], replicates=COUNT)
        .table()
        .set_index(["quantity", "interval"])
    )
    theta = rng.normal(fit.mu, tau2**0.5, (COUNT, 13))
    fits = hm.REML().fit_many(*draw(rng, measure, theta[:, 1:]))
    for name, truth in zip(names, (fit.mu, theta[:, 0], tau2), strict=True):
        for method in fit.methods(name)[:2]:
            found, row = fits.interval(name, method), said.loc[name, method]
            real = np.mean((found.lower <= truth) & (truth <= found.upper))
            assert row["coverage"] == approx(real, abs=3.5 * 2**0.5 * row["mcse"] + 1e-3), (
                name,
                method,
            )
            assert row["width"] == approx(np.mean(found.upper - found.lower), rel=0.05), (
                name,
                method,
            )


@pytest.mark.parametrize(
    ("measure", "columns"),
    [
        ("IRR", {"events1": 40 * EVENTS, "time1": 7.0, "events2": 30 * EVENTS, "time2": 3.0}),
        ("IRLN", {"events": 40 * EVENTS, "time": 2.0 * EVENTS}),
        ("RD", {"events1": 90 * N, "n1": 200 * N, "events2": 60 * N, "n2": 200 * N}),
        ("PR", {"events": 90 * N, "n": 200 * N}),
        ("PFT", {"events": 90 * N, "n": 200 * N}),
        ("ROM", MEANS | {"n1": 90 * N, "n2": 70 * N}),
        ("MEAN", {"mean": SD, "sd": SD, "n": 90 * N}),
        ("SMCC", {"mean": SD, "sd": SD, "n": 90 * N}),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_large_studies_of_any_measure_behave_as_normal_ones(measure, columns):
    studies = frame(measure, **columns)
    found = hm.calibrate(hm.fit(studies, "common"), "mu", tau2=[0])
    wald = found.table().iloc[0]
    assert "normal effects" not in found.notes[1]
    assert wald["coverage"] == approx(0.95, abs=0.017)
    assert wald["width"] == approx(3.92 * np.sum(1 / studies.variance) ** -0.5, rel=0.03)


def test_an_empty_q_profile_still_tries_heterogeneity():
    fit = hm.fit(hm.Studies([0.3, 0.32, 0.28, 0.31, 0.29], se=[0.1, 0.15, 0.2, 0.1, 0.3]))
    tried = hm.calibrate(fit, ["prediction"], replicates=20).table()["tau2"].unique()
    assert fit.interval("tau2").upper == 0
    assert tried == approx(np.array([0, 0.25, 1]) * fit.interval("tau2", "profile").upper)
