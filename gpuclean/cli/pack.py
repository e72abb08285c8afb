"""``gpuclean pack``."""

import contextlib
from typing import Annotated

import typer

import gpuclean.batch as batch
from gpuclean.cli import console, options
from gpuclean.corpus.storage import INDEX


def pack(
    inputs: options.Inputs,
    output: options.Output,
    resample: options.Resample = None,
    channels: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME...", help="10-20, or names. By default, each file's own."),
    ] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="V, mV, uV or nV, for files that state none.")
    ] = None,
    dtype: Annotated[
        str, typer.Option(metavar="NAME", help="float32, or float16 for half the size.")
    ] = "float32",
    subject: Annotated[
        str | None,
        typer.Option(metavar="PATTERN", help="Its first group, found in a path, is the subject."),
    ] = None,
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
    mark: options.Mark = True,
    mark_above: options.MarkAbove = None,
    muscle: options.Muscle = False,
    heart: options.Heart = False,
    assess: Annotated[bool, typer.Option("--assess", hidden=True)] = True,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    max_memory: options.Memory = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    dry_run: options.DryRun = False,
    quiet: options.Quiet = False,
) -> None:
    """Clean files or folders into a corpus for training. A rerun does only what is new."""
    with console.running(quiet), contextlib.ExitStack() as stack:
        results = batch.pack_files(
            inputs,
            output,
            resample=resample,
            channels="10-20" if channels == ["10-20"] else options.parse_picks(channels),
            unit=unit,
            dtype=dtype,
            subject=subject,
            method=options.parse_method(method, assignments),
            **options.channel_options(picks, sfreq, names),
            mains=options.parse_mains(mains),
            highpass=highpass,
            lowpass=lowpass,
            repair=options.parse_picks(repair_only) or repair,
            reference=options.parse_picks(reference),
            mark=mark_above or mark,
            muscle=muscle,
            heart=heart,
            backend=backend,
            workers=workers,
            max_memory=max_memory,
            jobs=jobs,
            executor=options.connect(scheduler, stack),
            overwrite=overwrite,
            dry_run=dry_run,
            progress=stack.enter_context(console.progress(quiet)),
        )
    console.conclude(
        results, quiet, ["Nothing was written." if dry_run else f"Index: {output / INDEX}"]
    )
