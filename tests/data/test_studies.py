"""Studies from arrays and frames: effect sizes, recovery of variances, and bad input."""

import numpy as np
import pytest
from conftest import frame
from pytest import approx
from scipy import stats

import hetmodel as hm


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            {"effect": [1, np.inf], "variance": [1, 1], "labels": "AB"},
            "'B' .row 2., column 'effect'",
        ),
        ({"effect": [1, 2], "variance": [1, 0]}, "row 2., column 'variance'.*above 0"),
        ({"effect": [1, 2], "se": [-1, 1]}, "row 1., column 'se'"),
        ({"effect": [1, 2], "variance": [1, np.inf]}, "row 2., column 'variance'"),
        ({"effect": [1, 2], "variance": [1]}, "'variance' has 1 values"),
        ({"effect": [1, "x"], "variance": [1, 1]}, "Row 2, column 'effect'"),
        ({"effect": [1, 2], "n1": [5, 0], "n2": [5, 5]}, "row 2., column 'n1'"),
        ({"effect": [1, 2], "n1": [5, 6]}, "both n1 and n2"),
        ({"effect": [1, 2], "variance": [1, 1], "se": [1, 1]}, "not both"),
        ({"effect": [], "variance": []}, "No study"),
        ({"effect": [np.nan], "variance": [1]}, "No study"),
        ({"effect": [[1, 2]], "variance": [[1, 1]]}, "fit_many"),
        ({"effect": [1], "variance": [1], "measure": "SDM"}, "Choose from"),
    ],
)
def test_bad_arrays(arguments, words):
    with pytest.raises(hm.DataError, match=words) as caught:
        hm.Studies(**arguments)
    assert isinstance(caught.value, ValueError)


MEANS = {"m1i": [5, 6], "sd1i": [1, 2], "n1i": [9, 9], "m2i": [4, 4], "sd2i": [1, 1], "n2i": [9, 9]}


@pytest.mark.parametrize(
    ("measure", "columns", "column"),
    [
        ("OR", {"ai": [1, 12], "n1i": [10, 10], "ci": [1, 1], "n2i": [10, 10]}, "ai"),
        ("OR", {"ai": [1, 1], "n1i": [10, 10], "ci": [1, -1], "n2i": [10, 10]}, "ci"),
        ("PLO", {"xi": [1, 12], "ni": [10, 10]}, "xi"),
        ("ZCOR", {"ri": [0.5, -1], "ni": [10, 10]}, "ri"),
        ("ZCOR", {"ri": [0.5, 0.2], "ni": [10, 3]}, "ni"),
        ("SMD", MEANS | {"n1i": [9, 1], "n2i": [9, 2]}, "n1i"),
        ("MD", MEANS | {"sd2i": [1, -1]}, "sd2i"),
        ("MD", MEANS | {"sd1i": [1, 0], "sd2i": [1, 0]}, "sd1i"),
        ("MD", MEANS | {"m1i": [1, np.inf]}, "m1i"),
        ("ROM", MEANS | {"m2i": [1, 0]}, "m2i"),
        ("IRR", {"x1i": [1, 1], "t1i": [5, 0], "x2i": [1, 1], "t2i": [5, 5]}, "t1i"),
        ("HR", {"HR": [1, -2], "lower": [0.5, 1], "upper": [2, 3]}, "HR"),
        ("MD", {"yi": [1, 1], "lower": [0, 2], "upper": [2, 0]}, "lower"),
    ],
)
def test_bad_tables_name_the_study_and_the_column(measure, columns, column):
    with pytest.raises(hm.DataError, match=f"Study 'B' .row 2., column '{column}'"):
        frame(measure, study=["A", "B"], **columns)


