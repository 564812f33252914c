"""A user's program, written against 0.1.0, that goes through every public call and flag.

`python tests/released_program.py FILE`, with a checkout of that release on the path, wrote the
values in tests/data/released/0.1.0.json. Never write them again.
"""

# ruff: noqa: E501
import contextlib
import io
import json
import math
import sys
import tempfile
import warnings
from dataclasses import dataclass, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import hetmodel as hm
from hetmodel.cli.main import main

FILES = Path(__file__).with_name("data") / "files"


def flat(key, value):
    """Each number, name and label in a result. Sentences may be reworded, and are left out."""
    if isinstance(value, pd.DataFrame):
        value = {
            str(name): dict(zip(map(str, value.index), value[name], strict=True)) for name in value
        }
    elif is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        for name, item in value.items():
            if name not in ("note", "notes", "skipped", "errors", "reason"):
                yield from flat(f"{key}/{name}", item)
    elif isinstance(value, list | tuple | np.ndarray):
        for at, item in enumerate(value):
            yield from flat(f"{key}/{at}", item)
    else:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float):
            yield key, float(f"{value:.10g}") if math.isfinite(value) else str(value)
        else:
            yield key, value if value is None or isinstance(value, int | str) else str(value)


@dataclass(frozen=True)
class PositiveDL(hm.Model):
    """As the manual of 0.1.0 taught."""

    name, title = "DLP", "positive DerSimonian-Laird"

    def _tau2(self, batch):
        return (
            np.maximum((batch.common.q - batch.df) / batch.common.trace, 0.01) + 0 * batch.at(0.1).q
        )


def unweighted(effect, variance):
    return effect.var(ddof=1) - variance.mean()


def two_precisions(rng, replicates, *, mu, tau2):
    variance = np.repeat([0.01, 0.5], 3)
    return {
        "effect": rng.normal(mu, np.sqrt(tau2 + variance), (replicates, 6)),
        "variance": variance,
    }


def members(value, names):
    return {name: getattr(value, name) for name in names.split()}


def studies_calls(folder):
    names = "effect variance se n n1 n2 k labels measure title variance_source columns excluded"
    made = hm.Studies(
        [0.2, None, 0.5],
        se=[0.1, 0.2, 0.3],
        n1=[9] * 3,
        n2=[8] * 3,
        measure="SMD",
        labels="ABC",
        data={"x": [1, 2, 3]},
    )
    yield (
        "arrays",
        members(made, names)
        | {"table": made.table(), "x": made.column("x"), "subset": made.subset([1]).effect},
    )
    yield "scale", [made.scale.label, hm.datasets.load("bcg").scale.natural(1.0)]
    frame = pd.DataFrame(
        {"s": list("AABB"), "arm": list("xyxy"), "m": ["1,5", "2", "3", "3,5"], "sd": 1, "n": 9}
    )
    options = {
        "measure": "MD",
        "columns": {"study": "s"},
        "decimal": ",",
        "control": "y",
        "analysis": None,
    }
    yield "frame", hm.Studies.from_frame(frame, **options).table()
    yield (
        "read",
        hm.read(
            FILES / "german_excel.csv",
            measure="MD",
            columns={},
            sheet=None,
            decimal=",",
            encoding="cp1252",
        ).table(),
    )
    yield "read_all", {key: x.effect for key, x in hm.read_all(FILES / "revman5.csv").items()}
    yield (
        "datasets",
        [
            (x, hm.datasets.path(x).name, hm.datasets.source(x), hm.datasets.load(x).k)
            for x in hm.datasets.names()[:7]
        ],
    )
    for ending in ("csv", "json", "md", "tex"):
        hm.export(made, folder / f"a.{ending}")
        text = (folder / f"a.{ending}").read_text()
        yield f"export {ending}", json.loads(text) if ending == "json" else text
    yield "text", [hm.to_markdown(made), hm.to_latex(made)]
    yield (
        "errors",
        [
            [x.__name__ for x in kind.__mro__[1:3]]
            for kind in (
                hm.DataError,
                hm.UnavailableError,
                hm.ConvergenceError,
                hm.HetmodelError,
                hm.HetmodelWarning,
            )
        ],
    )


