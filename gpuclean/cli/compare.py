"""``gpuclean compare``."""

from pathlib import Path
from typing import Annotated

import typer

from gpuclean.backends import selection
from gpuclean.backends.selection import Resources
from gpuclean.cli import console, options
from gpuclean.io import scratch
from gpuclean.io.groups import NoEEGError
from gpuclean.io.recording import FormatError
from gpuclean.pipeline.files import Settings
from gpuclean.steps.chain import Chain
from gpuclean.support import validate


def compare(
    recording: Annotated[Path, typer.Argument(metavar="INPUT", exists=True, help="One recording.")],
    output: options.Output,
    truth: Annotated[
        Path | None,
        typer.Option(
            "--truth", metavar="FILE", exists=True, help="Its true clean signal, for error metrics."
        ),
    ] = None,
    chosen: options.Denoisers = None,
    seconds: Annotated[
        float, typer.Option(metavar="S", help="Use no more of the recording than this.")
    ] = 300.0,
    picks: options.Picks = None,
    sfreq: options.Rate = None,
    names: options.Names = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
) -> None:
    """Run every method on one recording, and write a table and figures."""
    with console.running(), scratch.scope():
        from gpuclean.benchmarking import comparison_page as comparison
        from gpuclean.benchmarking.comparing import measure
        from gpuclean.benchmarking.denoisers import Denoiser
        from gpuclean.cli.denoisers import parse_denoisers

        selection.require(backend)
        labels = options.parse_picks([names] if names else None)
        settings = Settings.checked(Chain.of(), options.parse_picks(picks), sfreq, labels)
        resources = Resources.checked(backend, workers, None)
        each = {
            title: Denoiser.of(method, resources)
            for title, method in parse_denoisers(chosen or ["all"]).items()
        }
        if output.is_file():
            raise ValueError(f"the output {output} is a file; it must be a folder")
        try:
            found = measure(recording, each, settings, validate.positive("seconds", seconds), truth)
        except (FormatError, NoEEGError) as error:
            console.say(f"error: {recording}: {error}")
            raise typer.Exit(1) from None
        for name, cause in found.failures.items():
            console.say(f"{name} was not run: {cause}")
        if not found.results:
            raise typer.Exit(1)
        comparison.write_comparison(output, recording.name, found)
    headings, rows = comparison.table(found)
    two_lines = zip(
        *(["", *heading.split()][-2:] for heading in ["Method", *headings]), strict=True
    )
    console.print_table(
        [*two_lines, *([name, *cells] for name, cells in rows.items())], numbers=True
    )
    console.say(comparison.legend(found))
    console.say(f"Report: {output / comparison.FILES[0]}")
