"""What headers say beside a role: levels, units and remarks."""

import numpy as np
import pytest
from conftest import read_text
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import hetmodel as hm


def se_at(level, df=np.inf):
    """Of an interval that reaches 1 on each side."""
    return 1 / stats.t.ppf(0.5 + level / 200, df)


@pytest.mark.parametrize(
    ("header", "level"),
    [
        ("yi,lower,upper", 95),
        ("yi,lower 90% CI,upper 90% CI", 90),
        ("yi,lower,upper 90% CI", 90),
        ("yi,lower (98 CI),upper (98 CI)", 98),
        ("yi,lower .90,upper .90", 90),
        ("yi,Lower.97.5..CI,Upper.97.5..CI", 97.5),
        ("yi,lcl99,ucl99", 99),
        ("yi,lower (day 90),upper (day 90)", 95),
        ("yi,lower (day_90),upper (day_90)", 95),
        ("Effect (90% CI),lower,upper", 90),
        ("yi,90% CI,\n,lower,upper", 90),
        (",90% HPD,\nyi,lower,upper", 90),
        ("Differences with 90% CIs\nyi,lower,upper", 90),
        ("Trials with 90% follow-up\nyi,lower,upper", 95),
        ("yi,98% confidence interval,\n,lower,upper", 98),
    ],
)
def test_a_level_in_the_headers(header, level):
    studies = read_text(f"{header}\n1,0,2")
    assert studies.se[0] == approx(se_at(level), rel=1e-12)
    assert studies.notes == (f"The interval is a {level}% one in Study 1.",) * (level != 95)


@pytest.mark.parametrize(
    ("lower", "upper", "level"),
    [
        ("90% from", "90% to", 90),
        ("2.5%", "97.5%", 95),
        ("5%", "95%", 90),
        ("q5", "q95", 90),
        ("lower 2.5", "upper 97.5", 95),
        ("90-day low", "90-day high", 95),
    ],
)
def test_a_level_in_the_headers_of_chosen_columns(lower, upper, level):
    studies = read_text(f"yi,{lower},{upper}\n1,0,2", columns={"lower": lower, "upper": upper})
    assert studies.se[0] == approx(se_at(level), rel=1e-12)


@given(st.integers(500, 999), st.sampled_from(["{}% CI {}", "{1} {0}% CI", "{1} ({0} %)"]))
def test_any_level_is_read(tenths, form):
    header = ",".join(form.format(f"{tenths / 10:g}", side) for side in ("lower", "upper"))
    assert read_text(f"yi,{header}\n1,0,2").se[0] == approx(se_at(tenths / 10), rel=1e-10)