NAMED = {
    "mu": "hksj-floor wald t hksj profile integrated posterior hdi",
    "prediction": "hts t normal plugin bootstrap integrated posterior hdi",
    "tau2": "q-profile profile wald generalised-q bootstrap posterior",
    "sigma2": "profile wald bootstrap posterior",
    "J2": "q-profile profile wald posterior",
    "M1": "propimp alpha-adjusted wald fixed-mu fixed-tau both pivot posterior",
    "I2_Q": "higgins-thompson q-profile",
}


def everything(fit):
    found = members(fit, "mu se tau2 k") | {"name": fit.model.name}
    for name, methods in NAMED.items():
        for method in methods.split() if name in fit.quantities else ():
            if method in fit.methods(name):
                found[f"{name} {method}"] = fit.interval(name, method, 0.9, seed=2, resamples=500)
    return found


def model_calls(folder):
    bcg, lung, normand = map(hm.datasets.load, ("bcg", "lung_surgery_inferred", "normand1999"))
    partly = hm.read(FILES / "some_sds_missing.csv", measure="MD")
    exact = hm.Bayesian(engine="exact", seed=3, draws=50, chains=2)
    models = [hm.DL(), hm.ML(), hm.PM(), hm.HE(), hm.HS(), hm.SJ(), hm.CommonEffect(), PositiveDL()]
    for model in (*models, hm.Estimator(unweighted, "mine", False)):
        fit = hm.fit(bcg, model)
        yield (
            model.name,
            members(fit, "mu se tau2 tau2_se log_likelihood aic bic") | {"ci": fit.interval("mu")},
        )
    classes = hm.DerSimonianLaird, hm.PauleMandel, hm.Hedges, hm.HunterSchmidt, hm.SidikJonkman
    yield "classes", [kind().name for kind in classes]
    for key, fit in {
        "REML": hm.fit(normand),
        "lung": hm.fit(lung),
        "partly": hm.fit(partly),
        "blind": hm.Sangnawakij(True, "global", True).fit(normand),
        "exact": exact.fit(normand),
        "exact partly": exact.fit(partly),
    }.items():
        assert isinstance(fit, hm.Fit) and isinstance(fit.interval("mu"), hm.Interval)
        assert fit.summary(0.9, {}) and fit.methods_text(0.9) and fit.notes is not None
        yield (
            key,
            everything(fit) | members(fit, "weights variances") | {"shrunken": fit.shrunken(0.9)},
        )
        yield f"{key} defaults", fit.to_dict(0.9)
    fit = hm.REML().fit(bcg)
    yield (
        "more",
        [
            fit.test("Q"),
            fit.test("mu", "wald"),
            fit.tests(["I2"], resamples=50, seed=1),
            fit.logit_moments("M1"),
            fit.information,
            fit.covariance,
            fit.variance_split(),
            fit.share_of_effects(above=1, natural=True),
            fit.share_of_effects(below=0),
            fit.interval("M1", widest_at_zero=True),
            fit.table(0.9, {"mu": "t", "prediction": "hts"}),
        ],
    )
    joint = hm.Sangnawakij(solver="fixed-point")
    yield (
        "iterate",
        [
            members(joint.iterate(lung), "mu sigma2 tau2 steps settled"),
            joint.fit(lung).sigma2,
            joint.fit(lung).covariance,
        ],
    )
    y = np.array([normand.effect, normand.effect[::-1] / 3])
    sizes = {"n1": normand.n1, "n2": normand.n2, "measure": "MD"}
    for model, given in (
        (hm.REML(), {"se": normand.se, "sample_variance": np.full(9, 900.0)}),
        (hm.Sangnawakij(), {}),
        (exact, {"variance": normand.variance}),
    ):
        fits = model.fit_many(y, **given, **sizes)
        assert isinstance(fits, hm.Fits)
        yield f"many {model.name}", everything(fits) | {"failed": fits.failed, "len": len(fits)}
    for text in (
        "half-cauchy(1)",
        "half-t(1, 3)",
        "exponential(1)",
        "log-normal(0, 1)",
        "uniform(0, 2)",
        "turner(pain, drug-drug)",
    ):
        posterior = hm.Bayesian(hm.priors.parse(text), hm.priors.Normal(0, 2), None, "exact").fit(
            hm.datasets.load("bcg", measure="OR")
        )
        yield (
            text,
            [
                posterior.quantile("tau", [0.1, 0.9]),
                posterior.probability("mu", below=1, natural=True),
                posterior.bayes_factor("mu"),
                str(posterior.priors.tau),
            ],
        )
    yield (
        "priors",
        [str(x) for x in (hm.priors.Flat(), hm.priors.HalfNormal(1), hm.priors.Rhodes())],
    )
    (posterior := exact.fit(bcg)).save(folder / "p.nc")
    again = hm.load(folder / "p.nc")
    assert isinstance(again, hm.Posterior) and again.diagnostics is None
    yield "saved", [again.mu, again.seed, np.asarray(posterior.idata["posterior"]["mu"])[0, :3]]
    yield "pymc", sorted(exact.pymc_model(partly).named_vars)


