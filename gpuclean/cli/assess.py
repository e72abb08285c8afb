"""``gpuclean assess``."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

import gpuclean.batch as batch
from gpuclean.cli import console, options


def assess(
    inputs: options.Inputs,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="A CSV table, with a row for each."),
    ] = None,
    picks: options.Picks = None,
    sfreq: options.Rate = None,
    names: options.Names = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
) -> None:
    """Find each recording's hum, bad channels and bad stretches, and change nothing."""
    with console.running(quiet), contextlib.ExitStack() as stack:
        results = batch.assess_files(
            inputs,
            output,
            **options.channel_options(picks, sfreq, names),
            jobs=jobs,
            executor=options.connect(scheduler, stack),
            progress=stack.enter_context(console.progress(quiet)),
        )
    console.conclude(results, quiet, [f"Table: {output}"] if output else [])
