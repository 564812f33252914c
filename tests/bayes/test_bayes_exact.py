"""The exact engine against bayesmeta, brute force, and simulation-based calibration."""

import numpy as np
import pytest
from conftest import limits
from pytest import approx
from scipy import integrate, stats

import hetmodel as hm
from hetmodel import priors
from hetmodel.inference.measures import QUANTITIES

WIDE = priors.Normal(0, 4)


def exact(tau=None, mu=WIDE, sigma=None):
    return hm.Bayesian(tau, mu, sigma, engine="exact")


@pytest.mark.parametrize(
    ("prior", "tau", "mu", "prediction"),
    [
        (
            priors.HalfNormal(0.5),
            (0.34542, 0.55361, 0.90164),
            (-1.0886, -0.7077, -0.3457),
            (-1.9556, -0.7070, 0.5188),
        ),
        (
            priors.Turner(),
            (0.33132, 0.53369, 0.90249),
            (-1.0797, -0.7054, -0.3521),
            (-1.9241, -0.7047, 0.4894),
        ),
    ],
)
def test_bayesmeta(bcg, prior, tau, mu, prediction):
    # Turner's prior is refused for risk ratios, so the reference's log RRs are passed as log ORs.
    posterior = exact(prior).fit(hm.Studies(bcg.effect, bcg.variance, measure="OR"))
    for name, expected in (("tau", tau), ("mu", mu), ("prediction", prediction)):
        assert posterior.quantile(name, [0.025, 0.5, 0.975]) == approx(expected, abs=5e-4)
        assert posterior.table().loc[name, ["lower", "estimate", "upper"]].tolist() == approx(
            expected, abs=5e-4
        )


class Brute:
    """The posterior on a dense grid of log tau, with SciPy's densities."""

    def __init__(self, y, v, density, low=1e-14, high=1e6):
        self.tau = np.geomspace(low, high, 40_001)
        self.mean, self.sd, log = np.empty((3, len(self.tau)))
        for part in np.array_split(np.arange(len(self.tau)), 40):
            w = 1 / (v + self.tau[part, None] ** 2)
            precision = w.sum(1) + 1 / 16
            self.mean[part], self.sd[part] = w @ y / precision, precision**-0.5
            log[part] = 0.5 * (
                np.log(w).sum(1) - np.log(precision) - w @ y**2 + self.mean[part] ** 2 * precision
            )
        self.density = np.exp(log - log.max()) * density(self.tau) * self.tau
        self.below = integrate.cumulative_simpson(self.density, initial=0)
        self.evidence = np.log(self.below[-1] * np.log(self.tau[1] / self.tau[0])) + log.max()
        self.at_zero = log[0]

    def average(self, values):
        return integrate.simpson(self.density * values) / self.below[-1]

    def cdf(self, name, x):
        if name == "tau":
            return np.interp(x, self.tau, self.below) / self.below[-1]
        if name == "CV_B":
            return self.average(
                sum(stats.norm.cdf((side * self.mean - self.tau / x) / self.sd) for side in (1, -1))
            )
        return self.average(
            stats.norm.cdf(x, self.mean, np.hypot(self.sd, self.tau * (name == "prediction")))
        )


PRIORS = [
    (priors.HalfNormal(0.5), stats.halfnorm(scale=0.5).pdf),
    (priors.HalfCauchy(1), stats.halfcauchy().pdf),
    (priors.HalfT(0.5, 3), lambda t: 2 * stats.t(3, scale=0.5).pdf(t)),
    (priors.Exponential(0.3), stats.expon(scale=0.3).pdf),
    (priors.LogNormal(-1, 0.8), stats.lognorm(0.8, scale=np.exp(-1)).pdf),
    (priors.Uniform(0.05, 2), stats.uniform(0.05, 1.95 + 1e-9).pdf),
    (priors.Rhodes(), lambda t: stats.t(5, -3.44, 2.59).pdf(2 * np.log(t)) * 2 / t),
]


@pytest.mark.parametrize(
    ("k", "tau", "mu"),
    [(2, 0.3, 0.2), (3, 0.0, 1.0), (10, 0.3, 9.0), (100, 0.0, 0.0), (1000, 0.3, 0.5)],
)
@pytest.mark.parametrize(("prior", "density"), PRIORS, ids=lambda x: type(x).__name__)
def test_brute_force(prior, density, k, tau, mu):
    rng = np.random.default_rng(k)
    v = rng.uniform(0.01, 0.3, k)
    y = rng.normal(mu, np.sqrt(v + tau**2))
    ends = (
        (0.05, 2)
        if isinstance(prior, priors.Uniform)
        else (1e-3, 10)
        if k == 1000
        else (1e-40 if isinstance(prior, priors.Rhodes) else 1e-12, 1e6)
    )
    brute, posterior = (
        Brute(y, v, density, *ends),
        exact(prior).fit(hm.Studies(y, v, measure="SMD")),
    )
    p = np.array([0.025, 0.5, 0.975])
    for name in ("tau", "mu", "prediction", "CV_B"):
        for target, x in zip(p, posterior.quantile(name, p), strict=True):
            step = 1e-4 * (abs(x) if name in ("tau", "CV_B") else 1)
            assert brute.cdf(name, x - step) < target < brute.cdf(name, x + step)
            assert posterior.probability(name, below=x) == approx(target, abs=1e-6)


