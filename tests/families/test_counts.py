"""Counts: metafor's values for published tables, and integration by brute force."""

import numpy as np
import pytest
from conftest import DATA, frame, limits, read_text
from pytest import approx
from scipy import integrate, optimize, special, stats

import hetmodel as hm
from hetmodel.data.tables import batch_of_counts
from hetmodel.families.counts import Counts


def table(name, measure):
    return hm.read(DATA / "files" / f"{name}.csv", measure=measure)


@pytest.fixture(scope="module")
def catheters():
    return table("nielweise2007", "OR")


def two(a, n1, c, n2, measure="OR", **more):
    return frame(measure, events1=a, n1=n1, events2=c, n2=n2, **more)


@pytest.mark.parametrize(
    ("name", "measure", "method", "like", "expected"),
    [
        ("nielweise2007", "OR", "MH", "metafor", (-1.208705, 0.222445, 16.863657)),
        ("nielweise2007", "OR", "MH", None, (-1.148577, 0.214430, 16.406398)),
        ("nielweise2007", "OR", "MH-random", None, (-0.976508, 0.241429, 16.406398)),
        ("nielweise2007", "OR", None, "revman5", (-0.976508, 0.241429, 16.406398)),
        ("nielweise2007", "RR", "common", "revman5", (-1.118307, 0.210163, 15.889652)),
        ("nielweise2007", "RR", "MH", "metafor", (-1.177772, 0.218168)),
        ("nielweise2007", "RD", "MH", "metafor", (-0.02426219, 0.00422431)),
        ("nielweise2007", "RD", "MH", None, (-0.02426219, 0.00416200, 63.783831)),
        ("nielweise2007", "OR", "Peto", None, (-1.105745, 0.191587, 18.734509)),
        ("nielweise2007", "OR", "Peto", "metafor", (-1.105745, 0.191587, 18.734509)),
        ("nielweise2008", "IRR", "MH", None, (-0.415175, 0.183439, 9.865202)),
    ],
)
def test_mantel_haenszel_and_peto(name, measure, method, like, expected):
    fit = hm.fit(table(name, measure), method, like=like)
    assert (fit.mu, fit.se, fit.estimate("Q"))[: len(expected)] == approx(expected, rel=3e-6)
    assert fit.weights.sum() == approx(1)


def test_revmans_weights_tau2_and_shares(catheters):
    fit = hm.fit(catheters, "MH-random")
    assert (fit.tau2, fit.k) == (approx(0.025208, abs=1e-6), 17)
    assert (
        fit.estimate("I2") == approx(fit.estimate("I2_Q")) == approx(1 - 16 / 16.406398, rel=1e-5)
    )
    assert fit.test("Q").p == approx(stats.chi2.sf(16.406398, 16))
    fit = hm.MantelHaenszel().fit(two([2, 0, 10], [10, 9, 10], [4, 3, 10], [10, 9, 10], "RR"))
    weights = np.array([4 * 10 / 20, 3.5 * 10 / 20, 10.5 * 11 / 22])
    assert fit.weights == approx(weights / weights.sum())


def test_a_revman_file_states_its_own_method():
    text = (DATA / "files" / "revman5.csv").read_text()
    for stated, model in (
        ("IV,RR,Random", "DL"),
        ("IV,RR,Fixed", "common"),
        ("MH,RR,Fixed", "MH"),
        ("PETO,OR,Fixed", "Peto"),
    ):
        fit = hm.fit(
            read_text(text.replace("IV,RR,Random", stated), analysis="1.1"), like="revman5"
        )
        assert (fit.model.name, fit.interval("mu").method) == (model, "wald")
    means = {"mean1": [3, 2], "sd1": 2, "n1": 5, "mean2": 1, "sd2": 2, "n2": 7}
    studies, g = hm.fit(frame("SMD", **means), like="revman5").studies, 1 - 3 / 39
    assert (studies.effect[0], studies.variance[0]) == approx((g, 12 / 35 + g * g / (2 * 8.06)))


@pytest.mark.parametrize(
    ("name", "measure", "expected"),
    [
        ("nielweise2007", "OR", (-1.353158, 0.351040, 0.693458)),
        ("nielweise2007", "RR", (-1.302643, 0.338634, 0.600670)),
        ("nielweise2008", "IRR", (-0.476244, 0.237701, 0.122563)),
        ("pritz1997", "PLO", (1.376594, 0.288380, 0.589310)),
    ],
)
def test_the_exact_likelihoods(name, measure, expected):
    fit = hm.GLMM().fit(table(name, measure))
    assert (fit.mu, fit.se, fit.tau2) == approx(expected, abs=3e-5)


