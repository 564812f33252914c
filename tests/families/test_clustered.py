"""Dependent effects: the values of rma.mv and clubSandwich, and dense matrices."""

import numpy as np
import pytest
from conftest import DATA, frame, limits, read_text
from pytest import approx
from scipy import optimize

import hetmodel as hm

FILES = DATA / "files"
THREE_ARMS = """study,arm,events,n
Alder,placebo,10,50
Alder,low,6,40
Alder,high,3,45
Birch,drug,7,60
Birch,placebo,12,61
Cedar,placebo,9,30
Cedar,low,5,31
Cedar,high,0,29
"""


@pytest.fixture(scope="module")
def schools():
    return hm.read(FILES / "konstantopoulos2011.csv", cluster="district")


@pytest.fixture(scope="module")
def papers():
    return hm.read(FILES / "assink2016.csv", cluster="study")


def found(fit):
    test = fit.test("mu")
    parts = fit.estimate("tau2_between"), fit.estimate("tau2_within")
    return fit.mu, fit.se, *parts, fit.mu / test.statistic, test.df / 1000


def test_the_oracle_values(schools, papers):
    drugs = hm.read(FILES / "baker2009.csv", measure="OR", cluster="id")
    for fit, expected in (
        (hm.fit(schools), (0.184713, 0.084556, 0.065062, 0.032737, 0.084458, 0.00986316)),
        (hm.fit(papers), (0.426799, 0.118429, 0.187870, 0.111992, 0.118650, 0.01544762)),
        (
            hm.Multilevel(0.6).fit(papers),
            (0.367755, 0.096532, 0.080733, 0.154543, 0.096972, 0.01453334),
        ),
        (
            hm.Multilevel(shared_control=True).fit(drugs),
            (-0.244684, 0.035154, 0.002014, 0.005129, 0.035122, 0.01551225),
        ),
    ):
        assert found(fit) == approx(expected, abs=2e-6)
    assert "share a control" in hm.fit(drugs).notes[-1]


def test_intervals_and_measures_at_each_level(schools):
    fit = hm.fit(schools)
    assert limits(fit, "tau2_between", "profile") == approx((0.022240, 0.207242), abs=2e-6)
    assert limits(fit, "tau2_within", "profile") == approx((0.016265, 0.062828), abs=2e-6)
    assert limits(fit, "prediction", "t") == approx((-0.537108, 0.906534), abs=2e-6)
    for name, expected in {
        "I2": (0.951873, 0.633248, 0.318625),
        "CV_B": (1.693044, 1.380911, 0.979531),
        "M1": (0.628673, 0.512770, 0.363727),
        "M2": (0.741361, 0.493202, 0.248159),
    }.items():
        assert [fit.estimate(name + x) for x in ("", "_between", "_within")] == approx(
            expected, abs=1e-5
        )
    table = fit.table().drop("Q")
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()


def deviance(studies, between, within):
    cluster, y = np.array(studies.cluster), studies.effect
    total = np.diag(studies.variance + within) + between * (cluster[:, None] == cluster)
    w = np.linalg.inv(total)
    gap = y - w.sum(0) @ y / w.sum()
    return np.linalg.slogdet(total)[1] + np.log(w.sum()) + gap @ w @ gap


def test_the_profiles_of_the_total_and_of_a_share(schools):
    fit = hm.fit(schools)
    least, typical = deviance(schools, 0.065062, 0.032737), fit.variance_split().error
    for total in limits(fit, "tau2", "profile"):
        best = optimize.minimize_scalar(
            lambda x, t=total: deviance(schools, x * t, t - x * t), bounds=(0, 1)
        )
        assert best.fun - least == approx(3.84146, abs=1e-4)
    for share in limits(fit, "I2_between", "profile"):
        best = optimize.minimize_scalar(
            lambda x, s=share: deviance(schools, s * (x + typical) / (1 - s), x), bounds=(0, 0.2)
        )
        assert best.fun - least == approx(3.84146, abs=0.03)


@pytest.mark.parametrize("seed", range(12))
def test_the_maximum_is_global(seed):
    rng = np.random.default_rng(seed)
    v, cluster = np.exp(rng.normal(0, 2.5, 9)), [0, 0, 0, 1, 1, 2, 3, 3, 1]
    studies = hm.Studies(rng.standard_t(2, 9) * np.sqrt(v + seed % 3), v, cluster=cluster)
    fit, grid = hm.fit(studies), np.r_[0, np.geomspace(1e-3, 1e3, 40)]
    reached = deviance(studies, fit.estimate("tau2_between"), fit.estimate("tau2_within"))
    assert reached <= min(deviance(studies, a, b) for a in grid for b in grid) + 1e-7


