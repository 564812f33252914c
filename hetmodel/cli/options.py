"""Options that several commands share, each group declared once as a dataclass."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hetmodel as hm
from hetmodel.data.measures import MEASURES
from hetmodel.errors import notes_only, warn
from hetmodel.families.base import CLUSTERS
from hetmodel.models.base import PROGRAMS, model_named
from hetmodel.notes import coded
from hetmodel.output.export import check_export
from hetmodel.output.render import as_text
from hetmodel.output.write import as_dict, json_text


def _in(panel: str) -> Callable[..., Any]:
    return lambda help, *names, **more: Option(*names, help=help, rich_help_panel=panel, **more)


_input = _in("Input")
_bayes = _in("Bayesian")
_output = _in("Output")
_MEASURES = ", ".join(f"{name} ({x.label})" for name, x in MEASURES.items() if not x.is_generic)
_forest = _in("Forest plot")
Level = Annotated[float, Option(help="The level of the intervals, as a fraction.")]
METHODS_HELP = (
    "The model. Estimators of tau2: REML (restricted maximum likelihood), DL (DerSimonian-Laird), "
    "ML, PM (Paule-Mandel), HE (Hedges), HS (Hunter-Schmidt), SJ (Sidik-Jonkman). common, or "
    "fixed: "
    "one true effect. With SDs missing: Sangnawakij, imputed. From counts: GLMM (exact "
    "likelihood), "
    "MH and MH-random (Mantel-Haenszel), Peto. multilevel: several effects a study. Bayesian."
)
Method = Annotated[
    str | None,
    Option(
        help=f"{METHODS_HELP} Default: REML, unless a variance is missing or there are clusters."
    ),
]
Baseline = Annotated[
    str | None,
    Option(help="The risk without treatment, such as 0.12, or median, for absolute effects."),
]
Moderator = Annotated[list[str] | None, Option(help="A column to regress on. Repeat it for more.")]
Intervals = Annotated[
    list[str] | None,
    Option(
        help=(
            "Another interval method, such as mu=wald. For mu: hksj-floor (Hartung-Knapp, never "
            "narrower than Wald), hksj, wald, calibrated. For prediction: calibrated, hts "
            "(Higgins-Thompson-Spiegelhalter). For tau2: q-profile, profile."
        ),
        metavar="QUANTITY=METHOD",
    ),
]
Like = Annotated[str | None, Option(help=f"Take the defaults of {' or '.join(PROGRAMS)}.")]
By = Annotated[str | None, Option(help="A column of subgroups.")]


def pairs(given: list[str] | None, option: str, form: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in given or ():
        name, equals, value = text.partition("=")
        if not equals or name.strip() in found:
            raise hm.DataError(f"{option} takes {form}, once for each; {text!r} does not fit.")
        found[name.strip()] = value.strip()
    return found


def methods(given: list[str] | None) -> dict[str, str]:
    return pairs(given, "--interval", "QUANTITY=METHOD")


def conditions(given: list[str] | None, option: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for text in given or ():
        ((name, value),) = pairs([text], option, "COLUMN=VALUE").items()
        found.setdefault(name, []).append(value)
    return found


@dataclass
class Input:
    file: Annotated[str, Argument(help="A table of studies, or - for standard input.")]
    measure: Annotated[
        str | None,
        _input(
            f"The effect measure: {_MEASURES}. With --analysis all, also a list such as RR,MD or "
            "'Pain=SMD,RR'."
        ),
    ] = None
    column: Annotated[list[str] | None, _input("Give a column its role.", metavar="ROLE=NAME")] = (
        None
    )
    where: Annotated[
        list[str] | None, _input("Keep only such rows. Repeat it for more.", metavar="COLUMN=VALUE")
    ] = None
    exclude: Annotated[
        list[str] | None, _input("Leave out such rows. Repeat it for more.", metavar="COLUMN=VALUE")
    ] = None
    sheet: Annotated[str | None, _input("A workbook's sheet.")] = None
    analysis: Annotated[
        str | None,
        _input("A RevMan number, a title or an outcome's heading; for fit and report, also all."),
    ] = None
    decimal: Annotated[str | None, _input("The decimal mark, if the file leaves it open.")] = None
    encoding: Annotated[str | None, _input("The encoding of a text file that is not Unicode.")] = (
        None
    )
    control: Annotated[str | None, _input("The name of the control arm.")] = None
    correlation: Annotated[
        float | None, _input("Between paired measurements, for rows that give none.")
    ] = None
    cluster: Annotated[
        str | None, _input("The column that says which effects belong together.")
    ] = None
    combine_arms: Annotated[
        bool, _input("Merge the arms that share a control.", "--combine-arms")
    ] = False

    @property
    def path(self) -> Path | None:
        """For standard input, a name for whatever file it may be redirected from."""
        return Path("/dev/stdin" if self.file == "-" else self.file).expanduser()

    def _options(self) -> dict[str, Any]:
        options = {
            name: getattr(self, name)
            for name in (
                "measure",
                "sheet",
                "decimal",
                "encoding",
                "control",
                "correlation",
                "cluster",
            )
        }
        options |= {x: conditions(getattr(self, x), f"--{x}") for x in ("where", "exclude")}
        columns = pairs(self.column, "--column", "ROLE=NAME")
        return options | {"columns": {role: name or None for role, name in columns.items()}}

    def read(self) -> hm.Studies:
        if self.analysis == "all":
            raise hm.DataError(
                "Only fit and report take --analysis all. Choose one analysis by its number or "
                "name."
            )
        if not self.combine_arms:
            return hm.read(self.file, analysis=self.analysis, **self._options())
        with notes_only():  # whatever still holds is among the notes
            found = hm.read(self.file, analysis=self.analysis, **self._options())
        return found.combine_arms()

    def read_all(self) -> dict[str, Any]:
        options = self._options()
        measures = dict[str, list[str]]()
        for text in filter(None, (self.measure or "").split(",")):
            name, _, measure = text.rpartition("=")
            measures.setdefault(name.strip(), []).append(measure.strip())
        options["measure"] = measures
        if not self.combine_arms:
            return hm.read_all(self.file, **options)
        with notes_only():
            found = hm.read_all(self.file, **options)
            return {name: _combined(x) for name, x in found.items()}


def _combined(studies: Any) -> Any:
    """With its arms combined, if it has any that share a control."""
    if isinstance(studies, hm.DataError) or not {"events1", "mean1"} & set(studies.record.each):
        return studies
    try:
        merged = studies.combine_arms()
    except hm.DataError as error:
        return error
    return studies if coded(merged.notes, "nothing-combined") else merged


def risk(text: str | None) -> Any:
    try:
        return text if text in (None, "median") else float(text)
    except ValueError:
        raise hm.DataError(
            f"--baseline takes a risk such as 0.12, or median, not {text!r}."
        ) from None


@dataclass
class Forest:
    arms: Annotated[
        tuple[str, str] | None, _forest("The names of the treatment and the control.")
    ] = None
    favours: Annotated[tuple[str, str] | None, _forest("What the left and the right favour.")] = (
        None
    )
    sort: Annotated[
        str | None,
        _forest("A column, effect, weight or study; as --sort=-weight, the greatest first."),
    ] = None
    show: Annotated[list[str] | None, _forest("Another column to show. Repeat it for more.")] = None
    risk_of_bias: Annotated[
        list[str] | None, _forest("A column of judgements, as traffic lights. Repeat it for more.")
    ] = None
    digits: Annotated[int | None, _forest("Decimal places of the effects.")] = None
    limits: Annotated[tuple[float, float] | None, _forest("The ends of the axis.")] = None
    reference: Annotated[float | None, _forest("Where to draw a dashed line.")] = None
    colour: Annotated[
        list[str] | None,
        _forest("One for all, or for study, mean or prediction.", metavar="[PART=]COLOUR"),
    ] = None

    def options(self) -> dict[str, Any]:
        found = {name: x for name, x in vars(self).items() if x is not None and x != []}
        if "show" in found:
            found["columns"] = found.pop("show")
        if colours := found.pop("colour", None):
            one = len(colours) == 1 and "=" not in colours[0]
            found["colours"] = colours[0] if one else pairs(colours, "--colour", "PART=COLOUR")
        return found


@dataclass
class Bayes:
    engine: Annotated[str | None, _bayes("pymc or exact.")] = None
    tau_prior: Annotated[
        str | None, _bayes("Such as 'half-normal(0.5)' or 'turner(pain, drug-placebo)'.")
    ] = None
    mu_prior: Annotated[str | None, _bayes("'normal(0, 4)' or flat.")] = None
    sigma_prior: Annotated[str | None, _bayes("As for tau; used where variances are missing.")] = (
        None
    )
    likelihood: Annotated[str | None, _bayes("normal, or counts for their exact likelihood.")] = (
        None
    )
    rho: Annotated[
        float | None, _in("Clusters")("The correlation of sampling errors within a cluster.")
    ] = None
    shared_control: Annotated[
        bool, _in("Clusters")("Allow for arms that share a control.", "--shared-control")
    ] = False
    seed: Annotated[int, _bayes("The seed of anything random.")] = 1

    def model(self, engine: str = "pymc") -> hm.Bayesian:
        return hm.Bayesian(
            self.tau_prior,
            self.mu_prior,
            self.sigma_prior,
            self.engine or engine,
            self.seed,
            likelihood=self.likelihood or "normal",
            rho=self.rho or 0.0,
            shared_control=self.shared_control,
        )

    def named(self, method: str | None, engine: str = "pymc") -> hm.Model | None:
        """The model that --method names; None for the default."""
        model = None if method is None else model_named(method)
        if model and model.gives_posterior:
            return self.model(engine)
        if self.engine or self.tau_prior or self.mu_prior or self.sigma_prior or self.likelihood:
            raise hm.DataError(
                "Priors, --engine and --likelihood are for --method Bayesian; add that."
            )
        return self.clustered(model)

    def unused_clusters(self, what: str) -> None:
        if self.rho is not None or self.shared_control:
            warn(f"{what} has no clusters, so --rho and --shared-control are not used.")

    def clustered(self, model: hm.Model | None) -> hm.Model | None:
        if self.rho is None and not self.shared_control:
            return model
        if model and CLUSTERS not in model.family.offers:
            raise hm.DataError(
                "--rho and --shared-control are for --method multilevel or Bayesian."
            )
        return hm.Multilevel(self.rho or 0.0, self.shared_control)


@dataclass
class Output:
    json: Annotated[bool, _output("Print strict JSON.", "--json")] = False
    output: Annotated[
        Path | None,
        _output("Also write the table: .docx, .xlsx, .csv, .json, .md or .tex.", "--output", "-o"),
    ] = None
    digits: Annotated[int | None, _output("Decimal places in that table.")] = None
    natural: Annotated[
        bool | None,
        _output(
            "Ratios in that table, not their logs. Default: for Word and Excel.",
            "--natural/--analysis-scale",
        ),
    ] = None

    def check(self, source: Path | None) -> None:
        if self.output:
            check_export(self.output, source)
        elif self.digits is not None or self.natural is not None:
            raise hm.DataError(
                "--digits and --natural are for the table that -o writes; add -o FILE."
            )

    def show(self, result: Any) -> None:
        if self.output:
            hm.export(result, self.output, digits=self.digits, natural=self.natural)
        say(json_text(as_dict(result)) if self.json else as_text(result.blocks()) + "\n")


def say(text: str) -> None:
    if sys.stdout is None:
        raise hm.DataError("Cannot write the output: standard output is closed.")
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except OSError as error:
        # Otherwise Python would try again as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise SystemExit(141) from None  # as a shell reports SIGPIPE
        raise hm.DataError(f"Cannot write the output: {error.strerror}.") from None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass parameters, and hand it the dataclasses."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [
        p
        for name, given in own.items()
        for p in (fields[name].values() if name in groups else [given])
    ]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{key: values.pop(key) for key in fields[name]})
            for name, group in groups.items()
        }
        if "out" in built:
            built["out"].check(built["source"].path if "source" in built else None)
        command(**built, **values)

    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run
