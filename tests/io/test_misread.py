"""Layouts that a reader can get wrong without a word."""

import io
import json
import re
import shlex
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import DATA, read_text
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import hetmodel as hm

MISREAD = DATA / "misread"


@pytest.mark.parametrize(
    ("name", "case"), json.loads((MISREAD / "expected.json").read_text()).items()
)
def test_the_misread_files(command, name, case):
    if "error_mentions" in case:
        message = command("fit", MISREAD / name, *case["args"], code=2)
        assert all(words in message for words in case["error_mentions"]), message
        return
    # This file's figures take its limits as normal ones. Beside sizes, an MD's limits are t's.
    sizeless = ["--column", "n1=", "--column", "n2="] * (name == "md_limits_unread.xlsx")
    found = command.json("fit", MISREAD / name, *case["args"], *sizeless)
    estimates = [found["quantities"][name]["estimate"] for name in ("mu", "tau2")]
    assert [found["k"], *estimates] == approx([case["k"], case["mu"], case["tau2"]], rel=1e-7)
    notes = " ".join(found["notes"])
    assert all(words in notes for words in case.get("warning_mentions", ()))
    if "warning_mentions" not in case:
        assert len(found["notes"]) == 1, notes


N1, N2 = np.array([40, 25, 61, 33, 48]), np.array([41, 27, 58, 30, 52])
M1, M2 = np.array([22.1, 19.4, 25.3, 21.8, 18.2]), np.array([27.5, 21.0, 26.9, 26.4, 24.7])
S1, S2 = np.array([7.1, 5.2, 6.4, 8.3, 4.9]), np.array([6.8, 5.9, 7.2, 7.7, 5.5])
E1, E2 = np.array([8, 4, 19, 6, 11]), np.array([15, 9, 22, 12, 21])
Y, SE = np.array([-0.41, 0.12, -0.77, -0.25, -0.58]), np.array([0.21, 0.33, 0.16, 0.28, 0.19])
LOW, HIGH = Y - stats.norm.ppf(0.975) * SE, Y + stats.norm.ppf(0.975) * SE
OTHER = np.array([3.4, 7.9, 5.1, 6.6, 4.2])
MEANS = (M1, S1, N1, M2, S2, N2), M1 - M2, S1**2 / N1 + S2**2 / N2
ODDS = np.log(E1 * (N2 - E2) / (E2 * (N1 - E1)))
COUNTS = (E1, N1, E2, N2), ODDS, 1 / E1 + 1 / E2 + 1 / (N1 - E1) + 1 / (N2 - E2)
REPORTED = (Y, SE), Y, SE**2
RATIOS = tuple(np.exp([Y, LOW, HIGH])), Y, SE**2


def text_of(header, *columns):
    rows = zip(["Alder", "Birch", "Cedar", "Elm", "Fir"], *columns, strict=True)
    return "\n".join([f"study,{header}", *(",".join(map(str, row)) for row in rows)])


def holds(studies, effect, variance):
    assert np.c_[studies.effect, studies.variance] == approx(np.c_[effect, variance], rel=1e-9)


def refusal(text, **options):
    with pytest.raises(hm.DataError) as caught:
        read_text(text, **options)
    return str(caught.value)


def pasted(message):
    """The first run of --column options in a message, as `columns`."""
    run = re.search(r"(--column \w+=('[^']*'|[^\s,;]+) ?)+", message)[0]
    return dict(part.split("=") for part in shlex.split(run)[1::2])


