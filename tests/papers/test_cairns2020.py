import numpy as np
import pytest
from conftest import limits
from pytest import approx
from scipy import stats

import hetmodel as hm


@pytest.mark.parametrize(
    ("name", "tau2", "cv", "m1", "m2", "adjusted", "propimp", "wald"),
    [
        (
            "normand1999",
            0.53971,
            1.38421,
            0.581,
            0.657,
            (0.7332, 8.359),
            (0.7313, 41.45),
            (0.4361, 4.393),
        ),
        (
            "bangertdrowns2004",
            0.04554,
            0.96985,
            0.492,
            0.485,
            (0.6856, 2.2225),
            (0.6748, 2.2569),
            (0.5458, 1.7232),
        ),
    ],
)
def test_table_5(name, tau2, cv, m1, m2, adjusted, propimp, wald):
    fit = hm.DL().fit(hm.datasets.load(name, measure="SMD"))
    assert (fit.tau2, fit.estimate("CV_B")) == approx((tau2, cv), abs=6e-6)
    assert (fit.estimate("M1"), fit.estimate("M2")) == approx((m1, m2), abs=5e-4)
    for method, expected in (("alpha-adjusted", adjusted), ("propimp", propimp), ("wald", wald)):
        assert limits(fit, "CV_B", method) == approx(expected, rel=1.3e-4)


def tau_at(y, v, q):
    """Q(tau2) = q, by bisection."""
    low, high = np.zeros_like(q), np.full_like(q, 1e6)
    for _ in range(80):
        w = 1 / (v + (middle := (low + high) / 2)[:, None])
        above = (w * (y - ((w * y).sum(1) / w.sum(1))[:, None]) ** 2).sum(1) > q
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.sqrt(low)


@pytest.mark.parametrize("seed", range(12))
def test_propimp_is_the_extreme_over_a_fine_grid_of_angles(seed):
    rng, k, level = np.random.default_rng(seed), 2 + seed, (0.95, 0.999)[seed % 2]
    v = 10 ** rng.uniform(-2, 0, k)
    y = rng.normal(3, np.sqrt(v + 0.2))
    fit, z, angle = (
        hm.REML().fit(hm.Studies(y, v)),
        stats.norm.isf(0.5 - level / 2),
        np.linspace(0, np.pi / 2, 4001),
    )
    lower, upper = (
        tau_at(y, v, stats.chi2.ppf(stats.norm.cdf(side * z * np.sin(angle)), k - 1))
        / (abs(fit.mu) + side * z * fit.se * np.cos(angle))
        for side in (1, -1)
    )
    expected = lower.min(), upper.max() if abs(fit.mu) > z * fit.se else np.inf
    assert limits(fit, "CV_B", level=level) == approx(expected, rel=1e-6, abs=1e-9)


def test_the_simple_combinations(bcg):
    fit = hm.DL().fit(bcg)
    tau, size = np.array(limits(fit, "tau")), np.abs(limits(fit, "mu", "wald"))
    assert limits(fit, "CV_B", "both") == approx(tau / size)
    assert limits(fit, "CV_B", "fixed-mu") == approx(tau / abs(fit.mu))
    assert limits(fit, "CV_B", "fixed-tau") == approx(fit.tau2**0.5 / size)


def test_theorem_1(bcg):
    fit, w = hm.DL().fit(bcg), 1 / bcg.variance
    s1, s2, s3, t = w.sum(), (w**2).sum(), (w**3).sum(), fit.tau2
    of_tau2 = (24 + 4 * (s1 - s2 / s1) * t + 2 * (s2 - 2 * s3 / s1 + s2**2 / s1**2) * t**2) / (
        s1 - s2 / s1
    ) ** 2
    of_mu = (fit.se / fit.mu) ** 2
    variance, bias = of_tau2 / (4 * t**2) + of_mu, (of_mu - of_tau2 / (2 * t**2)) / 2
    assert fit.logit_moments("M1") == approx((variance, bias))
    assert fit.logit_moments("M2") == approx((4 * variance, 2 * bias))


@pytest.mark.parametrize("shift", [0.6, 0.0, 300.0])
@pytest.mark.parametrize("studies", [slice(13), slice(8, 12)])
def test_the_pivot_matches_its_definition_by_simulation(bcg, shift, studies):
    y, v, n = bcg.effect[studies] + shift, bcg.variance[studies], 20_000
    tau = tau_at(y, v, stats.chi2.ppf((np.arange(n) + 0.5) / n, len(y) - 1))
    w = 1 / (v + tau[:, None] ** 2)
    mu = (w * y).sum(1) / w.sum(1) + np.random.default_rng(0).normal(size=(50, n)) / np.sqrt(
        w.sum(1)
    )
    found = limits(hm.REML().fit(hm.Studies(y, v)), "CV_B", "pivot")
    shares = [np.mean(tau / np.abs(mu) <= limit + 1e-9) for limit in found]
    assert shares[1] == approx(0.975, abs=6e-4)
    assert shares[0] == approx(0.025, abs=6e-4) or (found[0] == 0 and shares[0] > 0.025)


def test_edges_are_stated():
    spanning = hm.DL().fit(hm.Studies([-1, 0.2, 1.1, 0.1], [0.05] * 4))
    assert (spanning.interval("CV_B").upper, spanning.interval("M1").upper) == (np.inf, 1)
    assert "includes 0" in spanning.interval("M1").note
    zero = hm.DL().fit(hm.Studies([1.0, 1.2, 1.1, 0.9], [0.05] * 4))
    assert zero.tau2 == zero.estimate("M1") == 0
    assert 0 < zero.interval("M1").upper < 1
    assert limits(zero, "M1", "wald") == limits(zero, "M1", widest_at_zero=True) == (0, 1)
    assert "whole range" in zero.interval("M1", "wald").note
