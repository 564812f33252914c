"""Missing variances: the worked examples, and each measure through every analysis."""

import json

import numpy as np
import pytest
from conftest import frame, limits
from pytest import approx
from scipy import optimize, stats

import hetmodel as hm
from hetmodel.analysis.arms import borrowed_smds

N = np.array([200, 50, 20, 100, 10, 40])
Y = np.array([0.10, 0.65, -0.50, 0.42, 1.40, -0.30])
V = np.array([0.01, 0.09, np.nan, 0.012, np.nan, 0.05])
SD = np.array([8, 10, np.nan, 6, np.nan, 12.0])
GAPS = np.array([2.0, 5.0, 1.0, 3.0, 4.0, 2.5])


def six(measure="ROM", variance=V):
    data = {"x": [1, 3, 2, 5, 4, 7], "g": list("aabbbb")}
    return hm.Studies(Y, variance, n1=N, n2=N, measure=measure, data=data)


def test_none_known(lung):
    fit = hm.fit(lung)
    assert limits(fit, "prediction") == approx((-7.19591, 2.97502), abs=1e-5)
    assert limits(fit, "mu", "calibrated") == approx((-3.69733, -0.44232), abs=1e-5)
    assert limits(fit, "tau2") == approx((0, 14.8896), abs=1e-4)
    assert limits(fit, "prediction", "integrated") == approx((-5.86137, 2.00812), abs=1e-4)
    assert limits(fit, "mu") == approx((-3.38284, -0.29488), abs=1e-4)
    p = fit.test("mu", "calibrated").p
    assert limits(fit, "mu", "calibrated", 1 - p)[1] == approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("measure", "model"), [("MD", "Sangnawakij"), ("ROM", "imputed"), ("HR", "imputed")]
)
def test_some_known(measure, model):
    fit = hm.fit(six(measure))
    assert (fit.model.name, "No method was given" in fit.notes[0]) == (model, True)
    assert limits(fit, "mu", "calibrated") == approx((-0.33289, 0.85569), abs=1e-5)
    assert limits(fit, "tau2") == approx((0.02711, 2.71250), abs=1e-5)
    assert ("J2" in fit.quantities) == (measure == "MD")
    assert np.isnan(fit.test("Q").p)


def test_imputed_is_its_estimator_on_the_filled_variances(bcg):
    fit = hm.Imputed("DL").fit(six("MD"))
    assert fit.variances[[2, 4]] == approx([0.12125, 0.24250])
    assert fit.tau2 == hm.DL().fit(hm.Studies(Y, fit.variances)).tau2
    reported = np.average((V * N / 2)[V > 0], weights=(2 * N - 2)[V > 0])
    upper = fit.interval("tau2").upper
    assert fit.interval("J2").upper == approx(upper / (upper + reported))
    assert "pooled variance of the studies that report" in fit.interval("J2").note
    assert hm.Imputed().fit(bcg).table().equals(hm.REML().fit(bcg).table())


def test_the_ratio_is_propimp_of_the_calibrated_intervals():
    fit = hm.fit(hm.Studies(Y + 3, V, n1=N, n2=N, measure="ROM"))
    z, angles = stats.norm.ppf(0.975), np.linspace(1e-3, np.pi / 2, 120)
    reach = np.abs(np.subtract(limits(fit, "mu"), fit.mu)).max() * np.cos(angles)
    tau = np.array(
        [limits(fit, "tau", None, 2 * stats.norm.cdf(z * np.sin(x)) - 1) for x in angles]
    )
    expected = (tau[:, 0] / (fit.mu + reach)).min(), (tau[:, 1] / (fit.mu - reach)).max()
    assert limits(fit, "CV_B") == approx(expected, rel=1e-3)


def test_two_studies_without_variances_have_intervals():
    fit = hm.fit(hm.Studies([0.2, 0.9], n1=[10, 80], n2=[12, 90], measure="OR"))
    assert np.isfinite([*limits(fit, "mu"), *limits(fit, "prediction"), *limits(fit, "tau2")]).all()


