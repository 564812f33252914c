"""Regression, subgroups and influence, beyond what test_metafor.py compares."""

import itertools
import tracemalloc

import numpy as np
import pytest
from conftest import limits
from pytest import approx
from scipy import optimize, stats

import hetmodel as hm
from hetmodel.models.base import MODELS

EXACT = hm.Bayesian(engine="exact")


def with_data(studies, **data):
    return hm.Studies(
        studies.effect,
        studies.variance,
        n1=studies.n1,
        n2=studies.n2,
        measure=studies.measure,
        data=data,
    )


def test_bcg_on_latitude(bcg):
    found = hm.REML().regress(bcg, "latitude")
    table = found.coefficients
    assert (list(table.index), list(table)[:5]) == (
        ["Intercept", "latitude"],
        ["estimate", "se", "lower", "upper", "p"],
    )
    assert (table["estimate"].iloc[1], table["se"].iloc[1]) == approx(
        (-0.0291017, 0.0071953), abs=1e-7
    )
    assert found.tau2 == approx(0.0763480, abs=1e-7)
    assert found.omnibus().p == approx(table["p"].iloc[1])
    assert found.predict(latitude=[0, 30])["estimate"].tolist() == approx(
        [table["estimate"].iloc[0], found.at(latitude=30).mu]
    )
    assert "extrapolation" in " ".join(found.at(latitude=80).notes)


@pytest.mark.parametrize("name", [*(x for x in MODELS if not x.startswith("MH")), "lung"])
def test_an_intercept_only_regression_is_the_fit(name, lung):
    model = {"Bayesian": EXACT, "lung": hm.Sangnawakij()}.get(name) or MODELS[name]()
    studies = lung if name == "lung" else hm.datasets.load("normand1999")
    if name in ("GLMM", "Peto"):
        studies = hm.datasets.load("bcg", measure="OR")
    if name == "multilevel":
        studies = hm.Studies(studies.effect, studies.variance, cluster=list("aabbcccde"))
    fit = model.fit(studies)
    for moderators in ([], "1"):
        found = model.regress(studies, moderators)
        assert (*found.coefficients.iloc[0, :4], found.tau2) == approx(
            (fit.mu, fit.se, *limits(fit, "mu"), fit.tau2),
            rel=1e-5 if name in ("GLMM", "multilevel") else 1e-12,
        )


@pytest.mark.parametrize(
    "model",
    [
        hm.DL(),
        hm.REML(),
        hm.PM(),
        hm.HE(),
        hm.SJ(),
        hm.Sangnawakij(),
        hm.Sangnawakij(True, ignore_variances=True),
        EXACT,
    ],
    ids=repr,
)
def test_the_general_kernel_on_a_column_of_ones_is_the_plain_one(model):
    studies = hm.datasets.load("normand1999")
    general = (
        model._fit(studies, studies.batch.with_design(np.ones((10, 1))), ()).table().iloc[:, :3]
    )
    assert general.to_numpy() == approx(
        model.fit(studies).table().loc[general.index].iloc[:, :3].to_numpy(), rel=1e-6, nan_ok=True
    )


@pytest.mark.parametrize("which", ["lung", "partly"])
def test_sangnawakij_regression_against_a_general_optimiser(which, request):
    studies = request.getfixturevalue(which)
    x = np.arange(studies.k) % 4.0
    found, u = (
        hm.Sangnawakij().regress(with_data(studies, x=x), "x"),
        1 / studies.n1 + 1 / studies.n2,
    )
    dof, pooled = np.nan_to_num(np.ravel(with_data(studies).batch.within))

    def negative(p):
        total = p[2] ** 2 + np.where(np.isnan(studies.variance), p[3] ** 2 * u, studies.variance)
        return -stats.norm.logpdf(studies.effect, p[0] + p[1] * x, np.sqrt(total)).sum() + dof * (
            np.log(abs(p[3])) + 0.5 * pooled / p[3] ** 2
        )

    start = [0, 0, studies.effect.std(), 2 * studies.effect.std()]
    best = optimize.minimize(
        negative,
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13, "maxfev": 10**4},
    ).x
    assert (*found.coefficients["estimate"], found.tau2) == approx(
        (*best[:2], best[2] ** 2), rel=1e-4, abs=1e-6
    )


def test_bayesian_regression_against_a_grid(bcg):
    x = np.c_[np.ones(13), bcg.column("latitude") - bcg.column("latitude").mean()]
    tau = (np.arange(6000) + 0.5) / 2000
    w = 1 / (bcg.variance + tau[:, None] ** 2)
    precision, moment = (
        np.einsum("ti,ia,ib->tab", w, x, x) + np.diag([1 / 16, 0]),
        (w * bcg.effect) @ x,
    )
    covariance = np.linalg.inv(precision)
    mean = np.einsum("tab,tb->ta", covariance, moment)
    log = (
        np.log(w).sum(1)
        - np.linalg.slogdet(precision)[1]
        - w @ bcg.effect**2
        + (mean * moment).sum(1)
        - (tau / 0.5) ** 2
    )
    row = EXACT.regress(bcg, "latitude").coefficients.loc["latitude"]
    below = [
        np.average(
            stats.norm.cdf(at, mean[:, 1], covariance[:, 1, 1] ** 0.5), weights=np.exp(log / 2)
        )
        for at in (row["lower"], row["upper"], 0)
    ]
    assert below == approx([0.025, 0.975, 1 - row["p_positive"]], abs=1e-6)


