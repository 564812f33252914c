"""hetmodel's values beside metafor's, for one case of benchmarks/papers/metafor_answers.R."""

import numpy as np
import pandas as pd

import hetmodel as hm

MEASURES = {"MN": "MEAN", "GEN": "generic"}


def gap(ours, theirs, unit=1.0):
    """The largest difference, relative to the value or to `unit` if that is larger."""
    ours, theirs = (np.atleast_1d(np.array(x, dtype=float)) for x in (ours, theirs))
    assert ours.shape == theirs.shape
    known = ~np.isnan(theirs)
    gaps = np.abs(ours - theirs)[known] / np.maximum(np.abs(theirs[known]), unit)
    return float(np.nan_to_num(gaps, nan=np.inf).max(initial=0.0))


def fit_gaps(case):
    """Pairs of what is compared and its gap. Units are those of the data, so that none is slack."""
    measure = MEASURES.get(case["measure"], case["measure"])
    studies = hm.Studies.from_frame(pd.DataFrame(case["columns"]), measure=measure)
    unit = float(np.sqrt(np.median(case["vi"])))
    yield "effect", gap(studies.effect, case["yi"], unit)
    yield "variance", gap(studies.variance, case["vi"], 0.0)
    for method, theirs in case["fits"].items():
        fit = hm.fit(studies, method)
        for name, expected in (theirs or {}).items():
            if expected is None:
                continue
            if " " in name:
                limits = fit.interval(*name.split())
                ours = limits.lower, limits.upper
            elif name == "shrunken":
                ours = fit.shrunken()[["estimate", "lower"]].to_numpy().T.ravel()
            else:
                ours = getattr(fit, name) if hasattr(fit, name) else fit.estimate(name)
            power = 2 if name.startswith("tau2") else name.startswith(("mu", "se", "pred", "shr"))
            yield f"{method} {name}", gap(ours, expected, unit**power)


def explanation_gaps(case):
    frame, theirs = pd.DataFrame(case["moderators"]), case["explanations"]
    studies = hm.Studies(frame.pop("yi"), frame.pop("vi"), data=frame)
    small = 1e-3 * float(np.median(studies.variance))
    for expected in theirs["regressions"]:
        found = getattr(hm, expected["method"])().regress(studies, expected["formula"])
        wald, hksj = found.table(method="wald"), found.table(method="hksj")
        limits = found.interval("tau2")
        first = found.at(frame.iloc[0][found.design.columns].to_dict())
        ours = {
            **{name: wald[name] for name in ("estimate", "se", "p", "lower")},
            "hksj_lower": hksj["lower"],
            "hksj_p": hksj["p"],
            "QM": found.omnibus("wald").statistic,
            "F": found.omnibus("hksj").statistic,
            "QE": found.residual_test().statistic,
            "tau2": found.tau2,
            "tau2_se": found.at(frame.iloc[0][found.design.columns].to_dict()).tau2_se,
            "I2": found.estimate("I2"),
            "R2": found.r2,
            "tau2_limits": (limits.lower, limits.upper),
            "first_study": (
                first.mu,
                first.interval("mu", "wald").lower,
                first.interval("prediction", "normal").lower,
            ),
        }
        for name, value in ours.items():
            if expected[name] is not None:
                yield (
                    f"regression {expected['method']} {name}",
                    gap(value, expected[name], max(small, 1e-3)),
                )
    fit = hm.REML().fit(studies)
    without, diagnostics = hm.leave_one_out(fit), hm.influence(fit)
    for name, expected in theirs["without"].items():
        yield f"leave-one-out {name}", gap(without.estimate(name), expected, 1e-3)
    yield "cumulative", gap(hm.cumulative(fit).estimate("mu"), theirs["cumulative"], 1e-3)
    for name in ("residual", "cooks"):
        yield name, gap(diagnostics[name], theirs[name], 1e-3)
    classical, mixed = hm.egger(studies), hm.egger(studies, "random-effects")
    yield "Egger", gap([classical.statistic, classical.p, mixed.statistic], theirs["egger"], 1e-3)
    if expected := theirs.get("subgroups"):
        for tau2, means, statistic in (
            ("separate", "mu", "Q"),
            ("shared", "shared_mu", "shared_F"),
        ):
            groups = hm.subgroups(studies, expected["by"], tau2=tau2)
            ours = [*groups.table()["mu"], groups.test.statistic]
            yield f"subgroups {tau2}", gap(ours, [*expected[means], expected[statistic]], 1e-3)
