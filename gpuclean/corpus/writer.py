"""Writes one recording's entry in a corpus: its samples, its events, and its cells in the index."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.corpus import storage
from gpuclean.io import timeline
from gpuclean.io.bad_spans import BadSpan, newly_found
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import NOT_RECORDED, Block, FileRecording, Span, Stream
from gpuclean.io.writer import Writer
from gpuclean.support.names import staged

#: An event's first sample, its length in samples, and its label.
_Event = tuple[int, int, str]


class CorpusWriter(Writer):
    """Takes one group, in the staging folder of `target`. Items lie end to end.

    Attributes
    ----------
    entry : dict
        The recording's cells in the index, after `begin`.
    """

    def __init__(self, recording: FileRecording, target: Path) -> None:
        super().__init__()
        self._recording = recording
        self._samples_path = staged(target)
        self._events_path = staged(storage.events_of(target))

    def begin(self, groups: Sequence[Group], changes: Changes) -> None:
        (group,) = groups
        stream = group.stream
        samples = stream.items * stream.samples
        self._channels = len(group.picks)
        with self._samples_path.open("wb") as file:
            file.write(storage.array_header(self._channels, samples))
            file.truncate(self._byte_of(samples))
        self._stream = stream
        interpolated = {NOT_RECORDED, *changes.repaired}
        self.entry: dict[str, Any] = {
            "samples": samples,
            "sfreq": stream.sfreq,
            "channels": self._channels,
            "epochs": stream.items if stream.items > 1 else "",
            "interpolated": [
                name
                for name, row in zip(group.names, group.picks, strict=True)
                if stream.indices[row] in interpolated
            ],
            "ch_names": group.names,
        }

    def finish(self, changes: Changes) -> None:
        events, segments = self._events_and_segments(self._stream, changes.bad_spans or ())
        self._events_path.write_bytes(storage.as_csv([storage.EVENT_COLUMNS, *events]))
        self.entry["segments"] = " ".join(map(str, itertools.chain(*segments)))

    def _byte_of(self, sample: int) -> int:
        return storage.HEADER_BYTES + sample * self._channels * storage.SAMPLE.itemsize

    def _events_and_segments(
        self, stream: Stream, spans: Sequence[BadSpan]
    ) -> tuple[list[_Event], list[Span]]:
        """Return the events, and the spans that hold neither a break nor a bad sample."""
        length = stream.samples
        seconds = length / stream.sfreq
        events = []
        for mark in stream.marks:
            item = min(max(0, int(mark.onset / seconds + 1e-9)), stream.items - 1)
            sample = round((mark.onset - item * seconds) * stream.sfreq)
            if 0 <= sample < length and not timeline.is_break(mark.text):
                duration = round(mark.duration * stream.sfreq)
                events.append((item * length + sample, duration, mark.text))

        def sample_at(item: int, time: float) -> int:
            return item * length + min(max(0, math.ceil(time * stream.sfreq - 1e-6)), length)

        bad = list(stream.ignored)
        for span in newly_found(spans):
            first = sample_at(span.item, span.onset)
            last = sample_at(span.item, span.onset + span.duration)
            bad.append((first, last))
            events.append((first, last - first, span.description))
        unbroken = [
            (item * length + start, item * length + stop)
            for item in range(stream.items)
            for start, stop in stream.stretches
        ]
        events += [(start, 0, storage.BREAK) for start, _ in unbroken[1:]]
        return sorted(events), timeline.without(unbroken, bad)

    def write(self, stream: Stream, block: Block, values: NDArray[Any]) -> None:
        items = block.rows[:: self._channels] // len(stream.indices)
        with self._samples_path.open("rb+") as file:
            for item, signals in zip(items.tolist(), np.vsplit(values, len(items)), strict=True):
                file.seek(self._byte_of(item * stream.samples + block.start))
                file.write(np.ascontiguousarray(signals.T, storage.SAMPLE).data)
