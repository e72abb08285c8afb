"""An EDF or BDF file as a recording. The output is a copy with the cleaned samples."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io import pages, timeline
from gpuclean.io.edf import counts
from gpuclean.io.edf.annotating import Annotator, identification_in_plus
from gpuclean.io.edf.header import Signal, read_header
from gpuclean.io.edf.output import Output
from gpuclean.io.patching import PatchedCopy, read_bytes
from gpuclean.io.recording import (
    MICROVOLTS,
    Block,
    FileRecording,
    FormatError,
    Mark,
    NotARecordingError,
    Rows,
    Stream,
)
from gpuclean.montage.labels import interpret_all
from gpuclean.support.names import staged
from gpuclean.support.wording import counted

_BLOCK_BYTES = 2**24
_TIME = rb"(\d{1,15}(?:\.\d{0,30})?)"
_ANNOTATION = re.compile(rb"([+-])" + _TIME + rb"(?:\x15" + _TIME + rb")?\x14([^\0]*)")
_TEXT = re.compile(rb"\x14[^\x14\0]")
_PROBED_RECORDS = 16
_TRIGGER_BITS = 2**17 - 1  # Of BioSemi's Status channel, as MNE reads it.


class EdfRecording(FileRecording):
    """Reads and writes whole records at a time, so memory does not grow with the file."""

    can_state_reference = True

    def __init__(self, path: Path, sfreq: float | None = None) -> None:
        with path.open("rb") as file:
            self._header = header = read_header(file, path.stat().st_size)
            file.seek(0)
            may_become_plus = identification_in_plus(file.read(256)) is not None
        self._pages = pages.Pages(path)
        self._keepers = [signal for signal in header.signals if signal.holds_annotations]
        self.can_mark = bool(self._keepers) or may_become_plus
        self._signals = signals = [s for s in header.signals if s.samples and not s.is_annotations]
        if not signals:
            raise NotARecordingError("it holds only annotations, such as sleep stages")
        if all(signal.fault for signal in signals):
            raise FormatError(signals[0].fault)
        in_volts = any(signal.unit.lower() in MICROVOLTS for signal in signals)
        channels = interpret_all(signal.label for signal in signals)
        super().__init__(path, channels, [], "µV" if in_volts else "")
        for index in (index for index, signal in enumerate(signals) if signal.fault):
            damaged = {"kind": "other", "doubt": signals[index].fault}
            self.channels[index] = replace(self.channels[index], **damaged)  # type: ignore[arg-type]
        self.units = [signal.unit for signal in signals]
        self.notes = header.notes
        scales = np.array([MICROVOLTS.get(signal.unit.lower(), 1.0) for signal in signals])
        self._gains = scales * [signal.gain for signal in signals]
        self._offsets = scales * [signal.offset for signal in signals]
        # Rounding to float32 moves a result by a few nanovolts, which must be within one count.
        coarse = header.sample_bytes == 2 or (in_volts and np.median(abs(self._gains)) > 0.01)
        self.precision = np.dtype(np.float32 if coarse else float)
        self._firsts = np.array([signal.first for signal in signals], np.int64)
        self._scaling = counts.Scaling(self._gains, self._offsets, self._true_limits())
        marks = [*self._annotations(), *self._pauses()]
        for samples in dict.fromkeys(signal.samples for signal in signals):
            indices = [i for i, signal in enumerate(signals) if signal.samples == samples]
            stream = Stream(indices, samples / header.record_seconds, samples * header.records, [])
            self.streams.append(timeline.marked(stream, marks, self.channels))

    def microvolts(self, index: int) -> float | None:
        converted = self._signals[index].unit.lower() in MICROVOLTS
        return 1.0 if converted else MICROVOLTS.get(self.units[index].lower())

    def in_si_units(self, index: int, values: NDArray[Any]) -> NDArray[Any]:
        if not self._is_biosemi_status(self._signals[index]):
            return super().in_si_units(index, values)
        words = np.rint((values - self._offsets[index]) / self._gains[index]).astype(np.int64)
        return np.asarray(words & _TRIGGER_BITS)

    def _is_biosemi_status(self, signal: Signal) -> bool:
        return signal.label == "Status" and self._header.sample_bytes == 3

    def _true_limits(self) -> NDArray[Any]:
        """Return each signal's range. A stated one that the samples already leave is no limit."""
        header = self._header
        stated = np.array([s.digital_range for s in self._signals])
        widest = np.array([-1, 1]) * 2.0 ** (8 * header.sample_bytes - 1) - [0, 1]
        if (stated == widest).all():
            return stated
        record = np.empty((1, header.record_bytes), np.uint8)
        broken = np.zeros(len(stated), bool)
        for number in np.unique(np.linspace(0, header.records - 1, _PROBED_RECORDS).astype(int)):
            read_bytes(self.path, header.size + number * header.record_bytes, record)
            values = counts.as_counts(record, header.sample_bytes)[0]
            starts = [signal.first for signal in header.signals if signal.samples]
            own = np.searchsorted(starts, self._firsts)
            broken |= np.minimum.reduceat(values, starts)[own] < stated[:, 0]
            broken |= np.maximum.reduceat(values, starts)[own] > stated[:, 1]
        # Signals that state the same range came from the same writer.
        alike = (stated[:, None] == stated[broken]).all(axis=-1).any(axis=-1)
        return np.where(alike[:, None], widest, stated)

    def _cells(self, signal: Signal) -> Iterator[NDArray[np.uint8]]:
        """Yield one signal's bytes, as ``(records, bytes)``."""
        header = self._header
        width = self._header.sample_bytes
        step = max(1, _BLOCK_BYTES // header.record_bytes)
        for first in range(0, header.records, step):
            shape = min(step, header.records - first), header.record_bytes
            records = np.memmap(self.path, np.uint8, "r", header.size + first * shape[1], shape)
            yield np.array(
                records[:, signal.first * width : (signal.first + signal.samples) * width]
            )

    def _annotations(self) -> Iterator[Mark]:
        """Yield the gaps of EDF+D, and the annotations, in the time of the samples."""
        header = self._header
        seconds = self._header.record_seconds
        keepers = self._keepers
        if header.discontinuous and not keepers:
            raise FormatError(
                "the file is marked as discontinuous, but has no annotations to say where"
            )
        onsets = list[float]()
        found = []
        for keeper in keepers:
            for cells in self._cells(keeper):
                if _TEXT.search(cells.tobytes()):
                    found += [
                        a for a in _ANNOTATION.findall(cells.tobytes()) if a[3].strip(b"\x14")
                    ]
                if keeper is keepers[0] and (header.discontinuous or not onsets):
                    starts = (
                        _ANNOTATION.match(r.tobytes())
                        for r in cells[: None if header.discontinuous else 1]
                    )
                    onsets += [
                        float(start[1] + start[2]) if start else math.nan for start in starts
                    ]
        self._record_starts = known = np.array(onsets or [0.0])
        for record in np.flatnonzero(np.isnan(known)):  # A crash can leave a record without one.
            known[record] = known[record - 1] + seconds if record else 0.0
        half_a_sample = seconds / (2 * max(signal.samples for signal in self._signals))
        gaps = np.flatnonzero(abs(np.diff(known) - seconds) > half_a_sample) + 1
        yield from timeline.breaks(gaps * seconds)

        def in_samples(time: float) -> float:
            record = max(0, int(np.searchsorted(known, time, "right")) - 1)
            into = time - known[record]
            return float(
                record * seconds + (min(into, seconds) if record + 1 < len(known) else into)
            )

        for sign, onset, duration, texts in found:
            start = in_samples(float(sign + onset) + 0)
            stop = in_samples(float(sign + onset) + float(duration or 0))
            for text in filter(None, texts.decode("utf-8", "replace").split("\x14")):
                text, _, channel = text.partition("@@")  # MNE and EDFbrowser name a channel so.
                yield Mark(start, stop - start, text, (channel,) if channel else ())

    def _pauses(self) -> list[Mark]:
        status = list(filter(self._is_biosemi_status, self._signals))
        if not status:
            return []
        done = 0
        last = np.ones(1, np.int64) << 16
        found = []
        for cells in self._cells(status[0]):
            words = np.concatenate([last, cells.ravel()[2::3].astype(np.int64) << 16])
            found.append(done + timeline.restarts(words) - 1)
            done = done + len(words) - 1
            last = words[-1:]
        rate = status[0].samples / self._header.record_seconds
        return timeline.pauses(np.concatenate(found) / rate, done / rate)

    def _read(self, stream: Stream, rows: Rows, start: int, stop: int, dtype: Any) -> NDArray[Any]:
        channels = np.array(stream.indices)[rows]
        signals = [self._signals[channel] for channel in channels]
        place, records, runs = counts.room_for(self._header, signals, start, stop)
        self._pages.read(place, records)
        values = np.empty((len(rows), stop - start), dtype)
        counts.decode(records, runs, self._scaling.of(channels), values, self.compiled)
        return values

    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> NDArray[Any]:
        return self._read(stream, rows, start, stop, float)

    def read_to_clean(self, stream: Stream, rows: Rows, start: int, stop: int) -> NDArray[Any]:
        return self._read(stream, rows, start, stop, self.precision)

    def reset(self, compiled: bool, max_memory: int | None = None) -> None:
        super().reset(compiled, max_memory)
        self._pages.room = min(
            pages.USUAL_ROOM, max_memory // 8 if max_memory else pages.USUAL_ROOM
        )

    def begin(self, folder: Path, name: str) -> None:
        target = staged(folder / name)
        described = self._header, self._signals, self._scaling, self.changes
        self._output = Output(PatchedCopy(self.path, target, self._pages.read), *described)

    def write(self, stream: Stream, block: Block, values: NDArray[Any]) -> None:
        channels = np.array(stream.indices)[block.rows]
        self._output.patch(channels, block.start, values, self.compiled)

    def _start_of(self, record: int) -> float:
        """Return a record's time in the file. Only a discontinuous file lists them all."""
        listed = min(record, len(self._record_starts) - 1)
        return float(self._record_starts[listed] + (record - listed) * self._header.record_seconds)

    def _annotations_in(self, record: int) -> bytes:
        header = self._header
        keeper = self._keepers[0]
        cells = np.empty(keeper.samples * header.sample_bytes, np.uint8)
        place = header.size + record * header.record_bytes + keeper.first * header.sample_bytes
        read_bytes(self.path, place, cells)
        return cells.tobytes()

    def finish(self) -> None:
        annotator = None
        if self.bad_spans:
            annotator = Annotator(
                self._header, self.bad_spans, self._start_of, self._annotations_in
            )
            if not self._keepers:
                self.notes.append("it became EDF+ or BDF+, to hold the marks")
        has_marks = any(stream.ignored or stream.ignored_by_row for stream in self.streams)
        self._output.finish(self.changes, annotator, has_marks)
        self._pages = pages.Pages(self.path)
        self.clipped = self._output.clipped
        if self._output.ranges:
            signals = counted(len(self._output.ranges), "signal")
            self.notes.append(f"{signals} got a new physical range, to hold the result")


open_file = EdfRecording