def test_bayes_factors_shrinkage_and_hdi(bcg):
    posterior = exact(priors.HalfNormal(0.5)).fit(bcg)
    brute = Brute(bcg.effect, bcg.variance, stats.halfnorm(scale=0.5).pdf)
    assert posterior.bayes_factor("mu") == approx(0.04762, abs=5e-5)
    assert posterior.bayes_factor("mu") == approx(
        brute.average(stats.norm.pdf(0, brute.mean, brute.sd)) / stats.norm.pdf(0, 0, 4)
    )
    assert np.log(posterior.bayes_factor("tau")) == approx(brute.at_zero - brute.evidence, abs=1e-6)
    assert posterior.se == approx(
        np.sqrt(brute.average(brute.sd**2 + brute.mean**2) - brute.average(brute.mean) ** 2)
    )
    pull = bcg.variance[0] / (bcg.variance[0] + brute.tau**2)
    first = stats.norm(
        bcg.effect[0] + pull * (brute.mean - bcg.effect[0]),
        np.sqrt(pull * brute.tau**2 + (pull * brute.sd) ** 2),
    )
    assert [
        brute.average(first.cdf(x))
        for x in posterior.shrunken().iloc[0][["lower", "estimate", "upper"]]
    ] == approx([0.025, 0.5, 0.975])
    lower, upper = limits(posterior, "tau", "hdi")
    assert brute.cdf("tau", upper) - brute.cdf("tau", lower) == approx(0.95, abs=1e-5)
    assert np.divide(*np.interp([lower, upper], brute.tau, brute.density / brute.tau)) == approx(
        1, abs=1e-3
    )
    assert exact().fit(hm.Studies([0.1, 0.12, 0.11], [0.1] * 3)).interval("tau", "hdi").lower == 0
    assert posterior.probability("mu", above=1.0, natural=True) == approx(1 - brute.cdf("mu", 0))
    assert posterior.probability("M1", below=0.5) == approx(brute.cdf("CV_B", 1))


@pytest.mark.parametrize(
    ("which", "scale", "sigmas"), [("lung", 5.0, (0, 40)), ("partly", 50.0, (32, 52))]
)
def test_missing_variances_against_a_grid(which, scale, sigmas, request):
    studies = request.getfixturevalue(which)
    posterior = exact(priors.HalfNormal(scale), priors.Flat(), priors.HalfNormal(2 * scale)).fit(
        studies
    )
    steps = (np.arange(700) + 0.5) / 700
    tau, sigma = np.meshgrid(3.5 * scale * steps, sigmas[0] + np.ptp(sigmas) * steps)
    dof, pooled = np.nan_to_num(np.ravel(studies.batch.within))
    v = np.where(
        np.isnan(studies.variance),
        sigma[..., None] ** 2 * (1 / studies.n1 + 1 / studies.n2),
        studies.variance,
    )
    w = 1 / (v + tau[..., None] ** 2)
    mean = w @ studies.effect / w.sum(-1)
    log = (
        np.log(w).sum(-1)
        - np.log(w.sum(-1))
        - (w * (studies.effect - mean[..., None]) ** 2).sum(-1)
    )
    log -= (
        (tau / scale) ** 2
        + (sigma / scale / 2) ** 2
        + dof * (2 * np.log(sigma) + pooled / sigma**2)
    )
    weights = np.exp(0.5 * (log - log.max()))
    below = [
        np.average(stats.norm.cdf(x, mean, w.sum(-1) ** -0.5), weights=weights)
        for x in limits(posterior, "mu")
    ]
    assert below == approx([0.025, 0.975], abs=1e-5)
    for name, axis, edges in (
        ("tau", 0, 3.5 * scale * (steps + 0.5 / 700)),
        ("sigma2", 1, (sigmas[0] + np.ptp(sigmas) * (steps + 0.5 / 700)) ** 2),
    ):
        assert np.interp(
            limits(posterior, name), edges, weights.sum(axis).cumsum() / weights.sum()
        ) == approx([0.025, 0.975], abs=1e-4)
    for name, values in (
        ("J2", tau**2 / (tau**2 + sigma**2)),
        ("R_b", (tau[..., None] ** 2 * w).mean(-1)),
        ("DR", np.sqrt((1 / v).sum(-1) / w.sum(-1))),
    ):
        middles = (weights.cumsum(1) - weights / 2) / weights.sum()
        below = [sum(map(np.interp, [x] * 700, values, middles)) for x in limits(posterior, name)]
        assert below == approx([0.025, 0.975], abs=1e-4)


