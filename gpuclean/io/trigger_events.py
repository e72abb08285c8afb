"""Reads the events on a recording's trigger channels and in its marker columns."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.recording import FileRecording, Mark, Stream

_BLOCK_SAMPLES = 2**16
_LONGEST_PULSE = 0.25  # Seconds.
_MOST_CHANGES = 0.3  # The share of its samples at which a channel of codes may change.
_CODE_BITS = 2**16 - 1  # Of BioSemi's Status channel. The higher ones tell of the amplifier.
#: The channels in which MNE and Neuromag sum the single lines.
_SUMMED = re.compile(r"STI ?(014|101)")
_MAIN = re.compile(r"status|trig|marker|stim|sti|event", re.IGNORECASE)


def _runs(
    recording: FileRecording, stream: Stream, row: int, item: int
) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Return the first sample and the code of each run, or None if the row holds no codes."""
    index = stream.indices[row]
    rows = stream.rows_of(np.array([item]), [row])[0]
    starts = []
    codes = []
    last = np.nan
    for start in range(0, stream.samples, _BLOCK_SAMPLES):
        values = recording.read(stream, rows, start, min(stream.samples, start + _BLOCK_SAMPLES))[0]
        values = np.nan_to_num(recording.in_si_units(index, values), posinf=0, neginf=0)
        # A calibration may leave a whole code a little off.
        values = np.where(abs(values - np.rint(values)) < 0.05, np.rint(values), values)
        if recording.channels[index].name == "Status":
            values = values.astype(np.int64) & _CODE_BITS
        (changes,) = np.nonzero(np.diff(values, prepend=last))
        if len(changes) > max(16, _MOST_CHANGES * len(values)):
            return None
        starts.append(start + changes)
        codes.append(values[changes])
        last = values[-1]
    return np.concatenate(starts), np.concatenate(codes)


def _events(starts: NDArray[Any], codes: NDArray[Any], stream: Stream) -> Iterator[Mark]:
    """Yield the runs whose code is not zero, and is not the return from a pulse on top of it."""
    seconds = np.diff(starts, append=stream.samples) / stream.sfreq
    is_return = np.zeros(len(codes), bool)
    is_return[2:] = (codes[2:] == codes[:-2]) & (codes[2:] < codes[1:-1])
    is_return[2:] &= seconds[1:-1] < _LONGEST_PULSE
    is_return[0] = is_return[codes == codes[0]].any()  # The channel rests at that code.
    for run in np.flatnonzero((codes != 0) & ~is_return):
        yield Mark(starts[run] / stream.sfreq, float(seconds[run]), f"{codes[run]:.12g}")


def trigger_events(recording: FileRecording) -> list[Mark]:
    """Return an event for each code. Off the main channel, its name is "CHANNEL/CODE"."""
    found: dict[str, list[Mark]] = {}
    has_sum = any(_SUMMED.fullmatch(channel.name) for channel in recording.channels)
    for stream in (stream for stream in recording.streams if stream.samples):
        for row, index in enumerate(stream.indices):
            channel = recording.channels[index]
            is_line = has_sum and channel.name[:3] == "STI" and not _SUMMED.fullmatch(channel.name)
            if not channel.is_trigger or is_line:
                continue
            events = list(recording.words.get(index, ()))
            for item in range(stream.items):
                runs = _runs(recording, stream, row, item)
                if runs is None:
                    recording.notes.append(
                        f"{channel.name} holds no trigger codes that can be read"
                    )
                    break
                origin = item * stream.samples / stream.sfreq
                events += [e._replace(onset=origin + e.onset) for e in _events(*runs, stream)]
            if events:
                found.setdefault(channel.name, []).extend(events)
    main = min(found, key=lambda name: not _MAIN.search(name), default=None)
    return [
        event if name == main else event._replace(text=f"{name}/{event.text}")
        for name, events in found.items()
        for event in events
    ]
