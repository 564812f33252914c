"""The same kinds of fault as in this folder's other files, in other places."""

import itertools
import math

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import frame, limits, python, read_text
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import special
from test_public_reports import ONE_SIDED, SURVEYS
from test_robustness import package

import hetmodel as hm
from hetmodel.inference.estimates import Estimates
from hetmodel.inference.intervals import cr2


def flat(thing):
    return " ".join(str(thing).split())


# The double arcsine


def test_a_subgroups_diamond_stands_at_its_own_proportion():
    fit = hm.fit(read_text(SURVEYS, measure="PFT"), like="metafor")
    (plot,) = hm.plots.forest(fit, by="size").child_axes
    assert fit.scale.natural(plot.patches[0].xy[1, 0]) == approx(0.010819, abs=1e-6)
    drawn = hm.plots.models(hm.subgroups(fit, "size")).lines[-1].get_xdata()
    assert fit.scale.natural(drawn[0]) == approx(0.010819, abs=1e-6)


def test_the_double_arcsines_caution_needs_sizes_that_differ():
    def cautions(n):
        fit = hm.fit(frame("PFT", events=[10, 25, 14, 1], n=[1000, 2000, 1500, n]), "common")
        return [x for x in fit.notes if "double arcsine" in x]

    assert [len(cautions(n)) for n in (1000, 40, 10)] == [0, 0, 1]


# Separated counts


def test_separated_studies_change_nothing_of_the_rest():
    studies = read_text(ONE_SIDED, measure="OR")
    regression, alone = (
        hm.GLMM().regress(studies, "site"),
        hm.fit(studies.subset([3, 4, 5]), "GLMM"),
    )
    for name in ("mu", "prediction", "tau2", "M1"):
        assert limits(regression.at(site="y"), name) == approx(limits(alone, name), 1e-4)
    assert list(regression.coefficients["estimate"]) == [-np.inf, np.inf]
    assert math.isfinite(regression.at(site="x").interval("mu").upper)


@given(st.lists(st.sampled_from([0, 3, 20]), min_size=5, max_size=5))
def test_a_slope_is_infinite_just_where_the_likelihood_has_no_top(events):
    """By trying every direction that turns about one study, or between two."""
    x, side = np.arange(5.0), np.sign(np.array(events) - 3)
    ways = {
        sign
        for sign, pivot in itertools.product((1, -1), np.arange(-0.5, 5, 0.5))
        if ((np.sign(sign * (x - pivot)) == side) | (x == pivot)).all()
    }
    wanted = {0: None, 1: np.inf * sum(ways), 2: np.nan}[len(ways)]
    slope = hm.GLMM().regress(frame("PLO", events=events, n=[20] * 5, dose=x), "dose").terms[1]
    if wanted is None:
        assert math.isfinite(slope.mu) or math.isinf(slope.tau2)
    else:
        assert slope.mu == approx(wanted, nan_ok=True)


@pytest.mark.parametrize(
    ("measure", "columns", "mean"),
    [
        ("OR", {"events1": [9, 2, 7], "n1": [9, 20, 7], "events2": [4, 0, 1], "n2": 12}, np.inf),
        ("OR", {"events1": [0, 2, 0], "n1": 20, "events2": [4, 12, 1], "n2": 12}, -np.inf),
        ("IRR", {"events1": [0, 0, 0], "time1": 20, "events2": [4, 2, 1], "time2": 9}, -np.inf),
        ("PLO", {"events": [9, 30, 7], "n": [9, 30, 7]}, np.inf),
        ("IRLN", {"events": [0, 0, 0], "time": [9, 30, 7]}, -np.inf),
    ],
)
def test_counts_at_one_end_leave_every_measure_of_heterogeneity_open(measure, columns, mean):
    fit = hm.fit(frame(measure, **columns), "GLMM")
    assert fit.mu == mean
    for method in fit.methods("tau2"):
        assert limits(fit, "tau2", method) == (0, np.inf)
    assert limits(fit, "I2") == limits(fit, "M1") == (0, 1)
    assert "say nothing of tau2" in fit.interval("tau").note
    assert "estimated as 0" not in flat(fit)


