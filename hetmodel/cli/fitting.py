"""Commands that fit models and print them."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hetmodel as hm
from hetmodel.analysis.comparison import usual_models
from hetmodel.cli.options import Bayes, By, Input, Level, Method, Moderator, Output, pairs, say
from hetmodel.cli.views import Analyses, Tabled, View
from hetmodel.io import render
from hetmodel.io.render import Block, Grid
from hetmodel.io.write import check_target
from hetmodel.models import summary


def demo(engine: Annotated[str, Option(help="pymc or exact.")] = "pymc") -> None:
    """Four models side by side on real data, and a fit without any variances."""
    say(f"{hm.compare(hm.datasets.load('normand1999', measure='MD'), engine=engine)}\n")
    say(f"\n{'=' * render.WIDTH}\n\n{hm.fit(hm.datasets.load('lung_surgery'))}\n")
    say("\nOn your own table: hetmodel compare FILE, or hetmodel report FILE -o report.html\n")


def _extras(
    fit: Any, threshold: float | None, resamples: int | None, seed: int
) -> tuple[dict[str, Any], list[Block]]:
    extra: dict[str, Any] = {}
    lines: list[Block] = []
    if threshold is not None:
        found = {"share_of_effects": fit.share_of_effects(above=threshold, natural=True)}
        if isinstance(fit, hm.Posterior):
            found |= {
                name: fit.probability(name, above=threshold, natural=True)
                for name in ("mu", "prediction")
            }
        names = {
            "share_of_effects": "Share of true effects, at the estimates of mu and tau,",
            "mu": "Probability of a mean",
            "prediction": "Probability of a new study's effect",
        }
        lines.append(
            "\n".join(
                f"{names[key]} above {threshold:g}: {render.chance(p)}" for key, p in found.items()
            )
        )
        extra["above"] = {"threshold": threshold, **found}
    if resamples is not None:
        tests = fit.tests(resamples=resamples, seed=seed)
        rows = [
            [name, *summary.shown(name, t.statistic), f"{t.p:g}" if t.p else f"< {1 / resamples:g}"]
            for name, t in tests.items()
        ]
        lines += [
            f"Tests of tau2 = 0 from {resamples} resamples, with DL's tau2:",
            Grid(["statistic", "value", "p"], rows),
        ]
        extra["tests"] = {name: vars(test) for name, test in tests.items()}
    return extra, lines


def fit(
    source: Input,
    bayes: Bayes,
    out: Output,
    method: Method = None,
    level: Level = 0.95,
    interval: Annotated[
        list[str] | None,
        Option(help="Another interval method, such as mu=wald.", metavar="QUANTITY=METHOD"),
    ] = None,
    moderator: Moderator = None,
    by: By = None,
    shared_tau2: Annotated[
        bool, Option("--shared-tau2", help="One tau2 for all subgroups.")
    ] = False,
    threshold: Annotated[
        float | None, Option(help="Give the share of true effects above this natural-scale value.")
    ] = None,
    resamples: Annotated[
        int | None, Option(help="Add Lin's resampling tests, with this many resamples.")
    ] = None,
    save: Annotated[Path | None, Option(help="Save a posterior as netCDF.")] = None,
) -> None:
    """Fit one model: the mean, the range of true effects, and every measure with its interval."""
    model, methods = bayes.named(method), pairs(interval, "--interval", "QUANTITY=METHOD")
    if (moderator or by) and (
        (moderator and by) or methods or save or (threshold, resamples) != (None, None)
    ):
        raise hm.DataError(
            "--moderator and --by go with neither each other, nor --interval, --threshold, "
            "--resamples or --save."
        )
    if shared_tau2 and not by:
        raise hm.DataError("--shared-tau2 needs --by COLUMN.")
    if save:
        if not isinstance(model, hm.Bayesian) or source.analysis == "all":
            raise hm.DataError("--save is for one analysis with --method Bayesian.")
        check_target(save, source.path)

    def analyse(studies: hm.Studies) -> Any:
        if by:
            return hm.subgroups(
                studies, by, model, tau2="shared" if shared_tau2 else "separate", level=level
            )
        if moderator:
            return View(
                bayes.resolved(method, studies).regress(studies, moderator), {"level": level}
            )
        found = hm.fit(studies, model)
        if save and isinstance(found, hm.Posterior):
            found.save(save)
        return View(
            found,
            {"level": level, "methods": methods},
            *_extras(found, threshold, resamples, bayes.seed),
        )

    if source.analysis != "all":
        return out.show(analyse(source.read()))
    results, errors = {}, {}
    for key, studies in source.read_all().items():
        try:
            if isinstance(studies, hm.DataError):
                raise studies
            results[key] = analyse(studies)
        except hm.DataError as error:
            errors[key] = str(error)
    if not results:
        raise hm.DataError(" ".join(f"Analysis {key}: {why}" for key, why in errors.items()))
    return out.show(Analyses(results, errors))


def compare(
    source: Input,
    bayes: Bayes,
    out: Output,
    method: Annotated[
        list[str] | None, Option(help="A model to include. Repeat it for more.")
    ] = None,
    level: Level = 0.95,
) -> None:
    """DL, REML, Sangnawakij and the posterior, side by side."""
    named = [bayes.model() if name.casefold() == "bayesian" else name for name in method or ()]
    models = named or usual_models(bayes.model())
    out.show(hm.compare(source.read(), models, level=level))


def studies(source: Input, out: Output) -> None:
    """Show the table as it was read: each study's effect, variance and its source."""
    found = source.read()
    shown = Grid.of(found.table()[["study", "effect", "variance", "variance_source"]])
    blocks = [summary.title(found, "Studies"), shown, *summary.input_blocks(found, found.notes)]
    extra = {
        "measure": found.measure,
        "excluded": [vars(row) for row in found.excluded],
        "notes": found.notes,
    }
    out.show(Tabled(found.table(), blocks, extra))


