"""The four commands."""

import contextlib
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from gpuclean import _checks, batch, methods
from gpuclean._version import __version__
from gpuclean.backends import selection
from gpuclean.backends.selection import Resources
from gpuclean.backends.threads import usable_cores
from gpuclean.batch.layout import REPORT, SUMMARY
from gpuclean.cli import console, options
from gpuclean.files import NoEEGError, Settings
from gpuclean.io.recording import FormatError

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
    """Remove blinks and eye movements from EEG."""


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
    if not client.nthreads():
        console.say(f"Waiting for a worker to join {address}.")
    return client


@app.command()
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
        console.say(
            ", ".join(f"{count} {status}" for status, count in counts.items())
            + f". Summary: {output / SUMMARY}"
        )
        if report:
            console.say(f"Report: {output / REPORT / 'index.html'}")
    if all(result.status == "not a recording" for result in results):
        console.say("error: none of the files is a recording")
        raise typer.Exit(2)
    raise typer.Exit(0 if all(result.ok for result in results) else 1)


@app.command()
def compare(
    recording: Annotated[Path, typer.Argument(metavar="INPUT", exists=True, help="One recording.")],
    output: options.Output,
    truth: Annotated[
        Path | None,
        typer.Option(
            "--truth", metavar="FILE", exists=True, help="Its true clean signal, for error metrics."
        ),
    ] = None,
    chosen: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="NAME", help="Only these methods or settings files."),
    ] = None,
    seconds: Annotated[
        float, typer.Option(metavar="S", help="Use no more of the recording than this.")
    ] = 300.0,
    picks: options.Picks = None,
    sfreq: options.Rate = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
) -> None:
    """Run every method on one recording, and write a table and figures."""
    with console.running():
        from gpuclean.compare import compare
        from gpuclean.report import comparison

        selection.require(backend)
        each = {Path(name).name: options.parse_method(name) for name in chosen or methods.METHODS}
        settings = Settings.checked("adaptive", options.parse_picks(picks), sfreq, None)
        resources = Resources.checked(backend, workers, None)
        if output.is_file():
            raise ValueError(f"the output {output} is a file; it must be a folder")
        try:
            found = compare(
                recording, each, settings, resources, _checks.positive("seconds", seconds), truth
            )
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


@app.command()
def demo(output: options.Output = Path("gpuclean-demo")) -> None:
    """Simulate a recording, clean it, print how well, and write a report."""
    with console.running():
        from gpuclean import demo

        given, truth = demo.write_simulation(output)
        (result,) = batch.clean_files(given, output / "cleaned", report=True)
        if not result.ok:
            console.say(f"error: {result.message}")
            raise typer.Exit(1)
        print(
            f"Cleaned {result.duration:.0f} s of {result.channels_cleaned} simulated channels, "
            f"with {result.artifacts} artifacts."
        )
        page = output / "cleaned" / REPORT / f"{given.name}.html"
        console.print_table(
            [*demo.score(given, truth, result.output).items(), ("Report", str(page))]
        )


@app.command()
def info() -> None:
    """Show versions, backends and GPUs, and check each backend's results."""
    with console.running():
        from gpuclean import diagnostics

        machine = {
            "CPU cores": str(usable_cores()),
            "GPUs": "; ".join(diagnostics.gpus()) or "none",
        }
        console.print_table(list((diagnostics.versions() | machine).items()))
        print()
        checks = {name: diagnostics.check(name) for name in selection.BACKENDS}
        console.print_table(
            [("Backend", "State", "Self-check"), *((name, *c) for name, c in checks.items())]
        )
        small, large = (selection.host_backend("auto", size) for size in (0, 2**40))
        print(
            f"\nauto uses {small}" + (f", and {large} for large arrays." if large != small else ".")
        )
    raise typer.Exit(any(check.state == "FAILED" for check in checks.values()))
