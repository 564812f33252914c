import math

import numpy as np
import pytest
from conftest import frame, limits
from pytest import approx

import hetmodel as hm


def one(measure, effect, lower, upper):
    """A fit with this estimate and Wald interval."""
    to = (lambda x: x) if measure == "RD" else math.log
    se = (to(upper) - to(lower)) / 2 / 1.959963984540054
    return hm.fit(hm.Studies([to(effect)], se=[se], measure=measure))


def said(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("measure", "effect", "treated"),
    [
        ("RR", 0.5, 100),
        ("OR", 0.5, 1000 / 9),
        ("HR", 0.5, 1000 * (1 - 0.8**0.5)),
        ("RD", -0.05, 150),
    ],
)
def test_the_treated_risk_by_hand(measure, effect, treated):
    row = one(measure, effect, *sorted((effect / 2, effect * 2))).absolute(0.2).table().loc["mu"]
    assert [row.baseline, row.treated, row.difference] == approx([200, treated, treated - 200])
    assert row.nnt == approx(1000 / (treated - 200))


@pytest.mark.parametrize(
    ("numbers", "events", "needed"),
    [
        (
            (0.5, 0.4, 0.625),
            "100 with it: 100 fewer (95% interval 120 fewer to 75 fewer)",
            "10 for one fewer event (95% interval from 9 to 14 for one fewer event)",
        ),
        (
            (2, 1.6, 2.5),
            "400 with it: 200 more (95% interval 120 more to 300 more)",
            "5 for one more event (95% interval from 4 to 9 for one more event)",
        ),
        (
            (0.8, 0.5, 1.28),
            "40 fewer (95% interval 100 fewer to 56 more)",
            "25 for one fewer event (95% interval from 10 for one fewer event, through infinity "
            "(no effect), to 18 for one more event)",
        ),
        (
            (1, 0.5, 2),
            "200 with it: no difference (95% interval 100 fewer to 200 more)",
            "treat: infinity (95% interval from 10",
        ),
    ],
)
def test_the_wording_on_each_side_of_no_effect(numbers, events, needed):
    text = said(one("RR", *numbers).absolute(0.2))
    assert events in text and needed in text and "Range" not in text


def test_the_range_of_true_effects_and_the_default_baseline(bcg):
    fit = hm.fit(bcg).using(prediction="hts")
    found = fit.absolute(level=0.9)
    assert found.baseline == np.median(bcg.column("events2") / bcg.n2)
    assert found.risks["prediction"][1:] == approx(
        found.baseline * np.exp(limits(fit, "prediction", level=0.9))
    )
    rare = frame("OR", ai=[1, 0, 2], n1i=[50] * 3, ci=[5, 0, 10], n2i=[50] * 3)
    assert (rare.k, hm.fit(rare).absolute().baseline) == (2, 0.1)


def test_impossible_risks_and_wrong_baselines(bcg, partly):
    found = one("RR", 3, 2, 4.5).absolute(0.3)
    assert found.risks["mu"] == approx((0.9, 0.6, 1)) and "cut off" in said(found)
    for wrong in (12, 0, 1, "0.1", math.nan):
        with pytest.raises(hm.DataError, match="120 per 1,000"):
            hm.fit(bcg).absolute(wrong)
    with pytest.raises(hm.UnavailableError, match="no counts of events"):
        one("HR", 1, 0.5, 2).absolute()
    with pytest.raises(hm.UnavailableError, match="not for MD"):
        hm.fit(partly).absolute(0.1)
    with pytest.raises(hm.UnavailableError, match=r"impossible risk of -0\.01"):
        one("RD", -0.02, -0.03, -0.01).absolute(0.01)