def test_the_calibrated_test_of_two_moderators_keeps_its_size():
    rng, found = np.random.default_rng(2), []
    for _ in range(300):
        events = rng.binomial(600, special.expit(rng.normal(-1, 0.5, 7)))
        studies = frame("PLO", events=events, n=600, x=rng.normal(size=7), z=rng.normal(size=7))
        regression = hm.GLMM().regress(studies, ["x", "z"])
        found.append([regression.omnibus(method).p < 0.05 for method in (None, "t")])
    calibrated, plugged_in = np.mean(found, axis=0)
    assert 0.02 < calibrated < 0.08 < plugged_in


# Mantel-Haenszel


@pytest.mark.parametrize(
    ("measure", "q", "p"),
    [("RD", 4.1275419, 0.12697425), ("RR", 2.7928481, 0.24748036), ("OR", 2.817558, 0.24444157)],
)
def test_metafors_q_leaves_out_tables_with_no_events_or_only_events(measure, q, p):
    """From metafor 3.8's rma.mh."""
    counts = {"events1": [0, 0, 7, 10, 3], "n1": [14, 76, 133, 10, 40]}
    counts |= {"events2": [1, 0, 1, 12, 6], "n2": [15, 78, 67, 12, 41]}
    test = hm.fit(frame(measure, **counts), "MH", like="metafor").test("Q")
    assert (test.statistic, test.df, test.p) == approx((q, 2, p), 1e-6)


@pytest.mark.parametrize(
    ("measure", "options", "said"),
    [
        ("OR", {"method": "MH"}, "In studies with a zero cell"),
        ("OR", {"method": "MH", "like": "metafor"}, None),
        ("IRR", {"method": "MH"}, None),
        ("RD", {"method": "MH-random"}, "The variance of a study with a zero cell"),
        ("RD", {"method": "DL", "like": "revman5"}, "The variance of a study with a zero cell"),
        ("RD", {}, "In studies with a zero cell"),
    ],
)
def test_the_methods_say_what_the_half_reached(measure, options, said):
    size = "time" if measure == "IRR" else "n"
    studies = frame(
        measure, events1=[0, 2, 3], events2=[3, 4, 5], **{size + "1": 50, size + "2": 60}
    )
    text = hm.fit(studies, **options).methods_text()
    assert said in text if said else "0.5" not in text


# What contrasts and clusters share


@given(st.integers(0, 10**6), st.sampled_from([4, 5, 12]), st.sampled_from([0.0, 0.1, 3.0]))
def test_shared_solutions_are_those_of_each_contrast_alone(seed, k, tau):
    rng = np.random.default_rng(seed)
    variance = 10 ** rng.uniform(-4, 0, k)
    effect = rng.normal(3, np.sqrt(variance + tau**2))
    studies = hm.Studies(effect, variance, data={"x": rng.normal(size=k)})
    shared = hm.REML().regress(studies, "x").at(x=0.5)
    alone = hm.Fit(shared.model, studies, Estimates(shared.inference.family, shared.model))
    for name, method in (("mu", "calibrated"), ("prediction", None), ("M1", None), ("DR", None)):
        assert limits(shared, name, method) == approx(limits(alone, name, method), 1e-6, 1e-7)
    assert shared.test("mu", "calibrated").p == approx(alone.test("mu", "calibrated").p, 1e-6)


def one_large_cluster():
    at, cluster = np.arange(1, 89), np.r_[np.ones(70), np.repeat(np.arange(2, 8), 3)]
    effect = (0.5 * np.sin(1.7 * at) + cluster / 5).round(3)
    variance = (0.02 + 0.2 * np.cos(at) ** 2).round(3)
    data = {"x": at % 5, "large": 1.0 * (cluster == 1)}
    return hm.Studies(effect, variance, cluster=cluster, data=data)