def analysis_calls(folder):
    bcg, partly = hm.datasets.load("bcg"), hm.read(FILES / "some_sds_missing.csv", measure="MD")
    fit, regression = hm.fit(bcg), hm.REML().regress(bcg, "latitude * year")
    assert isinstance(regression, hm.Regression) and regression.summary(0.9)
    yield (
        "regression",
        [
            regression.coefficients,
            regression.table(0.9, "wald"),
            members(regression, "tau2 r2 k"),
            regression.estimate("I2"),
            regression.interval("tau2", "profile", 0.9),
            regression.omnibus("wald"),
            regression.residual_test(),
            regression.permutation_test(20, method="t", seed=1),
            regression.at(latitude=30, year=1960).mu,
            regression.to_dict(0.9),
        ],
    )
    yield (
        "predict defaults",
        regression.predict(latitude=[20, 40], year=1960, level=0.9, method="t"),
    )
    found = hm.compare(bcg, ["DL", "Sangnawakij", "Bayesian"], engine="exact", seed=1, level=0.9)
    assert isinstance(found, hm.Comparison)
    yield (
        "compare defaults",
        [
            found.table(["mu", "prediction"]),
            list(found.fits),
            list(found.skipped),
            found["DL"].mu,
            found.test,
        ],
    )
    yield (
        "published defaults",
        hm.from_summary(
            mean=2.5, ci=(2.2, 2.8), tau2=0.02, k=3, measure="RR", scale="natural", level=0.9
        ).to_dict(),
    )
    yield (
        "published q",
        hm.from_summary(q=6.5, n1=[9, 48, 17], n2=[6, 60, 18], measure="MD").table(),
    )
    yield "missing defaults", hm.missing_sensitivity(partly, "DL", level=0.9).table(["mu"])
    yield (
        "prior",
        hm.prior_sensitivity(hm.Bayesian(engine="exact").fit(bcg), ["half-normal(1)"]).table(),
    )
    for tau2 in ("separate", "shared"):
        groups = hm.subgroups(bcg, "allocation", "DL", tau2=tau2)
        yield f"subgroups {tau2}", [groups.test, groups.table(["mu", "tau2"])]
    yield (
        "refits",
        [
            hm.leave_one_out(fit).table(),
            hm.cumulative(fit, "year").estimate("tau2"),
            hm.influence(fit),
            hm.egger(bcg, "random-effects"),
        ],
    )
    study = {
        "design": {"kind": two_precisions, "mu": 0, "tau2": [0.05, 0.5]},
        "run": {"models": ["DLP", unweighted], "replicates": 30},
    }
    result = hm.simulate(
        study, folder / "run", workers=1, client=None, scheduler=None, progress=False
    )
    yield (
        "simulate",
        [result.pivot("rmse", "tau2"), hm.load_simulation(folder / "run").pivot("coverage")],
    )
    for kind, more in (
        ("normal", {"se": 0.2}),
        ("MEAN", {"n": 9}),
        ("MD", {"u": 0.1}),
        ("SMD", {"n": 9}),
        ("binary", {"n": 50, "risk": 0.2}),
    ):
        design = {"kind": kind, "k": 4, "tau": 0.3, "effects": "t", **more}
        yield (
            f"design {kind}",
            hm.simulate({"design": design, "run": {"replicates": 20}}).pivot("bias"),
        )
    plain = hm.fit(hm.Studies(bcg.effect, bcg.variance))
    table = hm.calibrate(plain, ["mu"], tau2=[0.3], replicates=50, level=0.9, seed=2).table()
    yield "calibrate", table.set_index("interval").loc[["wald", "hksj-floor"]]
    posterior, means = hm.Bayesian(engine="exact").fit(bcg), hm.fit(partly)
    drawn = [
        hm.plots.forest(fit, by="allocation", columns=["year"], limits=(0.1, 5), level=0.9),
        hm.plots.populations(means),
        hm.plots.true_effects(fit),
        hm.plots.models(found, "tau2"),
        hm.plots.likelihood(fit),
        hm.plots.posterior(posterior, "mu"),
        hm.plots.shrinkage(fit),
        hm.plots.funnel(fit),
        hm.plots.bubble(regression, "year"),
        hm.plots.leave_one_out(fit),
        hm.plots.simulation(result, "bias", "mu", x="tau2"),
    ]
    hm.plots.save(drawn[0], folder / "a.png", dpi=40)
    hm.write_report(
        fit, folder / "a.html", bayesian=posterior.model, by="allocation", level=0.9, seed=2
    )
    yield "files", [(folder / name).stat().st_size > 1000 for name in ("a.png", "a.html")]


