"""What a run does after its last recording: the derivative's other files, and the tables."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from gpuclean.batch import derivative
from gpuclean.batch.layout import METHODS, OTHERS, RECORDS, REPORT, with_ending
from gpuclean.batch.methods_text import methods_paragraph
from gpuclean.batch.records import load_record
from gpuclean.batch.results import Result
from gpuclean.batch.search import Plan
from gpuclean.batch.sidecars import write_sidecars
from gpuclean.batch.summary import other_files, write_others, write_summary
from gpuclean.pipeline.files import Settings
from gpuclean.support.atomic import write_atomically

_MOST_NAMED = 30  # Files that are left out, in the log.
_log = logging.getLogger("gpuclean")


def _derivatives(
    plan: Plan, results: list[Result], desc: str | None, summary: str
) -> Iterator[derivative.Sidecar]:
    own = dict[Path, list[Result]]()
    for result in results:
        if root := plan.data_set_of(result.source):
            own.setdefault(root, []).append(result)
    for root, (target, sidecars) in plan.data_sets.items():
        given = sidecars, own.get(root, []), desc, summary
        yield from derivative.derivative_files(root, target, *given)


def complete_derivatives(
    plan: Plan,
    root: Path,
    results: list[Result],
    desc: str | None,
    settings: Settings,
    overwrite: bool,
) -> set[Path]:
    """Write the sidecars of any BIDS data sets. Returns the files that they came from."""
    if not plan.data_sets:
        return set()
    if desc is None:
        _log.info("The derivative keeps the raw names, so it will not validate. Add --desc clean.")
    stems = {r.output.with_name(r.output.name.rpartition("_")[0]) for r in results if r.record}
    files = _derivatives(plan, results, desc, settings.chain.describe())
    return write_sidecars(root, files, overwrite, stems)


def list_other_files(
    plan: Plan, root: Path, results: list[Result], copied: set[Path], dry_run: bool
) -> None:
    """Say what became of the files that are no recordings."""
    rows = other_files(plan.others, results, copied)
    if not dry_run:
        write_others(root, rows)
    left = [(p, why) for p, status, why in rows if status == "left out" and p in plan.others]
    for path, why in left[: None if dry_run else _MOST_NAMED]:
        _log.info("left out: %s: %s", path, why)
    more = len(left) - _MOST_NAMED
    if more > 0 and not dry_run:
        _log.info("%d more are left out. %s lists them all.", more, root / OTHERS)


def _warn_of_revisions(root: Path, results: list[Result], settings: Settings) -> None:
    """Say so if the folder holds other files, which another revision of the method cleaned."""
    method = settings.chain.method
    if method is None or method.revision == 1:
        return
    fresh = {result.record for result in results}
    stale = 0
    for path in set((root / RECORDS).rglob("*.json")) - fresh:
        with contextlib.suppress(OSError, ValueError, KeyError):
            record = load_record(path)
            same = record.method_name == method.name
            stale += same and record.revision != method.revision
    if stale:
        _log.warning(
            "%s also holds %d files that another revision of %s cleaned. To make them alike, "
            "clean their inputs again.",
            root,
            stale,
            method.name,
        )


def sum_up(root: Path, results: list[Result], settings: Settings, report: bool) -> None:
    """Write the summary table, the methods paragraph and the report's index."""
    _warn_of_revisions(root, results, settings)
    results = [result for result in results if result.status != "not a recording"]
    if any(result.record for result in results):
        write_atomically(root / METHODS, methods_paragraph(results, settings.chain))
    write_summary(root, results)
    if report:
        from gpuclean.report.index import write_index

        names = [PurePosixPath(result.output.relative_to(root).as_posix()) for result in results]
        rows = [
            (str(name), vars(r) | {"failed": not r.ok, "page": with_ending(name, ".html")})
            for name, r in zip(names, results, strict=True)
        ]
        write_index(root / REPORT, rows)
