import numpy as np
import pytest
from conftest import DATA
from pytest import approx

import hetmodel as hm
from hetmodel.bayes import sampling
from hetmodel.inference.design import is_harmless

EXACT = hm.Bayesian(engine="exact", mu_prior="normal(0, 0.2)", seed=3)


def test_exact_draws_follow_the_quadrature(bcg, partly):
    for studies, formula in ((bcg, "latitude + allocation"), (partly, "n1")):
        found = EXACT.regress(studies, formula)
        draws, table = found.idata.posterior, found.table(level=0.8)
        assert list(draws["term"].values) == list(table.index[1:])
        every = np.dstack([draws["intercept"].values, draws["slopes"].values]).reshape(8000, -1)
        for p, column in ((0.1, "lower"), (0.5, "estimate"), (0.9, "upper")):
            assert (every < table[column].to_numpy()).mean(axis=0) == approx(p, abs=0.02)
    mean = every @ found.design.matrix.T
    assert found.idata.posterior_predictive["y"].values.mean((0, 1)) == approx(mean.mean(0), abs=3)


@pytest.mark.parametrize("engine", ["exact", pytest.param("pymc", marks=pytest.mark.pymc)])
def test_it_is_saved_opened_and_reported_without_sampling_again(bcg, tmp_path, monkeypatch, engine):
    model = hm.Bayesian(engine=engine, seed=1, draws=300, tune=300, chains=2)
    found, plain = model.regress(bcg, "center(latitude) + C(allocation)"), model.fit(bcg)
    monkeypatch.setattr(sampling, "sample", lambda *x: pytest.fail("sampled again"))
    found.save(tmp_path / "a.nc")
    again = hm.load(tmp_path / "a.nc")
    assert again.table().equals(found.table()) and again.methods_text() == found.methods_text()
    assert again.idata.posterior["slopes"].equals(found.idata.posterior["slopes"])
    assert (
        again.at(latitude=40, allocation="random").mu
        == found.at(latitude=40, allocation="random").mu
    )
    assert (
        "tau was half-normal with scale 0.5" in again.methods_text()
        and "slopes had flat priors" in again.methods_text()
    )
    for subject, words in ((again, "p_positive"), (plain, f"{np.exp(plain.mu):.3f}")):
        hm.write_report(subject, tmp_path / "a.html")
        assert words in (tmp_path / "a.html").read_text()


def test_the_stored_samples_of_format_2_open(bcg):
    found = hm.load(DATA / "format2" / "regression_exact.nc")
    assert found.table()["estimate"].tolist() == approx(
        hm.Bayesian(engine="exact").regress(bcg, "latitude").table()["estimate"].tolist()
    )
    sampled = hm.load(DATA / "format2" / "regression_pymc.nc")
    assert sampled.table()["estimate"].iloc[1] == approx(
        float(sampled.idata.posterior["slopes"].median())
    )


def test_opening_a_file_runs_no_code_unless_it_is_trusted(bcg, tmp_path):
    EXACT.regress(bcg, "I(latitude.abs())").save(tmp_path / "a.nc")
    with pytest.raises(hm.DataError, match="trust=True"):
        hm.load(tmp_path / "a.nc")
    assert hm.load(tmp_path / "a.nc", trust=True).k == 13
    assert all(map(is_harmless, ["a * b", "np.log(`a b`) + C(g)", "I(a > 2) + poly(a, degree=2)"]))
    assert not any(
        map(is_harmless, ["print(a)", "I(a.b)", "{a[0]}", "np.load(a)", "I(lambda: 1)", "("])
    )


def test_prior_sensitivity_changes_one_prior_at_a_time(bcg):
    posterior = hm.Bayesian(engine="exact").fit(bcg.subset([0, 1, 2]))
    found = hm.prior_sensitivity(posterior)
    assert (
        found["mu ~ Normal(0, 1)"].mu
        == hm.Bayesian(mu_prior="normal(0, 1)", engine="exact").fit(posterior.studies).mu
    )
    assert "tau: half-normal with scale 0.5 (used)" in str(found) and "mu: flat" in str(found)
    assert list(hm.prior_sensitivity(posterior, mu_priors=["flat"]).fits) == ["mu ~ Flat()"]


def test_the_methods_give_an_empirical_priors_figures():
    prior = hm.priors.Turner("mortality", "drug-placebo")
    text = (
        hm.Bayesian(prior, engine="exact").fit(hm.datasets.load("bcg", measure="OR")).methods_text()
    )
    assert "log tau2 is normal with mean -3.95 and SD 1.34" in text


@pytest.mark.filterwarnings("error::hetmodel.HetmodelWarning")
def test_a_ratio_given_on_the_log_scale_draws_a_warning(bcg):
    posterior = EXACT.fit(bcg)
    for ask in (
        lambda: posterior.probability("mu", below=1),
        lambda: hm.fit(bcg).share_of_effects(below=0.8),
    ):
        with pytest.warns(hm.HetmodelWarning, match="natural=True"):
            ask()
    assert posterior.probability("mu", above=np.log(2)) == posterior.probability(
        "mu", above=2, natural=True
    )
    assert 0 < posterior.probability("tau", above=0.5) < posterior.probability("mu", below=0)


def test_none_among_the_priors_is_the_default_and_keeps_its_released_key(bcg):
    found = hm.prior_sensitivity(hm.Bayesian("half-cauchy(2)", engine="exact").fit(bcg), [None])
    assert list(found.fits) == ["None"] and "tau: half-normal with scale 0.5 " in str(found)
    assert "(used)" not in str(found)
