"""Gathers a recording's events from every place that keeps them, so that each comes once."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from gpuclean.io import timeline
from gpuclean.io.hypnogram import hypnogram_of, read_hypnogram
from gpuclean.io.recording import FileRecording, Mark, Stream
from gpuclean.io.trigger_events import trigger_events

_ROUNDING = 0.001  # Seconds by which a table may have rounded an onset.


def _meaning(text: str) -> str:
    """Return a label's code if it ends with one, as "Stimulus/S  1" does, or else the label."""
    found = re.fullmatch(r"(?:(?:Stimulus/)?S *)?0*(\d+)(?:\.0*)?", text)
    return found[1] if found else text


def _not_among(
    events: Iterable[Mark], known: Sequence[Mark], tolerance: float, by_label: bool
) -> list[Mark]:
    """Return the events that no known one coincides with. `by_label`, it must mean the same too."""
    onsets: dict[str, list[float]] = {}
    for event in sorted(known):
        onsets.setdefault(_meaning(event.text) * by_label, []).append(event.onset)
    times = {label: np.array(own) for label, own in onsets.items()}
    new = []
    for event in events:
        own = times.get(_meaning(event.text) * by_label, np.empty(0))
        first = own.searchsorted(event.onset - tolerance)
        if first == len(own) or own[first] > event.onset + tolerance:
            new.append(event)
    return new


def events_of(recording: FileRecording, stream: Stream) -> list[Mark]:
    """Return a stream's events in order, with its marks of bad parts and without its breaks.

    A BIDS table outranks the file, since that is where labels are corrected. It replaces the
    file's events that lie at the same time as one of its own, or that have one of its labels.
    """
    tolerance = max(1 / stream.sfreq, _ROUNDING) * 1.001
    listed = [mark for mark in recording.listed_events if not timeline.matters(mark.text)]
    labels = {_meaning(mark.text) for mark in listed}
    in_table = set(recording.listed_events)
    own = [mark for mark in stream.marks if mark not in in_table]
    bad = [mark for mark in recording.listed_events if timeline.matters(mark.text)]
    bad += _not_among((m for m in own if timeline.matters(m.text)), bad, tolerance, by_label=True)

    events = [mark for mark in own if not timeline.matters(mark.text)]
    others = [trigger_events(recording)]
    if hypnogram := hypnogram_of(recording.path):
        others.append(read_hypnogram(hypnogram, recording.path, stream.seconds))
    for more in others:
        events += _not_among(more, events, tolerance, by_label=True)
    events = _not_among(events, listed, tolerance, by_label=False)
    events = [mark for mark in events if _meaning(mark.text) not in labels]
    # An event that names several channels may be kept once for each.
    distinct = {mark._replace(channels=()) for mark in (*listed, *events, *bad)}
    return sorted(mark for mark in distinct if not timeline.is_break(mark.text))
