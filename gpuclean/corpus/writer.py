"""Writes one recording's entry in a corpus: its samples, its events, and its cells in the index."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.corpus import cells, storage
from gpuclean.io import timeline
from gpuclean.io.bad_spans import BadSpan, newly_found
from gpuclean.io.changes import Changes
from gpuclean.io.events import events_of
from gpuclean.io.groups import Group
from gpuclean.io.recording import NOT_RECORDED, Block, FileRecording, Span, Stream, overlapping
from gpuclean.io.writer import Writer
from gpuclean.montage.labels import interpret_all
from gpuclean.support.names import staged

#: An event's first sample, its length in samples, and its label.
_Event = tuple[int, int, str]
_COARSE_IN_HALF = 1024.0  # Microvolts. From here on, float16 has steps of a microvolt or more.


def _spans_as_text(spans: Sequence[Span]) -> str:
    return " ".join(map(str, itertools.chain(*spans)))


class CorpusWriter(Writer):
    """Takes one group, in the staging folder of `target`. Items lie end to end.

    `recorded` is the input's stream, and `dtype` is one of `storage.SAMPLE_TYPES`.

    Attributes
    ----------
    entry : dict
        The recording's cells in the index, after `finish`.
    """

    def __init__(
        self, recording: FileRecording, recorded: Stream, target: Path, dtype: str
    ) -> None:
        super().__init__()
        self._recording = recording
        self._recorded = recorded
        self._target = target
        self._dtype = storage.SAMPLE_TYPES[dtype]
        #: Where the array does not hold the result, for each reason.
        self._unfit: dict[str, list[Span]] = {"missing": [], "amplitude": []}
        self._largest_level = 0.0

    def begin(self, groups: Sequence[Group], changes: Changes) -> None:
        (self._group,) = groups
        self._stream = stream = self._group.stream
        self._channels = len(self._group.picks)
        samples = stream.items * stream.samples
        with staged(self._target).open("wb") as file:
            file.write(storage.array_header(self._channels, samples, self._dtype))
            file.truncate(self._byte_of(samples))

    def _byte_of(self, sample: int) -> int:
        return storage.HEADER_BYTES + sample * self._channels * self._dtype.itemsize

    def _held(self, signals: NDArray[Any], first: int) -> NDArray[Any]:
        """Return ``(channels, samples)`` with nothing that the array's type would make infinite."""
        largest = float(np.finfo(self._dtype).max)
        if self._dtype.itemsize == 2:
            levels = abs(
                np.nan_to_num(np.median(signals[:, :: 1 + signals.shape[1] // 32], axis=1))
            )
            self._largest_level = max(self._largest_level, float(levels.max()))
        if -largest <= signals.min() and signals.max() <= largest:
            return signals
        is_finite = np.isfinite(signals)
        for reason, is_unfit in (
            ("missing", ~is_finite),
            ("amplitude", is_finite & (abs(signals) > largest)),
        ):
            runs = timeline.runs_of(is_unfit.any(axis=0))
            self._unfit[reason] += [(first + start, first + stop) for start, stop in runs]
        return np.where(is_finite, signals.clip(-largest, largest), np.nan)

    def write(self, stream: Stream, block: Block, values: NDArray[Any]) -> None:
        items = block.rows[:: self._channels] // len(stream.indices)
        with staged(self._target).open("rb+") as file:
            for item, signals in zip(items.tolist(), np.vsplit(values, len(items)), strict=True):
                first = item * stream.samples + block.start
                file.seek(self._byte_of(first))
                file.write(np.ascontiguousarray(self._held(signals, first).T, self._dtype).data)

    def _own_events(self) -> Iterator[_Event]:
        """Yield the recording's events. Rounding moves none out of its stretch."""
        recorded = self._recorded
        stream = self._stream
        item_seconds = recorded.samples / recorded.sfreq
        ratio = stream.sfreq / recorded.sfreq
        for mark in events_of(self._recording, recorded):
            item = min(max(0, int(mark.onset / item_seconds + 1e-9)), stream.items - 1)
            seconds = mark.onset - item * item_seconds
            sample = round(round(seconds * stream.sfreq, 6))
            own = round(seconds * recorded.sfreq)
            for start, stop in overlapping(recorded.stretches, own, own + 1):
                first, last = (math.ceil(edge * ratio - 1e-6) for edge in (start, stop))
                sample = max(first, min(sample, last - 1))
            yield item * stream.samples + sample, round(mark.duration * stream.sfreq), mark.text

    def _bad_events(self, spans: Sequence[BadSpan]) -> list[_Event]:
        stream = self._stream
        events = []
        for span in newly_found(spans):
            first = span.item * stream.samples + round(span.onset * stream.sfreq)
            events.append((first, round(span.duration * stream.sfreq), span.description))
        marked = [*stream.ignored, *((first, first + length) for first, length, _ in events)]
        for reason, unfit in self._unfit.items():
            unmarked = timeline.without(timeline.merged(unfit), marked)
            events += [(start, stop - start, f"BAD_{reason}") for start, stop in unmarked]
        return events

    def _write_positions(self) -> None:
        group = self._group
        places = [group.channels[row].place for row in group.picks] if group.channels else []
        by_label = [channel.place for channel in interpret_all(group.names)]
        if places and not np.allclose(places, by_label, equal_nan=True):
            rows = [[n, *np.round(p, 5)] for n, p in zip(group.names, places, strict=True)]
            table = cells.as_csv([storage.POSITION_COLUMNS, *rows])
            staged(storage.positions_of(self._target)).write_bytes(table)

    def _note_rounding(self) -> None:
        if self._unfit["amplitude"]:
            self.notes.append(f"some samples do not fit {self._dtype.name}, and are marked as bad")
        if self._largest_level >= _COARSE_IN_HALF:
            self.notes.append(
                f"a channel lies near {self._largest_level:.0f} µV, where float16 rounds by "
                f"{self._largest_level / _COARSE_IN_HALF / 2:.2g} µV; a high-pass avoids that"
            )

    def finish(self, changes: Changes) -> None:
        group = self._group
        stream = self._stream
        stretches = [
            (item * stream.samples + start, item * stream.samples + stop)
            for item in range(stream.items)
            for start, stop in stream.stretches
        ]
        bad = self._bad_events(changes.bad_spans or ())
        breaks = [(start, 0, storage.BREAK) for start, _ in stretches[1:]]
        events = sorted([*self._own_events(), *bad, *breaks])
        table = cells.as_csv([storage.EVENT_COLUMNS, *events])
        staged(storage.events_of(self._target)).write_bytes(table)
        self._write_positions()
        self._note_rounding()

        holes = [*stream.ignored, *((first, first + length) for first, length, _ in bad)]
        segments = timeline.without(stretches, holes)
        interpolated = {NOT_RECORDED, *changes.repaired}
        self.entry: dict[str, Any] = {
            "samples": stream.items * stream.samples,
            "sfreq": stream.sfreq,
            "channels": self._channels,
            "epochs": stream.items if stream.items > 1 else "",
            "interpolated": [
                name
                for name, row in zip(group.names, group.picks, strict=True)
                if stream.indices[row] in interpolated
            ],
            "ch_names": group.names,
            "segments": _spans_as_text(segments),
            "stretches": _spans_as_text(stretches),
            "dtype": self._dtype.name,
            "scale": storage.robust_scale(staged(self._target), segments),
        }
