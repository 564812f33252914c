"""Refusals at their boundaries, the studies that they name, and sentences that must be absent."""

import numpy as np
import pytest
from conftest import frame, limits
from pytest import approx

import hetmodel as hm

EXACT = hm.Bayesian(engine="exact")
NAN = np.nan


def refusal(function, *arguments, **options):
    with pytest.raises(hm.DataError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def tables(measure, events1, events2, n1=30, n2=30, **more):
    return frame(measure, events1=events1, n1=n1, events2=events2, n2=n2, **more)


def test_a_refusal_names_just_the_studies_at_fault():
    studies = hm.Studies([1, 2, 3], [1, NAN, NAN], n=[9, 9, 9], labels="ABC", measure="MEAN")
    assert "for 2 studies (B, C)." in refusal(hm.fit, studies, "REML")
    studies = hm.Studies([1, 2, 3], [1, NAN, NAN], n=[NAN, 9, NAN], labels="ABC", measure="ROM")
    assert "for 1 study (C)." in refusal(hm.fit, studies, "Sangnawakij")
    counts = {"events1": [[1, 2], [1, 2.5]], "n1": 9, "events2": 3, "n2": 9}
    assert "those of study 2." in refusal(hm.GLMM().fit_many, **counts)
    some = tables("OR", [1, NAN], [2, NAN], yi=[NAN, 1], vi=[NAN, 1], study=["A", "B"])
    assert "the counts of B." in refusal(hm.fit, some, "MH")


@pytest.mark.parametrize(
    ("studies", "model", "remedy"),
    [
        (tables("RD", [0, 0], [1, 0]), "GLMM", "Take the measure OR"),
        (tables("RR", [1, 2], [0, 0]), "Peto", "Take the measure OR"),
        (tables("RD", [0, 0], [0, 0]), "GLMM", "Leave out the method."),
        (hm.Studies([0.1, 0.2], [1, 1], measure="RD"), "GLMM", "Leave out the method."),
        (frame("PR", events=[1, 2], n=9), "GLMM", "From counts, take the measure PLO"),
        (frame("PR", events=[1, 2], n=9), "MH", "Leave out the method."),
    ],
)
def test_another_measure_is_offered_only_if_it_would_do(studies, model, remedy):
    assert refusal(hm.fit, studies, model).partition(". ")[2].startswith(remedy)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("measure", "columns", "name", "allowed", "refused"),
    [
        ("HR", {"oe": 0.1}, "variance", 0.01, 0),
        ("IRLN", {"events": 2}, "time", 0.01, 0),
        ("PLO", {"n": 9}, "events", 0, -0.1),
        ("PLO", {"n": 9}, "events", 9, 9.1),
        ("PLO", {"events": 2, "nonevents": 7}, "n", 9.4, 9.6),
        ("PLO", {"events": 0}, "nonevents", 1, 0),
        ("PLO", {"n": 9}, "proportion", 1, 1.01),
        ("PLO", {"n": 9}, "proportion", 0, -0.01),
    ],
)
def test_the_last_value_that_is_read(measure, columns, name, allowed, refused):
    assert frame(measure, **columns, **{name: [allowed] * 2}).k == 2
    assert "(row 2)" in refusal(frame, measure, **columns, **{name: [allowed, refused]})


def test_the_last_counts_that_a_batch_takes():
    def fit(events, n):
        return hm.GLMM().fit_many(events=[[1, 2, events]], n=[[9, 9, n]], measure="PLO")

    assert [fit(*x).k[0] for x in ((0, 1), (1, 1), (NAN, 0))] == [3, 3, 2]
    for wrong in ((-1, 9), (10, 9), (0, 0), (1, np.inf)):
        assert "Replicate 1, study 3" in refusal(fit, *wrong)


def test_a_table_that_comes_back_is_no_longer_idle():
    studies = tables("RR", [3, 30, 0, 5], [6, 30, 0, 2], study=list("ABCD"))
    kept = hm.fit(studies, "MH").studies
    assert (kept.labels, [x.study for x in kept.excluded]) == (("A", "D", "B"), ["C"])
    assert "leave out 1 study that gave no effect" in str(hm.fit(studies, "MH"))
    assert [x.get_text() for x in hm.plots.forest(hm.fit(studies, "MH")).texts].count("C") == 1


def test_the_baseline_passes_over_studies_without_counts_and_keeps_the_smallest():
    reported = {"yi": [NAN, NAN, NAN, 0.2], "vi": [NAN, NAN, NAN, 0.1]}
    studies = tables("OR", [3, 5, 1, NAN], [3, 6, 0, NAN], n2=[30, 30, 1, 30], **reported)
    assert hm.fit(studies).absolute().baseline == 0.1


