"""The tables of a whole run."""

import statistics
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from gpuclean.batch.layout import OTHERS, SUMMARY
from gpuclean.batch.results import Result
from gpuclean.support.tables import write_table

_ALWAYS_LARGE = 0.9  # The share of variance removed above which a file is always flagged.
_NEVER_LARGE = 0.3  # The share below which it never is.
_NUMBERS = (
    "duration",
    "channels_cleaned",
    "channels_skipped",
    "artifacts",
    "variance_removed",
    "seconds",
)


QUALITY_COLUMNS = ("mains", "bad_channels", "bad_spans", "usable", "reasons")


def quality_cells(result: Result) -> list[object]:
    """Return the cells of `QUALITY_COLUMNS`. The stretches are the result's, if it was marked."""
    quality = result.quality
    if quality is None:
        return [""] * len(QUALITY_COLUMNS)
    spans = quality.bad_spans if result.bad_spans is None else result.bad_spans
    seconds = dict[str, float]()
    for span in spans:
        seconds[span.reason] = seconds.get(span.reason, 0) + span.duration
    reasons = [f"{name}: {why}" for name, why in quality.bad_channels.items()]
    reasons += [f"{reason}: {total:.1f} s" for reason, total in seconds.items()]
    channels = "; ".join(quality.bad_channels)
    usable = round(result.usable or 0.0, 4)
    return [quality.mains or "", channels, len(spans), usable, "; ".join(reasons)]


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
    assessed = any(result.quality for result in results)
    if assessed:
        rows[0] += [*QUALITY_COLUMNS, "repaired"]
    for result in results:
        numbers = [getattr(result, name) if result.record else "" for name in _NUMBERS]
        name = result.output.relative_to(root).as_posix()
        flags = "; ".join(result.flags)
        codes = "; ".join(finding.code for finding in result.findings)
        rows.append(
            [name, result.status, *numbers, flags, result.message, str(result.source), codes]
        )
        if assessed:
            rows[-1] += [*quality_cells(result), "; ".join(result.repaired)]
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
