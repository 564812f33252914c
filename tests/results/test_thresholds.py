"""Each caution on both sides of its threshold, and values that are checked by brute force."""

import math

import numpy as np
import openpyxl
import pytest
from conftest import frame, limits
from pytest import approx
from scipy import optimize, special, stats

import hetmodel as hm


def says(result, words):
    return words in " ".join(str(result).split())


def odds(events1, events2, n1=100, n2=100, measure="OR"):
    return frame(measure, events1=events1, n1=n1, events2=events2, n2=n2)


def clusters(count):
    effect = np.sin(np.arange(2 * count))
    return hm.Studies(effect, np.full(2 * count, 0.1), cluster=np.arange(2 * count) // 2)


def means(sd, n=50):
    return hm.Studies([1, 2, 4, 3], np.r_[np.square(sd) / n, np.nan], n=[n] * 4, measure="MEAN")


def blind(n):
    return hm.Studies(np.sin(np.arange(len(n))), n=n, measure="MEAN")


def imputed(k, n):
    variance = np.r_[np.nan, np.full(k - 1, 0.2)]
    return hm.Studies(np.sin(np.arange(k)), variance, n1=[n] * k, n2=[n] * k, measure="OR")


def two_effects(q):
    return hm.Studies([0, math.sqrt(2 * q)], [1, 1])


PETO, RARE = "Peto's odds ratio is biased", "With rare events"
# The words, and then a fit just short of the caution and one just past it.
CAUTIONS = [
    (PETO, "Peto", odds([16] * 2, [34] * 2), odds([15] * 2, [35] * 2)),
    (PETO, "Peto", odds([34] * 2, [16] * 2), odds([35] * 2, [15] * 2)),
    (PETO, "Peto", odds([29, 9], [10, 9], [299, 99]), odds([29, 9], [10, 9], [301, 99])),
    (PETO, "Peto", odds([10, 9], [29, 9], n2=[299, 99]), odds([10, 9], [29, 9], n2=[301, 99])),
    (RARE, "REML", odds([4, 5, 9], [9] * 3), odds([4, 4, 9], [9] * 3)),
    (RARE, "REML", odds([96, 95, 9], [9] * 3), odds([96, 96, 9], [9] * 3)),
    (RARE, "REML", odds([9] * 4, [1, 9, 9, 9]), odds([9] * 4, [0, 9, 9, 9])),
    (RARE, "REML", odds([9] * 4, [9] * 4), odds([9, 9, 9, 0], [9, 9, 9, 0])),
    ("this common", "GLMM", *(odds([10, 10], [10, x], measure="RR") for x in (10, 11))),
    ("fewer than five clusters", "multilevel", clusters(5), clusters(4)),
    ("barely estimable", "REML", odds([9, 20, 9], [9] * 3), odds([9, 20], [9] * 2)),
    ("tau2 is estimated as 0", "DL", two_effects(1.01), two_effects(0.99)),
    ("the studies differ", "common", two_effects(2.70), two_effects(2.71)),
    ("agree more closely than chance", "DL", two_effects(0.00099), two_effects(0.00098)),
    ("contradict the common", None, means([1, 1.5, 1.99]), means([1, 1.5, 2.01])),
    ("contradict the common", None, means([1, 1.5, 2.01], 30), means([1, 1.5, 2.01], 32)),
    ("nearly equal", None, blind([20, 25, 28, 31]), blind([20, 25, 28, 29])),
    ("assumes one SD", None, blind(np.arange(10, 24) ** 2), blind(np.arange(10, 25) ** 2)),
    ("small arms", None, imputed(9, 49), imputed(10, 49)),
    ("small arms", None, imputed(10, 51), imputed(10, 49)),
]


@pytest.mark.parametrize(("words", "model", "short", "past"), CAUTIONS)
def test_a_caution_begins_at_its_threshold(words, model, short, past):
    assert [says(hm.fit(x, model), words) for x in (short, past)] == [False, True]


def test_the_cautions_of_a_regression_and_of_cr2_begin_at_theirs():
    def regression(k):
        return hm.DL().regress(
            hm.Studies(np.sin(np.arange(k)), np.ones(k), data={"x": range(k)}), "x"
        )

    assert [says(regression(k), "fewer than ten") for k in (10, 9)] == [False, True]
    assert [
        says(
            hm.egger(imputed(k, 9).subset(range(1, k)).record.changed(variance=np.arange(1.0, k))),
            "little power",
        )
        for k in (11, 10)
    ] == [False, True]
    assert [says(hm.fit(clusters(k)), "under 4 degrees") for k in (6, 4)] == [False, True]


def test_a_glmms_tau2_se_is_from_the_curve_of_its_likelihood():
    events, n = np.array([2, 15, 9, 30, 4, 12]), np.array([40, 50, 80, 70, 90, 30])
    fit = hm.fit(frame("PLO", events=events, n=n), "GLMM")
    z, weights = special.roots_hermitenorm(150)

    def profile(tau2):
        def negative(mu):
            risk = special.expit(mu + math.sqrt(tau2) * z[:, None])
            return -np.log(weights @ stats.binom.pmf(events, n, risk)).sum()

        return optimize.minimize_scalar(negative, (-2, 0), tol=1e-12).fun

    curve = np.diff([profile(fit.tau2 + step) for step in (-0.004, 0, 0.004)], 2) / 0.004**2
    assert fit.tau2_se == approx(curve[0] ** -0.5, 1e-3)


def test_a_multilevel_regression_by_dense_matrices():
    """Its df are clusters less coefficients, and its calibrated limits follow the manual."""
    studies = hm.datasets.load("konstantopoulos2011")
    regression = hm.Multilevel().regress(studies, "year")
    assert (regression.omnibus().df, regression.terms[1].test("mu", "t").df) == ((1, 9), 9)
    y, x = studies.effect, np.column_stack([np.ones(56), studies.column("year") - 1990])
    same = np.equal.outer(*[np.array(studies.cluster)] * 2)

    def solved(between, within):
        inverse = np.linalg.inv(np.diag(studies.variance + within) + between * same)
        information = x.T @ inverse @ x
        beta = np.linalg.solve(information, x.T @ inverse @ y)
        logs = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return logs + (y - x @ beta) @ inverse @ (y - x @ beta), beta[1], information, inverse

    def split(total):
        share = optimize.minimize_scalar(
            lambda p: solved(total * p, total * (1 - p))[0], bounds=(0, 1), options={"xatol": 1e-9}
        ).x
        return solved(total * share, total * (1 - share))

    least, cut = split(regression.tau2)[0], stats.chi2.ppf(0.95, 1) * 10 / 9
    found = regression.interval("tau2")
    assert [split(x)[0] - least for x in (found.lower, found.upper)] == approx([cut, cut], 1e-4)

    parts = []
    for total in np.geomspace(0.01, 20, 120):
        deviance, slope, information, inverse = split(total)
        u = np.bincount(np.unique(studies.cluster, return_inverse=True)[1], inverse.sum(axis=1))
        jeffreys = math.sqrt(u @ u - 2 * np.sum(u**3) / u.sum() + (u @ u / u.sum()) ** 2)
        weight = total * jeffreys * math.exp(0.5 * (least - deviance))
        parts.append((weight, slope, np.linalg.inv(information)[1, 1] ** 0.5))
    weight, slope, sd = np.array(parts).T
    ends = np.array(limits(regression.terms[1], "mu", "calibrated"))
    below = stats.norm.cdf(ends[:, None], slope, sd) @ weight / weight.sum()
    assert below == approx([0.025, 0.975], abs=2e-5)


def test_j2_at_each_level_is_over_the_total_and_the_pooled_variance():
    n, sd = np.array([20, 30, 25, 40, 35, 50, 45, 28]), np.array([4, 5, 6, 4, 5, 7, 3, 5])
    effect = [1, 4, 9, 13, 2, -1, 8, 5]
    fit = hm.fit(hm.Studies(effect, sd**2 / n, n=n, measure="MEAN", cluster=list("aabbccdd")))
    total = fit.tau2 + np.average(sd**2, weights=n - 1)
    for level in ("between", "within"):
        assert fit.estimate(f"J2_{level}") == approx(fit.estimate(f"tau2_{level}") / total)
        assert 0.02 < fit.estimate(f"J2_{level}") < fit.interval(f"J2_{level}").upper < 1


def test_m1s_limits_with_variances_missing_share_z_between_tau_and_the_mean(partly):
    """Cairns and Prendergast's equation 19, from the intervals for tau2 at each level."""
    fit, z = (
        hm.fit(
            hm.Studies(
                partly.effect - 60, partly.variance, n1=partly.n1, n2=partly.n2, measure="MD"
            )
        ),
        stats.norm.ppf(0.975),
    )
    reach = np.abs(np.array(limits(fit, "mu", "calibrated")) - fit.mu).max()
    found = []
    for angle in np.linspace(0.01, 0.5 * np.pi, 150):
        tau = np.array(limits(fit, "tau", level=2 * stats.norm.cdf(z * np.sin(angle)) - 1))
        found.append(tau / (tau + abs(fit.mu) + np.array([1, -1]) * reach * np.cos(angle)))
    wanted = np.min(found, axis=0)[0], np.max(found, axis=0)[1]
    assert limits(fit, "M1") == approx(wanted, 1e-4) and 0 < wanted[0] < wanted[1] < 1


@pytest.mark.parametrize("cluster", [None, "study"])
def test_a_shared_control_counts_once_in_the_baseline(cluster):
    table = {"study": list("AAABCC"), "events1": [5, 6, 7, 8, 0, 1], "n1": 100}
    table |= {"events2": [30, 30, 30, 10, 0, 0], "n2": 100}
    studies = hm.Studies.from_frame(table, measure="RR", cluster=cluster)
    assert hm.fit(studies).absolute().baseline == 0.1


@pytest.mark.parametrize(("digits", "fixed"), [(None, "0.000"), (1, "0.0")])
def test_excel_shows_a_negative_number_as_it_does_a_positive_one(digits, fixed, tmp_path):
    values = [-0.5, 0.5, -0.011, -0.009, 0.009, -2.0]
    hm.export(hm.Studies(values, np.ones(6)), tmp_path / "table.xlsx", digits=digits)
    cells = openpyxl.load_workbook(tmp_path / "table.xlsx")["Table"]["B"][1:]
    tiny = fixed if digits else "General"
    assert [x.number_format for x in cells] == [fixed, fixed, fixed, tiny, tiny, "General"]
    assert [x.value for x in cells] == values