def test_what_is_lacking_is_named():
    for sizes in ({}, {"n1": np.where(N == 20, np.nan, N), "n2": N}):
        with pytest.raises(hm.DataError, match=r"Study 3.*n1 and n2.*lower and upper"):
            hm.fit(hm.Studies(Y, V, measure="RR", **sizes))
    one = six("OR", np.where(N == 200, V, np.nan))
    assert hm.fit(one).model.name == "Sangnawakij"
    with pytest.raises(hm.DataError, match="two studies or more"):
        hm.Imputed().fit(one)
    with pytest.raises(hm.DataError, match="not Bayesian"):
        hm.Imputed("Bayesian")
    total = hm.fit(hm.Studies(Y, V, n=2 * N, measure="HR"))
    assert limits(total, "mu") == approx(limits(hm.fit(six()), "mu"))


def test_a_ratio_of_means_from_arms_with_some_sds():
    studies = frame("ROM", mean1=20 + GAPS, sd1=SD, n1=N, mean2=20, sd2=SD, n2=N)
    fit = hm.fit(studies)
    cv2 = SD**2 * (1 / (20 + GAPS) ** 2 + 1 / 400) / 2
    assert (fit.k, fit.variances[2]) == (6, approx(np.nanmean(cv2) * 2 / 20))


@pytest.mark.parametrize("variance", [V, np.nan * V], ids=["some", "none"])
def test_every_analysis_follows(variance, tmp_path):
    studies = six("RR", variance)
    fit = hm.fit(studies)
    found = hm.compare(studies, engine="exact")
    assert set(found.fits) == {"Sangnawakij", "Bayesian", fit.model.name}
    assert found["Bayesian"].priors.from_data == ("sigma",)
    assert found["Bayesian"].mu == approx(fit.mu, abs=0.1)
    without = hm.leave_one_out(fit).table().iloc[0]
    alone = fit.model.fit(studies.subset(range(1, 6)))
    assert tuple(without[["mu", "mu_lower"]]) == approx((alone.mu, alone.interval("mu").lower))
    assert np.isfinite(fit.model.regress(studies, "x").predict(x=[3]).to_numpy()).all()
    assert np.isfinite(hm.subgroups(fit, "g").table()["mu_upper"]).all()
    coverage = hm.calibrate(fit, ["mu", "tau2"], tau2=[0.1], replicates=200).table()
    assert (coverage[coverage["interval"] == "calibrated"]["coverage"] > 0.9).all()
    found["Bayesian"].save(tmp_path / "p.nc")
    assert hm.load(tmp_path / "p.nc").mu == found["Bayesian"].mu