def test_a_regression_and_ml(papers):
    regression = hm.Multilevel(0.6).regress(papers, ["year", "pubstatus"])
    table, centre = regression.table(), regression.centre
    assert table["estimate"].tolist() == approx([0.6285147, -0.0363186, -0.3029058], abs=1e-5)
    assert table["se"].tolist() == approx([0.1769825, 0.0148063, 0.1976338], abs=1e-5)
    assert (table["estimate"] / table["statistic"]).tolist() == approx(
        [0.2468745, 0.0215080, 0.2671968], abs=1e-5
    )
    assert [x.test("mu").df for x in regression.terms] == approx(
        [1.0212552, 6.5026370, 1.5492111], rel=1e-5
    )
    ours = [regression.estimate(x) for x in ("tau2_between", "tau2_within", "Q")]
    assert [*ours, regression.omnibus("wald").statistic, centre.log_likelihood] == approx(
        [0.0263866, 0.1582303, 727.1100370, 9.6798839, -67.4995580], rel=1e-4
    )
    fit = hm.Multilevel(0.6, method="ML").fit(papers)
    assert [fit.mu, *found(fit)[2:4], fit.log_likelihood, fit.aic] == approx(
        [0.3656606, 0.0709571, 0.1535971, -73.6321598, 153.2643196], abs=1e-5
    )
    assert [fit.weights[0], fit.shrunken()["estimate"].iloc[0]] == approx(
        [0.0082799, 0.8159677], abs=1e-5
    )


@pytest.mark.parametrize("rho", [0, 0.6])
def test_leaving_out_drops_a_cluster(papers, rho):
    model = hm.Multilevel(rho)
    fit, alone = model.fit(papers), model.fit(papers.subset(np.array(papers.cluster) != "3"))
    row = hm.leave_one_out(fit).table().loc["3"]
    assert tuple(row[["mu", "mu_lower", "mu_upper", "tau2"]]) == approx(
        (alone.mu, *limits(alone, "mu"), alone.tau2), rel=1e-5
    )
    table = hm.influence(fit)
    assert (len(table), table["weight"].sum()) == (17, approx(1))
    assert hm.cumulative(fit, "year").estimate("mu")[-1] == approx(fit.mu)


def test_each_edge_has_its_message(schools):
    y, v = [0.1, 0.5, 0.2, 0.9], [0.1, 0.2, 0.1, 0.3]
    for cluster, variance, message in (
        ("aaaa", v, "in one cluster"),
        ("abcd", v, "Every cluster has one effect"),
        (["a", "a", None, "b"], v, "Study 3.*cluster is missing"),
        ("aabb", [0.1, np.nan, 0.1, 0.3], "Study 2"),
    ):
        with pytest.raises(hm.DataError, match=message):
            hm.Multilevel().fit(hm.Studies(y, variance, cluster=list(cluster)))
    assert hm.fit(hm.Studies(y, v, cluster=list("abcd"))).model == hm.REML()
    with pytest.warns(hm.HetmodelWarning, match="Use multilevel"):
        hm.DL().fit(schools)
    with pytest.warns(hm.HetmodelWarning, match="--cluster"):
        hm.Studies(y, v, labels=list("aabc"))
    for refused in (
        hm.fit(schools).tests,
        hm.Multilevel().regress(schools, "year").permutation_test,
    ):
        with pytest.raises(hm.UnavailableError, match="independent"):
            refused()
    with pytest.raises(hm.DataError, match="rho nearer 0"):
        hm.Multilevel(-0.5).fit(schools)
    assert hm.egger(schools).method == "multilevel"


def test_arms_are_merged_as_their_people_would_be():
    one, two, control = (np.random.default_rng(n).normal(n, 2, n) for n in (5, 8, 7))
    columns = {"mean2": control.mean(), "sd2": control.std(ddof=1), "n2": 7}
    arms = {
        "mean1": [one.mean(), two.mean()],
        "sd1": [one.std(ddof=1), two.std(ddof=1)],
        "n1": [5, 8],
    }
    merged = frame("SMD", study="A", dose=[1, 2], site="x", **arms, **columns).combine_arms()
    both = np.r_[one, two]
    expected = frame("SMD", mean1=[both.mean()], sd1=both.std(ddof=1), n1=13, **columns)
    assert (merged.effect, merged.variance) == (approx(expected.effect), approx(expected.variance))
    assert (merged.column("site")[0], np.isnan(merged.column("dose")[0])) == ("x", True)
    assert merged.notes == ("Arms that share a control were combined in A.",)


