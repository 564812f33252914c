"""Plots and the report."""

import base64
import html
import itertools
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from conftest import limits
from matplotlib.figure import Figure
from pytest import approx

import hetmodel as hm
from hetmodel.report.plots.canvas import any_script

AWKWARD = ["<script>alert(1)</script>", "A & B $x^$", "Иванов 田中", "=1+1"]


def drawn_text(ax):
    with any_script():
        ax.figure.canvas.draw()
        texts = [*ax.texts, *ax.child_axes[0].get_xticklabels(), ax.child_axes[0].xaxis.label]
        return [(text.get_text(), text.get_window_extent()) for text in texts]


@pytest.mark.parametrize(("k", "by"), [(2, None), (48, "group"), (200, None)])
def test_no_text_of_a_forest_plot_overlaps_or_is_cut_off(k, by):
    rng = np.random.default_rng(k)
    labels = [f"{AWKWARD[i % 4]} {'long name ' * (i % 9)}{i}" for i in range(k)]
    studies = hm.Studies(
        rng.normal(size=k),
        rng.uniform(0.01, 3, k),
        measure="OR",
        labels=labels,
        data={"group": np.arange(k) % 3},
    )
    ax = hm.plots.forest(hm.fit(studies), by=by, columns=["group"])
    texts, whole = drawn_text(ax), ax.figure.bbox
    assert len(texts) > 4 * k
    assert [
        text for text, box in texts if not (whole.contains(*box.min) and whole.contains(*box.max))
    ] == []
    assert [
        (a, b) for (a, one), (b, other) in itertools.combinations(texts, 2) if one.overlaps(other)
    ] == []


def test_what_a_forest_plot_shows(bcg, partly):
    fit = hm.fit(bcg).using(prediction="hts")
    ax = hm.plots.forest(fit, limits=(0.2, 5))
    shown, plot = " ".join(text for text, _ in drawn_text(ax)), ax.child_axes[0]
    assert all(
        words in shown
        for words in (
            " 123 ",
            "100.0% 0.41",
            " 0.49 [0.13, ",
            " 0.73] 1.78]",
            "I² = 92.2%",
            "M1 = 43.9%",
        )
    )
    assert np.sort(plot.patches[0].get_xy()[:4, 0])[[0, 3]] == approx(limits(fit, "mu"))
    beyond = np.sum(bcg.effect - 1.96 * bcg.se < np.log(0.2)) + 1  # and the prediction interval
    assert sum(line.get_marker() == "<" for line in plot.lines) == beyond
    assert "Umea †" in dict(drawn_text(hm.plots.forest(hm.fit(partly))))


@pytest.mark.parametrize(
    "name",
    ["forest", "funnel", "leave_one_out", "likelihood", "posterior", "shrinkage", "true_effects"],
)
def test_a_plot_draws_on_the_axes_that_it_is_given(name, partly):
    ax = Figure().add_subplot()
    assert getattr(hm.plots, name)(hm.Bayesian(engine="exact").fit(partly), ax=ax) is ax
    assert ax.has_data()


def test_the_likelihood_plot_crosses_its_cut_at_the_profile_limits(bcg, partly):
    for fit, name in ((hm.fit(bcg), "tau2"), (hm.fit(partly), "J2")):
        x, y = hm.plots.likelihood(fit).lines[0].get_data()
        assert np.interp(limits(fit, name, "profile"), x, y) == approx([-1.9207] * 2, abs=2e-3)


def test_the_bubble_and_simulation_plots_show_their_numbers():
    regression = hm.REML().regress(hm.datasets.load("bangertdrowns2004"), "C(grade) + year")
    x, y = hm.plots.bubble(regression, "year").lines[0].get_data()
    assert y[0] == approx(regression.at(grade=4, year=x[0]).mu)
    assert [
        label.get_text() for label in hm.plots.bubble(regression, "grade").get_xticklabels()
    ] == list("1234")
    result = hm.simulate(
        {"design": {"k": [5, 10], "tau2": [0, 0.1], "variance": 0.1}, "run": {"replicates": 50}}
    )
    assert hm.plots.simulation(result)[1].lines[0].get_ydata() == approx(
        result.pivot("coverage").xs(0.1, level="tau2").iloc[:, 0]
    )


@pytest.mark.parametrize(
    ("kind", "ending", "start"),
    [
        ("forest", "svg", b"<?xml"),
        ("models", "pdf", b"%PDF"),
        ("populations", "png", b"\x89PNG"),
        ("posterior", "png", b"\x89PNG"),
    ],
)
def test_the_plot_command(command, kind, ending, start, tmp_path):
    command(
        "plot",
        hm.datasets.path("jeong2014"),
        "--measure",
        "MEAN",
        "--kind",
        kind,
        "-o",
        tmp_path / f"a.{ending}",
    )
    assert (tmp_path / f"a.{ending}").read_bytes().startswith(start)


def test_labels_appear_as_typed_and_nothing_is_fetched(tmp_path):
    studies = hm.Studies([0.1, 0.9, -0.5, 0.3], [0.1, 0.2, 0.1, 0.3], labels=AWKWARD)
    hm.write_report(studies, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    forest = base64.b64decode(re.search(r"base64,([^\"]+)", page)[1]).decode()
    for label in AWKWARD:
        assert html.escape(label) in page
        assert html.escape(label) in forest
    assert not re.search(r"<script|<link|https?:", page)
    assert "<script" not in hm.leave_one_out(hm.fit(studies))._repr_html_()


@pytest.mark.parametrize(
    ("k", "words"), [(1, "Calibration needs at least two"), (2, "test needs three")]
)
def test_a_section_that_the_data_cannot_support_says_why(k, words, bcg, tmp_path):
    hm.write_report(bcg.subset(range(k)), tmp_path / "report.html")
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize(("name", "measure"), [("bcg", "RR"), ("lung_surgery", "MD")])
def test_a_browser_shows_the_fits_numbers(command, name, measure, tmp_path):
    command(
        "report",
        hm.datasets.path(name),
        "--measure",
        measure,
        "-o",
        page := tmp_path / "report.html",
    )
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync dump-dom"
    )
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    browser = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}/profile",
        page.as_uri(),
    ]
    dom = subprocess.run(browser, capture_output=True, check=True, timeout=120).stdout.decode()
    table = re.search(r'<section id="measures".*?<tbody>(.*?)</tbody>', dom, re.DOTALL)[1]
    rows = [re.findall(r"<td.*?>(.*?)</td>", row) for row in re.findall(r"<tr>.*?</tr>", table)]
    fit = hm.fit(hm.datasets.load(name))
    assert [row[0] for row in rows] == list(fit.table().index)
    for row, (*values, method, _) in zip(rows, fit.table().to_numpy(), strict=True):
        shown = [
            float(cell[:-1]) / 100 if cell.endswith("%") else float(cell or "nan")
            for cell in row[1:4]
        ]
        assert (shown, row[4]) == (approx(values, rel=6e-4, abs=6e-4, nan_ok=True), method)
    assert f"is {fit.studies.scale.natural(fit.mu):.3g} (95%" in dom
    assert fit.studies.record.origin.checksum in dom
    assert ("Not available" in dom, "test needs every study" in dom) == (
        False,
        name == "lung_surgery",
    )
