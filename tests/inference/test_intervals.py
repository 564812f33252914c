"""Interval methods that metafor cannot check, and the edges of all of them."""

import numpy as np
import pytest
from conftest import limits, log_likelihood
from pytest import approx
from scipy import integrate, optimize, stats

import hetmodel as hm


def imhof(q, weights):
    def integrand(u):
        angle = 0.5 * np.arctan(weights * u).sum() - 0.5 * q * u
        return np.sin(angle) / (u * np.prod((1 + (weights * u) ** 2) ** 0.25))

    return 0.5 - integrate.quad(integrand, 0, np.inf, limit=2000, epsabs=1e-11)[0] / np.pi


def q_weights(v, tau2):
    w, root = 1 / v, np.sqrt(v + tau2)
    return np.linalg.eigvalsh(root[:, None] * (np.diag(w) - np.outer(w, w) / w.sum()) * root)[1:]


@pytest.mark.parametrize("name", ["bcg", "bangertdrowns2004"])
def test_generalised_q_against_imhofs_integral(name):
    fit = hm.DL().fit(studies := hm.datasets.load(name))
    found = [
        imhof(fit.estimate("Q"), q_weights(studies.variance, t))
        for t in limits(fit, "tau2", "generalised-q")
    ]
    assert found == approx([0.975, 0.025], abs=1e-8)


@pytest.mark.parametrize("k", [2, 3, 3000])
def test_generalised_q_is_the_q_profile_for_equal_variances(k):
    fit = hm.DL().fit(hm.Studies(np.random.default_rng(k).normal(size=k), np.full(k, 1e-3)))
    assert limits(fit, "tau2", "generalised-q") == approx(limits(fit, "tau2"), rel=1e-7)


@pytest.mark.parametrize("effect", [None, [0.09, -0.56, 0.03, -6.52, -0.13]])
def test_the_profile_intervals_span_every_peak(bcg, effect):
    y, v = (
        (bcg.effect, bcg.variance)
        if effect is None
        else (np.array(effect), np.array([0.013, 0.059, 0.007, 2.693, 0.015]))
    )
    grid = np.r_[0, np.geomspace(1e-6, 100, 100_000)]
    heights = log_likelihood(y, v + grid[:, None], True)
    inside = grid[heights >= heights.max() - 1.920729]
    assert limits(hm.REML().fit(hm.Studies(y, v)), "tau2", "profile") == approx(
        (inside[0], inside[-1]), rel=3e-4
    )
    total = v + grid[:, None]
    floor = log_likelihood(y, total).max() - 1.920729
    for mu in limits(hm.ML().fit(hm.Studies(y, v)), "mu", "profile"):
        assert (-0.5 * (np.log(total) + (y - mu) ** 2 / total).sum(1)).max() == approx(
            floor, abs=1e-5
        )


def test_higgins_thompson_on_their_own_example():
    """Higgins and Thompson (2002): Q = 14.4 from 24 trials gives H 1 (1 to 1.34), and Q = 81.5 from
    19 gives 2.13 (1.71 to 2.64).
    """
    for q, k, expected in ((14.4, 24, (1, 1, 1.34)), (81.5, 19, (2.13, 1.71, 2.64))):
        shares = np.array(hm.from_summary(q=q, k=k).rows["I2_Q"][:3])
        assert (1 - shares) ** -0.5 == approx(expected, abs=0.01)


def test_the_bootstrap_for_tau2_has_the_known_law_for_equal_variances():
    fit = hm.REML().fit(hm.Studies(np.linspace(-2, 2, 9), [0.1] * 9))
    expected = (fit.tau2 + 0.1) * stats.chi2.ppf([0.025, 0.975], 8) / 8 - 0.1
    assert limits(fit, "tau2", "bootstrap", resamples=200_000) == approx(expected, rel=0.015)
    assert (
        limits(fit, "I2", "bootstrap", seed=1)
        == limits(fit, "I2", "bootstrap", seed=1)
        != limits(fit, "I2", "bootstrap")
    )


def test_the_bootstrap_for_sigma2_follows_the_reported_sds(partly):
    fit, dof = hm.Sangnawakij().fit(partly), 769
    assert limits(fit, "sigma2", "bootstrap") == approx(
        fit.sigma2 * stats.chi2.ppf([0.025, 0.975], dof) / dof, rel=0.01
    )


