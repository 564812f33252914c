"""Commands that simulate, and commands that draw."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hetmodel as hm
from hetmodel.analysis.comparison import usual_models
from hetmodel.cli.options import (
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
    say,
)
from hetmodel.errors import choose
from hetmodel.models.base import model_named
from hetmodel.output.write import check_target
from hetmodel.report.canvas import format_of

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
    output: Annotated[Path, Option("--output", "-o", help="The HTML file to write.")],
    method: Method = None,
    by: By = None,
    level: Level = 0.95,
    interval: Intervals = None,
    like: Like = None,
) -> None:
    """Write one self-contained HTML page with the whole analysis."""
    check_target(output, source.path)
    bayesian = bayes.model("exact")
    found = hm.fit(
        source.read(),
        bayesian
        if (method or "").casefold() == "bayesian"
        else bayes.clustered(model_named(method) if method else None),
        like=like,
    )
    found = found.using(methods(interval))
    hm.write_report(found, output, bayesian=bayesian, by=by, level=level, seed=bayes.seed)
    print(f"Wrote {output}", file=sys.stderr)


def plot(
    source: Input,
    bayes: Bayes,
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
                x
                for x in _KINDS
                if x not in ("simulation", "models", "posterior", "missing-sensitivity")
            ],
        ),
        (
            "--interval",
            interval,
            ["forest", "orchard", "bubble", "models", "leave-one-out", "posterior"],
        ),
        ("--quantity", quantity, ["models", "posterior", "simulation"]),
    ):
        if value and kind not in kinds:
            raise hm.DataError(f"{option} is for --kind {' or '.join(kinds)}.")
    options: dict[str, Any] = {name: x for name, x in (("by", by), ("quantity", quantity)) if x}
    subject: Any
    if kind == "simulation":
        subject, options["metric"] = hm.load_simulation(source.file), metric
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
            regression = subject.model.regress(subject.studies, moderator or [])
            subject = regression.using(
                {x: m for x, m in subject.inference.chosen.items() if x in subject.quantities}
            )
        options |= {} if kind in ("populations", "true-effects") else {"level": level}
    subject = subject.using(methods(interval)) if interval else subject
    hm.plots.save(getattr(hm.plots, kind.replace("-", "_"))(subject, **options), output)
    print(f"Wrote {output}", file=sys.stderr)
