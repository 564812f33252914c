import re

import numpy as np
import pytest
from conftest import frame, limits
from pytest import approx

import hetmodel as hm
from hetmodel.data.measures import MEASURES


def said(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("effects", [[0.3, 0.31, 0.3], [0.1, 0.6], [0.1, 0.6, 0.3, 0.4]])
def test_the_lead_is_true_for_each_measure(measure, effects):
    fit = hm.fit(hm.Studies(effects, np.full(len(effects), 0.004), measure=measure))
    scale, text = fit.studies.scale, said(fit)
    mean = re.search(
        r": (\S+), 95% interval (\S+) to ([^ ,]+)(?:, p [=<] (\S+))? "
        r"Range of true effects: (\S+) to (\S+)",
        text,
    )
    want = scale.natural(np.array([fit.mu, *limits(fit, "mu"), *limits(fit, "prediction")]))
    assert [float(mean[x]) for x in (1, 2, 3, 5, 6)] == approx(want, 6e-3)
    assert (mean[4] is None, " M1 " not in text) == (scale.null is None,) * 2
    if mean[4]:
        assert float(mean[4]) == approx(max(fit.test("mu").p, 1e-4), 0.05)
    cautions = text.partition("Cautions")[2].partition("Notes")[0]
    assert ("estimated as 0" in cautions, "two studies" in cautions) == (fit.tau2 == 0, fit.k == 2)
    assert text.count("estimated as 0, on") == (fit.tau2 == 0)


def test_it_is_short_and_the_rest_is_one_option_away(bcg, command):
    fit = hm.fit(bcg)
    assert "13 studies, 357,347 participants" in said(fit) and "R_b" not in said(fit)
    assert max(map(len, str(fit).splitlines())) <= 100 and said(fit).count("I2 ") == 1
    assert all(f"\n{name} " in fit.summary(all=True) for name in fit.table().index)
    file = hm.datasets.path("bcg"), "--measure", "RR"
    assert (
        "R_b" in command("fit", *file, "--all")
        and "R_b" in command.json("fit", *file)["quantities"]
    )
    assert "p < 0.0001" in fit.summary(methods={"mu": "wald"})


def test_participants_are_never_counted_twice_or_guessed():
    assert "at least 30 participants" in said(
        hm.fit(hm.Studies([1, 2, 3], [1, 1, 1], n=[10, 20, np.nan]))
    )
    assert "participants" not in said(
        hm.fit(hm.Studies([1, 2, 3], [1, 1, 1], n=[10] * 3, cluster=list("aab")))
    )
    rare = frame("OR", ai=[1, 0, 2], n1i=[50] * 3, ci=[5, 0, 10], n2i=[50] * 3)
    assert "2 studies, 200 participants" in said(hm.fit(rare)) and "leave out 1 study" in said(
        hm.fit(rare)
    )


def test_a_common_effect_and_a_posterior(bcg):
    assert "but the studies differ (p < 0.0001 for Q)" in said(hm.fit(bcg, "fixed"))
    posterior = hm.Bayesian(engine="exact").fit(bcg.subset([0, 1, 4, 7]))
    chance = re.search(
        r"credible interval .*?, probability (\S+)% of lying below 1", said(posterior)
    )
    assert posterior.quantile("mu", float(chance[1]) / 100) == approx(0, abs=3e-3)


def test_studies_show_as_a_table_in_a_notebook():
    html = hm.Studies([1, np.nan, 2], [1, 1, 1], labels=["<i>$a$", "b", "c"])._repr_html_()
    assert "&lt;i&gt;$a$</td>" in html and html.count("<tr>") == 3 and "<li>b: " in html


def test_studies_that_agree_by_chance_are_no_proof():
    text = said(hm.fit(hm.Studies([0.3, 0.301, 0.3], [0.1, 0.2, 0.1])))
    assert "interval for tau is empty" in text and "only the interval for the mean" in text
    assert "only the interval" not in said(hm.fit(hm.Studies([0.3, 1.9, -0.9], [0.1, 0.2, 0.1])))


def test_a_shared_control_is_a_caution_and_is_not_added_up():
    arms = frame(
        "RR",
        study=list("AAB"),
        ai=[5, 4, 9],
        n1i=[402, 405, 99],
        ci=[11, 11, 15],
        n2i=[398, 398, 90],
    )
    text = said(hm.fit(arms))
    assert (
        "3 studies, risk ratio" in text
        and "Repeated study" in text.partition("Cautions")[2].partition("Input")[0]
    )
    assert "886" not in [x.get_text() for x in hm.plots.forest(hm.fit(arms)).texts]
