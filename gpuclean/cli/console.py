"""What commands print: progress and errors on standard error, results on standard output."""

import contextlib
import logging
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import typer

from gpuclean.batch import Result
from gpuclean.support.wording import counted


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
    log = logging.getLogger("gpuclean")
    handler = _Lines()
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


def _quality(result: Result) -> str:
    quality = result.quality
    if not quality:
        return ""
    bad = [name for name in quality.bad_channels if name not in result.repaired]
    parts = [f"{result.usable:.0%} usable"]
    if quality.mains:
        parts.append(f"hum at {quality.mains:g} Hz")
    lists = ("repaired", result.repaired), ("bad", bad)
    return "; ".join(
        [", ".join(parts), *(f"{kind}: {', '.join(names)}" for kind, names in lists if names)]
    )


def _line(result: Result) -> str:
    detail = "; ".join(filter(None, (_quality(result), result.message)))
    if result.status == "cleaned":
        counts = (result.channels_cleaned, "channel"), (result.artifacts, "artifact")
        found = ", ".join(counted(count, noun) for count, noun in counts)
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


def conclude(results: Sequence[Result], quiet: bool, places: Sequence[str]) -> NoReturn:
    """Sum a run up, say where its `places` are, and exit with its status."""
    if not quiet:
        counts = Counter(result.status for result in results)
        told = ", ".join(f"{count} {status}" for status, count in counts.items())
        for line in (" ".join([f"{told}.", *places[:1]]), *places[1:]):
            say(line)
    if doubtful := [result for result in results if result.findings]:
        codes = Counter(code for r in doubtful for code in {finding.code for finding in r.findings})
        told = ", ".join(f"{count} {code}" for code, count in sorted(codes.items()))
        say(f"{len(doubtful)} of {len(results)} files have findings: {told}.")
    if all(result.status == "not a recording" for result in results):
        say("error: none of the files is a recording")
        raise typer.Exit(2)
    raise typer.Exit(0 if all(result.ok for result in results) else 1)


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
