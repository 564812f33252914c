import numpy as np
import pytest
from conftest import limits
from pytest import approx
from scipy import stats

import hetmodel as hm
from hetmodel.inference.measures import adjusted_size
from hetmodel.inference.measures.q_statistics import mean_squares


@pytest.mark.parametrize(
    ("name", "measure", "q", "size", "i2", "i2_a", "msb", "msw", "anova"),
    [
        ("jeong2014", "MEAN", 106.262, 8.9662, 0.91530, 0.54655, 189.834, 25.812, 0.41477),
        ("avery2022", "MD", 6.5002, 9.2443, 0.69232, 0.19575, 2848.76, 587.11, 0.29414),
        ("avery2022", "SMD", 5.8333, 8.7732, 0.65714, 0.17930, 3.1924, 1, 0.19170),
    ],
)
def test_the_worked_examples(name, measure, q, size, i2, i2_a, msb, msw, anova):
    studies = hm.datasets.load(name, measure=measure)
    fit = hm.DL().fit(studies)
    shares = [fit.estimate(quantity) for quantity in ("I2", "I2_Q", "I2_A", "I2_ANOVA")]
    assert shares == approx([i2, i2, i2_a, anova], abs=6e-6)
    mean_size = (
        1 / fit.variance_split().error if measure == "SMD" else adjusted_size(studies.batch)[0]
    )
    assert (fit.estimate("Q"), mean_size, *np.ravel(mean_squares(studies.batch))) == approx(
        (q, size, msb, msw), rel=2e-5
    )
    assert fit.estimate("J2") == approx(fit.tau2 / (fit.tau2 + msw), rel=2e-5)


def test_i2_a_from_q_and_sizes_alone():
    found = hm.from_summary(q=106.262, n=hm.datasets.load("jeong2014").n, measure="MEAN").table()
    assert found["estimate"].to_dict() == approx({"I2_Q": 0.91530, "I2_A": 0.54655}, abs=6e-6)
    avery = hm.datasets.load("avery2022")
    assert hm.from_summary(q=6.5002, n1=avery.n1, n2=avery.n2, measure="MD").rows[
        "I2_A"
    ].estimate == approx(0.19575, abs=6e-6)


def test_the_f_interval_is_searles_for_balanced_raw_data():
    rng = np.random.default_rng(1)
    raw = rng.normal(size=(6, 1)) + rng.normal(size=(6, 10))
    fit = hm.DL().fit(hm.Studies(raw.mean(1), raw.var(1, ddof=1) / 10, n=[10] * 6, measure="MEAN"))
    f = stats.f_oneway(*raw).statistic / stats.f.ppf([0.975, 0.025], 5, 54)
    assert limits(fit, "I2_ANOVA") == approx((f - 1) / (f + 9))


def test_i2_a_says_what_it_needs(bcg):
    fit = hm.REML().fit(hm.Studies([0.1, 0.5, 0.9], [0.01] * 3))
    assert "I2_A" not in fit.table().index
    with pytest.raises(hm.HetmodelError, match="sample size"):
        fit.estimate("I2_A")
    with pytest.raises(hm.HetmodelError, match="not for RR"):
        hm.REML().fit(bcg).interval("I2_A")