@pytest.mark.parametrize(
    ("header", "table", "measure"),
    [
        (
            "Post_mean_treatment,Post_SD_treatment,n_tr,Post_mean_ctrl,Post_SD_ctrl,n_ctrl",
            MEANS,
            "MD",
        ),
        ("meanIntv,sdIntv,numIntv,meanPbo,sdPbo,numPbo", MEANS, "MD"),
        ("Drug mean,Drug SD,Drug N,Placebo mean,Placebo SD,Placebo N", MEANS, "MD"),
        ("m_i,sd_i,n_i,m_c,sd_c,n_c", MEANS, "MD"),
        ("Xe,Se,Ne,Xc,Sc,Nc", MEANS, "MD"),
        ("M music,s music,n music,M no music,s no music,n no music", MEANS, "MD"),
        ("mean_cases,sd_cases,n_cases,mean_controls,sd_controls,n_controls", MEANS, "MD"),
        ("Pain 12 weeks exp,SD exp,N exp,Pain 12 weeks sham,SD sham,N sham", MEANS, "MD"),
        ("r1,n1,r2,n2", COUNTS, "OR"),
        ("n_t,N_t,n_c,N_c", COUNTS, "OR"),
        ("relapse_trt,n_trt,relapse_ctrl,n_ctrl", COUNTS, "OR"),
        ("No. of events IG,Total IG,No. of events CG,Total CG", COUNTS, "OR"),
        ("Case,Total_Case,Control,Total_Control", COUNTS, "OR"),
        ("beta,se_beta", REPORTED, None),
        ("logTE,seTE", REPORTED, None),
        ("pain_g,pain_g_se", REPORTED, "SMD"),
        ("aHR,aHR_low95,aHR_up95", RATIOS, None),
        ("ee,LCI,UCI", RATIOS, "RR"),
        ("adjusted OR,CI_l,CI_u", RATIOS, "OR"),
    ],
)
def test_headers_are_read_by_their_parts(header, table, measure):
    holds(read_text(text_of(header, *table[0]), measure=measure), *table[1:])


def timed(first, second):
    names = [f"{arm} {x}" for arm in ("Treatment", "Control") for x in ("mean", "SD")]
    return ",".join(x.format(name) for x in (first, second) for name in names) + ",n1,n2"


BOTH_TIMES = (M1 + OTHER, S2, M2 - OTHER, S1, M1, S1, M2, S2, N1, N2)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("{} (baseline)", "Final {}"),
        ("pre {}", "post {}"),
        ("{} baseline", "{}"),
        ("BL_{}", "{} wk12"),
    ],
)
def test_baseline_is_never_taken_for_final(first, second):
    holds(read_text(text_of(timed(first, second), *BOTH_TIMES), measure="MD"), *MEANS[1:])


def test_baseline_beside_unknown_headers_is_refused_and_alone_is_flagged():
    header = timed("{} (baseline)", "{}").split(",")
    text = text_of(",".join([*header[:4], "u,w,q,k,n1,n2"]), *BOTH_TIMES)
    assert "baseline values, and the outcome may be among 'u', 'w'" in refusal(text, measure="MD")
    alone = text_of(",".join([*header[:4], "n1,n2"]), M1, S1, M2, S2, N1, N2)
    assert "hold baseline values" in read_text(alone, measure="MD").notes[0]
    spread = text_of("Baseline mean,SD,Final mean,n", M2, S2, M1, N1)
    assert np.isnan(read_text(spread, measure="MEAN", columns={"sd1": None}).variance).all()


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        ("{} week 4", "{} week 12", "week 12"),
        ("{} (sleep)", "{} (pain)", "pain"),
        ("{} change", "{} post", "final"),
    ],
)
def test_one_of_several_outcomes_is_chosen_by_name(first, second, name):
    text = text_of(timed(first, second), *BOTH_TIMES)
    assert f"--analysis {shlex.quote(name)}" in refusal(text, measure="MD")
    holds(read_text(text, measure="MD", analysis=name), *MEANS[1:])
    holds(hm.read_all(io.StringIO(text), measure="MD")[name], *MEANS[1:])


def test_arms_of_two_outcomes_or_times_never_pair():
    for header in ("pain_ev_t,n_t,death_ev_c,n_c", "events1 (week 4),n1,events2 (week 12),n2"):
        assert "do not give" in refusal(text_of(header, *COUNTS[0]), measure="OR")


def test_arms_with_names_of_their_own_need_the_control():
    text = text_of("mean_yoga,sd_yoga,n_yoga,mean_walk,sd_walk,n_walk", *MEANS[0])
    assert "--control yoga or --control walk" in refusal(text, measure="MD")
    holds(read_text(text, measure="MD", control="walk"), *MEANS[1:])
    holds(read_text(text, measure="MD", control="yoga"), M2 - M1, MEANS[2])


