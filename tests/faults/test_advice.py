"""Each "use X" is followed on the same data. The crossing test follows those of a plain fit."""

import numpy as np
import pytest
from conftest import frame, read_text

import hetmodel as hm

RARE = {"events1": [0, 3, 2, 1], "n1": 60, "events2": [4, 6, 3, 2], "n2": 60, "x": [1, 2, 4, 3]}
ARMS = "study,events1,n1,events2,n2\n{},5,50,9,50\n{},3,50,9,50\nLee,4,40,7,40\nKim,9,60,8,60\n"
EXACT = {"engine": "exact"}


def rare(measure="OR", **more):
    return frame(measure, **RARE | more)


def clustered(**more):
    columns = {
        "yi": [0.1, 0.5, 0.3, 0.9, 0.2, 0.6],
        "vi": np.arange(1, 7) / 50,
        "lab": list("aabbcc"),
    }
    return hm.Studies.from_frame(columns | more, cluster="lab")


def arms(*labels, **options):
    return read_text(ARMS.format(*labels), measure="OR", **options)


def counts_in_clusters():
    return hm.Studies.from_frame(RARE | {"lab": list("aabc")}, measure="OR", cluster="lab")


def means(variance, **sizes):
    sizes = sizes or {"n": [10, 20, 40, 90]}
    return hm.Studies([0.1, 0.9, 0.4, 0.5], variance, measure="MEAN", **sizes)


def said(action):
    """The words of an action's result or of its refusal, and whether it was refused."""
    try:
        found = action()
    except hm.DataError as error:
        return str(error), True
    return " ".join(f"{found} {getattr(found, 'notes', '')}".split()), False


ONE = [0.1, np.nan, np.nan, np.nan]
TWO = hm.Studies([0.1, 0.2], [0.1, 0.1])
SAME = hm.Studies([0.2, 0.2, 0.2], [0.1, 0.2, 0.3])
BELOW_ZERO = {"mean1": [-1, 2], "sd1": 1, "n1": 9, "mean2": 1, "sd2": 1, "n2": 9}
NO_SDS = {"mean1": [3, 2, 5], "sd1": np.nan, "n1": [9, 30, 90], "mean2": 1, "sd2": np.nan, "n2": 20}
SIMULATED = {"kind": "MD", "k": 6, "n": 20, "mu": 0, "tau2": 0.1, "sigma2": 1, "missing": 0.3}


def simulated(model):
    return hm.simulate({"design": SIMULATED, "run": {"models": [model], "replicates": 2}})


