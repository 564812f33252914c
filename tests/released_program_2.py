"""A user's program, written against 0.2.0 (c3b4b0d), that goes through what that release added.

`python tests/released_program_2.py FOLDER`, with a checkout of that release on the path, wrote
tests/data/released/0.2.0: the values, and the files that it stored. Never write them again.
"""

import contextlib
import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from released_program import FILES, members, run

import hetmodel as hm
from hetmodel.cli.main import main

SIMULATION = {
    "design": {"kind": "MD", "k": 6, "n": 30, "mu": 0.3, "tau2": 0.1, "sigma2": 1, "missing": 0.3},
    "run": {
        "models": [{"model": "imputed"}, {"model": "imputed", "method": "DL"}, "Sangnawakij"],
        "quantities": ["mu", "tau2"],
        "replicates": 20,
        "chunk": 10,
    },
}


def frame(measure, cluster=None, **columns):
    return hm.Studies.from_frame(pd.DataFrame(columns), measure=measure, cluster=cluster)


def tables(measure):
    return frame(
        measure,
        study=list("ABCDEFGH"),
        events1=[0, 3, 2, 14, 0, 9, 1, 6],
        n1=[30, 61, 72, 83, 25, 145, 40, 52],
        events2=[4, 6, 9, 8, 0, 23, 3, 2],
        n2=[31, 60, 70, 85, 27, 147, 44, 50],
        site=list("abababab"),
        dose=[1.0, 3, 2, 7, 5, 4, 3, 8],
    )


def means(measure, cluster=None, sd=(6.1, 9.8, np.nan, 4.9, 6.8, np.nan, 5.0)):
    return frame(
        measure,
        cluster,
        study=list("ABCDEFG"),
        mean1=[11.2, 17.5, 9.8, 8.1, 12.4, 10.1, 9.0],
        sd1=sd,
        n1=[46, 112, 35, 198, 72, 74, 380],
        mean2=[14.9, 20.1, 15.6, 9.9, 15.3, 15.3, 9.7],
        sd2=np.where(np.isnan(sd), np.nan, [6.6, 10.4, 6.0, 5.2, 7.0, 7.0, 5.3]),
        n2=[47, 110, 36, 190, 70, 70, 377],
        trial=list("pqqrsst"),
        site=list("abaabbb"),
    )


def arms(measure="MD"):
    return means(measure, "trial", (6.1, 9.8, 5.5, 4.9, 6.8, 6.4, 5.0))


def everything(fit):
    """The JSON, and each interval of the main quantities by each method."""
    found = {"json": fit.to_dict(0.9), "weights": fit.weights, "shrunken": fit.shrunken(0.9)}
    found |= members(fit, "se quantities")
    for name in ("mu", "prediction", "tau2", "M1", "tau2_within", "I2_between", "M2_within"):
        for method in fit.methods(name) if name in fit.quantities else ():
            if method not in ("bootstrap", "pivot", "hdi"):
                found[f"{name} {method}"] = fit.interval(name, method)
    if not isinstance(fit, hm.Posterior):
        found |= members(fit, "tau2_se") | {"test": fit.test("mu")}
    return found


def count_calls(folder):
    models = [hm.GLMM(), hm.MantelHaenszel(), hm.MantelHaenszel(random=True), hm.Peto()]
    models.append(hm.MantelHaenszel(rules="metafor"))
    rates = hm.read(FILES / "nielweise2008.csv", measure="IRR")
    shares = hm.read(FILES / "pritz1997.csv", measure="PLO")
    events = frame("IRLN", events=[0, 4, 9, 2], time=[90, 120, 100, 200])
    for studies in (tables("OR"), tables("RR"), tables("RD"), rates, shares, events):
        for at, model in enumerate(models):
            with contextlib.suppress(hm.DataError):
                yield f"{studies.measure} {model.name} {at}", everything(model.fit(studies))
    for measure in ("OR", "RR", "RD"):
        for like in ("metafor", "revman5"):
            yield f"{measure} {like}", hm.fit(tables(measure), like=like).to_dict()
        absolute = hm.fit(tables(measure)).absolute(level=0.9)
        yield f"{measure} absolute", [absolute.table(), absolute.to_dict(), absolute.short()]
    odds, glmm = tables("OR"), hm.GLMM()
    regression = glmm.regress(odds, "dose")
    yield "regression", [regression.table(), regression.omnibus("t"), regression.predict(dose=[2])]
    yield "default omnibus", regression.omnibus()
    yield "permutations", regression.permutation_test(30, method="wald")
    yield "subgroups", hm.subgroups(odds, "site", glmm).to_dict()
    yield "refits", [hm.leave_one_out(glmm.fit(odds)).table(), hm.influence(glmm.fit(odds))]
    yield "likelihood", members(glmm.fit(odds), "log_likelihood aic bic covariance")
    yield "calibrate", hm.calibrate(glmm.fit(odds), ["mu"], tau2=[0.2], replicates=8).table()
    many = {"events1": [[1, 0, 4], [2, 3, np.nan]], "n1": 50, "events2": [[4, 2, 5], [6, 3, 7]]}
    yield "many", [x.fit_many(**many, n2=50, measure="OR").mu for x in models]
    yield "posterior", everything(hm.Bayesian(likelihood="counts", engine="exact").fit(odds))
    yield "small studies", [hm.peters(odds), hm.egger(odds), hm.trim_and_fill(hm.fit(odds)).table()]