def test_a_first_arm_that_is_called_placebo_is_not_the_treatment():
    text = text_of("t.1,r.1,n.1,t.2,r.2,n.2", ["Placebo"] * 5, E2, N2, ["Drug"] * 5, E1, N1)
    holds(read_text(text, measure="OR", columns=pasted(refusal(text, measure="OR"))), *COUNTS[1:])


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("yi,sei,d", (Y, SE, [7, 14, 7, 28, 14])),
        ("yi,sei,Effect size", (Y, SE, Y.round(1))),
        ("effect,se,OR", (Y, SE, [0, 1, 1, 0, 1])),
        ("yi,sei,Sample,Estimate", (Y, SE, list("abcde"), ["crude"] * 5)),
        ("logOR,OR,lower,upper", (Y, *np.exp([Y, LOW, HIGH]))),
        ("logOR,lower,upper", (Y, *np.exp([LOW, HIGH]))),
        ("d,g,SE_d,SE_g", (Y * 1.02, Y, SE * 1.02, SE)),
        ("TE,seTE,Mean age,SD age", (Y, SE, M1, S1)),
    ],
)
def test_the_numbers_settle_rivals(header, columns):
    holds(read_text(text_of(header, *columns)), *REPORTED[1:])


@pytest.mark.parametrize(
    ("header", "table", "measure"),
    [
        ("mean1,disp_t,n1,mean2,disp_c,n2", MEANS, "MD"),
        ("mean1,aa,n1,mean2,bb,n2", MEANS, "SMD"),
        ("m1,s1,n1,Kontrolle MW,Kontrolle Abw,Kontrolle Anzahl", MEANS, "MD"),
        ("Mean,SD,N,MW,Abw,Anzahl", MEANS, None),
        ("events,n,eventsB,nB", COUNTS, None),
        ("yi,Fehler,p", ((Y, SE, 2 * stats.norm.sf(abs(Y / SE))), Y, SE**2), None),
        ("yi,from,to,n", ((Y, LOW, HIGH, N1), Y, SE**2), None),
        ("HR,von,bis", RATIOS, None),
    ],
)
def test_an_unread_piece_is_refused_with_options_that_work(header, table, measure):
    text = text_of(header, *table[0])
    columns = pasted(refusal(text, measure=measure))
    measure = "OR" if "events1" in columns else "MD" if table is MEANS else measure
    holds(read_text(text, measure=measure, columns=columns), *table[1:])


@pytest.mark.parametrize("extra", ["year", "dose", "Mean age", "latitude", "% female", "SD age"])
def test_a_table_without_sds_still_fits(extra):
    values = [1999, 2004, 2011, 2015, 2020] if extra == "year" else OTHER
    for header, columns in (("n1,mean1,n2,mean2", (N1, M1, N2, M2)), ("n,mean", (N1, M1))):
        fit = hm.fit(read_text(text_of(f"{header},{extra}", *columns, values)))
        assert (fit.model.name, fit.k) == ("Sangnawakij", 5)


def test_a_role_can_be_said_to_have_no_column():
    text = text_of("n,mean,xyz", N1, M1, OTHER)
    assert "--column sd= " in refusal(text)
    assert read_text(text, columns={"sd": None}).variance_source == ("missing",) * 5


def test_no_message_names_a_column_that_is_not_there():
    with pytest.raises(hm.DataError) as caught:
        hm.REML().fit(read_text(text_of("HR,n1,n2", np.exp(Y), N1, N2)))
    assert "olumn" not in str(caught.value)
    assert "column 'sd'" in refusal(
        "study,arm,n,mean,sd\nA,drug,9,1,-2\nA,placebo,9,1,2", measure="MD"
    )


def test_the_best_source_wins():
    r, n = np.tanh(Y), N1
    for name, values in (("p", [0.001] * 5), ("t", Y * 9)):
        holds(read_text(text_of(f"r,n,{name}", r, n, values)), Y, 1 / (n - 3))
        found = read_text(text_of(f"g,n1,n2,{name}", Y, N1, N2, values))
        holds(found, Y, 1 / N1 + 1 / N2 + Y**2 / (2 * (N1 + N2)))
    holds(read_text(text_of("mean,SE,min,max,n", M1, SE, M1 - 9, M1 + 9, N1)), M1, SE**2)
    rough = "median1,min1,max1,n1,median2,min2,max2,n2"
    columns = (M1, M1 - 9, M1 + 12, N1, M2, M2 - 9, M2 + 9, N2)
    found = read_text(text_of(f"{rough},MD,SE", *columns, Y, SE), measure="MD")
    holds(found, Y, SE**2)
    found = read_text(text_of(f"{rough},t", *columns, [2.5] * 5), measure="MD")
    assert (found.variance, "Luo" in found.notes[0]) == (approx(found.effect**2 / 6.25), True)