# The advice, what draws it, and each way of following it.
CASES = [
    (
        "use egger",
        lambda: hm.peters(counts_in_clusters()),
        [lambda: hm.egger(counts_in_clusters())],
    ),
    (
        "Use MD or SMD",
        lambda: frame("ROM", **BELOW_ZERO),
        [lambda: frame("MD", **BELOW_ZERO), lambda: frame("SMD", **BELOW_ZERO)],
    ),
    (
        "MD or ROM does without",
        lambda: frame("SMD", **NO_SDS),
        [lambda: hm.fit(frame("MD", **NO_SDS)), lambda: hm.fit(frame("ROM", **NO_SDS))],
    ),
    (
        "use the profile intervals",
        lambda: hm.fit(clustered()).covariance,
        [lambda: hm.fit(clustered()).interval("tau2_within", "profile")],
    ),
    (
        "Use GLMM",
        lambda: hm.MantelHaenszel().regress(rare(), "x"),
        [lambda: hm.GLMM().regress(rare(), "x")],
    ),
    (
        "Use REML",
        lambda: hm.MantelHaenszel().regress(rare("RD"), "x"),
        [lambda: hm.REML().regress(rare("RD"), "x")],
    ),
    (
        "use Sangnawakij",
        lambda: hm.fit(means(ONE), "imputed"),
        [lambda: hm.fit(means(ONE), "Sangnawakij")],
    ),
    (
        "Use Sangnawakij or Bayesian",
        lambda: hm.REML().fit_many([[0.1, 0.9, 0.4, 0.5]], ONE, n=20),
        [
            lambda: hm.Sangnawakij().fit_many([[0.1, 0.9, 0.4, 0.5]], ONE, n=20),
            lambda: hm.Bayesian(**EXACT).fit_many([[0.1, 0.9, 0.4, 0.5]], ONE, n=20),
        ],
    ),
    (
        "use hksj-floor",
        lambda: hm.fit(SAME).interval("mu", "hksj"),
        [lambda: hm.fit(SAME).interval("mu", "hksj-floor")],
    ),
    (
        "Use method q-profile",
        lambda: hm.fit(TWO).interval("I2_Q"),
        [lambda: hm.fit(TWO).interval("I2_Q", "q-profile")],
    ),
    (
        "Use fewer moderators",
        lambda: hm.REML().regress(rare(y=[1, 0, 0, 2], z=[5, 1, 2, 2]), ["x", "y", "z"]),
        [lambda: hm.REML().regress(rare(y=[1, 0, 0, 2]), ["x", "y"])],
    ),
    (
        "Use center(x) or scale(x)",
        lambda: hm.REML().regress(rare(), "I(x - x.mean())").at(x=1),
        [
            lambda: hm.REML().regress(rare(), "center(x)").at(x=1),
            lambda: hm.REML().regress(rare(), "scale(x)").at(x=1),
        ],
    ),
    (
        "Use at(",
        lambda: hm.REML().regress(rare(), "x").estimate("M1"),
        [lambda: hm.REML().regress(rare(), "x").at(x=2).estimate("M1")],
    ),
    (
        "use multilevel",
        lambda: hm.Bayesian(**EXACT).fit(clustered()),
        [lambda: hm.fit(clustered(), "multilevel")],
    ),
    (
        "use GLMM, or Bayesian",
        lambda: hm.Bayesian(likelihood="counts", **EXACT).regress(rare(), "x"),
        [lambda: hm.GLMM().regress(rare(), "x"), lambda: hm.Bayesian(**EXACT).regress(rare(), "x")],
    ),
    (
        "Use shared_control=True",
        lambda: hm.fit(arms("Wu", "Wu", cluster="study")),
        [
            lambda: hm.Multilevel(shared_control=True).fit(arms("Wu", "Wu", cluster="study")),
            lambda: hm.fit(arms("Wu", "Wu", cluster="study").combine_arms()),
        ],
    ),
    (
        "merge arms that share a control",
        lambda: hm.fit(arms("Wu", "Wu")),
        [
            lambda: hm.fit(arms("Wu", "Wu").combine_arms()),
            lambda: hm.fit(arms("Wu", "Wu", cluster="study")),
        ],
    ),
    (
        "Use --combine-arms",
        lambda: arms("Wu (a)", "Wu (b)"),
        [lambda: arms("Wu (a)", "Wu (b)").combine_arms()],
    ),
    (
        "one label, and then use",
        lambda: arms("Wu low", "Wu high"),
        [lambda: arms("Wu", "Wu").combine_arms()],
    ),
    (
        "Use the default solver, or ignore_variances=True",
        lambda: hm.Sangnawakij(solver="fixed-point").iterate(means(ONE)),
        [
            lambda: hm.Sangnawakij().fit(means(ONE)),
            lambda: hm.Sangnawakij(ignore_variances=True).iterate(means(ONE)),
        ],
    ),
    (
        "or use OR",
        lambda: hm.fit(rare("RR", events1=[20, 30, 25, 22])).absolute(0.5),
        [lambda: hm.fit(rare("OR", events1=[20, 30, 25, 22])).absolute(0.5)],
    ),
    (
        "Use Sangnawakij or imputed",
        lambda: simulated("DL"),
        [
            lambda: simulated("Sangnawakij"),
            lambda: simulated("imputed"),
            lambda: simulated({"model": "DL", "complete_cases": True}),
        ],
    ),
    (
        "Use that measure, or another prior",
        lambda: hm.Bayesian(hm.priors.Turner(), **EXACT).fit(rare("RR")),
        [
            lambda: hm.Bayesian(hm.priors.Turner(), **EXACT).fit(rare()),
            lambda: hm.Bayesian("half-normal(1)", **EXACT).fit(rare("RR")),
        ],
    ),
    (
        "Let the subgroups share tau2",
        lambda: hm.subgroups(rare(events1=[0, 0, 2, 9], g=list("aabb")), "g", "GLMM"),
        [
            lambda: hm.subgroups(
                rare(events1=[0, 0, 2, 9], g=list("aabb")), "g", "GLMM", tau2="shared"
            )
        ],
    ),
    (
        "Or let the subgroups share tau2",
        lambda: hm.subgroups(
            means([0.1, 0.2, np.nan, np.nan], n=[9, 30, 20, 20], data={"g": list("aabb")}), "g"
        ),
        [
            lambda: hm.subgroups(
                means([0.1, 0.2, np.nan, np.nan], n=[9, 30, 20, 20], data={"g": list("aabb")}),
                "g",
                tau2="shared",
            )
        ],
    ),
]


@pytest.mark.parametrize(("advice", "action", "remedies"), CASES, ids=[x[0] for x in CASES])
def test_advice_ends_the_complaint(advice, action, remedies):
    assert advice in said(action)[0]
    for remedy in remedies:
        text, refused = said(remedy)
        assert not refused and advice not in text, text


@pytest.mark.parametrize(
    ("studies", "withheld"),
    [
        (lambda: rare(events1=[0, 2.5, 2, 1]), "Use GLMM"),
        (counts_in_clusters, "Use GLMM"),
        (lambda: clustered(lab=["a"] * 6), "Use multilevel"),
        (lambda: hm.Studies([0.1, 0.2], [0.1, 0.1], labels="AA"), "combine_arms"),
    ],
)
def test_advice_that_would_fail_is_not_given(studies, withheld):
    notes = " ".join(hm.fit(studies(), "REML").notes)
    assert len(notes) > 80 and withheld not in notes
