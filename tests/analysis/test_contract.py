"""Every model keeps the contract, and each clause can be broken."""

import threading

import numpy as np
import pytest

import hetmodel as hm
from hetmodel.models.base import MODELS


@pytest.mark.parametrize("name", list(MODELS))
def test_every_registered_model(name):
    assert hm.check_model(name) is None


def locked(lock):
    return lambda effect, variance: effect.var() * (not lock.locked())


BREACHES = {
    "units": hm.Estimator(lambda effect, variance: max(effect.var(), 0.01)),
    "sign": hm.Estimator(lambda effect, variance: effect.max() ** 2),
    "order": hm.Estimator(lambda effect, variance: np.diff(effect)[0] ** 2),
    "batch": hm.Estimator(lambda effect, variance: np.nanvar(effect), vectorised=True),
    "pickling": hm.Estimator(locked(threading.Lock())),
}


@pytest.mark.parametrize("clause", BREACHES)
def test_a_breach_is_named(clause):
    with pytest.raises(hm.ContractError, match=f"breaks '{clause}'"):
        hm.check_model(BREACHES[clause])
    hm.check_model(BREACHES[clause], skip=[clause])


def test_no_estimate_is_a_breach():
    with pytest.raises(hm.ContractError, match="gives no"):
        hm.check_model(hm.Estimator(lambda effect, variance: np.nan))


def test_either_name_of_the_hook_works(bcg):
    class Old(hm.REML):
        def _tau2(self, batch):
            return 2 * super()._tau2(batch)

    class New(Old):
        def estimate_tau2(self, batch):
            return 3 * super().estimate_tau2(batch)

    assert (Old().fit(bcg).tau2, New().fit(bcg).tau2) == pytest.approx(
        np.array([2, 6]) * 0.3132433, rel=1e-6
    )


def test_a_model_that_takes_our_name_or_ignores_moderators_is_warned_of(bcg):
    with pytest.warns(hm.HetmodelWarning, match="another name"):

        class Mine(hm.Model):
            name = title = "REML"

            def estimate_tau2(self, batch):
                return np.nanvar(batch.effect, axis=1)

    assert hm.fit(bcg).model == hm.REML()
    with pytest.warns(hm.HetmodelWarning, match="ignore them"):
        Mine().regress(bcg, "latitude")
