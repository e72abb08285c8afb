"""EDF and BDF. The output is a copy of the input in which only cleaned samples are patched."""

import itertools
import math
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.edf_header import Header, Signal, read_header
from gpuclean.io.recording import PARTIAL, FormatError, Recording, Stream, subtract_counts
from gpuclean.montage.channels import interpret_all

_MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "µv": 1.0, "μv": 1.0, "nv": 1e-3}
_NOT_VOLTS = re.compile(
    r"%|deg.*|°.*|bool.*|bpm|m?g|mmhg|cmh2o|m/s.*|l/.*|k?ohms?|hz|[muµ]?s|[fpu]t"
)


class EdfRecording(Recording):
    """Reads and writes whole records at a time, so memory does not grow with the file."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self._header = header = read_header(file, path.stat().st_size)
            self._signals = [s for s in header.signals if s.samples and not s.is_annotations]
            breaks = _breaks(file, header) if header.discontinuous and self._signals else []
        channels = [
            replace(channel, kind="other") if _NOT_VOLTS.fullmatch(signal.unit.lower()) else channel
            for channel, signal in zip(
                interpret_all(s.label for s in self._signals), self._signals, strict=True
            )
        ]
        streams = []
        for samples in dict.fromkeys(signal.samples for signal in self._signals):
            indices = [i for i, signal in enumerate(self._signals) if signal.samples == samples]
            edges = [record * samples for record in (0, *breaks, header.records)]
            rate = samples / header.record_seconds
            streams.append(Stream(indices, rate, edges[-1], list(itertools.pairwise(edges))))
        in_volts = any(signal.unit.lower() in _MICROVOLTS for signal in self._signals)
        super().__init__(path, channels, streams, "µV" if in_volts else "")

    def _load(
        self, file: BinaryIO, per_record: int, start: int, stop: int
    ) -> tuple[NDArray[Any], int, slice]:
        """Return the records that hold these samples, their place, and the span in them."""
        header, first, last = self._header, start // per_record, -(-stop // per_record)
        records = np.empty((last - first, header.record_bytes), np.uint8)
        place = file.seek(header.size + first * header.record_bytes)
        if file.readinto(records.data) != records.size:  # type: ignore[attr-defined]
            raise FormatError("the file became shorter while it was being read")
        return records, place, slice(start - first * per_record, stop - first * per_record)

    def _cells(self, records: NDArray[Any], signal: Signal) -> NDArray[Any]:
        width = self._header.sample_bytes
        return records[:, signal.first * width : (signal.first + signal.samples) * width]

    def _decode(self, cells: NDArray[Any]) -> NDArray[Any]:
        """Return ``(records, samples)`` counts, which for EDF are a view of the cells."""
        if self._header.sample_bytes == 2:
            return cells.view("<i2")
        wide = np.zeros((len(cells), cells.shape[1] // 3, 4), np.uint8)
        wide[..., 1:] = cells.reshape(len(cells), -1, 3)
        return np.asarray(wide.view("<i4")[..., 0] >> 8)

    def _encode(self, counts: NDArray[Any], cells: NDArray[Any]) -> None:
        if self._header.sample_bytes == 2:
            cells.view("<i2")[...] = counts.reshape(len(cells), -1)
        else:
            octets = counts.astype("<i4", copy=False).view(np.uint8).reshape(-1, 4)
            cells[...] = octets[:, :3].reshape(cells.shape)

    def read(self, stream: Stream, rows: NDArray[np.intp], start: int, stop: int) -> NDArray[Any]:
        signals = [self._signals[stream.indices[row]] for row in rows]
        with self.path.open("rb") as file:
            records, _, span = self._load(file, signals[0].samples, start, stop)
        values = np.empty((len(rows), len(records), signals[0].samples))
        gains, offsets = np.array([_calibration(signal) for signal in signals]).T.copy()
        if self._kernels:
            firsts = np.array([signal.first for signal in signals])
            self._kernels.decode(records.view("<i2"), firsts, gains, offsets, values)
        else:
            for row, signal, gain, offset in zip(values, signals, gains, offsets, strict=True):
                row[...] = self._decode(self._cells(records, signal)) * gain + offset
        return values.reshape(len(rows), -1)[:, span]

    def begin(self, folder: Path) -> None:
        self._output = folder / (self.path.name + PARTIAL)
        shutil.copyfile(self.path, self._output)

    def subtract(
        self, stream: Stream, rows: NDArray[np.intp], start: int, artifact: NDArray[Any]
    ) -> None:
        signals = [self._signals[stream.indices[row]] for row in rows]
        with self._output.open("rb+") as file:
            records, place, span = self._load(
                file, signals[0].samples, start, start + artifact.shape[1]
            )
            for row, signal in zip(artifact, signals, strict=True):
                self.clipped += self._patch(records, signal, span, np.ascontiguousarray(row))
            file.seek(place)
            file.write(records.data)

    def _patch(
        self, records: NDArray[Any], signal: Signal, span: slice, change: NDArray[Any]
    ) -> int:
        scale, limits = 1 / _calibration(signal)[0], signal.digital_range
        if self._kernels:
            where = signal.first, signal.samples, span.start
            return int(self._kernels.subtract(records.view("<i2"), *where, change, scale, *limits))
        cells = self._cells(records, signal)
        counts = self._decode(cells).flatten()
        counts[span], clipped = subtract_counts(counts[span], change * scale, *limits)
        self._encode(counts, cells)
        return clipped

    @property
    def _kernels(self) -> Any:
        if not self.compiled or self._header.sample_bytes != 2 or sys.byteorder != "little":
            return None
        from gpuclean.backends.numba import counts

        return counts


def _calibration(signal: Signal) -> tuple[float, float]:
    """Return the gain and offset that give microvolts, or else the signal's own unit."""
    scale = _MICROVOLTS.get(signal.unit.lower(), 1.0)
    return signal.gain * scale, signal.offset * scale


def _breaks(file: BinaryIO, header: Header) -> list[int]:
    """Return the records of an EDF+D file that do not follow on from the one before."""
    timekeeper = next((signal for signal in header.signals if signal.is_annotations), None)
    if timekeeper is None:
        raise FormatError(
            "the file is marked as discontinuous, but has no annotations to say where"
        )
    half_a_sample = header.record_seconds / (2 * max(signal.samples for signal in header.signals))
    breaks, expected = [], math.nan
    for record in range(header.records):
        file.seek(
            header.size + record * header.record_bytes + timekeeper.first * header.sample_bytes
        )
        onset = re.match(
            rb"[+-]\d+(\.\d*)?", file.read(min(64, timekeeper.samples * header.sample_bytes))
        )
        if onset is None:
            raise FormatError(f"record {record} of this discontinuous file has no start time")
        if abs(float(onset[0]) - expected) > half_a_sample:
            breaks.append(record)
        expected = float(onset[0]) + header.record_seconds
    return breaks


def open_file(path: Path, sfreq: float | None) -> Recording:
    """Open an EDF or BDF file, which states its own rates."""
    return EdfRecording(path)