def test_the_profile_and_the_posterior(catheters, tmp_path):
    fit = hm.GLMM().fit(catheters)
    assert fit.log_likelihood == approx(-24.944457, abs=1e-5)
    assert limits(fit, "mu", "profile") == approx((-2.21686, -0.70570), abs=1e-4)
    found = hm.Bayesian("half-normal(1)", "flat", engine="exact", likelihood="counts").fit(
        catheters
    )
    assert limits(found, "mu") == approx((-2.184, -0.716), abs=2e-3)
    assert limits(found, "prediction") == approx((-3.580, 0.626), abs=3e-3)
    assert found.probability("tau", below=found.interval("tau").upper) == approx(0.975)
    found.save(tmp_path / "p.nc")
    assert hm.load(tmp_path / "p.nc").table().equals(found.table())
    assert "hypergeometric likelihood" in found.methods_text()


def study_logs(measure, a, n1, c, n2, theta):
    if measure == "PLO":
        return stats.binom.logpmf(a, n1, special.expit(theta))
    if measure == "IRLN":
        return stats.poisson.logpmf(a, n1 * np.exp(theta))
    if measure == "RR":
        return stats.binom.logpmf(a, a + c, special.expit(theta + np.log(n1 / n2)))
    x = np.arange(max(0, a + c - n2), min(n1, a + c) + 1)
    logs = -sum(special.gammaln(y + 1) for y in (x, n1 - x, a + c - x, n2 - a - c + x))
    return logs[x == a] - special.logsumexp(logs + np.outer(theta, x - a), axis=1)


def brute(measure, rows, mu, tau):
    z = np.linspace(-12, 12, 4001) if tau else np.zeros(1)
    weights = stats.norm.logpdf(z) + np.log(z[1] - z[0]) if tau else 0
    return sum(special.logsumexp(study_logs(measure, *row, mu + tau * z) + weights) for row in rows)


def family(measure, rows):
    names = {"PLO": ("events", "n"), "IRLN": ("events", "time")}.get(
        measure, ("events1", "n1", "events2", "n2")
    )
    return Counts(
        batch_of_counts(measure, **dict(zip(names, np.array(rows).T[:, None], strict=False)))
    )


@pytest.mark.parametrize("measure", ["OR", "RR", "PLO", "IRLN"])
@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_of_hard_tables(measure, seed):
    rng = np.random.default_rng(seed)
    n1, n2 = np.array([[5, 100_000, 5, 40, 3000], [5, 100_000, 100_000, 400, 6]])
    rows = np.column_stack(
        [rng.binomial(n1, [0, 0.002, 0.3, 0, 0.01]), n1, 1 + rng.binomial(n2 - 1, 0.003), n2]
    )
    for mu, tau in ((-1.0, 0.0), (-2.0, 0.3), (-3.0, 1.0), (0.5, 3.0), (-5.0, 6.0)):
        mu -= 4 * (measure in ("PLO", "IRLN") and tau < 1)  # within the brute force's range
        found = family(measure, rows).at_mean(np.array([[mu]]), np.array([[tau * tau]])).item()
        assert found == approx(brute(measure, rows, mu, tau), abs=1e-4)


@pytest.mark.parametrize("apart", [38, 45, 49])
def test_the_higher_of_two_peaks(apart):
    rows = [
        (50_000, 100_000, 0, 0),
        (50_020, 100_000, 0, 0),
        (apart, 50, 0, 0),
        (50 - apart, 50, 0, 0),
    ]
    found = family("PLO", rows)
    tau2 = found.maximise(False)[0]
    heights = found.at(np.r_[0, np.geomspace(1e-6, 100, 2000)][None]).full[0]
    assert found.at(tau2).full[0] >= heights.max() - 1e-7
    assert (np.diff(np.sign(np.diff(heights))) > 0).any()  # there is a valley


def test_a_regression_is_at_the_maximum_of_the_plain_likelihood():
    studies = table("pritz1997", "PLO")
    a, n, x = studies.column("events"), studies.n, np.arange(14.0)
    found = hm.GLMM().regress(frame("PLO", events=a, n=n, x=x), "x")
    z, w = special.roots_hermitenorm(80)

    def negative(p):
        risk = special.expit(p[0] + p[1] * x + p[2] * z[:, None])
        return -np.log(w @ stats.binom.pmf(a, n, risk)).sum()

    best = optimize.minimize(negative, [1, 0, 1], method="Nelder-Mead", tol=1e-10).x
    assert [*found.table()["estimate"], found.tau2**0.5] == approx(best, abs=1e-4)
    assert found.omnibus("wald").p == approx(found.table(method="wald")["p"].iloc[1], rel=0.2)
    assert "R2" in str(found)