def test_the_report_shows_the_sensitivity(tmp_path):
    hm.write_report(six(), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "half to twice" in page
    assert "Each missing variance was imputed" in page


@pytest.mark.parametrize(
    "design",
    [
        {"kind": "ROM", "cv": {"lognormal": [0.5, 0.5]}},
        {"kind": "binary", "measure": "HR", "risk": 0.3},
    ],
)
def test_designs_with_missing_variances(design):
    design |= {"k": 10, "n": {"integers": [50, 300]}, "mu": -0.4, "tau2": 0.02, "missing": 0.6}
    found = hm.simulate({"design": design, "run": {"models": ["imputed"], "replicates": 2000}})
    assert found.pivot("bias", "mu").iloc[0, 0] == approx(0, abs=0.01)
    assert found.pivot("bias", "tau2").iloc[0, 0] == approx(0, abs=0.008)
    assert 0.93 < found.pivot("coverage", "tau2")["imputed calibrated"].iloc[0] < 0.995


def test_the_arm_based_model(lung, tmp_path):
    found = hm.missing_sensitivity(lung)
    row = found.table().loc["arm-based"]
    assert (row["mu_lower"], row["mu_upper"]) == approx((-3.54609, -0.88836), abs=1e-5)
    assert "22 lone arms to 10 studies" in found.means["arm-based"].note
    assert json.dumps(found.to_dict(), allow_nan=False)
    hm.Bayesian(engine="exact").fit(lung).save(tmp_path / "p.nc")
    assert hm.missing_sensitivity(hm.load(tmp_path / "p.nc").studies).means == found.means
    with pytest.raises(hm.UnavailableError):
        hm.missing_sensitivity(lung.subset(range(5)))


def test_borrowed_sds():
    studies = frame("SMD", mean1=GAPS, sd1=SD, n1=N, mean2=0, sd2=SD, n2=N)
    assert (studies.k, "MD or ROM" in studies.notes[-1]) == (4, True)
    found = borrowed_smds(studies.effect, SD[SD > 0], GAPS[[2, 4]], 2 / N[[2, 4]], 2 / N[SD > 0])
    assert np.ravel(found) == approx([0.11111, 0.44444, 0.15438, 0.27424], abs=1e-5)
    row = hm.missing_sensitivity(studies).means["borrowed SDs"]
    assert row[1:3] == approx((0.09969, 0.58649), abs=2e-5)
    with pytest.raises(hm.DataError, match="MD or ROM"):
        frame("SMD", mean1=GAPS, n1=N, mean2=0, n2=N)


def test_the_tipping_point_is_where_the_interval_reaches_zero():
    y = np.array([0.1, 0.15, 0.9, 0.12, -0.8, 0.05])

    def refit(factor):
        return hm.fit(hm.Studies(y, np.where(V > 0, V, factor**2 * 1.2125 * 2 / N)))

    found = hm.missing_sensitivity(hm.Studies(y, V, n1=N, n2=N, measure="OR"))
    assert found.scaled([1.5]).iloc[0, :3].tolist() == approx(
        [refit(1.5).mu, *limits(refit(1.5), "mu")]
    )
    cut = stats.chi2.isf(0.025, 5)
    factor = optimize.brentq(lambda x: refit(x).estimate("Q") - cut, 0.5, 2)
    assert found.tipping == {"mu": None, "tau2": approx(factor, abs=1e-3)}
    text = " ".join(str(found).split())
    assert f"factor of {factor:.2f}: just below it, the interval for tau2 excludes 0" in text
    assert "mean includes 1 at every factor" in text
    assert found.scaled().index.tolist() == [0.5, 0.75, 1, 1.5, 2]
    panels = hm.plots.missing_sensitivity(found)
    assert panels[1].lines[1].get_xdata()[0] == found.tipping["tau2"]
    assert panels[1].lines[0].get_ydata()[-1] == approx(refit(2).tau2)


def test_the_factors_do_not_overrule_the_fit():
    sizes = {"n1": [60, 135, 360, 240], "n2": [66, 132, 354, 246]}
    studies = hm.Studies(
        np.log([0.6, 0.8, 0.55, 0.7]), [0.159, 0.075, np.nan, np.nan], **sizes, measure="OR"
    )
    found = hm.missing_sensitivity(studies)
    assert found.scaled([1])["mu_upper"].iloc[0] < 0 < hm.fit(studies).interval("mu").upper
    assert "own interval for the mean includes 1, unlike" in " ".join(str(found).split())
    for factors in ([-1], [], ["a"]):
        with pytest.raises(hm.DataError, match="factor"):
            found.scaled(factors)


def test_a_part_with_every_variance_has_the_q_profile():
    studies = six("MD", np.where(N == 20, 0.1, V))
    whole = limits(hm.fit(studies.subset(N != 10)), "tau2")
    assert [x[4] for x in limits(hm.leave_one_out(hm.fit(studies)), "tau2")] == approx(
        whole, rel=1e-4
    )
    whole = limits(hm.fit(studies.subset([0, 1])), "tau2")
    assert limits(hm.subgroups(studies, "g")["a"], "tau2") == approx(whole, rel=1e-4)
