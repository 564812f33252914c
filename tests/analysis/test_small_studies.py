import json

import numpy as np
import pytest
from conftest import DATA, frame
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import hetmodel as hm

METAFOR = json.loads((DATA / "small_studies.json").read_text())


@pytest.mark.parametrize("case", METAFOR)
def test_peters_and_trim_and_fill_agree_with_metafor(case):
    studies = frame("OR", **case["table"])
    test = hm.peters(studies)
    assert [test.statistic, test.p, test.df] == approx([*case["peters"], studies.k - 2], 1e-8)
    assert case["filled"]
    for key, (side, missing, mu, se) in case["filled"].items():
        method, estimator = key.split()
        found = hm.trim_and_fill(hm.fit(studies, method), estimator=estimator)
        assert (found.side, found.missing) == (side, missing), key
        close = 2e-5 if method == "REML" else 1e-9  # metafor refits at its usual tolerance
        assert (found["filled"].mu, found["filled"].se) == approx((mu, se), abs=close)


@given(st.integers(0, len(METAFOR) - 1), st.integers(0, 99), st.sampled_from([-1e3, -1, 0.01]))
def test_filling_follows_units_sign_and_order(at, seed, factor):
    studies = frame("OR", **METAFOR[at]["table"])
    order = np.random.default_rng(seed).permutation(studies.k)
    moved = hm.Studies(factor * studies.effect[order], factor**2 * studies.variance[order])
    first, second = (hm.trim_and_fill(hm.fit(x, "common")) for x in (studies, moved))
    assert (second.missing, second.side == first.side) == (first.missing, factor > 0)
    assert second["filled"].mu == approx(factor * first["filled"].mu)


def test_what_is_said_and_what_is_refused(bcg, partly):
    found = hm.trim_and_fill(hm.fit(bcg, "GLMM"))
    assert "adds 1 study on the right, which would move the REML mean from 0.489" in " ".join(
        str(found).split()
    )
    assert "so REML is fitted" in found.notes[0] and found.to_dict()["missing"] == 1
    assert (
        hm.trim_and_fill(hm.fit(bcg), "left").sentence()
        == "Trim and fill adds no study on the left."
    )
    for bad in (partly, bcg.subset([0, 1]), hm.Studies([1, 2, 3], [1, 2, 3], cluster=list("aab"))):
        with pytest.raises(hm.UnavailableError, match="three independent studies"):
            hm.trim_and_fill(hm.fit(bad))
    with pytest.raises(hm.DataError, match="give the side"):
        hm.trim_and_fill(hm.fit(hm.Studies([1, 2, 4], [1, 1, 1])))
    with pytest.raises(hm.UnavailableError, match="counts"):
        hm.peters(partly)


def test_the_funnel_and_the_cumulative_plot_show_these_numbers(bcg):
    fit = hm.fit(bcg)
    ax, filled = hm.plots.funnel(fit, contours=True, trim_and_fill=True), hm.trim_and_fill(fit)
    lines = {x.get_label(): x for x in ax.lines}
    assert lines["Filled in"].get_xydata()[0] == approx(
        [filled.added[0][0], filled.added[0][1] ** 0.5]
    )
    assert lines["Mean with them"].get_xdata()[0] == filled["filled"].mu
    for band, z in zip(ax.collections[1::2], (1.644854, 1.959964, 2.575829), strict=True):
        x, se = band.get_paths()[0].vertices.T
        assert x[se == se.max()].min() == approx(z * se.max())
    steps = hm.plots.cumulative(fit, "year")
    order = np.argsort(bcg.column("year"), kind="stable")
    assert steps.lines[3].get_xdata() == approx(
        [hm.fit(bcg.subset(order[: n + 1])).mu for n in range(13)]
    )
