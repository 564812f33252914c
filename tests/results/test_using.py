"""A choice of intervals reaches everything that shows one."""

import numpy as np
import pytest
from conftest import limits
from pytest import approx

import hetmodel as hm

BCG = (hm.datasets.path("bcg"), "--measure", "RR")


def wald(fit):
    return approx((fit.mu - 1.959963985 * fit.se, fit.mu + 1.959963985 * fit.se))


def test_the_copy_follows_and_the_original_does_not(bcg):
    fit = hm.fit(bcg)
    before = fit.table()
    other = fit.using(mu="wald", tau2="profile", I2="wald", M1="pivot")
    assert limits(other, "mu") == wald(fit)
    found = other.table()["method"][["mu", "tau2", "tau", "H2", "I2", "CV_B", "I2_Q"]].tolist()
    assert found == ["wald", "profile", "profile", "profile", "wald", "pivot", "higgins-thompson"]
    assert other.methods("mu")[0] == other.test("mu").method == "wald"
    assert other.to_dict()["quantities"]["mu"]["method"] == "wald"
    assert "for the mean and for I2, by the Wald method" in other.methods_text()
    assert fit.table().equals(before)
    assert fit.using({"tau2": "profile"}).interval("I2").method == "q-profile"
    assert other.using(prediction="t").interval("mu").method == "wald"


def test_a_wrong_choice_is_refused_at_once(bcg):
    fit = hm.fit(bcg)
    for result in (fit, hm.compare(bcg, ["DL"]), hm.DL().regress(bcg, "year")):
        for choice in ({"mu": "wold"}, {"mean": "wald"}, {"mu": "hdi"}, {"Q": "wald"}):
            with pytest.raises(hm.DataError):
                result.using(**choice)
    with pytest.raises(hm.DataError, match="Name each quantity"):
        fit.using("wald")


def test_analyses_follow(bcg):
    fit = hm.DL().fit(bcg).using(mu="wald")
    for tau2 in ("separate", "shared"):
        for part in hm.subgroups(fit, "allocation", tau2=tau2).fits.values():
            assert (limits(part, "mu"), part.model) == (wald(part), hm.DL())
    without = hm.leave_one_out(fit).table().iloc[0]
    assert tuple(without[["mu_lower", "mu_upper"]]) == wald(hm.DL().fit(bcg.subset(range(1, 13))))
    regression = hm.DL().regress(bcg, "latitude")
    chosen = regression.using(mu="wald")
    assert chosen.table().equals(regression.table(method="wald"))
    assert chosen.omnibus() == regression.omnibus("wald")
    assert limits(at := chosen.at(latitude=40), "mu") == wald(at)
    both = hm.compare(bcg, ["DL", "Bayesian"], engine="exact").using(mu="wald")
    assert both.table()["mu_method"].tolist() == ["wald", "posterior"]
    many = hm.DL().fit_many([bcg.effect], bcg.variance).using(mu="wald")
    assert tuple(np.ravel(limits(many, "mu"))) == wald(fit)


def test_plots_and_the_report_follow(bcg, tmp_path):
    fit = hm.fit(bcg).using(mu="wald")
    texts = [x.get_text() for x in hm.plots.forest(fit, by="allocation").figure.findobj(is_text)]
    assert (
        sum("effect: z =" in x for x in texts),
        any("Wald for the mean" in x for x in texts),
    ) == (4, True)
    hm.write_report(fit, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "(95% interval 0.344 to 0.696; p &lt; 0.0001)" in page
    assert "mu hksj-floor," not in page


def is_text(artist):
    return hasattr(artist, "get_text")


def test_the_options_of_fit_combine(bcg, command, tmp_path):
    shared = ("fit", *BCG, "--interval", "mu=wald", "--threshold", 0.8)
    random = bcg.subset(bcg.column("allocation") == "random")
    found, alone = command.json(*shared, "--by", "allocation", "--resamples", 50), hm.fit(random)
    row = found["fits"]["random"]["quantities"]["mu"]
    assert (row["lower"], row["upper"]) == wald(alone)
    share = found["subgroups"]["random"]["above"]["share_of_effects"]
    assert share == approx(alone.share_of_effects(above=0.8, natural=True))
    found = command.json(*shared, "--by", "allocation", "--moderator", "latitude")
    expected = hm.REML().regress(random, "latitude")
    inner = found["analyses"]["random"]
    assert inner["coefficients"][1]["lower"] == approx(
        expected.table(method="wald")["lower"].iloc[1]
    )
    centre = expected.at(latitude=random.column("latitude").mean())
    assert inner["above"]["share_of_effects"] == approx(
        centre.share_of_effects(above=0.8, natural=True)
    )
    assert "alternate" in found["errors"]
    bayes = ("--method", "Bayesian", "--engine", "exact", "--save", tmp_path / "p.nc")
    found = command.json("fit", *BCG, *bayes, "--by", "allocation", "--interval", "mu=hdi")
    assert hm.load(tmp_path / found["subgroups"]["random"]["saved"]).k == 7
    command("fit", *BCG, *bayes, "--moderator", "year")
    assert list(hm.load(tmp_path / "p.nc").table().index) == ["Intercept", "year"]


@pytest.mark.parametrize("name", ["compare", "sensitivity"])
def test_other_commands_take_an_interval(command, name):
    found = command.json(name, *BCG, "--engine", "exact", "--interval", "mu=hdi")
    assert "hdi" in {x["quantities"]["mu"]["method"] for x in found["fits"].values()}
