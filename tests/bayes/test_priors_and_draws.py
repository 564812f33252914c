"""Priors and independent draws, against SciPy and closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import hetmodel as hm
from hetmodel.bayes.compat import groups_of
from hetmodel.bayes.posterior import SampledPosterior
from hetmodel.inference.measures import QUANTITIES

EXACT = hm.Bayesian(engine="exact", draws=3000, chains=2, seed=4)


@pytest.mark.parametrize(
    ("prior", "sums"),
    [
        (hm.priors.Turner, (81, -191.4, 127.83, 504.716, 204.7503)),
        # One location is -2.85 here and -3.85 there; see the comment beside it.
        (hm.priors.Rhodes, (25, -78.8 + 1, 61.22, 255.723 - 3.85**2 + 2.85**2, 151.0956)),
    ],
)
def test_the_empirical_tables_add_up_to_bayesmetas(prior, sums):
    every = [prior(outcome, x) for outcome in prior.outcomes for x in prior.comparisons]
    figures = np.array([x.log_tau2 for x in (prior(), *every)])
    assert (len(figures), *figures.sum(0), *np.square(figures).sum(0)) == approx(sums, abs=1e-6)


def test_an_empirical_prior_is_a_law_for_the_log_of_tau2():
    for prior, law in (
        (hm.priors.Turner("mortality", "drug-drug"), stats.norm(-4.18, 1.41)),
        (hm.priors.Rhodes("biomarker", "nondrug"), stats.t(5, -3.27, 2.66)),
    ):
        assert prior.cdf([0.05, 0.4]) == approx(law.cdf(2 * np.log([0.05, 0.4])))


@pytest.mark.parametrize(
    ("measure", "tau", "mu"),
    [("OR", 0.5, 4), ("SMCC", 0.5, 4), ("PLO", 1, 4), ("ZCOR", 0.25, 1), ("RD", 0.15, 0.5)],
)
def test_the_default_priors_are_the_manuals(measure, tau, mu):
    priors = EXACT.fit(hm.Studies([0.1, 0.3], [0.1, 0.1], measure=measure)).priors
    assert str(priors) == f"tau ~ HalfNormal({tau}) (default); mu ~ Normal(0, {mu}) (default)"


def test_default_priors_for_raw_means_follow_the_manuals_formulas(partly, lung):
    for studies in (partly, lung):
        priors, u = EXACT.fit(studies).priors, 1 / studies.n1 + 1 / studies.n2
        known = ~np.isnan(studies.variance)
        s = np.sqrt(
            studies.effect.var(ddof=1) + (studies.variance[known].mean() if known.any() else 0)
        )
        sigma = 2 * s / np.sqrt(stats.gmean(u))
        if known.any():
            n, sd = (
                np.r_[tuple(studies.column(x + arm)[known] for arm in "12")] for x in ("n", "sd")
            )
            sigma = max(sigma, 3 * np.sqrt(np.average(sd**2, weights=n - 1)))
        found = priors.tau.scale, priors.mu.mean, priors.mu.sd, priors.sigma.scale
        assert found == approx((2 * s, studies.effect.mean(), 100 * s, sigma))
        assert str(priors).count("(default, scaled to the data)") == 3
    with pytest.raises(hm.DataError, match="no scale"):
        EXACT.fit(hm.Studies([1, 1], n=[5, 9], measure="MEAN"))


@pytest.mark.parametrize("name", ["bcg", "partly"])
def test_every_group_of_draws_follows_its_law(name, request):
    studies = request.getfixturevalue(name)
    posterior = EXACT.fit(studies)
    groups, priors = groups_of(posterior.idata), posterior.priors
    draws, prior = groups["posterior"], groups["prior"]
    assert dict(draws.sizes) == {"chain": 2, "draw": 3000, "study": studies.k}
    for quantity in ("mu", "tau", "prediction", "I2", "M1", *["sigma2"] * (name == "partly")):
        limits = posterior.quantile(quantity, [0.1, 0.5, 0.9])
        assert [(draws[quantity] < x).mean() for x in limits] == approx([0.1, 0.5, 0.9], abs=0.025)
        assert posterior.probability(quantity, above=limits[0]) == approx(0.9, abs=1e-4)
    shrunken = posterior.shrunken(0.8)
    for column, p in (("lower", 0.1), ("estimate", 0.5), ("upper", 0.9)):
        assert (draws["theta"].values < shrunken[column].values).mean((0, 1)) == approx(p, abs=0.03)
    assert posterior.se == approx(float(draws["mu"].std()), rel=0.05)

    def spread(of):
        fitted = (
            of["sigma"].values[..., None] ** 2 * (1 / studies.n1 + 1 / studies.n2)
            if "sigma" in of
            else 0
        )
        within = np.where(np.isnan(studies.variance), fitted, studies.variance)
        return of["mu"].values[..., None], np.sqrt(of["tau"].values[..., None] ** 2 + within)

    assert groups["log_likelihood"]["y"].values == approx(
        stats.norm.logpdf(studies.effect, *spread(draws))
    )
    standard = [
        stats.norm.cdf(groups["posterior_predictive"]["y"], *spread(draws)),
        stats.norm.cdf(groups["prior_predictive"]["y"], *spread(prior)),
        stats.norm.cdf(prior["mu"], priors.mu.mean, priors.mu.sd),
        stats.norm.cdf(prior["prediction"], prior["mu"], prior["tau"]),
        stats.halfnorm.cdf(prior["tau"], 0, priors.tau.scale),
    ]
    assert min(stats.kstest(np.ravel(x), "uniform").pvalue for x in standard) > 0.001
    assert groups["observed_data"]["y"].values == approx(studies.effect)
    assert groups["constant_data"]["v"].values == approx(studies.variance, nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        "half-normal(0.5)",
        "half-t(0.5, 3)",
        "exponential(0.4)",
        "log-normal(-1, 0.7)",
        "uniform(0.1, 2)",
    ],
)
def test_the_bayes_factor_for_tau_under_each_family(text):
    y, v = np.array([0.1, 0.8, -0.3]), np.array([0.05, 0.1, 0.08])
    prior = hm.priors.parse(text)

    def evidence(tau):
        return stats.multivariate_normal.pdf(y, cov=np.diag(v + tau**2) + 4)

    full = np.mean([evidence(tau) for tau in prior.quantile((np.arange(400) + 0.5) / 400)])
    posterior = hm.Bayesian(prior, "normal(0, 2)", engine="exact").fit(hm.Studies(y, v))
    assert posterior.bayes_factor("tau") == approx(evidence(0) / full, rel=2e-3)


def test_the_priors_of_a_sensitivity_analysis(bcg):
    fits = hm.prior_sensitivity(hm.datasets.load("bcg", measure="OR")).fits
    halves = ["HalfNormal(0.5)", "HalfNormal(0.25)", "HalfNormal(1)"]
    assert list(fits) == [
        *halves,
        "HalfCauchy(0.5)",
        "Uniform(0, 5)",
        "Turner(any, any)",
        "mu ~ Flat()",
        "mu ~ Normal(0, 1)",
    ]


def test_diagnostics_name_each_problem_and_only_those():
    from hetmodel.bayes.idata import Diagnostics

    def problems(r_hat=1.01, bulk=400, tail=400, divergences=0):
        return Diagnostics(
            {"a": 1.0, "b": r_hat}, {"a": bulk}, {"a": tail}, {}, divergences
        ).problems

    assert problems() == []
    assert problems(r_hat=1.02, tail=399, divergences=2) == [
        "2 divergences",
        "R-hat is 1.020, not 1.01 or less",
        "an effective sample size is 399, not 400 or more",
    ]


def test_probabilities_from_draws_and_the_bounds_of_a_uniform(bcg):
    priors = hm.Bayesian(engine="exact").fit(bcg).priors
    draws = {"mu": np.arange(8.0).reshape(2, 4), "tau": np.ones((2, 4))}
    found = SampledPosterior(bcg.batch, priors, draws).cdf(QUANTITIES["mu"], np.array([-1, 2, 6.5]))
    assert found.tolist() == [[0, 3 / 8, 7 / 8]]
    with pytest.raises(hm.DataError, match="0 <= lower"):
        hm.priors.Uniform(-1, 2)
