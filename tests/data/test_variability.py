"""The ratios of SDs and of CVs. The reference values are metafor's escalc and rma."""

import numpy as np
import pandas as pd
import pytest
from conftest import frame, read_text
from pytest import approx

import hetmodel as hm

ARMS = {"mean1": [10.2, 55, 3.1, 21], "sd1": [2.1, 47, 0.4, 6], "n1": [12, 155, 3, 40]}
ARMS |= {"mean2": [11, 75, 2.2, 18], "sd2": [3.3, 64, 0.9, 5.5], "n2": [15, 156, 5, 38]}
METAFOR = {
    "VR": (
        [-0.44224486400280, -0.30871453485447, -0.68593021621633, 0.08631837629663],
        [0.081168831168831, 0.006472559698366, 0.375, 0.026334026334026],
        [-0.2243600231768, 0.0370570640552],
    ),
    "CVR": (
        [-0.366737311494652, 0.001440393449366, -1.028874967343159, -0.067832303530629],
        [0.09070112643988, 0.01585164295897, 0.41402084892057, 0.03083179522716],
        [-0.0792739062310, 0.0],
    ),
}


@pytest.mark.parametrize("measure", METAFOR)
def test_they_read_fit_plot_and_report(measure, tmp_path):
    effect, variance, estimates = METAFOR[measure]
    studies = frame(measure, **ARMS)
    assert studies.effect == approx(effect, abs=1e-13)
    assert studies.variance == approx(variance, abs=1e-13)
    fit = hm.fit(studies)
    assert [fit.mu, fit.tau2] == approx(estimates, abs=1e-9)
    shown = f"{np.exp(estimates[0]):.3f}"
    assert f"Average {studies.scale.label}: {shown}" in str(fit)
    assert (
        hm.plots.forest(fit).get_xscale()
        == hm.plots.forest(hm.fit(frame("ROM", **ARMS))).get_xscale()
    )
    hm.write_report(fit, tmp_path / "report.html")
    assert f"{studies.scale.label} is {shown}" in (tmp_path / "report.html").read_text("utf-8")


def test_a_ratio_of_sds_needs_no_means():
    spreads = {name: x for name, x in ARMS.items() if not name.startswith("mean")}
    assert frame("VR", **spreads).effect == approx(METAFOR["VR"][0], abs=1e-13)
    with pytest.raises(hm.DataError, match="do not give CVR"):
        frame("CVR", **spreads)


def test_published_logs_are_read_by_their_headers():
    text = "study,lnVR,var_lnVR,lnCVR,se lnCVR\nA,0.1,0.04,0.3,0.5\nB,-0.2,0.09,0.4,0.6\n"
    one, two = (read_text(text, measure=x) for x in METAFOR)
    assert [*one.effect, *one.variance] == [0.1, -0.2, 0.04, 0.09]
    assert [*two.effect, *two.se] == approx([0.3, 0.4, 0.5, 0.6])


def test_what_has_no_log_is_refused_or_listed():
    table = pd.DataFrame(ARMS)
    with pytest.raises(hm.DataError, match=r"row 2.*'mean1'.*Use VR"):
        hm.Studies.from_frame(table.replace(55, -1), measure="CVR")
    with pytest.warns(hm.HetmodelWarning), pytest.raises(hm.DataError, match=r"row 4.*'sd2'"):
        hm.Studies.from_frame(table.replace(5.5, 0), measure="VR")
    (row,) = hm.Studies.from_frame(table.replace(5.5, np.nan), measure="VR").excluded
    assert row.reason == "a ratio of SDs needs SDs and sizes"


def test_columns_about_the_means_are_not_taken_for_a_ratio_of_sds():
    about_means = {"yi": [-0.8, -20, 0.9, 3], "sei": [1, 6, 0.5, 1.3], "p": [0.4, 1e-9, 0.1, 0.02]}
    studies = frame("VR", **ARMS | {"sd1": [2.1, None, 0.4, 6]}, **about_means)
    assert studies.effect == approx(np.delete(METAFOR["VR"][0], 1), abs=1e-13)
    assert [x.code for x in studies.notes] == ["one-sd", "about-the-measure"]
    assert "Nakagawa et al. 2015" in hm.fit(studies).methods_text()
    published = frame("VR", VR=[1.2, 1.5], lower=[0.96, 1], upper=[1.5, 2.25])
    assert published.effect == approx(np.log([1.2, 1.5]))