@pytest.mark.parametrize("sizes", [{"n": [8, 30, NAN]}, {"n1": [9, 30, 5], "n2": [1, 12, 5]}])
def test_a_simulation_like_these_keeps_their_sizes(sizes):
    family = hm.REML().fit(hm.Studies([1, 2, 4], [1, 2, 3], **sizes)).inference.family
    data = family.draw(np.random.default_rng(1), 20_000, 5.0, 4.0, None)
    for name, values in sizes.items():
        assert data[name][0] == approx(values, nan_ok=True)
    assert data["effect"].mean(axis=0) == approx([5] * 3, abs=0.06)
    assert data["effect"].var(axis=0) == approx([5, 6, 7], rel=0.04)


@pytest.mark.parametrize(("largest", "said"), [(2.9, False), (3.1, True)])
def test_borrowed_sds_are_doubted_past_a_threefold_difference(largest, said):
    sd = [1, largest, 2, NAN]
    studies = frame("SMD", mean1=[1, 2, 3, 2], sd1=sd, n1=20, mean2=0, sd2=sd, n2=20)
    assert ("threefold" in hm.missing_sensitivity(studies).means["borrowed SDs"].note) is said


def test_a_report_shows_the_sensitivity_to_a_single_missing_sd(tmp_path, monkeypatch):
    monkeypatch.setattr("hetmodel.report.document.content.Section.draw", lambda *a, **k: None)
    monkeypatch.setattr("hetmodel.report.document.sections.Report.calibration", lambda *a: None)
    for last, shown in ((NAN, True), (0.2, False)):
        studies = hm.Studies([1, 2, 4, 3], [0.1, 0.2, 0.1, last], n=[20] * 4, measure="MEAN")
        hm.write_report(studies, tmp_path / "a.html")
        assert ("of what is missing" in (tmp_path / "a.html").read_text("utf-8")) is shown


def test_the_reported_sds_are_quoted_to_three_figures():
    sd = np.array([1.2345, 2, 5.6789, NAN])
    with pytest.warns(hm.HetmodelWarning, match="SDs, from 1.23 to 5.68, contradict"):
        hm.fit(hm.Studies([1, 2, 4, 3], sd**2 / 50, n=[50] * 4, measure="MEAN"))


def test_q_has_no_p_value_in_just_the_replicates_with_fitted_variances():
    variance = [[0.1, 0.2, 0.3], [0.1, 0.2, NAN]]
    test = hm.Sangnawakij().fit_many([[1, 2, 4]] * 2, variance, n=[9, 20, 30]).test("Q")
    assert list(np.isnan(test.p)) == [False, True]
    assert "no p-value" in test.note


def test_a_posteriors_quantiles_are_for_probabilities(bcg):
    fit = EXACT.fit(bcg)
    assert list(fit.quantile("tau", [0, 0.5])) == approx([0, fit.estimate("tau")], abs=1e-6)
    assert fit.quantile("I2", 1) > 0.99
    for wrong in (-0.01, [0.5, 1.01]):
        assert "from 0 to 1" in refusal(fit.quantile, "mu", wrong)


def test_every_default_level_is_95_per_cent(bcg):
    regression = hm.REML().regress(bcg, "latitude")
    for result in (hm.fit(bcg), EXACT.fit(bcg), regression):
        assert result.to_dict() == result.to_dict(0.95)
        assert str(result) == result.summary() == result.summary(0.95)
        assert result.methods_text() == result.methods_text(0.95)
        assert result.table().equals(result.table(0.95))
        assert limits(result, "tau2") == limits(result, "tau2", None, 0.95)


def test_only_a_bayesian_regression_speaks_of_priors(bcg):
    for model, said in ((hm.REML(), False), (EXACT, True)):
        assert ("slopes had flat priors" in model.regress(bcg, "latitude").methods_text()) is said


def test_the_calibrated_mean_is_mentioned_only_beside_hartung_and_knapps():
    studies = hm.Studies([0.5, 0.52, 0.9, 0.1], [0.001, 0.2, 0.2, 0.2])
    assert "calibrated interval for the mean" in str(hm.fit(studies))
    wald = hm.fit(studies).using(mu="wald")
    assert "calibrated interval for" not in wald.summary(methods={"mu": "hksj-floor"})


def test_the_test_of_moderators_is_walds_under_reml_with_missing_variances():
    x, n = np.array([0.0, 1, 2, 3, 4, 5]), [10, 20, 30, 40, 50, 60]
    variance = [0.1, 0.2, NAN, 0.1, NAN, 0.3]
    studies = hm.Studies([1, 3, 2, 5, 3, 7], variance, n=n, data={"x": x}, measure="MEAN")
    found = hm.Sangnawakij(reml=True).regress(studies, "x")
    slope = found.coefficients.loc["x"]
    assert found.omnibus("wald").statistic == approx((slope["estimate"] / slope["se"]) ** 2)