def influence(
    source: Input,
    bayes: Bayes,
    out: Output,
    method: Method = None,
    cumulative: Annotated[
        str | None, Option(help="Add the studies one at a time, sorted by this column.")
    ] = None,
) -> None:
    """Leave each study out in turn, and test for small-study effects."""
    found = hm.fit(source.read(), bayes.named(method, "exact"))
    if cumulative:
        return out.show(hm.cumulative(found, cumulative))
    table = hm.influence(found)
    try:
        egger: Any = hm.egger(found.studies)
        extra = {"egger": vars(egger)}
    except hm.DataError as error:
        egger, extra = error, {"egger": None}
    title = summary.title(found.studies, f"Influence, {found.model.title}")
    blocks = [title, Grid.of(table), str(egger), *summary.input_blocks(found.studies, found.notes)]
    return out.show(Tabled(table, blocks, extra | {"notes": found.notes}))


def sensitivity(
    source: Input,
    bayes: Bayes,
    out: Output,
    to: Annotated[
        str | None, Option(help="missing or prior. Default: missing if some SDs are.")
    ] = None,
    level: Level = 0.95,
) -> None:
    """How much the result turns on missing SDs, or on the prior."""
    found = source.read()
    partly = "missing" in found.variance_source and len(set(found.variance_source)) > 1
    if to not in (None, "missing", "prior"):
        raise hm.DataError(f"--to takes missing or prior, not {to!r}.")
    if to == "missing" or (to is None and partly):
        return out.show(hm.missing_sensitivity(found, level=level))
    return out.show(hm.prior_sensitivity(bayes.model("exact").fit(found), level=level))


def _numbers(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise hm.DataError(f"{option} takes numbers separated by commas, not {text!r}.") from None


def published(
    out: Output,
    mean: Annotated[float | None, Option(help="The pooled mean.")] = None,
    se: Annotated[float | None, Option(help="Its standard error, on the analysis scale.")] = None,
    ci: Annotated[tuple[float, float] | None, Option(help="Or its 95% limits.")] = None,
    tau2: Annotated[float | None, Option(help="On the analysis scale.")] = None,
    k: Annotated[int | None, Option(help="The number of studies.")] = None,
    measure: Annotated[str, Option(help="The effect measure.")] = "generic",
    scale: Annotated[
        str | None, Option(help="natural or analysis: the scale of the mean and limits.")
    ] = None,
    q: Annotated[float | None, Option(help="Cochran's Q.")] = None,
    n: Annotated[str | None, Option(help="The studies' sizes, separated by commas.")] = None,
    n1: Annotated[str | None, Option(help="The treatment arms' sizes.")] = None,
    n2: Annotated[str | None, Option(help="The control arms' sizes.")] = None,
    level: Level = 0.95,
) -> None:
    """The prediction interval and ratio measures from a published review's summary."""
    sizes = {name: _numbers(text, f"--{name}") for name, text in (("n", n), ("n1", n1), ("n2", n2))}
    out.show(
        hm.from_summary(
            mean=mean,
            se=se,
            ci=ci,
            tau2=tau2,
            k=k,
            measure=measure,
            scale=scale,
            q=q,
            level=level,
            **sizes,
        )
    )
