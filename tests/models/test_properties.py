"""Invariants that must hold for any studies, under every model and interval method."""

import numpy as np
import pytest
from conftest import limits
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.special import logit

import hetmodel as hm
from hetmodel.inference.measures import QUANTITIES

KNOWN = [hm.DL(), hm.REML(), hm.ML(), hm.PM(), hm.HE(), hm.HS(), hm.SJ(), hm.CommonEffect()]
EXACT = hm.Bayesian(engine="exact")
# Each model, with how many of the first studies lack a variance.
CASES = [
    *((model, 0) for model in (*KNOWN, EXACT)),
    (hm.Imputed(), 1),
    *((hm.Sangnawakij(reml), lacking) for reml, lacking in ((False, 99), (True, 2))),
]
POWERS = {"mu": 1, "prediction": 1, "tau": 1, "tau2": 2, "sigma2": 2}
cases = pytest.mark.parametrize(("model", "lacking"), CASES, ids=lambda x: getattr(x, "name", x))


@st.composite
def arrays(draw, least=3):
    rng, k = np.random.default_rng(draw(st.integers(0, 10**9))), draw(st.integers(least, 12))
    n = rng.choice(np.arange(4.0, 200), k, replace=False)
    variance = rng.uniform(0.3, 3, k) / n
    spread = draw(st.sampled_from([0.0, 0.02, 1.0]))
    return (
        draw(st.sampled_from([0.0, 0.5, -3.0])) + rng.standard_t(4, k) * np.sqrt(variance + spread),
        variance,
        n,
    )


def hidden(variance, lacking):
    return np.where(np.arange(len(variance)) < lacking, np.nan, variance)


def fitted(model, effect, variance, n):
    return model.fit(hm.Studies(effect, variance, n=n, measure="MEAN"))


def everything(fit, level=0.95, skip=("bootstrap", "hdi")):
    """(quantity, method) -> estimate, lower, upper. One measure stands for those that share its
    code.
    """
    found = {}
    for name in fit.quantities:
        found[name, None] = np.array([fit.estimate(name)] * 3)
        for at, method in enumerate(fit.methods(name)):
            slow = method == "pivot" and fit.model.name == "Sangnawakij"
            if (
                method not in skip
                and not slow
                and (at == 0 or name in ("mu", "prediction", "tau2", "J2", "M1", "I2_Q"))
            ):
                found[name, method] = np.array(
                    [fit.estimate(name), *limits(fit, name, method, level)]
                )
    return found


@cases
@settings(max_examples=6)
@given(arrays(), st.sampled_from([1e-6, -1.0, 37.0, -1e6]), st.randoms(use_true_random=False))
def test_units_sign_and_order_change_nothing(model, lacking, data, unit, random):
    effect, variance, n = data[0], hidden(data[1], lacking), data[2]
    order = random.sample(range(len(n)), len(n))
    after = everything(fitted(model, unit * effect[order], unit**2 * variance[order], n[order]))
    for key, values in everything(fitted(model, effect, variance, n)).items():
        power = POWERS.get(key[0], 0)
        found = after[key] / (unit if key[0] in ("mu", "prediction") else abs(unit)) ** power
        found = found[[0, 2, 1]] if key[0] in ("mu", "prediction") and unit < 0 else found
        rel = 1e-4 if key[1] == "integrated" else 2e-5  # its quadrature over two variances
        assert found == approx(values, rel=rel, abs=1e-6, nan_ok=True), key


@cases
@settings(max_examples=10)
@given(arrays(least=3), st.sampled_from([-40.0, 1e6]))
def test_the_origin_moves_only_the_mean(model, lacking, data, shift):
    before, after = (
        fitted(model, data[0] + by, hidden(data[1], lacking), data[2]) for by in (0, shift)
    )
    assert after.tau2 == approx(before.tau2, rel=1e-6, abs=1e-8)
    assert np.subtract(limits(after, "mu"), shift) == approx(limits(before, "mu"), abs=1e-6)


@cases
@settings(max_examples=3)
@given(st.lists(arrays(), min_size=2, max_size=3))
def test_a_batch_equals_its_single_fits(model, lacking, rows):
    rows = [(effect, hidden(variance, lacking), n) for effect, variance, n in rows]
    padded = np.full((3, len(rows), 13), np.nan)
    for at, row in enumerate(rows):
        padded[:, at, 1 : len(row[0]) + 1] = row
    batch = everything(model.fit_many(padded[0], padded[1], n=padded[2], measure="MEAN"), skip=())
    for at, row in enumerate(rows):
        for key, values in everything(fitted(model, *row), skip=()).items():
            assert batch[key][:, at] == approx(values, rel=1e-6, abs=1e-9, nan_ok=True), key


@cases
@settings(max_examples=8)
@given(arrays(), st.sampled_from([(0.5, 0.8), (0.9, 0.95), (0.95, 0.999)]))
def test_shares_stay_in_range_and_a_higher_level_never_narrows(model, lacking, data, levels):
    fit = fitted(model, data[0], hidden(data[1], lacking), data[2])
    narrow, wide = (everything(fit, level) for level in levels)
    for key, values in wide.items():
        if np.isnan(values).any():
            assert key[1] == "wald" or key[0] == "H2", key
            continue
        assert values[1] <= values[2], key
        assert not QUANTITIES[key[0]].is_share or 0 <= values.min() <= values.max() <= 1, key
        assert values[1] <= narrow[key][1] + 1e-7, key
        assert values[2] >= narrow[key][2] - 1e-7, key
    if "I2" in fit.quantities:
        assert fit.estimate("I2_A") <= fit.estimate("I2") + 1e-12


@given(
    arrays(least=2),
    st.sampled_from([case for case in CASES if case[0].name not in ("common", "Bayesian")]),
)
def test_the_ratio_measures_are_one_measure(data, case):
    fit = fitted(
        case[0],
        data[0],
        hidden(data[1], min(case[1], len(data[1]) - 1) if case[1] == 2 else case[1]),
        data[2],
    )
    for method in ("propimp", "alpha-adjusted", "wald", "both"):
        cv, m1, m2 = (
            np.array([fit.estimate(name), *limits(fit, name, method)])
            for name in ("CV_B", "M1", "M2")
        )
        moderate = (cv < 1e3) | np.isinf(cv)
        with np.errstate(divide="ignore"):
            assert logit(m1)[moderate] == approx(np.log(cv)[moderate], abs=1e-7)
            assert logit(m2)[moderate & (m2 > 1e-300)] == approx(
                2 * np.log(cv)[moderate & (m2 > 1e-300)], abs=1e-6
            )
    outer, inner = limits(fit, "M1", "propimp"), limits(fit, "M1", "alpha-adjusted")
    assert outer[0] <= inner[0] + 1e-8
    assert outer[1] >= inner[1] - 1e-8