def test_a_moderators_units_and_origin_change_nothing_else(bcg):
    x = bcg.column("latitude")
    one, other = (
        hm.REML().regress(with_data(bcg, x=values), "x") for values in (x, 1e-6 * x + 1e3)
    )
    assert (other.tau2, other.omnibus().p) == approx((one.tau2, one.omnibus().p), rel=1e-6)


def test_the_permutation_test_against_all_orders(bcg):
    five, x = bcg.subset(range(5)), bcg.column("latitude")[:5]
    every = [
        hm.DL().regress(with_data(five, x=np.array(order)), ["x"]).omnibus().statistic
        for order in itertools.permutations(x)
    ]
    found = hm.DL().regress(five, ["latitude"]).permutation_test(40_000)
    assert found["p"].tolist() == approx(
        [np.mean(np.array(every) >= every[0] - 1e-9)] * 2, abs=0.006
    )


@pytest.mark.parametrize(
    ("moderators", "words"),
    [
        (["x", "twice"], "collinear: 'twice'"),
        (["constant"], "collinear"),
        ("gap", "empty for 1 study .Study 2."),
        ("x * C(many)", "at least"),
        (["x + gap"], "Unknown column"),
        ("x + nothing", "Cannot build"),
        ("xx", "Did you mean 'x'"),
        ("0 + x", "intercept"),
    ],
)
def test_bad_moderators(bcg, moderators, words):
    x = bcg.column("latitude")
    studies = with_data(
        bcg,
        x=x,
        twice=2 * x + 1,
        constant=np.full(13, 0.1),
        gap=np.where(np.arange(13) == 1, np.nan, x),
        many=np.arange(13) % 7,
    )
    with pytest.raises(hm.DataError, match=words):
        hm.REML().regress(studies, moderators)


def test_a_new_level_is_refused(bcg):
    for moderators in (["allocation"], "C(allocation) + year"):
        with pytest.raises(hm.DataError, match="level"):
            hm.REML().regress(bcg, moderators).at(
                {"allocation": "other"} | ({"year": 1950} if "year" in moderators else {})
            )


def test_a_subgroup_of_one_is_noted(bcg):
    studies = with_data(bcg, group=["alone"] + ["rest"] * 12)
    for tau2 in ("separate", "shared"):
        groups = hm.subgroups(studies, "group", tau2=tau2)
        assert (groups.table()["k"].tolist(), groups["alone"].mu) == (
            [1, 12],
            approx(bcg.effect[0]),
        )
        assert "'alone' has one study" in str(groups)


@pytest.mark.parametrize(
    "model",
    [hm.PM(), hm.Sangnawakij(), hm.Bayesian("half-normal(40)", "flat", "half-normal(60)", "exact")],
    ids=lambda m: m.name,
)
def test_refits_equal_fits_to_the_subsets(model, partly):
    studies = hm.datasets.load("normand1999") if model.name == "PM" else partly
    fit = model.fit(studies)
    without, added = (
        hm.leave_one_out(fit).table(["mu", "J2"]),
        hm.cumulative(fit).table(["mu", "J2"]),
    )
    for row, kept in ((without.iloc[1], np.arange(9) != 1), (added.iloc[4], np.arange(9) <= 4)):
        part = model.fit(studies.subset(kept))
        assert row.tolist() == approx(
            [part.k, part.mu, *limits(part, "mu"), part.estimate("J2"), *limits(part, "J2")],
            rel=1e-6,
        )
    assert hm.influence(fit)["q_share"].sum() == approx(1)


def test_cumulative_by_a_column(bcg):
    assert hm.cumulative(hm.fit(bcg), "year").labels[3] == "Rosenthal et al 1960"


@pytest.mark.parametrize(
    "analyse",
    [
        lambda studies: hm.REML().regress(studies, ["x"]),
        lambda studies: hm.subgroups(studies, "x"),
        lambda studies: hm.cumulative(hm.fit(studies), "x"),
    ],
    ids=["regress", "subgroups", "cumulative"],
)
@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["1O"] + ["5", "10"] * 6, "taken as text, not numbers, because of '1O' in Study 1"),
        (["drug"] + ["Drug", "Diet"] * 6, "'drug' and 'Drug', which count as different"),
    ],
)
def test_a_slip_in_a_column_gives_a_warning(bcg, analyse, values, words):
    studies = hm.Studies(bcg.effect, bcg.variance, data={"x": values})
    with pytest.warns(hm.HetmodelWarning, match=words):
        assert any(words in note for note in analyse(studies).notes)


def test_sorting_by_text_is_noted(bcg):
    notes = hm.cumulative(hm.fit(bcg), "allocation").notes
    assert [note for note in notes if "allocation" in note] == [
        "Column 'allocation' is text, so the studies are in its alphabetical order."
    ]


def test_influence_without_variances_uses_each_refits_sigma2_and_no_square_matrix(partly):
    found = hm.influence(hm.fit(partly))["residual"].iloc[1]
    rest = hm.fit(partly.subset(np.arange(9) != 1))
    total = rest.sigma2 * (1 / partly.n1[1] + 1 / partly.n2[1]) + rest.tau2 + rest.se**2
    assert found == approx((partly.effect[1] - rest.mu) / total**0.5)
    rng = np.random.default_rng(0)
    n = rng.integers(20, 200, 5000)
    fit = hm.fit(hm.Studies(rng.normal(0.3, np.sqrt(0.05 + 4 / n)), n=n, measure="MEAN"))
    tracemalloc.start()
    hm.influence(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000**2
