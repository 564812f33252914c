"""Each family's terms for a PyMC model, added up by SciPy and set against the plain density."""

from types import SimpleNamespace

import numpy as np
import pytest
from conftest import frame
from pytest import approx
from scipy import special, stats

import hetmodel as hm


class Evaluator:
    """Takes PyMC's calls with numbers for variables, and sums the log density."""

    math = SimpleNamespace(
        sqrt=np.sqrt, log=np.log, exp=np.exp, sum=np.sum, logsumexp=special.logsumexp
    )

    def __init__(self, free=None):
        self.total, self.free, self.named = 0.0, free, {}
        self.Flat = lambda name, dims: free
        self.Deterministic = lambda name, value, dims: self.named.setdefault(name, value)
        self.Potential = lambda name, value: self.add(value)
        self.Normal = lambda name, mu, sigma, observed, dims: self.add(
            stats.norm.logpdf(observed, mu, sigma)
        )
        self.Poisson = lambda name, mean, observed, dims: self.add(
            stats.poisson.logpmf(observed, mean)
        )
        self.Binomial = lambda name, n, logit_p, observed, dims: self.add(
            stats.binom.logpmf(observed, n, special.expit(logit_p))
        )

    def add(self, values):
        self.total += np.sum(values)


def density(family, mu, sds, sigma=None, free=None):
    pm = Evaluator(free)
    variance = family.observe(pm, np.hypot.reduce(sds), sigma and {"sigma2": sigma})
    family.add_effects(pm, mu, variance, sds)
    return pm


Y, V = np.array([0.3, -0.2, 0.9, 0.5, 1.4]), np.array([0.1, 0.05, 0.2, 0.15, 0.3])
N = np.array([20.0, 35, 12, 50, 18])


def test_known_and_missing_variances():
    family = hm.REML().fit(hm.Studies(Y, V)).inference.family
    wanted = stats.norm.logpdf(Y, 0.4, np.sqrt(V + 0.49)).sum()
    assert density(family, 0.4, [0.7]).total == approx(wanted)

    studies = hm.Studies(Y, np.r_[V[:3], np.nan, np.nan], n=N, measure="MEAN")
    family = hm.Sangnawakij().fit(studies).inference.family

    def plain(sigma):
        effects = stats.norm.logpdf(Y, 0.4, np.sqrt(np.r_[V[:3], sigma**2 / N[3:]] + 0.49))
        sds = stats.gamma.logpdf((V * N)[:3], (N[:3] - 1) / 2, scale=2 * sigma**2 / (N[:3] - 1))
        return effects.sum() + sds.sum()

    one, two = (density(family, 0.4, [0.7], sigma).total - plain(sigma) for sigma in (1.3, 2.1))
    assert one == approx(two)


@pytest.mark.parametrize("rho", [0.0, 0.4])
def test_clusters(rho):
    cluster = np.array([0, 1, 0, 1, 0])
    fit = hm.Multilevel(rho).fit(hm.Studies(Y, V, cluster=cluster))
    same = cluster[:, None] == cluster
    covariance = same * (0.36 + rho * np.sqrt(np.outer(V, V))) + np.diag(0.09 + (1 - rho) * V)
    wanted = stats.multivariate_normal.logpdf(Y, np.full(5, 0.4), covariance)
    found = density(fit.inference.family, 0.4, [0.6, 0.3]).total
    assert found == approx(wanted + 2.5 * np.log(2 * np.pi))


A, C = np.array([3, 0, 900]), np.array([7, 4, 700])
N1, N2 = np.array([40, 25, 4000]), np.array([50, 20, 4200])
TABLES = {"events1": A, "n1": N1, "events2": C, "n2": N2}
LAWS = {
    "OR": (TABLES, lambda x: stats.nchypergeom_fisher.logpmf(A, N1 + N2, N1, A + C, np.exp(x))),
    "RR": (TABLES, lambda x: stats.binom.logpmf(A, A + C, 1 / (1 + N2 / N1 / np.exp(x)))),
    "PLO": ({"events": A, "n": N1}, lambda x: stats.binom.logpmf(A, N1, special.expit(x))),
    "IRLN": ({"events": A, "time": N1}, lambda x: stats.poisson.logpmf(A, N1 * np.exp(x))),
}


@pytest.mark.parametrize("measure", LAWS)
def test_counts(measure):
    """The density of the sampled z is that of theta, times the slope of theta by z."""
    columns, law = LAWS[measure]
    family = hm.GLMM().fit(frame(measure, **columns)).inference.family
    z = np.array([0.3, -1.2, 4.0])
    pm, moved = (density(family, -0.5, [0.8], free=x) for x in (z, z + 1))
    theta = pm.named["theta"]
    slope = moved.named["theta"] - theta
    wanted = law(theta) + stats.norm.logpdf(theta, -0.5, 0.8) + np.log(slope)
    assert pm.total == approx(wanted.sum() + 1.5 * np.log(2 * np.pi))
    y, v = family.batch.effect[0], family.batch.variance[0]
    assert theta - slope * z == approx((y / v - 0.5 / 0.64) / (1 / v + 1 / 0.64))
