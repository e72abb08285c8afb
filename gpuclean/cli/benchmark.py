"""``gpuclean benchmark``."""

import re
from pathlib import Path
from typing import Annotated

import typer

from gpuclean.cli import console, options


def _numbers(text: str) -> list[int]:
    numbers: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r" *(\d{1,6})(?:-(\d{1,6}))? *", part)
        if not found:
            raise ValueError(f"--cases takes numbers and ranges, such as 1-27,30, got {text!r}")
        numbers += range(int(found[1]), int(found[2] or found[1]) + 1)
    return numbers


def benchmark(
    chosen: options.Denoisers = None,
    protocol: Annotated[
        str, typer.Option(metavar="NAME", help="simulated, eegdenoisenet, klados or recordings.")
    ] = "simulated",
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="The data set's folder, or your own recordings."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Save tables, figures and a page here."),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Pair the others with this. By default, the first."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="For all that is random.")] = 0,
    cases: Annotated[
        str | None, typer.Option(metavar="A-B,...", help="Only these cases, counted from 1.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="Of each simulation or recording.")
    ] = None,
    sfreq: options.Rate = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    quiet: options.Quiet = False,
) -> None:
    """Score any denoisers on the same data: what each removes, what it harms, and its time."""
    with console.running(quiet):
        from gpuclean.benchmarking import api
        from gpuclean.cli.denoisers import parse_denoisers

        if output and output.is_file():
            raise ValueError(f"the output {output} is a file; it must be a folder")
        result = api.benchmark(
            parse_denoisers(chosen or ["none", "all"]),
            protocol,
            data=data,
            seed=seed,
            baseline=baseline,
            cases=None if cases is None else _numbers(cases),
            seconds=seconds,
            sfreq=sfreq,
            backend=backend,
            workers=workers,
            progress=not quiet,
        )
        print(result.table(), end="")
        if output:
            console.say(f"Report: {result.save(output)}")
    statuses = {row["status"] for row in result.rows}
    raise typer.Exit(1 if "failed" in statuses or "ok" not in statuses else 0)
