"""Gathers the commands."""

from typing import Annotated

import typer

from gpuclean.cli.assess import assess
from gpuclean.cli.benchmark import benchmark
from gpuclean.cli.clean import clean
from gpuclean.cli.compare import compare
from gpuclean.cli.demo import demo
from gpuclean.cli.info import info
from gpuclean.cli.pack import pack
from gpuclean.cli.stream import stream
from gpuclean.support.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpuclean {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Clean EEG: blinks and eye movements, mains, filters, bad channels and bad stretches."""


for _command in (clean, assess, pack, stream, compare, benchmark, demo, info):
    app.command()(_command)
