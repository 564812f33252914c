"""Each generated sentence is true: its numbers are obtained here in another way."""

import html
import re

import numpy as np
import pytest
from conftest import frame, limits, read_text
from pytest import approx
from scipy import stats

import hetmodel as hm

SIZES = [10, 15, 20, 30, 40, 60, 80, 100]
EXACT = hm.Bayesian(engine="exact")


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A report's text by section. The plots and the calibration have tests of their own."""

    def written(fit, whole=False, **options):
        if not whole:
            monkeypatch.setattr(
                "hetmodel.report.document.content.Section.draw", lambda *a, **k: None
            )
            monkeypatch.setattr(
                "hetmodel.report.document.sections.Report.calibration", lambda *a: None
            )
        hm.write_report(fit, tmp_path / "report.html", **options)
        text = (tmp_path / "report.html").read_text(encoding="utf-8")
        parts = re.findall(
            r'(?s)<(?:p|section) id="(\w+)"[^>]*>(.*?)</(?:div>\s+<nav|section>)', text
        )
        return {key: " ".join(html.unescape(re.sub(r"<.*?>", " ", x)).split()) for key, x in parts}

    return written


def numbers(text):
    return [float(x) for x in re.findall(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]\d+)?", text)]


@pytest.mark.parametrize(
    ("measure", "shift", "back", "verdict"),
    [
        ("RR", 0.0, np.exp, "includes 1, so in some settings the effect may be absent or reversed"),
        ("OR", -3.0, np.exp, "wholly on one side of 1"),
        ("SMD", 3.0, np.asarray, "wholly on one side of 0"),
        ("ZCOR", 0.0, np.tanh, "includes 0"),
        ("PLO", 1.0, stats.logistic.cdf, None),
        ("MEAN", 50.0, np.asarray, None),
    ],
)
def test_the_finding_and_the_posterior(page, measure, shift, back, verdict):
    studies = hm.Studies(
        np.array([0.1, -0.3, 0.5, 0.2, 0.0]) + shift,
        [0.01, 0.02, 0.03, 0.01, 0.05],
        measure=measure,
    )
    fit, posterior = hm.fit(studies), EXACT.fit(studies)
    found = page(fit, level=0.9)
    mean, new = (
        back([fit.mu, *limits(fit, "mu", level=0.9)]),
        back(limits(fit, "prediction", level=0.9)),
    )
    p = [max(fit.test("mu").p, 1e-4)] * bool(verdict)
    shown = numbers(found["finding"])[: 8 + len(p)]
    assert shown[5 : 5 + len(p)] == approx(p, 0.05)
    assert shown[:5] + shown[-3:] == approx([5, mean[0], 90, *mean[1:], *new, 90], rel=6e-3)
    assert verdict in found["finding"] if verdict else "That range" not in found["finding"]
    headline = numbers(str(fit.summary(0.9, all=True)).split("\n\n")[1])
    assert headline == approx(
        [mean[0], 90, *mean[1:], *back(limits(fit, "mu", "wald", 0.9)), *new, 90], rel=6e-3
    )
    median, *ends = back(posterior.quantile("mu", [0.5, 0.05, 0.95]))
    assert numbers(found["bayes"])[:4] == approx([median, 90, *ends], rel=6e-3)
    said = re.search(r"value below \d is (.*?)% for the mean and (.*?)% for a new", found["bayes"])
    assert (said is None) == (verdict is None)
    if shift == 0:
        for name, text in zip(("mu", "prediction"), said.groups(), strict=True):
            assert posterior.quantile(name, float(text) / 100) == approx(0, abs=2e-3)
    elif said:
        assert said[1] == ("over 99.9" if shift < 0 else "under 0.1")


def test_the_tables_of_a_report(page, partly):
    fit = hm.fit(partly)
    found, table = page(fit), hm.influence(fit)
    row = numbers(found["influence"].partition("Edinburgh")[2])[:6]
    assert row == approx(table.iloc[0] * [1, 1, 100, 100, 1, 1], rel=2e-3, abs=0.05)
    assert "Egger's test needs every" in found["small"]
    for name, other in hm.missing_sensitivity(partly).fits.items():
        shown = numbers(found["models"].partition(f" {name} ")[2])[:9]
        want = [other.mu, *limits(other, "mu"), *limits(other, "prediction"), other.tau2]
        assert shown[:7] == approx([other.k, *want], rel=6e-3), name
    assert "No row was left out" in found["notes"] and "6 reported, 3 missing" in found["notes"]
    assert (
        "Yang et al. 2025" in found["methods"] and "Stat Methods Med Res 28:196" in found["methods"]
    )
    assert "pymc" not in found["methods"] and "Seed: 1 " in found["methods"]


def test_a_common_effect_fit_shows_the_heterogeneity_that_it_ignores(page, bcg):
    fit = hm.CommonEffect().fit(bcg)
    finding = page(fit)["finding"]
    assert "Q = 152.2, p < 0.0001, with an I2 of 92.1%" in finding and "cannot be" not in finding
    (line,) = (x.get_text() for x in hm.plots.forest(fit).texts if "Heterogeneity" in x.get_text())
    assert re.fullmatch(r"Heterogeneity: I² = 92\.1% \[.*\]; the model assumes none", line)


