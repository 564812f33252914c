import numpy as np
import pytest
from conftest import limits, log_likelihood
from pymare import estimators
from pytest import approx
from scipy import optimize, stats

import hetmodel as hm

CUT = stats.chi2.ppf(0.95, 1) / 2


@pytest.mark.parametrize("solver", ["global", "fixed-point"])
@pytest.mark.parametrize(
    ("name", "k", "estimates", "wald"),
    [
        ("lung_surgery", 10, (-1.90551, 15.7110, 2.60933, 0.14243), (-3.166, -0.645, 64.57, 7.706)),
        (
            "lung_surgery_inferred",
            11,
            (-2.09514, 12.7774, 2.82686, 0.18116),
            (-3.303, -0.887, 57.59, 8.004),
        ),
    ],
)
def test_tables_5_and_6(solver, name, k, estimates, wald):
    fit = hm.Sangnawakij(solver=solver).fit(hm.datasets.load(name))
    assert (fit.k, len(fit.studies.excluded)) == (k, 38 - k)
    assert (fit.mu, fit.sigma2, fit.tau2, fit.estimate("J2")) == approx(estimates, rel=4e-5)
    found = (
        *limits(fit, "mu", "wald"),
        *limits(fit, "sigma2", "wald"),
        *limits(fit, "tau2", "wald"),
    )
    assert found == approx((*wald[:2], 0, wald[2], 0, wald[3]), rel=1e-4, abs=5e-4)


def test_the_information_matrix_of_section_5(lung):
    fit, u = hm.Sangnawakij().fit(lung), 1 / lung.n1 + 1 / lung.n2
    w = 1 / (fit.tau2 + fit.sigma2 * u)
    expected = [[w.sum(), 0, 0], [0, u**2 @ w**2 / 2, u @ w**2 / 2], [0, u @ w**2 / 2, w @ w / 2]]
    assert fit.information.to_numpy() == approx(np.array(expected))
    assert fit.covariance.to_numpy() == approx(np.linalg.inv(expected))
    slope = np.array([-fit.tau2, fit.sigma2]) / (fit.tau2 + fit.sigma2) ** 2
    se = np.sqrt(slope @ np.linalg.inv(expected)[1:, 1:] @ slope)
    assert fit.interval("J2", "wald").upper == approx(fit.estimate("J2") + 1.959964 * se, rel=1e-6)


