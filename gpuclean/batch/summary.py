"""The table of a whole run."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gpuclean.batch.layout import SUMMARY
from gpuclean.batch.task import Result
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
        if result.variance_removed > limit
        else result
        for result in results
    ]


def write_summary(root: Path, results: Sequence[Result]) -> None:
    """Write a row for each recording."""
    rows: list[list[object]] = [["file", "status", *_NUMBERS, "flags", "message", "source"]]
    for result in results:
        numbers = [getattr(result, name) if result.record else "" for name in _NUMBERS]
        name, flags = result.output.relative_to(root).as_posix(), "; ".join(result.flags)
        rows.append([name, result.status, *numbers, flags, result.message, str(result.source)])
    write_table(root / SUMMARY, rows)