def command_calls(folder):
    bcg = f"{hm.datasets.path('bcg')} --measure RR"
    bayes = "--engine exact --tau-prior half-cauchy(1) --mu-prior flat --seed 2"
    (folder / "s.toml").write_text(
        "[design]\nk = [3, 4]\ntau2 = 0.1\nvariance = 0.1\n[run]\nreplicates = 9"
    )
    lines = {
        "fit defaults": f"fit {bcg} --method DL --level 0.9 --interval mu=wald --threshold 1 --resamples 20 --json -o {folder}/o.csv",
        "input": (
            f"studies {FILES}/german_excel.csv --measure MD --column study=Study --decimal , "
            "--encoding cp1252 --json"
        ),
        "revman defaults": f"fit {FILES}/revman5.csv --analysis all --json",
        "moderator": f"fit {bcg} --moderator latitude --moderator allocation --json",
        "by defaults": f"fit {bcg} --by allocation --shared-tau2 --json",
        "posterior": (
            f"fit {FILES}/some_sds_missing.csv --measure MD --method Bayesian {bayes} "
            f"--sigma-prior half-normal(50) --save {folder}/c.nc --json"
        ),
        "compare defaults": f"compare {bcg} --method ML --method Bayesian {bayes} --json",
        "influence": f"influence {bcg} --method DL --json",
        "cumulative": f"influence {bcg} --cumulative year --json",
        "sensitivity": f"sensitivity {bcg} --to prior --level 0.9 --json",
        "published defaults": "published --mean 0.5 --se 0.1 --tau2 0.04 --k 3 --measure MEAN --scale analysis --q 9 --n 10,20,30 --json",
        "published ci defaults": "published --mean 0.5 --ci 0.2 0.8 --tau2 0.01 --q 9 --n1 9,9,9 --n2 8,8,9 --json",
        "calibrate": (
            f"calibrate {bcg} --method DL --replicates 10 --level 0.9 --output {folder}/c.json"
        ),
        "simulate": f"simulate {folder}/s.toml --out {folder}/s --workers 1",
        "plot simulation": f"plot {folder}/s --kind simulation --metric bias --quantity tau2 -o {folder}/s.svg",
        "plot": (
            f"plot {bcg} --kind bubble --moderator year --method DL --level 0.9 -o {folder}/b.svg"
        ),
        "forest": f"plot {bcg} --by allocation -o {folder}/f.pdf",
        "report": (
            f"report {bcg} --method DL --by allocation --level 0.9 {bayes} -o {folder}/r.html"
        ),
        "demo": "demo --engine exact",
        "no sheet": f"fit {bcg} --sheet 1 --control x",
        "version": "--version",
    }
    for key, line in lines.items():
        try:
            with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as out:
                main(line.split())
        except SystemExit as stop:
            out.seek(0)
            yield (
                f"command {key}",
                {"code": stop.code, **(json.load(out) if "--json" in line else {})},
            )


PARTS = (studies_calls, model_calls, analysis_calls, command_calls)


def run(part):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", hm.HetmodelWarning)
        return dict(pair for key, value in part(Path(folder)) for pair in flat(key, value))


if __name__ == "__main__":
    found = {part.__name__: run(part) for part in PARTS}
    Path(sys.argv[1]).write_text(json.dumps(found, separators=(",", ":")) + "\n")
