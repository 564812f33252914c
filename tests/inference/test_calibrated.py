"""The calibrated intervals, against worked examples and a plain integration with matrices."""

import numpy as np
import pandas as pd
import pytest
from conftest import limits
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, special, stats

import hetmodel as hm
from hetmodel.inference.tests.subgroups import between_groups

Y, V = np.array([0.10, 0.65, -0.20, 0.42, 0.90]), np.array([0.01, 0.04, 0.09, 0.02, 0.25])


def integrated(y, v, design, at, new):
    """The distribution function, by the trapezium rule in log tau2."""
    df, tau2 = len(y) - design.shape[1], np.r_[0, np.geomspace(1e-9, 1e16, 3000)]
    parts = []
    for t in tau2:
        w = np.diag(1 / (v + t))
        cov = np.linalg.inv(design.T @ w @ design)
        p = w - w @ design @ cov @ design.T @ w
        q, logs = y @ p @ y, np.linalg.slogdet(w)[1] + np.linalg.slogdet(cov)[1]
        pivot = (y @ p @ p @ y) * stats.chi2.pdf(max(q, 1e-300), df) if df <= 2 else 0
        density = pivot if df <= 2 else np.sqrt(np.trace(p @ p)) * np.exp((logs - q) / 2)
        mass = density * t * np.log(tau2[2] / tau2[1]) if t else stats.chi2.sf(q, df) * (df <= 2)
        parts.append((mass, at @ cov @ design.T @ w @ y, np.sqrt(at @ cov @ at + new * t)))
    mass, mean, sd = np.array(parts).T
    return lambda x: mass @ special.ndtr((x - mean) / sd) / mass.sum()


def solved(cdf, level):
    return [
        optimize.brentq(lambda x, p=p: cdf(x) - p, -1e6, 1e6)
        for p in (0.5 - level / 2, 0.5 + level / 2)
    ]


@pytest.mark.parametrize(
    ("k", "new", "mean"),
    [
        (2, (-5.673, 6.423), (-3.120, 3.869)),
        (3, (-1.91500, 2.28952), (-0.87785, 1.25267)),
        (5, (-0.68868, 1.37786), (-0.11504, 0.80064)),
    ],
)
def test_the_worked_examples(k, new, mean):
    fit, close = hm.fit(hm.Studies(Y[:k], V[:k])), 6e-4 if k == 2 else 1e-5
    assert limits(fit, "prediction") == approx(new, abs=close)
    assert limits(fit, "mu", "calibrated") == approx(mean, abs=close)


@pytest.mark.parametrize(("k", "level"), [(3, 0.95), (4, 0.8), (5, 0.999), (13, 0.95)])
def test_a_regression_and_the_test_of_the_mean(bcg, k, level):
    studies = bcg.subset(range(13 - k, 13))
    fit = hm.DL().regress(studies, "latitude").at(latitude=30)
    design = np.c_[np.ones(k), studies.column("latitude")]
    mean, new = (
        integrated(studies.effect, studies.variance, design, np.array([1, 30]), x) for x in (0, 1)
    )
    assert limits(fit, "mu", "calibrated", level) == approx(solved(mean, level), rel=1e-4)
    (low, high), usual = solved(new, level), limits(fit, "mu", None, level)
    expected = min(low, usual[0]), max(high, usual[1])
    assert limits(fit, "prediction", None, level) == approx(expected, rel=1e-4)
    assert fit.test("mu", "calibrated").p == approx(2 * min(mean(0), 1 - mean(0)), rel=1e-4)


@given(st.integers(0, 10**9), st.integers(2, 9), st.sampled_from(["REML", "DL", "SJ"]))
def test_the_prediction_holds_the_mean(seed, k, model):
    rng = np.random.default_rng(seed)
    v = np.exp(rng.normal(0, 3, (50, k)))
    fits = getattr(hm, model)().fit_many(rng.normal(0, np.sqrt(v + rng.choice([0, 1, 100]))), v)
    (lower, upper), (low, high) = limits(fits, "prediction"), limits(fits, "mu")
    assert ((lower <= low) & (high <= upper) & np.isfinite(upper - lower)).all()


def test_identical_effects_have_an_interval():
    for k in (2, 3, 5):
        lower, upper = limits(hm.fit(hm.Studies([1.0] * k, V[:k])), "prediction")
        assert (lower + upper, upper > 1.1) == (approx(2), True)


def test_coverage_beside_a_dominant_study():
    design = {"variance": {"values": [0.01] + [1] * 9}, "tau2": 0.2}
    run = {"quantities": ["prediction"], "intervals": {"prediction": ["calibrated", "hts"]}}
    found = hm.simulate({"design": design, "run": run | {"replicates": 4000}})
    ours, old = found.pivot("coverage", "prediction").iloc[0]
    assert (ours > 0.935, old < 0.8) == (True, True)


def test_the_summary_shows_a_wider_mean_and_its_cause(bcg):
    def said(fit):
        return " ".join(str(fit).split())

    fit = hm.fit(hm.Studies([0.1, 0.3, 0.2, 0.25, 0], [0.001, 0.1, 0.2, 0.1, 0.15]))
    assert limits(fit, "mu", "calibrated") == approx((-0.175, 0.496), abs=6e-4)
    share = 1000 / (1000 + 10 + 5 + 10 + 1 / 0.15)
    assert f"wider, -0.175 to 0.496, because Study 1 has {share:.1%} of" in said(fit)
    for other in (hm.fit(bcg), fit.using(mu="wald"), hm.fit(fit.studies, "common")):
        assert "is wider" not in said(other)


