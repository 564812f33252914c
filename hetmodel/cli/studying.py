"""Commands that simulate, and commands that draw."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hetmodel as hm
from hetmodel.analysis.comparison import usual_models
from hetmodel.cli.options import (
    Baseline,
    Bayes,
    By,
    Forest,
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
from hetmodel.errors import choose, warn
from hetmodel.models.base import model_named
from hetmodel.output.write import check_target
from hetmodel.report.document.write import check_report
from hetmodel.report.plots.canvas import format_of

_KINDS = [name.replace("_", "-") for name in hm.plots.__all__ if name != "save"]


def calibrate(
    source: Input,
    bayes: Bayes,
    out: Output,
    method: Method = None,
    level: Level = 0.95,
    interval: Intervals = None,
    like: Like = None,
    replicates: Annotated[
        int | None, Option(help="Replicates at each value of tau2.", min=2)
    ] = None,
) -> None:
    """The real coverage and width of each interval method, on studies like yours."""
    found = hm.fit(source.read(), bayes.named(method, "exact"), like=like).using(methods(interval))
    out.show(hm.calibrate(found, level=level, replicates=replicates, seed=bayes.seed))


def simulate(
    study: Path,
    out: Annotated[
        Path, Option(help="The folder for chunks and summary.csv. A stopped run resumes.")
    ],
    workers: Annotated[int | None, Option(help="Threads. Default: every core.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
) -> None:
    """Run the simulation study in a TOML file."""
    say(f"{hm.simulate(study, out, workers=workers, scheduler=scheduler)}\n")
    print(f"Wrote {out / 'summary.csv'}", file=sys.stderr)


def report(
    source: Input,
    bayes: Bayes,
    forest: Forest,
    output: Annotated[Path, Option("--output", "-o", help="The file to write: .docx or .html.")],
    method: Method = None,
    by: By = None,
    moderator: Moderator = None,
    baseline: Baseline = None,
    level: Level = 0.95,
    interval: Intervals = None,
    like: Like = None,
) -> None:
    """Write the whole analysis as Word or HTML; with --analysis all, for every outcome."""
    check_report(output, source.path)
    bayesian = bayes.model("exact")
    every = source.analysis == "all"
    if every and moderator:
        raise hm.DataError("--moderator is for one analysis. Choose it by its number or name.")
    named = model_named(method) if method else None
    model = bayesian if named and named.gives_posterior else bayes.clustered(named)

    def fitted(studies: Any) -> Any:
        try:
            if isinstance(studies, hm.DataError):
                raise studies
            found = hm.fit(studies, model, like=like).using(methods(interval))
            return _regressed(found, moderator) if moderator else found
        except hm.DataError as error:
            if not every:
                raise
            return error

    subject = (
        {key: fitted(x) for key, x in source.read_all().items()} if every else fitted(source.read())
    )
    given = None if baseline == "median" else risk(baseline)
    options: dict[str, Any] = {
        "by": by,
        "level": level,
        "seed": bayes.seed,
        "baseline": given,
        "forest": forest.options(),
    }
    hm.write_report(subject, output, bayesian=bayesian, **options)
    for key, found in subject.items() if every else ():
        if isinstance(found, hm.DataError):
            warn(f"{key} is not analysed. {found}")
    print(f"Wrote {output}", file=sys.stderr)


def _regressed(fit: hm.Fit, moderators: list[str]) -> hm.Regression:
    regression = fit.model.regress(fit.studies, moderators)
    return regression.using({x: m for x, m in fit.inference.chosen.items() if x in fit.quantities})


def plot(
    source: Input,
    bayes: Bayes,
    forest: Forest,
    output: Annotated[
        Path, Option("--output", "-o", help="The file to write: .svg, .pdf or .png.")
    ],
    kind: Annotated[
        str, Option(help=f"{', '.join(_KINDS)}. For simulation, FILE is its folder.")
    ] = "forest",
    method: Method = None,
    by: By = None,
    moderator: Moderator = None,
    quantity: Annotated[str | None, Option(help="For models, posterior and simulation.")] = None,
    metric: Annotated[str, Option(help="For simulation.")] = "coverage",
    x: Annotated[str | None, Option(help="For simulation: the factor along the axis.")] = None,
    models: Annotated[
        str | None, Option(help="For simulation: only these, with commas between.")
    ] = None,
    intervals: Annotated[
        str | None, Option(help="For simulation: only these, with commas between.")
    ] = None,
    contours: Annotated[bool, Option("--contours", help="For funnel: shade by p-value.")] = False,
    trim_and_fill: Annotated[
        bool, Option("--trim-and-fill", help="For funnel: add the studies that it invents.")
    ] = False,
    level: Level = 0.95,
    interval: Intervals = None,
    like: Like = None,
) -> None:
    """Draw one plot."""
    kind = choose("kind of plot", kind.replace("_", "-"), _KINDS)
    format_of(output)
    check_target(output, source.path)
    for option, value, kinds in (
        ("--by", by, ["forest", "orchard"]),
        ("--moderator", moderator, ["bubble"]),
        (
            "--like",
            like,
            [
                name
                for name in _KINDS
                if name not in ("simulation", "models", "posterior", "missing-sensitivity")
            ],
        ),
        (
            "--interval",
            interval,
            ["forest", "orchard", "bubble", "models", "leave-one-out", "cumulative", "posterior"],
        ),
        ("--quantity", quantity, ["models", "posterior", "simulation"]),
        ("--x, --models or --intervals", x or models or intervals, ["simulation"]),
        ("--contours or --trim-and-fill", contours or trim_and_fill, ["funnel"]),
        ("--sort", forest.sort, ["forest", "cumulative"]),
        ("Each option under Forest plot", set(forest.options()) - {"sort"}, ["forest"]),
    ):
        if value and kind not in kinds:
            raise hm.DataError(f"{option} is for --kind {' or '.join(kinds)}.")
    given: dict[str, Any] = {
        "by": by,
        "quantity": quantity,
        "x": x,
        "contours": contours,
        "trim_and_fill": trim_and_fill,
    }
    given |= {
        "models": models and models.split(","),
        "intervals": intervals and intervals.split(","),
    }
    options: dict[str, Any] = {name: value for name, value in given.items() if value}
    options |= {"by": forest.sort} if kind == "cumulative" else forest.options()
    subject: Any
    if kind == "simulation":
        subject = hm.load_simulation(source.file)
        options["metric"] = metric
    elif kind == "models":
        subject = hm.compare(
            found := source.read(), usual_models(found, bayes.model("exact")), level=level
        )
    elif kind == "missing-sensitivity":
        subject = hm.missing_sensitivity(source.read(), method or "REML", level=level)
    else:
        model = bayes.named(method or ("Bayesian" if kind == "posterior" else None), "exact")
        subject = hm.fit(source.read(), model, like=like)
        if kind == "bubble":
            subject = _regressed(subject, moderator or [])
        options |= {} if kind in ("populations", "true-effects") else {"level": level}
    subject = subject.using(methods(interval)) if interval else subject
    hm.plots.save(getattr(hm.plots, kind.replace("-", "_"))(subject, **options), output)
    print(f"Wrote {output}", file=sys.stderr)
