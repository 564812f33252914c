"""Point estimates: reference values, hard cases, and the global maximum."""

import json
import pickle

import numpy as np
import pytest
from conftest import DATA, limits, log_likelihood
from pytest import approx
from statsmodels.stats.meta_analysis import combine_effects

import hetmodel as hm


@pytest.mark.parametrize(
    "case", json.loads((DATA / "hard_cases.json").read_text()), ids=lambda c: c["shows"]
)
def test_hard_case(case):
    studies = hm.Studies(case["effect"], case.get("variance"), n1=case.get("n1"), n2=case.get("n2"))
    fit = hm.fit(studies, case["model"])
    for name in {"mu", "tau2", "sigma2"} & set(case):
        assert fit.estimate(name) == approx(
            case[name], rel=5e-6 if case["model"] == "REML" else 5e-5, abs=0
        )
    assert json.dumps(fit.to_dict(), allow_nan=False)


def test_bcg(bcg):
    fit = hm.REML().fit(bcg)
    found = (fit.mu, fit.se, fit.tau2, fit.tau2_se, *limits(fit, "tau2"), fit.estimate("I2"))
    assert found == approx(
        (-0.7145323, 0.1797815, 0.3132433, 0.1664258, 0.1197184, 1.1114791, 0.9222138), abs=2e-7
    )
    assert fit.estimate("Q") == approx(152.23301, abs=1e-5)


@pytest.mark.parametrize("model", [hm.REML(), hm.ML()], ids=str)
def test_5000_hard_inputs_reach_the_maximum_of_a_dense_grid(model):
    rng, count = np.random.default_rng(2), 5000
    units = 10 ** rng.uniform(-6, 6, (count, 1))
    variance = 10 ** rng.uniform(-2, 2, (count, 12))
    effect = rng.standard_t(1.5, (count, 12)) * np.sqrt(
        variance + rng.choice([0, 0.01, 1], (count, 1))
    )
    sizes = rng.integers(2, 13, count)
    effect[np.arange(12) >= sizes[:, None]] = np.nan
    tau2 = model.fit_many(effect * units, variance * units**2).tau2 / units[:, 0] ** 2
    two_peaks = 0
    for y, v, k, found in zip(effect, variance, sizes, tau2, strict=True):
        y, v = y[:k], v[:k]
        grid = np.r_[found, 0, np.geomspace(1e-5, 2 * np.ptp(y) ** 2 + 1, 1500)]
        heights = log_likelihood(y, v + grid[:, None], model.name == "REML")
        assert heights[0] >= heights.max() - 1e-9
        rising = np.r_[True, np.diff(heights[1:]) > 1e-12]
        two_peaks += np.sum(rising[:-1] & ~rising[1:]) > 1
    assert two_peaks > 100


@pytest.mark.parametrize(("method", "theirs"), [("DL", "chi2"), ("PM", "iterated")])
def test_against_statsmodels(bcg, method, theirs):
    found = combine_effects(
        bcg.effect.copy(),
        bcg.variance.copy(),
        method_re=theirs,
        **({"atol": 1e-12} if method == "PM" else {}),
    )
    fit = hm.fit(bcg, method)
    assert (fit.mu, fit.tau2) == approx((found.mean_effect_re, found.tau2), rel=1e-8)


def test_common_effect(bcg):
    fit = hm.fit(bcg, "common")
    assert (fit.mu, fit.tau2) == (approx(np.average(bcg.effect, weights=1 / bcg.variance)), 0)
    assert fit.interval("mu").method == "wald"
    assert {"I2_Q", "Q"} <= set(fit.table().index)
    with pytest.raises(hm.UnavailableError, match="I2_Q"):
        fit.estimate("I2")


def test_the_default_method_says_why(bcg, lung):
    assert "REML is used" in hm.fit(bcg).notes[0]
    assert hm.fit(lung).model == hm.Sangnawakij()


def test_models_and_fits_are_frozen_and_picklable(bcg, partly):
    for model, studies in (
        (hm.REML(), bcg),
        (hm.Sangnawakij(reml=True), partly),
        (hm.Bayesian(engine="exact"), bcg),
    ):
        fit = model.fit(studies)
        table = fit.table()
        assert pickle.loads(pickle.dumps(model)) == model
        assert pickle.loads(pickle.dumps(fit)).table().equals(table)
        for thing, name in (
            (model, "reml"),
            (model, "name"),
            (fit, "mu"),
            (fit, "notes"),
            (studies, "effect"),
        ):
            with pytest.raises(AttributeError):
                setattr(thing, name, 1)
        with pytest.raises(ValueError, match="read-only"):
            studies.effect[0] = 1


def test_changing_the_input_later_changes_no_result():
    effect, variance = np.array([[0.1, 0.9, -0.5]]), np.full((1, 3), 0.1)
    fits, fit = hm.DL().fit_many(effect, variance), hm.DL().fit(hm.Studies(effect[0], variance[0]))
    effect[:], variance[:] = 7, 7
    assert fits.mu[0] == fit.mu == approx(0.5 / 3)


def test_your_own_estimator_gets_every_measure(bcg):
    own = hm.Estimator(lambda y, v: y.var(ddof=1) - v.mean(), "mine").fit(bcg)
    assert own.table()["upper"].to_numpy() == approx(
        hm.HE().fit(bcg).table()["upper"].to_numpy(), nan_ok=True
    )
    assert "no known standard error" in own.interval("tau2", "wald").note


@pytest.mark.parametrize("shared", [False, True])
def test_a_large_padded_batch_equals_its_small_parts(shared):
    """Large batches take the weighted mean eight replicates at a time."""
    rng = np.random.default_rng(0)
    effect, variance = 1e4 + rng.normal(size=(203, 5)), 10 ** rng.uniform(-3, 1, (203, 5))
    effect[rng.random(effect.shape) < 0.4] = np.nan
    variance = variance[[0] * 203] if shared else np.where(np.isnan(effect), 0, variance)
    whole = hm.DL().fit_many(effect, variance[0] if shared else variance)
    parts = [hm.DL().fit_many(effect[i : i + 29], variance[i : i + 29]) for i in range(0, 203, 29)]
    assert set(whole.k) == set(range(6))
    for get in (
        lambda x: x.mu,
        lambda x: x.se,
        lambda x: x.estimate("R_b"),
        lambda x: x.interval("mu").lower,
    ):
        assert get(whole) == approx(
            np.concatenate([get(part) for part in parts]), rel=1e-11, nan_ok=True
        )


def test_threads_give_the_serial_result():
    from hetmodel.kernels.runtime.threads import serial

    rng = np.random.default_rng(0)
    effect, variance = rng.normal(size=(30_001, 9)), rng.uniform(0.1, 1, (30_001, 9))
    threaded = hm.REML().fit_many(effect, variance).mu
    with serial():
        assert (hm.REML().fit_many(effect, variance).mu == threaded).all()