@pytest.mark.parametrize(
    ("rho", "se", "df"),
    [
        (0.0, [0.1970629, 0.0196078], [5.38609, 1.28769]),
        (0.5, [0.2105816, 0.0235038], [5.30492, 1.27822]),
    ],
)
def test_cr2_of_a_large_cluster_is_clubsandwichs(rho, se, df):
    regression = hm.Multilevel(rho).regress(one_large_cluster(), "x")
    tests = [(x.mu, x.test("mu")) for x in regression.terms]
    assert [mu / test.statistic for mu, test in tests] == approx(se, 1e-4)
    assert [test.df for _, test in tests] == approx(df, 1e-4)


@pytest.mark.parametrize("moderators", [["x"], ["x", "large"]])
def test_cr2_by_quadrature_equals_that_by_matrices(moderators, monkeypatch):
    """With "large", one cluster alone fixes a coefficient."""
    found = []
    for largest in (0, 1000):
        monkeypatch.setattr(cr2, "_LARGEST_DENSE", largest)
        table = hm.Multilevel().regress(one_large_cluster(), moderators).table()
        without = hm.leave_one_out(hm.fit(one_large_cluster())).interval("mu")
        found.append([*table["lower"], *table["p"], *without.upper])
    assert found[0] == approx(found[1], 1e-7)


# RevMan


def split_trial(**options):
    rows = [
        f"{group},{scope},{study},2001,0,0,0,0,{events},{n},0,0,9,50,0,0,,,,,"
        for group, scope, study, events, n in [
            ("", "OVERALL_ONLY", "A", 8, 100),
            ("Low", "SUBGROUP_ONLY", "A", 5, 50),
            ("Low", "SUBGROUP_AND_OVERALL", "B", 4, 40),
            ("High", "SUBGROUP_ONLY", "A", 3, 50),
            ("High", "SUBGROUP_AND_OVERALL", "C", 6, 40),
        ]
    ]
    return hm.read(package("Dichotomous,true,MH,Risk Ratio,Random effect", rows), **options)


def test_a_split_trial_counts_once_in_the_total_and_in_each_of_its_subgroups(tmp_path):
    fit = hm.fit(split_trial(), "MH", like="revman5")
    assert math.exp(fit.mu) == approx((8 / 3 + 10 * 5 / 9) / (6 + 8))
    low = (5 * 50 / 100 + 4 * 50 / 90) / (9 * 50 / 100 + 9 * 40 / 90)
    assert math.exp(hm.subgroups(fit, "Subgroup")["Low"].mu) == approx(low)
    texts = [x.get_text() for x in hm.plots.forest(fit, by="Subgroup").texts]
    assert (texts.count("A"), texts.count("100.0%")) == (2, 2)
    assert f"{low:.2f}" in texts and f"{math.exp(fit.mu):.2f}" in texts
    hm.Bayesian(engine="exact", draws=5).fit(split_trial()).save(tmp_path / "saved.nc")
    again = hm.load(tmp_path / "saved.nc").studies
    assert [x.k for x in hm.subgroups(again, "Subgroup").fits.values()] == [2, 2]
    assert [x.k for x in hm.subgroups(again.subset([0, 1]), "Subgroup").fits.values()] == [2, 1]


def test_a_revman_data_type_is_not_believed_against_its_columns():
    rows = [f",,S{x},2001,0.{x},0.1,0.0,0.0,0,50,0.0,0.0,0,50,0.0,0.0,,,,," for x in (1, 2)]
    found = hm.read(package("Continuous,false,IV,Mean Difference,Random effect", rows))
    assert list(found.effect) == [0.1, 0.2]


# Arms


def test_arms_without_sds_are_combined_too_and_keep_where_their_sds_came_from():
    text = """study,mean1,sd1,se1,n1,mean2,sd2,n2
A (low),11,,1,40,14,6,40
A (high),10,6,,20,14,6,40
B (low),12,,,30,15,,30
B (high),9,,,10,15,,30
C (2001),9,5,,50,10,5,50
C (2003),8,5,,50,10,5,50
"""
    merged = read_text(text, measure="SMD").combine_arms()
    assert merged.labels == ("A", "C (2001)", "C (2003)")
    assert merged.variance_source == ("SE", "reported", "reported")
    assert [row[:5] for row in merged.record.origin.arms] == [("B", 11.25, 15, 40, 30)]
    assert "Give such rows one label" in " ".join(merged.notes)