def test_a_regressions_draws_have_its_posterior_under_a_prior_away_from_zero(bcg):
    model = hm.Bayesian(mu_prior="normal(1, 0.2)", engine="exact", draws=1500)
    found = model.regress(bcg, "latitude")
    draws = found.idata.posterior
    for term, values in (("Intercept", draws["intercept"]), ("latitude", draws["slopes"])):
        row, values = found.coefficients.loc[term], np.ravel(values)
        assert np.median(values) == approx(row["estimate"], abs=0.06 * row["se"])
        assert values.std() == approx(row["se"], rel=0.05)


def test_a_threshold_with_three_decimals_is_taken_for_a_log_without_a_warning(bcg, recwarn):
    fit = hm.fit(bcg)
    for value in (0.693, 0.49):
        fit.share_of_effects(above=value)
    assert not recwarn
    with pytest.warns(hm.HetmodelWarning, match="log scale"):
        fit.share_of_effects(above=0.75)


def test_the_methods_count_the_clusters():
    studies = hm.Studies(np.sin(np.arange(6)), [0.1] * 6, cluster=list("aabbcd"))
    assert "random effects for 4 clusters" in hm.fit(studies).methods_text()


@pytest.mark.parametrize("model", ["REML", "common", EXACT])
def test_one_studys_methods_claim_a_model_only_for_a_posterior(model):
    text = hm.fit(hm.Studies([0.3], [0.1], measure="SMD"), model).methods_text()
    assert text.startswith("We combined" if model is EXACT else "We analysed one study")


def test_the_summary_names_each_interval_and_gives_each_caveat_once(bcg):
    assert "Intervals: Hartung-Knapp (mean); calibrated (range); Q-profile" in str(hm.fit(bcg))
    text = " ".join(str(hm.fit(hm.Studies([0.9, 0.1, 0.8], [0.04] * 3, measure="RD"))).split())
    assert text.count("reaches values that this measure cannot have") == 2  # the mean and the range


def test_the_summary_takes_j2_as_soon_as_one_variance_is_missing():
    for last, shown, hidden in ((NAN, "J2", "I2_A"), (0.2, "I2_A", "J2")):
        studies = hm.Studies([1, 2, 4, 3], [0.1, 0.2, 0.1, last], n=[20] * 4, measure="MEAN")
        names = [line.split()[0] for line in str(hm.fit(studies)).splitlines() if line]
        assert (shown in names, hidden in names) == (True, False)


def test_without_variances_another_tau2_keeps_the_total_variance():
    n = np.array([10, 20, 40, 80, 160])
    family = hm.fit(hm.Studies([1, 3, 2, 2.5, 2.2], n=n, measure="MEAN")).inference.family
    found = [family.others_beside(x, 1.0, {"sigma2": 40.0})["sigma2"] for x in (0.5, 9.0)]
    assert found == approx([1.5 * 40, 0.05 * 2 * 40])  # the typical n is 40, so the total is 2


def test_a_regression_without_terms_explains_nothing_and_a_profile_has_no_p_value(bcg):
    found = hm.REML().regress(bcg, "1")
    assert found.r2 == 0
    assert found.table(method="profile")[["p", "statistic"]].isna().all(axis=None)


def test_a_difference_too_small_for_the_decimals_is_not_shown_as_zero():
    found = hm.Absolute(0.1, {"mu": (0.08, 0.06, 0.0999)}, 0.95, ())
    assert found.short() == "20 fewer (40 fewer to 0.1 fewer)"
    found = hm.Absolute(0.01, {"mu": (0.008, 0.00877, 0.00998)}, 0.95, ())
    assert found.short() == "2.0 fewer (1.2 fewer to 0.02 fewer)"


def test_a_rho_is_possible_in_any_unit():
    effect, variance, cluster = np.sin(np.arange(6)), np.full(6, 0.1), list("aabbcd")
    one, two = (
        hm.Multilevel(0.6).fit(hm.Studies(unit * effect, unit**2 * variance, cluster=cluster))
        for unit in (1, 1e-5)
    )
    assert two.mu == approx(1e-5 * one.mu, rel=1e-6)


def test_a_row_with_one_arm_borrows_no_sd():
    sd = [1, 1.5, 2, NAN, NAN]
    arms = {"mean1": [1, 2, 3, 2, 4], "mean2": [0, 0, 0, 0, NAN], "n2": [20] * 4 + [NAN]}
    found = hm.missing_sensitivity(frame("SMD", sd1=sd, sd2=sd, n1=20, **arms))
    assert "It adds 1 study" in found.means["borrowed SDs"].note