def test_the_methods_paragraph_says_what_was_done_and_no_more(page):
    one = hm.fit(hm.Studies([0.1], [0.04]))
    assert re.fullmatch(
        r"We analysed one study .* for the mean, by the Wald method\.", one.methods_text()
    )
    assert "Ratio measures" not in page(one)["methods"]
    text = (
        "study,n1,median1,q1_1,q3_1,n2,mean2,sd2,rob\nA,20,5,3,9,20,4,2,low\nB,9,4,3,6,9,4,1,low\n"
    )
    studies = read_text(
        text + "C,,,,,9,3,1,low\nD,9,5,4,6,9,3,1,high", measure="MD", exclude={"rob": "high"}
    )
    said = hm.DL().fit(studies).methods_text(0.9)
    for words in (
        "2 studies",
        "DerSimonian",
        "90% intervals",
        "Luo",
        "Wan",
        "2 from the quartiles",
    ):
        assert words in said
    assert "1 row because 'rob' is 'high'; 1 row because it has one arm only" in said
    assert "k - 2" not in said and "0.5 was" not in said
    assert "0.5 was added" in hm.fit(frame("PLO", events=[0, 3], n=[9, 9])).methods_text()
    assert re.search("exact|quadrature.*credible", EXACT.fit(studies).methods_text())


@pytest.mark.parametrize("shift", np.linspace(0, 3, 13))
def test_a_ratios_note_agrees_with_the_printed_interval_for_the_mean(shift):
    y = np.array([3.9, 8.4, 5.4, 5.4, 1.4, 1.2, 3.5, 0.7]) - shift
    for variance in (None, np.ones(8)):
        fit = hm.fit(hm.Studies(y, variance, n1=SIZES, n2=SIZES, measure="MD"))
        found, holds_zero = fit.interval("CV_B"), fit.interval("mu").lower <= 0
        unbounded, note = found.upper == np.inf, found.note or ""
        assert ("for mu includes 0" in note) == (unbounded and holds_zero)
        assert ("may be too low" in note) == (holds_zero and not unbounded)
        assert ("allows a mean of 0" in note) == (unbounded and not holds_zero)


def test_ratios_to_an_arbitrary_origin_say_so():
    fit = hm.fit(frame("PLO", events=[35, 40, 45, 20], n=[100] * 4))
    assert "distance from a proportion of 50%" in fit.interval("M1").note
    assert not any("M1" in x.get_text() for x in hm.plots.forest(fit).texts)
    review = hm.from_summary(mean=0.2, se=0.2, tau2=0.1, k=9, measure="PLO", scale="natural")
    assert "50%" in review.rows["CV_B"].note


def test_no_share_of_effects_comes_from_a_tau2_of_zero(command, tmp_path):
    with pytest.warns(hm.HetmodelWarning, match="not estimable"):
        assert np.isnan(hm.fit(hm.Studies([0.3, 0.31], [0.1, 0.1])).share_of_effects(above=0))
    (path := tmp_path / "a.csv").write_text("yi,vi\n0.3,0.1\n0.31,0.1")
    assert "above 0: not estimable" in command("fit", path, "--threshold", 0)


def test_impossible_limits_are_flagged_wherever_they_are_shown(page):
    fit = hm.fit(
        read_text("events1,n1,events2,n2\n30,50,10,50\n12,60,14,60\n25,40,15,40", measure="RD")
    )
    assert limits(fit, "prediction")[1] > 1 and "cannot have" in fit.interval("prediction").note
    drawn = " ".join(x.get_text() for x in hm.plots.forest(fit).texts)
    assert all(
        "from -1 to 1; the limits beyond" in x for x in (str(fit), page(fit)["finding"], drawn)
    )
    assert fit.interval("mu", "wald").note is None


def test_intervals_that_cover_too_little_say_so(bcg):
    fit = hm.fit(hm.datasets.load("normand1999", measure="SMD"))
    for name, method in (
        ("I2_ANOVA", None),
        ("I2_Q", None),
        ("tau2", "wald"),
        ("prediction", "plugin"),
        ("M1", "fixed-mu"),
    ):
        assert "too little" in fit.interval(name, method).note
    assert hm.fit(hm.Studies([0, 1, 2], [0.6] * 3)).interval("I2_Q").note is None
    assert "too little" in hm.from_summary(q=30, k=5).rows["I2_Q"].note


def test_an_aic_is_comparable_or_says_that_it_is_not(partly):
    studies = hm.datasets.load("normand1999")
    assert hm.Sangnawakij().fit(studies).aic == approx(hm.ML().fit(studies).aic)
    fit = hm.fit(partly)
    height = stats.norm.logpdf(partly.effect, fit.mu, np.sqrt(fit.variances + fit.tau2)).sum()
    assert (fit.aic, fit.bic) == approx((6 - 2 * height, 3 * np.log(9) - 2 * height))
    with pytest.warns(hm.HetmodelWarning, match="compares only with other REML"):
        assert hm.REML().fit(studies).aic > 0


def test_a_report_on_many_studies_stays_small(page, tmp_path):
    rng = np.random.default_rng(0)
    n = rng.integers(20, 200, 1000)
    found = page(
        hm.Studies(rng.normal(0.3, np.sqrt(0.05 + 4 / n)), 4 / n, n=n, measure="MEAN"), True
    )
    assert (tmp_path / "report.html").stat().st_size < 1e6
    assert "more than 300 studies" in found["forest"]


def test_the_report_credits_the_ratios_from_two_studies_up(tmp_path):
    for k in (1, 2):
        hm.write_report(hm.Studies([0.2, 0.9][:k], [0.1, 0.2][:k]), tmp_path / "r.html")
        assert ("Ratio measures follow" in (tmp_path / "r.html").read_text()) == (k == 2)