def test_an_smcr_of_two_occasions_needs_only_the_sd_before():
    text = "study,pre mean,pre SD,post mean,n\nA,24,6,30,20\nB,25,5,28,35\n"
    found = read_text(text, measure="SMCR", correlation=0.6)
    assert found.effect[0] == approx(0.959910, abs=1e-5)


def test_a_mean_change_without_an_sd_is_fitted_as_a_mean_is():
    text = "study,mean,sd,n\nA,-6,5.9,20\nB,-3,,35\nC,-7,9.3,15\nD,-2,4.6,50\n"
    change, mean = (hm.fit(read_text(text, measure=x)).table() for x in ("MC", "MEAN"))
    pd.testing.assert_frame_equal(change, mean)


# Settings


def test_a_saved_regression_keeps_its_chosen_intervals(bcg, tmp_path):
    regression = hm.Bayesian(engine="exact", draws=5).regress(bcg, "year").using(mu="hdi")
    regression.save(tmp_path / "saved.nc")
    assert list(hm.load(tmp_path / "saved.nc").coefficients["method"]) == ["hdi", "hdi"]


def test_a_rho_without_clusters_is_said_not_to_be_used(bcg, command):
    assert "are not used" in flat(hm.Bayesian(engine="exact", rho=0.5).fit(bcg))
    command("compare", hm.datasets.path("bcg"), "--measure=RR", "--method=DL", "--rho=0.5")
    with pytest.warns(hm.HetmodelWarning, match="are not used"):
        hm.cli.options.Bayes(rho=0.5).unused_clusters("This table")


def test_calibrate_says_that_it_ignores_the_clusters_that_its_model_ignores():
    found = hm.calibrate(hm.fit(one_large_cluster(), "DL"), ["mu"], tau2=[0.1], replicates=4)
    assert "The clusters are not used" in flat(found)


def test_models_of_one_name_are_labelled_by_what_sets_them_apart():
    design = {"kind": "clustered", "k": 4, "size": 2, "variance": 0.1, "mu": 0, "tau2": 0.1}
    models = [hm.Multilevel(), hm.Multilevel(0.6, method="ML"), hm.Multilevel()]
    found = hm.simulate({"design": design, "run": {"models": models, "replicates": 2}}).table()
    assert list(found["model"].unique()) == [
        "multilevel",
        "multilevel (rho=0.6, ML)",
        "multilevel (3)",
    ]


# Other machines


def test_text_that_looks_like_a_spreadsheets_own_markup_stays_text(tmp_path):
    text = "<r>a & b</r>"
    studies = hm.Studies([0.1, 0.2], [0.1, 0.1], labels=[text, "B"], data={text: [1, 2]})
    hm.export(studies, tmp_path / "table.xlsx")
    header, first, _ = openpyxl.load_workbook(tmp_path / "table.xlsx")["Table"].values
    assert (header[-1], first[0]) == (text, text)


BREAKS = {
    "the cache has other parts": "import numba.core.caching as x; x.FunctionCache = Exception",
    "an option is gone": "from numba.core.cpu import CPUTargetOptions as x; x._nrt = None",
    "the lanes cannot be taught": "import numba.extending as x; del x.lower_builtin",
    "it is not installed": "sys.modules['numba'] = None",
}


@pytest.mark.parametrize("change", BREAKS)
def test_a_changed_numba_gives_one_warning_and_the_same_result(change, tmp_path):
    code = f"""import sys
{"import numba.core.dispatcher" if "sys.modules" not in BREAKS[change] else ""}
{BREAKS[change]}
import hetmodel as hm
print(hm.DL().fit(hm.Studies([0.0, 2.0, 4.0], [1.0, 1.0, 1.0])).tau2)"""
    done = python(code, HETMODEL_KERNELS="compiled", NUMBA_CACHE_DIR=str(tmp_path))
    assert (done.stdout, done.stderr.count("HetmodelWarning")) == ("3.0\n", 1), done.stderr
    in_python = change in ("the lanes cannot be taught", "it is not installed")
    assert ("run in Python" in done.stderr) == in_python