def papers_design(count, k, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.uniform(0.02, 0.2, (count, k))
    return rng.normal(0, np.sqrt(4 + 12 * u)), u


def test_the_solvers_agree_wherever_the_iteration_settles_on_the_maximum():
    effect, u = papers_design(3000, 10)
    best, iterated = (
        hm.Sangnawakij(solver=s).fit_many(effect, n=1 / u) for s in ("global", "fixed-point")
    )
    assert not best.failed.any()
    assert np.mean(~iterated.failed) == approx(0.24, abs=0.03)
    assert np.mean((best.tau2 == 0) | (best.sigma2 == 0)) == approx(0.74, abs=0.03)
    assert not (iterated.log_likelihood > best.log_likelihood + 1e-9).any()
    same = iterated.log_likelihood > best.log_likelihood - 1e-7
    assert same.sum() > 0.95 * np.sum(~iterated.failed)
    assert iterated.tau2[same] == approx(best.tau2[same], abs=2e-3)
    assert iterated.mu[same] == approx(best.mu[same], abs=1e-4)


def test_the_iteration_never_passes_a_failure_off_as_a_fit():
    solver, n = hm.Sangnawakij(solver="fixed-point"), [36, 41, 58, 71, 10, 75]
    negative = hm.Studies([1.9, -1.6, 1.8, 1.6, 1.4, 0.3], n1=n, n2=n)
    with pytest.raises(hm.ConvergenceError, match="negative"):
        solver.fit(negative)
    run = solver.iterate(negative)
    assert (run.settled, run.tau2, run.trace["tau2"][0], len(run.trace)) == (
        True,
        approx(-1.60, abs=0.005),
        0,
        run.steps + 1,
    )
    n = [68, 52, 43, 25, 28, 8]
    with pytest.raises(hm.ConvergenceError, match="did not settle"):
        solver.fit(hm.Studies([0.1, -0.6, 0.5, 1.8, 1.3, -1.4], n1=n, n2=n))


@pytest.mark.parametrize("reml", [False, True])
def test_hard_inputs_reach_the_maximum_of_a_dense_grid(reml):
    rng, share = (
        np.random.default_rng(4),
        np.r_[0, 1 / (1 + np.geomspace(1e6, 1e-4, 1500)), 1][:, None],
    )
    n = np.ceil(10 ** rng.uniform(0.3, 4, (1500, 6)))
    effect = rng.standard_t(2, n.shape) * np.sqrt(0.02 + 1 / n)
    fits = hm.Sangnawakij(reml=reml).fit_many(effect, n=n)
    for y, u, tau2, sigma2 in zip(effect, 1 / n, fits.tau2, fits.sigma2, strict=True):
        shape = share + (1 - share) * u
        squares = (
            (y - np.average(y + 0 * shape, axis=1, weights=1 / shape)[:, None]) ** 2 / shape
        ).sum(1)
        grid = log_likelihood(y, shape * squares[:, None] / (6 - reml), reml)
        assert log_likelihood(y, tau2 + sigma2 * u, reml) >= grid.max() - 1e-9


def test_one_arm_fits_are_at_least_as_likely_as_pymares():
    effect, u = papers_design(40, 15, seed=3)
    fits = hm.Sangnawakij().fit_many(effect, n=1 / u, measure="MEAN")
    theirs = (
        estimators.SampleSizeBasedLikelihoodEstimator(method="ml")
        .fit(y=effect.T, n=1 / u.T, X=np.ones((15, 1)))
        .params_
    )
    ours = log_likelihood(effect, fits.tau2[:, None] + fits.sigma2[:, None] * u)
    gain = ours - log_likelihood(
        effect, theirs["tau2"].reshape(-1, 1) + theirs["sigma2"].reshape(-1, 1) * u
    )
    assert gain.min() > -1e-9
    assert np.median(gain) < 1e-4


@pytest.mark.parametrize(("reml", "same"), [(False, hm.ML()), (True, hm.REML())])
def test_with_every_variance_known_it_is_ordinary_likelihood(reml, same):
    studies = hm.datasets.load("normand1999")
    fit, other = hm.Sangnawakij(reml=reml).fit(studies), same.fit(studies)
    assert (fit.mu, fit.tau2, fit.se, fit.tau2_se) == approx(
        (other.mu, other.tau2, other.se, other.tau2_se), rel=1e-10
    )
    assert limits(fit, "tau2") == approx(limits(other, "tau2", "profile"), rel=1e-7)
    bare = hm.Sangnawakij(reml=reml).fit(hm.Studies(studies.effect, studies.variance))
    assert limits(bare, "tau2") == approx(limits(fit, "tau2"), rel=1e-7)
    assert limits(bare, "mu") == approx(limits(fit, "mu"))


def joint(studies):
    """The joint log-likelihood, as a function of arrays of tau2, sigma2 and mu."""
    frame, u = studies.table(), 1 / studies.n1 + 1 / studies.n2
    known = ~np.isnan(studies.variance)
    dof = (studies.n1 + studies.n2 - 2)[known].sum()
    squares = ((frame.n1 - 1) * frame.sd1**2 + (frame.n2 - 1) * frame.sd2**2).sum() if dof else 0

    def height(tau2, sigma2, mu=None, restricted=False):
        total = np.asarray(tau2)[..., None] + np.where(
            known, studies.variance, np.asarray(sigma2)[..., None] * u
        )
        own = (
            log_likelihood(studies.effect, total, restricted)
            if mu is None
            else -0.5 * (np.log(total) + (studies.effect - mu) ** 2 / total).sum(-1)
        )
        return own - 0.5 * (dof * np.log(sigma2) + squares / sigma2)

    return height


def maximum(function, *starts):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 3000}
    return max(
        -optimize.minimize(
            lambda x: -function(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options
        ).fun
        for start in starts
    )


def test_some_variances_known(partly):
    fit = hm.Sangnawakij().fit(partly)
    assert (fit.mu, fit.tau2, fit.sigma2) == approx((-15.731, 622.46, 1653.2), rel=3e-5)
    assert joint(partly)(fit.tau2, fit.sigma2) >= maximum(joint(partly), [100, 100]) - 1e-9
    restricted = hm.Sangnawakij(reml=True).fit(partly)
    height = lambda t, s: joint(partly)(t, s, restricted=True)  # noqa: E731
    assert height(restricted.tau2, restricted.sigma2) >= maximum(height, [100, 100]) - 1e-9


@pytest.mark.parametrize("which", ["lung", "partly"])
def test_profile_limits_lie_where_the_deviance_reaches_its_cut(which, request):
    studies = request.getfixturevalue(which)
    fit, height = hm.Sangnawakij().fit(studies), joint(studies)
    floor, t, s = height(fit.tau2, fit.sigma2) - CUT, fit.tau2, fit.sigma2
    profiles = {
        "tau2": lambda x: maximum(lambda b: height(x, b), [s]),
        "sigma2": lambda x: maximum(lambda a: height(a, x), [t]),
        "J2": lambda x: maximum(lambda c: height(c * x, c * (1 - x)), [t + s]),
        "mu": lambda x: maximum(lambda a, b: height(a, b, x), [t, s]),
    }
    for name, profile in profiles.items():
        for limit in limits(fit, name, "profile"):
            if limit in (0, 1):
                assert profile(abs(limit - 1e-9)) > floor
            else:
                assert profile(limit) == approx(floor, abs=2e-6)


def test_the_integrated_intervals_match_their_definition(lung):
    fit, y, k = hm.Sangnawakij().fit(lung), lung.effect, lung.k
    u = 1 / lung.n1 + 1 / lung.n2
    share = (np.arange(20_000) + 0.5) / 20_000
    w = 1 / (share[:, None] + (1 - share[:, None]) * u / stats.gmean(u))
    mu = w @ y / w.sum(1)
    c = (w * (y - mu[:, None]) ** 2).sum(1) / (k - 1)
    weights = np.sqrt(w.prod(1) / w.sum(1)) * c ** (-(k - 1) / 2)
    for name, variance in (("mu", c / w.sum(1)), ("prediction", c * (share + 1 / w.sum(1)))):
        below = [
            np.average(stats.t.cdf((x - mu) / np.sqrt(variance), k - 1), weights=weights)
            for x in limits(fit, name, "integrated")
        ]
        assert below == approx([0.025, 0.975], abs=1e-6)
    assert fit.test("mu").p == approx(
        2 * np.average(stats.t.cdf(mu / np.sqrt(c / w.sum(1)), k - 1), weights=weights), abs=1e-6
    )


def test_the_integrated_interval_with_some_variances_known(partly):
    fit, u = hm.Sangnawakij().fit(partly), 1 / partly.n1 + 1 / partly.n2
    sigma2 = np.geomspace(1000, 2700, 120)[:, None] + np.zeros(900)
    v = np.where(np.isnan(partly.variance), sigma2[..., None] * u, partly.variance)
    tau2 = stats.gmean(v, axis=-1) * np.expm1((np.arange(900) + 0.5) * 0.012)
    weights, w = joint(partly)(tau2, sigma2, restricted=True), 1 / (v + tau2[..., None])
    mu = w @ partly.effect / w.sum(-1)
    below = [
        np.average(
            stats.norm.cdf(x, mu, w.sum(-1) ** -0.5), weights=np.exp(weights - weights.max())
        )
        for x in limits(fit, "mu")
    ]
    assert below == approx([0.025, 0.975], abs=1e-5)


def test_the_default_interval_covers_where_walds_does_not():
    effect, u = papers_design(4000, 10, seed=8)
    fits = hm.Sangnawakij().fit_many(effect, n=1 / u)
    covers = {
        method: np.mean(np.prod(limits(fits, "mu", method), axis=0) < 0)
        for method in ("integrated", "wald")
    }
    assert covers == approx({"integrated": 0.95, "wald": 0.86}, abs=0.018)


def test_equal_sizes_are_explained():
    studies = hm.Studies([1.0, 2.0, 4.0], n1=[20] * 3, n2=[20] * 3, measure="MD")
    low, high = stats.ttest_1samp(studies.effect, 0).confidence_interval()
    with pytest.raises(
        hm.DataError, match=rf"cannot be told apart.*{low:.3f} to {high:.3f}.*prior on sigma"
    ):
        hm.fit(studies)
    assert hm.Bayesian(sigma_prior="lognormal(1, 0.1)", engine="exact").fit(
        studies
    ).sigma2 == approx(np.e**2, rel=0.02)
    fits = hm.Sangnawakij().fit_many([[1, 2, 4], [1, 2, 4]], n=[[20, 20, 20], [10, 20, 30]])
    assert fits.failed.tolist() == np.isnan(fits.interval("mu").lower).tolist() == [True, False]


def test_two_studies_are_too_few_for_reml():
    studies = hm.Studies([1.0, 2.0], n=[10, 40], measure="MEAN")
    assert "Caution" in str(hm.Sangnawakij().fit(studies))
    with pytest.raises(hm.DataError, match="one more study"):
        hm.Sangnawakij(reml=True).fit(studies)


def test_weak_identification_and_fitted_variances_are_noted(lung):
    notes = " ".join(
        hm.fit(hm.Studies([1.0, 2.1, 4.0, 2.5], n=[20, 21, 22, 23], measure="MEAN")).notes
    )
    assert all(words in notes for words in ("nearly equal", "on the boundary", "almost all"))
    fit = hm.fit(lung)
    assert np.isnan(fit.test("Q").p)
    assert all("fitted variances" in fit.table()["note"][name] for name in ("Q", "I2"))
    assert sum(row.reason == "it has one arm only" for row in lung.excluded) == 25


def test_contradicting_sds_warn_and_the_sensitivity_table_shows_the_range(partly):
    with pytest.warns(hm.HetmodelWarning, match="contradict"):
        hm.Sangnawakij().fit(partly)
    table = hm.missing_sensitivity(partly).table()
    assert table["k"].tolist() == [6, 9, 9, 9, 9]
    least = (56 * 7**2 + 51 * 4**2) / 107
    filled = np.where(
        np.isnan(partly.variance), least * (1 / partly.n1 + 1 / partly.n2), partly.variance
    )
    assert table["mu"].iloc[3] == approx(hm.REML().fit(hm.Studies(partly.effect, filled)).mu)


def test_ignoring_variances_is_the_papers_model():
    studies = hm.datasets.load("normand1999")
    blind = hm.Sangnawakij().fit(
        hm.Studies(studies.effect, n1=studies.n1, n2=studies.n2, measure="MD")
    )
    assert hm.Sangnawakij(ignore_variances=True).fit(studies).table().equals(blind.table())
