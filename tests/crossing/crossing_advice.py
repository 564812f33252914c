"""Follow the advice in a note or an error, as a reader of its words would."""

import re
from dataclasses import replace

import hetmodel as hm

ADVICE = re.compile(r"\b([Uu]se|[Tt]ake the measure|[Ll]eave out|[Ll]et the) (?!the robust|that)")


def _with_sds(case):
    return case.but(frame=case.frame.dropna())


# Each pattern gives every case that its words offer. The first that matches is taken.
FOLLOW = {
    r"Use GLMM \(--method GLMM\) with the measure (\w+)": lambda case, measure: [
        case.but(model=hm.GLMM(), measure=measure)
    ],
    r"take the measure RD with the default": lambda case: [case.but(measure="RD", model=None)],
    r"[Uu]se (GLMM|MH|multilevel)\b": lambda case, name: [case.but(model=name)],
    r'Use likelihood="counts" \(--likelihood counts\)(?: with the measure (\w+))?': (
        lambda case, measure: [
            case.but(
                model=replace(case.model, likelihood="counts"), measure=measure or case.measure
            )
        ]
    ),
    r"Use Sangnawakij or Bayesian": lambda case: [
        case.but(model=x) for x in ("Sangnawakij", hm.Bayesian(engine="exact"))
    ],
    r"[Tt]ake the measure (\w+) \(--measure \w+\)(.*leave out the method)?": (
        lambda case, measure, other: (
            [case.but(measure=measure)] + ([case.but(model=None)] if other else [])
        )
    ),
    r"[Ll]eave out the method": lambda case: [case.but(model=None)],
    r"remove those without, and use REML": lambda case: [_with_sds(case).but(model="REML")],
    r"(?:independent:|variance, so) use REML": lambda case: [case.but(model="REML")],
    r"leave out the clusters, and use Sangnawakij": lambda case: [
        case.but(frame=case.frame.drop_duplicates(case.cluster), cluster=None, model="Sangnawakij")
    ],
    r"only one such study, use Sangnawakij": lambda case: [case.but(model="Sangnawakij")],
    r"MD or ROM keeps them": lambda case: [case.but(measure=x, model=None) for x in ("MD", "ROM")],
}


def messages(case):
    """What is said of a case: its notes, or why it is refused."""
    try:
        return list(case.fit().notes), False
    except hm.DataError as error:
        return [str(error)], True


def follow_all(case):
    """Every piece of advice ends in a fit, of which the complaint is no longer made."""
    followed = 0
    for message in filter(ADVICE.search, messages(case)[0]):
        found = [
            (x, offer) for pattern, offer in FOLLOW.items() if (x := re.search(pattern, message))
        ]
        assert found, f"No test follows this advice: {message}"
        match, offer = found[0]
        for other in offer(case, *match.groups()):
            after, refused = messages(other)
            assert not refused, (message, after)
            assert not [x for x in after if x[:40] == message[:40]], (message, after)
            followed += 1
    return followed
