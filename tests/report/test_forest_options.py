import itertools

import numpy as np
import pytest
from conftest import frame
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from pytest import approx

import hetmodel as hm

TABLE = {
    "study": list("DBCA"),
    "ai": [1, 0, 12, 0],
    "n1i": [50, 40, 300, 9],
    "ci": [5, 3, 30, 0],
    "n2i": [52, 41, 310, 8],
}
TABLE |= {"g": list("xyxy"), "rob": ["Low risk", "HIGH", "some concerns", None]}


def rows(ax):
    """The texts of each line, from left to right."""
    found = {}
    for text in sorted(ax.texts, key=lambda x: x.get_position()[0]):
        found.setdefault(round(text.get_position()[1] / 2), []).append(text.get_text())
    return [found[y] for y in sorted(found)]


def test_totals_weights_tests_and_footnotes():
    fit = hm.fit(frame("OR", **TABLE))
    lines = rows(hm.plots.forest(fit, by="g", digits=3, arms=("Drug", "Sham")))
    sums = [x[:6] for x in lines if x[0] in ("Subtotal", "Total")]
    first = fit.weights[[0, 2]].sum()
    assert sums == [
        ["Subtotal", "13", "350", "35", "362", f"{first:.1%}"],
        ["Subtotal", "0", "49", "3", "49", f"{1 - first:.1%}"],
        ["Total", "13", "399", "38", "411", "100.0%"],
    ]
    assert ["A", "0", "9", "0", "8", "Not estimable"] in lines and lines[0] == ["Drug", "Sham"]
    assert [x[6] for x in lines if x[0] == "D"] == [f"{47 / 49 / 5:.3f}"]
    text = " ".join(itertools.chain(*lines)).replace("\u2212", "-")
    assert (
        f"t(2) = {fit.test('mu').statistic:.2f}" in text
        and f"Q(2) = {fit.estimate('Q'):.2f}" in text
    )
    assert "B ‡" in text and "D ‡" not in text and "hksj" not in text


@pytest.mark.parametrize(
    ("sort", "order"), [("study", "ABCD"), ("-weight", "CDBA"), ("effect", "BDCA"), ("-g", "BADC")]
)
def test_sorting_keeps_each_light_with_its_study(sort, order):
    ax = hm.plots.forest(hm.fit(frame("OR", **TABLE)), sort=sort, risk_of_bias="rob")
    at = {
        x.get_text()[0]: x.get_position()[1]
        for x in ax.texts
        if x.get_text().strip(" ‡") in set("ABCD")
    }
    assert "".join(sorted(at, key=at.get)) == order
    marks = {x.get_text(): x.get_position()[1] for x in ax.texts if x.get_text() in "+?−"}
    assert marks == approx({"+": at["D"], "−": at["B"], "?": at["C"]}, abs=1)


def test_favours_stand_on_their_own_sides_with_the_reference_and_colours():
    fit = hm.fit(hm.Studies([-2.0, -2.2, -2.5], [0.01] * 3, measure="RR"))
    ax = hm.plots.forest(
        fit,
        favours=("a long name of a drug", "Favors sham"),
        reference=0.5,
        colours={"mean": "black"},
    )
    ax.figure.canvas.draw()
    plot = ax.child_axes[0]
    left, right = (x.get_window_extent() for x in ax.texts if x.get_text().startswith("Favo"))
    assert left.x1 < plot.transData.transform((0, 0))[0] < right.x0 < right.x1 < ax.figure.bbox.x1
    assert [x.get_xdata()[0] for x in plot.lines if x.get_linestyle() == "--"] == approx(
        [np.log(0.5)]
    )
    assert to_hex(plot.patches[0].get_facecolor()) == "#000000"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"risk_of_bias": ["g"]}, "'g' has 'x' for D"),
        ({"favours": "drug"}, "two texts"),
        ({"favours": ("a", "b"), "limits": (2, 5)}, "both sides of 1"),
        ({"reference": -1}, "a value of the odds ratio"),
        ({"colours": "bleu"}, "not a colour"),
        ({"sort": "yaer"}, "Unknown column"),
    ],
)
def test_wrong_options(options, words):
    with pytest.raises(hm.DataError, match=words):
        hm.plots.forest(hm.fit(frame("OR", **TABLE)), **options)


@pytest.mark.parametrize("size", [1e-7, 1.0, 3e8])
@pytest.mark.parametrize("measure", ["MD", "PLO"])
def test_ticks_never_collide(size, measure):
    size = size if measure == "MD" else min(size, 6.0)
    fit = hm.fit(
        hm.Studies(size * np.array([-1.0, -1.001, -1.003]), se=[size * 1e-3] * 3, measure=measure)
    )
    for ax in (
        hm.plots.forest(fit).child_axes[0],
        hm.plots.funnel(fit, ax=Figure((2, 2)).add_subplot()),
    ):
        ax.figure.draw_without_rendering()
        boxes = [x.get_window_extent() for x in ax.get_xticklabels()]
        assert boxes and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_a_published_hazard_ratio_is_an_ordinary_study():
    ax = hm.plots.forest(hm.fit(frame(HR=[0.8, 0.6], lower=[0.6, 0.4], upper=[1.07, 0.9])))
    assert not any("*" in x.get_text() for x in ax.texts)
    assert "white" not in [x.get_markerfacecolor() for x in ax.child_axes[0].lines]


def test_a_simulations_lines_are_chosen_merged_and_never_of_one_colour():
    design = {
        "kind": "normal",
        "k": [4, 9],
        "mu": 0,
        "tau2": 0.1,
        "variance": {"uniform": [0.01, 1]},
    }
    run = {"models": ["DL", "REML", "PM", "SJ"], "quantities": ["mu", "tau2"], "replicates": 100}
    result = hm.simulate(
        {"design": design, "run": run | {"intervals": {"mu": ["wald", "t", "hksj"]}}}
    )

    def legend(*arguments, **options):
        (ax,) = hm.plots.simulation(result, *arguments, **options)
        return [x.get_text() for x in ax.figure.legends[0].get_texts()], ax

    names, ax = legend("width")
    assert len(names) == len({to_hex(x.get_color()) for x in ax.lines}) == 12
    assert legend("coverage", "tau2")[0] == ["DL, REML, PM, SJ q-profile"]
    names, ax = legend("width", models=["SJ", "PM"], intervals="t")
    assert names == ["PM t", "SJ t"] and ax.lines[1].get_ydata() == approx(
        result.pivot("width")["SJ t"].to_numpy()
    )
    with pytest.raises(hm.DataError, match="Unknown model"):
        legend(models=["ML"])
    value, error, text = (
        result.pivot("coverage", values=x).iloc[0, 0] for x in ("value", "mcse", "both")
    )
    assert text == f"{value:.3f} ({error:.3f})" and text in str(result)


def test_footnotes_are_true_and_carry_the_means_caveat():
    def text(fit):
        return " ".join(x.get_text() for x in hm.plots.forest(fit).texts)

    assert "‡" not in text(hm.fit(frame("OR", **TABLE), "Peto"))
    clustered = hm.Studies([0.1, 0.5, 0.2, 0.4, 0.3, 0.31], [0.1] * 6, cluster=list("aabbcc"))
    fit = hm.fit(clustered)
    assert fit.interval("mu").note in text(fit) and "too narrow" in text(hm.fit(clustered, "REML"))