def test_the_profile_for_tau2_and_the_shrunken_effects():
    studies = table("pritz1997", "PLO")
    fit, rows = hm.GLMM().fit(studies), studies.batch.counts[0]
    for tau2 in limits(fit, "tau2", "profile"):
        best = optimize.minimize_scalar(lambda mu, t=tau2: -brute("PLO", rows, mu, t**0.5), (1, 2))
        assert 2 * (fit.log_likelihood + best.fun) == approx(3.84146, abs=1e-4)
    theta = np.linspace(-6, 9, 3001)
    density = np.exp(study_logs("PLO", *rows[0], theta)) * stats.norm.pdf(
        theta, fit.mu, fit.tau2**0.5
    )
    assert fit.shrunken()["estimate"].iloc[0] == approx(
        integrate.trapezoid(theta * density) / integrate.trapezoid(density)
    )
    assert fit.estimate("J2") == approx(0.589310 / (0.589310 + np.pi**2 / 3), abs=1e-5)
    assert "latent logistic" in fit.interval("J2").note


def test_infinite_estimates_are_said_to_be():
    rows = [(0, 50, 3, 50), (0, 80, 5, 80), (0, 40, 2, 40), (0, 90, 6, 95), (0, 60, 4, 55)]
    fit = hm.GLMM().fit(two(*np.array(rows).T))
    lower, upper = limits(fit, "mu", "profile")
    assert (fit.mu, lower, "infinite" in " ".join(fit.notes)) == (-np.inf, -np.inf, True)
    assert max(brute("OR", rows, upper, tau) for tau in np.linspace(0, 5, 26)) == approx(
        -1.92073, abs=2e-3
    )
    assert fit.to_dict()["quantities"]["mu"]["estimate"] is None
    both = hm.GLMM().fit(frame("PLO", events=[0, 30, 0, 25], n=[20, 30, 40, 25]))
    assert (both.tau2, np.isnan(both.mu), "tau2 is infinite" in str(both)) == (np.inf, True, True)
    with pytest.raises(hm.DataError, match="improper"):
        hm.Bayesian(mu_prior="flat", engine="exact", likelihood="counts").fit(fit.studies).mu  # noqa: B018
    assert -8 < hm.Bayesian(engine="exact", likelihood="counts").fit(fit.studies).mu < -2


def test_with_large_trials_the_calibrated_intervals_are_the_normal_ones():
    rng, n = np.random.default_rng(1), np.array([2000, 3000, 9000, 5000, 2500, 4000])
    studies = frame("PLO", events=rng.binomial(n, special.expit(rng.normal(0, 0.2, 6))), n=n)
    for name in ("mu", "prediction"):
        expected = limits(hm.REML().fit(studies), name, "calibrated")
        assert limits(hm.GLMM().fit(studies), name) == approx(expected, abs=2e-3)
    normal, counted = (
        hm.Bayesian(engine="exact", likelihood=x).fit(studies) for x in ("normal", "counts")
    )
    assert counted.table().iloc[:, :3].to_numpy() == approx(
        normal.table().iloc[:, :3].to_numpy(), rel=0.02, abs=2e-3
    )
    assert counted.shrunken().to_numpy() == approx(normal.shrunken().to_numpy(), abs=3e-3)
    for name in ("mu", "tau"):
        assert np.log(counted.bayes_factor(name)) == approx(
            np.log(normal.bayes_factor(name)), rel=0.02
        )


def test_what_is_refused_and_what_is_cautioned(bcg, catheters):
    for model in ("GLMM", "MH", "Peto", hm.Bayesian(likelihood="counts")):
        with pytest.raises(hm.DataError, match="needs the counts"):
            hm.fit(hm.Studies(bcg.effect, bcg.variance, measure="OR"), model)
    with pytest.raises(hm.DataError, match="Peto is for OR"):
        hm.fit(bcg, "Peto")
    with pytest.raises(hm.DataError, match="study 2, 'events1'"):
        hm.GLMM().fit_many(events1=[[1, 12]], n1=10, events2=[[1, 2]], n2=10)
    assert "Use GLMM" in hm.fit(catheters).notes[-1]
    assert not any("Caution" in x for x in hm.fit(bcg).notes + hm.GLMM().fit(catheters).notes)
    assert "0.5 was added" not in hm.GLMM().fit(catheters).methods_text()


