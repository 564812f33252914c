"""Interval methods that users write."""

import numpy as np
import pytest
from conftest import limits
from pytest import approx
from scipy import optimize, stats

import hetmodel as hm
from hetmodel.inference.measures import VARIANCE, quantity

STUDY = {"design": {"k": 6, "tau2": 0.1, "variance": 0.1}, "run": {"replicates": 40}}


def q_profile(effect, variance, level):
    def gap(tau2, cut):
        w = 1 / (variance + tau2)
        return w @ (effect - w @ effect / w.sum()) ** 2 - cut

    cuts = stats.chi2.ppf([0.5 + level / 2, 0.5 - level / 2], len(effect) - 1)
    return [optimize.brentq(gap, 0, 1e9, (x,), 1e-13) if gap(0, x) > 0 else 0 for x in cuts]


def test_a_q_profile_written_by_hand_gives_every_ratio(bcg):
    hm.interval_method("tau2", "mine")(q_profile)
    fit = hm.fit(bcg)
    for name in ("tau2", "I2", "R_b", "DR"):
        assert limits(fit, name, "mine", 0.9) == approx(limits(fit, name, None, 0.9), rel=1e-8)
    for name in ("CV_B", "M1", "M2"):
        assert limits(fit, name, "mine") == approx(limits(fit, name, "propimp"), rel=1e-3)
    assert fit.methods("tau2")[0] == "q-profile"


def test_vectorised_and_plain_agree_in_a_padded_batch():
    def plain(effect, variance, level):
        return effect.min() - level, effect.max() + variance.sum()

    def many(effect, variance, level):
        return np.nanmin(effect, 1) - level, np.nanmax(effect, 1) + np.nansum(
            variance + 0 * effect, 1
        )

    hm.interval_method("prediction", "plain")(plain)
    hm.interval_method("prediction", "many", vectorised=True)(many)
    fits = hm.DL().fit_many([[0, 1, np.nan], [2, 5, 3]], [1, 2, 4])
    for name in ("plain", "many"):
        assert np.array(limits(fits, "prediction", name, 0.5)).tolist() == [[-0.5, 1.5], [4, 12]]


def test_a_method_is_replaced_and_mistakes_are_named(bcg):
    fit = hm.fit(bcg)
    for answer in ((0.0, 1.0), (0.5, 2.0)):
        hm.interval_method("tau2", "mine")(lambda *_, answer=answer: answer)
        assert limits(fit, "tau2", "mine") == answer
        assert tuple(fit.table(methods={"tau2": "mine"}).loc["tau2"][1:3]) == answer
    for answer, problem in (((2, 1), "Swap"), (3.0, "must return"), ("ab", "must return")):
        hm.interval_method("mu", "bad")(lambda *_, answer=answer: answer)
        with pytest.raises(hm.DataError, match=problem):
            fit.interval("mu", "bad")
    for name in ("q-profile", "propimp"):
        with pytest.raises(hm.DataError, match="another name"):
            hm.interval_method("tau2", name)(q_profile)


def test_a_changed_method_does_not_resume_a_folder(tmp_path):
    study = STUDY | {"run": STUDY["run"] | {"intervals": {"tau2": ["mine"]}}}
    hm.interval_method("tau2", "mine")(q_profile)
    hm.simulate(study, tmp_path)
    hm.interval_method("tau2", "mine")(lambda *_: (0, 1))
    with pytest.raises(hm.DataError, match="another study"):
        hm.simulate(study, tmp_path)


def test_a_method_travels_to_dask():
    from distributed import Client, LocalCluster

    @hm.interval_method("tau2", "mine")
    def mine(effect, variance, level):
        return 0.0, effect.var() / (1 - level)

    run = {"quantities": ["tau2", "M1"], "intervals": {"tau2": ["mine"], "M1": ["mine"]}}
    study = STUDY | {"run": STUDY["run"] | run}
    options = {"n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        found = hm.simulate(study, client=client).table()
    assert found.equals(hm.simulate(study).table())
    assert set(found["interval"]) == {"", "mine"}


def test_using_carries_a_method_to_every_ratio_and_says_where_it_cannot(bcg):
    hm.interval_method("tau2", "mine")(q_profile)
    quantity("span", VARIANCE, "Four SDs.")(lambda p: 4 * np.sqrt(p.tau2))
    fit = hm.fit(bcg).using(tau2="mine")
    assert set(fit.table().loc[["tau2", "I2", "span", "CV_B", "M2"], "method"]) == {"mine"}
    assert "no mine interval" in hm.subgroups(fit, "allocation", tau2="shared").notes[-1]
    text = hm.fit(bcg).using({"tau2": "profile"}).methods_text()
    assert "for tau2, by the profile likelihood; for tau, I2, H2" in text
