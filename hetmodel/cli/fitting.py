"""Commands that fit models and print them."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hetmodel as hm
from hetmodel.analysis.comparison import usual_models
from hetmodel.analysis.request import Request
from hetmodel.analysis.small_studies import small_study_checks
from hetmodel.analysis.views import Tabled
from hetmodel.cli.options import (
    METHODS_HELP,
    Baseline,
    Bayes,
    By,
    Input,
    Intervals,
    Level,
    Like,
    Method,
    Moderator,
    Output,
    methods,
    risk,
    say,
)
from hetmodel.notes import as_json
from hetmodel.output import render
from hetmodel.output.render import Grid
from hetmodel.output.write import check_target, write_bytes
from hetmodel.results import summary


def demo(engine: Annotated[str, Option(help="pymc or exact.")] = "pymc") -> None:
    """Four models side by side on real data, and a fit without any variances."""
    say(f"{hm.compare(hm.datasets.load('normand1999', measure='MD'), engine=engine)}\n")
    say(f"\n{'=' * render.WIDTH}\n\n{hm.fit(hm.datasets.load('lung_surgery'))}\n")
    say("\nOn your own table: hetmodel compare FILE, or hetmodel report FILE -o report.html\n")


def example(
    name: Annotated[
        str | None, Argument(help="The table's name. Without one, they are listed.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The file to write. Default: NAME.csv.")
    ] = None,
) -> None:
    """Write a bundled table, to try the commands on or to use as a template."""
    known = hm.datasets.catalogue()
    if name is None:
        return say(
            Grid(["name", "options", "about"], [[x, *about] for x, about in known.items()]).text()
            + "\n"
        )
    file = hm.datasets.path(name.removesuffix(".csv"))
    target = output or Path(file.name)
    content = file.read_bytes()
    if target.suffix.lower() != ".csv":
        raise hm.DataError(f"The tables are CSV, which Excel opens. End {str(target)!r} in .csv.")
    if (place := check_target(target)).exists() and place.read_bytes() != content:
        raise hm.DataError(
            f"{str(target)!r} exists, and may hold your work. Name another file with -o."
        )
    write_bytes(target, content)
    command = f"hetmodel fit {shlex.quote(str(target))} {known[file.stem][0]}"
    return print(
        f"Wrote {target}, from {hm.datasets.source(file.stem)}.\nTry: {command}", file=sys.stderr
    )


def fit(
    source: Input,
    bayes: Bayes,
    out: Output,
    method: Method = None,
    level: Level = 0.95,
    interval: Intervals = None,
    like: Like = None,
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
    save: Annotated[
        Path | None, Option(help="Save a posterior as netCDF; with --by, one each.")
    ] = None,
    baseline: Baseline = None,
    everything: Annotated[
        bool, Option("--all", help="Show every measure, not only those to report.")
    ] = False,
) -> None:
    """Fit one model: the mean, the range of true effects, and the heterogeneity."""
    options = (
        by,
        shared_tau2,
        threshold,
        resamples,
        bayes.seed,
        save,
        like,
        everything,
        risk(baseline),
    )
    request = Request(bayes.named(method), level, methods(interval), moderator or (), *options)
    if save and source.analysis == "all":
        raise hm.DataError("--save is for one analysis with --method Bayesian.")
    if save and check_target(save, source.path) == (out.output and check_target(out.output)):
        raise hm.DataError("--save and --output name the same file. Give each its own.")
    every = source.analysis == "all"
    out.show(request.answer_each(source.read_all()) if every else request.answer(source.read()))


def _is_multilevel(model: str | hm.Model) -> bool:
    return isinstance(model, str) and model.casefold() == "multilevel"


def compare(
    source: Input,
    bayes: Bayes,
    out: Output,
    method: Annotated[list[str] | None, Option(help=f"{METHODS_HELP} Repeat it for more.")] = None,
    level: Level = 0.95,
    interval: Intervals = None,
) -> None:
    """DL, REML, Sangnawakij and the posterior, side by side."""
    named = [bayes.model() if name.casefold() == "bayesian" else name for name in method or ()]
    found = source.read()
    models = named or usual_models(found, bayes.model())
    models = [bayes.clustered(None) or x if _is_multilevel(x) else x for x in models]
    if not found.has_clusters:
        bayes.unused_clusters("This table")
    out.show(hm.compare(found, models, level=level).using(methods(interval)))


def studies(source: Input, out: Output) -> None:
    """Show the table as it was read: each study's effect, variance and its source."""
    found = source.read()
    shown = Grid.of(found.table()[["study", "effect", "variance", "variance_source"]])
    blocks = [
        summary.title(found, "Studies"),
        *summary.scale_line(found.scale),
        shown,
        *summary.input_blocks(found, found.notes),
    ]
    extra = {
        "measure": found.measure,
        "excluded": [vars(row) for row in found.excluded],
        **as_json(found.notes),
    }
    out.show(Tabled(found.table(), blocks, extra, found))


def influence(
    source: Input,
    bayes: Bayes,
    out: Output,
    method: Method = None,
    cumulative: Annotated[
        str | None, Option(help="Add the studies one at a time, sorted by this column.")
    ] = None,
    interval: Intervals = None,
    like: Like = None,
) -> None:
    """Leave each study out in turn, and test for small-study effects."""
    found = hm.fit(source.read(), bayes.named(method, "exact"), like=like).using(methods(interval))
    if cumulative:
        return out.show(hm.cumulative(found, cumulative))
    if interval:
        raise hm.DataError("This table shows no interval; --interval is for --cumulative.")
    table = hm.influence(found)
    said, extra = small_study_checks(found, "random-effects" if like == "metafor" else "classical")
    title = summary.title(found.studies, f"Influence, {found.model.title}")
    blocks = [
        title,
        *summary.scale_line(found.scale),
        Grid.of(table),
        "\n".join(said),
        *summary.input_blocks(found.studies, found.notes),
    ]
    scales = hm.leave_one_out(found).scales
    return out.show(Tabled(table, blocks, extra | as_json(found.notes), found.studies, scales))


def sensitivity(
    source: Input,
    bayes: Bayes,
    out: Output,
    to: Annotated[
        str | None, Option(help="missing, prior or rho. Default: what suits the studies.")
    ] = None,
    level: Level = 0.95,
    interval: Intervals = None,
) -> None:
    """How much the result turns on missing SDs, or on the prior."""
    found = source.read()
    partly = "missing" in found.variance_source and len(set(found.variance_source)) > 1
    if to not in (None, "missing", "prior", "rho"):
        raise hm.DataError(f"--to takes missing or prior, or rho, not {to!r}.")
    table: hm.Comparison
    if to == "rho" or (to is None and found.has_clusters):
        table = hm.rho_sensitivity(hm.fit(found, bayes.clustered(hm.Multilevel())), level=level)
    elif to == "missing" or (to is None and partly):
        bayes.unused_clusters("This analysis")
        table = hm.missing_sensitivity(found, level=level)
    else:
        table = hm.prior_sensitivity(bayes.model("exact").fit(found), level=level)
    out.show(table.using(methods(interval)))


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
