import math

import pytest
from conftest import limits
from pytest import approx
from scipy import stats

import hetmodel as hm


@pytest.mark.parametrize(
    ("measure", "mean", "variance", "tau2", "k", "interval", "natural"),
    [
        ("SMD", 0.5058, 0.0054, 0.0387, 17, (0.0582, 0.9534), (0.0582, 0.9534)),
        ("RR", 0.9153, 0.0024, 0.0223, 19, (0.5837, 1.2469), (1.7927, 3.4795)),
        ("PLO", -1.5184, 0.0389, 0.3460, 11, (-2.9219, -0.1149), (0.0511, 0.4713)),
        ("ZCOR", 0.1772, 0.0009, 0.0142, 27, (-0.0758, 0.4303), (-0.0757, 0.4056)),
    ],
)
def test_prediction_intervals(measure, mean, variance, tau2, k, interval, natural):
    found = hm.from_summary(
        mean=mean, se=variance**0.5, tau2=tau2, k=k, measure=measure, scale="analysis"
    )
    assert found.rows["prediction"][1:3] == approx(interval, abs=0.001)
    shown = found.to_dict()["natural"]["prediction"]
    assert (shown["lower"], shown["upper"]) == approx(natural, abs=0.001)


def test_a_summary_gives_what_the_studies_give(bcg):
    fit = hm.REML().fit(bcg)
    ci = [math.exp(x) for x in limits(fit, "mu", "wald")]
    found = hm.from_summary(
        mean=math.exp(fit.mu), ci=ci, tau2=fit.tau2, k=13, measure="RR", scale="natural"
    )
    assert found.rows["prediction"][1:3] == approx(limits(fit, "prediction", "hts"))
    assert found.rows["M1"].estimate == approx(fit.estimate("M1"))
    assert found.rows["M1"][1:3] == approx(limits(fit, "M1"), abs=0.02)


def test_a_ratio_needs_its_scale_stated():
    with pytest.raises(hm.DataError, match="scale"):
        hm.from_summary(mean=2.5, se=0.05, tau2=0.02, k=19, measure="RR")


def test_the_split_of_the_variance_and_the_share_beyond_a_threshold(bcg):
    fit = hm.DL().fit(bcg)
    split = fit.variance_split()
    assert split.true / split.observed == approx(1 - 12 / fit.estimate("Q"))
    assert split.true + split.error == approx(split.observed)
    expected = stats.norm(fit.mu, fit.tau2**0.5).cdf(math.log(0.8))
    assert fit.share_of_effects(below=0.8, natural=True) == approx(expected)
    assert fit.share_of_effects(above=math.log(0.8)) == approx(1 - expected)


def test_the_summary_leads_with_the_range_and_grades_nothing(bcg):
    text = str(hm.REML().fit(bcg).using(prediction="hts"))
    assert text.index("Range of true effects: 0.134 to 1.78") < text.index("I2")
    assert "Wald 0.344 to 0.696" in hm.REML().fit(bcg).summary(all=True)
    assert not {"low", "high", "moderate", "substantial"} & set(text.lower().split())


def test_a_common_effect_se_beside_tau2_gives_a_warning(bcg):
    fit = hm.DL().fit(bcg)
    figures = {"mean": fit.mu, "tau2": fit.tau2, "k": fit.k}
    assert not hm.from_summary(se=fit.se, **figures).notes
    with pytest.warns(hm.HetmodelWarning, match="do not fit together"):
        hm.from_summary(se=hm.CommonEffect().fit(bcg).se, **figures)