def test_statistics_of_the_data_ignore_the_prior(bcg):
    posterior, fit = exact(mu=priors.Normal(3, 0.01)).fit(bcg), hm.DL().fit(bcg)
    for name in ("Q", "I2_Q", "I2_r"):
        assert posterior.estimate(name) == fit.estimate(name)
    assert limits(posterior, "I2_Q", "q-profile") == limits(fit, "I2_Q", "q-profile")


def calibration_p_values(count, lacking, seed=1, k=6):
    """Kolmogorov-Smirnov tests that the truth's posterior rank is uniform when it is drawn from the
    prior.
    """
    rng = np.random.default_rng(seed)
    mu, tau, sigma = (
        rng.normal(0, 4, (count, 1)),
        np.abs(rng.normal(0, 0.5, (count, 1))),
        rng.lognormal(0.5, 0.4, (count, 1)),
    )
    n = rng.integers(5, 80, (count, k))
    true = np.where(np.arange(k) < lacking, sigma**2, 2.0) / n
    reported = np.where(np.arange(k) < lacking, np.nan, true)
    model = exact(priors.HalfNormal(0.5), WIDE, priors.LogNormal(0.5, 0.4))
    samples = sigma**2 * rng.chisquare(n - 1) / (n - 1)
    fits = model.fit_many(
        rng.normal(mu, np.sqrt(true + tau**2)), reported, n=n, sample_variance=samples
    )
    truth = {
        "mu": mu,
        "tau": tau,
        "prediction": rng.normal(mu, tau),
        "M1": tau / (tau + np.abs(mu)),
    }
    truth |= {"sigma2": sigma**2, "J2": tau**2 / (tau**2 + sigma**2)} if lacking else {}
    with np.errstate(all="ignore"):
        return {
            name: stats.kstest(fits.inference.cdf(QUANTITIES[name], x)[:, 0], "uniform").pvalue
            for name, x in truth.items()
        }


@pytest.mark.parametrize(("count", "lacking"), [(5000, 0), (200, 6), (200, 3)])
def test_simulation_based_calibration(count, lacking):
    assert min(calibration_p_values(count, lacking).values()) > 0.002


def test_default_priors_are_proper_printed_and_follow_the_units(bcg):
    assert "tau ~ HalfNormal(0.5) (default); mu ~ Normal(0, 4) (default)" in str(
        hm.Bayesian(engine="exact").fit(bcg)
    )
    days = hm.datasets.load("normand1999")
    hours = hm.Studies(24 * days.effect, 576 * days.variance, measure="MD")
    one, other = (hm.Bayesian(engine="exact").fit(studies) for studies in (days, hours))
    assert other.priors.tau.scale == approx(24 * one.priors.tau.scale)
    with pytest.raises(hm.UnavailableError, match="scaled to these same data"):
        one.bayes_factor("mu")
    with pytest.raises(hm.UnavailableError, match="proper"):
        exact(mu=priors.Flat()).fit(bcg).bayes_factor("tau")


@pytest.mark.parametrize(("prior", "density"), PRIORS, ids=lambda x: type(x).__name__)
def test_a_prior_agrees_with_scipy_and_with_its_own_text(prior, density):
    low, high = prior.quantile([0.2, 0.7])
    assert integrate.quad(density, low, high)[0] == approx(0.5) == prior.cdf(high) - prior.cdf(low)
    assert priors.parse(str(prior)) == prior
    one = exact(prior).fit(hm.Studies([0.3], [1e12], measure="SMD"))  # data that say nothing
    assert one.quantile("tau", [0.2, 0.7]) == approx([low, high], rel=1e-4)
    assert one.bayes_factor("tau") == approx(1, abs=1e-3)


def test_the_empirical_tables_are_additive_as_their_models_are():
    for family in (priors.Turner, priors.Rhodes):
        locations = np.array(list(family.outcomes.values()))[:, ::2]
        assert np.ptp(locations - locations[:, :1], axis=0).max() < 0.021
    assert priors.parse("turner(pain, drug-placebo)").log_tau2 == (-1.83, 1.52)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda bcg: exact(priors.Turner()).fit(bcg), "made for OR"),
        (lambda bcg: exact(priors.Rhodes()).fit(hm.datasets.load("normand1999")), "made for SMD"),
        (lambda bcg: priors.Turner("pain"), "both"),
        (lambda bcg: priors.HalfNormal(-1), "above 0"),
        (lambda bcg: priors.parse("half-normal"), r"HalfNormal\(scale\)"),
        (lambda bcg: hm.Bayesian(tau_prior=WIDE), "tau_prior cannot"),
        (lambda bcg: hm.Bayesian().fit_many([[1, 2]], [[1, 1]]), "exact"),
    ],
)
def test_refusals(bcg, make, words):
    with pytest.raises(hm.DataError, match=words):
        make(bcg)


def test_prior_sensitivity(bcg):
    table = hm.prior_sensitivity(bcg).table()
    assert list(table.index[:3]) == ["HalfNormal(0.5)", "HalfNormal(0.25)", "HalfNormal(1)"]
    assert table["tau2"].iloc[1] < table["tau2"].iloc[0] == approx(0.55361**2, abs=1e-4)