@pytest.mark.parametrize("method", ["GLMM", "MH", "MH-random", "Peto"])
def test_every_analysis_takes_them(catheters, method, tmp_path):
    fit = hm.fit(catheters, method)
    alone = hm.fit(catheters.subset(range(1, 17)), method)
    assert hm.influence(fit)["mu_without"].iloc[0] == approx(alone.mu)
    texts = [x.get_text() for x in hm.plots.forest(fit).texts]
    assert texts.count("Not estimable") == 1 and {"118", "105"} < set(texts)
    halves = two(*catheters.batch.counts[0].T, half=["a"] + ["b"] * 16)
    assert hm.subgroups(halves, "half", method)["b"].mu == approx(alone.mu)
    found = hm.calibrate(fit, ["mu"], tau2=[0], replicates=100).table()
    assert found["coverage"].iloc[0] > 0.85
    assert method in hm.compare(catheters, engine="exact").fits


def test_the_report_and_the_command(command, tmp_path):
    file = (DATA / "files" / "nielweise2008.csv", "--measure", "IRR")
    command("report", *file, "--method", "GLMM", "-o", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert ("Stijnen" in page, "MH-random" in page, "Not available" in page) == (True, True, False)
    found = command.json(
        "fit", *file, "--method", "Bayesian", "--engine", "exact", "--likelihood", "counts"
    )
    assert found["quantities"]["mu"]["estimate"] == approx(-0.47, abs=0.05)


@pytest.mark.parametrize(
    "design",
    [
        {"kind": "binary", "n": 200, "risk": 0.02},
        {"kind": "proportion", "n": 6},
        {"kind": "rate", "time": 4},
        {"kind": "rate", "time": 100, "rate": 0.05},
    ],
)
def test_with_few_events_the_likelihood_has_less_bias(design):
    run = {"models": ["REML", "GLMM"], "quantities": ["mu"], "intervals": {"mu": []}}
    found = hm.simulate({"design": design | {"k": 20, "mu": -0.5, "tau2": 0.2}, "run": run})
    normal, exact = found.pivot("bias", "mu").iloc[0].abs()
    assert exact < min(0.06, 0.6 * normal)


@pytest.mark.pymc
def test_pymc_agrees_with_the_grid(catheters):
    settings = {"likelihood": "counts", "seed": 1, "draws": 1000, "tune": 500, "chains": 2}
    sampled, exact = (hm.Bayesian(engine=x, **settings).fit(catheters) for x in ("pymc", "exact"))
    assert (sampled.mu, sampled.estimate("tau")) == approx(
        (exact.mu, exact.estimate("tau")), abs=0.05
    )
    assert sampled.shrunken()["estimate"].tolist() == approx(
        exact.shrunken()["estimate"].tolist(), abs=0.1
    )


@pytest.mark.parametrize("events", [([0, 0, 0, 0], [4, 2, 5, 1]), ([0, 0, 5, 3], [4, 2, 0, 0])])
def test_analyses_of_infinite_estimates_say_so(events, tmp_path):
    studies = two(events[0], 50, events[1], 50, g=list("aabb"), x=[0, 1, 2, 3])
    assert "cannot be made" in " ".join(hm.subgroups(studies, "g", "GLMM").notes)
    regression = hm.GLMM().regress(studies, "x")
    # With no treated event the slope can go either way; with none in a control too, only up.
    assert regression.terms[1].mu == approx(np.inf if any(events[0]) else np.nan, nan_ok=True)
    assert "cannot be estimated" in " ".join(regression.notes)
    hm.write_report(hm.GLMM().fit(studies), tmp_path / "r.html")
    assert "needs finite values" in (tmp_path / "r.html").read_text()


def test_a_very_large_tau_and_an_empty_sum():
    studies = frame(
        "PLO", events=[0, 0, 0, 0, 0, 20, 20, 3], n=[500, 500, 300, 900, 800, 20, 20, 9]
    )
    found = (fit := hm.GLMM().fit(studies)).interval("mu")
    assert (found.lower < fit.mu < found.upper, "very large" in found.note) == (True, True)
    fit = hm.fit(two([0, 0], 10, [0, 0], [10, 12], "RD"), "MH")
    assert (np.isnan(limits(fit, "mu")).all(), "no interval" in fit.notes[-1]) == (True, True)


def test_a_replicate_without_any_event_has_no_posterior():
    model = hm.Bayesian(likelihood="counts", engine="exact")
    fits = model.fit_many(events1=[[0, 0], [1, 3]], n1=50, events2=[[0, 0], [4, 2]], n2=50)
    assert np.isnan([fits.mu, fits.se]).tolist() == [[True, False]] * 2
