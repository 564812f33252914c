"""The PyMC engine, ArviZ, and saved posteriors. CI runs these on PyMC 5 and 6."""

import numpy as np
import pytest
from conftest import DATA
from pytest import approx

import hetmodel as hm
from hetmodel.bayes.compat import groups_of, library

pytestmark = pytest.mark.pymc


def agreement(sampled, exact, names=("mu", "tau")):
    """The largest gap between the two posteriors' distribution functions, in Monte Carlo errors."""
    found, p = sampled.diagnostics, np.array([0.05, 0.5, 0.95])
    error = np.sqrt(p * (1 - p) / min(*found.ess_bulk.values(), *found.ess_tail.values()))
    gaps = [
        [sampled.probability(name, below=x) for x in exact.quantile(name, p)] - p for name in names
    ]
    return np.abs(gaps / error).max()


def check(posterior, exact, names):
    found = posterior.diagnostics
    assert (found.divergences, found.problems) == (0, [])
    assert min(found.ess_bulk.values()) >= 1000
    assert agreement(posterior, exact, names) < 4


@pytest.fixture(scope="module")
def posterior():
    return hm.Bayesian(seed=1).fit(hm.datasets.load("bcg"))


@pytest.mark.parametrize("name", ["avery2022", "lung_surgery", "partly"])
def test_it_agrees_with_the_exact_engine(name, partly):
    studies = partly if name == "partly" else hm.datasets.load(name)
    check(
        hm.Bayesian(seed=1).fit(studies),
        hm.Bayesian(engine="exact").fit(studies),
        ("mu", "tau", "prediction", "J2", "M1"),
    )


def test_without_nutpie_with_a_heavy_tailed_prior_and_a_seed(monkeypatch):
    monkeypatch.setattr("hetmodel.bayes.sampling.find_spec", lambda name: None)
    monkeypatch.setattr("hetmodel.bayes.sampling.version", pytest.fail)
    studies = hm.datasets.load("normand1999", measure="SMD")
    model = hm.Bayesian(hm.priors.Rhodes(), hm.priors.Flat(), seed=3, draws=500, tune=300, chains=2)
    first = model.fit(studies)
    assert (
        agreement(first, hm.Bayesian(model.tau_prior, model.mu_prior, engine="exact").fit(studies))
        < 4
    )
    assert first.table().equals(model.fit(studies).table())
    with pytest.raises(hm.HetmodelError, match="'nutpie' extra"):
        hm.Bayesian(sampler="nutpie").fit(studies)


def test_a_poor_run_warns(bcg):
    with pytest.warns(hm.HetmodelWarning, match="effective sample size"):
        assert "did poorly" in str(hm.Bayesian(draws=20, tune=20).fit(bcg))


def test_the_summary_and_the_methods_paragraph(posterior, bcg):
    check(posterior, hm.Bayesian(engine="exact").fit(bcg), ("mu", "tau", "I2", "CV_B"))
    assert all(
        words in str(posterior)
        for words in ("R-hat", "bulk ESS", "tail ESS", "Monte Carlo error", "0 divergences")
    )
    assert all(
        words in posterior.methods_text()
        for words in ("half-normal with scale 0.5", "NUTS", "seed 1", "R-hat")
    )
    exact = hm.Bayesian(engine="exact").fit(bcg)
    assert posterior.shrunken().to_numpy() == approx(exact.shrunken().to_numpy(), abs=0.06)
    assert posterior.interval("tau", "hdi").upper == approx(
        exact.interval("tau", "hdi").upper, abs=0.03
    )


def test_arviz_just_works(posterior, bcg):
    import matplotlib

    matplotlib.use("agg")
    arviz, groups = library("arviz"), groups_of(posterior.idata)
    assert {
        "prior",
        "prior_predictive",
        "posterior_predictive",
        "log_likelihood",
        "sample_stats",
    } <= set(groups)
    assert tuple(groups["posterior"]["study"].values) == bcg.labels
    assert {"mu", "I2", "CV_B", "M1", "M2", "prediction"} <= set(
        arviz.summary(posterior.idata).index
    )
    loo = arviz.loo(posterior.idata)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == approx(-14.6, abs=1)
    assert arviz.plot_forest(posterior.idata, var_names=["theta"]) is not None


