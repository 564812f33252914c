"""Paired designs, other scales for one arm, and other forms of spread, against metafor's escalc."""

import numpy as np
import pandas as pd
import pytest
from conftest import read_text
from pytest import approx
from scipy import stats

import hetmodel as hm

COUNTS = {"xi": [0, 3, 12, 20], "ni": [15, 40, 30, 20]}
RATES = {"xi": [0, 3, 12], "ti": [150, 40.5, 300]}
PAIRS = {"m1i": [30, 12.5, 4], "m2i": [38, 10, 4.4], "sd1i": [15, 3, 1.1], "sd2i": [12, 4, 1.3]}
PAIRS |= {"ni": [20, 8, 150], "ri": [0.5, -0.1, 0.85]}
ESCALC = {
    "PR": (
        COUNTS,
        [0.03125, 0.075, 0.4, 0.976190476190476],
        [0.00189208984375, 0.001734375, 0.008, 0.00110679192311845],
    ),
    "PFT": (
        COUNTS,
        [0.126340127571039, 0.295788236642832, 0.687955977357993, 1.46080233809717],
        [0.0161290322580645, 0.00617283950617284, 0.00819672131147541, 0.0121951219512195],
    ),
    "IRLN": (RATES, [-5.7037824746562, -2.60268968544438, -3.2188758248682], [2, 1 / 3, 1 / 12]),
    "MC": (PAIRS, [-8, 2.5, -0.4], [9.45, 3.425, 0.00312666666666667]),
    "SMCC": (
        PAIRS,
        [-0.55858563208218, 0.424206108340785, -0.581135884536873],
        [0.0578004477092162, 0.136246926397102, 0.00779239638765485],
    ),
    "SMCR": (
        PAIRS,
        [-0.511952188226268, 0.740169089727293, -0.361802388580666],
        [0.0565523760757416, 0.309240642586733, 0.00243633656127558],
    ),
}


def frame(columns, measure, **options):
    return hm.Studies.from_frame(pd.DataFrame(columns), measure=measure, **options)


@pytest.mark.parametrize("measure", ESCALC)
def test_each_measure_agrees_with_escalc_and_reaches_the_report(measure, tmp_path):
    columns, effect, variance = ESCALC[measure]
    studies = frame(columns, measure)
    assert np.c_[studies.effect, studies.variance] == approx(np.c_[effect, variance], rel=1e-12)
    hm.write_report(studies, tmp_path / "report.html")
    assert "Not available" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_double_arcsine_goes_back_by_the_harmonic_mean_size():
    """transf.ipft.hm."""
    fit = hm.fit(frame(COUNTS, "PFT"))
    found = fit.studies.scale.natural(np.array([fit.mu, 0.05, 0.3, 1.5]))
    assert found == approx([0.353281252381116, 0, 0.0704664308645678, 1], abs=1e-9)


def test_before_and_after_is_after_less_before_over_the_earlier_sd():
    names = {
        "m1i": "m_pre",
        "sd1i": "sd_pre",
        "m2i": "m_post",
        "sd2i": "sd_post",
        "ni": "n",
        "ri": "r",
    }
    for measure in ("MC", "SMCC", "SMCR"):
        studies = frame({names[key]: x for key, x in PAIRS.items()}, measure)
        assert np.c_[-studies.effect, studies.variance] == approx(
            np.c_[ESCALC[measure][1:]], rel=1e-12
        )
        assert "'m_post' less 'm_pre'" in studies.notes[0]


def test_the_correlation_comes_from_its_column_and_else_from_the_option():
    gap = PAIRS | {"ri": [None, -0.1, 0.85]}
    studies = frame(gap, "MC", correlation=0.5)
    assert studies.variance == approx(ESCALC["MC"][2])
    assert studies.notes == ("A correlation of 0.5 is assumed in Study 1.",)
    for columns, measure, options, words in (
        (gap, "MC", {}, "row 1.*'ri'.*--correlation"),
        (PAIRS, "MD", {}, "measured twice.*MC, SMCC or SMCR"),
        (PAIRS, None, {}, "measured twice"),
        (PAIRS, "MC", {"correlation": 1}, "between -1 and 1"),
        (PAIRS | {"ri": [0.5, 1.2, 0]}, "MC", {}, "row 2.*not a correlation"),
        (PAIRS, "SMD", {"correlation": 0.5}, "for paired data"),
    ):
        with pytest.raises(hm.DataError, match=words):
            frame(columns, measure, **options)


def test_a_reported_change_needs_no_correlation():
    sd = np.sqrt(np.multiply(ESCALC["MC"][2], PAIRS["ni"]))
    change = {"Mean change": ESCALC["MC"][1], "SD change": sd, "n": PAIRS["ni"]}
    for measure in ("MC", "SMCC"):
        studies = frame(change, measure)
        assert np.c_[studies.effect, studies.variance] == approx(np.c_[ESCALC[measure][1:]])


@pytest.mark.parametrize(
    "text",
    [
        "median1,iqr1,n1,median2,iqr2,n2\n22,12,40,24,17,41",
        "Treatment median (IQR),n1,Control median (IQR),n2\n22 (12),40,24 (15.5 to 32.5),41",
    ],
)
def test_an_iqr_as_one_number(text):
    """Wan et al. (2014), equation 16."""
    n = np.array([40, 41])
    sd = [12, 17] / (2 * stats.norm.ppf((0.75 * n - 0.125) / (n + 0.25)))
    studies = read_text(text, measure="MD")
    assert (studies.effect[0], studies.variance[0]) == approx((-2, np.sum(sd**2 / n)))


def test_a_pooled_sd_serves_both_arms():
    assert read_text("m1,n1,m2,n2,SD pooled\n5,10,3,40,2", measure="MD").variance[0] == approx(0.5)