def cluster_calls(folder):
    schools = hm.datasets.load("konstantopoulos2011")
    for key, (model, studies) in {
        "schools": (hm.Multilevel(), schools),
        "rho": (hm.Multilevel(rho=0.6, method="ML"), arms()),
        "shared": (hm.Multilevel(0.2, shared_control=True), arms("ROM")),
    }.items():
        fit = model.fit(studies)
        yield key, everything(fit) | members(fit, "log_likelihood aic")
        yield f"{key} refits", [hm.cumulative(fit).table(), hm.influence(fit)]
        yield f"{key} calibrate", hm.calibrate(fit, ["mu"], tau2=[0.2], replicates=8).table()
    yield "regression", hm.Multilevel().regress(schools, "year").to_dict()
    yield "subgroups", hm.subgroups(arms(), "site").to_dict()
    yield "rhos", hm.rho_sensitivity(arms(), [0.0, 0.5]).table()
    yield "egger", hm.egger(schools)
    yield "combined", arms().combine_arms().table()
    y = np.array([[0.1, 0.5, 0.3, 0.9, 0.4, 0.0], [0.2, 0.1, 0.8, 0.7, np.nan, 0.3]])
    yield "many", hm.Multilevel().fit_many(y, 0.04, cluster=list("aabbcc")).interval("mu")


def missing_calls(folder):
    for measure in ("MD", "ROM"):
        studies = means(measure)
        for model in (hm.Imputed(), hm.Imputed("DL"), hm.Sangnawakij(reml=True)):
            yield f"{measure} {model}", everything(model.fit(studies))
        found = hm.missing_sensitivity(studies, level=0.9)
        yield f"{measure} sensitivity", [found.to_dict(), found.scaled([0.8]), found.tipping]
        yield f"{measure} regression", hm.Imputed().regress(studies, "site").to_dict()
        yield f"{measure} subgroups", hm.subgroups(studies, "site", tau2="shared").table()
        fit = hm.fit(studies)
        yield f"{measure} calibrate", hm.calibrate(fit, ["mu"], tau2=[0.2], replicates=8).table()
    yield "borrowed", hm.missing_sensitivity(means("SMD")).table()
    yield "blind", everything(hm.fit(hm.datasets.load("lung_surgery")))
    yield "lone arms", hm.missing_sensitivity(hm.datasets.load("lung_surgery")).means


def other_calls(folder):
    bcg = hm.datasets.load("bcg")
    yield (
        "where",
        hm.read(hm.datasets.path("bcg"), measure="RR", exclude={"allocation": "random"}).k,
    )
    yield "using", hm.fit(bcg).using({"I2": "profile"}, mu="calibrated").to_dict()
    yield "shared", hm.subgroups(bcg, "allocation", tau2="shared").to_dict()
    yield "at", everything_at(hm.REML().regress(bcg, "latitude + year").at(latitude=20, year=1960))
    yield "compare", hm.compare(means("MD"), [hm.Imputed(), hm.Imputed("DL")]).table()
    yield "simulation", hm.simulate(SIMULATION, progress=False).table()
    path = hm.datasets.path("nielweise2007")
    for line in (
        f"fit {path} --measure OR --method MH --baseline median --all",
        f"fit {path} --measure RR --like revman5",
        f"influence {path} --measure OR --method Peto",
        f"sensitivity {FILES / 'konstantopoulos2011.csv'} --cluster district --to rho",
    ):
        with (
            contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as out,
            contextlib.suppress(SystemExit),
        ):
            main([*line.split(), "--json"])
        out.seek(0)
        yield " ".join(x for x in line.split() if not x.endswith(".csv")), json.load(out)


def everything_at(fit):
    named = [fit.interval("mu", "calibrated"), fit.test("mu", "calibrated")]
    return [fit.to_dict(), *named, fit.interval("M1", level=0.99)]


def stored(folder):
    small = {"draws": 20, "chains": 1, "seed": 2}
    exact = hm.Bayesian(engine="exact", **small)
    for name, posterior in {
        "counts": hm.Bayesian(engine="exact", likelihood="counts", **small).fit(tables("OR")),
        "smd": exact.fit(means("SMD")),
        "regression": exact.regress(means("MD"), "site"),
        "clusters": hm.Bayesian(rho=0.4, tune=200, **small | {"chains": 2}).fit(arms()),
    }.items():
        posterior.save(folder / f"{name}.nc")
        hm.export(posterior, folder / f"{name}.json")
    hm.export(tables("RR"), folder / "studies.csv")
    hm.simulate(SIMULATION, folder / "simulation", progress=False)


PARTS = (count_calls, cluster_calls, missing_calls, other_calls)

if __name__ == "__main__":
    (target := Path(sys.argv[1])).mkdir()
    found = {part.__name__: run(part) for part in PARTS}
    (target / "values.json").write_text(json.dumps(found, separators=(",", ":")) + "\n")
    stored(target)