@pytest.mark.parametrize(
    ("header", "columns", "measure", "words"),
    [
        ("ai,n1i,ci,n2i,OR", (*COUNTS[0], np.exp(-ODDS)), "OR", "'OR' disagrees with the arms"),
        ("m1,s1,n1,m2,s2,n2,SE", (*MEANS[0], S1), "MD", "reported SE disagrees with the arms"),
        (
            "yi,vi,mTr,sTr,nTr,mPbo,sPbo,nPbo",
            (-MEANS[1], MEANS[2], *MEANS[0]),
            "MD",
            "arms disagree",
        ),
        ("yi,vi,sei", (Y, SE, SE), None, "SE and the variance disagree"),
        ("yi,sei,lower,upper", (Y, 1.5 * SE, LOW, HIGH), None, "interval and the SE disagree"),
        ("yi,sei,p", (Y, SE, [0.9] * 5), None, "'p' disagrees"),
        ("RD,SE", (Y * 10, SE), None, "must lie from -1 to 1"),
        ("TE,lower,upper", RATIOS[0], "HR", "look like the hazard ratio itself"),
        ("TE,seTE", (np.exp(Y), SE), "OR", "look like the odds ratio itself"),
        (
            "n,median,q1,q3",
            (N1, M1, M1, [22.1, 20, 26, 22, 19]),
            None,
            "Equal quartiles or extremes in Alder",
        ),
        ("yi,sei,Article ID", (Y, SE, [1, 1, 2, 3, 3]), None, "share their 'Article ID': 1, 3"),
        (
            "m1,s1,n1,m2,s2,n2",
            (M1, S1, N1, *(x[[0, 0, 2, 3, 4]] for x in (M2, S2, N2))),
            "MD",
            "control arm: Alder, Birch",
        ),
        (
            "r1,n1,r2,n2,r3,n3",
            (*COUNTS[0], E1, N1),
            "OR",
            "'r3', 'n3' hold a third arm|'n3', 'r3' hold",
        ),
    ],
)
def test_sources_that_disagree_and_unlikely_values_warn(header, columns, measure, words):
    with pytest.warns(hm.HetmodelWarning) as caught:
        notes = read_text(text_of(header, *columns), measure=measure).notes
    assert re.search(words, " ".join(str(x.message) for x in caught))
    assert re.search(words, " ".join(notes))


def test_sources_that_agree_but_for_rounding_do_not_warn():
    se = np.sqrt(COUNTS[2])
    ratios = np.exp([ODDS, ODDS - 1.96 * se, ODDS + 1.96 * se]).round(2)
    p = np.maximum(2 * stats.norm.sf(abs(ODDS / se)), 0.001).round(3)
    text = text_of("ai,n1i,ci,n2i,OR,lower,upper,p", *COUNTS[0], *ratios, p)
    assert read_text(text).notes == ()
    assert (
        read_text(text_of("yi,vi,sei,lower,upper", *np.round([Y, SE**2, SE, LOW, HIGH], 2))).notes
        == ()
    )
    assert read_text(text_of("ai,n1i,ci,n2i", E1, N1, [9] * 5, [50] * 5), measure="OR").notes == ()


def test_rows_of_several_measures():
    text = text_of("sm,TE,seTE", ["SMD", "Hedges g", "MD", "SMD", "MD"], Y, SE)
    assert "--where sm=SMD --measure SMD" in refusal(text)
    assert read_text(text, where={"sm": "MD"}).labels == ("Cedar", "Fir")
    assert read_text(text, columns={"measure": None}).k == 5
    assert "hold HR" in refusal(text_of("Type,OR,lower,upper", ["HR"] * 5, *RATIOS[0]))
    assert read_text(text_of("state,yi,sei", ["OR", "MD", "TX", "CA", "NY"], Y, SE)).k == 5


def test_an_author_takes_the_year():
    rows = "\n".join(
        f"Lee,{year},{arm},9,{mean},2"
        for year, mean in ((2001, 5), (2009, 6))
        for arm in ("drug", "sham")
    )
    studies = read_text("author,year,arm,n,mean,sd\n" + rows, measure="MD")
    assert (studies.labels, studies.column("year").tolist()) == (
        ("Lee 2001", "Lee 2009"),
        [2001, 2009],
    )
    assert "Lee 2001" in read_text("author,year,yi,vi\nLee,2001,1,1\nLee,2001,2,1").notes[0]


