"""Turns what a recording says of its own time into stretches, whatever the format."""

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.recording import Span, Stream

#: Finds the annotations that matter here, in lower-case text.
MATTERS = re.compile(r"bad|edge|boundary|new segment")
_ABOUT_EYES = re.compile(r"blink|eye|ocular|eog|saccade|gaze")
_PAUSE_BIT = 1 << 16


class Mark(NamedTuple):
    """An annotation, in seconds from the first sample."""

    onset: float
    duration: float
    text: str


def _merged(spans: Iterable[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(stop, merged[-1][1])
        elif stop > start:
            merged.append((start, stop))
    return merged


def marked(stream: Stream, marks: Iterable[Mark]) -> Stream:
    """Return an unbroken stream with its breaks, its skipped parts and its bad parts."""
    cuts, skipped, bad = {0, stream.samples}, [], []
    for onset, duration, text in marks:
        # EEGLAB puts a boundary half a sample before the break, so halves must round up.
        start, stop = (
            math.floor(min(max(time * stream.sfreq + 0.55, 0), stream.samples))
            for time in (onset, onset + duration)
        )
        text = text.lower()
        if text.startswith(("edge", "bad_acq_skip")):
            cuts |= {start, stop}
            skipped.append((start, stop))
        elif text.startswith(("boundary", "bad boundary", "bad_boundary", "new segment")):
            cuts.add(start)  # EEGLAB's duration is that of data which is no longer there.
        elif text.startswith("bad") and not _ABOUT_EYES.search(text):
            bad.append((start, stop))
    gaps = np.ravel(_merged(skipped))
    spans = itertools.pairwise(sorted(cuts))
    stretches = [span for span in spans if np.searchsorted(gaps, span[0], "right") % 2 == 0]
    return replace(stream, stretches=stretches, ignored=_merged(bad))


def breaks(seconds: Iterable[float]) -> list[Mark]:
    """Return the marks of breaks at these times."""
    return [Mark(float(time), 0.0, "boundary") for time in seconds]


def restarts(status: NDArray[Any]) -> NDArray[np.intp]:
    """Return the samples at which BioSemi's Status channel says that a pause has ended."""
    high = (np.nan_to_num(status).astype(np.int64) & _PAUSE_BIT) != 0
    return np.flatnonzero(high[1:] & ~high[:-1]) + 1


def pauses(seconds: NDArray[Any], duration: float) -> list[Mark]:
    """Return the breaks at `restarts`, unless they are too many for the bit to mean that."""
    return breaks(seconds) if len(seconds) <= duration / 2 else []
