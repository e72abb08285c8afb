"""What commands print: progress and errors on standard error, results on standard output."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import typer

from gpuclean.batch import Result


def say(text: str) -> None:
    """Print a line to standard error. Control characters in a name cannot steer the terminal."""
    print(
        "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text), file=sys.stderr, flush=True
    )


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextlib.contextmanager
def running(quiet: bool = False) -> Iterator[None]:
    """Show the package's log, and turn a user's mistake into one line and an exit status."""
    log, handler = logging.getLogger("gpuclean"), _Lines()
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    except (ValueError, TypeError, OSError) as error:
        say(f"error: {error}")
        is_mistake = not isinstance(error, OSError) or isinstance(
            error, FileNotFoundError | NotADirectoryError
        )
        raise typer.Exit(2 if is_mistake else 1) from None
    except KeyboardInterrupt:
        say("Stopped. Finished files are kept, and the same command does the rest.")
        raise typer.Exit(130) from None
    finally:
        log.removeHandler(handler)


def _line(result: Result) -> str:
    detail = result.message
    if result.status == "cleaned":
        found = f"{result.channels_cleaned} channels, {result.artifacts} artifacts"
        detail = "; ".join(
            filter(None, (f"{found}, {result.variance_removed:z.0%} of variance removed", detail))
        )
    return f"{result.status}: {result.source}" + (f": {detail}" if detail else "")


@contextlib.contextmanager
def progress(quiet: bool) -> Iterator[Callable[[Result | None, int], None]]:
    """Yield a callback that drives a bar on a terminal, and writes plain lines elsewhere."""
    bar: Any = None
    done = 0

    def update(result: Result | None, total: int) -> None:
        nonlocal bar, done
        if result is None:
            if total > 1 and sys.stderr.isatty() and not quiet:
                bar = _start_bar(total)
            return
        done += 1
        if not result.ok or result.findings or not (quiet or (bar and not result.message)):
            say(f"[{done}/{total}] {_line(result)}")
        for finding in result.findings:
            say(f"    {finding}")
        if bar:
            bar.advance(bar.task_ids[0])

    try:
        yield update
    finally:
        if bar:
            bar.stop()


def _start_bar(total: int) -> Any:
    from rich import console, progress

    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "files,",
        progress.TimeRemainingColumn(),
        "left",
    )
    bar = progress.Progress(
        *columns, console=console.Console(stderr=True, soft_wrap=True), speed_estimate_period=600
    )
    bar.add_task("", total=total)
    bar.start()
    return bar


def print_table(rows: Sequence[Sequence[str]], numbers: bool = False) -> None:
    """Print aligned columns. With `numbers`, all but the first are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        align = str.rjust if numbers else str.ljust
        print("  ".join([first.ljust(widths[0]), *map(align, rest, widths[1:])]).rstrip())