STACKED = "Pain\nstudy,yi,vi\nA,1,1\nB,2,1\n\n{}\nA,3,1\nC,4,1\nD,5,1"


@pytest.mark.parametrize("between", ["Sleep\nstudy,yi,vi", "Sleep", "Sleep\n\nAuthor,TE,Variance"])
def test_stacked_tables_are_chosen_by_their_titles(between):
    text = STACKED.format(between)
    assert "Pain, Sleep" in refusal(text)
    assert read_text(text, analysis="sleep").effect.tolist() == [3, 4, 5]
    assert read_text(text, where={"Outcome": "Pain"}).effect.tolist() == [1, 2]
    row = 7 + between.count("\n")
    assert f"(row {row})" in refusal(text.replace("A,3", "A,3x"), analysis="Sleep")


def test_a_table_that_is_continued_is_one_table():
    for between in ("study,yi,vi", "Pain (continued)\nstudy,yi,vi"):
        assert read_text(STACKED.format(between)).k == 5


def test_outcomes_side_by_side_are_chosen_by_their_heading():
    path, want = MISREAD / "outcome_headings.xlsx", [1.05, 0.57, 0.68, 0.32, 0.83, 0.4, 0.48]
    for options in (
        {"analysis": "Alcohol"},
        {"where": {"outcome": "alcohol"}},
        {"columns": {"natural": "Alcohol OR"}},
    ):
        studies = hm.read(path, **options)
        assert np.exp(studies.effect) == approx(want)
        assert studies.se[0] == approx(np.log(1.78 / 0.62) / 3.919928)
    header = ",Treatment failure,,,,Death,,,\n" + ",Drug,,Control," * 2 + "\n"
    text = header + text_of(",".join(["Events,Total"] * 4), *COUNTS[0], E2, N2, E1, N1)
    holds(
        read_text(text.replace("Drug", "Treatment"), measure="OR", analysis="Treatment failure"),
        *COUNTS[1:],
    )
    arms = ",Yoga,,,Walk,,\n" + text_of("Mean,SD,N,Mean,SD,N", *MEANS[0])
    holds(read_text(arms, measure="MD", control="Walk"), *MEANS[1:])


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Outcome", "Study", "Risk of bias", "Events 1", "N 1", "Events 2", "N 2"])
    for outcome, events in (("Death", E1), ("Relapse", E2), ("Rash", ["see text", *E1[1:]])):
        for at, bias in enumerate(["Low", "High", "Low", "Unclear", "Low"]):
            counts = [
                x if isinstance(x, str) else int(x) for x in (events[at], N1[at], E2[at], N2[at])
            ]
            book.active.append([outcome, f"Trial {'ABCDE'[at]}", bias, *counts])
    book.active.merge_cells("A2:A6")
    book.save(tmp_path / "review.xlsx")
    return tmp_path / "review.xlsx"


def test_rows_are_chosen_before_their_cells_are_checked(workbook, command, tmp_path):
    assert "see text" in command("fit", workbook, "--measure", "OR", code=2)
    holds(hm.read(workbook, measure="OR", where={"outcome": "death"}), *COUNTS[1:])
    options = ["--measure", "OR", "--where", "Outcome=Death", "--exclude", "Risk of bias=High"]
    options += ["--exclude", "Risk of bias=Unclear"]
    found, kept = command.json("fit", workbook, *options), [0, 2, 4]
    want = hm.fit(hm.Studies(ODDS[kept], COUNTS[2][kept])).mu
    assert (found["quantities"]["mu"]["estimate"], len(found["excluded"])) == (approx(want), 12)
    said = "Trial B, Trial D: 'Risk of bias' is 'High' or 'Unclear'"
    assert said in command("fit", workbook, *options)
    command("report", workbook, *options, "-o", tmp_path / "report.html")
    assert said.replace("'", "&#x27;") in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_choice_that_matches_nothing_says_what_there_is(workbook):
    with pytest.raises(hm.DataError, match=r"'Deaht'.*'Death', 'Relapse', 'Rash'"):
        hm.read(workbook, where={"Outcome": "Deaht"})
    with pytest.warns(hm.HetmodelWarning, match="excludes nothing"):
        hm.read(workbook, measure="OR", where={"Outcome": "Death"}, exclude={"Risk of bias": "Hi"})
    with pytest.warns(hm.HetmodelWarning, match="'week' is empty in row 3"):
        assert read_text("study,week,yi,vi\nA,12.0,1,1\nB,,2,1\nC,4,3,1", where={"week": 12}).k == 1


