"""A family may have any number of parameters, and a tau2 for each study."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import hetmodel as hm
from hetmodel.data.batch import Surface
from hetmodel.families import Family, Known

RNG = np.random.default_rng(4)
GROUP = np.repeat([0, 1, 2], 10)
V = RNG.uniform(0.02, 0.1, 30)
Y = RNG.normal(0.3, np.sqrt(V + np.array([0.2, 1.0, 3.0])[GROUP]))


class ThreeGroups(Family):
    """tau2 is the first group's, and each other group has a factor on it."""

    parameters = ("factor_b", "factor_c")
    defaults = {"mu": "wald"}  # noqa: RUF012

    def tau2_by_study(self, tau2, others):
        factors = (others or {}).values() or (1.0, 1.0)
        return tau2 * ((GROUP == 0) + sum((at == GROUP) * x for at, x in enumerate(factors, 1)))

    def at(self, tau2, others=None, *, rows=None, logs=False):
        variance = V + self.tau2_by_study(np.ravel(tau2)[0], others).ravel()
        found = self.batch.with_variances(variance[None]).at(np.zeros(np.shape(tau2)), logs=logs)
        return Surface(*found)

    def maximise(self, restricted):
        def deviance(x):
            others = dict(zip(self.parameters, np.exp(x[1:]), strict=True))
            return -self.at(np.exp(x[:1]), others, logs=True).full[0]

        tau2, *rest = np.exp(optimize.minimize(deviance, np.zeros(3), tol=1e-9).x)[:, None]
        return tau2, dict(zip(self.parameters, rest, strict=True))

    def draw(self, rng, replicates, mu, tau2, others):
        raise NotImplementedError


class Spread(Family):
    """As 0.2.0 had it: one more parameter, named by `second`, and passed bare."""

    second = "extra"
    defaults = {"mu": "wald"}  # noqa: RUF012

    def variances(self, second):
        return super().variances(None) + (0.0 if second is None else second[:, None])

    def at(self, tau2, second=None, *, rows=None, logs=False):
        return self.batch.at(tau2 + (0.0 if second is None else second), rows=rows, logs=logs)

    def maximise(self, restricted):
        total = Known(self.batch).maximise(restricted)[0]
        return 0.75 * total, 0.25 * total

    def draw(self, rng, replicates, mu, tau2, second):
        effect = rng.normal(mu, np.sqrt(V + tau2 + second), (replicates, len(V)))
        return {"effect": effect, "variance": V, "mu": mu}


def fitted(kind):
    class Mine(hm.Model):
        name, title, family, restricted = "mine", "Mine", kind, False

        def estimate_variances(self, family):
            return family.maximise(False)

    return Mine().fit(hm.Studies(Y, V))


def test_three_parameters_and_a_tau2_for_each_study():
    def deviance(x):
        total = V + np.exp(x[1:])[GROUP]
        return np.sum(np.log(total) + (Y - x[0]) ** 2 / total)

    mu, *logs = optimize.minimize(deviance, np.zeros(4), tol=1e-10).x
    fit, each = fitted(ThreeGroups), np.exp(logs)
    factors = [1.0, fit.estimate("factor_b"), fit.estimate("factor_c")]
    assert [fit.mu, *fit.tau2 * np.array(factors)] == approx([mu, *each], rel=1e-4)
    w = 1 / (V + each[GROUP])
    assert fit.weights == approx(w / w.sum(), rel=1e-4)
    assert fit.se == approx(w.sum() ** -0.5, rel=1e-4)
    shrunken = Y + V * w * (mu - Y)
    assert fit.shrunken()["estimate"].to_numpy() == approx(shrunken, abs=1e-4)
    assert "Mine: 30 studies" in str(fit)


def test_a_family_with_a_second_parameter_runs_as_released():
    fit, whole = fitted(Spread), hm.ML().fit(hm.Studies(Y, V))
    assert [fit.mu, fit.se, fit.estimate("extra")] == approx([whole.mu, whole.se, whole.tau2 / 4])
    assert fit.variances == approx(V + whole.tau2 / 4)
    assert fit.weights == approx(whole.weights)
    w = 1 / fit.variances
    table = fit.table()["estimate"]
    assert table["Q"] == approx(w @ (Y - np.average(Y, weights=w)) ** 2)
    assert table["R_M"] == approx(fit.tau2 / (fit.tau2 + fit.variances.mean()))
    assert np.isnan(fit.test("Q").p)
    assert fit.inference.point.second.item() == fit.estimate("extra")
    table = hm.calibrate(fit, "mu", tau2=[fit.tau2], replicates=400).table()
    assert table["coverage"].between(0.9, 0.98).all()


def test_q_comes_from_a_familys_own_variances():
    class Wider(Spread):
        second, parameters = None, ()

        def at(self, tau2, second=None, *, rows=None, logs=False):
            return self.batch.at(tau2 + 0.5, rows=rows, logs=logs)

        def maximise(self, restricted):
            return np.ones(1), None

    w = 1 / (V + 0.5)
    assert fitted(Wider).estimate("Q") == approx(w @ (Y - np.average(Y, weights=w)) ** 2)


def test_own_variances_that_the_kernels_would_not_see_give_a_warning():
    with pytest.warns(hm.HetmodelWarning, match="read the batch"):
        type("Mine", (Known,), {"variances": lambda self, others: V + 1})
