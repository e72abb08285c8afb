"""``gpuclean clean``."""

import contextlib
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

import gpuclean.batch as batch
import gpuclean.methods as methods
from gpuclean.batch.layout import REPORT, SUMMARY
from gpuclean.cli import console, options


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'gpuclean[dask]'") from None
    where = {"scheduler_file" if Path(address).is_file() else "address": address}
    try:
        client = Client(timeout=10, set_as_default=False, **where)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address} ({error})") from None
    return client


def clean(
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT", help="Files, or folders to search.")
    ],
    output: options.Output,
    method: Annotated[
        str, typer.Option(metavar="NAME", help=f"{', '.join(methods.METHODS)}, or a settings file.")
    ] = "adaptive",
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a setting of the method."),
    ] = None,
    picks: options.Picks = None,
    sfreq: options.Rate = None,
    names: options.Names = None,
    desc: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="Add desc-LABEL to BIDS names, so they validate."),
    ] = None,
    lowpass: Annotated[
        float | None, typer.Option(metavar="HZ", help="Also low-pass the cleaned channels.")
    ] = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    max_memory: options.Memory = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Local processes. By default one for each core, from 8 files up."
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler's address, or its scheduler file."),
    ] = None,
    report: Annotated[
        bool, typer.Option("--report", help="Write HTML pages that show what was removed.")
    ] = False,
    overwrite: options.Overwrite = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be cleaned, and write nothing.")
    ] = False,
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="Print only what went wrong.")
    ] = False,
) -> None:
    """Clean files or folders into DIR, under the same names. A rerun does only what is left."""
    with console.running(quiet), contextlib.ExitStack() as stack:
        results = batch.clean_files(
            inputs,
            output,
            method=options.parse_method(method, assignments),
            picks=options.parse_picks(picks),
            sfreq=sfreq,
            names=options.parse_picks([names] if names else None),
            desc=desc,
            dry_run=dry_run,
            lowpass=lowpass,
            backend=backend,
            workers=workers,
            max_memory=max_memory,
            jobs=jobs,
            executor=None if scheduler is None else stack.enter_context(_connect(scheduler)),
            report=report,
            overwrite=overwrite,
            progress=stack.enter_context(console.progress(quiet)),
        )
    if not quiet:
        counts = Counter(result.status for result in results)
        told = ", ".join(f"{count} {status}" for status, count in counts.items())
        console.say(
            f"{told}. " + ("Nothing was written." if dry_run else f"Summary: {output / SUMMARY}")
        )
        if report and not dry_run:
            console.say(f"Report: {output / REPORT / 'index.html'}")
    if doubtful := [result for result in results if result.findings]:
        codes = Counter(code for r in doubtful for code in {finding.code for finding in r.findings})
        told = ", ".join(f"{count} {code}" for code, count in sorted(codes.items()))
        console.say(f"{len(doubtful)} of {len(results)} files have findings: {told}.")
    if all(result.status == "not a recording" for result in results):
        console.say("error: none of the files is a recording")
        raise typer.Exit(2)
    raise typer.Exit(0 if all(result.ok for result in results) else 1)