def test_the_model_can_be_extended(bcg):
    from scipy import stats

    model = hm.Bayesian().pymc_model(bcg)
    with model:
        library("pymc").Deterministic("ratio", np.exp(model["mu"]))
    density = model.compile_logp(jacobian=False)({"mu": -0.5, "tau_log__": np.log(0.4)})
    expected = stats.norm.logpdf(bcg.effect, -0.5, np.sqrt(bcg.variance + 0.16)).sum()
    assert density == approx(
        expected + stats.norm.logpdf(-0.5, 0, 4) + stats.halfnorm.logpdf(0.4, scale=0.5)
    )


@pytest.mark.parametrize(
    "text",
    [
        "half-cauchy(2)",
        "half-t(0.5, 3)",
        "exponential(0.3)",
        "lognormal(-1, 0.8)",
        "uniform(0.1, 2)",
    ],
)
def test_a_prior_means_the_same_to_both_engines(text):
    pm, prior = library("pymc"), hm.priors.parse(text)
    with pm.Model():
        density = pm.logp(prior.pymc(pm, "tau"), 0.4).eval(mode="FAST_COMPILE")
    assert np.exp(density) == approx((prior.cdf(0.40001) - prior.cdf(0.39999)) / 2e-5, rel=1e-5)


def test_regression_agrees_with_the_exact_engine(bcg):
    sampled, exact = (
        hm.Bayesian(engine=engine, seed=1).regress(bcg, ["latitude", "year"])
        for engine in ("pymc", "exact")
    )
    ours, theirs = sampled.coefficients, exact.coefficients
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.08 * theirs["se"]).all()
    assert ours["se"].to_numpy() == approx(theirs["se"].to_numpy(), rel=0.06)
    assert (
        agreement(
            *(fit.at(latitude=50, year=1950) for fit in (sampled, exact)), ("mu", "tau", "M1")
        )
        < 4
    )


def test_saving_and_loading(posterior, partly, tmp_path):
    for saved in (posterior, hm.Bayesian(engine="exact", draws=100).fit(partly)):
        saved.save(tmp_path / "posterior.nc")
        loaded = hm.load(tmp_path / "posterior.nc")
        assert (str(loaded), loaded.to_dict(), loaded.model) == (
            str(saved),
            saved.to_dict(),
            saved.model,
        )
        assert loaded.studies.table().equals(saved.studies.table())
        assert groups_of(loaded.idata)["posterior"].equals(groups_of(saved.idata)["posterior"])
    assert "theta" in library("arviz").from_netcdf(tmp_path / "posterior.nc")["posterior"]
    with pytest.raises(hm.DataError, match="not a posterior"):
        hm.load(hm.datasets.path("bcg"))


def test_format_1_still_opens():
    loaded = hm.load(DATA / "format1" / "posterior.nc")
    assert (loaded.k, loaded.seed, loaded.priors.tau) == (3, 1, hm.priors.Rhodes())
    assert loaded.mu == float(groups_of(loaded.idata)["posterior"]["mu"].median())


def test_the_exact_engines_draws_follow_its_posterior(lung):
    posterior = hm.Bayesian(engine="exact", draws=500).fit(lung)
    draws = groups_of(posterior.idata)["posterior"]
    for name in ("mu", "tau", "J2", "prediction"):
        assert float((draws[name] < posterior.quantile(name, 0.3)).mean()) == approx(0.3, abs=0.035)


def test_the_demo(command):
    text = command("demo")
    assert all(f"\n{name} " in text for name in ("DL", "REML", "Sangnawakij", "Bayesian"))
    assert "Variances: 10 missing" in text
