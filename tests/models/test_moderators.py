"""Predictions from formulas, against least squares on a design written out by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hetmodel as hm

X = np.array([3.0, 1, 4, 11, 5, 9, 2, 6, 8, 7, 10, 12])
Y, V = np.random.default_rng(1).normal(0.1 * X), np.linspace(0.1, 0.3, 12)
BLIND, SITE = np.array([True, False] * 6), np.array([2, 10, 1] * 4)


def twelve(**data):
    return hm.Studies(Y, V, data={"x": X, "blind": BLIND, **data})


def by_hand(columns, at):
    design = np.column_stack([np.ones(12), *columns]) / np.sqrt(V)[:, None]
    return np.linalg.lstsq(design, Y / np.sqrt(V), rcond=None)[0] @ [1, *at]


@pytest.mark.parametrize(
    ("formula", "new", "columns", "at"),
    [
        ("center(x)", {"x": 2}, [X], [2]),
        ("scale(x)", {"x": 20}, [X], [20]),
        ("I(x - 4)", {"x": 2.5}, [X], [2.5]),
        ("poly(x, 2)", {"x": 2.5}, [X, X**2], [2.5, 6.25]),
        ("bs(x, df=3)", {"x": 2}, [X, X**2, X**3], [2, 4, 8]),
        ("np.log(x)", {"x": 2}, [np.log(X)], [np.log(2)]),
        ("C(x > 6)", {"x": 6.5}, [X > 6], [1]),
        ("I(x > 6)", {"x": 2.5}, [X > 6], [0]),
        ("blind + x", {"blind": True, "x": 2}, [BLIND, X], [1, 2]),
        ("blind * x", {"blind": np.False_, "x": 2}, [BLIND, X, BLIND * X], [0, 2, 0]),
        (["blind", "x"], {"blind": True, "x": 2}, [BLIND, X], [1, 2]),
        ("dose.mg + blind", {"dose.mg": 2, "blind": "True"}, [X, BLIND], [2, 1]),
        ("Q('dose.mg')", {"dose.mg": 2}, [X], [2]),
    ],
)
def test_a_prediction_is_that_of_the_design_written_out(formula, new, columns, at):
    regression = hm.CommonEffect().regress(twelve(**{"dose.mg": X}), formula)
    assert regression.at(new).mu == approx(by_hand(columns, at), rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "x", "words"),
    [
        ("I(x - x.mean())", 12, "depends on the other rows"),
        ("I(x / x.max())", 6, "depends on the other rows"),
        ("I(x > np.median(x))", 9, "depends on the other rows"),
        ("C(x // 5)", 17, "No study has the level"),
        ("C(x > 6)", np.nan, "missing"),
        ("np.log(x)", -1, "not finite"),
        ("bs(x, df=3)", 40, "Cannot build"),
    ],
)
def test_what_cannot_be_replayed_is_refused(formula, x, words):
    regression = hm.REML().regress(twelve(), formula)
    with pytest.raises(hm.DataError, match=words):
        regression.at(x=x)


def test_a_categorical_of_numbers_is_a_factor_in_their_order():
    site = pd.Categorical(SITE)
    frame = pd.DataFrame({"yi": Y, "vi": V, "site": site})
    for studies in (twelve(site=site), hm.Studies.from_frame(frame)):
        for moderators in (["site"], "site + 1"):
            found = hm.CommonEffect().regress(studies, moderators)
            assert list(found.coefficients.index[1:]) == ["site[T.2]", "site[T.10]"]
            assert found.at(site=10).mu == approx(by_hand([SITE == 2, SITE == 10], [0, 1]))
            with pytest.raises(hm.DataError, match="Unknown level"):
                found.at(site=3)
        assert hm.cumulative(hm.fit(studies), "site").labels[-1] == "Study 11"


@pytest.mark.parametrize(
    "formula", ["alloc.type + x", "C(`alloc.type`)", "I(x +)", "x | blind", "y ~ x"]
)
def test_gaps_and_bad_formulas_are_data_errors(formula):
    studies = twelve(**{"alloc.type": ["a", "b", None] + ["a", "b", "b"] * 3})
    with pytest.raises(
        hm.DataError, match="is empty for 1" if "alloc" in formula else "formula|side"
    ):
        hm.REML().regress(studies, formula)


def test_a_fit_at_a_point_is_refused_where_it_would_lose_its_moderators(tmp_path):
    fit = hm.Bayesian(engine="exact").regress(twelve(), "x").at(x=2)
    takers = [
        hm.prior_sensitivity,
        hm.calibrate,
        hm.influence,
        hm.plots.forest,
        hm.plots.true_effects,
    ]
    for taker in (*takers, lambda fit: hm.write_report(fit, tmp_path / "a.html")):
        with pytest.raises(hm.UnavailableError, match="moderators it would lose"):
            taker(fit)
    assert "meta-regression" in fit.methods_text()


def test_the_wrong_kind_of_argument_is_named(tmp_path):
    studies = twelve()
    fit, regression = hm.fit(studies), hm.REML().regress(studies, "x")
    many = hm.REML().fit_many([Y], V)
    plots = [getattr(hm.plots, name) for name in hm.plots.__all__ if name != "save"]
    analyses = hm.leave_one_out, hm.cumulative, hm.influence, hm.calibrate, hm.compare, hm.egger
    for taker in (*plots, *analyses, hm.missing_sensitivity, hm.trim_and_fill):
        for wrong in (many, None, *([studies] if taker in plots else [])):
            with pytest.raises(hm.DataError):
                taker(wrong)
    for taker, wrong in (
        (hm.write_report, many),
        (hm.plots.save, regression),
        (hm.plots.save, fit),
        (hm.export, many),
    ):
        with pytest.raises(hm.DataError, match=type(wrong).__name__):
            taker(wrong, tmp_path / ("a.png" if taker is hm.plots.save else "a.csv"))


@pytest.mark.parametrize(
    "analysis",
    [
        hm.leave_one_out,
        hm.cumulative,
        hm.influence,
        hm.trim_and_fill,
        lambda x: hm.compare(x, ["DL", "PM"]),
        lambda x: hm.calibrate(x, "mu", replicates=20),
    ],
)
def test_an_analysis_takes_studies_or_their_fit(analysis):
    assert str(analysis(twelve())) == str(analysis(hm.fit(twelve())))


def test_the_order_of_a_categorical_is_not_lost_in_silence():
    dose = pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True)
    table = pd.DataFrame({"yi": [1, 2, 3], "vi": 1.0, "dose": dose})
    for build in (hm.Studies.from_frame, lambda x: hm.Studies(x.yi, x.vi, data=x)):
        with pytest.warns(hm.HetmodelWarning, match="'dose' has an order"):
            build(table)


def test_likely_slips_get_a_plain_error(bcg, tmp_path):
    fit = hm.fit(bcg)
    for slip in (
        lambda: hm.subgroups(bcg, ["allocation"]),
        lambda: fit.table(methods="wald"),
        lambda: hm.REML().regress(bcg, None),
        lambda: hm.plots.forest(fit, limits=5),
        lambda: hm.write_report(fit, tmp_path / "r.html", bayesian="x"),
        lambda: hm.simulate(fit),
        lambda: hm.export(fit, None),
        lambda: hm.load(None),
        lambda: hm.load_simulation(None),
        lambda: hm.calibrate(fit, 3),
        lambda: hm.prior_sensitivity(bcg, 3),
    ):
        with pytest.raises(hm.DataError):
            slip()
    assert list(hm.compare(bcg, hm.DL()).fits) == ["DL"]


def test_a_formulas_error_gives_its_cause():
    with pytest.raises(hm.DataError, match="Unable to evaluate factor"):
        hm.REML().regress(twelve(), "nowhere(x)")