def test_no_two_searches_share_a_name():
    from hetmodel.kernels.clustered import three_level
    from hetmodel.kernels.normal import likelihood
    from hetmodel.kernels.posterior import mixture
    from hetmodel.kernels.runtime.translate import Translator

    closures = [likelihood._peak, likelihood._sigma_peak, mixture._zero]
    closures += [three_level._best_between, three_level._best_within]
    assert len({Translator({})(x).__qualname__ for x in closures}) == len(closures)


def test_a_posterior_for_rates_without_any_event_is_computed():
    """Its grid reaches log rates in the thousands, where the integrand has no mode to be found."""
    time = np.array([120.0, 55, 180, 77, 43, 199, 90])
    studies = hm.Studies.from_frame({"events": 0 * time, "time": time}, measure="IRLN")
    fit = hm.Bayesian(engine="exact", likelihood="counts").fit(studies)
    assert fit.interval("mu").upper < np.log(3 / time.sum())


@pytest.mark.parametrize(
    "options", [{"where": {"Subgroup": "Low"}}, {"exclude": {"Subgroup": "High"}}]
)
def test_choosing_a_revman_subgroup_takes_its_own_rows(options):
    studies = split_trial(**options)
    assert (studies.labels, list(studies.column("events1"))) == (("A", "B"), [5, 4])


SMALL_AND_LARGE = {
    "events": [1, 0, 3, 2, 20, 35, 12, 60],
    "n": [12, 15, 20, 10, 5000, 8000, 2000, 9000],
    "size": list("ssssllll"),
}


def test_a_double_arcsine_at_a_factors_level_goes_back_by_that_levels_sizes():
    found = hm.REML().regress(frame("PFT", **SMALL_AND_LARGE), "size").at(size="l")
    assert found.to_dict()["natural"]["mu"]["estimate"] == approx(127 / 24_000, rel=0.05)


@pytest.mark.parametrize("measure", ["PR", "PFT"])
def test_calibrate_judges_a_bounded_proportion_against_a_possible_truth(measure):
    fit = hm.fit(frame(measure, events=[2, 30, 9, 120, 1, 60, 4, 15], n=[1000] * 8))
    table = hm.calibrate(fit, "mu", tau2=[0.09], replicates=400).table()
    assert table.set_index("interval")["coverage"]["hksj-floor"] > 0.82


def test_one_study_with_an_empty_arm_has_no_wald_interval():
    fit = hm.fit(frame("OR", events1=[0], n1=[20], events2=[4], n2=[20]), "GLMM")
    assert np.isnan(limits(fit, "mu")).all()


def test_a_shared_control_is_seen_without_its_sd_and_offered_only_what_works():
    arms = {"mean1": [5, 6, 7, 4], "n1": [20, 22, 30, 25], "mean2": [4, 4, 5, 3]}
    arms |= {"n2": [21, 21, 30, 28], "sd1": [None, None, 2, 2], "sd2": [None, None, 2, 3]}
    with pytest.warns(hm.HetmodelWarning, match="share a control"):
        studies = frame("MD", study=["A (low)", "A (high)", "B", "C"], **arms)
    (note,) = (x for x in studies.notes if x.code == "shared-control")
    assert (note.studies, "--shared-control" in note) == (("A (low)", "A (high)"), False)
    assert studies.combine_arms().k == 3


def test_an_exported_table_of_influence_states_its_scale(bcg, tmp_path):
    hm.export(hm.influence(bcg), tmp_path / "a.xlsx")
    sheets = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert "log risk ratio scale" in str(list(sheets.worksheets[-1].values))


def test_clusters_that_agree_exactly_give_no_interval_without_width():
    studies = hm.Studies([0.5] * 6, [0.01, 0.2, 0.03, 0.1, 0.02, 0.3], cluster=list("aabbcd"))
    fit = hm.Multilevel(rho=0.6).fit(studies)
    assert limits(fit, "mu") == approx(limits(fit, "mu", "t"))
    assert "agree exactly" in fit.interval("mu").note
    assert fit.weights.min() < 0
    assert "Total" in [x.get_text() for x in hm.plots.forest(fit).texts]