def test_like_metafor(bcg, partly, command):
    """predict(rma(yi, vi)) gives these."""
    fit = hm.fit(bcg, like="metafor")
    found = *limits(fit, "mu"), *limits(fit, "prediction")
    assert found == approx((-1.0669, -0.3622, -1.8667, 0.4376), abs=6e-5)
    fit = hm.fit(partly, like="metafor")
    assert (fit.k, len(fit.studies.excluded), fit.model) == (6, 3, hm.REML())
    table = (hm.datasets.path("bcg"), "--measure", "RR", "--like", "metafor")
    found = command.json("fit", *table, "--moderator", "latitude")
    assert (found["omnibus"]["statistic"], found["omnibus"]["method"]) == (
        approx(16.358, 1e-4),
        "wald",
    )
    assert command.json("fit", *table, "--method", "common")["quantities"]["mu"]["method"] == "wald"
    with pytest.raises(hm.DataError, match="no counterpart"):
        hm.fit(bcg, hm.Bayesian(engine="exact"), like="metafor")


def test_with_equal_variances_the_subgroup_test_is_anova():
    y, group = (
        np.random.default_rng(3).normal(size=12) + np.repeat([0, 0, 1], 4),
        np.repeat([0, 1, 2], 4),
    )
    f, p = between_groups(y, np.full(12, 0.3), group, 200_000)
    expected = stats.f_oneway(*y.reshape(3, 4))
    assert (f, p) == (approx(expected.statistic), approx(expected.pvalue, abs=3e-3))


def test_the_subgroup_test_keeps_its_size(bcg):
    rng, group = np.random.default_rng(1), np.repeat([0, 1, 2], [7, 2, 4])
    effects = rng.normal(0, np.sqrt(bcg.variance + 0.03), (2000, 13))
    p = [between_groups(y, bcg.variance, group, 99, at)[1] for at, y in enumerate(effects)]
    assert 0.035 < np.mean(np.array(p) <= 0.05) < 0.065


def test_both_subgroup_tests_are_printed_or_excused(bcg):
    groups = hm.subgroups(bcg, "allocation")
    text = " ".join(str(groups).split())
    assert groups.test.note in text
    assert f"p = {groups.calibrated_test.p:.2f} (calibrated)" in text
    assert groups.to_dict()["calibrated_test"]["df"] == [2, 10]
    turned = hm.Studies(
        -3 * bcg.effect[::-1], 9 * bcg.variance[::-1], data={"a": bcg.column("allocation")[::-1]}
    )
    assert hm.subgroups(turned, "a").calibrated_test.p == groups.calibrated_test.p
    alone = hm.subgroups(hm.Studies(Y[:2], V[:2], data={"a": ["x", "y"]}), "a")
    assert (alone.calibrated_test, "every subgroup has one study" in " ".join(alone.notes)) == (
        None,
        True,
    )
    table = pd.DataFrame(
        {"yi": Y, "vi": [*V[:4], np.nan], "n": [9, 30, 20, 50, 8], "a": list("xxyyz")}
    )
    lacking = hm.subgroups(hm.Studies.from_frame(table, measure="MEAN"), "a")
    assert any("cannot be made" in x and "share tau2" in x for x in lacking.notes)


def test_like_metafor_keeps_tables_with_no_events_or_only_events():
    """rma(measure="OR", ...) and the same for RR, by metafor 3.8."""
    counts = {
        "ai": [0, 25, 3, 9, 1],
        "n1i": [20, 25, 30, 40, 50],
        "ci": [0, 25, 9, 4, 8],
        "n2i": [22, 25, 30, 41, 52],
    }
    for measure, expected in {
        "OR": (-0.5424140, 1.3073420),
        "RR": (-0.3115970, 0.6468035),
    }.items():
        studies = hm.Studies.from_frame(
            pd.DataFrame(counts | {"g": list("ababa")}), measure=measure
        )
        fit = hm.fit(studies, like="metafor")
        assert (studies.k, fit.k, fit.studies.excluded) == (3, 5, ())
        assert (fit.mu, fit.tau2) == approx(expected, rel=1e-5)
        assert fit.studies.column("g").tolist() == list("abaab")


def test_a_subgroup_difference_within_the_standard_errors_is_doubted():
    studies = hm.Studies(
        [0.10, 0.11, 0.12, 0.15, 0.16, 0.17], [0.04] * 6, data={"g": list("aaabbb")}
    )
    assert "Do not rely" in hm.subgroups(studies, "g").calibrated_test.note


def test_a_calibrated_mean_that_alone_holds_zero_is_shown():
    text = " ".join(str(hm.fit(hm.Studies([0.82, 0.45, 0.4], [0.03, 0.09, 0.15]))).split())
    assert "mean lies elsewhere, -0.005" in text
    assert "cover too little beside" not in str(
        hm.fit(hm.Studies([0.55, 0.95, 0.15, 0.65], [0.1] * 4))
    )


def test_cautions_begin_at_their_thresholds(bcg):
    notes = [hm.egger(bcg.subset(range(k))).note for k in (9, 10)]
    assert ["fewer than ten" in x for x in notes] == [True, False]
    studies = hm.Studies(Y, V, data={"a": list("xxxxy")})
    assert "subgroup of one study" in hm.subgroups(studies, "a").calibrated_test.note
    note = hm.fit(hm.Studies(Y / 9, V)).interval("CV_B", widest_at_zero=True).note
    assert note == "tau2 is estimated as 0, so the whole range is given."