def test_a_row_per_arm_with_three_arms(command, tmp_path):
    studies = read_text(THREE_ARMS, measure="OR")
    assert studies.cluster == ("Alder", "Alder", "Birch", "Cedar", "Cedar")
    merged = studies.combine_arms()
    assert merged.batch.counts[0].tolist() == [[9, 85, 10, 50], [7, 60, 12, 61], [5, 60, 9, 30]]
    assert merged.cluster is None
    (file := tmp_path / "t.csv").write_text(THREE_ARMS)
    assert command.json("fit", file, "--measure", "OR", "--combine-arms")["k"] == 3
    shared = command.json("fit", file, "--measure", "OR", "--shared-control")["quantities"]["mu"]
    assert (
        shared["estimate"]
        == hm.Multilevel(shared_control=True).fit(studies).mu
        != hm.fit(studies).mu
    )


def test_plots_subgroups_and_the_report(papers, command, tmp_path):
    fit = hm.fit(papers)
    ax = hm.plots.orchard(fit)
    assert ax.collections[0].get_offsets()[:, 0].tolist() == papers.effect.tolist()
    assert tuple(ax.collections[1].get_segments()[0][:, 0]) == limits(fit, "prediction")
    assert (
        sum(x.get_text().startswith("Cluster ") for x in hm.plots.forest(fit).texts) == 14
    )  # of 17; three have one effect
    groups = hm.subgroups(fit, "pubstatus")
    assert groups.test.p == approx(fit.model.regress(papers, "pubstatus").omnibus().p)
    assert "has one cluster" in hm.subgroups(fit, "deltype").notes[0]
    assert hm.rho_sensitivity(fit)["0.6"].mu == approx(0.367755, abs=1e-6)
    file = (FILES / "konstantopoulos2011.csv", "--cluster", "district")
    command("report", *file, "--rho", 0.5, "-o", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    for words in (
        "56 effects in 11 clusters",
        "correlation of 0.5",
        "cr2 interval for mu covers",
        "Tipton",
    ):
        assert words in page
    assert command.json("sensitivity", *file)["by"] == "rho"


def test_the_design_and_its_coverage():
    design = {
        "kind": "clustered",
        "k": 8,
        "size": {"integers": [1, 6]},
        "variance": 0.05,
        "rho": 0.5,
    }
    models = {"right": {"model": "multilevel", "rho": 0.5}, "wrong": "REML"}
    run = {"models": models, "quantities": ["mu", "tau2_within"], "replicates": 600}
    result = hm.simulate({"design": design | {"tau2": 0.2, "within": 0.25}, "run": run})
    right, wrong = result.pivot("coverage", "mu").iloc[0]
    assert (0.925 < right < 0.975, wrong < 0.8) == (True, True)
    assert result.pivot("mean", "tau2_within").iloc[0, 0] == approx(0.05, abs=0.004)


@pytest.mark.pymc
def test_pymc_against_a_grid(schools, tmp_path):
    studies = schools.subset(range(30))
    fit = hm.Bayesian("half-normal(0.5)", "flat", seed=1, draws=1000, tune=500, chains=2).fit(
        studies
    )
    a, b = np.meshgrid(np.arange(0.01, 1.2, 0.02), np.arange(0.005, 0.5, 0.01))
    mass = np.exp(
        -0.5 * np.vectorize(lambda x, y: deviance(studies, x * x, y * y))(a, b)
        - 2 * (a * a + b * b)
    )
    for name, sd in (("tau2_between", a), ("tau2_within", b)):
        assert mass[sd**2 < fit.estimate(name)].sum() / mass.sum() == approx(0.5, abs=0.09)
    fit.save(tmp_path / "p.nc")
    assert hm.load(tmp_path / "p.nc").table().equals(fit.table())


def test_other_columns_come_from_the_treatments_row():
    text = "study,arm,dose,altitude,events,n\nA,control,0,1999,5,50\nA,lo,1,,8,50\n"
    text += "B,hi,2,2001,9,50\nB,control,0,,4,50"
    studies = read_text(text, measure="OR")
    assert (studies.column("dose").tolist(), studies.column("altitude").tolist()) == (
        [1, 2],
        [1999, 2001],
    )


def test_where_the_robust_error_fails(papers):
    data = {"alone": 1.0 * (np.array(papers.cluster) == "6")}
    regression = hm.Multilevel().regress(
        hm.Studies(papers.effect, papers.variance, cluster=papers.cluster, data=data), "alone"
    )
    assert limits(regression.terms[1], "mu") == limits(regression.terms[1], "mu", "t")
    assert any(x.startswith("alone: This rests on one cluster") for x in regression.notes)
    fit = hm.fit(hm.Studies([0.1, 0.5, -0.1, 0.7, 0.2, 0.41], [0.04] * 6, cluster=list("aabbcc")))
    assert "under half the model's" in fit.interval("mu").note
    with pytest.warns(hm.HetmodelWarning, match="'Lee', 'lee'"):
        hm.Studies([1, 2], [1, 1], cluster=["Lee", "lee"])