def test_a_cell_or_a_row_overrules_the_header():
    cells = "1 (95% CI 0 to 2),80\nB,1 (0 to 2),99%\nC,1 (0 to 2),0.8\nD,1 (0 to 2),"
    studies = read_text(f"study,MD (90% CI),CI level\nA,{cells}")
    assert studies.se == approx([se_at(level) for level in (95, 99, 80, 90)], rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "study,arm,n,mean,lower 90% CI,upper 90% CI\nA,treatment,9,1,0,2\nA,control,9,1,0,2",
        "study,arm,n,mean,lower,upper,CI level\nA,treatment,9,1,0,2,90\nA,control,9,1,0,2,90",
        "n1,mean1,lower1 90% CI,upper1,n2,mean2,lower2 90% CI,upper2 90% CI\n9,1,0,2,9,1,0,2",
    ],
)
def test_the_level_of_each_arm(text):
    assert read_text(text, measure="MD").variance[0] == approx(2 * se_at(90, 8) ** 2, rel=1e-10)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("yi,lower 90% CI,upper 95% CI\n1,0,2", "do not state one level"),
        ("yi,lower,upper,CI level\n1,0,2,5", "row 2.*'CI level'.*such as 95"),
        ("study,MD (CI)\nA,1 (05% CI 0 to 2)", "row 2.*holds more than the header says"),
        ("study,MD (CI)\nA,11 (100% CI 0 to 12)", "row 2.*holds more than the header says"),
        ("Effect size (r),n\n0.5,20", "correlation or the Fisher's z"),
        ("ES (OR),variance\n1.2,0.2", "odds ratio or the log odds ratio"),
        ("study,Odds ratio,\n,Estimate,Variance\nA,1.2,0.2", "odds ratio or the log odds ratio"),
        ("Effect (IQR),n\n5 (3-9),20", r"Not recognised: 'Effect \(IQR\)'"),
        ("events,N (thousands)\n5,20", r"Not recognised: 'N \(thousands\)'"),
        ("Prevalence (per 1000),n\n0.5,2000", "Not recognised: 'Prevalence"),
        ("yi,SE (squared)\n1,0.2", r"Not recognised: 'SE \(squared\)'"),
        ("yi,Variance (inverse)\n1,2", r"Not recognised: 'Variance \(inverse\)'"),
        ("MD,p (one-sided)\n1,0.04", r"Not recognised: 'p \(one-sided\)'"),
        ("n,Mean,Mean (SD)\n10,5,2", "could each be the mean"),
        ("logHR,HR 95% CI\n0.9,0.5 to 4", "could each be the effect"),
    ],
)
def test_a_remark_that_matters_is_not_passed_over(text, words):
    with pytest.raises(hm.DataError, match=words):
        read_text(text)


@pytest.mark.parametrize("remark", ["mmHg", "g", "d", "hr", "adjusted", "week 52"])
def test_a_unit_is_not_a_measure(remark):
    studies = read_text(f"Effect ({remark}),SE ({remark})\n-2,0.5")
    assert (studies.measure, studies.effect[0], studies.se[0]) == ("generic", -2, 0.5)
    assert not studies.notes


@pytest.mark.parametrize(
    ("text", "options", "effect"),
    [
        ("effect,effect_se\n0.5,0.2", {}, 0.5),
        ("smd,smd_se,n1,n2\n0.5,0.2,9,9", {}, 0.5),
        ("smd,SMD (SE),n1,n2\n0.5,0.2,9,9", {"columns": {"se": "SMD (SE)"}}, 0.5),
        ("n,mean,mean_se\n9,0.5,0.2", {}, 0.5),
        ("MD,MD 95% CI\n0.5,0.108007 to 0.891993", {}, 0.5),
        ("HR,logHR SE\n2,0.2", {}, np.log(2)),
        ("logOR (SE)\n0.5 (0.2)", {}, 0.5),
        ("logOR,SE logOR,logRR,SE logRR\n0.5,0.2,0.4,0.1", {"measure": "OR"}, 0.5),
    ],
)
def test_an_se_named_for_its_effect(text, options, effect):
    studies = read_text(text, **options)
    assert (studies.effect[0], studies.se[0]) == approx((effect, 0.2), rel=1e-5)


def test_the_se_of_another_measure_is_not_used():
    with pytest.raises(hm.DataError, match="do not give a variance"):
        read_text("logOR,logRR,SE logRR\n0.5,0.4,0.1", measure="OR")


def test_a_title_is_not_an_arm():
    assert read_text("Placebo\nstudy,mean,sd,n\nA,5,2,4").measure == "MEAN"


def test_different_units_give_a_warning():
    header = "events1,time1 ({}),events2,time2 ({})\n5,20,6,240"
    with pytest.warns(hm.HetmodelWarning, match="different units"):
        read_text(header.format("years", "months"))
    assert not read_text(header.format("years", "yr")).notes


def test_a_chosen_column_that_is_not_needed_gives_a_warning():
    with pytest.warns(hm.HetmodelWarning, match="'Sig' was given a role"):
        studies = read_text("yi,vi,Sig\n4,1,0.5", columns={"p": "Sig"})
    assert studies.se[0] == 1
