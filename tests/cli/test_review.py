"""A reviewer's whole job, from the command line."""

import shlex
from pathlib import Path

import docx
import numpy as np
import pytest
from conftest import DATA, frame, limits
from pytest import approx
from workbooks import SHEETS, review

import hetmodel as hm
from hetmodel.cli.main import EXAMPLES


def by_hand(keep):
    """Each outcome from plain arrays; Damson's two arms are added up."""
    stroke = np.array(
        [
            [2, 210, 7, 205],
            [0, 88, 3, 90],
            [9, 807, 11, 398],
            [1, 150, 6, 148],
            [9, 1020, 15, 1011],
            [3, 300, 2, 310],
        ]
    )
    stroke = stroke if "High" in keep else stroke[[0, 2, 4, 5]]
    pain = np.array(
        [
            [x if isinstance(x, int | float) else np.nan for x in row[1:7]]
            for row in SHEETS["Pain"][1:]
            if row[7] in keep
        ]
    ).T
    ratios = np.log(
        [
            [float(x) for x in row[1].replace("(", "").replace(")", "").replace("to", "").split()]
            for row in SHEETS["Survival"][1:]
            if row[2] in keep
        ]
    ).T
    variance = pain[1] ** 2 / pain[2] + pain[4] ** 2 / pain[5]
    return {
        "Stroke": frame("RR", **dict(zip(("ai", "n1i", "ci", "n2i"), stroke.T, strict=True))),
        "Pain": hm.Studies(pain[0] - pain[3], variance, n1=pain[2], n2=pain[5], measure="MD"),
        "Survival": hm.Studies(ratios[0], se=(ratios[2] - ratios[1]) / 3.919928, measure="HR"),
    }


@pytest.mark.parametrize("high", [True, False])
def test_from_a_workbook_to_a_word_report(command, tmp_path, high):
    options = shlex.split(
        '--analysis all --measure RR,MD --combine-arms --risk-of-bias "Risk of bias"'
    )
    options += [] if high else ["--exclude", "Risk of bias=High"]
    command("report", review(tmp_path / "review.xlsx"), *options, "-o", tmp_path / "report.docx")
    document = docx.Document(tmp_path / "report.docx")
    rows = {x.cells[0].text: [y.text for y in x.cells[1:]] for x in document.tables[0].rows[1:]}
    wanted = by_hand(["Low", "Some concerns", *["High"] * high])
    assert list(rows) == list(wanted)
    for name, studies in wanted.items():
        fit, (size, effect, *_) = hm.fit(studies), rows[name]
        measure, *shown = (
            effect.replace("\u2212", "-")
            .replace("(", "")
            .replace(")", "")
            .replace("to", "")
            .split()
        )
        assert (measure, size.split()[0]) == (studies.measure, str(studies.k))
        assert list(map(float, shown)) == approx(
            studies.scale.natural(np.array([fit.mu, *limits(fit, "mu")])), 6e-3
        )
    assert rows["Stroke"][0].endswith("4,737 participants" if high else "4,261 participants")
    assert float(rows["Stroke"][3]) == approx(
        1000 * 11 / 398 if high else 1000 * 15 / 1011, abs=0.5
    )
    text = "\n".join(x.text for x in document.paragraphs)
    assert "From review.xlsx, sheet 'Pain'" in text and "Read me: There are no rows" in text
    assert text.count("Only rows where 'Risk of bias' is not 'High'") == (0 if high else 7)
    mark = next(line[:3] for line in text.split("\n") if line[:1] == "[" and "rare events" in line)
    assert mark in rows["Stroke"][-1] and mark not in rows["Pain"][-1]
    assert text.partition("the average risk ratio is")[2].index("rare events") < 900
    assert len(document.inline_shapes) > 15 and "=Fir <b>& 2018" in document.element.xml.replace(
        "&lt;", "<"
    ).replace("&gt;", ">").replace("&amp;", "&")


def test_each_outcome_gets_its_own_measure_or_is_refused(tmp_path):
    path = review(tmp_path / "review.xlsx")
    found = hm.read_all(path, measure={"Pain": "ROM", "": "OR"})
    assert (found["Pain"].measure, found["Stroke"].measure) == ("ROM", "OR")
    assert isinstance(found["Survival"], hm.DataError)
    assert "It can be read as OR, RR" in str(
        hm.read_all(path, measure=["OR", "RR", "MD"])["Stroke"]
    )
    with pytest.raises(hm.DataError, match="Unknown outcome 'Pian'"):
        hm.read_all(path, measure={"Pian": "MD"})


def test_a_column_of_outcomes_is_split_only_where_studies_repeat(tmp_path):
    rows = [
        ["Study", "Outcome", "yi", "vi"],
        ["A", "Death", 1, 1],
        ["B", "Death", 2, 1],
        ["A", "Pain", 3, 1],
    ]
    found = hm.read_all(review(tmp_path / "a.xlsx", {"All": rows}))
    assert {name: x.effect.tolist() for name, x in found.items()} == {"Death": [1, 2], "Pain": [3]}
    rows[3][0] = "C"
    assert hm.read_all(review(tmp_path / "a.xlsx", {"All": rows}))["1"].k == 3


def test_every_outcome_of_a_revman_file_as_a_page(command, tmp_path):
    file = DATA / "files" / "revman5.csv"
    command("report", file, "--analysis", "all", "-o", tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert page.count("<h1 ") == 1 + len(hm.read_all(file)) > 2
    assert page.index("Summary of findings") < page.index("The studies")


@pytest.mark.parametrize(
    "function", [x for x in EXAMPLES if x.__name__ != "simulate"], ids=lambda x: x.__name__
)
def test_the_example_under_each_command_runs(command, tmp_path, monkeypatch, function):
    monkeypatch.chdir(tmp_path)
    command("example", "bcg")
    assert f"Example: hetmodel {function.__name__} " in " ".join(
        command(function.__name__, "-h").split()
    )
    command(function.__name__, *shlex.split(EXAMPLES[function]))


def test_an_example_never_replaces_ones_work(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "stroke_gaps" in command("example")
    Path("bcg.csv").write_text("mine")
    assert "exists" in command("example", "bcg", code=2) and Path("bcg.csv").read_text() == "mine"


def test_a_baseline_loses_no_outcome_and_exports_keep_their_sentences(command, tmp_path):
    path, out = review(tmp_path / "review.xlsx"), tmp_path / "t.docx"
    options = ("--analysis", "all", "--measure", "RR,MD", "--combine-arms", "--baseline", "median")
    found = command.json("fit", path, *options, "-o", out)["analyses"]
    assert {name: bool(x["absolute"]) for name, x in found.items()} == {
        "Stroke": True,
        "Pain": False,
        "Survival": False,
    }
    document = docx.Document(out)
    assert any(x.text.startswith("Stroke: Number needed to treat") for x in document.paragraphs)
    first = [x.text for x in document.tables[0].rows[1].cells]
    assert first[:3] == ["Stroke", "mean", "0.4625"] and "Hartung-Knapp" in first
    command("fit", hm.datasets.path("bcg"), "--measure", "RR", "--by", "allocation", "-o", out)
    assert any("Test for differences" in x.text for x in docx.Document(out).paragraphs)
