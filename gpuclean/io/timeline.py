"""Turns what a recording says of its own time into stretches, whatever the format."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.bad_spans import MARKED, BadSpan
from gpuclean.io.recording import Mark, Span, Stream
from gpuclean.montage.channels import Channel

# MNE puts BrainVision's marker type before the text. ERPLAB's code for a break is -99.
_TYPE = r"(?:comment/|stimulus/|response/)?\s*"
_SKIP = re.compile(_TYPE + r"(edge|bad_acq_skip)", re.IGNORECASE)
_BREAK = re.compile(
    _TYPE + r"((bad[ _])?boundary|new segment|dc correction|-99(\.0*)?\s*$)", re.IGNORECASE
)
_BAD = re.compile(_TYPE + r"bad(?!.*(blink|eye|ocular|eog|saccade|gaze))", re.IGNORECASE)
_PAUSE_BIT = 1 << 16


def matters(text: str) -> bool:
    """Return whether a mark with this text changes how a recording is cleaned."""
    return any(kind.match(text) for kind in (_SKIP, _BREAK, _BAD))


def is_break(text: str) -> bool:
    """Return whether a mark with this text is a break."""
    return bool(_BREAK.match(text))


def without(spans: Sequence[Span], holes: Iterable[Span]) -> list[Span]:
    """Return the parts of the spans that lie outside all the holes."""
    edges = np.ravel(merged(holes))
    parts = []
    for start, stop in spans:
        first = np.searchsorted(edges, start, "right")
        last = np.searchsorted(edges, stop)
        cuts = [start, *edges[first:last].tolist(), stop][first % 2 :]
        parts += [(a, b) for a, b in zip(cuts[::2], cuts[1::2], strict=False) if b > a]
    return parts


def merged(spans: Iterable[Span]) -> list[Span]:
    """Return the spans in order, with those that touch joined."""
    joined: list[Span] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        elif stop > start:
            joined.append((start, stop))
    return joined


def skipped(stream: Stream) -> list[Span]:
    """Return the parts of a stream that lie in no stretch."""
    return without([(0, stream.samples)], stream.stretches)


def marked_spans(stream: Stream) -> list[BadSpan]:
    """Return what a stream marks as bad or as skipped, on all its channels."""
    return [
        BadSpan(start / stream.sfreq, (stop - start) / stream.sfreq, MARKED)
        for start, stop in merged([*stream.ignored, *skipped(stream)])
    ]


def marks_of(spans: Iterable[BadSpan], stream: Stream) -> list[Mark]:
    """Return a mark for each bad stretch. Epochs lie end to end in the marks' time."""
    item_seconds = stream.samples / stream.sfreq
    return [
        Mark(span.item * item_seconds + span.onset, span.duration, span.description)
        for span in spans
    ]


def runs_of(flags: NDArray[np.bool_]) -> list[Span]:
    """Return the first index of each run of True, and one past its last."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def span_of(mark: Mark, stream: Stream) -> Span:
    """Return the samples that a mark covers."""
    # EEGLAB puts a boundary half a sample before the break, so halves must round up.
    start = math.floor(min(max(mark.onset * stream.sfreq + 0.55, 0), stream.samples))
    stop = math.floor(
        min(max((mark.onset + mark.duration) * stream.sfreq + 0.55, 0), stream.samples)
    )
    return start, stop


def usable(marks: Iterable[Mark]) -> Iterator[Mark]:
    """Yield the marks that have a time, in plain types."""
    for onset, duration, text, channels in marks:
        if math.isfinite(onset):
            yield Mark(float(onset), float(duration) if duration > 0 else 0.0, str(text), channels)


def marked(stream: Stream, marks: Iterable[Mark], channels: Sequence[Channel] = ()) -> Stream:
    """Return the stream with these marks too: its breaks, its skipped parts and its bad parts.

    `channels` are the whole recording's. A mark that names some covers only those. Epochs lie end
    to end in the marks' time, and only keep them as events.
    """
    marks = list(dict.fromkeys([*stream.marks, *usable(marks)]))
    if stream.items > 1:
        return replace(stream, marks=marks)
    cuts = {0, stream.samples}
    skips = []
    bad = []
    own = dict[int, list[Span]]()
    names = [channels[index].name for index in stream.indices] if channels else []
    for mark in (mark for mark in marks if matters(mark.text)):
        start, stop = span = span_of(mark, stream)
        rows = [row for row, name in enumerate(names) if name in mark.channels]
        if _BREAK.match(mark.text):
            cuts.add(start)  # EEGLAB's duration is that of data which is no longer there.
        elif mark.channels and len(rows) < len(stream.indices):
            for row in rows:
                own.setdefault(row, []).append(span)
        elif _SKIP.match(mark.text):
            cuts |= {start, stop}
            skips.append(span)
        else:
            bad.append(span)
    gaps = np.ravel(merged(skips))
    spans = itertools.pairwise(sorted(cuts))
    stretches = [span for span in spans if np.searchsorted(gaps, span[0], "right") % 2 == 0]
    by_row = {row: merged(spans) for row, spans in own.items()}
    return replace(
        stream, stretches=stretches, ignored=merged(bad), ignored_by_row=by_row, marks=marks
    )


def breaks(seconds: Iterable[float]) -> list[Mark]:
    """Return the marks of breaks at these times."""
    return [Mark(float(time), 0.0, "boundary") for time in seconds]


def restarts(status: NDArray[Any]) -> NDArray[np.intp]:
    """Return the samples at which BioSemi's Status channel says that a pause has ended."""
    high = (np.nan_to_num(status).astype(np.int64) & _PAUSE_BIT) != 0
    return np.flatnonzero(high[1:] & ~high[:-1]) + 1


def pauses(seconds: NDArray[Any], duration: float) -> list[Mark]:
    """Return a break at each of BioSemi's `restarts`, unless there are implausibly many."""
    return breaks(seconds) if len(seconds) <= duration / 2 else []


def all_spans(stream: Stream) -> list[Span]:
    """Return a stream's stretches and the parts that were skipped between them, in order."""
    return sorted([*stream.stretches, *skipped(stream)])