def test_bad_batches_name_the_cell():
    for arguments, words in (
        (([[1, 2], [1, np.inf]], [1, 1]), "Replicate 2, study 2, 'effect'"),
        (([[1, 2], [1, 2]], [[1, 1], [0, 1]]), "Replicate 2, study 1, 'variance'"),
        (([[1, 2]], [1, np.nan]), "Use Sangnawakij"),
        (([[1, 2]], [1, 1, 1]), "shape"),
        (([1, 2], [1, 1]), "replicates, studies"),
    ):
        with pytest.raises(hm.DataError, match=words):
            hm.REML().fit_many(*arguments)
    fits = hm.REML().fit_many([[1, 2, np.nan], [3, np.nan, np.nan], [np.nan] * 3], [0.1, 0.1, 0])
    assert (fits.k.tolist(), fits.mu[:2].tolist(), fits.failed.tolist()) == (
        [2, 1, 0],
        [1.5, 3],
        [False, True, True],
    )
    assert "In 2 of 3" in fits.notes[0]


def test_a_row_without_an_effect_is_listed():
    fit = hm.fit(hm.Studies([0.1, None, 0.3], [1, 1, 1]))
    assert (fit.studies.labels, [row.study for row in fit.studies.excluded]) == (
        ("Study 1", "Study 3"),
        ["Study 2"],
    )
    assert fit.to_dict()["excluded"] == [{"study": "Study 2", "reason": "no effect is reported"}]
    assert any("left out" in note for note in fit.notes)


def test_reml_names_the_remedy_for_missing_variances(partly):
    with pytest.raises(hm.DataError, match=r"Orpington-Mild.*Sangnawakij"):
        hm.REML().fit(partly)
    with pytest.raises(hm.DataError, match="or an se"):
        hm.fit(hm.Studies([1, 2], [1, np.nan], measure="HR"))


def test_variances_far_apart_warn():
    with pytest.warns(hm.HetmodelWarning, match="Study 1 has 1e-09 and Study 3"):
        assert "1e7" in hm.fit(hm.Studies([1, 2, 3], [1e-9, 0.5, 1])).notes[1]


def test_zero_cells():
    counts = {
        "study": list("ABCD"),
        "ai": [0, 0, 3, 10],
        "n1i": [10] * 4,
        "ci": [2, 0, 4, 10],
        "n2i": [10] * 4,
    }
    studies = frame("OR", **counts)
    assert studies.effect == approx(np.log([0.5 * 8.5 / (10.5 * 2.5), 3 * 6 / (7 * 4)]))
    assert [row.study for row in studies.excluded] == ["B", "D"]
    assert studies.notes == ("0.5 was added to each cell of A, because of a zero cell.",)
    assert frame("RD", **counts).k == 4


def test_a_variance_is_recovered_from_whatever_is_reported():
    test = stats.ttest_ind_from_stats(7, 2, 8, 5, 2, 10)
    se, nan = 2 / test.statistic, np.nan
    reach, arm = stats.t.ppf(0.975, 16) * se, stats.t.ppf(0.975, 7) * 2 / 8**0.5
    arms = {"mean1": 7, "n1": 8, "mean2": 5, "n2": 10, "sd2": [2, 2, 2, nan, nan, nan, nan, nan]}
    at = lambda row, value: [value if i == row else nan for i in range(8)]  # noqa: E731
    given = {
        "sd1": at(0, 2),
        "se1": at(1, 2 / 8**0.5),
        "lower1": at(2, 7 - arm),
        "upper1": at(2, 7 + arm),
        "se": at(3, se),
    }
    given |= {
        "lower": at(4, 2 - reach),
        "upper": at(4, 2 + reach),
        "t": at(5, test.statistic),
        "p": at(6, test.pvalue),
    }
    studies = frame("MD", **arms, **given)
    assert studies.variance == approx([se**2] * 7 + [nan], nan_ok=True)
    assert studies.variance_source == ("reported", "SE", "CI", "SE", "CI", "t", "p", "missing")
    assert "2 from the SE, 2 from the CI, 1 reported" in str(hm.fit(studies))
    standardised = frame("SMD", **arms, **given)
    assert standardised.effect == approx([standardised.effect[0]] * 5)
    assert len(standardised.excluded) == 3