def test_nagashimas_prediction_interval_against_a_plain_implementation(bcg):
    y, v, q, rng = (
        bcg.effect,
        bcg.variance,
        hm.DL().fit(bcg).estimate("Q"),
        np.random.default_rng(1),
    )
    grid = np.geomspace(0.03, 8, 60)
    tau2 = np.exp(
        np.interp(rng.random(400_000), [1 - imhof(q, q_weights(v, t)) for t in grid], np.log(grid))
    )
    w = 1 / (v + tau2[:, None])
    mu = w @ y / w.sum(1)
    se = np.sqrt((w * (y - mu[:, None]) ** 2).sum(1) / w.sum(1) / 12)
    new = mu + np.sqrt(tau2) * rng.normal(size=len(mu)) - se * rng.standard_t(12, len(mu))
    found = limits(hm.DL().fit(bcg), "prediction", "bootstrap", resamples=400_000)
    assert found == approx(np.quantile(new, [0.025, 0.975]), abs=0.015)


def test_the_joint_propimp_is_the_extreme_over_shared_levels(partly):
    fit = hm.Sangnawakij().fit(partly.record.changed(effect=partly.effect - 40))
    reach = np.abs(np.array(limits(fit, "mu")) - fit.mu).max()

    def ratio(angle, side):
        tau = limits(fit, "tau", "profile", 2 * stats.norm.cdf(1.959964 * np.sin(angle)) - 1)[
            side < 0
        ]
        return side * tau / (abs(fit.mu) + side * reach * np.cos(angle))

    expected = [
        abs(optimize.minimize_scalar(ratio, bounds=(0.1, 1.5), args=(side,)).fun)
        for side in (1, -1)
    ]
    assert limits(fit, "CV_B", "propimp") == approx(expected, rel=1e-5)


def test_one_study():
    fit = hm.REML().fit(hm.Studies([0.3], [0.04]))
    assert (fit.mu, fit.interval("mu").method, *limits(fit, "mu")) == (
        0.3,
        "wald",
        approx(-0.0919928),
        approx(0.6919928),
    )
    table = fit.table().drop(["mu", "prediction"])
    assert table["estimate"].isna().all()
    assert table["note"].str.contains("Not estimable").all()
    assert "not estimable" in str(fit)


def test_two_studies():
    fit = hm.REML().fit(hm.Studies([0.71, 2.83], [0.1849, 1.21]))
    assert any("Caution" in note for note in fit.notes)
    assert np.isnan(limits(fit, "prediction", "hts")).all()
    assert "none are left" in fit.interval("prediction", "hts").note
    assert np.isfinite(limits(fit, "prediction")).all()


def test_homogeneous_studies():
    fit = hm.REML().fit(hm.Studies([0.3] * 3, [0.04, 0.05, 0.06]))
    assert any("boundary" in note for note in fit.notes)
    assert "no width" in fit.interval("mu", "hksj").note
    assert limits(fit, "mu") == approx(limits(fit, "mu", "t"))
    for method in ("q-profile", "generalised-q"):
        assert limits(fit, "tau2", method) == (0, 0)
        assert "empty" in fit.interval("I2", method).note


def test_an_estimate_outside_its_interval_is_pointed_out():
    assert "outside" in hm.DL().fit(hm.datasets.load("normand1999")).table()["note"]["tau2"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("tau2", "hksj"), "q-profile"),
        (("mu", "integrated"), "no meaning"),
        (("tua2",), "Did you mean"),
        (("mu", None, 95), "fraction"),
        (("Q",), "p-value"),
    ],
)
def test_a_wrong_request_lists_the_choices(bcg, arguments, words):
    with pytest.raises(hm.DataError, match=words):
        hm.REML().fit(bcg).interval(*arguments)


def test_one_study_among_others_in_a_batch_and_an_empty_pivot():
    fits = hm.DL().fit_many([[1, np.nan, np.nan], [1, 2, 4]], [1, 1, 1])
    assert fits.interval("mu").upper[0] == approx(2.959964)
    for effects, empty in (([1, 1.001, 0.999, 1], True), ([1, 2, 0, 1.5], False)):
        note = hm.fit(hm.Studies(effects, [0.5] * 4)).interval("CV_B", "pivot").note
        assert ("set is empty" in (note or "")) == empty