def test_a_subset_records_what_it_leaves_out(bcg):
    fit = hm.fit(bcg.subset(bcg.column("year") > 1948))
    assert [row.study for row in fit.studies.excluded] == ["Aronson 1948"]
    assert "Aronson 1948: it is not in the chosen subset" in str(fit)
    assert "left out" not in str(hm.subgroups(bcg, "allocation")).casefold()


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("#DIV/0!", "the error #DIV/0!"),
        ("#N/A", "the error #N/A"),
        ("=1/3", "a formula with no stored"),
    ],
)
@pytest.mark.parametrize("address", ["B3", "C4"])
def test_a_broken_cell_is_named(tmp_path, cell, words, address):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("data")
    for row in (
        ["study", "yi", "sei", "x"],
        ["A", 0.1, 0.1, cell],
        ["B", 0.2, 0.2],
        ["C", 0.3, 0.2],
    ):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert hm.read(tmp_path / "a.xlsx").k == 3
    sheet[address] = cell
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(hm.DataError, match=f"row {address[1]}.*cell {address} holds {words}"):
        hm.read(tmp_path / "a.xlsx")


def test_an_error_cell_in_xls_and_ods(tmp_path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for at, cell in enumerate(["yi", "vi", 1, 1, 2]):
        sheet.write(*divmod(at, 2), cell)
    sheet.row(2).set_cell_error(1, "#REF!")
    book.save(tmp_path / "a.xls")
    pd.DataFrame({"yi": [1, 2], "vi": [1, 77]}).to_excel(
        tmp_path / "b.ods", index=False, engine="odf"
    )
    with (
        zipfile.ZipFile(tmp_path / "b.ods") as old,
        zipfile.ZipFile(tmp_path / "a.ods", "w") as new,
    ):
        cell = rb'<table:table-cell xmlns:calcext="x" calcext:value-type="error"><text:p>#REF!'
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<table:table-cell [^>]*><text:p>77", cell, old.read(name)))
    for name in ("a.xls", "a.ods"):
        with pytest.raises(hm.DataError, match="cell B3 holds the error #REF!"):
            hm.read(tmp_path / name)


REVIEW = """<?xml version="1.0"?>{}<COCHRANE_REVIEW>
<STUDY ID="a" NAME="Alder"/><STUDY ID="b" NAME="Birch"/>
<ANALYSES_AND_DATA><COMPARISON NO="2">
<CONT_OUTCOME NO="1" EFFECT_MEASURE="MD"><NAME>Pain</NAME>
<CONT_SUBGROUP><NAME>Young</NAME>
<CONT_DATA STUDY_ID="a" MEAN_1="5" SD_1="2" TOTAL_1="10" MEAN_2="3" SD_2="1" TOTAL_2="20"/>
</CONT_SUBGROUP><CONT_SUBGROUP><NAME>Old</NAME>
<CONT_DATA STUDY_ID="b" MEAN_1="4" SD_1="1" TOTAL_1="4" MEAN_2="3" SD_2="1" TOTAL_2="4"/>
</CONT_SUBGROUP></CONT_OUTCOME>
<IV_OUTCOME NO="2"><NAME>Falls</NAME><EFFECT_MEASURE>Rate Ratio</EFFECT_MEASURE>
<IV_DATA STUDY_ID="a" ESTIMATE="-0.5" SE="0.2" EFFECT_SIZE="0.607" TOTAL_1="0" TOTAL_2="0"/>
</IV_OUTCOME>
<IPD_OUTCOME NO="3"><NAME>Death</NAME><EFFECT_MEASURE>Hazard Ratio</EFFECT_MEASURE>
<IPD_DATA STUDY_ID="b" O_E="-5" VAR="20" EVENTS_1="9" EVENTS_2="12" TOTAL_1="50" TOTAL_2="50"/>
</IPD_OUTCOME>
<IV_OUTCOME NO="4"><NAME>Rash</NAME><EFFECT_MEASURE>Odds Ratio</EFFECT_MEASURE>
<IV_DATA STUDY_ID="a" ESTIMATE="1.5" SE="0.2" EFFECT_SIZE="1.5"/></IV_OUTCOME>
</COMPARISON></ANALYSES_AND_DATA></COCHRANE_REVIEW>"""


def test_each_kind_of_outcome_in_a_review():
    found = hm.read_all(io.StringIO(REVIEW.format("")))
    assert [found[key].measure for key in ("2.1", "2.2", "2.3")] == ["MD", "IRR", "HR"]
    holds(found["2.1"], [2, 1], [0.45, 0.5])
    holds(found["2.2"], [-0.5], [0.04])
    holds(found["2.3"], [-0.25], [0.05])
    assert "not logged" in str(found["2.4"])
    old = read_text(REVIEW.format(""), analysis="Pain", where={"Subgroup": "Old"})
    assert (old.labels, [row.study for row in old.excluded]) == (("Birch",), ["Alder"])
    assert "entities" in refusal(REVIEW.format('<!DOCTYPE x [<!ENTITY a "b">]>'))
    assert "not valid XML" in refusal(REVIEW.format("")[:-9])


def test_a_zip_is_opened_once_and_within_the_limit():
    def zipped(name, content):
        with zipfile.ZipFile(raw := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, content)
        return raw.getvalue()

    assert "Unzip it" in refusal(zipped("inner.zip", (MISREAD / "revman_zip.zip").read_bytes()))
    assert "100 MB" in refusal(zipped("x-data-rows.csv", b"a" * 100_000_001))
    assert read_text(zipped("folder/table.csv", "yi,vi\n1,1")).k == 1


def test_a_doubtful_code_page_names_the_candidates():
    with pytest.warns(hm.HetmodelWarning, match=r"--encoding: gbk \('张三'\), cp949"):
        read_text("study,yi,vi\n张三,1,1\n李四,2,1".encode("gbk"))


KNOWN = [
    (["mean", "sd", "n"], MEANS, "MD"),
    (["events", "n"], COUNTS, "OR"),
    (["effect", "se"], REPORTED, "generic"),
    (["ratio", "lower", "upper"], RATIOS, "HR"),
]
SPELLINGS = {
    "mean": ["mean", "M", "avg", "Mittel", "score"],
    "sd": ["sd", "s", "Std Dev", "Streuung", "q7"],
    "n": ["n", "N", "total", "size", "Anzahl"],
    "events": ["events", "ev", "r", "deaths", "Ereignis"],
    "effect": ["yi", "beta", "ES", "Estimate", "Wert"],
    "se": ["se", "sei", "se_beta", "Std. Error", "Fehler"],
    "ratio": ["HR", "aHR", "Hazard ratio", "ee"],
    "lower": ["lower", "lci", "HR_CI_lower", "low95", "von"],
    "upper": ["upper", "uci", "HR_CI_upper", "up95", "bis"],
}
ARMS = [
    ("1", "2"),
    ("e", "c"),
    ("trt", "ctrl"),
    ("Drug", "Placebo"),
    ("a", "b"),
    ("", "x"),
    ("IG", "CG"),
]
EXTRAS = {
    "year": [1999, 2004, 2011, 2015, 2020],
    "g": [0, 1, 1, 0, 1],
    "d": [7, 14, 7, 28, 14],
    "p": [0.001, 0.4, 0.001, 0.05, 0.01],
    "patients": list("abcde"),
    "Mean age": M2 + 30,
    "SD age": OTHER,
    "dose": OTHER,
    "xyz": OTHER,
    "n_dropout_t": [1, 0, 4, 2, 3],
    "n_dropout_c": [2, 1, 0, 2, 5],
    "Baseline mean treatment": M1 + OTHER,
    "Baseline mean control": M2 - OTHER,
    "Baseline SD treatment": S2,
    "Baseline SD control": S1,
}


@settings(max_examples=1500)
@given(st.data())
def test_other_names_orders_and_columns_give_the_same_or_a_refusal(data):
    parts, (columns, effect, variance), measure = data.draw(st.sampled_from(KNOWN))
    names = [data.draw(st.sampled_from(SPELLINGS[part])) for part in parts]
    if len(columns) > len(parts):
        form = data.draw(st.sampled_from(["{0}_{1}", "{1} {0}", "{0}{1}", "post.{0}.{1}"]))
        names = [
            form.format(name, arm) for arm in data.draw(st.sampled_from(ARMS)) for name in names
        ]
    extras = data.draw(st.lists(st.sampled_from(list(EXTRAS)), max_size=6, unique=True))
    pairs = data.draw(
        st.permutations([*zip(names, columns, strict=True), *((x, EXTRAS[x]) for x in extras)])
    )
    text = text_of(",".join(name for name, _ in pairs), *(column for _, column in pairs))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            studies = read_text(text, measure=measure)
    except hm.DataError:
        return
    holds(studies, effect, variance)


@pytest.mark.parametrize(
    ("header", "table", "options"),
    [
        ("mean_A,sd_A,n_A,mean_B,sd_B,n_B", MEANS, {"measure": "MD", "control": "B"}),
        (
            ",".join(
                f"Group {arm} {x}"
                for arm in ("2 (treatment)", "1 (control)")
                for x in ("mean", "SD", "n")
            ),
            MEANS,
            {"measure": "MD"},
        ),
        (
            ",".join(
                f"{arm} {x}" for arm in ("CBT", "Treatment as usual") for x in ("mean", "SD", "n")
            ),
            MEANS,
            {"measure": "MD"},
        ),
        (
            "xt,nt,xc,nc,mt,sdt,mc,sdc",
            ((*COUNTS[0], M1, S1, M2, S2), *COUNTS[1:]),
            {"measure": "OR"},
        ),
        ("No. events exp,n exp,No. events ctrl,n ctrl", COUNTS, {"measure": "OR"}),
        ("yi,sei,type", ((Y, SE, ["RR", "PP", "RR", "PP", "PP"]), Y, SE**2), {"measure": "SMD"}),
    ],
)
def test_headers_that_look_like_something_else(header, table, options):
    holds(read_text(text_of(header, *table[0]), **options), *table[1:])


@pytest.mark.parametrize(
    ("text", "measure", "words"),
    [
        (text_of("meanA,seA,nA,meanB,seB,nB", *MEANS[0]), "MD", "--control a or --control b"),
        (
            text_of("non.pos,non.neg,cir.pos,cir.neg", *COUNTS[0]),
            "PLO",
            "'cir.pos', 'cir.neg' were not read",
        ),
        (text_of("geometric_mean_t,n_t,geometric_mean_c,n_c", M1, N1, M2, N2), "MD", "do not give"),
        (text_of("event_free_t,n_t,event_free_c,n_c", *COUNTS[0]), "RR", "do not give"),
        (text_of("z,n", OTHER, N1), "ZCOR", "do not give"),
        (text_of("yi,SE²", Y, SE**2), None, "Not recognised: 'SE²'"),
        (
            text_of("yi,sei,kind", Y, SE, ["SMD", "MD", "SMD", "percent", "percent"]),
            None,
            "SMD, MD",
        ),
        (
            text_of("m1,s1,n1,m2,s2,n2,error", *MEANS[0], ["SD", "SE"] * 2 + ["SD"]),
            "MD",
            "as SD, SE",
        ),
        ("study,week,arm,mean,sd,n\nA,4,drug,9,2,20\nA,12,sham,8,3,25", "MD", "'4' and '12'"),
    ],
)
def test_words_and_columns_that_change_what_the_numbers_are(text, measure, words):
    assert words in refusal(text, measure=measure)


def test_sections_units_and_numbered_times():
    text = "study,yi,vi\nPain,,\nA,1,1\nB,2,1\nSleep,,\nC,3,1"
    assert "--where 'Section heading=Pain'" in read_text(text).notes[0]
    assert read_text(text, where={"Section heading": "Sleep"}).labels == ("C",)
    rates = read_text(
        text_of("ev_t,person_years_t,ev_c,person_months_c", *COUNTS[0]), measure="IRR"
    )
    assert "different units" in rates.notes[0]
    for first, second in (("T1", "T2"), ("wk0", "wk12")):
        text = text_of(f"mean_{first},sd_{first},mean_{second},sd_{second},n", M2, S2, M1, S1, N1)
        holds(read_text(text, measure="MC", correlation=0), M1 - M2, (S1**2 + S2**2) / N1)