@pytest.mark.parametrize("given", [("min", "max"), ("q1", "q3"), ("min", "q1", "q3", "max")])
def test_a_mean_and_sd_from_a_median_are_unbiased_for_normal_samples(given):
    samples = np.random.default_rng(1).normal(50, 10, (4000, 41))
    five = dict(
        zip(
            ("min", "q1", "median", "q3", "max"),
            np.quantile(samples, [0, 0.25, 0.5, 0.75, 1], axis=1),
            strict=True,
        )
    )
    table = frame("MEAN", n=41, **{name: five[name] for name in ("median", *given)}).table()
    assert (table["mean"].mean(), table["sd"].mean()) == approx((50, 10), abs=0.1)
    assert table["mean"].std() < 0.97 * five["median"].std()


def test_wans_and_luos_formulas_on_a_documented_example():
    """The metaBLUE manual's example: minimum 1, median 4, maximum 10 and n = 30."""
    table = frame("MEAN", n=[30], min=[1], median=[4], max=[10]).table()
    assert (table["mean"][0], table["sd"][0]) == approx((4.356748, 2.205578), abs=1e-6)


def test_hazard_ratios_from_log_rank_statistics_and_proportions():
    studies = frame(None, **{"O-E": [-5.0], "Variance": [20.0]})
    assert (studies.measure, studies.effect[0], studies.variance[0]) == ("HR", -0.25, 0.05)
    assert frame(None, proportion=[0.2], n=[50]).variance == approx(
        frame(None, xi=[10], ni=[50]).variance
    )


def test_other_columns_are_kept(bcg):
    assert list(bcg.table())[-3:] == ["year", "latitude", "allocation"]
    assert bcg.subset(bcg.column("latitude") > 50).labels == (
        "Ferguson & Simes 1949",
        "Hart & Sutherland 1977",
    )
    assert all(
        hm.datasets.source(name) and hm.datasets.load(name).k for name in hm.datasets.names()
    )
    assert "inferred" in hm.datasets.load("lung_surgery_inferred").notes[-1]


@pytest.mark.parametrize("n", [5, 41, 401])
def test_five_numbers_by_the_papers_own_forms(n):
    """Shi et al. (2020), with their thetas; Luo et al. (2018), with their three weights."""
    table = frame("MEAN", n=[n], min=[1], q1=[3], median=[4], q3=[7], max=[15]).table()
    first = (2 + 0.14 * n**0.6) * stats.norm.ppf((n - 0.375) / (n + 0.25))
    second = (2 + 2 / (0.07 * n**0.6)) * stats.norm.ppf((0.75 * n - 0.125) / (n + 0.25))
    ends, middle = 2.2 / (2.2 + n**0.75), 0.7 - 0.72 / n**0.55
    mean = ends * 8 + middle * 5 + (1 - ends - middle) * 4
    assert (table["mean"][0], table["sd"][0]) == approx((mean, 14 / first + 4 / second))
    middle = 0.7 + 0.39 / n
    assert frame("MEAN", n=[n], q1=[3], median=[4], q3=[7]).effect == approx(4 + middle)


@pytest.mark.parametrize(
    ("others", "words"),
    [
        ({"se": [1, 1], "variance": [1, 1]}, "not both"),
        ({"se": [1, 0]}, "study 2, 'se'"),
        ({"variance": [1, 1], "n": [1, 0.5]}, "study 2, 'n'"),
        ({"variance": [1, 1], "n1": [1, 1], "n2": [1, 1], "measure": "MEAN"}, "one arm"),
    ],
)
def test_bad_columns_of_a_batch(others, words):
    with pytest.raises(hm.DataError, match=words):
        hm.REML().fit_many([[1, 2]], **others)
    assert hm.DL().fit_many(np.array([[1, 3]]), se=[0.5, 0.5], n=[1, 1]).tau2 == approx([1.75])
