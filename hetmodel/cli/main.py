"""The `hetmodel` command."""

import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import hetmodel as hm
from hetmodel.cli import fitting, studying
from hetmodel.cli.options import say, with_groups
from hetmodel.output.render import printable

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="To start: hetmodel example bcg, and then hetmodel fit bcg.csv --measure RR",
)

EXAMPLES: dict[Any, str] = {
    fitting.demo: "--engine exact",
    fitting.example: "bcg",
    fitting.fit: "bcg.csv --measure RR --baseline median",
    fitting.compare: "bcg.csv --measure RR --engine exact",
    studying.report: "bcg.csv --measure RR -o report.docx",
    studying.plot: "bcg.csv --measure RR --favours vaccine control -o forest.png",
    fitting.studies: "bcg.csv --measure RR",
    fitting.influence: "bcg.csv --measure RR",
    fitting.sensitivity: "bcg.csv --measure RR --to prior",
    studying.calibrate: "bcg.csv --measure RR",
    studying.simulate: "study.toml --out results",
    fitting.published: "--measure RR --scale natural --mean 0.49 --ci 0.34 0.70 --tau2 0.31 --k 13",
}
for _command, _example in EXAMPLES.items():
    app.command(epilog=f"Example: hetmodel {_command.__name__} {_example}")(with_groups(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"hetmodel {hm.__version__}\n")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Heterogeneity in meta-analysis."""


def _to_stderr(text: str) -> None:
    if sys.stderr is not None:  # print() would fall back on standard output
        print(printable(text), file=sys.stderr)


def _plain_warning(message: Any, *details: Any, **more: Any) -> None:
    _to_stderr(f"Warning: {message}")


def _write_unicode() -> None:
    """Windows gives redirected output a code page that lacks many letters of authors' names."""
    for stream in () if os.environ.get("PYTHONIOENCODING") else (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.reconfigure(encoding="utf-8", errors=stream.errors)


def main(arguments: list[str] | None = None) -> None:
    """Bad input exits with 2 and a plain message."""
    _write_unicode()
    with warnings.catch_warnings():
        warnings.simplefilter("default", hm.HetmodelWarning)
        warnings.showwarning = _plain_warning
        try:
            app(arguments, prog_name="hetmodel")
        except hm.HetmodelError as error:
            _to_stderr(f"Error: {error}")
            sys.exit(2)
