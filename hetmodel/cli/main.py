"""The `hetmodel` command."""

import sys
import warnings
from typing import Annotated, Any

import typer

import hetmodel as hm
from hetmodel.cli import fitting, studying
from hetmodel.cli.options import say, with_groups
from hetmodel.output.render import printable

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

for _command in (
    fitting.demo,
    fitting.fit,
    fitting.compare,
    studying.report,
    studying.plot,
    fitting.studies,
    fitting.influence,
    fitting.sensitivity,
    studying.calibrate,
    studying.simulate,
    fitting.published,
):
    app.command()(with_groups(_command))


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


def main(arguments: list[str] | None = None) -> None:
    """Bad input exits with 2 and a plain message."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", hm.HetmodelWarning)
        warnings.showwarning = _plain_warning
        try:
            app(arguments, prog_name="hetmodel")
        except hm.HetmodelError as error:
            _to_stderr(f"Error: {error}")
            sys.exit(2)
