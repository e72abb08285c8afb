"""The paragraph for a paper: what a run did, and what it could not do."""

import statistics
from collections import Counter
from collections.abc import Iterator, Sequence

from gpuclean.batch.results import Result
from gpuclean.steps.chain import Chain
from gpuclean.support.wording import counted

#: What a reader of the paper must know of the recordings with these findings.
_SHORTFALLS = {
    "not-repaired": "bad channels could not be interpolated, and remained as they were",
    "bad-channels": "bad channels remained in the result",
    "hum-left": "mains hum remained",
    "eyes-left": "some eye activity remained",
    "muscle-not-removed": "no muscle activity was subtracted from all or part of the recording",
    "heart-not-removed": "no heartbeat was subtracted from all or part of the recording",
    "events-merged": "resampling merged some triggers",
}


def _outcomes(results: Sequence[Result]) -> Iterator[str]:
    assessed = [result for result in results if result.usable is not None]
    if not assessed:
        return
    usable = f"{statistics.median(result.usable or 0 for result in assessed):.0%}"
    if any(result.bad_spans is not None for result in assessed):
        yield f"A median of {usable} of each recording was left unmarked (n = {len(assessed)})."
    else:
        yield (
            f"Before cleaning, a median of {usable} of each recording was free of movement, muscle "
            f"activity, electrode pops and loss of signal (n = {len(assessed)})."
        )
    if any(result.repaired for result in assessed):
        counts = [len(result.repaired) for result in assessed]
        yield (
            f"The median number of interpolated channels was {statistics.median(counts):g} "
            f"(range {min(counts)} to {max(counts)})."
        )


def _shortfalls(results: Sequence[Result]) -> Iterator[str]:
    recordings = counted(len(results), "recording")
    for code, shortfall in _SHORTFALLS.items():
        if count := sum(any(each.code == code for each in result.findings) for result in results):
            yield f"In {count} of {recordings}, {shortfall}."
    for option, count in Counter(o for result in results for o in result._skipped_steps).items():
        yield f"In {count} of {recordings}, the rate was too low to need the {option} filter."
    if failed := sum(result.record is None for result in results):
        yield f"{failed} of {recordings} could not be processed."


def methods_paragraph(results: Sequence[Result], chain: Chain) -> str:
    """Return the text for the recordings of one run."""
    return " ".join([chain.describe(), *_outcomes(results), *_shortfalls(results)]) + "\n"
