"""The tables of a whole run."""

import statistics
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from gpuclean.batch.layout import OTHERS, SUMMARY
from gpuclean.batch.results import Result
from gpuclean.support.tables import write_table

_ALWAYS_LARGE, _NEVER_LARGE = 0.9, 0.3  # Shares of variance removed.
_NUMBERS = (
    "duration",
    "channels_cleaned",
    "channels_skipped",
    "artifacts",
    "variance_removed",
    "seconds",
)


def flag_outliers(results: Sequence[Result]) -> list[Result]:
    """Flag the files that lost nearly all their variance, or far more than the others."""
    shares = [result.variance_removed for result in results if result.record]
    limit = _ALWAYS_LARGE
    if len(shares) >= 5:
        median = statistics.median(shares)
        deviation = 1.4826 * statistics.median(abs(share - median) for share in shares)
        limit = min(limit, max(_NEVER_LARGE, median + max(3 * deviation, 0.15)))
    return [
        replace(result, flags=(*result.flags, "large change"))
        if result.variance_removed > limit and "large change" not in result.flags
        else result
        for result in results
    ]


def write_summary(root: Path, results: Sequence[Result]) -> None:
    """Write a row for each recording."""
    rows: list[list[object]] = [
        ["file", "status", *_NUMBERS, "flags", "message", "source", "findings"]
    ]
    for result in results:
        numbers = [getattr(result, name) if result.record else "" for name in _NUMBERS]
        name, flags = result.output.relative_to(root).as_posix(), "; ".join(result.flags)
        codes = "; ".join(finding.code for finding in result.findings)
        rows.append(
            [name, result.status, *numbers, flags, result.message, str(result.source), codes]
        )
    write_table(root / SUMMARY, rows)


def other_files(
    found: Mapping[Path, str], results: Sequence[Result], copied: Collection[Path]
) -> list[tuple[Path, str, str]]:
    """Return what became of each file that has no row in the summary, and why."""
    parts = {part: result for result in results for part in result._companions}
    rows = [(r.source, "left out", r.message) for r in results if r.status == "not a recording"]
    for path, reason in found.items():
        if path in parts:
            rows.append((path, "cleaned", f"part of {parts[path].source.name}"))
        elif path in copied:
            rows.append((path, "copied", "part of the BIDS data set"))
        else:
            rows.append((path, "left out", reason))
    return sorted(rows)


def write_others(root: Path, rows: Sequence[tuple[Path, str, str]]) -> None:
    """Write the table of `other_files`, unless it would be empty."""
    if rows:
        write_table(
            root / OTHERS, [("source", "status", "reason"), *((str(p), *r) for p, *r in rows)]
        )
    else:
        (root / OTHERS).unlink(missing_ok=True)
