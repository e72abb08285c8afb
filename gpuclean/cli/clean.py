"""``gpuclean clean``."""

import contextlib
from typing import Annotated

import typer

import gpuclean.batch as batch
from gpuclean.batch.layout import REPORT, SUMMARY
from gpuclean.cli import console, options


def clean(
    inputs: options.Inputs,
    output: options.Output,
    method: options.Method = "adaptive",
    assignments: options.Assignments = None,
    picks: options.Picks = None,
    sfreq: options.Rate = None,
    names: options.Names = None,
    mains: options.Mains = None,
    highpass: options.Highpass = None,
    lowpass: options.Lowpass = None,
    repair: options.Repair = False,
    repair_only: options.RepairOnly = None,
    reference: options.Reference = None,
    resample: options.Resample = None,
    mark: options.Mark = False,
    mark_above: options.MarkAbove = None,
    muscle: options.Muscle = False,
    heart: options.Heart = False,
    assess: Annotated[
        bool, typer.Option("--assess", help="Also record the hum, bad channels and bad stretches.")
    ] = False,
    desc: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="Add desc-LABEL to BIDS names, so they validate."),
    ] = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    max_memory: options.Memory = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    report: Annotated[
        bool, typer.Option("--report", help="Write HTML pages that show what was removed.")
    ] = False,
    overwrite: options.Overwrite = False,
    dry_run: options.DryRun = False,
    quiet: options.Quiet = False,
) -> None:
    """Clean files or folders into DIR, under the same names. A rerun does only what is left."""
    with console.running(quiet), contextlib.ExitStack() as stack:
        results = batch.clean_files(
            inputs,
            output,
            method=options.parse_method(method, assignments),
            **options.channel_options(picks, sfreq, names),
            mains=options.parse_mains(mains),
            highpass=highpass,
            lowpass=lowpass,
            repair=options.parse_picks(repair_only) or repair,
            reference=options.parse_picks(reference),
            resample=resample,
            mark=mark_above or mark,
            muscle=muscle,
            heart=heart,
            assess=assess,
            desc=desc,
            dry_run=dry_run,
            backend=backend,
            workers=workers,
            max_memory=max_memory,
            jobs=jobs,
            executor=options.connect(scheduler, stack),
            report=report,
            overwrite=overwrite,
            progress=stack.enter_context(console.progress(quiet)),
        )
    places = [f"Summary: {output / SUMMARY}"]
    if report:
        places.append(f"Report: {output / REPORT / 'index.html'}")
    console.conclude(results, quiet, ["Nothing was written."] if dry_run else places)
